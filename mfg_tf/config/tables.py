"""Arrays from `.npy` files, and from CSV as spreadsheets, pandas and MATLAB write it."""

import csv
import math
import re
from pathlib import Path

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.config import limits
from mfg_tf.config.text import as_number, check_file, plain, read_text
from mfg_tf.errors import InputError

Rows = dict[int, list[str]]
"""The cells of a table, by line number."""

_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NOT_A_LABEL = re.compile(r"[-+(=$]*[.,]?\d.*|[+-]?(nan|inf|infinity)|n/?a|#.*", re.IGNORECASE)


def read_array(path: Path) -> Array:
    """The finite float64 numbers of a file. A text table always has two axes."""
    check_file(path, limits.TABLE_BYTES, "use a smaller matrix")
    if path.suffix.lower() in (".xlsx", ".xls", ".ods", ".mat", ".npz"):
        raise InputError(f"{path}: {path.suffix} files are not read; save it as .csv or .npy")
    return _read_npy(path) if path.suffix.lower() == ".npy" else _read_table(path)


def _read_npy(path: Path) -> Array:
    try:  # Mapping checks the declared shape against the file's size before any is allocated.
        array = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, OSError, EOFError, OverflowError) as error:
        raise InputError(f"{path}: not a .npy array of numbers ({error})") from None
    if array.dtype.kind not in "biuf" or not array.size or not np.isfinite(array).all():
        raise InputError(f"{path}: needs finite real numbers (it holds {array.dtype})")
    return np.array(array, dtype=float)


def _read_table(path: Path) -> Array:
    try:
        rows, delimiter = _split(read_text(path, names_matter=False))
        return _numbers(_without_labels(rows), delimiter)
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def _split(text: str) -> tuple[Rows, str]:
    lines = {
        number: line
        for number, line in enumerate(text.split("\n"), 1)
        if plain(line).strip(',;|"\t ') and not re.match(r'\s*([#%](?![A-Z/]+[!?0])|"?sep=)', line)
    }
    # The last line is data, so no title or header can mislead the choice of a delimiter.
    last = re.sub(r'"[^"]*"', "0", plain([*lines.values(), ""][len(lines) - 1])).rstrip(";")
    spaced = re.search(r"[\d.] +[-+.\d]", last)
    delimiter = next((mark for mark in ";\t|" if mark in last), " " if spaced else ",")
    rows = {}
    for number, line in lines.items():
        line = plain(line) if delimiter == " " else line
        line = line if delimiter == ";" else line.rstrip().rstrip(";")
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        rows[number] = [plain(cell) for cell in cells]
        while rows[number] and not rows[number][-1]:
            rows[number].pop()
    return {number: cells for number, cells in rows.items() if cells}, delimiter


def _is_label(cell: str) -> bool:
    return not _NOT_A_LABEL.fullmatch(cell)


def _without_labels(rows: Rows) -> Rows:
    """Drops titles and header rows, and columns of names or notes on either side."""
    rows, header = dict(rows), []
    while rows and all(map(_is_label, next(iter(rows.values())))):
        header = rows.pop(next(iter(rows)))
    if not rows:
        raise ValueError("there are no numbers in it")
    while not any(cells[0] for cells in rows.values()):
        rows, header = {number: cells[1:] for number, cells in rows.items()}, header[1:]
    line, first = next(iter(rows.items()))
    if len(rows) > 1 and not first[0] and _counts(first[1:]):  # A data frame with its index.
        header = rows.pop(line)
    elif not header and len(rows) == len(first) + 1 > 2 and _counts(first):
        raise ValueError(
            f"line {line} may be a header of column numbers or a row of data; "
            "delete it, or put a header of names above it"
        )
    if len(header) > (width := max(map(len, rows.values()))) > 1:
        raise ValueError(f"the column {header[width]!r} has no numbers; fill it in or delete it")
    while width > 1 and all(all(map(_is_label, cells[width - 1 :])) for cells in rows.values()):
        width -= 1
        rows = {number: cells[:width] for number, cells in rows.items()}
    names = [cells[0] for cells in rows.values()]
    if all(map(_is_label, names)) or (header and not header[0] and _counts(names)):
        return {number: cells[1:] for number, cells in rows.items()}
    return rows


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(i + start) for i in range(len(cells))] for start in (0, 1))


def _numbers(rows: Rows, delimiter: str) -> Array:
    marked = [cell for cells in rows.values() for cell in cells if "," in cell]
    points = [cell for cells in rows.values() for cell in cells if "." in cell]
    if marked and points:
        raise ValueError(
            f"{marked[0]!r} and {points[0]!r} mix commas and points; "
            "use one decimal mark and no thousands separator"
        )
    if marked and delimiter != ";" and all(map(_GROUPED.fullmatch, marked)):
        raise ValueError(f"the comma in {marked[0]!r} may mark decimals or thousands; use a point")
    width = len(next(iter(rows.values())))
    table = []
    for line, cells in rows.items():
        if len(cells) != width or not width:
            raise ValueError(f"line {line} has {len(cells)} numbers where the first has {width}")
        table.append([as_number(cell.replace(",", ".")) for cell in cells])
        for cell, value in zip(cells, table[-1], strict=True):
            if value is None or not math.isfinite(value):
                raise ValueError(f"line {line}: {cell!r} is not a finite number; write one")
    return np.array(table, dtype=float)
