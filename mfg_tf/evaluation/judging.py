"""Judging a solution: exactly if it has a law, and otherwise on fresh noise."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.evaluation.affine.costs import exact_costs, has_exact_cost, simulated_costs
from mfg_tf.evaluation.affine.verdict import judge_exactly
from mfg_tf.evaluation.cost import continuous_costs, outcomes
from mfg_tf.evaluation.figures import Verdict
from mfg_tf.evaluation.finite import FinitePopulation, finite_population
from mfg_tf.evaluation.time_step import affine_step_error
from mfg_tf.evaluation.verdict import judge
from mfg_tf.game.law import Law
from mfg_tf.records import Estimate
from mfg_tf.solvers.extrapolation import Extrapolated
from mfg_tf.solvers.solutions import Solution

_NUMBERS_AN_EFFORT = 2**22


def costs_of(solution: Solution, seed: int, effort: int = 1) -> Array:
    """Independent estimates `[replicates, populations]` of the costs. A single one is exact."""
    law, rng = solution.law, np.random.default_rng([seed, effort])
    if law and has_exact_cost(law):
        return exact_costs(law)
    if law and solution.is_continuous:
        return simulated_costs(law, rng, effort)
    if isinstance(solution, Extrapolated):
        costs = continuous_costs(solution, rng, effort)
    else:
        found = outcomes(solution.problem, solution.policy, rng, effort)
        costs = np.stack([one.replicates for one in found], axis=1)
    return costs[:, bool(solution.problem.populations) :]


def verdict_on(
    solution: Solution,
    seed: int,
    tolerance: float = math.inf,
    effort: int = 1,
    heartbeat: Callable[[], None] = lambda: None,
) -> Verdict:
    """A feedback that was extrapolated is judged as it was stepped, but for its costs."""
    sampled = partial(judge, seed=seed, tolerance=tolerance, effort=effort, heartbeat=heartbeat)
    if (law := solution.law) is None and not isinstance(solution, Extrapolated):
        return sampled(
            solution.problem, solution.policy, curvature=solution.arrays.get("curvature")
        )
    names = [one.name for one in solution.problem.populations]
    samples = costs_of(solution, seed, effort)
    costs = [Estimate.mean_of(one) for one in [samples.sum(axis=1), *samples.T[: len(names)]]]
    if isinstance(solution, Extrapolated):
        left = solution.correction.error
        verdict = sampled(
            solution.problem, solution.stepped.policy, step_error=lambda *_: (left, [])
        )
        own = zip(verdict.populations.items(), costs[1:], strict=True)
        populations = {name: replace(one, cost=cost) for (name, one), cost in own}
        return replace(verdict, cost=costs[0], populations=populations)
    assert law is not None
    verdict, *parts = judge_exactly(law, costs)
    heartbeat()
    error, caveats = (0.0, []) if solution.is_continuous else affine_step_error(law, tolerance)
    populations = dict(zip(names, parts, strict=True))
    return replace(verdict, time_step_error=error, caveats=caveats, populations=populations)


def with_players(solution: Solution, players: int, seed: int, effort: int) -> FinitePopulation:
    """So many players in each population, who play the feedback against their empirical mean."""
    problem, limit = solution.problem, solution.law
    if limit:
        law = Law(limit.game, limit.feedback, limit.spread, players)
        if (is_exact := has_exact_cost(law)) or solution.is_continuous:
            rng = np.random.default_rng([seed, players])
            costs = exact_costs(law) if is_exact else simulated_costs(law, rng, effort)
            at, weights = law.clock.quadrature(law.curves)
            added = np.einsum("kii->k", law.covariance(at) - limit.covariance(at))
            distance = math.sqrt(max(weights @ added / problem.horizon, 0))
            return FinitePopulation(players, Estimate.mean_of(costs.sum(axis=1)), distance)
    affordable = _NUMBERS_AN_EFFORT // (players * problem.steps * problem.dim)
    paths = effort * int(np.clip(affordable, 4, 1024))
    if isinstance(solution, Extrapolated):
        solution = solution.stepped
    return finite_population(problem, solution.policy, players, paths, seed)
