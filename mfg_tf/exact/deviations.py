"""The best reply in a game whose Riccati equations are coupled: of a player, or of a team.

They add δ to the control that they play. That moves the mean control by θ δ, and their own gap
x − m by the rest, and everyone else's feedback answers. So they solve a control problem on
w = (x − m, y), with their cost as it was written.
"""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.exact.affine_game import block_diagonal, side_by_side, widened
from mfg_tf.exact.algebraic_clock import Occupation
from mfg_tf.exact.clocks import Curve, Equation
from mfg_tf.exact.control_problem import Control, best_control, minimised
from mfg_tf.exact.cost_hessian import CostHessian
from mfg_tf.exact.law import Law
from mfg_tf.exact.switching import Switching
from mfg_tf.numerics.collocation import Terms
from mfg_tf.quadratic.deciders import Decider, deciders


class Deviation:
    """In one regime's `law`: someone whose share in the mean is θ = `decider.on_mean`."""

    def __init__(self, law: Law, decider: Decider) -> None:
        self.law, self.decider, form = law, decider, law.form
        payers = [one for one in form.populations if one.key in decider.keys]
        self.running, self.terminal = (
            CostHessian(law.game, [getattr(one, when) for one in payers])
            for when in ("running", "terminal")
        )
        self.gap = np.eye(form.dim)[:, decider.states if decider.on_mean < 1 else slice(0)]
        """From their own gap, if they have one, to all the coordinates; likewise the controls."""
        self.own = np.eye(form.controls)[:, decider.controls]
        self.count, self.size = self.gap.shape[1], self.gap.shape[1] + form.dim
        on_y = np.eye(self.size + 1)[self.count :]
        self.places = np.vstack(
            [(widened(self.gap, 0, form.dim + 1) + on_y[:-1])[: form.states], on_y]
        )
        """(x, y) on w."""

    def at_horizon(self) -> Array:
        rows = len(self.places)
        return np.asarray(self.places.T @ self.terminal(None)[0, :rows, :rows] @ self.places)[:-1]

    def _moves(self, at: Array) -> Array:
        """(x, y, α, ā) on (w, δ)."""
        gain, mean_gain = (one(at) for one in self.law.feedback)
        own = side_by_side(-gain @ self.gap, -mean_gain, self.own[None])
        mean = side_by_side(0 * gain @ self.gap, -mean_gain, self.decider.on_mean * self.own[None])
        return side_by_side(widened(self.places, 0, self.own.shape[1])[None], own, mean, axis=-2)

    def cancelling(self, at: Array) -> Array:
        moves = np.abs(self._moves(at))[..., : self.size + 1]
        return np.asarray(moves[..., :-1].mT @ np.abs(self.running(at)) @ moves)

    def coefficients(self, at: Array, members: Array) -> tuple[Array, ...]:
        """The drift, the cost and each noise, on (w, δ). A team's `members` have those values."""
        law, theta, moves, shares = (
            self.law,
            self.decider.on_mean,
            self._moves(at),
            self.law.form.shares,
        )
        (A, B, *_), (gain, mean_gain) = law.game.matrices(at), (one(at) for one in law.feedback)
        drift = block_diagonal([self.gap.T @ (A - B @ gain) @ self.gap, law.closed(at)])
        pushes = (1 - theta) * self.gap.T @ B, theta * law.game.dynamics(at)[1][:, :-1]
        push, cost = side_by_side(*pushes, axis=-2) @ self.own, moves.mT @ self.running(at) @ moves

        noises = law.game.varying_noises(at)
        (apart, shared), is_private = noises.under(gain, mean_gain), 1 - noises.is_common
        on_mean = side_by_side(
            0 * apart @ self.gap, shared, theta * noises.on_mean_controls @ self.own
        )
        on_gap = side_by_side(
            apart @ self.gap, 0 * shared, (1 - theta) * noises.on_control @ self.own
        )
        unshared = is_private * np.sqrt(1 - shares) * on_mean
        each = [
            side_by_side(self.gap.T @ (on_gap + unshared), noises.is_common * on_mean, axis=-2),
            side_by_side(0 * self.gap.T @ on_gap, is_private * np.sqrt(shares) * on_mean, axis=-2),
        ]
        cost = cost + np.sum(unshared.mT @ members[:, None] @ unshared, axis=1)
        return drift, push, cost, side_by_side(*each, axis=1)

    def problem(self, later: Array, drift: Array, push: Array, cost: Array, G: Array) -> Control:
        """With what the noises cost, given γ times the `later` value."""
        cost, n = cost + np.sum(G.mT @ later[..., None, :, :-1] @ G, axis=-3), self.size + 1
        return Control(drift, push, cost[..., : n - 1, :n], cost[..., n:, :n], cost[..., n:, n:])

    def terms(self, is_best: bool, value: Array, *coefficients: Array) -> Terms:
        """Of the best δ, or else of δ = 0."""
        problem = self.problem(later := self.law.game.gamma * value, *coefficients)
        if is_best:
            return minimised(problem, later, self.law.clock.step)
        return Terms(problem.H, problem.F[..., :-1, :-1].mT, problem.F)


