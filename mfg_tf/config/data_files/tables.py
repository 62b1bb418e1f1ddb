"""The numbers of a table, told apart from its row names, dates and notes."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from typing import Literal

import numpy as np
import pandas as pd

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import suggestion
from mfg_tf.config.data_files.cells import Cells, Numbers, Row, is_label, is_number, likely_decimal
from mfg_tf.config.data_files.dates import first_gap, is_date, run_backwards, skipped_steps
from mfg_tf.config.text import as_number, plain

Kind = Literal["numbers", "dates", "words", "empty"]

_INDEX_FIX = "drop it with {file: …, index: true}, or keep it with index: false"
_INDEX = re.compile(r"|unnamed: 0|index|level_0|x|\.\.\.1|row.?(names?|number|id)?|obs|id|no\.?")
_TIME = re.compile(r"(t|times?|years?|months?|days?|hours?|periods?|quarters?)(\W.*|_.*)?")
_DATE = re.compile(r"dates?|datum|date.?time|time.?stamp")
_COUNTERS = ("t", "time", "period", "step", "hour", "month", "quarter", "year")
_TOTAL = re.compile(r"(grand |sub)?totals?\b.*|(sum|summe|gesamt|all)\W*", re.IGNORECASE)
_COMPACT_DATE = re.compile(r"(19|20)\d\d[01]\d[0-3]\d")
_AVERAGE = re.compile(r"average|avg\.?|mean", re.IGNORECASE)
_YEAR = re.compile(r"(19|20)\d\d")
_MOST_TYPES = 5
_SAME_DIGITS = str.maketrans("023456789", "111111111")


@dataclass(frozen=True)
class Layout:
    """What a config says of its table, and what the game does with it."""

    columns: list[str]
    """The headers of the columns to read. If there are none, all columns of numbers are read."""
    header: bool | None
    index: bool | None
    decimal: str | None
    holds_samples: bool
    must_be_square: bool
    has_row_per_period: bool
    """Whether the game takes the row of period t, so that a missing row shifts all the rest."""
    skips_first_column: Callable[[int], bool]
    """Whether the game plainly leaves out the first of so many columns."""
    uses_last_column: Callable[[int], bool]
    """Whether a formula takes the last of so many columns, which shows that the user counts so."""
    warn: Callable[[str], None]


def read_table(cells: Cells, layout: Layout) -> Array | pd.DataFrame:
    """The numbers of a table, with two axes. They are a DataFrame if the table has labels."""
    rows = first_rows(cells)
    if layout.columns:
        header, data = find_header(rows, cells, layout.columns)
    else:
        headings, data = split_header(rows, layout.header)
        header = headings[-1] if headings else []
    body = cells.from_line(data[0].line)
    sample = [cell for row in data for cell in row.cells]
    width = max(len(next(body.rows()).cells), *(len(row.cells) for row in data))
    frame = body.frame(max(width, len(header)), decimal=layout.decimal or likely_decimal(sample))
    kinds = [
        "numbers" if dtype.kind in "iuf" else _kind(_texts(frame, position))
        for position, dtype in enumerate(frame.dtypes)
    ]
    if layout.columns:
        header = _aligned(header, body, frame, kinds, layout)
        positions = [position_of(name, header) for name in layout.columns]
    else:
        # R puts its row names in quotes, and its numbers not.
        has_quoted_names = bool(re.match(r' *"\d+"[,; \t]+[^"]*\n', body.text))
        positions = _columns_of_numbers(header, width, frame, kinds, layout, has_quoted_names)
    first = next((position for position, kind in enumerate(kinds) if kind != "empty"), 0)
    has_row_labels = first not in positions and (
        kinds[first] != "numbers" or not layout.columns or layout.index or not header[first]
    )
    _check_last_row(body, frame, kinds, first, is_label_column=first not in positions)

    sample = [row.cells[place] for row in data for place in positions if place < len(row.cells)]
    values = Numbers(body, frame[positions], len(kinds), layout.decimal, layout.warn).values(sample)
    if not layout.columns and not header and layout.header is None:
        _check_first_row(data[0].line, data[0].cells[first:], values, layout)
    if first == positions[0] and not layout.columns and layout.index is None:
        _check_first_column(header[first:], values, layout)
    if not layout.holds_samples:
        _check_order(header, frame, kinds, positions)
    if layout.has_row_per_period:
        above = [row.line for row in rows if row.line < data[0].line]
        _check_gaps(header, body, frame, kinds, line_above=max(above, default=None))

    row_labels = [text.strip() for text in _texts(frame, first)] if has_row_labels else None
    header = header or header_in_comment(cells, len(data[0].cells))
    column_labels = _column_labels(header, positions)
    if row_labels is None and column_labels is None:
        return values
    return pd.DataFrame(values, row_labels, column_labels, copy=False)


def _texts(frame: pd.DataFrame, position: int) -> list[str]:
    return np.asarray(frame[position].astype(str)).tolist()


def _kind(texts: list[str]) -> Kind:
    """What a column holds that pandas could not convert.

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


