"""Rewriting a clearing equation so that it is defined at every price.

A learner tries prices that are a little wrong, and under common noise it tries them far out in the
tails. An equation such as `q = log(1 + p)` would be undefined at some of them, although a price
always clears. Solved for the argument of its logarithm, it is `1 + p = exp(q)`, which has the same
solutions and is defined everywhere.
"""

import numpy as np

from mfg_tf.language.formulas import Formula, constant, walk
from mfg_tf.language.tensors import elementwise, zeros

_ARITHMETIC = frozenset({"add", "subtract", "multiply", "divide", "negative"})


def defined_at_every_price(gap: Formula, prices: list[Formula]) -> Formula:
    """The equation `gap` = 0, solved for the argument of a logarithm, root or power of a price.

    It is returned as it is unless it has exactly one such function, which occurs once and is
    combined with the rest by arithmetic alone.
    """
    depends_on_price = set(prices)
    for node in walk(gap):
        if not depends_on_price.isdisjoint(node.parts):
            depends_on_price.add(node)
    restricted = [node for node in walk(gap) if node in depends_on_price and _is_restricted(node)]
    if len(restricted) != 1 or restricted[0].size != gap.size:
        return gap
    function = restricted[0]

    # Undo the arithmetic from the outside in, keeping the equation `node` = `target`.
    node, target = gap, zeros(gap.shape)
    while node is not function:
        sides = [side for side, part in enumerate(node.parts) if function in walk(part)]
        if node.operation not in _ARITHMETIC or len(sides) != 1:
            return gap
        side = sides[0]
        if node.operation in ("multiply", "divide") and node.parts[1 - side] in depends_on_price:
            return gap
        if node.operation == "divide" and side == 1:
            return gap
        node, target = node.parts[side], _undone(node, side, target)
    return _inverted(function, target) or gap


def _is_restricted(node: Formula) -> bool:
    """Whether it is undefined for some negative values of its first argument."""
    if node.operation == "pow":
        exponent = node.parts[1].value
        return exponent is not None and bool((exponent % 1).all())
    return node.operation in ("log", "log1p", "sqrt")


def _undone(node: Formula, side: int, target: Formula) -> Formula:
    """The value of the operand at `side` for which the arithmetic `node` equals `target`."""
    if node.operation == "negative":
        return elementwise("negative", target)
    other = node.parts[1 - side]
    if node.operation == "subtract" and side == 1:
        return elementwise("subtract", other, target)
    inverses = {"add": "subtract", "subtract": "add", "multiply": "divide", "divide": "multiply"}
    return elementwise(inverses[node.operation], target, other)


def _inverted(function: Formula, target: Formula) -> Formula | None:
    """The gap in the equation `function` = `target`, in terms of the function's argument."""
    argument = function.parts[0]
    if function.operation in ("log", "log1p"):
        inverse = "exp" if function.operation == "log" else "expm1"
        return elementwise("subtract", argument, elementwise(inverse, target))
    exponent = np.array(0.5) if function.operation == "sqrt" else function.parts[1].value
    assert exponent is not None
    # The power keeps the sign of a negative target. No price clears there, and the verdict, which
    # uses the equation as it was written, says so.
    size = elementwise("pow", elementwise("abs", target), constant(1 / abs(exponent)))
    power = elementwise("multiply", elementwise("sign", target), size)
    if np.all(exponent > 0):
        return elementwise("subtract", argument, power)
    if np.all(exponent < 0):
        return elementwise("subtract", elementwise("multiply", argument, power), constant(1))
    return None
