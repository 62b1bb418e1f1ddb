"""The work of `mfg-tf evaluate`: a precise verdict, finite populations and simulated paths."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from mfg_tf.methods.choice import method_named
from mfg_tf.methods.protocol import Judging
from mfg_tf.model.game import Model
from mfg_tf.numerics.simulation import Noise
from mfg_tf.quadratic.deciders import has_n_player_version
from mfg_tf.results.simulation import (
    Simulation,
    path_columns,
    quantile_columns,
    series_of,
    simulate,
)
from mfg_tf.results.solution import Result
from mfg_tf.storage.files import (
    OutputFolder,
    Recogniser,
    csv_bytes,
    csv_header,
    json_bytes,
    read_arrays,
    save_arrays,
)
from mfg_tf.verdict.judging import play_with_finite_population

_MOST_CELLS = 2**21
"""The size of `paths.csv` is limited so that a spreadsheet can open it. `paths.npz` has all."""


def _is_evaluation(file: Path) -> bool:
    return "finite_populations" in json.loads(file.read_bytes())


def _is_quantile_table(file: Path) -> bool:
    header = csv_header(file)
    return header[0] == "t" and any(name.endswith(" mean") for name in header[1:2])


def _beside_an_evaluation(recognise: Recogniser) -> Recogniser:
    """Makes `recognise` also require our `evaluation.json` in the same folder.

    Every release has written that file first, so a table without it is a copy that the user made.
    """
    return lambda file: _is_evaluation(file.with_name("evaluation.json")) and recognise(file)


_RECOGNISERS: dict[str, Recogniser] = {
    "evaluation.json": _is_evaluation,
    "paths.npz": _beside_an_evaluation(lambda file: "intercepts" in read_arrays(file)),
    "paths.csv": _beside_an_evaluation(lambda file: csv_header(file)[:2] == ["path number", "t"]),
    "quantiles.csv": _beside_an_evaluation(_is_quantile_table),
    "history.csv": _beside_an_evaluation(
        lambda file: csv_header(file)[:2] == ["number", "planned"]
    ),
}
"""The files of an evaluation, and how each is told from a user's in a folder with no ledger."""


def inspect_run(
    result: Result, folder: Path, effort: int, players: list[int], paths: int, seed: int
) -> dict[str, Any]:
    """Evaluates a run, writes the files to `folder`, and returns the figures.

    The run is judged again on a sample that is `effort` times the usual size. Its feedback is then
    tried in a finite population of each size in `players`, and `paths` paths of the equilibrium are
    simulated. Before any of this, it checks that no file of the user's is in the way.
    """
    output = OutputFolder(folder, "--output", _RECOGNISERS)
    output.check(_RECOGNISERS)
    solution = result.solution
    # The offset keeps this sample apart from the one that the run was judged on, with its own seed.
    judging = Judging(2**31 + seed, result.config.tolerance, effort, result.history)
    verdict = method_named(result.facts["method"]).judge(solution, judging)
    populations = []
    if solution.linear and has_n_player_version(solution.linear.form):
        for size in players:
            finite = play_with_finite_population(solution.linear, size, seed, effort)
            cost, stderr = (None, None) if verdict.cost is None else finite.cost
            row = {"players": size, "cost": cost, "cost_stderr": stderr}
            row["distance"] = finite.distance
            if verdict.is_reward and cost is not None:
                row |= {"reward": -cost, "reward_stderr": stderr}
            populations.append(row)
    figures = verdict.figures() | {"finite_populations": populations}
    simulation = simulate(solution, Noise(np.random.default_rng(seed), paths))
    output.write("evaluation.json", json_bytes(figures))
    _write_paths(simulation, solution.model, output)
    output.write("history.csv", csv_bytes([record.scalars() for record in result.history]))
    return figures


def _write_paths(simulation: Simulation, model: Model, output: OutputFolder) -> None:
    """Writes every path to `paths.npz`, as many as fit to `paths.csv`, and their quantiles."""
    arrays = {"times": simulation.times, "means": simulation.means, "controls": simulation.controls}
    if simulation.intercepts is not None:
        arrays["intercepts"] = simulation.intercepts
    named = {f"named.{name}": values for name, values in simulation.named.items()}
    with output.replacing("paths.npz") as stream:
        save_arrays(stream, arrays | named)
    times = simulation.times
    series = series_of(model, simulation)
    paths = int(
        np.clip(_MOST_CELLS // (len(times) * (len(series) + 2)), 1, simulation.means.shape[1])
    )
    output.write("paths.csv", csv_bytes(path_columns(times, series, paths)))
    output.write("quantiles.csv", csv_bytes(quantile_columns(times, series)))
