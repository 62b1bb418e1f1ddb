"""What selfish play costs a population, beside what a planner would pay."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mfg_tf.api import solve
from mfg_tf.config.reading import Source, read_config
from mfg_tf.equilibrium import Equilibrium
from mfg_tf.evaluation.cost import outcomes
from mfg_tf.learning.planning.configuring import configured_problem
from mfg_tf.learning.planning.defaults import make_plan
from mfg_tf.records import Estimate

_EFFORT = 4
"""The sample, over that of a run's own cost."""


@dataclass(frozen=True)
class PriceOfAnarchy:
    """Both solutions of one game, and their costs on the same common noise.

    `difference` is the Nash cost less the social one, and `ratio` their quotient. The ratio is
    None unless both costs are positive.
    """

    nash: Equilibrium
    social: Equilibrium
    nash_cost: float
    nash_cost_stderr: float
    social_cost: float
    social_cost_stderr: float
    difference: float
    difference_stderr: float
    ratio: float | None
    ratio_stderr: float | None


def price_of_anarchy(
    config: Source,
    workdir: str | os.PathLike[str] | None = None,
    *,
    overrides: dict[str, Any] | None = None,
    progress: bool = False,
) -> PriceOfAnarchy:
    """Solves a game for both objectives, whichever its config names, and compares their costs.

    The arguments are those of `solve`. The runs are kept in `nash` and `social` under `workdir`.
    """
    given = read_config(config, overrides)
    requests = {
        "nash": read_config(given, {"game.objective": "nash"}),
        "social": read_config(given, {"game.objective": "social", "method": "newton"}),
    }
    steps = max(configured_problem(one)[0].time_steps for one in requests.values())
    requests = {name: read_config(one, {"time_steps": steps}) for name, one in requests.items()}
    make_plan(requests["social"])  # What the planner refuses is refused before any training.
    solved = {
        name: solve(one, None if workdir is None else Path(workdir, name), progress=progress)
        for name, one in requests.items()
    }
    for name, one in solved.items():
        if one.summary["status"] != "converged":
            advice = "; ".join(one.summary["advice"])
            warnings.warn(f"the {name} run has not converged: {advice}", stacklevel=2)
    return _compared(*solved.values())


def _compared(nash: Equilibrium, social: Equilibrium) -> PriceOfAnarchy:
    selfish, planned = (
        outcomes(one._problem, one._policy, np.random.default_rng(one.config.seed), _EFFORT)[0]
        for one in (nash, social)
    )
    difference = Estimate.mean_of(selfish.replicates - planned.replicates)
    if difference.value < -4 * difference.stderr - 1e-3 * planned.energy:
        warnings.warn(
            "the planner pays more than selfish players do, so its optimum is only local; solve "
            "it again with start_from set to the Nash run",
            stacklevel=3,
        )
    ratio = stderr = None
    if min(selfish.cost.interval[0], planned.cost.interval[0]) > 0:
        ratio = selfish.cost.value / planned.cost.value
        linearised = (selfish.replicates - ratio * planned.replicates) / planned.cost.value
        stderr = Estimate.mean_of(linearised).stderr
    return PriceOfAnarchy(nash, social, *selfish.cost, *planned.cost, *difference, ratio, stderr)
