"""A game linearised about the paths of a feedback, with all that Newton's method needs there.

The *couplings* are the game's terms that depend on the population's means. Replacing them by their
Jacobians, or *slopes*, leaves a linear-quadratic game. A backward Riccati sweep solves that, and
the sweep's matrices are called the *backbone*.

Newton's step from a feedback estimates its distance to the equilibrium. So the same linearisation
gives a learner its targets, the final check of an answer its error estimate, and Richardson
extrapolation an affine game that is cheap to solve on other grids.

A `Riccati` holds the game (`problem`) and the solution of one player's own Riccati equation.
`problem.epsilon` is the size of the common noise.
"""

from dataclasses import dataclass, replace
from functools import cached_property

from mfg_tf.euler.best_response import Riccati
from mfg_tf.euler.conditions import Slopes, average_field
from mfg_tf.euler.problem import MeanPaths
from mfg_tf.euler.time_grid import Steps
from mfg_tf.euler.walks import TailSampler
from mfg_tf.newton.backbone import Backbone, full_backbone, guarded_backbone, regularised, slopes_on
from mfg_tf.newton.iteration import AffineFeedback
from mfg_tf.newton.local_jacobians import SecantEstimator, stiff_directions

_MOST_GROWTH = 20.0
"""With common noise, how much more the backbone may amplify a change of the mean than it does with
no slopes. It is far above a learner's limit, because scaling the slopes down hides some error."""


@dataclass(frozen=True)
class Linearisation:
    """The equilibrium conditions of `riccati.problem`, linearised about the paths of `sample`."""

    riccati: Riccati
    sample: MeanPaths
    slopes: Slopes
    """The Jacobians of the couplings, averaged over the sample."""
    share: float
    """The fraction of the slopes that the backbone uses. Less than 1 regularises the step."""
    backbone: Backbone
    """The Riccati sweep of the linearised conditions."""

    @classmethod
    def of(cls, riccati: Riccati, sample: MeanPaths) -> "Linearisation":
        """Linearises the game in order to measure a feedback's error."""
        problem = riccati.problem
        slopes = slopes_on(riccati, sample)
        # The slopes are exact in an affine game, or with no common noise, and are then used whole.
        # The exception is a nonlinear planner's, whose Hessian must be made positive definite.
        is_planned = problem.objective.has_merit_function
        if problem.form.is_affine or not (problem.epsilon or is_planned):
            return cls(riccati, sample, slopes, 1.0, full_backbone(problem, slopes))
        return cls(riccati, sample, slopes, *guarded_backbone(riccati, slopes, growth=_MOST_GROWTH))

    def for_learning(self) -> "Linearisation":
        """Returns the linearisation with a share of the slopes that a learner can iterate with."""
        share, backbone = guarded_backbone(self.riccati, self.slopes)
        return self if share == self.share else replace(self, share=share, backbone=backbone)

    @cached_property
    def tails(self) -> TailSampler:
        """The importance sampler that reaches as far out as the game's formulas allow."""
        return TailSampler.within_domain(self.riccati.problem, self.sample)

    @cached_property
    def secants(self) -> SecantEstimator | None:
        """The estimator of Jacobians on each path, or None if the averaged ones are good enough."""
        problem = self.riccati.problem
        if problem.form.is_affine or not problem.epsilon:  # All paths have the same Jacobians.
            return None
        # These are the directions of the control in which the averaged step fails on some paths.
        directions = stiff_directions(problem, self.backbone, self.sample)
        if not directions.size:
            return None
        slopes = self.slopes.scaled(self.share, self.share)
        return SecantEstimator.of(self.riccati, self.backbone, slopes, self.sample, directions)

    @cached_property
    def feedback(self) -> AffineFeedback:
        """The equilibrium of the linearised game."""
        problem = self.riccati.problem
        path = self.sample.centre
        move = self.backbone.newton_step(problem, path, average_field(problem, self.sample))
        return AffineFeedback(path.plus(move), self.backbone.control_slopes)

    def on_steps(self, steps: Steps) -> "Linearisation":
        """Linearises the game on other `steps`, about the same paths and with the same share."""
        riccati = Riccati.of(self.riccati.problem.rebuild(steps))
        problem = riccati.problem
        sample = self.sample.at(self.riccati.problem.grid.positions(problem.times))
        slopes = slopes_on(riccati, sample)
        backbone = full_backbone(problem, regularised(problem, slopes, self.share))
        return Linearisation(riccati, sample, slopes, self.share, backbone)
