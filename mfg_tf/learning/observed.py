"""The cost's slopes from a black box, in place of automatic differentiation."""

from mfg_tf.arrays import Array, Tensor
from mfg_tf.game.box import Box
from mfg_tf.game.mean_fields import HostCall
from mfg_tf.learning.samplers import Paths


class ObservedCost:
    """Asks the box once a bank. The Adam steps in between stay compiled."""

    def __init__(self, box: Box) -> None:
        self.box, self.host = box, HostCall()

    def slopes(
        self, gain: Tensor, paths: Paths, players: Tensor, scaling: Tensor, seed: Tensor
    ) -> Tensor:
        def ask(gain: Array, means: Array, intercepts: Array, seed: Array) -> Array:
            return self.box.slopes(gain.astype(float), means, intercepts, int(seed[0]))

        arguments = [gain, paths.means, paths.intercepts, seed]
        return self.host(ask, arguments, list(paths.intercepts.shape))
