"""The first-order conditions of an equilibrium: the stochastic maximum principle in discrete time.

The population's mean m, its mean control a and the mean player's costate λ solve a
forward-backward system on the steps k = 0, …, p − 1. With λ′ for λ[k+1]:

    m[k+1] = Φ(m, a) + shock      Φ = m + Δ (A m + B a + b)                 the dynamics
    λ[k]   = Ψ(m, a, λ′)          Ψ = Δ (M m + Lᵀa + f) + γ (I + Δ A)ᵀλ′    the adjoint equation
    0      = Γ(m, a, λ′)          Γ = L m + N a + u + γ Bᵀλ′                stationarity in a

The terminal condition is λ[p] = G m + g, and the last two lines hold in conditional expectation.
Δ is the length of a step and γ its discount factor. A player's drift is A x + B α + b, their
running cost is ½ xᵀM x + αᵀL x + ½ αᵀN α + fᵀx + uᵀα, and their terminal cost is ½ xᵀG x + gᵀx.
The couplings b, f, u and g may depend on m and a. `Problem.advance` computes Φ.

A social planner (mean field control) also differentiates the couplings. The externality through
the costs is already included in a planner's f, u and g. The externality through the drift depends
on the costate: it adds γ b_mᵀλ′ to Ψ / Δ and γ b_aᵀλ′ to Γ, where b_m and b_a are Jacobians of b.
"""

from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, Tensor, cast, like, pick
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.slopes import MeanPaths, Slopes
from mfg_tf.exact.riccati import Jacobians
from mfg_tf.quadratic.terms import CouplingValues


class Gradients(NamedTuple):
    """The gradients of a player's costs at the mean, which are the terms of Ψ and Γ without λ′."""

    state: Tensor
    """M m + Lᵀa + f, as `[steps, paths, dim]`."""
    control: Tensor
    """L m + N a + u, as `[steps, paths, controls]`."""
    terminal: Tensor
    """G m + g, as `[paths, dim]`."""

    @classmethod
    def along(
        cls, problem: Problem, means: Tensor, controls: Tensor, field: CouplingValues
    ) -> "Gradients":
        """Evaluates the gradients on paths that cover the last steps, given their couplings."""
        steps = last_steps(problem, controls)
        m = means[:-1]
        zero = 0 * means  # Adding this gives a term that vanishes its full shape.
        by_state = problem.product("M", steps, m) + problem.product("L", steps, controls, True)
        by_control = problem.product("L", steps, m) + problem.product("N", steps, controls)
        terminal = problem.product("G", 0, means[-1]) + field.terminal[0] + zero[-1]
        return cls(by_state + field.state + zero[:-1], by_control + field.control, terminal)


def last_steps(problem: Problem, controls: Tensor) -> slice:
    """Returns the steps that `controls` cover, given that they end at the horizon."""
    return slice(problem.steps - controls.shape[0], None)


def costate(problem: Problem, step: Tensor, by_state: Tensor, next_costate: Tensor) -> Tensor:
    """Evaluates Ψ, given the gradient `by_state` of the running cost and λ′."""
    carried = next_costate + problem.over_step(step, problem.product("A", step, next_costate, True))
    return problem.over_step(step, by_state) + problem.discounted(step, carried)


def stationarity(
    problem: Problem, step: Tensor, by_control: Tensor, next_costate: Tensor
) -> Tensor:
    """Evaluates Γ, given the gradient `by_control` of the running cost and λ′."""
    return by_control + problem.discounted(step, problem.product("B", step, next_costate, True))


def drift_externality(
    problem: Problem, step: Tensor, means: Tensor, controls: Tensor, next_costate: Tensor
) -> tuple[Tensor, Tensor]:
    """Returns a planner's γ b_mᵀλ′ and γ b_aᵀλ′ at one `step`. In a Nash game both are 0."""
    pull_back = problem.objective.pull_back
    if not pull_back:
        return 0.0, 0.0
    time = like(problem.times, means)[step][None]
    costates = cast(next_costate, means)[None]
    both = cast(pull_back(time, means[None], controls[None], costates)[0], next_costate)
    both = problem.discounted(step, both)
    return both[:, : problem.dim], both[:, problem.dim :]


def adjoint(problem: Problem, paths: MeanPaths, control_slopes: Array) -> tuple[Array, Array]:
    """Runs the adjoint equation backward along `paths`, and returns λ′ and Γ at each step.

    The paths cover the last steps. For a planner, γ^k Δ Γ[k] is then the derivative of a path's
    cost in a[k], when later controls respond to a change δm of the mean by −D δm. Every choice of
    the `control_slopes` D gives the same optimum, and a stabilising one keeps λ bounded.
    """
    means, controls = paths
    gradients = Gradients.along(problem, means, controls, problem.field(means, controls))
    next_costate = gradients.terminal
    costates, residuals = [], []
    for row in reversed(range(len(controls))):
        step = problem.steps - len(controls) + row
        by_state, by_control = drift_externality(
            problem, step, means[row], controls[row], next_costate
        )
        costates.append(next_costate)
        residual = stationarity(problem, step, gradients.control[row] + by_control, next_costate)
        residuals.append(residual)
        by_state = by_state + gradients.state[row] - residual @ control_slopes[step]
        next_costate = costate(problem, step, by_state, next_costate)
    return np.array(costates[::-1]), np.array(residuals[::-1])


def jacobians_at(problem: Problem, slopes: Slopes, step: int) -> Jacobians:
    """Linearises the conditions at one `step`, given the Jacobians `slopes` of the couplings."""
    A, B, M, L, N = (pick(series, step) for series in problem.matrices[:5])
    b_m, f_m, u_m = (pick(series, step) for series in slopes.by_mean[:3])
    b_a, f_a, u_a = (pick(series, step) for series in slopes.by_control[:3])
    mean_dynamics = A + b_m, B + b_a
    adjoint_dynamics = problem.objective.adjoint_dynamics((A, B), mean_dynamics)
    return Jacobians(*mean_dynamics, *adjoint_dynamics, M + f_m, L.T + f_a, L + u_m, N + u_a)


def terminal_jacobian(problem: Problem, slopes: Slopes) -> Array:
    """Returns ∂λ[p]/∂m = G + ∂g/∂m."""
    return np.asarray(problem.matrices.G[0] + slopes.by_mean.terminal[0])
