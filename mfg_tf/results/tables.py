"""Results as pandas tables that are labelled with the game's own names.

These functions implement `act`, `moments`, `impulse_response`, `steady_state` and `vary` of an
`Equilibrium`. They check the user's input, ask the `Solution` for numbers, and label them. The
statistics of a quantity are its `mean`, the standard deviation `std` of its population average over
the common noise, and the players' root mean square distance from that average, its `spread`.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError, bad_value, suggestion
from mfg_tf.model.game import Model
from mfg_tf.results.labels import (
    Labels,
    Quantity,
    checked_times,
    component_labels,
    named_quantities,
    regime_index,
)
from mfg_tf.results.solution import STATISTICS, Solution


def act(solution: Solution, points: pd.DataFrame | Mapping[str, Any]) -> pd.DataFrame:
    """Evaluates the controls and prices at each row of `points`."""
    model = solution.model
    labels = Labels.of(model)
    inputs = labels.states + labels.means
    frame = _as_frame(points, inputs)
    _check_columns(solution, frame, inputs)
    values = np.column_stack([_numeric_column(frame, name, np.nan) for name in inputs])
    individual, means = np.hsplit(values.reshape(-1, len(inputs)), [len(labels.states)])
    states = means.copy()  # A factor, or a major player's state, equals its mean.
    states[:, labels.state_indices] = individual
    times = checked_times(model, "t", _numeric_column(frame, "t", 0))
    regimes = np.zeros(len(times), int)
    if model.chain:
        regimes[:] = [
            regime_index(model, regime, "points['regime']") for regime in frame["regime"].fillna("")
        ]
    if solution.linear:  # Times that have the same feedback then fall into one group.
        times = solution.linear.times_within_window(times)
    # Rows that have the same time and the same regime are evaluated together.
    pairs, groups = np.unique(np.column_stack([times, regimes]), axis=0, return_inverse=True)
    order = np.argsort(groups, kind="stable")
    ends = np.cumsum(np.bincount(groups))
    controls = np.empty([len(means), model.controls])
    for (time, regime), rows in zip(pairs, np.split(order, ends)[:-1], strict=True):
        controls[rows] = solution.control(time, states[rows], means[rows], int(regime))
    return pd.DataFrame(controls, frame.index, labels.controls)


def _check_columns(solution: Solution, frame: pd.DataFrame, inputs: list[str]) -> None:
    """Raises an `InputError` if the frame lacks a column that the feedback depends on."""
    is_required = dict(zip(inputs, solution.used_inputs(), strict=True))
    is_required["t"] = not solution.model.horizon.is_infinite
    if solution.model.chain:
        is_required["regime"] = True
    required = [name for name in is_required if is_required[name]]
    missing = [name for name in required if name not in frame.columns]
    if not missing:
        return
    message = f"points has no column {missing[0]!r}"
    if unknown := [name for name in map(str, frame.columns) if name not in is_required]:
        message += f", and the game has no use for {', '.join(map(repr, unknown[:8]))}"
    raise InputError(f"{message}; it needs {', '.join(required[:40])}")


def _as_frame(points: Any, inputs: list[str]) -> pd.DataFrame:
    """Converts the user's points to a DataFrame.

    In a dict, a number is repeated down its column, and an array `[n, size]` is split into the
    columns of a vector's components. An array `[n, 1]` may also stand for one of the scalar
    `inputs`.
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
            if name in inputs and np.shape(values)[1:] == (1,):
                columns[name] = np.ravel(values)
            elif np.ndim(values) == 2:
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


def _numeric_column(points: pd.DataFrame, name: str, default: float) -> Array:
    """Returns a column as finite floats, or the `default` in each row if it was left out."""
    if name not in points:
        return np.full(len(points), default, float)
    try:
        values = points[name].to_numpy(float)
    except (TypeError, ValueError):
        raise bad_value(f"points[{name!r}]", list(points[name]), "needs numbers") from None
    if not np.isfinite(values).all():
        row = points.index[int(np.argmin(np.isfinite(values)))]
        raise InputError(f"points[{name!r}] is not a finite number in row {row!r}")
    return values


def moments(solution: Solution, times: Array) -> pd.DataFrame:
    """Returns a row for each time, and a column for each component and statistic."""
    columns = pd.MultiIndex.from_product([component_labels(solution.model), STATISTICS])
    values = solution.moments(_quantities(solution.model), times) if len(times) else np.empty(0)
    return _by_time(values, times, columns)


