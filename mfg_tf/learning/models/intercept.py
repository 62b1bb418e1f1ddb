"""The base class of the models that approximate the intercept of a feedback.

At time step k, a player in state x uses the control α = −(η[k] x + H[k](m)). The gain η solves a
Riccati equation. The intercept H is a function of the population's mean m, and must be learnt.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from mfg_tf.base.arrays import Array, Tensor
from mfg_tf.base.backend import full_precision
from mfg_tf.euler.problem import Problem

NumpyIntercept = Callable[[int, Array], Array]
"""A function from a step and means `[n, dim]` to H `[n, controls]`, in float64."""


class Intercept(keras.Model):
    """Maps `means [s, paths, dim]`, at the time steps `steps [s]`, to H `[s, paths, controls]`.

    A subclass implements `encode` and `decode`, and creates each weight with `learnt` or `fixed`.
    Every model has two fixed weights. `scale` is the typical size of an output, and `bounds` holds
    the lowest and highest output at each step. The bounds are infinite unless a learner sets them.
    """

    follows_population = False
    """Whether the learner must call `follow` with the moments of each iteration's means."""
    learns_whole_intercept = False
    """Whether the model must represent all of H, and not only the residual of an affine part."""
    evaluates_in_numpy = False
    """Whether `as_numpy` copies the weights, and then makes no call to TensorFlow."""
    rows_per_call = 2**14
    """The most means that `as_numpy` passes to TensorFlow at once, which bounds its memory."""

    def __init__(self, problem: Problem, scale: Array, dtype: str) -> None:
        super().__init__(name="intercept", dtype=dtype)
        self.dim = problem.dim
        self.named: dict[str, Any] = {}
        """Every weight, under the name that it has in a run folder."""
        self.scale = self.fixed("scale", np.array(scale))
        infinite = np.full([problem.steps, 1, problem.controls], np.inf)
        self.bounds = self.fixed("bounds", np.stack([-infinite, infinite]))
        self.built = True

    def fixed(self, name: str, value: Array) -> Any:
        """Creates a weight that is saved with the model, and that Adam does not change."""
        return self.learnt(name, value, trainable=False)

    def learnt(self, name: str, value: Array, trainable: bool = True) -> Any:
        """Creates a weight with an initial `value`. It is saved in a run folder under `name`."""
        weight = self.add_weight(
            shape=value.shape, initializer="zeros", trainable=trainable, name=name
        )
        weight.assign(value)
        self.named[name] = weight
        return weight

    def encode(self, means: Tensor, steps: Tensor) -> Tensor:
        """Computes features `[s, paths, ·]` of the means, using no trainable weight.

        The learner therefore computes them once for a set of paths, and not at every Adam step.
        """
        raise NotImplementedError

    def decode(self, features: Tensor, steps: Tensor) -> Tensor:
        """Maps the features from `encode` to intercepts. This is the part that Adam trains."""
        raise NotImplementedError

    def follow(self, centres: Array, covariances: Array) -> None:
        """Standardises the input by new moments of the means, and keeps the function unchanged.

        The `centres` are `[steps, dim]`, and the `covariances` are `[steps, dim, dim]`.
        """

    def as_numpy(self) -> NumpyIntercept:
        """Returns the model as a function of NumPy arrays, which evaluates it in TensorFlow."""

        @full_precision()
        def at_step(step: int, means: Array) -> Array:
            chunks = np.array_split(means.astype(self.dtype), len(means) // self.rows_per_call + 1)
            values = [self._traced(np.int32(step), chunk).numpy() for chunk in chunks]
            return np.concatenate(values, dtype=float)

        return at_step

    @cached_property
    def _traced(self) -> Any:
        """The model at one step, as a graph that is traced once for any number of means."""
        return tf.function(
            lambda step, means: self(means[None], step[None])[0],
            input_signature=[
                tf.TensorSpec([], tf.int32),
                tf.TensorSpec([None, self.dim], self.dtype),
            ],
            autograph=False,
        )

    def call(self, means: Tensor, steps: Tensor) -> Tensor:
        """Returns H, clipped to the `bounds` of each step."""
        low, high = tf.unstack(tf.gather(self.bounds, steps, axis=1))
        values = self.decode(self.encode(means, steps), steps)
        # Clipping by comparisons lets a NaN through, so that a diverged model is noticed.
        return tf.where(values < low, low, tf.where(values > high, high, values))
