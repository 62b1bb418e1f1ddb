"""What a single player would rather do while all others keep a feedback, or a planner would."""

from typing import Protocol

import numpy as np

from mfg_tf.arrays import Array, apply, compact
from mfg_tf.game.box import Box
from mfg_tf.game.conditions import adjoint
from mfg_tf.game.problem import Problem, control
from mfg_tf.game.riccati import Riccati
from mfg_tf.game.slopes import MeanPaths
from mfg_tf.game.terms import Field
from mfg_tf.game.walks import Policy, Walk
from mfg_tf.solvers.backbone import Backbone
from mfg_tf.solvers.variates import variate_of

BOX_BRANCHES = 256
"""Continuations from each root. A box has no control variate, and noise of its own."""


class BestResponse(Protocol):
    gain: Array
    curvature: Array
    """K, the cost's Hessian in a player's control, …"""
    mean_curvature: Array
    """… and in the mean player's, which differs only for a planner."""
    branches: int
    """The continuations to draw from each root. With 1, the targets are exact."""
    needs_whole_paths: bool

    @property
    def trajectories(self) -> int:
        """What it has spent of a black box's budget."""

    def targets_at(self, paths: Walk, rows: tuple[Array, Array], rng: np.random.Generator) -> Array:
        """Z `[rows, controls]` at some (step, path) pairs of `paths`."""


class KnownResponse:
    """From the Riccati recursion. The `backbone` serves only a control variate, of mean zero."""

    needs_whole_paths, trajectories = False, 0

    def __init__(self, riccati: Riccati, policy: Policy, backbone: Backbone) -> None:
        self.riccati, self.policy, self.backbone = riccati, policy, backbone
        self.problem, self.gain = riccati.problem, riccati.full_gain
        self.curvature = self.mean_curvature = riccati.full_curvature
        self.branches = int(np.clip(2**11 // len(self.gain), 8, 64)) if self.problem.epsilon else 1
        self._variate = variate_of(self.problem, backbone)

    def _martingale(self, paths: Walk, field: Field) -> Array:
        """The part of λ[k+1] that is odd in the last shock, as far as the policy predicts it."""
        (means, _, controls, shocks), first = paths, self.problem.steps - len(paths.shocks)
        mirrors = np.concatenate([means[:1], means[1:] - 2 * shocks])
        mirrored = np.array(
            [self.policy.intercept(*pair) for pair in enumerate(mirrors[:-1], first)]
        )
        mirrored = control(compact(self.policy.gain)[first:], mirrors[:-1], mirrored)
        gap = field.minus(self.problem.field(mirrors, mirrored))
        return np.asarray(self._variate(self.problem, means - mirrors, controls - mirrored, gap))

    def _played(self, paths: Walk) -> Array:
        """(η̂ − η) m + H: the intercept that would give the same mean control with the best gain."""
        gaps = compact(self.policy.gain - self.gain)[-len(paths.shocks) :]
        return np.asarray(apply(gaps, paths.means[:-1]) + paths.intercepts)

    def targets(self, paths: Walk) -> Array:
        """Z at every step of `paths`, which run from any step to the last."""
        field, values = self.problem.field(paths.means, paths.controls), self.riccati.values
        own = apply(values[-len(paths.shocks) :], paths.shocks)  # s = λ − P m
        targets = self.riccati.targets(field, self._martingale(paths, field) - own)
        return np.broadcast_to(targets, paths.intercepts.shape)

    def targets_at(self, paths: Walk, rows: tuple[Array, Array], rng: np.random.Generator) -> Array:
        return self.targets(paths)[rows]

    def newton_steps(self, paths: Walk) -> Array:
        """δ along whole `paths`, from the gap e = (η̂ − η) m + H − Z. With ν[p] = 0:

        δ[k] = J⁻¹ (K e − γ Bᵀν[k+1])        ν[k] = γ (I + Δ A)ᵀν[k+1] − Δ ηᵀK e + W δ[k]
        """
        riccati, backbone, problem = self.riccati, self.backbone, self.problem
        pulls = apply(riccati.curvature, self._played(paths) - self.targets(paths))
        steps, nu = np.empty_like(pulls), np.zeros_like(paths.means[0])
        for k in reversed(range(problem.steps)):
            later = problem.gamma * nu
            steps[k] = apply(backbone.inverse[k], pulls[k] - problem.product("B", k, later, True))
            own = problem.product("A", k, later, True) - apply(riccati.gain[k].T, pulls[k])
            nu = later + problem.dt * own + apply(backbone.carry[k], steps[k])
        return steps


class PlannerResponse(KnownResponse):
    """From the gradient of each path's cost, and the curvature J of the `backbone`."""

    def __init__(self, riccati: Riccati, policy: Policy, backbone: Backbone) -> None:
        super().__init__(riccati, policy, backbone)
        self.mean_curvature = np.linalg.inv((backbone.inverse + backbone.inverse.mT) / 2)

    def targets(self, paths: Walk) -> Array:
        return np.asarray(self._played(paths) - self.newton_steps(paths))

    def newton_steps(self, paths: Walk) -> Array:
        sample, backbone = MeanPaths(paths.means, paths.controls), self.backbone
        martingale = self._martingale(paths, self.problem.field(*sample))
        _, gradients = adjoint(self.problem, sample, backbone.control_slopes, martingale)
        return np.asarray(-apply(backbone.inverse[-len(gradients) :], gradients))


class ObservedResponse:
    """From a black box, whose probed `gain` and `curvature` are taken to be exact."""

    needs_whole_paths = True
    branches = BOX_BRANCHES

    def __init__(self, problem: Problem, gain: Array, curvature: Array) -> None:
        self.problem, self.box, self.gain = problem, Box(problem), gain
        self.curvature = self.mean_curvature = curvature

    @property
    def trajectories(self) -> int:
        return self.box.trajectories

    def targets_at(self, paths: Walk, rows: tuple[Array, Array], rng: np.random.Generator) -> Array:
        slopes, seed = [], int(rng.integers(2**31))
        for axis in np.eye(self.problem.dim):
            direction = np.zeros_like(paths.intercepts)
            direction[rows] = axis
            slopes.append(
                self.box.derivatives(self.gain, paths.means, paths.intercepts, direction, seed)
            )
        steps = np.linalg.solve(self.curvature[rows[0]], np.stack(slopes, axis=1)[..., None])
        return np.asarray(paths.intercepts[rows] - steps[..., 0] / self.problem.dt)
