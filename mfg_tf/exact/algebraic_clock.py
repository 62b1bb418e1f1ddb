"""For ever as one instant: a clock whose equations are algebraic, and the law that goes with it.

Going back, an equation's solution is its fixed point. Going forward, it is the average over all
time with the weight exp(−ρ t), which with no discount is the limit. That average is the steady
state of a process that restarts at the rate ρ, so it solves an equation of the same form:

    0 = source + γ (left Y + Y right + Δ left Y right) − Y (1 − γ) / Δ
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfg_tf.base.arrays import Array, pick
from mfg_tf.base.errors import NumericalFailure
from mfg_tf.exact.affine_game import side_by_side
from mfg_tf.exact.clocks import Curve, Equation, stepped
from mfg_tf.exact.closed_loop_spectrum import ClosedLoopSpectrum
from mfg_tf.exact.law import Law
from mfg_tf.numerics.collocation import Terms
from mfg_tf.numerics.fixed_point import Correction, fixed_point
from mfg_tf.numerics.spectra import dependencies, fastest_growth, sylvester
from mfg_tf.quadratic.convexity import is_semidefinite

OUTGROWS_DISCOUNT = "its moments grow faster than the discount shrinks them"
_NUDGE = 1e-10
"""The relative change of the discount that makes a singular equation regular. A larger one leaves
more for Newton's method to correct, and a smaller one magnifies rounding."""


@dataclass(frozen=True, eq=False)
class Constant:
    value: Array

    def __call__(self, at: Array) -> Array:
        return np.repeat(self.value[None], len(at), axis=0)


@dataclass(frozen=True)
class Steady:
    step: float
    discount: float
    patience: int = 30
    """The most plain iterations. They converge only linearly if the source depends on Y, so what
    they leave is found by `polish`."""
    few: int = 4
    """The same, for an equation that is known to need `polish`."""
    settled: float = 1e-7
    """A change under this share of Y that has stopped shrinking is rounding."""

    @property
    def gamma(self) -> float:
        return math.exp(-self.discount * self.step)

    @property
    def leak(self) -> float:
        """(1 − γ) / Δ"""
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
        """Going back, `start` is where Newton's method begins. Going forward, it is the value at
        time 0, and the iteration begins at 0 so that a moment which vanishes is exactly 0."""
        if is_backward:
            return Constant(self._fixed_point(equation, start, must_decay=False))

        def restarted(value: Array, *coefficients: Array) -> Terms:
            source, left, right = equation.terms(value, *coefficients)
            return Terms(self.gamma * source + self.leak * start, left, right)

        average = equation._replace(terms=restarted)
        return Constant(self._fixed_point(average, np.zeros_like(start), must_decay=True))

    def _fixed_point(self, equation: Equation, start: Array, must_decay: bool) -> Array:
        coefficients = _coefficients_of(equation)
        value, last, solver = start, math.inf, _Corrections(self, must_decay)
        for _ in range(self.few if equation.is_partial else self.patience):
            with np.errstate(all="ignore"):
                terms = equation.terms(value, *coefficients)
                change = solver(terms.left, terms.right, self._residual(terms, value))
                value, size = value + change, np.abs(change).max()
            largest = np.abs(value).max()
            is_rounding = size <= np.finfo(float).eps * max(largest, np.abs(start).max())
            if np.isfinite(size) and (is_rounding or last <= size <= self.settled * largest):
                return self.polish(equation, value) if equation.is_partial else value
            last = size
        return self.polish(equation, value)

    def _residual(self, terms: Terms, value: Array) -> Array:
        source, left, right = terms
        moved = left @ value + (value + self.step * left @ value) @ right
        return np.asarray(source + self.gamma * moved - self.leak * value)

    def relaxed(self, terms: Terms, value: Array, time: float) -> tuple[Array, float]:
        """A `value` some `time` further back, by one linearly implicit Euler step, and that time.

        It is cut short to follow a mode that grows. In periods it is one of them.
        """
        if self.step:
            return stepped(value, terms, self.step, self.gamma), self.step
        growth = sum(fastest_growth(one, 0) for one in terms[1:]) - self.discount
        time = min(time, 0.5 / growth) if growth > 0 else time
        solver = _Corrections(Steady(0.0, self.discount + 1 / time), must_decay=False)
        return value + solver(*terms[1:], self._residual(terms, value)), time

    def polish(self, equation: Equation, near: Array) -> Array:
        """The fixed point, by the Newton–Krylov method, from a value that is `near` it.

        The equation's `left` and `right` may be only part of its Jacobian. They precondition it.
        """
        coefficients, solver = _coefficients_of(equation), _Corrections(self, must_decay=False)

        def correction_near(centre: Array) -> Correction:
            _, left, right = equation.terms(centre, *coefficients)
            return lambda value: solver(
                left, right, self._residual(equation.terms(value, *coefficients), value)
            )

        return fixed_point(correction_near, near)

    def tabulate(self, function: Curve, inputs: Sequence[Curve]) -> Curve:
        return Constant(function(np.zeros(1, int))[0])

    def quadrature(self, inputs: Sequence[Curve]) -> tuple[Array, Array]:
        return np.zeros(1, int), np.array([1 / (self.leak or 1)])


