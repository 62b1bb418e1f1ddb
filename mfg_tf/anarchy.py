"""The price of anarchy: the cost of the Nash equilibrium, compared with a social planner's cost.

The game is solved for both objectives. The two costs are estimated with common random numbers, and
the standard error of their ratio comes from the delta method.
"""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mfg_tf.api import solve
from mfg_tf.base.cautions import cautions_to
from mfg_tf.base.errors import InputError, RunError, public
from mfg_tf.base.records import Estimate
from mfg_tf.config.reading import Source, read_config
from mfg_tf.equilibrium import Equilibrium
from mfg_tf.euler.best_response import spread_terms
from mfg_tf.euler.walks import paths_of
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.learning.planning.configuring import is_continuous
from mfg_tf.runs.job import match_job
from mfg_tf.runs.upgrade import read_request

_SAMPLE_MULTIPLE = 4
"""The comparison uses this many times the sample of a run's own cost. A larger sample resolves a
smaller difference, and takes longer."""


@dataclass(frozen=True)
class PriceOfAnarchy:
    """The Nash and the social solutions of one game, and their costs on the same common noise.

    Each number has a standard error, in the attribute whose name adds `_stderr`.

    Attributes:
        nash: the equilibrium of selfish players.
        social: the solution of a planner who minimises the players' mean cost.
        nash_cost: the players' expected cost in the equilibrium, summed over any populations.
        social_cost: the same cost under the planner.
        difference: `nash_cost` − `social_cost`.
        ratio: `nash_cost` / `social_cost`, or None unless both are significantly positive.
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
    """Solves a game for selfish players and for a planner, and compares their costs.

    If the planner's cost is clearly the higher, its search has stopped at a local optimum. It is
    then solved again, starting from the Nash feedback. An unconverged run gives a warning.

    Args:
        config: the game, in any form that `solve` accepts. Its own `objective` is ignored.
        workdir: a folder that receives the runs, in `nash`, `social` and any `social_from_nash`.
            With None, nothing is written.
        overrides: values that replace those of the config, by dotted key.
        progress: whether to show the progress of each run.

    Returns:
        A `PriceOfAnarchy`, with both solutions and their costs.

    Raises:
        InputError: the config is wrong, the game has prices, or either problem has no solution.
        Diverged: either run blew up.
        RunError: the planner's cost is still the higher after the second attempt.
    """
    original = read_request(config, overrides)
    if getattr(original.game, "prices", None):
        raise InputError(
            "game.prices: a planner who takes them as given need not pay less than selfish "
            "players; to compare the two, write each price as a formula under game.definitions"
        )
    configs = {
        "nash": read_config(original, {"game.objective": "nash"}),
        "social": read_config(original, {"game.objective": "social", "method": "newton"}),
    }
    with cautions_to():  # Both are planned first, so that a refusal comes before any training.
        jobs = [match_job(request, None) for request in configs.values()]
    if not (original.game.is_discrete_time or all(is_continuous(job.config) for job in jobs)):
        # The costs are comparable only on the same time steps.
        steps = {"time_steps": max(job.config.time_steps for job in jobs)}
        configs = {name: read_config(request, steps) for name, request in configs.items()}

    def folder(name: str) -> Path | None:
        return None if workdir is None else Path(workdir, name)

    nash = solve(configs["nash"], folder("nash"), progress=progress)
    social = solve(configs["social"], folder("social"), progress=progress)
    comparison = _compare_costs(nash, social)
    if _planner_is_stuck(comparison):
        social = solve(
            configs["social"],
            folder("social_from_nash"),
            overrides={"start_from": nash},
            progress=progress,
        )
        comparison = _compare_costs(nash, social)
    if _planner_is_stuck(comparison):
        raise RunError(
            f"the planner's search ends at the cost {comparison.social_cost:.6g}, above the "
            f"{comparison.nash_cost:.6g} of selfish players, even when it starts from their "
            "feedback; set accuracy to a smaller value"
        )
    for name, run in (("nash", nash), ("social", social)):
        if run.summary["status"] != "converged":
            advice = "; ".join(run.summary["advice"])
            warnings.warn(f"the {name} run has not converged: {advice}", stacklevel=3)
    return comparison


def _compare_costs(nash: Equilibrium, social: Equilibrium) -> PriceOfAnarchy:
    """Estimates both costs on paired samples, so that most noise cancels in their difference."""
    nash_samples, social_samples = (
        run._solution.costs(run.config.seed, _SAMPLE_MULTIPLE).sum(axis=1) for run in (nash, social)
    )
    nash_cost = Estimate.mean_of(nash_samples)
    social_cost = Estimate.mean_of(social_samples)
    difference = Estimate.mean_of(nash_samples - social_samples)
    ratio = ratio_stderr = None
    if min(nash_cost.interval[0], social_cost.interval[0]) > 0:
        ratio = nash_cost.value / social_cost.value
        linearised = (nash_samples - ratio * social_samples) / social_cost.value
        ratio_stderr = Estimate.mean_of(linearised).stderr
    return PriceOfAnarchy(nash, social, *nash_cost, *social_cost, *difference, ratio, ratio_stderr)


def _planner_is_stuck(comparison: PriceOfAnarchy) -> bool:
    """Whether the planner pays clearly more than selfish players, and so is at a local optimum.

    The margin is four standard errors, plus 0.1% of the control energy for the solvers' own error.
    """
    optimum = comparison.social._solution.linear
    # The search for a linear feedback is local, unless Riccati equations give it exactly.
    if optimum is None or optimum.law:
        return False
    margin = 4 * comparison.difference_stderr + 1e-3 * _control_energy(optimum)
    return comparison.difference < -margin


def _control_energy(solution: LinearFeedback) -> float:
    """Returns E[Σ Δt αᵀN α], where N is the Hessian of the running cost in the control α.

    This is a scale for the cost that, unlike the cost itself, ignores any added constant.
    """
    problem, policy = solution.problem, solution.policy
    of_mean = problem.energy(paths_of(problem, policy).controls).mean()
    return float(of_mean + spread_terms(problem, policy.gain)[1])
