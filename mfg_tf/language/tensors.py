"""The operators and functions of the formula language, each of which builds a formula from others.

A `Formula` is a node of an expression graph. Its value is a number, a vector or a matrix, and its
`shape` is known when it is built, so that a mismatch raises `ValueError` here and not during a
solve. Each builder gives the new node a function that computes its value in NumPy or TensorFlow.
Those values have two more axes in front, as `[steps or 1, paths or 1, *shape]`.

A formula's `parts` are its operands, its `reads` are the kinds of variable on which it depends, and
its `value` is None unless it is a constant. `OWN` are a player's own states and controls. `combine`
makes a node, or computes its value at once if all its operands are constant.

The operators come first. The functions that a user may call by name are listed in `_FUNCTIONS`.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from mfg_tf.base import arrays
from mfg_tf.base.arrays import Array, Tensor, apply, broadcast, join, like, total
from mfg_tf.base.errors import suggestion
from mfg_tf.config import limits
from mfg_tf.language.formulas import OWN, TIME, Formula, NotANumber, combine, constant

UNARY = (
    "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "exp", "expm1",
    "log", "log1p", "sqrt", "square", "abs", "sign", "floor", "ceil", "erf", "sigmoid", "softplus",
)  # fmt: skip
COMPARISONS = frozenset({"less", "less_equal", "greater", "greater_equal", "equal", "not_equal"})
_ALIASES = {
    "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2", "arcsinh": "asinh",
    "ln": "log", "min": "minimum", "max": "maximum", "power": "pow", "expit": "sigmoid",
}  # fmt: skip
_SINGULAR = 1e14
"""Past this condition number, an inverse in float64 has at most about two correct digits."""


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
    # NumPy aligns shapes at their last axes, so the missing axes go after the two leading ones.
    padding = [(slice(None),) * 2 + (None,) * (len(shape) - len(part.shape)) for part in parts]
    operate = function or partial(arrays.operate, name)

    def padded(*values: Tensor) -> Tensor:
        return operate(*(value[pad] for value, pad in zip(values, padding, strict=True)))

    return combine(name, shape, padded if shape else operate, *parts)


def where(condition: Formula, chosen: Formula, other: Formula) -> Formula:
    """Takes `chosen` where the `condition` is not 0, and `other` elsewhere."""
    return elementwise("where", condition, chosen, other, function=arrays.choose)


def stretched(formula: Formula, shape: tuple[int, ...]) -> Formula:
    """Broadcasts `formula` to `shape`."""
    if formula.shape == shape:
        return formula
    return elementwise("multiply", formula, constant(np.ones(shape)))


def plus(left: Formula, right: Formula) -> Formula:
    """The sum of two formulas of one shape, which leaves out a term that is 0."""
    return right if left.is_zero else left if right.is_zero else elementwise("add", left, right)


def multiplied(left: Formula, right: Formula) -> Formula:
    """The elementwise product, which leaves out a factor that is 1."""
    for factor, other in ((left, right), (right, left)):
        is_one = factor.value is not None and (factor.value == 1).all()
        if is_one and factor.shape in ((), other.shape):
            return other
    return elementwise("multiply", left, right)


def summed(formula: Formula, shape: tuple[int, ...] = ()) -> Formula:
    """Sums `formula` down to `shape`, by default to a number. It is the adjoint of `stretched`."""
    if formula.shape == shape:
        return formula
    padded = (1,) * (len(formula.shape) - len(shape)) + shape
    axes = tuple(2 + axis for axis, size in enumerate(padded) if size == 1)
    return combine("sum", shape, lambda value: arrays.reshape(total(value, axes), shape), formula)


def matrix_product(left: Formula, right: Formula) -> Formula:
    """The matrix, matrix-vector or dot product `left @ right`."""
    if not left.shape or not right.shape or left.shape[-1] != right.shape[0]:
        shapes = f"{list(left.shape)} and {list(right.shape)}"
        raise ValueError(f"@ cannot multiply the shapes {shapes}; for a number, use *")
    rows = "i" if len(left.shape) == 2 else ""
    columns = "k" if len(right.shape) == 2 else ""

    def function(a: Tensor, b: Tensor) -> Tensor:
        # A matrix that all paths share makes one large product, and not one for each path.
        if rows and not columns and a.shape[1] == 1:
            return apply(a[0, 0] if a.shape[0] == 1 else a[:, 0], b)
        if columns and not rows and b.shape[1] == 1:
            return apply(arrays.transpose(b[0, 0] if b.shape[0] == 1 else b[:, 0]), a)
        return arrays.operate("einsum", f"...{rows}j,...j{columns}->...{rows}{columns}", a, b)

    return combine("matmul", left.shape[:-1] + right.shape[1:], function, left, right)


def transposed(formula: Formula) -> Formula:
    """The transpose of a matrix. A vector is neither a row nor a column, and is unchanged."""
    if len(formula.shape) < 2:
        return formula
    return combine("transpose", formula.shape[::-1], arrays.transpose, formula)


def index(whole: Formula, positions: tuple[int | slice, ...]) -> Formula:
    """The entries `whole[positions]`. Unlike NumPy, it refuses a slice that ends too late."""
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
    if whole.operation == "stack" and isinstance(positions[0], int):  # Drop the other entries.
        entry = whole.parts[positions[0]]
        return index(entry, positions[1:]) if positions[1:] else entry
    return combine("index", shape, partial(_entries_at, positions=positions), whole)


def _entries_at(values: Tensor, positions: tuple[int | slice, ...]) -> Tensor:
    return values[:, :, *positions]


def gathered(formula: Formula, positions: Array) -> Formula:
    """The entries of `formula` at `positions`, which count them from 1. Position 0 holds a zero."""

    def function(values: Tensor) -> Tensor:
        flat = arrays.reshape(values, (formula.size,))
        return arrays.take(_side_by_side(like(np.zeros([1, 1, 1]), flat), flat), positions, 2)

    return combine("gather", positions.shape, function, formula)


def entry_numbers(formula: Formula) -> Array:
    """An array of the formula's shape that numbers its entries from 1, as `gathered` does."""
    return np.arange(1, formula.size + 1).reshape(formula.shape)


