"""Catching notation from papers, MATLAB and other languages that a formula would misread.

The parser uses two families of functions.

`ambiguity_in_…` checks an operation that is valid, but that a paper or MATLAB reads in one way and
NumPy in another, such as `A * B` for two matrices. It returns an `Ambiguity`, or None. The rule for
shapes is that an elementwise operation takes operands of one shape, or a number with anything.
Whatever else NumPy would broadcast is ambiguous. A *dotted* operator, such as `.*`, asks for the
elementwise reading.

`advice_on_…` is for notation that is not valid, such as `|x|` or `x_t`. It says how to write the
same thing in a formula, where E[x] is the population's mean of a player's state x.

A formula's `reads` are the kinds of variable on which it depends, so a constant has none. Its
`value` is None unless it is a constant.
"""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mfg_tf.language.algebra import Sorter
from mfg_tf.language.formulas import OWN, Formula, constant, walk
from mfg_tf.language.spelling import spell_shape
from mfg_tf.language.tensors import UNARY

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_ATOM = rf"(?:{_NUMBER}|[^\W\d]\w*(?:\[\d+\])?)"
_SIGN_AFTER_GAP = re.compile(r"(?<=[\w.)\]]) (?=[-+]\S)")

_TRANSPOSE = "for a transpose, write A.T, and x @ Q @ x for a quadratic form"
_IDENTITY = "for the identity, write eye(n); where a matrix is wanted, a number is that multiple"
_FINITE = "every number must be finite"
_NOISE = "for a random term, declare a noise; for a random start, give a distribution under initial"
_NOW = "is always taken at the current time, which in a terminal cost is T"
ADVICE_ON_PRODUCTS = (
    "write each product with *, and bracket a divisor or an exponent: 2 * a, 1 / (2 * a)"
)
ADVICE_ON_POSITIVE_PART = (
    "for the positive part write max(x, 0), and for the negative part max(-x, 0)"
)
_STATE_OR_MEAN = r"[xX]_?\d*|[xXm]_?(bar|mean|\u0304)|E"
_ADVICE_ON_NAMES = {
    "I": _IDENTITY,
    "Id": _IDENTITY,
    "eye": _IDENTITY,
    "e": "for a power of e, write exp(…)",
    **dict.fromkeys(("inf", "Inf", "infinity", "nan", "NaN"), _FINITE),
}
"""Advice on names that other languages define."""
ADVICE_ON_FUNCTIONS = {
    "transpose": "write A.T",
    "dot": "write a @ b",
    "matmul": "write A @ B",
    "trace": "write sum(diag(A))",
    "tr": "write sum(diag(A))",
    "identity": "write eye(n)",
    "array": "write the list alone, as [[1, 0], [0, 1]]",
    "relu": "write max(x, 0)",
    "heaviside": "write (x > 0)",
    "erfc": "write 1 - erf(x)",
    "sinc": "write sin(x) / x, with where(…) at 0",
    "log2": "write log(x) / log(2)",
    "atanh": "write log((1 + x) / (1 - x)) / 2",
    "acosh": "write log(x + sqrt(x^2 - 1))",
    **dict.fromkeys(("n", "normal", "randn", "rand", "uniform"), _NOISE),
    **dict.fromkeys(("expm", "sqrtm", "logm"), "work the matrix out, and give it as a parameter"),
}
"""Advice on functions that do not exist here, for which a near spelling would mislead."""
_ADVICE_ON_SYNTAX = {
    r"‖|\|\|": "for a norm, write norm(x)",
    r"\bE *[\[(][^|]*\|[^|]*$": "E[x] is already conditional on the common noise; write it alone",
    r"\|": "for |x|, write abs(x), or norm(x) for a vector's length",
    r"(?<=[\w)\]])\.?['′’](?!\d)": f"{_TRANSPOSE}; for a value in the next period, write x[t+1]",
    r"[•⟨⊙∘]|^<.*,.*>$": "write a @ b for the dot product, or a .* b for the elementwise one",
    r"^[^\[]*;": "put a matrix in brackets, as [1 0; 0 1]",
    r"√": "for a root, write sqrt(x)",
    r"∞|\.inf\b": _FINITE,
    r"\^ *\(?[-+]\)? *($|[*/)^])|[⁺⁻](?![⁰¹²³⁴⁵⁶⁷⁸⁹])|[)\]](₊|_\+)": ADVICE_ON_POSITIVE_PART,
    r"[)\]](_\{?t\}?|\(t\))(?!\w)|_\{t\}": f"drop the t, since each name {_NOW}",
    r"_\{t *\+ *1\}": "for a value in the next period, write x[t+1]",
    r"\d *%(?! *[\w(])": "write a percentage as a decimal, 0.05 for 5%",
    r"^[-+]?[1-9]\d{0,2}([ '’]\d{3})+(\.\d*)?$": (
        "write a number with no thousands separator, and a vector with commas, as [1, 500]"
    ),
    r"[\\{}]": "write it without LaTeX, as (a) / (b), exp(x) or x^(2)",
    r"^(\[*[-+]?[\d.]+[\], ]+)*\[*[-+]?[\d.]+ +[-+]?[\d.]+([\], ]|$)": (
        "write commas between numbers, as [1, 0], and rows as [[1, 0], [0, 1]] or [1 0; 0 1]"
    ),
}
"""Advice on a formula that does not parse, by the first of these patterns that it contains."""


