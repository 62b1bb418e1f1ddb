"""Undiscounted infinite horizons, by the vanishing discount method.

Let J(ρ) be the cost of a feedback at the discount rate ρ. Its long-run average cost is the Abel
limit of ρ J(ρ) as ρ → 0. That holds even if the population has no stationary law, as when its mean
is a random walk or the regimes are periodic. If the average is 0, the limit of J(ρ) itself is the
total cost. Best responses are found as limits in the same way. Each limit is extrapolated from a
decreasing sequence of discount rates.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import TypeGuard

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import NumericalFailure
from mfg_tf.exact.algebraic_clock import ConstantCurve, OccupationMeasure, StationaryClock
from mfg_tf.exact.clocks import Curve
from mfg_tf.exact.law import Law
from mfg_tf.exact.law_selection import with_discount
from mfg_tf.numerics.discount_extrapolation import extrapolated_limit, vanishing_rates
from mfg_tf.verdict.affine.best_responses import ResponseMatrices, best_responses_to
from mfg_tf.verdict.affine.costs import exact_costs

_ROUNDING = 1e-13
"""An average cost below this share of the cost rate during the transition is reported as 0."""


def has_average_cost(law: Law) -> TypeGuard[OccupationMeasure]:
    """Whether the law is that of an infinite horizon with no discount."""
    return isinstance(law, OccupationMeasure) and not law.form.discount


def expected_costs(law: Law) -> Array:
    """The exact costs `[1, populations]` on any horizon, for a law that `has_exact_cost`.

    With no discount they are long-run averages, and an average that keeps growing is infinite.
    """
    if not has_average_cost(law):
        return exact_costs(law)
    discounted = next(_discounted_laws(law))
    floor = _ROUNDING * _cost_rate_scale(discounted)
    if law.pace.settles:
        averages = exact_costs(law)
    else:
        rates = list(_along_vanishing_discount(law, _cost_rates))
        limit = extrapolated_limit(rates)
        averages = np.where(limit.exists(1e4 * floor), limit.value, np.copysign(np.inf, rates[-1]))
    rounding = _ROUNDING * (np.abs(_cost_rates(discounted)) + 100 * floor)
    return np.where(np.abs(averages) <= rounding, 0.0, averages)


def total_costs(law: OccupationMeasure) -> Array:
    """The undiscounted total costs `[populations]`, with NaN where the total does not converge."""
    floor = 1e4 * _ROUNDING * _cost_rate_scale(next(_discounted_laws(law))) * law.pace.relaxation
    limit = extrapolated_limit(_along_vanishing_discount(law, exact_costs))
    totals = np.where(np.abs(limit.value) <= _ROUNDING * floor, 0.0, limit.value)
    return np.where(limit.exists(floor), totals, np.nan)[0]


def added_variance(law: Law, mean_field: Law) -> float:
    """The time average of the mean's total variance under `law`, less that under `mean_field`.

    The result is infinite if the difference keeps growing, as when the mean of finitely many
    players is a random walk.
    """

    def difference(first: Law, second: Law) -> Array:
        instants, weights = first.clock.quadrature(first.curves)
        variances = np.einsum("kii->k", first.covariance(instants) - second.covariance(instants))
        return np.array([weights @ variances / weights.sum()])

    def discounted_difference(discounted: OccupationMeasure) -> Array:
        return difference(discounted, with_discount(mean_field, discounted.form.discount))

    if not has_average_cost(law) or law.pace.settles:
        return float(difference(law, mean_field)[0])
    limit = extrapolated_limit(_along_vanishing_discount(law, discounted_difference))
    return float(np.where(limit.exists(), limit.value, np.inf)[0])


def _discounted_laws(law: OccupationMeasure) -> Iterator[OccupationMeasure]:
    return (with_discount(law, rate) for rate in vanishing_rates(1 / law.pace.relaxation))


def _along_vanishing_discount(
    law: OccupationMeasure,
    function: Callable[[OccupationMeasure], Array],
    skip: int = 0,
    count: int = 100,
) -> Iterator[Array]:
    """Evaluates `function` at up to `count` decreasing discount rates, after the first `skip`.

    The sequence ends early at a rate that cannot be told from the rounding of the eigenvalues.
    """
    laws = islice(_discounted_laws(law), skip, skip + count)
    yield function(next(laws))
    with contextlib.suppress(NumericalFailure):
        yield from map(function, laws)


def _cost_rates(law: OccupationMeasure) -> Array:
    """ρ J(ρ), where in discrete time ρ is replaced by its counterpart for one step."""
    assert isinstance(law.clock, StationaryClock)
    return law.clock.discrete_discount_rate * exact_costs(law)


def _cost_rate_scale(law: OccupationMeasure) -> float:
    """Roughly the cost rate xᵀM x + αᵀN α if no terms cancelled, which scales the rounding."""
    instants = law.game.end
    variances = (law.spread(instants) + law.covariance(instants))[0].diagonal()
    sizes = np.abs(law.mean(instants)[0, :, 0]) + np.append(np.sqrt(np.abs(variances)), 0)
    rates = []
    for regime_law in law.cases:
        matrices = regime_law.game.matrices(instants)
        (M,), (N,) = np.abs(matrices.M), np.abs(matrices.N)
        (gain,), (mean_gain,) = (np.abs(curve(instants)) for curve in regime_law.feedback)
        controls = gain @ sizes[:-1] + mean_gain @ sizes
        rates.append(sizes[:-1] @ M @ sizes[:-1] + controls @ N @ controls)
    return float(max(rates))


def limit_responses(law: OccupationMeasure) -> list["LimitResponses"]:
    """The limit of the best responses as the discount vanishes, with one item for each regime.

    They need less accuracy than a cost does, so they are extrapolated from fewer discount rates.
    """
    shapes: list[tuple[int, ...]] = []

    def flattened_responses(discounted: OccupationMeasure) -> Array:
        """Packs all the matrices of each regime into one row, and records their `shapes`."""
        instants = discounted.game.end
        rows = []
        for responses in best_responses_to(discounted):
            matrices = [
                *responses.best(instants),
                responses.control_weights(instants),
                responses.newton_step()[0](instants),
            ]
            defection = responses.defection(instants)
            if defection is not None:
                matrices.append(defection)
            shapes[:] = [matrix.shape[1:] for matrix in matrices]
            rows.append(np.concatenate([matrix.ravel() for matrix in matrices]))
        return np.array(rows)

    limit = extrapolated_limit(_along_vanishing_discount(law, flattened_responses, skip=2, count=5))
    ends = np.cumsum([np.prod(shape) for shape in shapes])[:-1]
    return [
        LimitResponses(
            [ConstantCurve(matrix) for matrix in map(np.reshape, np.split(row, ends), shapes)]
        )
        for row in limit.value
    ]


class LimitResponses:
    """`AffineResponses` that are constant in time.

    The `matrices` are the fields of `ResponseMatrices`, the control weights, Newton's step, and
    last the defection if there is a planner.
    """

    def __init__(self, matrices: Sequence[Curve]) -> None:
        n_fields = len(ResponseMatrices._fields)
        self._response = matrices[:n_fields]
        self._weights, self._newton_step, *self._defection = matrices[n_fields:]
        self.curves: list[Curve] = []

    def best(self, instants: Array) -> ResponseMatrices:
        return ResponseMatrices(*(matrix(instants) for matrix in self._response))

    def defection(self, instants: Array) -> Array | None:
        return self._defection[0](instants) if self._defection else None

    def control_weights(self, instants: Array) -> Array:
        return self._weights(instants)

    def newton_step(self) -> tuple[Curve, list[Curve]]:
        return self._newton_step, []
