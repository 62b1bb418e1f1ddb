"""Graceful shutdown: a signal becomes a request to stop, which a run obeys when it is safe."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from dataclasses import dataclass

from mfg_tf.base.errors import Interrupted

_SIGNAL_NAMES = ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2")


@dataclass
class StopRequest:
    """A flag that a run polls. It holds the number of the first signal received, or else 0."""

    signal_number: int = 0

    def raise_if_signalled(self) -> None:
        """Raises `Interrupted` if a signal has been received."""
        if self.signal_number:
            raise Interrupted(self.signal_number)


@contextlib.contextmanager
def stop_requests(request: StopRequest | None = None) -> Iterator[StopRequest]:
    """Within this block, SIGINT, SIGTERM, SIGUSR1 and SIGUSR2 only set a `StopRequest`.

    A second Ctrl-C raises `KeyboardInterrupt` at once, and the run can then be continued from its
    last checkpoint. Python lets only the main thread handle signals, so in any other thread no
    handler is installed. The block yields `request`, or a new `StopRequest` if none is given.
    """
    stop = request or StopRequest()

    def record_signal(number: int, _: object) -> None:
        if number == stop.signal_number == signal.SIGINT:
            raise KeyboardInterrupt
        stop.signal_number = stop.signal_number or number

    is_main_thread = threading.current_thread() is threading.main_thread()
    numbers = [
        getattr(signal, name) for name in _SIGNAL_NAMES if is_main_thread and hasattr(signal, name)
    ]
    previous = {number: signal.signal(number, record_signal) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)
