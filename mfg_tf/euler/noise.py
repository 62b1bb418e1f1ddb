"""The common noise E(t, m) √Δ ξ that each Euler step adds to every player's state.

Here ξ is standard normal, Δ is the length of the step, and the loading matrix E may depend on the
time t and the population's mean m. In the code, `increments` are the Brownian increments √Δ ξ, and
`shocks` are E times those.

Continuation (homotopy) in the noise solves a game with more noise first, and then lowers it in
*stages*. To raise the noise to a level `epsilon` above its own size, independent isotropic noise is
added.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mfg_tf.base.arrays import Array, Tensor, apply, like, operate, rms
from mfg_tf.base.errors import Undefined

Shocks = Callable[[Tensor, Tensor, Tensor], Tensor]
"""Maps `times`, `means` and `increments` to the shocks E(t, m) √Δ ξ, as `[steps, paths, dim]`."""


@dataclass(frozen=True)
class IsotropicNoise:
    """A common noise whose loading is E = ε I."""

    epsilon: float
    """The size ε in one coordinate. It is 0 only if there is no noise."""
    sources: int
    """The number of increments that each step draws on each path."""
    is_constant = True
    """The loading is a constant matrix."""

    @property
    def own_sources(self) -> int:
        """The number of increments that belong to the game. Continuation needs no others here."""
        return self.sources

    @property
    def inverse(self) -> Array | None:
        """E⁻¹ as a 1 × 1 matrix, for Girsanov's likelihood ratio. It is None if ε = 0."""
        return np.array([[1 / self.epsilon]]) if self.epsilon else None

    def with_noise_level(self, epsilon: float) -> "IsotropicNoise":
        """Returns the noise of a stage of continuation, whose size is `epsilon`."""
        return replace(self, epsilon=epsilon)

    def shocks(self, time: Tensor, means: Tensor, increments: Tensor, epsilon: Tensor) -> Tensor:
        """Returns the shocks `[paths, dim]` of one step, for noise of the size `epsilon`."""
        return epsilon * increments


@dataclass(frozen=True)
class MatrixNoise:
    """A common noise whose loading E may be rectangular, singular, or a function of t and m.

    A step draws one increment for each column of E, and then `dim` more for the isotropic noise
    that continuation adds.
    """

    loading: Array | Shocks
    """The matrix E, or a function that multiplies increments by it."""
    shape: tuple[int, int]
    """The shape `(dim, columns)` of E."""
    size: float
    """The root mean square size of the game's own noise in one coordinate."""
    epsilon: float
    """The same size for the whole noise, including any that continuation adds."""

    @classmethod
    def fixed(cls, loading: Array) -> "MatrixNoise":
        """Returns the noise with the constant matrix `loading`."""
        size = rms(loading)
        return cls(loading, (len(loading), loading.shape[1]), size, size)

    @classmethod
    def varying(cls, loading: Shocks, columns: int, times: Array, start: Array) -> "MatrixNoise":
        """Returns the noise whose loading depends on t or m.

        Its size is measured over `times` at the initial mean `start`. If it vanishes there, it is
        measured at a point nearby, and failing that it is taken to be 1.
        """

        def size_at(point: Array) -> float:
            # Applying the loading to each unit vector in turn gives the columns of E.
            units = np.tile(np.eye(columns), [len(times), 1, 1])
            return rms(loading(times, np.tile(point, [len(times), columns, 1]), units).mT)

        size = size_at(start)
        with contextlib.suppress(Undefined):
            size = size or size_at(start + np.linspace(1, 2, len(start)))
        return cls(loading, (len(start), columns), size or 1.0, size or 1.0)

    @property
    def sources(self) -> int:
        """The number of increments that each step draws on each path."""
        return sum(self.shape)

    @property
    def own_sources(self) -> int:
        """The number of leading increments that belong to the game. Continuation uses the rest."""
        return self.shape[1]

    @property
    def is_constant(self) -> bool:
        """Whether E is a constant matrix. It may then be any root of the game's own E Eᵀ."""
        return not callable(self.loading)

    @property
    def inverse(self) -> Array | None:
        """E⁻¹, for Girsanov's likelihood ratio. It is None unless E is constant and invertible."""
        if callable(self.loading) or np.linalg.matrix_rank(self.loading) < max(self.shape):
            return None
        return np.linalg.inv(self.loading)

    def with_noise_level(self, epsilon: float) -> "MatrixNoise":
        """Returns the noise of a stage of continuation, whose size is `epsilon`."""
        return replace(self, epsilon=epsilon)

    def shocks(self, time: Tensor, means: Tensor, increments: Tensor, epsilon: Tensor) -> Tensor:
        """Returns the shocks `[paths, dim]` at one `time [1]`, for noise of the size `epsilon`."""
        game_increments = increments[..., : self.shape[1]]
        added_increments = increments[..., self.shape[1] :]
        level, size = like(epsilon, increments), like(self.size, increments)
        # The two noises are independent, so their variances add up to the square of the level.
        added = operate("sqrt", operate("maximum", level**2 - size**2, 0 * size)) * added_increments
        if callable(self.loading):
            return self.loading(time, means[None], game_increments[None])[0] + added
        return apply(self.loading, game_increments) + added


CommonNoise = IsotropicNoise | MatrixNoise
"""The two representations have the same interface, so a simulator need not tell them apart."""
