"""Snapshots of a sweep's inputs, so that its runs solve what was checked despite later edits.

A snapshot is a copy of a config with its arrays and network, of the Python modules beside it, and
of any earlier run that its key `start_from` names as a warm start. The store is content-addressed:
each copy is named by a digest of its contents, so the runs of a sweep share what they have in
common. The sweep writes the copies, and the worker processes that solve its runs read them.

A copy cannot stand in for a module on Python's path, or for a file that a user's function opens
itself, since the user's code would still read the original. Such files are *watched* instead: the
sweep records their digests while it checks its runs, and a worker refuses its run if one has
changed since. Both sides use Python's audit hooks (PEP 578), so a file that compiled code opens
directly is not seen.
"""

import contextlib
import os
import re
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from types import FrameType
from typing import Any

from mfg_tf.base.cautions import caution
from mfg_tf.base.errors import InputError
from mfg_tf.cluster.points import Snapshot
from mfg_tf.config.functions import functions_of, is_library
from mfg_tf.config.reading import read_saved_config
from mfg_tf.config.references import starting_from_copies
from mfg_tf.config.schema import Config, validated
from mfg_tf.config.sections import given
from mfg_tf.config.text import sha256
from mfg_tf.config.writing import config_files
from mfg_tf.runs.folder import RunFolder
from mfg_tf.storage.files import OutputFolder, sha256_of

SNAPSHOTS = ".mfg_tf-snapshots"
"""The subfolder of a sweep's workdir that holds the copies."""
_OWN_LOCATION = re.compile(rb"__file__|__path__|__spec__|\b(importlib|inspect|pkgutil)\b")
"""A module with one of these words may look for files near itself, which its copy would miss."""
_PACKAGE = Path(__file__).parents[1]
_SYSTEM_FOLDERS = ("/dev/", "/etc/", "/proc/", "/sys/")
"""Files here are ignored. They describe the machine, and differ between a cluster's nodes."""


def snapshot_folder(workdir: Path) -> OutputFolder:
    """The folder that holds the copies, inside the sweep's own folder `workdir`.

    An `OutputFolder` lists in its `ledger` the files that mfg_tf wrote, and deletes no others.
    """
    return OutputFolder(workdir / SNAPSHOTS)


def with_seed(config: Config, seed: int) -> Config:
    """Returns `config` with another seed."""
    return validated(given(config) | {"seed": seed})


@dataclass(frozen=True)
class Copies:
    """The contents of one config's snapshot, held in memory before they are written."""

    files: dict[str, bytes]
    """The contents of each copy, by its name in the folder of snapshots."""
    config_name: str
    """The name of the copy of the config."""
    start_name: str | None
    """The name of the copy of the warm start's run folder, or None if the config has none."""
    modules: dict[Path, dict[str, bytes]]
    """For each of the user's folders that a function comes from, its modules' sources by name."""

    @classmethod
    def of(cls, config: Config) -> "Copies":
        """Reads everything that `config` needs from its files."""
        stored = config_files(config, name_input=_content_name)
        text = stored.pop("config.yaml")
        # Modules are copied below, into a folder of their own for each folder of originals.
        files = {name: data for name, data in stored.items() if not name.endswith(".py")}
        config_name = _content_name("config.yaml", text)
        files[config_name] = text

        modules: dict[Path, dict[str, bytes]] = {}
        for function in functions_of(config).values():
            if function.folder:
                modules.setdefault(function.folder, {}).update(function.sources())
        start = _files_of_run(Path(config.start_from)) if config.start_from else {}
        for contents in (*modules.values(), start):
            folder = _folder_name(contents)
            files |= {f"{folder}/{name}": data for name, data in contents.items()}
        return cls(files, config_name, _folder_name(start) if start else None, modules)

    def digests(self) -> dict[str, str]:
        """The SHA-256 of each copy, by its name."""
        return {name: sha256(data) for name, data in self.files.items()}

    def module_files(self) -> set[Path]:
        """The originals of the modules that are copied."""
        return {folder / name for folder, sources in self.modules.items() for name in sources}

    def write(self, workdir: Path) -> None:
        """Writes each copy that the folder of snapshots does not already hold intact.

        A damaged or edited copy is set aside, and so is not lost.
        """
        folder = snapshot_folder(workdir)
        for name, digest in self.digests().items():
            if file_digest(folder.path / name) != digest:
                folder.write(name, self.files[name], set_aside=True)


