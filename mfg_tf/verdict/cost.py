"""The cost of a feedback when everyone plays it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.records import Estimate
from mfg_tf.euler.best_response import spread_terms
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.walks import walk
from mfg_tf.quadratic.terms import Payer, Policy
from mfg_tf.solutions.extrapolation import Interpolated


class Outcome(NamedTuple):
    replicates: Array
    """Independent estimates of the cost. With no common noise there is one, which is exact."""
    energy: float
    """E Σ Δ αᵀN α."""
    ends: Array
    """`[paths, dim]`: samples of the terminal mean."""

    @property
    def cost(self) -> Estimate:
        return Estimate.mean_of(self.replicates)


@dataclass(frozen=True)
class SobolNoise:
    """√Δ ξ with its slowest cosine modes, which decide most of the cost, from scrambled Sobol."""

    replicates: int = 16
    rows: int = 2**14
    """The steps × paths of one."""
    dimensions: int = 128

    def batches(self, problem: Problem, rng: np.random.Generator, effort: int) -> Iterator[Array]:
        """`[steps, replicates, paths, sources]`, a few replicates at a time."""
        if not problem.epsilon:
            yield np.zeros([problem.steps, 1, 1, problem.noise.sources])
            return
        paths = 2 ** int(np.log2(np.clip(self.rows // problem.steps, 32, 512)))
        count = self.replicates * effort
        together = int(np.clip(2**22 // (paths * problem.steps * problem.dim), 1, count))
        for first in range(0, count, together):
            size = min(together, count - first)
            yield np.stack([self._draw(problem, rng, paths) for _ in range(size)], axis=1)

    def _draw(self, problem: Problem, rng: np.random.Generator, paths: int) -> Array:
        from scipy import fft, special, stats  # A second to import, which a refusal is spared.

        # The slow modes have a stream of their own, so that other steps see the same ones.
        sources, (rng, fast) = problem.noise.sources, rng.spawn(2)
        modes = fast.standard_normal([problem.steps, paths, sources])
        slow = min(problem.steps, 8, max(self.dimensions // sources, 1))
        points = stats.qmc.Sobol(slow * sources, rng=rng).random(paths) + 2.0**-31
        modes[:slow] = special.ndtri(points).reshape(paths, slow, -1).swapaxes(0, 1)
        return np.asarray(problem.increments(fft.idct(modes, axis=0, norm="ortho")))


def outcomes(
    problem: Problem, policy: Policy, rng: np.random.Generator, effort: int = 1
) -> list[Outcome]:
    """What `policy` leads to, on Sobol replicates: for the game, and then for each population."""
    return _outcomes(problem, policy, SobolNoise().batches(problem, rng, effort))


def continuous_costs(solution: Interpolated, rng: np.random.Generator, effort: int = 1) -> Array:
    """`[replicates, 1 + populations]`, by Richardson's rule on the same Brownian paths."""
    costs, halved = [], solution.halved
    for noise in SobolNoise(rows=2 * SobolNoise.rows).batches(halved.problem, rng, effort):
        fine, coarse = (
            np.stack([x.replicates for x in _outcomes(one.problem, one.policy, [increments])], 1)
            for one, increments in ((halved, noise), (solution, noise[::2] + noise[1::2]))
        )
        costs.append(2 * fine - coarse)
    return np.concatenate(costs)


def _outcomes(problem: Problem, policy: Policy, batches: Iterable[Array]) -> list[Outcome]:
    everyone = (
        slice(None),
        slice(problem.form.n_player_controls),
        problem.running_cost,
        problem.terminal_cost,
    )
    whole = problem.paid_by(Payer("", *everyone)) if problem.form.market else problem
    payers = [whole, *map(problem.paid_by, problem.populations)]
    costs, energies, ends = [], [], []
    for noise in batches:
        steps, count, _, sources = noise.shape
        means, _, controls, _ = walk(problem, policy, noise.reshape(steps, -1, sources))
        costs.append([one.mean_cost(means, controls).reshape(count, -1).mean(1) for one in payers])
        energies.append([one.energy(controls) for one in payers])
        ends.append(means[-1].copy())
    found, all_ends = [], np.concatenate(ends)
    for payer, paid, spent in zip(payers, np.hstack(costs), np.hstack(energies), strict=True):
        cost, energy = spread_terms(payer, policy.gain)
        energy += payer.least_energy(policy.gain, means)
        found.append(Outcome(paid + cost, float(spent.mean() + energy), all_ends))
    return found
