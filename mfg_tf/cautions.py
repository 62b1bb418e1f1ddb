"""Warnings about input, from wherever it is read to whoever is listening."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar

_listener: ContextVar[Callable[[str], object]] = ContextVar("listener")
_misreadings: ContextVar[list[str] | None] = ContextVar("misreadings", default=None)


def caution(text: str) -> None:
    """With no listener, it is a warning of Python's own."""
    _listener.get(warnings.warn)(text)


@contextlib.contextmanager
def cautions_to(listener: Callable[[str], object] = lambda _: None) -> Iterator[None]:
    """By default cautions are dropped."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def refuse(error: ValueError) -> None:
    """Raises it, unless a saved run is being opened. For input that a release used to accept."""
    if (kept := _misreadings.get()) is None:
        raise error
    kept.append(str(error))


@contextlib.contextmanager
def as_saved() -> Iterator[list[str]]:
    """Reads a game as the release that solved it did, and lists what would now be refused.

    Its cautions are dropped, since its summary has them.
    """
    token = _misreadings.set(kept := list[str]())
    try:
        with cautions_to():
            yield kept
    finally:
        _misreadings.reset(token)
