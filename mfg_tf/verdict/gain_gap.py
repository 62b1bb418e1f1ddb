"""The gap between the players' gains on two grids, whatever the spread of the players.

A comparison of controls sees an error in the gain only where the players are spread out. But the
gain is reported, and applied to any state that is asked about, so it is compared by itself too.
Each state has its own units, so each column of the gain is measured against its own size.
"""

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.euler.best_response import Riccati, algebra

_ROUNDING = 1e-18
"""A column whose square is under this share of the largest one's is zero but for rounding."""


def gain_gaps_by_step(coarse: Riccati, halved: Riccati) -> Array:
    """The largest relative gap within each step, against the gain on the `halved` steps.

    A gain counts as no smaller than its root mean square over the horizon.
    """
    gain, at_start, in_middle = coarse.gain, halved.gain[::2], halved.gain[1::2]
    following = np.concatenate([gain[1:], gain[-1:]])
    # The gain is read on a straight line between two steps. Where a coefficient jumps, no step is
    # short enough for that, and the middle has the value of one of the two ends instead.
    readings = gain, (gain + following) / 2, following
    middle_gaps = np.min([_squares(coarse, read - in_middle) for read in readings], axis=0)
    gaps = np.maximum(_squares(coarse, gain - at_start), middle_gaps)
    sizes = np.maximum(_squares(coarse, at_start), _squares(coarse, in_middle))
    return np.asarray(np.sqrt(gaps / np.maximum(sizes, _typical(coarse, sizes))).max(axis=1))


def gain_gap(coarse: Riccati, fine: Riccati) -> float:
    """The relative gap in root mean square. The grids must nest."""
    shared = np.rint(fine.problem.grid.positions(coarse.problem.times[:-1])).astype(int)
    gaps, sizes = (
        _squares(coarse, x) for x in (coarse.gain - fine.gain[shared], fine.gain[shared])
    )
    return float(np.sqrt(_time_average(coarse, gaps) / _typical(coarse, sizes)).max())


def _squares(riccati: Riccati, gains: Array) -> Array:
    """`[steps, states]`: what each column of the `gains` costs by the controls' own weights."""
    return np.abs(np.sum(algebra(riccati.problem).N @ gains * gains, axis=1))


def _time_average(riccati: Riccati, squares: Array) -> Array:
    grid = riccati.problem.grid
    return np.asarray(grid.widths @ squares / grid.duration)


def _typical(riccati: Riccati, squares: Array) -> Array:
    """The time average of each column, which is infinite for a column that is zero."""
    averages = _time_average(riccati, squares)
    return np.where(averages > _ROUNDING * averages.max(), averages, np.inf)
