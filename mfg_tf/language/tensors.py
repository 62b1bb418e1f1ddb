"""Building formulas from others: arithmetic, products and rearrangements, with shapes checked."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from mfg_tf.base.arrays import Array, Tensor, apply, broadcast, join, like, total
from mfg_tf.language import operations
from mfg_tf.language.formulas import Formula, combine, constant


def zeros(shape: tuple[int, ...]) -> Formula:
    return constant(np.zeros(shape))


def elementwise(
    name: str, *parts: Formula, function: Callable[..., Tensor] | None = None
) -> Formula:
    """Applies NumPy's or TensorFlow's function `name`, or else `function`, with broadcasting."""
    distinct = {part.shape for part in parts} - {()}
    try:
        shape = np.broadcast_shapes(*distinct) if len(distinct) > 1 else next(iter(distinct), ())
    except ValueError:
        shapes = " and ".join(str(list(part.shape)) for part in parts)
        raise ValueError(f"the shapes {shapes} do not match") from None
    padding = [(slice(None),) * 2 + (None,) * (len(shape) - len(part.shape)) for part in parts]
    operate = function or partial(operations.operate, name)

    def padded(*values: Tensor) -> Tensor:
        return operate(*(value[pad] for value, pad in zip(values, padding, strict=True)))

    return combine(name, shape, padded if shape else operate, *parts)


def where(condition: Formula, chosen: Formula, other: Formula) -> Formula:
    return elementwise("where", condition, chosen, other, function=operations.choose)


def stretched(formula: Formula, shape: tuple[int, ...]) -> Formula:
    """`formula` repeated to fill `shape`."""
    if formula.shape == shape:
        return formula
    return elementwise("multiply", formula, constant(np.ones(shape)))


def plus(left: Formula, right: Formula) -> Formula:
    """The sum of two formulas of one shape."""
    return right if left.is_zero else left if right.is_zero else elementwise("add", left, right)


def times(left: Formula, right: Formula) -> Formula:
    """The elementwise product, without a factor of 1."""
    for factor, other in ((left, right), (right, left)):
        is_one = factor.value is not None and (factor.value == 1).all()
        if is_one and factor.shape in ((), other.shape):
            return other
    return elementwise("multiply", left, right)


def summed(formula: Formula, shape: tuple[int, ...] = ()) -> Formula:
    """The sum over the axes along which a value of `shape` would be repeated to match it."""
    if formula.shape == shape:
        return formula
    padded = (1,) * (len(formula.shape) - len(shape)) + shape
    axes = tuple(2 + axis for axis, size in enumerate(padded) if size == 1)
    return combine("sum", shape, lambda x: operations.reshape(total(x, axes), shape), formula)


def product(left: Formula, right: Formula) -> Formula:
    """`left @ right`."""
    if not left.shape or not right.shape or left.shape[-1] != right.shape[0]:
        shapes = f"{list(left.shape)} and {list(right.shape)}"
        raise ValueError(f"@ cannot multiply the shapes {shapes}; for a number, use *")
    rows, columns = "i" * (len(left.shape) - 1), "k" * (len(right.shape) - 1)

    def function(a: Tensor, b: Tensor) -> Tensor:
        # A matrix that all paths share makes one large product, and not one for each path.
        if rows and not columns and a.shape[1] == 1:
            return apply(a[0, 0] if a.shape[0] == 1 else a[:, 0], b)
        if columns and not rows and b.shape[1] == 1:
            return apply(operations.transpose(b[0, 0] if b.shape[0] == 1 else b[:, 0]), a)
        return operations.operate("einsum", f"...{rows}j,...j{columns}->...{rows}{columns}", a, b)

    return combine("matmul", left.shape[:-1] + right.shape[1:], function, left, right)


def transposed(formula: Formula) -> Formula:
    """A vector is neither a row nor a column, so it is its own transpose."""
    if len(formula.shape) < 2:
        return formula
    return combine("transpose", formula.shape[::-1], operations.transpose, formula)


def index(whole: Formula, positions: tuple[int | slice, ...]) -> Formula:
    if len(positions) > len(whole.shape):
        raise ValueError(f"too many indices for the shape {list(whole.shape)}")
    for position, size in zip(positions, whole.shape, strict=False):
        if isinstance(position, int) and not -size <= position < size:
            span = f"indices run from 0 to {size - 1}"
            if position == size:
                span += ", so if you count from 1, lower every index"
            raise ValueError(f"index {position} is out of range; {span}")
        if isinstance(position, slice) and (position.stop or 0) > size:
            raise ValueError(f"the slice ends at {position.stop}, past the size {size}")
    shape = np.broadcast_to(0, whole.shape)[positions].shape
    if 0 in shape:
        raise ValueError("a slice is empty")
    if whole.operation == "stack" and isinstance(positions[0], int):  # The rest is not read.
        entry = whole.parts[positions[0]]
        return index(entry, positions[1:]) if positions[1:] else entry
    return combine("index", shape, partial(_entries_at, positions=positions), whole)


def _entries_at(values: Tensor, positions: tuple[int | slice, ...]) -> Tensor:
    return values[:, :, *positions]


def gathered(formula: Formula, positions: Array) -> Formula:
    """The entries of `formula` at `positions`, which count them from 1. Position 0 holds a zero."""

    def function(values: Tensor) -> Tensor:
        flat = operations.reshape(values, (formula.size,))
        return operations.take(_side_by_side(like(np.zeros([1, 1, 1]), flat), flat), positions, 2)

    return combine("gather", positions.shape, function, formula)


def origins(rearrangement: Formula) -> Array:
    """For each of its entries in turn, the position in its part, as `gathered` counts them."""
    (part,) = rearrangement.parts
    positions = np.arange(1, part.size + 1).reshape(1, 1, *part.shape)
    return np.ravel(rearrangement.function(positions)).astype(int)


def _side_by_side(*values: Tensor) -> Tensor:
    leading = np.broadcast_shapes(*(tuple(value.shape[:2]) for value in values))
    return join([broadcast(value, [*leading, *value.shape[2:]]) for value in values], axis=2)


def stack(entries: Sequence[Formula]) -> Formula:
    """The vector of the numbers `entries`, or the matrix of the rows `entries`."""
    shapes = {
        () if entry.shape == (1,) and entry.value is None else entry.shape for entry in entries
    }
    if len(shapes) != 1 or any(len(shape) > 1 for shape in shapes):
        raise ValueError("a list needs one number an entry, or rows of equal length")
    (shape,) = shapes
    entries = [entry if entry.shape == shape else index(entry, (0,)) for entry in entries]

    def function(*values: Tensor) -> Tensor:
        return _side_by_side(*(value[:, :, None] for value in values))

    return combine("stack", (len(entries), *shape), function, *entries)


def concatenate(entries: Sequence[Formula]) -> Formula:
    """One vector of the numbers and vectors `entries`."""
    if not entries:
        return zeros((0,))
    if len(entries) == 1 and entries[0].shape:
        return entries[0]

    def function(*values: Tensor) -> Tensor:
        return _side_by_side(*(x if len(x.shape) == 3 else x[:, :, None] for x in values))

    return combine("concatenate", (sum(entry.size for entry in entries),), function, *entries)
