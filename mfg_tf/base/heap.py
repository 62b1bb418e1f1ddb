"""Tuning when glibc's `malloc` returns freed memory to the system. Elsewhere this does nothing."""

import ctypes
import sys
from typing import Any

# These are the codes of two parameters of `mallopt`, from <malloc.h>.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3


def _in_libc(name: str) -> Any:
    """The C library's function of this name, or None if there is none or this is not Linux."""
    return getattr(ctypes.CDLL(None), name, None) if sys.platform == "linux" else None


def keep_freed_memory() -> None:
    """Stops `malloc` from returning XLA's scratch buffers to the system after every call.

    Faulting their pages in again costs about as much as the sampling that uses them. So blocks
    below 32 MB come from the heap, and up to 256 MB at its top stay with the process when they are
    free.
    """
    if mallopt := _in_libc("mallopt"):
        mallopt(_MMAP_THRESHOLD, 2**25)
        mallopt(_TRIM_THRESHOLD, 2**28)


def release_freed_memory() -> None:
    """Returns freed memory to the system now, which is worthwhile between two phases of a run.

    Each thread allocates from its own arena, so NumPy cannot reuse what XLA's threads have freed.
    """
    if trim := _in_libc("malloc_trim"):
        trim(0)
