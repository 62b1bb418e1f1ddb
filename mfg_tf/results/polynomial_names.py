"""A name that is a polynomial in states and controls, and the products that its figures need."""

from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.exact.higher_moments import linear_forms
from mfg_tf.numerics.polynomials import Polynomial
from mfg_tf.quadratic.form import Form
from mfg_tf.results.arguments import Composite


class Component(NamedTuple):
    """One component is `level` + p. Each list has a polynomial for each regime."""

    level: Array
    """A constant, taken out so that a small variance is not lost beside it."""
    own: list[Polynomial]
    """p"""
    shared: list[Polynomial]
    """One player's p times another's, whose mean is the mean square of the population's average."""
    square: list[Polynomial]
    """p²"""


class PolynomialName(NamedTuple):
    components: list[Component]

    @property
    def all(self) -> list[Polynomial]:
        return [found for _, *products in self.components for each in products for found in each]


def has_independent_gaps(form: Form, rows: Array) -> bool:
    """Whether the gaps in these `rows` on w are a crowd's. Those of N players sum to 0."""
    shares = form.shares[: form.states, 0]
    return not rows[..., : form.states][..., (shares > 0) & (shares < 1)].any()


def polynomial_name(
    form: Form, names: list[Composite], rows: list[Array], variances: Array | None = None
) -> PolynomialName | None:
    """From each regime's name and the `rows` `[…, arguments, w]` of its arguments, if it is one.

    It raises `TooManyTerms` if its square is too long.
    """
    each = []
    for name, own in zip(names, rows, strict=True):
        first, second = (name.expanded(linear_forms(form, own, i), variances) for i in (0, 1))
        if first is None or second is None or not has_independent_gaps(form, own):
            return None
        if any(found.has_exponentials for found in first):
            return None
        each.append(list(zip(first, second, strict=True)))
    components = []
    for pairs in zip(*each, strict=True):
        level = np.asarray(pairs[form.first_regime][0].constant)
        ours, theirs = ([found - level for found in player] for player in zip(*pairs, strict=True))
        shared = [a * b for a, b in zip(ours, theirs, strict=True)]
        components.append(Component(level, ours, shared, [a * a for a in ours]))
    return PolynomialName(components)
