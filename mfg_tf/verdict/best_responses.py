"""Samples of the best response to a feedback, and of Newton's step, along paths of the mean.

A player with the state x plays α = −(η x + H(m)), where m is the population's mean. While everyone
else keeps that feedback, the best response is −(η̂ x + E[Z | m]). Its gain η̂ solves the Riccati
recursion, and Z comes from the costate (adjoint) equation, solved backward along one path. At the
mean, the two controls differ by the conditional expectation of

    e = (η − η̂) m + H − Z.

The gap e understates the distance to the equilibrium, because the best response changes when
everyone moves. Newton's step δ includes that reaction, through the change ν in the costate:

    δ[k] = J⁻¹ (K e − γ Bᵀν[k+1])        ν[k] = γ (I + Δ A)ᵀν[k+1] − Δ η̂ᵀK e + W δ[k].

Here Δ is the time step, γ is its discount factor, A and B are the drift's matrices on x and α, and
K is the Hessian of the cost-to-go in α. The matrices J and W come from the `Backbone`, which is the
linearised game. They are the Jacobians, in the mean control, of the first-order condition and of
the costate equation. The learner finds its targets by another recursion, so this one checks it.

The paths may be continuations from a *branch point*, which is one step of another path. Their
average then estimates the expectation at that point. The *couplings* are the game's terms that
depend on the means, and `problem.field` evaluates them along paths. A `Walk` holds simulated paths
of m, with the intercepts H, the mean controls and the common noise's shocks along them.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mfg_tf.base.arrays import Array, apply, compact
from mfg_tf.euler.best_response import Box, Riccati
from mfg_tf.euler.conditions import Gradients
from mfg_tf.euler.problem import MeanPaths, Problem, control
from mfg_tf.euler.walks import Walk
from mfg_tf.newton.backbone import Backbone, LocalJacobianCorrection
from mfg_tf.newton.control_variates import (
    linear_variate,
    minimum_variance_mix,
    resampled_final_means,
    terminal_pair_count,
    variate_of,
    with_resampled_final_means,
)
from mfg_tf.newton.linearisation import Linearisation
from mfg_tf.newton.local_jacobians import SecantEstimator
from mfg_tf.quadratic.terms import CouplingValues, Policy

BLACK_BOX_INNER_PATHS = 256
"""The continuations from each branch point for a black box. It needs many, because it has no
control variate and adds its own noise, but each of them is paid for from its budget."""


def mean_controls(policy: Policy, means: Array) -> Array:
    """The policy's controls at `means [steps, paths, dim]`, which run from any step to the last."""
    first = len(policy.gain) - len(means)
    intercepts = [policy.intercept(step, points) for step, points in enumerate(means, first)]
    return control(compact(policy.gain)[first:], means, np.array(intercepts))


