"""The intercept as a neural network of the whitened mean."""

import numpy as np
import tensorflow as tf

from mfg_tf.arrays import Array, Tensor
from mfg_tf.config.schema import Model
from mfg_tf.feedback.intercept import Intercept
from mfg_tf.game.model import Problem
from mfg_tf.planning.survey import Survey

_KNOTS = 12


def silu(x: Tensor) -> Tensor:
    return x * tf.sigmoid(x)


def wave(x: Tensor) -> Tensor:
    """A sine to within 0.02, as a polynomial: XLA vectorises that on a CPU, but not `sin`."""
    y = x / np.pi
    y -= tf.stop_gradient(2 * tf.floor(y / 2 + 0.5))
    return y * (1 - y * y) * (3.1 - 1.7 * y * y)


class _Network(Intercept):
    """The units that both networks share. They are set once, so the function never jumps."""

    def __init__(self, problem: Problem, model: Model, survey: Survey, dtype: str) -> None:
        super().__init__(problem.steps, problem.controls, survey.scale, dtype)
        self.centre = self.fixed("centre", survey.centre[:, None])
        self.directions = self.fixed("directions", survey.directions[:, : model.inputs])
        self.offset = self.fixed("offset", survey.offset[:, None])
        self.sharpness = self.fixed("sharpness", np.array(survey.sharpness))
        self.sizes = [model.inputs, *[model.width] * model.depth, problem.controls]

    def encode(self, means: Tensor, steps: Tensor) -> Tensor:
        return (means - tf.gather(self.centre, steps)) @ self.directions

    def in_game_units(self, outputs: Tensor, steps: Tensor) -> Tensor:
        return tf.gather(self.offset, steps) + outputs * self.scale

    def draw_layers(self, rng: np.random.Generator) -> list[tuple[Array, Array]]:
        """Initial kernels and biases. The last layer is zero."""
        kernels = [
            rng.standard_normal([fan_in, fan_out]) / np.sqrt(fan_in)
            for fan_in, fan_out in zip(self.sizes, self.sizes[1:], strict=False)
        ]
        biases = [np.zeros(size) for size in self.sizes[1:]]
        biases[0] = rng.standard_normal(self.sizes[1])
        kernels[-1] *= 0
        return list(zip(kernels, biases, strict=True))


class TimeNetwork(_Network):
    """One network for all steps, in which time sets each layer's biases and gains.

    The first layer is periodic, which learns an oscillating coupling in far fewer steps. The
    biases and gains are quadratic splines of time, so the intercept is smooth in time and every
    path informs every step. The knots crowd towards the horizon, where noise has yet to blur the
    couplings.
    """

    def __init__(
        self, problem: Problem, model: Model, survey: Survey, dtype: str, rng: np.random.Generator
    ) -> None:
        super().__init__(problem, model, survey, dtype)
        self.splines = self.fixed("splines", _splines(problem.steps))
        knots = self.splines.shape[1]
        self.stack = [
            (
                self.learnt(f"kernel_{i}", kernel),
                self.learnt(f"bias_{i}", bias),
                self.learnt(f"timing_{i}", np.zeros([knots, 2 * len(bias)])),
            )
            for i, (kernel, bias) in enumerate(self.draw_layers(rng))
        ]
        self.linear = self.learnt("linear", np.zeros([knots, model.inputs, problem.controls]))

    def decode(self, codes: Tensor, steps: Tensor) -> Tensor:
        splines, units = tf.gather(self.splines, steps), codes
        for i, (kernel, bias, timing) in enumerate(self.stack):
            gain, shift = tf.split((splines @ timing)[:, None], 2, axis=-1)
            units = tf.tensordot(units, kernel, 1) * (1 + gain) + (bias + shift)
            if i == 0:
                units = wave(units * self.sharpness)
            elif i < len(self.stack) - 1:
                units = silu(units)
        return self.in_game_units(units + codes @ tf.tensordot(splines, self.linear, 1), steps)


class StepNetworks(_Network):
    """The paper's model: a network of its own at each step, all evaluated in one product."""

    def __init__(
        self, problem: Problem, model: Model, survey: Survey, dtype: str, rng: np.random.Generator
    ) -> None:
        super().__init__(problem, model, survey, dtype)
        copies = [problem.steps, 1, 1]
        self.stack = [
            (
                self.learnt(f"kernel_{i}", np.tile(kernel, copies)),
                self.learnt(f"bias_{i}", np.tile(bias, copies)),
            )
            for i, (kernel, bias) in enumerate(self.draw_layers(rng))
        ]

    def decode(self, codes: Tensor, steps: Tensor) -> Tensor:
        units = codes
        for i, (kernel, bias) in enumerate(self.stack):
            units = (silu(units) if i else units) @ tf.gather(kernel, steps) + tf.gather(
                bias, steps
            )
        return self.in_game_units(units, steps)


def _splines(steps: int) -> Array:
    """Quadratic B-splines `[steps, knots]`, evenly spaced in the square root of the time left."""
    knots = min(_KNOTS, steps + 2)
    root = np.sqrt(np.arange(steps, 0, -1))
    position = (root - 1) / (root[0] - 1 or 1) * (knots - 2) + 0.5
    distance = np.abs(position[:, None] - np.arange(knots))
    return np.where(distance < 0.5, 0.75 - distance**2, np.maximum(1.5 - distance, 0) ** 2 / 2)
