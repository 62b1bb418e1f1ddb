"""The intercept of the feedback as a neural network of the population's mean.

At time step k, a player in state x uses the control −(η[k] x + H[k](m)), where η is the gain and m
is the mean. The built-in models of the intercept H are multilayer perceptrons (MLPs):

    H[k](m) = offset[k] + scale × network(k, z),        z = (m − centre[k]) D

The columns of D are the directions of the mean on which the game depends, scaled by the
population's spread. A `Survey` of a small first simulation sets the centre, D, the offset and the
scale, so that the network's inputs and outputs are of order 1. These scalings are never changed, so
H never jumps in training.

`TimeNetwork` is one network that is conditioned on time, and is the default. `StepNetworks` has a
separate network for each time step. `UserNetwork` is the user's own Keras model, which the setting
`model.network` gives, and it is not rescaled.
"""

import tempfile
import warnings
from collections.abc import Callable, Mapping
from functools import cache, partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from mfg_tf.base.arrays import Array, Tensor, is_numpy, operate, take
from mfg_tf.base.errors import InputError, bad_value
from mfg_tf.config.schema import Config, ModelSection
from mfg_tf.euler.problem import Problem
from mfg_tf.learning.models.intercept import Intercept, NumpyIntercept
from mfg_tf.learning.planning.survey import Survey


def silu(values: Tensor) -> Tensor:
    """Applies the SiLU activation v × sigmoid(v). NumPy computes it by tanh, to avoid overflow."""
    if not is_numpy(values):
        return values * tf.sigmoid(values)
    half = values / 2
    return half + half * np.tanh(half)


def fast_sine(phases: Tensor) -> Tensor:
    """Approximates the sine to within 0.02, by a polynomial of degree five on each period.

    On a CPU, XLA vectorises a polynomial, but it does not vectorise `sin`.
    """
    turns = phases * (0.5 / np.pi)
    turns -= np.rint(turns) if is_numpy(phases) else tf.floor(turns + 0.5)
    square = turns * turns
    return turns * (6.2 + square * (54.4 * square - 38.4))


class _Network(Intercept):
    """The scaling of inputs and outputs, and the initial layers, that both networks share."""

    def __init__(self, problem: Problem, model: ModelSection, survey: Survey, dtype: str) -> None:
        super().__init__(problem, survey.scale, dtype)
        self.centre = self.fixed("centre", survey.centre[:, None])
        self.directions = self.fixed("directions", survey.directions[:, : model.inputs])
        self.offset = self.fixed("offset", survey.offset[:, None])
        self.sharpness = self.fixed("sharpness", np.array(survey.sharpness))
        # `waves` is the width of the first layer, or 0 if that layer is as wide as the others.
        hidden_sizes = [model.waves or model.width] + [model.width] * (model.depth - 1)
        self.layer_sizes = [model.inputs, *hidden_sizes, problem.controls]

    def encode(self, means: Tensor, steps: Tensor) -> Tensor:
        """Returns the network's input z."""
        return (means - tf.gather(self.centre, steps)) @ self.directions

    def in_game_units(self, outputs: Tensor, steps: Tensor) -> Tensor:
        """Returns H, given the network's `outputs`."""
        return tf.gather(self.offset, steps) + outputs * self.scale

    def initial_layers(self, rng: np.random.Generator) -> list[tuple[Array, Array]]:
        """Draws each layer's kernel and bias, with LeCun's normal initialisation of the kernels.

        The last layer is zero, so that training starts from the intercept `offset`.
        """
        kernels = [
            rng.standard_normal([fan_in, fan_out]) / np.sqrt(fan_in)
            for fan_in, fan_out in pairwise(self.layer_sizes)
        ]
        biases = [np.zeros(size) for size in self.layer_sizes[1:]]
        biases[0] = rng.standard_normal(self.layer_sizes[1])
        kernels[-1] *= 0
        return list(zip(kernels, biases, strict=True))


