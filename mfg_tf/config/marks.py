"""A table's cells as numbers, whose points, commas and spaces may mark decimals or thousands."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mfg_tf.base.arrays import Array
from mfg_tf.config.cells import SAY_WHICH, Cells

_NUMBER = r"[+-]?+(?:[0-9]++(?:_[0-9]++)*+[.,]?+[0-9]*+|[.,][0-9]++)(?:[eEdD][+-]?+[0-9]++)?+"
_THREE_PLACES = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
"""A number whose mark may be for decimals or for thousands."""
_GROUPED = r"[+-]?[1-9]\d{0,2}([ '’.,])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?"


def likely_decimal(sample: list[str]) -> str:
    """The decimal mark that pandas should try, given some cells. `Numbers` checks the result."""
    has_comma = any(re.fullmatch(_NUMBER, cell) for cell in sample if "," in cell)
    return "," if has_comma else "."


@dataclass(frozen=True)
class Numbers:
    """The columns of `cells` that must hold numbers.

    `converted` is what pandas made of them. Their text is read again only if pandas could not
    convert it all, or if the first rows leave the meaning of a mark in doubt.
    """

    cells: Cells
    converted: pd.DataFrame
    width: int
    """The number of columns in the file, labels included."""
    decimal: str | None
    """The mark that the config names. Thousands may be separated only if there is one."""
    warn: Callable[[str], None]

    def values(self, sample: list[str]) -> Array:
        """The numbers, of which `sample` is the text in the first rows."""
        kinds = {dtype.kind for dtype in set(self.converted.dtypes)}
        values = np.array(self.converted, float, order="C") if kinds <= set("iuf") else None
        if values is None or self._has_whole_minus_zero(values):
            values = self._from_text()
        if not np.isfinite(values).all():
            raise self._not_a_number(int(np.isfinite(values).argmin()))

        marked = [cell for cell in sample if "," in cell or "." in cell]
        is_clear = kinds <= set("iu") or not all(
            re.fullmatch(_THREE_PLACES, cell) for cell in marked
        )
        # Where commas or spaces separate the columns, a point is a decimal mark.
        has_columns = {",": self.width > 1, " ": values.shape[1] > 1}.get(self.cells.delimiter)
        has_decimal_points = has_columns and "f" in kinds and marked and "." in marked[0]
        if not (self.decimal or is_clear or has_decimal_points):
            self._check_three_places(values)
        return values

    @cached_property
    def _table(self) -> Any:
        """The text of each cell, as an array with two axes."""
        return self.cells.frame(self.width, dtype=object)[self.converted.columns].to_numpy()

    @cached_property
    def _text(self) -> str:
        """All the cells with NUL around each, so that one search can check millions of them."""
        return "\0".join(["", *map(str.strip, self._table.ravel().tolist()), ""])

    def _has_whole_minus_zero(self, values: Array) -> bool:
        """The cell `-0` is the integer 0, but pandas reads it as -0.0, which has another digest."""
        whole = r"-0+(?![\d.:])" if self.cells.delimiter == "," else r"-0+(?![\d.:,])"
        return np.signbit(values[values == 0]).any() and bool(re.search(whole, self.cells.text))

    def _from_text(self) -> Array:
        """Converts what pandas does not, such as 1d3 and thousands, or names the wrong cell."""
        text = self._text
        if self.decimal:
            text = re.sub(rf"\0{_GROUPED}(?=\0)", self._without_thousands, text)
        if wrong := re.search(rf"\0(?!{_NUMBER}\0|\Z)", text):
            raise self._not_a_number(_cell_at(text, wrong.start()))
        first = {mark: _cell_at(text, text.find(mark)) for mark in ",." if mark in text}
        for mark, cell in first.items():
            if self.decimal not in (None, mark):
                raise ValueError(f"{self._named(cell)} does not fit decimal: {self.decimal!r}")
        if len(first) == 2:
            cells = " and ".join(map(self._named, sorted(first.values())))
            raise ValueError(
                f"{cells} mix commas and points; remove any thousands separator, or {SAY_WHICH}"
            )
        text = re.sub(r"\0-0+(?=\0)", "\0+0", text).lower().replace(",", ".").replace("d", "e")
        return np.array(text[1:-1].split("\0"), float).reshape(self._table.shape)

    def _without_thousands(self, number: re.Match[str]) -> str:
        return number[0] if number[1] == self.decimal else number[0].replace(number[1], "")

    def _check_three_places(self, values: Array) -> None:
        """Refuses a table whose every mark has three digits after it, if it may be in thousands."""
        text = self._text
        mark = "," if "," in text else "."
        if mark not in text or re.search(rf"\0(?!{_THREE_PLACES}\0)[^\0.,]*+[.,]", text):
            return
        # A program gives all the numbers of a column three places, or else it drops trailing
        # zeros. So 1.250 beside 950 is in thousands.
        is_marked = np.array([mark in cell for cell in self._table.flat]).reshape(values.shape)
        is_whole = ~is_marked & (values != 0) & (values % 1 == 0)
        is_hundreds = is_whole & (abs(values) >= 100) & (abs(values) < 1000)
        marked_columns = is_marked.any(axis=0)
        is_among_hundreds = is_hundreds[:, marked_columns].any()
        has_hundreds = is_among_hundreds or is_hundreds[:, 1:].any()
        is_padded = re.search(rf"\{mark}\d\d0", text)
        looks_grouped = is_padded and (has_hundreds or is_whole[:, marked_columns].any())

        # Semicolons are used where the decimal mark is a comma, and points separate thousands.
        has_semicolons = self.cells.delimiter == ";"
        if mark == ",":
            is_ambiguous = not has_semicolons
        else:
            is_ambiguous = has_semicolons or self.cells.is_sheet or is_among_hundreds
        first = self._named(_cell_at(text, text.find(mark)))
        problem = f"the mark in {first} may be for decimals or thousands"
        if is_ambiguous or looks_grouped:
            raise ValueError(f"{problem}; {SAY_WHICH}")
        if has_semicolons or has_hundreds:
            self.warn(f"{problem}, and is read as a decimal mark; {SAY_WHICH}")

    def _named(self, cell: int) -> str:
        line = self.cells.line_of(cell // self._table.shape[1])
        return f"{self._table.flat[cell].strip()[:60]!r} on line {line}"

    def _not_a_number(self, cell: int) -> ValueError:
        table = self._table
        row, column = divmod(cell, table.shape[1])
        text = table[row, column].strip()
        if column and not any(table[row, column:]):
            counts = (table != "").sum(axis=1)
            if (counts != counts[0]).any():
                row = int((counts != counts[0]).argmax())
                return ValueError(
                    f"line {self.cells.line_of(row)} has {counts[row]} numbers where line "
                    f"{self.cells.first_line} has {counts[0]}"
                )
        where = f"line {self.cells.line_of(row)}: {text[:60]!r}"
        if re.fullmatch(_GROUPED, text):
            advice = "check its marks" if self.decimal else SAY_WHICH
            return ValueError(f"{where} has a thousands separator; remove it, or {advice}")
        advice = "write one"
        if "\ufffd" in text:
            advice += ", or save the file as UTF-8"
        elif text and not row and table.shape[1] > 1:
            advice += ", or name the columns to read, as {file: …, column: …}"
        return ValueError(f"{where} is not a finite number; {advice}")


def _cell_at(text: str, offset: int) -> int:
    """The number of the cell that holds an offset of a text with NUL around each cell."""
    return text.count("\0", 0, offset + 1) - 1
