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

from mfg_tf.config.dates import DATE, is_date
from mfg_tf.config.text import as_number, decoded, plain, without_typography

SAY_WHICH = 'say which mark is for decimals, as {file: …, decimal: "."} or decimal: ","'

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
    comments = re.match(r"(?:\s*[#%](.*))+", text)
    text = _SKIPPED_LINE.sub("\n", text)[1:]
    first_lines = [match[0][:10_000] for match in islice(re.finditer(r".+\n+", text), 200)]
    delimiter = _delimiter(first_lines, decimal)
    if delimiter != ";" and ";" in text:  # MATLAB ends each row with a semicolon.
        text = re.sub(r";+ *\n", "\n", text)
    return Cells(without_typography(text), delimiter, comment=comments[1] if comments else "")


def is_label(cell: str) -> bool:
    """Whether a cell is a name, a note or empty, rather than a number that is wrong or missing."""
    return not _NOT_A_LABEL.fullmatch(cell)


def is_number(cell: str) -> bool:
    """Whether a cell is a number, whatever its decimal mark and its thousands separator."""
    digits = re.sub(r"(?<=\d)[ '’.,](?=\d)", "", cell).replace(",", ".")
    return as_number(digits) is not None and not is_date(cell)


def _delimiter(lines: list[str], decimal: str | None) -> str:
    """The separator in the last of `lines` that has a digit, so that no title misleads the choice.

    A table of one column gets a separator that does not occur in it.
    """
    # The punctuation of dates and of quoted text says nothing about the separator.
    masked = [DATE.sub("0", re.sub(r'"[^"]*"', "0", plain(line))).rstrip(";") for line in lines]
    last = next((line for line in masked[::-1] if re.search(r"\d", line)), "")
    data, header = [], ""
    for line, original in zip(masked, lines, strict=True):
        if '"' in line:  # It is part of a note that spans lines.
            continue
        if not is_label(plain(original).lstrip('"')):
            data.append(line)
        elif line != last and not (header and (data or re.search(r"[ ,][-+.]?\d", line))):
            header = line
    has_header_of_commas = 0 < header.count(",") == last.count(",")
    if has_header_of_commas and not re.search(r", |[;\t|]", header):
        return ","  # A title would have a space after its comma.

    for mark in ";\t|":
        is_in_one_note = has_header_of_commas and not all(mark in line for line in data)
        splits_numbers = any(map(is_number, last.split(mark))) and not is_in_one_note
        if mark in last and ("," not in last or splits_numbers):
            return mark
    gaps = [cell for cell in last.split(",") if _GAP.search(cell)]
    if has_header_of_commas and all(re.search(r"[^\W\deE]", cell) for cell in gaps):
        return ","  # Any space is in a name or a note.
    if not gaps:
        if "," in last and (decimal != "," or last.count(",") > 1 or '"' in lines[-1]):
            if decimal is None:
                _check_pairs(lines)
            return ","
        if " " in last and is_number(last.split()[-1]):
            return " "  # A row name and one number.
        return ";" if "," in last else ","
    if any(_GAP.search(_THOUSANDS_GAP.sub("0", line)) for line in data):
        return " "

    # Every space between digits may separate thousands, as in 2,2 500.
    is_grouped = bool(re.search(r"\d[\u00a0\u2009\u202f]\d|\d 0\d\d", "\n".join(lines)))
    if "," in last:
        is_grouped = is_grouped or not all(map(_GAP.search, data)) or decimal == "."
        if has_header_of_commas or (is_grouped and decimal != ","):
            return ","
    may_be_grouped = data and len(header.split()) < len(last.split()) and (header or "," in last)
    if is_grouped or (may_be_grouped and decimal):
        return ";"
    if may_be_grouped:
        raise ValueError(
            f"the space in {last[:60]!r} may separate thousands or columns; for thousands, "
            f"{SAY_WHICH}, and for columns, separate them with semicolons"
        )
    return " "


def _check_pairs(lines: list[str]) -> None:
    """Refuses to read lines such as 1,05 as two numbers, if they look like one column."""
    numbers = [line for line in lines if "," in line and not is_label(plain(line))]
    pairs = [plain(line).rstrip(";") for line in numbers]
    if not pairs or not all(re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?", pair) for pair in pairs):
        return
    odd = next((pair for pair in pairs if re.search(r"^-0,|,0\d|,\d\d+[eE]", pair)), None)
    # One name directly above the numbers, perhaps with its unit, is a header rather than a title.
    names = [line for line in lines if is_label(plain(line))]
    has_one_header = names and re.fullmatch(r' *"?\w+( ?[(\[].*)?"?;? *\n', names[-1])
    if odd or has_one_header:
        raise ValueError(f"{odd or pairs[0]!r} may be one number or two; {SAY_WHICH}")
