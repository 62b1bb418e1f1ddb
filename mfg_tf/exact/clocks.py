"""Solvers of matrix Riccati and Lyapunov equations, in each of the three kinds of time.

Each equation for a matrix Y is written once, as the `Terms` source, left and right of a time step
Δ. The terms may depend on Y. With a discount rate ρ, the step and its limit for Δ = 0 are

    Y ← Δ source + γ (I + Δ left) Y (I + Δ right)        γ = exp(−ρ Δ)
    Y′ = source + left Y + Y right − ρ Y

A *clock* is a way to treat time, and solves any such equation. `GridClock` runs the recursion, and
`ContinuousClock` integrates the differential equation by adaptive Radau collocation.

`StationaryClock` is for an infinite horizon and constant coefficients. There the solution of a
backward equation is the fixed point of the step:

    0 = source + γ (left Y + Y right + Δ left Y right) − Y (1 − γ) / Δ

A forward equation, for a moment of the state, is replaced by its average over all time with the
weight exp(−ρ t), or by its limit if ρ is 0. That average is the steady state of a process that
restarts from its initial distribution at the rate ρ, so it solves an algebraic equation of the same
form. Both are solved by Newton's method, with a Sylvester equation for each step. For a Riccati
equation that is the Newton–Kleinman iteration.

Each clock labels time by its own *instants*, which callers receive in an array `at` and only pass
on. A grid's instants are the indices of its steps. In continuous time they are the times to go,
T − t, so that a thin boundary layer at the horizon T is not lost to rounding.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from mfg_tf.base.arrays import Array, pick
from mfg_tf.base.errors import NumericalFailure
from mfg_tf.numerics.collocation import RadauCollocation, Terms
from mfg_tf.numerics.fixed_point import Correction, fixed_point
from mfg_tf.numerics.linear_systems import dependencies, fastest_growth
from mfg_tf.numerics.piecewise import (
    DEGREE,
    TOLERANCE,
    AdaptiveChebyshev,
    PiecewiseChebyshev,
    envelope,
)
from mfg_tf.numerics.sylvester import sylvester_solver

Curve = Callable[[Array], Array]
"""A matrix that depends on time. It maps a clock's instants to `[instants or 1, rows, columns]`."""
_EPSILON = float(np.finfo(float).eps)
_TIME_ROUNDING = 16 * _EPSILON
"""A time is moved by this share of the horizon to put it on a definite side of a jump. The shift
must exceed the rounding error of T − t."""
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(DEGREE + 1)
_BATCH_ENTRIES = 2**20
"""The most entries of one matrix that are computed at once, over a batch of instants. More would
take more memory, and fewer would spend more time in Python."""
OUTGROWS_DISCOUNT = "its moments grow faster than the discount shrinks them"
_MOST_SYLVESTER_STEPS = 30
"""Sylvester steps converge only linearly if the source holds part of the Jacobian. Whatever error
is left after so many is removed by `StationaryClock.polish`, whose steps cost more."""
_MOST_PARTIAL_STEPS = 4
"""The most Sylvester steps for an equation that is known to need `polish` anyway."""
_STAGNATION = 1e-7
"""A step under this fraction of Y that has stopped shrinking is accepted as rounding."""
_REGULARISATION = 1e-10
"""The relative change of the discount that makes a singular equation regular. A larger one leaves
more for Newton's method to correct, and a smaller one magnifies rounding."""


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
        """Returns the time at which each step begins, and exactly the horizon after the last."""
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
        """Runs the recursion, and returns a `Table`. The last two arguments are not needed."""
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
        """Returns the `Table` of the function's values at every step."""
        at = np.arange(self.steps)
        shape = function(at[-1:]).shape[1:]
        values = np.empty([self.steps, *shape])
        # The batches go backward, so that a Riccati equation reports its latest breakdown.
        for batch in list(batches(self.steps, max(shape) ** 2))[::-1]:
            values[batch] = function(at[batch])
        return Table(values)

    def quadrature(self, inputs: Sequence[Curve]) -> tuple[Array, Array]:
        """Returns the left rectangle rule, which is how a game on a grid totals its cost."""
        return np.arange(self.steps), np.full(self.steps, self.step)


