"""The operations of a formula on values, in NumPy and in TensorFlow."""

import numpy as np

from mfg_tf.base.arrays import Array, Tensor, is_numpy, like

_TOP_LEVEL = ("einsum", "tensordot", "where")
_TIES = 4
"""Times that differ by so few roundings are equal, so that a step falls on the same side of
`t < 0.3` in float32 as in float64."""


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
    return operate("where", condition != 0, chosen, other)


def compare(name: str, left: Tensor, right: Tensor, has_ties: bool) -> Tensor:
    """1 where the comparison `name` holds, and 0 elsewhere."""
    gap, true, zero = left - right, like(np.ones([]), left), like(np.zeros([]), left)
    if has_ties:
        rounding = np.finfo(gap.dtype if is_numpy(gap) else gap.dtype.as_numpy_dtype).eps
        gap = operate("where", abs(gap) <= _TIES * float(rounding) * abs(left), zero, gap)
    return operate("where", operate(name, gap, zero), true, zero)


def reshape(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Gives the value at each point a new `shape`."""
    if is_numpy(values):
        return values.reshape(*values.shape[:2], *shape)
    import tensorflow as tf

    return tf.reshape(values, [*values.shape[:2], *shape])


def take(values: Tensor, positions: Tensor, axis: int) -> Tensor:
    if is_numpy(values):
        return np.take(values, positions, axis)
    import tensorflow as tf

    return tf.gather(values, positions, axis=axis)


def transpose(matrices: Tensor) -> Tensor:
    return operate("einsum", "...ij->...ji", matrices)


def invert(matrices: Tensor) -> Tensor:
    """The inverse of each matrix. In NumPy, that of a singular one is NaN and no error."""
    if not is_numpy(matrices):
        import tensorflow as tf

        return tf.linalg.inv(matrices)
    identity = np.eye(matrices.shape[-1])
    is_regular = (np.abs(np.linalg.slogdet(matrices).sign) == 1)[..., None, None]
    return np.where(is_regular, np.linalg.inv(np.where(is_regular, matrices, identity)), np.nan)


def interpolate(points: Tensor, knots: Array, values: Array, gives_slopes: bool = False) -> Tensor:
    """The broken line through `values [knots, …]`, which is constant beyond its ends."""
    first, last = like(knots[0], points), like(knots[-1], points)
    inside = operate("minimum", operate("maximum", points, first), last)
    slopes = (np.diff(values, axis=0).T / np.diff(knots)).T
    if is_numpy(points):
        pieces = np.searchsorted(knots[1:-1], inside, side="right")
    else:
        import tensorflow as tf

        found = tf.searchsorted(like(knots[1:], points), tf.reshape(inside, [-1]), side="right")
        pieces = tf.reshape(tf.minimum(found, len(slopes) - 1), inside.shape)
    start, level, slope = (
        take(like(table, points), pieces, 0) for table in (knots, values, slopes)
    )
    columns = (..., *[None] * (values.ndim - 1))
    if gives_slopes:
        return slope * compare("equal", inside, points, has_ties=False)[columns]
    return level + slope * (inside - start)[columns]


def nearest_row(table: Array, positions: Tensor) -> Tensor:
    """The rows of `table` at the whole numbers nearest to `positions`."""
    if is_numpy(positions):
        return table[np.rint(positions).astype(int)]
    import tensorflow as tf

    return tf.gather(like(table, positions), tf.cast(tf.round(positions), tf.int32))
