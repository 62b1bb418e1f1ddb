"""A formula as MathML, which a browser typesets with no script. All text is escaped."""

import ast
import contextlib
import unicodedata
from collections.abc import Iterable
from html import escape
from typing import Any

import numpy as np

from mfg_tf.config.functions import UserFunction
from mfg_tf.language.spelling import spell_numbers
from mfg_tf.language.syntax import Syntax, unchained
from mfg_tf.lowering.entries import as_text

_COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(5)
"""How tightly each binds."""
_SIGNS = {
    ast.Add: "+", ast.Sub: "−", ast.UAdd: "+", ast.USub: "−", ast.Lt: "<", ast.LtE: "≤",
    ast.Gt: ">", ast.GtE: "≥", ast.Eq: "=", ast.NotEq: "≠",
}  # fmt: skip
_FENCES = {"abs": "||", "norm": "‖‖", "floor": "⌊⌋", "ceil": "⌈⌉"}
_MOMENTS = ("E", "Var", "Std")
_MOST_ENTRIES = 8
"""A longer vector or matrix is described, and not written out."""
SPACE = '<mspace width="0.2em"/>'


def row(*parts: str) -> str:
    return f"<mrow>{''.join(parts)}</mrow>"


def sign(text: str) -> str:
    return f"<mo>{escape(text)}</mo>"


def words(text: str) -> str:
    return f"<mtext>{escape(text).replace(' ', '&nbsp;')}</mtext>"


def fenced(inner: str, pair: str = "()") -> str:
    return row(sign(pair[0]), inner, sign(pair[1]))


def name(text: str) -> str:
    """`sigma_x` is a σ with a subscript."""
    head, _, tail = text.partition("_")
    if head and 0 < len(tail) <= 3:
        return f"<msub>{name(head)}{name(tail)}</msub>"
    if text.isalpha() and text[1:].islower():
        case = "CAPITAL" if text[0].isupper() else "SMALL"
        with contextlib.suppress(KeyError):  # Unicode spells lambda with no b.
            text = unicodedata.lookup(f"GREEK {case} LETTER {text.replace('ambda', 'amda')}")
    return f"<mi>{escape(text)}</mi>"


def value(entry: Any) -> str:
    """Whatever a key of a game may hold, once it has been accepted."""
    entry = as_text(entry)
    if isinstance(entry, UserFunction):
        return words(f"the Python function {entry.name}")
    if isinstance(entry, str):
        try:
            return _Typesetter(entry).markup
        except (SyntaxError, ValueError, RecursionError):
            return words(entry)
    entries = entry if isinstance(entry, np.ndarray) else np.asarray(entry, dtype=object)
    if entries.ndim == 0:
        return _number(entry)
    if max(entries.shape) <= _MOST_ENTRIES:
        return _matrix(map(value, cells) for cells in entries.reshape(len(entries), -1))
    with contextlib.suppress(ValueError):  # It may hold formulas.
        return words(spell_numbers(entries.astype(float)))
    return _matrix([*([value(one)] for one in entries[:3].tolist()), [sign("⋮")]])


def _number(number: float) -> str:
    digits, _, exponent = f"{number:.12g}".replace("-", "−").partition("e")
    if not exponent:
        return f"<mn>{digits}</mn>"
    power = f"<msup><mn>10</mn>{_number(int(exponent.replace('−', '-')))}</msup>"
    return power if digits == "1" else row(f"<mn>{digits}</mn>", sign("×"), power)


def _matrix(rows: Iterable[Iterable[str]]) -> str:
    lines = ("".join(f"<mtd>{cell}</mtd>" for cell in cells) for cells in rows)
    return f'<mtable class="matrix">{"".join(f"<mtr>{line}</mtr>" for line in lines)}</mtable>'


class _Typesetter:
    """Brackets follow from the syntax tree, so they show how the text was understood."""

    def __init__(self, text: str) -> None:
        self.syntax = Syntax(text)
        self._done: dict[ast.expr, tuple[str, int]] = {}
        self.markup = self._part(self.syntax.tree)

    def _part(self, node: ast.expr, least: int = _COMPARISON) -> str:
        if node not in self._done:
            first, links = unchained(node)
            for one in (first, *links):
                self._done[one] = self._set(one)
        markup, binding = self._done.pop(node)
        if binding < least:
            return fenced(markup)
        return row(markup) if binding == _SUM != least else markup  # A browser limits nesting too.

    def _listed(self, nodes: list[ast.expr]) -> str:
        return row(sign(",").join(map(self._part, nodes)))

    def _set(self, node: ast.expr) -> tuple[str, int]:
        part = self._part
        match node:
            case ast.Constant(value=int() | float() as number):
                return (markup := _number(number)), _PRODUCT if "msup" in markup else _ATOM
            case ast.Name():
                return name(self.syntax.name(node)), _ATOM
            case ast.UnaryOp():
                return row(sign(_SIGNS[type(node.op)]), part(node.operand, _PRODUCT)), _SUM
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                terms = part(node.left, _SUM), part(node.right, _PRODUCT)
                return sign(_SIGNS[type(node.op)]).join(terms), _SUM
            case ast.BinOp(op=ast.Div()):
                return f"<mfrac>{part(node.left)}{part(node.right)}</mfrac>", _POWER
            case ast.BinOp(op=ast.Pow()):
                return f"<msup>{part(node.left, _ATOM)}{part(node.right)}</msup>", _POWER
            case ast.BinOp():
                return self._product(node)
            case ast.Compare():
                links = zip(node.ops, node.comparators, strict=True)
                rest = (sign(_SIGNS[type(op)]) + part(side, _SUM) for op, side in links)
                return row(part(node.left, _SUM), *rest), _COMPARISON
            case ast.Attribute():
                return f"<msup>{part(node.value, _ATOM)}{sign('⊤')}</msup>", _POWER
            case ast.List():
                rows = (one.elts if isinstance(one, ast.List) else [one] for one in node.elts)
                return _matrix(map(part, cells) for cells in rows), _ATOM
            case ast.Call(func=ast.Name() as head):
                return self._call(self.syntax.name(head), node.args), _ATOM
            case ast.Subscript(value=ast.Name() as head) if self.syntax.name(head) in _MOMENTS:
                return self._call(self.syntax.name(head), [node.slice]), _ATOM
            case ast.Subscript():
                index = words(self.syntax.quote(node.slice))
                return f"<msub>{part(node.value, _ATOM)}{index}</msub>", _ATOM
        raise ValueError("it has no typeset form")

    def _product(self, node: ast.BinOp) -> tuple[str, int]:
        """Names of several letters, and numbers, need a dot between them. `@` keeps its sign."""
        is_signed = isinstance(node.left, ast.UnaryOp)
        left = self._part(node.left, _SUM if is_signed else _PRODUCT)
        is_matrix = isinstance(node.op, ast.MatMult)
        right = self._part(node.right, _POWER)
        is_bare = isinstance(node.left, ast.Constant) and not right.startswith(
            ("<mn", "<mf", "<ms")
        )
        between = sign("@") if is_matrix else SPACE if is_bare else sign("⋅")
        return row(left, between, right), _SUM if is_signed else _PRODUCT

    def _call(self, function: str, arguments: list[ast.expr]) -> str:
        inner, known = self._listed(arguments), function.lower()
        if function in _MOMENTS:
            return row(words(function), fenced(inner, "[]"))
        if known in _FENCES:
            return fenced(inner, _FENCES[known])
        return f"<msqrt>{inner}</msqrt>" if known == "sqrt" else row(words(function), fenced(inner))
