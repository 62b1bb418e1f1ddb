"""A simulation of N players who all use the mean field feedback, by the Euler–Maruyama scheme.

Each player has their own private noise, and the empirical mean of the N states takes the place of
the mean field. The distance between those two means shows the propagation of chaos.
"""

from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, apply, compact, pick, rms
from mfg_tf.base.records import Estimate
from mfg_tf.euler.problem import Problem, control
from mfg_tf.euler.walks import draw_increments, walk
from mfg_tf.quadratic.terms import CouplingValues, Policy

_BATCH_ENTRIES = 2**21
"""The limit on a batch's steps × paths × players × dimension, for the sake of memory."""


class FinitePopulation(NamedTuple):
    """How the mean field feedback performs with a finite number of `players`."""

    players: int
    cost: Estimate
    """The average cost of a player."""
    distance: float
    """The root mean square gap between the empirical mean and the mean field, on the same noise."""


def finite_population(
    problem: Problem, policy: Policy, players: int, paths: int, seed: int
) -> FinitePopulation:
    """Simulates so many `players` under `policy`, on so many `paths` of the common noise."""
    problem = problem.selfish  # A planner's couplings include externalities, which nobody pays.
    rng = np.random.default_rng([seed, players])
    batch_size = max(1, _BATCH_ENTRIES // (problem.steps * players * problem.dim))
    costs, gaps = [], []
    for first in range(0, paths, batch_size):
        increments = draw_increments(problem, rng, min(batch_size, paths - first))
        states, controls = _simulate_players(problem, policy, increments, players, rng)
        costs.append(_average_cost(problem, states, controls))
        gaps.append(states.mean(axis=2) - walk(problem, policy, increments).means)
    cost = Estimate.mean_of(np.concatenate(costs))
    return FinitePopulation(players, cost, rms(np.concatenate(gaps, axis=1)))


def _simulate_players(
    problem: Problem, policy: Policy, increments: Array, players: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The states `[steps + 1, paths, players, dim]` and controls, under the common `increments`."""
    paths = increments.shape[1]
    initial_states = problem.initial.draw(rng, paths * players)
    states = [np.reshape(initial_states, [paths, players, problem.dim])]
    controls = []
    gain = compact(policy.gain)
    for step, increment in enumerate(increments):
        time = problem.times[step, None]
        means = states[-1].mean(axis=1)
        controls.append(control(gain[step], states[-1], policy.intercept(step, means)[:, None]))
        drift = problem.couplings.drift(time, means[None], controls[-1].mean(axis=1)[None])[0]
        common_shocks = problem.noise.shocks(time, means, increment, problem.epsilon)
        normals = rng.standard_normal([paths, players, problem.matrices.Sigma.shape[-1]])
        private_loading = np.sqrt(problem.grid.widths[step]) * pick(problem.operators.Sigma, step)
        drifted = problem.advance(step, states[-1], controls[-1], drift[:, None])
        states.append(drifted + apply(private_loading, normals) + common_shocks[:, None])
    return np.array(states), np.array(controls)


def _average_cost(problem: Problem, states: Array, controls: Array) -> Array:
    """The players' average cost `[paths]`: that at the empirical mean, plus their excess."""
    players = states.shape[2]
    means, mean_controls = states.mean(axis=2), controls.mean(axis=2)

    # `excess_cost` takes each player as a path, so the axes of paths and players are merged.
    def merged(values: Array) -> Array:
        return values.reshape(len(values), -1, values.shape[-1])

    def repeated(shared: Array) -> Array:
        return shared if shared.shape[1] == 1 else shared.repeat(players, axis=1)

    field = CouplingValues(*map(repeated, problem.field(means, mean_controls)))
    excess = problem.excess_cost(
        merged(states), merged(controls), repeated(means), repeated(mean_controls), field
    )
    average_excess = excess.reshape(-1, players).mean(axis=1)
    return np.asarray(problem.mean_cost(means, mean_controls) + average_excess)
