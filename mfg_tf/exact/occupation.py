"""The moments of the discounted occupation measure of a constant feedback, for an infinite horizon.

That measure is the population's distribution at a random time whose density is proportional to
exp(−ρ t), for the discount rate ρ, or the long-run distribution if ρ is 0. Its moments solve
algebraic Lyapunov equations. Each class here is a *law* (`Law`): an affine game, a feedback, and
the moments of a population that plays it. Its *clock* is the kind of time in which it is solved,
which here solves algebraic equations. That clock has a single instant, `game.end`, at which all
matrices are evaluated. The column `form.shares` holds one player's weight 1/N in the mean.

A player has the state x and the control α, whose means over the population are m and ā.
The *gap* is x − m, and the *spread* is its covariance. `OccupationMeasure` solves for the moments
of the gap and of m apart, and `JointMomentOccupation` for those of w = (x − m, m, 1) together.

A mode that grows at the rate ρ / 2 or more has an infinite discounted second moment. Such a mode is
called *fast* here, and the others are *slow*. The cost is still finite if no cost is quadratic in
the fast modes, as with an asset that pays in proportion to its size. A `GrowingOccupation` then
solves exactly for the second moments S among the slow modes, and for the cross moments X of the
fast modes with them. Those among the fast modes enter no cost. They are replaced by X S⁺ Xᵀ, where
S⁺ is the pseudo-inverse. That is the Nyström completion: the smallest matrix that keeps the whole
positive semidefinite.
"""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError, NumericalFailure
from mfg_tf.exact.affine_game import CostHessian, block_diagonal, join_blocks
from mfg_tf.exact.clocks import OUTGROWS_DISCOUNT, ConstantCurve, Curve, Equation, StationaryClock
from mfg_tf.exact.closed_loop_spectrum import ClosedLoopSpectrum
from mfg_tf.exact.coupled_lyapunov import (
    MAX_JOINT_MOMENTS,
    JointMomentLaw,
    MomentSystem,
    moment_count,
)
from mfg_tf.exact.law import Law
from mfg_tf.exact.switching import in_first_regime
from mfg_tf.numerics.collocation import Terms
from mfg_tf.numerics.linear_systems import (
    ROOT_TOLERANCE,
    ModalDecomposition,
    connected_blocks,
    fastest_growth,
    growth,
)
from mfg_tf.quadratic.convexity import is_semidefinite

_CANCELLATION_TOLERANCE = 1e-9
"""A quadratic cost along some modes counts as 0 if it is under this fraction of its own terms. The
value must exceed the error of a solved feedback."""
_ROUNDING = 1e-14
"""It also counts as 0 if it is under this fraction of the largest Hessian entry involved."""


class OccupationMeasure(Law):
    """The moments of the discounted occupation measure of a stationary feedback.

    The discounted cost is the expected running cost under it, times the total discounted time.
    Since the time is random, the covariance of the population's mean m includes the deterministic
    movement of m from its initial value.
    """

    @cached_property
    def mean(self) -> Curve:
        """The average of y = (m, 1) under the measure."""
        closed_loop = self.closed(self.game.end)  # The drift matrix of y under the feedback.
        terms = Terms(closed_loop[:, :-1, -1:], closed_loop[:, :-1, :-1], np.zeros([1, 1, 1]))
        average = self.clock.solve(Equation(lambda _: terms), self.form.initial.mean[:, None])
        return ConstantCurve(np.append(average(self.game.end)[0], [[1]], axis=0))

    @cached_property
    def covariance(self) -> Curve:
        """The covariance of m about that average.

        The initial m is off the average, which adds the square of its offset to the start. In
        discrete time, the constant drift of m from the average adds its square to each step.
        """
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
    def spectrum(self) -> ClosedLoopSpectrum:
        """The eigenvalues of the closed loop, which give its stability and its time scales."""
        (gain,) = self.feedback.gain(self.game.end)
        (closed_loop,) = self.closed(self.game.end)
        return ClosedLoopSpectrum.of(self.form, gain, closed_loop)

    @property
    def has_one_path(self) -> bool:
        """False, since even with no noise m takes the values of all times at the one instant."""
        return False

    def cost_weights(self, at: Array, widths: Array) -> Array:
        """Returns the `widths`, since the measure is already discounted."""
        return widths

    def solve_best_response(
        self, best: Equation, played: Equation, terminal: Array, inputs: Sequence[Curve]
    ) -> Curve:
        """Solves by policy iteration, starting from the value of the feedback that is played."""
        (start,) = self.game.solve_backward(played, terminal, inputs)(self.game.end)
        return self.game.solve_backward(best, start, inputs)

    def centred_drift(self, at: Array) -> Array:
        """Returns the drift matrix of (m − `mean`, 1). The centre is fixed, so m drifts from it."""
        closed_loop = self.closed(at)
        return join_blocks(closed_loop[..., :-1], closed_loop @ self.mean(at))


