"""Piecewise polynomial interpolation of a matrix-valued function of one variable.

`AdaptiveChebyshev` cuts an interval into panels. On each panel the function f is interpolated at
Chebyshev points:

    f(s) ≈ Σ c[k] T_k(u),    k = 0, …, DEGREE

Here T_k is the Chebyshev polynomial of degree k, c[k] is a matrix, and u is s with the panel
rescaled to [−1, 1]. A panel is bisected until its last two coefficients are within the tolerance.
Bisection makes the meshes of different functions nested, so the union of several meshes is locally
no finer than the finest of them.

`interpolated` is for a function that is known only as a table. It interpolates linearly between the
rows, and extrapolates linearly past the ends. Its *positions* are fractional row numbers: 1.25 lies
a quarter of the way from row 1 to row 2.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import NumericalFailure

DEGREE = 14
"""The degree of each panel's series. It is high enough for one panel to span a factor of two in
the distance to a pole or a boundary layer. A higher degree would make every panel cost more."""
TOLERANCE = 1e-8
"""The relative bound on a series' last two coefficients. The error is about 100 times smaller."""
_LOBATTO_NODES = chebyshev.chebpts2(DEGREE + 1)
_SLIVERS = _LOBATTO_NODES / 1000 + np.array([[-0.3], [0.4]])
"""The nodes of two very short intervals inside a panel, on which rounding noise is measured. There
are two because rounding shows in both, whereas a discontinuity can lie in only one."""
_VALUES_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_LOBATTO_NODES, DEGREE))
_ORDERS = np.arange(DEGREE + 1)
_EDGE_MARGIN = 4 * float(np.finfo(float).eps)
"""The relative distance by which nodes are kept inside their panel."""
_NEGLIGIBLE_FRACTION = 1e-30
"""An entry under this fraction of the largest so far needs no relative accuracy. The fraction is
small enough for any choice of units, and it ends the refinement of an exponential decay."""
_VARIATION_FACTOR = 10
"""An entry's error is measured against its size, or against this multiple of its range of values if
that is less. Otherwise a state that moves between 1000 and 1001 would lose three digits of its
motion. A smaller factor would also refine entries that are far from constant."""
_MIN_SCALE = 1e-4
"""This fraction of an entry's size is added to that multiple of its range. A constant entry has the
range 0, and would otherwise be allowed less error than its own rounding."""
_ROUNDING_MARGIN = 8
"""Rounding noise is random, so the amount that is measured is multiplied by this margin. Too small
a margin bisects panels that hold only noise, and too large a one takes real error for noise."""
_SINGULARITY_MARGIN = 100
"""A panel that is too narrow to bisect may have this multiple of the tolerance as its error,
relative to the function's largest values. More would let a real singularity pass unnoticed."""
_MIN_RELATIVE_WIDTH = 1e-11
"""A panel is not bisected once its width is this fraction of its distance from 0. In a narrower
panel, floating point could no longer place the nodes accurately."""
_MAX_PANELS = 50_000
"""The most panels in a result. The limit bounds the running time."""
_MAX_COEFFICIENTS = 2**27
"""The most numbers in a result. The limit bounds its memory at 1 GB."""


@dataclass(frozen=True)
class PiecewiseChebyshev:
    """A matrix-valued function that is a Chebyshev series on each panel.

    The `edges` of the panels are increasing, and `series` is `[panels, DEGREE + 1, rows, columns]`.
    """

    edges: Array
    series: Array

    def __call__(self, points: Array) -> Array:
        """Returns the values `[points, rows, columns]`. An edge belongs to the panel below it."""
        panels = self.edges[1:-1].searchsorted(points)
        distinct_panels = set(panels.tolist())
        if len(distinct_panels) == 1:
            return self._on_panel(panels[0], points)
        values = np.empty([len(points), *self.series.shape[2:]])
        for panel in distinct_panels:
            values[panels == panel] = self._on_panel(panel, points[panels == panel])
        return values

    def _on_panel(self, panel: int, points: Array) -> Array:
        low, high = self.edges[panel : panel + 2].tolist()
        basis = _chebyshev_basis(low, high, points.tobytes())
        return linear_combinations(basis, self.series[panel])


@lru_cache(64)
def _chebyshev_basis(low: float, high: float, points: bytes) -> Array:
    """Returns the Chebyshev polynomials of a panel at some points, as `[points, DEGREE + 1]`.

    The result is cached because meshes are nested, so that several functions in turn are evaluated
    at the same points of the same panel.
    """
    u = (2 * np.frombuffer(points) - low - high) / (high - low)
    # T_k(u) = cos(k arccos u).
    return np.asarray(np.cos(np.arccos(np.clip(u, -1, 1))[:, None] * _ORDERS))


