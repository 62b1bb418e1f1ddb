"""Learning from a black box, which returns a player's realised cost in place of formulas.

The method is fictitious play with zeroth-order gradients. A player in state x uses the control
−(η x + H(m)), where η is the gain, H is the intercept and m is the population's mean. Everything
that `training.best_response` gets by automatic differentiation is measured here by central
differences of the costs, which the class `Box` computes. The gradient in H comes from random
directions, as in simultaneous perturbation stochastic approximation (SPSA).

A run has two parts of its own, and shares the rest with any other run of fictitious play:

- `BoxPilot` is the *pilot*, a small first simulation from which the run's settings are chosen. It
  also measures the gain. The terms of the costs that depend on m, the *couplings*, are hidden.
- `BlackBoxSlopes` gives the gradient in training, for one set of paths (a *bank*) at a time.

Both count the player's trajectories that the box evaluates, against the setting `box_budget`. The
few rules of thumb that differ for a black box test `Parts.is_black_box`.
"""

from typing import TYPE_CHECKING

import numpy as np

from mfg_tf.base.arrays import Array, Tensor
from mfg_tf.base.errors import bad_value
from mfg_tf.config.schema import Config
from mfg_tf.euler.best_response import PERTURBATIONS_PER_PATH, Box, targets_from_slopes
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.walks import Walk, paired_increments
from mfg_tf.learning.planning.pilot import Pilot, PilotPaths
from mfg_tf.model.python_terms import HostCall
from mfg_tf.verdict.sampled import black_box_reserve

if TYPE_CHECKING:  # Planning imports this module, and must not load TensorFlow.
    from mfg_tf.learning.training.samplers import Draw


class BoxPilot(Pilot):
    """The pilot for a black box, which gives realised costs in place of formulas.

    The gain, the curvature and the targets are all measured by finite differences of those costs.
    """

    box: Box

    def __init__(self, problem: Problem, budget: int) -> None:
        super().__init__(problem)
        self.box = Box(problem, budget)
        self.gain, self.curvature = self.box.probe_gain()

    def check(self, config: Config, paths: PilotPaths) -> list[str]:
        """Tests the box, and requires a budget for the pilot, two iterations and the verdict."""
        warnings = self.box.doubts(paths.sample.means)
        needed = (
            self.trajectories
            + black_box_reserve(self.problem)
            + 4 * PERTURBATIONS_PER_PATH * config.paths
        )
        if config.box_budget < needed:
            raise bad_value("box_budget", config.box_budget, f"this game needs at least {needed}")
        return warnings

    def _increments(self, problem: Problem) -> Array:
        # The box has noise of its own, so many paths are needed even with no common noise.
        return paired_increments(problem.at_level(1))

    def _targets(self, paths: Walk, seed: int) -> tuple[Array, Array]:
        slopes = self.box.slopes(self.gain, paths.means, paths.intercepts, seed)
        targets = targets_from_slopes(self.problem, self.curvature, paths.intercepts, slopes)
        # An average at each step would be too noisy, so this one is over time as well.
        return targets, targets.mean(axis=(0, 1))

    def _variance(self, deviations: Array) -> float:
        # The estimation noise is independent between steps, so the lag-one covariance omits it.
        return float(abs(np.mean(deviations * np.roll(deviations, 1, axis=0))))


class BlackBoxSlopes:
    """Estimates ∂cost/∂H during training, by calling the box from inside a TensorFlow graph."""

    def __init__(self, problem: Problem, budget: int, paths_per_iteration: int) -> None:
        self.box = Box(problem)
        self.host = HostCall()
        self.trajectories_per_iteration = 2 * PERTURBATIONS_PER_PATH * paths_per_iteration
        """What one iteration spends. Each random direction is run with two signs."""
        self.training_budget = budget - black_box_reserve(problem)
        """The count of trajectories at which training stops, to leave some for the verdict."""

    def __call__(self, gain: Tensor, draw: "Draw", seed: Tensor) -> Tensor:
        """Returns the gradient `[steps, paths, controls]` on the paths of `draw`."""

        def query_box(gain: Array, means: Array, intercepts: Array, seed: Array) -> Array:
            return self.box.slopes(gain.astype(float), means, intercepts, int(seed[0]))

        arguments = [gain, draw.paths.means, draw.paths.intercepts, seed]
        return self.host(query_box, arguments, list(draw.paths.intercepts.shape))
