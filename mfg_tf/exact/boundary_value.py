"""The mean's path in an affine game with no common noise, where Riccati's equation has a pole.

With ā eliminated, z = (y, λ) solves a linear system, with y given at the start and λ = Λ y at the
end. Each step, or each panel of the continuum, ties the z at its two ends, and one sparse solve
finds them all.
"""

from collections.abc import Callable

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.exact.affine_game import AffineGame, side_by_side
from mfg_tf.exact.clocks import Continuum, Curve, Table
from mfg_tf.exact.riccati import Jacobians, inverted
from mfg_tf.numerics.collocation import Collocation, Terms
from mfg_tf.numerics.piecewise import Piecewise

_NUDGE, _RESONANT = 1e-9, 0.01
"""If so small a change in the system moves its solution by this share, the system is singular."""


def solve_boundary_value(
    game: AffineGame, jacobians: Callable[[Array], Jacobians], terminal: Array
) -> tuple[Curve, Curve] | None:
    """The curves of m and ā, as columns, or None if there is no single solution."""
    clock, dim, size = game.clock, game.form.dim, 2 * game.form.dim + 1

    def system(at: Array) -> tuple[Array, Array]:
        """The matrices on z of (y′, ρ λ − λ′), and of ā."""
        d = jacobians(at)
        control = -inverted(d.control_by_control) @ side_by_side(d.control_by_mean, d.own_push.mT)
        rows = (
            side_by_side(d.drift, np.zeros([1, dim + 1, dim])) + d.push @ control,
            side_by_side(d.state_by_mean, d.own_drift.mT) + d.state_by_control @ control,
        )
        return side_by_side(*rows, axis=-2), control

    is_costate = np.arange(size) > dim
    if isinstance(clock, Continuum):

        def terms(at: Array) -> Callable[[Array], Terms]:
            rates = np.where(is_costate[:, None], -1, 1) * system(at)[0]
            rates += game.form.discount * np.diag(is_costate)
            return lambda _: Terms(zero := np.zeros([1, size, size]), rates, zero)

        mesh = clock.mesh([game.spread] if game.spread else [])[::-1]
        flows = Collocation(clock.one_sided(terms), np.eye(size), restarts=True).run(mesh)
        before = np.asarray(np.polynomial.chebyshev.chebval(-1, flows.series[::-1].swapaxes(0, 1)))
        after = np.broadcast_to(-np.eye(size), before.shape)
    else:
        steps = np.arange(game.end[0])
        moves = np.eye(size) + clock.step * system(steps)[0] + np.zeros([len(steps), 1, 1])
        before = moves * ~is_costate - np.diag(is_costate)
        after = game.gamma * moves * is_costate - np.diag(~is_costate)

    first, last = np.eye(dim + 1, size), np.hstack([terminal, -np.eye(dim)])
    if (z := _chained(first, before, after, last, np.append(game.form.initial.mean, 1))) is None:
        return None
    if isinstance(clock, Continuum):
        path: Curve = Piecewise(flows.edges, flows.series @ z[-2::-1, None])
        means: Curve = Piecewise(flows.edges, (flows.series @ z[-2::-1, None])[..., :dim, :])
    else:
        path = Table(np.where(is_costate[:, None], game.gamma * z[1:], z[:-1]))
        means = Table(z[:, :dim])
    return means, lambda at: system(at)[1] @ path(at)


def _chained(first: Array, before: Array, after: Array, last: Array, start: Array) -> Array | None:
    """The z with first z[0] = start, before[k] z[k] + after[k] z[k+1] = 0 and last z[-1] = 0."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    if not np.isfinite([before, after]).all():
        return None
    gap = sparse.csr_array((len(first), 0))
    matrix = sparse.block_diag([gap, *before, last]) + sparse.block_diag([first, *after, gap[:-1]])
    matrix, solutions = sparse.csc_array(matrix), []
    for nudge in (0, _NUDGE):
        matrix.data *= 1 + nudge * np.random.default_rng(0).standard_normal(matrix.nnz)
        try:
            solutions.append(splu(matrix).solve(np.pad(start, (0, matrix.shape[0] - len(start)))))
        except RuntimeError:  # It is exactly singular.
            return None
    z, nudged = (one.reshape(-1, first.shape[1], 1) for one in solutions)
    return z if np.abs(z - nudged).max() < _RESONANT * np.abs(z).max() else None
