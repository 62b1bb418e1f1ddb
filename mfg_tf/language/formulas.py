"""Formulas of `t`, `m` and the parameters. They are parsed and checked, and never executed.

A formula is written for one point: `m` is a vector and `t` a number. It becomes a function of
`times [steps]` and `means [steps, paths, dim]`, in NumPy or TensorFlow, whose values carry the
two leading axes `[steps, paths]`.
"""

import ast
import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mfg_tf.arrays import Array, Tensor, apply, join, like, total
from mfg_tf.config import limits
from mfg_tf.config.text import plain
from mfg_tf.errors import bad_value, suggestion
from mfg_tf.language.operations import ALIASES, ARITY, operate

_OPERATORS = {ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide"}
_SYMBOLS = str.maketrans({"^": "**", "×": "*", "·": "*", "⋅": "*", "²": "**2", "³": "**3"})
_NAME = re.compile(r"(?<![\w.])(?:(?:np|numpy|math|tf\.math|tf)\.(?:linalg\.)?)?([^\W\d]\w*)")
_COMPOUND = {"clip": 3, "sum": 1, "mean": 1, "norm": 1}
RESERVED = ("m", "t", "pi")


@dataclass(frozen=True)
class Formula:
    """A checked expression, with its `shape` at one point and, if constant, its `value`."""

    shape: tuple[int, ...]
    evaluate: Callable[[Tensor, Tensor], Tensor]
    value: Array | None = None


def constant(value: float | Array) -> Formula:
    array = np.asarray(value, dtype=float)
    return Formula(array.shape, lambda _, means: like(array[None, None], means), array)


def stack(entries: Sequence[Formula]) -> Formula:
    """The vector of the numbers `entries`, or the matrix of the rows `entries`."""
    shapes = {
        () if entry.shape == (1,) and entry.value is None else entry.shape for entry in entries
    }
    if len(shapes) != 1 or len(shape := shapes.pop()) > 1:
        raise ValueError("a list needs one number an entry, or rows of equal length")
    entries = [entry if entry.shape == shape else _index(entry, (0,)) for entry in entries]

    def stacked(*values: Tensor) -> Tensor:
        zero = sum(0 * value for value in values if tuple(value.shape[:2]) != (1, 1))
        return join([(value + zero)[:, :, None] for value in values], axis=2)

    return _combine((len(entries), *shape), stacked, *entries)


def parse_formula(key: str, text: str, parameters: Mapping[str, Array], dim: int = 0) -> Formula:
    """Parses the formula at `key`. With no `dim` it may use neither `m` nor `t`.

    >>> float(parse_formula("game.sigma", "2 * κ^2", {"κ": np.array(3.0)}).value)
    18.0
    """
    known = {"pi": constant(np.pi), "π": constant(np.pi)}
    if dim:
        known["m"] = Formula((dim,), lambda _, means: means)
        known["t"] = Formula((), lambda times, _: times[:, None])
    known |= {name: constant(value) for name, value in parameters.items()}
    try:
        if len(text) > limits.FORMULA_LENGTH:
            raise ValueError(f"over {limits.FORMULA_LENGTH:,} characters; use matrices, or Python")
        return _Parser(text, known).formula
    except (RecursionError, MemoryError):
        problem = f"nested deeper than {limits.FORMULA_DEPTH} levels; use matrices, or Python"
    except SyntaxError as error:
        problem = f"not a formula ({error.msg.split('.')[0]}); check brackets, and write 2 * m"
    except (ValueError, OverflowError) as error:
        problem = str(error)
    raise bad_value(key, text, problem)


class _Parser:
    """Walks Python's syntax tree of a formula, and accepts only arithmetic."""

    def __init__(self, text: str, known: Mapping[str, Formula]) -> None:
        self.known = known
        self.names: list[str] = []
        source = _NAME.sub(self._placeholder, " ".join(plain(text).translate(_SYMBOLS).split()))
        if "#" in source:
            raise ValueError("a formula cannot hold a comment; remove the #")
        with warnings.catch_warnings(action="error"):
            tree = ast.parse(source, mode="eval")
        self.formula = self._visit(tree.body, 0)

    def _placeholder(self, match: re.Match[str]) -> str:
        """Hides a name from Python, which reserves `lambda` and rewrites `ϖ` as `π`."""
        self.names.append(match[1])
        return f"_{len(self.names) - 1}"

    def _name(self, node: ast.Name) -> str:
        if not re.fullmatch(r"_\d+", node.id):
            raise ValueError(f"unknown name {node.id!r}")
        return self.names[int(node.id[1:])]

    def _visit(self, node: ast.expr, depth: int) -> Formula:
        if depth > limits.FORMULA_DEPTH:
            raise RecursionError

        def visit(child: ast.expr) -> Formula:
            return self._visit(child, depth + 1)

        match node:
            case ast.Constant(value=int() | float() as number):
                return constant(float(number))
            case ast.Name():
                return self._look_up(self._name(node))
            case ast.UnaryOp(op=ast.UAdd()):
                return visit(node.operand)
            case ast.UnaryOp(op=ast.USub()):
                return _elementwise("negative", visit(node.operand))
            case ast.BinOp(op=ast.MatMult()):
                return _product(visit(node.left), visit(node.right))
            case ast.BinOp(op=ast.Pow()):
                return _call("pow", [visit(node.left), visit(node.right)])
            case ast.BinOp() if type(node.op) in _OPERATORS:
                return _elementwise(_OPERATORS[type(node.op)], visit(node.left), visit(node.right))
            case ast.Call(func=ast.Name() as function, keywords=[]):
                return _call(self._name(function), [visit(one) for one in node.args])
            case ast.List():
                return stack([visit(one) for one in node.elts])
            case ast.Subscript():
                parts = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
                return _index(visit(node.value), tuple(_position(one, visit) for one in parts))
            case ast.Tuple():
                raise ValueError("a stray comma; write decimals as 0.5, and vectors as [a, b]")
        raise ValueError("a formula has only numbers, names, + - * / ** @, m[i] and functions")

    def _look_up(self, name: str) -> Formula:
        if name in self.known:
            return self.known[name]
        for other, formula in self.known.items():
            if unicodedata.normalize("NFKC", other) == unicodedata.normalize("NFKC", name):
                return formula
        if name in RESERVED:
            raise ValueError(f"{name} has a meaning only in a mean_field formula")
        advice = suggestion(name, self.known).rstrip("?")
        raise ValueError(f"unknown name {name!r}; add it to game.parameters, or {advice}")


def _combine(shape: tuple[int, ...], function: Callable[..., Tensor], *parts: Formula) -> Formula:
    """Applies `function` to the values of `parts`: now if they are constant, else when called."""
    values = [part.value[None, None] for part in parts if part.value is not None]
    if len(values) < len(parts):
        return Formula(shape, lambda t, m: function(*[part.evaluate(t, m) for part in parts]))
    with np.errstate(all="ignore"):
        value = function(*values)[0, 0]
    if not np.isfinite(value).all():
        raise ValueError("part of it is not a finite number; check divisions, roots and logarithms")
    return constant(value)


def _elementwise(name: str, *parts: Formula) -> Formula:
    try:
        shape = np.broadcast_shapes(*(part.shape for part in parts))
    except ValueError:
        shapes = " and ".join(str(list(part.shape)) for part in parts)
        raise ValueError(f"the shapes {shapes} do not match") from None
    padding = [(slice(None),) * 2 + (None,) * (len(shape) - len(part.shape)) for part in parts]

    def function(*values: Tensor) -> Tensor:
        return operate(name, *(value[pad] for value, pad in zip(values, padding, strict=True)))

    return _combine(shape, function, *parts)


def _call(name: str, arguments: list[Formula]) -> Formula:
    name, arity = ALIASES.get(name.lower(), name.lower()), ARITY | _COMPOUND
    if name not in arity:
        advice = "write m[0], or m * (…)" if name == "m" else suggestion(name, arity)
        raise ValueError(f"unknown function {name!r}; {advice}")
    if len(arguments) != arity[name]:
        raise ValueError(f"{name} takes {arity[name]} argument(s), not {len(arguments)}")
    first, last = arguments[0], arguments[-1]
    if name == "pow" and last.value is not None and np.abs(last.value).max() > limits.POWER:
        raise ValueError(f"a power above {limits.POWER} is refused; lower it")
    if name == "clip":
        return _elementwise("minimum", _elementwise("maximum", *arguments[:2]), last)
    if name == "norm":
        return _elementwise("sqrt", _call("sum", [_elementwise("square", first)]))
    if name in ("sum", "mean"):
        axes = tuple(range(2, 2 + len(first.shape)))
        count = 1 if name == "sum" else int(np.prod(first.shape))
        return _combine((), lambda value: total(value, axes) / count, first)
    return _elementwise(name, *arguments)


def _product(left: Formula, right: Formula) -> Formula:
    if not left.shape or not right.shape or left.shape[-1] != right.shape[0]:
        shapes = f"{list(left.shape)} and {list(right.shape)}"
        raise ValueError(f"@ cannot multiply the shapes {shapes}; for a number, use *")
    shape = left.shape[:-1] + right.shape[1:]
    if (matrix := left.value) is not None and (len(left.shape), len(right.shape)) == (2, 1):
        return _combine(shape, lambda vectors: apply(matrix, vectors), right)
    rows, columns = "i" * (len(left.shape) - 1), "k" * (len(right.shape) - 1)
    equation = f"...{rows}j,...j{columns}->...{rows}{columns}"
    return _combine(shape, lambda a, b: operate("einsum", equation, a, b), left, right)


def _position(node: ast.expr, visit: Callable[[ast.expr], Formula]) -> int | slice:
    def whole(part: ast.expr) -> int:
        value = visit(part).value
        if value is None or value.shape or value % 1:
            raise ValueError("an index must be a whole number")
        return int(value)

    if not isinstance(node, ast.Slice):
        return whole(node)
    return slice(*(part and whole(part) for part in (node.lower, node.upper, node.step)))


def _index(whole: Formula, positions: tuple[int | slice, ...]) -> Formula:
    if len(positions) > len(whole.shape):
        raise ValueError(f"too many indices for the shape {list(whole.shape)}")
    for position, size in zip(positions, whole.shape, strict=False):
        if isinstance(position, int) and not -size <= position < size:
            raise ValueError(f"index {position} is out of range; indices run from 0 to {size - 1}")
        if isinstance(position, slice) and (position.stop or 0) > size:
            raise ValueError(f"the slice ends at {position.stop}, past the size {size}")
    shape = np.broadcast_to(0, whole.shape)[positions].shape
    if 0 in shape:
        raise ValueError("a slice is empty")
    return _combine(shape, lambda value: value[:, :, *positions], whole)
