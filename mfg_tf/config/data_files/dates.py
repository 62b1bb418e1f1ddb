"""The columns of a table that give the time, and the checks of a time series' order and gaps.

A game uses a series by the position of its rows, and dates are left out of the data. So a series
with its newest row first would run backwards, and a missing row would shift all the later ones.
Both are refused here, by a `ValueError`. The time is in a column of dates, or in a column of
numbers under one of the `TIME_HEADERS`.

A date such as 01/02/2017 has two *readings*, with the day or the month first. Neither is chosen.
Only the order of the dates and the steps between them matter, and a table is refused only if no
reading makes those right.
"""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_CYCLIC_HEADERS = ("quarter", "month", "day", "hour", "step")
"""The units of time whose count may start again, as months do after December."""
TIME_HEADERS = ("t", "time", "period", "year", *_CYCLIC_HEADERS)
"""The headers, in lower case, of a column whose numbers count the time."""
DATE_HEADER = re.compile(r"dates?|datum|date.?time|time.?stamp")
"""The header of a column of dates, which may have been saved as numbers."""

_MONTH = r"(?:jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]{0,6}\.?"
_DAY = rf"""
      \d{{4}}(?P<after_year>[-/.])\d\d?(?P=after_year)\d\d?            # 2017-06-19
    | \d\d?(?P<after_day>[-/.])\d\d?(?P=after_day)(?:\d{{4}}|\d\d)     # 19.06.2017, 6/19/17
    | (?:\d\d?\.?[- ]?)?{_MONTH}[- ]?(?:\d\d?,?[ ])?(?:\d{{4}}|\d\d)   # 19 Jun 2017, Jun-17
    | \d\d?-{_MONTH} | \d{{4}}[- ]{_MONTH}(?:[- ]\d\d)?                # 19-Jun, 2017-Jun
    | \d{{4}}[-/]\d\d | \d\d[-/]\d{{4}} | \d{{8}}(?=T)                 # 2017-06, 06/2017
    | \d{{4}}[-: ]?[QMWH]\d\d? | [QH]\d[-/ ]?\d{{4}} | \dQ\d{{2,4}}    # 2017Q1, Q1 2017, 1Q17
"""
_ZONE = r"(?:[ ]?(?:Z|UTC|GMT|CES?T|[+-]\d\d:?\d\d))?"
_HOUR = rf"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?:[ ]?[AP]M)?{_ZONE}"
_WEEKDAY = r"(?:[a-z]{3,6}day,[ ])?"
DATE = re.compile(
    rf"(?<![\w.])(?:{_WEEKDAY}(?:{_DAY})(?:[T_ ]{_HOUR}|T\d{{2,6}}Z?)?|{_HOUR})(?![\w.])",
    re.IGNORECASE | re.VERBOSE,
)
"""A date, a time of day, or both. It checks the form alone, so any digits will do."""
_COMPACT_DATE = re.compile(r"(19|20)\d\d[01]\d[0-3]\d")

_READINGS = (("mixed", False), ("mixed", True), ("%b-%y", False))
"""The `format` and `dayfirst` of pandas for each reading. In the last, Jun-17 is June 2017."""
_MOST_CHECKED = 10_000
"""Only so many dates are searched for a gap, since some forms are slow to parse."""


class Column(NamedTuple):
    """One column of a table, as pandas read it."""

    header: str
    """Its header in lower case, which is empty if it has none."""
    cells: pd.Series
    holds_dates: bool
    is_data: bool
    """Whether the column is part of the array that the game gets, and not only a label."""

    @property
    def holds_numbers(self) -> bool:
        return self.cells.dtype.kind in "iuf"


def is_date(cell: str) -> bool:
    """Whether a cell has the form of a date or a time of day.

    >>> [is_date(cell) for cell in ("19.06.2017", "2017Q1", "Jun 19, 2017 9:30 PM", "1.234.567")]
    [True, True, True, False]
    """
    return bool(DATE.fullmatch(cell))


def check_times_and_values(times: str, values: str) -> None:
    """Refuses to interpolate if the headers of the `times` and `values` appear to be swapped."""
    if values.lower() in TIME_HEADERS and times.lower() not in TIME_HEADERS:
        raise ValueError(
            f"interp takes the column {times!r} for the times, and {values!r} for the "
            f"values; give their order, as {{file: …, column: [{values}, {times}]}}"
        )


def check_order(columns: Iterable[Column], headers: list[str] | None) -> None:
    """Refuses a series with its newest value first, down its rows or along its `headers`.

    The order is judged by the first column of times that is not constant. A column of numeric times
    that is itself part of the data is skipped, since the game then has each value with its time.
    """
    fix = "sort it so that the oldest comes first"
    if headers and all(map(is_date, headers)) and _run_backwards(headers):
        raise ValueError(f"its dates run backwards, from left to right; {fix}")
    follows_constant_time = False
    for column in columns:
        if column.header in _CYCLIC_HEADERS:  # A fall from 12 to 1 may only be a new year.
            has_time_header = follows_constant_time
        else:
            has_time_header = column.header in TIME_HEADERS or bool(
                DATE_HEADER.fullmatch(column.header)
            )
        follows_constant_time = False
        if not (column.holds_dates or has_time_header):
            continue
        first, last = column.cells.iloc[[0, -1]]
        if first == last:  # The next column may have the months or the hours.
            follows_constant_time = True
            continue
        if column.holds_dates:
            is_backwards = _run_backwards(np.asarray(column.cells).tolist())
        elif column.holds_numbers and not column.is_data:
            is_backwards = column.cells.is_monotonic_decreasing
        else:
            continue
        if is_backwards:
            raise ValueError(f"its rows run backwards in time, from {first} to {last}; {fix}")
        return


