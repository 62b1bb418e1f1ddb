"""Infinite horizon: algebraic Riccati and Lyapunov equations, and the occupation measure.

With a finite horizon, each equation of an affine game is a recursion for a matrix Y, or its limit
as the time step Δ tends to 0:

    Y ← Δ source + γ (I + Δ left) Y (I + Δ right),        γ = exp(−ρ Δ)

Here ρ is the discount rate, and the terms `source`, `left` and `right` may depend on Y. With an
infinite horizon and constant coefficients, the solution of a backward equation is the fixed point:

    0 = source + γ (left Y + Y right + Δ left Y right) − Y (1 − γ) / Δ

A forward equation, for a moment of the state, is replaced by its average over all time with the
weight exp(−ρ t), or by its limit if ρ is 0. That average is the steady state of a process that
restarts from its initial law at the rate ρ, so it solves an algebraic equation of the same form.

Both are solved by Newton's method, with a Sylvester equation for each step. For a Riccati equation
that is the Newton–Kleinman iteration.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfg_tf.base.arrays import Array, pick
from mfg_tf.base.errors import NumericalFailure
from mfg_tf.exact.affine_game import join_blocks
from mfg_tf.exact.clocks import Curve, Equation, apply_step
from mfg_tf.exact.closed_loop_spectrum import ClosedLoopSpectrum
from mfg_tf.exact.law import Law
from mfg_tf.numerics.collocation import Terms
from mfg_tf.numerics.fixed_point import Correction, fixed_point
from mfg_tf.numerics.spectra import dependencies, fastest_growth
from mfg_tf.numerics.sylvester import sylvester_solver
from mfg_tf.quadratic.convexity import is_semidefinite

OUTGROWS_DISCOUNT = "its moments grow faster than the discount shrinks them"
_REGULARISATION = 1e-10
"""The relative change of the discount that makes a singular equation regular. A larger one leaves
more for Newton's method to correct, and a smaller one magnifies rounding."""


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
    max_iterations: int = 30
    """The most Sylvester steps. They converge only linearly if the source holds part of the
    Jacobian, so whatever error they leave is removed by the costlier `polish`."""
    max_partial_iterations: int = 4
    """The most Sylvester steps for an equation that is known to need `polish`."""
    stagnation_tolerance: float = 1e-7
    """A step under this fraction of Y that has stopped shrinking is accepted as rounding."""

    @property
    def gamma(self) -> float:
        """The discount factor γ of one step."""
        return math.exp(-self.discount * self.step)

    @property
    def discrete_discount_rate(self) -> float:
        """The discount rate (1 − γ) / Δ of the recursion, which is ρ in continuous time."""
        return -math.expm1(-self.discount * self.step) / self.step if self.step else self.discount

    def times(self, at: Array) -> Array:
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
        coefficients = _constant_coefficients(equation)
        newton_step = _SylvesterStep(self, must_decay)
        value = start
        previous_size = math.inf
        for _ in range(self.max_partial_iterations if equation.is_partial else self.max_iterations):
            with np.errstate(all="ignore"):
                terms = equation.terms(value, *coefficients)
                change = newton_step(terms.left, terms.right, self._residual(terms, value))
                value = value + change
                size = np.abs(change).max()
            largest = np.abs(value).max()
            is_rounding = size <= np.finfo(float).eps * max(largest, np.abs(start).max())
            if np.isfinite(size) and (
                is_rounding or previous_size <= size <= self.stagnation_tolerance * largest
            ):
                return self.polish(equation, value) if equation.is_partial else value
            previous_size = size
        return self.polish(equation, value)

    def _residual(self, terms: Terms, value: Array) -> Array:
        source, left, right = terms
        drift = left @ value + (value + self.step * left @ value) @ right
        return np.asarray(source + self.gamma * drift - self.discrete_discount_rate * value)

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
            time = min(time, 0.5 / growth_rate)
        implicit_step = _SylvesterStep(
            StationaryClock(0.0, self.discount + 1 / time), must_decay=False
        )
        return value + implicit_step(terms.left, terms.right, self._residual(terms, value)), time

    def polish(self, equation: Equation, near: Array) -> Array:
        """Returns the fixed point by the Newton–Krylov method, from a value that is `near` it.

        The equation's `left` and `right` may be only part of its Jacobian. Their Sylvester equation
        is the preconditioner.
        """
        coefficients = _constant_coefficients(equation)
        precondition = _SylvesterStep(self, must_decay=False)

        def correction_near(centre: Array) -> Correction:
            _, left, right = equation.terms(centre, *coefficients)
            return lambda value: precondition(
                left, right, self._residual(equation.terms(value, *coefficients), value)
            )

        return fixed_point(correction_near, near)

    def tabulate(self, function: Curve, inputs: Sequence[Curve]) -> Curve:
        return ConstantCurve(function(np.zeros(1, int))[0])

    def quadrature(self, inputs: Sequence[Curve]) -> tuple[Array, Array]:
        """Returns the one instant, whose weight is the total discounted time, or 1 if ρ is 0."""
        return np.zeros(1, int), np.array([1 / (self.discrete_discount_rate or 1)])


