"""Notation that a paper or MATLAB reads in one way, and NumPy in another.

Each function looks at one kind of operation, and returns an `Ambiguity` if it finds one. The rule
for shapes is that an elementwise operation takes operands of one shape, or a number with anything.
Whatever else NumPy would broadcast is found here. A dotted operator, such as `.*`, asks for the
elementwise reading and is never ambiguous.
"""

import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mfg_tf.language.algebra import NotPolynomial, Sorter
from mfg_tf.language.formulas import OWN, Formula, constant, walk
from mfg_tf.language.spelling import spell_shape

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_ATOM = rf"(?:{_NUMBER}|[^\W\d]\w*(?:\[\d+\])?)"
_SIGN_AFTER_GAP = re.compile(r"(?<=[\w.)\]]) (?=[-+]\S)")


class Ambiguity(NamedTuple):
    """Notation with two readings. It is refused, unless its literal reading is commonly meant."""

    reading: str
    """The literal reading, in words."""
    fix: str
    """How to write each reading plainly."""
    is_commonly_meant: bool = False


def in_shapes(operands: Sequence[Formula], is_dotted: bool = False) -> Ambiguity | None:
    """Checks the operands of any elementwise operation. `A .* v` asks for v to be repeated."""
    arrays = [operand for operand in operands if operand.size > 1]
    try:
        size = math.prod(np.broadcast_shapes(*(array.shape for array in arrays)))
    except ValueError:  # The operation itself reports shapes that do not match.
        return None
    if all(array.size == size for array in arrays):
        return None
    shapes = " and ".join(dict.fromkeys(spell_shape(array.shape) for array in arrays))
    if all(array.size < size for array in arrays):
        fix = (
            f"it pairs every entry with every other, since its shapes are {shapes}. Write a vector "
            "flat, as [1, 3], or take it from a column as z[:, 0]; outer(a, b) is the outer product"
        )
        return Ambiguity("a matrix", fix)
    if is_dotted:
        return None
    fix = (
        f"its shapes are {shapes}. Write diag(v) for a diagonal matrix. To repeat the smaller "
        "one, put a point before the operator, as in A .+ v. To repeat it for a function or a "
        "comparison, add it to a matrix of zeros, as in max(A, 0 * A .+ v)"
    )
    # Beside a table that is not square, a vector cannot stand for a diagonal matrix.
    is_table = not any(map(_is_square, arrays))
    return Ambiguity("elementwise, with the smaller operand repeated", fix, is_table)


def in_sum(operator: str, left: Formula, right: Formula) -> Ambiguity | None:
    """In a paper, `1 - A` is the identity less A."""
    if operator.startswith("."):
        return in_shapes([left, right], is_dotted=True)
    for matrix, number in ((left, right), (right, left)):
        if _is_square(matrix) and number.size == 1 and not number.is_zero:
            fix = (
                f"for a multiple of the identity, multiply the number by eye({matrix.shape[0]}); "
                f"to apply the number to every entry, write .{operator} with a space before it"
            )
            return Ambiguity("a number added to every entry", fix)
    return in_shapes([left, right])


def in_product(
    operator: str, left: Formula, right: Formula, is_transposed: bool
) -> Ambiguity | None:
    """`is_transposed` says whether either side is written with .T."""
    if operator.startswith(".") or min(left.size, right.size) == 1:
        return in_shapes([left, right], is_dotted=True)
    is_vector = len(left.shape) == len(right.shape) == 1
    if operator != "*" or (is_vector and is_transposed):
        fix = "write a @ b for the dot or matrix product, or a .* b for the elementwise one"
        return Ambiguity("an elementwise product", f"{fix}, or outer(a, b)" if is_vector else fix)
    is_matrix = left.shape != right.shape or _is_square(left)
    if is_matrix and not is_vector and not (_is_diagonal(left) and _is_diagonal(right)):
        fix = "write A @ B for the matrix product, or A .* B for the elementwise one"
        return Ambiguity("an elementwise product", fix)
    return None


def in_column_by_row(left: Formula, right: Formula) -> Ambiguity | None:
    """Checks `a @ b.T`, where a is not written as a row. In a cost it is a number."""
    if len(left.shape) != 1 or len(right.shape) != 1 or left.size == right.size == 1:
        return None
    fix = "write outer(a, b) for the matrix, or a @ b for the number"
    return Ambiguity("a dot product", fix, is_commonly_meant=bool(left.reads | right.reads))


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
    if function == "pow" and len(arguments) == 2 and _is_minus_one(arguments[1]):
        return in_power("", *arguments)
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


def in_aggregate(
    function: str, text: str, argument: Formula, player_counts: Mapping[Formula, str | None]
) -> Ambiguity | None:
    """Checks `sum` or `mean` of an `argument`, written as `text`, for a sum over the players.

    Both go over a vector's components, so on a single number they do nothing. `player_counts` has
    the number of players behind each state and control, which is None for a continuum.
    """
    counts = [player_counts[node] for node in walk(argument) if node in player_counts]
    is_own = bool(argument.reads & OWN)
    if argument.size > 1 or not counts or not (is_own or (function == "sum" and counts[0])):
        return None
    try:
        Sorter(OWN, 1)(argument)
        is_linear = True
    except NotPolynomial:
        is_linear = False
    if argument.shape and not (function == "sum" and is_linear and counts[0]):
        return None
    mean = f"E[{text}]" if is_own else f"({text})"
    if function == "mean":
        over_players = f"for their mean, write {mean}"
    elif counts[0]:
        over_players = f"for their sum, write {counts[0]} * {mean}"
    else:
        over_players = f"a continuum has no sum, and for its mean write {mean}"
    fix = (
        f"{function}(…) goes over a vector's components, and not over the players; "
        f"{over_players}. For the number itself, write {text} alone"
    )
    # A cost such as sum(u^2) is often carried over from a game in which u has more components.
    is_carried_over = function == "sum" and not is_linear and not counts[0]
    return Ambiguity(f"{text} alone", fix, is_carried_over or bool(argument.shape))


def in_entry(text: str, entry: Formula, is_listed: bool) -> Ambiguity | None:
    """`1 -1/2` is two entries in MATLAB. Outside a list, only plain numbers are taken for that."""
    fix = "write commas between entries, as [[1, -1], [2, -1]], or spaces in a sum, as 1 - 1"
    atom = _ATOM if is_listed else _NUMBER
    if re.fullmatch(rf"[-+]?{atom}( [-+]{atom})+", text):
        return Ambiguity("one number, a sum", fix)
    count = 1
    while count:
        text, count = re.subn(r"\([^()]*\)|\[[^\[\]]*\]", "_", text)
    terms = _SIGN_AFTER_GAP.split(text)
    if not is_listed or len(terms) == 1:
        return None
    is_formula = bool(entry.reads) or any(" " in term for term in terms)
    return Ambiguity("one number, a sum", fix, is_commonly_meant=is_formula)


def _is_minus_one(formula: Formula) -> bool:
    return not formula.shape and formula.value == -1


def _is_square(formula: Formula) -> bool:
    return len(formula.shape) == 2 and formula.shape[0] == formula.shape[1] > 1


def _is_diagonal(matrix: Formula) -> bool:
    values = matrix.value
    return (
        values is not None and values.ndim == 2 and np.array_equal(values, np.diag(np.diag(values)))
    )
