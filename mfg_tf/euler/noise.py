"""The common noise E(t, m) √Δ ξ.

`increments` are √Δ ξ, and `shocks` are what they add to the state. Continuation raises the noise
to a level `epsilon` above its own size, by adding noise of one size in every direction.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from mfg_tf.base.arrays import Array, Tensor, apply, like, rms
from mfg_tf.base.errors import Undefined
from mfg_tf.language.operations import operate

Shocks = Callable[[Tensor, Tensor, Tensor], Tensor]
"""E(t, m) √Δ ξ `[steps, paths, dim]`, from `times`, `means` and `increments`."""


class CommonNoise(Protocol):
    @property
    def epsilon(self) -> float:
        """ε: the root mean square size in one coordinate. It is 0 only if there is no noise."""

    @property
    def sources(self) -> int:
        """How many increments a step draws, …"""

    @property
    def own_sources(self) -> int:
        """… and how many of the first are the game's own."""

    @property
    def inverse(self) -> Array | None:
        """E⁻¹, if E is a fixed invertible matrix, as Girsanov's weights need."""

    def at_level(self, epsilon: float) -> "CommonNoise":
        """The noise of a stage of continuation."""

    def shocks(self, time: Tensor, means: Tensor, increments: Tensor, epsilon: Tensor) -> Tensor:
        """`[paths, dim]` at one `time [1]`, for noise at the level `epsilon`."""


@dataclass(frozen=True)
class IsotropicNoise:
    """E = ε I."""

    epsilon: float
    sources: int

    @property
    def own_sources(self) -> int:
        return self.sources

    @property
    def inverse(self) -> Array | None:
        return np.array([[1 / self.epsilon]]) if self.epsilon else None

    def at_level(self, epsilon: float) -> "IsotropicNoise":
        return replace(self, epsilon=epsilon)

    def shocks(self, time: Tensor, means: Tensor, increments: Tensor, epsilon: Tensor) -> Tensor:
        return epsilon * increments


@dataclass(frozen=True)
class MatrixNoise:
    """Any E, whether rectangular, singular, or a function of t and m.

    `loading` is E `[dim, columns]`, or else a function that multiplies by it. The last `dim`
    increments are those that continuation adds.
    """

    loading: Array | Shocks
    shape: tuple[int, int]
    size: float
    epsilon: float

    @classmethod
    def fixed(cls, loading: Array) -> "MatrixNoise":
        return cls(loading, (len(loading), loading.shape[1]), size := rms(loading), size)

    @classmethod
    def varying(cls, loading: Shocks, columns: int, times: Array, start: Array) -> "MatrixNoise":
        """Its size is that over the `times` at the mean's `start`, or near it if that is 0."""

        def size_at(point: Array) -> float:
            units = np.tile(np.eye(columns), [len(times), 1, 1])
            return rms(loading(times, np.tile(point, [len(times), columns, 1]), units).mT)

        size = size_at(start)
        with contextlib.suppress(Undefined):
            size = size or size_at(start + np.linspace(1, 2, len(start)))
        return cls(loading, (len(start), columns), size or 1.0, size or 1.0)

    @property
    def sources(self) -> int:
        return sum(self.shape)

    @property
    def own_sources(self) -> int:
        return self.shape[1]

    @property
    def inverse(self) -> Array | None:
        if callable(self.loading) or np.linalg.matrix_rank(self.loading) < max(self.shape):
            return None
        return np.linalg.inv(self.loading)

    def at_level(self, epsilon: float) -> "MatrixNoise":
        return replace(self, epsilon=epsilon)

    def shocks(self, time: Tensor, means: Tensor, increments: Tensor, epsilon: Tensor) -> Tensor:
        own, added = increments[..., : self.shape[1]], increments[..., self.shape[1] :]
        level, size = like(epsilon, increments), like(self.size, increments)
        extra = operate("sqrt", operate("maximum", level**2 - size**2, 0 * size)) * added
        if callable(self.loading):
            return self.loading(time, means[None], own[None])[0] + extra
        return apply(self.loading, own) + extra
