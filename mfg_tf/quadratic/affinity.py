"""Whether a game's couplings are affine in the means, and if they are not, where they bend.

The *couplings* b, f, u and g of the standard form in `form.py` are the terms of a player's drift
and marginal costs that depend on the population's mean state m and mean control ā. If they are
affine, Riccati equations solve the game exactly. A formula is tested symbolically, by sorting its
terms by degree. A user's Python function has no formula, so it is fitted by finite differences.

If they are not affine, a planner's cost may have several local minima, and the search for a better
one steers the mean to where a formula bends sharply. A threshold such as sigmoid(4 (12 − E[x]))
changes fastest where its argument is 0. A well such as exp(−(E[x] − 5)² − (E[y] + 3)²) is deepest
where the terms inside its squares are 0. In both cases the *bend* lies where the largest affine
subexpressions of a nonlinear function vanish.

A formula is a graph of nodes. A node's `parts` are its operands, and its `reads` are the kinds of
variable on which it depends.
"""

from collections.abc import Iterable
from functools import partial

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.language.algebra import POLYNOMIAL, Sorter, Substitution
from mfg_tf.language.formulas import (
    MEAN_CONTROLS,
    MEANS,
    PYTHON,
    TIME,
    Formula,
    combine,
    variable,
    walk,
)
from mfg_tf.language.tensors import concatenate, elementwise, index, matrix_product, plus
from mfg_tf.model.python_terms import PythonTerm
from mfg_tf.model.vectors import Vector
from mfg_tf.quadratic import deciders
from mfg_tf.quadratic.form import Form

MEAN_FIELD = frozenset({MEANS, MEAN_CONTROLS})
"""The two kinds of variable that make up the mean field, which are m and ā."""


def is_polynomial(vector: Vector, degree: int, sources: frozenset[str] = MEAN_FIELD) -> bool:
    """Whether `vector` is a polynomial of at most this `degree` in the variables of `sources`."""
    return Sorter(sources, degree).accepts(vector.formula)


def wide_difference_step(form: Form) -> float:
    """Returns a step for finite differences of a function that is believed to be affine.

    Such differences have no truncation error, so the step is about a thousand times the size of the
    initial state, and the function's constant term costs no digits. It is a power of 2, so that
    dividing by it is exact.
    """
    size = max(np.abs(form.initial.mean).max(), np.sqrt(form.initial.covariance.max()), 1)
    return float(2 ** (10 + np.ceil(np.log2(size))))


def affine_fit(term: PythonTerm, form: Form, times: Array) -> Array:
    """Fits S(t) m + c(t) to a Python function by forward differences from m = 0.

    Returns the matrices [S c], as `[times, size, dim + 1]`.
    """
    step = wide_difference_step(form)
    points = step * np.eye(form.dim + 1, form.dim)  # The last point is the origin.
    values = term(times, np.broadcast_to(points, [len(times), *points.shape]))
    slopes = (values[:, :-1] - values[:, -1:]) / step
    return np.concatenate([slopes, values[:, -1:]], axis=1).mT


def python_calls(formulas: Iterable[Formula]) -> dict[Formula, PythonTerm]:
    """Finds each node of the `formulas` that calls a user's function, with that function."""
    nodes = (node for formula in formulas for node in walk(formula))
    return {node: node.function for node in nodes if isinstance(node.function, PythonTerm)}


def without_python(form: Form) -> Form:
    """Replaces each Python function by its `affine_fit`, which can be differentiated exactly.

    A game that is affine by its formulas alone is left as it is. Its Python functions then affect
    no choice, so they need not equal their fits.
    """
    if not form.python_terms or all(is_polynomial(term, 1) for term in deciders.affine_terms(form)):
        return form

    def fitted_matrices(term: PythonTerm, times: Array) -> Array:
        return affine_fit(term, form, times)[:, None]

    fits = {}
    for call, term in python_calls(form.formulas()).items():
        # The fit is a formula of t even under an infinite horizon. As a constant it would be
        # computed here, and the user's function would be called before it is needed.
        fit = combine(
            "table", (term.size, form.dim + 1), partial(fitted_matrices, term), variable("t", TIME)
        )
        slopes = index(fit, (slice(None), slice(-1)))
        offsets = index(fit, (slice(None), -1))
        _, means = call.parts
        fits[call] = plus(matrix_product(slopes, means), offsets)
    return form.rewritten(Substitution(fits))


def bends(formula: Formula) -> list[Formula]:
    """Returns a vector for each bend, which is affine in the means and vanishes at that bend."""
    sort = Sorter(MEAN_FIELD, 1)
    # Maps each node that is not affine to its largest affine subexpressions. The walk visits a
    # node's arguments before the node.
    affine_parts: dict[Formula, tuple[Formula, ...]] = {}
    vectors: dict[frozenset[Formula], Formula] = {}
    for node in walk(formula, _ignores_means):
        nonlinear_arguments = [part for part in node.parts if part in affine_parts]
        if not nonlinear_arguments and sort.accepts(node):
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
    functions = [
        node
        for node in walk(formula, _ignores_means)
        if node.parts and _is_bend(node, n_nonlinear_arguments=0)
    ]
    inside = dict.fromkeys(
        node for function in functions for node in walk(function, _ignores_means)
    )
    sums = (node for node in inside if node.operation in ("add", "subtract") and node.size == 1)
    return [node for node in sums if not sort.accepts(node)]


def _ignores_means(node: Formula) -> bool:
    return node.is_zero or not node.reads & MEAN_FIELD


def _is_bend(node: Formula, n_nonlinear_arguments: int) -> bool:
    """Whether the operation at this node adds a bend to those of its arguments."""
    if node.operation == "multiply":  # A product of two thresholds bends only where both do.
        return n_nonlinear_arguments == 2
    if node.operation == "divide":
        return bool(node.parts[1].reads & MEAN_FIELD)
    return node.operation not in POLYNOMIAL | {PYTHON}
