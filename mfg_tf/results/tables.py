"""A feedback by name: what it does at some points, its coefficients, and its cost to go."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError, bad_value, suggestion
from mfg_tf.euler.problem import control
from mfg_tf.exact.law import Law
from mfg_tf.exact.law_selection import occupation_of
from mfg_tf.exact.values import value_hessian
from mfg_tf.methods.untrained import AffineSolver
from mfg_tf.results.labels import Labels, checked_times, feedback_matrix, regime_number
from mfg_tf.results.off_path import OffPath, is_along_path
from mfg_tf.solutions.solution import Solution

_UNSEEN = 1e-7
"""Of the coefficient on x: one on E[x] that is smaller is the solver's tolerance, and not read."""


def act(solution: Solution, points: pd.DataFrame | Mapping[str, Any]) -> pd.DataFrame:
    form, labels, given = solution.form, Labels.of(solution.form), _columns(points)
    frame, needed = given.columns, labels.states + labels.means
    read = np.any([_read(one) for one in solution.in_regimes], axis=0)
    is_read = dict(zip(needed, read, strict=True)) | {"t": not form.has_infinite_horizon}
    is_read |= {"regime": True} if form.chain else {}
    for name in (name for name, is_needed in is_read.items() if is_needed and name not in frame):
        spare = [one for one in map(str, frame) if one not in is_read]
        raise InputError(
            f"points has no column {name!r}"
            + f", and the game has no use for {', '.join(map(repr, spare[:8]))}" * bool(spare)
            + f"; it needs {', '.join([k for k in is_read if is_read[k]][:40])}"
        )
    values = np.column_stack([_numbers(given, name) for name in needed]).reshape(-1, len(needed))
    own, means = np.hsplit(values, [len(labels.own)])
    states = means.copy()
    states[:, labels.own] = own
    times = solution.held(checked_times(form, "t", _numbers(given, "t")))
    regimes = np.zeros(len(times), int)
    if form.chain:
        regimes[:] = [
            regime_number(form, one, "points['regime']") for one in given["regime"].fillna("")
        ]
    pairs, groups = np.unique(np.column_stack([times, regimes]), axis=0, return_inverse=True)
    controls = np.empty([len(values), form.controls])
    has_means = all(name in frame for name in labels.means)
    off_path = OffPath(solution) if has_means and is_along_path(solution) else None
    order = np.argsort(groups, kind="stable")
    ends = np.cumsum(np.bincount(groups))
    for (time, regime), rows in zip(pairs, np.split(order, ends)[:-1], strict=True):
        played = solution.in_regimes[int(regime)]
        intercepts = (off_path or played).intercepts(time, means[rows])
        controls[rows] = control(played.gains(np.array([time]))[0], states[rows], intercepts)
    return pd.DataFrame(controls, given.index, labels.controls)


def _columns(points: Any) -> pd.DataFrame:
    """A number stands for a whole column, and a vector's name for those of its components."""
    if isinstance(points, pd.DataFrame):
        if points.columns.has_duplicates:
            twice = points.columns[points.columns.duplicated()][0]
            raise InputError(f"points has two columns named {twice!r}; drop one")
        return points
    if not isinstance(points, Mapping | pd.Series):
        raise bad_value("points", points, "give a DataFrame, or a dict from names to values")
    columns: dict[Any, Any] = {}
    try:
        for name, values in dict(points).items():
            if np.ndim(values) == 2:
                stem, end = (str(name)[:-1], "]") if str(name).startswith("E[") else (name, "")
                columns |= {f"{stem}[{i}]{end}": one for i, one in enumerate(np.transpose(values))}
            else:
                columns[name] = values
        count = max((len(one) for one in columns.values() if np.ndim(one)), default=1)
        columns = {k: np.ravel(v)[0] if np.size(v) == 1 < count else v for k, v in columns.items()}
        return pd.DataFrame(columns, None if any(map(np.ndim, columns.values())) else [0])
    except ValueError:
        raise InputError("points: give each name one number, or lists of one length") from None


def _numbers(points: pd.DataFrame, name: str) -> Array:
    try:
        values = points[name].to_numpy(float) if name in points else np.zeros(len(points))
    except (TypeError, ValueError):
        raise bad_value(f"points[{name!r}]", list(points[name]), "needs numbers") from None
    if not np.isfinite(values).all():
        row = points.index[int(np.argmin(np.isfinite(values)))]
        raise InputError(f"points[{name!r}] is not a finite number in row {row!r}")
    return values


def _read(solution: Solution) -> list[bool]:
    """Whether the feedback reads each state, and each mean. A learnt one may read any mean."""
    own, gains = Labels.of(solution.form).own, np.abs(solution.policy.gain).max(axis=0)
    is_read = np.concatenate([gains[:, own] > 0, np.ones(gains.shape, bool)], axis=1)
    if solution.law:
        sizes = np.abs(feedback_matrix(solution, solution.problem.times)).max(axis=0)
        is_read[:, len(own) :] = sizes[:, len(own) : -1] > _UNSEEN * gains
    return list(np.ravel(is_read.any(axis=0)))


def policy(solution: Solution, time: float) -> pd.DataFrame:
    _law(solution, "policy")
    labels, (matrix,) = Labels.of(solution.form), feedback_matrix(solution, _time(solution, time))
    return pd.DataFrame(matrix, labels.controls, labels.columns)


def value_function(
    solution: Solution, time: float, population: str | None, regime: int
) -> pd.DataFrame:
    law, form = _law(solution, "value_function"), solution.form
    names = [one.name for one in form.populations]
    if population is not None and population not in filter(None, names):
        advice = suggestion(str(population), names) if names[0] else "leave it out"
        raise bad_value("population", population, f"the game has no such population; {advice}")
    payers = [i for i, name in enumerate(names) if population in (None, name)]
    law = occupation_of(law) if form.has_infinite_horizon else law
    (hessian,) = value_hessian(law, payers, regime)(law.clock.instants(_time(solution, time)))
    labels = Labels.of(form)
    kept = np.append(labels.own, np.arange(form.states, len(hessian)))
    hessian = hessian[np.ix_(kept, kept)]
    return pd.DataFrame((hessian + hessian.T) / 2, labels.columns, labels.columns)


def _time(solution: Solution, time: Any) -> Array:
    if len(times := checked_times(solution.form, "t", time)) != 1:
        raise bad_value("t", time, "give one time")
    return solution.held(times)


def _law(solution: Solution, table: str) -> Law:
    if solution.law:
        return solution.law
    if reason := AffineSolver().objection(solution.form):
        raise InputError(f"{table} needs an affine game, and {reason}; use act at some points")
    raise InputError(
        f"{table} needs the exact solution, and this run learnt its feedback; use act at some "
        "points, or solve the game with method: newton and no model.network"
    )
