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

    def along(self, means: Tensor) -> Tensor:
        """H at every step of `means [steps, paths, dim]`, a step at a time to stay in the cache."""
        shape = [means.shape[1], self.bounds.shape[-1]]
        return tf.map_fn(
            lambda pair: self(pair[0][None], pair[1][None])[0],
            (means, tf.range(means.shape[0])),
            fn_output_signature=tf.TensorSpec(shape, means.dtype),
        )

    def call(self, means: Tensor, steps: Tensor) -> Tensor:
        low, high = tf.unstack(tf.gather(self.bounds, steps, axis=1))
        values = self.decode(self.encode(means, steps), steps)
        return tf.where(values < low, low, tf.where(values > high, high, values))  # Keeps NaN.