def impulse_response(
    solution: Solution, noise: str, times: Array, most_paths: int | None = None
) -> pd.DataFrame:
    """Returns the change in each quantity's mean after a unit shock to a common noise at time 0."""
    model = solution.model
    names = model.noise_labels
    if noise not in names:
        advice = suggestion(str(noise), names) if names else "the game has none"
        raise bad_value("noise", noise, f"is not a common noise; {advice}")
    values = np.empty(0)
    if len(times):
        values = solution.impulse_response(
            names.index(noise), _quantities(model), times, most_paths
        )
    return _by_time(values, times, pd.Index(component_labels(model)))


def _quantities(model: Model) -> list[Quantity]:
    return list(named_quantities(model).values())


def _by_time(values: Array, times: Array, columns: pd.Index) -> pd.DataFrame:
    rows = values.reshape(len(times), len(columns))
    return pd.DataFrame(rows, pd.Index(times, name="t"), columns)


class KnownLimits(NamedTuple):
    """As much of a steady state as can be found."""

    table: pd.DataFrame
    """A row for each component and a column for each statistic. An unknown limit is NaN."""
    refusals: list[str]
    """The reason for each limit that is unknown."""


def steady_state(solution: Solution) -> pd.DataFrame:
    """Returns the table of limits, or raises an `InputError` if any of them is unknown."""
    if not solution.model.horizon.is_infinite:
        raise InputError(
            "steady_state needs game.horizon: infinite; for the end of this game, use moments"
        )
    table, refusals = known_limits(solution)
    if refusals:
        raise InputError("; ".join(refusals))
    return table


def known_limits(solution: Solution) -> KnownLimits:
    """Finds the limits that can be found, and explains the others instead of raising an error."""
    values, refusals = solution.limits(_quantities(solution.model))
    values = values + 0.0  # This turns −0 into 0.
    table = pd.DataFrame(values, component_labels(solution.model), list(STATISTICS))
    return KnownLimits(table, refusals)


def comparative_statics(
    model: Model,
    parameter: str,
    values: list[Any],
    outcomes: Iterable[tuple[dict[str, Any], Solution | None]],
) -> pd.DataFrame:
    """Tabulates the status, the costs and the final moments for each of a parameter's `values`.

    Each outcome is a run's summary and its solution, which is None if the solve failed. The
    columns have two levels. They come from the original game's `model`, so that they exist even if
    every solve fails. A missing entry is NaN.
    """
    summary_keys = _summary_keys(model, parameter)
    populations = [population.name for population in model.populations if population.name]
    rows = []
    for summary, solution in outcomes:
        row: dict[Any, Any] = {(key, ""): summary.get(key) for key in summary_keys}
        costs = summary.get("population_costs", {})
        row |= {("population_costs", name): costs.get(name) for name in populations}
        final, refusals = _final_moments(solution) if solution else ({}, [])
        rows.append(row | final | {("advice", ""): "; ".join([*summary["advice"], *refusals])})
    columns = [
        *((key, "") for key in summary_keys),
        *(("population_costs", name) for name in populations),
        *((label, statistic) for label in component_labels(model) for statistic in STATISTICS),
        ("advice", ""),
        *(column for row in rows for column in row),  # A parameter may change a vector's size.
    ]
    columns = list(dict.fromkeys(columns))
    labels = [value if np.isscalar(value) else str(value) for value in values]
    cells = [[np.nan if row.get(key) is None else row[key] for key in columns] for row in rows]
    return pd.DataFrame(cells, pd.Index(labels, name=parameter), pd.MultiIndex.from_tuples(columns))


def _summary_keys(model: Model, parameter: str) -> list[str]:
    """Lists the entries of a run's summary that are relevant to this game and this parameter."""
    keys = ["status", "cost", "cost_stderr"]
    if all(population.has_reward for population in model.populations):
        keys.append("reward")
    if model.horizon.is_infinite:
        keys.append("determinacy")
    if parameter == "players" or any(
        population.has_finitely_many_players for population in model.populations
    ):
        keys.append("mean_field_gap")
    return keys


def _final_moments(solution: Solution) -> tuple[dict[Any, Any], list[str]]:
    """Returns the moments at the horizon or in the steady state, and why any are unknown."""
    if solution.model.horizon.is_infinite:
        table, refusals = known_limits(solution)
        entries = {
            (label, statistic): table.at[label, statistic]
            for label in table.index
            for statistic in STATISTICS
        }
        return entries, refusals
    try:
        return dict(moments(solution, solution.times[-1:]).iloc[0].items()), []
    except InputError as error:
        return {}, [str(error)]
