"""The directions along which the couplings bend, where a network's first layer should start.

If g(m) = Σ v_r φ_r(w_r · m), then its Jacobians at the points m_n are Σ φ_r′(w_r · m_n) v_r w_rᵀ:
a tensor whose canonical polyadic decomposition gives the w_r. For any other g it gives the
directions that such a sum would best use. Adam finds them too, but from random ones it needs a
number of samples that grows faster than the square of the dimension.
"""

import numpy as np

from mfg_tf.arrays import Array

_SWEEPS = 20
_DAMPING = 0.1
"""Shrinks each least-squares fit, so that surplus terms repeat a true one and do not mix two."""
_WEAKEST = 0.1
"""A term under this share of the strongest is left for Adam to find."""
_FREQUENCIES = np.geomspace(1, 8, 25)
"""In radians a standard deviation."""
_PARALLEL = 0.95
"""The cosine from which two terms are one ridge."""


def wave_vectors(points: Array, jacobians: Array) -> Array:
    """Columns ω_r w_r, strongest first, where ω_r is the frequency that best fits φ_r′.

    The `points [n, inputs]` are whitened, and the `jacobians [n, inputs, size]` centred.

    >>> points = np.random.default_rng(0).standard_normal([64, 2])
    >>> w = np.array([[1.2, 1.6], [4.0, 0.0]])
    >>> found = wave_vectors(points, np.cos(points @ w.T)[:, None] * w.T)
    >>> sorted(set(map(tuple, np.abs(found.T).round().tolist())))
    [(1.0, 2.0), (4.0, 0.0)]
    """
    slopes, directions = _decompose(jacobians, 2 * points.shape[1])
    phases = _FREQUENCIES[:, None, None] * (points @ directions)
    power = np.abs(np.sum(slopes * np.exp(1j * phases), axis=1))
    return np.asarray(directions * _FREQUENCIES[power.argmax(axis=0)])


def distinct_directions(vectors: Array) -> int:
    """How many of the columns are parallel to no earlier one.

    >>> distinct_directions(np.array([[1, -3, 1], [0, 0.1, 1]]))
    2
    """
    units = vectors / np.linalg.norm(vectors, axis=0)
    return int(np.sum(~np.triu(np.abs(units.T @ units) > _PARALLEL, 1).any(axis=0)))


def _decompose(jacobians: Array, count: int) -> tuple[Array, Array]:
    """Up to `count` columns φ_r′ and unit w_r, by alternating least squares from a fixed start."""
    (points, inputs, size), rng = jacobians.shape, np.random.default_rng(0)
    rows = (jacobians / np.abs(jacobians).max()).astype(np.float32).reshape(-1, size)
    slopes, w, v = (rng.standard_normal([n, count], np.float32) for n in (points, inputs, size))

    def fitted(products: Array, first: Array, second: Array) -> Array:
        """One factor, from the tensor's `products` with the two others."""
        gram = (first.T @ first) * (second.T @ second)
        lengths = np.sqrt(np.diag(gram)) + np.finfo(np.float32).tiny ** 0.25
        unit = gram / np.outer(lengths, lengths) + _DAMPING * np.eye(count, dtype=np.float32)
        return np.asarray(np.linalg.solve(unit, (products / lengths).T).T)

    for _ in range(_SWEEPS):
        by_output = (rows @ v).reshape(points, inputs, count)
        slopes = fitted(np.einsum("nir,ir->nr", by_output, w), w, v)
        w = fitted(np.einsum("nir,nr->ir", by_output, slopes), slopes, v)
        v = fitted(rows.T @ (slopes[:, None] * w).reshape(-1, count), slopes, w)
    strengths = np.linalg.norm(v, axis=0)
    kept = np.argsort(-strengths)[: np.sum(strengths >= _WEAKEST * strengths.max())]
    return slopes[:, kept], w[:, kept] / np.linalg.norm(w[:, kept], axis=0)
