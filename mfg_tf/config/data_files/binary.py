"""Reading the formats that libraries write: NumPy, SciPy, MATLAB, Matrix Market and Excel.

Each format is read by its own library. This module chooses among several arrays or sheets in a
file, refuses one that would unpack to too many numbers, and words the libraries' errors. Nothing is
unpickled. A sheet may have titles and headers, so it is turned into text, and read as a table is.
"""

import contextlib
import datetime
import math
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError, suggestion
from mfg_tf.config import limits
from mfg_tf.config.text import plain

Reader = Callable[[Path, str | None], Any]
"""Reads the array of a given name from a file, or its only one. The array may be sparse."""
_BYTES_PER_NUMBER = 8


def read_array(reader: Reader, path: Path, name: str | None) -> Array:
    """Reads a dense float64 array with `reader`, and refuses all but finite real numbers."""
    values = reader(path, name)
    array = values.toarray() if hasattr(values, "toarray") else np.asarray(values)
    if array.dtype.kind not in "biuf" or not array.size or not np.isfinite(array).all():
        raise InputError(f"needs finite real numbers (it holds {array.dtype})")
    return np.array(array, dtype=float, order="C")


def reader_of(path: Path) -> Reader | None:
    """The reader for the format of this file, or None if it is text or a workbook."""
    with path.open("rb") as file:
        if b"%%matrixmarket" in file.read(20).lower():
            return _read_matrix_market
    readers = {".npy": _read_npy, ".npz": _read_npz, ".mat": _read_mat, ".mtx": _read_matrix_market}
    return readers.get(path.suffix.lower())


def _read_npy(path: Path, _: str | None) -> Any:
    """Memory-maps the array, which checks its declared shape against the size of the file."""
    with _reading("a .npy array of numbers"):
        return np.lib.format.open_memmap(path, mode="r")


def _read_npz(path: Path, name: str | None) -> Any:
    """Reads an array from `numpy.savez`, or a matrix from `scipy.sparse.save_npz`."""
    with _reading("a .npz file of numbers"), path.open("rb") as file:
        _check_archive(path)
        with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            if not {"format", "shape", "data"} <= set(archive.files):
                return archive[_choose(archive.files, name, "array")]
            _check_size(math.prod(map(int, archive["shape"])))
        from scipy import sparse

        matrix = sparse.load_npz(path)
        if hasattr(matrix, "check_format"):  # This finds damaged indices in a compressed format.
            matrix.check_format()
        return matrix


def _read_mat(path: Path, name: str | None) -> Any:
    """Reads one variable of a MATLAB file, after checking the size that the file declares."""
    from scipy import io

    with _reading("a .mat file that can be read; in MATLAB or Octave, save it with -v7"):
        shapes = {variable: shape for variable, shape, _ in io.whosmat(path)}
        name = _choose(list(shapes), name, "variable")
        _check_size(math.prod(shapes[name]))
        return io.loadmat(path, variable_names=[name])[name]


def _read_matrix_market(path: Path, _: str | None) -> Any:
    """Reads a dense or sparse Matrix Market file, after checking the size that it declares."""
    from scipy import io

    with _reading("a Matrix Market file"):
        rows, columns, entries, *_kind = io.mminfo(path)
        _check_size(max(rows * columns, entries))
        return io.mmread(path, spmatrix=False)


def text_of_sheet(path: Path, name: str | None) -> str:
    """Returns the sheet called `name`, or the only one that is not empty, as tab-separated text."""
    import pandas as pd

    with _reading("an .xlsx workbook"):
        _check_archive(path)
        with pd.ExcelFile(path, engine="openpyxl") as workbook:
            worksheets = {sheet.title: sheet for sheet in workbook.book.worksheets}
            sheets: dict[str, list[list[Any]]] = {}
            # If no sheet has the `name`, all are read, so that a message can list the choices.
            for title in [title for title in worksheets if title == name] or worksheets:
                sheet = worksheets[title]
                # A cell takes as much memory as about eight numbers.
                _check_size(8 * (sheet.max_row or 0) * (sheet.max_column or 0))
                frame = pd.read_excel(workbook, title, header=None, dtype=object, na_filter=False)
                sheets[title] = frame.to_numpy().tolist()
        name = _choose([title for title, rows in sheets.items() if rows or name], name, "sheet")
        _check_formulas(path, name, sheets[name])
    lines = ("\t".join(map(_as_text, row)) for row in sheets[name])
    return "".join(f"{line}\n" if line.strip() else "\n" for line in lines)


