"""Matrix differential equations, stiff or not, solved by Radau IIA collocation on adaptive panels.

    Y′ = source + left Y + Y right − ρ Y

Y is a matrix and ρ is a discount rate. The terms `source`, `left` and `right` may depend on time.
They may also depend on Y, as in a Riccati equation, as long as X ↦ left X + X right approximates
the Jacobian.

On a panel of width h that starts at Y₀, the values at the Radau nodes solve the stage equations
Y_i = Y₀ + h Σ_j a_ij Y′_j, where a is the Butcher matrix. They are solved by the simplified Newton
method, in the eigenbasis of a, as in Hairer and Wanner, "Solving Ordinary Differential Equations
II". Each Newton step then consists of Sylvester equations, which take n³ operations for an n × n
matrix. SciPy's implicit solvers would treat the n² entries as one dense system, in n⁶ operations.
That is done here only for a small equation whose `source` holds much of the Jacobian, as when
regimes switch fast.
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
    AdaptiveChebyshev,
    Panel,
    envelope,
    linear_combinations,
    nodes_in_panel,
)
from mfg_tf.numerics.sylvester import Factorisation, factorise, multi_shift_sylvester_solver

# The Radau nodes on [−1, 1] are the roots of a difference of two consecutive Legendre polynomials.
_NODES = np.sort(legendre.legroots([0] * (DEGREE - 1) + [-1, 1]).real)
_NODES[-1] = 1
# a_ij is the integral up to node i of the polynomial that is 1 at node j and 0 at the other nodes.
_INTEGRALS = legendre.legval(_NODES, legendre.legint(np.eye(DEGREE), lbnd=-1)).T / 2
_BUTCHER = _INTEGRALS @ np.linalg.inv(legendre.legvander(_NODES, DEGREE - 1))
_VALUES_TO_SERIES = np.linalg.inv(chebyshev.chebvander([-1, *_NODES], DEGREE))
"""Maps the values at a panel's start and at its Radau nodes to a Chebyshev series."""
_EIGENVALUES, _EIGENVECTORS = np.linalg.eig(_BUTCHER)
_UPPER_HALF = _EIGENVALUES.imag > 0
"""The eigenvalues come in conjugate pairs, so one of each pair is solved for, and then doubled."""
_TO_EIGENBASIS = np.linalg.inv(_EIGENVECTORS)[_UPPER_HALF]
_FROM_EIGENBASIS = 2 * _EIGENVECTORS[:, _UPPER_HALF]
_DIFFERENCE_WIDTH = 1e-7
"""The relative width of a finite difference, which balances rounding against curvature."""
_NONSTIFF_LIMIT = 1.0
"""Picard iteration needs no factorisation, and converges fast enough as long as a panel's width
times the fastest rate of growth or decay is at most this limit."""
_MAX_ITERATIONS = 40
"""A panel that needs more iterations is cheaper to bisect."""
_MAX_STALLED_ITERATIONS = 4
"""The iteration gives up after so many steps in a row that are no smaller than an earlier step."""
_SLOW_ITERATIONS = 12
"""Once a panel has taken so many iterations with a partial Jacobian, later ones use the dense
Jacobian. That costs more to factorise, and needs fewer iterations."""
_MAX_DENSE_ENTRIES = 300
"""The most unknowns for a dense Jacobian, whose cost grows with the cube of their number."""
_ITERATION_TOLERANCE = 0.01
"""The fraction of a panel's allowed error that may be left by its iteration."""
_CONTRACTION_MARGIN = 4
"""The next step is predicted from the ratio of the last ones, times this margin. A larger margin is
safer if the convergence is uneven, and costs more iterations."""
_HOPELESS_TAIL = 1e3
"""A last coefficient of so many times the allowed error shows that a panel is too wide, and ends
its iteration early. A smaller value would abandon panels that might yet fit."""
_POLE_THRESHOLD = 1e6
"""A solution blows up at s if s times the logarithmic derivative of its norm exceeds this. At a
distance d from a simple pole, that product is s / d."""


class Terms(NamedTuple):
    """The right side `source` + `left` Y + Y `right` of an equation for a matrix Y."""

    source: Array
    left: Array
    right: Array


TermsAtPoints = Callable[[Array], Callable[[Array], Terms]]
"""An equation. Given some points, it returns a function from the values of Y there to the terms.
So whatever does not depend on Y is computed only once for a panel."""


