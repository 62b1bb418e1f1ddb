"""A population of n players, each of whom plays the feedback against their empirical mean."""

from typing import NamedTuple

import numpy as np

from mfg_tf.arrays import Array, compact, rms
from mfg_tf.evaluation.estimates import Estimate
from mfg_tf.game.model import Field, Policy, Problem, common_shocks, control, walk

_NUMBERS = 2**21


class FinitePopulation(NamedTuple):
    players: int
    cost: Estimate | None
    distance: float
    """The root mean square gap between the empirical mean and the mean field, on the same noise."""


def play_finitely(
    problem: Problem, policy: Policy, shocks: Array, players: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """States `[steps + 1, paths, players, dim]` and their controls, under the common `shocks`."""
    shape = [shocks.shape[1], players, problem.dim]
    starts = problem.initial.sample(shape[0] * players, rng.integers(2**31, size=2))
    states, controls, gain = [np.reshape(starts, shape)], [], compact(policy.gain)
    for step, shock in enumerate(shocks):
        means = states[-1].mean(axis=1)
        drift = problem.drift(problem.times[step, None], means[None])[0]
        controls.append(control(gain[step], states[-1], policy.intercept(step, means)[:, None]))
        private = problem.sigma * np.sqrt(problem.dt) * rng.standard_normal(shape)
        states.append(
            problem.advance(states[-1], controls[-1], drift[:, None]) + private + shock[:, None]
        )
    return np.array(states), np.array(controls)


def finite_population(
    problem: Problem, policy: Policy, players: int, paths: int, seed: int
) -> FinitePopulation:
    rng = np.random.default_rng([seed, players])
    together = max(1, _NUMBERS // (problem.steps * players * problem.dim))
    costs, gaps = [], []
    for first in range(0, paths, together):
        shocks = common_shocks(problem, rng, min(together, paths - first))
        states, controls = play_finitely(problem, policy, shocks, players, rng)
        means = states.mean(axis=2)
        field = Field(
            *(x if x.shape[1] == 1 else x.repeat(players, 1) for x in problem.field(means))
        )
        flat = (x.reshape(len(x), -1, x.shape[-1]) for x in (states, controls))
        costs.append(problem.cost(next(flat), next(flat), field).reshape(-1, players).mean(axis=1))
        gaps.append(means - walk(problem, policy, shocks)[0])
    cost = None if problem.box else Estimate.mean_of(np.concatenate(costs))
    return FinitePopulation(players, cost, rms(np.concatenate(gaps, axis=1)))