@dataclass
class PlayerResponse:
    """Samples a single player's best response, from the game's coefficients.

    In Z the `backbone` serves only as a control variate, so a poor one adds noise but no bias. If
    `secants` are given, they correct the backbone's Jacobians on each path.

    Attributes:
        gain: η̂, as `[steps, controls, dim]`.
        curvature: K, the Hessian of the cost-to-go in a player's control.
        mean_curvature: the Hessian in the mean control, which differs from K only for a planner.
        needs_whole_paths: whether the paths given to `sample_at` must begin at step 0.
        trajectories: the number spent from a black box's budget, which here is none.
    """

    riccati: Riccati
    policy: Policy
    backbone: Backbone
    secants: SecantEstimator | None = None

    needs_whole_paths = False
    trajectories = 0
    steps_per_branch_point = 2**11
    """The simulated steps that one branch point may use, which trades time for noise."""

    def __post_init__(self) -> None:
        self.problem = self.riccati.problem
        self.gain = self.riccati.full_gain
        self.curvature = self.mean_curvature = self.riccati.full_curvature
        self._variate = variate_of(self.problem, self.backbone)

    def n_inner_paths(self, steps_left: int) -> int:
        """The number of continuations to draw from a branch point with so many `steps_left`.

        Short paths get more, since they are cheap, and a kink in the terminal cost makes them the
        noisiest. A step costs more in high dimension, so it counts once for every 8 dimensions.
        """
        path_cost = steps_left * max(self.problem.dim // 8, 1)
        return int(np.clip(self.steps_per_branch_point // path_cost, 8, 512))

    def sample_at(
        self, paths: Walk, rows: tuple[Array, Array], rng: np.random.Generator
    ) -> list[Array]:
        """Samples Z and δ at the (step, path) pairs in `rows`. Each is `[rows, controls]`."""
        return [values[rows] for values in self.sample_along(paths, np.ones(1), rng)]

    def sample_along(
        self, paths: Walk, weights: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Samples Z and δ at every step of the `paths`, which run from any step to the last.

        The `weights` are the paths' importance weights.
        """
        problem, backbone = self.problem, self.backbone
        played = MeanPaths(paths.means, paths.controls)
        correction = self.secants and self.secants.excess(
            problem, backbone, self._variate, played, partial(mean_controls, self.policy)
        )
        couplings = problem.field(*played)
        backward_pass = partial(self._backward_pass, paths, couplings, correction)
        antithetic = self._antithetic_variate(paths, couplings, rng)
        intercepts, newton_steps = backward_pass(antithetic)
        if problem.depends_on_mean_control and problem.epsilon:
            # There is common noise, and a coupling depends on the mean control. That can amplify
            # the policy's errors in the antithetic variate. So the linearised game's variate is
            # tried too, and the mix with the least variance is kept.
            linear = linear_variate(backbone, paths.shocks, antithetic)
            other_intercepts, other_steps = backward_pass(linear)
            origin = self._equivalent_intercepts(paths)
            gaps = minimum_variance_mix(intercepts - origin, other_intercepts - origin, weights)
            intercepts = origin + gaps
            newton_steps = minimum_variance_mix(newton_steps, other_steps, weights)
        return intercepts, newton_steps

    def _antithetic_variate(
        self, paths: Walk, couplings: CouplingValues, rng: np.random.Generator
    ) -> Array:
        """The part of the costate at step k + 1 that is odd in shock k, as the policy predicts it.

        It has conditional mean 0, so it is a control variate. It is found by mirroring each shock.
        At the last step the terminal costate is known, and is averaged over more antithetic pairs.
        """
        problem = self.problem
        means, _, controls, shocks = paths
        mirrored_means = np.concatenate([means[:1], means[1:] - 2 * shocks])
        mirrored_controls = mean_controls(self.policy, mirrored_means[:-1])
        coupling_gaps = couplings.minus(problem.field(mirrored_means, mirrored_controls))
        variate = self._variate(
            problem, means - mirrored_means, controls - mirrored_controls, coupling_gaps
        )
        shape = terminal_pair_count(len(shocks)), means.shape[1], problem.noise.sources
        increments = np.sqrt(problem.widths[-1]) * rng.standard_normal(shape)
        ends = resampled_final_means(problem, means, shocks, increments, problem.epsilon)
        # This is the gradient G m + g of a player's terminal cost.
        terminal_costate = problem.product("G", 0, means[-1]) + couplings.terminal[0]
        if problem.epsilon:  # The game has common noise.
            variate = with_resampled_final_means(problem, variate, terminal_costate, ends)
        return variate

    def _equivalent_intercepts(self, paths: Walk) -> Array:
        """(η − η̂) m + H, the intercept that gives the played mean control with the gain η̂."""
        gain_gaps = compact(self.policy.gain - self.gain)[-len(paths.shocks) :]
        return apply(gain_gaps, paths.means[:-1]) + paths.intercepts

    def _backward_pass(
        self,
        paths: Walk,
        couplings: CouplingValues,
        correction: LocalJacobianCorrection | None,
        variate: Array,
    ) -> tuple[Array, Array]:
        """Runs the recursions for Z and δ, with the control `variate` taken off the costate.

        A `correction` adapts J and W to each path, where their averages are not good enough.
        """
        riccati, backbone, problem = self.riccati, self.backbone, self.problem
        n_steps = len(variate)
        # The recursion for Z is on s = λ − P m, where λ is the costate and P the Riccati matrix.
        P_shocks = apply(riccati.values[-n_steps:], paths.shocks)
        intercepts = np.broadcast_to(
            riccati.targets(couplings, variate - P_shocks), paths.intercepts.shape
        )
        gaps = self._equivalent_intercepts(paths) - intercepts
        K_gaps = apply(riccati.curvature[-n_steps:], gaps)
        newton_steps = np.empty_like(K_gaps)
        nu = np.zeros_like(paths.means[0])
        for row in reversed(range(n_steps)):
            step = problem.steps - n_steps + row
            next_nu = problem.discounted(step, nu)
            residual = K_gaps[row] - problem.product("B", step, next_nu, transpose=True)
            delta = apply(backbone.inverse[step], residual)  # That matrix is J⁻¹.
            newton_steps[row], local_term = (
                correction.on(row, delta) if correction else (delta, 0.0)
            )
            At_nu = problem.product("A", step, next_nu, transpose=True)
            rate = At_nu - apply(riccati.gain[step].T, K_gaps[row])
            W_delta = apply(backbone.carry[step], newton_steps[row])  # That matrix is W.
            nu = next_nu + problem.over_step(step, rate) + W_delta + local_term
        return intercepts, newton_steps


class PlannerResponse(PlayerResponse):
    """Samples a social planner's best response, which is one Newton step on the social cost.

    The step uses the gradient of each path's cost, and the backbone's J as the Hessian.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        inverse = self.backbone.inverse
        self.mean_curvature = np.linalg.inv((inverse + inverse.mT) / 2)

    def defector(self) -> PlayerResponse:
        """The best response of a selfish player, who disobeys the planner."""
        selfish = replace(self.riccati, problem=self.problem.selfish)
        return PlayerResponse(selfish, self.policy, self.backbone)

    def _backward_pass(
        self,
        paths: Walk,
        couplings: CouplingValues,
        correction: LocalJacobianCorrection | None,
        variate: Array,
    ) -> tuple[Array, Array]:
        """Returns Z and δ. Nobody reacts to a planner, so its gap e is Newton's step δ itself."""
        problem = self.problem
        played = MeanPaths(paths.means, paths.controls)
        gradients = Gradients.along(problem, *played, couplings)
        newton_steps = self.backbone.corrections(problem, played, gradients, variate, correction)
        return self._equivalent_intercepts(paths) - newton_steps, newton_steps


def response_to(linear: Linearisation, policy: Policy) -> PlayerResponse:
    """The best response of the planner if the game has one, and otherwise of a single player."""
    objective = linear.riccati.problem.objective
    response_class = PlayerResponse if objective.is_best_response_fixed_point else PlannerResponse
    return response_class(linear.riccati, policy, linear.backbone, linear.secants)


class BlackBoxResponse:
    """Samples the best response by finite differences of the costs that a black box reports.

    A black box is a user's function that can only be called, within a budget of `trajectories`. The
    attributes mean the same as those of `PlayerResponse`.

    The `gain` and `curvature` were measured from the box, and are taken to be exact. A player's
    cost is quadratic in the intercept, so Z = H − K⁻¹ ∇ / Δ, where ∇ is the cost's gradient in H.
    """

    needs_whole_paths = True

    def __init__(self, problem: Problem, gain: Array, curvature: Array) -> None:
        self.problem = problem
        self.box = Box(problem)
        self.gain = gain
        self.curvature = self.mean_curvature = curvature

    @property
    def trajectories(self) -> int:
        return self.box.trajectories

    def n_inner_paths(self, steps_left: int) -> int:
        """The number of continuations from a branch point, which is the same at every step."""
        return BLACK_BOX_INNER_PATHS

    def sample_at(
        self, paths: Walk, rows: tuple[Array, Array], rng: np.random.Generator
    ) -> list[Array]:
        """Samples Z `[rows, controls]` at the (step, path) pairs in `rows`. A box gives no δ."""
        seed = int(rng.integers(2**31))  # Every direction gets the same random numbers.
        derivatives = []
        for axis in np.eye(self.problem.dim):
            direction = np.zeros_like(paths.intercepts)
            direction[rows] = axis
            derivatives.append(
                self.box.derivatives(self.gain, paths.means, paths.intercepts, direction, seed)
            )
        gradients = np.stack(derivatives, axis=1)[..., None]
        changes = np.linalg.solve(self.curvature[rows[0]], gradients)
        return [paths.intercepts[rows] - changes[..., 0] / self.problem.dt]


BestResponse = PlayerResponse | BlackBoxResponse
"""Either way to sample the best response to a feedback."""