def apply_step(value: Array, terms: Terms, step: float, gamma: float) -> Array:
    """Returns Δ source + γ (I + Δ left) Y (I + Δ right), for Y = `value` and Δ = `step`."""
    from_left = value + step * (terms.left @ value)
    return step * terms.source + gamma * (from_left + step * (from_left @ terms.right))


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
        return np.minimum(self.horizon - at, self.horizon * (1 - _TIME_ROUNDING))

    def instants(self, times: Array) -> Array:
        """Returns the times to go, shifted so that a time at a jump is on the jump's later side."""
        return np.maximum(self.horizon * (1 - _TIME_ROUNDING * (times > 0)) - times, 0)

    def after(self, at: Array) -> Array:
        return at

    def mesh(self, inputs: Sequence[Curve]) -> Array:
        """Returns the union of the clock's edges and those of the `inputs`, in rising order."""
        meshes = [curve.edges for curve in inputs if isinstance(curve, PiecewiseChebyshev)]
        return np.unique(np.concatenate([self.edges, *meshes]))

    def one_sided(self, function: Callable[[Array], Any]) -> Callable[[Array], Any]:
        """Wraps a `function` of the instants of one panel, to take one-sided limits at any jump.

        The instants are clipped to lie just inside the two `edges` that enclose the panel.
        """
        margin = 4 * _TIME_ROUNDING * self.horizon  # This outweighs the error of a jump's position.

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
        """Integrates the differential equation by adaptive Radau collocation."""

        def terms_at(at: Array) -> Callable[[Array], Terms]:
            coefficients = equation.coefficients(at)
            return lambda values: equation.terms(values, *coefficients)

        floor: Array | float = 0.0
        if equation.cancelling:
            # The integrator does not resolve entries of Y below this floor. The tolerance times the
            # floor is the source's rounding error, of 16 units, summed over the whole horizon.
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
        """Returns an adaptive piecewise Chebyshev interpolant of the function."""
        return AdaptiveChebyshev(self.one_sided(function)).run(self.mesh(inputs))

    def quadrature(self, inputs: Sequence[Curve]) -> tuple[Array, Array]:
        """Returns the composite Gauss–Legendre rule on the panels of the `inputs`."""
        edges = self.mesh(inputs)[::-1]
        half_widths = np.diff(edges)[:, None] / 2  # They are negative, as the time to go falls.
        nodes = edges[:-1, None] + half_widths * (_GAUSS_NODES + 1)
        return nodes.ravel(), (-half_widths * _GAUSS_WEIGHTS).ravel()


@dataclass(frozen=True, eq=False)
class ConstantCurve:
    """A curve that has the same matrix `value` at every instant."""

    value: Array

    def __call__(self, at: Array) -> Array:
        return np.repeat(self.value[None], len(at), axis=0)


