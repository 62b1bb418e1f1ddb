"""Sparse polynomials in numbered variables, whose terms may have a factor exp(linear form).

NumPy applies its arithmetic to arrays of these objects, so a formula that is evaluated on them
gives its own expansion. Any other operation raises a `TypeError` or an `AttributeError`.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

_MOST_PRODUCTS = 20_000
"""Of terms in one multiplication. More would take seconds, and simulation is then the cheaper."""


class TooManyTerms(Exception):
    """An exact calculation would be too large."""


class Monomial(NamedTuple):
    factors: tuple[int, ...] = ()
    """The variables that are multiplied, in rising order and with repeats."""
    exponent: tuple[tuple[int, float], ...] = ()
    """The variables in the exponential factor, each with its weight."""

    def times(self, other: "Monomial") -> "Monomial":
        weights = dict(self.exponent)
        for variable, weight in other.exponent:
            weights[variable] = weights.get(variable, 0.0) + weight
        exponent = tuple(sorted(pair for pair in weights.items() if pair[1]))
        return Monomial(tuple(sorted(self.factors + other.factors)), exponent)


ONE = Monomial()


class Polynomial:
    """Its coefficients are numbers, or arrays of one shape that hold several at once.

    >>> x = Polynomial.linear([(0, 1.0)], 1.0)
    >>> {monomial.factors: value for monomial, value in (x**2 - 1).terms.items()}
    {(0, 0): 1.0, (0,): 2.0}
    """

    def __init__(self, terms: Mapping[Monomial, Any]) -> None:
        self.terms = {monomial: value for monomial, value in terms.items() if np.any(value)}

    @classmethod
    def linear(cls, slopes: Iterable[tuple[int, Any]], constant: Any) -> "Polynomial":
        return cls({Monomial((variable,)): slope for variable, slope in slopes} | {ONE: constant})

    @classmethod
    def of(cls, value: Any) -> "Polynomial":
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
        other, terms = Polynomial.of(other), dict[Monomial, Any]()
        if len(self.terms) * len(other.terms) > _MOST_PRODUCTS:
            raise TooManyTerms
        for first, left in self.terms.items():
            for second, right in other.terms.items():
                monomial = first.times(second)
                terms[monomial] = terms.get(monomial, 0.0) + left * right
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
        power = float(power)
        if power >= 0 and power.is_integer() and power <= 16:
            return math.prod([self] * int(power), start=Polynomial.of(1.0))
        if len(self.terms) != 1 or any(monomial.factors for monomial in self.terms):
            raise TypeError("only a constant or an exponential has such a power")
        ((monomial, value),) = self.terms.items()
        exponent = tuple((variable, weight * power) for variable, weight in monomial.exponent)
        return Polynomial({Monomial((), exponent): np.power(value, power)})

    def __rpow__(self, base: Any) -> "Polynomial":
        return (self * math.log(base)).exp()

    def sqrt(self) -> "Polynomial":
        return self**0.5

    def exp(self) -> "Polynomial":
        if self.has_exponentials or any(len(monomial.factors) > 1 for monomial in self.terms):
            raise TypeError("the exponent is not affine")
        slopes = ((m.factors[0], float(value)) for m, value in self.terms.items() if m.factors)
        return Polynomial({Monomial((), tuple(sorted(slopes))): np.exp(self.constant)})

    def expm1(self) -> "Polynomial":
        return self.exp() - 1.0

    def cosh(self) -> "Polynomial":
        return (self.exp() + (-self).exp()) * 0.5

    def sinh(self) -> "Polynomial":
        return (self.exp() - (-self).exp()) * 0.5

    def __eq__(self, other: object) -> bool:
        """Python's own answer would let a formula's comparison pass for a constant."""
        raise TypeError("polynomials are not compared")

    __hash__ = None  # type: ignore[assignment]