class JointMomentOccupation(JointMomentLaw, OccupationMeasure):
    """The joint moments under the discounted occupation measure, for an infinite horizon.

    The coefficients are constant, so the moments' average over time solves a dense linear system.
    """

    @cached_property
    def _system(self) -> MomentSystem:
        return MomentSystem(self.form, self.switching.rates, self.clock.step)

    def _operator(self, dynamics: Callable[[Law, Array], tuple[Array, Array]]) -> Array:
        """Returns the matrix of the moments' system, given the `dynamics` of w in each regime."""
        regimes = [dynamics(law, self.game.end) for law in self.regime_laws]
        drifts = [drift[0] for drift, _ in regimes]
        return self._system.operator(drifts, [noises[0] for _, noises in regimes])

    def _uncentred_operator(self) -> Array:
        """Returns the matrix of the system for the moments of w = (x − m, m, 1)."""
        return self._operator(Law.gap_and_mean_dynamics)

    def _centred_system(self) -> tuple[Array, Array]:
        """Returns the matrix of the moments' system about the average mean, and its start."""
        centre = self.mean(self.game.end)[0, :-1, 0]
        return self._operator(self.centred_dynamics), self._system.start(centre)

    @cached_property
    def spectrum(self) -> ClosedLoopSpectrum:
        """The spectrum that decides mean-square stability, with the roots of the regimes' chain.

        The chain's roots are the nonzero eigenvalues of its generator, which give its time scales.
        The eigenvalues of the second moments of x − m and m are converted to those of a root mean
        square, so that they compare with the eigenvalues of a drift matrix.
        """
        operator = self._uncentred_operator()
        columns = self._system.entries[1]
        # The last entry of w is 1, so the moments in the last column are only of first order.
        is_quadratic = np.tile(columns < columns.max(), self.switching.count)
        squares = np.linalg.eigvals(operator[np.ix_(is_quadratic, is_quadratic)]).astype(complex)
        roots = np.sqrt(1 + squares) - 1 if self.clock.step else squares / 2
        rates = self.switching.rates
        chain_roots = np.linalg.eigvals(rates)
        is_nonzero = np.abs(chain_roots) > ROOT_TOLERANCE * np.abs(rates).max()
        return ClosedLoopSpectrum(self.form, np.append(roots, chain_roots[is_nonzero]))

    def _time_average(self, operator: Array, start: Array) -> Array:
        """Returns the average of z over time, where z′ = `operator` z and z(0) = `start`.

        With a discount it is the discounted average, and otherwise the long-run average.
        """
        if not self.form.discount:
            return ModalDecomposition(operator, self.clock.step).average(start)
        max_growth = self.form.discount / 2 - ROOT_TOLERANCE * self.spectrum.fastest
        if not growth(self.spectrum.roots, self.clock.step).max() < max_growth:
            raise NumericalFailure(OUTGROWS_DISCOUNT)
        return self._discounted_average(operator, start)

    def _discounted_average(self, operator: Array, start: Array) -> Array:
        """Applies the resolvent of the `operator`, with no check that the average converges."""
        clock = StationaryClock(self.clock.step, self.form.discount)
        return np.linalg.solve(
            np.eye(len(start)) - clock.gamma / clock.discrete_discount_rate * operator, start
        )

    @cached_property
    def _regime_means(self) -> Curve:
        """The time averages of E[(m, 1); regime], stacked in one column."""
        start = in_first_regime(self.form, np.append(self.form.initial.mean, 1))
        return ConstantCurve(self._time_average(self.closed(self.game.end)[0], start)[:, None])

    def _centre_drift(self, at: Array) -> Array:
        """Returns 0, since the centre is the average of m over all time."""
        return np.zeros([1, self.form.dim + 1, 1])

    @cached_property
    def second_moments(self) -> Curve:
        """The time averages of the centred E[w wᵀ; regime], as the blocks of a diagonal."""
        moments = self._system.matrices(self._time_average(*self._centred_system()))
        return ConstantCurve(block_diagonal(list(moments)))

    def limit(self, left: Array, right: Array) -> Array:
        """Returns the limit of E[(left w) (right w)] as time grows, for w = (x − m, m, 1).

        `left` and `right` are `[regimes, outputs, w]`, and the result is `[outputs]`.
        """
        modes = ModalDecomposition(self._uncentred_operator(), self.clock.step)
        rows = self._system.products(left, right)
        start = self._system.start(np.zeros(self.form.dim))
        return np.array([expansion.limit() for expansion in modes.expansions(rows, start)])


