"""Judging a solution: exactly if it has a law, and otherwise on fresh noise."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.records import Estimate
from mfg_tf.exact.affine_game import AffineGame
from mfg_tf.exact.law import Law
from mfg_tf.exact.law_selection import is_priced_by_moments, law_of, occupation_of
from mfg_tf.quadratic.deciders import with_crowds_of
from mfg_tf.solutions.extrapolation import Interpolated
from mfg_tf.solutions.solution import Solution
from mfg_tf.verdict.affine.averages import added_variance, expected_costs
from mfg_tf.verdict.affine.comparisons import limit_figures
from mfg_tf.verdict.affine.costs import has_exact_cost, simulated_costs
from mfg_tf.verdict.affine.judging import judge_exactly
from mfg_tf.verdict.clearing import with_clearing
from mfg_tf.verdict.cost import continuous_costs, outcomes
from mfg_tf.verdict.figures import Verdict
from mfg_tf.verdict.finite import FinitePopulation, finite_population
from mfg_tf.verdict.long_run import lasting, with_long_run
from mfg_tf.verdict.long_run_cost import UnknownCost, costs_beyond_window
from mfg_tf.verdict.sampled import judge
from mfg_tf.verdict.time_step import affine_step_error, linearised_step_error

_NUMBERS_AN_EFFORT = 2**22


def _priced(solution: Solution, memories: float = 48) -> tuple[Solution, Law | None]:
    """Where its costs are taken. For ever, a quadratic one needs two moments, and no window."""
    form, law = solution.form, solution.law
    if not form.has_infinite_horizon:
        return solution, law
    if not law:
        return lasting(solution), None
    if is_priced_by_moments(form):
        return solution, occupation_of(law)
    return (solution := lasting(solution, memories)), solution.law


def costs_of(solution: Solution, seed: int, effort: int = 1) -> Array:
    """Independent estimates `[replicates, populations]` of the costs. A single one is exact.

    Raises `UnknownCost` if the horizon is infinite, and so is the cost or it cannot be found.
    """
    rng = np.random.default_rng([seed, effort])
    if solution.form.has_infinite_horizon:
        samples = costs_beyond_window(solution, rng, effort)
        if samples is not None:
            return samples
    solution, law = _priced(solution)
    if law and has_exact_cost(law):
        return expected_costs(law)
    if law and solution.is_continuous:
        return simulated_costs(law, rng, effort)
    if isinstance(solution, Interpolated):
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
    form, law, known = solution.form, solution.law, solution.step_error
    names = [one.name for one in solution.problem.populations]

    unpriced: list[str] = []

    def costs() -> list[Estimate]:
        try:
            samples = costs_of(solution, seed, effort)
        except UnknownCost as error:
            unpriced.append(str(error))
            each = error.value if len(names) == 1 else math.nan
            return [Estimate(error.value, 0.0), *[Estimate(each, 0.0)] * len(names)]
        return [Estimate.mean_of(one) for one in [samples.sum(axis=1), *samples.T[: len(names)]]]

    if law:
        verdict, *parts = judge_exactly(
            occupation_of(law) if form.has_infinite_horizon else law, costs()
        )
        heartbeat()
        error, caveats = affine_step_error(law, tolerance) if known is None else (known, [])
        populations = dict(zip(names, parts, strict=True))
        verdict = replace(verdict, time_step_error=error, caveats=caveats, populations=populations)
        verdict = verdict.adding(*limit_figures(law))
    else:
        verdict = judge(
            solution.problem,
            solution.stepped.policy,
            seed,
            tolerance=tolerance,
            effort=effort,
            curvature=solution.arrays.get("curvature"),
            step_error=linearised_step_error if known is None else lambda *_: (known, []),
            heartbeat=heartbeat,
        )
        if solution.is_continuous or form.has_infinite_horizon:
            whole, *each = costs()
            own = zip(verdict.populations.items(), each, strict=True)
            populations = {name: replace(one, cost=cost) for (name, one), cost in own}
            verdict = replace(verdict, cost=whole, populations=populations)
    if unpriced:  # It says more than an exact verdict's own objection to such a cost.
        verdict = replace(verdict, objections=unpriced + ([] if law else verdict.objections))
    if form.pays_variance:  # A selfish player would not pay for it as the rewritten cost has it.
        verdict = verdict.without_defection()
    if form.market:
        verdict = with_clearing(verdict, solution, seed, tolerance)
    verdict = with_long_run(verdict, solution, tolerance) if form.has_infinite_horizon else verdict
    return verdict.as_rewards([one.has_reward for one in form.populations])


def with_players(solution: Solution, players: int, seed: int, effort: int) -> FinitePopulation:
    """So many players in each crowd, who play the feedback against their empirical mean."""
    solution, limit = _priced(solution)
    if limit:
        game = AffineGame(with_crowds_of(limit.form, players), limit.clock)
        law = law_of(game.with_spread(limit.spread), limit.feedback)
        if (is_exact := has_exact_cost(law)) or solution.is_continuous:
            rng = np.random.default_rng([seed, players])
            costs = expected_costs(law) if is_exact else simulated_costs(law, rng, effort)
            distance = math.sqrt(max(added_variance(law, limit), 0))
            return FinitePopulation(players, Estimate.mean_of(costs.sum(axis=1)), distance)
    problem = solution.problem
    affordable = _NUMBERS_AN_EFFORT // (players * problem.steps * problem.dim)
    paths = effort * int(np.clip(affordable, 4, 1024))
    return finite_population(problem, solution.stepped.policy, players, paths, seed)
