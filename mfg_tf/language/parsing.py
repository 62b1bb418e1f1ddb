"""From text to a formula. Only the arithmetic in its syntax tree is accepted."""

import ast
import re
from collections.abc import Callable
from functools import reduce

import numpy as np

from mfg_tf.cautions import caution
from mfg_tf.config import limits
from mfg_tf.errors import bad_value
from mfg_tf.language import ambiguities, functions, hints, tensors
from mfg_tf.language.formulas import Formula, NotANumber, Quote, constant
from mfg_tf.language.scopes import Scope
from mfg_tf.language.syntax import Syntax

_OPERATORS = {ast.Add: "add", ast.Sub: "subtract"}
_COMPARISONS = {
    ast.Lt: "less", ast.LtE: "less_equal", ast.Gt: "greater", ast.GtE: "greater_equal",
    ast.Eq: "equal", ast.NotEq: "not_equal",
}  # fmt: skip
_DATE = r"t *([-+] *\d+)?"


def parse_formula(key: str, text: str, scope: Scope) -> Formula:
    """Parses the formula at the config's `key`.

    >>> float(parse_formula("game.sigma", "2 * κ^2", Scope({"κ": constant(3)})).value)
    18.0
    """
    try:
        if len(text) > limits.FORMULA_LENGTH:
            raise ValueError(f"over {limits.FORMULA_LENGTH:,} characters; use matrices, or Python")
        return _Parser(key, text, scope).formula
    except (RecursionError, MemoryError):
        problem = f"nested deeper than {limits.FORMULA_DEPTH} levels; use matrices, or Python"
    except SyntaxError as error:
        cause = error.msg.split(".")[0]
        advice = hints.for_syntax(text) or "check brackets, and write 2 * a for 2a"
        problem = f"not a formula ({cause}); {advice}"
    except (ValueError, OverflowError) as error:
        problem = str(error)
    raise bad_value(key, text, problem)


