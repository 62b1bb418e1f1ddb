"""All that a run is between two iterations, and what it says about each."""

from dataclasses import dataclass, field

from mfg_tf.feedback.model import Weights
from mfg_tf.learning.adam import Moments
from mfg_tf.learning.samplers import Proxies
from mfg_tf.learning.schedule import Course


@dataclass(frozen=True)
class State:
    """The next iteration depends on nothing else. Noise follows from the seed and `iteration`."""

    weights: Weights
    moments: Moments
    anchor: Weights
    """The weights at the start of the round."""
    proxies: Proxies | None
    """None once sampling is direct."""
    iteration: int = 0
    course: Course = field(default_factory=Course)
    seconds: float = 0.0
    pace: float = 0.0
    """The seconds that an iteration takes, compilation apart."""
    trajectories: int = 0
