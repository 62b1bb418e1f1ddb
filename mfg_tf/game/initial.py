"""The law of a player's first state."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfg_tf.arrays import Array, Tensor
from mfg_tf.backend import load_tensorflow
from mfg_tf.errors import bad_value

_SAMPLES = 2**15


@dataclass(frozen=True)
class InitialLaw:
    """The `mean [dim]` and `covariance [dim, dim]`, which are all that the equilibrium needs.

    `draw(distributions, count, seed)` samples `[count, dim]` states with TensorFlow Probability.
    """

    mean: Array
    covariance: Array
    draw: Callable[[Any, int, Tensor], Tensor]

    def sample(self, count: int, seed: Tensor) -> Tensor:
        """`[count, dim]` states in float64, from a stateless `seed` of two int32."""
        tf = load_tensorflow()
        if not self.covariance.any():
            return tf.tile(self.mean[None], [count, 1])
        import tensorflow_probability as tfp  # Seconds to import, and most runs never sample.

        return self.draw(tfp.distributions, count, tf.cast(seed, tf.int32))


def _root(covariance: Array, power: float = 0.5) -> Array:
    """A power of a covariance matrix, on the directions where it does not vanish."""
    values, vectors = np.linalg.eigh(covariance)
    keep = values > 1e-14 * values.max()
    return np.asarray((vectors[:, keep] * values[keep] ** power) @ vectors[:, keep].T)


def normal(mean: Array, covariance: Array) -> InitialLaw:
    def draw(distributions: Any, count: int, seed: Tensor) -> Tensor:
        standard = distributions.Normal(np.zeros_like(mean), 1).sample(count, seed=seed)
        return standard @ _root(covariance) + mean

    return InitialLaw(mean, covariance, draw)


def uniform(low: Array, high: Array) -> InitialLaw:
    def draw(distributions: Any, count: int, seed: Tensor) -> Tensor:
        return distributions.Uniform(low, high).sample(count, seed=seed)

    return InitialLaw((low + high) / 2, np.diag((high - low) ** 2 / 12), draw)


def empirical(values: Array) -> InitialLaw:
    def draw(distributions: Any, count: int, seed: Tensor) -> Tensor:
        rows = distributions.Categorical(logits=np.zeros(len(values))).sample(count, seed=seed)
        return load_tensorflow().gather(values, rows)

    return InitialLaw(values.mean(0), np.atleast_2d(np.cov(values.T, bias=True)), draw)


def samples_of(distribution: Any) -> Array:
    """A TensorFlow Probability distribution as rows of samples, which a run folder can hold.

    They are shifted and stretched to have the distribution's exact mean and covariance wherever
    it knows them, so the equilibrium carries no sampling error.
    """
    values = np.array(distribution.sample(_SAMPLES, seed=(0, 1)), float).reshape(_SAMPLES, -1)
    law, dim = empirical(values), values.shape[1]
    mean, variance, covariance = (
        _moment(distribution, name) for name in ("mean", "variance", "covariance")
    )
    if covariance is None or covariance.size != dim * dim:
        covariance = law.covariance
        if variance is not None:
            independent = not distribution.event_shape or "Independent" in distribution.name
            std = np.sqrt(np.diag(covariance))
            stretch = np.sqrt(variance.reshape(dim)) / np.where(std > 0, std, 1)
            covariance = covariance * np.outer(stretch, stretch)
            covariance = np.diag(variance.reshape(dim)) if independent else covariance
    values = (values - law.mean) @ _root(law.covariance, -0.5) @ _root(covariance.reshape(dim, dim))
    return np.asarray(values + (law.mean if mean is None else mean.reshape(dim)))


def _moment(distribution: Any, name: str) -> Array | None:
    try:
        value = np.array(getattr(distribution, name)(), float)
    except NotImplementedError:
        return None
    if not np.isfinite(value).all():
        raise bad_value("game.initial", distribution, f"needs a law with a finite {name}")
    return value
