"""The pilot: a small first simulation, which finds where the population goes before training.

A player in state x uses the control −(η x + H(m)), where η is the gain and m is the population's
mean. Training will fit a *model* of the intercept H, such as a network, to a target Z on simulated
paths. The pilot solves the game roughly on at most a few hundred paths, to estimate the range of m
and the size of Z. Those set the scales of the model's inputs and outputs.

For fictitious play it runs a damped best-response iteration. For Newton's method it solves the game
linearised about its paths, which gives an affine intercept that is called the *backbone*. The
*couplings* are the terms of the game that depend on m, and `problem.head` counts the leading steps
on which the model will be fitted.

The pilot uses only NumPy. Its noise is always the same, so the settings that follow from it do not
depend on the run's seed. Throughout, `epsilon` is the size of the common noise, which
`with_noise_level` changes. A `Walk` is a simulation of the mean, with the intercepts and controls
along its paths.
"""

import contextlib
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from mfg_tf.base.arrays import Array, apply, rms
from mfg_tf.base.errors import Undefined
from mfg_tf.config.schema import Config
from mfg_tf.euler.best_response import Box, Riccati
from mfg_tf.euler.conditions import Gradients
from mfg_tf.euler.problem import MeanPaths, Problem, control
from mfg_tf.euler.walks import (
    AffineIntercept,
    Walk,
    paired_increments,
    paths_of,
    resting_policy,
    walk,
)
from mfg_tf.newton.control_variates import variate_of
from mfg_tf.newton.descent import best_affine
from mfg_tf.newton.linearisation import Linearisation
from mfg_tf.newton.plan_search import check_bounded_below, check_python_terms
from mfg_tf.newton.steady_state import in_every_basin
from mfg_tf.quadratic.terms import Policy


@dataclass(frozen=True)
class PilotPaths:
    """The pilot's paths at one level of noise, and the size of what a model must learn on them."""

    riccati: Riccati
    """The solution of the Riccati equation, which also holds the game at this level of noise."""
    sample: MeanPaths
    offset: Array
    """A rough mean `[steps, controls]` of the model's target."""
    scale: Array
    """The typical size of one component of the target about `offset`. It is one number, or one for
    each control in a game with several populations or with prices."""
    largest_intercept: float = 0.0
    """The largest distance of a target from the pilot's first guess of the intercept."""
    backbone: AffineIntercept | None = None
    """The affine part of the intercept, which the model does not have to learn."""


class Pilot:
    """Runs a damped best-response iteration, with an intercept that depends only on time."""

    box: Box | None = None
    """The black box of costs, if the pilot is a `learning.black_box.BoxPilot`."""
    iterations = 14
    """The number of simulations at each level of noise. Only rough scales are needed of them."""

    def __init__(self, problem: Problem) -> None:
        self.problem = in_every_basin(problem)
        """The game. If it has several steady states, some of its paths start near each one."""
        self.riccati = Riccati.of(self.problem)
        self.gain = self.riccati.gain
        self.curvature = self.riccati.curvature
        """The Hessian of a player's cost-to-go in the control, divided by the time step."""
        self.at = cache(self._iterate)
        """Maps `epsilon` to the result of the best-response iteration, which is run only once."""

    @property
    def trajectories(self) -> int:
        """The number of trajectories of a black box's budget that the pilot has spent."""
        return self.box.trajectories if self.box else 0

    def check(self, config: Config, paths: PilotPaths) -> list[str]:
        """Refuses a planned `config` that cannot work, and returns any warnings about it."""
        return []

    def _iterate(self, epsilon: float) -> PilotPaths:
        """Moves the intercept part of the way to its best response, with backtracking.

        A move is accepted only if it brings the intercept closer to its best response. Otherwise
        the next move is shorter.
        """
        riccati = self.riccati.with_noise_level(epsilon)
        problem = riccati.problem
        increments = self._increments(problem)

        def respond(offset: Array, seed: int) -> tuple[Walk, Array, Array]:
            """Returns an intercept's paths, their targets, and the move to its best response."""
            paths = walk(problem, Policy(self.gain, lambda step, _: offset[step]), increments)
            targets, best_response = self._targets(paths, seed)
            return paths, targets, best_response - offset

        step_length = 0.6
        offset = first_offset = self._first_offset()
        paths, targets, residual = respond(offset, seed=0)
        for iteration in range(1, self.iterations):
            with contextlib.suppress(Undefined), np.errstate(all="ignore"):
                trial_offset = offset + step_length * residual
                trial_paths, trial_targets, trial_residual = respond(trial_offset, seed=iteration)
                if rms(trial_residual) < rms(residual):
                    offset = trial_offset
                    paths, targets, residual = trial_paths, trial_targets, trial_residual
                    continue
            step_length /= 2.5  # The move overshot, or left the region where the game is defined.
        scale = problem.by_population(lambda block: self._scale(targets[..., block]))
        largest = float(np.abs(targets - first_offset[:, None]).max())
        return PilotPaths(riccati, MeanPaths(paths.means, paths.controls), offset, scale, largest)

    def _scale(self, targets: Array) -> float:
        """Returns the targets' standard deviation, but at least a tenth of their size."""
        variance = self._variance(targets - targets.mean(axis=1, keepdims=True))
        return float(np.sqrt(variance + 0.01 * np.mean(targets**2))) or 1.0

    def starting_paths(self, epsilon: float, has_continuation: bool) -> PilotPaths:
        """Returns the paths from which training starts, at the first level `epsilon` of noise."""
        return self.at(epsilon)

    def visits(self, epsilon: float) -> list[PilotPaths]:
        """Returns the sets of paths around which to look for other basins of attraction."""
        return [self.at(epsilon)]

    def _first_offset(self) -> Array:
        """Returns the first guess `[steps, controls]` of the intercept."""
        return np.zeros([self.problem.steps, self.problem.controls])

    def _increments(self, problem: Problem) -> Array:
        """Returns the pilot's Brownian increments, which are fixed antithetic pairs."""
        return paired_increments(problem)

    def _targets(self, paths: Walk, seed: int) -> tuple[Array, Array]:
        """Returns the best intercept Z on each path, and its average over the paths."""
        couplings = self.problem.field(paths.means, paths.controls)
        targets = self.riccati.targets(couplings)
        return targets, targets.mean(axis=1)

    def _variance(self, deviations: Array) -> float:
        """Returns the variance of the targets, given their `deviations` from the average path."""
        return float(np.mean(deviations**2))


