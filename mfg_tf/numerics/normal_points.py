"""Expectations under a standard normal law, by scrambled Sobol points with importance sampling."""

import numpy as np

from mfg_tf.base.arrays import Array


def normal_points(
    dim: int, count: int, stretch: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Points `[count, dim]` and weights that sum to 1. The `count` is a power of two.

    Half of the points have `stretch` times the standard deviation. Each weight is the true density
    over that of the mixture, so no point counts for more than about twice its share.

    >>> points, weights = normal_points(1, 4096, 3, np.random.default_rng(0))
    >>> float(np.round(np.log(weights @ np.exp(5 * points[:, 0])), 1))  # It is 5² / 2.
    12.5
    """
    from scipy import special, stats  # They take a second to import.

    points = special.ndtri(stats.qmc.Sobol(dim, rng=rng).random(count) + 2.0**-31)
    points[count // 2 :] *= stretch
    log_ratios = (1 - stretch**-2) * np.sum(points**2, axis=1) / 2 - dim * np.log(stretch)
    weights = special.expit(-log_ratios)
    return points, weights / weights.sum()
