"""A feedback as a SavedModel, which plain TensorFlow can serve."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import tensorflow as tf

from mfg_tf.base.arrays import Tensor, apply, compact
from mfg_tf.base.errors import InputError, RunError
from mfg_tf.config.schema import Config, Resolved
from mfg_tf.euler.problem import control
from mfg_tf.euler.walks import AffineIntercept
from mfg_tf.learning.models.model import Feedback
from mfg_tf.solutions.extrapolation import Extrapolated
from mfg_tf.solutions.solution import Solution
from mfg_tf.storage.files import OutputFolder, reporting_failure


def export(solution: Solution, config: Config, directory: Path) -> None:
    """Writes to a new or empty `directory`. Each regime goes in a subfolder named by its number.

    The folder has a ledger only until the export is whole. So an export that was cut short can be
    repeated, while a finished one, which may be in service, is the user's and is never replaced.
    """
    output = OutputFolder(directory, "folder", ledger_name=".mfg_tf-unfinished-export")
    leftovers = output.file_names()
    if directory.is_file() or not all(map(output.owns, leftovers)):
        raise InputError(f"{directory} already holds something; export to a new folder")
    output.check(["saved_model.pb"])
    with reporting_failure(directory), tempfile.TemporaryDirectory() as scratch:
        _save(solution, config, Path(scratch))
        for name in leftovers:
            output.remove(name)
        for path in sorted(Path(scratch).rglob("*"), reverse=True):
            if path.is_file():
                output.write(path.relative_to(scratch).as_posix(), path.read_bytes())
        output.ledger.unlink()


def _save(solution: Solution, config: Config, directory: Path) -> None:
    chain = solution.form.chain
    paths = [directory / str(number) for number in chain.numbers] if chain else [directory]
    for path, regime in zip(paths, solution.in_regimes, strict=True):
        module = _module(regime, config)
        signatures = {"serving_default": module.control, "intercept": module.intercept}
        try:
            tf.saved_model.save(module, os.fspath(path), signatures)
        except tf.errors.OpError as error:
            raise RunError(
                f"cannot write {path}: {error.message.splitlines()[0]}; make room or fix the "
                "permissions, and export again"
            ) from error


def _affine(intercept: AffineIntercept) -> Callable[[Tensor, Tensor], Tensor]:
    def values(step: Tensor, means: Tensor) -> Tensor:
        centre, offset, slope = (tf.gather(one, step) for one in vars(intercept).values())
        return offset + apply(slope, means - centre)

    return values


def _intercepts(solution: Solution, config: Config) -> Callable[[Tensor, Tensor], Tensor]:
    """h at a step and some means, in float64."""
    if isinstance(solution, Extrapolated):
        parts = _intercepts(solution.stepped, config), _affine(solution.correction.intercept)
        return lambda step, means: parts[0](step, means) + parts[1](step, means)
    if isinstance(affine := solution.policy.intercept, AffineIntercept):
        return _affine(affine)
    model = Feedback.restored(solution.problem, Resolved(config), solution.arrays)
    weights = model.read()

    def learnt(step: Tensor, means: Tensor) -> Tensor:
        with model.using(weights):
            values = model.intercepts(tf.cast(means, model.dtype)[None], step[None])
        return tf.cast(values[0], tf.float64)

    return learnt


def _module(solution: Solution, config: Config) -> Any:
    chosen, with_prices = slice(solution.form.n_player_controls), _intercepts(solution, config)
    gain, dtype = compact(solution.policy.gain[:, chosen]), config.dtype

    def intercepts(step: Tensor, means: Tensor) -> Tensor:
        return with_prices(step, means)[..., chosen]

    step, steps, dim = tf.TensorSpec([], tf.int32, "step"), len(gain), solution.form.dim
    states, means = (tf.TensorSpec([None, dim], dtype, name) for name in ("states", "means"))

    def checked(step: Tensor) -> Tensor:
        inside = tf.debugging.Assert((step >= 0) & (step < steps), ["step is out of range"])
        with tf.control_dependencies([inside]):
            return tf.identity(step)

    def intercept(step: Tensor, means: Tensor) -> Tensor:
        return tf.cast(intercepts(checked(step), tf.cast(means, tf.float64)), dtype)

    def controls(step: Tensor, states: Tensor, means: Tensor) -> Tensor:
        step, states, means = checked(step), *(tf.cast(one, tf.float64) for one in (states, means))
        return tf.cast(control(tf.gather(gain, step), states, intercepts(step, means)), dtype)

    module = tf.Module()
    module.intercept = tf.function(intercept, [step, means], autograph=False)
    module.control = tf.function(controls, [step, states, means], autograph=False)
    return module
