"""Comparative statics: a row for each value of a parameter."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from mfg_tf.base.errors import InputError
from mfg_tf.quadratic.form import Form
from mfg_tf.results.moments import FIGURES, labels_of, moments
from mfg_tf.results.steady_state import known_limits
from mfg_tf.solutions.solution import Solution


def comparison(
    form: Form,
    name: str,
    values: list[Any],
    outcomes: Iterable[tuple[dict[str, Any], Solution | None]],
) -> pd.DataFrame:
    """From each one's summary and any solution."""
    rows, payers = [], [one.name for one in form.populations if one.name]
    figures = ["status", "cost", "cost_stderr"]
    figures += ["reward"] * all(one.has_reward for one in form.populations)
    figures += ["determinacy"] * form.has_infinite_horizon
    figures += ["mean_field_gap"] * (name == "players" or any(x.is_few for x in form.populations))
    for summary, solution in outcomes:
        row: dict[Any, Any] = {(key, ""): summary.get(key) for key in figures}
        row |= {("population_costs", k): summary.get("population_costs", {}).get(k) for k in payers}
        final, refusals = _final_moments(solution) if solution else ({}, [])
        rows.append(row | final | {("advice", ""): "; ".join([*summary["advice"], *refusals])})
    fixed = [*((key, "") for key in figures), *(("population_costs", one) for one in payers)]
    named = [(label, figure) for label in labels_of(form) for figure in FIGURES]
    keys = [*dict.fromkeys([*fixed, *named, ("advice", ""), *(k for row in rows for k in row)])]
    index = pd.Index([one if np.isscalar(one) else str(one) for one in values], name=name)
    cells = [[np.nan if row.get(key) is None else row[key] for key in keys] for row in rows]
    return pd.DataFrame(cells, index, pd.MultiIndex.from_tuples(keys))


def _final_moments(solution: Solution) -> tuple[dict[Any, Any], list[str]]:
    """Those that can be known, and why the others cannot."""
    if solution.form.has_infinite_horizon:
        table, refusals = known_limits(solution)
        return {(name, k): table.at[name, k] for name in table.index for k in FIGURES}, refusals
    try:
        return dict(moments(solution, np.array([solution.form.horizon])).iloc[0].items()), []
    except InputError as error:
        return {}, [str(error)]
