"""Exact derivatives of formulas, as formulas."""

from collections.abc import Sequence

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.language import tensors
from mfg_tf.language.algebra import REARRANGEMENTS
from mfg_tf.language.formulas import Formula, constant, walk
from mfg_tf.language.tensors import elementwise, gathered, product, transposed


def gradients(term: Formula, variables: Sequence[Formula]) -> list[Formula]:
    """The derivative of the number `term` in each variable, by the chain rule run backward.

    It must be a polynomial in them, as a `Sorter` leaves it.
    """
    sources = frozenset().union(*(variable.reads for variable in variables))
    nodes = list(walk(term, lambda node: not node.reads & sources))
    is_guarded = any(node.operation == "where" for node in nodes)
    found = {term: constant(1)}
    for node in reversed(nodes):
        for i, part in enumerate(node.parts):
            if part.reads & sources:
                share = _pull_back(node, i, found[node], is_guarded)
                found[part] = tensors.plus(found[part], share) if part in found else share
    return [found.get(variable) or tensors.zeros(variable.shape) for variable in variables]


def _pull_back(node: Formula, i: int, outer: Formula, is_guarded: bool) -> Formula:
    """The derivative in part `i` of `node`, given the `outer` one in `node` itself."""
    operation, part, zero = node.operation, node.parts[i], constant(0)
    if operation in REARRANGEMENTS:
        return gathered(outer, _inverse_positions(node))
    if operation == "stack":
        return tensors.index(outer, (i,))
    if operation == "sum":
        return tensors.stretched(outer, part.shape)
    if operation == "matmul":
        return _through_product(node, i, outer)
    if operation == "where":
        share = tensors.where(node.parts[0], *((outer, zero) if i == 1 else (zero, outer)))
    elif operation == "negative" or (operation, i) == ("subtract", 1):
        share = elementwise("negative", outer)
    elif operation in ("add", "subtract"):
        share = outer
    else:
        if operation == "divide":
            share = elementwise("divide", outer, node.parts[1])
        elif operation == "square":
            share = tensors.times(tensors.times(constant(2), outer), part)
        else:
            share = tensors.times(outer, node.parts[1 - i])
        if is_guarded and outer.value is None:  # A branch that is not taken may be undefined.
            share = tensors.where(outer, share, zero)
    return tensors.summed(share, part.shape)


def _inverse_positions(node: Formula) -> Array:
    """Where a rearrangement puts each entry of its part, counting from 1, or 0 if nowhere."""
    (part,) = node.parts
    positions = np.zeros(part.size + 1, int)
    positions[tensors.origins(node)] = np.arange(1, node.size + 1)
    return positions[1:].reshape(part.shape)


def _through_product(node: Formula, i: int, outer: Formula) -> Formula:
    def outer_product(column: Formula, row: Formula) -> Formula:
        return tensors.times(gathered(column, np.arange(1, column.size + 1)[:, None]), row)

    (left, right), other = node.parts, node.parts[1 - i]
    if not outer.shape:
        return tensors.times(outer, other)
    if len(other.shape) == 1:
        return outer_product(*((outer, other), (other, outer))[i])
    return product(outer, transposed(right)) if i == 0 else product(transposed(left), outer)
