"""Exponential polynomials, which are sums of terms c tᵏ exp(λ t), and their limits as t grows.

The coefficient c and the rate λ are complex numbers, and the degree k is a whole number. Every
solution of a linear system with constant coefficients has this form. That holds in discrete time
too, where λ is the logarithm of an eigenvalue of the transition matrix. Sums and products of
exponential polynomials are exponential polynomials, so variances have this form as well.
"""

import cmath
import math
from collections.abc import Iterable
from typing import NamedTuple

CANCELLATION_TOLERANCE = 1e-9
"""A sum is taken to be 0 if it is under this fraction of the total size of its terms. The value
must exceed the relative error of the coefficients, which come from a solver. In return, a trend
that is smaller than this, relative to its terms, cannot be told from no trend."""
_RATE_TOLERANCE = 1e-10
"""Two rates are taken to be equal if they differ by less than this fraction of their size."""


class ExponentialTerm(NamedTuple):
    """The function `coefficient` t^`degree` exp(`rate` t)."""

    coefficient: complex
    rate: complex = 0j
    degree: int = 0


class ExponentialPolynomial:
    """A real exponential polynomial in t. Its complex `terms` come in conjugate pairs.

    Terms with the same rate and degree are added up, and are dropped if they cancel. With
    `is_discrete`, t is a whole number, so frequencies that differ by 2π are the same.

    >>> t = ExponentialPolynomial([ExponentialTerm(1, 0, 1)])
    >>> ((t + 1) * (t - 1) - t * t).limit(), (1 - t).limit()
    (-1.0, -inf)
    """

    def __init__(self, terms: Iterable[ExponentialTerm], is_discrete: bool = False) -> None:
        self.is_discrete = is_discrete
        groups: list[list[ExponentialTerm]] = []
        for term in terms:
            for group in groups:
                if self._are_like_terms(group[0], term):
                    group.append(term)
                    break
            else:
                groups.append([term])
        self.terms = []
        for group in groups:
            total = sum(term.coefficient for term in group)
            if abs(total) > CANCELLATION_TOLERANCE * sum(abs(term.coefficient) for term in group):
                self.terms.append(group[0]._replace(coefficient=total))

    def _are_like_terms(self, first: ExponentialTerm, second: ExponentialTerm) -> bool:
        return first.degree == second.degree and not self._add_rates(first.rate, -second.rate)

    def _add_rates(self, first: complex, second: complex) -> complex:
        """Adds two rates, and makes a real or imaginary part exactly 0 if it cancels."""
        real, imaginary = (first + second).real, (first + second).imag
        if self.is_discrete:
            imaginary = math.remainder(imaginary, math.tau)
        if abs(real) <= _RATE_TOLERANCE * abs(first.real):
            real = 0.0
        if abs(imaginary) <= _RATE_TOLERANCE * abs(first.imag):
            imaginary = 0.0
        return complex(real, imaginary)

    def _coerce(self, other: "ExponentialPolynomial | float") -> "ExponentialPolynomial":
        return (
            other
            if isinstance(other, ExponentialPolynomial)
            else ExponentialPolynomial([ExponentialTerm(other)], self.is_discrete)
        )

    def __add__(self, other: "ExponentialPolynomial | float") -> "ExponentialPolynomial":
        other = self._coerce(other)
        return ExponentialPolynomial(
            self.terms + other.terms, self.is_discrete or other.is_discrete
        )

    def __mul__(self, other: "ExponentialPolynomial | float") -> "ExponentialPolynomial":
        other = self._coerce(other)
        products = (
            ExponentialTerm(
                left.coefficient * right.coefficient,
                self._add_rates(left.rate, right.rate),
                left.degree + right.degree,
            )
            for left in self.terms
            for right in other.terms
        )
        return ExponentialPolynomial(products, self.is_discrete or other.is_discrete)

    def __sub__(self, other: "ExponentialPolynomial | float") -> "ExponentialPolynomial":
        return self + other * -1.0

    def __rsub__(self, other: float) -> "ExponentialPolynomial":
        return self * -1.0 + other

    __radd__, __rmul__ = __add__, __mul__

    @property
    def constant(self) -> float:
        """The term that does not depend on t."""
        return sum(term.coefficient.real for term in self.terms if not (term.rate or term.degree))

    @property
    def growth(self) -> float:
        """The fastest exponential rate at which a term grows, or 0 if none does."""
        return max([0.0, *(term.rate.real for term in self.terms)])

    @property
    def is_bounded(self) -> bool:
        """Whether no term grows, either exponentially or as a power of t."""
        return not self.growth and not any(
            term.degree and not term.rate.real for term in self.terms
        )

    def at(self, time: float) -> float:
        values = (
            coefficient * time**degree * cmath.exp(rate * time)
            for coefficient, rate, degree in self.terms
        )
        return complex(sum(values)).real

    def limit(self) -> float:
        """Returns the limit as t grows: ±inf if it diverges, and NaN if it keeps oscillating.

        The terms with the fastest growth, and among them the highest degree, decide. An unbounded
        function diverges only if their steady part exceeds the amplitude of their oscillation.
        """
        lasting = [term for term in self.terms if term.rate.real >= 0]
        fastest = [
            term for term in lasting if term.rate.real >= self.growth * (1 - _RATE_TOLERANCE)
        ]
        degree = max((term.degree for term in fastest), default=0)
        leading = [term for term in fastest if term.degree == degree]
        level = float(sum(term.coefficient.real for term in leading if not term.rate.imag))
        amplitude = sum(abs(term.coefficient) for term in leading if term.rate.imag)
        if self.is_bounded:
            return math.nan if amplitude else level
        if abs(level) > amplitude * (1 + CANCELLATION_TOLERANCE):
            return math.copysign(math.inf, level)
        return math.nan

    def square_root_limit(self) -> float:
        """Returns the limit of the square root of a variance, or inf if that is unbounded."""
        return math.sqrt(abs(self.limit())) if self.is_bounded else math.inf
