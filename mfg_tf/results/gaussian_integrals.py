"""The mean, standard deviation and spread of a function of Gaussian arguments, by quadrature."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, matrix_roots

_REACH = 25.0
"""In standard deviations: the ends of the grid in one dimension, where the density is 1e-136."""
_WIDE, _MOST_WIDENED = 3.0, 4
"""In up to so many dimensions, a quarter of the points are spread so much wider, to see tails."""
_NESTED_POINTS = 2**9
"""Of each of two rules that are nested: one over the paths, and one over the players."""
_UNDEFINED = 1e-4
"""A function may be undefined with this probability, as the logarithm of a level far above 0 is."""
_AGREEMENT = 0.1
"""Two halves of the points must give mean squares within this share of each other."""


class GaussianLaw(NamedTuple):
    """Of the arguments: their mean, their covariance over paths, and that among the players."""

    mean: Array
    common: Array
    private: Array


class Integrals(NamedTuple):
    figures: Array
    """`[components, figures]`"""
    is_resolved: Array
    """For each component, False if a few points carry its variance, as they do near a pole."""


class _Rule(NamedTuple):
    points: Array
    weights: Array


@cache
def _rule(dim: int, count: int, may_be_grid: bool) -> _Rule:
    """For the standard normal law: the midpoint rule, or scrambled Sobol' points in ± pairs.

    Alternate points form two rules of their own.
    """
    from scipy.special import ndtri
    from scipy.stats import qmc

    if not dim:
        return _Rule(np.zeros([1, 0]), np.ones(1))
    if dim == 1 and may_be_grid:
        # The grid is finest near the middle, where most of the mass is.
        even = (np.arange(count) + 0.5) / count * 2 - 1
        points = _REACH * np.sinh(3 * even) / np.sinh(3)
        weights = np.cosh(3 * even) * np.exp(-(points**2) / 2)
        return _Rule(points[:, None], weights / weights.sum())
    points = ndtri(qmc.Sobol(dim, bits=48, rng=dim).random(count // 2))
    weights = np.ones(len(points))
    if dim <= _MOST_WIDENED and may_be_grid:
        points[-len(points) // 4 :] *= _WIDE
        excess = np.sum(points**2, axis=1) * (1 - _WIDE**-2) / 2
        weights = 1 / (0.75 + 0.25 * np.exp(excess) / _WIDE**dim)
    return _Rule(np.vstack([points, -points]), np.tile(weights, 2) / (2 * weights.sum()))


def _root(covariance: Array) -> Array:
    """With as few columns as its rank."""
    root = matrix_roots(covariance[None])[0]
    sizes = np.sqrt(np.abs(covariance.diagonal()))[:, None]
    return np.asarray(root[:, (np.abs(root) > 1e-6 * sizes).any(axis=0)])


def gaussian_integrals(
    function: Callable[[Array], Array], law: GaussianLaw, points: int, sees_tails: bool = True
) -> Integrals:
    """The `function` maps `[points, arguments]` to `[points, components]`.

    Unless it `sees_tails`, all points are equally likely, and none lie on a grid that a periodic
    function could be in step with.
    """
    common, private = _root(law.common), _root(law.private)
    counts = points, points
    if common.size and private.size:
        counts = _NESTED_POINTS * (1 if common.shape[1] == 1 else 4), _NESTED_POINTS
    paths, players = (
        _rule(root.shape[1], count, sees_tails)
        for root, count in zip((common, private), counts, strict=True)
    )
    arguments = law.mean + (paths.points @ common.T)[:, None] + players.points @ private.T
    values = function(arguments.reshape(-1, len(law.mean))).reshape(*arguments.shape[:2], -1)
    weights = np.outer(paths.weights, players.weights)
    radii = np.hypot.outer(*(np.linalg.norm(rule.points, axis=1) for rule in (paths, players)))
    is_grid = sees_tails and common.shape[1] + private.shape[1] == 1
    each = [_figures(found, weights, radii if is_grid else None) for found in values.T.mT]
    return Integrals(*map(np.array, zip(*each, strict=True)))


def _figures(values: Array, weights: Array, radii: Array | None) -> tuple[list[float], bool]:
    """From `[paths, players]`. On a grid, the `radii` show an integrand that grows at its ends."""
    has_levels = np.array(values.shape) > 1
    is_finite = np.abs(values) < 1e150  # Its square must be finite too.
    if weights[~is_finite].sum() > _UNDEFINED:
        mean = float(np.sum(values[~is_finite] * np.inf))
        other = np.inf if np.isinf(mean) else np.nan
        return [mean, *np.where(has_levels | np.isnan(mean), other, 0)], True
    values, weights = np.where(is_finite, values, 0), weights * is_finite
    masses = weights.sum(axis=1)
    centres = np.sum(weights * values, axis=1) / np.where(masses > 0, masses, 1)
    mean = masses @ centres / masses.sum()
    variances = masses @ (centres - mean) ** 2, np.sum(weights * (values - centres[:, None]) ** 2)
    figures = [mean, *(np.sqrt(variances) * has_levels)]
    squares = weights * (values - mean) ** 2
    if radii is not None:
        is_outermost = is_finite & (radii > 0.98 * radii[is_finite].max())
        for power, places in ((2, [1, 2]), (1, [0])):
            terms = weights * values**power
            if np.abs(terms[is_outermost]).sum() > 1e-3 * np.abs(terms).sum():
                sign = np.sum(np.sign(np.unique(np.sign(terms[is_outermost]))) * np.inf)
                for place in places:
                    figures[place] = sign if place == 0 or has_levels[place - 1] else 0.0
        if not np.isfinite(figures).all():
            return figures, True
    halves = squares if has_levels[0] else squares.T
    even, odd = halves[::2].sum(), halves[1::2].sum()
    is_noise = even + odd <= (1e-12 * mean) ** 2
    is_even = abs(even - odd) <= _AGREEMENT * (even + odd) and squares.max() <= 0.05 * (even + odd)
    return figures, bool(is_noise or is_even)
