"""What a single player would rather do while all others keep a feedback, or a planner would."""

from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from mfg_tf.base.arrays import Array, apply, compact
from mfg_tf.euler.best_response import Riccati
from mfg_tf.euler.box import Box
from mfg_tf.euler.conditions import Gradients
from mfg_tf.euler.problem import Problem, control
from mfg_tf.euler.slopes import MeanPaths
from mfg_tf.euler.walks import Walk
from mfg_tf.newton.backbone import Backbone, LocalJacobianCorrection
from mfg_tf.newton.linearisation import Linearisation
from mfg_tf.newton.local import Secants
from mfg_tf.newton.variates import (
    least_noisy,
    linear_variate,
    other_ends,
    other_pairs,
    variate_of,
    with_other_ends,
)
from mfg_tf.quadratic.terms import Field, Policy

BOX_BRANCHES = 256
"""Continuations from each root. A box has no control variate, and noise of its own."""


class Replies(NamedTuple):
    """The best reply's intercept Z, and Newton's step δ unless the costs are hidden."""

    targets: Array
    steps: Array | None


class BestResponse(Protocol):
    problem: Problem
    gain: Array
    curvature: Array
    """K, the cost's Hessian in a player's control, …"""
    mean_curvature: Array
    """… and in the mean player's, which differs only for a planner."""
    needs_whole_paths: bool

    @property
    def trajectories(self) -> int:
        """What it has spent of a black box's budget."""

    def branches(self, steps: int) -> int:
        """The continuations to draw from a root with so many `steps` left."""

    def at(self, paths: Walk, rows: tuple[Array, Array], rng: np.random.Generator) -> Replies:
        """`[rows, controls]`, at some (step, path) pairs of `paths`."""

    def screen(self, paths: Walk, weights: Array, rng: np.random.Generator) -> Array | None:
        """δ all along `paths`, if that is cheap."""