@dataclass(frozen=True)
class StationaryClock:
    """The `Clock` of an infinite horizon. It has a single instant, and its equations are algebraic.

    `step` is Δ, which is 0 in continuous time, and `discount` is ρ.
    """

    step: float
    discount: float

    @property
    def gamma(self) -> float:
        """The discount factor γ of one step."""
        return math.exp(-self.discount * self.step)

    @property
    def discrete_discount_rate(self) -> float:
        """The discount rate (1 − γ) / Δ of the recursion, which is ρ in continuous time."""
        return -math.expm1(-self.discount * self.step) / self.step if self.step else self.discount

    def times(self, at: Array) -> Array:
        """Returns time 0, since the coefficients do not depend on time."""
        return np.zeros(len(at))

    def instants(self, times: Array) -> Array:
        return np.zeros(len(times), int)

    def after(self, at: Array) -> Array:
        return at

    def solve(
        self,
        equation: Equation,
        start: Array,
        *,
        is_backward: bool = False,
        discount: float = 0.0,
        inputs: Sequence[Curve] = (),
        tolerance: float = 0.0,
    ) -> Curve:
        """Returns the fixed point of a backward equation, or the time average of a forward one.

        For a backward equation, `start` is the first guess. For a forward one it is the value at
        time 0, and the first guess is 0, so that a moment which vanishes is exactly 0. The clock's
        own discount rate is used, and the last three arguments are ignored.
        """
        if is_backward:
            return ConstantCurve(self._fixed_point(equation, start, must_decay=False))

        def with_restarts(value: Array, *coefficients: Array) -> Terms:
            source, left, right = equation.terms(value, *coefficients)
            return Terms(self.gamma * source + self.discrete_discount_rate * start, left, right)

        average = equation._replace(terms=with_restarts)
        return ConstantCurve(self._fixed_point(average, np.zeros_like(start), must_decay=True))

    def _fixed_point(self, equation: Equation, start: Array, must_decay: bool) -> Array:
        """Takes Sylvester steps, and ends with `polish` if those may not have been enough."""
        terms_at = stationary_terms(equation)
        newton_step = _SylvesterStep(self, must_decay)
        value = start
        previous_size = math.inf
        for _ in range(_MOST_PARTIAL_STEPS if equation.is_partial else _MOST_SYLVESTER_STEPS):
            with np.errstate(all="ignore"):
                terms = terms_at(value)
                change = newton_step(terms.left, terms.right, self._residual(terms, value))
                value = value + change
                size = np.abs(change).max()
            largest = np.abs(value).max()
            is_rounding = size <= _EPSILON * max(largest, np.abs(start).max())
            has_stagnated = previous_size <= size <= _STAGNATION * largest
            if np.isfinite(size) and (is_rounding or has_stagnated):
                return self.polish(equation, value) if equation.is_partial else value
            previous_size = size
        return self.polish(equation, value)

    def _residual(self, terms: Terms, value: Array) -> Array:
        """Returns the right side of the fixed-point equation in the module's docstring."""
        source, left, right = terms
        drift = left @ value + (value + self.step * left @ value) @ right
        return source + self.gamma * drift - self.discrete_discount_rate * value

    def pseudo_time_step(self, terms: Terms, value: Array, time: float) -> tuple[Array, float]:
        """Integrates a backward equation over about `time`, and returns Y and the time covered.

        In continuous time this is one linearly implicit Euler step, as in pseudo-transient
        continuation. The step is shortened if a mode grows, since a long implicit step would damp
        that mode. In discrete time it is one step of the recursion.
        """
        if self.step:
            return apply_step(value, terms, self.step, self.gamma), self.step
        growth_rate = fastest_growth(terms.left, 0) + fastest_growth(terms.right, 0) - self.discount
        if growth_rate > 0:
            time = min(time, 0.5 / growth_rate)  # The implicit step has a pole at 1 / growth_rate.
        implicit_step = _SylvesterStep(
            StationaryClock(0.0, self.discount + 1 / time), must_decay=False
        )
        return value + implicit_step(terms.left, terms.right, self._residual(terms, value)), time

    def polish(self, equation: Equation, near: Array) -> Array:
        """Returns the fixed point by the Newton–Krylov method, from a value that is `near` it.

        The equation's `left` and `right` may be only part of its Jacobian. Their Sylvester equation
        is the preconditioner.
        """
        terms_at = stationary_terms(equation)
        precondition = _SylvesterStep(self, must_decay=False)

        def correction_near(centre: Array) -> Correction:
            _, left, right = terms_at(centre)
            return lambda value: precondition(left, right, self._residual(terms_at(value), value))

        return fixed_point(correction_near, near)

    def tabulate(self, function: Curve, inputs: Sequence[Curve]) -> Curve:
        """Returns the function's value at the single instant, as a constant curve."""
        return ConstantCurve(function(np.zeros(1, int))[0])

    def quadrature(self, inputs: Sequence[Curve]) -> tuple[Array, Array]:
        """Returns the one instant, whose weight is the total discounted time, or 1 if ρ is 0."""
        return np.zeros(1, int), np.array([1 / (self.discrete_discount_rate or 1)])


