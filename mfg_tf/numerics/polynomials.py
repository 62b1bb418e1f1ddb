"""Symbolic arithmetic on sparse polynomials whose terms may have an exponential factor.

A `Polynomial` is in many variables z₀, z₁, …. Each term is a coefficient times a monomial such as
z₀² z₃ exp(a z₁ + b z₂), where a and b are numbers. NumPy applies arithmetic, `exp`, `sqrt` and the
like to arrays of these objects by calling their methods. So evaluating a formula on them expands it
into such terms, by operator overloading. An operation whose result would not have this form raises
a `TypeError` or an `AttributeError`.

An `ExponentialPolynomial` is in the time t alone, and knows its limit as t grows. Each term is
c tᵏ exp(λ t), where the coefficient c and the rate λ are complex, and the degree k is whole. Every
solution of a linear system with constant coefficients has this form. That holds in discrete time
too, where λ is the logarithm of an eigenvalue of the transition matrix. Sums and products of
exponential polynomials are exponential polynomials, so variances have this form as well.
"""

import cmath
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

_MAX_PRODUCTS = 20_000
"""The most pairs of terms in one multiplication. More would take seconds, and it is then cheaper
to simulate the quantity than to expand it."""
_MAX_POWER = 16
"""The highest power that is expanded, by repeated multiplication."""
CANCELLATION_TOLERANCE = 1e-9
"""A sum is taken to be 0 if it is under this fraction of the total size of its terms. The value
must exceed the relative error of the coefficients, which come from a solver. In return, a trend
that is smaller than this, relative to its terms, cannot be told from no trend."""
_RATE_TOLERANCE = 1e-10
"""Two rates are taken to be equal if they differ by less than this fraction of their size."""


class TooManyTerms(Exception):
    """An exact calculation would have too many terms to finish quickly."""


class Monomial(NamedTuple):
    """A product of variables, times the exponential of a linear form in the variables."""

    factors: tuple[int, ...] = ()
    """The indices of the variables that are multiplied, in increasing order and with repeats."""
    exponent: tuple[tuple[int, float], ...] = ()
    """The linear form in the exponential, as pairs of a variable's index and its weight."""

    def multiplied_by(self, other: "Monomial") -> "Monomial":
        """Returns the product, in which the factors are joined and the exponents are added."""
        weights = dict(self.exponent)
        for variable, weight in other.exponent:
            weights[variable] = weights.get(variable, 0.0) + weight
        exponent = tuple(sorted((index, weight) for index, weight in weights.items() if weight))
        return Monomial(tuple(sorted(self.factors + other.factors)), exponent)


ONE = Monomial()
"""The monomial with no factors, whose coefficient is a polynomial's constant term."""


class Polynomial:
    """A sum of monomials. Its `terms` map each monomial to a nonzero coefficient.

    The coefficients are numbers, or arrays of one shape that stand for several polynomials at once.

    >>> x = Polynomial.linear([(0, 1.0)], 1.0)
    >>> {monomial.factors: value for monomial, value in (x**2 - 1).terms.items()}
    {(0, 0): 1.0, (0,): 2.0}
    """

    def __init__(self, terms: Mapping[Monomial, Any]) -> None:
        self.terms = {monomial: value for monomial, value in terms.items() if np.any(value)}

    @classmethod
    def linear(cls, slopes: Iterable[tuple[int, Any]], constant: Any) -> "Polynomial":
        """Returns `constant` + Σ slope z[index], from pairs of an index and a slope."""
        return cls({Monomial((variable,)): slope for variable, slope in slopes} | {ONE: constant})

    @classmethod
    def of(cls, value: Any) -> "Polynomial":
        """Turns a number into a constant polynomial, and returns a polynomial unchanged."""
        return value if isinstance(value, Polynomial) else cls({ONE: value})

    @property
    def constant(self) -> Any:
        return self.terms.get(ONE, 0.0)

    @property
    def has_exponentials(self) -> bool:
        return any(monomial.exponent for monomial in self.terms)

    def __add__(self, other: Any) -> "Polynomial":
        terms = dict(self.terms)
        for monomial, value in Polynomial.of(other).terms.items():
            terms[monomial] = terms.get(monomial, 0.0) + value
        return Polynomial(terms)

    def __mul__(self, other: Any) -> "Polynomial":
        other = Polynomial.of(other)
        if len(self.terms) * len(other.terms) > _MAX_PRODUCTS:
            raise TooManyTerms
        terms: dict[Monomial, Any] = {}
        for left, left_coefficient in self.terms.items():
            for right, right_coefficient in other.terms.items():
                monomial = left.multiplied_by(right)
                terms[monomial] = terms.get(monomial, 0.0) + left_coefficient * right_coefficient
        return Polynomial(terms)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Polynomial":
        return self * -1.0

    def __sub__(self, other: Any) -> "Polynomial":
        return self + -other

    def __rsub__(self, other: Any) -> "Polynomial":
        return -self + other

    def __truediv__(self, other: Any) -> "Polynomial":
        return self * Polynomial.of(other) ** -1.0

    def __rtruediv__(self, other: Any) -> "Polynomial":
        return self**-1.0 * other

    def __pow__(self, power: Any) -> "Polynomial":
        """Expands a small whole power. Any other power needs the single term c exp(linear form)."""
        power = float(power)
        if power >= 0 and power.is_integer() and power <= _MAX_POWER:
            return math.prod([self] * int(power), start=Polynomial.of(1.0))
        if len(self.terms) != 1 or any(monomial.factors for monomial in self.terms):
            raise TypeError("only a constant or an exponential can be raised to this power")
        ((monomial, value),) = self.terms.items()
        exponent = tuple((variable, weight * power) for variable, weight in monomial.exponent)
        return Polynomial({Monomial((), exponent): np.power(value, power)})

    def __rpow__(self, base: Any) -> "Polynomial":
        """Returns a number raised to this polynomial p, as exp(p log `base`)."""
        return (self * math.log(base)).exp()

    def sqrt(self) -> "Polynomial":
        return self**0.5

    def exp(self) -> "Polynomial":
        """Returns the exponential of an affine polynomial, which is a single term."""
        if self.has_exponentials or any(len(monomial.factors) > 1 for monomial in self.terms):
            raise TypeError("the exponent is not affine")
        slopes = (
            (monomial.factors[0], float(value))
            for monomial, value in self.terms.items()
            if monomial.factors
        )
        return Polynomial({Monomial((), tuple(sorted(slopes))): np.exp(self.constant)})

    def expm1(self) -> "Polynomial":
        return self.exp() - 1.0

    def cosh(self) -> "Polynomial":
        return (self.exp() + (-self).exp()) * 0.5

    def sinh(self) -> "Polynomial":
        return (self.exp() - (-self).exp()) * 0.5

    def __eq__(self, other: object) -> bool:
        """Refuses, since the default False would make a comparison in a formula look constant."""
        raise TypeError("polynomials cannot be compared")

    __hash__ = None  # type: ignore[assignment]


