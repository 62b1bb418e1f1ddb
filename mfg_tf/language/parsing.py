"""Parses the text of a formula into its expression graph.

Python's own parser finds the syntax tree, and a visitor builds the `Formula` from it, by looking
names up in a `Scope`. Only arithmetic is accepted, and nothing is executed. On the way, notation
with two readings is refused or draws a warning. A tree is kept in the scope, so a text is parsed
only once, however often its formula is built with other values.

`refuse` raises its error, except in a saved run, which keeps the literal reading. So the code goes
on after it. A formula's `reads` are the kinds of variable on which it depends, and its `value` is
None unless it is a constant.
"""

import ast
import re
import unicodedata
from collections.abc import Callable
from functools import partial, reduce

import numpy as np

from mfg_tf.base.cautions import caution, refuse
from mfg_tf.base.errors import bad_value
from mfg_tf.config import limits
from mfg_tf.config.text import as_product
from mfg_tf.language import notation, tensors
from mfg_tf.language.dates import NO_FORECAST, advice_on_forecast
from mfg_tf.language.formulas import TIME, Formula, NotANumber, Quote, constant
from mfg_tf.language.notation import Ambiguity
from mfg_tf.language.scopes import PI, Scope
from mfg_tf.language.syntax import Syntax, unchained

Visit = Callable[[ast.expr], Formula]
"""Builds the formula of a child node, one level deeper in the tree."""
_COMPARISONS = {
    ast.Lt: "less", ast.LtE: "less_equal", ast.Gt: "greater", ast.GtE: "greater_equal",
    ast.Eq: "equal", ast.NotEq: "not_equal",
}  # fmt: skip
_DATE = re.compile(r"t *([-+] *\d+)?")
_DYNARE_DATE = re.compile(r"[-+] *[1-9]\d?|1")
"""The date in Dynare's `x(+1)`, `x(1)` or `x(-1)`."""
_LEAD = re.compile(r"[\[(] *t? *\+ *\d+ *[\])]")
"""A later date in its brackets, as in `x[t+1]` or `x(+1)`."""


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
        advice = (
            notation.advice_on_syntax(text) or f"check its brackets; {notation.ADVICE_ON_PRODUCTS}"
        )
        problem = f"not a formula ({cause}); {advice}"
    except (ValueError, OverflowError) as error:
        problem = str(error)
    raise bad_value(key, text, problem)


