"""Matrix-valued functions as piecewise Chebyshev series, on panels that are halved until they fit.

Halving makes the meshes of different functions nest, so that their union is only the finest one.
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
"""High enough for one panel to span a factor of two in the distance to a pole or a layer."""
TOLERANCE = 1e-8
"""On the last two terms of a series. Its error is some hundred times smaller."""
_LOBATTO = chebyshev.chebpts2(DEGREE + 1)
_SLIVERS = _LOBATTO / 1000 + np.array([[-0.3], [0.4]])
"""Rounding is in both. A jump, which one of them may happen to hold, is not."""
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_LOBATTO, DEGREE))
_ORDERS = np.arange(DEGREE + 1)
_INSIDE = 4 * float(np.finfo(float).eps)


@dataclass(frozen=True)
class Piecewise:
    """The `series [panels, DEGREE + 1, rows, columns]` between rising `edges`."""

    edges: Array
    series: Array

    def __call__(self, points: Array) -> Array:
        """`[points, rows, columns]`. An edge belongs to the panel below it."""
        panels = self.edges[1:-1].searchsorted(points)
        if len(distinct := set(panels.tolist())) == 1:
            return self._within(panels[0], points)
        values = np.empty([len(points), *self.series.shape[2:]])
        for panel in distinct:
            values[panels == panel] = self._within(panel, points[panels == panel])
        return values

    def _within(self, panel: int, points: Array) -> Array:
        low, high = self.edges[panel : panel + 2].tolist()
        return mixed(_basis(low, high, points.tobytes()), self.series[panel])


@lru_cache(64)
def _basis(low: float, high: float, points: bytes) -> Array:
    """Meshes nest, so one curve after another is asked for the same points of the same panel."""
    within = (2 * np.frombuffer(points) - low - high) / (high - low)
    return np.asarray(np.cos(np.arccos(np.clip(within, -1, 1))[:, None] * _ORDERS))


def mixed(weights: Array, matrices: Array) -> Array:
    """For each row of `weights`, that combination of the `matrices`."""
    return (weights @ matrices.reshape(len(matrices), -1)).reshape(-1, *matrices.shape[1:])


def envelope(sizes: Array) -> Array:
    """A bound r[i] c[j] on `sizes` that is reached in every row and column.

    An entry's error is measured against it, so a change of units, which scales rows and columns,
    moves no mesh much, and an entry that happens to vanish is not chased.
    """
    rows = sizes.max(axis=1, keepdims=True) + 1e-300
    return rows * (sizes / rows).max(axis=0)


def nodes_in(start: float, end: float, nodes: Array) -> Array:
    """`nodes` of [−1, 1] in a panel, clear of its ends, where a function may jump."""
    low, high = min(start, end) * (1 + _INSIDE), max(start, end) * (1 - _INSIDE)
    return np.minimum(np.maximum(start + (end - start) / 2 * (nodes + 1), low), high)


class Panel(NamedTuple):
    """A `series` from a panel's start to its end, its `values` at the nodes, and their `error`."""

    series: Array
    values: Array
    error: Array

    @classmethod
    def of(cls, series: Array, values: Array, error: Array | float = 0.0) -> "Panel":
        return cls(series, values, np.abs(series[-2:]).sum(axis=0) + error)