def _columns_of_numbers(
    header: list[str],
    width: int,
    frame: pd.DataFrame,
    kinds: list[Kind],
    layout: Layout,
    has_quoted_names: bool,
) -> list[int]:
    """All columns but dates, the row names or index on the left, and notes on the right."""
    filled = [position for position, kind in enumerate(kinds) if kind != "empty"]
    if "numbers" not in kinds:
        raise ValueError("there are no numbers in it")
    first, end = filled[0], filled[-1] + 1
    # Above rows of one cell, a longer header is a title with a comma in it.
    if len(header) > end and (end > first + 1 or width > end):
        raise ValueError(f"the column {header[end]!r} has no numbers; fill it in or delete it")
    has_index = layout.index
    if has_index is None:
        has_empty_corner = header[first : first + 1] == [""]
        has_index = has_empty_corner and is_a_count(_texts(frame, first))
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


def _aligned(
    header: list[str], body: Cells, frame: pd.DataFrame, kinds: list[Kind], layout: Layout
) -> list[str]:
    """The header with a cell for each column. Refuses a row whose cells may have shifted."""
    end = max((position + 1 for position, kind in enumerate(kinds) if kind != "empty"), default=0)
    has_spaces = body.delimiter == " "
    if end <= len(header) and not has_spaces:
        return header
    shift = end - len(header)
    is_filled = (frame[max(end, len(header)) - 1] != "").to_numpy()
    # R and pandas print no header above row names, and a timestamp has a space in it.
    unheaded = kinds[1 if layout.index else 0 : max(shift, 0)]
    may_shift = layout.index or (has_spaces and kinds[end - 1] == "numbers")
    if is_filled.all() and (not shift or (may_shift and "numbers" not in unheaded)):
        return [""] * shift + header
    row = is_filled.argmax() if shift > 0 else is_filled.argmin()
    if shift > 0:
        raise ValueError(
            f"line {body.line_of(int(row))} has more cells than the header; give each column a "
            'header, or write index: true if the first has none, or decimal: "," if that is why'
        )
    raise ValueError(
        f"line {body.line_of(int(row))} has fewer cells than the header, so its columns cannot be "
        "told apart; separate them with commas, or put quotes around a header with a space"
    )


def _column_labels(header: list[str], positions: list[int]) -> list[str] | None:
    if len(header) > max(positions):
        return [header[position] for position in positions]
    return header if len(header) == len(positions) else None


