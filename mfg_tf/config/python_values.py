"""Converting values of NumPy, pandas and the standard library to the plain ones they stand for.

A config or a call from Python may hold an `np.int64`, a `Fraction` or a `Series` wherever a number,
a list or a dict is meant. These functions let the rest of the code handle only the plain types.
"""

import math
import sys
from collections.abc import KeysView, ValuesView
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

_ROUNDING = 1e-12
"""The relative rounding error allowed in a whole number, such as one from `np.geomspace`."""


def is_labelled(value: Any) -> bool:
    """Whether `value` is a pandas Series or DataFrame. This does not import pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def as_python(value: Any) -> Any:
    """Converts a scalar of any library, a range or a dict's view. Other values are unchanged.

    >>> as_python(np.array(3)), as_python(Fraction(1, 2)), as_python(range(2))
    (3, 0.5, [0, 1])
    """
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and not value.ndim):
        value = value.item()
    if isinstance(value, Fraction | Decimal | np.floating):
        try:
            return float(value)
        except (ValueError, OverflowError):  # The caller then refuses it as not finite.
            return math.nan
    return list(value) if isinstance(value, range | KeysView | ValuesView) else value


def as_array(value: Any, key: str) -> Any:
    """Converts the array-like `value` at a config's dotted `key`.

    Numbers inside the game become a NumPy array, in which a masked entry is NaN. Anything else,
    such as names, becomes a list or a scalar.

    >>> as_array(np.array(["x", "v"]), "game.states")
    ['x', 'v']
    """
    array = np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else value
    array = np.array(array)
    if array.dtype.kind in "iuf" and array.ndim and key.startswith("game."):
        return array
    # A parameter that is an array of booleans is a mask, which formulas use as zeros and ones.
    if array.dtype.kind == "b" and array.ndim and ".parameters." in key:
        return array.astype(float)
    return np.frompyfunc(as_python, 1, 1)(array).tolist() if array.ndim else as_python(array)


def as_mapping(value: Any) -> Any:
    """Converts a Series to a dict by its index, and a DataFrame to a dict of its columns."""
    return dict(value.items()) if is_labelled(value) else value


def as_whole(value: Any) -> int | None:
    """Returns `value` as an int if it is a whole number up to rounding, and otherwise None.

    >>> as_whole(7.999999999999999), as_whole(np.int32(3)), as_whole(2.5), as_whole(True)
    (8, 3, None, None)
    """
    value = as_python(value)
    if isinstance(value, bool) or not isinstance(value, int | float):
        return None
    if isinstance(value, int):
        return value
    is_whole = math.isfinite(value) and math.isclose(value, round(value), rel_tol=_ROUNDING)
    return round(value) if is_whole else None
