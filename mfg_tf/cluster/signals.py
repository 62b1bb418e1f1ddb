"""Turning a signal into a request to stop at the next safe point."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from dataclasses import dataclass

_NAMES = ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2")


@dataclass
class StopRequest:
    signal_number: int = 0


@contextlib.contextmanager
def stop_requests(request: StopRequest | None = None) -> Iterator[StopRequest]:
    """Notes the first signal. A second Ctrl-C stops at once, and the last checkpoint stands."""
    noted = request or StopRequest()

    def note(number: int, _: object) -> None:
        if number == noted.signal_number == signal.SIGINT:
            raise KeyboardInterrupt
        noted.signal_number = noted.signal_number or number

    is_main = threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, name) for name in _NAMES if is_main and hasattr(signal, name)]
    previous = {number: signal.signal(number, note) for number in numbers}
    try:
        yield noted
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)