class Ambiguity(NamedTuple):
    """Notation with two readings. It is refused, unless its literal reading is commonly meant."""

    reading: str
    """The literal reading, in words."""
    fix: str
    """How to write each reading plainly."""
    is_commonly_meant: bool = False


def ambiguity_in_shapes(operands: Sequence[Formula], is_dotted: bool = False) -> Ambiguity | None:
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
    return Ambiguity(
        "elementwise, with the smaller operand repeated", fix, is_commonly_meant=is_table
    )


def ambiguity_in_sum(operator: str, left: Formula, right: Formula) -> Ambiguity | None:
    """Checks a sum or a difference. In a paper, `1 - A` is the identity minus A."""
    if operator.startswith("."):
        return ambiguity_in_shapes([left, right], is_dotted=True)
    for matrix, number in ((left, right), (right, left)):
        if _is_square(matrix) and number.size == 1 and not number.is_zero:
            fix = (
                f"for a multiple of the identity, multiply the number by eye({matrix.shape[0]}); "
                f"to apply the number to every entry, write .{operator} with a space before it"
            )
            return Ambiguity("a number added to every entry", fix)
    return ambiguity_in_shapes([left, right])


def ambiguity_in_product(
    operator: str, left: Formula, right: Formula, is_transposed: bool
) -> Ambiguity | None:
    """Checks an elementwise product, which a paper would read as a matrix or dot product.

    `is_transposed` says whether either side is written with .T.
    """
    if operator.startswith(".") or min(left.size, right.size) == 1:
        return ambiguity_in_shapes([left, right], is_dotted=True)
    is_vector = len(left.shape) == len(right.shape) == 1
    if operator != "*" or (is_vector and is_transposed):
        fix = "write a @ b for the dot or matrix product, or a .* b for the elementwise one"
        return Ambiguity("an elementwise product", f"{fix}, or outer(a, b)" if is_vector else fix)
    # Matrices of one shape that is not square have no matrix product, and for diagonal matrices
    # the two products are equal. Neither case is ambiguous.
    may_be_matrix_product = left.shape != right.shape or _is_square(left)
    if may_be_matrix_product and not is_vector and not (_is_diagonal(left) and _is_diagonal(right)):
        fix = "write A @ B for the matrix product, or A .* B for the elementwise one"
        return Ambiguity("an elementwise product", fix)
    return None


def ambiguity_in_column_by_row(left: Formula, right: Formula) -> Ambiguity | None:
    """Checks `a @ b.T` for vectors, which is a dot product here and an outer product on paper.

    If either vector varies, as in a cost, the dot product is commonly meant.
    """
    if len(left.shape) != 1 or len(right.shape) != 1 or left.size == right.size == 1:
        return None
    fix = "write outer(a, b) for the matrix, or a @ b for the number"
    return Ambiguity("a dot product", fix, is_commonly_meant=bool(left.reads | right.reads))


