"""The cost of a feedback when everyone plays it."""

import numpy as np

from mfg_tf.arrays import Array, compact
from mfg_tf.evaluation.estimates import Estimate
from mfg_tf.game.model import Policy, Problem, control, walk
from mfg_tf.game.response import spreads

_REPLICATES = 16
_ROWS_A_REPLICATE = 2**14
_SOBOL_DIMENSIONS = 128


def quasi_random_shocks(problem: Problem, rng: np.random.Generator, paths: int) -> Array:
    """ε √Δ ξ with its slowest cosine modes, which decide most of the cost, from scrambled Sobol."""
    from scipy import fft, special, stats  # A second to import, which a refusal need not wait for.

    modes = rng.standard_normal([problem.steps, paths, problem.dim])
    slow = min(problem.steps, 8, max(_SOBOL_DIMENSIONS // problem.dim, 1))
    points = stats.qmc.Sobol(slow * problem.dim, rng=rng).random(paths) + 2.0**-31
    modes[:slow] = special.ndtri(points).reshape(paths, slow, -1).swapaxes(0, 1)
    return np.asarray(problem.epsilon * np.sqrt(problem.dt) * fft.idct(modes, axis=0, norm="ortho"))


def spread_terms(problem: Problem, gain: Array) -> tuple[float, float]:
    """What the players' spread about their mean adds to the cost, and to E Σ Δ |α|²."""
    _, _, Q, R, S = problem.matrices
    *running, last = spreads(problem, gain)

    def summed(matrix: Array) -> float:
        return float(problem.dt * np.sum(matrix @ np.array(running) * matrix))

    return (summed(Q) + summed(gain - S) + float(np.sum(R @ last * R))) / 2, summed(gain)


def cost_and_energy(
    problem: Problem, policy: Policy, rng: np.random.Generator, effort: int = 1
) -> tuple[Estimate, float]:
    """The mean cost, and the control's energy E Σ Δ |α|², on independent Sobol replicates."""
    wanted = np.clip(_ROWS_A_REPLICATE // problem.steps, 32, 512)
    paths, replicates = (
        (2 ** int(np.log2(wanted)), _REPLICATES * effort) if problem.epsilon else (1, 1)
    )
    together = int(np.clip(2**22 // (paths * problem.steps * problem.dim), 1, replicates))
    costs, energies = [], []
    for first in range(0, replicates, together):
        count = min(together, replicates - first)
        shocks = np.concatenate([quasi_random_shocks(problem, rng, paths) for _ in range(count)], 1)
        means, intercepts = walk(problem, policy, shocks)
        controls = control(compact(policy.gain), means[:-1], intercepts)
        costs += list(
            problem.cost(means, controls, problem.field(means)).reshape(count, -1).mean(1)
        )
        energies += list(problem.dt * np.sum(controls**2, axis=(0, 2)))
    cost, energy = spread_terms(problem, policy.gain)
    return Estimate.mean_of(np.array(costs), cost), float(np.mean(energies)) + energy
