"""The two kinds of time in which an affine game is solved: a grid of steps Δ, and the continuum.

Every equation is written once for both, as the `Terms` of a step, of which Δ = 0 is the limit:

    Y ← Δ source + γ (I + Δ left) Y (I + Δ right)        γ = exp(−ρ Δ)
    Y′ = source + left Y + Y right − ρ Y

A clock has its own *instants*, which callers only pass on. A grid's are its steps. The continuum's
are the times to go, in which a thin layer at the horizon is not lost to rounding.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from mfg_tf.base.arrays import Array, pick
from mfg_tf.numerics.collocation import Collocation, Terms
from mfg_tf.numerics.piecewise import DEGREE, TOLERANCE, Piecewise, Subdivision, envelope

Curve = Callable[[Array], Array]
"""A matrix at each of some instants, as `[instants or 1, rows, columns]`."""
_ULP = float(np.finfo(float).eps)
_GAUSS = np.polynomial.legendre.leggauss(DEGREE + 1)
_NUMBERS = 2**20
"""The entries of one matrix that are worked out at once, over some instants."""


class Equation(NamedTuple):
    """Its `terms` are a function of Y and of its `coefficients` at the same instants."""

    coefficients: Callable[[Array], Sequence[Array]]
    terms: Callable[..., Terms] = lambda _, *coefficients: Terms(*coefficients)
    cancelling: Curve | None = None
    """The size of terms in its source that may cancel, and leave a Y that is only rounding."""
    is_partial: bool = False
    """Whether its source reads Y, and so has some of the Jacobian."""


class Clock(Protocol):
    @property
    def step(self) -> float:
        """Δ, which is 0 in continuous time."""

    def times(self, at: Array) -> Array:
        """The times at which to take the coefficients of those instants."""

    def instants(self, times: Array) -> Array: ...

    def after(self, at: Array) -> Array:
        """One step later."""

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
        """From `start` at time 0 or at the horizon. The `inputs` are the curves that it reads."""

    def tabulate(self, function: Curve, inputs: Sequence[Curve]) -> Curve:
        """`function` as plain arrays."""

    def quadrature(self, inputs: Sequence[Curve]) -> tuple[Array, Array]:
        """Instants in the order of time, and weights that integrate products of the `inputs`."""


def batches(count: int, size: int) -> Iterator[slice]:
    """Of `count` instants, for matrices of so many entries."""
    length = max(_NUMBERS // size, 1)
    return (slice(first, first + length) for first in range(0, count, length))


@dataclass(frozen=True)
class Table:
    """A curve on a grid. It is NaN past its last row, as a control is at the horizon."""

    values: Array

    def __call__(self, at: Array) -> Array:
        found = self.values[np.minimum(at, len(self.values) - 1)]
        found[at >= len(self.values)] = np.nan
        return found


@dataclass(frozen=True)
class Grid:
    horizon: float
    steps: int

    @property
    def step(self) -> float:
        return self.horizon / self.steps

    def times(self, at: Array) -> Array:
        return np.where(at < self.steps, at * self.step, self.horizon)

    def instants(self, times: Array) -> Array:
        """The steps that the `times` fall in. One that is a rounding short of a step is on it."""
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
        order, dt = -1 if is_backward else 1, self.step
        values, gamma = [start], np.exp(-discount * dt)
        for batch in batches(self.steps, start.shape[1] ** 2 + start.shape[0] ** 2):
            with np.errstate(all="ignore"):
                coefficients = equation.coefficients(at := np.arange(self.steps)[::order][batch])
                for i in range(len(at)):
                    terms = equation.terms(values[-1], *(pick(one, i) for one in coefficients))
                    values.append(stepped(values[-1], terms, dt, gamma))
        return Table(np.array(values[::order]))

    def tabulate(self, function: Curve, inputs: Sequence[Curve]) -> Curve:
        at = np.arange(self.steps)
        shape = function(at[-1:]).shape[1:]
        values = np.empty([self.steps, *shape])
        for batch in list(batches(self.steps, max(shape) ** 2))[::-1]:
            values[batch] = function(at[batch])
        return Table(values)

    def quadrature(self, inputs: Sequence[Curve]) -> tuple[Array, Array]:
        return np.arange(self.steps), np.full(self.steps, self.step)


def stepped(value: Array, terms: Terms, step: float, gamma: float) -> Array:
    moved = value + step * (terms.left @ value)
    return np.asarray(step * terms.source + gamma * (moved + step * (moved @ terms.right)))


@dataclass(frozen=True)
class Continuum:
    """The coefficients are smooth between the `edges`, which rise from 0 to the horizon."""

    edges: Array
    step = 0.0

    @property
    def horizon(self) -> float:
        return float(self.edges[-1])

    def times(self, at: Array) -> Array:
        return np.minimum(self.horizon - at, self.horizon * (1 - 16 * _ULP))

    def instants(self, times: Array) -> Array:
        """At a jump, a time is on its later side."""
        return np.maximum(self.horizon * (1 - 16 * _ULP * (times > 0)) - times, 0)

    def after(self, at: Array) -> Array:
        return at

    def mesh(self, inputs: Sequence[Curve]) -> Array:
        own = (one.edges for one in inputs if isinstance(one, Piecewise))
        return np.array(sorted({edge for edges in (self.edges, *own) for edge in edges.tolist()}))

    def one_sided(self, function: Callable[[Array], Any]) -> Callable[[Array], Any]:
        """`function` on the instants of one panel, kept clear of any jump at its ends."""
        margin = 64 * _ULP * self.horizon

        def inside(at: Array) -> Any:
            i = self.edges[1:-1].searchsorted(at[len(at) // 2])
            low, high = self.edges[i] + margin * (i > 0), self.edges[i + 1] - margin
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
            sizes = equation.cancelling(self.horizon * (_GAUSS[0] + 1) / 2)
            floor = 16 * _ULP / tolerance * self.horizon * envelope(np.median(sizes, axis=0))
        method = Collocation(
            self.one_sided(terms_at),
            start,
            discount,
            tolerance,
            floor=floor,
            is_partial=equation.is_partial,
        )
        return method.run(self.mesh(inputs)[:: 1 if is_backward else -1])

    def tabulate(self, function: Curve, inputs: Sequence[Curve]) -> Curve:
        return Subdivision(self.one_sided(function)).run(self.mesh(inputs))

    def quadrature(self, inputs: Sequence[Curve]) -> tuple[Array, Array]:
        edges, (nodes, weights) = self.mesh(inputs)[::-1], _GAUSS
        halves = np.diff(edges)[:, None] / 2
        return (edges[:-1, None] + halves * (nodes + 1)).ravel(), (-halves * weights).ravel()
