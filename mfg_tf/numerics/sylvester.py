"""Shifted Sylvester equations, shift X − left X − X right = C, for many shifts at once.

They only steer an iteration, so a matrix's factors are kept for as long as it changes little.
"""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array

_STALE = 0.1
"""The change in a matrix, times the width of a panel, past which it is factored again."""
_ILL_CONDITIONED = 1e6
"""Past this, eigenvectors would lose a part of the right side, and Schur's slower form is used."""


class Factors(NamedTuple):
    """`matrix` = `basis` `core` `inverse`. The core is its eigenvalues, or else a triangle."""

    matrix: Array
    core: Array
    basis: Array
    inverse: Array

    @property
    def radius(self) -> float:
        return float(np.abs(self.core if self.core.ndim == 1 else self.core.diagonal()).max())


def factors(matrix: Array, width: float, earlier: Factors | None) -> Factors:
    if earlier and width * np.abs(matrix - earlier.matrix).sum(axis=0).max() < _STALE:
        return earlier
    if len(matrix) == 1:
        return Factors(matrix, matrix[0], np.ones([1, 1]), np.ones([1, 1]))
    values, vectors = np.linalg.eig(matrix)
    with contextlib.suppress(np.linalg.LinAlgError):
        inverse = np.linalg.inv(vectors)
        if (np.abs(vectors) @ np.abs(inverse)).max() < _ILL_CONDITIONED:
            return Factors(matrix, values, vectors, inverse)
    from scipy.linalg import lapack

    balanced, _, _, scales, _ = lapack.dgebal(matrix, scale=1, permute=0)
    triangle, _, _, basis, *_ = lapack.zgees(lambda _: False, balanced)
    return Factors(matrix, triangle, scales[:, None] * basis, basis.conj().T / scales)


def sylvester_solver(shifts: Array, left: Factors, right: Factors) -> Callable[[Array], Array]:
    """From the C for each shift to its X, both `[shifts, rows, columns]`."""
    solve = _core_solver(shifts, left, right)
    return lambda sides: left.basis @ solve(left.inverse @ sides @ right.basis) @ right.inverse


def _core_solver(shifts: Array, left: Factors, right: Factors) -> Callable[[Array], Array]:
    if left.core.ndim == right.core.ndim == 1:
        return partial(np.multiply, 1 / (shifts[:, None, None] - left.core[:, None] - right.core))
    from scipy.linalg import lapack

    first, second = (one.core if one.core.ndim == 2 else np.diag(one.core) for one in (left, right))
    shifted = shifts[:, None, None] * np.eye(len(first)) - first

    def solve(sides: Array) -> Array:
        pairs = zip(shifted, sides, strict=True)
        found = (lapack.ztrsyl(matrix, second, side, isgn=-1) for matrix, side in pairs)
        return np.array([solution / scale for solution, scale, _ in found])

    return solve
