"""The limit of a function of the discount rate ρ as ρ tends to 0, by Richardson extrapolation.

The function is evaluated at rates that fall by a factor of 4, and extrapolated by polynomials in
√ρ, because a double eigenvalue moves like √ρ. The extrapolations fill Neville's table:

    T[i, j] = T[i, j − 1] + (T[i, j − 1] − T[i − 1, j − 1]) / (2ʲ − 1)

T[i, 0] is the value at the ith rate. As in Ridders' method for derivatives, the error of each
estimate is judged from its neighbours in the table, and the one with the least error is kept.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.numerics.piecewise import envelope

_FIRST_RATE = 0.0618
"""The largest discount rate, as a fraction of the system's own rate of growth or decay. A smaller
start needs fewer extrapolations, and makes every discounted problem worse conditioned."""
_RATE_COUNT = 9
"""The last of so many rates is near 1e-6 of the system's own. Below that, an eigenvalue on the
boundary of stability cannot be told from a stable one."""
_TARGET_ERROR = 1e-12
"""No more rates are evaluated once the relative error is this small."""
_ACCEPTED_ERROR = 1e-6
"""A limit is taken to exist if its relative error is this small."""
_NEGLIGIBLE_FRACTION = 1e-9
"""A whole row that is under this fraction of a matrix's largest entry may be only rounding."""
_ERROR_MARGIN = 10
"""The error is only an estimate, so a limit within this multiple of it is taken to be 0."""


class Limit(NamedTuple):
    """An estimate of each entry's limit, with its `error` and a `size` to compare that with."""

    value: Array
    error: Array
    size: Array

    def exists(self, floor: Array | float = 0.0) -> Array:
        """Tells whether each entry's error is small beside its size, or beside the `floor`."""
        return np.asarray(self.error <= _ACCEPTED_ERROR * np.maximum(self.size, floor))

    def exists_as_matrix(self) -> bool:
        """Tells whether all the entries of a matrix have converged.

        An entry may be only rounding, so it is measured against its row and its column. `envelope`
        gives that scale, as a rank-one bound on the sizes.
        """
        floor = np.maximum(envelope(self.size), _NEGLIGIBLE_FRACTION * self.size.max())
        return bool(self.exists(floor).all())


def vanishing_rates(rate: float) -> Iterator[float]:
    """Yields rates that start well below the system's own `rate`, each a quarter of the last."""
    return (_FIRST_RATE * rate / 4**power for power in range(_RATE_COUNT))


def extrapolated_limit(values: Iterable[Array]) -> Limit:
    """Extrapolates the `values` at the `vanishing_rates` to a rate of 0, entry by entry.

    Only as many values are consumed as are needed. An estimate that cannot be told from 0, given
    its error, is returned as 0.
    """
    remaining = iter(values)
    first = next(remaining)
    row = [first]
    best = first
    error = np.full(first.shape, np.inf)
    size = np.abs(first)
    for value in remaining:
        previous_row, row = row, [value]
        for order, previous in enumerate(previous_row, 1):
            row.append(row[-1] + (row[-1] - previous) / (2**order - 1))
            new_error = np.maximum(np.abs(row[-1] - row[-2]), np.abs(row[-1] - previous))
            best = np.where(new_error < error, row[-1], best)
            error = np.fmin(new_error, error)
        size = np.maximum(np.abs(first), np.abs(best))
        # Two values may agree by chance, so at least three are used.
        if len(row) > 2 and (error <= _TARGET_ERROR * size).all():
            break
    uncertainty = _ERROR_MARGIN * error + _TARGET_ERROR * size
    # The second bound keeps a large value that has not converged from being returned as 0.
    is_zero = np.abs(best) <= np.minimum(uncertainty, _ACCEPTED_ERROR * size)
    return Limit(np.where(is_zero, 0.0, best), error, size)
