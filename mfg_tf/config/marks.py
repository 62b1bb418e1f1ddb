"""A table's cells as numbers, whose points, commas and spaces may mark decimals or thousands."""

import math
import re
from collections.abc import Callable

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.config.text import as_number

Rows = dict[int, list[str]]
"""The cells of a table, by line number."""

SAY_WHICH = 'say which mark is for decimals, as {file: …, decimal: "."} or decimal: ","'
SHEET = "sheet"
"""In place of a delimiter."""
EXACT = "e0"
"""The ending of a sheet's own numbers, whose marks are in no doubt."""
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([ '’.,])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")


def numbers_in(
    rows: Rows, delimiter: str, decimal: str | None, warn: Callable[[str], None]
) -> Array:
    """Thousands may be separated only if the `decimal` mark is given."""
    width = len(next(iter(rows.values())))
    for line, cells in rows.items():
        if len(cells) != width or not width:
            raise ValueError(f"line {line} has {len(cells)} numbers where the first has {width}")
    if decimal is None:
        _check_marks(list(zip(*rows.values(), strict=True)), delimiter, warn)
    return np.array(
        [[_number(x, line, decimal) for x in cells] for line, cells in rows.items()], float
    )


def _number(cell: str, line: int, decimal: str | None) -> float:
    text, grouped = cell, _THOUSANDS.fullmatch(cell)
    if grouped and decimal and grouped[1] != decimal:
        text = cell.replace(grouped[1], "")
    elif decimal and {".": ",", ",": "."}[decimal] in cell and not cell.endswith(EXACT):
        raise ValueError(f"line {line}: {cell!r} does not fit decimal: {decimal!r}")
    value = as_number(text.replace(",", "."))
    if value is None and grouped:
        raise ValueError(
            f"line {line}: {cell!r} has a thousands separator; remove it, or {SAY_WHICH}"
        )
    if value is None or not math.isfinite(value):
        raise ValueError(f"line {line}: {cell!r} is not a finite number; write one")
    return value


def _check_marks(
    columns: list[tuple[str, ...]], delimiter: str, warn: Callable[[str], None]
) -> None:
    commas, points = ([x for one in columns for x in one if mark in x] for mark in ",.")
    if commas and points:
        raise ValueError(
            f"{commas[0]!r} and {points[0].removesuffix(EXACT)!r} mix commas and points; "
            f"remove any thousands separator, or {SAY_WHICH}"
        )
    marked = [one for one in commas + points if delimiter != SHEET or not one.endswith(EXACT)]
    is_english = points and delimiter in ", " and len(columns) > 1
    if is_english or not marked or not all(map(_EITHER.fullmatch, marked)):
        return
    # A program gives all the numbers of a column three places, or else it drops trailing zeros.
    mixed = [one for i, one in enumerate(columns) if i or not set(marked).isdisjoint(one)]
    has_hundreds = any(re.fullmatch(r"[+-]?\d{3}", x) for one in mixed for x in one)
    has_whole = any(
        re.fullmatch(r"[+-]?[1-9]\d*", x)
        for one in columns
        if not set(marked).isdisjoint(one)
        for x in one
    )
    is_padded = any(one.endswith("0") for one in marked)
    problem = f"the mark in {marked[0]!r} may be for decimals or thousands"
    if (commas and delimiter != ";") or (is_padded and (has_hundreds or has_whole)):
        raise ValueError(f"{problem}; {SAY_WHICH}")
    if delimiter in (";", SHEET) or has_hundreds:
        warn(f"{problem}, and is read as for decimals: {SAY_WHICH}")
