"""What a single player would rather do, while all others keep a feedback."""

from typing import Protocol

import numpy as np

from mfg_tf.arrays import Array, apply, compact
from mfg_tf.game.backbone import Backbone
from mfg_tf.game.box import Box
from mfg_tf.game.model import Problem, control
from mfg_tf.game.response import Response
from mfg_tf.game.variates import control_variate
from mfg_tf.game.walks import Policy, Walk
from mfg_tf.planning.budget import BOX_BRANCHES


class BestResponse(Protocol):
    gain: Array
    curvature: Array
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

    def __init__(self, response: Response, policy: Policy, backbone: Backbone) -> None:
        self.response, self.policy, self.backbone = response, policy, backbone
        self.gain, self.curvature, problem = (
            response.full_gain,
            response.full_curvature,
            response.problem,
        )
        self.branches = int(np.clip(2**11 // problem.steps, 8, 64)) if problem.epsilon else 1

    def targets(self, paths: Walk) -> Array:
        """Z at every step of `paths`, which run from any step to the last."""
        problem, (means, intercepts, controls, shocks) = self.response.problem, paths
        field, first = problem.field(means, controls), problem.steps - len(shocks)
        mirrors = np.concatenate([means[:1], means[1:] - 2 * shocks])
        mirrored = np.array(
            [self.policy.intercept(*pair) for pair in enumerate(mirrors[:-1], first)]
        )
        mirrored = control(compact(self.policy.gain)[first:], mirrors[:-1], mirrored)
        gaps = means - mirrors, controls - mirrored, field.minus(problem.field(mirrors, mirrored))
        odd = control_variate(problem, *gaps, self.backbone.costate_slopes)
        martingale = odd - apply(self.response.values[first + 1 :], shocks)  # s = λ − P m
        return np.broadcast_to(self.response.targets(field, martingale), intercepts.shape)

    def targets_at(self, paths: Walk, rows: tuple[Array, Array], rng: np.random.Generator) -> Array:
        return self.targets(paths)[rows]


class ObservedResponse:
    """From a black box, whose probed `gain` and `curvature` are taken to be exact."""

    needs_whole_paths = True
    branches = BOX_BRANCHES

    def __init__(self, problem: Problem, gain: Array, curvature: Array) -> None:
        self.problem, self.box, self.gain, self.curvature = problem, Box(problem), gain, curvature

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
