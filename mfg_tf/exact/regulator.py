"""The linear-quadratic regulator, and one step of its Riccati equation by dynamic programming.

A state w moves by dw = (F w + B α) dt, and the control α minimises the integral of

    ½ wᵀH w + αᵀL w + ½ αᵀN α

Best responses are computed with this module in order to check an equilibrium. It therefore shares
no recursion with `riccati.py`, which found that equilibrium.

The control moves only the leading coordinates of w, and the rest are exogenous. The best control
depends only on the same leading rows of the value function's Hessian, so only those are computed.
Below, U is those rows one time step Δ later, times the discount factor of the step.
"""

from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.numerics.collocation import Terms
from mfg_tf.quadratic.convexity import idle_control_penalty


class Regulator(NamedTuple):
    """The matrices of a regulator. B and H have only the rows of the coordinates that α moves."""

    F: Array
    B: Array
    H: Array
    L: Array
    N: Array


def best_control(problem: Regulator, U: Array, step: float) -> tuple[Array, Array]:
    """Returns the curvature K of the cost-to-go in the control, and the optimal gain.

    With Δ = `step`, K = N + Δ BᵀU B, and α = −gain w for gain = K⁻¹ (L + BᵀU (I + Δ F)).
    """
    F, B, _, L, N = problem
    BtU = B.mT @ U
    if not step:
        return N, np.linalg.inv(N) @ (L + BtU)
    K = N + step * BtU[..., : B.shape[-2]] @ B
    slope = L + BtU + step * BtU @ F
    K = K + idle_control_penalty(K, slope)
    return K, np.linalg.solve(K, slope)


def optimal_value_terms(problem: Regulator, U: Array, step: float) -> Terms:
    """Returns the terms of a backward step of the value's leading rows, under the best control."""
    F, B, H, L, N = problem
    rows = U.shape[-2]
    _, gain = best_control(problem, U, step)
    closed_loop = F + np.zeros(
        [*gain.shape[:-2], 1, 1]
    )  # This copies F, with the gain's batch axes.
    closed_loop[..., :rows, :] -= B @ gain
    running_cost = H - L[..., :rows].mT @ gain + gain[..., :rows].mT @ (N @ gain - L)
    return Terms(running_cost, closed_loop[..., :rows, :rows].mT, closed_loop)
