"""The times at which a smooth formula of t may hide a narrow pulse.

A scan at evenly spaced times misses a pulse such as exp(−((t − c) / w)²) if w is small enough. But
a function is narrow only because its argument is steep, and it peaks where some part of that
argument vanishes or turns. Those parts are not narrow, so a scan does find their zeros and extrema.
"""

from collections.abc import Iterable

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.exact.clocks import batches
from mfg_tf.language.formulas import Formula, walk

_ZOOM_POINTS, _ZOOMS = 17, 10
"""Each zoom narrows a bracket eightfold, so ten take a cell of the scan nearly to rounding."""
_MOST_NUMBERS = 2**24
"""A part with more entries than this over the scan is not searched, since it would take seconds."""
_FLAT = 1e-12
"""A turn that is smaller than this fraction of a part's size is rounding."""


def values_in_time(node: Formula, times: Array) -> Array:
    """The entries `[times, size]` of a formula of t alone, with 0 where it is undefined."""
    with np.errstate(all="ignore"):  # It may lie in a branch that is not taken then.
        values = np.nan_to_num(node.evaluate(times) + 0.0, posinf=0, neginf=0)
    return np.broadcast_to(values, [len(times), *values.shape[1:]]).reshape(len(times), -1)


def landmarks(functions: Iterable[Formula], scan: Array) -> Array:
    """The zeros and the extrema of all that goes into these `functions` of t, from a `scan`."""
    parts = dict.fromkeys(
        node
        for function in functions
        for argument in function.parts
        for node in walk(argument)
        if node.parts and node.size * len(scan) <= _MOST_NUMBERS
    )
    return np.unique(np.concatenate([np.zeros(0), *(_turns(node, scan) for node in parts)]))


def _turns(node: Formula, scan: Array) -> Array:
    """Where the absolute value of an entry has a local minimum or maximum."""
    values = values_in_time(node, scan)
    sizes = np.abs(values)
    rises, rounding = np.diff(sizes, axis=0), _FLAT * sizes.max(axis=0)
    found = []
    for sign in (1, -1):
        before, after = sign * rises[:-1], sign * rises[1:]
        cells, entries = np.nonzero((before < 0) & (after >= 0) & (after - before > rounding))
        found.append(_minima(node, sign, entries, scan[cells], scan[cells + 2]))
    # A zero in the first or the last cell has no scanned time beyond it.
    ends, entries = np.nonzero(values[[0, -2]] * values[[1, -1]] < 0)
    found.append(_minima(node, 1, entries, scan[[0, -2]][ends], scan[[1, -1]][ends]))
    return np.concatenate(found)


def _minima(node: Formula, sign: int, entries: Array, lows: Array, highs: Array) -> Array:
    """Where `sign` times the absolute value of each entry is least, in a bracket of its own."""
    found = [np.zeros(0)]
    for batch in batches(len(entries), _ZOOM_POINTS * node.size):
        low, high = lows[batch], highs[batch]
        rows = np.arange(len(low))
        for _ in range(_ZOOMS):
            times = np.linspace(low, high, _ZOOM_POINTS, axis=1)
            values = values_in_time(node, times.ravel()).reshape(*times.shape, -1)
            best = np.argmin(sign * np.abs(values[rows, :, entries[batch]]), axis=1)
            low = times[rows, np.maximum(best - 1, 0)]
            high = times[rows, np.minimum(best + 1, _ZOOM_POINTS - 1)]
        found.append((low + high) / 2)
    return np.concatenate(found)
