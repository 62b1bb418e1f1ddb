"""Solving θ = Z(θ) at every node of a lattice at once. A node drops out when it has settled."""

from collections.abc import Callable

import numpy as np

from mfg_tf.base.arrays import Array

Target = Callable[[Array, Array], Array]
"""Z `[rows, controls]` at the nodes numbered `rows`, given their θ."""
_SWEEPS, _SETTLED = 300, 1e-7
_REACH = 4
"""The longest of Newton's steps over the plain one, since a planner's Jacobian may near 0."""


def fixed_points(target: Target, theta: Array, is_stiff: bool) -> tuple[Array, Array]:
    """θ, and the numbers of the nodes that did not settle.

    Each sweep moves θ towards Z, or by Newton's step if Z `is_stiff` in θ, as it may be when it
    reads the mean control. A node halves its step whenever it overshoots.
    """
    theta, last, damping = theta.copy(), np.zeros_like(theta), np.ones([len(theta), 1])
    rows = np.arange(len(theta))
    for _ in range(_SWEEPS):
        move = target(rows, theta[rows]) - theta[rows]
        step = _newton_step(target, rows, theta[rows], move) if is_stiff else move
        before = last[rows]
        damping[rows[np.sum(move * before, axis=1) < -0.5 * np.sum(before**2, axis=1)]] /= 2
        theta[rows], last[rows] = theta[rows] + damping[rows] * step, move
        rows = rows[np.abs(step).max(axis=1) > _SETTLED * np.abs(theta).max()]
        if not rows.size:
            break
    return theta, rows


def _newton_step(target: Target, rows: Array, theta: Array, move: Array) -> Array:
    # Z can be vast at the edge of a lattice, where it must not set the width for every node.
    sizes, identity = np.abs(theta).max(axis=1, keepdims=True), np.eye(theta.shape[1])
    width = 1e-6 * (sizes + (np.median(np.abs([theta, move]).max(axis=(0, 2))) or 1))
    gaps = [target(rows, theta + width * axis) - theta - move for axis in identity]
    jacobians = identity - np.stack(gaps, axis=-1) / width[..., None]
    is_regular = np.linalg.det(jacobians)[:, None, None] > 1e-6
    step = np.linalg.solve(np.where(is_regular, jacobians, identity), move[..., None])[..., 0]
    length, most = (np.abs(one).max(axis=1, keepdims=True) for one in (step, _REACH * move))
    return np.asarray(step * np.minimum(1, most / np.where(length > 0, length, 1)))
