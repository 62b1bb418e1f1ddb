"""The whole feedback control as a Keras model, and its weights as plain tensors.

At time step k, a player in state x uses the control

    α = −(η[k] x + H[k](m))

where η is the gain, H is the intercept and m is the population's mean. In fictitious play, a
trained model is the whole of H. Newton's method trains only a residual:

    H[k](m) = offset[k] + slope[k] (m − centre[k]) + model(k, m − centre[k])

The affine part solves the game linearised about the population's paths, and is not trained. A run
folder calls it the *backbone*. So does a `Survey`, which holds what a small first simulation has
found, and from which the model is initialised.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from mfg_tf.base.arrays import Array, Tensor, apply, expand
from mfg_tf.config.schema import Resolved
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.walks import AffineIntercept
from mfg_tf.learning.models.hermite import Hermite
from mfg_tf.learning.models.intercept import Intercept, NumpyIntercept
from mfg_tf.learning.models.networks import StepNetworks, TimeNetwork, UserNetwork
from mfg_tf.learning.planning.survey import Survey
from mfg_tf.quadratic.terms import Policy

_MODEL_OF_KIND = {
    "mlp": TimeNetwork,
    "mlp_per_step": StepNetworks,
    "hermite": Hermite,
    "keras": UserNetwork,
}
"""The models of the intercept, by their values of the setting `model.kind`."""


class Weights(NamedTuple):
    """The values of a `Feedback`'s variables, as immutable tensors in the order of their names."""

    trainable: Tensor
    """All that Adam trains, flattened into one vector."""
    fixed: tuple[Tensor, ...]
    """The other variables, each in its own shape."""


