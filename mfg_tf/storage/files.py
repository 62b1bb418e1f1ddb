"""Writing results: no file is replaced unless mfg_tf wrote it, and none is ever left half written.

Every command writes through an `OutputFolder`, which keeps a ledger of what it has written there.
"""

import contextlib
import hashlib
import itertools
import json
import os
import shutil
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import IO, Any

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError, RunError
from mfg_tf.config.text import as_number

DAMAGE = (
    OSError,
    ValueError,
    KeyError,
    EOFError,
    NotImplementedError,
    zipfile.BadZipFile,
    zlib.error,
)
"""What reading a missing, cut or corrupted file can raise."""

SET_ASIDE = "set_aside"
"""The subfolder that keeps whatever was found in the place of a file that had to be rebuilt."""
_PARTIAL_SUFFIX = ".mfg_tf.partial"
"""The ending of the temporary name under which a file is written."""
_LOG = "log"
"""The ledger has this in place of a digest for a log, which grows and is known by name alone."""

Recogniser = Callable[[Path], bool]
"""Tells from a file's contents whether mfg_tf wrote it. An unreadable file is the user's."""


@dataclass(frozen=True)
class OutputFolder:
    """A folder that results are written to, and that may also hold the user's own files.

    The *ledger* is a hidden file in the folder, with a line for each file that mfg_tf has written.
    A file is *ours* if the ledger has its name with the SHA-256 of its present contents. So a file
    that the user has edited, or put in the place of ours, is the user's, as is any symbolic link.
    The ledger is only appended to, and gets each entry before the file gets its name. A kill at any
    moment therefore leaves every file of ours recorded.

    A file that the ledger does not mention may be recognised by its contents. That cannot show
    that it is unedited, so a copy is kept in `SET_ASIDE` before it is changed or deleted.

    Names are relative to the folder, with forward slashes.
    """

    path: Path
    option: str = "workdir"
    """The option that chooses this folder, which messages advise the user to change."""
    recognisers: Mapping[str, Recogniser] = field(default_factory=dict)
    """The tests for files that the ledger does not mention, by name or glob pattern. Earlier
    releases kept no ledger, and a copy of a folder may lack it."""
    ledger_name: str = ".mfg_tf-written"

    @property
    def ledger(self) -> Path:
        """The path of the ledger, whose lines hold a digest and then a name as a JSON string."""
        return self.path / self.ledger_name

    def owns(self, name: str) -> bool:
        """Whether there is a file `name`, and mfg_tf wrote it."""
        file = self.path / name
        try:
            if file.is_symlink() or not file.is_file():
                return False
            if digests := self.recorded_digests(name):
                return _LOG in digests or sha256_of(file) in digests
            return any(
                fnmatchcase(name, pattern) and recognise(file)
                for pattern, recognise in self.recognisers.items()
            )
        except (*DAMAGE, TypeError):
            return False

    def recorded_digests(self, name: str) -> set[str]:
        """The digest of every version of `name` that has been written here."""
        if not self.ledger.is_file():
            return set()
        ending = f" {json.dumps(name)}"
        lines = self.ledger.read_text("ascii", errors="replace").splitlines()
        return {line.removesuffix(ending) for line in lines if line.endswith(ending)}

    def check(self, names: Iterable[str], *, set_aside: bool = False) -> None:
        """Raises an `InputError` unless all of `names` may be written. Call it before any work.

        With `set_aside`, as in `replacing`, a user's file is no obstacle. A folder of that name
        still is, and so is a file where a parent folder is needed.
        """
        if self.ledger.is_symlink() or os.path.isdir(self.ledger):
            raise self._in_the_way(self.ledger)
        for name in names:
            file = self.path / name
            for parent in file.parents:
                if os.path.lexists(parent) and not os.path.isdir(parent):
                    raise InputError(
                        f"{self.option} {self.path} cannot be used, since {parent} is not a "
                        f"folder; move it, or choose another {self.option}"
                    )
            if os.path.isdir(file) or not (set_aside or self._is_free(name)):
                raise self._in_the_way(file)

    @contextlib.contextmanager
    def replacing(self, name: str, *, set_aside: bool = False) -> Iterator[IO[bytes]]:
        """Yields an open file, which atomically takes the name `name` once it is whole and on disk.

        A user's file of that name is refused, unless `set_aside` is true, in which case a copy is
        kept in `SET_ASIDE`. That is for the files of a run's state: the run must be able to rebuild
        them if they are damaged, and damage cannot be told from a user's file.
        """
        # Whose file has the name is decided just before the renaming, as it may change meanwhile.
        self.check([name], set_aside=True)
        file = self.path / name
        partial = file.with_name(f".{file.name}{_PARTIAL_SUFFIX}")
        try:
            with reporting_failure(file):
                file.parent.mkdir(parents=True, exist_ok=True)
                partial.unlink(missing_ok=True)
                with partial.open("xb") as stream:
                    yield stream
                    _flush_to_disk(stream)
                digest = sha256_of(partial)
                if not self._is_free(name):
                    if not set_aside:
                        raise self._in_the_way(file)
                    self._set_aside(name)
                elif self._may_hold_edits(name) and sha256_of(file) != digest:
                    # The file was recognised by its contents alone, and is about to change.
                    self._set_aside(name)
                self._record(name, digest)
                partial.replace(file)
        finally:
            with contextlib.suppress(OSError):
                partial.unlink()

    def write(self, name: str, data: bytes, *, set_aside: bool = False) -> None:
        """Writes `data` as the file `name`, by the rules of `replacing`."""
        with self.replacing(name, set_aside=set_aside) as stream:
            stream.write(data)

    def open_log(self, name: str) -> IO[bytes]:
        """Opens a file of ours for appending, and creates it if need be."""
        self.check([name])
        file = self.path / name
        with reporting_failure(file):
            file.parent.mkdir(parents=True, exist_ok=True)
            self._record(name, _LOG)
            return file.open("ab")

    def remove(self, name: str) -> None:
        """Deletes the file `name` if it is ours, and otherwise leaves it alone."""
        if self.owns(name):
            with reporting_failure(self.path / name):
                if self._may_hold_edits(name):
                    self._set_aside(name)
                (self.path / name).unlink()

    def file_names(self) -> list[str]:
        """Every file and link in the folder, except the ledger and what a kill left unfinished."""
        return [
            file.relative_to(self.path).as_posix()
            for file in sorted(self.path.rglob("*"))
            if (file.is_symlink() or not file.is_dir())
            and file != self.ledger
            and not file.name.endswith(_PARTIAL_SUFFIX)
        ]

    def _is_free(self, name: str) -> bool:
        """Whether `name` may be written: nothing has that name, or a file of ours does."""
        return not os.path.lexists(self.path / name) or self.owns(name)

    def _may_hold_edits(self, name: str) -> bool:
        """Whether the file exists, and the ledger has no digest to show that it is unedited."""
        return (self.path / name).exists() and not self.recorded_digests(name)

    def _in_the_way(self, file: Path) -> InputError:
        """Builds the error for a user's `file` that has a name which mfg_tf needs."""
        return InputError(
            f"{file} exists and belongs to no run: mfg_tf did not write it, or it has been changed "
            f"since; move it, or choose another {self.option}"
        )

    def _record(self, name: str, digest: str) -> None:
        """Appends an entry to the ledger, and waits until it is on disk."""
        # The line break comes first, so that an entry cut short by a full disk spoils no other.
        with self.ledger.open("ab") as stream:
            stream.write(f"\n{digest} {json.dumps(name)}".encode())
            _flush_to_disk(stream)

    def _set_aside(self, name: str) -> None:
        """Copies the file to the first numbered subfolder of `SET_ASIDE` that lacks its name.

        It is not moved, because a kill just afterwards would leave no file under its name.
        """
        copies = (self.path / SET_ASIDE / str(number) / name for number in itertools.count(1))
        copy = next(copy for copy in copies if not os.path.lexists(copy))
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(self.path / name, copy, follow_symlinks=False)