def ambiguity_in_quotient(operator: str, dividend: Formula, divisor: Formula) -> Ambiguity | None:
    """Checks a quotient. MATLAB divides by a square matrix through its inverse."""
    if operator.startswith(".") or not _is_square(divisor):
        return ambiguity_in_shapes([dividend, divisor], is_dotted=operator.startswith("."))
    fix = "write inv(A) for the inverse, or b ./ A for the elementwise quotient"
    return Ambiguity("an elementwise quotient", fix)


def ambiguity_in_power(operator: str, base: Formula, exponent: Formula) -> Ambiguity | None:
    """Checks a power. On paper, `A^2` is a matrix power, and `A^T` is a transpose."""
    if operator.startswith(".") or base.size == 1:
        return ambiguity_in_shapes([base, exponent], is_dotted=True)
    if exponent.name == "T":
        return Ambiguity("a power", "write A.T for the transpose, or A .^ T for the power")
    power = None if exponent.value is None or exponent.shape else float(exponent.value)
    equals_matrix_power = power == 1 or (_is_diagonal(base) and (power or 0) > 0)
    if not _is_square(base) or equals_matrix_power:
        return ambiguity_in_shapes([base, exponent])
    fix = "write inv(A) for the inverse, A @ A for the square, or A .^ p for the elementwise power"
    return Ambiguity("an elementwise power", fix)


def ambiguity_in_call(function: str, arguments: Sequence[Formula]) -> Ambiguity | None:
    """Checks a call. On paper, `exp` and `sqrt` of a square matrix are matrix functions."""
    if function == "pow" and len(arguments) == 2 and _is_minus_one(arguments[1]):
        return ambiguity_in_power("", *arguments)
    if len(arguments) != 1:
        return None if function in ("interp", "outer") else ambiguity_in_shapes(arguments)
    (argument,) = arguments
    if function == "exp" and _is_square(argument):
        fix = "give a matrix exponential as a parameter, or write exp(1) .^ A for each entry's"
        return Ambiguity("elementwise", fix)
    if function == "diag" and len(argument.shape) == 2 and 1 in argument.shape != (1, 1):
        fix = "for a diagonal matrix, give it a flat vector, as [1, 3] or z[:, 0]"
        return Ambiguity("the first entry alone", fix)
    return ambiguity_in_power("", argument, constant(0.5)) if function == "sqrt" else None


def ambiguity_in_aggregate(
    function: str, text: str, argument: Formula, player_counts: Mapping[Formula, str | None]
) -> Ambiguity | None:
    """Checks `sum` or `mean` of an `argument`, written as `text`, for a sum over the players.

    Both go over a vector's components, so on a single number they do nothing. `player_counts` has
    the number of players behind each state and control, which is None for a continuum.
    """
    counts = [player_counts[node] for node in walk(argument) if node in player_counts]
    is_own = bool(argument.reads & OWN)  # It depends on one player's states or controls.
    if argument.size > 1 or not counts:
        return None
    # For an argument that all players share, only a sum over finitely many would change its value.
    if not (is_own or (function == "sum" and counts[0])):
        return None
    is_linear = Sorter(OWN, 1).accepts(argument)
    # A vector of one component is summed to get a number, unless this looks like a players' total.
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
    return Ambiguity(
        f"{text} alone", fix, is_commonly_meant=is_carried_over or bool(argument.shape)
    )


def ambiguity_in_entry(text: str, entry: Formula, is_listed: bool) -> Ambiguity | None:
    """Checks for a `text` such as `1 -1/2`, which is a difference here and two entries in MATLAB.

    Unless the text `is_listed` as an entry of a list, only plain numbers are suspect.
    """
    fix = "write commas between entries, as [[1, -1], [2, -1]], or spaces in a sum, as 1 - 1"
    atom = _ATOM if is_listed else _NUMBER
    if re.fullmatch(rf"[-+]?{atom}( [-+]{atom})+", text):
        return Ambiguity("one number, a sum", fix)
    count = 1  # Remove what is in brackets, from the innermost out.
    while count:
        text, count = re.subn(r"\([^()]*\)|\[[^\[\]]*\]", "_", text)
    terms = _SIGN_AFTER_GAP.split(text)
    if not is_listed or len(terms) == 1:
        return None
    # With a variable or more spaces in it, the entry is likelier to be a sum than a MATLAB row.
    is_formula = bool(entry.reads) or any(" " in term for term in terms)
    return Ambiguity("one number, a sum", fix, is_commonly_meant=is_formula)


