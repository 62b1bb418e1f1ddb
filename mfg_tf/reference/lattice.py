"""Cubic splines on a regular grid in one or two dimensions, and their Gaussian expectations.

Backward induction needs E f(y + shock), where f is known at the nodes and the shock is Gaussian.
If the shock has the same diagonal covariance everywhere, that is a convolution, which the discrete
cosine transform turns into a product. Otherwise it is computed by Gauss–Hermite quadrature.

A table holds the values of f, as `[nodes, components]`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy import fft, ndimage

from mfg_tf.base.arrays import Array

Expectation = Callable[[Array, Array], Array]
"""Maps node numbers `[rows]` and points y `[rows, dim]` to E f(y + shock) `[rows, components]`.
Each row's shock has the covariance of its node."""
_HERMITE_POINTS = {1: 9, 2: 5}
"""The quadrature's points on each axis, by the rank of the noise. Each combination of points costs
one evaluation of the spline, so rank 2 gets fewer."""


@dataclass(frozen=True)
class Lattice:
    """A regular grid with `points` nodes on each axis, between the corners `low` and `high`."""

    low: Array
    high: Array
    points: int

    @property
    def spacing(self) -> Array:
        return np.asarray((self.high - self.low) / (self.points - 1))

    @cached_property
    def nodes(self) -> Array:
        """The coordinates `[nodes, dim]`, in the order of a table's rows."""
        axes = np.linspace(self.low, self.high, self.points).T
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))

    def spline(self, table: Array, deviations: Array | float = 0.0) -> Callable[[Array], Array]:
        """The cubic spline f through `table`, smoothed by a Gaussian if `deviations` is not 0.

        The result maps points y `[n, dim]` to E f(y + deviations × N(0, I)). The table is extended
        past its edges by odd reflection, which is exact for an affine f.
        """
        dim = len(self.low)
        deviations_in_cells = deviations / self.spacing
        # The margin holds seven standard deviations, and room to evaluate outside the grid.
        margin = int(np.ceil(7 * deviations_in_cells.max())) + 16
        values = table.T.reshape(-1, *[self.points] * dim)
        values = np.pad(values, [(0, 0)] + [(margin, margin)] * dim, "reflect", reflect_type="odd")
        for axis, width in enumerate(deviations_in_cells, 1):
            # The Gaussian kernel and the B-spline prefilter are both diagonal in the cosine basis.
            angles = np.linspace(0, np.pi, values.shape[axis]).reshape(-1, *[1] * (dim - axis))
            factor = np.exp(-((angles * width) ** 2) / 2) * 3 / (2 + np.cos(angles))
            values = fft.idct(fft.dct(values, 1, axis=axis) * factor, 1, axis=axis)

        def evaluate(points: Array) -> Array:
            indices = np.clip((points - self.low) / self.spacing, -8, self.points + 7).T + margin
            components = [
                ndimage.map_coordinates(coefficients, indices, prefilter=False)
                for coefficients in values
            ]
            return np.stack(components, -1)

        return evaluate

    def expectation(self, table: Array, covariances: Array) -> Expectation:
        """E f(y + shock) for the spline f through `table`, and `covariances [nodes, dim, dim]`."""
        covariance = covariances[0]
        if (covariances != covariance).any():
            return _gauss_hermite(self.spline(table), covariances)
        deviations = np.sqrt(np.diag(covariance))
        if np.tril(covariance, -1).any():
            # A constant but correlated shock is integrated once at the nodes, and interpolated.
            integrate = _gauss_hermite(self.spline(table), covariances)
            table = integrate(np.arange(len(table)), self.nodes)
            deviations = 0 * deviations
        smoothed = self.spline(table, deviations)
        return lambda rows, points: smoothed(points)


def _gauss_hermite(function: Callable[[Array], Array], covariances: Array) -> Expectation:
    """A tensor-product rule along those principal axes of the `covariances` that have noise."""
    variances, axes = np.linalg.eigh(covariances)
    is_noisy = variances.max(axis=0) > 1e-14 * variances.max()
    rank = is_noisy.sum()
    loadings = (axes * np.sqrt(np.maximum(variances, 0))[:, None])[..., is_noisy]
    abscissas, weights = np.polynomial.hermite_e.hermegauss(_HERMITE_POINTS[rank])
    rule = list(zip(product(abscissas, repeat=rank), product(weights, repeat=rank), strict=True))

    def integrate(rows: Array, points: Array) -> Array:
        terms = (
            np.prod(weight) * function(points + loadings[rows] @ abscissa)
            for abscissa, weight in rule
        )
        return np.asarray(sum(terms) / weights.sum() ** rank)

    return integrate
