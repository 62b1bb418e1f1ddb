"""Finding the numbers in a table, among its titles, headers, row names, dates and notes.

The first rows are read on their own, to find where the *headings* end. Those are the titles, the
header and any row of units. pandas then reads the rest, which is the *body*. Each column gets a
kind from its cells, and the data are the columns that the config names, or else all that hold
numbers. A *label* is a cell of text that does not look like a number, even a mistyped one.

These are heuristics, drawn from what spreadsheets, pandas, R and NumPy write. Where a row or a
column may or may not be data, a `ValueError` asks the user to say which in the config.
"""

import re
import unicodedata
from dataclasses import dataclass
from itertools import chain, islice, repeat
from typing import Literal

import numpy as np
import pandas as pd

from mfg_tf.base.arrays import Array
from mfg_tf.base.cautions import caution
from mfg_tf.base.errors import suggestion
from mfg_tf.config.data_files.cells import Cells, Numbers, Row, is_label, is_number, likely_decimal
from mfg_tf.config.data_files.dates import (
    DATE_HEADER,
    TIME_HEADERS,
    Column,
    check_gaps,
    check_order,
    is_date,
)
from mfg_tf.config.text import as_number, counts_from, plain

Kind = Literal["numbers", "dates", "words", "empty"]

_HEADER_FIX = "say which, as {file: …, header: true} or header: false"
_INDEX_FIX = "drop it with {file: …, index: true}, or keep it with index: false"
_INDEX_HEADER = re.compile(
    r"|unnamed: 0|index|level_0|x|\.\.\.1|row.?(names?|number|id)?|obs|id|no\.?"
)
"""The headers that pandas, R and people give to a column that only numbers the rows."""
_TIME_WITH_UNIT = re.compile(rf"({'|'.join(TIME_HEADERS)})s?([\W_].*)?")
_MISSING = re.compile(r"\W*|null|none|missing|n\.[ad]\.?", re.IGNORECASE)
_TOTAL = re.compile(r"(grand |sub)?totals?\b.*|(sum|summe|gesamt|all)\W*", re.IGNORECASE)
_AVERAGE = re.compile(r"average|avg\.?|mean", re.IGNORECASE)
_YEAR = re.compile(r"(19|20)\d\d")
_MOST_TYPES = 5
"""In a table of up to so many rows, "average" may name a regime or a type of player."""
_SQUARE_MATRICES = ("drift.state", ".covariance", "regimes.rates", "regimes.probabilities")
"""The endings of the config keys whose values must be square matrices."""
_SAME_DIGITS = str.maketrans("023456789", "111111111")


@dataclass(frozen=True)
class Layout:
    """What a config says of its table, and what the game does with it."""

    key: str
    """The dotted key of the config whose value the table is."""
    columns: list[str]
    """The headers of the columns to read. If there are none, all columns of numbers are read."""
    header: bool | None
    """Whether the first row is a header, or None if the config does not say."""
    index: bool | None
    """Whether the first column only labels the rows, or None if the config does not say."""
    decimal: str | None
    """The decimal mark, "." or ",", or None if the config does not say."""
    subscripts: list[tuple[str, str]]
    """The row and column of each subscript that a formula gives the table, as in `d[t, 1]`. The
    column is empty unless it is a number or a slice of numbers."""

    @property
    def holds_samples(self) -> bool:
        """Whether the rows are samples of the initial state, whose order does not matter."""
        return self.key.endswith(".values")

    @property
    def has_row_per_period(self) -> bool:
        """Whether the game takes the row of period t, so that a missing row shifts all the rest."""
        return any(re.search(r"\bt\b", row) for row, _ in self.subscripts)

    @property
    def uses_first_column(self) -> bool:
        """Whether a formula takes column 0, alone or in a slice."""
        return any(column.startswith(("0", ":")) for _, column in self.subscripts)

    def uses_last_column(self, width: int) -> bool:
        """Whether a formula takes the last of `width` columns, and so counts them as we do."""
        last = (str(width - 1), "-1", "1:", f"1:{width}")
        return any(column in last for _, column in self.subscripts)

    def warn(self, text: str) -> None:
        """Gives the user a warning about this table."""
        caution(f"in {self.key}.file, {text}")


