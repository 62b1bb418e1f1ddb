"""The work of `mfg_tf.evaluate`: precise figures, finite populations and exports."""

from pathlib import Path
from typing import Any

import numpy as np

from mfg_tf.evaluation.judging import with_players
from mfg_tf.files import write_arrays, write_csv, write_json
from mfg_tf.game.deciders import has_finite_form
from mfg_tf.game.form import Form
from mfg_tf.results.result import Result
from mfg_tf.results.series import path_columns, quantile_columns, series_of
from mfg_tf.results.simulation import Simulation, simulate
from mfg_tf.runs.splits import verdict_on_run

_CELLS = 2**21
"""The most in `paths.csv`, which is for spreadsheets. `paths.npz` has every path."""


def inspect_run(
    result: Result, output: Path, effort: int, players: list[int], paths: int, seed: int
) -> dict[str, Any]:
    solution, populations = result.solution, []
    verdict = verdict_on_run(
        solution, result.history, 2**31 + seed, result.config.tolerance, effort
    )
    for size in players * has_finite_form(solution.form):
        found = with_players(solution, size, seed, effort)
        cost, stderr = (None, None) if verdict.cost is None else found.cost
        own = {"players": size, "cost": cost, "cost_stderr": stderr, "distance": found.distance}
        is_reward = verdict.is_reward and cost is not None
        populations.append(
            own | ({"reward": -found.cost.value, "reward_stderr": stderr} if is_reward else {})
        )
    figures = verdict.figures() | {"finite_populations": populations}
    write_json(output / "evaluation.json", figures)
    _write_paths(simulate(solution, np.random.default_rng(seed), paths), solution.form, output)
    write_csv(output / "history.csv", [record.scalars() for record in result.history])
    return figures


def _write_paths(simulation: Simulation, form: Form, output: Path) -> None:
    arrays = {key: getattr(simulation, key) for key in ("times", "means", "intercepts", "controls")}
    named = {f"named.{name}": values for name, values in simulation.named.items()}
    write_arrays(output / "paths.npz", arrays | named)
    times, series = simulation.times, series_of(form, simulation)
    paths = int(np.clip(_CELLS // (len(times) * (len(series) + 2)), 1, simulation.means.shape[1]))
    write_csv(output / "paths.csv", path_columns(times, series, paths))
    write_csv(output / "quantiles.csv", quantile_columns(times, series))
