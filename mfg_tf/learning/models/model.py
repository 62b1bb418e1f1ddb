"""The whole feedback α = −(η x + H(m)) as a Keras model, and its weights as plain tensors."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from mfg_tf.base.arrays import Array, Tensor, expand
from mfg_tf.config.schema import Resolved
from mfg_tf.euler.problem import Problem, control
from mfg_tf.learning.models.backbone import BackboneLayer, NoBackbone
from mfg_tf.learning.models.custom import UserNetwork
from mfg_tf.learning.models.hermite import Hermite
from mfg_tf.learning.models.intercept import Intercept
from mfg_tf.learning.models.networks import StepNetworks, TimeNetwork
from mfg_tf.learning.planning.survey import Survey
from mfg_tf.quadratic.terms import Policy


class Weights(NamedTuple):
    """A model's state as immutable tensors: all that Adam moves in one vector, and the rest."""

    trainable: Tensor
    fixed: tuple[Tensor, ...]


class Gain(keras.Model):
    """η `[steps, controls, dim]`, or one scalar a step in an isotropic game.

    `curvature` is K, the cost's Hessian in the control divided by Δ, which the probe also finds.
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

    def take(self, values: Array, curvature: Array) -> None:
        self.values.assign(values)
        self.curvature.assign(curvature)

    def call(self, steps: Tensor) -> Tensor:
        return tf.gather(self.values, steps)


class Feedback(keras.Model):
    """A gain, and an intercept that is the `backbone`'s plus a model's.

    Training never touches the variables. It passes `Weights` through pure functions that call
    the model inside `using`, so a state can be kept, compared, or sent to another device.

    Its `dtype` is that of states and controls. About a backbone it is float64, and the model, in
    the config's precision, sees only what is small: the gap to the backbone's centre.
    """

    rows_at_once = 2**19

    def __init__(self, problem: Problem, config: Resolved, survey: Survey) -> None:
        has_backbone = config.method == "newton"
        super().__init__(name="feedback", dtype="float64" if has_backbone else config.dtype)
        self.dim, self.controls = problem.dim, problem.controls
        self.gain = Gain(problem, self.dtype, trainable=config.gain == "joint")
        self.intercept = _intercept(problem, config, survey)
        self.backbone = BackboneLayer(problem, config.dtype) if has_backbone else NoBackbone()
        if survey.backbone and not self.intercept.is_whole:
            self.backbone.take(survey.backbone)
        self._problem, self._config, self.widenings = problem, config, 0
        self.built = True

    @classmethod
    def restored(
        cls, problem: Problem, config: Resolved, arrays: Mapping[str, Array]
    ) -> "Feedback":
        model = cls(problem, config, Survey.blank(problem))
        model.restore(arrays)
        return model

    @property
    def named(self) -> dict[str, Any]:
        """Every weight, under the name that it has in a run folder."""
        named = {"gain": self.gain.values, "curvature": self.gain.curvature}
        for part in ("intercept", "backbone"):
            named |= {f"{part}.{name}": one for name, one in getattr(self, part).named.items()}
        return named

    def widen(self) -> None:
        """Doubles the units of a `TimeNetwork`, and keeps its function."""
        narrower = self.intercept
        self._resize(self.widenings + 1)
        self.intercept.inherit(narrower)

    def _resize(self, widenings: int) -> None:
        (problem, config), self.widenings = (self._problem, self._config), widenings
        model, rng = (
            config.model.widened(widenings),
            np.random.default_rng([config.seed, widenings]),
        )
        self.intercept = TimeNetwork(problem, model, Survey.blank(problem), config.dtype, rng)

    def call(self, step: Tensor, states: Tensor, means: Tensor) -> Tensor:
        return control(self.gain(step), states, self.intercepts(means[None], step[None])[0])

    def intercepts(self, means: Tensor, steps: Tensor) -> Tensor:
        """H `[s, paths, controls]` at `means [s, paths, dim]` and their `steps [s]`."""
        inputs = self.backbone.centred(means, steps)
        return self.backbone.added_to(self.intercept(inputs, steps), inputs, steps)

    def along(self, means: Tensor) -> Tensor:
        """H at every step of `means [steps, paths, dim]`: a step at a time, if they are many."""
        if means.shape[0] * means.shape[1] <= self.rows_at_once:
            return self.intercepts(means, np.arange(means.shape[0], dtype=np.int32))
        return tf.map_fn(
            lambda pair: self.intercepts(pair[0][None], pair[1][None])[0],
            (means, tf.range(means.shape[0])),
            fn_output_signature=tf.TensorSpec([means.shape[1], self.controls], means.dtype),
        )

    def examples(self, means: Tensor, targets: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        """The model's codes and outputs, for H to equal `targets` at `means`."""
        inputs = self.backbone.centred(means, steps)
        return self.intercept.encode(inputs, steps), self.backbone.removed_from(
            targets, inputs, steps
        )

    def _variables_by_role(self) -> tuple[list[Any], list[Any]]:
        ordered = [one for _, one in sorted(self.named.items())]
        return [one for one in ordered if one.trainable], [
            one for one in ordered if not one.trainable
        ]

    def read(self) -> Weights:
        trainable, fixed = self._variables_by_role()
        vector = tf.concat([tf.reshape(one, [-1]) for one in trainable], axis=0)
        return Weights(vector, tuple(tf.identity(one) for one in fixed))

    def _pairs(self, weights: Weights) -> list[tuple[Any, Tensor]]:
        trainable, fixed = self._variables_by_role()
        parts = tf.split(weights.trainable, [int(np.prod(one.shape)) for one in trainable])
        shaped = [tf.reshape(part, one.shape) for part, one in zip(parts, trainable, strict=True)]
        return list(zip(trainable + fixed, shaped + list(weights.fixed), strict=True))

    def write(self, weights: Weights) -> None:
        for variable, value in self._pairs(weights):
            variable.assign(value)

    def using(self, weights: Weights) -> Any:
        """A context in which the model has these `weights`."""
        return keras.StatelessScope(self._pairs(weights))

    def arrays(self) -> dict[str, Array]:
        return {name: variable.numpy() for name, variable in self.named.items()}

    def restore(self, arrays: Mapping[str, Array]) -> None:
        """Takes the `arrays`, and the width that they have."""
        if isinstance(self.intercept, TimeNetwork):
            model = self._config.model
            ratio = len(arrays["intercept.bias_0"]) // (model.waves or model.width)
            if (widenings := max(ratio.bit_length() - 1, 0)) != self.widenings:
                self._resize(widenings)
        for name, variable in self.named.items():
            variable.assign(arrays[name])

    def policy(self) -> Policy:
        """The feedback in NumPy, in float64. It holds until the next write to the model."""
        learnt = self.intercept.in_numpy()
        backbone = self.backbone.in_numpy()

        def intercept(step: int, means: Array) -> Array:
            if backbone is None:
                return learnt(step, means)
            return backbone(step, means) + learnt(step, means - backbone.centre[step])

        return Policy(expand(self.gain.values.numpy().astype(float), self.dim), intercept)


def _intercept(problem: Problem, config: Resolved, survey: Survey) -> Intercept:
    model = config.model
    if model.kind == "hermite":
        return Hermite(problem, model, survey, config.dtype)
    if model.kind == "keras":
        return UserNetwork(problem, model.network, survey, config.dtype)
    network = TimeNetwork if model.kind == "mlp" else StepNetworks
    return network(problem, model, survey, config.dtype, np.random.default_rng(config.seed))
