"""The top of a table: where its titles and headers end, and which column has a given header."""

import re
import unicodedata
from itertools import islice

from mfg_tf.base.errors import suggestion
from mfg_tf.config.cells import Cells, Row, is_label, is_number
from mfg_tf.config.dates import is_date
from mfg_tf.config.text import as_number, plain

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