def as_column(vector: Formula) -> Formula:
    """Turns a vector into a matrix of one column."""
    return gathered(vector, entry_numbers(vector)[:, None])


def origins(rearrangement: Formula) -> Array:
    """Finds which entry of its operand each entry of an index, transpose or gather comes from.

    The result is flat, and holds the `entry_numbers` of the operand, or 0 for an inserted zero.
    """
    (operand,) = rearrangement.parts
    return np.ravel(rearrangement.function(entry_numbers(operand)[None, None])).astype(int)


def _side_by_side(*values: Tensor) -> Tensor:
    """Concatenates values along their third axis, after broadcasting the steps and paths."""
    leading = np.broadcast_shapes(*(tuple(value.shape[:2]) for value in values))
    return join([broadcast(value, [*leading, *value.shape[2:]]) for value in values], axis=2)


def stack(entries: Sequence[Formula]) -> Formula:
    """The vector of the numbers `entries`, or the matrix of the rows `entries`."""
    # A variable with one component may serve as a number.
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
    """Joins the numbers and vectors `entries` into one vector."""
    if not entries:
        return zeros((0,))
    if len(entries) == 1 and entries[0].shape:
        return entries[0]

    def function(*values: Tensor) -> Tensor:
        return _side_by_side(
            *(part if len(part.shape) == 3 else part[:, :, None] for part in values)
        )

    return combine("concatenate", (sum(entry.size for entry in entries),), function, *entries)


def compare(name: str, left: Formula, right: Formula) -> Formula:
    """The formula that is 1 where the comparison `name`, such as `less`, holds, and 0 elsewhere."""
    has_ties = left.reads | right.reads == {TIME}  # A grid point may fall on the 0.3 of t < 0.3.
    return elementwise(name, left, right, function=partial(arrays.compare, name, has_ties=has_ties))


def _power(base: Formula, exponent: Formula) -> Formula:
    """The elementwise power of `base`."""
    if exponent.value is None or exponent.shape or exponent.value % 1:
        return elementwise("pow", base, exponent)
    whole = float(exponent.value)
    # `_square` makes a node that can be sorted by degree even if its base is a norm or an abs.
    if whole == 2 and (base.reads & OWN or base.operation in ("norm", "abs")):
        return _square(base)
    # A whole power stays inside a compiled program, where it becomes a few products.
    return elementwise("pow", base, exponent, function=lambda values, _: values**whole)


def _square(base: Formula) -> Formula:
    """The elementwise square. It rewrites `norm(x)^2` and `abs(x)^2` as polynomials in x."""
    if base.operation == "norm":
        return summed(elementwise("square", base.parts[0]))
    return elementwise("square", base.parts[0] if base.operation == "abs" else base)


def _norm(values: Formula) -> Formula:
    axes = tuple(range(2, 2 + len(values.shape)))
    return combine("norm", (), lambda x: arrays.operate("sqrt", total(x * x, axes)), values)


