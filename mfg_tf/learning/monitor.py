"""A quick look at the feedback after each iteration, always on the same small sample."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from mfg_tf.arrays import Array, Tensor
from mfg_tf.feedback.model import Weights
from mfg_tf.game.model import control
from mfg_tf.learning.probe import spread_cost
from mfg_tf.learning.replicas import compiled
from mfg_tf.learning.samplers import Direct

_ROWS = 2**14
_QUANTILES = (np.arange(100) + 0.5) / 100


class Glance(NamedTuple):
    cost: float
    change: float
    means: Array


class Monitor:
    """Lets the population play the model under the real dynamics."""

    def __init__(self, direct: Direct) -> None:
        self.direct, self.problem, self.model = direct, direct.problem, direct.model
        steps, dim = self.problem.steps, self.problem.dim
        noise = np.random.default_rng(0).standard_normal([steps, max(_ROWS // steps // 2, 32), dim])
        noise = np.concatenate([noise, -noise], axis=1)
        noise /= noise.sum(axis=0).std(axis=0) / steps**0.5  # The end point has its exact variance.
        self.noise = tf.constant(noise * self.problem.dt**0.5, direct.config.dtype)
        is_python = any(coupling.is_python for coupling in self.problem.couplings)
        self._look = compiled(self._measure, xla=not is_python)

    def __call__(self, weights: Weights, anchor: Weights, epsilon: float) -> Glance:
        cost, change, means = self._look(weights, anchor, epsilon * self.noise)
        return Glance(float(cost), float(change), means.numpy())

    def _measure(self, weights: Weights, anchor: Weights, shocks: Tensor) -> tuple[Tensor, ...]:
        problem, steps = self.problem, self.direct.steps
        with self.model.using(weights):
            gain, (means, intercepts) = self.model.gain(steps), self.direct.play(shocks)
        with self.model.using(anchor):
            moved = tf.norm(intercepts - self.model.intercept(means[:-1], steps))
        controls = control(gain, means[:-1], intercepts)
        cost = tf.reduce_mean(problem.cost(means, controls, problem.field(means)))
        cost += spread_cost(problem, gain, problem.initial.covariance, problem.sigma)
        # An intercept that is tiny beside the control is not worth knowing to a small fraction.
        size = tf.maximum(tf.norm(intercepts), tf.norm(controls) / 4)
        return cost, tf.math.divide_no_nan(moved, size), means


def quantiles(values: Array, weights: Array | None = None) -> list[float]:
    found = np.quantile(values, _QUANTILES, weights=weights, method="inverted_cdf")
    return [float(f"{value:.6g}") for value in found]
