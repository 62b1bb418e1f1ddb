"""Exponential polynomials in time: sums of terms  c tᵏ exp(λ t),  and their limits.

Every solution of a constant linear system is one, in discrete time too, where λ is the logarithm of
an eigenvalue. They are closed under sums and products, so a variance is one as well.
"""

import cmath
import math
from collections.abc import Iterable
from typing import NamedTuple

CANCELLED = 1e-9
"""A sum under this share of its terms is taken for 0. It must exceed the error of a solved
feedback, and it is the smallest trend, relative to its terms, that can be told from none."""
_SAME_RATE = 1e-10
"""Rates that differ by less than this share of their size are equal."""


class Term(NamedTuple):
    """`coefficient` t^`degree` exp(`rate` t)"""

    coefficient: complex
    rate: complex = 0j
    degree: int = 0


class Expansion:
    """A real function of time, as its `terms`. Complex ones come in conjugate pairs.

    If it `is_discrete`, t is a whole number, so frequencies that differ by 2π are the same.

    >>> t = Expansion([Term(1, 0, 1)])
    >>> ((t + 1) * (t - 1) - t * t).limit(), (1 - t).limit()
    (-1.0, -inf)
    """

    def __init__(self, terms: Iterable[Term], is_discrete: bool = False) -> None:
        self.is_discrete = is_discrete
        groups: list[list[Term]] = []
        for term in terms:
            group = next((found for found in groups if self._are_alike(found[0], term)), None)
            if group is None:
                groups.append([term])
            else:
                group.append(term)
        self.terms = []
        for group in groups:
            total = sum(term.coefficient for term in group)
            if abs(total) > CANCELLED * sum(abs(term.coefficient) for term in group):
                self.terms.append(group[0]._replace(coefficient=total))

    def _are_alike(self, first: Term, second: Term) -> bool:
        return first.degree == second.degree and not self._sum(first.rate, -second.rate)

    def _sum(self, first: complex, second: complex) -> complex:
        """Of two rates. A real or imaginary part that cancels is exactly 0."""
        real, imaginary = (first + second).real, (first + second).imag
        if self.is_discrete:
            imaginary = math.remainder(imaginary, math.tau)
        if abs(real) <= _SAME_RATE * abs(first.real):
            real = 0.0
        if abs(imaginary) <= _SAME_RATE * abs(first.imag):
            imaginary = 0.0
        return complex(real, imaginary)

    def _like(self, other: "Expansion | float") -> "Expansion":
        return other if isinstance(other, Expansion) else Expansion([Term(other)], self.is_discrete)

    def __add__(self, other: "Expansion | float") -> "Expansion":
        other = self._like(other)
        return Expansion(self.terms + other.terms, self.is_discrete or other.is_discrete)

    def __mul__(self, other: "Expansion | float") -> "Expansion":
        other = self._like(other)
        products = (
            Term(a.coefficient * b.coefficient, self._sum(a.rate, b.rate), a.degree + b.degree)
            for a in self.terms
            for b in other.terms
        )
        return Expansion(products, self.is_discrete or other.is_discrete)

    def __sub__(self, other: "Expansion | float") -> "Expansion":
        return self + other * -1.0

    def __rsub__(self, other: float) -> "Expansion":
        return self * -1.0 + other

    __radd__, __rmul__ = __add__, __mul__

    @property
    def constant(self) -> float:
        return sum(c.real for c, rate, degree in self.terms if not rate and not degree)

    @property
    def growth(self) -> float:
        """The fastest exponential rate at which a term grows, or 0."""
        return max([0.0, *(term.rate.real for term in self.terms)])

    @property
    def is_bounded(self) -> bool:
        return not self.growth and not any(t.degree and not t.rate.real for t in self.terms)

    def at(self, time: float) -> float:
        values = (c * time**degree * cmath.exp(rate * time) for c, rate, degree in self.terms)
        return complex(sum(values)).real

    def limit(self) -> float:
        """As t grows. It is ±inf if the function grows, and NaN if it keeps oscillating."""
        lasting = [term for term in self.terms if term.rate.real >= 0]
        fastest = [term for term in lasting if term.rate.real >= self.growth * (1 - _SAME_RATE)]
        degree = max((term.degree for term in fastest), default=0)
        leading = [term for term in fastest if term.degree == degree]
        level = float(sum(term.coefficient.real for term in leading if not term.rate.imag))
        amplitude = sum(abs(term.coefficient) for term in leading if term.rate.imag)
        if self.is_bounded:
            return math.nan if amplitude else level
        if abs(level) > amplitude * (1 + CANCELLED):
            return math.copysign(math.inf, level)
        return math.nan

    def root_limit(self) -> float:
        """The limit of the square root of a variance. It is inf if that has no upper bound."""
        return math.sqrt(abs(self.limit())) if self.is_bounded else math.inf
