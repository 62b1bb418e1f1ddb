"""Constant linear systems in either kind of time: z′ = C z, or z[k+1] = z + Δ C z.

A `step` Δ of 0 is continuous time. The roots are those of C, so one tolerance serves both.
"""

from collections.abc import Callable

import numpy as np

from mfg_tf.base.arrays import Array

UNCERTAIN = 1e-7
"""Of a matrix's size: how far rounding may move a double root."""


def growth(roots: Array, step: float) -> Array:
    """The rate at which each mode grows.

    >>> growth(np.array([-0.5]), 0).tolist(), np.exp(growth(np.array([-1.5]), 1)).tolist()
    ([-0.5], [0.5])
    """
    with np.errstate(all="ignore"):
        rates = np.log(np.abs(1 + step * roots)) / step if step else roots.real
    return np.where(np.isfinite(roots), rates, np.inf)


def fastest_growth(matrix: Array, step: float) -> float:
    return float(growth(np.linalg.eigvals(matrix), step).max(initial=-np.inf))


def spectral_radius(matrices: Array) -> Array:
    return np.asarray(np.abs(np.linalg.eigvals(matrices)).max(axis=-1, initial=0))


def second_moment_drift(matrix: Array, step: float) -> Array:
    """The matrix of the system that the entries of z zᵀ follow, row after row."""
    unit = np.eye(len(matrix))
    return np.asarray(np.kron(matrix, unit + step * matrix) + np.kron(unit, matrix))


def dependencies(matrix: Array) -> Array:
    """`[i, j]` tells whether coordinate i depends on j, directly or not. Each depends on itself."""
    reach = ((matrix != 0) | np.eye(len(matrix), dtype=bool)).astype(float)
    for _ in range(len(matrix).bit_length()):
        reach = np.sign(reach @ reach)
    return reach > 0


def sylvester(left: Array, right: Array, step: float, shift: float) -> Callable[[Array], Array]:
    """From C to the X with shift X − left X − X right − Δ left X right = C, by Schur's forms."""
    from scipy.linalg import matrix_balance, schur

    def factors(matrix: Array) -> tuple[Array, Array, Array]:
        balanced, scales = matrix_balance(matrix)
        triangle, basis = schur(balanced, output="complex")
        return triangle, scales @ basis, basis.conj().T @ np.linalg.inv(scales)

    (first, into, from_left), (second, from_right, back) = factors(left), factors(right)

    def solve(side: Array) -> Array:
        found = triangular_sylvester(first, second, step, shift, from_left @ side @ from_right)
        return np.asarray((into @ found @ back).real)

    return solve


def triangular_sylvester(
    left: Array, right: Array, step: float, shift: float, side: Array
) -> Array:
    """The same X for upper triangular matrices, column by column, as Bartels and Stewart do."""
    from scipy.linalg import solve_triangular

    identity, found = np.eye(len(left)), side.astype(complex)
    carried = identity + step * left
    for j, root in enumerate(right.diagonal()):
        known = found[:, j] + carried @ (found[:, :j] @ right[:j, j])
        matrix = shift * identity - left - root * carried
        found[:, j] = solve_triangular(matrix, known, check_finite=False)
    return found
