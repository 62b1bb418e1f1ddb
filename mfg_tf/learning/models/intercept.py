"""What every model of the intercept provides."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from mfg_tf.base.arrays import Array, Tensor
from mfg_tf.base.backend import full_precision
from mfg_tf.euler.problem import Problem


class Intercept(keras.Model):
    """H[k](m): from `means [s, paths, dim]` at the `steps [s]` to `[s, paths, controls]`.

    A subclass splits the work into `encode`, which has nothing to train and so is done once for
    a bank of paths, and `decode`, which Adam differentiates.
    """

    follows_population = False
    """Whether `follow` must be told the moments of each iteration's means."""
    is_whole = False
    """Whether it must hold all of the intercept, and not only what a backbone leaves."""
    has_numpy = False
    """Whether `in_numpy` works on a copy of the weights, with no call to TensorFlow."""
    rows_a_call = 2**14

    def __init__(self, problem: Problem, scale: Array, dtype: str) -> None:
        super().__init__(name="intercept", dtype=dtype)
        steps, controls, self.dim = problem.steps, problem.controls, problem.dim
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

    def in_numpy(self) -> Callable[[int, Array], Array]:
        """The model at one step, from `[n, dim]` to `[n, controls]` in float64."""

        @full_precision()
        def at_step(step: int, means: Array) -> Array:
            parts = np.array_split(means.astype(self.dtype), len(means) // self.rows_a_call + 1)
            values = [self._traced(np.int32(step), part).numpy() for part in parts]
            return np.concatenate(values, dtype=float)

        return at_step

    @cached_property
    def _traced(self) -> Any:
        return tf.function(
            lambda step, means: self(means[None], step[None])[0],
            input_signature=[
                tf.TensorSpec([], tf.int32),
                tf.TensorSpec([None, self.dim], self.dtype),
            ],
            autograph=False,
        )

    def call(self, means: Tensor, steps: Tensor) -> Tensor:
        low, high = tf.unstack(tf.gather(self.bounds, steps, axis=1))
        values = self.decode(self.encode(means, steps), steps)
        return tf.where(values < low, low, tf.where(values > high, high, values))  # Keeps NaN.
