"""A population of n players, each of whom plays the feedback against their empirical mean."""

from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, apply, compact, pick, rms
from mfg_tf.base.records import Estimate
from mfg_tf.euler.problem import Problem, control
from mfg_tf.euler.walks import draw_increments, walk
from mfg_tf.quadratic.terms import Field, Policy

_NUMBERS = 2**21


class FinitePopulation(NamedTuple):
    players: int
    cost: Estimate
    distance: float
    """The root mean square gap between the empirical mean and the mean field, on the same noise."""


def play_finitely(
    problem: Problem, policy: Policy, increments: Array, players: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """States `[steps + 1, paths, players, dim]` and controls, under the common `increments`."""
    shape = [increments.shape[1], players, problem.dim]
    starts = problem.initial.draw(rng, shape[0] * players)
    states, controls, gain = [np.reshape(starts, shape)], [], compact(policy.gain)
    for step, increment in enumerate(increments):
        time, means = problem.times[step, None], states[-1].mean(axis=1)
        controls.append(control(gain[step], states[-1], policy.intercept(step, means)[:, None]))
        drift = problem.couplings.drift(time, means[None], controls[-1].mean(axis=1)[None])[0]
        common = problem.noise.shocks(time, means, increment, problem.epsilon)
        noise = rng.standard_normal([*shape[:2], problem.matrices.Sigma.shape[-1]])
        private = apply(
            np.sqrt(problem.grid.widths[step]) * pick(problem.operators.Sigma, step), noise
        )
        moved = problem.advance(step, states[-1], controls[-1], drift[:, None])
        states.append(moved + private + common[:, None])
    return np.array(states), np.array(controls)


def _average_cost(problem: Problem, states: Array, controls: Array) -> Array:
    """The players' mean cost on each path, where they face their own empirical means."""
    players, means, mean_controls = states.shape[2], states.mean(axis=2), controls.mean(axis=2)
    shared = (means, mean_controls, *problem.field(means, mean_controls))
    m, a, *field = (x if x.shape[1] == 1 else x.repeat(players, axis=1) for x in shared)
    x, alpha = (each.reshape(len(each), -1, each.shape[-1]) for each in (states, controls))
    excess = problem.excess_cost(x, alpha, m, a, Field(*field)).reshape(-1, players)
    return np.asarray(problem.mean_cost(means, mean_controls) + excess.mean(axis=1))


def finite_population(
    problem: Problem, policy: Policy, players: int, paths: int, seed: int
) -> FinitePopulation:
    problem, rng = problem.selfish, np.random.default_rng([seed, players])
    together = max(1, _NUMBERS // (problem.steps * players * problem.dim))
    costs, gaps = [], []
    for first in range(0, paths, together):
        increments = draw_increments(problem, rng, min(together, paths - first))
        states, controls = play_finitely(problem, policy, increments, players, rng)
        costs.append(_average_cost(problem, states, controls))
        gaps.append(states.mean(axis=2) - walk(problem, policy, increments).means)
    cost = Estimate.mean_of(np.concatenate(costs))
    return FinitePopulation(players, cost, rms(np.concatenate(gaps, axis=1)))
