"""The conditions of a Nash equilibrium, on the mean m, its control a and its costate λ.

    m[k+1] = Φ(m, a) + shock        λ[k] = Ψ(m, a, λ′)        0 = Γ(m, a, λ′)

    Φ = m + Δ (A m + B a + b)       Ψ = Δ (M m + Lᵀa + f) + γ (I + Δ A)ᵀλ′
    λ[p] = G m + g                  Γ = L m + N a + u + γ Bᵀλ′

λ′ is λ[k+1], and the last two hold in conditional expectation. Φ is `Problem.advance`.
"""

from typing import NamedTuple

import numpy as np

from mfg_tf.arrays import Array, Tensor, apply, join, pick
from mfg_tf.game.model import Problem
from mfg_tf.game.slopes import Slopes
from mfg_tf.game.terms import Field

_WEAKEST_CONTROL = 1e-3
"""A direction that B moves less than this, beside its strongest, would amplify a model's errors."""


class Gradients(NamedTuple):
    """The gradients of a player's own costs at the mean: the conditions' terms with no λ′."""

    state: Tensor
    """M m + Lᵀa + f"""
    control: Tensor
    """L m + N a + u"""
    terminal: Tensor
    """G m + g, as `[paths, dim]`."""

    @classmethod
    def along(cls, problem: Problem, means: Tensor, controls: Tensor, field: Field) -> "Gradients":
        """On paths that run from any step to the last."""
        k, m, zero = _last_steps(problem, controls), means[:-1], 0 * means
        by_state = problem.product("M", k, m) + problem.product("L", k, controls, True)
        by_control = problem.product("L", k, m) + problem.product("N", k, controls)
        terminal = problem.product("G", 0, means[-1]) + field.terminal[0] + zero[-1]
        return cls(by_state + field.state + zero[:-1], by_control + field.control, terminal)


def _last_steps(problem: Problem, controls: Tensor) -> slice:
    return slice(problem.steps - controls.shape[0], None)


def costate(problem: Problem, step: Tensor, by_state: Tensor, later: Tensor) -> Tensor:
    """Ψ, from the running cost's gradient `by_state` and λ′."""
    carried = later + problem.dt * problem.product("A", step, later, True)
    return problem.dt * by_state + problem.gamma * carried


def stationarity(problem: Problem, step: Tensor, by_control: Tensor, later: Tensor) -> Tensor:
    """Γ, from the running cost's gradient `by_control` and λ′."""
    return by_control + problem.gamma * problem.product("B", step, later, True)


class Jacobians(NamedTuple):
    """The derivatives of Φ, Ψ and Γ at one step."""

    phi_m: Array
    phi_a: Array
    psi_m: Array
    psi_a: Array
    psi_costate: Array
    gamma_m: Array
    gamma_a: Array
    gamma_costate: Array

    @classmethod
    def at(cls, problem: Problem, slopes: Slopes, step: int) -> "Jacobians":
        A, B, M, L, N = (pick(series, step) for series in problem.matrices[:5])
        b_m, f_m, u_m = (pick(series, step) for series in slopes.by_mean[:3])
        b_a, f_a, u_a = (pick(series, step) for series in slopes.by_control[:3])
        dt, gamma = problem.dt, problem.gamma
        F = np.eye(len(A)) + dt * A
        return cls(
            *(F + dt * b_m, dt * (B + b_a)),
            *(dt * (M + f_m), dt * (L.T + f_a), gamma * F.T),
            *(L + u_m, N + u_a, gamma * B.T),
        )


def terminal_jacobian(problem: Problem, slopes: Slopes) -> Array:
    """∂λ[p]/∂m."""
    return np.asarray(problem.matrices.G[0] + slopes.by_mean.terminal[0])


def control_variate(
    problem: Problem, means: Tensor, controls: Tensor, field: Field, costate_slopes: Tensor
) -> Tensor:
    """The part of λ[k+1], as a feedback predicts it, that is odd in the shock of step k.

    The arguments are gaps: each m[k+1], with its control and couplings, less the same where the
    opposite shock would have put it. Being odd, the result has conditional mean zero whatever the
    feedback is. The better that is, the more of the costate's noise it cancels.

    A control reveals Bᵀλ′, through Γ = 0. The rest of λ′ is taken to be `costate_slopes` times Φ.
    """
    k, gradients = _last_steps(problem, controls), Gradients.along(problem, means, controls, field)
    B = problem.gamma * problem.operators.B
    reveal = np.linalg.pinv(B.mT, rcond=_WEAKEST_CONTROL)
    later = 0 * means[1:]
    if not np.allclose(reveal @ B.mT, np.eye(B.shape[1])):
        ahead = problem.advance(k, means[:-1], controls, field.drift)
        later = apply(costate_slopes[1:][k], ahead)
    later = later - apply(pick(reveal, k), stationarity(problem, k, gradients.control, later))
    return join([costate(problem, k, gradients.state, later)[1:], gradients.terminal[None]]) / 2
