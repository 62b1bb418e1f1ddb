"""A sheet of an Excel workbook, turned into the cells of a table of text."""

import contextlib
import datetime
import math
import re
import zipfile
from decimal import Decimal
from pathlib import Path
from typing import Any

import openpyxl
import pandas as pd

from mfg_tf.base.errors import InputError
from mfg_tf.config.array_files import check_archive, check_size, chosen, read_as
from mfg_tf.config.cells import Cells
from mfg_tf.config.text import plain


def cells_of_sheet(path: Path, name: str | None) -> Cells:
    """The sheet called `name`, or else the only one that is not empty."""
    with read_as("an .xlsx workbook"):
        check_archive(path)
        with pd.ExcelFile(path, engine="openpyxl") as workbook:
            worksheets = {sheet.title: sheet for sheet in workbook.book.worksheets}
            sheets: dict[str, list[list[Any]]] = {}
            for title in [title for title in worksheets if title == name] or worksheets:
                # A cell takes as much memory as about eight numbers.
                check_size(
                    8 * (worksheets[title].max_row or 0) * (worksheets[title].max_column or 0)
                )
                frame = pd.read_excel(workbook, title, header=None, dtype=object, na_filter=False)
                sheets[title] = frame.to_numpy().tolist()
        name = chosen([title for title, rows in sheets.items() if rows or name], name, "sheet")
        _check_formulas(path, name, sheets[name])
    lines = ("\t".join(map(_as_text, row)) for row in sheets[name])
    text = "".join(f"{line}\n" if line.strip() else "\n" for line in lines)
    return Cells(text, "\t", is_sheet=True)


def _as_text(value: Any) -> str:
    """A cell as text. A number gets no decimal mark, since only those of text are in doubt.

    >>> _as_text(1.125), _as_text(3), _as_text("1.125")
    ('1125e-3', '3', '"1.125"')
    """
    if isinstance(value, float):
        if not math.isfinite(value):  # pandas reads an error, such as #DIV/0!, as NaN.
            return "#ERROR!"
        places = -int(Decimal(repr(value)).as_tuple().exponent)
        return f"{Decimal(repr(value)).scaleb(places):f}e{-places}"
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

    def cells_of_type(kind: str, *, data_only: bool) -> set[tuple[int, int]]:
        workbook = openpyxl.load_workbook(path, read_only=True, data_only=data_only)
        with contextlib.closing(workbook):
            sheet: Any = workbook[name]
            sheet.reset_dimensions()
            cells = (cell for row in sheet.rows for cell in row)
            return {(cell.row, cell.column) for cell in cells if cell.data_type == kind}

    empty = {
        (row, column)
        for row, column in cells_of_type("f", data_only=False)
        if row > len(rows) or rows[row - 1][column - 1 : column] in ([], [""])
    }
    # A formula whose value is empty text is saved with the type "str".
    unsaved = empty - cells_of_type("str", data_only=True) if empty else set()
    if unsaved:
        raise InputError(f"row {min(unsaved)[0]} has a formula with no value; open it, and save it")
