"""The first two moments of a population that plays an affine feedback in an affine game."""

from functools import cached_property

import numpy as np

from mfg_tf.base.arrays import Array, matrix_roots
from mfg_tf.exact.affine_game import AffineGame, Feedback, block_diagonal, side_by_side, widened
from mfg_tf.exact.clocks import Curve, Equation
from mfg_tf.numerics.collocation import Terms


def spread_under(game: AffineGame, gain: Curve) -> Curve:
    """The players' covariance about their mean, which neither couplings nor common noise move."""
    kept = 1 - game.form.shares

    def coefficients(at: Array) -> Terms:
        A, B, *_, Sigma = game.matrices(at)
        return Terms(kept * Sigma @ Sigma.mT, closed := A - B @ gain(at), closed.mT)

    start = kept * game.form.initial.covariance
    return game.clock.solve(Equation(coefficients), start, inputs=[gain])


class Law:
    """The `mean` of y = (m, 1), its `covariance` over the common noise, and the players' `spread`.

    They are kept apart, so that a small variance about a distant mean is not lost. With finitely
    many players, m is their empirical mean. A noise that is not affine is taken along the mean's
    path, which leaves the covariance a first-order estimate.
    """

    def __init__(self, game: AffineGame, feedback: Feedback, spread: Curve | None = None) -> None:
        self.feedback, self.clock, self.form = feedback, game.clock, game.form
        self._game, self._spread = game, spread

    @cached_property
    def spread(self) -> Curve:
        return self._spread or spread_under(self._game, self.feedback.gain)

    @cached_property
    def game(self) -> AffineGame:
        needs_spread = self.form.variances and not self._game.spread
        return self._game.with_spread(self.spread) if needs_spread else self._game

    @property
    def cases(self) -> list["Law"]:
        """The law given each regime."""
        return [self]

    def probability(self, at: Array) -> Array:
        """That of a case."""
        return np.ones(len(at))

    def on_gap_and_mean(self, at: Array) -> tuple[Array, Array]:
        """The matrices on w = (x − m, y) of its drift, and of each of its `varying_noises`."""
        n, shares, (gain, mean_gain) = (
            self.form.states,
            self.form.shares,
            (x(at) for x in self.feedback),
        )
        (A, B, *_), noises = self.game.matrices(at), self.game.varying_noises(at)
        (apart, shared), is_common = noises.under(gain, mean_gain), noises.is_common
        # A private noise moves the mean of N players by a part that is independent of their gaps.
        own = side_by_side(apart[..., :n], (1 - is_common) * np.sqrt(1 - shares) * shared)[
            ..., :n, :
        ]
        on_mean = np.pad(shared, [(0, 0), (0, 0), (0, 1), (n, 0)])
        each = [side_by_side(own, is_common * on_mean, axis=-2)]
        if shares.any():
            kept = (1 - is_common) * np.sqrt(widened(shares, 1)) * on_mean
            each.append(side_by_side(0 * own, kept, axis=-2))
        drift = block_diagonal([(A - B @ gain)[:, :n, :n], self.closed(at)])
        return drift, side_by_side(*each, axis=1)

    def closed(self, at: Array) -> Array:
        """The matrix of y's drift."""
        drift, push = self.game.dynamics(at)
        return np.asarray(drift - push @ self.feedback.mean_gain(at))

    def about_mean(self, at: Array) -> Array:
        """The same for ỹ = (m − `mean`, 1)."""
        return widened(self.closed(at)[:, :-1, :-1], 1, 1)

    @cached_property
    def mean(self) -> Curve:
        return self.carried(np.append(self.form.initial.mean, 1))

    def carried(self, start: Array, is_late: bool = False) -> Curve:
        """Where the closed loop takes a y from `start`, as a column. If `is_late`, from step 1."""
        zero, column = np.zeros([1, 1, 1]), start[:, None]

        def coefficients(at: Array) -> Terms:
            source = (at == 0)[:, None, None] * column / self.clock.step if is_late else zero
            return Terms(source, self.closed(at), zero)

        inputs = [self.feedback.mean_gain, self.game.spread or self.feedback.gain]
        return self.clock.solve(Equation(coefficients), column * (not is_late), inputs=inputs)

    def shocks(self, at: Array) -> Array:
        """The covariance of the noise in m, in a unit of time, on the mean's path."""
        loading, Sigma = self.game.loading(at, self.mean(at)[:, :-1, 0]), self.game.matrices(at)[-1]
        return np.asarray(loading.mT @ loading + self.form.shares * Sigma @ Sigma.mT)

    @cached_property
    def covariance(self) -> Curve:
        start = self.form.shares * self.form.initial.covariance
        if not self.form.has_random_mean:
            return lambda at: np.zeros([len(at), *start.shape])
        return self._covariance(start)

    def _covariance(self, start: Array, more: Array | float = 0.0) -> Curve:
        game = self.game
        multiplies = game.has_affine_noise and not game.has_additive_noise

        def coefficients(at: Array) -> tuple[Array, ...]:
            slopes = [game.noises(at).on_means[..., :-1]] if multiplies else []
            return self.shocks(at) + more, self.closed(at)[:, :-1, :-1], *slopes

        def terms(covariance: Array, source: Array, closed: Array, *slopes: Array) -> Terms:
            for G in slopes:
                source = source + np.sum(G @ covariance[..., None, :, :] @ G.mT, axis=-3)
            return Terms(source, closed, closed.mT)

        return self.clock.solve(Equation(coefficients, terms), start, inputs=[self.mean])

    @property
    def curves(self) -> list[Curve]:
        return [*self.feedback, self.spread, self.mean, self.covariance]

    def sigma_points(self, at: Array) -> Array:
        """Equally likely values of y `[instants, points, dim + 1]` that have its two moments."""
        mean = self.mean(at).mT
        if not (covariance := self.covariance(at)).any():
            return mean
        moves = np.pad(
            np.sqrt(self.form.dim) * matrix_roots(covariance).mT, [(0, 0), (0, 0), (0, 1)]
        )
        return np.concatenate([mean + moves, mean - moves], axis=1)