def _constant_coefficients(equation: Equation) -> list[Array]:
    return [pick(series, 0) for series in equation.coefficients(np.zeros(1, int))]


def sparse_sylvester(
    left: Array, right: Array, step: float, shift: float
) -> Callable[[Array], Array]:
    """Returns the map from C to the X with shift X − left X − X right − Δ left X right = C.

    X is exactly 0 wherever the patterns of zeros imply it. The Bartels–Stewart algorithm alone
    would leave rounding there, which may be large in the units of those entries.

    The equation may be singular in entries that stay 0, as it is in the square of a state that
    grows at half the discount rate and has no quadratic cost. It is then solved with a slightly
    larger shift. If the singularity does affect X, the map raises `LinAlgError`.
    """
    solve = sylvester_solver(left, right, step, shift)
    left_pattern, right_pattern = (dependencies(matrix).astype(float) for matrix in (left, right))

    def solve_with_exact_zeros(right_side: Array) -> Array:
        can_be_nonzero = left_pattern @ (right_side != 0) @ right_pattern > 0
        try:
            return np.where(can_be_nonzero, solve(right_side), 0)
        except np.linalg.LinAlgError:
            extra_shift = _REGULARISATION * shift
            solve_regularised = sylvester_solver(left, right, step, shift + extra_shift)
            solution = np.where(can_be_nonzero, solve_regularised(right_side), 0)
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
            shift = clock.discrete_discount_rate / clock.gamma
            self._cached_solver = key, sparse_sylvester(left, right, clock.step, shift)
        _, solve = self._cached_solver
        try:
            change[np.ix_(rows, columns)] = solve(residual[np.ix_(rows, columns)])
        except np.linalg.LinAlgError:
            raise NumericalFailure("its stationary equation is singular") from None
        return change / clock.gamma


class OccupationMeasure(Law):
    """The moments of the discounted occupation measure of a stationary feedback.

    That is the law at a random time whose density is proportional to exp(−ρ t), or the long-run law
    if ρ is 0. The discounted cost is the expected running cost under it, times the total discounted
    time. Since the time is random, the covariance of the population's mean m includes the
    deterministic movement of m from its initial value.
    """

    @cached_property
    def mean(self) -> Curve:
        closed_loop = self.closed(self.game.end)
        terms = Terms(closed_loop[:, :-1, -1:], closed_loop[:, :-1, :-1], np.zeros([1, 1, 1]))
        average = self.clock.solve(Equation(lambda _: terms), self.form.initial.mean[:, None])
        return ConstantCurve(np.append(average(self.game.end)[0], [[1]], axis=0))

    @cached_property
    def covariance(self) -> Curve:
        (mean,) = self.mean(self.game.end)
        (closed_loop,) = self.centred_drift(self.game.end)
        initial_offset = self.form.initial.mean - mean[:-1, 0]
        drift = closed_loop[:-1, -1]
        start = self.form.shares * self.form.initial.covariance
        start = start + np.outer(initial_offset, initial_offset)
        covariance = self._solve_covariance(start, self.clock.step * np.outer(drift, drift))
        # If a multiplicative noise outgrows the discount, the solution is not a covariance.
        if not self.game.has_additive_noise and not is_semidefinite(covariance(self.game.end)[0]):
            raise NumericalFailure(OUTGROWS_DISCOUNT)
        return covariance

    @cached_property
    def pace(self) -> ClosedLoopSpectrum:
        """The eigenvalues of the closed loop, which give its stability and its time scales."""
        (gain,) = self.feedback.gain(self.game.end)
        (closed_loop,) = self.closed(self.game.end)
        return ClosedLoopSpectrum.of(self.form, gain, closed_loop)

    def centred_drift(self, at: Array) -> Array:
        """Returns the drift matrix of (m − `mean`, 1). The centre is fixed, so m drifts from it."""
        closed_loop = self.closed(at)
        return join_blocks(closed_loop[..., :-1], closed_loop @ self.mean(at))
