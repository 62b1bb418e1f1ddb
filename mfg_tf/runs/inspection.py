"""The work of `mfg_tf.evaluate`: precise figures, finite populations and exports."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mfg_tf.evaluation.finite import finite_population
from mfg_tf.evaluation.verdict import judge
from mfg_tf.files import write_arrays, write_csv, write_json

if TYPE_CHECKING:
    from mfg_tf.feedback.equilibrium import Equilibrium

_NUMBERS_AN_EFFORT = 2**22


def inspect_run(
    equilibrium: "Equilibrium", output: Path, effort: int, players: list[int], paths: int, seed: int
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
    arrays = dict(vars(equilibrium.simulate(paths, seed)))
    named = {f"named.{name}": values for name, values in arrays.pop("named").items()}
    write_arrays(output / "paths.npz", arrays | named)
    write_csv(output / "history.csv", (record.scalars() for record in equilibrium.history))
    return figures
