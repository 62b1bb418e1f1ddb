"""The functions that a formula may call."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mfg_tf.base.arrays import Array, total
from mfg_tf.base.errors import suggestion
from mfg_tf.config import limits
from mfg_tf.language import operations
from mfg_tf.language.formulas import OWN, TIME, Formula, NotANumber, combine, constant
from mfg_tf.language.tensors import elementwise, gathered, summed, where

UNARY = (
    "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "exp", "expm1",
    "log", "log1p", "sqrt", "square", "abs", "sign", "floor", "ceil", "erf", "sigmoid", "softplus",
)  # fmt: skip
COMPARISONS = frozenset({"less", "less_equal", "greater", "greater_equal", "equal", "not_equal"})
_ALIASES = {
    "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2", "arcsinh": "asinh",
    "ln": "log", "min": "minimum", "max": "maximum", "power": "pow", "expit": "sigmoid",
}  # fmt: skip
_EVEN = ("norm", "abs")
_SINGULAR = 1e14
"""The condition number past which an inverse has no correct digit to speak of."""


def compare(name: str, left: Formula, right: Formula) -> Formula:
    """The formula that is 1 where the comparison `name`, such as `less`, holds, and 0 elsewhere."""
    has_ties = left.reads | right.reads == {TIME}
    return elementwise(
        name, left, right, function=partial(operations.compare, name, has_ties=has_ties)
    )


def _power(base: Formula, exponent: Formula) -> Formula:
    if exponent.value is None or exponent.shape or exponent.value % 1:
        return elementwise("pow", base, exponent)
    whole = float(exponent.value)
    if whole == 2 and (base.reads & OWN or base.operation in _EVEN):
        return _square(base)
    # A whole power stays inside a compiled program, where it becomes a few products.
    return elementwise("pow", base, exponent, function=lambda values, _: values**whole)


def _square(base: Formula) -> Formula:
    """`norm(x)^2` and `abs(x)^2` are quadratic, though their bases are not linear."""
    if base.operation == "norm":
        return summed(elementwise("square", base.parts[0]))
    return elementwise("square", base.parts[0] if base.operation == "abs" else base)


def _norm(values: Formula) -> Formula:
    axes = tuple(range(2, 2 + len(values.shape)))
    return combine("norm", (), lambda x: operations.operate("sqrt", total(x * x, axes)), values)


def _mean(values: Formula) -> Formula:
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
    if not values.shape or values.shape[0] > limits.DIMENSION:
        raise ValueError(f"diag takes a vector of up to {limits.DIMENSION:,} numbers, or a matrix")
    return gathered(values, np.diag(np.arange(1, values.size + 1).reshape(values.shape)))


def _outer(column: Formula, row: Formula) -> Formula:
    if len(column.shape) != 1 or len(row.shape) != 1:
        raise ValueError("outer takes two vectors")
    if max(column.size, row.size) > limits.DIMENSION:
        raise ValueError(f"outer takes vectors of up to {limits.DIMENSION:,} numbers")
    return elementwise("multiply", gathered(column, np.arange(1, column.size + 1)[:, None]), row)


def _inverse(matrix: Formula) -> Formula:
    if not matrix.shape:
        return elementwise("divide", constant(1), matrix)
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"inv takes a square matrix, not the shape {list(matrix.shape)}")
    if matrix.value is not None and not _condition(matrix.value) < _SINGULAR:
        raise NotANumber("inv is given a singular matrix")
    return combine("inv", matrix.shape, operations.invert, matrix)


def _condition(matrix: Array) -> float:
    """The condition number, with each row and column scaled so that their units do not count."""
    for axis in (0, 1):
        sizes = np.abs(matrix).max(axis=axis, keepdims=True)
        matrix = matrix / np.where(sizes > 0, sizes, 1)
    return float(np.linalg.cond(matrix, 1))


def _interpolate(points: Formula, knots: Formula, values: Formula) -> Formula:
    if knots.value is None or values.value is None:
        raise ValueError("the times and values of interp must be parameters or lists of numbers")
    if len(knots.shape) != 1 or knots.size < 2 or (np.diff(knots.value) <= 0).any():
        raise ValueError("the times of interp must be two or more numbers, in rising order")
    if values.shape[:1] != knots.shape:
        found = list(values.shape)
        raise ValueError(f"interp has {knots.size} times, but values of the shape {found}")
    if points.shape and values.shape[1:]:
        raise ValueError("with several columns of values, interp is taken at one number")
    function = partial(operations.interpolate, knots=knots.value, values=values.value)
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
"""Each function, and how many arguments it takes."""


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