class TimeNetwork(_Network):
    """One network for all steps, conditioned on time by feature-wise linear modulation (FiLM).

    With input u and kernel W, each layer computes

        activation((u W) × multiplier(t) + bias(t))

    The multipliers and biases are quadratic B-splines in the time t. So the intercept is smooth in
    time, and every path informs every step. The knots are denser near the horizon, where the noise
    has not yet smoothed the terminal cost. A stationary game has one spline, which is constant.

    The first layer's activation is a sine, as in Fourier features. This learns an oscillating
    function in far fewer Adam steps. Its argument is multiplied by `sharpness`, the survey's
    estimate of the game's frequency. The other hidden layers use SiLU, and a linear function of
    the input is added to the output.

    `model.waves` is set when the game depends on many directions of the mean. It is the width of
    the first layer, which then gains two features:

    - It feeds the output through a skip connection, because a narrow hidden layer cannot pass on
      what happens in many directions.
    - Each unit has a second harmonic. The mean's own drift distorts every sine wave, and Adam would
      be slow to find the same direction again for another unit.
    """

    evaluates_in_numpy = True
    n_splines = 12
    """The B-splines in time. More of them follow faster changes, and each is fitted to less
    data."""
    n_broad_splines = 4
    """The B-splines of the linear term when `model.waves` is set. That term is then a large matrix,
    and a copy of it for each of `n_splines` would fit mostly noise."""
    numbers_in_cache = 2**15
    """NumPy evaluates rows in chunks of about this many activations, to stay in the CPU's cache."""

    def __init__(
        self, problem: Problem, config: Config, survey: Survey, widenings: int = 0
    ) -> None:
        """Initialises a network that has 2^`widenings` times the configured width."""
        model = config.model.widened(widenings)
        super().__init__(problem, model, survey, config.dtype)
        rng = np.random.default_rng([config.seed, widenings] if widenings else config.seed)
        self.splines = self.fixed("splines", _time_splines(problem, self.n_splines))
        n_splines = self.splines.shape[1]
        layers = self.initial_layers(rng)
        # The survey's ridges are the directions of the mean along which the game is nonlinear.
        if model.waves and survey.ridges is not None and len(survey.ridges) == model.inputs:
            kernel, bias = layers[0]
            layers[0] = _aligned_with_ridges(survey.ridges, kernel, rng), bias
            self.sharpness.assign(1)  # The ridge vectors already include their frequencies.
        for i, (kernel, bias) in enumerate(layers):
            self.learnt(f"kernel_{i}", kernel)
            self.learnt(f"bias_{i}", bias)
            # These are the spline coefficients of the layer's multipliers, and then of its biases.
            self.learnt(f"timing_{i}", np.zeros([n_splines, 2 * len(bias)]))
        if model.waves:
            self.learnt("harmonics", np.zeros([n_splines, 2 * model.waves]))
            if model.depth > 1:
                self.learnt("direct", np.zeros([model.waves, problem.controls]))
            broad = self.fixed("broad_splines", _time_splines(problem, self.n_broad_splines))
            n_splines = broad.shape[1]
        self.learnt("linear", np.zeros([n_splines, model.inputs, problem.controls]))

    def inherit(self, narrower: "TimeNetwork") -> None:
        """Copies a `narrower` network into this one, so that both compute the same function.

        The old weights fill the leading block of each array. The weights from the new units to the
        old units and to the output start at zero.
        """
        for name, weight in self.named.items():
            old, new = narrower.named[name].numpy(), weight.numpy()
            if name.startswith("timing") or name == "harmonics":
                # These hold two halves side by side, and each half is widened separately.
                old = old.reshape(len(old), 2, -1)
                new = new.reshape(len(new), 2, -1)
            elif name == "kernel_0":
                # New units start near the old ones, as a random direction is rarely of use in high
                # dimension.
                new = new / 2 + np.tile(old, new.shape[1] // old.shape[1])
            elif name.startswith("kernel"):
                new[:, : old.shape[1]] = 0
            new = np.array(new)
            new[tuple(map(slice, old.shape))] = old
            weight.assign(new.reshape(weight.shape))

    def decode(self, features: Tensor, steps: Tensor) -> Tensor:
        """Returns H `[s, paths, controls]`, given the inputs z at the time `steps [s]`."""
        weights = {name: tf.identity(weight) for name, weight in self.named.items()}
        forward = _forward_pass(weights, steps, partial(tf.tensordot, axes=1))
        return self.in_game_units(forward(features), steps)

    def as_numpy(self) -> NumpyIntercept:
        """Returns the network as a function that uses only NumPy.

        Judging a feedback makes thousands of small calls, and each would take TensorFlow about a
        millisecond.
        """
        weights = {name: weight.numpy() for name, weight in self.named.items()}
        forward_at = cache(lambda step: _forward_pass(weights, np.array([step]), np.matmul))
        rows = max(self.numbers_in_cache // max(self.layer_sizes), 256)

        def at_step(step: int, means: Array) -> Array:
            features = (means.astype(self.dtype) - weights["centre"][step]) @ weights["directions"]
            chunks = [features[None, i : i + rows] for i in range(0, max(len(features), 1), rows)]
            outputs = np.hstack([forward_at(step)(chunk) for chunk in chunks])
            values = weights["offset"][step] + outputs[0] * weights["scale"]
            return np.clip(values, *weights["bounds"][:, step]).astype(float)

        return at_step


def _forward_pass(
    weights: Mapping[str, Tensor], steps: Tensor, matmul: Callable[..., Tensor]
) -> Callable[[Tensor], Tensor]:
    """Evaluates the splines of a `TimeNetwork` at some `steps`, and returns the network there.

    The result maps features `[steps, paths, inputs]` to outputs `[steps, paths, controls]`, in
    NumPy or in TensorFlow. `matmul` multiplies `[steps, paths, ·]` by a single matrix.
    """
    splines = take(weights["splines"], steps, 0)

    def spline_halves(name: str) -> tuple[Tensor, Tensor]:
        """Evaluates a spline, and returns 1 plus its first half, and its second half."""
        values = (splines @ weights[name])[:, None]
        half = values.shape[-1] // 2
        return 1 + values[..., :half], values[..., half:]

    layers = []
    for i in range(sum(name.startswith("kernel_") for name in weights)):
        multiplier, bias = spline_halves(f"timing_{i}")
        bias = weights[f"bias_{i}"] + bias
        if i == 0:
            multiplier, bias = multiplier * weights["sharpness"], bias * weights["sharpness"]
        layers.append((weights[f"kernel_{i}"], multiplier, bias))
    # These are the amplitudes of the first and the second harmonic of each unit in the first layer.
    harmonics = spline_halves("harmonics") if "harmonics" in weights else None
    broad = take(weights["broad_splines"], steps, 0) if "broad_splines" in weights else splines
    linear_kernel = operate("tensordot", broad, weights["linear"], axes=1)

    def forward(features: Tensor) -> Tensor:
        kernel, multiplier, bias = layers[0]
        phases = matmul(features, kernel) * multiplier + bias
        waves = fast_sine(phases)
        if harmonics:
            waves = harmonics[0] * waves + harmonics[1] * fast_sine(2 * phases)
        activations = waves
        for kernel, multiplier, bias in layers[1:-1]:
            activations = silu(matmul(activations, kernel) * multiplier + bias)
        kernel, multiplier, bias = layers[-1]
        outputs = matmul(activations, kernel)
        if "direct" in weights:  # This is the skip connection from the first layer.
            outputs += matmul(waves, weights["direct"])
        return outputs * multiplier + bias + features @ linear_kernel

    return forward


class StepNetworks(_Network):
    """A separate MLP for each time step, with SiLU activations.

    This is the model in Delarue and Vasileiadis, "Exploration noise for learning linear-quadratic
    mean field games". One batched matrix product evaluates a layer of all the networks.
    """

    def __init__(self, problem: Problem, config: Config, survey: Survey) -> None:
        super().__init__(problem, config.model, survey, config.dtype)
        copies = [problem.steps, 1, 1]
        self.kernels_and_biases = [
            (
                self.learnt(f"kernel_{i}", np.tile(kernel, copies)),
                self.learnt(f"bias_{i}", np.tile(bias, copies)),
            )
            for i, (kernel, bias) in enumerate(
                self.initial_layers(np.random.default_rng(config.seed))
            )
        ]

    def decode(self, features: Tensor, steps: Tensor) -> Tensor:
        """Returns H `[s, paths, controls]`, given the inputs z at the time `steps [s]`."""
        values = features
        for layer, (kernel, bias) in enumerate(self.kernels_and_biases):
            if layer > 0:
                values = silu(values)
            values = values @ tf.gather(kernel, steps) + tf.gather(bias, steps)
        return self.in_game_units(values, steps)


def _aligned_with_ridges(ridges: Array, kernel: Array, rng: np.random.Generator) -> Array:
    """Returns a first-layer kernel whose columns are near the columns of `ridges`, taken in turn.

    The `ridges` are wave vectors along which the game is nonlinear. Each column gets a random
    frequency within 30% of its ridge's, and a fifth of the random `kernel`, so that no two are
    equal.
    """
    n_units = kernel.shape[1]
    repeated = ridges[:, np.arange(n_units) % ridges.shape[1]]
    return np.asarray(repeated * rng.uniform(0.7, 1.3, n_units) + 0.2 * kernel)


def _time_splines(problem: Problem, count: int) -> Array:
    """Evaluates at most `count` quadratic B-splines at each step, as `[steps, splines]`.

    The knots are evenly spaced in the square root of the number of steps that remain.
    """
    if problem.form.is_stationary:
        return np.ones([problem.steps, 1])
    count = min(count, problem.steps + 2)
    root = np.sqrt(np.arange(problem.steps, 0, -1))
    position = (root - 1) / (root[0] - 1 or 1) * (count - 2) + 0.5
    distance = np.abs(position[:, None] - np.arange(count))
    return np.where(distance < 0.5, 0.75 - distance**2, np.maximum(1.5 - distance, 0) ** 2 / 2)


class UserNetwork(Intercept):
    """Trains a copy of the user's model, which maps rows (t, m) to intercepts.

    The inputs `[rows, 1 + dim]` and the outputs `[rows, controls]` are in the game's own units.
    """

    learns_whole_intercept = True

    def __init__(self, problem: Problem, config: Config, survey: Survey) -> None:
        network, dtype = config.model.network, config.dtype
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
        """Returns the rows (t, m), as `[s, paths, 1 + dim]`."""
        # Adding zero broadcasts each step's time over the paths.
        times = tf.gather(self.times, steps) + 0 * means[..., :1]
        return tf.concat([times, means], axis=-1)

    def decode(self, features: Tensor, steps: Tensor) -> Tensor:
        """Returns H, which is the output of the user's model on the rows in `features`."""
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
