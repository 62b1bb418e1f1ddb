"""Control variates that reduce the noise of a sampled costate, built from antithetic shocks.

The mean m, its control a and the costate λ solve m[k+1] = Φ(m, a) + shock, λ[k] = Ψ(m, a, λ′) and
0 = Γ(m, a, λ′), where λ′ is λ[k+1] and p is the last step. Subscripts denote Jacobians, and Λ is
the slope ∂λ/∂m of the linearised game. The last two conditions hold in expectation, whereas a
learner has one sample of λ′ on each path.

The current feedback implies a costate λ̂(m) at any mean. With Φ the next mean before its shock,

    (λ̂(Φ + shock) − λ̂(Φ − shock)) / 2

is odd in the shock, so its conditional mean is zero whatever the feedback is. Subtracting it from
λ′ adds no bias, and the better the feedback is, the more noise it cancels. The functions here run
in both NumPy and TensorFlow.

The *backbone* holds Λ and the other matrices of the linearised game. The *couplings* are the game's
terms that depend on m and a, and a `field` holds their values along some paths. `Gradients` are the
terms of Ψ and Γ that do not involve λ′. Paths end at the horizon, and may start late.
"""

from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Tensor, apply, cast, join, like, operate, pick, take, total
from mfg_tf.euler.conditions import Gradients, costate, last_steps, stationarity
from mfg_tf.euler.problem import Problem
from mfg_tf.newton.backbone import Backbone, costate_recovery
from mfg_tf.quadratic.terms import CouplingValues


def control_variate(
    problem: Problem, means: Tensor, controls: Tensor, field: CouplingValues, costate_slopes: Tensor
) -> Tensor:
    """Returns the antithetic variate for λ[k+1] at each step k, as `[steps, paths, dim]`.

    The `means`, `controls` and couplings `field` are differences: their values on the path, minus
    their values had the previous step's shock been the opposite. The conditions are linear in
    these, so they give the difference of the implied costates directly.

    A control that solves Γ = 0 reveals the part Γ_λ λ′ of the next costate. The rest of λ′ is
    estimated as `costate_slopes` times Φ. One step of Ψ then gives λ̂.
    """
    steps = last_steps(problem, controls)
    gradients = Gradients.along(problem, means, controls, field)
    # Γ_λ = γ Bᵀ, where γ is a step's discount factor and B is the control's matrix in the drift.
    gamma_by_costate = (problem.step_discounts * problem.operators.B).mT
    recovery = costate_recovery(gamma_by_costate)
    next_costates = 0 * means[1:]
    reveals_all = np.allclose(recovery @ gamma_by_costate, np.eye(gamma_by_costate.shape[-1]))
    if not reveals_all:
        next_means = problem.advance(steps, means[:-1], controls, field.drift)
        next_costates = apply(costate_slopes[1:][steps], next_means)
    # Correct the estimate of λ′ by the least change that makes Γ = 0.
    residuals = stationarity(problem, steps, gradients.control, next_costates)
    next_costates = next_costates - apply(pick(recovery, steps), residuals)
    costates = costate(problem, steps, gradients.state, next_costates)
    return join([costates[1:], gradients.terminal[None]]) / 2


class PlayerVariate(NamedTuple):
    """The `control_variate` of a player's own conditions, with a backbone's Λ."""

    costate_slopes: Tensor

    def __call__(
        self, problem: Problem, means: Tensor, controls: Tensor, field: CouplingValues
    ) -> Tensor:
        """Returns the variate, given the differences that `control_variate` takes."""
        return control_variate(problem, means, controls, field, self.costate_slopes)


class PlannerVariate(NamedTuple):
    """The antithetic variate for a planner whose drift depends on the means.

    It follows `control_variate`, except that Ψ_λ and Γ_λ include the drift's average slopes.
    """

    costate_slopes: Tensor
    psi_by_costate: Tensor
    gamma_by_costate: Tensor
    recovery: Tensor
    """The pseudo-inverse of Γ_λ."""

    def __call__(
        self, problem: Problem, means: Tensor, controls: Tensor, field: CouplingValues
    ) -> Tensor:
        """Returns the variate, given the differences that `control_variate` takes."""
        steps = last_steps(problem, controls)
        gradients = Gradients.along(problem, means, controls, field)
        next_means = problem.advance(steps, means[:-1], controls, field.drift)
        next_costates = apply(self.costate_slopes[1:][steps], next_means)
        residuals = gradients.control + apply(self.gamma_by_costate[steps], next_costates)
        next_costates = next_costates - apply(self.recovery[steps], residuals)
        running = problem.over_step(steps, gradients.state)
        costates = running + apply(self.psi_by_costate[steps], next_costates)
        return join([costates[1:], gradients.terminal[None]]) / 2