def linear_combinations(weights: Array, matrices: Array) -> Array:
    """Returns Σ_j `weights[i, j]` `matrices[j]` for each i."""
    return (weights @ matrices.reshape(len(matrices), -1)).reshape(-1, *matrices.shape[1:])


def envelope(sizes: Array) -> Array:
    """Returns a rank-one bound r[i] c[j] on `sizes` that is attained in every row and column.

    Each entry's error is measured against this bound. A change of units, which scales rows and
    columns, then changes the mesh little, and an entry that happens to vanish forces no refinement.
    """
    row_sizes = sizes.max(axis=1, keepdims=True) + 1e-300
    return row_sizes * (sizes / row_sizes).max(axis=0)


def nodes_in_panel(start: float, end: float, nodes: Array) -> Array:
    """Maps `nodes` from [−1, 1] to a panel, just inside its ends, where a function may jump."""
    low = min(start, end) * (1 + _EDGE_MARGIN)
    high = max(start, end) * (1 - _EDGE_MARGIN)
    return np.minimum(np.maximum(start + (end - start) / 2 * (nodes + 1), low), high)


class Panel(NamedTuple):
    """The approximation on one panel.

    The Chebyshev `series` runs from the panel's start to its end, `values` holds the function at
    the nodes, and `error` estimates the error of each entry of the matrix.
    """

    series: Array
    values: Array
    error: Array

    @classmethod
    def from_series(cls, series: Array, values: Array, extra_error: Array | float = 0.0) -> "Panel":
        """Estimates the error as the size of the last two coefficients, plus any `extra_error`."""
        return cls(series, values, np.abs(series[-2:]).sum(axis=0) + extra_error)


