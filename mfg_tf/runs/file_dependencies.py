"""Detecting changes to the files that a user's functions depend on and that a sweep does not copy.

A sweep copies a config's inputs, and points its workers at the copies. That is impossible for a
module on Python's path, or for a file that a function opens itself, since the user's code would
still read the original. So the sweep records the digests of these files while it checks its runs,
and a worker refuses its run if one has changed since.

Both sides use Python's audit hooks (PEP 578), so a file that compiled code opens directly is not
seen.
"""

import os
import sys
from collections.abc import Mapping
from pathlib import Path
from types import FrameType
from typing import Any

from mfg_tf.base.errors import InputError
from mfg_tf.config.modules import is_library
from mfg_tf.storage.files import sha256_of

_PACKAGE = Path(__file__).parents[1]
_SYSTEM_FOLDERS = ("/dev/", "/etc/", "/proc/", "/sys/")
"""Files here are ignored. They describe the machine, and differ between a cluster's nodes."""


def file_digest(file: str | Path) -> str | None:
    """The SHA-256 of the file, or None if it cannot be read."""
    try:
        return sha256_of(Path(file))
    except OSError:
        return None


class Dependencies:
    """Records the modules and data files that a user's code depends on.

    Modules count if they are imported at any time after this object is made. Data files count if
    they are opened inside a `with` block on it, which may be entered many times.
    """

    def __init__(self) -> None:
        self._earlier_modules = set(sys.modules)
        self._digests: dict[str, str | None] = {}
        self._written: set[str] = set()
        self._is_watching = self._has_hook = False

    def __enter__(self) -> None:
        if not self._has_hook:  # An audit hook cannot be removed, so it is added only once.
            sys.addaudithook(self._note_opening)
        self._is_watching = self._has_hook = True

    def __exit__(self, *_: object) -> None:
        self._is_watching = False

    def module_files(self) -> set[Path]:
        """The files of the user's modules that have been imported since this object was made."""
        modules = [sys.modules[name] for name in sys.modules.keys() - self._earlier_modules]
        names = (getattr(module, "__dict__", {}).get("__file__") for module in modules)
        return {Path(name).absolute() for name in names if name and _is_users(name)}

    def data_digests(self) -> dict[str, str]:
        """The digest of each data file when it was first read, by its full path.

        A file that the code also writes is its own cache or log, and is left out.
        """
        return {
            file: digest
            for file, digest in self._digests.items()
            if digest and file not in self._written
        }

    def _note_opening(self, event: str, arguments: tuple[Any, ...]) -> None:
        """The audit hook, which records each file that the user's code opens."""
        if not self._is_watching or event != "open" or isinstance(arguments[0], int):
            return
        if not _is_called_by_user(sys._getframe(1)):
            return
        name, _, flags = arguments
        file = os.path.abspath(os.fsdecode(name))
        if flags & (os.O_WRONLY | os.O_RDWR):
            self._written.add(file)
        elif file not in self._digests and _is_data(file):
            self._digests[file] = file_digest(file)


def _is_users(file: str) -> bool:
    """Whether `file` is a real file name that belongs to neither a library nor mfg_tf."""
    return not (file.startswith("<") or is_library(file) or Path(file).is_relative_to(_PACKAGE))


def _is_data(file: str) -> bool:
    return _is_users(file) and os.path.isfile(file) and not file.startswith(_SYSTEM_FOLDERS)


def _is_called_by_user(frame: FrameType | None) -> bool:
    """Whether a user's code led to this call, other than through an import or through mfg_tf."""
    while frame:
        file = frame.f_code.co_filename
        if file.startswith("<frozen importlib") or Path(file).is_relative_to(_PACKAGE):
            return False
        if _is_users(file):
            return True
        frame = frame.f_back
    return False


def check_unchanged(digests: Mapping[str, str]) -> None:
    """Raises an `InputError` unless each file still has the digest that is given for it."""
    for file, digest in digests.items():
        if file_digest(file) != digest:
            raise changed_since_check(file)


def refuse_later_changes(digests: Mapping[str, str]) -> None:
    """Checks the files now, and makes any later use of a changed one raise an `InputError`.

    The hook stays for the rest of this process. It compares sizes and times of modification, which
    is cheap enough to do whenever one of the files is opened or imported.
    """
    stamps = {os.path.abspath(file): _stamp(file) for file in digests}
    check_unchanged(digests)

    def check_use(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and not isinstance(arguments[0], int):
            name = os.fsdecode(arguments[0])
        elif event == "exec":  # A module with a fresh .pyc file is run without being opened.
            name = getattr(arguments[0], "co_filename", "")
        else:
            return
        file = os.path.abspath(name)
        if file in stamps and _stamp(file) != stamps[file]:
            raise changed_since_check(file)

    if stamps:
        sys.addaudithook(check_use)


def _stamp(file: str) -> tuple[int, int] | None:
    """The file's time of modification and its size, or None if it is gone."""
    try:
        status = os.stat(file)
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size


def changed_since_check(what: str) -> InputError:
    return InputError(
        f"{what} has changed or gone since the sweep checked it, so this run could be of another "
        "game; restore it and rerun the sweep, or choose another workdir for the new game"
    )
