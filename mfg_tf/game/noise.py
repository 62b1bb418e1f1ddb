"""The common noise E(t, m) √Δ ξ.

`increments` are √Δ ξ, and `shocks` are what they add to the state. Continuation raises the noise
to a level `epsilon` above its own size, by adding noise of one size in every direction.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from mfg_tf.arrays import Array, Tensor, apply, like, total
from mfg_tf.language.operations import operate


class CommonNoise(Protocol):
    @property
    def epsilon(self) -> float:
        """ε: the root mean square size in one coordinate. It is 0 only if there is no noise."""

    @property
    def sources(self) -> int:
        """How many increments a step draws."""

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
    def inverse(self) -> Array | None:
        return np.array([[1 / self.epsilon]]) if self.epsilon else None

    def at_level(self, epsilon: float) -> "IsotropicNoise":
        return replace(self, epsilon=epsilon)

    def shocks(self, time: Tensor, means: Tensor, increments: Tensor, epsilon: Tensor) -> Tensor:
        return epsilon * increments


@dataclass(frozen=True)
class MatrixNoise:
    """Any E, whether rectangular, singular, or a function of t and m.

    `loading` is E `[dim, columns]`, or gives `[steps, paths, dim, columns]` for `(times, means)`.
    The last `dim` increments are those that continuation adds.
    """

    loading: Array | Callable[[Tensor, Tensor], Tensor]
    shape: tuple[int, int]
    size: float
    epsilon: float

    @classmethod
    def of(
        cls, loading: Array | Callable[[Tensor, Tensor], Tensor], times: Array, start: Array
    ) -> "MatrixNoise":
        """Measures the noise's size over the `times`, at the mean's `start`."""
        means = np.tile(start, [len(times), 1, 1])
        values = loading(times, means) if callable(loading) else loading
        size = float(np.sqrt(np.mean(np.sum(values**2, axis=-1))))
        return cls(loading, (values.shape[-2], values.shape[-1]), size, size)

    @property
    def sources(self) -> int:
        return sum(self.shape)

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
            return total(self.loading(time, means[None])[0] * own[:, None], -1) + extra
        return apply(self.loading, own) + extra
