"""Formulas, numbers and matrices as presentation MathML, which a browser typesets with no script.

A formula is translated from its syntax tree, with brackets placed by operator precedence. All text
is escaped, so a user's names cannot inject markup.
"""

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
"""The levels of precedence, from the loosest to the tightest."""
_OPERATORS = {
    ast.Add: "+", ast.Sub: "−", ast.UAdd: "+", ast.USub: "−", ast.Lt: "<", ast.LtE: "≤",
    ast.Gt: ">", ast.GtE: "≥", ast.Eq: "=", ast.NotEq: "≠",
}  # fmt: skip
_FENCES = {"abs": "||", "norm": "‖‖", "floor": "⌊⌋", "ceil": "⌈⌉"}
"""The functions that are written as a pair of delimiters."""
_MOMENTS = ("E", "Var", "Std")
_MAX_ENTRIES = 8
"""A vector or matrix with a longer side is summarised, since it would not fit on the page."""
SPACE = '<mspace width="0.2em"/>'


def row(*parts: str) -> str:
    """Groups pieces of MathML into one element."""
    return f"<mrow>{''.join(parts)}</mrow>"


def operator(symbol: str) -> str:
    return f"<mo>{escape(symbol)}</mo>"


def plain_text(text: str) -> str:
    return f"<mtext>{escape(text).replace(' ', '&nbsp;')}</mtext>"


def fenced(inner: str, pair: str = "()") -> str:
    """Encloses MathML in the two delimiters of `pair`."""
    return row(operator(pair[0]), inner, operator(pair[1]))


def identifier(name: str) -> str:
    """Typesets a name with Greek letters and short subscripts, so `sigma_x` becomes σₓ."""
    base, _, subscript = name.partition("_")
    if base and 0 < len(subscript) <= 3:
        return f"<msub>{identifier(base)}{identifier(subscript)}</msub>"
    if name.isalpha() and name[1:].islower():
        case = "CAPITAL" if name[0].isupper() else "SMALL"
        letter = name.replace("ambda", "amda")  # Unicode spells lambda with no b.
        with contextlib.suppress(KeyError):
            name = unicodedata.lookup(f"GREEK {case} LETTER {letter}")
    return f"<mi>{escape(name)}</mi>"


def value(entry: Any) -> str:
    """Typesets any valid value of a game's key: a formula, a number, an array or a function.

    Text that cannot be typeset as a formula is shown as it was written.
    """
    entry = as_text(entry)
    if isinstance(entry, UserFunction):
        return plain_text(f"the Python function {entry.name}")
    if isinstance(entry, str):
        try:
            return _Typesetter(entry).markup
        except (SyntaxError, ValueError, RecursionError):
            return plain_text(entry)
    entries = entry if isinstance(entry, np.ndarray) else np.asarray(entry, dtype=object)
    if entries.ndim == 0:
        return _number(entry)
    if max(entries.shape) <= _MAX_ENTRIES:
        return _matrix(map(value, cells) for cells in entries.reshape(len(entries), -1))
    with contextlib.suppress(ValueError):  # The conversion fails if the array holds formulas.
        return plain_text(spell_numbers(entries.astype(float)))
    return _matrix([*([value(first)] for first in entries[:3].tolist()), [operator("⋮")]])


def _number(number: float) -> str:
    """Typesets a number, with a power of ten if it is very large or very small."""
    digits, _, exponent = f"{number:.12g}".replace("-", "−").partition("e")
    if not exponent:
        return f"<mn>{digits}</mn>"
    power = f"<msup><mn>10</mn>{_number(int(exponent.replace('−', '-')))}</msup>"
    return power if digits == "1" else row(f"<mn>{digits}</mn>", operator("×"), power)


def _matrix(rows: Iterable[Iterable[str]]) -> str:
    lines = ("".join(f"<mtd>{cell}</mtd>" for cell in cells) for cells in rows)
    return f'<mtable class="matrix">{"".join(f"<mtr>{line}</mtr>" for line in lines)}</mtable>'


