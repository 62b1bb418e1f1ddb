"""The limit of a function of the discount rate as that rate vanishes, by extrapolation."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.numerics.piecewise import envelope

_FIRST, _COUNT = 0.0618, 9
"""The largest rate, as a share of the game's own, and how many are taken. The last is near 1e-6 of
the game's, below which a root on the dividing line cannot be told from a stable one."""
_EXACT, _KNOWN = 1e-12, 1e-6
"""Relative errors: at which to stop, and at which a limit is taken to exist."""
_NEGLIGIBLE = 1e-9
"""The share of a matrix's largest entry under which a whole row may be rounding."""


class Limit(NamedTuple):
    """An estimate of each entry's limit, with its `error`, and a `size` to compare that with."""

    value: Array
    error: Array
    size: Array

    def exists(self, floor: Array | float = 0.0) -> Array:
        """For each entry. One whose size is under the `floor` is measured against that."""
        return np.asarray(self.error <= _KNOWN * np.maximum(self.size, floor))

    def exists_as_matrix(self) -> bool:
        """An entry may be only rounding, so it is measured against its row and its column."""
        floor = np.maximum(envelope(self.size), _NEGLIGIBLE * self.size.max())
        return bool(self.exists(floor).all())


def vanishing_rates(rate: float) -> Iterator[float]:
    """Discount rates that start well below a `rate` of the game, and fall by a factor of 4."""
    return (_FIRST * rate / 4**k for k in range(_COUNT))


def limit_of(values: Iterable[Array]) -> Limit:
    """Ridders' method, on the `values` at the `vanishing_rates`.

    It extrapolates by polynomials in the square root of the rate, since a double root moves like
    that. Each entry keeps the estimate that agrees best with its neighbours in Neville's table.
    An estimate that is within its error of 0 is returned as 0.
    """
    remaining = iter(values)
    first = next(remaining)
    row, best, error = [first], first, np.full(first.shape, np.inf)
    for value in remaining:
        above, row = row, [value]
        for order, earlier in enumerate(above, 1):
            row.append(row[-1] + (row[-1] - earlier) / (2**order - 1))
            doubt = np.maximum(np.abs(row[-1] - row[-2]), np.abs(row[-1] - earlier))
            best = np.where(doubt < error, row[-1], best)
            error = np.fmin(doubt, error)
        if len(row) > 2 and (error <= _EXACT * np.maximum(np.abs(first), np.abs(best))).all():
            break
    size = np.maximum(np.abs(first), np.abs(best))
    is_zero = np.abs(best) <= np.minimum(10 * error + _EXACT * size, _KNOWN * size)
    return Limit(np.where(is_zero, 0.0, best), error, size)