def _mean(values: Formula) -> Formula:
    """The average of the entries. It refuses a player's own variables, where E[x] may be meant."""
    if values.reads & OWN:
        raise ValueError(
            "mean(…) averages a vector's components; for the population's mean of a player's own "
            "x write E[x], and for the average of its components, sum(x) / n"
        )
    return elementwise("divide", summed(values), constant(values.size))


def _eye(size: Formula) -> Formula:
    if size.value is None or size.shape or size.value % 1 or not 0 < size.value <= limits.DIMENSION:
        raise ValueError(f"eye takes a whole number from 1 to {limits.DIMENSION:,}")
    return constant(np.eye(int(size.value)))


def _diag(values: Formula) -> Formula:
    """The diagonal matrix of a vector, or the diagonal of a matrix."""
    if not values.shape or values.shape[0] > limits.DIMENSION:
        raise ValueError(f"diag takes a vector of up to {limits.DIMENSION:,} numbers, or a matrix")
    return gathered(values, np.diag(entry_numbers(values)))


def _outer(column: Formula, row: Formula) -> Formula:
    if len(column.shape) != 1 or len(row.shape) != 1:
        raise ValueError("outer takes two vectors")
    if max(column.size, row.size) > limits.DIMENSION:
        raise ValueError(f"outer takes vectors of up to {limits.DIMENSION:,} numbers")
    return elementwise("multiply", as_column(column), row)


def _inverse(matrix: Formula) -> Formula:
    if not matrix.shape:
        return elementwise("divide", constant(1), matrix)
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"inv takes a square matrix, not the shape {list(matrix.shape)}")
    if matrix.value is not None and not _condition_number(matrix.value) < _SINGULAR:
        raise NotANumber("inv is given a singular matrix")
    return combine("inv", matrix.shape, arrays.invert, matrix)


def _condition_number(matrix: Array) -> float:
    """The condition number, with each row and column scaled so that their units do not count."""
    for axis in (0, 1):
        sizes = np.abs(matrix).max(axis=axis, keepdims=True)
        matrix = matrix / np.where(sizes > 0, sizes, 1)
    return float(np.linalg.cond(matrix, 1))


def _interpolate(points: Formula, knots: Formula, values: Formula) -> Formula:
    """Linear interpolation at `points` between the constant `values` at the times `knots`."""
    if knots.value is None or values.value is None:
        raise ValueError("the times and values of interp must be parameters or lists of numbers")
    if len(knots.shape) != 1 or knots.size < 2 or (np.diff(knots.value) <= 0).any():
        raise ValueError("the times of interp must be two or more numbers, in rising order")
    if values.shape[:1] != knots.shape:
        shape = list(values.shape)
        raise ValueError(f"interp has {knots.size} times, but values of the shape {shape}")
    if points.shape and values.shape[1:]:
        raise ValueError("with several columns of values, interp is taken at one number")
    function = partial(arrays.interpolate, knots=knots.value, values=values.value)
    return combine("interp", points.shape + values.shape[1:], function, points)


_FUNCTIONS: dict[str, tuple[int, Callable[..., Formula]]] = {
    **{name: (1, partial(elementwise, name)) for name in UNARY},
    **{name: (2, partial(elementwise, name)) for name in ("minimum", "maximum", "atan2")},
    "square": (1, _square),
    "pow": (2, _power),
    "log10": (1, lambda x: elementwise("divide", elementwise("log", x), constant(np.log(10)))),
    "clip": (3, lambda x, low, high: elementwise("minimum", elementwise("maximum", x, low), high)),
    "where": (3, where),
    "sum": (1, summed),
    "mean": (1, _mean),
    "norm": (1, _norm),
    "eye": (1, _eye),
    "diag": (1, _diag),
    "outer": (2, _outer),
    "inv": (1, _inverse),
    "interp": (3, _interpolate),
}
"""The number of arguments and the builder of each function, by its name."""


def function_named(name: str) -> str | None:
    """Our name for the function that a formula calls `name`, such as `log` for `ln`."""
    known = _ALIASES.get(name.lower(), name.lower())
    return known if known in _FUNCTIONS else None


def call(name: str, arguments: list[Formula], advice: str = "") -> Formula:
    """The formula `name(*arguments)`. If there is no such function, the error has the `advice`."""
    known = function_named(name)
    if not known:
        raise ValueError(f"unknown function {name!r}; {advice or suggestion(name, _FUNCTIONS)}")
    arity, build = _FUNCTIONS[known]
    if len(arguments) != arity:
        raise ValueError(f"{known} takes {arity} argument(s), not {len(arguments)}")
    return build(*arguments)
