"""The directions along which the couplings bend, where a network's first layer should start.

If g(m) = Σ v_r φ_r(w_r · m), then its Jacobians at the points m_n are Σ φ_r′(w_r · m_n) v_r w_rᵀ:
a tensor whose canonical polyadic decomposition gives the w_r. For any other g it gives the
directions that such a sum would best use. Adam finds them too, but from random ones it needs a
number of samples that grows faster than the square of the dimension.
"""

from dataclasses import dataclass

import numpy as np

from mfg_tf.base.arrays import Array


def wave_vectors(points: Array, jacobians: Array, highest: float = 8.0) -> Array:
    """Columns ω_r w_r, strongest first, where ω_r is the frequency that best fits φ_r′.

    The `points [n, inputs]` are whitened, and the `jacobians [n, inputs, size]` centred. The
    `highest` frequency is in radians a standard deviation.

    >>> points = np.random.default_rng(0).standard_normal([64, 2])
    >>> w = np.array([[1.2, 1.6], [4.0, 0.0]])
    >>> found = wave_vectors(points, np.cos(points @ w.T)[:, None] * w.T)
    >>> sorted(set(map(tuple, np.abs(found.T).round().tolist())))
    [(1.0, 2.0), (4.0, 0.0)]
    """
    slopes, directions = Decomposition().terms(jacobians, 2 * points.shape[1])
    frequencies = np.geomspace(1, highest, 25)
    phases = frequencies[:, None, None] * (points @ directions)
    power = np.abs(np.sum(slopes * np.exp(1j * phases), axis=1))
    return np.asarray(directions * frequencies[power.argmax(axis=0)])


def distinct_directions(vectors: Array, cosine: float = 0.95) -> int:
    """How many of the columns are parallel to no earlier one, as far as this `cosine` tells.

    >>> distinct_directions(np.array([[1, -3, 1], [0, 0.1, 1]]))
    2
    """
    units = vectors / np.linalg.norm(vectors, axis=0)
    return int(np.sum(~np.triu(np.abs(units.T @ units) > cosine, 1).any(axis=0)))


@dataclass(frozen=True)
class Decomposition:
    """Alternating least squares, from a fixed start."""

    sweeps: int = 20
    damping: float = 0.1
    """Shrinks each fit, so that surplus terms repeat a true one and do not mix two."""
    weakest: float = 0.1
    """A term under this share of the strongest is left for Adam to find."""

    def terms(self, jacobians: Array, count: int) -> tuple[Array, Array]:
        """Up to `count` columns φ_r′ and unit w_r."""
        (points, inputs, size), rng = jacobians.shape, np.random.default_rng(0)
        rows = (jacobians / np.abs(jacobians).max()).astype(np.float32).reshape(-1, size)
        slopes, w, v = (rng.standard_normal([n, count], np.float32) for n in (points, inputs, size))

        def fitted(products: Array, first: Array, second: Array) -> Array:
            """One factor, from the tensor's `products` with the two others."""
            gram = (first.T @ first) * (second.T @ second)
            lengths = np.sqrt(np.diag(gram)) + np.finfo(np.float32).tiny ** 0.25
            unit = gram / np.outer(lengths, lengths) + self.damping * np.eye(
                count, dtype=np.float32
            )
            return np.asarray(np.linalg.solve(unit, (products / lengths).T).T)

        for _ in range(self.sweeps):
            by_output = (rows @ v).reshape(points, inputs, count)
            slopes = fitted(np.einsum("nir,ir->nr", by_output, w), w, v)
            w = fitted(np.einsum("nir,nr->ir", by_output, slopes), slopes, v)
            v = fitted(rows.T @ (slopes[:, None] * w).reshape(-1, count), slopes, w)
        strengths = np.linalg.norm(v, axis=0)
        kept = np.argsort(-strengths)[: np.sum(strengths >= self.weakest * strengths.max())]
        return slopes[:, kept], w[:, kept] / np.linalg.norm(w[:, kept], axis=0)