def _check_last_row(
    body: Cells, frame: pd.DataFrame, kinds: list[Kind], first: int, is_label_column: bool
) -> None:
    """Refuses a row of totals, which would otherwise be read as one more period or state."""
    position = kinds.index("dates") if "dates" in kinds else first
    if len(frame) < 2:
        return
    before, last = (str(cell).strip() for cell in frame[position].iloc[-2:])
    # A label with a digit in it may be a date whose month is named in another language.
    has_times = is_date(before) or (is_label_column and bool(_YEAR.fullmatch(before)))
    lacks_time = has_times and (not re.search(r"\d", last) or len(last.split()) > 2)
    # In a short table, "average" may name a regime or a type.
    is_total = _TOTAL.fullmatch(last) or (_AVERAGE.fullmatch(last) and len(frame) > _MOST_TYPES)
    if (lacks_time and not is_date(last)) or (is_total and last != before):
        raise ValueError(
            f"line {body.line_of(len(frame) - 1)} is labelled {last[:60]!r}, and may be a total or "
            "a footnote; delete it, or if it is data, label it like the rows above"
        )


def _check_first_row(line: int, cells: list[str], values: Array, layout: Layout) -> None:
    """Refuses a first row of years, or one that counts the columns as pandas's headers do."""
    (rows, columns), rest = values.shape, values[1:]
    are_years = all(map(_YEAR.fullmatch, cells[-columns:])) and (np.diff(values[0]) == 1).all()
    if are_years and min(rows, columns) > 1:
        raise ValueError(f"line {line} may be a header of years, or data; {HEADER_FIX}")
    if rows < 2 or not is_a_count(cells[-columns:]):
        return
    is_whole = not (rest % 1).any()
    if rows == columns + 1 > 2:  # The rest is a square matrix.
        is_likely = True
    elif len(cells) > columns or (rows == columns and layout.must_be_square):
        is_likely = False
    elif values[0, 0]:  # Too many matrices begin with 1, 2 for that to be suspect.
        is_likely = columns > 2 and not is_whole
    elif columns == 1:  # A column of times, or of whole numbers, often begins with 0.
        is_likely = layout.holds_samples or not (is_whole or (np.diff(values[:, 0]) > 0).all())
    else:
        is_likely = layout.holds_samples or rows != columns or not is_whole
    if is_likely:
        raise ValueError(f"line {line} may be a header of column numbers, or data; {HEADER_FIX}")


def _check_first_column(header: list[str], values: Array, layout: Layout) -> None:
    """Refuses a first column that may be an index, or dates that were saved as numbers."""
    sign = _sign_of_index([cell.lower() for cell in header], values)
    # A data frame that was sliced or filtered has an index that need not count from 0.
    is_unheaded = header[:1] == [""] and len(header) == values.shape[1] > 1
    if is_unheaded and not (values[:, 0] % 1).any() and not layout.uses_last_column(len(header)):
        sign = sign or "it has no header"
    if sign is None:
        return
    if not layout.skips_first_column(values.shape[1]):
        raise ValueError(f"its first column may only number the rows, since {sign}; {_INDEX_FIX}")
    layout.warn(
        f"the first column may only number the rows, since {sign}, but is read as data; "
        f"{_INDEX_FIX}"
    )


def _sign_of_index(header: list[str], values: Array) -> str | None:
    (rows, columns), column = values.shape, values[:, 0]
    # Spreadsheets count days from 1900. The forms 20170619 and Unix time are larger still.
    if columns > 1 and header and _DATE.fullmatch(header[0]) and column.min() > 10_000:
        return f"it is headed {header[0]!r}"
    if rows < 2 or columns < 3 or (column % 1).any():
        return None
    is_count = column[0] in (0, 1) and (np.diff(column) == 1).all()
    if not header:
        steps = np.diff(values[:, 1])
        is_grid = rows > 2 and not values[0, 1] and steps[0] > 0 and np.allclose(steps, steps[0])
        return "it counts them, and the next looks like times" if is_count and is_grid else None
    is_short = len(header) == columns - 1
    first, second, *_ = ["", *header] if is_short else [*header, ""]
    if not _INDEX.fullmatch(first) or not (is_count or _TIME.fullmatch(second)):
        return None
    return "the header is shorter than the rows" if is_short else f"it is headed {first!r}"


