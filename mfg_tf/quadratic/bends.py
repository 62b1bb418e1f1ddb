"""Finds, from a formula's expression tree, the values of the means at which it bends sharply.

A planner's cost may have several local minima, and the search for a better one steers the mean to
these places. A threshold such as sigmoid(4 (12 − E[x])) changes fastest where its argument is 0. A
well such as exp(−(E[x] − 5)² − (E[y] + 3)²) is deepest where the terms inside its squares are 0. In
both cases the *bend* lies where the largest affine subexpressions of a nonlinear function vanish.
"""

from mfg_tf.language.algebra import POLYNOMIAL, NotPolynomial, Sorter
from mfg_tf.language.formulas import PYTHON, Formula, walk
from mfg_tf.language.tensors import concatenate, elementwise
from mfg_tf.quadratic.affinity import MEAN_FIELD


def bends(formula: Formula) -> list[Formula]:
    """Returns a vector for each bend, which is affine in the means and vanishes at that bend."""
    sort = Sorter(MEAN_FIELD, 1)
    # Maps each node that is not affine to its largest affine subexpressions. The walk visits a
    # node's arguments before the node.
    affine_parts: dict[Formula, tuple[Formula, ...]] = {}
    vectors: dict[frozenset[Formula], Formula] = {}
    for node in walk(formula, _ignores_means):
        nonlinear_arguments = [part for part in node.parts if part in affine_parts]
        if not nonlinear_arguments and _is_affine(node, sort):
            continue
        arguments = [part for part in node.parts if not _ignores_means(part)]
        if node.operation in ("minimum", "maximum") and not nonlinear_arguments:
            arguments = [elementwise("subtract", *node.parts)]  # The kink is where they are equal.
        inside = (
            part for argument in arguments for part in affine_parts.get(argument, (argument,))
        )
        affine_parts[node] = tuple(dict.fromkeys(part for part in inside if len(part.shape) < 2))
        if affine_parts[node] and _is_bend(node, len(nonlinear_arguments)):
            vectors.setdefault(frozenset(affine_parts[node]), concatenate(affine_parts[node]))
    return list(vectors.values())


def curved_arguments(formula: Formula) -> list[Formula]:
    """Returns the scalar sums inside a nonlinear function that are not affine in the means.

    An example is E[x]² − 144 in exp(−(E[x]² − 144)²). The formula may bend where one of these sums
    changes its sign.
    """
    sort = Sorter(MEAN_FIELD, 1)
    functions = [node for node in walk(formula, _ignores_means) if node.parts and _is_bend(node, 0)]
    inside = dict.fromkeys(
        node for function in functions for node in walk(function, _ignores_means)
    )
    sums = (node for node in inside if node.operation in ("add", "subtract") and node.size == 1)
    return [node for node in sums if not _is_affine(node, sort)]


def _ignores_means(node: Formula) -> bool:
    return node.is_zero or not node.reads & MEAN_FIELD


def _is_bend(node: Formula, n_nonlinear_arguments: int) -> bool:
    """Whether the operation at this node adds a bend to those of its arguments."""
    if node.operation == "multiply":  # A product of two thresholds bends only where both do.
        return n_nonlinear_arguments == 2
    if node.operation == "divide":
        return bool(node.parts[1].reads & MEAN_FIELD)
    return node.operation not in POLYNOMIAL | {PYTHON}


def _is_affine(node: Formula, sort: Sorter) -> bool:
    try:
        sort(node)
    except NotPolynomial:
        return False
    return True
