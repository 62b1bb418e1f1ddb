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

A Riccati equation may have a finite escape time. In continuous time the integrator meets that pole.
On a grid the recursion could step over it and return meaningless numbers, so each step is checked
to be *regular*: J must be positive definite in a minimisation, and otherwise pass `has_no_pole`.
An argument `at` holds instants of a *clock*, which is the kind of time in which the equation is
solved: time steps, continuous time, or an infinite horizon.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from mfg_tf.base.arrays import Array, invert
from mfg_tf.base.errors import NumericalFailure
from mfg_tf.exact.clocks import Clock
from mfg_tf.numerics.collocation import Terms

_SINGULAR = 1e-9
"""J counts as singular when its two terms cancel to within this share. A smaller value would accept
gains that are mostly rounding error, and a larger one would refuse games that are near a pole."""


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

    @property
    def constant(self) -> "Jacobians":
        """The matrices without their axis of time, for conditions that do not depend on it."""
        return Jacobians(*(series[0] for series in self))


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
    if matrices.shape[-1] == 1:  # Division is much faster than a call of LAPACK.
        return 1 / matrices
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return invert(matrices)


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
    if step:  # These terms vanish in continuous time.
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


class RiccatiEquation(Protocol):
    """A Riccati equation, whose methods take Λ[k+1], undiscounted, and one step's coefficients."""

    def coefficients(self, at: Array) -> Sequence[Array]:
        """Returns the coefficients at the instants `at`. The last must be J with Δ = 0."""

    def terms(self, next_value: Array, *coefficients: Array) -> Terms:
        """Returns the terms of one backward step."""

    def gain(self, next_value: Array, *coefficients: Array) -> tuple[Array, Array]:
        """Returns the feedback gain at each instant, and whether the step there is regular."""


class Breakdown(Exception):
    """The solution of a Riccati equation ceases to exist at `time`.

    If a step there is not regular, `step` holds its arguments: the next value, and then the
    coefficients. It is empty if the value blew up in continuous time.
    """

    def __init__(self, time: float, step: Sequence[Array] = ()) -> None:
        self.time = time
        self.step = step


def regular_gain(equation: RiccatiEquation, clock: Clock, next_value: Array, at: Array) -> Array:
    """Returns the gain at the instants `at`.

    Raises:
        Breakdown: a step is not regular. The error has the latest such time.
        NumericalFailure: the value has overflowed at that time.
    """
    with np.errstate(all="ignore"):
        gain, is_regular = equation.gain(next_value, *equation.coefficients(at))
    if not is_regular.all():
        times = clock.times(at)
        # The equation runs backward in time, so the latest irregular step is the first to fail.
        last = np.argmax(np.where(is_regular, -np.inf, times), keepdims=True)
        if not np.isfinite(next_value[last]).all():
            raise NumericalFailure("its Riccati equation overflows")
        raise Breakdown(times[last].item(), (next_value[last], *equation.coefficients(at[last])))
    return gain


def has_no_pole(J_inverse: Array, N: Array, may_cross: bool = False) -> Array:
    """Whether each J stays invertible as the time step grows from 0, where J = N, to its length Δ.

    J has passed through a singular matrix if J⁻¹N has a negative real eigenvalue. The sign of the
    determinant would miss two poles in one step, which identical populations have. With
    `may_cross`, only J itself must be invertible, as in a game that is set in discrete time.
    """
    ratios = J_inverse @ N
    is_finite = np.isfinite(ratios).all(axis=(1, 2))
    roots = np.linalg.eigvals(np.where(is_finite[:, None, None], ratios, 0))
    # A huge eigenvalue of J⁻¹N means that the two terms of J nearly cancel.
    is_singular = _SINGULAR * np.abs(roots) > 1
    if not may_cross:
        # Rounding may split a double real eigenvalue into a complex pair.
        is_real = np.abs(roots.imag) < 1e-3 * np.abs(roots.real)
        is_singular |= is_real & (roots.real < -_SINGULAR)
    return is_finite & ~is_singular.any(axis=1)
