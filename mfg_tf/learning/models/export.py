"""A feedback as a SavedModel, which plain TensorFlow can serve."""

import contextlib
import os
import shutil
from pathlib import Path
from typing import Any

import tensorflow as tf

from mfg_tf.arrays import Tensor
from mfg_tf.errors import InputError, RunError
from mfg_tf.learning.models.model import Feedback


def export(model: Feedback, dtype: str, directory: Path) -> None:
    """If it fails, it leaves nothing in the way of another try."""
    existed = directory.exists()
    if existed and (directory.is_file() or any(directory.iterdir())):
        raise InputError(f"{directory} already holds something; export to a new folder")
    module = _module(model, dtype)
    signatures = {"serving_default": module.control, "intercept": module.intercept}
    try:
        tf.saved_model.save(module, os.fspath(directory), signatures)
    except BaseException as error:
        for part in directory.iterdir() if directory.is_dir() else ():
            shutil.rmtree(part) if part.is_dir() else part.unlink()
        if not existed:
            with contextlib.suppress(OSError):
                directory.rmdir()
        if not isinstance(error, OSError | tf.errors.OpError):
            raise
        cause = str(getattr(error, "message", error)).splitlines()[0]
        raise RunError(
            f"cannot write {directory}: {cause}; make room or fix the permissions, and export again"
        ) from error


def _module(model: Feedback, dtype: str) -> Any:
    weights, step = model.read(), tf.TensorSpec([], tf.int32, "step")
    steps = model.gain.values.shape[0]
    states, means = (tf.TensorSpec([None, model.dim], dtype, name) for name in ("states", "means"))

    def checked(step: Tensor) -> Tensor:
        inside = tf.debugging.Assert((step >= 0) & (step < steps), ["step is out of range"])
        with tf.control_dependencies([inside]):
            return tf.identity(step)

    def intercept(step: Tensor, means: Tensor) -> Tensor:
        with model.using(weights):
            values = model.intercepts(tf.cast(means, model.dtype)[None], checked(step)[None])
        return tf.cast(values[0], dtype)

    def controls(step: Tensor, states: Tensor, means: Tensor) -> Tensor:
        with model.using(weights):
            return tf.cast(model(checked(step), states, means), dtype)

    module = tf.Module()
    module.intercept = tf.function(intercept, [step, means], autograph=False)
    module.control = tf.function(controls, [step, states, means], autograph=False)
    return module