def read_table(cells: Cells, layout: Layout) -> Array | pd.DataFrame:
    """Returns the numbers of a table as `[rows, columns]`, in a DataFrame if it has labels."""
    # Find the header, and read the body below it.
    rows = _first_rows(cells)
    if layout.columns:
        header, data = _find_header(rows, cells, layout.columns)
    else:
        headings, data = _split_header(rows, layout.header)
        header = headings[-1] if headings else []
    body = cells.from_line(data[0].line)
    sample = [cell for row in data for cell in row.cells]
    width = max(len(next(body.rows()).cells), *(len(row.cells) for row in data))
    frame = body.frame(max(width, len(header)), decimal=layout.decimal or likely_decimal(sample))

    # Choose the columns of data, and convert them.
    kinds = [
        "numbers" if dtype.kind in "iuf" else _kind(_texts(frame, position))
        for position, dtype in enumerate(frame.dtypes)
    ]
    if layout.columns:
        header = _aligned_header(header, body, frame, kinds, layout)
        positions = [_position_of(name, header) for name in layout.columns]
    else:
        # R puts its row names in quotes, and its numbers not.
        has_quoted_names = bool(re.match(r' *"\d+"[,; \t]+[^"]*\n', body.text))
        positions = _columns_of_numbers(header, width, frame, kinds, layout, has_quoted_names)
    first, _ = _filled_span(kinds)
    # A first column that is not data labels the rows. The exception is a column of numbers with a
    # header, which `layout.columns` has merely not asked for.
    has_row_labels = first not in positions and (
        kinds[first] != "numbers" or not layout.columns or layout.index or not header[first]
    )
    _check_last_row(body, frame, kinds, first, is_label_column=first not in positions)
    sample = [row.cells[index] for row in data for index in positions if index < len(row.cells)]
    values = Numbers(body, frame[positions], len(kinds), layout.decimal, layout.warn).values(sample)

    # Refuse what may have been misread.
    if not layout.columns and not header and layout.header is None:
        _check_first_row(data[0].line, data[0].cells[first:], values, layout)
    if first == positions[0] and not layout.columns and layout.index is None:
        _check_first_column(header[first:], values, layout)
    data_positions = set(positions)
    columns = [
        Column(name.lower(), frame[position], kind == "dates", position in data_positions)
        for position, (kind, name) in enumerate(zip(kinds, chain(header, repeat("")), strict=False))
    ]
    if not layout.holds_samples:
        check_order(columns, _column_labels(header, positions))
    if layout.has_row_per_period and not check_gaps(columns, body.line_of):
        above = [row.line for row in rows if row.line < data[0].line]
        _check_empty_lines(body, frame, header_line=max(above, default=None))

    row_labels = [text.strip() for text in _texts(frame, first)] if has_row_labels else None
    header = header or _header_in_comment(cells, len(data[0].cells))
    column_labels = _column_labels(header, positions)
    if row_labels is None and column_labels is None:
        return values
    return pd.DataFrame(values, row_labels, column_labels, copy=False)


def _first_rows(cells: Cells) -> list[Row]:
    """Reads enough rows to find the header. Cells are stripped, and trailing empty ones dropped.

    It reads at most 1,000 rows, and stops sooner once it has over 1,000 cells and three rows with
    numbers, since reading row by row is slow.
    """
    rows: list[Row] = []
    cell_count = rows_with_numbers = 0
    for line, row in islice(cells.rows(), 1000):
        row = [cell.strip() for cell in row]
        while len(row) > 1 and not row[-1]:
            row.pop()
        rows.append(Row(line, row))
        cell_count += len(row)
        rows_with_numbers += not all(map(is_label, row))
        if cell_count > 1000 and rows_with_numbers > 2:
            break
    return rows


