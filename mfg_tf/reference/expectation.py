"""The expectation of a function on a lattice, over one step of the common noise."""

from collections.abc import Callable
from itertools import product

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.euler.problem import Problem
from mfg_tf.reference.lattice import Lattice

Expectation = Callable[[Array, Array], Array]
"""From the nodes numbered `rows`, and where they go without noise, to `[rows, components]`."""
_POINTS = {1: 9, 2: 5}
"""Gauss–Hermite points on each axis, for a noise of rank 1 and of rank 2."""


def step_covariances(problem: Problem, step: int, means: Array) -> Array:
    """Δ E Eᵀ `[points, dim, dim]` at `means [points, dim]`."""
    noise, time = problem.noise, problem.times[step, None]
    units = np.eye(noise.sources)[:, None].repeat(len(means), axis=1)
    loading = np.stack([noise.shocks(time, means, unit, noise.epsilon) for unit in units], axis=-1)
    return np.asarray(problem.grid.widths[step] * loading @ loading.mT)


def expectation(lattice: Lattice, table: Array, covariances: Array) -> Expectation:
    """E f(y + shock), where f is the spline through `table`, and each node has its `covariances`.

    A noise that is the same at every node, and independent between the axes, is exact in the
    cosine basis. Any other is integrated by quadrature.
    """
    first = covariances[0]
    if (covariances != first).any():
        return _quadrature(lattice.smoothed(table), covariances)
    deviations = np.sqrt(np.diag(first))
    if np.tril(first, -1).any():
        rule = _quadrature(lattice.smoothed(table), covariances)
        table, deviations = rule(np.arange(len(table)), lattice.nodes), 0 * deviations
    blurred = lattice.smoothed(table, deviations)
    return lambda rows, ahead: blurred(ahead)


def _quadrature(function: Callable[[Array], Array], covariances: Array) -> Expectation:
    variances, axes = np.linalg.eigh(covariances)
    is_noisy = variances.max(axis=0) > 1e-14 * variances.max()
    roots, rank = (axes * np.sqrt(np.maximum(variances, 0))[:, None])[..., is_noisy], is_noisy.sum()
    points, weights = np.polynomial.hermite_e.hermegauss(_POINTS[rank])
    rule = list(zip(product(points, repeat=rank), product(weights, repeat=rank), strict=True))

    def integrate(rows: Array, ahead: Array) -> Array:
        terms = (np.prod(weight) * function(ahead + roots[rows] @ point) for point, weight in rule)
        return np.asarray(sum(terms) / weights.sum() ** rank)

    return integrate
