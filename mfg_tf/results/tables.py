"""A feedback as labelled tables: its controls at given points, its coefficients and its value.

These functions implement `act`, `policy` and `value_function` of an `Equilibrium`. The feedback is
α = −(η x + h(m)), where x is a player's state, m is the population's mean, η is the gain and h is
the intercept.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError, bad_value, suggestion
from mfg_tf.euler.problem import control
from mfg_tf.exact.law import Law
from mfg_tf.exact.law_selection import occupation_of
from mfg_tf.exact.value_function import value_hessian
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.methods.untrained import AffineSolver
from mfg_tf.results.labels import Labels, checked_times, feedback_matrix, regime_index
from mfg_tf.results.off_path import OffPathFeedback, holds_only_on_path

_NEGLIGIBLE_COEFFICIENT = 1e-7
"""A coefficient on E[x] under this fraction of the one on x is within the solver's tolerance, so
users need not supply that mean."""


def act(solution: LinearFeedback, points: pd.DataFrame | Mapping[str, Any]) -> pd.DataFrame:
    """Evaluates the controls and prices at each row of `points`."""
    form = solution.form
    labels = Labels.of(form)
    frame = _as_frame(points)
    inputs = labels.states + labels.means
    _check_columns(solution, frame, inputs)
    values = np.column_stack([_numeric_column(frame, name) for name in inputs])
    individual, means = np.hsplit(values.reshape(-1, len(inputs)), [len(labels.states)])
    states = means.copy()  # A factor, or a major player's state, equals its mean.
    states[:, labels.state_indices] = individual
    times = solution.times_within_window(checked_times(form, "t", _numeric_column(frame, "t")))
    regimes = np.zeros(len(times), int)
    if form.chain:
        regimes[:] = [
            regime_index(form, regime, "points['regime']") for regime in frame["regime"].fillna("")
        ]
    has_means = all(name in frame.columns for name in labels.means)
    off_path = OffPathFeedback(solution) if has_means and holds_only_on_path(solution) else None
    # Rows that have the same time and the same regime are evaluated together.
    pairs, groups = np.unique(np.column_stack([times, regimes]), axis=0, return_inverse=True)
    order = np.argsort(groups, kind="stable")
    ends = np.cumsum(np.bincount(groups))
    controls = np.empty([len(means), form.controls])
    for (time, regime), rows in zip(pairs, np.split(order, ends)[:-1], strict=True):
        in_regime = solution.in_regimes[int(regime)]
        intercepts = (off_path or in_regime).intercepts(time, means[rows])
        controls[rows] = control(in_regime.gains(np.array([time]))[0], states[rows], intercepts)
    return pd.DataFrame(controls, frame.index, labels.controls)


def _check_columns(solution: LinearFeedback, frame: pd.DataFrame, inputs: list[str]) -> None:
    """Raises an `InputError` if the frame lacks a column that the feedback depends on."""
    is_used = np.any([_used_inputs(regime) for regime in solution.in_regimes], axis=0)
    is_required = dict(zip(inputs, is_used, strict=True))
    is_required["t"] = not solution.form.horizon.is_infinite
    if solution.form.chain:
        is_required["regime"] = True
    required = [name for name in is_required if is_required[name]]
    missing = [name for name in required if name not in frame.columns]
    if not missing:
        return
    message = f"points has no column {missing[0]!r}"
    if unknown := [name for name in map(str, frame.columns) if name not in is_required]:
        message += f", and the game has no use for {', '.join(map(repr, unknown[:8]))}"
    raise InputError(f"{message}; it needs {', '.join(required[:40])}")


def _as_frame(points: Any) -> pd.DataFrame:
    """Converts the user's points to a DataFrame.

    In a dict, a number is repeated down its column, and an array `[n, size]` is split into the
    columns of a vector's components.
    """
    if isinstance(points, pd.DataFrame):
        if points.columns.has_duplicates:
            duplicate = points.columns[points.columns.duplicated()][0]
            raise InputError(f"points has two columns named {duplicate!r}; drop one")
        return points
    if not isinstance(points, Mapping | pd.Series):
        raise bad_value("points", points, "give a DataFrame, or a dict from names to values")
    columns: dict[Any, Any] = {}
    try:
        for name, values in dict(points).items():
            if np.ndim(values) == 2:
                # Component 0 of the mean E[x] is labelled E[x[0]].
                stem, end = (str(name)[:-1], "]") if str(name).startswith("E[") else (name, "")
                for i, column in enumerate(np.transpose(values)):
                    columns[f"{stem}[{i}]{end}"] = column
            else:
                columns[name] = values
        n_rows = max((len(column) for column in columns.values() if np.ndim(column)), default=1)
        columns = {
            name: np.ravel(column)[0] if np.size(column) == 1 < n_rows else column
            for name, column in columns.items()
        }
        return pd.DataFrame(columns, None if any(map(np.ndim, columns.values())) else [0])
    except ValueError:
        raise InputError("points: give each name one number, or lists of one length") from None


def _numeric_column(points: pd.DataFrame, name: str) -> Array:
    """Returns a column as finite floats, or zeros if the column was left out."""
    try:
        values = points[name].to_numpy(float) if name in points else np.zeros(len(points))
    except (TypeError, ValueError):
        raise bad_value(f"points[{name!r}]", list(points[name]), "needs numbers") from None
    if not np.isfinite(values).all():
        row = points.index[int(np.argmin(np.isfinite(values)))]
        raise InputError(f"points[{name!r}] is not a finite number in row {row!r}")
    return values


def _used_inputs(solution: LinearFeedback) -> list[bool]:
    """Whether the feedback depends on each state, and then on each mean.

    Unless the solution is exact, it is assumed to depend on every mean.
    """
    indices = Labels.of(solution.form).state_indices
    gains = np.abs(solution.policy.gain).max(axis=0)
    is_used = np.concatenate([gains[:, indices] > 0, np.ones(gains.shape, bool)], axis=1)
    if solution.law:
        sizes = np.abs(feedback_matrix(solution, solution.problem.times)).max(axis=0)
        is_used[:, len(indices) :] = sizes[:, len(indices) : -1] > _NEGLIGIBLE_COEFFICIENT * gains
    return list(np.ravel(is_used.any(axis=0)))


def policy(solution: LinearFeedback, time: float) -> pd.DataFrame:
    """Returns each control's coefficients on the states, the means and the constant 1."""
    _require_exact_law(solution, "policy")
    labels = Labels.of(solution.form)
    (matrix,) = feedback_matrix(solution, _single_time(solution, time))
    return pd.DataFrame(matrix, labels.controls, labels.columns)