class ExponentialTerm(NamedTuple):
    """The function `coefficient` t^`degree` exp(`rate` t)."""

    coefficient: complex
    rate: complex = 0j
    degree: int = 0


class ExponentialPolynomial:
    """A real exponential polynomial in t. Its complex `terms` come in conjugate pairs.

    Terms with the same rate and degree are added up, and are dropped if they cancel. With
    `is_discrete`, t is a whole number, so frequencies that differ by 2π are the same. The two
    operands of a sum or a product must have the same `is_discrete`. A plain number may be the
    right operand.

    >>> t = ExponentialPolynomial([ExponentialTerm(1, 0, 1)])
    >>> ((t + 1) * (t - 1) - t * t).limit(), (t * -1 + 1).limit()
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

    @classmethod
    def of(
        cls, value: "ExponentialPolynomial | float", is_discrete: bool
    ) -> "ExponentialPolynomial":
        """Turns a number into a constant, and returns an exponential polynomial unchanged."""
        if isinstance(value, ExponentialPolynomial):
            return value
        return cls([ExponentialTerm(value)], is_discrete)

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

    def __add__(self, other: "ExponentialPolynomial | float") -> "ExponentialPolynomial":
        other = self.of(other, self.is_discrete)
        return ExponentialPolynomial(self.terms + other.terms, self.is_discrete)

    def __mul__(self, other: "ExponentialPolynomial | float") -> "ExponentialPolynomial":
        other = self.of(other, self.is_discrete)
        products = (
            ExponentialTerm(
                left.coefficient * right.coefficient,
                self._add_rates(left.rate, right.rate),
                left.degree + right.degree,
            )
            for left in self.terms
            for right in other.terms
        )
        return ExponentialPolynomial(products, self.is_discrete)

    def __sub__(self, other: "ExponentialPolynomial | float") -> "ExponentialPolynomial":
        return self + other * -1.0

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
        """Evaluates the function at one time."""
        values = (
            coefficient * time**degree * cmath.exp(rate * time)
            for coefficient, rate, degree in self.terms
        )
        return complex(sum(values)).real

    def limit(self) -> float:
        """Returns the limit as t grows: ±inf if it diverges, and NaN if it keeps oscillating.

        The terms with the fastest growth, and among them the highest degree, decide. An unbounded
        function diverges only if the steady part of those terms exceeds the amplitude of their
        oscillating part.
        """
        fastest = [
            term for term in self.terms if term.rate.real >= self.growth * (1 - _RATE_TOLERANCE)
        ]
        degree = max((term.degree for term in fastest), default=0)
        leading = [term for term in fastest if term.degree == degree]
        steady_part = float(sum(term.coefficient.real for term in leading if not term.rate.imag))
        amplitude = sum(abs(term.coefficient) for term in leading if term.rate.imag)
        if self.is_bounded:
            return math.nan if amplitude else steady_part
        if abs(steady_part) > amplitude * (1 + CANCELLATION_TOLERANCE):
            return math.copysign(math.inf, steady_part)
        return math.nan

    def square_root_limit(self) -> float:
        """Returns the limit of the square root of a variance, or inf if that is unbounded."""
        return math.sqrt(abs(self.limit())) if self.is_bounded else math.inf
