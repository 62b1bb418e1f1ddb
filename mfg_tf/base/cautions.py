"""What happens to input that may not mean what it says.

Where the literal reading is a common intention, the input draws a `caution`. Where nobody would
mean it, the input is refused. If a release once accepted it, the refusal goes through `refuse`, so
that a run folder which holds it still opens.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar

_listener: ContextVar[Callable[[str], object]] = ContextVar("listener")
_misreadings: ContextVar[list[str] | None] = ContextVar("misreadings", default=None)


def caution(text: str) -> None:
    """Sends a warning to the current listener, or raises it as a Python warning."""
    _listener.get(warnings.warn)(text)


@contextlib.contextmanager
def cautions_to(listener: Callable[[str], object] = lambda _: None) -> Iterator[None]:
    """Sends every caution to `listener`. By default they are dropped."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def refuse(error: ValueError) -> None:
    """Raises `error`, except inside `as_saved`, where the caller keeps the literal reading."""
    misreadings = _misreadings.get()
    if misreadings is None:
        raise error
    misreadings.append(str(error))


@contextlib.contextmanager
def as_saved() -> Iterator[list[str]]:
    """Reads literally a game that has been accepted before, and lists what it would now refuse.

    It is for opening a saved run, and for reading a checked game again with a small change.
    Cautions are dropped, since the user has had them.
    """
    misreadings: list[str] = []
    token = _misreadings.set(misreadings)
    try:
        with cautions_to():
            yield misreadings
    finally:
        _misreadings.reset(token)
