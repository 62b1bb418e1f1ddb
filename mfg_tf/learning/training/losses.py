"""The interface of a loss for Adam, and the weighted least-squares loss that most runs use.

The intercept H[k](m) of the feedback is a function of the population's mean m at time step k. It is
fitted by least-squares Monte Carlo: a target Z[k] is computed on each simulated path, and Adam
minimises the mean over steps and paths of

    ½ w (H[k](m[k]) − Z[k])ᵀ K[k] (H[k](m[k]) − Z[k])

Here w is the path's importance weight, and K[k] is the Hessian of a player's cost-to-go in the
control. The minimiser is the conditional expectation of Z[k] given m[k].
"""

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
    """A loss turns a set of paths into training data once, and is then evaluated on minibatches."""

    def context(self, state: State, epsilon: float) -> Any:
        """Returns the tensors that `prepare` needs in the current round. It is not compiled."""

    def prepare(self, weights: Weights, draw: Draw, seed: Tensor, context: Any) -> Bank:
        """Computes the training data on the paths of `draw`."""

    def __call__(self, weights: Weights, bank: Bank) -> Tensor:
        """Evaluates the loss on the training data, or on a minibatch of its paths."""


def regression_loss(setup: Setup, weights: Weights, bank: Bank) -> Tensor:
    """Evaluates the weighted least-squares loss on the `features` and `targets` in `bank`.

    The residuals are divided by the model's scale, and K by the mean weight of the control in the
    running cost, for each population. So the loss does not depend on the game's units.
    """
    model, problem = setup.model, setup.problem
    diagonal = np.diagonal(problem.matrices.N, axis1=1, axis2=2)
    control_weights = problem.by_population(lambda block: diagonal[:, block].mean() or 1.0)
    cost_unit = control_weights.reshape(-1, 1)[: model.gain.curvature.shape[1]]
    with model.using(weights):
        residuals = model.intercept.decode(bank["features"], setup.fitted_steps) - bank["targets"]
        residuals /= model.intercept.scale
        K = tf.identity(model.gain.curvature)[: problem.head]
        squares = tf.reduce_sum(residuals * apply(K / like(cost_unit, K), residuals), -1)
    return tf.reduce_mean(bank["weights"] * squares) / 2


class Regression:
    """The loss that fits the intercept to a `target`.

    Every time step has the same weight, because a discounted loss would neglect the late ones.
    """

    def __init__(self, setup: Setup, target: Target) -> None:
        self.setup = setup
        self.target = target

    def context(self, state: State, epsilon: float) -> Any:
        return self.target.context(state, epsilon)

    def prepare(self, weights: Weights, draw: Draw, seed: Tensor, context: Any) -> Bank:
        model, steps = self.setup.model, self.setup.fitted_steps
        with model.using(weights):
            targets = self.target(draw, seed, context)
            path_weights = tf.broadcast_to(draw.paths.weights, targets.shape[:2])
            means = self._staggered(draw.paths.means[: len(steps)])
            targets = self._staggered(targets[: len(steps)])
            path_weights = self._staggered(path_weights[: len(steps)])
            features, targets = model.examples(means, targets, steps)
        return {"features": features, "targets": targets, "weights": path_weights}

    def _staggered(self, values: Tensor) -> Tensor:
        """Rotates the paths of `values [steps, paths, …]` by a different amount at each step.

        A minibatch then takes each step from different paths, so its rows are less correlated. The
        amounts are the same in every call, which keeps the means aligned with their targets.
        """
        config = self.setup.config
        if config.adam.batch >= config.paths:
            return values
        steps, paths = values.shape[:2]
        shifts = np.random.default_rng(0).integers(paths, size=[steps, 1], dtype=np.int32)
        return tf.gather(values, (tf.range(paths) + shifts) % paths, batch_dims=1)

    def __call__(self, weights: Weights, bank: Bank) -> Tensor:
        return regression_loss(self.setup, weights, bank)
