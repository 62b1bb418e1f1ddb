"""The discounted occupation measure when the mean square of some state outgrows the discount.

With an infinite horizon and the discount rate ρ, a mode that grows at the rate ρ / 2 or more has an
infinite discounted second moment. Such a mode is called *fast* here, and the others are *slow*.
The cost is still finite if no cost is quadratic in the fast modes, as with an asset that pays in
proportion to its size.

The second moments S among the slow modes, and the cross moments X of the fast modes with them, are
finite and are solved exactly. Those among the fast modes enter no cost. They are replaced by
X S⁺ Xᵀ, where S⁺ is the pseudo-inverse. That is the Nyström completion: the smallest matrix that
keeps the whole positive semidefinite.

Below, x is a player's state, α is their control, and m and ā are the population's means of those.
"""

import contextlib
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError
from mfg_tf.exact.affine_game import block_diagonal, zero_padded
from mfg_tf.exact.algebraic_clock import ConstantCurve, OccupationMeasure
from mfg_tf.exact.clocks import Curve, Equation
from mfg_tf.exact.cost_hessian import CostHessian
from mfg_tf.exact.joint_moments import MAX_JOINT_MOMENTS, JointMomentOccupation, moment_count
from mfg_tf.exact.law import Law
from mfg_tf.numerics.collocation import Terms
from mfg_tf.numerics.spectra import ROOT_TOLERANCE, fastest_growth, growth

_CANCELLATION_TOLERANCE = 1e-9
"""A quadratic cost along some modes counts as 0 if it is under this fraction of its own terms. The
value must exceed the error of a solved feedback."""
_ROUNDING = 1e-14
"""It also counts as 0 if it is under this fraction of the largest Hessian entry involved."""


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
        from scipy.linalg import schur

        threshold = self.form.discount / 2 - ROOT_TOLERANCE * self.pace.fastest

        def is_fast(real: float, imaginary: float) -> bool:
            return bool(growth(np.array(complex(real, imaginary)), self.clock.step) >= threshold)

        _, basis, count = schur(closed_loop, sort=is_fast)
        return _SchurSplit(closed_loop, basis[:, :count], basis[:, count:])

    @cached_property
    def _gap_split(self) -> _SchurSplit:
        A, B, *_ = self.game.matrices(self.game.end)
        has_gap = self.form.shares < 1  # A major player is their own mean.
        return self._split(has_gap * (A - B @ self.feedback.gain(self.game.end))[0])

    @cached_property
    def _mean_split(self) -> _SchurSplit:
        return self._split(self.closed(self.game.end)[0, :-1, :-1])

    @cached_property
    def has_finite_cost(self) -> bool:
        # Even a linear cost is infinite along a mode that grows at the whole discount rate.
        if self.pace.growth >= self.form.discount - ROOT_TOLERANCE * self.pace.fastest:
            return False
        return _costs_are_linear(self, self._gap_split.fast, self._mean_split.fast)

    @cached_property
    def spread(self) -> Curve:
        gap_share = 1 - self.form.shares
        (Sigma,) = self.game.matrices(self.game.end).Sigma
        start = gap_share * self.form.initial.covariance
        return self._completed_covariance(self._gap_split, gap_share * Sigma @ Sigma.T, start)

    def _solve_covariance(self, start: Array, extra_source: Array | float = 0.0) -> Curve:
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
    def _is_infinite(self) -> Array:
        """Whether each unknown of the moments' system has an infinite discounted average."""
        from scipy.sparse.csgraph import connected_components

        operator = self._uncentred_operator()
        depends = operator != 0
        count, components = connected_components(depends, connection="strong")
        threshold = self.form.discount - 2 * ROOT_TOLERANCE * self.pace.fastest
        is_infinite = np.zeros(len(operator), bool)
        for component in range(count):
            inside = components == component
            rate = fastest_growth(operator[np.ix_(inside, inside)], self.clock.step)
            is_infinite[inside] = rate >= threshold
        while True:
            dependents = depends[:, is_infinite].any(axis=1) & ~is_infinite
            if not dependents.any():
                return is_infinite
            is_infinite |= dependents

    @cached_property
    def _is_infinite_product(self) -> Array:
        """Whether each entry of E[w wᵀ] is infinite in some regime, as `[w, w]`."""
        return np.asarray(self._system.matrices(self._is_infinite).any(axis=0))

    @cached_property
    def has_finite_cost(self) -> bool:
        n, dim = self.form.states, self.form.dim
        is_too_large = moment_count(n, dim, self.switching.count) > MAX_JOINT_MOMENTS
        if is_too_large or not self.game.has_affine_noise:
            return False
        is_fast = self._is_infinite_product.diagonal()
        if not is_fast.any() or self._is_infinite_product[~is_fast].any():
            return False
        gaps, means = np.eye(dim, n)[:, is_fast[:n]], np.eye(dim)[:, is_fast[n:-1]]
        return all(_costs_are_linear(law, gaps, means) for law in self.regime_laws)

    def _time_average(self, operator: Array, start: Array) -> Array:
        """Skips the check of mean-square stability, which this law is known to fail."""
        return self._discounted_average(operator, start)

    @cached_property
    def second_moments(self) -> Curve:
        is_finite = ~self._is_infinite
        operator, start = self._centred_system()
        unknowns = np.zeros(len(start))
        unknowns[is_finite] = self._time_average(
            operator[np.ix_(is_finite, is_finite)], start[is_finite]
        )
        regime_moments = self._system.matrices(unknowns)
        is_fast = self._is_infinite_product.diagonal()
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
    return np.asarray((cross / sizes) @ inverse @ (cross / sizes).T)


def _costs_are_linear(law: Law, gaps: Array, means: Array) -> bool:
    """Tells whether no running cost has curvature along some directions, under the feedback.

    The directions are the columns of `gaps` in x − m, and the columns of `means` in m.
    """
    form, at = law.form, law.game.end
    means = zero_padded(means, 1)
    (gain,), (mean_gain,) = (curve(at) for curve in law.feedback)
    fixed_means = np.zeros([form.dim + 1, gaps.shape[1]])
    # Each direction is extended to the Hessian's coordinates, (x, m, 1, α, ā).
    along_gaps = np.vstack([gaps[: form.states], fixed_means, -gain @ gaps, 0 * gain @ gaps])
    along_means = np.vstack([means[: form.states], means, -mean_gain @ means, -mean_gain @ means])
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
