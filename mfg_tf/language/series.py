"""Data that is read through time: `interp(t, times, values)`, and `load[t]` in discrete time.

Both are piecewise linear interpolation in a table. This module checks that the table covers the
times of the game, since a series that is dated in other units would otherwise be read as constant.

A formula's `reads` are the kinds of variable on which it depends, so `{TIME}` means t alone. Its
`value` is None unless it is a constant. An `Ambiguity` is a doubtful reading, which the parser
refuses, or only warns of if it `is_commonly_meant`.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import bad_value
from mfg_tf.language import tensors
from mfg_tf.language.formulas import TIME, Formula, constant, walk
from mfg_tf.language.notation import Ambiguity

_SAMPLED_TIMES = 1000
"""How many times of a continuous horizon are checked. More would find a briefer fault, slowly."""
_SAMPLED_POINTS = 101
"""At how many times the first argument of `interp` is evaluated, to find its range."""
_WHOLE_TOLERANCE = 1e-9
"""An index may differ from a whole number by this much, which allows for rounding."""
_MOST_KNOTS_OF_A_RAMP = 4
"""A broken line with no more knots than this may describe a change that is meant to come
after the horizon, as in a sweep over its date."""


class Timeline:
    """Builds lookups in series while no finite horizon is known, so their times go unchecked."""

    def row(self, name: str, table: Formula, position: Formula) -> Formula:
        """Returns the row of `table` at a `position` that depends on time, as in `load[t]`.

        It is built as the broken line through the rows, which is exact at whole positions.
        """
        if table.value is None or not table.shape or position.reads != {TIME} or position.shape:
            raise ValueError(
                "an index must be a whole number, or a formula of t that picks the row of a "
                "parameter; for a product, write a * (…)"
            )
        # The last row is repeated, so that a table of one row is a broken line too.
        rows = np.concatenate([table.value, table.value[-1:]])
        return tensors.call("interp", [position, constant(np.arange(len(rows))), constant(rows)])

    def check_at_horizon(self, key: str, value: Any, terminal_cost: Formula) -> None:
        """Refuses the terminal cost `value` at `key` if it needs a row that a table lacks."""

    def ambiguity_of_knots(self, points: Formula, knots: Formula) -> Ambiguity | None:
        """Checks `interp(points, knots, …)`, whose knots may be years, hours or row numbers."""
        return None


@dataclass
class FiniteTimeline(Timeline):
    """The times from 0 to a finite `horizon` T, which each series must cover."""

    horizon: float
    is_discrete: bool
    is_horizon_given: bool
    """Whether the user wrote the horizon, as opposed to leaving it at its default."""
    _missing_at_horizon: dict[Formula, str] = field(default_factory=dict)
    """The lookups that have no row for t = T, each with the error that a terminal cost gets."""

    def row(self, name: str, table: Formula, position: Formula) -> Formula:
        """Also refuses a table that lacks a row for some time before T."""
        lookup = super().row(name, table, position)
        count = round(self.horizon) if self.is_discrete else _SAMPLED_TIMES
        times_before_end = np.arange(count) * (self.horizon / count)
        if problem := _missing_row(name, table, position, times_before_end):
            raise ValueError(problem)
        if problem := _missing_row(name, table, position, np.array([self.horizon])):
            self._missing_at_horizon[lookup] = problem
        return lookup

    def check_at_horizon(self, key: str, value: Any, terminal_cost: Formula) -> None:
        """Refuses a terminal cost that has a lookup with no row for t = T."""
        for node in walk(terminal_cost) if self._missing_at_horizon else ():
            if node in self._missing_at_horizon:
                raise bad_value(key, value, self._missing_at_horizon[node])

    def ambiguity_of_knots(self, points: Formula, knots: Formula) -> Ambiguity | None:
        """Returns an ambiguity if the game reaches none of the series, or only its first piece."""
        if points.reads != {TIME} or knots.value is None:
            return None
        times = knots.value
        asked = _values(points, np.linspace(0, self.horizon, _SAMPLED_POINTS))
        low, high = asked.min(), asked.max()
        distance = max(times[0] - high, low - times[-1])  # It is negative if the ranges overlap.
        span = f"its times run from {times[0]:g} to {times[-1]:g}"
        if distance >= 0:
            reading = "a constant"
            problem = f"{span}, and it is read from {low:g} to {high:g}, where it is constant"
        elif len(times) > 2 and high <= times[1]:
            reading = "its first two values alone"
            problem = f"{span}, and only the first two are reached, since it is read up to {high:g}"
        else:
            return None
        start = "t" if not times[0] else f"t + {times[0]:.12g}".replace("+ -", "- ")
        fix = (
            f"{problem}. To use the whole series, write interp({start}, …) with horizon: "
            f"{times[-1] - times[0]:.12g}. To use only a part of it, give only that part"
        )
        is_ramp = len(times) <= _MOST_KNOTS_OF_A_RAMP and distance <= high - low
        return Ambiguity(reading, fix, is_commonly_meant=is_ramp and self.is_horizon_given)


def _missing_row(name: str, table: Formula, position: Formula, times: Array) -> str | None:
    """Says why `position` picks no row of the `table` at one of the `multiplied`, if that is so."""
    positions, rows = _values(position, times), table.shape[0]
    is_whole = np.abs(positions - positions.round()) < _WHOLE_TOLERANCE
    if not is_whole.all():
        first = is_whole.argmin()
        return (
            f"the index of {name} is {positions[first]:g} at t = {times[first]:g}, which is "
            f"not a whole number; write {name}[floor(…)] to hold each row until the next, or "
            "interp(t, times, values) for the line through them"
        )
    is_inside = (positions.round() >= 0) & (positions.round() < rows)
    if is_inside.all():
        return None
    first = is_inside.argmin()
    return (
        f"{name} has the rows 0 to {rows - 1}, and row {positions[first]:g} is needed at "
        f"t = {times[first]:g}; give it more rows, change game.horizon, or hold the first and "
        f"last rows with {name}[clip(…, 0, {rows - 1})]"
    )


def _values(formula: Formula, times: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.ravel(formula.evaluate(times))
