"""Whether formulas are affine or quadratic in the means: by their algebra, or else by probing."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.errors import Undefined
from mfg_tf.game.externalities import planned_couplings
from mfg_tf.game.form import Form
from mfg_tf.game.python_terms import PythonTerm
from mfg_tf.game.vectors import Vector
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

MOVING = frozenset({MEANS, MEAN_CONTROLS})
_STRETCHES = 4.0 ** np.arange(11)
"""How far beyond the population's reach a formula is probed."""
_PROBES, _ROUNDING = 16, 1e-12


def is_polynomial(vector: Vector, degree: int, sources: frozenset[str] = MOVING) -> bool:
    try:
        Sorter(sources, degree)(vector.formula)
    except NotPolynomial:
        return False
    return True


def affine_terms(form: Form) -> list[Vector]:
    """b, f, u and g in the conditions of the game's objective."""
    return planned_couplings(form)[:4] if form.has_planner else form.couplings


def seems_polynomial(
    vector: Vector, degree: int, times: Array, centres: tuple[Array, Array], **sources: Array
) -> bool:
    """Whether its differences of the next order vanish, about `centres` and far around them.

    Those are means and mean controls `[times, paths, size]`.
    """
    if is_polynomial(vector, degree):
        return True
    rng, reaches = np.random.default_rng(0), [_reach(one) for one in centres]
    try:
        for stretch in _STRETCHES:
            moves = [
                stretch * reach * rng.standard_normal([len(times), _PROBES, len(reach)])
                for reach in reaches
            ]
            (m, a), (dm, da) = (one[:, :1] for one in centres), moves
            line = np.array(
                [
                    vector(times, m + share * dm, mean_controls=a + share * da, **sources)
                    for share in np.linspace(0, 1, degree + 2)
                ]
            )
            # A formula such as m − 10⁶ is small beside the numbers that were rounded to get it.
            remoteness = max(
                np.max(np.abs(one) / reach) for one, reach in zip(centres, reaches, strict=True)
            )
            rounded = np.abs(line) + remoteness / stretch * np.abs(line - line[0])
            gaps = np.abs(np.diff(line, degree + 1, axis=0))
            if not (gaps <= _ROUNDING * rounded.max(axis=(0, 1, 2))).all():
                return False
    except Undefined:
        return False
    return True


def _reach(values: Array) -> Array:
    """The range of each component. One that stays put takes its size, or else 1."""
    ranges, sizes = np.ptp(values, axis=(0, 1)), np.abs(values).max(axis=(0, 1))
    return np.where(ranges > 1e-9 * sizes, ranges, np.where(sizes > 1e-12, sizes, 1.0))


def wide_differences(form: Form) -> float:
    """A width that is exact for an affine function, and loses no digit to its constant."""
    size = max(np.abs(form.initial.mean).max(), np.sqrt(form.initial.covariance.max()), 1)
    return float(2 ** (10 + np.ceil(np.log2(size))))


def without_python(form: Form) -> Form:
    """An affine game with each Python coupling as c(t) + S(t) m, whose derivatives are exact."""
    if not form.python_terms:
        return form
    width, nodes = wide_differences(form), (node for one in form.formulas() for node in walk(one))
    points = width * np.eye(form.dim + 1, form.dim)

    def table(term: Callable[..., Array], times: Array) -> Array:
        values = term(times, np.broadcast_to(points, [len(times), *points.shape]))
        slopes = (values[:, :-1] - values[:, -1:]) / width
        return np.concatenate([slopes, values[:, -1:]], axis=1).mT[:, None]

    def affine(node: Formula) -> Formula:
        assert isinstance(node.function, PythonTerm)
        shape, time = (node.size, form.dim + 1), variable("t", TIME)
        both = combine("table", shape, partial(table, node.function), time)
        slopes, constant = (tensors.index(both, (slice(None), i)) for i in (slice(-1), -1))
        return tensors.plus(tensors.product(slopes, node.parts[1]), constant)

    return form.rewritten(Substitution({n: affine(n) for n in nodes if n.operation == PYTHON}))
