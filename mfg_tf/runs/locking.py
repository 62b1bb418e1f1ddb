"""Locking a folder against a second process, in a way that does not outlive the lock's holder.

The lock is the operating system's `flock`. On a file system that lacks it, as some clusters' do, it
is a lease: a file that expires unless its holder keeps renewing it.
"""

import contextlib
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import filelock

from mfg_tf.base.errors import InputError
from mfg_tf.storage.files import OutputFolder

LEASE_SECONDS = 30.0
"""A longer lease survives longer stalls of its holder, and delays a rerun after a kill."""
_RECOGNISERS = {
    ".lock": lambda file: not file.stat().st_size,
    ".lease": lambda file: bool(re.fullmatch(rb"(\d+\n|filelock).*|", file.read_bytes(), re.S)),
}
"""Tests that tell filelock's files from a user's files of the same names, which filelock would
empty or delete. A lock file is empty, and a lease names a process."""


@contextlib.contextmanager
def locked(folder: Path, seconds_to_wait: float = 0) -> Iterator[None]:
    """Holds the folder's lock within this block, and makes the folder if need be.

    It raises an `InputError` if another process still holds the lock after `seconds_to_wait`.
    """
    OutputFolder(folder, recognisers=_RECOGNISERS).check(_RECOGNISERS)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = _flock(folder, seconds_to_wait) or _lease(folder)
    except filelock.Timeout:
        raise InputError(
            f"another live process is using {folder}; wait, or choose another workdir"
        ) from None
    except OSError as error:
        raise InputError(f"workdir {folder} cannot be used ({error}); choose another") from None
    try:
        yield
    finally:
        lock.release()


def _flock(folder: Path, seconds_to_wait: float) -> filelock.BaseFileLock | None:
    """Acquires a `flock`, or returns None if the file system has none.

    The system releases a `flock` when its holder dies. filelock's own fallback is turned off,
    because that is a plain marker file, which a killed process could leave behind.
    """
    lock = filelock.FileLock(folder / ".lock", timeout=seconds_to_wait, fallback_to_soft=False)
    try:
        lock.acquire()
    except (OSError, NotImplementedError) as error:
        # File systems refuse flock with many different codes. An error that names a file came
        # from opening it instead, which a lease would not mend.
        if isinstance(error, filelock.Timeout) or getattr(error, "filename", None):
            raise
        return None
    return lock


def _lease(folder: Path) -> filelock.BaseFileLock:
    """Acquires a lease, and takes over one that has not been renewed for `LEASE_SECONDS`.

    The first attempt is brief, so that the user is told before any long wait. The second lasts a
    quarter longer than a lease, so that a dead holder's lease is sure to expire during it.
    """
    lease = filelock.SoftFileLease(folder / ".lease", lease_duration=LEASE_SECONDS)
    try:
        lease.acquire(timeout=LEASE_SECONDS / 100)
    except filelock.Timeout:
        print(f"waiting {LEASE_SECONDS:.0f} s to see if {folder} is still in use", file=sys.stderr)
        lease.acquire(timeout=1.25 * LEASE_SECONDS, poll_interval=LEASE_SECONDS / 50)
    return lease
