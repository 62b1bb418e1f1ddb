"""The game linearised on the paths of a feedback, from which its distances are measured."""

from dataclasses import dataclass

import numpy as np

from mfg_tf.game.riccati import Response
from mfg_tf.game.slopes import Cloud, Slopes, average_slopes, is_affine
from mfg_tf.solvers.backbone import Backbone, full_backbone, guarded_backbone, slopes_on

_GROWTH = 20.0
"""Far more than a learner may use: scaling the slopes down would hide some of the distance."""


@dataclass(frozen=True)
class Linearisation:
    """The `backbone` has this `share` of the couplings' slopes on `cloud`."""

    response: Response
    cloud: Cloud
    is_affine: bool
    share: float
    backbone: Backbone

    @classmethod
    def of(cls, response: Response, cloud: Cloud) -> "Linearisation":
        affine = is_affine(response.problem, cloud)
        slopes = _slopes(response, cloud, affine)
        # With no noise the slopes are exact, not an average. But a planner's J must be positive.
        if affine or not (response.problem.epsilon or response.problem.planner):
            return cls(response, cloud, affine, 1.0, full_backbone(response.problem, slopes))
        return cls(response, cloud, affine, *guarded_backbone(response, slopes, growth=_GROWTH))

    def on_grid(self, response: Response) -> "Linearisation":
        """The same for the game of `response`, which has other time steps."""
        old, new = self.response.problem.steps, response.problem.steps
        positions = np.arange(new + 1) * old / new
        before = np.minimum(positions.astype(int), old - 1)
        means, later = self.cloud.means, (positions - before)[:, None, None]
        between = means[before] + later * (means[before + 1] - means[before])
        cloud = Cloud(between, self.cloud.controls[before[:-1]])
        slopes = _slopes(response, cloud, self.is_affine)
        slopes = slopes.times(self.share, keeps_drift=response.problem.planner is not None)
        backbone = full_backbone(response.problem, slopes)
        return Linearisation(response, cloud, self.is_affine, self.share, backbone)


def _slopes(response: Response, cloud: Cloud, affine: bool) -> Slopes:
    if affine:
        return average_slopes(response.problem, cloud.centre, is_affine=True)
    return slopes_on(response, cloud)