class Feedback(keras.Model):
    """The feedback control, made of a `gain`, an `affine_part` and a model of the `intercept`.

    Adam does not update the Keras variables. Training passes `Weights` through pure functions,
    which evaluate the model inside `using`. So any state of the model can be kept, compared with
    another, or sent to another device.

    `dtype` is the precision of states and controls. It is float64 if there is an affine part. The
    intercept's model always has the config's precision.
    """

    rows_at_once = 2**19
    """The most steps × paths that `along` evaluates in one call. More would take more memory."""

    def __init__(self, problem: Problem, config: Resolved, survey: Survey) -> None:
        has_affine_part = config.method == "newton"
        super().__init__(name="feedback", dtype="float64" if has_affine_part else config.dtype)
        self.gain = Gain(problem, self.dtype, trainable=config.gain == "joint")
        self.intercept: Intercept = _MODEL_OF_KIND[config.model.kind](problem, config, survey)
        self.affine_part: AffinePart | NoAffinePart = NoAffinePart()
        if has_affine_part:
            initial = None if self.intercept.learns_whole_intercept else survey.backbone
            self.affine_part = AffinePart(problem, config.dtype, initial)
        self._problem = problem
        self._config = config
        self.widenings = 0
        """How many times the network's width has been doubled."""
        self.built = True

    @classmethod
    def restored(
        cls, problem: Problem, config: Resolved, arrays: Mapping[str, Array]
    ) -> "Feedback":
        """Builds a feedback from the `arrays` of a saved run."""
        model = cls(problem, config, Survey.blank(problem))
        model.restore(arrays)
        return model

    @property
    def named(self) -> dict[str, Any]:
        """Every weight, under the name that it has in a run folder."""
        named = {"gain": self.gain.values, "curvature": self.gain.curvature}
        named |= {f"intercept.{name}": weight for name, weight in self.intercept.named.items()}
        named |= {f"backbone.{name}": weight for name, weight in self.affine_part.named.items()}
        return named

    @property
    def gains(self) -> Tensor:
        """The gain η at every step, as a tensor. Inside `using`, that context supplies it."""
        return tf.identity(self.gain.values)

    def widen(self) -> None:
        """Doubles the width of a `TimeNetwork`, without changing the function that it computes."""
        narrower = self.intercept
        self._replace_network(self.widenings + 1)
        self.intercept.inherit(narrower)

    def _replace_network(self, widenings: int) -> None:
        """Installs a newly initialised `TimeNetwork`, 2^`widenings` times the configured width."""
        self.widenings = widenings
        self.intercept = TimeNetwork(
            self._problem, self._config, Survey.blank(self._problem), widenings
        )

    def intercepts(self, means: Tensor, steps: Tensor) -> Tensor:
        """Evaluates H `[s, paths, controls]` at `means [s, paths, dim]` and their `steps [s]`."""
        inputs = self.affine_part.centred(means, steps)
        return self.affine_part.added_to(self.intercept(inputs, steps), inputs, steps)

    def along(self, means: Tensor) -> Tensor:
        """Evaluates H along paths `means [steps, paths, dim]` that begin at the first step."""
        if means.shape[0] * means.shape[1] <= self.rows_at_once:
            return self.intercepts(means, np.arange(means.shape[0], dtype=np.int32))
        return tf.map_fn(
            lambda pair: self.intercepts(pair[0][None], pair[1][None])[0],
            (means, tf.range(means.shape[0])),
            fn_output_signature=tf.TensorSpec(
                [means.shape[1], self._problem.controls], means.dtype
            ),
        )

    def examples(self, means: Tensor, targets: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        """Turns `targets` for H at `means` into training examples for the intercept's model.

        Returns the model's features, and the outputs that it should give for them.
        """
        inputs = self.affine_part.centred(means, steps)
        features = self.intercept.encode(inputs, steps)
        return features, self.affine_part.removed_from(targets, inputs, steps)

    def _trainable_and_fixed(self) -> tuple[list[Any], list[Any]]:
        """Lists the variables in the order in which `Weights` holds their values."""
        ordered = [variable for _, variable in sorted(self.named.items())]
        trainable = [variable for variable in ordered if variable.trainable]
        fixed = [variable for variable in ordered if not variable.trainable]
        return trainable, fixed

    def read(self) -> Weights:
        """Copies the variables' current values."""
        trainable, fixed = self._trainable_and_fixed()
        vector = tf.concat([tf.reshape(variable, [-1]) for variable in trainable], axis=0)
        return Weights(vector, tuple(tf.identity(variable) for variable in fixed))

    def _variables_with_values(self, weights: Weights) -> list[tuple[Any, Tensor]]:
        """Pairs each variable with the value that it has in `weights`."""
        trainable, fixed = self._trainable_and_fixed()
        sizes = [math.prod(variable.shape) for variable in trainable]
        shaped = [
            tf.reshape(flat, variable.shape)
            for flat, variable in zip(tf.split(weights.trainable, sizes), trainable, strict=True)
        ]
        return list(zip(trainable + fixed, shaped + list(weights.fixed), strict=True))

    def write(self, weights: Weights) -> None:
        """Assigns `weights` to the variables."""
        for variable, value in self._variables_with_values(weights):
            variable.assign(value)

    def using(self, weights: Weights) -> Any:
        """Returns a context in which the model has these `weights`. No variable is assigned."""
        return keras.StatelessScope(self._variables_with_values(weights))

    def arrays(self) -> dict[str, Array]:
        """Returns every weight as a NumPy array, for saving in a run folder."""
        return {name: variable.numpy() for name, variable in self.named.items()}

    def restore(self, arrays: Mapping[str, Array]) -> None:
        """Assigns saved `arrays` to the variables, after resizing the network to their width."""
        if isinstance(self.intercept, TimeNetwork):
            model = self._config.model
            # The first layer was configured with `waves` sines, or with `width` if `waves` is 0.
            width_ratio = len(arrays["intercept.bias_0"]) // (model.waves or model.width)
            widenings = max(width_ratio.bit_length() - 1, 0)  # This is log₂ of the ratio.
            if widenings != self.widenings:
                self._replace_network(widenings)
        for name, variable in self.named.items():
            variable.assign(arrays[name])

    def policy(self) -> Policy:
        """Returns the feedback for NumPy, in float64. A later `write` may change its intercept."""
        intercept = self.affine_part.added_in_numpy(self.intercept.as_numpy())
        return Policy(expand(self.gain.values.numpy().astype(float), self._problem.dim), intercept)


class Gain(keras.Layer):
    """The gain η, and the curvature K of a player's cost, at each time step.

    `values` is η `[steps, controls, dim]`. `curvature` is K `[steps, controls, controls]`, the
    Hessian of the cost-to-go in the control, divided by the length of the step. A game is
    *isotropic* if the matrices of its drift and costs are multiples of the identity. Then so are η
    and K, which are held as `[steps, 1, 1]`.
    """

    def __init__(self, problem: Problem, dtype: str, trainable: bool) -> None:
        super().__init__(name="gain", dtype=dtype)
        rows, columns = (1, 1) if problem.is_isotropic else (problem.controls, problem.dim)
        self.values = self.add_weight(
            shape=[problem.steps, rows, columns], initializer="zeros", trainable=trainable
        )
        self.curvature = self.add_weight(
            shape=[problem.steps, rows, rows], initializer="zeros", trainable=False
        )
        self.curvature.assign(np.tile(np.eye(rows), [problem.steps, 1, 1]))
        self.built = True


class AffinePart(keras.Layer):
    """Holds the affine part of H, and converts to and from a model that uses `model_dtype`.

    The centre and the offset can be large, so they are applied in float64. The model then sees only
    small deviations, and can work in float32 even far from the origin. The weights start at zero,
    unless `initial` gives them.

    The methods take values `[s, paths, ·]` at the time steps with indices `steps [s]`.
    """

    def __init__(self, problem: Problem, model_dtype: str, initial: AffineIntercept | None) -> None:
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
        if initial:
            for name, weight in self.named.items():
                weight.assign(getattr(initial, name))
        self.built = True

    def added_in_numpy(self, residual: NumpyIntercept) -> NumpyIntercept:
        """Returns H as a NumPy function, given the model of the `residual` as one."""
        affine = AffineIntercept(**{name: weight.numpy() for name, weight in self.named.items()})
        return lambda step, means: affine(step, means) + residual(step, means - affine.centre[step])

    def origin(self) -> Any:
        """Returns the first step's centre: the state at which an intercept's size is measured."""
        return self.named["centre"].numpy()[0, 0]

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


class NoAffinePart:
    """Replaces `AffinePart` in fictitious play, where the model is the whole intercept.

    Every conversion is the identity, so the model's input is the mean itself.
    """

    def __init__(self) -> None:
        self.named: dict[str, Any] = {}

    def added_in_numpy(self, residual: NumpyIntercept) -> NumpyIntercept:
        return residual

    def origin(self) -> float:
        return 0.0

    def centred(self, means: Tensor, steps: Tensor) -> Tensor:
        return means

    def added_to(self, outputs: Tensor, inputs: Tensor, steps: Tensor) -> Tensor:
        return outputs

    def removed_from(self, intercepts: Tensor, inputs: Tensor, steps: Tensor) -> Tensor:
        return intercepts
