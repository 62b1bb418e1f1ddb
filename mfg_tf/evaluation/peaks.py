"""Whether the population splits between basins."""

import numpy as np

from mfg_tf.arrays import Array

_BINS = 30
_DEPTH = 5
"""A valley counts when the peaks on both its sides are this many times as high, …"""
_LEAST_PEAK = 15
"""… and hold this many paths in three bins, so that chance in a tail makes none."""


def has_several_peaks(ends: Array) -> bool:
    """Whether the samples `[paths, dim]` have a deep valley along a leading principal axis.

    Noise that is not small beside the distance between the peaks would have filled it.

    >>> x = np.random.default_rng(0).standard_normal([2000, 1])
    >>> has_several_peaks(x), has_several_peaks(np.exp(x)), has_several_peaks(x + 9 * (x > 1.5))
    (False, False, True)
    """
    centred = ends - ends.mean(axis=0)
    variances, axes = np.linalg.eigh(centred.T @ centred)
    for axis in axes.T[variances > 1e-6 * variances[-1]][-2:]:
        along = centred @ axis
        counts = np.histogram(along, _BINS, tuple(np.quantile(along, [0.002, 0.998])))[0]
        heights = np.convolve(counts, np.ones(3))
        left, right = np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1]
        if (np.minimum(left, right) >= np.maximum(_DEPTH * heights, _LEAST_PEAK)).any():
            return True
    return False
