"""Growth rates and structure of a linear system with a constant matrix C.

    z′ = C z                        in continuous time, for which the `step` Δ is 0
    z[k+1] = z[k] + Δ C z[k]        in discrete time

A *root* is an eigenvalue of C. Discrete time is described by C too, and not by the transition
matrix I + Δ C, so that the same tolerances serve both kinds of time.
"""

import numpy as np

from mfg_tf.base.arrays import Array

ROOT_TOLERANCE = 1e-7
"""How far rounding may move a double root, relative to the size of the matrix. A double root moves
by about the square root of the machine precision."""


def growth(roots: Array, step: float) -> Array:
    """Returns the exponential growth rate of the mode of each root λ.

    That is Re λ in continuous time and log|1 + Δ λ| / Δ in discrete time. It is inf for a root
    that is not finite.

    >>> growth(np.array([-0.5]), 0).tolist(), np.exp(growth(np.array([-1.5]), 1)).tolist()
    ([-0.5], [0.5])
    """
    with np.errstate(all="ignore"):
        rates = np.log(np.abs(1 + step * roots)) / step if step else roots.real
    return np.where(np.isfinite(roots), rates, np.inf)


def fastest_growth(matrix: Array, step: float) -> float:
    """Returns the largest growth rate of any mode. With Δ = 0 it is the spectral abscissa."""
    return float(growth(np.linalg.eigvals(matrix), step).max(initial=-np.inf))


def spectral_radius(matrices: Array) -> Array:
    """Returns the largest modulus of an eigenvalue, for each of the `matrices` `[…, n, n]`."""
    return np.asarray(np.abs(np.linalg.eigvals(matrices)).max(axis=-1, initial=0))


def second_moment_drift(matrix: Array, step: float) -> Array:
    """Returns C ⊗ I + I ⊗ C + Δ C ⊗ C, the matrix of the system for z zᵀ flattened by rows."""
    identity = np.eye(len(matrix))
    return np.asarray(np.kron(matrix, identity + step * matrix) + np.kron(identity, matrix))


def dependencies(matrix: Array) -> Array:
    """Returns the transitive closure of the pattern of nonzero entries, by repeated squaring.

    Entry `[i, j]` tells whether coordinate i depends on coordinate j, directly or through others.
    Every coordinate depends on itself.
    """
    reachable = ((matrix != 0) | np.eye(len(matrix), dtype=bool)).astype(float)
    for _ in range(len(matrix).bit_length()):
        reachable = np.sign(reachable @ reachable)
    return reachable > 0
