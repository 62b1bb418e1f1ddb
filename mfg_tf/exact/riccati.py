"""One step of the Riccati equation, which every exact solver and Newton's method share.

The step eliminates the control a from linear conditions on a state y and its costate λ = Λ y.
With U = γ Λ[k+1], and in the names of `Jacobians`:

    y[k+1] = y + Δ (Ā y + B̄ a)
    λ[k]   = Δ (M y + W a) + (I + Δ A)ᵀU y[k+1]
    0      = L y + N a + BᵀU y[k+1]

So a = −D y, with J D = L + BᵀU (I + Δ Ā) and J = N + Δ BᵀU B̄. For one player's own problem, Λ, D
and J are called P, η and K. All of it is in current value, so nothing shrinks like γ^k.
"""

from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.language.operations import invert
from mfg_tf.numerics.collocation import Terms


class Jacobians(NamedTuple):
    """Ā and B̄; A and B, which are the dynamics as the one who decides feels them; M, W, L and N."""

    drift: Array
    push: Array
    own_drift: Array
    own_push: Array
    state_by_mean: Array
    state_by_control: Array
    control_by_mean: Array
    control_by_control: Array

    @classmethod
    def of_player(cls, matrices: tuple[Array, ...]) -> "Jacobians":
        A, B, M, L, N = matrices[:5]
        return cls(A, B, A, B, M, L.mT, L, N)


class Elimination(NamedTuple):
    curvature: Array
    """J"""
    inverse: Array
    gain: Array
    """D"""
    carry: Array
    """∂λ[k]/∂a, over Δ."""
    terms: Terms
    """Of Λ's step. They are in Joseph's form, so an error in D is of second order in them."""


def inverted(matrices: Array) -> Array:
    """NaN, if one is singular."""
    if matrices.shape[-1] == 1:
        return 1 / matrices
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.asarray(invert(matrices))


def control_terms(jacobians: Jacobians, later: Array, step: float) -> tuple[Array, Array, Array]:
    """Given U = `later`: the matrices of the last condition on a and on y, and ∂λ[k]/∂a over Δ."""
    drift, push, A, B, _, W, L, N = jacobians
    felt, pushed = B.mT @ later, later @ push
    J, slope, carry = N, L + felt, W + pushed
    if step:
        J, slope = N + step * felt @ push, slope + step * felt @ drift
        carry = carry + step * A.mT @ pushed
    return J, slope, carry


def terms_under(jacobians: Jacobians, D: Array, E: Array) -> Terms:
    """Those of Λ's step if a = −D y, less E times the control's condition."""
    drift, push, A, B, M, W, L, N = jacobians
    return Terms(M - W @ D - E @ (L - N @ D), A.mT - E @ B.mT, drift - push @ D)


def eliminate(jacobians: Jacobians, later: Array, step: float) -> Elimination:
    """One step back from U = `later`. With a `step` of 0 it is Riccati's differential equation."""
    J, slope, carry = control_terms(jacobians, later, step)
    D = (inverse := inverted(J)) @ slope
    return Elimination(J, inverse, D, carry, terms_under(jacobians, D, carry @ inverse))
