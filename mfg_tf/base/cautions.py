"""Warning about, or refusing, input that may not mean what the user intended.

Where the literal reading is a common intention, the input gets a warning, through `caution`. Where
nobody would mean it, the input is refused. If an earlier release accepted such input, the refusal
goes through `refuse`, so that a run folder which holds it still opens.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar

_listener: ContextVar[Callable[[str], object]] = ContextVar("listener")
"""The function that receives warnings inside `cautions_to`."""
_misreadings: ContextVar[list[str] | None] = ContextVar("misreadings", default=None)
"""The messages that `refuse` has collected inside `as_saved`, or None outside it."""


def caution(text: str) -> None:
    """Sends a warning to the current listener, or raises it as a Python warning."""
    _listener.get(warnings.warn)(text)


@contextlib.contextmanager
def cautions_to(listener: Callable[[str], object] = lambda _: None) -> Iterator[None]:
    """Within this block, passes every warning to `listener`, or drops it if none is given."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def refuse(error: ValueError) -> None:
    """Raises `error`. Inside `as_saved` it returns, and the caller takes the input literally."""
    misreadings = _misreadings.get()
    if misreadings is None:
        raise error
    misreadings.append(str(error))


@contextlib.contextmanager
def as_saved() -> Iterator[list[str]]:
    """Within this block, `refuse` does not raise, and adds its message to the yielded list.

    This is for a game that has been accepted before: one in a saved run, or a checked game that is
    read again with a small change. Warnings are dropped, since the user has already seen them.
    """
    misreadings: list[str] = []
    token = _misreadings.set(misreadings)
    try:
        with cautions_to():
            yield misreadings
    finally:
        _misreadings.reset(token)
