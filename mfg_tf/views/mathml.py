"""Formulas as presentation MathML, which a browser typesets with no script.

A formula's text is parsed, and its syntax tree is translated with brackets placed by operator
precedence. All text is escaped, so a user's names cannot inject markup.
"""

import ast
import contextlib
import math
import unicodedata
from html import escape

from mfg_tf.language.syntax import Syntax, unchained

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
"""A vector or matrix with more rows is left as text, since it would be too tall for a line."""
_SPACE = '<mspace width="0.2em"/>'


def inline(markup: str) -> str:
    """Wraps MathML as an element that can stand in a line of HTML."""
    return f'<math displaystyle="true">{markup}</math>'


def typeset(text: str) -> str:
    """Typesets a formula, or an equation of two. What cannot be parsed is shown as text."""
    if " = " in text:
        return _row(_operator("=").join(map(typeset, text.split(" = "))))
    if text.endswith("'"):  # This is the next value of a state, in discrete time.
        return _row(typeset(text[:-1]), _operator("′"))
    try:
        return _Typesetter(text).markup
    except (SyntaxError, ValueError, RecursionError):
        return _plain_text(text)


def expected_total(
    running: str, terminal: str, end: float, discount: float, is_discrete_time: bool
) -> str:
    """Typesets E[∫ running dt + terminal], discounted at the rate `discount`, up to the time `end`.

    `running` and `terminal` are words, and one that is empty is left out.
    """

    def discounted(words: str, time: str) -> str:
        weight = (
            f"{math.exp(-discount):g}^{time}" if is_discrete_time else f"e^(-{discount:g} * {time})"
        )
        return _row(typeset(weight) if discount else "", _fenced(_plain_text(words)))

    terms = []
    if running:
        last = _number(end - 1 if is_discrete_time else end)
        terms.append(_over_time(discounted(running, "t"), last, is_discrete_time))
    if terminal:
        terms.append(discounted(terminal, f"{end:g}"))
    return _expectation(_operator("+").join(terms) or _number(0))


def long_run_average(running: str, is_discrete_time: bool) -> str:
    """Typesets the limit of E[∫ running dt] / T as the horizon T grows. `running` is in words."""
    last = typeset("T - 1" if is_discrete_time else "T")
    total = _expectation(_over_time(_fenced(_plain_text(running or "0")), last, is_discrete_time))
    to_infinity = _row(_identifier("T"), _operator("→"), _number(math.inf))
    return _row(f"<munder>{_plain_text('lim')}{to_infinity}</munder>", typeset("1 / T"), total)


def _over_time(term: str, last: str, is_discrete_time: bool) -> str:
    """Typesets the sum or the integral of a `term` from time 0 to the time `last`."""
    if is_discrete_time:
        return _row(f"<munderover>{_operator('∑')}{typeset('t = 0')}{last}</munderover>", term)
    integral = f"<msubsup>{_operator('∫')}{_number(0)}{last}</msubsup>"
    return _row(integral, term, _SPACE, _identifier("dt"))


def _expectation(inner: str) -> str:
    return _row(_plain_text("E"), _fenced(_row(inner), "[]"))


def _row(*parts: str) -> str:
    """Groups pieces of MathML into one element."""
    return f"<mrow>{''.join(parts)}</mrow>"


def _operator(symbol: str) -> str:
    return f"<mo>{escape(symbol)}</mo>"


def _plain_text(text: str) -> str:
    return f"<mtext>{escape(text).replace(' ', '&nbsp;')}</mtext>"


def _fenced(inner: str, pair: str = "()") -> str:
    """Encloses MathML in the two delimiters of `pair`."""
    return _row(_operator(pair[0]), inner, _operator(pair[1]))


def _identifier(name: str) -> str:
    """Typesets a name with Greek letters and short subscripts, so `sigma_x` becomes σₓ."""
    base, _, subscript = name.partition("_")
    if base and 0 < len(subscript) <= 3:
        return f"<msub>{_identifier(base)}{_identifier(subscript)}</msub>"
    if name.isalpha() and name[1:].islower():
        case = "CAPITAL" if name[0].isupper() else "SMALL"
        letter = name.replace("ambda", "amda")  # Unicode spells lambda with no b.
        with contextlib.suppress(KeyError):
            name = unicodedata.lookup(f"GREEK {case} LETTER {letter}")
    return f"<mi>{escape(name)}</mi>"


