"""The moments of an affine game whose noise multiplies a player's own state, jumps or switches.

The spread is then random, and tied to the mean. So the second moments of w = (x − m, m − c, 1) are
solved together, about the centre c = E m, and on each regime's share of the paths. The feedback has
each regime's rows in turn.
"""

from functools import cached_property, partial

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import NumericalFailure
from mfg_tf.exact.affine_game import AffineGame, Feedback, block_diagonal, side_by_side, widened
from mfg_tf.exact.algebraic_clock import OUTGROWS_DISCOUNT, Constant, Occupation, Steady
from mfg_tf.exact.clocks import Curve, Equation
from mfg_tf.exact.closed_loop_spectrum import ClosedLoopSpectrum
from mfg_tf.exact.law import Law
from mfg_tf.exact.moment_system import MomentSystem, initial_second_moments, over_regimes
from mfg_tf.exact.switching import Switching
from mfg_tf.numerics.collocation import Terms
from mfg_tf.numerics.modes import Modes
from mfg_tf.numerics.spectra import UNCERTAIN, growth

MOST_MOMENTS = 2000
"""For ever they are one dense system, whose work grows with their cube."""


def moment_count(states: int, dim: int, regimes: int) -> int:
    return regimes * (states * (states + 1) + (dim + 1) * (dim + 2)) // 2


class _Case(Law):
    """The `whole` law, given one regime."""

    def __init__(self, whole: "MixedLaw", regime: int) -> None:
        self.whole, self.regime = whole, regime
        super().__init__(whole.game.in_regimes[regime], whole.plays[regime].feedback)

    @cached_property
    def game(self) -> AffineGame:
        """A cost that is linear in a variance takes that variance's mean in this regime."""
        if self.whole.form.chain and self.form.variances:
            return self._game.with_spread(self.spread)
        return self._game

    def _given(self, at: Array) -> tuple[Array, Array]:
        """Its probability, and the second moments of w in it."""
        moments = self.whole.switching.blocks(self.whole.second_moments(at))[self.regime]
        weight = moments[:, -1:, -1:]
        return weight[:, 0, 0], moments / np.where(weight > 0, weight, np.inf)

    def probability(self, at: Array) -> Array:
        return self._given(at)[0]

    @cached_property
    def spread(self) -> Curve:
        n, factors = self.form.states, self.form.dim - self.form.states
        return lambda at: widened(self._given(at)[1][:, :n, :n], factors, factors)

    @cached_property
    def mean(self) -> Curve:
        n = self.form.states
        return lambda at: self.whole.mean(at) + widened(self._given(at)[1][:, n:-1, -1:], 1)

    @cached_property
    def covariance(self) -> Curve:
        def values(at: Array) -> Array:
            moments = self._given(at)[1][:, self.form.states :, self.form.states :]
            return np.asarray(moments[:, :-1, :-1] - moments[:, :-1, -1:] * moments[:, -1:, :-1])

        return values


class MixedLaw(Law):
    @cached_property
    def switching(self) -> Switching:
        return Switching(self._game)

    @cached_property
    def game(self) -> AffineGame:
        return self._game.with_spread(self._game.spread or (lambda at: self.spread(at)))

    @cached_property
    def plays(self) -> list[Law]:
        """Each regime's feedback in its game. A variance that moves a state is an ordinary one."""

        def rows(regime: int, curve: Curve) -> Curve:
            return lambda at: np.split(curve(at), self.switching.count, axis=1)[regime]

        games = enumerate(self._game.in_regimes)
        return [Law(one, Feedback(*(rows(i, x) for x in self.feedback))) for i, one in games]

    @cached_property
    def cases(self) -> list[Law]:
        return [_Case(self, regime) for regime in range(self.switching.count)]

    def closed(self, at: Array) -> Array:
        drifts = [play.closed(at) for play in self.plays]
        return over_regimes(drifts, self.switching.rates, self.clock.step)

    def carried(self, start: Array, is_late: bool = False) -> Curve:
        odds = np.eye(self.switching.count) + is_late * self.switching.rates
        return super().carried(np.kron(odds[self.switching.first], start), is_late)

    @cached_property
    def _means(self) -> Curve:
        """E[y; regime], one after another."""
        return self.carried(np.append(self.form.initial.mean, 1))

    def _total(self, lifted: Array) -> Array:
        return np.asarray(np.sum(np.split(lifted, self.switching.count, axis=1), axis=0))

    @cached_property
    def mean(self) -> Curve:
        return lambda at: self._total(self._means(at))

    def _centre_drift(self, at: Array) -> Array:
        return self._total(self.closed(at) @ self._means(at))

    def about_centre(self, case: Law, at: Array) -> tuple[Array, Array]:
        """The matrices on w of its drift, and of each of its noises."""
        n, (drift, noises) = self.form.states, case.on_gap_and_mean(at)
        centre = np.pad(self.mean(at), [(0, 0), (n, 0), (0, 0)])
        drift = side_by_side(drift[..., :-1], drift @ centre)
        drift[:, n:, -1:] -= self._centre_drift(at)
        return drift, side_by_side(noises[..., :-1], noises @ centre[:, None])

    @cached_property
    def second_moments(self) -> Curve:
        def terms(moments: Array, drift: Array, noises: Array) -> Terms:
            shaken = np.sum(noises @ moments[..., None, :, :] @ noises.mT, axis=-3)
            return Terms(shaken, drift, drift.mT)

        def cancelling(play: Law, at: Array) -> Array:
            """The drift of m − c is a difference, and is 0 if the mean is not random."""
            sizes = np.abs(play.closed(at)) @ np.abs(self.mean(at))
            sizes = widened(sizes, 0, self.form.dim)[..., ::-1]
            return block_diagonal([np.zeros([self.form.states] * 2), sizes + sizes.mT])

        each = [
            Equation(partial(self.about_centre, one), terms, partial(cancelling, one))
            for one in self.plays
        ]
        is_first = np.arange(self.switching.count) == self.switching.first
        start = np.kron(
            np.diag(is_first), initial_second_moments(self.form, self.form.initial.mean)
        )
        inputs = [self._means, *self.feedback]
        return self.clock.solve(self.switching.forward(each), start, inputs=inputs)

    def _whole(self, at: Array) -> Array:
        return np.asarray(np.sum(self.switching.blocks(self.second_moments(at)), axis=0))

    @cached_property
    def spread(self) -> Curve:
        n, factors = self.form.states, self.form.dim - self.form.states
        return lambda at: widened(self._whole(at)[:, :n, :n], factors, factors)

    @cached_property
    def covariance(self) -> Curve:
        n = self.form.states
        return lambda at: self._whole(at)[:, n:-1, n:-1] * self.form.has_random_mean

    @property
    def curves(self) -> list[Curve]:
        return [*self.feedback, self._means, self.second_moments]