def _check_order(
    header: list[str], frame: pd.DataFrame, kinds: list[Kind], positions: list[int]
) -> None:
    """Refuses a series with its newest value first. Without its dates, it would run backwards."""
    fix = "sort it so that the oldest comes first"
    headers = _column_labels(header, positions)
    if headers and all(map(is_date, headers)) and run_backwards(headers):
        raise ValueError(f"its dates run backwards, from left to right; {fix}")
    # The first column of dates, or of years or periods that are left out, sets the order.
    for position, kind in enumerate(kinds):
        name = header[position].lower() if position < len(header) else ""
        column = frame[position]
        is_month_of_year = position and name == "month" and header[position - 1].lower() == "year"
        if not (kind == "dates" or _is_time(name) or is_month_of_year):
            continue
        if column.iloc[0] == column.iloc[-1]:  # The next column may have the months or the hours.
            continue
        if kind == "dates":
            is_backwards = run_backwards(np.asarray(column).tolist())
        elif column.dtype.kind in "iuf" and position not in positions:
            is_backwards = column.is_monotonic_decreasing and column.iloc[0] > column.iloc[-1]
        else:
            continue
        if is_backwards:
            span = f"from {column.iloc[0]} to {column.iloc[-1]}"
            raise ValueError(f"its rows run backwards in time, {span}; {fix}")
        return


def _check_gaps(
    header: list[str], body: Cells, frame: pd.DataFrame, kinds: list[Kind], line_above: int | None
) -> None:
    """Refuses a series that plainly lacks the row of some period.

    Its columns of times show that if it has any, and otherwise its empty lines do. `line_above` is
    the line of its header.
    """
    has_times = False
    for position, kind in enumerate(kinds):
        name = header[position].lower() if position < len(header) else ""
        is_compact = _DATE.fullmatch(name) and _COMPACT_DATE.fullmatch(str(frame[position].iloc[0]))
        if kind == "dates" or is_compact:
            row = first_gap(_texts(frame, position))
        elif name in _COUNTERS and frame[position].dtype.kind in "iuf":
            # Larger numbers, such as 201712, are dates whose steps are uneven.
            skipped = skipped_steps(frame[position]) & (frame[position].max() < 100_000)
            row = int(skipped.argmax()) + 1 if skipped.any() else None
        else:
            continue
        if row is not None:
            before, after = frame[position].iloc[row - 1 : row + 1]
            raise ValueError(
                f"line {body.line_of(row)} skips from {before} to {after}, but the game takes one "
                "row for each period; add the missing rows, or else delete that column"
            )
        has_times = True
        if frame[position].iloc[:100].is_unique:  # If not, the next column has the finer steps.
            break
    text = body.text.rstrip()
    empty_lines = text.count("\n\n")
    is_double_spaced = empty_lines >= max(2, len(frame) - 1)
    if has_times or is_double_spaced:
        return
    if empty_lines:
        line = body.first_line + text.count("\n", 0, text.index("\n\n")) + 1
    elif len(kinds) == 1 and line_above and body.first_line > line_above + 1:
        line = line_above + 1
    else:
        return
    raise ValueError(f"line {line} may be a missing value; write one, or delete the line")


def _is_time(name: str) -> bool:
    """Whether a header names the time itself, and not a duration such as `days left`."""
    return name in ("t", "time", "year", "period") or bool(_DATE.fullmatch(name))


HEADER_FIX = "say which, as {file: …, header: true} or header: false"
_MISSING = re.compile(r"\W*|null|none|missing|n\.[ad]\.?", re.IGNORECASE)


def first_rows(cells: Cells) -> list[Row]:
    """Enough rows to find the header, without the spaces around cells or the last empty cells."""
    rows: list[Row] = []
    size = with_numbers = 0
    for line, row in islice(cells.rows(), 1000):
        row = [cell.strip() for cell in row]
        while len(row) > 1 and not row[-1]:
            row.pop()
        rows.append(Row(line, row))
        size += len(row)
        with_numbers += not all(map(is_label, row))
        if size > 1000 and with_numbers > 2:
            break
    return rows


