"""Whether formulas are affine or quadratic in the means, which their algebra alone decides."""

from functools import partial

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.language import tensors
from mfg_tf.language.algebra import NotPolynomial, Sorter, Substitution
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
from mfg_tf.quadratic.externalities import planned_couplings
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.python_terms import PythonTerm
from mfg_tf.quadratic.vectors import Vector

MOVING = frozenset({MEANS, MEAN_CONTROLS})


def is_polynomial(vector: Vector, degree: int, sources: frozenset[str] = MOVING) -> bool:
    try:
        Sorter(sources, degree)(vector.formula)
    except NotPolynomial:
        return False
    return True


def affine_terms(form: Form) -> list[Vector]:
    """b, f, u and g in the conditions of the game's objective."""
    return planned_couplings(form)[:4] if form.has_planner else form.couplings


def wide_differences(form: Form) -> float:
    """A width that is exact for an affine function, and loses no digit to its constant."""
    size = max(np.abs(form.initial.mean).max(), np.sqrt(form.initial.covariance.max()), 1)
    return float(2 ** (10 + np.ceil(np.log2(size))))


def affine_fit(term: PythonTerm, form: Form, times: Array) -> Array:
    """The matrices `[times, size, dim + 1]` on (m, 1) of a Python coupling, if it is affine."""
    width = wide_differences(form)
    points = width * np.eye(form.dim + 1, form.dim)
    values = term(times, np.broadcast_to(points, [len(times), *points.shape]))
    slopes = (values[:, :-1] - values[:, -1:]) / width
    return np.concatenate([slopes, values[:, -1:]], axis=1).mT


def without_python(form: Form) -> Form:
    """An affine game with each Python coupling as c(t) + S(t) m, whose derivatives are exact."""
    if not form.python_terms:
        return form
    nodes = (node for formula in form.formulas() for node in walk(formula))

    def table(term: PythonTerm, times: Array) -> Array:
        return affine_fit(term, form, times)[:, None]

    def affine(node: Formula) -> Formula:
        assert isinstance(node.function, PythonTerm)
        shape, time = (node.size, form.dim + 1), variable("t", TIME)
        both = combine("table", shape, partial(table, node.function), time)
        slopes, constant = (tensors.index(both, (slice(None), i)) for i in (slice(-1), -1))
        return tensors.plus(tensors.product(slopes, node.parts[1]), constant)

    return form.rewritten(Substitution({n: affine(n) for n in nodes if n.operation == PYTHON}))
