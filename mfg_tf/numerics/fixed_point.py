"""The fixed point of a map on matrices, by a Newton–Krylov method that does not depend on units.

Each entry is measured in a unit of its own: its size, or its rounding error magnified, whichever
is larger. So entries of very different sizes all converge, and one that should be 0 is not chased.
"""

from collections.abc import Callable

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import NumericalFailure

Correction = Callable[[Array], Array]
"""From a matrix to a step towards the fixed point, which is 0 only there."""

_WIDTH = 1e-7
"""The relative width of a finite difference, which balances rounding against curvature."""
_ROUNDING = 1e-13
"""An entry's unit is at least its rounding error over this."""
_ACCEPTED = 1e-10
"""In those units: a step under this that has stopped shrinking is rounding."""
_FORCING = 1e-4
"""The share of a step that GMRES may leave. Much less would be lost in the finite differences."""
_DIVERGED = 1e4
"""A step that is this many times the start and the first step together will not come back."""
_SLACK, _MOST_PROBES = 30, 6
"""A unit is raised if it is too small by over this factor, for at most so many rounds."""
_MOST_NEWTON_STEPS, _MOST_KRYLOV_STEPS = 25, 150
"""More would only delay the failure of a start that is too far away."""


def fixed_point(correction_near: Callable[[Array], Correction], start: Array) -> Array:
    """Inexact Newton's method, with GMRES on finite differences for each step.

    `correction_near` gives a correction that is preconditioned for the points near its argument.
    Raises `NumericalFailure`.
    """
    value, last_size, rng = start, np.inf, np.random.default_rng(0)
    units, largest_at_start, reach = np.zeros_like(start), np.abs(start).max(), 0.0
    with np.errstate(all="ignore"):
        for _ in range(_MOST_NEWTON_STEPS):
            if np.abs(value).max() <= _ROUNDING * largest_at_start:  # It may be tending to 0.
                value, largest_at_start = np.zeros_like(value), 0.0
            correction = correction_near(value)
            step, largest = correction(value), np.abs(value).max()
            reach = reach or _DIVERGED * (largest + np.abs(step).max())
            if not np.abs(step).max() <= reach:
                break
            # An entry that tends to 0 keeps its unit, or it would never be seen to converge.
            kept = np.where(10 * np.abs(step) >= np.abs(value), np.minimum(units, largest), 0)
            units = np.maximum(kept, _units(correction, value, step, rng))
            size = np.abs(step / np.where(units > 0, units, np.inf)).max()
            if not np.isfinite(size):
                break
            has_converged = size <= _ROUNDING or last_size / 4 <= size <= _ACCEPTED
            if has_converged and np.abs(step).max() <= _WIDTH * largest:
                return value
            value, last_size = value + _newton_step(correction, value, step, units), size
    raise NumericalFailure("its stationary equation does not settle")


def _units(correction: Correction, value: Array, step: Array, rng: np.random.Generator) -> Array:
    """Each entry's unit covers its size, its rounding, and its response to the others' units.

    Both are measured along small random moves. Rounding is the departure from linearity.
    """
    sizes, share = np.abs(value) + np.abs(step), 0.37
    units, ceiling = sizes, np.full(sizes.shape, np.inf)
    for _ in range(_MOST_PROBES):
        move = _WIDTH * units * rng.uniform(-1, 1, value.shape)
        response = correction(value + move) - step
        rounding = response - (correction(value + share * move) - step) / share
        seen = np.maximum(np.abs(response) / _WIDTH, np.abs(rounding) / _ROUNDING)
        raised = np.where(seen > _SLACK * units, np.minimum(seen, ceiling), units)
        if (raised <= units).all():
            break
        # Entries that amplify each other would raise their units without end. So after the first
        # round, only those that may be nothing but rounding are raised.
        is_rounding = sizes <= _ROUNDING * sizes.max()
        units = np.maximum(units, raised)
        ceiling = np.where(is_rounding | (_WIDTH * units > sizes), sizes.max(), units)
    return units


def _newton_step(correction: Correction, value: Array, step: Array, units: Array) -> Array:
    from scipy.sparse.linalg import LinearOperator, gmres

    is_free = units > 0
    count = int(is_free.sum())

    def unpacked(entries: Array) -> Array:
        matrix = np.zeros_like(value)
        matrix[is_free] = units[is_free] * entries
        return matrix

    def derivative(entries: Array) -> Array:
        width = _WIDTH / (np.abs(entries).max() or 1)
        fall = step - correction(value + unpacked(width * entries))
        return np.asarray(fall[is_free] / units[is_free] / width)

    entries, _ = gmres(
        LinearOperator((count, count), derivative, dtype=float),
        step[is_free] / units[is_free],
        rtol=_FORCING,
        atol=_ROUNDING / 2,
        restart=_MOST_KRYLOV_STEPS,
        maxiter=1,
    )
    return unpacked(entries)
