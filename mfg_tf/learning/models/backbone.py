"""The affine part of a learnt intercept, which leaves only a residual for the model to learn.

At time step k, a player in state x uses the control α = −(η x + H[k](m)), where η is the gain and
m is the population's mean. Newton's method splits the intercept H into two parts:

    H[k](m) = offset[k] + slope[k] (m − centre[k]) + model(k, m − centre[k])

The affine part is called the backbone. It solves the game linearised about the population's paths,
and it is not trained. Its centre and offset can be large, so they are applied in float64. The model
then sees only small deviations, and can work in float32 even far from the origin.
"""

from typing import Any

import keras
import tensorflow as tf

from mfg_tf.base.arrays import Tensor, apply
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.walks import AffineIntercept


class BackboneLayer(keras.Layer):
    """Holds the backbone in float64, and converts to and from a model that uses `model_dtype`.

    The methods take values `[s, paths, ·]` at the time steps with indices `steps [s]`.
    """

    def __init__(self, problem: Problem, model_dtype: str) -> None:
        super().__init__(name="backbone", dtype="float64")
        shapes = {
            "centre": [problem.steps, 1, problem.dim],
            "offset": [problem.steps, 1, problem.controls],
            "slope": [problem.steps, problem.controls, problem.dim],
        }
        self.model_dtype = model_dtype
        self.named = {
            name: self.add_weight(shape=shape, initializer="zeros", trainable=False, name=name)
            for name, shape in shapes.items()
        }
        self.built = True

    def assign(self, intercept: AffineIntercept) -> None:
        for name, weight in self.named.items():
            weight.assign(getattr(intercept, name))

    def as_numpy(self) -> AffineIntercept:
        return AffineIntercept(**{name: weight.numpy() for name, weight in self.named.items()})

    def origin(self) -> Tensor:
        """Returns the centre at the first step, about which an intercept's size is measured."""
        return self.named["centre"][0, 0]

    def _gather(self, name: str, steps: Tensor) -> Tensor:
        return tf.gather(self.named[name], steps)

    def centred(self, means: Tensor, steps: Tensor) -> Tensor:
        """Returns the model's inputs m − centre[k], in the model's precision."""
        return tf.cast(means - self._gather("centre", steps), self.model_dtype)

    def added_to(self, outputs: Tensor, inputs: Tensor, steps: Tensor) -> Tensor:
        """Returns the intercepts H, given the model's `outputs` at its centred `inputs`."""
        deviations = outputs + apply(self._gather("slope", steps), inputs)
        return self._gather("offset", steps) + tf.cast(deviations, tf.float64)

    def removed_from(self, intercepts: Tensor, inputs: Tensor, steps: Tensor) -> Tensor:
        """Returns the model outputs that would give these `intercepts`. It inverts `added_to`."""
        deviations = tf.cast(intercepts - self._gather("offset", steps), self.model_dtype)
        return deviations - apply(self._gather("slope", steps), inputs)


class NoBackbone:
    """Replaces `BackboneLayer` in fictitious play, where the model is the whole intercept.

    Every conversion is the identity, so the model's input is the mean itself.
    """

    def __init__(self) -> None:
        self.named: dict[str, Any] = {}

    def assign(self, intercept: AffineIntercept) -> None:
        raise TypeError("a feedback that is trained by best responses has no backbone")

    def as_numpy(self) -> None:
        return None

    def origin(self) -> float:
        return 0.0

    def centred(self, means: Tensor, steps: Tensor) -> Tensor:
        return means

    def added_to(self, outputs: Tensor, inputs: Tensor, steps: Tensor) -> Tensor:
        return outputs

    def removed_from(self, intercepts: Tensor, inputs: Tensor, steps: Tensor) -> Tensor:
        return intercepts
