"""The user's names for the entries of a feedback, and the times at which one may be asked for."""

from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError, bad_value, suggestion
from mfg_tf.config.python_values import as_python, is_labelled
from mfg_tf.language.formulas import CONTROLS, MEAN_CONTROLS
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.pieces import Variables
from mfg_tf.quadratic.terms import components
from mfg_tf.quadratic.vectors import Unchecked, Vector
from mfg_tf.solutions.solution import Solution

_ROUNDING = 1e-9
"""Of the horizon: how far outside it a time may fall."""


class Labels(NamedTuple):
    """One for each component."""

    states: list[str]
    """Those in which players differ, which a major player's do not."""
    means: list[str]
    """The mean of each state, and then the factors."""
    controls: list[str]
    """The prices follow them."""
    own: Array
    """Where the `states` are among the coordinates."""

    @classmethod
    def of(cls, form: Form) -> "Labels":
        states, controls, factors, prices = map(components, form.names)
        own = np.flatnonzero(form.shares[: form.states] < 1)
        means = [f"E[{one}]" if i in own else one for i, one in enumerate(states)]
        return cls([states[i] for i in own], [*means, *factors], [*controls, *prices], own)

    @property
    def columns(self) -> list[str]:
        return [*self.states, *self.means, "1"]


def _with_own(form: Form) -> Variables:
    return form.observed() | form.symbols.states | form.symbols.controls


def named_in(form: Form, table: Callable[[Form], Variables] = _with_own) -> dict[str, list[Vector]]:
    """What each name of the results is, in each regime."""
    each = [table(one) for one in form.in_regimes]
    names = (name for name in each[0] if all(name in one for one in each))
    return {name: [Unchecked([(name, one[name])]) for one in each] for name in names}


def reads_controls(vectors: list[Vector]) -> bool:
    return any(one.reads & {CONTROLS, MEAN_CONTROLS} for one in vectors)


def regime_number(form: Form, regime: Any, name: str = "regime") -> int:
    """Its place, from its name or its number. With None it is the first."""
    regime = as_python(regime)
    if regime is None:
        return form.first_regime
    if not form.chain:
        raise bad_value(name, regime, "the game has no regimes; leave it out")
    names = form.chain.names
    if isinstance(regime, str) and regime in names:
        return names.index(regime)
    if isinstance(regime, Real) and not isinstance(regime, bool) and regime in form.chain.numbers:
        return form.chain.numbers.index(int(float(regime)))
    raise bad_value(name, regime, f"is not a regime; {suggestion(str(regime), names)}")


def in_order_of_coordinates(form: Form, argument: str, points: Any) -> Any:
    """Reads a pandas table by its labels, if they are the game's names. Others go by position."""
    if not is_labelled(points):
        return points
    labels = [str(label) for label in points.axes[-1]]
    names = components(form.names.states | form.names.factors)
    means = [f"E[{name}]" if f"E[{name}]" in labels else name for name in names]
    spellings = [means, names] if argument == "means" else [names, means]
    for wanted in spellings:
        if set(wanted) <= set(labels):
            return points.take([labels.index(name) for name in wanted], axis=points.ndim - 1)
    if not set(map(str.casefold, labels)).isdisjoint(map(str.casefold, [*names, *means])):
        raise InputError(
            f"{argument} is labelled {', '.join(labels[:40])}, and needs {', '.join(names[:40])}"
        )
    return points


def feedback_matrix(solution: Solution, times: Array) -> Array:
    """An exact affine solution's controls on `Labels.columns`, as `[times, controls, columns]`."""
    law = solution.case
    assert law is not None
    gain, mean_gain = (
        one(law.clock.instants(solution.control_times(times))) for one in law.feedback
    )
    parts = -gain[..., Labels.of(law.form).own], gain - mean_gain[..., :-1], -mean_gain[..., -1:]
    return np.concatenate(parts, axis=-1) + 0.0


def checked_times(form: Form, name: str, times: Any) -> Array:
    try:
        if np.asarray(times).dtype.kind in "mMc":  # Dates, or complex numbers.
            raise TypeError
        values = np.atleast_1d(np.asarray(times, float))
    except (TypeError, ValueError, OverflowError):
        raise bad_value(name, times, "needs numbers") from None
    if values.ndim > 1:
        raise bad_value(name, times, "give one time, or a flat list of them")
    if form.has_infinite_horizon:
        if not (is_inside := (values >= 0) & np.isfinite(values)).all():
            span = "must be finite, and not negative; steady_state gives the limit"
            raise bad_value(name, float(values[np.argmin(is_inside)]), span)
        return values
    is_inside = np.abs(values / form.horizon - 0.5) <= 0.5 + _ROUNDING
    if not is_inside.all():
        span = f"must be from 0 to the horizon, {form.horizon:g}"
        raise bad_value(name, float(values[np.argmin(is_inside)]), span)
    return np.clip(values, 0, form.horizon)
