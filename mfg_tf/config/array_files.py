"""Arrays from the files that NumPy, MATLAB, Matrix Market and spreadsheets write."""

import contextlib
import math
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.config import limits
from mfg_tf.config.marks import EXACT, SHEET, Rows
from mfg_tf.config.tables import Layout, numbers_of, read_table
from mfg_tf.config.text import check_file, plain
from mfg_tf.errors import InputError, suggestion

_MOST_NUMBERS = limits.TABLE_BYTES // 8


def read_array(path: Path, name: str | None = None, layout: Layout | None = None) -> Array:
    """The finite float64 numbers of a file, or of the array or sheet `name` in it.

    Only `.npy` and `.npz` can hold anything but two axes.
    """
    check_file(path, limits.TABLE_BYTES, "use a smaller matrix")
    suffix, layout = path.suffix.lower(), layout or Layout()
    if suffix in (".xls", ".ods", ".xlsb", ".h5", ".hdf5", ".parquet", ".pkl", ".rds"):
        raise InputError(f"{path}: {suffix} files are not read; save it as .csv, .xlsx or .npy")
    if name is not None and suffix not in (".npz", ".mat", ".xlsx", ".xlsm"):
        raise InputError(f"{path} holds one array, with no name; remove name: {name}")
    with path.open("rb") as file:
        is_market = suffix == ".mtx" or b"%%matrixmarket" in file.read(20).lower()
    try:
        if suffix in (".xlsx", ".xlsm"):
            return numbers_of(_read_sheet(path, name), SHEET, layout)
        if reader := _read_market if is_market else _BINARY.get(suffix):
            return _finite(reader(path, name))
        return read_table(path, layout)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


@contextlib.contextmanager
def _as(kind: str) -> Iterator[None]:
    """A library that meets a damaged or foreign file may raise anything, and warn of trifles."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"not {kind} ({error})") from None


def _chosen(names: list[str], name: str | None, kind: str) -> str:
    if name in names or (name is None and len(names) == 1):
        return name or names[0]
    if name is None or not names:
        raise InputError(f"it has the {kind}s {names[:40]}; choose one, as {{file: …, name: …}}")
    raise InputError(f"it has no {kind} {name!r}; {suggestion(name, names)}")


def _check_size(count: int) -> None:
    """A small file may declare, or unpack to, a huge array."""
    if count > _MOST_NUMBERS:
        raise InputError(f"it expands past {limits.TABLE_BYTES:,} bytes; use a smaller matrix")


def _check_archive(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        _check_size(sum(entry.file_size for entry in archive.infolist()) // 8)


def _finite(values: Any) -> Array:
    array = values.toarray() if hasattr(values, "toarray") else np.asarray(values)
    if array.dtype.kind not in "biuf" or not array.size or not np.isfinite(array).all():
        raise InputError(f"needs finite real numbers (it holds {array.dtype})")
    return np.array(array, dtype=float, order="C")


def _read_npy(path: Path, _: str | None) -> Any:
    with _as("a .npy array of numbers"):  # Mapping checks the declared shape against the size.
        return np.lib.format.open_memmap(path, mode="r")


def _read_npz(path: Path, name: str | None) -> Any:
    with _as("a .npz file of numbers"), path.open("rb") as file:
        _check_archive(path)
        with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            if not {"format", "shape", "data"} <= set(archive.files):
                return archive[_chosen(archive.files, name, "array")]
            _check_size(math.prod(map(int, archive["shape"])))
        from scipy import sparse

        matrix = sparse.load_npz(path)
        if hasattr(matrix, "check_format"):
            matrix.check_format()
        return matrix


def _read_mat(path: Path, name: str | None) -> Any:
    from scipy import io

    with _as("a .mat file that can be read; in MATLAB or Octave, save it with -v7"):
        shapes = {one: shape for one, shape, _ in io.whosmat(path)}
        _check_size(math.prod(shapes[name := _chosen(list(shapes), name, "variable")]))
        return io.loadmat(path, variable_names=[name])[name]


def _read_market(path: Path, _: str | None) -> Any:
    from scipy import io

    with _as("a Matrix Market file"):
        rows, columns, entries, *_kind = io.mminfo(path)
        _check_size(max(rows * columns, entries))
        return io.mmread(path, spmatrix=False)


def _read_sheet(path: Path, name: str | None) -> Rows:
    """Its cells as text, by row, so that labels are found as in any other table."""
    import openpyxl

    def cells(computed: bool) -> dict[str, list[tuple[Any, ...]]]:
        with path.open("rb") as file:
            book = openpyxl.load_workbook(file, data_only=computed)
        for sheet in book.worksheets:
            _check_size(sheet.max_row * sheet.max_column * 8)  # A cell is a large object.
        return {sheet.title: list(sheet.rows) for sheet in book.worksheets}

    with _as("an .xlsx workbook"):
        _check_archive(path)
        typed, computed = cells(False), cells(True)
    filled = [
        one for one, rows in typed.items() if any(x.value is not None for row in rows for x in row)
    ]
    name, rows = _chosen(filled, name, "sheet"), {}
    for number, (sources, values) in enumerate(zip(typed[name], computed[name], strict=True), 1):
        for source, cell in zip(sources, values, strict=True):
            # A formula that was worked out as empty text keeps that type.
            if source.value is not None and cell.value is None and cell.data_type != "str":
                raise InputError(f"row {number} has a formula with no value; open it, and save it")
        rows[number] = [_as_text(cell.value) for cell in values]
    return rows


def _as_text(value: Any) -> str:
    text = "" if value is None else plain(str(value))
    return text + EXACT * (isinstance(value, float) and "." in text and "e" not in text)


_BINARY: dict[str, Callable[[Path, str | None], Any]] = {
    ".npy": _read_npy,
    ".npz": _read_npz,
    ".mat": _read_mat,
}
