"""The best reply of a player who moves no mean, and of a planner.

One player solves their own control problem, on the state w = (x − m, y). A planner solves the
mean's, on y.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.exact.affine_game import side_by_side, widened
from mfg_tf.exact.algebraic_clock import Occupation
from mfg_tf.exact.clocks import Curve, Equation
from mfg_tf.exact.control_problem import Control, best_control, minimised
from mfg_tf.exact.law import Law
from mfg_tf.numerics.collocation import Terms
from mfg_tf.verdict.affine.distances import ESTIMATE
from mfg_tf.verdict.affine.replies import Reply


class MeanFieldReplies:
    def __init__(self, law: Law) -> None:
        self.law, self.player = law, Deviator(law, is_planner=False)
        self.leader = Deviator(law, is_planner=True) if law.form.has_planner else self.player
        self.curves = [self.player.other, self.leader.other]

    def best(self, at: Array) -> Reply:
        K, gain, gap = self.player.reply(at)
        J, _, step = self.leader.reply(at) if self.leader.is_planner else (K, gain, gap)
        return Reply(K, gain, J, step)

    def defection(self, at: Array) -> Array | None:
        return self.player.reply(at)[2] if self.leader.is_planner else None

    def weights(self, at: Array) -> Array:
        return self.law.game.matrices(at).N

    def newton_step(self) -> tuple[Curve, list[Curve]]:
        return _newton_step(self.leader)


class Deviator:
    """A player, or the planner, who seeks the best reply to the `law`."""

    def __init__(self, law: Law, is_planner: bool) -> None:
        self.law, self.game, self.is_planner, dim = law, law.game, is_planner, law.form.dim
        self.couplings = law.game.conditions if is_planner else law.form.couplings
        G, g = self.game.matrices(0 * self.game.end).G, self.game.slopes(self.couplings[3], None)
        terminal = widened(G, 0, 1) + g.means
        terminal = terminal if is_planner else side_by_side(G, terminal)

        def own_terms(value: Array, *problem: Array) -> Terms:
            F, B, H, L, N = problem
            alone = Control(F[..., :dim, :dim], B, H[..., :dim], L[..., :dim], N)
            return minimised(alone, gamma * value, dt)

        def other_terms(at: Array) -> Terms:
            """Given the Hessian in the moved states, the rest of those rows is linear."""
            later = gamma * self.own(law.clock.after(at))
            source, left, right = minimised(self.problem(at), widened(later, 0, rest), dt)
            carried = later @ right[:, :dim, dim:]
            source = source[..., dim:] + carried + (dt * left @ carried if dt else 0)
            return Terms(source, left, right[:, dim:, dim:])

        gamma, dt, rest = self.game.gamma, law.clock.step, terminal.shape[-1] - dim
        back = partial(law.clock.solve, is_backward=True, discount=law.form.discount)
        self.dim, inputs = dim, [*law.feedback, law.spread]
        first = self._played(back) if isinstance(law, Occupation) else terminal[0, :, :dim]
        self.own = back(Equation(self.problem, own_terms), first, inputs=inputs)
        self.other = back(Equation(other_terms), terminal[0, :, dim:], inputs=[self.own])

    def _played(self, back: Callable[..., Curve]) -> Array:
        """For ever, policy iteration starts from the value of the feedback that is played."""
        at, dim = self.game.end, self.dim
        (F, B, H, L, N), gain = self.problem(at), self.law.feedback[self.is_planner](at)[..., :dim]
        closed, cross = F[..., :dim, :dim] - B @ gain, gain.mT @ L[..., :dim]
        terms = Terms(H[..., :dim] - cross - cross.mT + gain.mT @ N @ gain, closed.mT, closed)
        return np.asarray(back(Equation(lambda _: terms), np.zeros([dim, dim]))(at)[0])

    def later(self, at: Array) -> Array:
        """γ times the leading rows of the value's Hessian, one step on."""
        after = self.law.clock.after(at)
        return np.asarray(
            self.game.gamma * np.concatenate([self.own(after), self.other(after)], -1)
        )

    def problem(self, at: Array) -> Control:
        A, B, M, L, N, *_ = self.game.matrices(at)
        f, u = (self.game.slopes(one, at) for one in self.couplings[1:3])
        if self.is_planner:
            drift, push = self.game.dynamics(at)
            H, L = widened(M, 0, 1) + f.means, widened(L, 0, 1) + u.means
            return Control(drift, push[:, :-1], H, L, N + u.mean_controls)
        others, closed = self.law.feedback.mean_gain(at), self.law.closed(at)
        rows = side_by_side(A, B @ others), side_by_side(0 * closed[..., :-1], closed)
        H = side_by_side(M, widened(M, 0, 1) + f.under(others))
        L = side_by_side(L, widened(L, 0, 1) + u.under(others))
        return Control(side_by_side(*rows, axis=-2), B, H, L, N)

    def reply(self, at: Array) -> tuple[Array, Array, Array]:
        """K; the best control's gain on the own state; and at x = m, its gap α* − ā on y."""
        K, best = best_control(self.problem(at), self.later(at), self.law.clock.step)
        gain, at_mean = best[..., : self.dim], self.at_mean(best)
        return (
            np.broadcast_to(K, [len(at), *K.shape[1:]]),
            gain,
            self.law.feedback.mean_gain(at) - at_mean,
        )

    def at_mean(self, matrix: Array) -> Array:
        """A matrix on w, as one on y for a player at the mean."""
        return matrix if self.is_planner else matrix[..., self.dim :]


def _newton_step(player: Deviator) -> tuple[Curve, list[Curve]]:
    """A best reply's gap e is only the first term of δ, since the others would answer it.

    δ = J⁻¹ (K e − γ Bᵀν[k+1])        ν[k] = γ (I + Δ A)ᵀν[k+1] − Δ ηᵀK e + Δ W δ
    """
    law, game, dt = player.law, player.game, player.law.clock.step
    if player.is_planner:  # No one answers a planner.
        return lambda at: player.reply(at)[2], [player.other]

    def parts(at: Array) -> tuple[Array, ...]:
        (A, B, _, L, N, *_), (K, gain, gap) = game.matrices(at), player.reply(at)
        # The gap off the one path is no error, and may be large.
        if not (game.has_noise or law.form.has_infinite_horizon):
            gap = side_by_side(0 * gap[..., :-1], gap @ law.mean(at))
        f, u = (game.slopes(one, at).mean_controls for one in player.couplings[1:3])
        costate = player.at_mean(player.later(at))
        pushed = costate @ game.dynamics(at)[1]
        inverse = np.linalg.inv(N + u + dt * B.mT @ pushed)
        return A, B, gain, K @ gap, inverse, (L.mT + f + pushed + dt * A.mT @ pushed) @ inverse

    def coefficients(at: Array) -> Terms:
        A, B, gain, pull, _, carried = parts(at)
        return Terms((carried - gain.mT) @ pull, A.mT - carried @ B.mT, law.closed(at))

    nu = law.clock.solve(
        Equation(coefficients),
        np.zeros([player.dim, player.dim + 1]),
        is_backward=True,
        discount=law.form.discount,
        inputs=[player.other, law.mean],
        tolerance=ESTIMATE,
    )

    def step(at: Array) -> Array:
        _, B, _, pull, inverse, _ = parts(at)
        later = game.gamma * B.mT @ nu(law.clock.after(at))
        return np.asarray(
            inverse @ (pull - later - dt * later @ law.closed(at) if dt else pull - later)
        )

    return step, [nu]
