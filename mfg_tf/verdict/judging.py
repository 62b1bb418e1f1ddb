"""The entry points for judging a solution and computing its costs, which choose the method.

A solution of an affine game has a `law`, which holds the exact first two moments of the population,
and is judged from those. Any other solution is judged by Monte Carlo simulation on fresh noise.
An infinite horizon then adds checks of its own, and so does a *market*, whose prices must make
supply meet demand. An infinite horizon is computed on a finite interval of time from 0, which is
called its *window*.

The result is a `Verdict`, which holds the figures and any *objections*: reasons why the answer
fails, however small its errors are. A solution's `form` is its game, and its `problem` is that game
on a time grid.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.records import Estimate
from mfg_tf.exact.affine_game import AffineGame
from mfg_tf.exact.law import Law
from mfg_tf.exact.law_selection import (
    has_cost_from_two_moments,
    law_for_costs,
    law_of,
    occupation_of,
)
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.quadratic.deciders import n_player_version
from mfg_tf.verdict.affine.costs import expected_costs, has_exact_cost, simulated_costs
from mfg_tf.verdict.affine.judging import added_variance, judge_exactly, mean_field_figures
from mfg_tf.verdict.clearing import with_clearing
from mfg_tf.verdict.figures import Verdict
from mfg_tf.verdict.long_run import on_long_window, with_long_run
from mfg_tf.verdict.long_run_cost import UnknownCost, costs_beyond_window
from mfg_tf.verdict.sampled import judge_by_sampling
from mfg_tf.verdict.sampled_cost import FinitePopulation, cost_replicates, finite_population
from mfg_tf.verdict.time_step import affine_step_error

_FINITE_SAMPLE_SIZE = 2**22
"""The steps × paths × players × dimension that one unit of effort simulates of a finite game."""
_AFFINE_WINDOW = 48
"""The length, in time constants, of the window for an affine game's non-quadratic cost. A longer
one leaves less of the infinite horizon to extrapolate, and takes more time."""


def verdict_on(
    solution: LinearFeedback,
    seed: int,
    tolerance: float = math.inf,
    effort: int = 1,
    heartbeat: Callable[[], None] = lambda: None,
) -> Verdict:
    """Measures the cost, exploitability and errors of a `solution`, and lists any objections.

    Samples have `effort` times their usual size. The `heartbeat` is called between the slow stages,
    so that a signal can stop the run. A feedback that was extrapolated to continuous time is judged
    on its time steps, before the extrapolation. Only its costs are those of continuous time.
    """
    form = solution.form
    if solution.law:
        verdict = _exact_verdict(solution, solution.law, seed, tolerance, effort, heartbeat)
    else:
        verdict = judge_by_sampling(
            solution.problem,
            solution.before_extrapolation.policy,
            seed,
            tolerance=tolerance,
            effort=effort,
            curvature=solution.arrays.get("curvature"),  # Only a black box needs it.
            step_error=solution.step_error,
            heartbeat=heartbeat,
        )
        if solution.is_continuous or form.horizon.is_infinite:
            verdict = _with_whole_costs(verdict, solution, seed, effort)
    if form.pays_variance:
        # A cost of Var[x] was rewritten as (x − m)². The planner's total is the same, but a selfish
        # player would respond to the square, so what such a player gains is not reported.
        verdict = verdict.without_defection()
    if form.market:
        verdict = with_clearing(verdict, solution, seed, tolerance)
    if form.horizon.is_infinite:
        verdict = with_long_run(verdict, solution, tolerance)
    return verdict.as_rewards([population.has_reward for population in form.populations])


def _exact_verdict(
    solution: LinearFeedback,
    law: Law,
    seed: int,
    tolerance: float,
    effort: int,
    heartbeat: Callable[[], None],
) -> Verdict:
    """Judges the solution of an affine game from the moments of its `law`."""
    costs, cost_objections = _cost_estimates(solution, seed, effort)
    verdict, *by_population = judge_exactly(law_for_costs(law), costs)
    heartbeat()
    known = solution.step_error  # It is None if it has to be estimated.
    step_error, caveats = affine_step_error(law, tolerance) if known is None else (known, [])
    names = [population.name for population in solution.problem.populations]
    return replace(
        verdict,
        time_step_error=step_error,
        caveats=caveats,
        populations=dict(zip(names, by_population, strict=True)),
        # The exact verdict can object only that the cost is not finite. An objection from computing
        # that cost gives the cause, so it takes the place of that one.
        objections=cost_objections or verdict.objections,
    ).adding(*mean_field_figures(law))


def _with_whole_costs(
    verdict: Verdict, solution: LinearFeedback, seed: int, effort: int
) -> Verdict:
    """Replaces the costs on the time steps by those in continuous time, or over all time."""
    (game_cost, *costs), cost_objections = _cost_estimates(solution, seed, effort)
    populations = {
        name: replace(population, cost=cost)
        for (name, population), cost in zip(verdict.populations.items(), costs, strict=True)
    }
    objections = cost_objections + verdict.objections
    return replace(verdict, cost=game_cost, populations=populations, objections=objections)


def _cost_estimates(
    solution: LinearFeedback, seed: int, effort: int
) -> tuple[list[Estimate], list[str]]:
    """The game's cost followed by each named population's, and an objection if they are unknown."""
    n_named = len(solution.problem.populations)
    try:
        samples = costs_of(solution, seed, effort)
    except UnknownCost as error:
        # With several populations, it is not known whose cost is the infinite one.
        of_population = Estimate(error.value if n_named == 1 else math.nan, 0.0)
        return [Estimate(error.value, 0.0), *[of_population] * n_named], [str(error)]
    columns = [samples.sum(axis=1), *samples.T[:n_named]]
    return [Estimate.mean_of(column) for column in columns], []


def costs_of(solution: LinearFeedback, seed: int, effort: int = 1) -> Array:
    """Independent estimates `[replicates, populations]` of the costs. A single one is exact.

    Raises:
        UnknownCost: the horizon is infinite, and the cost is infinite too or cannot be found.
    """
    rng = np.random.default_rng([seed, effort])
    if solution.form.horizon.is_infinite:
        samples = costs_beyond_window(solution, rng, effort)
        if samples is not None:
            return samples
    solution, law = _prepared_for_costs(solution)
    if law and has_exact_cost(law):
        return expected_costs(law)
    if law and solution.is_continuous:
        return simulated_costs(law, rng, effort)
    costs = cost_replicates(solution, rng, effort)
    # The first column is the whole game's, which is the only population if none is named.
    return costs[:, 1:] if solution.problem.populations else costs


def _prepared_for_costs(solution: LinearFeedback) -> tuple[LinearFeedback, Law | None]:
    """The solution and the law, if it has one, from which its costs are to be computed.

    On an infinite horizon, an affine game's quadratic cost needs only the two moments of the
    discounted occupation measure. Any other cost needs the solution on a long window of time.
    """
    form, law = solution.form, solution.law
    if not form.horizon.is_infinite:
        return solution, law
    if not law:
        return on_long_window(solution), None
    if has_cost_from_two_moments(form):
        return solution, occupation_of(law)
    longer = on_long_window(solution, _AFFINE_WINDOW)
    return longer, longer.law


def play_with_finite_population(
    solution: LinearFeedback, players: int, seed: int, effort: int
) -> FinitePopulation:
    """Plays the mean field feedback with so many `players` in place of each continuum of them.

    The players respond to their empirical mean. In an affine game the moments of that mean are
    computed, and otherwise the players are simulated one by one.
    """
    solution, mean_field = _prepared_for_costs(solution)
    if mean_field:  # This is the law of the continuum of players, which only an affine game has.
        # The `clock` is the kind of time in which that game was solved, which stays the same.
        game = AffineGame(n_player_version(mean_field.form, players), mean_field.clock)
        law = law_of(game.with_spread(mean_field.spread), mean_field.feedback)
        is_exact = has_exact_cost(law)
        if is_exact or solution.is_continuous:
            rng = np.random.default_rng([seed, players])
            costs = expected_costs(law) if is_exact else simulated_costs(law, rng, effort)
            distance = math.sqrt(max(added_variance(law, mean_field), 0))
            return FinitePopulation(Estimate.mean_of(costs.sum(axis=1)), distance)
    problem = solution.problem
    affordable_paths = _FINITE_SAMPLE_SIZE // (players * problem.steps * problem.dim)
    paths = effort * int(np.clip(affordable_paths, 4, 1024))
    return finite_population(problem, solution.before_extrapolation.policy, players, paths, seed)