class MixedOccupation(MixedLaw, Occupation):
    """For ever, the entries of those moments are one linear system with constant coefficients."""

    @cached_property
    def _system(self) -> MomentSystem:
        return MomentSystem(self.form, self.switching.rates, self.clock.step)

    def _operator(self, coefficients: list[tuple[Array, Array]]) -> Array:
        drifts, noises = ([part[0] for part in each] for each in zip(*coefficients, strict=True))
        return self._system.operator(drifts, noises)

    @cached_property
    def pace(self) -> ClosedLoopSpectrum:
        """Its roots are those of the root mean square of w's variable part, and of the chain."""
        operator = self._operator([one.on_gap_and_mean(self.game.end) for one in self.plays])
        columns = self._system.entries[1]
        varies = np.tile(columns < columns.max(), self.switching.count)
        squares = np.linalg.eigvals(operator[np.ix_(varies, varies)]).astype(complex)
        roots = np.sqrt(1 + squares) - 1 if self.clock.step else squares / 2
        chain = np.linalg.eigvals(rates := self.switching.rates)
        return ClosedLoopSpectrum(
            self.form, np.append(roots, chain[np.abs(chain) > UNCERTAIN * np.abs(rates).max()])
        )

    def _average(self, operator: Array, start: Array) -> Array:
        """Of z, where z′ = `operator` z."""
        if not self.form.discount:
            return Modes(operator, self.clock.step).average(start)
        line = self.form.discount / 2 - UNCERTAIN * self.pace.fastest
        if not growth(self.pace.roots, self.clock.step).max() < line:
            raise NumericalFailure(OUTGROWS_DISCOUNT)
        steady = Steady(self.clock.step, self.form.discount)
        return np.linalg.solve(np.eye(len(start)) - steady.gamma / steady.leak * operator, start)

    @cached_property
    def _means(self) -> Curve:
        odds = np.arange(self.switching.count) == self.switching.first
        start = np.kron(odds, np.append(self.form.initial.mean, 1))
        return Constant(self._average(self.closed(self.game.end)[0], start)[:, None])

    def _centre_drift(self, at: Array) -> Array:
        return np.zeros([1, self.form.dim + 1, 1])

    @cached_property
    def second_moments(self) -> Curve:
        (a, b), size = self._system.entries, self.form.states + self.form.dim + 1
        operator = self._operator([self.about_centre(play, self.game.end) for play in self.plays])
        start = self._system.start(self.mean(self.game.end)[0, :-1, 0])
        each = np.zeros([self.switching.count, size, size])
        each[:, a, b] = each[:, b, a] = self._average(operator, start).reshape(len(each), -1)
        return Constant(block_diagonal(list(each)))

    def limit(self, left: Array, right: Array) -> Array:
        """Of E[(left w) (right w)] in time, for rows `[regimes, rows, w]` on (x − m, m, 1)."""
        operator = self._operator([play.on_gap_and_mean(self.game.end) for play in self.plays])
        rows, start = (
            self._system.products(left, right),
            self._system.start(np.zeros(self.form.dim)),
        )
        expansions = Modes(operator, self.clock.step).expansions(rows, start)
        return np.array([expansion.limit() for expansion in expansions])
