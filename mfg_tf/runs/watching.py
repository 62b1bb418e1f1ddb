"""Files that a user's Python functions depend on, and that a sweep cannot put a copy in place of.

These are modules found on Python's path, and files that the functions open for themselves. A sweep
notes them while it checks its runs, and a worker refuses its run if one has since changed. Both
follow Python's audit events, so a file that compiled code opens directly is not seen.
"""

import hashlib
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from types import FrameType
from typing import Any

from mfg_tf.base.errors import InputError
from mfg_tf.config.modules import is_library

_PACKAGE = Path(__file__).parents[1]
_SYSTEM_FOLDERS = ("/dev/", "/etc/", "/proc/", "/sys/")
"""These describe the machine, and differ between the nodes of a cluster."""


def file_digest(file: str | Path) -> str | None:
    """The SHA-256 of the file, or None if it cannot be read."""
    try:
        with open(file, "rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError:
        return None


class Dependencies:
    """Collects the modules that are imported, and the files that users' code reads, from now on."""

    def __init__(self) -> None:
        self._earlier_modules = set(sys.modules)
        self._digests: dict[str, str | None] = {}
        self._written: set[str] = set()
        self._is_watching = self._has_hook = False

    def __enter__(self) -> None:
        if not self._has_hook:  # Python cannot remove a hook.
            sys.addaudithook(self._note_opening)
        self._is_watching = self._has_hook = True

    def __exit__(self, *_: object) -> None:
        self._is_watching = False

    def module_files(self) -> set[Path]:
        modules = [sys.modules[name] for name in sys.modules.keys() - self._earlier_modules]
        names = (getattr(module, "__dict__", {}).get("__file__") for module in modules)
        return {Path(name).absolute() for name in names if name and _is_users(name)}

    def data_digests(self) -> dict[str, str]:
        """Each file as it was first read. One that the code also writes is its own cache or log."""
        return {
            file: digest
            for file, digest in self._digests.items()
            if digest and file not in self._written
        }

    def _note_opening(self, event: str, arguments: tuple[Any, ...]) -> None:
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
    for file, digest in digests.items():
        if file_digest(file) != digest:
            raise changed_since_check(file)


def refuse_later_changes(digests: Mapping[str, str]) -> None:
    """For the rest of this process, opening or importing one of the files fails once it changes."""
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
