"""A Keras model that the user supplies, used as the intercept of the feedback.

A player in state x uses the control α = −(η x + H(t, m)), where η is the gain, t is the time and m
is the population's mean. The setting `model.network` gives the user's own model of H.
"""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from mfg_tf.base.arrays import Tensor
from mfg_tf.base.errors import InputError, bad_value
from mfg_tf.euler.problem import Problem
from mfg_tf.learning.models.intercept import Intercept
from mfg_tf.learning.planning.survey import Survey


class UserNetwork(Intercept):
    """Trains a copy of the user's model, which maps rows (t, m) to intercepts.

    The inputs `[rows, 1 + dim]` and the outputs `[rows, controls]` are in the game's own units.
    """

    learns_whole_intercept = True

    def __init__(self, problem: Problem, network: Any, survey: Survey, dtype: str) -> None:
        super().__init__(problem, survey.scale, dtype)
        self.network = _reloaded_copy(network)
        self.times = self.fixed("times", problem.times[:-1, None, None])
        requirement = f"must map [n, {1 + problem.dim}] (t, then m) to [n, {problem.controls}]"
        try:
            shape = tuple(self.network(np.zeros([3, 1 + problem.dim], dtype)).shape)
        except (ValueError, TypeError, tf.errors.OpError) as error:
            raise bad_value("model.network", network, requirement) from error
        if shape != (3, problem.controls):
            raise bad_value("model.network", network, f"{requirement}, not to {list(shape)}")
        if {weight.dtype for weight in self.network.trainable_weights} != {dtype}:
            raise bad_value("model.network", network, f"needs trainable weights, all in {dtype}")
        self.named |= {f"network_{i}": weight for i, weight in enumerate(self.network.weights)}

    def encode(self, means: Tensor, steps: Tensor) -> Tensor:
        # Adding zero broadcasts each step's time over the paths.
        times = tf.gather(self.times, steps) + 0 * means[..., :1]
        return tf.concat([times, means], axis=-1)

    def decode(self, features: Tensor, steps: Tensor) -> Tensor:
        values = self.network(tf.reshape(features, [-1, features.shape[-1]]), training=False)
        return tf.reshape(values, [tf.shape(features)[0], tf.shape(features)[1], values.shape[-1]])


def _reloaded_copy(network: Any) -> Any:
    """Loads a `.keras` file in Keras's safe mode. A model in memory is first saved to one.

    `mfg_tf.load` reads the model in the same way. So a model that could not be loaded after the run
    is refused before any training.
    """
    if not isinstance(network, Path | keras.Model):
        raise bad_value("model.network", network, "needs a Keras model, or {file: model.keras}")
    try:
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            path = network if isinstance(network, Path) else Path(folder, "network.keras")
            if path.suffix != ".keras":  # Keras ignores safe mode for its older file formats.
                raise ValueError("not a .keras file")
            if not isinstance(network, Path):
                network.save(path)
            return keras.saving.load_model(path, compile=False, safe_mode=True)
    except (ValueError, TypeError, OSError, NotImplementedError) as error:
        raise InputError(
            f"model.network cannot be loaded safely ({str(error).splitlines()[0][:200]}); avoid "
            "Lambda layers, and register custom ones with keras.saving.register_keras_serializable"
        ) from error
