"""Solvers of the Sylvester equation, in continuous and in discrete time.

    shift X − left X − X right − Δ left X right = C

X is the unknown matrix, C is the right side, and `shift` is a number. The time step Δ is 0 in
continuous time. With Δ > 0 this is a Stein equation, and with right = leftᵀ a Lyapunov equation.

`sylvester_solver` is the Bartels–Stewart algorithm, for one shift. `multi_shift_sylvester_solver`
takes many shifts at once, with Δ = 0. It serves the steps of a Newton iteration, which need not be
exact. So it takes its matrices from `factorise`, which diagonalises a matrix if that is accurate,
and reuses an earlier factorisation until the matrix has changed noticeably.
"""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array

_MAX_CHANGE = 0.1
"""A matrix is factorised again once the norm of its change, times the time step, reaches this. A
larger value saves factorisations and costs Newton iterations."""
_MAX_CONDITION = 1e6
"""Eigenvectors with a larger condition number would lose part of the right side to rounding, so
the slower Schur form is used instead."""


def sylvester_solver(
    left: Array, right: Array, step: float, shift: float
) -> Callable[[Array], Array]:
    """Returns the map from C to X, by the Bartels–Stewart algorithm. `step` is Δ."""
    from scipy.linalg import matrix_balance, schur

    def balanced_schur(matrix: Array) -> tuple[Array, Array, Array]:
        """Returns a triangular T, a basis V and V⁻¹, for which `matrix` = V T V⁻¹."""
        balanced, scales = matrix_balance(matrix)
        triangle, basis = schur(balanced, output="complex")
        return triangle, scales @ basis, basis.conj().T @ np.linalg.inv(scales)

    left_triangle, left_basis, left_inverse = balanced_schur(left)
    right_triangle, right_basis, right_inverse = balanced_schur(right)

    def solve(right_side: Array) -> Array:
        transformed = left_inverse @ right_side @ right_basis
        solution = triangular_sylvester(left_triangle, right_triangle, step, shift, transformed)
        return np.asarray((left_basis @ solution @ right_inverse).real)

    return solve


def triangular_sylvester(
    left: Array, right: Array, step: float, shift: float, right_side: Array
) -> Array:
    """Returns X when `left` and `right` are upper triangular, by substitution column by column."""
    from scipy.linalg import solve_triangular

    identity = np.eye(len(left))
    transition = identity + step * left
    solution = right_side.astype(complex)
    # Column j of X right involves only the columns of X up to j, and the earlier ones are known.
    for j, eigenvalue in enumerate(right.diagonal()):
        known = solution[:, j] + transition @ (solution[:, :j] @ right[:j, j])
        matrix = shift * identity - left - eigenvalue * transition
        solution[:, j] = solve_triangular(matrix, known, check_finite=False)
    return solution


class Factorisation(NamedTuple):
    """A similarity transformation, `matrix` = `basis` `core` `inverse`.

    The `core` is either the vector of eigenvalues, which stands for a diagonal matrix, or the
    upper triangular matrix of the Schur form.
    """

    matrix: Array
    core: Array
    basis: Array
    inverse: Array

    @property
    def spectral_radius(self) -> float:
        """The largest modulus of an eigenvalue."""
        return float(np.abs(self.core if self.core.ndim == 1 else self.core.diagonal()).max())

    @property
    def triangle(self) -> Array:
        """The core as a matrix."""
        return self.core if self.core.ndim == 2 else np.diag(self.core)


def factorise(matrix: Array, time_step: float, previous: Factorisation | None) -> Factorisation:
    """Diagonalises a matrix, or finds its Schur form if its eigenvectors are ill conditioned.

    The `previous` factorisation is returned if the matrix has changed too little to matter over
    one `time_step`.
    """
    if previous and time_step * np.abs(matrix - previous.matrix).sum(axis=0).max() < _MAX_CHANGE:
        return previous
    if len(matrix) == 1:  # This case is common, and needs no call to LAPACK.
        return Factorisation(matrix, matrix[0], np.ones([1, 1]), np.ones([1, 1]))
    eigenvalues, eigenvectors = np.linalg.eig(matrix)
    with contextlib.suppress(np.linalg.LinAlgError):
        inverse = np.linalg.inv(eigenvectors)
        if (np.abs(eigenvectors) @ np.abs(inverse)).max() < _MAX_CONDITION:
            return Factorisation(matrix, eigenvalues, eigenvectors, inverse)
    from scipy.linalg import lapack

    # These routines balance the matrix, and find its complex Schur form with no sorting.
    balanced, _, _, scales, _ = lapack.dgebal(matrix, scale=1, permute=0)
    triangle, _, _, basis, *_ = lapack.zgees(lambda _: False, balanced)
    return Factorisation(matrix, triangle, scales[:, None] * basis, basis.conj().T / scales)


def multi_shift_sylvester_solver(
    shifts: Array, left: Factorisation, right: Factorisation
) -> Callable[[Array], Array]:
    """Returns the map from C to X with Δ = 0. Both are `[shifts, rows, columns]`."""
    solve = _core_solver(shifts, left, right)
    return lambda sides: left.basis @ solve(left.inverse @ sides @ right.basis) @ right.inverse


def _core_solver(
    shifts: Array, left: Factorisation, right: Factorisation
) -> Callable[[Array], Array]:
    """Returns the map from C to X for the two cores. If both are diagonal, it is a division."""
    if left.core.ndim == right.core.ndim == 1:
        return partial(np.multiply, 1 / (shifts[:, None, None] - left.core[:, None] - right.core))
    from scipy.linalg import lapack

    left_triangle, right_triangle = left.triangle, right.triangle
    shifted = shifts[:, None, None] * np.eye(len(left_triangle)) - left_triangle

    def solve(right_sides: Array) -> Array:
        # `ztrsyl` solves A X − X B = scale C, and chooses the scale to avoid overflow.
        results = (
            lapack.ztrsyl(matrix, right_triangle, right_side, isgn=-1)
            for matrix, right_side in zip(shifted, right_sides, strict=True)
        )
        return np.array([solution / scale for solution, scale, _ in results])

    return solve