class KnownResponse:
    """From the Riccati recursion. For Z, the `backbone` serves only a control variate."""

    needs_whole_paths, trajectories, numbers_a_root = False, 0, 2**11

    def __init__(
        self, riccati: Riccati, policy: Policy, backbone: Backbone, secants: Secants | None = None
    ) -> None:
        self.riccati, self.policy, self.backbone, self.secants = riccati, policy, backbone, secants
        self.problem, self.gain = riccati.problem, riccati.full_gain
        self.curvature = self.mean_curvature = self.riccati.full_curvature
        self._variate = variate_of(self.problem, self.backbone)

    def branches(self, steps: int) -> int:
        """Short ones are cheap, and a kink in the terminal cost makes them the noisiest."""
        return int(np.clip(self.numbers_a_root // (steps * max(self.problem.dim // 8, 1)), 8, 512))

    def at(self, paths: Walk, rows: tuple[Array, Array], rng: np.random.Generator) -> Replies:
        targets, steps = self.along(paths, np.ones(1), rng)
        return Replies(targets[rows], steps[rows])

    def screen(self, paths: Walk, weights: Array, rng: np.random.Generator) -> Array:
        return self.along(paths, weights, rng)[1]

    def along(self, paths: Walk, weights: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Z and δ at every step of `paths`, which run from any step to the last."""
        problem, backbone, played = (
            self.problem,
            self.backbone,
            MeanPaths(paths.means, paths.controls),
        )
        excess = self.secants and self.secants.excess(
            problem, backbone, self._variate, played, self._mean_control
        )
        respond = partial(self._respond, paths, field := problem.field(*played), excess)
        targets, steps = respond(odd := self._martingale(paths, field, rng))
        if problem.reads_controls and problem.epsilon:
            others, other_steps = respond(linear_variate(backbone, paths.shocks, odd))
            own = self._played(paths)
            targets = own + least_noisy(targets - own, others - own, weights)
            steps = least_noisy(steps, other_steps, weights)
        return targets, steps

    def _mean_control(self, means: Array) -> Array:
        first = self.problem.steps - len(means)
        intercepts = np.array([self.policy.intercept(*pair) for pair in enumerate(means, first)])
        return np.asarray(control(compact(self.policy.gain)[first:], means, intercepts))

    def _martingale(self, paths: Walk, field: Field, rng: np.random.Generator) -> Array:
        """The part of λ[k+1] that is odd in the last shock, as far as the policy predicts it."""
        problem, (means, _, controls, shocks) = self.problem, paths
        mirrors = np.concatenate([means[:1], means[1:] - 2 * shocks])
        mirrored = self._mean_control(mirrors[:-1])
        gap = field.minus(problem.field(mirrors, mirrored))
        odd = self._variate(problem, means - mirrors, controls - mirrored, gap)
        shape = other_pairs(len(shocks)), means.shape[1], problem.noise.sources
        increments = np.sqrt(problem.widths[-1]) * rng.standard_normal(shape)
        ends = other_ends(problem, means, shocks, increments, problem.epsilon)
        terminal = problem.product("G", 0, means[-1]) + field.terminal[0]
        return np.asarray(with_other_ends(problem, odd, terminal, ends) if problem.epsilon else odd)

    def _played(self, paths: Walk) -> Array:
        """(η̂ − η) m + H: the intercept that would give the same mean control with the best gain."""
        gaps = compact(self.policy.gain - self.gain)[-len(paths.shocks) :]
        return np.asarray(apply(gaps, paths.means[:-1]) + paths.intercepts)

    def _respond(
        self, paths: Walk, field: Field, excess: LocalJacobianCorrection | None, martingale: Array
    ) -> tuple[Array, Array]:
        """δ follows from the gap e = (η̂ − η) m + H − Z, and not as the learner's does:

        δ[k] = J⁻¹ (K e − γ Bᵀν[k+1])        ν[k] = γ (I + Δ A)ᵀν[k+1] − Δ ηᵀK e + W δ[k]
        """
        riccati, backbone, problem, count = (
            self.riccati,
            self.backbone,
            self.problem,
            len(martingale),
        )
        own = apply(riccati.values[-count:], paths.shocks)  # s = λ − P m
        targets = np.broadcast_to(riccati.targets(field, martingale - own), paths.intercepts.shape)
        pulls = apply(riccati.curvature[-count:], self._played(paths) - targets)
        steps, nu = np.empty_like(pulls), np.zeros_like(paths.means[0])
        for row in reversed(range(count)):
            k = problem.steps - count + row
            later = problem.discounted(k, nu)
            step = apply(backbone.inverse[k], pulls[row] - problem.product("B", k, later, True))
            steps[row], carried = excess.on(row, step) if excess else (step, 0.0)
            own = problem.product("A", k, later, True) - apply(riccati.gain[k].T, pulls[row])
            nu = later + problem.over_step(k, own) + apply(backbone.carry[k], steps[row]) + carried
        return targets, steps


class PlannerResponse(KnownResponse):
    """From the gradient of each path's cost, and the curvature J of the backbone."""

    def __init__(
        self, riccati: Riccati, policy: Policy, backbone: Backbone, secants: Secants | None = None
    ) -> None:
        super().__init__(riccati, policy, backbone, secants)
        self.mean_curvature = np.linalg.inv((self.backbone.inverse + self.backbone.inverse.mT) / 2)

    def _respond(
        self, paths: Walk, field: Field, excess: LocalJacobianCorrection | None, martingale: Array
    ) -> tuple[Array, Array]:
        played = MeanPaths(paths.means, paths.controls)
        gradients = Gradients.along(self.problem, *played, field)
        steps = self.backbone.corrections(self.problem, played, gradients, martingale, excess)
        return self._played(paths) - steps, steps


def response_to(linear: Linearisation, policy: Policy) -> KnownResponse:
    kind = PlannerResponse if linear.riccati.problem.planner else KnownResponse
    return kind(linear.riccati, policy, linear.backbone, linear.secants)


class ObservedResponse:
    """From a black box, whose probed `gain` and `curvature` are taken to be exact."""

    needs_whole_paths = True

    def __init__(self, problem: Problem, gain: Array, curvature: Array) -> None:
        self.problem, self.box, self.gain = problem, Box(problem), gain
        self.curvature = self.mean_curvature = curvature

    @property
    def trajectories(self) -> int:
        return self.box.trajectories

    def branches(self, steps: int) -> int:
        return BOX_BRANCHES

    def screen(self, paths: Walk, weights: Array, rng: np.random.Generator) -> None:
        return None

    def at(self, paths: Walk, rows: tuple[Array, Array], rng: np.random.Generator) -> Replies:
        slopes, seed = [], int(rng.integers(2**31))
        for axis in np.eye(self.problem.dim):
            direction = np.zeros_like(paths.intercepts)
            direction[rows] = axis
            slopes.append(
                self.box.derivatives(self.gain, paths.means, paths.intercepts, direction, seed)
            )
        steps = np.linalg.solve(self.curvature[rows[0]], np.stack(slopes, axis=1)[..., None])
        return Replies(paths.intercepts[rows] - steps[..., 0] / self.problem.dt, None)
