"""The directions of the control in which a coupling is far steeper somewhere than on average.

Some paths have their control moved, and the averaged Newton step is asked to undo that. Where it
goes over twice as far as it should, repeating it would diverge. Where it goes under a fifth as far,
it would crawl, and hide the error.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mfg_tf.base.arrays import Array, apply, matrix_root, rms
from mfg_tf.base.errors import Undefined
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.slopes import MeanPaths
from mfg_tf.newton.backbone import Backbone

Undo = Callable[[Problem, Backbone, MeanPaths, Array], Array]


@dataclass(frozen=True)
class StiffnessTest:
    overshoot: float = 2.0
    """What the averaged step may miss by, over the move that it should undo. A miss over the
    horizon is partly averaged out by the noise, so one that comes at once counts double."""
    stretch: float = 2.0
    """The paths are taken so much farther from their centre, to reach the tails."""
    move: float = 0.25
    """Of the control's standard deviation."""
    most_directions: int = 8
    """Each costs two more evaluations of the model on every path."""

    def directions(self, problem: Problem, backbone: Backbone, sample: MeanPaths) -> Array:
        """Columns `[controls, ·]`, which are orthonormal under a typical J."""
        compliance = backbone.compliance(problem).mean(axis=0)
        units = matrix_root((compliance + compliance.T) / 2)
        for stretch in (self.stretch, 1.0):
            with contextlib.suppress(Undefined), np.errstate(all="ignore"):
                paths = sample.plus(sample.deviations, stretch - 1)
                size = self.move * rms(apply(np.linalg.pinv(units), paths.deviations.controls))
                misses = [_misses(problem, backbone, paths, size * units, _over_the_horizon)]
                if problem.reads_controls:
                    misses.append(2 * _misses(problem, backbone, paths, size * units, _at_once))
                return np.asarray(units @ self._span(np.concatenate(misses)))
        return units[:, :0]

    def _span(self, misses: Array) -> Array:
        """By Gram and Schmidt, the largest first."""
        columns = np.zeros([misses.shape[1], 0])
        for _ in range(min(self.most_directions, misses.shape[1])):
            sizes = np.linalg.norm(misses, axis=1)
            if not sizes.max() > self.overshoot:
                break
            largest = misses[sizes.argmax()] / sizes.max()
            columns = np.column_stack([columns, largest])
            misses = misses - np.outer(misses @ largest, largest)
        return columns


def _over_the_horizon(problem: Problem, backbone: Backbone, paths: MeanPaths, push: Array) -> Array:
    """What the averaged step makes of a `push` to every control, which the means follow."""
    move = backbone.follow(push)
    up, down = (
        backbone.newton_step(problem, moved, problem.field(*moved))
        for moved in (paths.plus(move), paths.plus(move, -1))
    )
    gap = down.plus(up, -1)
    return np.asarray(gap.controls + apply(backbone.control_slopes, gap.means[:-1])) / 2


def _at_once(problem: Problem, backbone: Backbone, paths: MeanPaths, push: Array) -> Array:
    """The same, from the slope of Γ in the control alone.

    Nothing cancels here, so a step that is several times too short is returned as one too long.
    """
    point, coupling = (problem.times[:-1], paths.means[:-1]), problem.couplings.control
    up, down = (coupling(*point, paths.controls + sign * push) + 0 * push for sign in (1, -1))
    changes = (up - down) / 2
    average = np.linalg.pinv(push, rcond=1e-9) @ changes
    misses = apply(backbone.inverse, changes - push @ average)
    along = np.sum(misses * push, -1, keepdims=True) / np.sum(push**2, -1, keepdims=True)
    return np.asarray(push + misses * np.where(along < 0, -0.25 / (1 + along).clip(0.01), 1))


def _misses(
    problem: Problem, backbone: Backbone, paths: MeanPaths, units: Array, undo: Undo
) -> Array:
    """`[rows, controls]` in `units`, for the worst move of each path, by the power method.

    Only a step that goes too far counts. A coupling that oscillates makes it fall as far short
    elsewhere, which cancels along a path, so the overshoot is measured against that.
    """
    to_units, shape = np.linalg.pinv(units), paths.controls.shape
    worst = np.random.default_rng(0).standard_normal(shape[1:])
    for _ in range(min(2, problem.controls)):
        worst = worst / np.linalg.norm(worst, axis=-1, keepdims=True).clip(1e-300)
        steps = undo(problem, backbone, paths, np.broadcast_to(apply(units, worst), shape))
        misses = np.nan_to_num(apply(to_units, steps) - worst, posinf=0, neginf=0)
        beyond = np.sum(misses * worst, axis=-1, keepdims=True) > 0
        shortfall, misses = np.linalg.norm(misses * ~beyond, axis=-1).max(), misses * beyond
        worst = misses[np.square(misses).sum(axis=-1).argmax(axis=0), np.arange(shape[1])]
    return np.asarray(misses.reshape(-1, problem.controls) / max(shortfall, 1))
