"""Numbers from a table of text, as spreadsheets, pandas, R and MATLAB write one."""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.cautions import caution
from mfg_tf.config.marks import SAY_WHICH, Rows, numbers_in
from mfg_tf.config.text import as_number, plain, read_text

HEADER_FIX = "say which, as {file: …, header: true} or header: false"
_NOT_A_LABEL = re.compile(r"[-+(=$]*[.,]?\d.*|[+-]?(nan|inf|infinity)|n/?a|#.*", re.IGNORECASE)
_INDEX = re.compile(r"|unnamed: 0|index|level_0|x|\.\.\.1|row.?(names?|number|id)?|obs|id|no\.?")
_TIME = re.compile(r"(t|times?|years?|months?|days?|hours?|periods?|quarters?)(\W.*|_.*)?")
_GAP = re.compile(r"[\d.] +[-+.\d]")
_THOUSAND_GAP = re.compile(r"(?<![\d.])[1-9]\d{0,2}(?: \d{3})+(?!\d)")


@dataclass(frozen=True)
class Layout:
    """What a config says of its table, and whom to tell of what it leaves in doubt."""

    header: bool | None = None
    index: bool | None = None
    decimal: str | None = None
    warn: Callable[[str], None] = caution
    doubt_header: Callable[[Array], None] = lambda _: None
    """It is given a table whose first row counts its columns."""
    doubt_index: Callable[[str], None] = lambda _: None
    """It is given the sign that the first column numbers the rows."""


def read_table(path: Path, layout: Layout) -> Array:
    lines = {
        number: line
        for number, line in enumerate(read_text(path, names_matter=False).split("\n"), 1)
        if plain(line).strip(',;|"\t ') and not re.match(r'\s*([#%](?![A-Z/]+[!?0])|"?sep=)', line)
    }
    delimiter, rows = _delimiter([*lines.values()] or [""], layout), {}
    for number, line in lines.items():
        line = plain(line) if delimiter == " " else line
        line = line if delimiter == ";" else line.rstrip().rstrip(";")
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise ValueError(error) from None
        rows[number] = [plain(cell) for cell in cells]
    return numbers_of(rows, delimiter, layout)


def numbers_of(rows: Rows, delimiter: str, layout: Layout) -> Array:
    """The table without its labels. It has two axes."""
    for cells in rows.values():
        while cells and not cells[-1]:
            cells.pop()
    rows, header = _without_header({k: cells for k, cells in rows.items() if cells}, layout.header)
    is_open = len(rows) > 1 and not header and layout.header is None
    is_open = is_open and _counts(first := next(iter(rows.values())))
    if is_open and len(rows) == len(first) + 1 > 2:
        raise ValueError(
            f"line {min(rows)} may be a header of column numbers or a row of data; {HEADER_FIX}"
        )
    rows, has_index = _without_side_labels(rows, header, layout.index)
    table = numbers_in(rows, delimiter, layout.decimal, layout.warn)
    if is_open:
        layout.doubt_header(table)
    if not has_index and layout.index is None and (sign := _sign_of_index(header, table)):
        layout.doubt_index(sign)
    return table


def _delimiter(lines: list[str], layout: Layout) -> str:
    """The last line is data, so no title or header can mislead the choice."""
    last = re.sub(r'"[^"]*"', "0", plain(lines[-1])).rstrip(";")
    if mark := next((mark for mark in ";\t|" if mark in last), None):
        return mark
    if not _GAP.search(last):
        return ","
    data = [plain(one) for one in lines if not _is_label(plain(one).lstrip('"'))]
    if any(_GAP.search(_THOUSAND_GAP.sub("0", one)) for one in data):
        return " "
    # Every space between digits may separate thousands, as in 2,2 500.
    names = next((plain(one) for one in lines[::-1] if _is_label(plain(one).lstrip('"'))), "")
    is_grouped = bool(re.search(r"\d[\u00a0\u2009\u202f]\d|\d 0\d\d", "\n".join(lines)))
    if "," in last:
        is_grouped = is_grouped or not all(map(_GAP.search, data)) or layout.decimal == "."
        if is_grouped or 0 < names.count(",") == last.count(","):
            return ","
    elif is_grouped:
        return ";"
    if layout.decimal is None and len(names.split()) < len(last.split()) and (names or "," in last):
        problem = (
            f"the space in {last[:60]!r} may separate thousands, and is read as between columns"
        )
        layout.warn(f"{problem}: remove it if it does, or {SAY_WHICH}")
    return " "


def _is_label(cell: str) -> bool:
    return not _NOT_A_LABEL.fullmatch(cell)


def _is_number(cell: str) -> bool:
    return as_number(re.sub(r"(?<=\d)[ '’.,](?=\d)", "", cell)) is not None


def _without_header(rows: Rows, is_header: bool | None) -> tuple[Rows, list[str]]:
    """Drops titles and empty first columns too, and gives the row that was nearest the numbers."""
    header: list[str] = []
    while rows and all(map(_is_label, next(iter(rows.values())))):
        header = rows.pop(next(iter(rows)))
    if not rows:
        raise ValueError("there are no numbers in it")
    while not any(cells[0] for cells in rows.values()):
        rows, header = {number: cells[1:] for number, cells in rows.items()}, header[1:]
    (line, first), *rest = rows.items()
    if not rest:
        return rows, header
    pairs = zip(first, rest[-1][1], strict=False)
    word = next((a for a, b in pairs if a and _is_number(b) and not _is_number(a)), None)
    is_frame = not first[0] and _counts(first[1:])  # A data frame, with its index.
    if is_frame or (is_header and (word or not header)):
        return dict(rest), first
    if word and not header:
        raise ValueError(
            f"line {line}: {word!r} is not a finite number; write one, or if that line is a "
            "header, say so, as {file: …, header: true}"
        )
    return rows, header


def _without_side_labels(rows: Rows, header: list[str], is_index: bool | None) -> tuple[Rows, bool]:
    """Drops notes on the right. It says whether it has dropped names or an index on the left."""
    if len(header) > (width := max(map(len, rows.values()))) > 1:
        raise ValueError(f"the column {header[width]!r} has no numbers; fill it in or delete it")
    while width > 1 and all(all(map(_is_label, cells[width - 1 :])) for cells in rows.values()):
        width -= 1
    names = [cells[0] for cells in rows.values()]
    if is_index is None:
        is_index = bool(header) and not header[0] and _counts(names)
    first = int(is_index or all(map(_is_label, names)))
    return {number: cells[first:width] for number, cells in rows.items()}, bool(first)


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(i + start) for i in range(len(cells))] for start in (0, 1))


def _sign_of_index(header: list[str], table: Array) -> str | None:
    """That the first column was added by a program, ahead of a series and its times."""
    if min(table.shape) < 2 or table.shape[1] < 3 or (table[:, 0] % 1).any():
        return None
    counts = _counts([f"{one:.0f}" for one in table[:, 0]])
    if not header:
        steps = np.diff(table[:, 1])
        is_grid = (
            len(steps) > 1 and not table[0, 1] and steps[0] > 0 and np.allclose(steps, steps[0])
        )
        return "it counts them, and the next looks like times" if counts and is_grid else None
    is_short = len(header) == table.shape[1] - 1
    first, second, *_ = [one.lower() for one in [""] * is_short + header] + [""]
    if not _INDEX.fullmatch(first) or not (counts or _TIME.fullmatch(second)):
        return None
    return "the header is shorter than the rows" if is_short else f"it is headed {header[0]!r}"
