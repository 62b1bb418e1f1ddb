"""Keeping a second process out of a folder, with a claim that does not outlive its holder."""

import contextlib
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import filelock

from mfg_tf.base.errors import InputError
from mfg_tf.storage.files import OutputFolder

LEASE_SECONDS = 30.0
_RECOGNISERS = {
    ".lock": lambda file: not file.stat().st_size,
    ".lease": lambda file: bool(re.fullmatch(rb"(\d+\n|filelock).*|", file.read_bytes(), re.S)),
}
"""filelock empties or deletes these files. Its lock is empty, and its lease names a process."""


@contextlib.contextmanager
def locked(folder: Path, seconds_to_wait: float = 0) -> Iterator[None]:
    """Claims the folder, and makes it if need be. It is refused if another process keeps it."""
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
    """The system lifts it when its holder dies. A plain marker file would stay for good."""
    lock = filelock.FileLock(folder / ".lock", timeout=seconds_to_wait, fallback_to_soft=False)
    try:
        lock.acquire()
    except (OSError, NotImplementedError) as error:
        # File systems refuse flock with many codes. A failure to open the file has its name.
        if isinstance(error, filelock.Timeout) or getattr(error, "filename", None):
            raise
        return None
    return lock


def _lease(folder: Path) -> filelock.BaseFileLock:
    """A marker that its holder keeps touching. Whoever sees it lie still may take it over."""
    lease = filelock.SoftFileLease(folder / ".lease", lease_duration=LEASE_SECONDS)
    try:
        lease.acquire(timeout=LEASE_SECONDS / 100)
    except filelock.Timeout:
        print(f"waiting {LEASE_SECONDS:.0f} s to see if {folder} is still in use", file=sys.stderr)
        lease.acquire(timeout=1.25 * LEASE_SECONDS, poll_interval=LEASE_SECONDS / 50)
    return lease
