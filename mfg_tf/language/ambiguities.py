"""Notation that a paper or MATLAB reads in one way, and NumPy in another.

The rule for shapes: an elementwise operation takes one shape, or a number with anything. Whatever
else NumPy would broadcast is found here.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mfg_tf.language.formulas import TIME, Formula, constant
from mfg_tf.language.spelling import spell_shape

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_ATOM = rf"(?:{_NUMBER}|[^\W\d]\w*(?:\[\d+\])?)"
_SIGN_AFTER_GAP = re.compile(r"(?<=[\w.)\]]) (?=[-+]\S)")


class Ambiguity(NamedTuple):
    reading: str
    """What it is taken for, where it is not refused."""
    fix: str
    is_usual: bool = False
    """Whether that is often what is meant, so that even a game as equations only warns."""


def in_shapes(operands: Sequence[Formula], is_dotted: bool = False) -> Ambiguity | None:
    """Of any elementwise operation. A dotted one, as `A .* v`, asks for a row to be repeated."""
    arrays = [one for one in operands if one.size > 1]
    try:
        size = math.prod(np.broadcast_shapes(*(one.shape for one in arrays)))
    except ValueError:  # The operation itself says so.
        return None
    if all(one.size == size for one in arrays):
        return None
    shapes = " and ".join(dict.fromkeys(spell_shape(one.shape) for one in arrays))
    if all(one.size < size for one in arrays):
        fix = (
            f"it pairs every entry with every other, since its shapes are {shapes}. Write a vector "
            "flat, as [1, 3], or take it from a column as z[:, 0]; outer(a, b) is the outer product"
        )
        return Ambiguity("a matrix", fix)
    fix = f"its shapes are {shapes}, so the smaller is repeated; diag(v) is a diagonal matrix"
    return None if is_dotted else Ambiguity("elementwise", fix, is_usual=True)


def in_sum(left: Formula, right: Formula) -> Ambiguity | None:
    for matrix, number in ((left, right), (right, left)):
        if _is_square(matrix) and number.size == 1 and not number.is_zero:
            fix = f"for a multiple of the identity, multiply the number by eye({matrix.shape[0]})"
            return Ambiguity("a number added to every entry", fix, is_usual=True)
    return in_shapes([left, right])


def in_product(
    operator: str, left: Formula, right: Formula, is_transposed: bool
) -> Ambiguity | None:
    """One side `is_transposed` if it is written with .T."""
    if operator.startswith(".") or min(left.size, right.size) == 1:
        return in_shapes([left, right], is_dotted=True)
    is_vector = len(left.shape) == len(right.shape) == 1
    if operator != "*" or (is_vector and is_transposed):
        fix = "write a @ b for the dot or matrix product, or a .* b for the elementwise one"
        return Ambiguity("an elementwise product", fix + ", or outer(a, b)" * is_vector)
    is_matrix = left.shape != right.shape or _is_square(left)
    if is_matrix and not is_vector and not (_is_diagonal(left) and _is_diagonal(right)):
        fix = "write A @ B for the matrix product, or A .* B for the elementwise one"
        return Ambiguity("an elementwise product", fix)
    return None


def in_column_by_row(left: Formula, right: Formula) -> Ambiguity | None:
    """Of `a @ b.T`, where a is not written as a row."""
    if len(left.shape) != 1 or len(right.shape) != 1 or left.size == right.size == 1:
        return None
    fix = "write outer(a, b) for the matrix, or a @ b for the number"
    return Ambiguity("a dot product", fix, is_usual=bool(left.reads | right.reads))


def in_quotient(operator: str, dividend: Formula, divisor: Formula) -> Ambiguity | None:
    if operator.startswith(".") or not _is_square(divisor):
        return in_shapes([dividend, divisor], operator.startswith("."))
    fix = "write inv(A) for the inverse, or b ./ A for the elementwise quotient"
    return Ambiguity("an elementwise quotient", fix)


def in_power(operator: str, base: Formula, exponent: Formula) -> Ambiguity | None:
    if operator.startswith(".") or base.size == 1:
        return in_shapes([base, exponent], is_dotted=True)
    if exponent.name == "T":
        return Ambiguity("a power", "write A.T for the transpose, or A .^ T for the power")
    power = None if exponent.value is None or exponent.shape else float(exponent.value)
    if not _is_square(base) or power == 1 or (_is_diagonal(base) and (power or 0) > 0):
        return in_shapes([base, exponent])
    fix = "write inv(A) for the inverse, A @ A for the square, or A .^ p for the elementwise power"
    return Ambiguity("an elementwise power", fix)


def in_call(function: str, arguments: Sequence[Formula]) -> Ambiguity | None:
    if len(arguments) != 1:
        return None if function in ("interp", "outer") else in_shapes(arguments)
    (argument,) = arguments
    if function == "exp" and _is_square(argument):
        fix = "give a matrix exponential as a parameter, or write exp(1) .^ A for each entry's"
        return Ambiguity("elementwise", fix)
    if function == "diag" and len(argument.shape) == 2 and 1 in argument.shape != (1, 1):
        fix = "for a diagonal matrix, give it a flat vector, as [1, 3] or z[:, 0]"
        return Ambiguity("the first entry alone", fix)
    return in_power("", argument, constant(0.5)) if function == "sqrt" else None


def in_series(points: Formula, knots: Formula, horizon: float) -> Ambiguity | None:
    """Of interp at a function of time: its times may be years, hours or row numbers."""
    if points.reads != {TIME} or knots.value is None or horizon == math.inf:
        return None
    with np.errstate(all="ignore"):
        asked, times = points.evaluate(np.linspace(0, horizon, 101)), knots.value
    low, high = asked.min(), asked.max()
    span = f"its times, {times[0]:g} to {times[-1]:g},"
    fix = "shift or scale them, or set game.horizon"
    if high <= times[0] or low >= times[-1]:
        where = f"lie wholly outside [{low:g}, {high:g}]"
        return Ambiguity("a constant", f"{span} {where}; {fix}", is_usual=True)
    if len(times) > 2 and high <= times[1]:
        where = f"are read only up to {high:g}"
        return Ambiguity("its first two values alone", f"{span} {where}; {fix}", is_usual=True)
    return None


def in_entry(text: str, entry: Formula, is_listed: bool) -> Ambiguity | None:
    """`1 -1/2` is two entries in MATLAB. Outside a list, only plain numbers are taken for that."""
    fix = "write commas between entries, as [[1, -1], [2, -1]], or spaces in a sum, as 1 - 1"
    atom = _ATOM if is_listed else _NUMBER
    if re.fullmatch(rf"[-+]?{atom}( [-+]{atom})+", text):
        return Ambiguity("one number, a sum", fix)
    count = 1
    while count:
        text, count = re.subn(r"\([^()]*\)|\[[^\[\]]*\]", "_", text)
    if not is_listed or len(terms := _SIGN_AFTER_GAP.split(text)) == 1:
        return None
    is_formula = bool(entry.reads) or any(" " in one for one in terms)
    return Ambiguity("one number, a sum", fix, is_usual=is_formula)


def _is_square(formula: Formula) -> bool:
    return len(formula.shape) == 2 and formula.shape[0] == formula.shape[1] > 1


def _is_diagonal(matrix: Formula) -> bool:
    values = matrix.value
    return (
        values is not None and values.ndim == 2 and np.array_equal(values, np.diag(np.diag(values)))
    )
