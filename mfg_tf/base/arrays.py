"""Array operations that let one formula serve both NumPy and TensorFlow, and roots of covariances.

Each operation uses the library of the values that it is given. The axis order is `[steps, paths,
dim]` everywhere. This module never imports TensorFlow before it is handed a tensor.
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
"""A function of values and a dtype that `like` calls in place of `tf.constant`, when it is set.
Tracing uses it to make a game's coefficients arguments of the compiled program."""
_TOP_LEVEL = ("einsum", "tensordot", "where")
"""The functions that are in `tf` itself, and not in `tf.math`."""
_TIE_ROUNDINGS = 4
"""In a comparison with ties, values that differ by at most this many rounding errors are equal. A
time step then falls on the same side of `t < 0.3` in float32 as in float64."""


def is_numpy(values: Tensor) -> bool:
    """Whether `values` is a NumPy array or a plain number, as opposed to a tensor."""
    return isinstance(values, _NUMPY_TYPES)


def like(values: Tensor, other: Tensor) -> Tensor:
    """Converts NumPy `values` to a tensor of the dtype of `other`, if `other` is a tensor.

    Otherwise it returns `values` unchanged. Every coefficient of a game enters a TensorFlow graph
    here.
    """
    if is_numpy(other) or not is_numpy(values):
        return values
    import tensorflow as tf

    return AS_TENSOR.get(tf.constant)(values, other.dtype)


def scaled(factor: float, values: Tensor) -> Tensor:
    """Multiplies `values` by a scalar `factor`, which enters a graph through `like`."""
    return like(factor, values) * values


def cast(values: Tensor, other: Tensor) -> Tensor:
    """Converts `values` as `like` does, and also casts a tensor to the dtype of `other`."""
    if is_numpy(values):
        return like(values, other)
    import tensorflow as tf

    return tf.cast(values, other.dtype)


def total(values: Tensor, axis: int | tuple[int, ...]) -> Tensor:
    """Sums `values` over `axis`."""
    if is_numpy(values):
        return values.sum(axis)
    import tensorflow as tf

    return tf.reduce_sum(values, axis)


def join(parts: list[Tensor], axis: int = 0) -> Tensor:
    """Concatenates `parts` along `axis`."""
    if is_numpy(parts[0]):
        return np.concatenate(parts, axis)
    import tensorflow as tf

    return tf.concat(parts, axis)


def broadcast(values: Tensor, shape: list[int]) -> Tensor:
    """Broadcasts `values` to the `shape`. It adds nothing to a graph if they have that shape."""
    if list(values.shape) == shape:
        return values
    if is_numpy(values):
        return np.broadcast_to(values, shape)
    import tensorflow as tf

    return tf.broadcast_to(values, shape)


def pick(series: Tensor, step: Tensor) -> Tensor:
    """Indexes `series [steps or 1, …]` by `step`, which is a number, a slice or a tensor.

    A series of length 1 is constant in time, and gives its only entry for any `step`.
    """
    if series.shape[0] == 1:
        return series[0]
    if is_numpy(step) or isinstance(step, slice):
        return series[step]
    import tensorflow as tf

    return tf.gather(series, step)


def scan_back(
    step: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]], last: Tensor, steps: int, size: int
) -> Tensor:
    """Runs the backward recursion `carry, output = step(index, carry)`, as a reverse scan.

    The index falls from `steps` − 1 to 0, and the carry starts as `last [paths, …]`. The result
    holds the outputs in the order of time, with the shape `[steps, paths, size]`.
    """
    if is_numpy(last):
        outputs = np.empty([steps, len(last), size])
        for index in reversed(range(steps)):
            last, outputs[index] = step(index, last)
        return outputs
    import tensorflow as tf

    start = (last, tf.zeros([last.shape[0], size], last.dtype))
    _, stacked = tf.scan(
        lambda pair, index: step(index, pair[0]), tf.range(steps), start, reverse=True
    )
    return stacked


