"""The linear dynamics of a population that plays a stationary affine feedback, with exact zeros.

They act on w = (x − m, m, 1). A solver leaves rounding where a gain should be 0, and in the long
run that would tie a constant to a state that grows. So such entries are cleared first.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from mfg_tf.base.arrays import Array, matrix_roots
from mfg_tf.exact.affine_game import Feedback, block_diagonal, widened
from mfg_tf.exact.algebraic_clock import Constant
from mfg_tf.exact.law import Law
from mfg_tf.exact.switching import Switching
from mfg_tf.language.formulas import MEANS
from mfg_tf.numerics.modes import ROUNDING, product, without_rounding
from mfg_tf.numerics.spectra import dependencies, spectral_radius
from mfg_tf.quadratic.affinity import is_polynomial
from mfg_tf.quadratic.vectors import Vector

_SMALL_TERM, _SMALL_EFFECT, _NO_EFFECT = 1e-11, 1e-9, 1e-14
"""A term of a control is the solver's rounding if it is under the first share of that control, and
moves each state by less than the second share of its size. Under the third, it always is."""


def _without_false_differences(gains: list[Array]) -> list[Array]:
    """Entries that differ between regimes by rounding alone are made equal."""
    found: list[Array] = []
    for gain in gains:
        own = gain
        for earlier in found:
            own = np.where(np.abs(own - earlier) <= _SMALL_TERM * np.abs(earlier), earlier, own)
        found.append(own)
    return found


class ClosedLoop:
    def __init__(self, law: Law) -> None:
        self.law, self.form, self.step = law, law.form, law.clock.step
        self.rates, self._at = Switching(law.game).rates, law.clock.instants(np.zeros(1))
        gains, dim = _without_false_differences([self._cleared(x) for x in law.cases]), law.form.dim
        self._plays = [
            Law(case.game, Feedback(Constant(both[:, :dim]), Constant(both[:, dim:])))
            for case, both in zip(law.cases, gains, strict=True)
        ]
        self.gaps, self.means = slice(self.form.states), slice(self.form.states, None)
        """Where x − m and y = (m, 1) lie in w."""

    @cached_property
    def _sizes(self) -> tuple[Array, Array]:
        """The typical size of each coordinate of x − m and of y, early in the game."""
        at = self.law.clock.instants(self.form.horizon * np.append(0, np.logspace(-4, 0, 5)))
        spreads, variances = (
            np.abs(np.einsum("kii->ki", curve(at)))
            for curve in (self.law.spread, self.law.covariance)
        )
        means = np.abs(self.law.mean(at)[..., 0]) + widened(np.sqrt(variances), 0, 1)
        return np.sqrt(spreads).max(axis=0), means.max(axis=0)

    def _cleared(self, case: Law) -> Array:
        """Both gains, without the terms that are negligible in their control and in its effect."""
        (gap_sizes, mean_sizes), dim = self._sizes, self.form.dim
        both = np.hstack([curve(self._at)[0] for curve in case.feedback])
        terms = np.abs(both) * np.concatenate([gap_sizes, mean_sizes])
        pushes = np.abs(case.game.dynamics(self._at)[1][0, :dim]) * self.form.horizon
        # The largest share of a state's own size by which a unit of each control moves it.
        effects = np.max(pushes / np.maximum(mean_sizes[:dim] + gap_sizes, 1e-150)[:, None], axis=0)
        effects = terms * effects[:, None]
        is_small = terms < _SMALL_TERM * terms.max(axis=1, keepdims=True)
        is_rounding = np.where(
            is_small, effects < _SMALL_EFFECT, (effects > 0) & (effects < _NO_EFFECT)
        )
        return np.where(is_rounding & (terms > 0), 0, both)

    @cached_property
    def drifts(self) -> Array:
        """`[regimes, w, w]`"""
        found, n = [], self.form.states
        for play in self._plays:
            A, B, *_ = play.game.matrices(self._at)
            drift, push = play.game.dynamics(self._at)
            gain, mean_gain = (curve(self._at) for curve in play.feedback)
            loops = (A, B, gain), (drift, push, mean_gain)
            apart, shared = (self._closed(*(matrix[0] for matrix in loop)) for loop in loops)
            found.append(block_diagonal([apart[:n, :n], shared]))
        return np.array(found)

    def _closed(self, drift: Array, push: Array, gain: Array) -> Array:
        # In discrete time the drift is a difference from the identity, and has that rounding.
        sizes = np.abs(drift) + np.abs(push) @ np.abs(gain) + 1e-3 * self.step * np.eye(len(drift))
        return without_rounding(drift - push @ gain, sizes, ROUNDING)

    @cached_property
    def noises(self) -> Array:
        """`[regimes, noises, w, w]`, as in `Law.on_gap_and_mean`. A noise that is not affine is
        given the size that it has at the start."""
        game = self._plays[0].game
        if game.has_additive_noise or not game.has_affine_noise:
            columns = self.additive_noise.T[None, ..., None]
            return np.pad(columns, [(0, 0)] * 3 + [(columns.shape[2] - 1, 0)])
        found = []
        for play in self._plays:
            idle = Feedback(*(Constant(0 * curve(self._at)[0]) for curve in play.feedback))
            closed, unsteered = (
                x.on_gap_and_mean(self._at)[1][0] for x in (play, Law(play.game, idle))
            )
            found.append(without_rounding(closed, np.abs(unsteered)))
        return np.array(found)

    @cached_property
    def additive_noise(self) -> Array:
        """`[w, noises]`: a square root of the covariance that the Gaussian coordinates gain."""
        form, game = self.form, self._plays[0].game
        if form.needs_joint_moments:
            return np.asarray(self.noises[0, ..., -1].T)
        (Sigma,), common = (
            game.matrices(self._at).Sigma,
            game.loading(self._at, form.initial.mean[None]),
        )
        return np.hstack([np.pad(common[0].T, [(form.states, 1), (0, 0)]), self._shared_out(Sigma)])

    @cached_property
    def initial_noise(self) -> Array:
        """A square root of the covariance of w at time 0."""
        return self._shared_out(matrix_roots(self.form.initial.covariance[None])[0])

    def _shared_out(self, own: Array) -> Array:
        """A player's own randomness, as independent parts in their gap and in the mean."""
        shares = self.form.shares
        apart = (np.sqrt(1 - shares) * own)[self.gaps]
        return block_diagonal([apart, widened(np.sqrt(shares) * own, 1)])

    def is_gaussian(self, rows: Array) -> Array:
        """Whether each of the `rows` times w is driven by additive Brownian noise alone."""
        return np.asarray(~rows[..., self._non_gaussian].any(axis=-1))

    @cached_property
    def _non_gaussian(self) -> Array:
        """The coordinates that depend on a jump, a regime, or a noise whose size varies."""
        form = self.form
        is_source = (self.drifts != self.drifts[0]).any(axis=(0, 2))
        if form.needs_joint_moments:
            noises = self.noises
            is_jump = np.any([regime.jump_rates for regime in form.in_regimes], axis=0)
            is_source |= noises[..., :-1].any(axis=(0, 1, 3)) | (noises != noises[0]).any((0, 1, 3))
            is_source |= noises[:, np.resize(is_jump, noises.shape[1])].any(axis=(0, 1, 3))
        else:
            is_source |= self._with_noise(lambda noise: MEANS in noise.reads and not noise.is_zero)
        return np.asarray(self._dependencies[:, is_source].any(axis=1))

    def has_heavy_tails(self, inputs: Array) -> bool:
        """Whether a noise multiplies those coordinates of w, but for jumps that shrink them."""
        inputs = np.setdiff1d(inputs, self.drifts.shape[1] - 1)
        for regime, noises in zip(self.form.in_regimes, self.noises, strict=False):
            for place, noise in enumerate(noises):
                rate = regime.jump_rates[place] if place < len(regime.jump_rates) else 0
                if not noise[inputs, :-1].any():
                    continue
                # In discrete time a period's jumps add up, so that enough of them overshoot.
                if self.step or not rate:
                    return True
                jump = np.eye(len(inputs)) + noise[np.ix_(inputs, inputs)] / rate**0.5
                if spectral_radius(np.abs(jump)) > 1 + ROUNDING:
                    return True
        return False

    def has_closed_moments(self, rows: Array) -> Array:
        """Whether every noise that reaches each of the `rows` times w is affine."""
        is_source = self._with_noise(lambda noise: not is_polynomial(noise, 1))
        if not is_source.any():
            return np.ones(rows.shape[:-1], bool)
        return self.is_gaussian(rows)

    def _with_noise(self, test: Callable[[Vector], bool]) -> Array:
        """The coordinates of w whose common noise passes the `test`."""
        passes = [test(part) for part in self.form.common_noise.each() for _ in range(part.size)]
        return np.pad(np.array(passes, bool), (self.form.states, 1))

    def rows(self, vector: Vector, regime: int) -> Array:
        """`[components, w]`: the matrix of an affine name in one regime."""
        play = self._plays[regime]
        means, mean_controls, states, controls = (x[0] for x in play.game.slopes(vector, self._at))
        gain, mean_gain = (curve(self._at)[0] for curve in play.feedback)
        unit, own = np.eye(self.form.dim + 1), widened(states, 0, 1)
        on_mean = product(
            np.hstack([means, own, -mean_controls, -controls]),
            np.vstack([unit, unit, mean_gain, mean_gain]),
        )
        on_gap = product(np.hstack([states, -controls]), np.vstack([unit[:-1, :-1], gain]))
        on_gap *= self.form.shares.T < 1  # A major player is their own mean.
        return np.hstack([on_gap[:, self.gaps], on_mean])

    def inputs(self, rows: Array) -> Array:
        """The coordinates of w on whose drift any of the `rows` depend."""
        is_read = rows.reshape(-1, rows.shape[-1]).any(axis=0)
        return np.flatnonzero(self._dependencies[is_read].any(axis=0))

    @cached_property
    def _dependencies(self) -> Array:
        return dependencies(np.abs(self.drifts).sum(axis=0))
