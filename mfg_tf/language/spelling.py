"""Printing a formula as text, so that a user can check what was read and what the algebra found.

This is an infix printer for an expression graph, which adds parentheses by operator precedence. The
text can be parsed again to the same formula, except that numbers are rounded to six digits, and
that whatever is too long is abbreviated.

A node's `parts` are its operands, and its `value` is None unless it is a constant. A *gather* is a
node that rearranges its operand's entries, as `diag` does.
"""

from collections.abc import Callable

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.language.formulas import PYTHON, Formula, walk
from mfg_tf.language.tensors import entry_numbers, origins

_SIGNS = {
    "less": ("<", 0), "less_equal": ("<=", 0), "greater": (">", 0), "greater_equal": (">=", 0),
    "equal": ("==", 0), "not_equal": ("!=", 0), "add": ("+", 1), "subtract": ("-", 1),
    "multiply": ("*", 2), "divide": ("/", 2), "matmul": ("@", 2), "pow": ("^", 4),
}  # fmt: skip
"""The sign and the precedence of each infix operation. A higher precedence binds more tightly."""
_COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = 0, 1, 2, 4, 5
_MOST_NUMBERS = 36
"""A larger array is described, and not listed."""

Spelt = tuple[str, int]
"""The text of a formula, and the precedence of its outermost operation."""
Operand = Callable[[Formula, int], str]
"""Gives the text of an operand, in parentheses if its precedence is below the given one."""


def spell(
    formula: Formula, *, longest: int = 300, defining: str | None = None, is_parsed: bool = False
) -> str:
    """Prints `formula`, cut short after `longest` characters.

    A part that has a name is given by it, unless that is the name that the text is `defining`.
    If the formula `is_parsed`, and not derived by algebra, its data is quoted as it was written.
    """
    spelt: dict[Formula, Spelt] = {}

    def is_named(node: Formula) -> bool:
        return bool(node.name) and node.name != defining

    def operand(node: Formula, precedence: int) -> str:
        text, node_precedence = (node.name, _ATOM) if is_named(node) else spelt[node]
        return f"({text})" if node_precedence < precedence else text

    for node in walk(formula, is_named):
        text, precedence = (is_parsed and _quoted_data(node)) or _spelt(node, operand)
        spelt[node] = (text if len(text) <= longest else text[:longest] + "…"), precedence
    return operand(formula, 0)


def _quoted_data(node: Formula) -> Spelt | None:
    """The user's own text for an interpolated series, or for an array too large to list."""
    if node.quote and node.operation == "interp":
        return node.quote.text, _ATOM
    is_large = node.value is not None and node.size > _MOST_NUMBERS and not node.is_zero
    return (node.quote.text, _COMPARISON) if node.quote and is_large else None


def _spelt(node: Formula, operand: Operand) -> Spelt:
    """Prints one node, whose operands have been printed already."""
    operation = node.operation
    parts = node.parts
    if node.value is not None:
        text = spell_numbers(node.value, keeps_shape=True)
        return text, _PRODUCT if text.startswith("-") or "*" in text else _ATOM
    if operation == "subtract" and parts[0].is_zero and parts[1].shape == node.shape:
        return f"-{operand(parts[1], _PRODUCT)}", _PRODUCT
    if operation == "multiply" and _is_column(parts[0]) and len(parts[1].shape) == 1:
        return f"outer({operand(parts[0].parts[0], 0)}, {operand(parts[1], 0)})", _ATOM
    if operation in _SIGNS:
        return _infix(node, operand)
    if operation == PYTHON and hasattr(node.function, "pull_back"):
        # This is a user's Python function. The node of its derivative has no `pull_back`.
        return str(node.function), _ATOM
    if operation == "negative":
        return f"-{operand(parts[0], _PRODUCT + 1)}", _PRODUCT
    if operation == "square":
        power = " .^ 2" if len(node.shape) == 2 else "^2"
        return operand(parts[0], _ATOM) + power, _POWER
    if operation == "transpose":
        return f"{operand(parts[0], _ATOM)}.T", _ATOM
    if operation == "index":
        positions = node.function.keywords["positions"]  # type: ignore[attr-defined]
        return f"{operand(parts[0], _ATOM)}[{', '.join(map(_position, positions))}]", _ATOM
    if operation == "gather" and _is_diag(node):
        return f"diag({operand(parts[0], 0)})", _ATOM
    if operation == "gather":
        return _rearranged(node, operand(parts[0], _ATOM)), _ATOM
    arguments = ", ".join(operand(part, 0) for part in parts)
    if operation == "stack":
        return f"[{arguments}]", _ATOM
    return f"{operation}({arguments}{', …' if operation == 'interp' else ''})", _ATOM


