"""The punctuation of a table of text: what separates its cells, and what marks its decimals.

A comma, a point or a space may separate columns, mark decimals or group thousands, depending on the
program and the country that wrote the file. `cells_of_text` infers the delimiter from the first
lines, and pandas then splits and converts the cells. `Numbers` checks that conversion, and does
what pandas cannot. A *mark* is any such sign between the digits of a number.

Where a table has two readings, as `1.500` has, a `ValueError` asks the user to give the decimal
mark in the config. That is the argument `decimal` here, which is ".", "," or None.
"""

import csv
import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfg_tf.base.arrays import Array
from mfg_tf.config.data_files.dates import DATE, is_date
from mfg_tf.config.text import as_number, decoded, plain, without_typography

_SAY_WHICH = 'say which mark is for decimals, as {file: …, decimal: "."} or decimal: ","'

# A comment or a line of bare separators. Spreadsheet errors such as #N/A are no comments, and a
# lone "" above more rows is how a table of one column writes a missing value.
_SKIPPED_LINE = re.compile(
    r'\n(?![0-9-]|""\n.)(?:[,;|"\t \xa0\u2009\u202f\u200b\ufeff]+(?=\n)'
    r'|[^\S\n]*(?:[#%](?![A-Z/]+[!?0]|N/A|NV\b)|"?sep=|```).*)'
)
_NOT_A_LABEL = re.compile(
    r"[-+(=$€£¥]*[.,]?\d.*|\ufffd[\d.,]+|[+-]?(nan|inf|infinity)|n/?a|#.+", re.IGNORECASE
)
"""A cell that begins like a number, or that stands for a missing one."""
_SPACE_BETWEEN_NUMBERS = re.compile(r"[\d.] +[-+.\d]")
_SPACED_THOUSANDS = re.compile(r"(?<![\d.])[1-9]\d{0,2}(?: \d{3})+(?!\d)")
_NUMBER = r"[+-]?+(?:[0-9]++(?:_[0-9]++)*+[.,]?+[0-9]*+|[.,][0-9]++)(?:[eEdD][+-]?+[0-9]++)?+"
"""A number with either decimal mark. Possessive quantifiers keep a search of a table linear."""
_THREE_PLACES = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
"""A number whose mark may be for decimals or for thousands."""
_GROUPED = r"[+-]?[1-9]\d{0,2}([ '’.,])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?"
"""A number with its thousands grouped. The regular expression's group 1 is their separator."""
_PANDAS_VERSION = tuple(map(int, pd.__version__.split(".")[:2]))


