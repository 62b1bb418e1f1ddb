"""The game linearised on the paths of a feedback, from which its distances are measured."""

from dataclasses import dataclass, replace
from functools import cached_property

from mfg_tf.euler.best_response import Riccati
from mfg_tf.euler.slopes import MeanPaths, Slopes, average_field
from mfg_tf.euler.tails import Tails
from mfg_tf.euler.time_grid import Steps
from mfg_tf.newton.backbone import Backbone, full_backbone, guarded_backbone, slopes_on
from mfg_tf.newton.iteration import AffineFeedback
from mfg_tf.newton.local import Secants
from mfg_tf.newton.stiffness import StiffnessTest


@dataclass(frozen=True)
class Linearisation:
    """The `backbone` has this `share` of the couplings' `slopes` on `sample`."""

    riccati: Riccati
    sample: MeanPaths
    slopes: Slopes
    share: float
    backbone: Backbone

    @classmethod
    def of(cls, riccati: Riccati, sample: MeanPaths, growth: float = 20.0) -> "Linearisation":
        """The `growth` is far over a learner's: scaling the slopes down hides some distance."""
        affine, slopes = riccati.problem.form.is_affine, slopes_on(riccati, sample)
        # With no noise the slopes are exact, not an average. But a planner's J must be positive.
        if affine or not (riccati.problem.epsilon or riccati.problem.planner):
            return cls(riccati, sample, slopes, 1.0, full_backbone(riccati.problem, slopes))
        return cls(riccati, sample, slopes, *guarded_backbone(riccati, slopes, growth=growth))

    def for_learning(self) -> "Linearisation":
        """With a share of the slopes whose step is safe to repeat."""
        share, backbone = guarded_backbone(self.riccati, self.slopes)
        return self if share == self.share else replace(self, share=share, backbone=backbone)

    @cached_property
    def tails(self) -> Tails:
        return Tails.within_domain(self.riccati.problem, self.sample)

    @cached_property
    def secants(self) -> Secants | None:
        """What takes Newton's step where each path is, if the average will not do."""
        problem = self.riccati.problem
        if problem.form.is_affine or not problem.epsilon:
            return None
        stiff = StiffnessTest().directions(problem, self.backbone, self.sample)
        if not stiff.size:
            return None
        slopes = self.slopes.times(self.share)
        return Secants.of(self.riccati, self.backbone, slopes, self.sample, stiff)

    @cached_property
    def feedback(self) -> AffineFeedback:
        """The equilibrium of the linearised game."""
        problem, path = self.riccati.problem, self.sample.centre
        move = self.backbone.newton_step(problem, path, average_field(problem, self.sample))
        return AffineFeedback(path.plus(move), self.backbone.control_slopes)

    def on_steps(self, steps: Steps) -> "Linearisation":
        """The same for the game on other `steps`."""
        riccati = Riccati.of(self.riccati.problem.rebuild(steps))
        sample = self.sample.at(self.riccati.problem.grid.positions(riccati.problem.times))
        slopes = slopes_on(riccati, sample)
        kept = slopes.times(self.share, keeps_drift=riccati.problem.planner is not None)
        backbone = full_backbone(riccati.problem, kept)
        return Linearisation(riccati, sample, slopes, self.share, backbone)