def sha256_of(file: Path) -> str:
    """The SHA-256 of a file's contents, in hexadecimal."""
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _flush_to_disk(stream: IO[bytes]) -> None:
    stream.flush()
    os.fsync(stream.fileno())


@contextlib.contextmanager
def reporting_failure(path: Path) -> Iterator[None]:
    """Turns a failure to write `path`, such as a full disk, into a `RunError`."""
    try:
        yield
    except OSError as error:
        raise RunError(
            f"cannot write {path}: {error.strerror or error}; the last saved state is intact, "
            "so make room or fix the permissions, and rerun"
        ) from error


def json_bytes(data: Any) -> bytes:
    """Encodes `data` as strict JSON, in which a number that is not finite becomes null."""
    # Parsing the text again is what finds each NaN and Infinity, however deeply it is nested.
    finite = json.loads(json.dumps(data), parse_constant=lambda _: None)
    return json.dumps(finite, indent=1).encode() + b"\n"


def save_arrays(file: IO[bytes], arrays: Mapping[str, Any]) -> None:
    """Writes `arrays` as an `.npz` archive that can be read without pickle."""
    plain: dict[str, Any] = {name: np.asarray(array) for name, array in arrays.items()}
    assert not any(array.dtype.hasobject for array in plain.values()), "NumPy would pickle it"
    np.savez(file, **plain)


def read_arrays(path: Path) -> dict[str, Array]:
    """Every array of an `.npz`, with its checksum verified and no pickle accepted."""
    with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        return dict(archive)


def csv_bytes(table: Any) -> bytes:
    """Encodes a dict of columns or a list of rows as CSV.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, which keeps it text.
    """
    import pandas as pd

    def cell(value: Any) -> Any:
        # A string such as "-1.5" starts like a formula, but must stay a number.
        is_text = isinstance(value, str) and as_number(value) is None
        return f"'{value}" if is_text and value.lstrip().startswith(tuple("=+-@")) else value

    frame = pd.DataFrame(table)
    for name in frame.select_dtypes(exclude="number"):
        frame[name] = frame[name].map(cell)
    text = frame.rename(columns=cell).to_csv(index=False, lineterminator="\r\n")
    # Excel needs a byte-order mark to read anything but ASCII.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def csv_header(file: Path) -> list[str]:
    """The column names of a table that `csv_bytes` may have made, for a `Recogniser`."""
    with file.open(encoding="utf-8-sig") as stream:
        return stream.readline().rstrip("\n").split(",")
