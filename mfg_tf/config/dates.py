"""Dates and times in a table. They label its rows, so only their order is ever needed."""

import re
import warnings
from collections.abc import Sequence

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
DATE = re.compile(
    rf"(?<![\w.])(?:(?:{_DAY})(?:[T_ ]{_CLOCK}|T\d{{2,6}}Z?)?|{_CLOCK})(?![\w.])",
    re.IGNORECASE | re.VERBOSE,
)
"""It treats all digits alike, so it also matches a date whose digits have been replaced."""

_READINGS = (("mixed", False), ("mixed", True), ("%b-%y", False), ("%Y #%j", False))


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
    sample = [*dates[:: len(dates) // 100 + 1], *dates[-1:]]
    texts = pd.Series([date.strip() for date in sample if is_date(date.strip())], dtype=object)
    # Quarters, months and weeks are put in order as if they were days of their year.
    texts = texts.str.replace(r"(?i)^(\d{4})\W?[QMWH](\d+)$", r"\1 #\2", regex=True)
    texts = texts.str.replace(r"(?i)^[QH]?(\d)(?:Q|\W?)(\d{4})$", r"\2 #\1", regex=True)
    falls = False
    for pattern, day_first in _READINGS:
        if pattern == "mixed" and texts.str.contains("#").any():
            continue
        with warnings.catch_warnings(action="ignore"):
            times = pd.to_datetime(
                texts, format=pattern, dayfirst=day_first, errors="coerce", utc=True
            )
        if times.isna().any() or times.nunique() < 2:
            continue
        if times.is_monotonic_increasing:
            return False
        # Some exports list the newest day first, with the hours of each day in order.
        days = times.dt.normalize()
        falls |= times.is_monotonic_decreasing or (
            days.is_monotonic_decreasing and days.nunique() > 1
        )
    return falls