def _coefficients_of(equation: Equation) -> list[Array]:
    return [pick(series, 0) for series in equation.coefficients(np.zeros(1, int))]


def sparse_sylvester(
    left: Array, right: Array, step: float, shift: float
) -> Callable[[Array], Array]:
    """A Sylvester solver whose solution is exactly 0 wherever the patterns of zeros imply it.

    Schur's method would leave rounding there, which may be large in the units of those entries.
    The equation may be singular in entries that stay 0, as it is in the square of a state that
    grows at half the discount rate and has no quadratic cost. Otherwise it raises `LinAlgError`.
    """
    solve = sylvester(left, right, step, shift)
    reaches = [dependencies(matrix).astype(float) for matrix in (left, right)]

    def solution(side: Array) -> Array:
        is_reached = reaches[0] @ (side != 0) @ reaches[1] > 0
        try:
            return np.where(is_reached, solve(side), 0)
        except np.linalg.LinAlgError:
            nudge = _NUDGE * shift
            found = np.where(is_reached, sylvester(left, right, step, shift + nudge)(side), 0)
            if nudge * np.abs(found).max() > math.sqrt(_NUDGE) * np.abs(side).max():
                raise
            return found

    return solution


class _Corrections:
    """From a residual to Newton's step. Rows and columns that nothing moves stay as they are."""

    def __init__(self, clock: Steady, must_decay: bool) -> None:
        self.clock, self.must_decay = clock, must_decay
        self._last: tuple[bytes, Callable[[Array], Array]] | None = None

    def __call__(self, left: Array, right: Array, residual: Array) -> Array:
        if not all(np.isfinite(one).all() for one in (left, right, residual)):
            raise NumericalFailure("its stationary equation overflows")
        clock, change = self.clock, np.zeros_like(residual)
        if not residual.any():
            return change
        rows = np.flatnonzero(left.any(axis=1) | residual.any(axis=1))
        columns = np.flatnonzero(right.any(axis=0) | residual.any(axis=0))
        left, right = left[np.ix_(rows, rows)], right[np.ix_(columns, columns)]
        if self._last is None or self._last[0] != left.tobytes() + right.tobytes():
            rate = fastest_growth(left, clock.step) + fastest_growth(right, clock.step)
            if self.must_decay and not rate < clock.discount:
                raise NumericalFailure(OUTGROWS_DISCOUNT)
            solver = sparse_sylvester(left, right, clock.step, clock.leak / clock.gamma)
            self._last = left.tobytes() + right.tobytes(), solver
        try:
            change[np.ix_(rows, columns)] = self._last[1](residual[np.ix_(rows, columns)])
        except np.linalg.LinAlgError:
            raise NumericalFailure("its stationary equation is singular") from None
        return change / clock.gamma


class Occupation(Law):
    """The law of a stationary feedback at a random time, whose density is that of the discount.

    Its covariance has the mean's own transition in it. A cost for ever is a rate under this law.
    """

    @cached_property
    def mean(self) -> Curve:
        closed = self.closed(self.game.end)
        terms = Terms(closed[:, :-1, -1:], closed[:, :-1, :-1], np.zeros([1, 1, 1]))
        found = self.clock.solve(Equation(lambda _: terms), self.form.initial.mean[:, None])
        return Constant(np.append(found(self.game.end)[0], [[1]], axis=0))

    @cached_property
    def covariance(self) -> Curve:
        (mean,), (closed,) = self.mean(self.game.end), self.about_mean(self.game.end)
        away, drift = self.form.initial.mean - mean[:-1, 0], closed[:-1, -1]
        start = self.form.shares * self.form.initial.covariance + np.outer(away, away)
        found = self._covariance(start, self.clock.step * np.outer(drift, drift))
        # If a multiplicative noise outgrows the discount, the solution is not a covariance.
        if not self.game.has_additive_noise and not is_semidefinite(found(self.game.end)[0]):
            raise NumericalFailure(OUTGROWS_DISCOUNT)
        return found

    @cached_property
    def pace(self) -> ClosedLoopSpectrum:
        (gain,), (closed,) = self.feedback.gain(self.game.end), self.closed(self.game.end)
        return ClosedLoopSpectrum.of(self.form, gain, closed)

    def about_mean(self, at: Array) -> Array:
        closed = self.closed(at)
        return side_by_side(closed[..., :-1], closed @ self.mean(at))
