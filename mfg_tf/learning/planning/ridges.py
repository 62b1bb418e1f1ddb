"""Finds the directions along which a function is nonlinear, by a CP tensor decomposition.

A ridge function depends on its argument m only through one projection w · m. Suppose that g is a
sum of them, with scalar functions φ_r and vectors v_r and w_r. Then its Jacobians at points m_n are

    g(m) = Σ_r v_r φ_r(w_r · m)        J(m_n) = Σ_r φ_r′(w_r · m_n) v_r w_rᵀ

Stacked over n, they form a three-way tensor whose canonical polyadic (CP) decomposition gives the
directions w_r. For any other g, it gives the directions that such a sum would best use.

The directions initialise a network's first layer. Adam would find them too, but from a random start
it needs a number of samples that grows faster than the square of the dimension.
"""

from dataclasses import dataclass

import numpy as np

from mfg_tf.base.arrays import Array


def wave_vectors(points: Array, jacobians: Array, max_frequency: float = 8.0) -> Array:
    """Returns the vectors ω_r w_r as columns `[inputs, ridges]`, with the strongest first.

    The frequency ω_r is the peak of the periodogram of φ_r′. It lies between 1 and `max_frequency`
    radians for each standard deviation. The `points [n, inputs]` must be whitened, and the
    `jacobians [n, inputs, outputs]` must have had their mean removed.

    >>> points = np.random.default_rng(0).standard_normal([64, 2])
    >>> w = np.array([[1.2, 1.6], [4.0, 0.0]])
    >>> vectors = wave_vectors(points, np.cos(points @ w.T)[:, None] * w.T)
    >>> sorted(set(map(tuple, np.abs(vectors.T).round().tolist())))
    [(1.0, 2.0), (4.0, 0.0)]
    """
    slopes, directions = CPDecomposition().factors(jacobians, 2 * points.shape[1])
    frequencies = np.geomspace(1, max_frequency, 25)
    phases = frequencies[:, None, None] * (points @ directions)
    amplitudes = np.abs(np.sum(slopes * np.exp(1j * phases), axis=1))
    return np.asarray(directions * frequencies[amplitudes.argmax(axis=0)])


def distinct_directions(vectors: Array, cosine: float = 0.95) -> int:
    """Counts the columns whose absolute cosine with every earlier column is at most `cosine`.

    >>> distinct_directions(np.array([[1, -3, 1], [0, 0.1, 1]]))
    2
    """
    units = vectors / np.linalg.norm(vectors, axis=0)
    return int(np.sum(~np.triu(np.abs(units.T @ units) > cosine, 1).any(axis=0)))


@dataclass(frozen=True)
class CPDecomposition:
    """Regularised alternating least squares (ALS), from a random start that is always the same."""

    sweeps: int = 20
    """The passes over the three factors. Adam refines the result, so a rough one is enough."""
    damping: float = 0.1
    """The Tikhonov penalty. It biases each fit, but makes a surplus term repeat a true direction
    instead of mixing two."""
    min_strength: float = 0.1
    """A term that is weaker than this fraction of the strongest is dropped, and left to Adam."""

    def factors(self, jacobians: Array, count: int) -> tuple[Array, Array]:
        """Fits `count` terms to the `jacobians [n, inputs, outputs]`, and keeps the strong ones.

        Returns the slopes φ_r′ `[n, terms]`, up to scale, and the unit vectors w_r `[inputs,
        terms]`.
        """
        n_points, n_inputs, n_outputs = jacobians.shape
        unfolded = (jacobians / np.abs(jacobians).max()).astype(np.float32).reshape(-1, n_outputs)
        rng = np.random.default_rng(0)
        slopes = rng.standard_normal([n_points, count], np.float32)
        w = rng.standard_normal([n_inputs, count], np.float32)
        v = rng.standard_normal([n_outputs, count], np.float32)

        def solve_for_factor(products: Array, first: Array, second: Array) -> Array:
            """Solves the normal equations, given the tensor's `products` with the other factors."""
            gram = (first.T @ first) * (second.T @ second)
            norms = np.sqrt(np.diag(gram)) + np.finfo(np.float32).tiny ** 0.25
            penalty = self.damping * np.eye(count, dtype=np.float32)
            regularised = gram / np.outer(norms, norms) + penalty
            return np.asarray(np.linalg.solve(regularised, (products / norms).T).T)

        for _ in range(self.sweeps):
            times_v = (unfolded @ v).reshape(n_points, n_inputs, count)
            slopes = solve_for_factor(np.einsum("nir,ir->nr", times_v, w), w, v)
            w = solve_for_factor(np.einsum("nir,nr->ir", times_v, slopes), slopes, v)
            v = solve_for_factor(unfolded.T @ (slopes[:, None] * w).reshape(-1, count), slopes, w)
        # The last factor was solved for against normalised others, so it carries each term's size.
        strengths = np.linalg.norm(v, axis=0)
        kept = np.argsort(-strengths)[: np.sum(strengths >= self.min_strength * strengths.max())]
        return slopes[:, kept], w[:, kept] / np.linalg.norm(w[:, kept], axis=0)
