"""Snapshots of a sweep's inputs, so that its runs solve what was checked despite later edits.

A snapshot is a copy of a config with its arrays and network, of the Python modules beside it, and
of the run that it starts from. The store is content-addressed: each copy is named by a digest of
its contents, so the points of a grid share what they have in common. The sweep writes the copies,
and its workers read them.
"""

import contextlib
import hashlib
import os
import re
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from mfg_tf.base.cautions import caution
from mfg_tf.cluster.points import Snapshot
from mfg_tf.config.functions import UserFunction
from mfg_tf.config.modules import local_modules
from mfg_tf.config.reading import read_saved_config
from mfg_tf.config.schema import Config
from mfg_tf.config.sections import flatten, given
from mfg_tf.config.start_copies import starting_from_copies
from mfg_tf.config.validation import validated
from mfg_tf.config.writing import config_files
from mfg_tf.runs.file_dependencies import (
    Dependencies,
    check_unchanged,
    file_digest,
    refuse_later_changes,
)
from mfg_tf.runs.folder import RunFolder
from mfg_tf.storage.files import OutputFolder

SNAPSHOTS = ".mfg_tf-snapshots"
"""The subfolder of a sweep's workdir that holds the copies."""
_OWN_LOCATION = re.compile(rb"__file__|__path__|__spec__|\b(importlib|inspect|pkgutil)\b")
"""A module with one of these words may look for files near itself, which its copy would miss."""


def snapshot_folder(workdir: Path) -> OutputFolder:
    """The folder in `workdir` that holds the copies."""
    return OutputFolder(workdir / SNAPSHOTS)


def functions_of(config: Config) -> dict[str, UserFunction]:
    """The Python functions that `config` names, by their dotted keys."""
    entries = flatten(given(config))
    return {key: value for key, value in entries.items() if isinstance(value, UserFunction)}


def with_seed(config: Config, seed: int) -> Config:
    """Returns `config` with another seed."""
    return validated(given(config) | {"seed": seed})


@dataclass(frozen=True)
class Copies:
    """The contents of one config's snapshot, held in memory before they are written."""

    files: dict[str, bytes]
    """The contents of each copy, by its name in the folder of snapshots."""
    config_name: str
    start_name: str | None
    modules: dict[Path, dict[str, bytes]]
    """The source of the modules in each folder that functions are taken from."""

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
                sources = local_modules(function.folder, function.module_name)
                modules.setdefault(function.folder, {}).update(_read(function.folder, sources))
        start = _files_of_run(Path(config.start_from)) if config.start_from else {}
        for contents in (*modules.values(), start):
            folder = _folder_name(contents)
            files |= {f"{folder}/{name}": data for name, data in contents.items()}
        return cls(files, config_name, _folder_name(start) if start else None, modules)

    def digests(self) -> dict[str, str]:
        return {name: _digest(data) for name, data in self.files.items()}

    def module_files(self) -> set[Path]:
        """The originals of the modules that are copied."""
        return {folder / name for folder, sources in self.modules.items() for name in sources}

    def write(self, workdir: Path) -> None:
        """Writes each copy that the folder of snapshots does not already hold intact."""
        folder = snapshot_folder(workdir)
        for name, digest in self.digests().items():
            if file_digest(folder.path / name) != digest:
                folder.write(name, self.files[name], set_aside=True)


def describe(
    config: Config,
    copies: Copies,
    workdir: Path,
    warnings: list[str],
    dependencies: Dependencies,
    copied_modules: set[Path],
) -> Snapshot:
    """Builds the `Snapshot` that tells a worker where the copies are, and which files to watch.

    `dependencies` has the modules and data files that the user's functions used while the sweep was
    checked. Those without a copy are watched for changes instead.

    `copied_modules` are the modules copied for this config and for all earlier ones. The earlier
    ones matter because `dependencies` accumulates over the whole grid, so they would otherwise look
    like uncopied modules that this config needs.
    """
    functions = functions_of(config)
    module_copies = {}
    watched = {}
    if functions:
        uncopied = dependencies.module_files() - copied_modules
        watched = dependencies.data_digests()
        for file in uncopied:
            if digest := file_digest(file):
                watched[str(file)] = digest
        for folder, sources in copies.modules.items():
            if _can_be_moved(folder, sources, uncopied):
                module_copies[str(folder)] = _folder_name(sources)
            else:
                watched |= {str(folder / name): _digest(data) for name, data in sources.items()}
    return Snapshot(
        folder=str(workdir / SNAPSHOTS),
        digests=copies.digests(),
        config_name=copies.config_name,
        start_name=copies.start_name,
        function_folders={key: str(function.folder) for key, function in functions.items()},
        module_copies=module_copies,
        search_path=[os.path.abspath(entry) for entry in sys.path] if functions else [],
        watched=watched,
        warnings=warnings,
    )


def _can_be_moved(folder: Path, sources: Mapping[str, bytes], uncopied: set[Path]) -> bool:
    """Whether copies of the `sources` would work as the originals in `folder` do."""
    if any(file.is_relative_to(folder) and not _is_on_path(file, folder) for file in uncopied):
        return False  # It was imported in a way that `local_modules` does not follow.
    return not any(_OWN_LOCATION.search(source) for source in sources.values())


def _is_on_path(file: Path, folder: Path) -> bool:
    """Whether a subfolder of `folder` that is on Python's path holds the file."""
    entries = (Path(entry).absolute() for entry in sys.path)
    return any(folder in entry.parents and entry in file.parents for entry in entries)


@contextlib.contextmanager
def read_snapshot(snapshot: Snapshot, seed: int) -> Iterator[Config]:
    """Yields, in a worker, the config that the sweep checked, with this `seed`.

    It refuses if a copy or a watched file has changed, and repeats the warnings of the original
    config.
    """
    folder = Path(snapshot.folder).absolute()
    check_unchanged({str(folder / name): digest for name, digest in snapshot.digests.items()})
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
    copies = {original: str(folder / name) for original, name in snapshot.module_copies.items()}
    worker_path = sys.path.copy()
    sys.path += snapshot.search_path
    try:
        for key, function in functions_of(config).items():
            original = snapshot.function_folders[key]
            function.folder = Path(copies.get(original, original))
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

    If its results are damaged, its checkpoints are included in their place.
    """
    run = RunFolder(path)
    if not run.manifest_file.is_file():
        return {}  # Checking the config will refuse it.
    files = [run.manifest_file, run.config_file, *(path / "inputs").rglob("*")]
    files += [run.feedback_file, run.history_file] if run.results() else run.checkpoint_files()
    return _read(path, [file for file in files if file.is_file()])


def _read(folder: Path, files: list[Path]) -> dict[str, bytes]:
    """The contents of `files`, by their paths relative to `folder`."""
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in files}


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _content_name(name: str, data: bytes) -> str:
    """Names a copy by the digest of its `data`, with the suffix of its usual `name`."""
    return _digest(data)[:20] + PurePosixPath(name).suffix


def _folder_name(contents: Mapping[str, bytes]) -> str:
    """Names a folder of copies by the digest of all its files' names and contents."""
    listing = sorted((name, _digest(data)) for name, data in contents.items())
    return _digest(ascii(listing).encode())[:20]