class Subdivision:
    """Approximates a `function` of points in [0, ∞), from one panel to the next.

    The `tolerance` is relative to an entry's size, or to the `floor` if that is larger.
    """

    negligible = 1e-30
    """Of the largest entry so far: room for any units, and an end to following a decay."""
    steady = 1e-4
    """Of its size: the least that an entry is measured against, as about a distant origin."""
    narrowest, narrowest_at_zero = 1e-11, 1e-20
    """A panel's least width: over its distance from 0, where rounding begins, and over the span."""
    most_panels, most_numbers = 50_000, 2**27

    def __init__(
        self,
        function: Callable[[Array], Array],
        tolerance: float = TOLERANCE,
        floor: Array | float = 0.0,
    ) -> None:
        self.function, self.tolerance, self.floor = function, tolerance, floor + np.array(1e-290)
        self.low, self.high = np.array(np.inf), np.array(-np.inf)

    def attempt(self, start: float, end: float) -> Panel | None:
        values = self.function(nodes_in(start, end, _LOBATTO))
        values = np.broadcast_to(values, [DEGREE + 1, *values.shape[1:]])
        return Panel.of(mixed(_TO_SERIES, values), values)

    def rounding(self, start: float, end: float, sliver: Array) -> Array:
        """What rounding leaves in a series: its tail on a sliver, where all else is smooth."""
        values = self.function(nodes_in(start, end, sliver))
        values = np.broadcast_to(values, [DEGREE + 1, *values.shape[1:]])
        return 8 * envelope(np.abs(mixed(_TO_SERIES[-4:], values - values[0])).max(axis=0))

    def accept(self, panel: Panel) -> None:
        self.low = np.minimum(self.low, panel.values.min(axis=0))
        self.high = np.maximum(self.high, panel.values.max(axis=0))
        self.floor = np.maximum(self.floor, self.negligible * np.abs(panel.values).max())

    def explain(self, start: float, end: float) -> None:
        """May raise the reason why a panel that cannot be halved does not fit."""

    def allowed(self, values: Array) -> Array:
        """Each entry's error. One that has varied little is measured against that variation."""
        low, high = values.min(axis=0), values.max(axis=0)
        size, varied = (
            np.maximum(high, -low),
            np.maximum(high, self.high) - np.minimum(low, self.low),
        )
        size = np.minimum(size, 10 * varied + self.steady * size)
        floor = np.maximum(self.floor, self.negligible * size.max())
        return np.asarray(self.tolerance * (envelope(size) + floor))

    def _fits(self, panel: Panel, start: float, end: float) -> bool:
        excess = panel.error - self.allowed(panel.values)
        return excess.max() <= 0 or all(
            (excess <= self.rounding(start, end, one)).all() for one in _SLIVERS
        )

    def run(self, edges: Array, *, is_strict: bool = True) -> Piecewise:
        """Over `edges`, which rise or fall. Unless it `is_strict`, it passes over a singularity.

        A panel at a singularity never fits. It is kept if its error is nothing beside the whole.
        """
        pending, reached, found = list(edges[:0:-1]), [edges[0]], []
        peak = doubt = np.zeros([1, 1])
        while pending:
            start, end = reached[-1], pending[-1]
            with np.errstate(all="ignore"):
                panel = self.attempt(start, end)
                if panel and self._fits(panel, start, end):
                    peak = np.maximum(peak, np.abs(panel.values).max(axis=0))
                elif abs(end - start) > max(
                    self.narrowest * max(start, end),
                    self.narrowest_at_zero * max(edges[0], edges[-1]),
                ):
                    pending.append((start + end) / 2)
                    continue
                else:
                    if start not in edges:
                        self.explain(start, end)
                    if not (panel and np.isfinite(panel.error).all()):
                        raise NumericalFailure("its coefficients are singular, or it overflows")
                    doubt = np.maximum(doubt, panel.error)
            self.accept(panel)
            found.append(panel.series)
            reached.append(pending.pop())
            if len(found) > self.most_panels or len(found) * panel.series.size > self.most_numbers:
                raise NumericalFailure("it varies too fast to follow over the whole horizon")
        if (
            is_strict
            and doubt.any()
            and (doubt > 100 * self.tolerance * (envelope(peak) + self.floor)).any()
        ):
            raise NumericalFailure("its coefficients are singular")
        if edges[0] < edges[-1]:
            return Piecewise(np.array(reached), np.array(found))
        signs = (-1.0) ** _ORDERS[:, None, None]
        return Piecewise(np.array(reached[::-1]), signs * np.array(found[::-1]))
