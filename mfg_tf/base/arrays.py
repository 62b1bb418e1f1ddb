"""The few array operations that let one formula serve NumPy and TensorFlow alike.

The axis order is `[steps, paths, dim]` everywhere. This module never imports TensorFlow before
it is handed a tensor.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Tensor: TypeAlias = Any
"""A TensorFlow tensor or, in the formulas that serve both libraries, a NumPy array."""
_NUMPY_TYPES = (np.ndarray, np.generic, float, int)
AS_TENSOR: ContextVar[Callable[[Array, Any], Tensor]] = ContextVar("as_tensor")
"""Makes a tensor of some values and a dtype, while a program that takes them is being traced."""


def is_numpy(values: Tensor) -> bool:
    return isinstance(values, _NUMPY_TYPES)


def like(values: Tensor, other: Tensor) -> Tensor:
    """`values` in the library and dtype of `other`. Every number of a game enters a graph here."""
    if is_numpy(other) or not is_numpy(values):
        return values
    import tensorflow as tf

    return AS_TENSOR.get(tf.constant)(values, other.dtype)


def scaled(factor: float, values: Tensor) -> Tensor:
    return like(factor, values) * values


def cast(values: Tensor, other: Tensor) -> Tensor:
    """`like`, for `values` that may already be a tensor of another precision."""
    if is_numpy(values):
        return like(values, other)
    import tensorflow as tf

    return tf.cast(values, other.dtype)


def total(values: Tensor, axis: int | tuple[int, ...]) -> Tensor:
    if is_numpy(values):
        return values.sum(axis)
    import tensorflow as tf

    return tf.reduce_sum(values, axis)


def join(parts: list[Tensor], axis: int = 0) -> Tensor:
    if is_numpy(parts[0]):
        return np.concatenate(parts, axis)
    import tensorflow as tf

    return tf.concat(parts, axis)


def broadcast(values: Tensor, shape: list[int]) -> Tensor:
    if list(values.shape) == shape:
        return values
    if is_numpy(values):
        return np.broadcast_to(values, shape)
    import tensorflow as tf

    return tf.broadcast_to(values, shape)


def pick(series: Tensor, step: Tensor) -> Tensor:
    """`series [steps or 1, …]` at a `step`, which is a number, a slice or a tensor."""
    if series.shape[0] == 1:
        return series[0]
    if is_numpy(step) or isinstance(step, slice):
        return series[step]
    import tensorflow as tf

    return tf.gather(series, step)


def scan_back(
    step: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]], last: Tensor, steps: int, size: int
) -> Tensor:
    """The outputs `[steps, paths, size]` of `carry, output = step(k, carry)`, last step first."""
    if is_numpy(last):
        outputs = np.empty([steps, len(last), size])
        for k in reversed(range(steps)):
            last, outputs[k] = step(k, last)
        return outputs
    import tensorflow as tf

    start = (last, tf.zeros([last.shape[0], size], last.dtype))
    return tf.scan(lambda pair, k: step(k, pair[0]), tf.range(steps), start, reverse=True)[1]


def compact(matrices: Array) -> Array:
    """Multiples of the identity as 1 × 1 matrices, which `apply` treats as scalars."""
    rows, columns = matrices.shape[-2:]
    corner = matrices[..., :1, :1]
    if rows == columns and np.allclose(matrices, corner * np.eye(rows), rtol=1e-12, atol=0):
        return corner
    return matrices


def expand(matrices: Array, size: int) -> Array:
    """Undoes `compact`."""
    return matrices * np.eye(size) if matrices.shape[-2:] == (1, 1) else matrices


def apply(matrix: Tensor, vectors: Tensor) -> Tensor:
    """`[..., rows, columns]` times each of `[..., paths, columns]`; 1 × 1 acts as a scalar."""
    matrix = cast(matrix, vectors)
    if tuple(matrix.shape[-2:]) == (1, 1):
        return matrix * vectors
    if is_numpy(vectors):
        return vectors @ matrix.mT
    import tensorflow as tf

    return tf.matmul(vectors, matrix, transpose_b=True)


def quadratic(left: Tensor, matrix: Tensor, right: Tensor) -> Tensor:
    """leftᵀ matrix right, for each of `[..., paths]`."""
    return total(left * apply(matrix, right), -1)


def rms(vectors: Array) -> float:
    """The root mean square of the norms along the last axis."""
    return float(np.sqrt(np.mean(np.sum(np.square(vectors, dtype=float), axis=-1))))


def matrix_roots(covariances: Array) -> Array:
    """For each of a stack, an R with R Rᵀ equal to it, however its coordinates are scaled."""
    sizes = np.sqrt(np.maximum(np.einsum("kii->ki", covariances), 0))[..., None]
    units = np.where(sizes > 0, sizes, np.inf)
    values, vectors = np.linalg.eigh(np.clip(covariances / units / units.mT, -1, 1))
    return np.asarray(sizes * vectors * np.sqrt(np.maximum(values, 0))[:, None])


def correlated_root(covariance: Array, power: float = 0.5) -> Array:
    """R with Rᵀ R equal to it, which moves smoothly with it, in any units. Or R's inverse."""
    sizes = np.sqrt(np.abs(np.diag(covariance)))
    units = np.where(sizes > 0, sizes, np.inf)
    root = matrix_root(covariance / units / units[:, None], power)
    return np.asarray(root * sizes if power > 0 else root / units[:, None])


def matrix_root(covariance: Array, power: float = 0.5) -> Array:
    """A power of a covariance matrix, on the directions where it does not vanish."""
    values, vectors = np.linalg.eigh(covariance)
    keep = values > 1e-14 * values.max()
    return np.asarray((vectors[:, keep] * values[keep] ** power) @ vectors[:, keep].T)
