"""The distribution of a player's initial state: a point, normal, uniform, empirical or product law.

A linear-quadratic equilibrium depends on this law only through its mean and covariance. Simulations
of individual players also draw from it, in NumPy or in TensorFlow.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfg_tf.base.arrays import Array, Tensor, matrix_root, matrix_roots
from mfg_tf.base.backend import load_tensorflow


@dataclass(frozen=True)
class InitialLaw:
    """A distribution with a `mean [dim]`, a `covariance [dim, dim]` and two samplers.

    `draw(rng, count)` returns states `[count, dim]` in NumPy. `draw_tensor(distributions, count,
    seed)` returns them on a device, given TensorFlow Probability's module of distributions.
    """

    mean: Array
    covariance: Array
    draw: Callable[[np.random.Generator, int], Array]
    draw_tensor: Callable[[Any, int, Tensor], Tensor]
    is_normal: bool = False
    """Whether the law is known to be normal. A point mass counts as normal."""

    def sample(self, count: int, seed: Tensor) -> Tensor:
        """Draws a float64 tensor of states `[count, dim]`, from a stateless `seed` of two int32."""
        tf = load_tensorflow()
        if not self.covariance.any():  # A point mass needs no draws.
            return tf.tile(self.mean[None], [count, 1])
        # This import takes seconds, and most runs never sample.
        import tensorflow_probability as tfp

        return self.draw_tensor(tfp.distributions, count, tf.cast(seed, tf.int32))


def point(value: Array) -> InitialLaw:
    """Returns the law under which every player starts at `value`."""
    return normal(value, np.zeros([len(value), len(value)]))


def normal(mean: Array, covariance: Array) -> InitialLaw:
    """Returns a multivariate normal law, whose `covariance` may be singular."""

    def draw_tensor(distributions: Any, count: int, seed: Tensor) -> Tensor:
        standard = distributions.Normal(np.zeros_like(mean), 1).sample(count, seed=seed)
        return standard @ matrix_root(covariance) + mean

    def draw(rng: np.random.Generator, count: int) -> Array:
        return np.asarray(
            rng.standard_normal([count, len(mean)]) @ matrix_roots(covariance[None])[0].T + mean
        )

    return InitialLaw(mean, covariance, draw, draw_tensor, is_normal=True)


def uniform(low: Array, high: Array) -> InitialLaw:
    """Returns the uniform law on the box with the corners `low` and `high`."""

    def draw_tensor(distributions: Any, count: int, seed: Tensor) -> Tensor:
        return distributions.Uniform(low, high).sample(count, seed=seed)

    def draw(rng: np.random.Generator, count: int) -> Array:
        return rng.uniform(low, high, [count, len(low)])

    return InitialLaw((low + high) / 2, np.diag((high - low) ** 2 / 12), draw, draw_tensor)


def empirical(values: Array) -> InitialLaw:
    """Returns the law that gives equal weight to each row of `values [rows, dim]`."""

    def draw_tensor(distributions: Any, count: int, seed: Tensor) -> Tensor:
        tf = load_tensorflow()
        # Rows are drawn directly, since on a GPU `Categorical` would take count × rows of memory.
        rows = tf.random.stateless_uniform([count], seed, 0, len(values), tf.int64)
        return tf.gather(values, rows)

    covariance = np.atleast_2d(np.cov(values.T, bias=True))
    return InitialLaw(values.mean(0), covariance, lambda rng, n: rng.choice(values, n), draw_tensor)


def product(laws: Sequence[InitialLaw]) -> InitialLaw:
    """Returns the joint law of independent blocks of coordinates, which have these `laws`."""

    def draw_tensor(distributions: Any, count: int, seed: Tensor) -> Tensor:
        tf = load_tensorflow()
        seeds = tf.random.split(seed, len(laws))
        return tf.concat([law.sample(count, seeds[i]) for i, law in enumerate(laws)], axis=1)

    def draw(rng: np.random.Generator, count: int) -> Array:
        return np.concatenate([law.draw(rng, count) for law in laws], axis=1)

    mean = np.concatenate([law.mean for law in laws])
    covariance = np.zeros([len(mean), len(mean)])
    block = slice(0, 0)
    for law in laws:
        block = slice(block.stop, block.stop + len(law.mean))
        covariance[block, block] = law.covariance
    return InitialLaw(mean, covariance, draw, draw_tensor, all(law.is_normal for law in laws))