def _infix(node: Formula, operand: Operand) -> Spelt:
    """Prints a binary operation, with `a + -b` shortened to `a - b`."""
    left, right = node.parts
    sign, precedence = _SIGNS[node.operation]
    if sign == "-" and right.is_zero and left.shape == node.shape:
        return operand(left, _SUM), _SUM
    is_left_associative = precedence not in (_COMPARISON, _POWER)
    left_precedence = precedence if is_left_associative else precedence + 1
    texts = [operand(left, left_precedence), operand(right, precedence + 1)]
    for side, (part, other) in enumerate([(left, right), (right, left)]):
        # Beside a vector, one number stands for a vector of equal ones.
        is_beside_vector = sign != "@" and len(part.shape) == 1 and other.shape == part.shape
        if is_beside_vector and part.value is not None and not part.name and not np.ptp(part.value):
            number = spell_numbers(part.value)
            texts[side] = f"({number})" if number.startswith("-") else number
            break
    if _needs_point(sign, left, right):
        sign = f".{sign}"
    elif sign in "+-" and texts[1].startswith("-"):
        sign = "-" if sign == "+" else "+"
        texts[1] = texts[1][1:]
    return (sign if sign == "^" else f" {sign} ").join(texts), precedence


def _needs_point(sign: str, left: Formula, right: Formula) -> bool:
    """Whether an elementwise operation on a matrix needs a point, as in `.*`, to be unambiguous."""
    if sign not in "+-*/^" or max(len(left.shape), len(right.shape)) < 2:
        return False
    if sign in "+-":
        return left.shape != right.shape
    # A product needs it between two arrays, a quotient by an array, and a power of an array.
    return {"*": min(left.size, right.size), "/": right.size, "^": left.size}[sign] > 1


def _position(position: int | slice) -> str:
    """Prints an index or a slice."""
    if isinstance(position, int):
        return str(position)
    bounds = (position.start, position.stop, position.step)
    return ":".join("" if bound is None else str(bound) for bound in bounds).removesuffix(":")


def _is_column(node: Formula) -> bool:
    """Whether `node` turns a vector into a matrix of one column, as an outer product does."""
    if node.operation != "gather" or node.shape != (*node.parts[0].shape, 1):
        return False
    return np.array_equal(origins(node), entry_numbers(node.parts[0]))


def _is_diag(node: Formula) -> bool:
    """Whether a gather makes a diagonal matrix from a vector, or takes a matrix's diagonal."""
    (part,) = node.parts
    if {len(node.shape), len(part.shape)} != {1, 2}:
        return False
    return np.array_equal(origins(node).reshape(node.shape), np.diag(entry_numbers(part)))


def _rearranged(node: Formula, whole: str) -> str:
    """Prints a gather as a list of entries of its operand, whose text is `whole`."""
    (part,) = node.parts
    if node.size > _MOST_NUMBERS:
        return f"(entries of {whole})"
    entries = np.full(node.size, "0", object)
    taken = origins(node)
    for entry in np.flatnonzero(taken):
        indices = ", ".join(map(str, np.unravel_index(taken[entry] - 1, part.shape)))
        entries[entry] = f"{whole}[{indices}]" if indices else whole
    return _nested(entries.reshape(node.shape))


def spell_numbers(values: Array, *, keeps_shape: bool = False) -> str:
    """Prints an array as in a formula. Unless it `keeps_shape`, equal numbers may print as one."""
    first = values.flat[0]
    # One number would be read as a multiple of the identity, so it stands only for a matrix of 0.
    is_uniform = (values == first).all() and (values.ndim < 2 or values.size == 1 or not first)
    if is_uniform and not (keeps_shape and values.ndim and values.size <= _MOST_NUMBERS):
        return f"{first:.6g}"
    if values.ndim == 2 and np.array_equal(values, first * np.eye(len(values))):
        return f"{first:.6g} * eye({len(values)})".removeprefix("1 * ")
    if values.size > _MOST_NUMBERS:
        return (
            f"({spell_shape(values.shape)} numbers from {values.min():.6g} to {values.max():.6g})"
        )
    return _nested(np.char.mod("%.6g", values))


def spell_shape(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape))


def _nested(entries: Array) -> str:
    """Prints an array of strings as nested lists."""
    if np.ndim(entries) == 0:
        return str(entries)
    return f"[{', '.join(map(_nested, entries))}]"
