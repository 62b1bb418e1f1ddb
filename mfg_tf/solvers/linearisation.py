"""The game linearised on the paths of a feedback, from which its distances are measured."""

from dataclasses import dataclass

import numpy as np

from mfg_tf.game.riccati import Riccati
from mfg_tf.game.slopes import MeanPaths
from mfg_tf.solvers.backbone import Backbone, full_backbone, guarded_backbone, slopes_on

_GROWTH = 20.0
"""Far more than a learner may use: scaling the slopes down would hide some of the distance."""


@dataclass(frozen=True)
class Linearisation:
    """The `backbone` has this `share` of the couplings' slopes on `sample`."""

    riccati: Riccati
    sample: MeanPaths
    share: float
    backbone: Backbone

    @classmethod
    def of(cls, riccati: Riccati, sample: MeanPaths) -> "Linearisation":
        affine, slopes = riccati.problem.form.is_affine, slopes_on(riccati, sample)
        # With no noise the slopes are exact, not an average. But a planner's J must be positive.
        if affine or not (riccati.problem.epsilon or riccati.problem.planner):
            return cls(riccati, sample, 1.0, full_backbone(riccati.problem, slopes))
        return cls(riccati, sample, *guarded_backbone(riccati, slopes, growth=_GROWTH))

    def on_grid(self, riccati: Riccati) -> "Linearisation":
        """The same for the game of `riccati`, which has other time steps."""
        old, new = self.riccati.problem.steps, riccati.problem.steps
        positions = np.arange(new + 1) * old / new
        before = np.minimum(positions.astype(int), old - 1)
        means, later = self.sample.means, (positions - before)[:, None, None]
        between = means[before] + later * (means[before + 1] - means[before])
        sample = MeanPaths(between, self.sample.controls[before[:-1]])
        slopes = slopes_on(riccati, sample)
        slopes = slopes.times(self.share, keeps_drift=riccati.problem.planner is not None)
        backbone = full_backbone(riccati.problem, slopes)
        return Linearisation(riccati, sample, self.share, backbone)
