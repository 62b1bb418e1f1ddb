"""Whether the population splits between basins, and how well the odds of that are known.

The log of the odds is a difference between two basins' costs, over the noise's variance. That cost
is known only as well as the control is, so with peaks a distance d apart and a control error e,

    the log of the odds is uncertain by about  2 e d² / (ε² T).

That covers an error which does nothing but move the ridge between the basins. Few paths visit that
ridge, so the estimate of e is too small there, and a multiple of it is taken.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.euler.problem import Problem

_UNDERSTATED = 4
"""The most by which the control's true error was seen to exceed its estimate, in a split."""


class Split(NamedTuple):
    """A `share` of the terminal means lies beyond a valley, along a unit `axis`."""

    axis: Array
    valley: float
    """Its place along the axis."""
    share: float
    distance: float
    """Between the centres of the two sides."""
    paths: int

    def share_of(self, ends: Array) -> float:
        """The share of other terminal means that lies beyond the valley."""
        return float(np.mean(ends @ self.axis > self.valley))

    def bounds(self, problem: Problem, error: float) -> tuple[float, float]:
        """Of the equilibrium's own share, for a feedback with this estimate of its `error`."""
        sources, start = problem.noise.sources, problem.initial.mean
        middle, means = problem.times[[problem.steps // 2]], np.tile(start, [sources, 1])
        loading = problem.noise.shocks(middle, means, np.eye(sources), problem.epsilon) @ self.axis
        variance = max(problem.horizon * loading @ loading, (1e-3 * self.distance) ** 2)
        sampling = 1.96 / np.sqrt(self.paths * self.share * (1 - self.share))
        width = np.hypot(2 * _UNDERSTATED * error * self.distance**2 / variance, sampling)
        centre = np.log(self.share / (1 - self.share))
        low, high = (1 + np.tanh((centre + np.array([-width, width])) / 2)) / 2
        return float(low), float(high)


def has_gap(quantiles: list[float]) -> bool:
    """Whether over half of the range of a sample is one gap, once its outliers are left out.

    >>> has_gap([*range(100)]), has_gap([*range(90), *range(300, 310)])
    (False, True)
    """
    inner = np.array(quantiles[4:-4])
    return bool(inner.size and 2 * np.diff(inner).max() > np.ptp(inner))


@dataclass(frozen=True)
class Valleys:
    bins: int = 30
    depth: float = 5.0
    """A valley counts when the peaks on both its sides are this many times as high, …"""
    least_peak: int = 15
    """… and hold this many paths in three bins, so that chance in a tail makes none."""

    def split(self, ends: Array) -> Split | None:
        """At the deepest valley of the samples `[paths, dim]`, along a leading principal axis.

        Noise that is not small beside the distance between the peaks would have filled it.

        >>> x = np.random.default_rng(0).standard_normal([2000, 1])
        >>> Valleys().split(x), Valleys().split(np.exp(x))
        (None, None)
        >>> round(Valleys().split(x + 9 * (x > 1.5)).share, 2)
        0.06
        """
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(ends.T, bias=True)))
        for axis in axes.T[variances > 1e-6 * variances[-1]][:-3:-1]:
            along = ends @ (axis := axis * np.sign(axis[np.abs(axis).argmax()]))
            counts, edges = np.histogram(
                along, self.bins, tuple(np.quantile(along, [0.002, 0.998]))
            )
            heights = np.convolve(counts, np.ones(3), "same")
            sides = np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1]
            depths = np.minimum(*sides) / np.maximum(self.depth * heights, self.least_peak)
            if depths.max() >= 1:
                floor = np.flatnonzero(depths == depths.max())
                valley = float(edges[floor[heights[floor].argmin()] :][:2].mean())
                beyond = along > valley
                distance = along[beyond].mean() - along[~beyond].mean()
                return Split(axis, valley, float(beyond.mean()), float(distance), len(ends))
        return None