def describe(
    config: Config,
    copies: Copies,
    workdir: Path,
    warnings: list[str],
    dependencies: "Dependencies",
) -> Snapshot:
    """Builds the `Snapshot` that tells a worker where the copies are, and which files to watch.

    `dependencies` has the modules and data files that the user's functions used while the sweep was
    checked. Any of those files that has no copy is watched for changes instead. The modules in
    `copies` are added to `dependencies.copied_modules`.
    """
    dependencies.copied_modules |= copies.module_files()
    functions = functions_of(config)
    copy_names: dict[Path | None, str] = {}
    watched = {}
    if functions:
        uncopied = dependencies.module_files() - dependencies.copied_modules
        watched = dependencies.data_digests()
        for file in uncopied:
            if digest := file_digest(file):
                watched[str(file)] = digest
        for folder, sources in copies.modules.items():
            if _would_copies_work(folder, sources, uncopied):
                copy_names[folder] = _folder_name(sources)
            else:
                watched |= {str(folder / name): sha256(data) for name, data in sources.items()}
    return Snapshot(
        folder=str(workdir / SNAPSHOTS),
        digests=copies.digests(),
        config_name=copies.config_name,
        start_name=copies.start_name,
        function_folders={
            key: copy_names.get(function.folder, str(function.folder))
            for key, function in functions.items()
        },
        search_path=[os.path.abspath(entry) for entry in sys.path] if functions else [],
        watched=watched,
        warnings=warnings,
    )


def _would_copies_work(folder: Path, sources: Mapping[str, bytes], uncopied: set[Path]) -> bool:
    """Whether copies of the `sources` would work as the originals in `folder` do."""
    if any(file.is_relative_to(folder) and not _is_on_path(file, folder) for file in uncopied):
        return False  # A module in the folder has no copy, since no `import` statement names it.
    return not any(_OWN_LOCATION.search(source) for source in sources.values())


def _is_on_path(file: Path, folder: Path) -> bool:
    """Whether a subfolder of `folder` that is on Python's path holds the file."""
    entries = (Path(entry).absolute() for entry in sys.path)
    return any(folder in entry.parents and entry in file.parents for entry in entries)


@contextlib.contextmanager
def read_snapshot(snapshot: Snapshot, seed: int) -> Iterator[Config]:
    """Yields, in a worker, the config that the sweep checked, with this `seed`.

    It raises an `InputError` if a copy or a watched file has changed. It also repeats the warnings
    that reading the original config gave.
    """
    folder = Path(snapshot.folder).absolute()
    _check_unchanged({str(folder / name): digest for name, digest in snapshot.digests.items()})
    refuse_later_changes(snapshot.watched)
    for warning in snapshot.warnings:
        caution(warning)
    config = with_seed(read_saved_config(folder / snapshot.config_name, trusted=True), seed)
    _import_functions(config, snapshot, folder)
    starts = {config.start_from: folder / snapshot.start_name} if snapshot.start_name else {}
    with starting_from_copies(starts):
        yield config


def _import_functions(config: Config, snapshot: Snapshot, folder: Path) -> None:
    """Imports each function from its copy, or if it has none, from where the sweep found it."""
    worker_path = sys.path.copy()
    sys.path += snapshot.search_path
    try:
        for key, function in functions_of(config).items():
            # If the entry is the full path of the original, the join gives just that path.
            function.folder = folder / snapshot.function_folders[key]
            function.load()
    finally:
        sys.path[:] = worker_path