class Pole(NumericalFailure):
    """The solution blows up at `point`."""

    def __init__(self, point: float) -> None:
        super().__init__("its solution blows up")
        self.point = point


class RadauCollocation(AdaptiveChebyshev):
    """Integrates an `equation` from an initial `value`, along the edges that are passed to `run`.

    The derivative is taken in the direction of travel, whether the edges increase or decrease, and
    `discount` is ρ. With `restarts`, every panel starts again from `value`. If `value` is the
    identity, the result on each panel is then that panel's transition matrix. `is_partial` says
    that `left` and `right` are only a part of the Jacobian.

    The base class supplies `run`, which bisects each panel until its Chebyshev series is accurate.
    The `tolerance` of that test is relative to the size of an entry of Y plus the `floor`.
    """

    def __init__(
        self,
        equation: TermsAtPoints,
        value: Array,
        discount: float = 0.0,
        tolerance: float = TOLERANCE,
        restarts: bool = False,
        floor: Array | float = 0.0,
        is_partial: bool = False,
    ) -> None:
        super().__init__(self._nearby_derivatives, tolerance, floor)
        self.equation = equation
        self.value = value
        self.discount = discount
        self.restarts = restarts
        self.is_partial = is_partial
        self._uses_dense_jacobian = False
        self._factorisations: tuple[Factorisation | None, Factorisation | None] = None, None

    def _derivatives(self, terms: Terms, values: Array) -> Array:
        """Returns Y′ at the `values` of Y, both as `[points, rows, columns]`."""
        derivatives = terms.source + terms.left @ values + values @ terms.right
        return derivatives - self.discount * values if self.discount else derivatives

    def _nearby_derivatives(self, points: Array) -> Array:
        """Returns Y′ near the current value, from which rounding noise is estimated.

        The value is perturbed a little at each point, so that each result is rounded differently.
        """
        values = self.value * (1 + (points / points.max() - 1)[:, None, None] / 1000)
        return self._derivatives(self.equation(points)(values), values)

    def rounding_noise(self, start: float, end: float, sliver: Array) -> Array:
        """Returns the rounding noise in Y′ at the nodes `sliver`, times the panel's width."""
        return abs(end - start) * super().rounding_noise(start, end, sliver)

    def fit_panel(self, start: float, end: float) -> Panel | None:
        """Solves the stage equations of one panel, or returns None if the iteration overflows.

        The error that the iteration leaves is added to the panel's, so that a panel on which it
        does not converge is bisected.
        """
        width = abs(end - start)
        terms_at = self.equation(nodes_in_panel(start, end, _NODES))
        values = np.repeat(self.value[None], DEGREE, axis=0)
        stage_weights = width * _BUTCHER
        terms = terms_at(values)
        if not all(np.isfinite(term).all() for term in terms):
            return None
        solve_newton = None
        if self._uses_dense_jacobian:
            solve_newton = self._dense_newton_solver((start + end) / 2, width)
        solve_newton = solve_newton or self._sylvester_newton_solver(terms, width)
        smallest_step, stalled_iterations = np.inf, 0
        for iteration in range(_MAX_ITERATIONS):
            integrals = linear_combinations(stage_weights, self._derivatives(terms, values))
            step = solve_newton(self.value - values + integrals)
            values = values + step
            iteration_error = np.abs(step).max(axis=0)
            # To save time, the allowed error and the series are updated in every third iteration.
            is_review = iteration % 3 == 1
            if is_review or not iteration:
                allowed = self.allowed_error(values)
            relative_step = (iteration_error / allowed).max()
            if not math.isfinite(relative_step):
                return None
            # The error that remains is estimated from the step and the rate of contraction.
            contraction = (
                min(1, _CONTRACTION_MARGIN * relative_step / smallest_step) if iteration else 1
            )
            iteration_error *= contraction
            if relative_step * contraction < _ITERATION_TOLERANCE:
                break
            if relative_step < smallest_step:
                smallest_step, stalled_iterations = relative_step, 0
            else:
                stalled_iterations += 1
            if stalled_iterations == _MAX_STALLED_ITERATIONS:
                break
            if is_review:
                tail = linear_combinations(_VALUES_TO_SERIES[-1:, 1:], values - self.value)[0]
                # The last coefficient must also be large beside the step, which may yet change it.
                if (np.abs(tail) / allowed).max() > max(relative_step / iteration, _HOPELESS_TAIL):
                    break
            terms = terms_at(values)
        if self.is_partial and iteration >= _SLOW_ITERATIONS:
            self._uses_dense_jacobian = True
        values = np.concatenate([self.value[None], values])
        # The start is taken out and put back, so that its rounding spoils no high coefficient.
        series = linear_combinations(_VALUES_TO_SERIES, values - self.value)
        series[0] += self.value
        return Panel.from_series(series, values, iteration_error)

    def _sylvester_newton_solver(self, terms: Terms, width: float) -> Callable[[Array], Array]:
        """Returns the map from the stage residuals to Newton's step.

        The Jacobian is frozen at the middle of the panel. If the panel is not stiff, the map is
        the identity, which gives Picard iteration. Stiffness is judged first by norms, which are
        cheap, and then by spectral radii.
        """
        matrices = [matrix[len(matrix) // 2] for matrix in (terms.left, terms.right)]
        norms = sum(np.abs(matrix).sum(axis=0).max() for matrix in matrices)
        if width * (norms + self.discount) <= _NONSTIFF_LIMIT:
            return lambda residuals: residuals
        left, right = (
            factorise(matrix, width, previous)
            for matrix, previous in zip(matrices, self._factorisations, strict=True)
        )
        self._factorisations = left, right
        radii = left.spectral_radius + right.spectral_radius
        if width * (radii + self.discount) <= _NONSTIFF_LIMIT:
            return lambda residuals: residuals
        # For an eigenvalue λ of a, Newton's equation (I − h λ J) X = R with the Jacobian J becomes
        # (s I − J) X = s R, where the shift s is 1 / (h λ).
        shifts = 1 / (width * _EIGENVALUES[_UPPER_HALF])
        to_eigenbasis = shifts[:, None] * _TO_EIGENBASIS
        solve = multi_shift_sylvester_solver(shifts + self.discount, left, right)

        def newton_step(residuals: Array) -> Array:
            solutions = solve(linear_combinations(to_eigenbasis, residuals))
            return linear_combinations(_FROM_EIGENBASIS, solutions).real

        return newton_step

    def _dense_newton_solver(self, point: float, width: float) -> Callable[[Array], Array] | None:
        """Returns the map from the stage residuals to Newton's step, with the whole Jacobian.

        The Jacobian is found by finite differences at `point`, in the nonzero entries of Y. The
        result is None if there are none or too many of those, or if the Jacobian is not finite.
        """
        from scipy.linalg import lu_factor, lu_solve

        rows, columns = np.nonzero(self.value)
        count = len(rows)
        if not 0 < count <= _MAX_DENSE_ENTRIES:
            return None
        scales = envelope(np.abs(self.value))[rows, columns]
        values = np.repeat(self.value[None], count + 1, axis=0)  # The last is not perturbed.
        values[np.arange(count), rows, columns] += _DIFFERENCE_WIDTH * scales
        terms = self.equation(np.array([point]))(values)
        derivatives = self._derivatives(terms, values)[:, rows, columns]
        jacobian = (derivatives[:-1] - derivatives[-1]).T / _DIFFERENCE_WIDTH / scales[:, None]
        if not np.isfinite(jacobian).all():
            return None
        shifts = 1 / (width * _EIGENVALUES[_UPPER_HALF])
        lu_factors = [lu_factor(shift * np.eye(count) - jacobian) for shift in shifts]

        def newton_step(residuals: Array) -> Array:
            right_sides = shifts[:, None] * _TO_EIGENBASIS @ (residuals[:, rows, columns] / scales)
            solutions = [
                lu_solve(lu, right_side, check_finite=False)
                for lu, right_side in zip(lu_factors, right_sides, strict=True)
            ]
            residuals[:, rows, columns] = (_FROM_EIGENBASIS @ solutions).real * scales
            return residuals

        return newton_step

    def accept(self, panel: Panel) -> None:
        """Records a finished panel, whose last value starts the next one unless `restarts`."""
        super().accept(panel)
        if not self.restarts:
            self.value = panel.values[-1]

    def diagnose_failure(self, start: float) -> None:
        """Raises `Pole` if the norm of the solution is growing without bound at `start`."""
        largest = np.abs(self.value).max()  # Dividing by it keeps the squares from overflowing.
        scaled = self.value / largest
        derivative = self._nearby_derivatives(np.array([start]))[0] / largest
        if start * np.sum(scaled * derivative) > _POLE_THRESHOLD * np.sum(scaled**2):
            raise Pole(start)
