"""How far the mean is from the equilibrium's, and how far the common noise alone moves a state."""

import math

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import NumericalFailure
from mfg_tf.euler.problem import RESOLUTION
from mfg_tf.exact.affine_game import side_by_side, widened
from mfg_tf.exact.clocks import Curve, Equation, batches
from mfg_tf.exact.growth import GrowingOccupation
from mfg_tf.exact.law import Law
from mfg_tf.exact.law_selection import law_of

ESTIMATE, _FIGURE = 0.1, 1e-5
"""Tolerances: for the distance, which is mostly that of a rounding error, and for a side figure."""
_STILL = 0.01
"""A mean that stays put is measured against this share of the players' spread about it."""


def centred(matrix: Array, mean: Array) -> Array:
    """A matrix on y, as one on ỹ = (m − E m, 1)."""
    return side_by_side(matrix[..., :-1], matrix @ mean)


def second_moments(law: Law, at: Array) -> Array:
    """E[ỹ ỹᵀ]."""
    moments = widened(law.covariance(at), 1, 1)
    moments[:, -1, -1] = 1
    return moments


def _follower(
    law: Law, drift: Curve, source: Curve, other: Curve, inputs: list[Curve], tolerance: float
) -> Curve:
    """E[v wᵀ] from 0, where v and w have the drifts `drift` v and `other` w."""
    equation = Equation(lambda at: (source(at), drift(at), other(at).mT))
    shape = law.form.dim, other(0 * law.game.end).shape[-1]
    return law.clock.solve(equation, np.zeros(shape), inputs=inputs, tolerance=tolerance)


def _distances(law: Law, step: Curve, read: list[Curve]) -> Curve:
    """E[δm δmᵀ], where d δm = (closed loop) δm dt + B̄ δ y dt."""
    dt = law.clock.step

    def closed(at: Array) -> Array:
        return law.closed(at)[:, :-1, :-1]

    def forcing(at: Array) -> Array:
        def work() -> Array:
            return centred(law.game.dynamics(at)[1][:, :-1] @ step(at), law.mean(at))

        return law.game.remembered(step, at, work)

    def with_mean(at: Array) -> Array:
        pushed = forcing(at) @ second_moments(law, at)
        return np.asarray(pushed + dt * pushed @ law.about_mean(at).mT) if dt else pushed

    def with_itself(at: Array) -> Array:
        push = forcing(at)
        half = cross(at) @ push.mT
        if dt:
            half += dt * (closed(at) @ half + push @ second_moments(law, at) @ push.mT / 2)
        return np.asarray(half + half.mT)

    cross = _follower(law, closed, with_mean, law.about_mean, [*read, *law.curves], ESTIMATE)
    return _follower(law, closed, with_itself, closed, [cross], ESTIMATE)


def displacement(law: Law, has_gap: bool) -> list[Curve]:
    """How far the common noise alone moves a state: E[D Dᵀ], and if it matters, E[D mᵀ]."""

    def own(at: Array) -> Array:
        return law.game.matrices(at).A

    drifts: list[Curve] = [own, lambda at: law.closed(at)[:, :-1, :-1]]
    return [
        _follower(law, own, law.shocks, one, law.curves, _FIGURE) for one in drifts[: 1 + has_gap]
    ]


def _diagonals(curve: Curve, at: Array, dim: int) -> Array:
    return np.concatenate(
        [np.einsum("kii->ki", curve(at[rows])) for rows in batches(len(at), dim**2)]
    )


def _squared_errors(law: Law, steps: list[Curve], read: list[Curve]) -> tuple[Array, Array]:
    """Some instants, and the mean square of each component of δm at them."""
    clock = law.clock
    if not (law.form.needs_joint_moments or isinstance(law, GrowingOccupation)):
        gaps = _distances(law, steps[0], read)
        at = np.append(clock.quadrature([gaps])[0], law.game.end)
        return at, _diagonals(gaps, at, law.form.dim)

    def corrected(at: Array) -> Array:
        return np.asarray(law.feedback.mean_gain(at) - np.hstack([one(at) for one in steps]))

    # Only the move of its expectation is taken.
    feedback = law.feedback._replace(mean_gain=clock.tabulate(corrected, [*law.feedback, *read]))
    at = np.append(clock.quadrature(law.curves)[0], law.game.end)
    return at, (law_of(law.game, feedback).mean(at) - law.mean(at))[:, :-1, 0] ** 2


def mean_errors(
    law: Law, steps: list[Curve], read: list[Curve], blocks: list[slice]
) -> list[float]:
    """For each block of states: the largest root mean square of δm, over how far the mean moves.

    The `steps` are those of each regime.
    """
    try:
        at, errors = _squared_errors(law, steps, read)
    except (NumericalFailure, np.linalg.LinAlgError):
        return [math.inf] * len(blocks)
    variances, spreads = (_diagonals(one, at, law.form.dim) for one in (law.covariance, law.spread))
    means = law.mean(at)[:, :-1, 0]

    def relative(axes: slice) -> float:
        error, deviation, spread = (
            np.sqrt(np.abs(one[:, axes].sum(axis=1)).max()) for one in (errors, variances, spreads)
        )
        travel = np.linalg.norm(np.ptp(means[:, axes], axis=0))
        size = max(travel, deviation, _STILL * spread, RESOLUTION * np.abs(means).max())
        return float(error and error / (size or error))

    return [relative(axes) for axes in blocks]