def remove_snapshots(workdir: Path) -> None:
    """Deletes the copies, and leaves any file of the user's that is among them."""
    folder = snapshot_folder(workdir)
    for name in folder.file_names():
        folder.remove(name)
    if not folder.file_names():
        folder.ledger.unlink(missing_ok=True)
    for subfolder, _, _ in os.walk(folder.path, topdown=False):
        with contextlib.suppress(OSError):  # It is not empty.
            os.rmdir(subfolder)


def _files_of_run(path: Path) -> dict[str, bytes]:
    """The contents of the files that are read when another run starts from the one at `path`.

    If that run's results are missing or damaged, its checkpoints are included in their place.
    """
    run = RunFolder(path)
    if not run.manifest_file.is_file():
        return {}  # Checking the config will refuse it.
    files = [run.manifest_file, run.config_file, *(path / "inputs").rglob("*")]
    files += [run.feedback_file, run.history_file] if run.results() else run.checkpoint_files()
    return {
        file.relative_to(path).as_posix(): file.read_bytes() for file in files if file.is_file()
    }


def _content_name(name: str, data: bytes) -> str:
    """Names a copy by the digest of its `data`, with the suffix of its usual `name`."""
    return sha256(data)[:20] + PurePosixPath(name).suffix


def _folder_name(contents: Mapping[str, bytes]) -> str:
    """Names a folder of copies by the digest of all its files' names and contents."""
    listing = sorted((name, sha256(data)) for name, data in contents.items())
    return sha256(ascii(listing).encode())[:20]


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
        self.copied_modules: set[Path] = set()
        """The modules that have been copied for any config of the sweep so far. A module stays
        imported after its config is checked, so a later config would otherwise seem to need it."""
        self._earlier_modules = set(sys.modules)
        self._digests: dict[str, str | None] = {}
        self._written: set[str] = set()
        self._is_watching = self._has_hook = False

    def __enter__(self) -> None:
        """Starts recording the data files that the user's code opens."""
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
    """Whether `file` is an ordinary file of the user's, which could hold data for the game."""
    return _is_users(file) and os.path.isfile(file) and not file.startswith(_SYSTEM_FOLDERS)


def _is_called_by_user(frame: FrameType | None) -> bool:
    """Whether a user's code led to this call, other than through an import or through mfg_tf.

    It goes up the stack from `frame`, past any libraries, to the first frame of one of those kinds.
    """
    while frame:
        file = frame.f_code.co_filename
        if file.startswith("<frozen importlib") or Path(file).is_relative_to(_PACKAGE):
            return False
        if _is_users(file):
            return True
        frame = frame.f_back
    return False


def _check_unchanged(digests: Mapping[str, str]) -> None:
    """Raises an `InputError` unless each file still has the digest that is given for it."""
    for file, digest in digests.items():
        if file_digest(file) != digest:
            raise _changed_since_check(file)


def refuse_later_changes(digests: Mapping[str, str]) -> None:
    """Checks the files now, and makes any later use of a changed one raise an `InputError`.

    The hook stays for the rest of this process. It compares sizes and times of modification, which
    is cheap enough to do whenever one of the files is opened or imported.
    """
    stamps = {os.path.abspath(file): _stamp(file) for file in digests}
    _check_unchanged(digests)

    def check_use(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and not isinstance(arguments[0], int):
            name = os.fsdecode(arguments[0])
        elif event == "exec":  # A module with a fresh .pyc file is run without being opened.
            name = getattr(arguments[0], "co_filename", "")
        else:
            return
        file = os.path.abspath(name)
        if file in stamps and _stamp(file) != stamps[file]:
            raise _changed_since_check(file)

    if stamps:
        sys.addaudithook(check_use)


def _stamp(file: str) -> tuple[int, int] | None:
    """The file's time of modification and its size, or None if it is gone."""
    try:
        status = os.stat(file)
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size


def _changed_since_check(what: str) -> InputError:
    return InputError(
        f"{what} has changed or gone since the sweep checked it, so this run could be of another "
        "game; restore it and rerun the sweep, or choose another workdir for the new game"
    )
