"""When glibc hands freed memory back to the system. Elsewhere these do nothing."""

import ctypes
import sys
from typing import Any

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


def _in_libc(name: str) -> Any:
    return getattr(ctypes.CDLL(None), name, None) if sys.platform == "linux" else None


def keep_freed_memory() -> None:
    """Stops it from handing XLA's scratch buffers back after every call.

    Faulting their pages in again costs about as much as the sampling that uses them.
    """
    if mallopt := _in_libc("mallopt"):
        mallopt(_MMAP_THRESHOLD, 2**25)
        mallopt(_TRIM_THRESHOLD, 2**28)


def release_freed_memory() -> None:
    """Between two phases of a run, since what XLA's threads have freed is of no use to NumPy."""
    if trim := _in_libc("malloc_trim"):
        trim(0)
