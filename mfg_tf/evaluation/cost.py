"""The cost of a feedback when everyone plays it."""

from typing import NamedTuple

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.game.problem import Problem
from mfg_tf.game.riccati import spread_terms
from mfg_tf.game.walks import Policy, walk
from mfg_tf.records import Estimate

_REPLICATES = 16
_ROWS_A_REPLICATE = 2**14
_SOBOL_DIMENSIONS = 128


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


def quasi_random_increments(problem: Problem, rng: np.random.Generator, paths: int) -> Array:
    """√Δ ξ with its slowest cosine modes, which decide most of the cost, from scrambled Sobol."""
    sources = problem.noise.sources
    modes = rng.standard_normal([problem.steps, paths, sources])
    if not problem.epsilon:
        return modes
    from scipy import fft, special, stats  # A second to import, which a refusal need not wait for.

    slow = min(problem.steps, 8, max(_SOBOL_DIMENSIONS // sources, 1))
    points = stats.qmc.Sobol(slow * sources, rng=rng).random(paths) + 2.0**-31
    modes[:slow] = special.ndtri(points).reshape(paths, slow, -1).swapaxes(0, 1)
    return np.asarray(np.sqrt(problem.dt) * fft.idct(modes, axis=0, norm="ortho"))


def outcomes(
    problem: Problem, policy: Policy, rng: np.random.Generator, effort: int = 1
) -> list[Outcome]:
    """What `policy` leads to, on Sobol replicates: for the game, and then for each population."""
    wanted = np.clip(_ROWS_A_REPLICATE // problem.steps, 32, 512)
    paths, replicates = (
        (2 ** int(np.log2(wanted)), _REPLICATES * effort) if problem.epsilon else (1, 1)
    )
    together = int(np.clip(2**22 // (paths * problem.steps * problem.dim), 1, replicates))
    payers = [problem, *map(problem.paid_by, problem.populations)]
    costs, energies, ends = [], [], []
    for first in range(0, replicates, together):
        count = min(together, replicates - first)
        increments = [quasi_random_increments(problem, rng, paths) for _ in range(count)]
        means, _, controls, _ = walk(problem, policy, np.concatenate(increments, axis=1))
        costs.append([one.mean_cost(means, controls).reshape(count, -1).mean(1) for one in payers])
        energies.append([one.energy(controls) for one in payers])
        ends.append(means[-1].copy())
    found, all_ends = [], np.concatenate(ends)
    for payer, paid, spent in zip(payers, np.hstack(costs), np.hstack(energies), strict=True):
        cost, energy = spread_terms(payer, policy.gain)
        energy += payer.least_energy(policy.gain, means)
        found.append(Outcome(paid + cost, float(spent.mean() + energy), all_ends))
    return found
