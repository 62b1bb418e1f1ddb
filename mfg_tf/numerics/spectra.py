"""Constant linear systems in either kind of time: z′ = C z, or z[k+1] = z + Δ C z.

A `step` Δ of 0 is continuous time. The roots are those of C, so one tolerance serves both.
"""

from collections.abc import Callable

import numpy as np

from mfg_tf.arrays import Array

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


def sylvester(left: Array, right: Array, step: float, shift: float) -> Callable[[Array], Array]:
    """From C to the X with shift X − left X − X right − Δ left X right = C, by Schur's forms."""
    from scipy.linalg import matrix_balance, schur, solve_triangular

    def factors(matrix: Array) -> tuple[Array, Array, Array]:
        balanced, scales = matrix_balance(matrix)
        triangle, basis = schur(balanced, output="complex")
        return triangle, scales @ basis, basis.conj().T @ np.linalg.inv(scales)

    (first, into, from_left), (second, from_right, back) = factors(left), factors(right)
    identity = np.eye(len(left))
    carried = identity + step * first

    def solve(side: Array) -> Array:
        found = from_left @ side @ from_right
        for j, root in enumerate(second.diagonal()):
            known = found[:, j] + carried @ (found[:, :j] @ second[:j, j])
            matrix = shift * identity - first - root * carried
            found[:, j] = solve_triangular(matrix, known, check_finite=False)
        return np.asarray((into @ found @ back).real)

    return solve


class Limits:
    """Where the mean and the variance of some `rows` times z tend, as time goes on.

    z is split into the modes that decay and the rest. A row has a limit if the rest that it reads
    stays put. Its entries are taken for 0 when they are rounding beside its `size`.
    """

    rounding = 1e-9

    def __init__(self, matrix: Array, step: float, scale: float) -> None:
        """The `scale` is a rate that is not small in this system."""
        from scipy.linalg import matrix_balance, schur

        def decays(real: float, imaginary: float) -> bool:
            return bool(growth(np.array(complex(real, imaginary)), step) < -UNCERTAIN * scale)

        balanced, scales = matrix_balance(matrix, permute=False)
        triangle, basis, n = schur(balanced, sort=decays)
        self.step, self.stable, rest = step, triangle[:n, :n], triangle[n:, n:]
        apart = np.eye(len(matrix))
        if 0 < n < len(matrix):
            apart[:n, n:] = sylvester(self.stable, -rest, 0, 0)(triangle[:n, n:])
        self.basis = scales @ basis @ apart
        self.inverse, self.count = np.linalg.inv(self.basis), n
        self.rest = np.where(np.abs(rest) > self.rounding * scale, rest, 0)

    def _lasting(self, rows: Array, sizes: Array) -> Array:
        columns = self.basis[:, self.count :]
        least = self.rounding * sizes[:, None] * np.abs(columns).max(axis=0)
        return np.where(np.abs(rows @ columns) > least, rows @ columns, 0)

    def _derivatives(self, rows: Array, sizes: Array, columns: Array) -> Array:
        """The signs `[orders, rows, columns]` of those of rows z, from each of the `columns`."""
        lasting, into = self._lasting(rows, sizes), self.inverse[self.count :]
        moved, bound, signs = into @ columns, np.abs(into) @ np.abs(columns), []
        for _ in range(2 * len(self.rest) + 8):
            values = lasting @ moved
            signs.append(np.sign(values) * (np.abs(values) > UNCERTAIN * np.abs(lasting) @ bound))
            unit = np.abs(self.rest).max(initial=0) or 1
            moved, bound = self.rest @ moved / unit, np.abs(self.rest) @ bound / unit
        return np.array(signs)

    def mean(self, rows: Array, sizes: Array, start: Array) -> Array:
        """Infinite where it grows, and NaN where it swings for ever."""
        found = rows @ self.basis[:, self.count :] @ self.inverse[self.count :] @ start
        for i, signs in enumerate(self._derivatives(rows, sizes, start[:, None])[1:, :, 0].T):
            if signs.any():
                late = signs[len(signs) // 2 :]
                late = late[late != 0] if late.any() else signs[signs != 0][-1:]
                found[i] = late[0] * np.inf if (late == late[0]).all() else np.nan
        return np.asarray(found)

    def variance(self, rows: Array, sizes: Array, start: Array, noise: Array) -> Array:
        """The `start` and the `noise` in a unit of time are roots of covariances."""
        n, lasting = self.count, self._lasting(rows, sizes)
        found = np.sum((lasting @ self.inverse[n:] @ start) ** 2, axis=1)
        if n:
            shocks, on_stable = self.inverse[:n] @ noise, rows @ self.basis[:, :n]
            covariance = sylvester(self.stable, self.stable.T, self.step, 0)(shocks @ shocks.T)
            found += np.sum(on_stable @ covariance * on_stable, axis=1)
        is_shaken = self._derivatives(rows, sizes, noise).any(axis=(0, 2))
        is_moved = self._derivatives(rows, sizes, start)[1:].any(axis=(0, 2))
        return np.where(is_shaken | is_moved, np.inf, found)