class _SchurSplit(NamedTuple):
    """A closed-loop matrix, with orthonormal bases of its fast invariant subspace and of the
    orthogonal complement. The coordinates along the complement do not depend on the fast modes."""

    closed_loop: Array
    fast: Array
    slow: Array


class GrowingOccupation(OccupationMeasure, ABC):
    """An occupation measure whose infinite second moments are replaced by finite ones.

    Its moments are meaningful only if `has_finite_cost` is true.
    """

    @cached_property
    @abstractmethod
    def has_finite_cost(self) -> bool:
        """Whether no cost is quadratic in the fast modes, and the discount outweighs the rest."""


class AdditiveGrowth(GrowingOccupation):
    """The case of additive noise, in which an ordered Schur form separates the fast modes."""

    def _split(self, closed_loop: Array) -> _SchurSplit:
        """Separates the fast modes of a drift matrix from its slow ones."""
        from scipy.linalg import schur

        threshold = self.form.discount / 2 - ROOT_TOLERANCE * self.spectrum.fastest

        def is_fast(real: float, imaginary: float) -> bool:
            return bool(growth(np.array(complex(real, imaginary)), self.clock.step) >= threshold)

        _, basis, count = schur(closed_loop, sort=is_fast)
        return _SchurSplit(closed_loop, basis[:, :count], basis[:, count:])

    @cached_property
    def _gap_split(self) -> _SchurSplit:
        has_gap = self.form.shares < 1  # A major player is their own mean.
        return self._split(has_gap * self.gap_drift(self.game.end)[0])

    @cached_property
    def _mean_split(self) -> _SchurSplit:
        return self._split(self.mean_drift(self.game.end)[0])

    @cached_property
    def has_finite_cost(self) -> bool:
        """Whether every mode grows at a rate under ρ, and the fast ones have only linear costs."""
        # Even a linear cost is infinite along a mode that grows at the whole discount rate.
        if self.spectrum.growth >= self.form.discount - ROOT_TOLERANCE * self.spectrum.fastest:
            return False
        return _costs_are_linear(self, self._gap_split.fast, self._mean_split.fast)

    @cached_property
    def spread(self) -> Curve:
        """The covariance of the gap, with its infinite part replaced by the completion."""
        (source,) = self.game.gap_noise_covariance(self.game.end)
        start = (1 - self.form.shares) * self.form.initial.covariance
        return self._completed_covariance(self._gap_split, source, start)

    def _solve_covariance(self, start: Array, extra_source: Array | float = 0.0) -> Curve:
        """Returns the covariance of m, with its infinite part replaced by the completion."""
        source = self.shocks(self.game.end)[0] + extra_source
        return self._completed_covariance(self._mean_split, source, start)

    def _completed_covariance(self, split: _SchurSplit, source: Array, start: Array) -> Curve:
        """Solves a Lyapunov equation as far as its solution is finite, and completes the rest.

        Multiplied on the right by the slow basis, it becomes a Sylvester equation for the
        covariances of all the coordinates with the slow ones.
        """
        closed_loop, _, slow = split
        if not slow.size:
            return ConstantCurve(np.zeros_like(start))
        slow_loop = slow.T @ closed_loop.T @ slow
        terms = Terms((source @ slow)[None], closed_loop[None], slow_loop[None])
        (cross,) = self.clock.solve(Equation(lambda _: terms), start @ slow)(self.game.end)
        return ConstantCurve(_nystrom_completion(cross, slow.T @ cross))