def _as_text(value: Any) -> str:
    """Writes a cell as text. Cells that were text already get quotes.

    A number is written with an exponent and no decimal point, since its value is certain, and a
    point might later be taken for a thousands separator.

    >>> _as_text(1.125), _as_text(3), _as_text("1.125")
    ('1125e-3', '3', '"1.125"')
    """
    if isinstance(value, float):
        if not math.isfinite(value):  # pandas reads an error, such as #DIV/0!, as NaN.
            return "#ERROR!"
        exact = Decimal(repr(value))
        exponent = int(exact.as_tuple().exponent)
        return f"{exact.scaleb(-exponent):f}e{exponent}"
    if isinstance(value, int | datetime.date):
        return str(value).removesuffix(" 00:00:00")
    text = " ".join(plain(str(value)).split()).replace('"', '""')
    return f'"{text}"' if text else ""


def _check_formulas(path: Path, name: str, rows: list[list[Any]]) -> None:
    """Refuses a formula that was saved without its value, which pandas takes for an empty cell."""
    with zipfile.ZipFile(path) as archive:
        parts = (archive.read(part) for part in archive.namelist() if part.endswith(".xml"))
        if not any(re.search(rb"<(?:\w+:)?f[ >/]", part) for part in parts):
            return

    import openpyxl

    def cells_of_type(kind: str, *, data_only: bool) -> set[tuple[int, int]]:
        workbook = openpyxl.load_workbook(path, read_only=True, data_only=data_only)
        with contextlib.closing(workbook):
            sheet: Any = workbook[name]
            sheet.reset_dimensions()
            cells = (cell for row in sheet.rows for cell in row)
            return {(cell.row, cell.column) for cell in cells if cell.data_type == kind}

    empty = {  # These are the formulas for which pandas found no value.
        (row, column)
        for row, column in cells_of_type("f", data_only=False)
        if row > len(rows) or rows[row - 1][column - 1 : column] in ([], [""])
    }
    # A formula whose value is empty text is saved with the type "str".
    unsaved = empty - cells_of_type("str", data_only=True) if empty else set()
    if unsaved:
        raise InputError(f"row {min(unsaved)[0]} has a formula with no value; open it, and save it")


@contextlib.contextmanager
def _reading(kind: str) -> Iterator[None]:
    """Reports whatever a library raises on a damaged file as "not `kind`", and hides warnings."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"not {kind} ({error})") from None


def _choose(names: list[str], name: str | None, kind: str) -> str:
    """Chooses the array or sheet to read: the one called `name`, or else the only one."""
    if name in names or (name is None and len(names) == 1):
        return name or names[0]
    if name is None or not names:
        raise InputError(f"it has the {kind}s {names[:40]}; choose one, as {{file: …, name: …}}")
    raise InputError(f"it has no {kind} {name!r}; {suggestion(name, names)}")


def _check_size(count: int) -> None:
    """Refuses too many numbers, since a small file may declare or unpack to a huge array."""
    if count > limits.TABLE_BYTES // _BYTES_PER_NUMBER:
        raise InputError(f"it expands past {limits.TABLE_BYTES:,} bytes; use a smaller matrix")


def _check_archive(path: Path) -> None:
    """Refuses a zip archive, such as an .npz or .xlsx file, that unpacks to too many bytes."""
    with zipfile.ZipFile(path) as archive:
        _check_size(sum(entry.file_size for entry in archive.infolist()) // _BYTES_PER_NUMBER)
