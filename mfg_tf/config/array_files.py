"""Arrays from the files that NumPy, SciPy and MATLAB write, and from Matrix Market files."""

import contextlib
import math
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError, suggestion
from mfg_tf.config import limits

Reader = Callable[[Path, str | None], Any]


def read_array(reader: Reader, path: Path, name: str | None) -> Array:
    """The finite float64 numbers of a file, or of the array called `name` in it."""
    values = reader(path, name)
    array = values.toarray() if hasattr(values, "toarray") else np.asarray(values)
    if array.dtype.kind not in "biuf" or not array.size or not np.isfinite(array).all():
        raise InputError(f"needs finite real numbers (it holds {array.dtype})")
    return np.array(array, dtype=float, order="C")


def reader_of(path: Path) -> Reader | None:
    """The function that reads this kind of array file. It is None for a table."""
    with path.open("rb") as file:
        if b"%%matrixmarket" in file.read(20).lower():
            return _read_market
    readers = {".npy": _read_npy, ".npz": _read_npz, ".mat": _read_mat, ".mtx": _read_market}
    return readers.get(path.suffix.lower())


@contextlib.contextmanager
def read_as(kind: str) -> Iterator[None]:
    """Reports whatever a library raises on a damaged file as "not `kind`", and hides warnings."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"not {kind} ({error})") from None


def chosen(names: list[str], name: str | None, kind: str) -> str:
    """The array or sheet to read: the one called `name`, or else the only one."""
    if name in names or (name is None and len(names) == 1):
        return name or names[0]
    if name is None or not names:
        raise InputError(f"it has the {kind}s {names[:40]}; choose one, as {{file: …, name: …}}")
    raise InputError(f"it has no {kind} {name!r}; {suggestion(name, names)}")


def check_size(count: int) -> None:
    """Refuses too many numbers, since a small file may declare or unpack to a huge array."""
    if count > limits.TABLE_BYTES // 8:
        raise InputError(f"it expands past {limits.TABLE_BYTES:,} bytes; use a smaller matrix")


def check_archive(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        check_size(sum(entry.file_size for entry in archive.infolist()) // 8)


def _read_npy(path: Path, _: str | None) -> Any:
    with read_as("a .npy array of numbers"):  # Mapping checks the declared shape against the size.
        return np.lib.format.open_memmap(path, mode="r")


def _read_npz(path: Path, name: str | None) -> Any:
    with read_as("a .npz file of numbers"), path.open("rb") as file:
        check_archive(path)
        with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            if not {"format", "shape", "data"} <= set(archive.files):
                return archive[chosen(archive.files, name, "array")]
            check_size(math.prod(map(int, archive["shape"])))
        from scipy import sparse

        matrix = sparse.load_npz(path)
        if hasattr(matrix, "check_format"):
            matrix.check_format()
        return matrix


def _read_mat(path: Path, name: str | None) -> Any:
    from scipy import io

    with read_as("a .mat file that can be read; in MATLAB or Octave, save it with -v7"):
        shapes = {variable: shape for variable, shape, _ in io.whosmat(path)}
        name = chosen(list(shapes), name, "variable")
        check_size(math.prod(shapes[name]))
        return io.loadmat(path, variable_names=[name])[name]


def _read_market(path: Path, _: str | None) -> Any:
    from scipy import io

    with read_as("a Matrix Market file"):
        rows, columns, entries, *_kind = io.mminfo(path)
        check_size(max(rows * columns, entries))
        return io.mmread(path, spmatrix=False)
