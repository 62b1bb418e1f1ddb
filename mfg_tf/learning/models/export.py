"""Exports a feedback as a TensorFlow SavedModel, which can be served without this package.

At time step k, a player in state x uses the control α = −(η[k] x + h[k](m)), where η is the gain,
h is the intercept and m is the population's mean. The SavedModel has two functions:

    control(step, states, means)    returns α, and is the default serving signature
    intercept(step, means)          returns h

`step` is a scalar, `states` and `means` are `[rows, dim]`, and the results are `[rows, controls]`.
"""

import contextlib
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
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.learning.models.feedback import Feedback
from mfg_tf.storage.files import OutputFolder, reporting_failure

_GRAPH = "saved_model.pb"
_InterceptFunction = Callable[[Tensor, Tensor], Tensor]
"""Maps a step and means `[rows, dim]` to intercepts `[rows, controls]`, in float64."""


def export(solution: LinearFeedback, config: Config, directory: Path) -> None:
    """Writes the SavedModel to a `directory` that is new, empty, or holds an earlier export.

    A game with regimes gets one SavedModel for each, in a subfolder named by the regime's number.

    An earlier export, whole or interrupted, is replaced. A file that the user has added or edited
    is never touched, and if it is in the way, the export is refused before anything has changed.
    """
    # The ledger is a hidden file that lists what was written here. An export's ledger has its own
    # name, so the files of a run are never mistaken for an earlier export.
    output = OutputFolder(directory, "folder", ledger_name=".mfg_tf-exported")
    if directory.is_file() or (output.file_names() and not output.ledger.exists()):
        raise InputError(f"{directory} already holds something; export to a new folder")
    output.check([_GRAPH])  # This refuses to write over a file of the user's.
    with reporting_failure(directory), tempfile.TemporaryDirectory() as scratch:
        _save(solution, config, Path(scratch))
        names = OutputFolder(Path(scratch)).file_names()
        output.check(names)
        # Graphs are removed first and written last, so an interrupted export never leaves a graph
        # beside the variables of another export.
        for name in sorted(output.file_names(), key=_is_graph, reverse=True):
            output.remove(name)
            with contextlib.suppress(OSError):  # The subfolder is not empty yet.
                os.removedirs((directory / name).parent)
        for name in sorted(names, key=_is_graph):
            output.write(name, Path(scratch, name).read_bytes())


def _is_graph(name: str) -> bool:
    return Path(name).name == _GRAPH


def _save(solution: LinearFeedback, config: Config, directory: Path) -> None:
    """Saves the feedback of each regime under `directory`."""
    chain = solution.form.chain  # It is the Markov chain of the regimes, if the game has any.
    paths = [directory / str(number) for number in chain.numbers] if chain else [directory]
    for path, regime in zip(paths, solution.in_regimes, strict=True):
        module = _serving_module(regime, config)
        signatures = {"serving_default": module.control, "intercept": module.intercept}
        try:
            tf.saved_model.save(module, os.fspath(path), signatures)
        except tf.errors.OpError as error:
            raise RunError(
                f"cannot write {path}: {error.message.splitlines()[0]}; make room or fix the "
                "permissions, and export again"
            ) from error


def _affine_function(intercept: AffineIntercept) -> _InterceptFunction:
    """Expresses h[k](m) = offset[k] + slope[k] (m − centre[k]) in TensorFlow."""

    def affine(step: Tensor, means: Tensor) -> Tensor:
        slope_term = apply(
            tf.gather(intercept.slope, step), means - tf.gather(intercept.centre, step)
        )
        return tf.gather(intercept.offset, step) + slope_term

    return affine


def _intercept_function(solution: LinearFeedback, config: Config) -> _InterceptFunction:
    """Expresses the intercept in TensorFlow, whether it is affine, learnt or extrapolated."""
    if solution.added_intercept:
        # Extrapolation to continuous time has added an affine correction to the grid's intercept.
        on_grid = _intercept_function(solution.before_extrapolation, config)
        correction = _affine_function(solution.added_intercept)
        return lambda step, means: on_grid(step, means) + correction(step, means)
    intercept = solution.policy.intercept
    if isinstance(intercept, AffineIntercept):
        return _affine_function(intercept)
    model = Feedback.restored(solution.problem, Resolved(config), solution.arrays)
    weights = model.read()

    def learnt(step: Tensor, means: Tensor) -> Tensor:
        with model.using(weights):
            values = model.intercepts(tf.cast(means, model.dtype)[None], step[None])
        return tf.cast(values[0], tf.float64)

    return learnt


def _serving_module(solution: LinearFeedback, config: Config) -> Any:
    """Builds the `tf.Module` to save. It takes and returns tensors of the config's dtype."""
    # The solvers treat prices as further controls. Only the players' controls are exported.
    player_controls = slice(solution.form.n_player_controls)
    intercepts_with_prices = _intercept_function(solution, config)
    # `compact` stores a multiple of the identity as a scalar.
    gain = compact(solution.policy.gain[:, player_controls])
    dtype = config.dtype
    n_steps = len(gain)

    def intercepts(step: Tensor, means: Tensor) -> Tensor:
        return intercepts_with_prices(step, tf.cast(means, tf.float64))[..., player_controls]

    def checked(step: Tensor) -> Tensor:
        """Returns `step`, and makes the served graph fail if it is out of range."""
        in_range = tf.debugging.Assert((step >= 0) & (step < n_steps), ["step is out of range"])
        with tf.control_dependencies([in_range]):
            return tf.identity(step)

    def intercept(step: Tensor, means: Tensor) -> Tensor:
        return tf.cast(intercepts(checked(step), means), dtype)

    def controls(step: Tensor, states: Tensor, means: Tensor) -> Tensor:
        step = checked(step)
        states = tf.cast(states, tf.float64)
        return tf.cast(control(tf.gather(gain, step), states, intercepts(step, means)), dtype)

    step_spec = tf.TensorSpec([], tf.int32, "step")
    states_spec = tf.TensorSpec([None, solution.form.dim], dtype, "states")
    means_spec = tf.TensorSpec([None, solution.form.dim], dtype, "means")
    module = tf.Module()
    module.intercept = tf.function(intercept, [step_spec, means_spec], autograph=False)
    module.control = tf.function(controls, [step_spec, states_spec, means_spec], autograph=False)
    return module