class _Parser:
    def __init__(self, key: str, text: str, scope: Scope) -> None:
        self.key, self.syntax, self.scope = key, Syntax(text), scope
        self._name = self.syntax.name
        self._doubt(self.syntax.tree, ambiguities.in_entry(self.syntax.text, key.endswith("]")))
        self.formula = self._visit(self.syntax.tree, 0)

    def _quote(self, node: ast.expr) -> Quote:
        return Quote(self.key, self.syntax.quote(node))

    def _doubt(self, node: ast.expr, ambiguity: ambiguities.Ambiguity | None) -> None:
        if ambiguity is None:
            return
        text = self.syntax.quote(node)[:200]
        if self.scope.has_equations:
            raise ValueError(f"{text!r} is ambiguous; {ambiguity.fix}")
        caution(f"{text!r} in {self.key} is read as {ambiguity.reading}: {ambiguity.fix}")

    def _visit(self, node: ast.expr, depth: int) -> Formula:
        if depth > limits.FORMULA_DEPTH:
            raise RecursionError
        formula = self._build(node, lambda child: self._visit(child, depth + 1))
        if not formula.name:
            formula.quote = formula.quote or self._quote(node)
        return formula

    def _build(self, node: ast.expr, visit: Callable[[ast.expr], Formula]) -> Formula:
        operators = self.scope.operators
        match node:
            case ast.Constant(value=int() | float() as number):
                if not np.isfinite(float(number)):
                    raise ValueError(f"{self._quote(node).text} is not a finite number")
                return constant(float(number))
            case ast.Name():
                return self.scope.look_up(self._name(node))
            case ast.UnaryOp(op=ast.UAdd()):
                return visit(node.operand)
            case ast.UnaryOp(op=ast.USub()):
                return tensors.elementwise("negative", visit(node.operand))
            case ast.BinOp(op=ast.MatMult()):
                return tensors.product(visit(node.left), visit(node.right))
            case ast.BinOp(op=ast.Pow()):
                sides = [visit(node.left), visit(node.right)]
                self._doubt(node, ambiguities.in_power(self.syntax.operator(node), *sides))
                return functions.call("pow", sides)
            case ast.BinOp(op=ast.Mult()):
                sides = [visit(node.left), visit(node.right)]
                self._doubt(node, ambiguities.in_product(self.syntax.operator(node), *sides))
                return tensors.elementwise("multiply", *sides)
            case ast.BinOp(op=ast.Div()):
                sides = [visit(node.left), visit(node.right)]
                self._doubt(node, ambiguities.in_quotient(self.syntax.operator(node), sides[1]))
                return tensors.elementwise("divide", *sides)
            case ast.BinOp() if type(node.op) in _OPERATORS:
                name = _OPERATORS[type(node.op)]
                return tensors.elementwise(name, visit(node.left), visit(node.right))
            case ast.Compare() if all(type(one) in _COMPARISONS for one in node.ops):
                sides = [visit(one) for one in (node.left, *node.comparators)]
                names = [_COMPARISONS[type(one)] for one in node.ops]
                return reduce(tensors.times, map(functions.compare, names, sides, sides[1:]))
            case ast.Attribute(attr="T"):
                return tensors.transposed(visit(node.value))
            case (
                ast.Call(func=ast.Name() as head, args=[inner], keywords=[])
                | ast.Subscript(value=ast.Name() as head, slice=inner)
            ) if self._name(head) in operators:
                return operators[self._name(head)](visit(inner))
            case (
                ast.Call(func=ast.Name() as head, args=[inner], keywords=[])
                | ast.Subscript(value=ast.Name() as head, slice=inner)
            ) if dated := self._dated(self._name(head), inner):
                return dated
            case ast.Call(func=ast.Name() as head, keywords=[]):
                return self._call(node, self._name(head), visit)
            case ast.List():
                for one in node.elts:
                    self._doubt(one, ambiguities.in_entry(self.syntax.quote(one), True))
                return tensors.stack([visit(one) for one in node.elts])
            case ast.Subscript():
                whole = visit(node.value)
                parts = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
                return tensors.index(whole, tuple(_position(one, visit) for one in parts))
            case ast.Tuple():
                raise ValueError("a stray comma; write decimals as 0.5, and vectors as [a, b]")
        only = (
            "a formula has only numbers, names, + - * / ^ @, comparisons, indices, .T and functions"
        )
        hint = hints.for_syntax(self.syntax.quote(node))
        raise ValueError(only + f"; {hint}" * bool(hint))

    def _dated(self, name: str, date: ast.expr) -> Formula | None:
        now, lead = self.scope.known.get(name), re.fullmatch(_DATE, self.syntax.quote(date))
        if not (self.scope.dated and lead and now and now.reads):
            return None
        return self.scope.dated(name, now, int((lead[1] or "0").replace(" ", "")))

    def _call(self, node: ast.Call, name: str, visit: Callable[[ast.expr], Formula]) -> Formula:
        if name.lower() == "where" and len(node.args) == 3:
            return _where(node.args, visit)
        arguments, advice = [visit(one) for one in node.args], hints.FUNCTIONS.get(name.lower(), "")
        if len(arguments) == 1:
            self._doubt(node, ambiguities.in_call(name.lower(), arguments[0]))
        if name in self.scope.known:
            advice = f"write {name}[0], or {name} * (…)"
        elif spelt := [one for one in self.scope.operators if one.lower() == name.lower()]:
            advice = f"write {spelt[0]}[x], with one argument"
        return functions.call(name, arguments, advice)


def _where(arguments: list[ast.expr], visit: Callable[[ast.expr], Formula]) -> Formula:
    """A condition on the parameters settles the choice, and the other branch may be undefined."""
    condition = visit(arguments[0])
    if condition.value is None or condition.shape:
        return tensors.where(condition, visit(arguments[1]), visit(arguments[2]))
    chosen, other = arguments[1:] if condition.value else arguments[:0:-1]
    formula = visit(chosen)
    try:
        return tensors.stretched(formula, tensors.where(condition, formula, visit(other)).shape)
    except NotANumber:
        return formula


def _position(node: ast.expr, visit: Callable[[ast.expr], Formula]) -> int | slice:
    def whole(part: ast.expr) -> int:
        value = visit(part).value
        if value is None or value.shape or value % 1:
            raise ValueError("an index must be a whole number")
        return int(value)

    if not isinstance(node, ast.Slice):
        return whole(node)
    return slice(*(part and whole(part) for part in (node.lower, node.upper, node.step)))
