"""The best reply to a feedback that everyone else keeps, as a control problem of its own.

This shares no recursion with the solver, of whose work it has only the feedback.
"""

from typing import NamedTuple, Protocol

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.game.clocks import Curve
from mfg_tf.numerics.collocation import Terms


class Reply(NamedTuple):
    """The best gain, and the gap α* − ā on y at x = m. Each follows the cost's curvature in it."""

    curvature: Array
    gain: Array
    mean_curvature: Array
    step: Array


class Replies(Protocol):
    """Those of everyone who decides, stacked."""

    curves: list[Curve]
    """What they read."""

    def best(self, at: Array) -> Reply: ...

    def defection(self, at: Array) -> Array | None:
        """The `step` of one player who leaves a planner."""

    def weights(self, at: Array) -> Array:
        """The norm in which a control's energy is measured."""

    def newton_step(self) -> tuple[Curve, list[Curve]]:
        """The δ on y that would take the mean control to the equilibrium's, and what it reads."""


class Control(NamedTuple):
    """dw = F w dt + B α dt, at the cost ½ wᵀH w + αᵀL w + ½ αᵀN α.

    B and H have only the leading rows, those of the states that α can move.
    """

    F: Array
    B: Array
    H: Array
    L: Array
    N: Array


def best_control(problem: Control, later: Array, step: float) -> tuple[Array, Array]:
    """K, and the best control's −∂α/∂w, given the leading rows of the `later` value's Hessian."""
    (F, B, _, L, N), seen = problem, problem.B.mT @ later
    if not step:
        return N, np.linalg.inv(N) @ (L + seen)
    K = N + step * seen[..., : B.shape[-2]] @ B
    return K, np.linalg.solve(K, L + seen + step * seen @ F)


def minimised(problem: Control, later: Array, step: float) -> Terms:
    """The step of those rows."""
    (F, B, H, L, N), own, (_, best) = problem, later.shape[-2], best_control(problem, later, step)
    moved, on_own = F + np.zeros([*best.shape[:-2], 1, 1]), best[..., :own].mT
    moved[..., :own, :] -= B @ best
    paid = H - L[..., :own].mT @ best + on_own @ (N @ best - L)
    return Terms(paid, moved[..., :own, :own].mT, moved)
