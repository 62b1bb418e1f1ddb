"""Comparative statics: the table of `Equilibrium.vary`, with one row for each parameter value."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from mfg_tf.base.errors import InputError
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.moments.calculator import STATISTICS, component_labels, moments
from mfg_tf.moments.steady_state import known_limits
from mfg_tf.quadratic.form import Form


def comparative_statics(
    form: Form,
    parameter: str,
    values: list[Any],
    outcomes: Iterable[tuple[dict[str, Any], LinearFeedback | None]],
) -> pd.DataFrame:
    """Tabulates the status, the costs and the final moments for each of a parameter's `values`.

    Each outcome is a run's summary and its solution, which is None if the solve failed. The
    columns have two levels. They come from the original game `form`, so that they exist even if
    every solve fails. A missing entry is NaN.
    """
    summary_keys = _summary_keys(form, parameter)
    populations = [population.name for population in form.populations if population.name]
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
        *((label, statistic) for label in component_labels(form) for statistic in STATISTICS),
        ("advice", ""),
        *(column for row in rows for column in row),  # A parameter may change a vector's size.
    ]
    columns = list(dict.fromkeys(columns))
    labels = [value if np.isscalar(value) else str(value) for value in values]
    cells = [[np.nan if row.get(key) is None else row[key] for key in columns] for row in rows]
    return pd.DataFrame(cells, pd.Index(labels, name=parameter), pd.MultiIndex.from_tuples(columns))


def _summary_keys(form: Form, parameter: str) -> list[str]:
    """Lists the entries of a run's summary that are relevant to this game and this parameter."""
    keys = ["status", "cost", "cost_stderr"]
    if all(population.has_reward for population in form.populations):
        keys.append("reward")
    if form.horizon.is_infinite:
        keys.append("determinacy")
    if parameter == "players" or any(
        population.has_finitely_many_players for population in form.populations
    ):
        keys.append("mean_field_gap")
    return keys


def _final_moments(solution: LinearFeedback) -> tuple[dict[Any, Any], list[str]]:
    """Returns the moments at the horizon or in the steady state, and why any are unknown."""
    if solution.form.horizon.is_infinite:
        table, refusals = known_limits(solution)
        entries = {
            (label, statistic): table.at[label, statistic]
            for label in table.index
            for statistic in STATISTICS
        }
        return entries, refusals
    try:
        return dict(moments(solution, np.array([solution.form.end_time])).iloc[0].items()), []
    except InputError as error:
        return {}, [str(error)]
