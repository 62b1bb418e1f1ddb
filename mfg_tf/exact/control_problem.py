"""A linear-quadratic control problem, and one step of its Riccati equation.

Best replies are computed with this. It shares no recursion with the solver of the equilibrium.
"""

from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.numerics.collocation import Terms
from mfg_tf.quadratic.convexity import pins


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
    slope = L + seen + step * seen @ F
    K = K + pins(K, slope)
    return K, np.linalg.solve(K, slope)


def minimised(problem: Control, later: Array, step: float) -> Terms:
    """The step of those rows."""
    (F, B, H, L, N), own, (_, best) = problem, later.shape[-2], best_control(problem, later, step)
    moved, on_own = F + np.zeros([*best.shape[:-2], 1, 1]), best[..., :own].mT
    moved[..., :own, :] -= B @ best
    paid = H - L[..., :own].mT @ best + on_own @ (N @ best - L)
    return Terms(paid, moved[..., :own, :own].mT, moved)
