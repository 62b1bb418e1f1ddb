"""Adam as a pure function of one vector, and many steps of it in one compiled call."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from mfg_tf.base.arrays import Array, Tensor
from mfg_tf.learning.models.model import Weights
from mfg_tf.learning.training.programs import compiled
from mfg_tf.learning.training.replicas import Replicas

BLOCK = 256
"""The most Adam steps in one call."""
FIRST_DECAY, SECOND_DECAY, FLOOR = 0.9, 0.99, 1e-12

Bank = dict[str, Tensor]
"""What a loss needs of some paths. Every tensor is `[steps, paths or 1, …]`."""


class Moments(NamedTuple):
    """Adam's running means of the gradient and of its square, after `count` steps."""

    first: Tensor
    second: Tensor
    count: Tensor

    @classmethod
    def zeros(cls, vector: Tensor) -> "Moments":
        return cls(tf.zeros_like(vector), tf.zeros_like(vector), tf.constant(0, tf.int64))

    def at_rest(self) -> "Moments":
        """With the gradients forgotten, and the steps still counted."""
        return Moments.zeros(self.first)._replace(count=self.count)


def adam_step(
    vector: Tensor, gradient: Tensor, moments: Moments, rate: Tensor
) -> tuple[Tensor, Moments]:
    first = FIRST_DECAY * moments.first + (1 - FIRST_DECAY) * gradient
    second = SECOND_DECAY * moments.second + (1 - SECOND_DECAY) * gradient**2
    count = tf.cast(moments.count + 1, vector.dtype)
    step = first / (1 - FIRST_DECAY**count) / (tf.sqrt(second / (1 - SECOND_DECAY**count)) + FLOOR)
    return vector - rate * step, Moments(first, second, moments.count + 1)


def cosine_rates(steps: Array, total: int, warm_up: int = 32) -> Array:
    """The fraction of the peak rate at `steps` of `total`: a short rise, then a fall to 0."""
    rise = np.minimum((steps + 1) / np.clip(total / 8, 4, warm_up), 1)
    return np.asarray(rise * (1 + np.cos(np.pi * steps / total)) / 2)


class _Progress(NamedTuple):
    """What a block of steps carries from one to the next."""

    vector: Tensor
    moments: Moments
    total_loss: Tensor

    def after(self, loss_and_gradient: Tensor, rate: Tensor) -> "_Progress":
        stepped = adam_step(self.vector, loss_and_gradient[1:], self.moments, rate)
        return _Progress(*stepped, self.total_loss + loss_and_gradient[0])


class Descent:
    """Minimises `loss(weights, minibatch)` over a bank of `paths`, `batch` at a time.

    On one device a whole block of steps is one XLA program. On several, each device has its own
    weights and moments. A step is then two XLA programs on each, with an all-reduce between them.
    """

    def __init__(
        self, loss: Callable[[Weights, Bank], Tensor], paths: int, batch: int, replicas: Replicas
    ) -> None:
        self.loss, self.replicas = loss, replicas
        self.paths, self.batch = replicas.share(paths), replicas.share(min(batch, paths))
        self._block = compiled(self._local_block)
        self._gradient, self._update = compiled(self._local_gradient), compiled(_Progress.after)
        self._step = replicas.together(self._local_step)

    def __call__(
        self, weights: Weights, moments: Moments, bank: Bank, rates: Array
    ) -> tuple[Weights, Moments, float]:
        """Takes one step at each of up to `BLOCK` `rates`, and also returns the mean loss."""
        dtype = weights.trainable.dtype
        start = _Progress(weights.trainable, moments, tf.constant(0, dtype))
        if self.replicas.count == 1:
            padded = tf.constant(np.pad(rates, (0, BLOCK - len(rates))), dtype)
            end = self._block(start, weights.fixed, bank, padded, tf.constant(len(rates)))
        else:
            copies, fixed = self.replicas.spread(lambda _: (start, weights.fixed))
            for rate in rates:
                copies = self._step(copies, fixed, bank, tf.constant(rate, dtype))
            end = self.replicas.first(copies)
        mean_loss = float(end.total_loss) / len(rates)
        return weights._replace(trainable=end.vector), end.moments, mean_loss

    def _local_step(self, now: _Progress, fixed: Any, bank: Bank, rate: Tensor) -> Any:
        own = self._gradient(Weights(now.vector, fixed), bank, now.moments.count)
        return self._update(now, self.replicas.all_mean(own), rate)

    def _local_block(
        self, start: _Progress, fixed: Any, bank: Bank, rates: Tensor, count: Tensor
    ) -> Any:
        def step(i: Tensor, now: _Progress) -> Any:
            both = self._local_gradient(Weights(now.vector, fixed), bank, now.moments.count)
            return i + 1, now.after(both, rates[i])

        return tf.while_loop(lambda i, _: i < count, step, (0, start), parallel_iterations=1)[1]

    def _local_gradient(self, weights: Weights, bank: Bank, count: Tensor) -> Tensor:
        """The loss, and then its gradient, on this replica's minibatch of step `count`."""
        if self.batch < self.paths:  # Paths are independent, so consecutive ones will do.
            # A gather, because XLA would compile a slice anew for each place where it starts.
            chosen = (count * self.batch + np.arange(self.batch)) % self.paths
            bank = {
                name: tensor if tensor.shape[1] == 1 else tf.gather(tensor, chosen, axis=1)
                for name, tensor in bank.items()
            }
        with tf.GradientTape() as tape:
            tape.watch(weights.trainable)
            loss = self.loss(weights, bank)
        return tf.concat([[loss], tape.gradient(loss, weights.trainable)], axis=0)