def is_a_count(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, … or 1, 2, 3, …"""
    return bool(cells) and any(
        all(cell == str(number) for number, cell in enumerate(cells, start)) for start in (0, 1)
    )


def split_header(rows: list[Row], has_header: bool | None) -> tuple[list[list[str]], list[Row]]:
    """Splits the first rows of a table into its titles and headers, and its rows of data."""
    headings, data = _split_words(rows)
    if len(data) == 1 or has_header is False:
        return headings, data
    (line, first), last = data[0], data[-1].cells
    word = _word_above_data(first, last)
    # A data frame has an empty corner above its index, and its headers may be numbers.
    corner = next((place for place, cell in enumerate(last) if cell), 0)
    has_corner = not any(first[: corner + 1]) and not _has_full_header(headings, first)
    is_frame = has_corner and (is_a_count(first[corner + 1 :]) or not is_number(last[corner]))
    if is_frame or (has_header and (word or not headings)):
        return [*headings, first], data[1:]
    if word and not headings:
        raise ValueError(
            f"line {line}: {word!r} is not a finite number; write one, or if that line is a "
            "header, say so, as {file: …, header: true}"
        )
    return headings, data


def find_header(rows: list[Row], cells: Cells, wanted: list[str]) -> tuple[list[str], list[Row]]:
    """The row that has the `wanted` headers, and the rows of data below it."""
    headings, data = _split_words(rows)
    first = data[0].cells
    # The header may have units below it. A title is shorter than the row nearest the data.
    candidates = [(row, data) for row in headings[::-1] if len(row) >= len(headings[-1])]
    commented = header_in_comment(cells, len(first))
    if commented and not headings:
        candidates.append((commented, data))
    word = _word_above_data(first, data[-1].cells)
    if len(data) > 1 and (word or not _has_full_header(headings, first)):
        # In a row of numbers, a small whole number is more likely meant as a column's position.
        is_position = wanted[0].isdecimal() and int(wanted[0]) <= len(first)
        if word or not first[0] or is_a_count(first) or not is_position:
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


def header_in_comment(cells: Cells, width: int) -> list[str]:
    """The comment above the table as a header, if it has one name for each of `width` columns."""
    for names in (cells.comment.split(cells.delimiter), cells.comment.split()):
        if len(names) == width and cells.comment.strip():
            return [plain(name) for name in names]
    return []


def position_of(name: str, header: list[str]) -> int:
    """The position of the one column that has this header."""
    positions = _matches(name, header)
    if len(positions) > 1:
        numbers = " and ".join(str(position + 1) for position in positions[:10])
        raise ValueError(f"the header {name!r} is repeated, in columns {numbers}; rename one")
    if not positions:
        raise ValueError(f"it has no column {name!r}; {suggestion(name, filter(None, header))}")
    return positions[0]


def _matches(name: str, header: list[str]) -> list[int]:
    """The cells that are `name` exactly, or else but for case and spaces, or else as a number."""
    name, number = plain(name), as_number(name)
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
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def _split_words(rows: list[Row]) -> tuple[list[list[str]], list[Row]]:
    """Splits off the rows of words at the top, and any shorter titles above them."""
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
    return bool(headings) and len(headings[-1]) >= len(first)


def _word_above_data(first: list[str], last: list[str]) -> str | None:
    """A cell that is neither a number nor a date, in a column that holds numbers or dates."""
    for above, below in zip(first, last, strict=False):
        if (
            above
            and not is_number(above)
            and not is_date(above)
            and (is_number(below) or is_date(below))
        ):
            return above
        if is_number(below) and is_date(above):
            return above
    return None


def _check_units(top: list[Row], header: list[str], wanted: list[str]) -> None:
    """Rows of words below the header are units, unless they are named rows that lack a value."""
    positions = [position_of(name, header) for name in wanted]
    below_header = False
    for line, cells in top:
        padded = cells + [""] * len(header)
        for position in positions:
            if below_header and cells[0] and _MISSING.fullmatch(padded[position]):
                raise ValueError(
                    f"line {line}: {padded[position]!r} is not a finite number; write one"
                )
        below_header = below_header or cells is header
