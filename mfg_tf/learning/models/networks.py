"""The intercept as a neural network of the whitened mean."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from mfg_tf.base.arrays import Array, Tensor, is_numpy
from mfg_tf.config.schema import Model
from mfg_tf.euler.problem import Problem
from mfg_tf.language.operations import operate, take
from mfg_tf.learning.models.intercept import Intercept
from mfg_tf.learning.planning.survey import Survey


def silu(x: Tensor) -> Tensor:
    if not is_numpy(x):
        return x * tf.sigmoid(x)
    half = x / 2
    return half + half * np.tanh(half)


def wave(x: Tensor) -> Tensor:
    """A sine to within 0.02, as a polynomial: XLA vectorises that on a CPU, but not `sin`."""
    turns = x * (0.5 / np.pi)
    turns -= np.rint(turns) if is_numpy(x) else tf.floor(turns + 0.5)
    square = turns * turns
    return turns * (6.2 + square * (54.4 * square - 38.4))


class _Network(Intercept):
    """The units that both networks share. They are set once, so the function never jumps."""

    def __init__(self, problem: Problem, model: Model, survey: Survey, dtype: str) -> None:
        super().__init__(problem, survey.scale, dtype)
        self.centre = self.fixed("centre", survey.centre[:, None])
        self.directions = self.fixed("directions", survey.directions[:, : model.inputs])
        self.offset = self.fixed("offset", survey.offset[:, None])
        self.sharpness = self.fixed("sharpness", np.array(survey.sharpness))
        hidden = [model.waves or model.width, *[model.width] * (model.depth - 1)]
        self.sizes = [model.inputs, *hidden, problem.controls]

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
    couplings. For ever there is one knot, so the intercept is stationary.

    With `model.waves`, the first layer also feeds the output directly, since a narrow layer cannot
    pass on what happens in many directions. Each of its units then has a second harmonic: the
    mean's own drift bends every wave, and Adam would be slow to find that direction a second time.
    """

    has_numpy = True
    knots, broad_knots = 12, 4
    numbers_in_cache = 2**15

    def __init__(
        self, problem: Problem, model: Model, survey: Survey, dtype: str, rng: np.random.Generator
    ) -> None:
        super().__init__(problem, model, survey, dtype)
        self.splines = self.fixed("splines", _splines(problem, self.knots))
        knots, layers = self.splines.shape[1], self.draw_layers(rng)
        if model.waves and survey.ridges is not None and len(survey.ridges) == model.inputs:
            layers[0] = _along(survey.ridges, layers[0][0], rng), layers[0][1]
            self.sharpness.assign(1)  # The ridges have their own frequencies.
        for i, (kernel, bias) in enumerate(layers):
            self.learnt(f"kernel_{i}", kernel)
            self.learnt(f"bias_{i}", bias)
            self.learnt(f"timing_{i}", np.zeros([knots, 2 * len(bias)]))
        if model.waves:
            self.learnt("harmonics", np.zeros([knots, 2 * model.waves]))
            if model.depth > 1:
                self.learnt("direct", np.zeros([model.waves, problem.controls]))
            # A large matrix at every knot would fit mostly noise.
            knots = self.fixed("broad_splines", _splines(problem, self.broad_knots)).shape[1]
        self.learnt("linear", np.zeros([knots, model.inputs, problem.controls]))

    def inherit(self, narrower: "TimeNetwork") -> None:
        """Becomes the same function. The new units feed none of the old ones yet."""
        for name, weight in self.named.items():
            old, new = narrower.named[name].numpy(), weight.numpy()
            if name.startswith("timing") or name == "harmonics":  # Two halves, side by side.
                old, new = (one.reshape(len(one), 2, -1) for one in (old, new))
            elif name == "kernel_0":  # A random direction is of little use among many.
                new = new / 2 + np.tile(old, new.shape[1] // old.shape[1])
            elif name.startswith("kernel"):
                new[:, : old.shape[1]] = 0
            new = np.array(new)
            new[tuple(map(slice, old.shape))] = old
            weight.assign(new.reshape(weight.shape))

    def decode(self, codes: Tensor, steps: Tensor) -> Tensor:
        def times(units: Tensor, kernel: Tensor) -> Tensor:
            return tf.tensordot(units, kernel, axes=1)

        weights = {name: tf.identity(weight) for name, weight in self.named.items()}
        return self.in_game_units(_Layers.at(weights, steps)(codes, times), steps)

    def in_numpy(self) -> Callable[[int, Array], Array]:
        """A verdict makes thousands of small calls, and each costs TensorFlow a millisecond."""
        w = {name: weight.numpy() for name, weight in self.named.items()}
        layers_at = cache(lambda step: _Layers.at(w, np.array([step])))
        rows = max(self.numbers_in_cache // max(self.sizes), 256)

        def at_step(step: int, means: Array) -> Array:
            codes = (means.astype(self.dtype) - w["centre"][step]) @ w["directions"]
            parts = [codes[None, i : i + rows] for i in range(0, max(len(codes), 1), rows)]
            outputs = np.hstack([layers_at(step)(part, np.matmul) for part in parts])
            values = w["offset"][step] + outputs[0] * w["scale"]
            return np.clip(values, *w["bounds"][:, step]).astype(float)

        return at_step


class _Layers(NamedTuple):
    """A `TimeNetwork` at some steps, in NumPy or TensorFlow. Gains are `[steps, 1, units]`."""

    kernels: list[Tensor]
    gains: list[Tensor]
    biases: list[Tensor]
    harmonics: tuple[Tensor, Tensor] | None
    direct: Tensor | None
    linear: Tensor

    @classmethod
    def at(cls, weights: Mapping[str, Tensor], steps: Tensor) -> "_Layers":
        splines = take(weights["splines"], steps, 0)

        def in_time(name: str) -> tuple[Tensor, Tensor]:
            both = (splines @ weights[name])[:, None]
            return 1 + both[..., : both.shape[-1] // 2], both[..., both.shape[-1] // 2 :]

        layers = range(sum(name.startswith("kernel_") for name in weights))
        timings = [in_time(f"timing_{i}") for i in layers]
        gains = [gain for gain, _ in timings]
        biases = [weights[f"bias_{i}"] + timings[i][1] for i in layers]
        gains[0], biases[0] = gains[0] * weights["sharpness"], biases[0] * weights["sharpness"]
        broad = take(weights["broad_splines"], steps, 0) if "broad_splines" in weights else splines
        return cls(
            [weights[f"kernel_{i}"] for i in layers],
            gains,
            biases,
            in_time("harmonics") if "harmonics" in weights else None,
            weights.get("direct"),
            operate("tensordot", broad, weights["linear"], axes=1),
        )

    def __call__(self, codes: Tensor, times: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """The outputs, where `times` multiplies `[steps, paths, ·]` by one matrix."""
        first, *hidden, (kernel, gain, bias) = zip(*self[:3], strict=True)
        phases = times(codes, first[0]) * first[1] + first[2]
        units = waves = wave(phases)
        if self.harmonics:
            units = waves = self.harmonics[0] * waves + self.harmonics[1] * wave(2 * phases)
        for layer in hidden:
            units = silu(times(units, layer[0]) * layer[1] + layer[2])
        sums = times(units, kernel)
        if self.direct is not None:
            sums += times(waves, self.direct)
        return sums * gain + bias + codes @ self.linear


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


def _along(ridges: Array, kernel: Array, rng: np.random.Generator) -> Array:
    """A random `kernel`, turned towards each of the `ridges` in turn, with varied frequencies."""
    count = kernel.shape[1]
    chosen = ridges[:, np.arange(count) % ridges.shape[1]]
    return np.asarray(chosen * rng.uniform(0.7, 1.3, count) + 0.2 * kernel)


def _splines(problem: Problem, knots: int) -> Array:
    """Quadratic B-splines `[steps, knots]`, evenly spaced in the square root of the time left."""
    if problem.form.is_stationary:
        return np.ones([problem.steps, 1])
    steps, knots = problem.steps, min(knots, problem.steps + 2)
    root = np.sqrt(np.arange(steps, 0, -1))
    position = (root - 1) / (root[0] - 1 or 1) * (knots - 2) + 0.5
    distance = np.abs(position[:, None] - np.arange(knots))
    return np.where(distance < 0.5, 0.75 - distance**2, np.maximum(1.5 - distance, 0) ** 2 / 2)
