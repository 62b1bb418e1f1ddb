"""Control variates for the costate, from paths and their mirror images."""

from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, Tensor, apply, cast, join, like, pick, total
from mfg_tf.euler.conditions import Gradients, costate, last_steps, stationarity
from mfg_tf.euler.problem import Problem
from mfg_tf.language.operations import operate, take
from mfg_tf.newton.backbone import Backbone, reveal
from mfg_tf.quadratic.terms import Field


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
    B = problem.gammas * problem.operators.B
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
        costates = problem.over_step(k, own.state) + apply(self.psi_costate[k], later)
        return join([costates[1:], own.terminal[None]]) / 2


Variate = OwnVariate | PlannerVariate


def by_costate(problem: Problem, backbone: Backbone) -> tuple[Array, Array]:
    """Γ_λ and Ψ_λ at each step. A planner's have the drift's average slopes."""
    if problem.pull_back:
        push = backbone.push / problem.widths
        moved = backbone.closed + backbone.push @ backbone.control_slopes
    else:
        (A, B, *_), each = problem.matrices, np.zeros([problem.steps, 1, 1])
        push, moved = B + each, np.eye(problem.dim) + problem.widths * A + each
    return problem.gammas * push.mT, problem.gammas * moved.mT


def variate_of(problem: Problem, backbone: Backbone) -> Variate:
    if not problem.pull_back:
        return OwnVariate(backbone.costate_slopes)
    gamma, psi = by_costate(problem, backbone)
    return PlannerVariate(backbone.costate_slopes, psi, gamma, reveal(gamma))


def other_pairs(steps: int) -> int:
    """How many more last shocks to average over, which then cost little beside the path.

    A mirror leaves the noise that is even in the shock, of which a kink in the terminal cost makes
    most. More pairs average that out, and ask nothing of the model.
    """
    return int(np.clip(steps // 4, 3, 32))


def other_ends(
    problem: Problem, means: Tensor, shocks: Tensor, increments: Tensor, epsilon: Tensor
) -> Tensor:
    """Where `increments [pairs, paths, sources]`, and then their opposites, would have put m[p]."""
    (pairs, paths, _), time = increments.shape, like(problem.times[-2:-1], means)
    which = np.arange(pairs * paths)
    flat = join([increments[i] for i in range(pairs)])
    others = problem.noise.shocks(time, take(means[-2], which % paths, 0), flat, epsilon)
    others = take(others, which.reshape(pairs, paths), 0)
    return means[-1] - shocks[-1] + join([others, -others])


def with_other_ends(problem: Problem, odd: Tensor, terminal: Tensor, ends: Tensor) -> Tensor:
    """The variate `odd`, with a last step that leaves the mean of λ[p] over all those pairs."""
    count, idle = ends.shape[0], 0 * take(ends, np.zeros(problem.controls, int), 2)
    others = problem.couplings.terminal(problem.times[-1:].repeat(count), ends, idle) + 0 * ends
    others = cast(total(others + problem.product("G", 0, ends), 0), odd)
    average = (2 * (terminal - odd[-1]) + others) / (2 + count)
    return join([odd[:-1], (terminal - average)[None]])


def linear_variate(backbone: Backbone, shocks: Tensor, odd: Tensor) -> Tensor:
    """Λ′ times the `shocks`. The last step keeps the `odd` part, which asks nothing of a model."""
    return join([apply(backbone.costate_slopes[-shocks.shape[0] :], shocks)[:-1], odd[-1:]])


def least_noisy(first: Tensor, second: Tensor, weights: Tensor) -> Tensor:
    """The mix of two samples `[steps, paths, ·]` with one conditional mean that varies least.

    A steep coupling in ā multiplies a model's errors in the costate that it implies. The backbone's
    slopes are then the better variate, until the model has learnt enough.
    """
    gap = first - second
    overlap, size = (total(weights[..., None] * gap * one, (0, 1)) for one in (first, gap))
    share = operate("where", size > 0, overlap / operate("where", size > 0, size, 1 + size), size)
    return first - operate("minimum", operate("maximum", share, 0 * share), 1 + 0 * share) * gap
