"""The fixed point of a map on matrices, by a scaled Jacobian-free Newton–Krylov method.

The map is X ↦ X + g(X), where the *correction* g is a preconditioned residual. Newton's step d
solves −g′(X) d = g(X). GMRES solves that equation inexactly, and finite differences give it the
products of g′ with a vector.

Every entry of X is measured on a scale of its own: its size, or a large multiple of its rounding
error if that is more. So the result does not depend on units, entries of very different sizes all
converge, and an entry that should be 0 does not keep the iteration going.
"""

from collections.abc import Callable

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import NumericalFailure

Correction = Callable[[Array], Array]
"""The function g, from a matrix to a step towards the fixed point. It is 0 only at that point."""

_DIFFERENCE_WIDTH = 1e-7
"""The relative width of a finite difference, which balances rounding against curvature."""
_TOLERANCE = 1e-13
"""The iteration has converged once the scaled correction is this small. An entry's scale is raised
to about its rounding error divided by this number, so that rounding cannot prevent convergence."""
_STAGNATION_TOLERANCE = 1e-10
"""A scaled correction under this size that has stopped shrinking is accepted as rounding."""
_FORCING_TERM = 1e-4
"""The relative residual that GMRES may leave. Much less would be lost in the finite differences."""
_DIVERGENCE_FACTOR = 1e4
"""The iteration is abandoned if a correction exceeds this multiple of |X| + |g(X)| at the start."""
_SCALE_SLACK = 30
"""A scale is raised only if it is too small by more than this factor. The slack saves rounds, since
the needed scale is measured with random error."""
_MAX_SCALING_ROUNDS = 6
"""Each round of raising the scales costs two evaluations of the correction."""
_MAX_NEWTON_STEPS, _MAX_KRYLOV_STEPS = 25, 150
"""More steps would only delay the failure of a start that is too far away."""


def fixed_point(correction_near: Callable[[Array], Correction], start: Array) -> Array:
    """Returns the matrix at which the correction vanishes, by Newton's method from `start`.

    `correction_near` returns a correction that is preconditioned for the points near its argument.
    `NumericalFailure` is raised if the iteration does not converge.
    """
    rng = np.random.default_rng(0)
    value = start
    scales = np.zeros_like(start)
    largest_at_start = np.abs(start).max()
    previous_size = np.inf
    divergence_bound = 0.0
    with np.errstate(all="ignore"):
        for _ in range(_MAX_NEWTON_STEPS):
            # A solution of 0 is never reached to a relative tolerance, so 0 itself is tried, once.
            if np.abs(value).max() <= _TOLERANCE * largest_at_start:
                value = np.zeros_like(value)
                largest_at_start = 0.0
            correction = correction_near(value)
            residual = correction(value)
            largest = np.abs(value).max()
            if not divergence_bound:
                divergence_bound = _DIVERGENCE_FACTOR * (largest + np.abs(residual).max())
            if not np.abs(residual).max() <= divergence_bound:
                break
            # An entry whose correction is still a tenth of its value may be tending to 0. It keeps
            # its earlier scale, since on a shrinking scale it would never be seen to converge.
            may_vanish = 10 * np.abs(residual) >= np.abs(value)
            kept = np.where(may_vanish, np.minimum(scales, largest), 0)
            scales = np.maximum(kept, _entry_scales(correction, value, residual, rng))
            size = np.abs(residual / np.where(scales > 0, scales, np.inf)).max()
            if not np.isfinite(size):
                break
            # So near the solution, Newton's method gains far more than a factor of 4 in a step.
            has_stagnated = previous_size / 4 <= size <= _STAGNATION_TOLERANCE
            has_converged = size <= _TOLERANCE or has_stagnated
            # Inflated scales could hide a large correction, so it must also be small beside X.
            if has_converged and np.abs(residual).max() <= _DIFFERENCE_WIDTH * largest:
                return value
            value = value + _newton_step(correction, value, residual, scales)
            previous_size = size
    raise NumericalFailure("the iteration on its stationary equation does not settle")


def _entry_scales(
    correction: Correction, value: Array, residual: Array, rng: np.random.Generator
) -> Array:
    """Returns a scale for each entry, where `residual` is g at `value`.

    The scale covers the entry's size, its rounding error, and its response when the other entries
    move on their own scales. The last two are measured along small random perturbations, on which
    any departure from linearity is rounding.
    """
    sizes = np.abs(value) + np.abs(residual)
    fraction = 0.37  # It is no power of two, so the shorter perturbation is rounded differently.
    scales = sizes
    ceiling = np.full(sizes.shape, np.inf)
    for _ in range(_MAX_SCALING_ROUNDS):
        perturbation = _DIFFERENCE_WIDTH * scales * rng.uniform(-1, 1, value.shape)
        response = correction(value + perturbation) - residual
        rounding = response - (correction(value + fraction * perturbation) - residual) / fraction
        needed = np.maximum(np.abs(response) / _DIFFERENCE_WIDTH, np.abs(rounding) / _TOLERANCE)
        raised = np.where(needed > _SCALE_SLACK * scales, np.minimum(needed, ceiling), scales)
        if (raised <= scales).all():
            break
        # Entries that amplify each other would raise their scales without end. So after the first
        # round, a scale may rise only if its entry may be nothing but rounding: the entry is tiny
        # beside the largest one, or is smaller than its own perturbation.
        is_rounding = sizes <= _TOLERANCE * sizes.max()
        scales = np.maximum(scales, raised)
        ceiling = np.where(is_rounding | (_DIFFERENCE_WIDTH * scales > sizes), sizes.max(), scales)
    return scales


def _newton_step(correction: Correction, value: Array, residual: Array, scales: Array) -> Array:
    """Solves −g′ d = `residual` for d by GMRES, in scaled entries. A scale of 0 fixes an entry."""
    from scipy.sparse.linalg import LinearOperator, gmres

    is_free = scales > 0
    count = int(is_free.sum())

    def as_matrix(entries: Array) -> Array:
        matrix = np.zeros_like(value)
        matrix[is_free] = scales[is_free] * entries
        return matrix

    def negative_derivative(direction: Array) -> Array:
        width = _DIFFERENCE_WIDTH / (np.abs(direction).max() or 1)
        decrease = residual - correction(value + as_matrix(width * direction))
        return np.asarray(decrease[is_free] / scales[is_free] / width)

    entries, _ = gmres(
        LinearOperator((count, count), negative_derivative, dtype=float),
        residual[is_free] / scales[is_free],
        rtol=_FORCING_TERM,
        atol=_TOLERANCE / 2,
        restart=_MAX_KRYLOV_STEPS,
        maxiter=1,
    )
    return as_matrix(entries)
