"""The law of a stationary feedback under which a state outgrows the discount in mean square.

The cost is still finite if no cost is quadratic in that state, as with an asset that pays in
proportion to its size. The variances of those fast modes are infinite and unread, so they are
replaced by the least that agree with the other second moments, which are exact.
"""

import contextlib
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError
from mfg_tf.exact.affine_game import block_diagonal, widened
from mfg_tf.exact.algebraic_clock import Constant, Occupation, Steady
from mfg_tf.exact.clocks import Curve, Equation
from mfg_tf.exact.cost_hessian import CostHessian
from mfg_tf.exact.joint_moments import MOST_MOMENTS, MixedOccupation, moment_count
from mfg_tf.exact.law import Law
from mfg_tf.numerics.collocation import Terms
from mfg_tf.numerics.spectra import UNCERTAIN, fastest_growth, growth

_CANCELLED, _ROUNDING = 1e-9, 1e-14
"""A cost on some modes is 0 if it is under these shares of its terms, or of its largest entry."""


class _Modes(NamedTuple):
    """Orthonormal columns that span the `fast` modes of a `closed` loop, and the `rest`."""

    closed: Array
    fast: Array
    rest: Array


class GrowingOccupation(Occupation, ABC):
    """An `Occupation` with stand-ins for the second moments that are infinite.

    Its moments mean something only if it `has_finite_cost`.
    """

    @cached_property
    @abstractmethod
    def has_finite_cost(self) -> bool:
        """Whether no cost is quadratic in the fast modes, and the discount outweighs them."""


class AdditiveGrowth(GrowingOccupation):
    """Growth under additive noise, where Schur's method separates the fast modes from the rest."""

    def _modes(self, closed: Array) -> _Modes:
        from scipy.linalg import schur

        line = self.form.discount / 2 - UNCERTAIN * self.pace.fastest

        def is_fast(real: float, imaginary: float) -> bool:
            return bool(growth(np.array(complex(real, imaginary)), self.clock.step) >= line)

        _, basis, count = schur(closed, sort=is_fast)
        return _Modes(closed, basis[:, :count], basis[:, count:])

    @cached_property
    def _gap_modes(self) -> _Modes:
        A, B, *_ = self.game.matrices(self.game.end)
        has_gap = self.form.shares < 1
        return self._modes(has_gap * (A - B @ self.feedback.gain(self.game.end))[0])

    @cached_property
    def _mean_modes(self) -> _Modes:
        return self._modes(self.closed(self.game.end)[0, :-1, :-1])

    @cached_property
    def has_finite_cost(self) -> bool:
        if self.pace.growth >= self.form.discount - UNCERTAIN * self.pace.fastest:
            return False
        return _costs_are_linear(self, self._gap_modes.fast, self._mean_modes.fast)

    @cached_property
    def spread(self) -> Curve:
        kept, (Sigma,) = 1 - self.form.shares, self.game.matrices(self.game.end).Sigma
        start = kept * self.form.initial.covariance
        return self._moments(self._gap_modes, kept * Sigma @ Sigma.T, start)

    def _covariance(self, start: Array, more: Array | float = 0.0) -> Curve:
        return self._moments(self._mean_modes, self.shocks(self.game.end)[0] + more, start)

    def _moments(self, modes: _Modes, source: Array, start: Array) -> Curve:
        """The covariances with the `rest` solve a Sylvester equation, and are then completed."""
        closed, _, rest = modes
        if not rest.size:
            return Constant(np.zeros_like(start))
        terms = Terms((source @ rest)[None], closed[None], (rest.T @ closed.T @ rest)[None])
        (crossed,) = self.clock.solve(Equation(lambda _: terms), start @ rest)(self.game.end)
        return Constant(_completed(crossed, rest.T @ crossed))


