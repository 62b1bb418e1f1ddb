"""Warnings about input, from wherever it is read to whoever is listening."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar

_listener: ContextVar[Callable[[str], object]] = ContextVar("listener")


def caution(text: str) -> None:
    """With no listener, it is a warning of Python's own."""
    _listener.get(warnings.warn)(text)


@contextlib.contextmanager
def cautions_to(listener: Callable[[str], object] = lambda _: None) -> Iterator[None]:
    """By default cautions are dropped, as for a saved run, whose summary has them."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
