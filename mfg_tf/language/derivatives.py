"""Exact derivatives of formulas, by reverse-mode automatic differentiation.

A formula is an expression graph. The *adjoint* of a node is the derivative of the scalar result
with respect to that node's value, and has the node's shape. The result's own adjoint is 1. Going
back through the graph, each node adds a vector-Jacobian product to the adjoint of each operand.

The adjoints are built as formulas and not as numbers. So a derivative can be evaluated in NumPy or
TensorFlow, sorted by degree and printed, as the original can.

A node's `parts` are its operands, and its `reads` are the kinds of variable on which it depends.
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
from mfg_tf.language.tensors import compare, elementwise, gathered, matrix_product, transposed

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
"""The partial derivatives of each function y = f(x) or y = f(x, z), in x and then in z."""


class Jump(ValueError):
    """Raised at a `node` such as a comparison, whose derivative of 0 would miss its jump."""

    def __init__(self, node: Formula) -> None:
        super().__init__(node.operation)
        self.node = node


def gradients(term: Formula, variables: Sequence[Formula]) -> list[Formula]:
    """Differentiates the scalar `term` in each variable. Each result has its variable's shape."""
    sources = frozenset().union(*(variable.reads for variable in variables))
    nodes = list(walk(term, lambda node: not node.reads & sources))
    active = set(variables)  # These are the nodes that depend on the variables.
    for node in nodes:
        if not node.is_zero and not active.isdisjoint(node.parts):
            active.add(node)
    has_branches = any(node.operation in ("where", "minimum", "maximum") for node in nodes)
    # The walk lists operands first, so in reverse each adjoint is complete before it is used.
    adjoints = {term: constant(1)} if term in active else {}
    for node in reversed(nodes):
        for position, part in enumerate(node.parts if node in adjoints else ()):
            if part in active:
                contribution = _pull_back(node, position, adjoints[node], has_branches)
                adjoints[part] = (
                    tensors.plus(adjoints[part], contribution) if part in adjoints else contribution
                )
    return [adjoints.get(variable) or tensors.zeros(variable.shape) for variable in variables]


def _pull_back(node: Formula, position: int, adjoint: Formula, has_branches: bool) -> Formula:
    """The vector-Jacobian product: what the `adjoint` of `node` adds to that of one operand.

    `position` says which operand, and `has_branches` whether the formula chooses between values.
    """
    operation = node.operation
    part = node.parts[position]
    if operation in REARRANGEMENTS:
        return gathered(adjoint, _inverse_positions(node))
    if operation == PYTHON:  # A user's function has no formula, and gives its own product.
        pull_back = node.function.pull_back  # type: ignore[attr-defined]
        return combine(PYTHON, part.shape, pull_back, *node.parts, adjoint)
    if operation == "stack":
        return tensors.index(adjoint, (position,))
    if operation == "concatenate":
        start = sum(earlier.size for earlier in node.parts[:position])
        return tensors.index(adjoint, (slice(start, start + part.size) if part.shape else start,))
    if operation == "sum":
        return tensors.stretched(adjoint, part.shape)
    if operation == "matmul":
        return _through_product(node, position, adjoint)
    if operation == "inv":  # For Y = X⁻¹ with the adjoint G, that of X is −Yᵀ G Yᵀ.
        contribution = matrix_product(matrix_product(transposed(node), adjoint), transposed(node))
        return elementwise("negative", contribution)
    if operation in ("minimum", "maximum"):
        is_first = compare("less_equal" if operation == "minimum" else "greater_equal", *node.parts)
        contribution = _masked(adjoint, is_first, keeps_true=position == 0)
    elif operation == "where":
        if position == 0:
            raise Jump(node)
        contribution = _masked(adjoint, node.parts[0], keeps_true=position == 1)
    elif operation == "negative" or (operation, position) == ("subtract", 1):
        contribution = elementwise("negative", adjoint)
    elif operation in ("add", "subtract"):
        contribution = adjoint
    else:
        contribution = _through_elementwise(node, position, adjoint)
        # In a branch that is not taken the slope may be undefined, and 0 times NaN is not 0.
        if has_branches and adjoint.value is None:
            contribution = _masked(contribution, adjoint)
    return tensors.summed(contribution, part.shape)


def _masked(value: Formula, condition: Formula, keeps_true: bool = True) -> Formula:
    """Sets `value` to 0 where the `condition` fails, or unless `keeps_true`, where it holds."""
    if keeps_true:
        return tensors.where(condition, value, constant(0))
    return tensors.where(condition, constant(0), value)


def _through_elementwise(node: Formula, position: int, adjoint: Formula) -> Formula:
    """Multiplies `adjoint` by the partial derivative of an elementwise `node` in one operand."""
    if node.operation == "multiply":
        return tensors.multiplied(adjoint, node.parts[1 - position])
    if node.operation == "square":
        return tensors.multiplied(tensors.multiplied(constant(2), adjoint), node.parts[0])
    if node.operation == "divide":
        if position == 1:  # The derivative of y = x / z in z is −y / z.
            adjoint = elementwise("negative", tensors.multiplied(adjoint, node))
        return elementwise("divide", adjoint, node.parts[1])
    if node.operation == "interp":
        slopes = partial(node.function, gives_slopes=True)
        return tensors.multiplied(adjoint, combine("slope", node.shape, slopes, *node.parts))
    if node.operation not in _SLOPES:
        raise Jump(node)
    scope = Scope()
    scope.known |= dict(zip("xz", node.parts, strict=False)) | {"y": node}
    key = node.quote.key if node.quote else "game"
    # `as_saved` turns off the refusal of ambiguous notation, since these formulas are meant
    # elementwise whatever the shapes.
    with as_saved():
        return tensors.multiplied(
            adjoint, parse_formula(key, _SLOPES[node.operation][position], scope)
        )


def _inverse_positions(node: Formula) -> Array:
    """Where a rearrangement puts each entry of its part, counting from 1, or 0 if nowhere."""
    (part,) = node.parts
    positions = np.zeros(part.size + 1, int)
    positions[tensors.origins(node)] = np.arange(1, node.size + 1)
    return positions[1:].reshape(part.shape)


def _through_product(node: Formula, position: int, adjoint: Formula) -> Formula:
    """The chain rule for C = A B with the adjoint G: that of A is G Bᵀ, and that of B is Aᵀ G."""
    other = node.parts[1 - position]
    if not adjoint.shape:  # C is a dot product.
        return tensors.multiplied(adjoint, other)
    left, right = (adjoint, other) if position == 0 else (other, adjoint)
    if len(other.shape) == 1:  # The adjoint of the matrix is an outer product.
        return tensors.multiplied(tensors.as_column(left), right)
    return (
        matrix_product(left, transposed(right))
        if position == 0
        else matrix_product(transposed(left), right)
    )
