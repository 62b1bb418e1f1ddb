"""Learning from a black box, which returns a player's realised cost in place of formulas.

The method is fictitious play with zeroth-order gradients. A player in state x uses the control
−(η x + H(m)), where η is the gain, H is the intercept and m is the population's mean. Everything
that `training.best_response` gets by automatic differentiation is measured here by central
differences of the costs, which the class `Box` computes. The gradient in H comes from random
directions, as in simultaneous perturbation stochastic approximation (SPSA).

A run has two parts of its own, and shares the rest with any other run of fictitious play:

- `BoxPilot` is the *pilot*, a small first simulation from which the run's settings are chosen. It
  also measures the gain. In a game with formulas, planning goes on to differentiate the costs in m
  on the pilot's paths, which a black box does not allow.
- `BlackBoxSlopes` gives the gradient of the cost in H, on each set of training paths.

One *trajectory* is one path of a player's actions for which the box is asked the cost. The setting
`box_budget` limits their number in a whole run, which includes the final check of the answer.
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

_TRAJECTORIES_PER_PATH = 2 * PERTURBATIONS_PER_PATH
"""What a gradient on one path spends. Each random direction is tried with both signs."""


class BoxPilot(Pilot):
    """The pilot for a black box, which gives realised costs in place of formulas.

    Finite differences of those costs give the gain η, and the Hessian K of the cost-to-go in the
    control, which is called the `curvature`. They also give the *target* on each path: the
    intercept Z = H − (Δ K)⁻¹ ∂cost/∂H that minimises the cost there, where Δ is the time step.
    """

    box: Box

    def __init__(self, problem: Problem, budget: int) -> None:
        super().__init__(problem)
        self.box = Box(problem, budget)
        self.gain, self.curvature = self.box.probe_gain()

    def check(self, config: Config, paths: PilotPaths) -> list[str]:
        """Returns a warning if the box is not repeatable, or is not quadratic in the actions.

        It refuses a budget that does not cover the pilot, two iterations and the final check.
        """
        # `doubts` asks for one cost twice, and takes third differences along a line of actions.
        warnings = self.box.doubts(paths.sample.means)
        two_iterations = 2 * _TRAJECTORIES_PER_PATH * config.paths
        # `self.trajectories` counts those that the pilot has already spent.
        needed = self.trajectories + two_iterations + black_box_reserve(self.problem)
        if config.box_budget < needed:
            raise bad_value("box_budget", config.box_budget, f"this game needs at least {needed}")
        return warnings

    def _increments(self, problem: Problem) -> Array:
        """Returns Brownian increments for many paths, even if the game has no common noise.

        Such a game would otherwise get one path, too few to average out the box's own noise. So the
        increments are drawn as if the common noise had the size 1.
        """
        return paired_increments(problem.with_noise_level(1))

    def _targets(self, paths: Walk, seed: int) -> tuple[Array, Array]:
        """Returns Z `[steps, paths, controls]` on the simulated `paths`, and its average."""
        # The slopes are the SPSA estimates of ∂cost/∂H, at each step of each path.
        slopes = self.box.slopes(self.gain, paths.means, paths.intercepts, seed)
        targets = targets_from_slopes(self.problem, self.curvature, paths.intercepts, slopes)
        # An average at each step would be too noisy, so the average is over time as well.
        return targets, targets.mean(axis=(0, 1))

    def _variance(self, deviations: Array) -> float:
        """Returns the variance of the targets, given their `deviations` from the average path.

        The noise of the finite differences would inflate a mean square. That noise is uncorrelated
        between steps, whereas Z changes slowly, so the covariance of neighbouring steps is used.
        """
        return float(abs(np.mean(deviations * np.roll(deviations, 1, axis=0))))


class BlackBoxSlopes:
    """Estimates ∂cost/∂H during training, by calling the box from inside a TensorFlow graph."""

    def __init__(self, problem: Problem, budget: int, paths_per_iteration: int) -> None:
        self.box = Box(problem)
        self.host = HostCall()
        """Runs NumPy code from inside a graph, and keeps the error if the user's box fails."""
        self.trajectories_per_iteration = _TRAJECTORIES_PER_PATH * paths_per_iteration
        self.training_budget = budget - black_box_reserve(problem)
        """The count of trajectories at which training stops, to leave some for the final check."""

    def __call__(self, gain: Tensor, draw: "Draw", seed: Tensor) -> Tensor:
        """Returns the gradient `[steps, paths, controls]` on the paths of `draw`."""

        def query_box(gain: Array, means: Array, intercepts: Array, seed: Array) -> Array:
            return self.box.slopes(gain.astype(float), means, intercepts, int(seed[0]))

        arguments = [gain, draw.paths.means, draw.paths.intercepts, seed]
        return self.host(query_box, arguments, list(draw.paths.intercepts.shape))
