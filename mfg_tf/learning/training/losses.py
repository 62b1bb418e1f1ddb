"""What Adam minimises. A loss turns paths into a bank once, and is then taken on minibatches."""

from typing import Any, Protocol

import numpy as np
import tensorflow as tf

from mfg_tf.base.arrays import Tensor, apply, like
from mfg_tf.learning.models.model import Weights
from mfg_tf.learning.training.adam import Bank
from mfg_tf.learning.training.samplers import Draw, Setup
from mfg_tf.learning.training.state import State
from mfg_tf.learning.training.targets import Target


class Loss(Protocol):
    def context(self, state: State, epsilon: float) -> Any:
        """The tensors that `prepare` needs in the round under way."""

    def prepare(self, weights: Weights, draw: Draw, seed: Tensor, context: Any) -> Bank:
        """What Adam's steps need of the paths."""

    def __call__(self, weights: Weights, bank: Bank) -> Tensor:
        """The loss on a bank, or on a minibatch of one."""


def misfit(setup: Setup, weights: Weights, bank: Bank) -> Tensor:
    """The weighted mean of ½ |H − Z|²_K, in units of the model's scale and the control's weight."""
    model, problem = setup.model, setup.problem
    diagonal = np.diagonal(problem.matrices.N, axis1=1, axis2=2)
    units = problem.by_population(lambda block: diagonal[:, block].mean() or 1.0)
    unit = units.reshape(-1, 1)[: model.gain.curvature.shape[1]]
    with model.using(weights):
        gaps = model.intercept.decode(bank["codes"], setup.fitted) - bank["targets"]
        gaps /= model.intercept.scale
        curvature = tf.identity(model.gain.curvature)[: problem.head]
        squares = tf.reduce_sum(gaps * apply(curvature / like(unit, curvature), gaps), -1)
    return tf.reduce_mean(bank["weights"] * squares) / 2


class Regression:
    """Fits the intercept to a `target`, with equal weight on every step."""

    def __init__(self, setup: Setup, target: Target) -> None:
        self.setup, self.target = setup, target

    def context(self, state: State, epsilon: float) -> Any:
        return self.target.context(state, epsilon)

    def prepare(self, weights: Weights, draw: Draw, seed: Tensor, context: Any) -> Bank:
        model, paths = self.setup.model, draw.paths
        with model.using(weights):
            targets = self.target(draw, seed, context)
            weighing = tf.broadcast_to(paths.weights, targets.shape[:2])
            rows = (one[: len(self.setup.fitted)] for one in (paths.means, targets, weighing))
            means, targets, weighing = map(self._stagger, rows)
            codes, targets = model.examples(means, targets, self.setup.fitted)
        return {"codes": codes, "targets": targets, "weights": weighing}

    def _stagger(self, values: Tensor) -> Tensor:
        """Rolls each step's paths by another amount, so that a minibatch sees more of them."""
        (steps, paths), config = values.shape[:2], self.setup.config
        if config.adam.batch >= config.paths:
            return values
        rolls = np.random.default_rng(0).integers(paths, size=[steps, 1], dtype=np.int32)
        return tf.gather(values, (tf.range(paths) + rolls) % paths, batch_dims=1)

    def __call__(self, weights: Weights, bank: Bank) -> Tensor:
        return misfit(self.setup, weights, bank)
