"""A histogram test of whether the terminal mean is bimodal, and bounds on the share of each mode.

Under small common noise the population may split between two basins. By large deviations, the log
of the odds is the difference between the basins' costs, over the variance of the noise. That cost
is known only as well as the control is. With peaks a distance d apart, a relative control error e,
and noise of size ε over the horizon T,

    the log of the odds is uncertain by about  2 e d² / (ε² T).

The bound covers even an error in the control that does nothing but move the ridge between the
basins. Few paths visit that ridge, so the estimate of e is too small there, and a multiple of the
estimate is taken.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.euler.problem import Problem

_ERROR_SAFETY_FACTOR = 4
"""The most by which the control's true error was seen to exceed its estimate, in a split."""


class Split(NamedTuple):
    """A division of the terminal means into two modes, along a unit `axis`."""

    axis: Array
    valley: float
    """The position of the density's minimum between the modes, along the axis."""
    share: float
    """The share of the paths that end above the valley."""
    distance: float
    """The distance between the centres of the two sides."""
    paths: int
    """The size of the sample."""

    def share_of(self, terminal_means: Array) -> float:
        """The share of another sample `[paths, dim]` that lies above the valley."""
        return float(np.mean(terminal_means @ self.axis > self.valley))

    def bounds(self, problem: Problem, control_error: float) -> tuple[float, float]:
        """An interval for the equilibrium's share, given the feedback's estimated `control_error`.

        On the scale of log odds, it combines the effect of that error with a 95% sampling error.
        """
        sources = problem.noise.sources
        # The variance ε² T is that of the common noise along the axis. The noise's size is taken at
        # the initial mean, halfway through the steps. A floor covers an axis that it does not move.
        middle_time = problem.times[[problem.steps // 2]]
        means = np.tile(problem.initial.mean, [sources, 1])
        shocks = problem.noise.shocks(middle_time, means, np.eye(sources), problem.epsilon)
        loading = shocks @ self.axis
        variance = max(problem.horizon * loading @ loading, (1e-3 * self.distance) ** 2)
        from_control = 2 * _ERROR_SAFETY_FACTOR * control_error * self.distance**2 / variance
        from_sampling = 1.96 / np.sqrt(self.paths * self.share * (1 - self.share))
        width = np.hypot(from_control, from_sampling)
        log_odds = np.log(self.share / (1 - self.share))
        # This is the logistic function, in a form that cannot overflow.
        low, high = (1 + np.tanh((log_odds + np.array([-width, width])) / 2)) / 2
        return float(low), float(high)


def has_gap(quantiles: list[float]) -> bool:
    """Whether one gap spans over half of the range of sorted `quantiles`, less four at each end.

    >>> has_gap([*range(100)]), has_gap([*range(90), *range(300, 310)])
    (False, True)
    """
    inner = np.array(quantiles[4:-4])
    return bool(inner.size and 2 * np.diff(inner).max() > np.ptp(inner))


@dataclass(frozen=True)
class BimodalityTest:
    """Looks for a deep valley in a histogram, after summing each bin with its two neighbours."""

    bins: int = 30
    """More bins see a narrower valley, and have noisier counts."""
    peak_ratio: float = 5.0
    """A valley counts when the peaks on both of its sides are this many times as high."""
    least_peak: int = 15
    """Each peak must also hold this many paths in three bins, so that chance makes none."""

    def split(self, terminal_means: Array) -> Split | None:
        """Splits a sample `[paths, dim]` at its deepest valley, or returns None if it has none.

        The two leading principal axes are tried in turn. A valley shows that the noise is small
        beside the distance between the peaks, since larger noise would have filled it.

        >>> normals = np.random.default_rng(0).standard_normal([2000, 1])
        >>> BimodalityTest().split(normals), BimodalityTest().split(np.exp(normals))
        (None, None)
        >>> round(BimodalityTest().split(normals + 9 * (normals > 1.5)).share, 2)
        0.06
        """
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(terminal_means.T, bias=True)))
        # The eigenvalues are in increasing order. An axis with almost no variance is left out.
        for eigenvector in axes.T[variances > 1e-6 * variances[-1]][:-3:-1]:
            # An eigenvector's sign is arbitrary. Fixing it gives "above the valley" a meaning.
            axis = eigenvector * np.sign(eigenvector[np.abs(eigenvector).argmax()])
            positions = terminal_means @ axis
            # A few outliers must not squeeze all other paths into a few bins.
            limits = tuple(np.quantile(positions, [0.002, 0.998]))
            counts, edges = np.histogram(positions, self.bins, limits)
            heights = np.convolve(counts, np.ones(3), "same")
            left_peaks = np.maximum.accumulate(heights)
            right_peaks = np.maximum.accumulate(heights[::-1])[::-1]
            # A bin's depth is the lower of its two peaks, over the height that a valley requires.
            required = np.maximum(self.peak_ratio * heights, self.least_peak)
            depths = np.minimum(left_peaks, right_peaks) / required
            if depths.max() >= 1:
                deepest = np.flatnonzero(depths == depths.max())
                lowest = deepest[heights[deepest].argmin()]
                valley = edges[lowest : lowest + 2].mean()
                is_above = positions > valley
                distance = positions[is_above].mean() - positions[~is_above].mean()
                return Split(axis, valley, float(is_above.mean()), distance, len(terminal_means))
        return None
