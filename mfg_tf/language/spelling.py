"""A formula as text, so that a user can check what the algebra found."""

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.language.formulas import Formula, walk
from mfg_tf.language.tensors import origins

_SIGNS = {
    "less": ("<", 0), "less_equal": ("<=", 0), "greater": (">", 0), "greater_equal": (">=", 0),
    "equal": ("==", 0), "not_equal": ("!=", 0), "add": ("+", 1), "subtract": ("-", 1),
    "multiply": ("*", 2), "divide": ("/", 2), "matmul": ("@", 2), "pow": ("^", 4),
}  # fmt: skip
"""Each infix operation, and how tightly it binds."""
_NEGATIVE, _ATOM = 2, 5
_LONGEST, _MOST_NUMBERS = 300, 36


def spell(formula: Formula) -> str:
    """It uses the names of definitions, and is cut short if it is long."""
    spelt: dict[Formula, tuple[str, int]] = {}

    def part(node: Formula, binding: int = 0) -> str:
        text, own = (node.name, _ATOM) if node.name else spelt[node]
        return f"({text})" if own < binding else text

    for node in walk(formula, lambda node: bool(node.name)):
        operation, parts, binding = node.operation, node.parts, _ATOM
        if node.value is not None:
            text = spell_numbers(node.value)
            binding = _NEGATIVE if text.startswith("-") or "*" in text else _ATOM
        elif operation == "subtract" and parts[1].is_zero:
            text, binding = part(parts[0], 1), 1
        elif operation == "subtract" and parts[0].is_zero:
            text, binding = f"-{part(parts[1], _NEGATIVE)}", _NEGATIVE
        elif operation in _SIGNS:
            sign, binding = _SIGNS[operation]
            left, right = part(parts[0], binding + (binding in (0, 4))), part(parts[1], binding + 1)
            text = f"{left}^{right}" if sign == "^" else f"{left} {sign} {right}"
            text = text.replace(" + -", " - ").replace(" - -", " + ")
        elif operation == "negative":
            text, binding = f"-{part(parts[0], _NEGATIVE + 1)}", _NEGATIVE
        elif operation == "square":
            text, binding = f"{part(parts[0], _ATOM)}^2", 4
        elif operation == "transpose":
            text = f"{part(parts[0], _ATOM)}.T"
        elif operation in ("index", "gather"):
            text = _rearranged(node, part(parts[0], _ATOM))
        elif operation == "stack":
            text = f"[{', '.join(map(part, parts))}]"
        else:
            text = f"{operation}({', '.join(map(part, parts))}{', …' * (operation == 'interp')})"
        spelt[node] = text[:_LONGEST] + "…" * (len(text) > _LONGEST), binding
    return part(formula)


def _rearranged(node: Formula, whole: str) -> str:
    """Each entry by its indices in the `whole`."""
    (part,) = node.parts
    if node.size > _MOST_NUMBERS:
        return f"(entries of {whole})"
    entries = np.full(node.size, "0", object)
    taken = origins(node)
    for i in np.flatnonzero(taken):
        indices = ", ".join(map(str, np.unravel_index(taken[i] - 1, part.shape)))
        entries[i] = f"{whole}[{indices}]" if indices else whole
    return _nested(entries.reshape(node.shape))


def spell_numbers(values: Array) -> str:
    """As a formula would have them. One number stands for a vector of equal ones."""
    first = values.flat[0]
    if (values == first).all() and (values.ndim < 2 or values.size == 1 or not first):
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
    if np.ndim(entries) == 0:
        return str(entries)
    return f"[{', '.join(map(_nested, entries))}]"
