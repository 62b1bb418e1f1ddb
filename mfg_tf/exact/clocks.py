"""Solvers of matrix Riccati and Lyapunov equations, on a time grid and in continuous time.

Each equation for a matrix Y is written once, as the `Terms` source, left and right of a time step
Δ. The terms may depend on Y. With a discount rate ρ, the step and its limit for Δ = 0 are

    Y ← Δ source + γ (I + Δ left) Y (I + Δ right)        γ = exp(−ρ Δ)
    Y′ = source + left Y + Y right − ρ Y

A *clock* is a way to treat time, and solves any such equation. `GridClock` runs the recursion, and
`ContinuousClock` integrates the differential equation by adaptive Radau collocation. A third clock,
for an infinite horizon, is in `algebraic_clock.py`.

Each clock labels time by its own *instants*, which callers receive in an array `at` and only pass
on. A grid's instants are the indices of its steps. In continuous time they are the times to go,
T − t, so that a thin boundary layer at the horizon T is not lost to rounding.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from mfg_tf.base.arrays import Array, pick
from mfg_tf.numerics.collocation import RadauCollocation, Terms
from mfg_tf.numerics.piecewise import (
    DEGREE,
    TOLERANCE,
    AdaptiveChebyshev,
    PiecewiseChebyshev,
    envelope,
)

Curve = Callable[[Array], Array]
"""A matrix that depends on time. It maps a clock's instants to `[instants or 1, rows, columns]`."""
_EPSILON = float(np.finfo(float).eps)
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(DEGREE + 1)
_BATCH_ENTRIES = 2**20
"""The most entries of one matrix that are computed at once, over a batch of instants. More would
take more memory, and fewer would spend more time in Python."""


class Equation(NamedTuple):
    """A matrix equation in the form that a `Clock` solves."""

    coefficients: Callable[[Array], Sequence[Array]]
    """Returns the arrays that do not depend on Y, at some instants."""
    terms: Callable[..., Terms] = lambda _, *coefficients: Terms(*coefficients)
    """Returns the terms, given Y and the coefficients. By default they are the coefficients."""
    cancelling: Curve | None = None
    """The size of any parts of the source that may cancel. Y may then be only rounding error, which
    the integrator must not try to resolve."""
    is_partial: bool = False
    """Whether left and right give only part of the equation's Jacobian, since the source depends on
    Y to first order."""


class Clock(Protocol):
    """A way to treat time, which solves equations and integrates along it."""

    @property
    def step(self) -> float:
        """The time step Δ, which is 0 in continuous time."""

    def times(self, at: Array) -> Array:
        """Returns the times t at which to evaluate the coefficients of the instants `at`."""

    def instants(self, times: Array) -> Array:
        """Returns the instants that stand for these `times`."""

    def after(self, at: Array) -> Array:
        """Returns the instants that are one step later."""

    def solve(
        self,
        equation: Equation,
        start: Array,
        *,
        is_backward: bool = False,
        discount: float = 0.0,
        inputs: Sequence[Curve] = (),
        tolerance: float = TOLERANCE,
    ) -> Curve:
        """Solves an `equation` from Y = `start` at time 0, or at the horizon if `is_backward`.

        The `inputs` are the curves on which its coefficients depend. An adaptive integrator keeps
        the ends of their panels, between which they are smooth.
        """

    def tabulate(self, function: Curve, inputs: Sequence[Curve]) -> Curve:
        """Stores a `function` of the `inputs` as arrays, which are cheap to evaluate and save."""

    def quadrature(self, inputs: Sequence[Curve]) -> tuple[Array, Array]:
        """Returns instants in time order, and weights that integrate products of the `inputs`."""