class Row(NamedTuple):
    """The cells of one row, and the number of the file's line on which it begins."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class Cells:
    """A table whose `text` begins at `first_line` of its file. Comments are left as empty lines."""

    text: str
    delimiter: str
    is_sheet: bool = False
    """Whether the text was made from a sheet of an Excel workbook."""
    first_line: int = 1
    comment: str = ""
    """The last comment above the table, which is where `numpy.savetxt` puts a header."""

    def rows(self) -> Iterator[Row]:
        """Yields the rows that are not empty. It is slow, and is for the first rows and errors."""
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
        """The part of the table that begins at this line of the file."""
        text = self.text.split("\n", line - self.first_line)[-1]
        return replace(self, text=text, first_line=line)

    def frame(self, width: int, **options: Any) -> pd.DataFrame:
        """Reads all the cells with pandas, in at least `width` columns. A missing one is empty."""
        try:
            frame = self._read_csv(width, options)
        except pd.errors.ParserError:  # Some row is longer, as one with a note is.
            try:
                frame = self._read_csv(max(len(row.cells) for row in self.rows()), options)
            except pd.errors.ParserError:
                *_, last = self.rows()
                raise ValueError(f"line {last.line} opens a quote that is never closed") from None
        # With fewer rows than lines, a pair of quotes may have joined several lines into one cell.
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
        """Refuses two stray quotes that enclose rows of data. A note in quotes may span lines."""
        for line, cells in self.rows():
            for cell in cells:
                later_lines = cell.partition("\n")[2]
                if later_lines and any(map(is_number, later_lines.split(self.delimiter))):
                    raise ValueError(f"line {line} opens a quote that it does not close")


def cells_of_text(path: Path, decimal: str | None) -> Cells:
    """Reads a file of text, blanks out its comments, and infers its delimiter."""
    text = f"\n{decoded(path)}\n"
    if "\0" in text:
        raise ValueError("it is not text; save it as .csv, .xlsx or .npy")
    comments = re.match(r"(?:\s*[#%](.*))+", text)
    text = _SKIPPED_LINE.sub("\n", text)[1:]
    first_lines = [match[0][:10_000] for match in islice(re.finditer(r".+\n+", text), 200)]
    delimiter = _infer_delimiter(first_lines, decimal)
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


def _infer_delimiter(lines: list[str], decimal: str | None) -> str:
    """Infers the delimiter of a table from its first `lines`.

    The evidence is mainly the last of those lines that has a digit, since earlier lines may be
    titles. The cases are tried from the clearest to the most doubtful. A table of one column gets a
    delimiter that does not occur in it.
    """
    # The punctuation of dates and of quoted text says nothing about the separator.
    masked = [DATE.sub("0", re.sub(r'"[^"]*"', "0", plain(line))).rstrip(";") for line in lines]
    last = next((line for line in masked[::-1] if re.search(r"\d", line)), "")
    # Sort the lines into those that begin with a number, and the likeliest header.
    data = []
    header = ""
    for line, original in zip(masked, lines, strict=True):
        if '"' in line:  # It is part of a note that spans lines.
            continue
        if not is_label(plain(original).lstrip('"')):
            data.append(line)
        elif line != last and not (header and (data or re.search(r"[ ,][-+.]?\d", line))):
            # A later line of words replaces an earlier one, which was then a title. It does not if
            # the data have begun, or if it has numbers after its first word, as a named row has.
            header = line
    # A header with as many commas as a row of data suggests that commas separate the columns.
    has_header_of_commas = 0 < header.count(",") == last.count(",")
    if has_header_of_commas and not re.search(r", |[;\t|]", header):
        return ","  # A title would have a space after its comma.

    # A semicolon, a tab or a bar is the delimiter, unless it only occurs in a note among commas.
    for mark in ";\t|":
        is_in_one_note = has_header_of_commas and not all(mark in line for line in data)
        splits_numbers = any(map(is_number, last.split(mark))) and not is_in_one_note
        if mark in last and ("," not in last or splits_numbers):
            return mark

    # That leaves commas and spaces, each of which may also be a mark inside a number.
    spaced_cells = [cell for cell in last.split(",") if _SPACE_BETWEEN_NUMBERS.search(cell)]
    if has_header_of_commas and all(re.search(r"[^\W\deE]", cell) for cell in spaced_cells):
        return ","  # Any space is in a name or a note.
    if not spaced_cells:
        # Commas separate the columns, unless the config's decimal mark explains a row's only comma.
        if "," in last and (decimal != "," or last.count(",") > 1 or '"' in lines[-1]):
            if decimal is None:
                _check_decimal_commas(lines)
            return ","
        if " " in last and is_number(last.split()[-1]):
            return " "  # A row name and one number.
        return ";" if "," in last else ","
    if any(_SPACE_BETWEEN_NUMBERS.search(_SPACED_THOUSANDS.sub("0", line)) for line in data):
        return " "  # Some space between numbers cannot be a thousands separator.

    # Every space between digits may separate thousands, as in 2,2 500.
    # A no-break or thin space is taken to do so, as is a space before a zero, as in 1 050.
    is_grouped = bool(re.search(r"\d[\u00a0\u2009\u202f]\d|\d 0\d\d", "\n".join(lines)))
    if "," in last:
        is_grouped = (
            is_grouped or not all(map(_SPACE_BETWEEN_NUMBERS.search, data)) or decimal == "."
        )
        if has_header_of_commas or (is_grouped and decimal != ","):
            return ","
    # If the header has fewer words than a row has pieces, some pieces may belong to one number.
    may_be_grouped = data and len(header.split()) < len(last.split()) and (header or "," in last)
    if is_grouped or (may_be_grouped and decimal):
        return ";"  # The table has one column.
    if may_be_grouped:
        raise ValueError(
            f"the space in {last[:60]!r} may separate thousands or columns; for thousands, "
            f"{_SAY_WHICH}, and for columns, separate them with semicolons"
        )
    return " "


def _check_decimal_commas(lines: list[str]) -> None:
    """Refuses to read lines such as 1,05 as two numbers, if they look like one column."""
    numbers = [line for line in lines if "," in line and not is_label(plain(line))]
    pairs = [plain(line).rstrip(";") for line in numbers]
    if not pairs or not all(re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?", pair) for pair in pairs):
        return
    # As two whole numbers, -0,5 and 1,05 and 1,25e3 would be spelt oddly.
    odd = next((pair for pair in pairs if re.search(r"^-0,|,0\d|,\d\d+[eE]", pair)), None)
    # One name directly above the numbers, perhaps with its unit, is a header rather than a title.
    names = [line for line in lines if is_label(plain(line))]
    has_one_header = names and re.fullmatch(r' *"?\w+( ?[(\[].*)?"?;? *\n', names[-1])
    if odd or has_one_header:
        raise ValueError(f"{odd or pairs[0]!r} may be one number or two; {_SAY_WHICH}")


def likely_decimal(sample: list[str]) -> str:
    """The decimal mark that pandas should try, from a `sample` of cells. `Numbers` checks it."""
    has_comma = any(re.fullmatch(_NUMBER, cell) for cell in sample if "," in cell)
    return "," if has_comma else "."


@dataclass(frozen=True)
class Numbers:
    """Converts the columns of `cells` that must hold numbers, or names the cell that is wrong.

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
        """Returns the numbers as `[rows, columns]`. `sample` is their text in the first rows."""
        # NumPy's kinds of dtype are "i" and "u" for integers, and "f" for floats.
        kinds = {dtype.kind for dtype in set(self.converted.dtypes)}
        values = np.array(self.converted, float, order="C") if kinds <= set("iuf") else None
        if values is None or self._has_whole_minus_zero(values):
            values = self._from_text()
        if not np.isfinite(values).all():
            raise self._not_a_number(int(np.isfinite(values).argmin()))

        # A mark is for decimals if some number has it in a place where no thousands separator goes.
        marked = [cell for cell in sample if "," in cell or "." in cell]
        is_clear = kinds <= set("iu") or not all(
            re.fullmatch(_THREE_PLACES, cell) for cell in marked
        )
        # Where commas or spaces separate the columns, a point is a decimal mark.
        has_columns = {",": self.width > 1, " ": values.shape[1] > 1}.get(self.cells.delimiter)
        has_decimal_points = has_columns and "f" in kinds and marked and "." in marked[0]
        if not (self.decimal or is_clear or has_decimal_points):
            self._check_thousands(values)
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
        """Whether pandas may have read a cell `-0` as -0.0, where the integer 0 is wanted.

        The two differ in their bytes, and so in the digest by which a run knows its data.
        """
        whole = r"-0+(?![\d.:])" if self.cells.delimiter == "," else r"-0+(?![\d.:,])"
        return np.signbit(values[values == 0]).any() and bool(re.search(whole, self.cells.text))

    def _from_text(self) -> Array:
        """Converts what pandas does not, such as 1d3 and thousands, or names the wrong cell."""
        text = self._text
        if self.decimal:
            text = re.sub(rf"\0{_GROUPED}(?=\0)", self._without_thousands, text)
        if wrong := re.search(rf"\0(?!{_NUMBER}\0|\Z)", text):
            raise self._not_a_number(_cell_at(text, wrong.start()))
        first_cells = {mark: _cell_at(text, text.find(mark)) for mark in ",." if mark in text}
        for mark, cell in first_cells.items():
            if self.decimal not in (None, mark):
                raise ValueError(f"{self._quoted(cell)} does not fit decimal: {self.decimal!r}")
        if len(first_cells) == 2:
            cells = " and ".join(map(self._quoted, sorted(first_cells.values())))
            raise ValueError(
                f"{cells} mix commas and points; remove any thousands separator, or {_SAY_WHICH}"
            )
        text = re.sub(r"\0-0+(?=\0)", "\0+0", text).lower().replace(",", ".").replace("d", "e")
        return np.array(text[1:-1].split("\0"), float).reshape(self._table.shape)

    def _without_thousands(self, number: re.Match[str]) -> str:
        return number[0] if number[1] == self.decimal else number[0].replace(number[1], "")

    def _check_thousands(self, values: Array) -> None:
        """Refuses a table whose every mark has three digits after it, if it may be in thousands."""
        text = self._text
        mark = "," if "," in text else "."
        if mark not in text or re.search(rf"\0(?!{_THREE_PLACES}\0)[^\0.,]*+[.,]", text):
            return
        # A program gives all the numbers of a column three places, or else it drops trailing
        # zeros. So 1.250 beside 950 is in thousands. Here `is_whole` marks the nonzero integers
        # that have no mark, and `is_padded` says that some number's three places end in a zero.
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
        first = self._quoted(_cell_at(text, text.find(mark)))
        problem = f"the mark in {first} may be for decimals or thousands"
        if is_ambiguous or looks_grouped:
            raise ValueError(f"{problem}; {_SAY_WHICH}")
        if has_semicolons or has_hundreds:
            self.warn(f"{problem}, and is read as a decimal mark; {_SAY_WHICH}")

    def _quoted(self, cell: int) -> str:
        """Quotes a cell with its line, for a message. Cells are numbered row by row from 0."""
        line = self.cells.line_of(cell // self._table.shape[1])
        return f"{self._table.flat[cell].strip()[:60]!r} on line {line}"

    def _not_a_number(self, cell: int) -> ValueError:
        """The error for a cell that is no finite number, with advice on the likely cause."""
        table = self._table
        row, column = divmod(cell, table.shape[1])
        text = table[row, column].strip()
        if column and not any(table[row, column:]):  # The row ends early.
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
        elif text and not row and table.shape[1] > 1:
            advice += ", or name the columns to read, as {file: …, column: …}"
        return ValueError(f"{where} is not a finite number; {advice}")


def _cell_at(text: str, offset: int) -> int:
    """The number of the cell that holds an offset of a text with NUL around each cell."""
    return text.count("\0", 0, offset + 1) - 1
