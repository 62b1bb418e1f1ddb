"""Linear interpolation between the rows of a table, with linear extrapolation past its ends.

A position is a fractional row number: 1.25 lies a quarter of the way from row 1 to row 2.
"""

import numpy as np

from mfg_tf.base.arrays import Array


def neighbours(positions: Array, count: int) -> tuple[Array, Array, Array]:
    """Returns the lower row, the upper row and the upper row's weight, for each position.

    The table has `count` rows. Past its ends the weight lies outside [0, 1].

    >>> [part.tolist() for part in neighbours(np.array([0, 1.25, 3]), 3)]
    [[0, 1, 1], [1, 2, 2], [0.0, 0.25, 2.0]]
    """
    # A position that misses a row only by rounding is put on that row.
    positions = np.round(positions, 9).astype(float)
    lower = np.clip(positions.astype(int), 0, max(count - 2, 0))
    return lower, np.minimum(lower + 1, count - 1), positions - lower


def interpolated(table: Array, positions: Array) -> Array:
    """Interpolates a `table` `[rows, …]` at the `positions`, and returns `[positions, …]`."""
    lower, upper, weight = neighbours(positions, len(table))
    weight = weight.reshape(-1, *[1] * (table.ndim - 1))
    return np.asarray((1 - weight) * table[lower] + weight * table[upper])
