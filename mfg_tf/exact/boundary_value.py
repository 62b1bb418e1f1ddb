"""Solves for the mean's path as a linear two-point boundary value problem, by multiple shooting.

This is the fallback for an affine game with no common noise whose Riccati equation has a pole. The
path of the mean may still exist, though no feedback on the mean describes it at all times.

Let y = (m, 1) hold the population's mean m, and let λ be its costate. Once the mean control ā is
eliminated from the conditions in `riccati.py`, z = (y, λ) solves a linear system, with y given at
time 0 and λ = Λ y at the horizon. Each time step, or each collocation panel in continuous time,
relates the z at its two ends. One sparse LU factorisation then finds them all.
"""

from collections.abc import Callable

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.exact.affine_game import AffineGame, join_blocks
from mfg_tf.exact.clocks import ContinuousClock, Curve, Table
from mfg_tf.exact.riccati import Jacobians, inverted
from mfg_tf.numerics.collocation import RadauCollocation, Terms
from mfg_tf.numerics.piecewise import PiecewiseChebyshev

_PERTURBATION = 1e-9
"""The relative size of a random change to the system, which tests its conditioning. A larger one
would refuse more systems that are merely ill-conditioned."""
_MOST_RESPONSE = 0.01
"""The system counts as singular if that change moves its solution by this share or more."""


def solve_boundary_value(
    game: AffineGame, jacobians: Callable[[Array], Jacobians], terminal: Array
) -> tuple[Curve, Curve] | None:
    """Returns the paths of m and ā as column vectors, or None if there is no unique solution.

    `terminal` is the matrix Λ `[dim, dim + 1]` at the horizon.
    """
    clock, dim = game.clock, game.form.dim
    size = 2 * dim + 1

    def hamiltonian_system(at: Array) -> tuple[Array, Array]:
        """Returns the matrices that map z to (y′, ρ λ − λ′) and to ā, for the discount rate ρ."""
        A_bar, B_bar, A, B, M, W, L, N = jacobians(at)
        control = -inverted(N) @ join_blocks(L, B.mT)
        mean_rows = join_blocks(A_bar, np.zeros([1, dim + 1, dim])) + B_bar @ control
        costate_rows = join_blocks(M, A.mT) + W @ control
        return join_blocks(mean_rows, costate_rows, axis=-2), control

    # Each interval k contributes the equations on_start[k] z[k] + on_end[k] z[k+1] = 0.
    is_costate = np.arange(size) > dim
    if isinstance(clock, ContinuousClock):

        def terms(at: Array) -> Callable[[Array], Terms]:
            rates = np.where(is_costate[:, None], -1, 1) * hamiltonian_system(at)[0]
            rates += game.form.discount * np.diag(is_costate)
            zero = np.zeros([1, size, size])
            return lambda _: Terms(zero, rates, zero)

        # The fundamental matrix starts again from I on each panel. The panels are stored in the
        # order of the time to go, so in calendar time each ends at −1 of its Chebyshev series.
        mesh = clock.mesh([game.spread] if game.spread else [])[::-1]
        flows = RadauCollocation(clock.one_sided(terms), np.eye(size), restarts=True).run(mesh)
        series = flows.series[::-1].swapaxes(0, 1)
        on_start = np.asarray(np.polynomial.chebyshev.chebval(-1, series))
        on_end = np.broadcast_to(-np.eye(size), on_start.shape)
    else:
        # A step maps y[k] and γ λ[k+1] to y[k+1] and λ[k], where γ is its discount factor.
        steps = np.arange(game.end[0])
        rates = hamiltonian_system(steps)[0]
        transitions = np.eye(size) + clock.step * rates + np.zeros([len(steps), 1, 1])
        on_start = transitions * ~is_costate - np.diag(is_costate)
        on_end = game.gamma * transitions * is_costate - np.diag(~is_costate)

    first = np.eye(dim + 1, size)
    last = np.hstack([terminal, -np.eye(dim)])
    z = _solve_block_bidiagonal(first, on_start, on_end, last, np.append(game.form.initial.mean, 1))
    if z is None:
        return None
    if isinstance(clock, ContinuousClock):
        path_series = flows.series @ z[-2::-1, None]
        path: Curve = PiecewiseChebyshev(flows.edges, path_series)
        means: Curve = PiecewiseChebyshev(flows.edges, path_series[..., :dim, :])
    else:
        path = Table(np.where(is_costate[:, None], game.gamma * z[1:], z[:-1]))
        means = Table(z[:, :dim])
    return means, lambda at: hamiltonian_system(at)[1] @ path(at)


def _solve_block_bidiagonal(
    first: Array, on_start: Array, on_end: Array, last: Array, initial: Array
) -> Array | None:
    """Returns the z `[intervals + 1, size, 1]` that solve these equations, or None if singular.

    first z[0] = initial        on_start[k] z[k] + on_end[k] z[k+1] = 0        last z[-1] = 0
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    if not np.isfinite([on_start, on_end]).all():
        return None
    offset = sparse.csr_array((len(first), 0))  # A block with no columns shifts the rest down.
    lower = sparse.block_diag([offset, *on_start, last])
    upper = sparse.block_diag([first, *on_end, offset[:-1]])
    matrix = sparse.csc_array(lower + upper)
    right_side = np.pad(initial, (0, matrix.shape[0] - len(initial)))
    solutions = []
    for perturbation in (0, _PERTURBATION):
        matrix.data *= 1 + perturbation * np.random.default_rng(0).standard_normal(matrix.nnz)
        try:
            solutions.append(splu(matrix).solve(right_side))
        except RuntimeError:  # The matrix is exactly singular.
            return None
    z, perturbed = (solution.reshape(-1, first.shape[1], 1) for solution in solutions)
    return z if np.abs(z - perturbed).max() < _MOST_RESPONSE * np.abs(z).max() else None
