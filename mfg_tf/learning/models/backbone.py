"""The affine part of an intercept, about which a model learns the rest."""

from typing import Any

import keras
import tensorflow as tf

from mfg_tf.base.arrays import Tensor, apply
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.walks import AffineIntercept


class BackboneLayer(keras.Layer):
    """offset[k] + slope[k] (m − centre[k]), held in float64, around a model of `model_dtype`."""

    def __init__(self, problem: Problem, model_dtype: str) -> None:
        super().__init__(name="backbone", dtype="float64")
        steps, dim, controls = problem.steps, problem.dim, problem.controls
        shapes = [steps, 1, dim], [steps, 1, controls], [steps, controls, dim]
        self.model_dtype = model_dtype
        self.named = {
            name: self.add_weight(shape=shape, initializer="zeros", trainable=False, name=name)
            for name, shape in zip(("centre", "offset", "slope"), shapes, strict=True)
        }
        self.built = True

    def take(self, intercept: AffineIntercept) -> None:
        for name, value in vars(intercept).items():
            self.named[name].assign(value)

    def in_numpy(self) -> AffineIntercept:
        return AffineIntercept(**{name: weight.numpy() for name, weight in self.named.items()})

    def origin(self) -> Tensor:
        """The state about which an intercept's size is measured: where the mean starts."""
        return self.named["centre"][0, 0]

    def _at(self, name: str, steps: Tensor) -> Tensor:
        return tf.gather(self.named[name], steps)

    def centred(self, means: Tensor, steps: Tensor) -> Tensor:
        """The model's inputs."""
        return tf.cast(means - self._at("centre", steps), self.model_dtype)

    def added_to(self, outputs: Tensor, inputs: Tensor, steps: Tensor) -> Tensor:
        moving = outputs + apply(self._at("slope", steps), inputs)
        return self._at("offset", steps) + tf.cast(moving, tf.float64)

    def removed_from(self, intercepts: Tensor, inputs: Tensor, steps: Tensor) -> Tensor:
        moving = tf.cast(intercepts - self._at("offset", steps), self.model_dtype)
        return moving - apply(self._at("slope", steps), inputs)


class NoBackbone:
    """In the paper's loop the model is the whole intercept, and reads the mean itself."""

    def __init__(self) -> None:
        self.named: dict[str, Any] = {}

    def take(self, intercept: AffineIntercept) -> None:
        raise TypeError("best responses have no backbone")

    def in_numpy(self) -> None:
        return None

    def origin(self) -> float:
        return 0.0

    def centred(self, means: Tensor, steps: Tensor) -> Tensor:
        return means

    def added_to(self, outputs: Tensor, inputs: Tensor, steps: Tensor) -> Tensor:
        return outputs

    def removed_from(self, intercepts: Tensor, inputs: Tensor, steps: Tensor) -> Tensor:
        return intercepts
