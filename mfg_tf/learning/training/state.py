"""What the parts of a training run share: its fixed `Setup`, and its `State` between iterations.

A checkpoint saves the `State`, and uses the field names of `State` and `Proxies` as keys, so those
must not be renamed. A *bank* is the set of simulated paths that is in memory at one time, and a
replica is one of the devices that share it. The *couplings* are the terms of the game that depend
on the population's mean. Iterations are grouped into rounds, and a round's first weights are its
*anchor*. *Tilted* fictitious play reuses one sample of noise, with Girsanov weights.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Tensor
from mfg_tf.config.schema import Resolved
from mfg_tf.euler.problem import Problem
from mfg_tf.learning.models.feedback import Feedback, Weights
from mfg_tf.learning.training.adam import AdamMoments
from mfg_tf.learning.training.replicas import Replicas
from mfg_tf.learning.training.schedule import Round


class Setup(NamedTuple):
    """The objects that all the parts of a learner share."""

    problem: Problem
    """The game on its time grid."""
    config: Resolved
    """The settings, with every automatic choice made."""
    model: Feedback
    replicas: Replicas
    bank_paths: int
    """The number of paths in a bank."""

    @property
    def steps(self) -> Tensor:
        """The indices of all time steps."""
        return np.arange(self.problem.steps, dtype=np.int32)

    @property
    def fitted_steps(self) -> Tensor:
        """The indices of the steps on which the model is fitted.

        With a finite horizon, that is all of them. An infinite horizon is truncated, which distorts
        all but the first `problem.head` steps.
        """
        return self.steps[: self.problem.head]

    @property
    def bank_size(self) -> int:
        """`bank_paths`, rounded up to a multiple of the number of replicas."""
        return self.replicas.share(self.bank_paths) * self.replicas.count

    @property
    def compiles_dynamics(self) -> bool:
        """Whether XLA can compile the dynamics. It cannot if the drift calls a Python function."""
        return not self.problem.couplings.drift.calls_python


class Proxies(NamedTuple):
    """The two running approximations that tilted fictitious play keeps on its fixed paths."""

    means: Tensor
    """The running average `[steps + 1, paths, dim]` of the population's mean."""
    tilt: Tensor
    """The drift `[steps, paths, dim]` of the Girsanov change of measure that weighs the paths."""


class Fit(NamedTuple):
    """The weights and Adam's moments after some blocks of steps, with a record of those blocks."""

    weights: Weights
    moments: AdamMoments
    blocks: list[tuple[int, float, float]]
    """Each block's count of Adam steps so far, its mean loss, and its last learning rate."""

    @property
    def last_loss(self) -> float:
        return self.blocks[-1][1]


@dataclass(frozen=True)
class State:
    """Everything on which the next iteration depends.

    It holds no random generator, because the noise follows from the run's seed and `iteration`.
    """

    weights: Weights
    moments: AdamMoments
    anchor: Weights
    """The weights at the start of the current round, with which its iterations are compared."""
    proxies: Proxies | None
    """The state of weighted sampling, or None if sampling is direct."""
    iteration: int = 0
    """The number of iterations that are complete."""
    round: Round = field(default_factory=Round)
    seconds: float = 0.0
    """The total time of those iterations."""
    pace: float = 0.0
    """The seconds that one iteration takes, without compilation. It is 0 until that is known."""
    trajectories: int = 0
    """The number of trajectories that a black box has evaluated."""
