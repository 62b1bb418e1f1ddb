"""All that a run is between two iterations."""

from dataclasses import dataclass, field
from typing import NamedTuple

from mfg_tf.base.arrays import Tensor
from mfg_tf.learning.models.model import Weights
from mfg_tf.learning.training.adam import Moments
from mfg_tf.learning.training.schedule import Round


class Proxies(NamedTuple):
    """The state of tilted fictitious play: the mean m̄ and the tilt v, on the bank."""

    means: Tensor
    tilt: Tensor


class Fit(NamedTuple):
    """A fitted model, with the record of each block of Adam steps that led to it."""

    weights: Weights
    moments: Moments
    blocks: list[tuple[int, float, float]]


@dataclass(frozen=True)
class State:
    """The next iteration depends on nothing else. Noise follows from the seed and `iteration`."""

    weights: Weights
    moments: Moments
    anchor: Weights
    """The weights at the start of the round."""
    proxies: Proxies | None
    """None if sampling is direct."""
    iteration: int = 0
    round: Round = field(default_factory=Round)
    seconds: float = 0.0
    pace: float = 0.0
    """The seconds that an iteration takes, compilation apart."""
    trajectories: int = 0

    @classmethod
    def first(cls, weights: Weights, proxies: Proxies | None, trajectories: int = 0) -> "State":
        moments = Moments.zeros(weights.trainable)
        return cls(weights, moments, weights, proxies, trajectories=trajectories)
