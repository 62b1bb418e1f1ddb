"""Symbolic arithmetic on sparse polynomials, whose terms may have an exponential factor.

In variables z₀, z₁, …, each term is a coefficient times a monomial such as z₀² z₃ exp(a z₁ + b z₂),
where a and b are numbers.

NumPy applies arithmetic, `exp`, `sqrt` and the like to arrays of these objects by calling their
methods. So evaluating a formula on them expands it into such terms, by operator overloading. An
operation whose result would not have this form raises a `TypeError` or an `AttributeError`.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

_MAX_PRODUCTS = 20_000
"""The most pairs of terms in one multiplication. More would take seconds, and it is then cheaper
to simulate the quantity than to expand it."""
_MAX_POWER = 16
"""The highest power that is expanded, by repeated multiplication."""


class TooManyTerms(Exception):
    """An exact calculation would have too many terms to finish quickly."""


class Monomial(NamedTuple):
    """A product of variables, times the exponential of a linear form in the variables."""

    factors: tuple[int, ...] = ()
    """The indices of the variables that are multiplied, in increasing order and with repeats."""
    exponent: tuple[tuple[int, float], ...] = ()
    """The linear form in the exponential, as pairs of a variable's index and its weight."""

    def times(self, other: "Monomial") -> "Monomial":
        weights = dict(self.exponent)
        for variable, weight in other.exponent:
            weights[variable] = weights.get(variable, 0.0) + weight
        exponent = tuple(sorted((index, weight) for index, weight in weights.items() if weight))
        return Monomial(tuple(sorted(self.factors + other.factors)), exponent)


ONE = Monomial()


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
                monomial = left.times(right)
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
        """Expands a small whole power. Any other needs a single term c exp(linear form)."""
        power = float(power)
        if power >= 0 and power.is_integer() and power <= _MAX_POWER:
            return math.prod([self] * int(power), start=Polynomial.of(1.0))
        if len(self.terms) != 1 or any(monomial.factors for monomial in self.terms):
            raise TypeError("only a constant or an exponential can be raised to this power")
        ((monomial, value),) = self.terms.items()
        exponent = tuple((variable, weight * power) for variable, weight in monomial.exponent)
        return Polynomial({Monomial((), exponent): np.power(value, power)})

    def __rpow__(self, base: Any) -> "Polynomial":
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