class _Typesetter:
    """Translates one formula to MathML, which it keeps as `markup`.

    The brackets follow from the syntax tree, so they show how the text was understood.
    """

    def __init__(self, text: str) -> None:
        self.syntax = Syntax(text)
        self._pending: dict[ast.expr, tuple[str, int]] = {}
        self.markup = self._operand(self.syntax.tree)

    def _operand(self, node: ast.expr, min_precedence: int = _COMPARISON) -> str:
        """Typesets a node, in brackets if its precedence is lower than `min_precedence`."""
        if node not in self._pending:
            # A long chain such as a + b + c + … is typeset from the left in a loop, because
            # recursion along it could exceed Python's limit.
            first, links = unchained(node)
            for link in (first, *links):
                self._pending[link] = self._typeset(link)
        markup, precedence = self._pending.pop(node)
        if precedence < min_precedence:
            return fenced(markup)
        # A sum is grouped only when it is complete, because browsers also limit nesting.
        is_complete_sum = precedence == _SUM and min_precedence != _SUM
        return row(markup) if is_complete_sum else markup

    def _typeset(self, node: ast.expr) -> tuple[str, int]:
        """Returns a node's MathML and its precedence, or raises `ValueError` if it has no form."""
        operand = self._operand
        match node:
            case ast.Constant(value=int() | float() as number):
                markup = _number(number)
                return markup, _PRODUCT if "msup" in markup else _ATOM
            case ast.Name():
                return identifier(self.syntax.name(node)), _ATOM
            case ast.UnaryOp():
                sign = operator(_OPERATORS[type(node.op)])
                return row(sign, operand(node.operand, _PRODUCT)), _SUM
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                terms = operand(node.left, _SUM), operand(node.right, _PRODUCT)
                return operator(_OPERATORS[type(node.op)]).join(terms), _SUM
            case ast.BinOp(op=ast.Div()):
                return f"<mfrac>{operand(node.left)}{operand(node.right)}</mfrac>", _POWER
            case ast.BinOp(op=ast.Pow()):
                return f"<msup>{operand(node.left, _ATOM)}{operand(node.right)}</msup>", _POWER
            case ast.BinOp():
                return self._product(node)
            case ast.Compare():
                links = zip(node.ops, node.comparators, strict=True)
                rest = (operator(_OPERATORS[type(op)]) + operand(side, _SUM) for op, side in links)
                return row(operand(node.left, _SUM), *rest), _COMPARISON
            case ast.Attribute():  # The only attribute in a formula is the transpose.
                return f"<msup>{operand(node.value, _ATOM)}{operator('⊤')}</msup>", _POWER
            case ast.List():
                rows = (item.elts if isinstance(item, ast.List) else [item] for item in node.elts)
                return _matrix(map(operand, cells) for cells in rows), _ATOM
            case ast.Call(func=ast.Name() as head):
                return self._call(self.syntax.name(head), node.args), _ATOM
            case ast.Subscript(value=ast.Name() as head) if self.syntax.name(head) in _MOMENTS:
                return self._call(self.syntax.name(head), [node.slice]), _ATOM
            case ast.Subscript():
                index = plain_text(self.syntax.quote(node.slice))
                return f"<msub>{operand(node.value, _ATOM)}{index}</msub>", _ATOM
        raise ValueError("this expression has no typeset form")

    def _product(self, node: ast.BinOp) -> tuple[str, int]:
        """Typesets `*` as a dot, since names may have several letters. `@` keeps its own sign.

        The dot is left out after a number, unless a number, a fraction or a script follows.
        """
        precedence = _SUM if isinstance(node.left, ast.UnaryOp) else _PRODUCT
        left = self._operand(node.left, precedence)
        right = self._operand(node.right, _POWER)
        if isinstance(node.op, ast.MatMult):
            between = operator("@")
        elif isinstance(node.left, ast.Constant) and not right.startswith(("<mn", "<mf", "<ms")):
            between = SPACE
        else:
            between = operator("⋅")
        return row(left, between, right), precedence

    def _call(self, function: str, arguments: list[ast.expr]) -> str:
        inner = row(operator(",").join(map(self._operand, arguments)))
        if function in _MOMENTS:
            return row(plain_text(function), fenced(inner, "[]"))
        if function.lower() in _FENCES:
            return fenced(inner, _FENCES[function.lower()])
        if function.lower() == "sqrt":
            return f"<msqrt>{inner}</msqrt>"
        return row(plain_text(function), fenced(inner))
