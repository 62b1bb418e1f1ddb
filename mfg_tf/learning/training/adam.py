"""The Adam optimiser as a pure function of one vector, with many steps in each compiled call.

The method is from Kingma and Ba, "Adam: A Method for Stochastic Optimization". With weights θ,
gradient g and learning rate r, step number n is

    first  ← β₁ first + (1 − β₁) g
    second ← β₂ second + (1 − β₂) g²
    θ      ← θ − r (first / (1 − β₁ⁿ)) / (√(second / (1 − β₂ⁿ)) + ε)

The optimiser's state is passed in and returned, so an interrupted call changes nothing. Minibatches
are taken from a *bank*, which is the training data on one set of simulated paths. A replica is one
of the devices that share those paths.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from mfg_tf.base.arrays import Array, Tensor
from mfg_tf.learning.models.feedback import Weights
from mfg_tf.learning.training.programs import compiled
from mfg_tf.learning.training.replicas import Replicas

STEPS_PER_BLOCK = 256
"""The most Adam steps in one compiled call. Longer blocks have less overhead from Python, but
progress and signals are noticed only between blocks."""
FIRST_DECAY = 0.9
"""β₁, the decay of the running mean of the gradient."""
SECOND_DECAY = 0.99
"""β₂, the decay of the running mean of the squared gradient. That mean covers about the last 100
steps, where Kingma and Ba's 0.999 would cover 1,000."""
DENOMINATOR_FLOOR = 1e-12
"""ε, which prevents a division by zero. It also shortens the steps for any gradient below it, so
Kingma and Ba's 10⁻⁸ would slow the fit sooner as the gradients shrink."""

Bank = dict[str, Tensor]
"""The training data of a loss on one set of paths. Every tensor is `[steps, paths or 1, …]`."""


class AdamMoments(NamedTuple):
    """Adam's running means of the gradient and of its square, after `count` steps."""

    first: Tensor
    second: Tensor
    count: Tensor

    @classmethod
    def zeros(cls, vector: Tensor, count: Tensor = 0) -> "AdamMoments":
        """Returns moments that remember no gradient, for a `vector` after `count` steps."""
        return cls(tf.zeros_like(vector), tf.zeros_like(vector), tf.constant(count, tf.int64))


def adam_step(
    vector: Tensor, gradient: Tensor, moments: AdamMoments, rate: Tensor
) -> tuple[Tensor, AdamMoments]:
    """Takes one step at the learning `rate`, and returns the new weights and moments."""
    first = FIRST_DECAY * moments.first + (1 - FIRST_DECAY) * gradient
    second = SECOND_DECAY * moments.second + (1 - SECOND_DECAY) * gradient**2
    count = tf.cast(moments.count + 1, vector.dtype)
    unbiased_first = first / (1 - FIRST_DECAY**count)
    unbiased_second = second / (1 - SECOND_DECAY**count)
    step = unbiased_first / (tf.sqrt(unbiased_second) + DENOMINATOR_FLOOR)
    return vector - rate * step, AdamMoments(first, second, moments.count + 1)


def cosine_rates(steps: Array, total: int) -> Array:
    """Returns the learning rate, as a fraction of its peak, at the given `steps` out of `total`.

    The schedule is cosine decay to zero with a linear warm-up. The warm-up lasts an eighth of the
    `total`, but at least 4 steps and at most 32.
    """
    rise = np.minimum((steps + 1) / np.clip(total / 8, 4, 32), 1)
    return np.asarray(rise * (1 + np.cos(np.pi * steps / total)) / 2)


class _LoopState(NamedTuple):
    """The values that a block of Adam steps carries from each step to the next."""

    vector: Tensor
    moments: AdamMoments
    total_loss: Tensor

    def after_step(self, loss_and_gradient: Tensor, rate: Tensor) -> "_LoopState":
        """Returns the state after one step, given one vector of the loss and then its gradient."""
        vector, moments = adam_step(self.vector, loss_and_gradient[1:], self.moments, rate)
        return _LoopState(vector, moments, self.total_loss + loss_and_gradient[0])