def _is_a_count(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, … or 1, 2, 3, …"""
    return bool(cells) and (counts_from(0, cells) or counts_from(1, cells))


def _split_header(rows: list[Row], has_header: bool | None) -> tuple[list[list[str]], list[Row]]:
    """Splits the first rows of a table into its headings and its rows of data.

    The first row that has a number may still be a header. It is judged against the last of `rows`,
    which is taken to be data. `has_header` is what the config says, if anything.
    """
    headings, data = _split_words(rows)
    if len(data) == 1 or has_header is False:
        return headings, data
    line, first = data[0]
    last = data[-1].cells
    word = _word_above_data(first, last)
    # A data frame has an empty corner above its index, and its headers may be numbers.
    corner = next((position for position, cell in enumerate(last) if cell), 0)
    has_corner = not any(first[: corner + 1]) and not _has_full_header(headings, first)
    is_frame = has_corner and (_is_a_count(first[corner + 1 :]) or not is_number(last[corner]))
    if is_frame or (has_header and (word or not headings)):
        return [*headings, first], data[1:]
    if word and not headings:
        raise ValueError(
            f"line {line}: {word!r} is not a finite number; write one, or if that line is a "
            "header, say so, as {file: …, header: true}"
        )
    return headings, data


def _find_header(rows: list[Row], cells: Cells, wanted: list[str]) -> tuple[list[str], list[Row]]:
    """Finds the row that has the `wanted` headers, and returns it and the rows of data below."""
    headings, data = _split_words(rows)
    first = data[0].cells
    # Each candidate is a possible header with the rows of data below it, the likeliest first. The
    # header may have units below it. A title is shorter than the heading nearest the data.
    candidates = [(row, data) for row in headings[::-1] if len(row) >= len(headings[-1])]
    commented = _header_in_comment(cells, len(first))
    if commented and not headings:
        candidates.append((commented, data))
    word = _word_above_data(first, data[-1].cells)
    # The first row with numbers may be the header too, since a header may be a number like 2024.
    if len(data) > 1 and (word or not _has_full_header(headings, first)):
        # In a row of numbers, a small whole number is more likely meant as a column's position.
        is_position = wanted[0].isdecimal() and int(wanted[0]) <= len(first)
        if word or not first[0] or _is_a_count(first) or not is_position:
            candidates.insert(0 if word and not headings else len(candidates), (first, data[1:]))
    matching = [pair for pair in candidates if any(_matches(name, pair[0]) for name in wanted)]
    header, below = [*matching, *candidates, ([], data)][0]
    if not matching and not any(cell and is_label(cell) for cell in header):
        raise ValueError(
            f"it has no header {wanted[0]!r} above its numbers; add one, or remove column and "
            "write A[:, 0] in a formula"
        )
    _check_units([row for row in rows if row.line < below[0].line], header, wanted)
    return header, below


def _header_in_comment(cells: Cells, width: int) -> list[str]:
    """The comment above the table as a header, if it has one name for each of `width` columns."""
    for names in (cells.comment.split(cells.delimiter), cells.comment.split()):
        if len(names) == width and cells.comment.strip():
            return [plain(name) for name in names]
    return []


def _position_of(name: str, header: list[str]) -> int:
    """The position of the one column that has this header."""
    positions = _matches(name, header)
    if len(positions) > 1:
        numbers = " and ".join(str(position + 1) for position in positions[:10])
        raise ValueError(f"the header {name!r} is repeated, in columns {numbers}; rename one")
    if not positions:
        raise ValueError(f"it has no column {name!r}; {suggestion(name, filter(None, header))}")
    return positions[0]


def _matches(name: str, header: list[str]) -> list[int]:
    """The positions of `name`: exactly, or else but for case and spaces, or else as a number."""
    name = plain(name)
    number = as_number(name)
    # This is what is left of the name in a file with a legacy code page.
    damaged = re.sub(r"[^\0-\x7f]", "\ufffd", unicodedata.normalize("NFC", name))
    spellings = {_folded(name), _folded(damaged)}
    for is_match in (
        lambda cell: cell == name,
        lambda cell: _folded(cell) in spellings,
        lambda cell: number is not None and as_number(cell.replace(",", ".")) == number,
    ):
        if positions := [position for position, cell in enumerate(header) if is_match(cell)]:
            return positions
    return []


def _folded(name: str) -> str:
    """Spells a header in lower case and without spaces, for comparison."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def _split_words(rows: list[Row]) -> tuple[list[list[str]], list[Row]]:
    """Splits the rows into the headings, which end at a row of words, and all the rows below.

    A title above the header may have a number in it. Such a row counts among the headings if it is
    shorter than a later row of words, and does not begin with a number.
    """
    start = 0
    for position, (_, cells) in enumerate(rows):
        if not all(map(is_label, cells)):
            continue
        if position == start:
            if start and _is_damaged_row(rows[start - 1 : start + 2]):
                break
            start += 1
        elif all(len(row) < len(cells) and not is_number(row[0]) for _, row in rows[:position]):
            start = position + 1
    if start == len(rows):
        raise ValueError("there are no numbers in it")
    return [row.cells for row in rows[:start]], rows[start:]


def _is_damaged_row(rows: list[Row]) -> bool:
    """Whether a row of words is the first row of data with its value missing, and no header.

    `rows` has that row, with the row above it and the row below it.
    """
    if len(rows) < 3:
        return False
    above, (first, *others), below = (row.cells for row in rows)
    if is_date(first) and len(above) > 1:  # It is a date such as Q1 2017, with no value.
        return all(map(_MISSING.fullmatch, others))
    # In a table of one column, it is a gap, or a number with a word before it.
    is_one_column = not others and len(below) == 1 and is_number(below[0])
    return is_one_column and bool(re.fullmatch(r"|.* [+-]?\d+[.,]\d+", first))


def _has_full_header(headings: list[list[str]], first: list[str]) -> bool:
    """Whether the last heading has a cell above each cell of the `first` row of data."""
    return bool(headings) and len(headings[-1]) >= len(first)


def _word_above_data(first: list[str], last: list[str]) -> str | None:
    """Finds a cell of the `first` row that is unlike the number or date in the `last` row."""
    for above, below in zip(first, last, strict=False):
        is_word = above and not is_number(above) and not is_date(above)
        if (is_word and is_date(below)) or ((is_word or is_date(above)) and is_number(below)):
            return above
    return None


def _check_units(top: list[Row], header: list[str], wanted: list[str]) -> None:
    """Refuses a row below the header that was taken for units, but is data with a value missing."""
    positions = [_position_of(name, header) for name in wanted]
    below_header = False
    for line, cells in top:
        padded = cells + [""] * len(header)
        for position in positions:
            if below_header and cells[0] and _MISSING.fullmatch(padded[position]):
                raise ValueError(
                    f"line {line}: {padded[position]!r} is not a finite number; write one"
                )
        below_header = below_header or cells is header


def _texts(frame: pd.DataFrame, position: int) -> list[str]:
    """The cells of one column, as text."""
    return np.asarray(frame[position].astype(str)).tolist()


def _kind(texts: list[str]) -> Kind:
    """Classifies a column that pandas could not convert to numbers.

    A mistyped number makes it a column of numbers, so that the mistake is reported later.
    """
    if is_number(texts[0]):
        return "numbers"
    # A long column has only a few different cells once all digits are made the same.
    shapes = {text.strip() for text in set("\0".join(texts).translate(_SAME_DIGITS).split("\0"))}
    others = {shape for shape in shapes if not is_date(shape)}
    if not all(map(is_label, others)):
        return "numbers"
    if others != shapes:
        return "dates"
    return "words" if any(shapes) else "empty"


def _filled_span(kinds: list[Kind]) -> tuple[int, int]:
    """The position of the first column that is not empty, and the position after the last."""
    filled = [position for position, kind in enumerate(kinds) if kind != "empty"]
    return (filled[0], filled[-1] + 1) if filled else (0, 0)


def _columns_of_numbers(
    header: list[str],
    width: int,
    frame: pd.DataFrame,
    kinds: list[Kind],
    layout: Layout,
    has_quoted_names: bool,
) -> list[int]:
    """The positions of all columns but dates, any row names on the left, and notes on the right.

    `width` is the number of cells in the longest of the first rows of data.
    """
    if "numbers" not in kinds:
        raise ValueError("there are no numbers in it")
    first, end = _filled_span(kinds)
    # Above rows of one cell, a longer header is a title with a comma in it.
    if len(header) > end and (end > first + 1 or width > end):
        raise ValueError(f"the column {header[end]!r} has no numbers; fill it in or delete it")
    has_index = layout.index
    if has_index is None:  # pandas counts the rows under an empty header, and R quotes its count.
        has_empty_corner = header[first : first + 1] == [""]
        has_index = has_empty_corner and _is_a_count(_texts(frame, first))
        has_index |= has_quoted_names and end == 2 and (has_empty_corner or len(header) == 1)
    numbers = [
        position
        for position, kind in enumerate(kinds)
        if kind == "numbers" and not (has_index and position == first)
    ]
    if not numbers:
        raise ValueError("there are no numbers beside its first column; remove index: true")
    # Words between the row names and the numbers may be numbers that are spelt wrongly.
    start = first + 1 if has_index or kinds[first] == "words" else first
    return [position for position in range(start, numbers[-1] + 1) if kinds[position] != "dates"]


def _aligned_header(
    header: list[str], body: Cells, frame: pd.DataFrame, kinds: list[Kind], layout: Layout
) -> list[str]:
    """Lines the header up with the columns, and refuses a row whose cells may have shifted."""
    _, end = _filled_span(kinds)
    has_spaces = body.delimiter == " "
    if end <= len(header) and not has_spaces:
        return header
    shift = end - len(header)  # This many columns have no header.
    is_filled = (frame[max(end, len(header)) - 1] != "").to_numpy()
    # R and pandas print no header above row names, and a timestamp has a space in it.
    unheaded = kinds[1 if layout.index else 0 : max(shift, 0)]
    may_shift = layout.index or (has_spaces and kinds[end - 1] == "numbers")
    if is_filled.all() and (not shift or (may_shift and "numbers" not in unheaded)):
        return [""] * shift + header
    if shift > 0:
        raise ValueError(
            f"line {body.line_of(int(is_filled.argmax()))} has more cells than the header; give "
            "each column a header, or write index: true if the first has none, or "
            'decimal: "," if that is why'
        )
    raise ValueError(
        f"line {body.line_of(int(is_filled.argmin()))} has fewer cells than the header, so its "
        "columns cannot be told apart; separate them with commas, or put quotes around a header "
        "with a space"
    )


def _column_labels(header: list[str], positions: list[int]) -> list[str] | None:
    """The headers of the columns of data, if they have any. Row names may lack a header."""
    if len(header) > max(positions):
        return [header[position] for position in positions]
    return header if len(header) == len(positions) else None


def _check_last_row(
    body: Cells, frame: pd.DataFrame, kinds: list[Kind], first: int, is_label_column: bool
) -> None:
    """Refuses a row of totals, which would otherwise be read as one more period or state.

    Such a row is known by its label, in a column of dates or else in the column `first`. Either the
    label is a word such as "total", or it is no date although the label above it is one.
    """
    position = kinds.index("dates") if "dates" in kinds else first
    if len(frame) < 2:
        return
    before, last = (str(cell).strip() for cell in frame[position].iloc[-2:])
    # A label with a digit in it may be a date whose month is named in another language.
    has_times = is_date(before) or (is_label_column and bool(_YEAR.fullmatch(before)))
    lacks_time = has_times and (not re.search(r"\d", last) or len(last.split()) > 2)
    is_total = _TOTAL.fullmatch(last) or (_AVERAGE.fullmatch(last) and len(frame) > _MOST_TYPES)
    if (lacks_time and not is_date(last)) or (is_total and last != before):
        raise ValueError(
            f"line {body.line_of(len(frame) - 1)} is labelled {last[:60]!r}, and may be a total or "
            "a footnote; delete it, or if it is data, label it like the rows above"
        )


def _check_first_row(line: int, cells: list[str], values: Array, layout: Layout) -> None:
    """Refuses a first row of years, or one that counts the columns as pandas's headers do.

    A row such as 0, 1, 2 may well be data, so it is refused only if the other rows make a header
    likely, as when they form a square matrix without it, or have fractions.
    """
    rows, columns = values.shape
    are_years = all(map(_YEAR.fullmatch, cells[-columns:])) and (np.diff(values[0]) == 1).all()
    if are_years and min(rows, columns) > 1:
        raise ValueError(f"line {line} may be a header of years, or data; {_HEADER_FIX}")
    if rows < 2 or not _is_a_count(cells[-columns:]):
        return
    is_rest_whole = not (values[1:] % 1).any()
    if rows == columns + 1 > 2:  # The rest is a square matrix.
        is_likely_header = True
    elif len(cells) > columns or (rows == columns and layout.key.endswith(_SQUARE_MATRICES)):
        is_likely_header = False
    elif values[0, 0]:  # Too many matrices begin with 1, 2 for that to be suspect.
        is_likely_header = columns > 2 and not is_rest_whole
    elif columns == 1:  # A column of times, or of whole numbers, often begins with 0.
        is_likely_header = layout.holds_samples or not (
            is_rest_whole or (np.diff(values[:, 0]) > 0).all()
        )
    else:
        is_likely_header = layout.holds_samples or rows != columns or not is_rest_whole
    if is_likely_header:
        raise ValueError(f"line {line} may be a header of column numbers, or data; {_HEADER_FIX}")


def _check_first_column(header: list[str], values: Array, layout: Layout) -> None:
    """Refuses a first column that may be an index, or dates that were saved as numbers."""
    reason = _evidence_of_index([cell.lower() for cell in header], values)
    # A data frame that was sliced or filtered has an index that need not count from 0.
    is_unheaded = header[:1] == [""] and len(header) == values.shape[1] > 1
    if is_unheaded and not (values[:, 0] % 1).any() and not layout.uses_last_column(len(header)):
        reason = reason or "it has no header"
    if reason is None:
        return
    # A warning is enough only if the formulas skip the first column and reach the last, since they
    # then number the columns as they are read here.
    if layout.uses_first_column or not layout.uses_last_column(values.shape[1]):
        raise ValueError(f"its first column may only number the rows, since {reason}; {_INDEX_FIX}")
    layout.warn(
        f"the first column may only number the rows, since {reason}, but is read as data; "
        f"{_INDEX_FIX}"
    )


def _evidence_of_index(header: list[str], values: Array) -> str | None:
    """The reason to suspect that the first column only labels the rows, if there is one."""
    rows, columns = values.shape
    column = values[:, 0]
    # Spreadsheets count days from 1900. The forms 20170619 and Unix time are larger still.
    if columns > 1 and header and DATE_HEADER.fullmatch(header[0]) and column.min() > 10_000:
        return f"it is headed {header[0]!r}"
    if rows < 2 or columns < 3 or (column % 1).any():
        return None
    is_count = column[0] in (0, 1) and (np.diff(column) == 1).all()
    if not header:
        steps = np.diff(values[:, 1])
        is_grid = rows > 2 and not values[0, 1] and steps[0] > 0 and np.allclose(steps, steps[0])
        return "it counts them, and the next looks like times" if is_count and is_grid else None
    # R writes no header above its row names, so that its header is one cell short.
    is_short = len(header) == columns - 1
    first, second, *_ = ["", *header] if is_short else [*header, ""]
    if not _INDEX_HEADER.fullmatch(first) or not (is_count or _TIME_WITH_UNIT.fullmatch(second)):
        return None
    return "the header is shorter than the rows" if is_short else f"it is headed {first!r}"


def _check_empty_lines(body: Cells, frame: pd.DataFrame, header_line: int | None) -> None:
    """Refuses an empty line in a series that has no times, since it may be a missing period."""
    text = body.text.rstrip()
    empty_lines = text.count("\n\n")
    if empty_lines >= max(2, len(frame) - 1):  # The whole table is double-spaced.
        return
    if empty_lines:
        line = body.first_line + text.count("\n", 0, text.index("\n\n")) + 1
    elif frame.shape[1] == 1 and header_line and body.first_line > header_line + 1:
        line = header_line + 1
    else:
        return
    raise ValueError(f"line {line} may be a missing value; write one, or delete the line")
