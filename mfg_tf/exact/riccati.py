"""One backward step of the Riccati equation, which the exact solvers and Newton's method share.

Pontryagin's principle gives linear conditions on a state y, a control a and a costate λ. The
backward sweep method assumes that λ = Λ y, and eliminates a. With a time step Δ, a discount factor
γ for one step, and U = γ Λ[k+1], the conditions at step k are

    y[k+1] = y + Δ (Ā y + B̄ a)                      the dynamics
    λ[k]   = Δ (M y + W a) + (I + Δ A)ᵀU y[k+1]      the costate's equation
    0      = L y + N a + BᵀU y[k+1]                  the control's first-order condition

So a = −D y, where J D = L + BᵀU (I + Δ Ā) and J = N + Δ BᵀU B̄.

For the mean of a Nash game, Ā and B̄ include the effect of the population, and A and B, which a
single player faces, do not. The Riccati equation is then not symmetric. For one player's own
problem it is the usual one of the linear-quadratic regulator, and Λ, D and J are called P, η and K.

All values are current values, which are not discounted to time 0, so nothing shrinks like γ^k.
"""

from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.language.operations import invert
from mfg_tf.numerics.collocation import Terms


class Jacobians(NamedTuple):
    """The matrices of the linear optimality conditions. They may have leading axes, as for time."""

    drift: Array
    """Ā, the derivative of the drift in the state."""
    control_matrix: Array
    """B̄, the derivative of the drift in the control."""
    own_drift: Array
    """A, the part of Ā that the decision maker takes into account."""
    own_control_matrix: Array
    """B, the part of B̄ that the decision maker takes into account."""
    state_by_mean: Array
    """M, the derivative in y of the marginal cost of the state."""
    state_by_control: Array
    """W, the derivative in a of the marginal cost of the state."""
    control_by_mean: Array
    """L, the derivative in y of the marginal cost of the control."""
    control_by_control: Array
    """N, the derivative in a of the marginal cost of the control."""

    @classmethod
    def of_player(cls, matrices: tuple[Array, ...]) -> "Jacobians":
        """Returns the conditions of a regulator whose `matrices` begin with A, B, M, L and N."""
        A, B, M, L, N = matrices[:5]
        return cls(A, B, A, B, M, L.mT, L, N)


class Elimination(NamedTuple):
    """The result of eliminating the control from one step's conditions."""

    curvature: Array
    """J, which in a minimisation is the Hessian of the cost-to-go in the control."""
    inverse: Array
    """J⁻¹."""
    gain: Array
    """D, the gain of the feedback a = −D y."""
    costate_by_control: Array
    """∂λ[k]/∂a, divided by Δ."""
    terms: Terms
    """The terms of the step from Λ[k+1] to Λ[k]. They are in Joseph's form, so an error in D
    changes Λ[k] only to second order."""


def inverted(matrices: Array) -> Array:
    """Inverts a batch of matrices. A singular one gives NaN or infinity, and raises no error."""
    if matrices.shape[-1] == 1:
        return 1 / matrices
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.asarray(invert(matrices))


class ControlCondition(NamedTuple):
    """The control's condition J a + `slope` y = 0, and the control's effect on the costate."""

    curvature: Array
    """J = N + Δ BᵀU B̄."""
    slope: Array
    """L + BᵀU (I + Δ Ā)."""
    costate_by_control: Array
    """∂λ[k]/∂a divided by Δ, which is W + (I + Δ A)ᵀU B̄."""


def control_condition(jacobians: Jacobians, U: Array, step: float) -> ControlCondition:
    """Substitutes the dynamics into the other two conditions, given U = γ Λ[k+1] and Δ = `step`."""
    A_bar, B_bar, A, B, _, W, L, N = jacobians
    BtU = B.mT @ U
    UB = U @ B_bar
    J = N
    slope = L + BtU
    costate_by_control = W + UB
    if step:
        J = N + step * BtU @ B_bar
        slope = slope + step * BtU @ A_bar
        costate_by_control = costate_by_control + step * A.mT @ UB
    return ControlCondition(J, slope, costate_by_control)


def terms_under(jacobians: Jacobians, D: Array, E: Array) -> Terms:
    """Returns the terms of the step of Λ under the feedback a = −D y.

    E times the control's condition is subtracted from the costate's equation. That changes nothing
    if D is exact, and with E = (∂λ[k]/∂a) J⁻¹ / Δ it cancels the first-order effect of an error in
    D.
    """
    A_bar, B_bar, A, B, M, W, L, N = jacobians
    return Terms(M - W @ D - E @ (L - N @ D), A.mT - E @ B.mT, A_bar - B_bar @ D)


def eliminate(jacobians: Jacobians, U: Array, step: float) -> Elimination:
    """Takes one step of the Riccati recursion back from U = γ Λ[k+1].

    With a `step` of 0, the terms are those of the Riccati differential equation.
    """
    J, slope, costate_by_control = control_condition(jacobians, U, step)
    inverse = inverted(J)
    D = inverse @ slope
    terms = terms_under(jacobians, D, costate_by_control @ inverse)
    return Elimination(J, inverse, D, costate_by_control, terms)