def _is_minus_one(formula: Formula) -> bool:
    return not formula.shape and formula.value == -1


def _is_square(formula: Formula) -> bool:
    """Whether `formula` is a square matrix of at least 2 × 2."""
    return len(formula.shape) == 2 and formula.shape[0] == formula.shape[1] > 1


def _is_diagonal(matrix: Formula) -> bool:
    """Whether `matrix` is constant and diagonal."""
    values = matrix.value
    return (
        values is not None and values.ndim == 2 and np.array_equal(values, np.diag(np.diag(values)))
    )


def advice_on_syntax(text: str) -> str | None:
    """Advice on a `text` that does not parse, if it has a symbol that is known from elsewhere."""
    return next(
        (hint for pattern, hint in _ADVICE_ON_SYNTAX.items() if re.search(pattern, text)), None
    )


def advice_on_name(name: str, known: Mapping[str, Formula], has_equations: bool) -> str | None:
    """Advice on a `name` that is not `known`, in a game as equations or else as matrices."""
    if name.endswith("ᵀ"):
        return _TRANSPOSE
    spelt = unicodedata.normalize("NFKC", name)
    if "⁄" in spelt:
        return "write a fraction with / and *, as 1/2 * x"
    if hint := _advice_on_subscript(name, known):
        return hint
    numbered = re.fullmatch(r"(.+?)_?(\d+)", spelt)
    if numbered and numbered[1] in known and known[numbered[1]].shape:
        return _advice_on_component(numbered[1], known[numbered[1]])
    barred = re.fullmatch(r"(.+?)(_?bar|_mean|\u0304)", unicodedata.normalize("NFD", name))
    if has_equations and (name == "m" or (barred and barred[1] in known)):
        return f"for the population's mean, write E[{barred[1] if barred else 'x'}]"
    if not has_equations and "m" in known and re.fullmatch(_STATE_OR_MEAN, spelt):
        return (
            "a mean_field depends on the population's mean, m; the player's own x enters "
            "through the matrix under state"
        )
    if name in UNARY:
        return f"it is a function, so write {name}(x), and {name}(x)^2 for its square"
    return _ADVICE_ON_NAMES.get(numbered[1] if numbered and numbered[1] == "I" else name)


def _advice_on_component(name: str, vector: Formula) -> str:
    return f"for a component, write {name}[0] to {name}[{vector.shape[0] - 1}]; indices start at 0"


def _advice_on_subscript(name: str, known: Mapping[str, Formula]) -> str | None:
    """Advice on `x_t`, `dWt` or `x_i`, where the name without its subscript is known."""
    match = re.fullmatch(r"(.+?)(?:_(i?t|s|T|i)|([ₜᵢ])|(?<=^d.)(t))", name)
    if not match or (match[1] != "E" and not (match[1] in known and known[match[1]].reads)):
        return None
    bare = match[1]
    subscript = unicodedata.normalize("NFKC", match[match.lastindex or 0])
    if subscript == "T":
        return f"{bare} {_NOW}, so there, and only there, write {bare} for {name}"
    if subscript == "i" and bare != "E":
        whose = f"a player's own has no index, so write {bare} for {name}"
        return f"{whose}, or {bare}[0] for its first component" if known[bare].shape else whose
    return f"write {bare} for {name}, with no subscript"


def advice_on_call(name: str, formula: Formula, argument: str) -> str:
    """Advice on `name(argument)`, where the name is that of a `formula` and not of a function."""
    if formula.shape and argument.isdecimal():
        return _advice_on_component(name, formula)
    if not formula.reads and argument == "t" and formula.shape:
        return (
            f"for its row in period t, write {name}[t], or for a series in continuous time, "
            f"interp(t, times, {name})"
        )
    if not formula.reads and argument == "t":
        return (
            f"{name} is a constant, so drop the (t); a function of time goes under game.definitions"
        )
    if formula.reads and re.fullmatch(r"[Ts0]|t *[-+].*|[-+] *1", argument):
        return (
            f"{name} {_NOW}. No other time can be read: give a start as a parameter, and a delay "
            "as a state of its own"
        )
    product = f"write {name} * (…) if it multiplies the bracket"
    return f"{product}, or {name} alone if the bracket only lists what it depends on"
