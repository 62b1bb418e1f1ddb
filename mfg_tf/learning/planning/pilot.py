"""A few hundred pilot paths, which tell where the population goes and how large things are.

Their noise is fixed, so what follows from them does not depend on a run's seed.
"""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from mfg_tf.base.arrays import Array, apply, rms
from mfg_tf.base.errors import Undefined, bad_value
from mfg_tf.config.schema import Config
from mfg_tf.euler.best_response import Riccati
from mfg_tf.euler.box import DIRECTIONS, Box, targets_from_slopes
from mfg_tf.euler.conditions import Gradients
from mfg_tf.euler.problem import Problem, control
from mfg_tf.euler.slopes import MeanPaths
from mfg_tf.euler.walks import (
    AffineIntercept,
    Walk,
    paired_increments,
    paths_of,
    resting_policy,
    walk,
)
from mfg_tf.newton.basins import in_every_basin
from mfg_tf.newton.bounds import check_python_terms, check_rays
from mfg_tf.newton.descent import best_affine
from mfg_tf.newton.linearisation import Linearisation
from mfg_tf.newton.variates import variate_of
from mfg_tf.quadratic.terms import Policy
from mfg_tf.verdict.exploitability import box_reserve


@dataclass(frozen=True)
class PilotPaths:
    """The population at one level of noise, and what a model will have to learn there."""

    riccati: Riccati
    sample: MeanPaths
    offset: Array
    """`[steps, controls]`: the mean of the model's target, roughly."""
    scale: Array
    """The size of one component of the target about `offset`, `by_population`."""
    pull: float = 0.0
    """The largest intercept that the couplings call for."""
    backbone: AffineIntercept | None = None
    """The part of the intercept that needs no learning."""


class Pilot:
    """Fictitious play with an intercept that ignores the mean. Each level of noise is run once."""

    sees_couplings = True
    box: Box | None = None
    iterations = 14

    def __init__(self, problem: Problem) -> None:
        self.problem = in_every_basin(problem)
        self.riccati = Riccati.of(self.problem)
        self.gain, self.curvature = self.riccati.gain, self.riccati.curvature
        self._found: dict[float, PilotPaths] = {}

    @property
    def trajectories(self) -> int:
        """What it has spent of a black box's budget."""
        return 0

    def check(self, config: Config, paths: PilotPaths) -> list[str]:
        """Refuses a resolved `config` that cannot work, and returns any warnings."""
        return []

    def at(self, epsilon: float) -> PilotPaths:
        if epsilon not in self._found:
            self._found[epsilon] = self._run(self.riccati.at_level(epsilon))
        return self._found[epsilon]

    def _run(self, riccati: Riccati) -> PilotPaths:
        problem, damping = riccati.problem, 0.6
        increments = self._increments(problem)

        def play(offset: Array, seed: int) -> tuple[Walk, Array, Array]:
            paths = walk(problem, Policy(self.gain, lambda k, _: offset[k]), increments)
            targets, average = self._targets(paths, seed)
            return paths, targets, average - offset

        offset = self._first_offset()
        paths, targets, move = play(offset, seed=0)
        for n in range(1, self.iterations):
            with contextlib.suppress(Undefined), np.errstate(all="ignore"):
                trial = play(offset + damping * move, seed=n)
                if rms(trial[2]) < rms(move):
                    offset, (paths, targets, move) = offset + damping * move, trial
                    continue
            damping /= 2.5  # It overshot.
        scale = problem.by_population(lambda block: self._scale(targets[..., block]))
        pull = float(np.abs(targets - self._first_offset()[:, None]).max())
        return PilotPaths(riccati, MeanPaths(paths.means, paths.controls), offset, scale, pull)

    def _scale(self, targets: Array) -> float:
        variance = self._variance(targets - targets.mean(axis=1, keepdims=True))
        return float(np.sqrt(variance + 0.01 * np.mean(targets**2))) or 1.0

    def start(self, epsilon: float, is_continued: bool) -> PilotPaths:
        """The paths on which learning starts, in the first stage if it `is_continued`."""
        return self.at(epsilon)

    def visits(self, epsilon: float) -> list[PilotPaths]:
        """The places around which to look for basins."""
        return [self.at(epsilon)]

    def _first_offset(self) -> Array:
        return np.zeros([self.problem.steps, self.problem.controls])

    def _increments(self, problem: Problem) -> Array:
        return paired_increments(problem)

    def _targets(self, paths: Walk, seed: int) -> tuple[Array, Array]:
        """Z on the paths, and its average."""
        targets = self.riccati.targets(self.problem.field(paths.means, paths.controls))
        return targets, targets.mean(axis=1)

    def _variance(self, spread: Array) -> float:
        return float(np.mean(spread**2))


