"""The best reply to a feedback that everyone else keeps.

One player solves their own control problem, on the state w = (x − m, y). A planner solves the
mean's, on y. This shares no recursion with the solver, of whose work it has only the feedback.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.game.affine import side_by_side, widened
from mfg_tf.game.clocks import Curve, Equation
from mfg_tf.game.law import Law
from mfg_tf.game.steady import Occupation
from mfg_tf.numerics.collocation import Terms


class _Control(NamedTuple):
    """dw = F w dt + B α dt, at the cost ½ wᵀH w + αᵀL w + ½ αᵀN α.

    B and H have only the leading rows, those of the states that α can move.
    """

    F: Array
    B: Array
    H: Array
    L: Array
    N: Array


def _best(problem: _Control, later: Array, step: float) -> tuple[Array, Array]:
    """K, and the best control's −∂α/∂w, given the leading rows of the `later` value's Hessian."""
    (F, B, _, L, N), seen = problem, problem.B.mT @ later
    if not step:
        return N, np.linalg.inv(N) @ (L + seen)
    K = N + step * seen[..., : B.shape[-2]] @ B
    return K, np.linalg.solve(K, L + seen + step * seen @ F)


def _minimised(problem: _Control, later: Array, step: float) -> Terms:
    """The step of those rows."""
    (F, B, H, L, N), own, (_, best) = problem, later.shape[-2], _best(problem, later, step)
    moved, on_own = F + np.zeros([*best.shape[:-2], 1, 1]), best[..., :own].mT
    moved[..., :own, :] -= B @ best
    paid = H - L[..., :own].mT @ best + on_own @ (N @ best - L)
    return Terms(paid, moved[..., :own, :own].mT, moved)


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
            alone = _Control(F[..., :dim, :dim], B, H[..., :dim], L[..., :dim], N)
            return _minimised(alone, gamma * value, dt)

        def other_terms(at: Array) -> Terms:
            """Given the Hessian in the moved states, the rest of those rows is linear."""
            later = gamma * self.own(law.clock.after(at))
            source, left, right = _minimised(self.problem(at), widened(later, 0, rest), dt)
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

    def problem(self, at: Array) -> _Control:
        A, B, M, L, N, *_ = self.game.matrices(at)
        f, u = (self.game.slopes(one, at) for one in self.couplings[1:3])
        if self.is_planner:
            drift, push = self.game.dynamics(at)
            H, L = widened(M, 0, 1) + f.means, widened(L, 0, 1) + u.means
            return _Control(drift, push[:, :-1], H, L, N + u.mean_controls)
        others, closed = self.law.feedback.mean_gain(at), self.law.closed(at)
        rows = side_by_side(A, B @ others), side_by_side(0 * closed[..., :-1], closed)
        H = side_by_side(M, widened(M, 0, 1) + f.under(others))
        L = side_by_side(L, widened(L, 0, 1) + u.under(others))
        return _Control(side_by_side(*rows, axis=-2), B, H, L, N)

    def reply(self, at: Array) -> tuple[Array, Array, Array]:
        """K; the best control's gain on the own state; and at x = m, its gap α* − ā on y."""
        K, best = _best(self.problem(at), self.later(at), self.law.clock.step)
        gain, at_mean = best[..., : self.dim], self.at_mean(best)
        return (
            np.broadcast_to(K, [len(at), *K.shape[1:]]),
            gain,
            self.law.feedback.mean_gain(at) - at_mean,
        )

    def at_mean(self, matrix: Array) -> Array:
        """A matrix on w, as one on y for a player at the mean."""
        return matrix if self.is_planner else matrix[..., self.dim :]
