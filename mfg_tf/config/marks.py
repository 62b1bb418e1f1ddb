"""A table's cells as numbers, whose points, commas and spaces may mark decimals or thousands."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mfg_tf.arrays import Array
from mfg_tf.config.cells import Cells

_SAY_WHICH = 'say which mark is for decimals, as {file: …, decimal: "."} or decimal: ","'
_NUMBER = r"[+-]?+(?:[0-9]++(?:_[0-9]++)*+[.,]?+[0-9]*+|[.,][0-9]++)(?:[eEdD][+-]?+[0-9]++)?+"
_EITHER = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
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
        marked = [cell for cell in sample if "," in cell or "." in cell]
        is_clear = (
            self.decimal is not None
            or "f" not in kinds
            or self._is_english(likely_decimal(sample))
            or not all(re.fullmatch(_EITHER, cell) for cell in marked)
        )
        if kinds <= set("iuf") and is_clear:
            values = np.array(self.converted.to_numpy(float), order="C")
            if np.isfinite(values).all() and not self._has_whole_minus_zero(values):
                return values
        return self._from_text()

    def _is_english(self, mark: str) -> bool:
        """Whether the separator shows that points are decimal marks."""
        if self.cells.delimiter == " ":
            return mark == "." and self.converted.shape[1] > 1
        return mark == "." and self.cells.delimiter == "," and self.width > 1

    def _has_whole_minus_zero(self, values: Array) -> bool:
        """The cell `-0` is the integer 0, but pandas reads it as -0.0, which has another digest."""
        whole = r"-0+(?![\d.:])" if self.cells.delimiter == "," else r"-0+(?![\d.:,])"
        return np.signbit(values[values == 0]).any() and bool(re.search(whole, self.cells.text))

    def _from_text(self) -> Array:
        """Checks and converts all the cells at once, as one text with NUL around each cell."""
        frame = self.cells.frame(self.width, dtype=object)
        table = frame[self.converted.columns].to_numpy()
        text = "\0".join(["", *map(str.strip, table.ravel().tolist()), ""])

        def cell_at(offset: int) -> int:
            return text.count("\0", 0, offset + 1) - 1

        if self.decimal:
            text = re.sub(rf"\0{_GROUPED}(?=\0)", self._without_thousands, text)
        if wrong := re.search(rf"\0(?!{_NUMBER}\0|\Z)", text):
            raise self._not_a_number(table, cell_at(wrong.start()))
        first = {mark: cell_at(text.find(mark)) for mark in ",." if mark in text}
        for mark, cell in first.items():
            if self.decimal not in (None, mark):
                raise ValueError(
                    f"{self._named(table, cell)} does not fit decimal: {self.decimal!r}"
                )
        if len(first) == 2:
            cells = " and ".join(self._named(table, cell) for cell in sorted(first.values()))
            raise ValueError(
                f"{cells} mix commas and points; remove any thousands separator, or {_SAY_WHICH}"
            )

        standard = (
            re.sub(r"\0-0+(?=\0)", "\0" + "0", text).lower().replace(",", ".").replace("d", "e")
        )
        values = np.array(standard[1:-1].split("\0"), float).reshape(table.shape)
        if not np.isfinite(values).all():
            raise self._not_a_number(table, int(np.isfinite(values).argmin()))
        if first and not self.decimal and not re.search(rf"\0(?!{_EITHER}\0)[^\0.,]*+[.,]", text):
            self._check_three_places(
                table, values, *first.popitem(), is_padded=bool(re.search(r"[.,]\d\d0", text))
            )
        return values

    def _without_thousands(self, number: re.Match[str]) -> str:
        return number[0] if number[1] == self.decimal else number[0].replace(number[1], "")

    def _check_three_places(
        self, table: Any, values: Array, mark: str, first: int, *, is_padded: bool
    ) -> None:
        """Decides on a table in which every mark has three digits after it, as in 1.250."""
        if self._is_english(mark):
            return
        # A program gives all the numbers of a column three places, or else it drops trailing
        # zeros. So 1.250 beside 950 is in thousands.
        is_marked = np.array([mark in cell for cell in table.flat]).reshape(table.shape)
        is_whole = ~is_marked & (values != 0) & (values % 1 == 0)
        is_hundreds = is_whole & (abs(values) >= 100) & (abs(values) < 1000)
        marked_columns = is_marked.any(axis=0)
        has_hundreds = is_hundreds[:, 1:].any() or is_hundreds[:, marked_columns].any()
        looks_grouped = is_padded and (has_hundreds or is_whole[:, marked_columns].any())

        # Semicolons are used where the decimal mark is a comma, and points separate thousands.
        has_semicolons = self.cells.delimiter == ";"
        if mark == ",":
            is_ambiguous = not has_semicolons
        else:
            is_ambiguous = (
                has_semicolons or self.cells.is_sheet or is_hundreds[:, marked_columns].any()
            )
        problem = f"the mark in {self._named(table, first)} may be for decimals or thousands"
        if is_ambiguous or looks_grouped:
            raise ValueError(f"{problem}; {_SAY_WHICH}")
        if has_semicolons or has_hundreds:
            self.warn(f"{problem}, and is read as a decimal mark; {_SAY_WHICH}")

    def _named(self, table: Any, cell: int) -> str:
        line = self.cells.line_of(cell // table.shape[1])
        return f"{table.flat[cell].strip()[:60]!r} on line {line}"

    def _not_a_number(self, table: Any, cell: int) -> ValueError:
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
            advice = "check its marks" if self.decimal else _SAY_WHICH
            return ValueError(f"{where} has a thousands separator; remove it, or {advice}")
        advice = "write one"
        if "\ufffd" in text:
            advice += ", or save the file as UTF-8"
        elif text and not row:
            advice += ", or name the columns to read, as {file: …, column: …}"
        return ValueError(f"{where} is not a finite number; {advice}")