class NewtonPilot(Pilot):
    """The pilot for Newton's method, where a model learns only a correction to an affine feedback.

    The population plays that backbone, and the size of Newton's step on those paths sets the
    model's scale.
    """

    min_relative_scale = 1e-3
    """The least scale, as a fraction of the size of the control. The backbone may be exact on the
    pilot's paths, and the model must still be able to learn what those paths miss."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._backbone_paths = cache(self._find_backbone_paths)
        check_bounded_below(self.riccati)

    def check(self, config: Config, paths: PilotPaths) -> list[str]:
        """Tests the game's Python functions on the `paths`, and returns any warnings."""
        return check_python_terms(self.problem, paths.sample.means)

    def visits(self, epsilon: float) -> list[PilotPaths]:
        """Returns the best-response paths, and also the backbone's if they are somewhere else.

        Newton's method may settle deep in one basin, from where the others cannot be detected. The
        best-response iteration avoids that, but in a strongly coupled or slow game it may stop far
        short of the equilibrium.
        """
        iterated = self.at(epsilon)
        solved = self._backbone_paths(epsilon)
        centre = iterated.sample.centre.means
        distance = rms(solved.sample.centre.means - centre)
        spread = rms(iterated.sample.means - centre)
        return [iterated, solved] if distance > spread else [iterated]

    def starting_paths(self, epsilon: float, has_continuation: bool) -> PilotPaths:
        """Returns the backbone's paths at `epsilon`, with a larger scale for a continuation.

        A continuation trains with more noise first, so that paths cross between basins. Each of its
        levels of noise is a *stage*.
        """
        paths = self._backbone_paths(epsilon)
        if not has_continuation:
            return paths
        # The first stage's noise was chosen to match the pull of the basins. So the control must
        # be able to move the mean as far as that noise does, even if these paths miss the basins.
        problem = self.problem
        matching_control = epsilon / np.sqrt(problem.horizon) / np.abs(problem.matrices.B).max()
        return replace(paths, scale=np.maximum(paths.scale, matching_control / 2))

    def _first_offset(self) -> Array:
        """Returns the intercept whose control at the initial mean is 0.

        Prices that clear a market are entries of the control, and take their starting guess.
        """
        problem = self.problem
        return -self.riccati.full_gain @ problem.initial.mean - problem.form.resting_controls

    def _find_backbone_paths(self, epsilon: float) -> PilotPaths:
        """Finds the backbone, simulates it, and measures Newton's step on those paths."""
        riccati = self.riccati.with_noise_level(epsilon)
        problem, gain = riccati.problem, riccati.full_gain
        offset = 0 * self._first_offset()
        if not problem.epsilon:  # One path shows no slope in the mean, so there is no backbone.
            sample = paths_of(problem, resting_policy(problem, gain))
            return PilotPaths(riccati, sample, offset, problem.by_population(lambda _: 1.0))
        # An infinite horizon offers its steady state's feedback. Otherwise one is searched for.
        intercept = (problem.ending.first_guess or best_affine(riccati).policy(gain)).intercept
        assert isinstance(intercept, AffineIntercept)

        def mean_control(means: Array) -> Array:
            intercepts = intercept.offset + apply(intercept.slope, means - intercept.centre)
            return control(gain, means, intercepts)

        paths = walk(problem, Policy(gain, intercept), paired_increments(problem))
        sample = MeanPaths(paths.means, paths.controls)
        linear = Linearisation.of(riccati, sample).for_learning()
        backbone, secants = linear.backbone, linear.secants
        local_jacobians = None
        if secants:  # These measure how each path's Jacobians differ from the backbone's average.
            variate = variate_of(problem, backbone)
            local_jacobians = secants.excess(problem, backbone, variate, sample, mean_control)
        # This control variate is the part of the next costate that is linear in the latest shock.
        martingale = apply(backbone.costate_slopes[1:], paths.shocks)
        gradients = Gradients.along(problem, *sample, problem.field(*sample))
        newton_step = backbone.corrections(problem, sample, gradients, martingale, local_jacobians)

        def scale(block: slice) -> float:
            """Returns the size of one component of the step, in one population's controls."""
            block_step = newton_step[: problem.head, :, block]
            controls = sample.controls[: problem.head, :, block]
            size = max(rms(block_step), self.min_relative_scale * rms(controls))
            return size / block_step.shape[-1] ** 0.5 or 1.0

        return PilotPaths(riccati, sample, offset, problem.by_population(scale), backbone=intercept)


def make_pilot(config: Config, problem: Problem) -> Pilot:
    """Builds the pilot for the method of `config`, in a game whose formulas are known."""
    return NewtonPilot(problem) if config.method == "newton" else Pilot(problem)
