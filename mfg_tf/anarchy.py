"""What selfish play costs a population, beside what a planner would pay."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mfg_tf.api import solve
from mfg_tf.base.cautions import cautions_to
from mfg_tf.base.errors import InputError, RunError
from mfg_tf.base.faults import public
from mfg_tf.base.records import Estimate
from mfg_tf.config.reading import Source, read_config
from mfg_tf.equilibrium import Equilibrium
from mfg_tf.euler.best_response import spread_terms
from mfg_tf.euler.walks import paths_of
from mfg_tf.runs.job import match_job
from mfg_tf.solutions.solution import Solution
from mfg_tf.verdict.judging import costs_of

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


@public
def price_of_anarchy(
    config: Source,
    workdir: str | os.PathLike[str] | None = None,
    *,
    overrides: dict[str, Any] | None = None,
    progress: bool = False,
) -> PriceOfAnarchy:
    """Solves a game for both objectives, whichever its config names, and compares their costs.

    The arguments are those of `solve`. The runs are kept in `nash` and `social` under `workdir`.
    A planner who ends above selfish players starts again from them, in `social_from_nash`.
    """
    given = read_config(config, overrides)
    if getattr(given.game, "prices", None):
        raise InputError(
            "game.prices: a planner who takes them as given need not pay less than selfish "
            "players; to compare the two, write each price as a formula under game.definitions"
        )
    requests = {
        "nash": read_config(given, {"game.objective": "nash"}),
        "social": read_config(given, {"game.objective": "social", "method": "newton"}),
    }
    with cautions_to():  # What either refuses is refused before any training.
        jobs = [match_job(one, None) for one in requests.values()]
    if not (given.game.is_discrete_time or all(job.is_continuous for job in jobs)):
        steps = {"time_steps": max(job.problem.steps for job in jobs)}
        requests = {name: read_config(one, steps) for name, one in requests.items()}
    solved = {
        name: solve(one, None if workdir is None else Path(workdir, name), progress=progress)
        for name, one in requests.items()
    }
    compared = _compared(*solved.values())
    if _is_local(compared):
        folder = None if workdir is None else Path(workdir, "social_from_nash")
        overrides = {"start_from": solved["nash"]}
        solved["social"] = solve(requests["social"], folder, overrides=overrides, progress=progress)
        compared = _compared(*solved.values())
    if _is_local(compared):
        raise RunError(
            f"the planner's search ends at the cost {compared.social_cost:.6g}, above the "
            f"{compared.nash_cost:.6g} of selfish players, even when it starts from their "
            "feedback; set accuracy to a smaller value"
        )
    for name, one in solved.items():
        if one.summary["status"] != "converged":
            advice = "; ".join(one.summary["advice"])
            warnings.warn(f"the {name} run has not converged: {advice}", stacklevel=3)
    return compared


def _compared(nash: Equilibrium, social: Equilibrium) -> PriceOfAnarchy:
    selfish, planned = (
        costs_of(one._solution, one.config.seed, _EFFORT).sum(axis=1) for one in (nash, social)
    )
    costs, difference = (
        [Estimate.mean_of(one) for one in (selfish, planned)],
        Estimate.mean_of(selfish - planned),
    )
    ratio = stderr = None
    if min(one.interval[0] for one in costs) > 0:
        ratio = costs[0].value / costs[1].value
        stderr = Estimate.mean_of((selfish - ratio * planned) / costs[1].value).stderr
    return PriceOfAnarchy(nash, social, *costs[0], *costs[1], *difference, ratio, stderr)


def _is_local(compared: PriceOfAnarchy) -> bool:
    """Whether the planner pays clearly more than selfish players. An affine optimum is global."""
    optimum = compared.social._solution
    if optimum.law:
        return False
    return compared.difference < -4 * compared.difference_stderr - 1e-3 * _energy(optimum)


def _energy(solution: Solution) -> float:
    problem, policy = solution.problem, solution.policy
    spent = problem.energy(paths_of(problem, policy).controls).mean()
    return float(spent + spread_terms(problem, policy.gain)[1])
