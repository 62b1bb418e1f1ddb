"""A TensorFlow Probability distribution as a value in a config."""

from typing import Any

import numpy as np

from mfg_tf.base.arrays import Array, matrix_root
from mfg_tf.base.errors import bad_value

_SAMPLES = 2**15


def samples_of(key: str, distribution: Any) -> Array:
    """A TensorFlow Probability distribution as rows of samples, which a run folder can hold.

    They are shifted and stretched to have the distribution's exact mean and covariance wherever
    it knows them, so the equilibrium carries no sampling error.
    """
    values = np.array(distribution.sample(_SAMPLES, seed=(0, 1)), float).reshape(_SAMPLES, -1)
    dim, centre = values.shape[1], values.mean(0)
    sampled = np.atleast_2d(np.cov(values.T, bias=True))
    mean, variance, covariance = (
        _moment(key, distribution, name) for name in ("mean", "variance", "covariance")
    )
    if covariance is None or covariance.size != dim * dim:
        covariance = sampled
        if variance is not None:
            independent = not distribution.event_shape or "Independent" in distribution.name
            std = np.sqrt(np.diag(covariance))
            stretch = np.sqrt(variance.reshape(dim)) / np.where(std > 0, std, 1)
            covariance = covariance * np.outer(stretch, stretch)
            covariance = np.diag(variance.reshape(dim)) if independent else covariance
    values = (
        (values - centre) @ matrix_root(sampled, -0.5) @ matrix_root(covariance.reshape(dim, dim))
    )
    return np.asarray(values + (centre if mean is None else mean.reshape(dim)))


def _moment(key: str, distribution: Any, name: str) -> Array | None:
    """The distribution's `mean`, `variance` or `covariance`, or None if it does not know it."""
    try:
        value = np.array(getattr(distribution, name)(), float)
    except NotImplementedError:
        return None
    if not np.isfinite(value).all():
        raise bad_value(key, distribution, f"needs a law with a finite {name}")
    return value