Variate = PlayerVariate | PlannerVariate


def variate_of(problem: Problem, backbone: Backbone) -> Variate:
    """Returns the antithetic variate that suits the problem's conditions."""
    # Only a planner whose drift depends on the means has a `pull_back`, an extra term in Ψ and Γ.
    if not problem.objective.pull_back:
        return PlayerVariate(backbone.costate_slopes)
    gamma, psi = backbone.costate_jacobians(problem)
    return PlannerVariate(backbone.costate_slopes, psi, gamma, costate_recovery(gamma))


def terminal_pair_count(steps: int) -> int:
    """Returns how many extra antithetic pairs of the last shock to average λ[p] over.

    One pair leaves the noise that is even in the shock, most of which comes from a kink in the
    terminal cost. More pairs average that out, and need no evaluation of the feedback. Their number
    grows with the `steps`, so that they cost little beside the rest of the path.
    """
    return int(np.clip(steps // 4, 3, 32))


def resampled_final_means(
    problem: Problem, means: Tensor, shocks: Tensor, increments: Tensor, epsilon: Tensor
) -> Tensor:
    """Resamples the final mean m[p], with other `increments [pairs, paths, sources]` in its step.

    `shocks` are those that the `means` include, and `epsilon` is the size of the common noise.
    The result is `[2 × pairs, paths, dim]`, whose second half has the opposite increments.
    """
    pairs, paths, _ = increments.shape
    time = like(problem.times[-2:-1], means)
    # The noise takes one axis of paths, so the pairs are laid end to end and then split up again.
    rows = np.arange(pairs * paths)
    flat = join([increments[pair] for pair in range(pairs)])
    other_shocks = problem.noise.shocks(time, take(means[-2], rows % paths, 0), flat, epsilon)
    other_shocks = take(other_shocks, rows.reshape(pairs, paths), 0)
    return means[-1] - shocks[-1] + join([other_shocks, -other_shocks])


def with_resampled_final_means(
    problem: Problem, variate: Tensor, terminal: Tensor, ends: Tensor
) -> Tensor:
    """Changes the last step of an antithetic `variate` to use the resampled final means `ends`.

    `terminal` is the sampled λ[p]. Subtracting the new variate from it leaves the average of λ[p]
    over the path's own antithetic pair and all of the `ends`.
    """
    count = ends.shape[0]
    # λ[p] = G m + g(m) ignores the control, so zeros of the right shape stand in for it.
    no_controls = 0 * take(ends, np.zeros(problem.controls, int), 2)
    times = problem.times[-1:].repeat(count)
    couplings = problem.couplings.terminal(times, ends, no_controls) + 0 * ends
    sum_over_ends = cast(total(couplings + problem.product("G", 0, ends), 0), variate)
    # `terminal − variate[-1]` is the average over the path's own pair, so it counts as two samples.
    average = (2 * (terminal - variate[-1]) + sum_over_ends) / (2 + count)
    return join([variate[:-1], (terminal - average)[None]])


def linear_variate(backbone: Backbone, shocks: Tensor, antithetic: Tensor) -> Tensor:
    """Returns the variate Λ[k+1] times the shock, which does not depend on the feedback.

    The last step keeps the `antithetic` variate, which does not depend on the feedback there
    either.
    """
    return join([apply(backbone.costate_slopes[-shocks.shape[0] :], shocks)[:-1], antithetic[-1:]])


def minimum_variance_mix(first: Tensor, second: Tensor, weights: Tensor) -> Tensor:
    """Returns the convex combination of two estimates that has the least variance.

    Both are `[steps, paths, size]` and have the same conditional mean. Each component gets its own
    coefficient, by least squares with the paths' importance `weights`. Neither estimate is always
    the better: a coupling that is steep in the mean control amplifies a learnt feedback's errors in
    the antithetic variate. The `linear_variate` then wins, until the feedback has been trained
    enough.
    """
    gap = first - second
    covariance = total(weights[..., None] * gap * first, (0, 1))
    variance = total(weights[..., None] * gap * gap, (0, 1))
    # The share is covariance / variance, clipped to [0, 1]. It is 0 where the two estimates agree.
    divisor = operate("where", variance > 0, variance, 1 + variance)
    share = operate("where", variance > 0, covariance / divisor, variance)
    return first - operate("minimum", operate("maximum", share, 0 * share), 1 + 0 * share) * gap
