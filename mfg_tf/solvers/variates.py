"""Control variates for the costate, from paths and their mirror images."""

from typing import NamedTuple

import numpy as np

from mfg_tf.arrays import Tensor, apply, join, pick, scaled
from mfg_tf.game.conditions import Gradients, costate, last_steps, stationarity
from mfg_tf.game.problem import Problem
from mfg_tf.game.terms import Field
from mfg_tf.solvers.backbone import Backbone, reveal


def control_variate(
    problem: Problem, means: Tensor, controls: Tensor, field: Field, costate_slopes: Tensor
) -> Tensor:
    """The part of λ[k+1], as a feedback predicts it, that is odd in the shock of step k.

    The arguments are gaps: each m[k+1], with its control and couplings, less the same where the
    opposite shock would have put it. Being odd, the result has conditional mean zero whatever the
    feedback is. The better that is, the more of the costate's noise it cancels.

    A control reveals Bᵀλ′, through Γ = 0. The rest of λ′ is taken to be `costate_slopes` times Φ.
    """
    k, gradients = last_steps(problem, controls), Gradients.along(problem, means, controls, field)
    B = problem.gamma * problem.operators.B
    inverse, later = reveal(B.mT), 0 * means[1:]
    if not np.allclose(inverse @ B.mT, np.eye(B.shape[1])):
        ahead = problem.advance(k, means[:-1], controls, field.drift)
        later = apply(costate_slopes[1:][k], ahead)
    later = later - apply(pick(inverse, k), stationarity(problem, k, gradients.control, later))
    return join([costate(problem, k, gradients.state, later)[1:], gradients.terminal[None]]) / 2


class OwnVariate(NamedTuple):
    """`control_variate`, with a backbone's Λ."""

    costate_slopes: Tensor

    def __call__(self, problem: Problem, means: Tensor, controls: Tensor, field: Field) -> Tensor:
        return control_variate(problem, means, controls, field, self.costate_slopes)


class PlannerVariate(NamedTuple):
    """The same for a planner whose drift reads the means, with its average slopes in Ψ and Γ."""

    costate_slopes: Tensor
    psi_costate: Tensor
    gamma_costate: Tensor
    reveal: Tensor
    """The pseudo-inverse of Γ_λ."""

    def __call__(self, problem: Problem, means: Tensor, controls: Tensor, field: Field) -> Tensor:
        k, own = last_steps(problem, controls), Gradients.along(problem, means, controls, field)
        ahead = problem.advance(k, means[:-1], controls, field.drift)
        later = apply(self.costate_slopes[1:][k], ahead)
        later = later - apply(self.reveal[k], own.control + apply(self.gamma_costate[k], later))
        costates = scaled(problem.dt, own.state) + apply(self.psi_costate[k], later)
        return join([costates[1:], own.terminal[None]]) / 2


def variate_of(problem: Problem, backbone: Backbone) -> OwnVariate | PlannerVariate:
    if not problem.pull_back:
        return OwnVariate(backbone.costate_slopes)
    by_mean = problem.gamma * (backbone.closed + backbone.push @ backbone.control_slopes).mT
    by_control = problem.gamma / problem.dt * backbone.push.mT
    return PlannerVariate(backbone.costate_slopes, by_mean, by_control, reveal(by_control))
