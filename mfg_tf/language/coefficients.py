"""The matrix of a formula that is linear."""

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.language.formulas import Formula, walk

_NUMBERS = 2**24
"""Caps the size of one intermediate value, while a matrix is worked out."""


def matrix_of(term: Formula, sizes: dict[str, int], times: Array) -> Array:
    """The matrix `[steps or 1, rows, columns]` of a vector that is linear in some sources.

    Their `sizes` give the columns. The columns of a linear map are its values on the identity.
    """
    columns, edges = sum(sizes.values()), np.cumsum(list(sizes.values()))[:-1]
    largest = max(node.size for node in walk(term) if node.value is None or node is term)
    steps = len(times) if term.reads - set(sizes) else 1
    blocks = []
    count = min(columns, 1 + columns * steps * largest // _NUMBERS)
    for rows in np.array_split(np.eye(columns), count):
        units = dict(zip(sizes, np.split(rows[None], edges, axis=-1), strict=True))
        with np.errstate(all="ignore"):
            values = term.evaluate(times, **units)
        blocks.append(np.broadcast_to(values, [steps, len(rows), term.size]))
    return np.concatenate(blocks, axis=1).mT + 0.0  # This turns −0 into 0.
