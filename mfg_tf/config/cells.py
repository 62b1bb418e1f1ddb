"""The text of a table, split into cells: what separates them, and pandas to do the splitting."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from mfg_tf.config.dates import DATE
from mfg_tf.config.text import as_number, decoded, plain, without_typography

# A comment or a line of bare separators. Spreadsheet errors such as #N/A are no comments, and a
# lone "" above more rows is how a table of one column writes a missing value.
_SKIPPED_LINE = re.compile(
    r'\n(?![0-9-]|""\n.)(?:[,;|"\t \xa0\u2009\u202f\u200b\ufeff]+(?=\n)'
    r'|[^\S\n]*(?:[#%](?![A-Z/]+[!?0]|N/A|NV\b)|"?sep=|```).*)'
)
_NOT_A_LABEL = re.compile(
    r"[-+(=$€£¥]*[.,]?\d.*|\ufffd[\d.,]+|[+-]?(nan|inf|infinity)|n/?a|#.+", re.IGNORECASE
)
_GAP = re.compile(r"[\d.] +[-+.\d]")
_THOUSANDS_GAP = re.compile(r"(?<![\d.])[1-9]\d{0,2}(?: \d{3})+(?!\d)")
_PANDAS_VERSION = tuple(map(int, pd.__version__.split(".")[:2]))


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Cells:
    """A table whose `text` begins at `first_line` of its file. Comments are left as empty lines."""

    text: str
    delimiter: str
    is_sheet: bool = False
    first_line: int = 1
    comment: str = ""
    """The last comment above the table, which is where `numpy.savetxt` puts a header."""

    def rows(self) -> Iterator[Row]:
        """The rows one at a time, for the few that are looked at before pandas reads them all."""
        lines = (match[0] for match in re.finditer(r".*\n", self.text))
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        line = self.first_line
        try:
            for cells in reader:
                if cells:
                    yield Row(line, cells)
                line = self.first_line + reader.line_num
        except csv.Error:
            raise ValueError(
                f"line {line} has a cell that does not end; check its quotes"
            ) from None

    def line_of(self, row: int) -> int:
        """The line of the file on which a row is, for an error message."""
        return next(islice(self.rows(), row, None)).line

    def from_line(self, line: int) -> "Cells":
        text = self.text.split("\n", line - self.first_line)[-1]
        return replace(self, text=text, first_line=line)

    def frame(self, width: int, **options: Any) -> pd.DataFrame:
        """All the cells, in at least `width` columns. A missing cell is empty text."""
        try:
            frame = self._read_csv(width, options)
        except pd.errors.ParserError:  # Some row is longer, as one with a note is.
            try:
                frame = self._read_csv(max(len(row.cells) for row in self.rows()), options)
            except pd.errors.ParserError:
                *_, last = self.rows()
                raise ValueError(f"line {last.line} opens a quote that is never closed") from None
        if '"' in self.text and len(frame) <= self.text.rstrip().count("\n"):
            self._check_quotes()
        return frame

    def _read_csv(self, width: int, options: dict[str, Any]) -> pd.DataFrame:
        if _PANDAS_VERSION < (3, 1):  # Later versions always round correctly, and need no option.
            options = options | {"float_precision": "round_trip"}
        return pd.read_csv(
            io.BytesIO(self.text.encode()),
            sep=self.delimiter,
            names=range(width),
            header=None,
            skipinitialspace=True,
            na_filter=False,
            low_memory=False,
            **options,
        )

    def _check_quotes(self) -> None:
        """A note in quotes may span lines, but two stray quotes must not swallow rows of data."""
        for line, cells in self.rows():
            for cell in cells:
                if "\n" in cell and any(
                    map(is_number, cell.partition("\n")[2].split(self.delimiter))
                ):
                    raise ValueError(f"line {line} opens a quote that it does not close")


def cells_of_text(path: Path, decimal: str | None) -> Cells:
    text = f"\n{decoded(path)}\n"
    if "\0" in text:
        raise ValueError("it is not text; save it as .csv, .xlsx or .npy")
    comment = re.match(r"(?:\s*[#%](.*))*", text)
    text = _SKIPPED_LINE.sub("\n", text)[1:]
    first_lines = [match[0][:10_000] for match in islice(re.finditer(r".+", text), 200)]
    delimiter = _delimiter(first_lines, decimal)
    if delimiter != ";" and ";" in text:  # MATLAB ends each row with a semicolon.
        text = re.sub(r";+ *\n", "\n", text)
    return Cells(without_typography(text), delimiter, comment=comment[1] or "" if comment else "")


def is_label(cell: str) -> bool:
    """Whether a cell is a name, a note or empty, rather than a number that is wrong or missing."""
    return not _NOT_A_LABEL.fullmatch(cell)


def is_number(cell: str) -> bool:
    """Whether a cell is a number, whatever its decimal mark and its thousands separator."""
    return as_number(re.sub(r"(?<=\d)[ '’.,](?=\d)", "", cell).replace(",", ".")) is not None


def _delimiter(lines: list[str], decimal: str | None) -> str:
    """The separator of the last of `lines` with a digit, so that no title misleads the choice."""
    # The punctuation of dates and of quoted text says nothing about the separator.
    masked = [DATE.sub("0", re.sub(r'"[^"]*"', "0", plain(line))).rstrip(";") for line in lines]
    last = next((line for line in masked[::-1] if re.search(r"\d", line)), "")
    for mark in ";\t|":
        if mark in last and ("," not in last or any(map(is_number, last.split(mark)))):
            return mark

    starts_with_name = [is_label(plain(line).lstrip('"')) for line in lines]
    data = [line for line, named in zip(masked, starts_with_name, strict=True) if not named]
    names = next((line for line in masked[::-1] if line not in data and line != last), "")
    commas_match = 0 < names.count(",") == last.count(",")
    if not _GAP.search(last):
        if "," not in last and " " in last and is_number(last.split()[-1]):
            return " "  # A row name and one number.
        is_one_number = last.count(",") == 1 and '"' not in "".join(lines) and not commas_match
        return ";" if decimal == "," and is_one_number and is_number(last) else ","
    if commas_match and all(
        re.search(r"[^\W\deE]", cell) for cell in last.split(",") if _GAP.search(cell)
    ):
        return ","  # The only spaces are in notes.
    if any(_GAP.search(_THOUSANDS_GAP.sub("0", line)) for line in data):
        return " "

    # Every space between digits may separate thousands, as in 2,2 500.
    is_grouped = bool(re.search(r"\d[\u00a0\u2009\u202f]\d|\d 0\d\d", "\n".join(lines)))
    if "," in last:
        is_grouped = is_grouped or not all(map(_GAP.search, data)) or decimal == "."
        if commas_match or (is_grouped and decimal != ","):
            return ","
    may_be_grouped = data and len(names.split()) < len(last.split()) and (names or "," in last)
    if is_grouped or (may_be_grouped and decimal):
        return ";"  # There is one column.
    if may_be_grouped:
        raise ValueError(
            f"the space in {last[:60]!r} may separate thousands or columns; for thousands write "
            '{file: …, decimal: "."} or decimal: ",", and for columns use semicolons'
        )
    return " "
