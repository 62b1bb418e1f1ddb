"""Dates and times in a table. They label its rows, so only their order and steps are needed."""

import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

_MONTH = r"(?:jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]{0,6}\.?"
_DAY = rf"""
      \d{{4}}(?P<after_year>[-/.])\d\d?(?P=after_year)\d\d?            # 2017-06-19
    | \d\d?(?P<after_day>[-/.])\d\d?(?P=after_day)(?:\d{{4}}|\d\d)     # 19.06.2017, 6/19/17
    | (?:\d\d?\.?[- ]?)?{_MONTH}[- ]?(?:\d\d?,?[ ])?(?:\d{{4}}|\d\d)   # 19 Jun 2017, Jun-17
    | \d\d?-{_MONTH} | \d{{4}}[- ]{_MONTH}(?:[- ]\d\d)?                # 19-Jun, 2017-Jun
    | \d{{4}}[-/]\d\d | \d\d[-/]\d{{4}} | \d{{8}}(?=T)                 # 2017-06, 06/2017
    | \d{{4}}[-: ]?[QMWH]\d\d? | [QH]\d[-/ ]?\d{{4}} | \dQ\d{{2,4}}    # 2017Q1, Q1 2017, 1Q17
"""
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?:[ ]?[AP]M)?(?:[ ]?(?:Z|UTC|GMT|CES?T|[+-]\d\d:?\d\d))?"
_WEEKDAY = r"(?:[a-z]{3,6}day,[ ])?"
DATE = re.compile(
    rf"(?<![\w.])(?:{_WEEKDAY}(?:{_DAY})(?:[T_ ]{_CLOCK}|T\d{{2,6}}Z?)?|{_CLOCK})(?![\w.])",
    re.IGNORECASE | re.VERBOSE,
)
"""It treats all digits alike, so it also matches a date whose digits have been replaced."""

_READINGS = (("mixed", False), ("mixed", True), ("%b-%y", False))
_MOST_CHECKED = 10_000
"""Only so many dates are searched for a gap, since some forms are slow to parse."""


def is_date(cell: str) -> bool:
    """
    >>> [is_date(cell) for cell in ("19.06.2017", "2017Q1", "Jun 19, 2017 9:30 PM", "1.234.567")]
    [True, True, True, False]
    """
    return bool(DATE.fullmatch(cell))


def run_backwards(dates: Sequence[str]) -> bool:
    """Whether the dates fall under some reading of their days and months, and rise under none.

    >>> run_backwards(["2017Q2", "2017Q1"]), run_backwards(["01/02/2017", "02/01/2017"])
    (True, False)
    """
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


def first_gap(dates: Sequence[str]) -> int | None:
    """The first row that comes after a missing date, if every rising reading has such a row.

    >>> first_gap(["2017-11", "2017-12", "2018-02"]), first_gap(["2017Q3", "2017Q4", "2018Q1"])
    (2, None)
    """
    gaps = [
        _gaps(times, is_numbered)
        for times, is_numbered in _readings([date.strip() for date in dates[:_MOST_CHECKED]])
        if times.is_monotonic_increasing
    ]
    return int(gaps[0].argmax()) + 1 if gaps and all(gap.any() for gap in gaps) else None


def skipped_steps(times: Any) -> Any:
    """For each step between the `times`, whether it is a multiple of the shortest, and longer."""
    steps = np.diff(np.asarray(times, float))
    multiples = steps / steps[steps > 0].min(initial=np.inf)
    return (multiples > 1.5) & np.isclose(multiples, multiples.round())


def _gaps(times: pd.Series, is_numbered: bool) -> Any:
    """For each step, whether it skips a date. Closed markets and summer time skip none."""
    date = times.dt
    hours = (times - times.iloc[0]).dt.total_seconds().to_numpy() / 3600
    steps, weekday = np.diff(hours), date.day_of_week.to_numpy()
    shortest = steps[steps > 0].min()
    if is_numbered:
        return skipped_steps(hours) & (np.diff(date.year) == 0)
    if shortest >= 27 * 24:
        return skipped_steps(12 * date.year + date.month)
    if shortest >= 24:
        skips_weekends = (weekday < 5).all() and (np.diff(weekday) < 0).any()
        return skipped_steps(hours) & (not skips_weekends)
    is_overnight = (np.diff(date.day) != 0) & (steps > 6)
    is_summer_time = (weekday[1:] == 6) & (date.hour.to_numpy()[1:] <= 4)
    is_summer_time &= np.isclose(steps, shortest + 1) & date.month.isin([3, 4]).to_numpy()[1:]
    return skipped_steps(hours) & ~is_overnight & ~is_summer_time


def _readings(dates: list[str]) -> Iterator[tuple[pd.Series, bool]]:
    """The times under each reading that fits, and whether they are numbered parts of a year.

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