class MixedGrowth(MixedOccupation, GrowingOccupation):
    """Growth under regimes, jumps or a noise that multiplies, where modes cannot be separated.

    The second moments are one linear system. Those that depend on a group which outgrows the
    discount are infinite, and the others are a closed system of their own.
    """

    @cached_property
    def _is_infinite(self) -> Array:
        """For each second moment, in each regime."""
        from scipy.sparse.csgraph import connected_components

        operator = self._operator([play.on_gap_and_mean(self.game.end) for play in self.plays])
        depends = operator != 0
        count, groups = connected_components(depends, connection="strong")
        line = self.form.discount - 2 * UNCERTAIN * self.pace.fastest
        is_infinite = np.zeros(len(operator), bool)
        for group in range(count):
            inside = groups == group
            rate = fastest_growth(operator[np.ix_(inside, inside)], self.clock.step)
            is_infinite[inside] = rate >= line
        while (spreads := depends[:, is_infinite].any(axis=1) & ~is_infinite).any():
            is_infinite |= spreads
        return is_infinite

    @cached_property
    def _is_infinite_product(self) -> Array:
        """For each pair of coordinates of w = (x − m, m, 1): whether it is in any regime."""
        (a, b), size = self._system.entries, self.form.states + self.form.dim + 1
        found = np.zeros([size, size], bool)
        found[a, b] = found[b, a] = self._is_infinite.reshape(-1, len(a)).any(axis=0)
        return found

    @cached_property
    def has_finite_cost(self) -> bool:
        n, dim = self.form.states, self.form.dim
        is_too_large = moment_count(n, dim, self.switching.count) > MOST_MOMENTS
        if is_too_large or not self.game.has_affine_noise:
            return False
        is_fast = self._is_infinite_product.diagonal()
        if not is_fast.any() or self._is_infinite_product[~is_fast].any():
            return False
        gaps, means = np.eye(dim, n)[:, is_fast[:n]], np.eye(dim)[:, is_fast[n:-1]]
        return all(_costs_are_linear(play, gaps, means) for play in self.plays)

    def _average(self, operator: Array, start: Array) -> Array:
        clock = Steady(self.clock.step, self.form.discount)
        return np.linalg.solve(np.eye(len(start)) - clock.gamma / clock.leak * operator, start)

    @cached_property
    def second_moments(self) -> Curve:
        (a, b), is_finite = self._system.entries, ~self._is_infinite
        operator = self._operator([self.about_centre(play, self.game.end) for play in self.plays])
        start = self._system.start(self.mean(self.game.end)[0, :-1, 0])
        found = np.zeros(len(start))
        found[is_finite] = self._average(operator[np.ix_(is_finite, is_finite)], start[is_finite])
        each = np.zeros([self.switching.count, *self._is_infinite_product.shape])
        each[:, a, b] = each[:, b, a] = found.reshape(len(each), -1)
        is_fast = self._is_infinite_product.diagonal()
        for moments in each:
            crossed = moments[:, ~is_fast]
            moments[np.ix_(is_fast, is_fast)] = _completed(crossed[is_fast], crossed[~is_fast])
        return Constant(block_diagonal(list(each)))


def _completed(crossed: Array, slow: Array) -> Array:
    """Nyström's completion: the least second moments that agree with those that are known.

    Those are the `slow` variables' own, and the `crossed` ones with them.
    """
    sizes = np.sqrt(np.abs(slow.diagonal()))
    sizes = np.where(sizes > 0, sizes, np.inf)
    inverse = np.linalg.pinv(slow / sizes / sizes[:, None], rcond=1e-12, hermitian=True)
    return np.asarray((crossed / sizes) @ inverse @ (crossed / sizes).T)


def _costs_are_linear(law: Law, gaps: Array, means: Array) -> bool:
    """Whether no cost is quadratic along the columns of `gaps` in x − m, or of `means` in m."""
    form, at, means = law.form, law.game.end, widened(means, 1)
    (gain,), (mean_gain,) = (curve(at) for curve in law.feedback)
    idle = np.zeros([form.dim + 1, gaps.shape[1]])
    moves = (  # On (x, m, 1, α, ā).
        np.vstack([gaps[: form.states], idle, -gain @ gaps, 0 * gain @ gaps]),
        np.vstack([means[: form.states], means, -mean_gain @ means, -mean_gain @ means]),
    )
    with contextlib.suppress(InputError):  # A cost that is not quadratic may grow as it likes.
        hessians = [CostHessian(law.game, [cost])(at)[0] for cost in form.running]
        return all(_vanishes(hessian, move) for hessian in hessians for move in moves)
    return False


def _vanishes(hessian: Array, moves: Array) -> bool:
    is_moved = np.abs(moves).any(axis=1)
    sizes = np.abs(moves).T @ np.abs(hessian) @ np.abs(moves)
    floor = _ROUNDING * np.abs(hessian[np.ix_(is_moved, is_moved)]).max(initial=0)
    return bool((np.abs(moves.T @ hessian @ moves) <= _CANCELLED * sizes + floor).all())
