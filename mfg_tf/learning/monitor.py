"""A quick look at the feedback after each iteration, always on the same small sample."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from mfg_tf.arrays import Array, Tensor, rms
from mfg_tf.feedback.model import Weights
from mfg_tf.game.model import control
from mfg_tf.game.response import spread_terms
from mfg_tf.game.slopes import Cloud
from mfg_tf.learning.replicas import compiled
from mfg_tf.learning.samplers import Setup, play_model

_ROWS = 2**14
_BLOW_UP = 100
"""A mean that goes this many times farther in one round will not be brought back by Adam."""
_STANDARD_ERRORS, _TAILS = 3, 10
"""A rise in the cost counts from so many standard errors. The standard deviation behind them is
at most so many median deviations."""


class Glance(NamedTuple):
    cost: float
    change: float
    """How far the intercept is from the anchor's, as a fraction: the most for any population."""
    cloud: Cloud
    is_blowing_up: bool


class Monitor:
    """Lets the population play the model under the real dynamics."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self.problem, self.model = setup, setup.problem, setup.model
        self._look = compiled(self._measure, xla=setup.compiles_costs)
        self._spread: tuple[Array, float] | None = None
        self._anchor: tuple[Weights, float, Cloud] | None = None

    @cached_property
    def _increments(self) -> Tensor:
        problem = self.problem
        shape = [problem.steps, max(_ROWS // problem.steps // 2, 32), problem.noise.sources]
        noise = np.random.default_rng(0).standard_normal(shape)
        noise = np.concatenate([noise, -noise], axis=1)
        noise /= (
            noise.sum(axis=0).std(axis=0) / problem.steps**0.5
        )  # The end has its exact variance.
        return tf.constant(noise * problem.dt**0.5, self.model.dtype)

    def __call__(self, weights: Weights, anchor: Weights, epsilon: float) -> Glance:
        cost, changes, gain, cloud = self._run(weights, anchor, epsilon)
        steering = self.problem.horizon * np.abs(self.problem.matrices.B).max()
        reach = self._excursion(self.cloud(anchor, epsilon))
        reach += steering * float(self.model.intercept.scale.numpy().max())
        with np.errstate(all="ignore"):
            if self._spread is None or not np.array_equal(self._spread[0], gain):
                self._spread = gain, spread_terms(self.problem, self.problem.full(gain))[0]
            is_far = self._excursion(cloud) > _BLOW_UP * reach
        return Glance(float(cost) + self._spread[1], float(changes.max()), cloud, is_far)

    def has_raised_cost(self, glance: Glance, anchor: Weights, epsilon: float) -> bool:
        """Whether the cost is above the anchor's, by more than this sample's noise."""
        with np.errstate(all="ignore"):
            before = self.problem.mean_cost(*self.cloud(anchor, epsilon))
            rises = (self.problem.mean_cost(*glance.cloud) - before).reshape(2, -1).mean(axis=0)
            # A few paths that go far astray must not hide behind the spread that they cause.
            spread = min(rises.std(), _TAILS * np.median(np.abs(rises - np.median(rises))))
        noise = _STANDARD_ERRORS * spread / np.sqrt(len(rises))
        return not rises.mean() <= noise + 1e-12 * np.abs(before).mean()

    def cloud(self, anchor: Weights, epsilon: float) -> Cloud:
        """The paths that the model played when the round began: the same object all round."""
        if self._anchor is None or self._anchor[0] is not anchor or self._anchor[1] != epsilon:
            self._anchor = anchor, epsilon, self._run(anchor, anchor, epsilon)[-1]
        return self._anchor[2]

    def _excursion(self, cloud: Cloud) -> float:
        return rms(cloud.means - self.problem.initial.mean)

    def _run(
        self, weights: Weights, anchor: Weights, epsilon: float
    ) -> tuple[Array, Array, Array, Cloud]:
        level = tf.constant(epsilon, self.model.dtype)
        found = self._look(weights, anchor, self._increments, level)
        cost, changes, gain, means, controls = (np.asarray(one, float) for one in found)
        return cost, changes, gain, Cloud(means, controls)

    def _measure(
        self, weights: Weights, anchor: Weights, increments: Tensor, epsilon: Tensor
    ) -> tuple[Tensor, ...]:
        model, steps = self.model, self.setup.steps
        with model.using(weights):
            gain, origin = model.gain(steps), model.backbone.origin()
            means, intercepts, _ = play_model(self.setup, increments, epsilon)
        with model.using(anchor):
            moves = intercepts - model.intercepts(means[:-1], steps)
        controls = control(gain, means[:-1], intercepts)
        cost = tf.reduce_mean(self.problem.mean_cost(means, controls))
        at_origin = control(gain, origin + 0 * means[:-1, :1], intercepts)

        def change(block: slice) -> Tensor:
            moved, size, whole = (tf.norm(x[..., block]) for x in (moves, at_origin, controls))
            # An intercept that is tiny beside the control is not worth knowing to a small fraction.
            return tf.math.divide_no_nan(moved, tf.maximum(size, whole / 4))

        changes = tf.stack([change(block) for block in self.problem.control_blocks])
        return cost, changes, gain, means, controls