def stationary_terms(equation: Equation) -> Callable[[Array], Terms]:
    """Returns the map from Y to the terms of an `equation` whose coefficients are constant."""
    coefficients = [series[0] for series in equation.coefficients(np.zeros(1, int))]
    return lambda value: equation.terms(value, *coefficients)


def sparse_sylvester(left: Array, right: Array, clock: StationaryClock) -> Callable[[Array], Array]:
    """Returns the map from C to the X with shift X − left X − X right − Δ left X right = C.

    Δ is the step of the `clock`, and the shift is (1 − γ) / (γ Δ), which tends to ρ as Δ vanishes.

    X is exactly 0 wherever the patterns of zeros imply it. The Bartels–Stewart algorithm alone
    would leave rounding there, which may be large in the units of those entries.

    The equation may be singular in entries that stay 0, as it is in the square of a state that
    grows at half the discount rate and has no quadratic cost. It is then solved with a slightly
    larger shift. If the singularity does affect X, the map raises `LinAlgError`.
    """
    shift = clock.discrete_discount_rate / clock.gamma
    solve = sylvester_solver(left, right, clock.step, shift)
    left_pattern, right_pattern = (dependencies(matrix).astype(float) for matrix in (left, right))

    def solve_with_exact_zeros(right_side: Array) -> Array:
        can_be_nonzero = left_pattern @ (right_side != 0) @ right_pattern > 0
        try:
            return np.where(can_be_nonzero, solve(right_side), 0)
        except np.linalg.LinAlgError:
            extra_shift = _REGULARISATION * shift
            solve_regularised = sylvester_solver(left, right, clock.step, shift + extra_shift)
            solution = np.where(can_be_nonzero, solve_regularised(right_side), 0)
            # This is the residual of the original equation. It is small only if the singular
            # entries are 0, since the extra shift would otherwise have made them huge.
            residual = extra_shift * np.abs(solution).max()
            if residual > math.sqrt(_REGULARISATION) * np.abs(right_side).max():
                raise
            return solution

    return solve_with_exact_zeros


class _SylvesterStep:
    """Computes Newton's step from a residual, with the Jacobian that `left` and `right` give.

    Rows and columns in which both the residual and that Jacobian are 0 are left unchanged. The
    factorisation is reused for as long as the matrices stay the same. With `must_decay`, it raises
    `NumericalFailure` unless the discount outweighs the growth, as a time average requires.
    """

    def __init__(self, clock: StationaryClock, must_decay: bool) -> None:
        self.clock = clock
        self.must_decay = must_decay
        self._cached_solver: tuple[bytes, Callable[[Array], Array]] | None = None

    def __call__(self, left: Array, right: Array, residual: Array) -> Array:
        if not all(np.isfinite(matrix).all() for matrix in (left, right, residual)):
            raise NumericalFailure("its stationary equation overflows")
        clock = self.clock
        change = np.zeros_like(residual)
        if not residual.any():
            return change
        rows = np.flatnonzero(left.any(axis=1) | residual.any(axis=1))
        columns = np.flatnonzero(right.any(axis=0) | residual.any(axis=0))
        left, right = left[np.ix_(rows, rows)], right[np.ix_(columns, columns)]
        key = left.tobytes() + right.tobytes()
        if self._cached_solver is None or self._cached_solver[0] != key:
            growth_rate = fastest_growth(left, clock.step) + fastest_growth(right, clock.step)
            if self.must_decay and not growth_rate < clock.discount:
                raise NumericalFailure(OUTGROWS_DISCOUNT)
            self._cached_solver = key, sparse_sylvester(left, right, clock)
        _, solve = self._cached_solver
        block = np.ix_(rows, columns)
        try:
            change[block] = solve(residual[block])
        except np.linalg.LinAlgError:
            raise NumericalFailure("its stationary equation is singular") from None
        return change / clock.gamma
