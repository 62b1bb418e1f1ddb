"""Expectations under a standard normal law, by quasi-Monte Carlo with importance sampling.

Scrambled Sobol points are drawn from a defensive mixture: half from N(0, I), and half from the
wider N(0, s² I), which reaches the tails. Then E f(Z) ≈ Σ w[i] f(z[i]), where the weight w[i] of
the point z[i] is proportional to the standard normal density over the density of the mixture.
"""

import numpy as np

from mfg_tf.base.arrays import Array


def normal_points(
    dim: int, count: int, stretch: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Returns points `[count, dim]` and weights `[count]` that sum to 1.

    The `count` must be a power of two, and `stretch` is s. The ratio of the densities is at most
    2, so no weight is more than about 2 / `count`.

    >>> points, weights = normal_points(1, 4096, 3, np.random.default_rng(0))
    >>> float(np.round(np.log(weights @ np.exp(5 * points[:, 0])), 1))  # It is 5² / 2.
    12.5
    """
    from scipy import special, stats  # They take a second to import.

    # Sobol points are multiples of 2⁻³⁰. Half of that is added, since the quantile of 0 is −inf.
    points = special.ndtri(stats.qmc.Sobol(dim, rng=rng).random(count) + 2.0**-31)
    points[count // 2 :] *= stretch
    # This is the logarithm of the wide density over the standard one.
    log_ratios = (1 - stretch**-2) * np.sum(points**2, axis=1) / 2 - dim * np.log(stretch)
    weights = special.expit(-log_ratios)
    return points, weights / weights.sum()