def value_function(
    solution: LinearFeedback, time: float, population: str | None, regime: int
) -> pd.DataFrame:
    """Returns the symmetric V for which the cost-to-go is ½ wᵀV w, where w = (x, m, 1).

    If `population` is None, the costs of all populations are summed.
    """
    law = _require_exact_law(solution, "value_function")
    form = solution.form
    names = [group.name for group in form.populations]
    if population is not None and population not in filter(None, names):
        advice = suggestion(str(population), names) if names[0] else "leave it out"
        raise bad_value("population", population, f"the game has no such population; {advice}")
    included = [i for i, name in enumerate(names) if population in (None, name)]
    law = occupation_of(law) if form.horizon.is_infinite else law
    hessian_at = value_hessian(law, included, regime)
    (hessian,) = hessian_at(law.clock.instants(_single_time(solution, time)))
    labels = Labels.of(form)
    kept = np.append(labels.state_indices, np.arange(form.states, len(hessian)))
    hessian = hessian[np.ix_(kept, kept)]
    return pd.DataFrame((hessian + hessian.T) / 2, labels.columns, labels.columns)


def _single_time(solution: LinearFeedback, time: Any) -> Array:
    """Validates one time, and maps it to a time within the solution that has the same feedback."""
    times = checked_times(solution.form, "t", time)
    if len(times) != 1:
        raise bad_value("t", time, "give one time")
    return solution.times_within_window(times)


def _require_exact_law(solution: LinearFeedback, caller: str) -> Law:
    """Returns the exact moments of an affine solution, or explains why `caller` cannot be used."""
    if solution.law:
        return solution.law
    if reason := AffineSolver().objection(solution.form):
        raise InputError(f"{caller} needs an affine game, and {reason}; use act at some points")
    raise InputError(
        f"{caller} needs the exact solution, and this run learnt its feedback; use act at some "
        "points, or solve the game with method: newton and no model.network"
    )