def compact(matrices: Array) -> Array:
    """Stores a stack of multiples of the identity as 1 × 1 matrices, and leaves any other as it is.

    `apply` treats a 1 × 1 matrix as a scalar, which saves a matrix product.
    """
    rows, columns = matrices.shape[-2:]
    corner = matrices[..., :1, :1]
    if rows == columns and np.allclose(matrices, corner * np.eye(rows), rtol=1e-12, atol=0):
        return corner
    return matrices


def expand(matrices: Array, size: int) -> Array:
    """Undoes `compact`: 1 × 1 matrices become multiples of the identity of this `size`."""
    return matrices * np.eye(size) if matrices.shape[-2:] == (1, 1) else matrices


def apply(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Multiplies each of `vectors [..., paths, columns]` by `matrix [..., rows, columns]`.

    The result has the shape `[..., paths, rows]`. A 1 × 1 matrix acts as a scalar.
    """
    matrix = cast(matrix, vectors)
    if tuple(matrix.shape[-2:]) == (1, 1):
        return matrix * vectors
    if is_numpy(vectors):
        return vectors @ matrix.mT
    import tensorflow as tf

    return tf.matmul(vectors, matrix, transpose_b=True)


def quadratic(left: Tensor, matrix: Tensor, right: Tensor) -> Tensor:
    """The bilinear form leftᵀ matrix right, with the shape `[..., paths]`."""
    return total(left * apply(matrix, right), -1)


def operate(name: str, *arguments: Tensor, **options: int) -> Tensor:
    """Calls the function `name` of the library that the last argument belongs to."""
    if not is_numpy(arguments[-1]):
        import tensorflow as tf

        return getattr(tf if name in _TOP_LEVEL else tf.math, name)(*arguments, **options)
    if name in ("erf", "sigmoid", "softplus"):
        from scipy import special

        return getattr(special, "expit" if name == "sigmoid" else name)(*arguments)
    return getattr(np, name)(*arguments, **options)


def choose(condition: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """Takes `chosen` where the number `condition` is not 0, and `other` elsewhere."""
    return operate("where", condition != 0, chosen, other)


def compare(name: str, left: Tensor, right: Tensor, has_ties: bool) -> Tensor:
    """Gives 1 where the comparison `name`, such as `less`, holds, and 0 elsewhere.

    With `has_ties`, values that differ only by rounding error count as equal.
    """
    difference = left - right
    # The results are numbers of the operands' dtype, so that a formula can multiply by them.
    unit, zero = like(np.ones([]), left), like(np.zeros([]), left)
    if has_ties:
        dtype = difference.dtype if is_numpy(difference) else difference.dtype.as_numpy_dtype
        tolerance = _TIE_ROUNDINGS * float(np.finfo(dtype).eps) * abs(left)
        difference = operate("where", abs(difference) <= tolerance, zero, difference)
    return operate("where", operate(name, difference, zero), unit, zero)


def reshape(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Reshapes `values [steps, paths, …]` to `[steps, paths, *shape]`."""
    if is_numpy(values):
        return values.reshape(*values.shape[:2], *shape)
    import tensorflow as tf

    return tf.reshape(values, [*values.shape[:2], *shape])


def take(values: Tensor, positions: Tensor, axis: int) -> Tensor:
    """Selects the entries at `positions` along `axis`."""
    if is_numpy(values):
        return np.take(values, positions, axis)
    import tensorflow as tf

    return tf.gather(values, positions, axis=axis)


def transpose(matrices: Tensor) -> Tensor:
    """Swaps the last two axes."""
    return operate("einsum", "...ij->...ji", matrices)


def invert(matrices: Tensor) -> Tensor:
    """Inverts each matrix. In NumPy, a singular matrix gives NaN and raises no error."""
    if not is_numpy(matrices):
        import tensorflow as tf

        return tf.linalg.inv(matrices)
    identity = np.eye(matrices.shape[-1])
    is_regular = (np.abs(np.linalg.slogdet(matrices).sign) == 1)[..., None, None]
    return np.where(is_regular, np.linalg.inv(np.where(is_regular, matrices, identity)), np.nan)


def interpolate(points: Tensor, knots: Array, values: Array, gives_slopes: bool = False) -> Tensor:
    """Interpolates linearly between `values [knots, …]`, and is constant beyond the end knots.

    With `gives_slopes` it returns the derivative instead. The result has the shape of `points`,
    followed by the further axes of `values`.
    """
    first, last = like(knots[0], points), like(knots[-1], points)
    inside = operate("minimum", operate("maximum", points, first), last)
    slopes = (np.diff(values, axis=0).T / np.diff(knots)).T
    if is_numpy(points):
        pieces = np.searchsorted(knots[1:-1], inside, side="right")
    else:
        import tensorflow as tf

        indices = tf.searchsorted(like(knots[1:], points), tf.reshape(inside, [-1]), side="right")
        pieces = tf.reshape(tf.minimum(indices, len(slopes) - 1), inside.shape)
    start, level, slope = (
        take(like(table, points), pieces, 0) for table in (knots, values, slopes)
    )
    # This index gives an array shaped like `points` the further axes of `values`.
    columns = (..., *[None] * (values.ndim - 1))
    if gives_slopes:  # The slope is 0 at a point that lies beyond the end knots.
        return slope * compare("equal", inside, points, has_ties=False)[columns]
    return level + slope * (inside - start)[columns]


def nearest_row(table: Array, positions: Tensor) -> Tensor:
    """The rows of `table` at the whole numbers nearest to `positions`."""
    if is_numpy(positions):
        return table[np.rint(positions).astype(int)]
    import tensorflow as tf

    return tf.gather(like(table, positions), tf.cast(tf.round(positions), tf.int32))


def rms(vectors: Array) -> float:
    """The root mean square of the norms along the last axis."""
    return float(np.sqrt(np.mean(np.sum(np.square(vectors, dtype=float), axis=-1))))


def clipped_sqrt(variances: Array) -> Array:
    """Returns standard deviations, treating a variance that came out negative as 0."""
    return np.asarray(np.sqrt(np.maximum(variances, 0)))


def matrix_roots(covariances: Array) -> Array:
    """Factors each covariance Σ `[…, dim, dim]` as R Rᵀ, and returns R with the same shape.

    R = D V √Λ, where D holds the standard deviations and V Λ Vᵀ is the eigendecomposition of the
    correlation matrix D⁻¹ Σ D⁻¹. Unlike a Cholesky factor, it exists for a singular Σ. Using
    correlations keeps it accurate when the coordinates have very different scales.
    """
    deviations = clipped_sqrt(np.einsum("...ii->...i", covariances))[..., None]
    # Dividing by infinity gives a coordinate with no variance the correlation 0.
    divisors = np.where(deviations > 0, deviations, np.inf)
    values, vectors = np.linalg.eigh(np.clip(covariances / divisors / divisors.mT, -1, 1))
    return np.asarray(deviations * vectors * clipped_sqrt(values)[..., None, :])


def correlated_root(covariance: Array, power: float = 0.5) -> Array:
    """Factors a covariance Σ `[dim, dim]` as Rᵀ R, and returns R, or its inverse if `power` is −½.

    R = P^½ D, where D holds the standard deviations and P^½ is the symmetric root of the
    correlation matrix. So R varies continuously with Σ, as eigenvectors need not, and is accurate
    in any units. For a singular Σ, the inverse is a generalised one.
    """
    deviations = np.sqrt(np.abs(np.diag(covariance)))
    divisors = np.where(deviations > 0, deviations, np.inf)
    root = matrix_root(covariance / divisors / divisors[:, None], power)
    return np.asarray(root * deviations if power > 0 else root / divisors[:, None])


def matrix_root(covariance: Array, power: float = 0.5) -> Array:
    """The symmetric matrix power V Λ^power Vᵀ of a covariance with the eigendecomposition V Λ Vᵀ.

    Eigenvalues that are only rounding error are dropped, so a negative power acts as a
    pseudo-inverse.
    """
    values, vectors = np.linalg.eigh(covariance)
    keep = values > 1e-14 * values.max()
    return np.asarray((vectors[:, keep] * values[keep] ** power) @ vectors[:, keep].T)
