"""The conditions of an equilibrium, on the mean m, its control a and its costate λ.

    m[k+1] = Φ(m, a) + shock        λ[k] = Ψ(m, a, λ′)        0 = Γ(m, a, λ′)

    Φ = m + Δ (A m + B a + b)       Ψ = Δ (M m + Lᵀa + f) + γ (I + Δ A)ᵀλ′
    λ[p] = G m + g                  Γ = L m + N a + u + γ Bᵀλ′

λ′ is λ[k+1], and the last two hold in conditional expectation. Φ is `Problem.advance`.

A planner's conditions are the same, with the externality in f, u and g, and with the drift's added
to the gradients: γ b_mᵀλ′ in Ψ / Δ, and γ b_āᵀλ′ in Γ.
"""

from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, Tensor, cast, like, pick
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.slopes import MeanPaths, Slopes
from mfg_tf.exact.riccati import Jacobians
from mfg_tf.quadratic.terms import Field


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
        k, m, zero = last_steps(problem, controls), means[:-1], 0 * means
        by_state = problem.product("M", k, m) + problem.product("L", k, controls, True)
        by_control = problem.product("L", k, m) + problem.product("N", k, controls)
        terminal = problem.product("G", 0, means[-1]) + field.terminal[0] + zero[-1]
        return cls(by_state + field.state + zero[:-1], by_control + field.control, terminal)


def last_steps(problem: Problem, controls: Tensor) -> slice:
    return slice(problem.steps - controls.shape[0], None)


def costate(problem: Problem, step: Tensor, by_state: Tensor, later: Tensor) -> Tensor:
    """Ψ, from the running cost's gradient `by_state` and λ′."""
    carried = later + problem.over_step(step, problem.product("A", step, later, True))
    return problem.over_step(step, by_state) + problem.discounted(step, carried)


def stationarity(problem: Problem, step: Tensor, by_control: Tensor, later: Tensor) -> Tensor:
    """Γ, from the running cost's gradient `by_control` and λ′."""
    return by_control + problem.discounted(step, problem.product("B", step, later, True))


def drift_externality(
    problem: Problem, step: Tensor, means: Tensor, controls: Tensor, later: Tensor
) -> tuple[Tensor, Tensor]:
    """γ b_mᵀλ′ and γ b_āᵀλ′ at one `step`, for a planner. For a player they are 0."""
    if not problem.pull_back:
        return 0.0, 0.0
    time, costates = like(problem.times, means)[step][None], cast(later, means)[None]
    both = cast(problem.pull_back(time, means[None], controls[None], costates)[0], later)
    both = problem.discounted(step, both)
    return both[:, : problem.dim], both[:, problem.dim :]


def adjoint(problem: Problem, paths: MeanPaths, control_slopes: Array) -> tuple[Array, Array]:
    """λ′ and Γ at each step of `paths`, which run from any step to the last.

    For a planner, γ^k Δ Γ[k] is the derivative of a path's cost in a[k], when the later controls
    answer by −D δm. Any `control_slopes` D give the same optimum, and good ones keep λ bounded.
    """
    means, controls = paths
    gradients = Gradients.along(problem, means, controls, problem.field(means, controls))
    later, costates, slacks = gradients.terminal, [], []
    for i in reversed(range(len(controls))):
        step = problem.steps - len(controls) + i
        by_state, by_control = drift_externality(problem, step, means[i], controls[i], later)
        costates.append(later)
        slacks.append(stationarity(problem, step, gradients.control[i] + by_control, later))
        by_state = by_state + gradients.state[i] - slacks[-1] @ control_slopes[step]
        later = costate(problem, step, by_state, later)
    return np.array(costates[::-1]), np.array(slacks[::-1])


def jacobians_at(problem: Problem, slopes: Slopes, step: int) -> Jacobians:
    A, B, M, L, N = (pick(series, step) for series in problem.matrices[:5])
    b_m, f_m, u_m = (pick(series, step) for series in slopes.by_mean[:3])
    b_a, f_a, u_a = (pick(series, step) for series in slopes.by_control[:3])
    moved = A + b_m, B + b_a
    felt = moved if problem.planner else (A, B)
    return Jacobians(*moved, *felt, M + f_m, L.T + f_a, L + u_m, N + u_a)


def terminal_jacobian(problem: Problem, slopes: Slopes) -> Array:
    """∂λ[p]/∂m."""
    return np.asarray(problem.matrices.G[0] + slopes.by_mean.terminal[0])
