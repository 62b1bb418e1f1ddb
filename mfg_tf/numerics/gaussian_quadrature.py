"""Expectations under a normal distribution, by the midpoint rule or by quasi-Monte Carlo.

`gaussian_statistics` takes arguments z = μ + ξ + ζ. The Gaussian term ξ comes from a common noise
and is shared by all players, while the independent Gaussian term ζ differs between them. For a
function f,

    mean = E[f(z)],      std² = Var(E[f(z) | ξ]),      spread² = E[Var(f(z) | ξ)].

These are computed with the product of two fixed rules, one for ξ and one for ζ. A rule in one
dimension is the midpoint rule after a sinh transformation. In more dimensions it uses scrambled
Sobol' points in antithetic pairs, with defensive importance sampling of the tails.

`normal_points` draws a new random rule each time, so that replicates show its error.
`sigma_offsets` is the smallest rule here, and is exact for any quadratic function.

A *law* here is a probability distribution.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, matrix_roots

_GRID_HALF_WIDTH = 25.0
"""The grid in one dimension ends at this many standard deviations, where the density is 1e-136."""
_TAIL_SCALE = 3.0
"""A quarter of the Sobol' points are scaled up by this factor. A larger factor reaches further into
the tails, and wastes more points there."""
_MAX_TAIL_DIM = 4
"""In more dimensions than this, no points are scaled up, since they would have almost no weight."""
_NESTED_POINTS = 2**9
"""The size of each rule when both ξ and ζ are random. The work grows with its square."""
_MAX_UNDEFINED_PROBABILITY = 1e-4
"""Points where f is undefined are dropped if their total weight is at most this. That allows, for
example, the logarithm of a Gaussian variable whose mean is far above 0."""
_HALVES_TOLERANCE = 0.1
"""The variance is resolved if the estimates from two halves of the points differ by at most this
fraction of their sum."""
_MAX_POINT_SHARE = 0.05
"""The variance is also unresolved if a single point gives more than this fraction of it."""


class GaussianLaw(NamedTuple):
    """The law of the arguments: their mean μ, and the covariances of ξ and of ζ."""

    mean: Array
    common: Array
    private: Array


class QuadratureResult(NamedTuple):
    """The statistics of each component of f, and whether they can be trusted."""

    statistics: Array
    """The mean, std and spread, with the shape `[components, 3]`."""
    is_resolved: Array
    """False for a component whose variance is dominated by a few points, as it is near a pole."""


def gaussian_statistics(
    function: Callable[[Array], Array], law: GaussianLaw, n_points: int, samples_tails: bool = True
) -> QuadratureResult:
    """Integrates `function`, which maps `[points, arguments]` to `[points, components]`.

    The rule has `n_points` points if only one of ξ and ζ is random. If `samples_tails` is False,
    all points have equal weight, and they form no grid with which a periodic function could alias.
    """
    common_root, private_root = _low_rank_root(law.common), _low_rank_root(law.private)
    counts = n_points, n_points
    if common_root.size and private_root.size:
        # Sobol' points converge more slowly than the grid, so a vector ξ gets four times as many.
        counts = _NESTED_POINTS * (1 if common_root.shape[1] == 1 else 4), _NESTED_POINTS
    # A point of the rule for ξ stands for a path of the common noise, and one for ζ for a player.
    paths, players = (
        _standard_normal_rule(root.shape[1], count, samples_tails)
        for root, count in zip((common_root, private_root), counts, strict=True)
    )
    arguments = law.mean + (paths.points @ common_root.T)[:, None] + players.points @ private_root.T
    values = function(arguments.reshape(-1, len(law.mean))).reshape(*arguments.shape[:2], -1)
    weights = np.outer(paths.weights, players.weights)
    radii = np.hypot.outer(*(np.linalg.norm(rule.points, axis=1) for rule in (paths, players)))
    is_grid = samples_tails and common_root.shape[1] + private_root.shape[1] == 1
    per_component = [
        _weighted_statistics(component, weights, radii if is_grid else None)
        for component in values.T.mT
    ]
    return QuadratureResult(*map(np.array, zip(*per_component, strict=True)))


class _QuadratureRule(NamedTuple):
    """The `points` `[count, dim]` of a rule, and their `weights` `[count]`."""

    points: Array
    weights: Array


@cache
def _standard_normal_rule(dim: int, n_points: int, samples_tails: bool) -> _QuadratureRule:
    """Builds a rule for the standard normal law in `dim` dimensions, with weights that sum to 1.

    The even-numbered and the odd-numbered points each form a rule too, which gives an error check.
    """
    from scipy.special import ndtri
    from scipy.stats import qmc

    if not dim:
        return _QuadratureRule(np.zeros([1, 0]), np.ones(1))
    if dim == 1 and samples_tails:
        # The sinh transformation makes the grid finest near 0, where most of the mass is.
        # With the factor 3, the spacing at the ends is cosh 3, or about ten, times that at 0.
        midpoints = (np.arange(n_points) + 0.5) / n_points * 2 - 1
        points = _GRID_HALF_WIDTH * np.sinh(3 * midpoints) / np.sinh(3)
        weights = np.cosh(3 * midpoints) * np.exp(-(points**2) / 2)
        return _QuadratureRule(points[:, None], weights / weights.sum())
    points = ndtri(qmc.Sobol(dim, bits=48, rng=dim).random(n_points // 2))
    weights = np.ones(len(points))
    if dim <= _MAX_TAIL_DIM and samples_tails:
        # Each weight is the normal density divided by that of the mixture of the two scales.
        points[-len(points) // 4 :] *= _TAIL_SCALE
        exponent = np.sum(points**2, axis=1) * (1 - _TAIL_SCALE**-2) / 2
        weights = 1 / (0.75 + 0.25 * np.exp(exponent) / _TAIL_SCALE**dim)
    return _QuadratureRule(np.vstack([points, -points]), np.tile(weights, 2) / (2 * weights.sum()))


def _low_rank_root(covariance: Array) -> Array:
    """Returns a matrix R with R Rᵀ = `covariance`, without its negligible columns.

    A column is negligible if it holds at most 1e-12 of every coordinate's variance.
    """
    root = matrix_roots(covariance)
    scales = np.sqrt(np.abs(covariance.diagonal()))[:, None]
    return np.asarray(root[:, (np.abs(root) > 1e-6 * scales).any(axis=0)])


def _weighted_statistics(
    values: Array, weights: Array, radii: Array | None
) -> tuple[list[float], bool]:
    """Returns the mean, std and spread of `values [paths, players]`, and whether they are resolved.

    The `radii` are the points' distances from 0. They are given only for a grid, which reaches far
    enough into the tails to show that an integral diverges.
    """
    is_random_axis = np.array(values.shape) > 1  # Whether ξ is random, and whether ζ is.
    is_finite = np.abs(values) < 1e150  # The square must be finite too.
    if weights[~is_finite].sum() > _MAX_UNDEFINED_PROBABILITY:
        mean = float(np.sum(values[~is_finite] * np.inf))  # It is ±inf, or NaN if signs differ.
        # An infinite mean gives infinite dispersions where there is noise, and a NaN spoils both.
        dispersion = np.inf if np.isinf(mean) else np.nan
        return [mean, *np.where(is_random_axis | np.isnan(mean), dispersion, 0)], True
    values, weights = np.where(is_finite, values, 0), weights * is_finite
    path_weights = weights.sum(axis=1)
    path_means = np.sum(weights * values, axis=1) / np.where(path_weights > 0, path_weights, 1)
    mean = path_weights @ path_means / path_weights.sum()
    variances = (
        path_weights @ (path_means - mean) ** 2,
        np.sum(weights * (values - path_means[:, None]) ** 2),
    )
    statistics = [mean, *(np.sqrt(variances) * is_random_axis)]
    squares = weights * (values - mean) ** 2
    if radii is not None:
        # A moment is taken to diverge if the outermost 2% of the grid holds over 0.1% of its sum.
        # The second moment decides the std and the spread, and the first decides the mean.
        is_outermost = is_finite & (radii > 0.98 * radii[is_finite].max())
        for power, columns in ((2, [1, 2]), (1, [0])):
            terms = weights * values**power
            if np.abs(terms[is_outermost]).sum() > 1e-3 * np.abs(terms).sum():
                # The sum is ±inf if the outermost terms all have one sign, and else is NaN. A tail
                # in which the function is 0 has no sign.
                limit = np.sum(np.unique(np.sign(terms[is_outermost & (terms != 0)])) * np.inf)
                for column in columns:
                    statistics[column] = limit if column == 0 or is_random_axis[column - 1] else 0.0
        if not np.isfinite(statistics).all():
            return statistics, True
    # The even and the odd points are two rules, whose estimates of the variance should agree.
    along_random_axis = squares if is_random_axis[0] else squares.T
    even, odd = along_random_axis[::2].sum(), along_random_axis[1::2].sum()
    total = even + odd
    # A variance at the level of rounding means that f is constant, and leaves nothing to resolve.
    is_rounding = total <= (1e-12 * mean) ** 2
    is_balanced = (
        abs(even - odd) <= _HALVES_TOLERANCE * total and squares.max() <= _MAX_POINT_SHARE * total
    )
    return statistics, bool(is_rounding or is_balanced)


def normal_points(
    dim: int, count: int, stretch: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Returns points `[count, dim]` and weights `[count]` that sum to 1.

    Scrambled Sobol' points are drawn from a defensive mixture: half from N(0, I), and half from the
    wider N(0, s² I), for s = `stretch`. A point's weight is proportional to the standard normal
    density over that of the mixture. That ratio is at most 2, so no weight is more than about
    2 / `count`. The `count` must be a power of two.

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


def sigma_offsets(covariances: Array) -> Array:
    """Returns the sigma points of the unscented transform about 0, as `[…, 2 dim, dim]`.

    With equal weights, they have the `covariances` `[…, dim, dim]`.
    """
    roots = np.sqrt(covariances.shape[-1]) * matrix_roots(covariances).mT
    return np.concatenate([roots, -roots], axis=-2)