class JointMomentGrowth(JointMomentOccupation, GrowingOccupation):
    """The case of regimes, jumps or multiplicative noise, in which modes cannot be separated.

    The second moments of w = (x − m, m, 1) solve one linear system. Those in a strongly connected
    component that outgrows the discount are infinite, and so are all that depend on them. The
    others form a closed system of their own. A coordinate is fast if its mean square is infinite.
    """

    @cached_property
    def _diverges(self) -> Array:
        """Whether each unknown of the moments' system has an infinite discounted average."""
        operator = self._uncentred_operator()
        threshold = self.form.discount - 2 * ROOT_TOLERANCE * self.spectrum.fastest
        diverges = np.zeros(len(operator), bool)
        for block in reversed(connected_blocks(operator)):
            rate = fastest_growth(operator[np.ix_(block, block)], self.clock.step)
            diverges[block] = rate >= threshold or operator[np.ix_(block, diverges)].any()
        return diverges

    @cached_property
    def _product_diverges(self) -> Array:
        """Whether each entry of E[w wᵀ] is infinite in some regime, as `[w, w]`."""
        return np.asarray(self._system.matrices(self._diverges).any(axis=0))

    @cached_property
    def has_finite_cost(self) -> bool:
        """Whether only products of two fast coordinates diverge, and no cost contains those."""
        n, dim = self.form.states, self.form.dim
        is_too_large = moment_count(n, dim, self.switching.count) > MAX_JOINT_MOMENTS
        if is_too_large or not self.game.has_affine_noise:
            return False
        is_fast = self._product_diverges.diagonal()
        if not is_fast.any() or self._product_diverges[~is_fast].any():
            return False
        gaps, means = np.eye(dim, n)[:, is_fast[:n]], np.eye(dim)[:, is_fast[n:-1]]
        return all(_costs_are_linear(law, gaps, means) for law in self.regime_laws)

    def _time_average(self, operator: Array, start: Array) -> Array:
        """Skips the check of mean-square stability, which this law is known to fail."""
        return self._discounted_average(operator, start)

    @cached_property
    def second_moments(self) -> Curve:
        """Solves for the finite moments, and fills in the others by the completion."""
        is_finite = ~self._diverges
        operator, start = self._centred_system()
        unknowns = np.zeros(len(start))
        unknowns[is_finite] = self._time_average(
            operator[np.ix_(is_finite, is_finite)], start[is_finite]
        )
        regime_moments = self._system.matrices(unknowns)
        is_fast = self._product_diverges.diagonal()
        for moments in regime_moments:
            with_slow = moments[:, ~is_fast]
            completion = _nystrom_completion(with_slow[is_fast], with_slow[~is_fast])
            moments[np.ix_(is_fast, is_fast)] = completion
        return ConstantCurve(block_diagonal(list(regime_moments)))


def _nystrom_completion(cross: Array, slow: Array) -> Array:
    """Returns X S⁺ Xᵀ, for the `cross` moments X and the moments S of the `slow` variables.

    S is first scaled to a unit diagonal, so that its numerical rank does not depend on units.
    """
    sizes = np.sqrt(np.abs(slow.diagonal()))
    sizes = np.where(sizes > 0, sizes, np.inf)
    inverse = np.linalg.pinv(slow / sizes / sizes[:, None], rcond=1e-12, hermitian=True)
    return (cross / sizes) @ inverse @ (cross / sizes).T


def _costs_are_linear(law: Law, gaps: Array, means: Array) -> bool:
    """Tells whether no running cost has curvature along some directions, under the feedback.

    The directions are the columns of `gaps` in x − m, and the columns of `means` in m.
    """
    form, at = law.form, law.game.end
    (arguments,) = law.cost_arguments(at)
    along_gaps = arguments[:, : form.states] @ gaps[: form.states]
    along_means = arguments[:, form.states : -1] @ means
    # A cost that is not quadratic has no constant Hessian, and nothing then bounds its growth.
    with contextlib.suppress(InputError):
        hessians = [CostHessian(law.game, [cost])(at)[0] for cost in form.running]
        return all(
            _has_no_curvature(hessian, directions)
            for hessian in hessians
            for directions in (along_gaps, along_means)
        )
    return False


def _has_no_curvature(hessian: Array, directions: Array) -> bool:
    """Tells whether directionsᵀ `hessian` directions is 0, but for cancellation and rounding."""
    is_involved = np.abs(directions).any(axis=1)
    term_sizes = np.abs(directions).T @ np.abs(hessian) @ np.abs(directions)
    floor = _ROUNDING * np.abs(hessian[np.ix_(is_involved, is_involved)]).max(initial=0)
    curvature = np.abs(directions.T @ hessian @ directions)
    return bool((curvature <= _CANCELLATION_TOLERANCE * term_sizes + floor).all())
