"""Matrix differential equations, stiff or not, by Radau collocation.

    Y′ = source + left Y + Y right

The three terms may depend on Y, as in a Riccati equation, so long as `left` and `right` are about
the Jacobian. Newton's method on a panel then solves only Sylvester equations, in n³ operations.
SciPy's implicit solvers would treat the n² entries as one dense system, in n⁶. That is done only
for a small equation whose `source` has much of the Jacobian, as when regimes switch fast.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import NumericalFailure
from mfg_tf.numerics.piecewise import (
    DEGREE,
    TOLERANCE,
    Panel,
    Subdivision,
    envelope,
    mixed,
    nodes_in,
)
from mfg_tf.numerics.sylvester import Factors, factors, sylvester_solver

_NODES = np.sort(legendre.legroots([0] * (DEGREE - 1) + [-1, 1]).real)
_NODES[-1] = 1
_INTEGRALS = legendre.legval(_NODES, legendre.legint(np.eye(DEGREE), lbnd=-1)).T / 2
_BUTCHER = _INTEGRALS @ np.linalg.inv(legendre.legvander(_NODES, DEGREE - 1))
_TO_SERIES = np.linalg.inv(chebyshev.chebvander([-1, *_NODES], DEGREE))
_SHIFTS, _MODES = np.linalg.eig(_BUTCHER)
_UPPER = _SHIFTS.imag > 0
"""The others are their conjugates."""
_TO_MODES, _FROM_MODES = np.linalg.inv(_MODES)[_UPPER], 2 * _MODES[:, _UPPER]
_NUDGE = 1e-7


class Terms(NamedTuple):
    source: Array
    left: Array
    right: Array


Equation = Callable[[Array], Callable[[Array], Terms]]
"""From some points, to the function that gives the terms at a Y for each of them."""


class Pole(NumericalFailure):
    """The solution blows up at `point`."""

    def __init__(self, point: float) -> None:
        super().__init__("it blows up")
        self.point = point


class Collocation(Subdivision):
    """Carries `value` along the edges that it is `run` over, and lets it decay at `discount`.

    If it `restarts`, each panel begins at `value` again. If it `is_partial`, its `left` and
    `right` are only a part of the Jacobian.
    """

    gentle = 1.0
    """Up to this width × rate of growth or decay, plain iteration converges fast enough."""
    most_iterations, patience = 40, 4
    most_entries, slow = 300, 12
    """Once a panel takes so many iterations, one with so few entries gets its whole Jacobian."""
    converged = 0.01
    """The share of a panel's tolerance that its iteration may use."""
    pole = 1e6
    """The logarithmic derivative, times the distance from 0, of a solution that is blowing up."""

    def __init__(
        self,
        equation: Equation,
        value: Array,
        discount: float = 0.0,
        tolerance: float = TOLERANCE,
        restarts: bool = False,
        floor: Array | float = 0.0,
        is_partial: bool = False,
    ) -> None:
        super().__init__(self._nearby_rates, tolerance, floor)
        self.equation, self.value, self.discount = equation, value, discount
        self.restarts, self.is_partial, self._is_dense = restarts, is_partial, False
        self._factors: tuple[Factors | None, Factors | None] = None, None

    def _rates(self, terms: Terms, values: Array) -> Array:
        rates = terms.source + terms.left @ values + values @ terms.right
        return rates - self.discount * values if self.discount else rates

    def _nearby_rates(self, points: Array) -> Array:
        """At values that differ a little, so that each is rounded in its own way."""
        values = self.value * (1 + (points / points.max() - 1)[:, None, None] / 1000)
        return self._rates(self.equation(points)(values), values)

    def rounding(self, start: float, end: float, sliver: Array) -> Array:
        return abs(end - start) * super().rounding(start, end, sliver)

    def attempt(self, start: float, end: float) -> Panel | None:
        width, terms_at = abs(end - start), self.equation(nodes_in(start, end, _NODES))
        values, weights = np.repeat(self.value[None], DEGREE, axis=0), width * _BUTCHER
        terms = terms_at(values)
        if not all(np.isfinite(one).all() for one in terms):
            return None
        dense = self._is_dense and self._dense_corrector((start + end) / 2, width)
        correct, least, waited = dense or self._corrector(terms, width), np.inf, 0
        for count in range(self.most_iterations):
            step = correct(self.value - values + mixed(weights, self._rates(terms, values)))
            values, change = values + step, np.abs(step).max(axis=0)
            if (is_review := count % 3 == 1) or not count:
                allowed = self.allowed(values)
            if not math.isfinite(excess := (change / allowed).max()):
                return None
            if excess < least < np.inf:  # What is left, if it goes on contracting so.
                change = change * min(1, 4 * excess / least)
            if excess * min(1, 4 * excess / least if count else 1) < self.converged:
                break
            least, waited = (excess, 0) if excess < least else (least, waited + 1)
            if waited == self.patience:
                break
            if is_review:
                tail = mixed(_TO_SERIES[-1:, 1:], values - self.value)[0]
                if (np.abs(tail) / allowed).max() > max(excess / count, 1e3):
                    break  # It is already plain that the panel is too wide.
            terms = terms_at(values)
        self._is_dense |= self.is_partial and count >= self.slow
        values = np.concatenate([self.value[None], values])
        series = mixed(_TO_SERIES, values - self.value)
        series[0] += self.value
        return Panel.of(series, values, change)

    def _corrector(self, terms: Terms, width: float) -> Callable[[Array], Array]:
        """Newton's step for a panel's residuals, with the Jacobian of its middle."""
        sides = [one[len(one) // 2] for one in terms[1:]]
        if (
            width * (sum(np.abs(one).sum(axis=0).max() for one in sides) + self.discount)
            <= self.gentle
        ):
            return lambda residuals: residuals
        left, right = (
            factors(one, width, old) for one, old in zip(sides, self._factors, strict=True)
        )
        self._factors, shifts = (left, right), 1 / (width * _SHIFTS[_UPPER])
        if width * (left.radius + right.radius + self.discount) <= self.gentle:
            return lambda residuals: residuals
        to_modes = shifts[:, None] * _TO_MODES
        solve = sylvester_solver(shifts + self.discount, left, right)
        return lambda residuals: mixed(_FROM_MODES, solve(mixed(to_modes, residuals))).real

    def _dense_corrector(self, point: float, width: float) -> Callable[[Array], Array] | None:
        """The same with the whole Jacobian, by differences, on the entries that are not 0."""
        from scipy.linalg import lu_factor, lu_solve

        rows, columns = np.nonzero(self.value)
        if not 0 < (count := len(rows)) <= self.most_entries:
            return None
        units = envelope(np.abs(self.value))[rows, columns]
        values = np.repeat(self.value[None], count + 1, axis=0)
        values[np.arange(count), rows, columns] += _NUDGE * units
        rates = self._rates(self.equation(np.array([point]))(values), values)[:, rows, columns]
        if not np.isfinite(jacobian := (rates[:-1] - rates[-1]).T / _NUDGE / units[:, None]).all():
            return None
        shifts = 1 / (width * _SHIFTS[_UPPER])
        factored = [lu_factor(one * np.eye(count) - jacobian) for one in shifts]

        def correct(residuals: Array) -> Array:
            sides = shifts[:, None] * _TO_MODES @ (residuals[:, rows, columns] / units)
            modes = [
                lu_solve(*pair, check_finite=False) for pair in zip(factored, sides, strict=True)
            ]
            residuals[:, rows, columns] = (_FROM_MODES @ modes).real * units
            return residuals

        return correct

    def accept(self, panel: Panel) -> None:
        super().accept(panel)
        self.value = self.value if self.restarts else panel.values[-1]

    def explain(self, start: float, end: float) -> None:
        scaled = self.value / np.abs(self.value).max()
        rates = self._nearby_rates(np.array([start]))[0] / np.abs(self.value).max()
        if start * np.sum(scaled * rates) > self.pole * np.sum(scaled**2):
            raise Pole(start)