class BoxPilot(Pilot):
    """The same through a black box, whose `gain` and `curvature` are what a probe measures."""

    sees_couplings = False
    box: Box

    def __init__(self, problem: Problem, budget: int) -> None:
        super().__init__(problem)
        self.box = Box(problem, budget)
        self.gain, self.curvature = self.box.probe_gain()

    @property
    def trajectories(self) -> int:
        return self.box.trajectories

    def check(self, config: Config, paths: PilotPaths) -> list[str]:
        doubts = self.box.doubts(paths.sample.means)
        least = self.trajectories + box_reserve(self.problem) + 4 * DIRECTIONS * config.paths
        if config.box_budget < least:
            raise bad_value("box_budget", config.box_budget, f"this game needs at least {least}")
        return doubts

    def _increments(self, problem: Problem) -> Array:
        """Many paths even with no common noise, since the box has noise of its own."""
        return paired_increments(problem.at_level(1))

    def _targets(self, paths: Walk, seed: int) -> tuple[Array, Array]:
        slopes = self.box.slopes(self.gain, paths.means, paths.intercepts, seed)
        targets = targets_from_slopes(self.problem, self.curvature, paths.intercepts, slopes)
        return targets, targets.mean(axis=(0, 1))  # Too noisy step by step.

    def _variance(self, spread: Array) -> float:
        """The estimation noise is independent between steps, so it drops out of this product."""
        return float(abs(np.mean(spread * np.roll(spread, 1, axis=0))))


class NewtonPilot(Pilot):
    """The population plays the backbone, and the model has Newton's correction to learn."""

    least_scale = 1e-3
    """Of the control: the room left to a model where the pilot meets nothing but the backbone."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._backbones: dict[float, PilotPaths] = {}
        if problem.planner:
            check_rays(self.riccati)

    def check(self, config: Config, paths: PilotPaths) -> list[str]:
        return check_python_terms(self.problem, paths.sample.means)

    def visits(self, epsilon: float) -> list[PilotPaths]:
        """Newton's method may settle deep in one basin, from where it would not feel the others.

        Play does not, but in a strong or slow game it may stop far short of the population.
        """
        played, solved = self.at(epsilon), self.start(epsilon, is_continued=False)
        centre = played.sample.centre.means
        gap, spread = rms(solved.sample.centre.means - centre), rms(played.sample.means - centre)
        return [played, solved] if gap > spread else [played]

    def start(self, epsilon: float, is_continued: bool) -> PilotPaths:
        if epsilon not in self._backbones:
            self._backbones[epsilon] = self._about_backbone(self.riccati.at_level(epsilon))
        paths, problem = self._backbones[epsilon], self.problem
        if not is_continued:
            return paths
        # The basins pull about as hard as this noise, even if the backbone's paths miss them.
        pull = epsilon / np.sqrt(problem.horizon) / np.abs(problem.matrices.B).max()
        return replace(paths, scale=np.maximum(paths.scale, pull / 2))

    def _first_offset(self) -> Array:
        return (
            -self.riccati.full_gain @ self.problem.initial.mean - self.problem.form.resting_controls
        )

    def _about_backbone(self, riccati: Riccati) -> PilotPaths:
        problem, gain, offset = riccati.problem, riccati.full_gain, 0 * self._first_offset()
        if not problem.epsilon:  # One path has no slopes to learn.
            sample = paths_of(problem, resting_policy(problem, gain))
            return PilotPaths(riccati, sample, offset, problem.by_population(lambda _: 1.0))
        intercept = (
            problem.window.linear.intercept
            if problem.window
            else best_affine(riccati).intercept(gain)
        )
        assert isinstance(intercept, AffineIntercept)
        paths = walk(problem, Policy(gain, intercept), paired_increments(problem))
        sample = MeanPaths(paths.means, paths.controls)
        linear, field = Linearisation.of(riccati, sample).for_learning(), problem.field(*sample)
        backbone = linear.backbone
        excess = linear.secants and linear.secants.excess(
            problem,
            backbone,
            variate_of(problem, backbone),
            sample,
            lambda at: control(
                gain, at, intercept.offset + apply(intercept.slope, at - intercept.centre)
            ),
        )
        martingale = apply(backbone.costate_slopes[1:], paths.shocks)
        gradients = Gradients.along(problem, *sample, field)
        corrections = backbone.corrections(problem, sample, gradients, martingale, excess)

        def scale(block: slice) -> float:
            steps, controls = (x[: problem.head, :, block] for x in (corrections, sample.controls))
            return max(rms(steps), self.least_scale * rms(controls)) / steps.shape[-1] ** 0.5 or 1.0

        return PilotPaths(riccati, sample, offset, problem.by_population(scale), backbone=intercept)


def make_pilot(config: Config, problem: Problem) -> Pilot:
    if problem.form.box:
        return BoxPilot(problem, config.box_budget)
    return NewtonPilot(problem) if config.method == "newton" else Pilot(problem)