def batches(count: int, size: int) -> Iterator[slice]:
    """Splits `count` instants into slices that fit in memory, for matrices of `size` entries."""
    length = max(_BATCH_ENTRIES // size, 1)
    return (slice(first, first + length) for first in range(0, count, length))


@dataclass(frozen=True)
class Table:
    """A `Curve` on a grid, with a row of `values` for each step.

    It is NaN past its last row, as a control is at the horizon.
    """

    values: Array

    def __call__(self, at: Array) -> Array:
        rows = self.values[np.minimum(at, len(self.values) - 1)]
        rows[at >= len(self.values)] = np.nan
        return rows


@dataclass(frozen=True)
class GridClock:
    """The `Clock` of equal time steps, on which an equation is a recursion."""

    horizon: float
    steps: int

    @property
    def step(self) -> float:
        return self.horizon / self.steps

    def times(self, at: Array) -> Array:
        return np.where(at < self.steps, at * self.step, self.horizon)

    def instants(self, times: Array) -> Array:
        """Returns the step in which each time falls, allowing for rounding just before a step."""
        return np.floor(times / self.step * (1 + 1e-12) + 1e-9).astype(int)

    def after(self, at: Array) -> Array:
        return at + 1

    def solve(
        self,
        equation: Equation,
        start: Array,
        *,
        is_backward: bool = False,
        discount: float = 0.0,
        inputs: Sequence[Curve] = (),
        tolerance: float = TOLERANCE,
    ) -> Curve:
        direction = -1 if is_backward else 1
        step = self.step
        gamma = np.exp(-discount * step)
        values = [start]
        for batch in batches(self.steps, start.shape[1] ** 2 + start.shape[0] ** 2):
            at = np.arange(self.steps)[::direction][batch]
            with np.errstate(all="ignore"):
                coefficients = equation.coefficients(at)
                for i in range(len(at)):
                    terms = equation.terms(
                        values[-1], *(pick(series, i) for series in coefficients)
                    )
                    values.append(apply_step(values[-1], terms, step, gamma))
        return Table(np.array(values[::direction]))

    def tabulate(self, function: Curve, inputs: Sequence[Curve]) -> Curve:
        at = np.arange(self.steps)
        shape = function(at[-1:]).shape[1:]
        values = np.empty([self.steps, *shape])
        # The batches go backward, so that a Riccati equation reports its latest breakdown.
        for batch in list(batches(self.steps, max(shape) ** 2))[::-1]:
            values[batch] = function(at[batch])
        return Table(values)

    def quadrature(self, inputs: Sequence[Curve]) -> tuple[Array, Array]:
        return np.arange(self.steps), np.full(self.steps, self.step)


def apply_step(value: Array, terms: Terms, step: float, gamma: float) -> Array:
    """Returns Δ source + γ (I + Δ left) Y (I + Δ right), for Y = `value` and Δ = `step`."""
    from_left = value + step * (terms.left @ value)
    return np.asarray(step * terms.source + gamma * (from_left + step * (from_left @ terms.right)))


@dataclass(frozen=True)
class ContinuousClock:
    """The `Clock` of continuous time, whose curves are piecewise Chebyshev series."""

    edges: Array
    """Times to go, rising from 0 to the horizon, between which the coefficients are smooth."""
    step = 0.0

    @property
    def horizon(self) -> float:
        return float(self.edges[-1])

    def times(self, at: Array) -> Array:
        """Returns times that stay just short of the horizon, where a formula may jump."""
        return np.minimum(self.horizon - at, self.horizon * (1 - 16 * _EPSILON))

    def instants(self, times: Array) -> Array:
        """Returns the times to go, shifted so that a time at a jump is on the jump's later side."""
        return np.maximum(self.horizon * (1 - 16 * _EPSILON * (times > 0)) - times, 0)

    def after(self, at: Array) -> Array:
        return at

    def mesh(self, inputs: Sequence[Curve]) -> Array:
        """Returns the union of the clock's edges and those of the `inputs`, in rising order."""
        meshes = [
            self.edges,
            *(curve.edges for curve in inputs if isinstance(curve, PiecewiseChebyshev)),
        ]
        return np.array(sorted({edge for edges in meshes for edge in edges.tolist()}))

    def one_sided(self, function: Callable[[Array], Any]) -> Callable[[Array], Any]:
        """Wraps a `function` of the instants of one panel, to take one-sided limits at any jump.

        The instants are clipped to lie just inside the two `edges` that enclose the panel.
        """
        margin = 64 * _EPSILON * self.horizon

        def inside(at: Array) -> Any:
            i = self.edges[1:-1].searchsorted(at[len(at) // 2])
            low = self.edges[i] + margin if i > 0 else self.edges[i]
            high = self.edges[i + 1] - margin
            return function(np.minimum(np.maximum(at, low), high))

        return inside

    def solve(
        self,
        equation: Equation,
        start: Array,
        *,
        is_backward: bool = False,
        discount: float = 0.0,
        inputs: Sequence[Curve] = (),
        tolerance: float = TOLERANCE,
    ) -> Curve:
        def terms_at(at: Array) -> Callable[[Array], Terms]:
            coefficients = equation.coefficients(at)
            return lambda values: equation.terms(values, *coefficients)

        floor: Array | float = 0.0
        if equation.cancelling:
            # The tolerance times this floor is the source's rounding error over the whole horizon.
            sizes = equation.cancelling(self.horizon * (_GAUSS_NODES + 1) / 2)
            floor = 16 * _EPSILON / tolerance * self.horizon * envelope(np.median(sizes, axis=0))
        method = RadauCollocation(
            self.one_sided(terms_at),
            start,
            discount,
            tolerance,
            floor=floor,
            is_partial=equation.is_partial,
        )
        return method.run(self.mesh(inputs)[:: 1 if is_backward else -1])

    def tabulate(self, function: Curve, inputs: Sequence[Curve]) -> Curve:
        return AdaptiveChebyshev(self.one_sided(function)).run(self.mesh(inputs))

    def quadrature(self, inputs: Sequence[Curve]) -> tuple[Array, Array]:
        """Returns the composite Gauss–Legendre rule on the panels of the `inputs`."""
        edges = self.mesh(inputs)[::-1]
        half_widths = np.diff(edges)[:, None] / 2  # They are negative, as the time to go falls.
        nodes = edges[:-1, None] + half_widths * (_GAUSS_NODES + 1)
        return nodes.ravel(), (-half_widths * _GAUSS_WEIGHTS).ravel()
