"""Damped fixed-point iteration, or Newton's method, for θ = Z(θ) at every node of a grid at once.

Each node has its own small equation, in which θ is the feedback's intercept and Z(θ) is the
intercept of the best response to it. A node is dropped from the iteration once it has converged.
"""

from collections.abc import Callable

import numpy as np

from mfg_tf.base.arrays import Array

ResponseMap = Callable[[Array, Array], Array]
"""Maps node numbers `[rows]` and their θ `[rows, controls]` to Z(θ), in the same shape."""
_MAX_ITERATIONS = 300
_TOLERANCE = 1e-7
"""A node has converged when its step is below this share of the largest θ on the grid."""
_MAX_STEP_RATIO = 4
"""Newton's step is at most this many times the residual, because a planner's Jacobian may be nearly
singular. A lower limit is safer, and converges more slowly."""


def fixed_points(response: ResponseMap, theta: Array, use_newton: bool) -> tuple[Array, Array]:
    """Iterates from `theta`, and returns θ and the numbers of the nodes that did not converge.

    The plain step is the residual Z(θ) − θ. Newton's method is for a Z that is stiff in θ, as it
    may be when the game depends on the mean control. A node halves its damping factor whenever it
    overshoots, which shows as a residual that reverses and keeps over half of its size.
    """
    theta = theta.copy()
    last_residuals = np.zeros_like(theta)
    damping = np.ones([len(theta), 1])
    rows = np.arange(len(theta))
    for _ in range(_MAX_ITERATIONS):
        residual = response(rows, theta[rows]) - theta[rows]
        step = _newton_step(response, rows, theta[rows], residual) if use_newton else residual
        previous = last_residuals[rows]
        has_overshot = np.sum(residual * previous, axis=1) < -0.5 * np.sum(previous**2, axis=1)
        damping[rows[has_overshot]] /= 2
        theta[rows] = theta[rows] + damping[rows] * step
        last_residuals[rows] = residual
        rows = rows[np.abs(step).max(axis=1) > _TOLERANCE * np.abs(theta).max()]
        if not rows.size:
            break
    return theta, rows


def _newton_step(response: ResponseMap, rows: Array, theta: Array, residual: Array) -> Array:
    """Solves (I − ∂Z/∂θ) step = residual, with a Jacobian from forward differences.

    Where the determinant is not clearly positive, the plain step is taken instead.
    """
    identity = np.eye(theta.shape[1])
    # Z can be huge at the edge of the grid, so the median sets the differences' common scale.
    typical_size = np.median(np.abs([theta, residual]).max(axis=(0, 2))) or 1
    increment = 1e-6 * (np.abs(theta).max(axis=1, keepdims=True) + typical_size)
    differences = [response(rows, theta + increment * axis) - theta - residual for axis in identity]
    jacobians = identity - np.stack(differences, axis=-1) / increment[..., None]
    is_regular = np.linalg.det(jacobians)[:, None, None] > 1e-6
    step = np.linalg.solve(np.where(is_regular, jacobians, identity), residual[..., None])[..., 0]
    length = np.abs(step).max(axis=1, keepdims=True)
    max_length = np.abs(_MAX_STEP_RATIO * residual).max(axis=1, keepdims=True)
    return np.asarray(step * np.minimum(1, max_length / np.where(length > 0, length, 1)))