class _Parser:
    """Visits the syntax tree of one `text`, and holds the result as `formula`."""

    def __init__(self, key: str, text: str, scope: Scope) -> None:
        if text not in scope.syntax:
            scope.syntax[text] = Syntax(text)
        self.key = key
        self.scope = scope
        self.syntax = scope.syntax[text]
        self._name = self.syntax.name
        self._rows: set[ast.expr] = set()
        """The vectors that are written as rows: x.T, and x @ A."""
        # A key such as game.sigma[0] is that of an entry in a YAML list.
        self.formula = self._entry(
            self.syntax.tree, partial(self._visit, 0), is_listed=key.endswith("]")
        )

    def _entry(self, node: ast.expr, visit: Visit, is_listed: bool = True) -> Formula:
        """Builds a whole formula or an entry of a list, in which `1 -2` may mean two entries."""
        formula = visit(node)
        self._flag(node, notation.ambiguity_in_entry(self.syntax.quote(node), formula, is_listed))
        return formula

    def _flag(self, node: ast.expr, ambiguity: Ambiguity | None) -> None:
        """Refuses the `ambiguity` at `node`, or warns if its literal reading is commonly meant."""
        if ambiguity is None:
            return
        text = self.syntax.quote(node)[:200]
        if ambiguity.is_commonly_meant:
            caution(f"{text!r} in {self.key} is read as {ambiguity.reading}: {ambiguity.fix}")
        else:
            refuse(ValueError(f"{text!r} is ambiguous; {ambiguity.fix}"))

    def _visit(self, depth: int, node: ast.expr) -> Formula:
        """Builds the formula of `node`. A chain such as a + b + c is a loop, and adds no depth."""
        if depth > limits.FORMULA_DEPTH:
            raise RecursionError
        first, links = unchained(node)
        visit = partial(self._visit, depth + 1)
        formula = self._quoted(first, self._build(first, visit))
        for link in links:
            formula = self._quoted(link, self._binary(link, formula, visit(link.right)))
        return formula

    def _quoted(self, node: ast.expr, formula: Formula) -> Formula:
        """Records the text that `formula` came from, so that a later error can quote it."""
        if not formula.name:
            formula.quote = formula.quote or Quote(self.key, self.syntax.quote(node))
        return formula

    def _binary(self, node: ast.BinOp, left: Formula, right: Formula) -> Formula:
        """Checks the notation of a binary operation, and applies it to its built operands."""
        sign = self.syntax.operator(node)
        sides = [left, right]
        match node.op:
            case ast.Add() | ast.Sub():
                self._flag(node, notation.ambiguity_in_sum(sign, *sides))
                name = "add" if isinstance(node.op, ast.Add) else "subtract"
                return tensors.elementwise(name, *sides)
            case ast.Mult():
                is_transposed = ast.Attribute in (type(node.left), type(node.right))
                self._flag(node, notation.ambiguity_in_product(sign, left, right, is_transposed))
                return tensors.elementwise("multiply", *sides)
            case ast.Div():
                self._flag(node, notation.ambiguity_in_quotient(sign, *sides))
                return tensors.elementwise("divide", *sides)
            case ast.Pow():
                if re.match(r"[-+] *[-+]", self.syntax.quote(node.right)):  # As in x^+ - y.
                    refuse(
                        ValueError(f"a sign alone is no power; {notation.ADVICE_ON_POSITIVE_PART}")
                    )
                self._flag(node, notation.ambiguity_in_power(sign, *sides))
                return tensors.call("pow", sides)
            case ast.MatMult():
                if isinstance(node.right, ast.Attribute) and node.left not in self._rows:
                    self._flag(node, notation.ambiguity_in_column_by_row(*sides))
                if len(left.shape) == 1:
                    self._rows.add(node)
                return tensors.matrix_product(*sides)
        raise self._not_arithmetic(node)

    def _build(self, node: ast.expr, visit: Visit) -> Formula:
        """Builds the formula of any `node` but a binary operation."""
        match node:
            case ast.Constant(value=int() | float() as number):
                return self._number(node, float(number))
            case ast.Name():
                return self._named(node)
            case ast.UnaryOp(op=ast.UAdd()):
                return visit(node.operand)
            case ast.UnaryOp(op=ast.USub()):
                return tensors.elementwise("negative", visit(node.operand))
            case ast.Compare() if all(type(sign) in _COMPARISONS for sign in node.ops):
                sides = [visit(side) for side in (node.left, *node.comparators)]
                self._flag(node, notation.ambiguity_in_shapes(sides))
                names = [_COMPARISONS[type(sign)] for sign in node.ops]
                return reduce(tensors.multiplied, map(tensors.compare, names, sides, sides[1:]))
            case ast.Attribute(attr="T"):
                self._rows.add(node)
                return tensors.transposed(visit(node.value))
            case (
                ast.Call(func=ast.Name() as head, args=[inner], keywords=[])
                | ast.Subscript(value=ast.Name() as head, slice=inner)
            ) if moment_or_date := self._moment_or_date(node, head, inner, visit):
                return moment_or_date
            case ast.Call(func=ast.Name() as head, keywords=[]):
                return self._call(node, head, visit)
            case ast.List():
                return tensors.stack([self._entry(entry, visit) for entry in node.elts])
            case ast.Subscript():
                return self._indexed(node, visit)
            case ast.Tuple():
                raise ValueError(
                    "a stray comma; write decimals as 0.5, thousands as 1500, and vectors as [a, b]"
                )
        raise self._not_arithmetic(node)

    def _moment_or_date(
        self, node: ast.expr, head: ast.Name, inner: ast.expr, visit: Visit
    ) -> Formula | None:
        """Reads `head(inner)` or `head[inner]` if it is a moment, as E[x] is, or a dated name."""
        if self._is_forecast(head, inner):
            raise ValueError(f"{NO_FORECAST}. {self._advice_on_forecast(inner, visit)}")
        name = self._name(head)
        if name in self.scope.operators:
            return self.scope.operators[name](visit(inner))
        return self._dated(node, name, inner)

    def _not_arithmetic(self, node: ast.expr) -> ValueError:
        only = (
            "a formula has only numbers, names, + - * / ^ @, comparisons, indices, .T and functions"
        )
        is_product = isinstance(node, ast.Call) and not node.keywords
        hint = notation.advice_on_syntax(self.syntax.quote(node))
        if is_product and not hint:
            hint = notation.ADVICE_ON_PRODUCTS
        return ValueError(f"{only}; {hint}" if hint else only)

    def _number(self, node: ast.expr, number: float) -> Formula:
        """Builds a literal, and warns if it may be a product, as 0.5e1 is if e1 is declared."""
        text = self.syntax.quote(node)
        if not np.isfinite(number):
            raise ValueError(f"{text} is not a finite number")
        name_and_product = as_product(text)
        if name_and_product and self.scope.is_declared(name_and_product[0]):
            fix = f"for a product, write {name_and_product[1]}"
            self._flag(node, Ambiguity(f"the number {number:g}", fix, is_commonly_meant=True))
        return constant(number)

    def _named(self, node: ast.Name) -> Formula:
        """Looks a name up. If the game declares pi or π, the other spelling is ambiguous."""
        name = self._name(node)
        formula = self.scope.look_up(name)
        if self.scope.dates:
            self.scope.dates.note_draw(name, formula)
        if formula is not PI and self.syntax.has_prefix(node):
            refuse(ValueError(f"{self.syntax.quote(node)} is hidden by your {name}; rename that"))
        users_pi = self.scope.other_pi
        # The user's own pi may be defined in terms of the number.
        if formula is PI and users_pi and not self.key.endswith(f".{users_pi}"):
            fix = f"write {users_pi} for your own, or rename that if you mean 3.14…"
            if self._is_in_angle(node):
                self._flag(node, Ambiguity("3.14…", fix, is_commonly_meant=True))
            elif not self.syntax.has_prefix(node):
                refuse(ValueError(f"{name} is ambiguous, since {users_pi} is declared; {fix}"))
        return formula

    def _is_in_angle(self, node: ast.expr) -> bool:
        """Whether `node` is inside a sine or a cosine, where π is nearly always 3.14…"""
        calls = (part for part in ast.walk(self.syntax.tree) if isinstance(part, ast.Call))
        sinusoids = (
            call for call in calls if self.syntax.quote(call.func).endswith(("sin", "cos"))
        )
        return any(node in ast.walk(sinusoid) for sinusoid in sinusoids)

    def _dated(self, node: ast.expr, name: str, date: ast.expr) -> Formula | None:
        """Reads `x(t)` as x. In discrete time, `x[t+1]` may have a meaning too."""
        current = self.scope.known.get(name)
        dates = self.scope.dates
        text = self.syntax.quote(date)
        if not (current and current.reads):
            return None
        is_index = current.shape and (isinstance(node, ast.Subscript) or text == "1")
        # For a vector, x[-1] and x(1) name a component, and for a function, exp(-1) is a call.
        has_other_meaning = is_index or tensors.function_named(name)
        if dates and _DYNARE_DATE.fullmatch(text) and not has_other_meaning:
            raise dates.refuse_dynare_date(name, current, int(text.replace(" ", "")))
        match = _DATE.fullmatch(text)
        if text == "T" and not current.shape and isinstance(node, ast.Subscript):
            raise ValueError(notation.advice_on_call(name, current, text))
        if not match:
            return None
        lead = int((match[1] or "0").replace(" ", ""))
        if dates:
            return dates.read(name, self.scope.look_up(name), lead)
        return None if lead or tensors.function_named(name) else self.scope.look_up(name)

    def _is_forecast(self, head: ast.Name, argument: ast.expr) -> bool:
        """Whether this is `E_t[z[t+1]]`, or an `E` of a next value that cannot be a mean."""
        name = unicodedata.normalize("NFKC", self._name(head))
        dates = self.scope.dates
        text = self.syntax.quote(argument)
        if not dates or name not in ("E", "E_t", "Et") or not _LEAD.search(text):
            return False
        if name != "E":
            return not self.scope.is_declared(self._name(head))
        return not dates.allows_next_values

    def _advice_on_forecast(self, argument: ast.expr, visit: Visit) -> str:
        """Says how to write the forecast of `argument`, or else what is wrong with it."""
        assert self.scope.dates is not None
        self.scope.dates.allows_next_values = True  # The reading ends with this advice.
        try:
            return advice_on_forecast(visit(argument))
        except ValueError as error:
            return str(error).removeprefix(f"{NO_FORECAST}. ")

    def _call(self, node: ast.Call, head: ast.Name, visit: Visit) -> Formula:
        """Builds the call of a function, or explains why `head` is not one."""
        name = self._name(head)
        function = tensors.function_named(name)
        declared = self.scope.known.get(name)  # The user may have declared the same name.
        if not function and name in self.scope.withheld:
            self.scope.look_up(name)  # This raises the reason that the name is withheld.
        if declared and len(node.args) == 1 and not self.syntax.has_prefix(head):
            advice = notation.advice_on_call(name, declared, self.syntax.quote(node.args[0]))
            if not function:
                raise ValueError(f"{name} is not a function; {advice}")
            fix = f"{name} is also your own name, so {advice}; for the function, write np.{name}(…)"
            self._flag(node, Ambiguity(f"the function {function}", fix))
        if function == "where" and len(node.args) == 3:
            return self._where(node, visit)
        advice = (
            notation.advice_on_call(name, declared, "")
            if declared
            else notation.ADVICE_ON_FUNCTIONS.get(name.lower(), "")
        )
        spelt = unicodedata.normalize("NFKC", name).lower().removesuffix("_t")
        meant = [known for known in self.scope.operators if known.lower() == spelt]
        if meant and not declared:
            advice = f"write {meant[0]}[x], with one argument"
        arguments = [visit(argument) for argument in node.args]
        if function:
            self._flag(node, notation.ambiguity_in_call(function, arguments))
        if function in ("sum", "mean") and len(arguments) == 1:
            text, counts = self.syntax.quote(node.args[0]), self.scope.player_counts
            self._flag(node, notation.ambiguity_in_aggregate(function, text, arguments[0], counts))
        formula = tensors.call(name, arguments, advice)
        if function == "interp":
            self._flag(node, self.scope.timeline.ambiguity_of_knots(arguments[0], arguments[1]))
        return formula

    def _indexed(self, node: ast.Subscript, visit: Visit) -> Formula:
        """Reads an index or a slice. A first index that depends on t picks a row of a series."""
        whole = visit(node.value)
        parts = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
        first = None if not parts or isinstance(parts[0], ast.Slice) else visit(parts[0])
        others = tuple(_position(part, visit) for part in parts[1:])
        if first is None or first.value is not None:
            leading = (
                [_whole_number(first)] if first else [_position(part, visit) for part in parts[:1]]
            )
            return tensors.index(whole, (*leading, *others))
        table = tensors.index(whole, (slice(None), *others)) if others else whole
        return self.scope.timeline.row(self.syntax.quote(node.value), table, first)

    def _where(self, node: ast.Call, visit: Visit) -> Formula:
        """Reads `where`. If its condition is constant, the branch not taken may be undefined."""
        condition = visit(node.args[0])
        if condition.value is None or condition.shape:
            parts = [condition, *map(visit, node.args[1:])]
            self._flag(node, notation.ambiguity_in_shapes(parts))
            return tensors.where(*parts)
        _, if_true, if_false = node.args
        chosen, other = (if_true, if_false) if condition.value else (if_false, if_true)
        formula = visit(chosen)
        try:
            parts = [condition, formula, visit(other)]
        except NotANumber:
            return formula
        self._flag(node, notation.ambiguity_in_shapes(parts))
        return tensors.stretched(formula, tensors.where(*parts).shape)


def _position(node: ast.expr, visit: Visit) -> int | slice:
    """Reads one constant index or slice."""
    if not isinstance(node, ast.Slice):
        return _whole_number(visit(node))
    bounds = (node.lower, node.upper, node.step)
    return slice(*(bound and _whole_number(visit(bound)) for bound in bounds))


def _whole_number(index: Formula) -> int:
    if index.reads == {TIME}:
        raise ValueError("only the first index may depend on t; for a column, write A.T[t]")
    if index.value is None or index.shape or index.value % 1:
        raise ValueError("an index must be a whole number; for a product, write a * (…)")
    return int(index.value)