def check_gaps(columns: Iterable[Column], line_of: Callable[[int], int]) -> bool:
    """Refuses a series whose times skip a period, and returns whether it has times to check.

    `line_of` gives the line of the file for the number of a row.
    """
    has_times = False
    for column in columns:
        cells = column.cells
        # A compact date, such as 20170619, was read as a number, and only its header reveals it.
        is_compact = DATE_HEADER.fullmatch(column.header) and _COMPACT_DATE.fullmatch(
            str(cells.iloc[0])
        )
        # Numbered days do not show which of their gaps are weekends.
        is_count = column.header in TIME_HEADERS and column.header != "day"
        if column.holds_dates or is_compact:
            row = _first_gap(np.asarray(cells.astype(str)).tolist())
        elif is_count and column.holds_numbers:
            # Larger numbers, such as 201712, are dates whose steps are uneven.
            skipped = _skipped_steps(cells) & (cells.max() < 100_000)
            row = int(skipped.argmax()) + 1 if skipped.any() else None
        else:
            continue
        if row is not None:
            before, after = cells.iloc[row - 1 : row + 1]
            raise ValueError(
                f"line {line_of(row)} skips from {before} to {after}, but the game takes one "
                "row for each period; add the missing rows, or else delete that column"
            )
        has_times = True
        # If the first times repeat, as years do in monthly data, the next column has finer steps.
        if cells.iloc[:100].is_unique:
            break
    return has_times


def _run_backwards(dates: Sequence[str]) -> bool:
    """Whether the dates fall under some reading of their days and months, and rise under none.

    >>> _run_backwards(["2017Q2", "2017Q1"]), _run_backwards(["01/02/2017", "02/01/2017"])
    (True, False)
    """
    # About a hundred dates, from the first to the last, are enough to show the order.
    sample = [date.strip() for date in [*dates[:: len(dates) // 100 + 1], *dates[-1:]]]
    falls = False
    for times, _ in _readings(list(filter(is_date, sample))):
        if times.is_monotonic_increasing:
            return False
        # Some exports list the newest day first, with the hours of each day in order.
        days = times.dt.normalize()
        days_fall = days.is_monotonic_decreasing and days.nunique() > 1
        falls = falls or times.is_monotonic_decreasing or days_fall
    return falls


def _first_gap(dates: Sequence[str]) -> int | None:
    """The first row that comes after a missing date, if every rising reading has such a row.

    >>> _first_gap(["2017-11", "2017-12", "2018-02"]), _first_gap(["2017Q3", "2017Q4", "2018Q1"])
    (2, None)
    """
    gaps = [
        _gaps(times, is_numbered)
        for times, is_numbered in _readings([date.strip() for date in dates[:_MOST_CHECKED]])
        if times.is_monotonic_increasing
    ]
    return int(gaps[0].argmax()) + 1 if gaps and all(gap.any() for gap in gaps) else None


def _skipped_steps(times: Any) -> Any:
    """Marks each step between the `times` that is a whole multiple, 2 or more, of the shortest."""
    steps = np.diff(np.asarray(times, float))
    multiples = steps / steps[steps > 0].min(initial=np.inf)
    return (multiples > 1.5) & np.isclose(multiples, multiples.round())


def _gaps(times: pd.Series, is_numbered: bool) -> Any:
    """Marks each step between rising `times` that skips a date.

    Nights, the change to summer time, and the days that a table of weekdays lacks are no gaps.
    `is_numbered` says that the times are numbered periods, such as 2017Q1, as in `_readings`.
    """
    date = times.dt
    hours = (times - times.iloc[0]).dt.total_seconds().to_numpy() / 3600
    steps = np.diff(hours)
    weekday = date.day_of_week.to_numpy()
    shortest = steps[steps > 0].min()
    if is_numbered:  # The numbers start again each year, so only steps within a year count.
        return _skipped_steps(hours) & (np.diff(date.year) == 0)
    if shortest >= 27 * 24:  # The steps are months or longer. Count months, which are uneven.
        return _skipped_steps(12 * date.year + date.month)
    if shortest >= 24:  # The steps are days or weeks. A weekday of 5 or 6 is in the weekend.
        skips_weekends = (weekday < 5).all() and (np.diff(weekday) < 0).any()
        return _skipped_steps(hours) & (not skips_weekends)
    # The steps are hours or shorter. A pause of over six hours that spans midnight is a night.
    is_overnight = (np.diff(date.day) != 0) & (steps > 6)
    # Clocks go forward by an hour early on a Sunday in March or April.
    is_summer_time = (weekday[1:] == 6) & (date.hour.to_numpy()[1:] <= 4)
    is_summer_time &= np.isclose(steps, shortest + 1) & date.month.isin([3, 4]).to_numpy()[1:]
    return _skipped_steps(hours) & ~is_overnight & ~is_summer_time


def _readings(dates: list[str]) -> Iterator[tuple[pd.Series, bool]]:
    """Yields the times under each reading that fits, and whether they are numbered, as 2017Q1 is.

    Quarters, months and weeks that go by number are read as if they were days of their year.
    """
    texts = pd.Series(dates, dtype=object)
    texts = texts.str.replace(r"(?i)^(\d{4})\W?[QMWH](\d+)$", r"\1 #\2", regex=True)
    texts = texts.str.replace(r"(?i)^[QH]?(\d)(?:Q|\W?)(\d{4})$", r"\2 #\1", regex=True)
    is_numbered = bool(texts.str.contains("#").any())
    for pattern, day_first in [("%Y #%j", False)] if is_numbered else _READINGS:
        with warnings.catch_warnings(action="ignore"):
            times = pd.to_datetime(
                texts, format=pattern, dayfirst=day_first, errors="coerce", utc=True
            )
        if times.notna().all() and times.nunique() > 1:
            yield times, is_numbered
