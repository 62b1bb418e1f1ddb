"""What a run reports: a record of each iteration, and figures with their uncertainty."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array

QUANTILES = (np.arange(100) + 0.5) / 100
CAVEAT = "caveat: "
"""Begins a note that belongs in every verdict on the run."""


@dataclass(frozen=True)
class Iteration:
    """One iteration, as callbacks, the history and TensorBoard see it."""

    number: int
    planned: int
    """The iteration on which the current round ends."""
    stage: int
    epsilon: float
    sampling: str
    """`weighted`, `direct`, or `exact` for an iteration that samples and trains nothing."""
    loss: float
    cost: float | None
    """The feedback's cost on a small fixed sample, which shows the trend. None for a black box."""
    effective_sample_size: float
    change: float
    """How far the intercept has moved in this round, as a fraction."""
    mean_gap: float | None
    """Under weighted sampling, the root mean square of m − m̄."""
    seconds: float
    """Training time so far."""
    trajectories: int
    """The trajectories that a black box has evaluated so far."""
    error: float | None = None
    """The intercept's error, when the config names a `reference`."""
    relative_error: float | None = None
    notes: list[str] = field(default_factory=list)
    blocks: list[tuple[int, float, float]] = field(default_factory=list)
    """For each block of Adam steps: the steps so far, the mean loss and the last rate."""
    terminal_quantiles: list[float] = field(default_factory=list)
    """Evenly spaced quantiles of the first component of the terminal mean."""
    cost_stderr: float | None = None
    """The standard error of `cost`. All iterations share the sample, and so most of this error."""
    control_error: float | None = None
    """The estimate of the control's relative error, at the end of each round but the first."""

    def scalars(self) -> dict[str, float | str | None]:
        return {name: value for name, value in vars(self).items() if not isinstance(value, list)}


class Stop(NamedTuple):
    """Why a run ended, and the `limit` that it met."""

    reason: str
    limit: Literal["accuracy", "iterations", "budget", "paths", "model"] = "accuracy"


def quantiles(values: Array, weights: Array | None = None) -> list[float]:
    """The `terminal_quantiles` of a sample."""
    found = np.quantile(values, QUANTILES, weights=weights, method="inverted_cdf")
    return [float(f"{value:.9g}") for value in found]


class Estimate(NamedTuple):
    value: float
    stderr: float

    @classmethod
    def mean_of(cls, samples: Array, shift: float = 0.0) -> "Estimate":
        """The mean of independent `samples`, plus an exact `shift`. A single one is exact."""
        variance = samples.var(ddof=1) if len(samples) > 1 else 0.0
        return cls(float(samples.mean() + shift), float(np.sqrt(variance / len(samples))))

    @classmethod
    def of_pairs(cls, samples: Array, shift: float = 0.0) -> "Estimate":
        """The same for antithetic `samples`, whose second half mirrors the first."""
        pairs = samples.reshape(min(len(samples), 2), -1).mean(axis=0)
        return cls.mean_of(pairs if np.ptp(pairs) else pairs[:1], shift)

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval."""
        return self.value - 1.96 * self.stderr, self.value + 1.96 * self.stderr
