"""What every model of the intercept provides."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from mfg_tf.arrays import Array, Tensor


class Intercept(keras.Model):
    """H[k](m): from `means [s, paths, dim]` at the `steps [s]` to `[s, paths, controls]`.

    A subclass splits the work into `encode`, which has nothing to train and so is done once for
    a bank of paths, and `decode`, which Adam differentiates.
    """

    follows_population = False
    """Whether `follow` must be told the moments of each iteration's means."""
    is_whole = False
    """Whether it must hold all of the intercept, and not only what a backbone leaves."""

    def __init__(self, steps: int, controls: int, scale: float, dtype: str) -> None:
        super().__init__(name="intercept", dtype=dtype)
        self.named: dict[str, Any] = {}
        """Every weight, under the name that it has in a run folder."""
        self.scale = self.fixed("scale", np.array(scale))
        self.bounds = self.fixed(
            "bounds", np.full([2, steps, 1, controls], np.inf) * [[[[-1]]], [[[1]]]]
        )
        self.built = True

    def fixed(self, name: str, value: Array) -> Any:
        return self.learnt(name, value, trainable=False)

    def learnt(self, name: str, value: Array, trainable: bool = True) -> Any:
        weight = self.add_weight(
            shape=value.shape, initializer="zeros", trainable=trainable, name=name
        )
        weight.assign(value)
        self.named[name] = weight
        return weight

    def encode(self, means: Tensor, steps: Tensor) -> Tensor:
        raise NotImplementedError

    def decode(self, codes: Tensor, steps: Tensor) -> Tensor:
        raise NotImplementedError

    def follow(self, centres: Array, covariances: Array) -> None:
        """Moves the input's standardisation to these moments, and keeps the function."""

    def silence(self) -> None:
        """Makes the output 0, for a model whose offset is a backbone's."""
        self.scale.assign(0)

    def call(self, means: Tensor, steps: Tensor) -> Tensor:
        low, high = tf.unstack(tf.gather(self.bounds, steps, axis=1))
        values = self.decode(self.encode(means, steps), steps)
        return tf.where(values < low, low, tf.where(values > high, high, values))  # Keeps NaN.
