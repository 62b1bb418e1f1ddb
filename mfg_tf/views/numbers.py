"""A figure, with no more digits than its uncertainty allows."""

import math

_MOST_DIGITS = 10
_NOTHING = 1e-20
"""A standard error under this is what rounding leaves of 0, once squared."""


def rounded(value: float, stderr: float | None) -> str:
    """The standard error keeps one digit, and the value ends on that one.

    >>> rounded(2.02503, 0.00041), rounded(-7.9502e-07, 2e-06), rounded(15234.0, 96)
    ('2.0250 ± 0.0004', '-1e-06 ± 2e-06', '15200 ± 100')
    >>> rounded(0.25, 1e-35)
    '0.25'
    """
    if not stderr or not math.isfinite(value + stderr):
        return f"{value:.6g}"
    if stderr < max(abs(value) * 10**-_MOST_DIGITS, _NOTHING):  # It is only rounding.
        return f"{value:.6g}"
    place = int(f"{stderr:.0e}".partition("e")[2])
    value, stderr = round(value, -place) + 0.0, float(f"{stderr:.0e}")
    if place >= -5 and stderr >= 1e-5 and max(abs(value), stderr) < 1e7:
        return f"{value:.{max(-place, 0)}f} ± {stderr:.{max(-place, 0)}f}"
    if not value:
        return f"0 ± {stderr:.0e}"
    exponent = math.floor(math.log10(abs(value)))
    text = (
        f"{value:.{max(-place, 0)}f}"
        if -3 <= exponent < 7
        else f"{value:.{max(exponent - place, 0)}e}"
    )
    return f"{text} ± {stderr:.0e}"
