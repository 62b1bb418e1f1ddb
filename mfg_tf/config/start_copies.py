"""Where the run that `start_from` names is read: in its own folder, or in a sweep's copy of it.

The config keeps the original path in both cases, because that path is part of a run's identity.
"""

import contextlib
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path

_copies: ContextVar[Mapping[str, Path]] = ContextVar("copies")


def start_folder(start_from: str) -> Path:
    """The folder to read for this value of `start_from`."""
    return _copies.get({}).get(start_from, Path(start_from))


@contextlib.contextmanager
def starting_from_copies(copies: Mapping[str, Path]) -> Iterator[None]:
    """Within this block, each run folder that is a key of `copies` is read from its copy."""
    token = _copies.set(copies)
    try:
        yield
    finally:
        _copies.reset(token)