class MinibatchAdam:
    """Minimises `loss(weights, minibatch)` over a bank of `paths` paths, `batch` at a time.

    On one device, a whole block of steps is one XLA program. On several devices, training is data
    parallel: each has its own copy of the weights and moments, and its own share of the paths. A
    step is then two XLA programs on each device, with an all-reduce of the gradient between them.
    """

    def __init__(
        self, loss: Callable[[Weights, Bank], Tensor], paths: int, batch: int, replicas: Replicas
    ) -> None:
        self.loss = loss
        self.replicas = replicas
        self.paths = replicas.share(paths)
        self.batch = replicas.share(min(batch, paths))
        self._compiled_block = compiled(self._block_on_one_device)
        self._compiled_gradient = compiled(self._loss_and_gradient)
        self._compiled_update = compiled(_LoopState.after_step)
        self._distributed_step = replicas.in_one_graph(self._step_on_replica)

    def __call__(
        self, weights: Weights, moments: AdamMoments, bank: Bank, rates: Array
    ) -> tuple[Weights, AdamMoments, float]:
        """Takes one step for each learning rate, and returns the weights, moments and mean loss.

        There may be at most `STEPS_PER_BLOCK` rates.
        """
        dtype = weights.trainable.dtype
        start = _LoopState(weights.trainable, moments, tf.constant(0, dtype))
        if self.replicas.count == 1:
            # Padding fixes the shape, so that a block of any length uses the same program.
            padded = tf.constant(np.pad(rates, (0, STEPS_PER_BLOCK - len(rates))), dtype)
            end = self._compiled_block(start, weights.fixed, bank, padded, tf.constant(len(rates)))
        else:
            # Each replica gets its own copy of the state, on its own device.
            copies, fixed = self.replicas.spread(lambda _: (start, weights.fixed))
            for rate in rates:
                copies = self._distributed_step(copies, fixed, bank, tf.constant(rate, dtype))
            end = self.replicas.strategy.experimental_local_results(copies)[0]  # All are equal.
        mean_loss = float(end.total_loss) / len(rates)
        return weights._replace(trainable=end.vector), end.moments, mean_loss

    def _step_on_replica(self, state: _LoopState, fixed: Any, bank: Bank, rate: Tensor) -> Any:
        """Takes one step on one replica, with the gradient averaged over all the replicas."""
        local = self._compiled_gradient(Weights(state.vector, fixed), bank, state.moments.count)
        average = tf.distribute.get_replica_context().all_reduce("MEAN", local)
        return self._compiled_update(state, average, rate)

    def _block_on_one_device(
        self, start: _LoopState, fixed: Any, bank: Bank, rates: Tensor, count: Tensor
    ) -> Any:
        """Returns the state after `count` steps. `fixed` holds the weights that are not trained."""

        def step(i: Tensor, state: _LoopState) -> Any:
            weights = Weights(state.vector, fixed)
            loss_and_gradient = self._loss_and_gradient(weights, bank, state.moments.count)
            return i + 1, state.after_step(loss_and_gradient, rates[i])

        return tf.while_loop(lambda i, _: i < count, step, (0, start), parallel_iterations=1)[1]

    def _loss_and_gradient(self, weights: Weights, bank: Bank, count: Tensor) -> Tensor:
        """Evaluates the loss on this replica's minibatch for Adam step number `count`.

        The result is one vector, the loss followed by its gradient, so one all-reduce serves both.
        """
        if self.batch < self.paths:
            # The paths are independent, so a minibatch of consecutive ones needs no shuffling. It
            # is gathered, because XLA would compile a slice again for each starting position.
            indices = (count * self.batch + np.arange(self.batch)) % self.paths
            bank = {
                name: tensor if tensor.shape[1] == 1 else tf.gather(tensor, indices, axis=1)
                for name, tensor in bank.items()
            }
        with tf.GradientTape() as tape:
            tape.watch(weights.trainable)
            loss = self.loss(weights, bank)
        return tf.concat([[loss], tape.gradient(loss, weights.trainable)], axis=0)
