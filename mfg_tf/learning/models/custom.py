"""A user's own Keras model as the intercept."""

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
    """Wraps a copy of a model from rows `[t, m]` to intercepts, both in the game's own units."""

    is_whole = True

    def __init__(self, problem: Problem, network: Any, survey: Survey, dtype: str) -> None:
        super().__init__(problem, survey.scale, dtype)
        self.network = _copy(network)
        self.times = self.fixed("times", problem.times[:-1, None, None])
        wanted = f"must map [n, {1 + problem.dim}] (t, then m) to [n, {problem.controls}]"
        try:
            shape = tuple(self.network(np.zeros([3, 1 + problem.dim], dtype)).shape)
        except (ValueError, TypeError, tf.errors.OpError) as error:
            raise bad_value("model.network", network, wanted) from error
        if shape != (3, problem.controls):
            raise bad_value("model.network", network, f"{wanted}, not to {list(shape)}")
        if {weight.dtype for weight in self.network.trainable_weights} != {dtype}:
            raise bad_value("model.network", network, f"needs trainable weights, all in {dtype}")
        self.named |= {f"network_{i}": weight for i, weight in enumerate(self.network.weights)}

    def encode(self, means: Tensor, steps: Tensor) -> Tensor:
        return tf.concat([tf.gather(self.times, steps) + 0 * means[..., :1], means], axis=-1)

    def decode(self, codes: Tensor, steps: Tensor) -> Tensor:
        values = self.network(tf.reshape(codes, [-1, codes.shape[-1]]), training=False)
        return tf.reshape(values, [tf.shape(codes)[0], tf.shape(codes)[1], values.shape[-1]])


def _copy(network: Any) -> Any:
    """Reads the model back as `mfg_tf.load` will, so that one which cannot be is refused now."""
    if not isinstance(network, Path | keras.Model):
        raise bad_value("model.network", network, "needs a Keras model, or {file: model.keras}")
    try:
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            path = network if isinstance(network, Path) else Path(folder, "network.keras")
            if path.suffix != ".keras":  # The older formats ignore safe mode.
                raise ValueError("not a .keras file")
            if not isinstance(network, Path):
                network.save(path)
            return keras.saving.load_model(path, compile=False, safe_mode=True)
    except (ValueError, TypeError, OSError, NotImplementedError) as error:
        raise InputError(
            f"model.network cannot be loaded safely ({str(error).splitlines()[0][:200]}); avoid "
            "Lambda layers, and register custom ones with keras.saving.register_keras_serializable"
        ) from error