class BestReply:
    """One decider's, in every regime. A team's needs those of its `members`, for their gaps."""

    def __init__(self, law: Law, decider: Decider, members: Sequence["BestReply"] = ()) -> None:
        self.law, self.decider, self.members, self.switching = (
            law,
            decider,
            members,
            Switching(law.game),
        )
        self.regimes = [Deviation(one, decider) for one in law.cases]

    def at_horizon(self) -> Array:
        return block_diagonal([regime.at_horizon() for regime in self.regimes])

    @cached_property
    def value(self) -> Curve:
        last = self.at_horizon()
        if isinstance(self.law, Occupation):  # Policy iteration starts from the value of δ = 0.
            last = self._solve(last, is_best=False)(self.law.game.end)[0]
        return self._solve(last, is_best=True)

    def equation(self, is_best: bool) -> Equation:
        """That of the value of the best δ, or else of δ = 0."""
        return self.switching.backward(
            [
                Equation(
                    partial(self._coefficients, i), partial(one.terms, is_best), one.cancelling
                )
                for i, one in enumerate(self.regimes)
            ]
        )

    def _solve(self, last: Array, is_best: bool) -> Curve:
        law, inputs = self.law, [*self.law.curves, *(member.value for member in self.members)]
        return law.clock.solve(
            self.equation(is_best),
            last,
            is_backward=True,
            discount=law.form.discount,
            inputs=inputs,
        )

    def _later(self, regime: int, at: Array) -> Array:
        value = self.switching.expected(self.value(self.law.clock.after(at)))[regime]
        return np.asarray(self.law.game.gamma * value)

    def _coefficients(self, regime: int, at: Array) -> tuple[Array, ...]:
        members = np.zeros([len(at), *[self.law.form.dim] * 2])
        for one in self.members:
            x, count = one.decider.states, one.regimes[0].count
            members[:, x, x] = one._later(regime, at)[:, :count, :count]
        return self.regimes[regime].coefficients(at, members)

    def best(self, regime: int, at: Array) -> tuple[Array, Array, Array]:
        """K, and the best δ on the gaps of all the coordinates and on y."""
        one, later = self.regimes[regime], self._later(regime, at)
        problem = one.problem(later, *self._coefficients(regime, at))
        K, best = best_control(problem, later, self.law.clock.step)
        return K, -best[..., : one.count] @ one.gap.T, -best[..., one.count :]


def best_replies(law: Law) -> tuple[list[BestReply], list[BestReply]]:
    """Those that choose the mean controls, and those that choose the gain.

    A team chooses its mean control with θ = 1, and its gain with θ = 0.
    """
    form, means, gains = law.form, [], []
    for decider in deciders(form):
        members = [
            BestReply(law, Decider([one.key], *block, 0.0, 0.0))
            for one, block in zip(form.populations, form.blocks, strict=True)
            if one.key in decider.keys and decider.on_mean == 1 < one.players
        ]
        means.append(BestReply(law, decider, members))
        gains += members or means[-1:] * (decider.on_mean < 1)
    return means, gains
