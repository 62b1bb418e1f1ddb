"""A Monte Carlo figure with its uncertainty."""

from typing import NamedTuple

import numpy as np

from mfg_tf.arrays import Array


class Estimate(NamedTuple):
    value: float
    stderr: float

    @classmethod
    def mean_of(cls, samples: Array, shift: float = 0.0) -> "Estimate":
        """The mean of independent `samples`, plus an exact `shift`. One sample is taken as exact."""
        stderr = samples.std(ddof=1) / np.sqrt(len(samples)) if len(samples) > 1 else 0.0
        return cls(float(samples.mean() + shift), float(stderr))

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval."""
        return self.value - 1.96 * self.stderr, self.value + 1.96 * self.stderr
