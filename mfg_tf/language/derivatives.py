"""Exact derivatives of formulas, by reverse-mode automatic differentiation.

A derivative is itself a formula, so it can be evaluated in NumPy or TensorFlow, sorted by degree
and printed, as the original can.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.cautions import as_saved
from mfg_tf.language import tensors
from mfg_tf.language.algebra import REARRANGEMENTS
from mfg_tf.language.formulas import PYTHON, Formula, combine, constant, walk
from mfg_tf.language.parsing import parse_formula
from mfg_tf.language.scopes import Scope
from mfg_tf.language.tensors import compare, elementwise, gathered, product, transposed

_SLOPES = {
    "sin": ["cos(x)"], "cos": ["-sin(x)"], "tan": ["1 + y * y"],
    "asin": ["1 / sqrt(1 - x * x)"], "acos": ["-1 / sqrt(1 - x * x)"], "atan": ["1 / (1 + x * x)"],
    "sinh": ["cosh(x)"], "cosh": ["sinh(x)"], "tanh": ["1 - y * y"],
    "asinh": ["1 / sqrt(1 + x * x)"], "erf": ["2 / sqrt(pi) * exp(-x * x)"],
    "exp": ["y"], "expm1": ["y + 1"], "log": ["1 / x"], "log1p": ["1 / (1 + x)"],
    "sigmoid": ["y * (1 - y)"], "softplus": ["sigmoid(x)"],
    "sqrt": ["0.5 / y"], "abs": ["sign(x)"], "norm": ["where(y, x / y, 0)"],
    "pow": ["where(z, z * x^(z - 1), 0)", "where(y, y * log(x), 0)"],
    "atan2": ["z / (x * x + z * z)", "-x / (x * x + z * z)"],
}  # fmt: skip
"""For y = f(x, z), the derivative in each argument."""


class Jump(ValueError):
    """Raised at a `node` such as a comparison, whose derivative of 0 would miss its jump."""

    def __init__(self, node: Formula) -> None:
        super().__init__(node.operation)
        self.node = node


def gradients(term: Formula, variables: Sequence[Formula]) -> list[Formula]:
    """The derivative of the number `term` in each variable, by the chain rule run backward."""
    sources = frozenset().union(*(variable.reads for variable in variables))
    nodes, moving = list(walk(term, lambda node: not node.reads & sources)), set(variables)
    for node in nodes:
        if not node.is_zero and not moving.isdisjoint(node.parts):
            moving.add(node)
    # A branch that is not taken may be undefined, so its share must be masked, not multiplied by 0.
    is_guarded = any(node.operation in ("where", "minimum", "maximum") for node in nodes)
    found = {term: constant(1)} if term in moving else {}
    for node in reversed(nodes):
        for i, part in enumerate(node.parts if node in found else ()):
            if part in moving:
                share = _pull_back(node, i, found[node], is_guarded)
                found[part] = tensors.plus(found[part], share) if part in found else share
    return [found.get(variable) or tensors.zeros(variable.shape) for variable in variables]


def _pull_back(node: Formula, i: int, outer: Formula, is_guarded: bool) -> Formula:
    """One step of the chain rule: the derivative in part `i`, from the `outer` one in `node`."""
    operation, part, zero = node.operation, node.parts[i], constant(0)
    if operation in REARRANGEMENTS:
        return gathered(outer, _inverse_positions(node))
    if operation == PYTHON:
        pull_back = node.function.pull_back  # type: ignore[attr-defined]
        return combine(PYTHON, part.shape, pull_back, *node.parts, outer)
    if operation == "stack":
        return tensors.index(outer, (i,))
    if operation == "concatenate":
        start = sum(earlier.size for earlier in node.parts[:i])
        return tensors.index(outer, (slice(start, start + part.size) if part.shape else start,))
    if operation == "sum":
        return tensors.stretched(outer, part.shape)
    if operation == "matmul":
        return _through_product(node, i, outer)
    if operation == "inv":
        return elementwise("negative", product(product(transposed(node), outer), transposed(node)))
    if operation in ("minimum", "maximum"):
        is_first = compare("less_equal" if operation == "minimum" else "greater_equal", *node.parts)
        share = tensors.where(is_first, *((outer, zero), (zero, outer))[i])
    elif operation == "where":
        if i == 0:
            raise Jump(node)
        share = tensors.where(node.parts[0], *((outer, zero), (zero, outer))[i - 1])
    elif operation == "negative" or (operation, i) == ("subtract", 1):
        share = elementwise("negative", outer)
    elif operation in ("add", "subtract"):
        share = outer
    else:
        share = _times_slope(node, i, outer)
        if is_guarded and outer.value is None:  # A branch that is not taken may be undefined.
            share = tensors.where(outer, share, zero)
    return tensors.summed(share, part.shape)


def _times_slope(node: Formula, i: int, outer: Formula) -> Formula:
    """`outer` times the derivative of an elementwise `node` in its part `i`."""
    if node.operation == "multiply":
        return tensors.times(outer, node.parts[1 - i])
    if node.operation == "square":
        return tensors.times(tensors.times(constant(2), outer), node.parts[0])
    if node.operation == "divide":
        outer = outer if i == 0 else elementwise("negative", tensors.times(outer, node))
        return elementwise("divide", outer, node.parts[1])
    if node.operation == "interp":
        slopes = partial(node.function, gives_slopes=True)
        return tensors.times(outer, combine("slope", node.shape, slopes, *node.parts))
    if node.operation not in _SLOPES:
        raise Jump(node)
    scope = Scope()
    scope.known |= dict(zip("xz", node.parts, strict=False)) | {"y": node}
    key = node.quote.key if node.quote else "game"
    with as_saved():  # These formulas are elementwise, whatever the shapes.
        return tensors.times(outer, parse_formula(key, _SLOPES[node.operation][i], scope))


def _inverse_positions(node: Formula) -> Array:
    """Where a rearrangement puts each entry of its part, counting from 1, or 0 if nowhere."""
    (part,) = node.parts
    positions = np.zeros(part.size + 1, int)
    positions[tensors.origins(node)] = np.arange(1, node.size + 1)
    return positions[1:].reshape(part.shape)


def _through_product(node: Formula, i: int, outer: Formula) -> Formula:
    """The chain rule for C = A @ B: the derivative is `outer` @ Bᵀ in A, and Aᵀ @ `outer` in B."""

    def outer_product(column: Formula, row: Formula) -> Formula:
        return tensors.times(gathered(column, np.arange(1, column.size + 1)[:, None]), row)

    (left, right), other = node.parts, node.parts[1 - i]
    if not outer.shape:
        return tensors.times(outer, other)
    if len(other.shape) == 1:
        return outer_product(*((outer, other), (other, outer))[i])
    return product(outer, transposed(right)) if i == 0 else product(transposed(left), outer)
