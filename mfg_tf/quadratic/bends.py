"""Where a game's formulas bend, as functions of the population's means.

A threshold such as sigmoid(4 (12 − E[x])) changes fastest where its argument vanishes, and a well
such as exp(−(E[x] − 5)² − (E[y] + 3)²) is deepest where the terms inside its squares do. In both
cases the bend lies where the largest affine parts under a nonlinear function are 0.
"""

from mfg_tf.language.algebra import POLYNOMIAL, NotPolynomial, Sorter
from mfg_tf.language.formulas import PYTHON, Formula, walk
from mfg_tf.language.tensors import concatenate, elementwise
from mfg_tf.quadratic.affinity import MOVING


def bends(formula: Formula) -> list[Formula]:
    """For each bend, a vector that is affine in the means and vanishes there."""
    sort = Sorter(MOVING, 1)
    affine_parts: dict[Formula, tuple[Formula, ...]] = {}  # It has the nodes that are not affine.
    found: dict[frozenset[Formula], Formula] = {}
    for node in walk(formula, lambda part: part.is_zero or not part.reads & MOVING):
        curved = [part for part in node.parts if part in affine_parts]
        if not curved and _is_affine(node, sort):
            continue
        moving = [part for part in node.parts if part.reads & MOVING and not part.is_zero]
        if node.operation in ("minimum", "maximum") and not curved:
            moving = [elementwise("subtract", *node.parts)]
        inside = (each for part in moving for each in affine_parts.get(part, (part,)))
        affine_parts[node] = tuple(dict.fromkeys(each for each in inside if len(each.shape) < 2))
        if affine_parts[node] and _is_bend(node, len(curved)):
            found.setdefault(frozenset(affine_parts[node]), concatenate(affine_parts[node]))
    return list(found.values())


def curved_arguments(formula: Formula) -> list[Formula]:
    """The sums under a nonlinear function that are not affine, such as E[x]² − 144 in a ring.

    The formula may bend where one of these numbers changes its sign.
    """
    sort = Sorter(MOVING, 1)

    def is_fixed(node: Formula) -> bool:
        return node.is_zero or not node.reads & MOVING

    functions = [node for node in walk(formula, is_fixed) if node.parts and _is_bend(node, 0)]
    inside = dict.fromkeys(node for function in functions for node in walk(function, is_fixed))
    sums = (node for node in inside if node.operation in ("add", "subtract") and node.size == 1)
    return [node for node in sums if not _is_affine(node, sort)]


def _is_bend(node: Formula, curved_parts: int) -> bool:
    if node.operation == "multiply":  # A product of two thresholds bends only where both do.
        return curved_parts == 2
    if node.operation == "divide":
        return bool(node.parts[1].reads & MOVING)
    return node.operation not in POLYNOMIAL | {PYTHON}


def _is_affine(node: Formula, sort: Sorter) -> bool:
    try:
        sort(node)
    except NotPolynomial:
        return False
    return True