class AdaptiveChebyshev:
    """Approximates a function panel by panel, and bisects each panel that is not accurate enough.

    The `function` maps points in [0, ∞) to matrices `[points or 1, rows, columns]`. The `tolerance`
    is relative to the size of an entry plus the `floor`. A subclass may override `fit_panel` to
    find a panel's values in another way, such as by integrating a differential equation.
    """

    narrowest_at_zero = 1e-20
    """Next to 0 a relative width sets no limit, so bisection also stops at this fraction of the
    interval's upper end. A caller whose function is noisy near 0 may raise the fraction."""

    def __init__(
        self,
        function: Callable[[Array], Array],
        tolerance: float = TOLERANCE,
        floor: Array | float = 0.0,
    ) -> None:
        self.function = function
        self.tolerance = tolerance
        self.floor = floor + np.array(1e-290)  # No allowed error may be exactly 0.
        # The range of each entry over the panels that have been accepted.
        self._lowest, self._highest = np.array(np.inf), np.array(-np.inf)

    def _values_at(self, start: float, end: float, nodes: Array) -> Array:
        """Evaluates the function at `nodes` in [−1, 1] of a panel, as `[nodes, rows, columns]`."""
        values = self.function(nodes_in_panel(start, end, nodes))
        return np.broadcast_to(values, [DEGREE + 1, *values.shape[1:]])

    def fit_panel(self, start: float, end: float) -> Panel | None:
        """Interpolates the function on one panel. An override returns None if it fails there."""
        values = self._values_at(start, end, _LOBATTO_NODES)
        return Panel.from_series(linear_combinations(_VALUES_TO_SERIES, values), values)

    def rounding_noise(self, start: float, end: float, sliver: Array) -> Array:
        """Estimates the size that rounding alone gives to the last coefficients of a series.

        `sliver` holds the nodes of a very short interval in the panel. There a smooth function has
        no high coefficients, so any that remain are rounding.
        """
        values = self._values_at(start, end, sliver)
        tail = linear_combinations(_VALUES_TO_SERIES[-4:], values - values[0])
        return _ROUNDING_MARGIN * envelope(np.abs(tail).max(axis=0))

    def accept(self, panel: Panel) -> None:
        """Records the sizes of a finished panel, against which later errors are measured."""
        self._lowest = np.minimum(self._lowest, panel.values.min(axis=0))
        self._highest = np.maximum(self._highest, panel.values.max(axis=0))
        self.floor = np.maximum(self.floor, _NEGLIGIBLE_FRACTION * np.abs(panel.values).max())

    def diagnose_failure(self, start: float) -> None:
        """Lets a subclass raise a specific error when the narrowest panel from `start` fails."""

    def allowed_error(self, values: Array) -> Array:
        """Returns the error that each entry may have on a panel with these `values`.

        An entry that has varied little is measured against its range so far, and not its size.
        """
        low, high = values.min(axis=0), values.max(axis=0)
        size = np.maximum(high, -low)
        variation = np.maximum(high, self._highest) - np.minimum(low, self._lowest)
        scale = np.minimum(size, _VARIATION_FACTOR * variation + _MIN_SCALE * size)
        floor = np.maximum(self.floor, _NEGLIGIBLE_FRACTION * scale.max())
        return np.asarray(self.tolerance * (envelope(scale) + floor))

    def _is_accurate(self, panel: Panel, start: float, end: float) -> bool:
        """Tells whether the error is within the tolerance, or exceeds it by rounding alone."""
        excess = panel.error - self.allowed_error(panel.values)
        return excess.max() <= 0 or all(
            (excess <= self.rounding_noise(start, end, sliver)).all() for sliver in _SLIVERS
        )

    def run(self, edges: Array, *, is_strict: bool = True) -> PiecewiseChebyshev:
        """Refines the initial `edges`, which may increase or decrease, and returns the result.

        A panel that holds a singularity never fits, however narrow it is. It is kept if its error
        is negligible beside the function's largest values, or if `is_strict` is false. Otherwise
        `NumericalFailure` is raised. Its text is a clause about the equation that the function
        belongs to, for the caller to complete.
        """
        pending_edges = list(edges[:0:-1])  # A stack, with the next edge on top.
        reached_edges = [edges[0]]
        series = []
        # Each entry's largest size on the accurate panels, and its largest error on the others.
        peak = unresolved_error = np.zeros([1, 1])
        min_width_at_zero = self.narrowest_at_zero * max(edges[0], edges[-1])
        while pending_edges:
            start, end = reached_edges[-1], pending_edges[-1]
            min_width = max(_MIN_RELATIVE_WIDTH * max(start, end), min_width_at_zero)
            with np.errstate(all="ignore"):
                panel = self.fit_panel(start, end)
                if panel and self._is_accurate(panel, start, end):
                    peak = np.maximum(peak, np.abs(panel.values).max(axis=0))
                elif abs(end - start) > min_width:
                    pending_edges.append((start + end) / 2)
                    continue
                else:
                    # The panel is inaccurate, and too narrow to bisect. The caller puts initial
                    # edges where a coefficient may jump or be singular, so a failure there needs no
                    # other explanation. Elsewhere the cause may be a solution that blows up.
                    if start not in edges:
                        self.diagnose_failure(start)
                    # A panel with no finite series cannot be kept. Any other is kept for now, and
                    # is judged after the loop, when the function's largest values are known.
                    if panel is None or not np.isfinite(panel.error).all():
                        raise NumericalFailure("its coefficients are singular, or it overflows")
                    unresolved_error = np.maximum(unresolved_error, panel.error)
            self.accept(panel)
            series.append(panel.series)
            reached_edges.append(pending_edges.pop())
            count = len(series)
            if count > _MAX_PANELS or count * panel.series.size > _MAX_COEFFICIENTS:
                raise NumericalFailure("it varies too fast to follow over the whole horizon")
        negligible_error = _SINGULARITY_MARGIN * self.tolerance * (envelope(peak) + self.floor)
        if is_strict and (unresolved_error > negligible_error).any():
            raise NumericalFailure("its coefficients are singular")
        if edges[0] < edges[-1]:
            return PiecewiseChebyshev(np.array(reached_edges), np.array(series))
        # Each panel ran downwards, and T_k(−u) = (−1)ᵏ T_k(u) turns it round.
        signs = (-1.0) ** _ORDERS[:, None, None]
        return PiecewiseChebyshev(np.array(reached_edges[::-1]), signs * np.array(series[::-1]))


def neighbours(positions: Array, count: int) -> tuple[Array, Array, Array]:
    """Returns the lower row, the upper row and the upper row's weight, for each position.

    The table has `count` rows. Past its ends the weight lies outside [0, 1].

    >>> [part.tolist() for part in neighbours(np.array([0, 1.25, 3]), 3)]
    [[0, 1, 1], [1, 2, 2], [0.0, 0.25, 2.0]]
    """
    # A position that misses a row only by rounding is put on that row.
    positions = np.round(positions, 9).astype(float)
    lower = np.clip(positions.astype(int), 0, max(count - 2, 0))
    return lower, np.minimum(lower + 1, count - 1), positions - lower


def interpolated(table: Array, positions: Array) -> Array:
    """Interpolates a `table` `[rows, …]` at the `positions`, and returns `[positions, …]`."""
    lower, upper, weight = neighbours(positions, len(table))
    weight = weight.reshape(-1, *[1] * (table.ndim - 1))
    return np.asarray((1 - weight) * table[lower] + weight * table[upper])
