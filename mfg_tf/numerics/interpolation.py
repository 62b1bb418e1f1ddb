"""Straight lines through the rows of a table, which go on past its ends."""

import numpy as np

from mfg_tf.base.arrays import Array


def neighbours(positions: Array, count: int) -> tuple[Array, Array, Array]:
    """The two of `count` rows to draw a line through at each position, and the second's weight.

    >>> [one.tolist() for one in neighbours(np.array([0, 1.25, 3]), 3)]
    [[0, 1, 1], [1, 2, 2], [0.0, 0.25, 2.0]]
    """
    positions = np.round(positions, 9).astype(float)
    first = np.clip(positions.astype(int), 0, max(count - 2, 0))
    return first, np.minimum(first + 1, count - 1), positions - first


def interpolated(table: Array, positions: Array) -> Array:
    first, second, later = neighbours(positions, len(table))
    later = later.reshape(-1, *[1] * (table.ndim - 1))
    return np.asarray((1 - later) * table[first] + later * table[second])
