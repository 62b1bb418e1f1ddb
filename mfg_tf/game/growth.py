"""The law of a stationary feedback under which a state outgrows the discount in mean square.

The cost is still finite if no cost is quadratic in that state, as with an asset that pays in
proportion to its size. The variances of those fast modes are infinite and unread, so they are
replaced by the least that agree with the other second moments, which are exact.
"""

import contextlib
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.errors import InputError
from mfg_tf.game.affine import widened
from mfg_tf.game.clocks import Curve, Equation
from mfg_tf.game.cost_hessian import CostHessian
from mfg_tf.game.steady import Constant, Occupation
from mfg_tf.numerics.collocation import Terms
from mfg_tf.numerics.spectra import UNCERTAIN, growth

_CANCELLED, _ROUNDING = 1e-9, 1e-14
"""A cost on some modes is 0 if it is under these shares of its terms, or of its largest entry."""


class _Modes(NamedTuple):
    """Orthonormal columns that span the `fast` modes of a `closed` loop, and the `rest`."""

    closed: Array
    fast: Array
    rest: Array


class GrowingOccupation(Occupation):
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
        """Whether no cost is quadratic in the fast modes, and the discount outweighs them."""
        form, at = self.form, self.game.end
        is_too_fast = self.pace.growth >= form.discount - UNCERTAIN * self.pace.fastest
        if is_too_fast or form.variances or not self.game.has_additive_noise:
            return False
        (gain,), (mean_gain,) = (curve(at) for curve in self.feedback)
        gaps, means = self._gap_modes.fast, widened(self._mean_modes.fast, 1)
        idle = np.zeros([form.dim + 1, gaps.shape[1]])
        moves = (  # On (x, m, 1, α, ā).
            np.vstack([gaps[: form.states], idle, -gain @ gaps, 0 * gain @ gaps]),
            np.vstack([means[: form.states], means, -mean_gain @ means, -mean_gain @ means]),
        )
        with contextlib.suppress(InputError):  # A cost that is not quadratic may grow as it likes.
            hessians = [CostHessian(self.game, [cost])(at)[0] for cost in form.running]
            return all(_vanishes(hessian, move) for hessian in hessians for move in moves)
        return False

    @cached_property
    def spread(self) -> Curve:
        kept, (Sigma,) = 1 - self.form.shares, self.game.matrices(self.game.end).Sigma
        start = kept * self.form.initial.covariance
        return self._moments(self._gap_modes, kept * Sigma @ Sigma.T, start)

    def _covariance(self, start: Array, more: Array | float = 0.0) -> Curve:
        return self._moments(self._mean_modes, self.shocks(self.game.end)[0] + more, start)

    def _moments(self, modes: _Modes, source: Array, start: Array) -> Curve:
        """Nyström's completion, from the covariances with the `rest`, which solve Sylvester's."""
        closed, _, rest = modes
        if not rest.size:
            return Constant(np.zeros_like(start))
        terms = Terms((source @ rest)[None], closed[None], (rest.T @ closed.T @ rest)[None])
        (crossed,) = self.clock.solve(Equation(lambda _: terms), start @ rest)(self.game.end)
        slow = rest.T @ crossed
        sizes = np.sqrt(np.abs(slow.diagonal()))
        sizes = np.where(sizes > 0, sizes, np.inf)
        inverse = np.linalg.pinv(slow / sizes / sizes[:, None], rcond=1e-12, hermitian=True)
        return Constant((crossed / sizes) @ inverse @ (crossed / sizes).T)


def _vanishes(hessian: Array, moves: Array) -> bool:
    is_moved = np.abs(moves).any(axis=1)
    sizes = np.abs(moves).T @ np.abs(hessian) @ np.abs(moves)
    floor = _ROUNDING * np.abs(hessian[np.ix_(is_moved, is_moved)]).max(initial=0)
    return bool((np.abs(moves.T @ hessian @ moves) <= _CANCELLED * sizes + floor).all())