def _number(number: float) -> str:
    """Typesets a number, with a power of ten if it is very large or very small."""
    digits, _, exponent = f"{number:.12g}".replace("-", "−").replace("inf", "∞").partition("e")
    if not exponent:
        return f"<mn>{digits}</mn>"
    power = f"<msup><mn>10</mn>{_number(int(exponent.replace('−', '-')))}</msup>"
    return power if digits == "1" else _row(f"<mn>{digits}</mn>", _operator("×"), power)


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
            return _fenced(markup)
        # A sum is grouped only when it is complete, because browsers also limit nesting.
        is_complete_sum = precedence == _SUM and min_precedence != _SUM
        return _row(markup) if is_complete_sum else markup

    def _typeset(self, node: ast.expr) -> tuple[str, int]:
        """Returns a node's MathML and its precedence, or raises `ValueError` if it has no form."""
        operand = self._operand
        match node:
            case ast.Constant(value=int() | float() as number):
                markup = _number(number)
                return markup, _PRODUCT if "msup" in markup else _ATOM
            case ast.Name():
                return _identifier(self.syntax.name(node)), _ATOM
            case ast.UnaryOp():
                sign = _operator(_OPERATORS[type(node.op)])
                return _row(sign, operand(node.operand, _PRODUCT)), _SUM
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                terms = operand(node.left, _SUM), operand(node.right, _PRODUCT)
                return _operator(_OPERATORS[type(node.op)]).join(terms), _SUM
            case ast.BinOp(op=ast.Div()):
                return f"<mfrac>{operand(node.left)}{operand(node.right)}</mfrac>", _POWER
            case ast.BinOp(op=ast.Pow()):
                return f"<msup>{operand(node.left, _ATOM)}{operand(node.right)}</msup>", _POWER
            case ast.BinOp():
                return self._product(node)
            case ast.Compare():
                links = zip(node.ops, node.comparators, strict=True)
                rest = (_operator(_OPERATORS[type(op)]) + operand(side, _SUM) for op, side in links)
                return _row(operand(node.left, _SUM), *rest), _COMPARISON
            case ast.Attribute():  # The only attribute in a formula is the transpose.
                return f"<msup>{operand(node.value, _ATOM)}{_operator('⊤')}</msup>", _POWER
            case ast.List():
                return self._matrix(node), _ATOM
            case ast.Call(func=ast.Name() as function):
                return self._call(self.syntax.name(function), node.args), _ATOM
            case ast.Subscript(value=ast.Name() as moment) if self.syntax.name(moment) in _MOMENTS:
                return self._call(self.syntax.name(moment), [node.slice]), _ATOM
            case ast.Subscript():
                index = _plain_text(self.syntax.quote(node.slice))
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
            between = _operator("@")
        elif isinstance(node.left, ast.Constant) and not right.startswith(("<mn", "<mf", "<ms")):
            between = _SPACE
        else:
            between = _operator("⋅")
        return _row(left, between, right), precedence

    def _matrix(self, node: ast.List) -> str:
        """Typesets a list of rows as a matrix, and a list of entries as a column."""
        if len(node.elts) > _MAX_ENTRIES:
            return _plain_text(self.syntax.quote(node))
        rows = (item.elts if isinstance(item, ast.List) else [item] for item in node.elts)
        lines = ("".join(f"<mtd>{self._operand(cell)}</mtd>" for cell in cells) for cells in rows)
        return f'<mtable class="matrix">{"".join(f"<mtr>{line}</mtr>" for line in lines)}</mtable>'

    def _call(self, function: str, arguments: list[ast.expr]) -> str:
        inner = _row(_operator(",").join(map(self._operand, arguments)))
        if function in _MOMENTS:
            return _row(_plain_text(function), _fenced(inner, "[]"))
        if function in _FENCES:
            return _fenced(inner, _FENCES[function])
        if function == "sqrt":
            return f"<msqrt>{inner}</msqrt>"
        return _row(_plain_text(function), _fenced(inner))
