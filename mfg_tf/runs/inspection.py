"""The work of `mfg_tf.evaluate`: precise figures, finite populations and exports."""

from pathlib import Path
from typing import Any

import numpy as np

from mfg_tf.equilibrium import Equilibrium
from mfg_tf.evaluation.finite import finite_population
from mfg_tf.evaluation.verdict import judge
from mfg_tf.files import write_arrays, write_csv, write_json
from mfg_tf.game.terms import Names
from mfg_tf.results.series import path_rows, quantile_rows, series_of
from mfg_tf.results.simulation import Simulation

_NUMBERS_AN_EFFORT = 2**22
_CELLS = 2**21
"""The most in `paths.csv`, which is for spreadsheets. `paths.npz` has every path."""


def inspect_run(
    equilibrium: Equilibrium, output: Path, effort: int, players: list[int], paths: int, seed: int
) -> dict[str, Any]:
    problem, policy = equilibrium._problem, equilibrium._policy
    curvature = equilibrium._model.gain.curvature.numpy()
    verdict = judge(
        problem,
        policy,
        2**31 + seed,
        tolerance=equilibrium.config.tolerance,
        effort=effort,
        curvature=curvature,
    )
    populations = []
    for size in players:
        affordable = _NUMBERS_AN_EFFORT // (size * problem.steps * problem.dim)
        count = effort * int(np.clip(affordable, 4, 1024))
        found = finite_population(problem, policy, size, count, seed)
        cost, stderr = (None, None) if verdict.cost is None else found.cost
        populations.append(
            {"players": size, "cost": cost, "cost_stderr": stderr, "distance": found.distance}
        )
    figures = verdict.figures() | {"finite_populations": populations}
    write_json(output / "evaluation.json", figures)
    _write_paths(equilibrium.simulate(paths, seed), problem.names, output)
    write_csv(output / "history.csv", (record.scalars() for record in equilibrium.history))
    return figures


def _write_paths(simulation: Simulation, names: Names, output: Path) -> None:
    arrays = {key: getattr(simulation, key) for key in ("times", "means", "intercepts", "controls")}
    named = {f"named.{name}": values for name, values in simulation.named.items()}
    write_arrays(output / "paths.npz", arrays | named)
    times, series = simulation.times, series_of(names, simulation)
    paths = int(np.clip(_CELLS // (len(times) * (len(series) + 2)), 1, simulation.means.shape[1]))
    write_csv(output / "paths.csv", path_rows(times, series, paths))
    write_csv(output / "quantiles.csv", quantile_rows(times, series))
