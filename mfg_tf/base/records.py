"""What a run reports: a record of each iteration, why it stopped, and Monte Carlo estimates."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array

QUANTILES = (np.arange(100) + 0.5) / 100
"""The probabilities at which the distribution of the terminal mean is recorded."""
CAVEAT = "caveat: "
"""The prefix of an iteration's note that must be repeated in every summary of the run."""


@dataclass(frozen=True)
class Iteration:
    """One iteration, as callbacks, the history and TensorBoard see it.

    Training goes through *stages* of falling common noise. A stage consists of *rounds*, and the
    learning rate falls to zero over the iterations of each round. What is trained is the
    *intercept* h in the feedback α = −(η x + h(t, m)), where x is a player's state, m is the
    population's mean and η is a matrix. A solve that trains nothing is recorded as one iteration.
    """

    number: int
    """The iteration's place in the run, counted from 1."""
    planned: int
    """The number of the iteration on which the current round ends."""
    stage: int
    """The number of the current stage."""
    epsilon: float
    """The size of the common noise in this stage."""
    sampling: str
    """`weighted` if the paths have Girsanov weights, and `direct` if they do not. It is `exact` for
    an iteration that samples and trains nothing."""
    loss: float
    """The training loss."""
    cost: float | None
    """The feedback's cost on a small fixed sample, which shows the trend. It is None for a
    black box, which is a simulator that hides the game's costs."""
    effective_sample_size: float
    """How many equally weighted paths the iteration's sample is worth."""
    change: float
    """How far the feedback's intercept has moved in this round, as a fraction of its size."""
    mean_gap: float | None
    """Under weighted sampling, the root mean square distance between the population's mean and
    its average in fictitious play."""
    seconds: float
    """The time spent on training so far."""
    trajectories: int
    """How many trajectories a black box has evaluated so far."""
    error: float | None = None
    """The intercept's error, when the config names a `reference`."""
    relative_error: float | None = None
    """That `error`, as a fraction of the reference's size."""
    notes: list[str] = field(default_factory=list)
    """Remarks for the user about this iteration."""
    blocks: list[tuple[int, float, float]] = field(default_factory=list)
    """The steps so far, the mean loss and the last learning rate of each block of Adam steps."""
    terminal_quantiles: list[float] = field(default_factory=list)
    """Evenly spaced quantiles of the first component of the terminal mean."""
    cost_stderr: float | None = None
    """The standard error of `cost`. All iterations share the sample, and so most of this error."""
    control_error: float | None = None
    """The estimate of the control's relative error, at the end of each round but the first."""

    def scalars(self) -> dict[str, float | str | None]:
        """Returns the fields that are not lists, by name."""
        return {name: value for name, value in vars(self).items() if not isinstance(value, list)}


class Stop(NamedTuple):
    """Why a run ended: the `reason` in words, and the `limit` to relax if it is to go further."""

    reason: str
    limit: Literal["accuracy", "iterations", "budget", "paths", "model"] = "accuracy"


def quantiles(values: Array, weights: Array | None = None) -> list[float]:
    """Returns the `QUANTILES` of a weighted sample, to nine digits to keep the history small."""
    points = np.quantile(values, QUANTILES, weights=weights, method="inverted_cdf")
    return [float(f"{point:.9g}") for point in points]


class Estimate(NamedTuple):
    """A Monte Carlo estimate with its standard error, which is 0 if the value is exact."""

    value: float
    stderr: float

    @classmethod
    def mean_of(cls, samples: Array, shift: float = 0.0) -> "Estimate":
        """Estimates the mean of independent `samples`, plus an exactly known `shift`.

        A single sample is taken to be exact, as it is in a game with no common noise.
        """
        variance = samples.var(ddof=1) if len(samples) > 1 else 0.0
        return cls(float(samples.mean() + shift), float(np.sqrt(variance / len(samples))))

    @classmethod
    def mean_of_antithetic_pairs(cls, samples: Array, shift: float = 0.0) -> "Estimate":
        """Estimates the mean of antithetic `samples`, whose second half mirrors the first.

        The averages of the pairs are independent. If they are all equal, the estimate is exact.
        """
        pair_means = samples.reshape(min(len(samples), 2), -1).mean(axis=0)
        return cls.mean_of(pair_means if np.ptp(pair_means) else pair_means[:1], shift)

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% confidence interval, by the normal approximation."""
        return self.value - 1.96 * self.stderr, self.value + 1.96 * self.stderr
