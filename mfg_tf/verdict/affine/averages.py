"""Costs and best replies with no discount, as the limits of those with a vanishing one.

With J(ρ) the discounted cost of a feedback, its long-run average cost is the limit of ρ J(ρ). That
holds even if the population never settles, as when its mean is a random walk or the regimes are
periodic. If the average is 0, the limit of J(ρ) itself is the total cost.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import NumericalFailure
from mfg_tf.exact.algebraic_clock import Constant, Occupation, Steady
from mfg_tf.exact.clocks import Curve
from mfg_tf.exact.law import Law
from mfg_tf.exact.law_selection import with_discount
from mfg_tf.numerics.vanishing import limit_of, vanishing_rates
from mfg_tf.verdict.affine.costs import exact_costs
from mfg_tf.verdict.affine.replies import Replies, Reply

_ROUNDING = 1e-13
"""An average under this share of the rate at which the transition costs is 0."""


def is_average(law: Law) -> bool:
    """Whether its cost is a long-run average."""
    return isinstance(law, Occupation) and not law.form.discount


def expected_costs(law: Law) -> Array:
    """`[1, populations]`, if the law `has_exact_cost`. An average that grows is infinite."""
    if not (isinstance(law, Occupation) and is_average(law)):
        return exact_costs(law)
    first = next(_discounted(law))
    floor = _ROUNDING * _uncancelled_rate(first)
    if law.pace.settles:
        averages = exact_costs(law)
    else:
        rates = list(_along_vanishing_discount(law, _cost_rates))
        limit = limit_of(rates)
        averages = np.where(limit.exists(1e4 * floor), limit.value, np.copysign(np.inf, rates[-1]))
    rounding = _ROUNDING * (np.abs(_cost_rates(first)) + 100 * floor)
    return np.where(np.abs(averages) <= rounding, 0.0, averages)


def total_costs(law: Occupation) -> Array:
    """`[populations]`, with no discount. It is NaN for any whose total does not converge."""
    floor = 1e4 * _ROUNDING * _uncancelled_rate(next(_discounted(law))) * law.pace.relaxation
    limit = limit_of(_along_vanishing_discount(law, exact_costs))
    totals = np.where(np.abs(limit.value) <= _ROUNDING * floor, 0.0, limit.value)
    return np.where(limit.exists(floor), totals, np.nan)[0]


def added_variance(law: Law, limit: Law) -> float:
    """The mean's variance under `law` less that under `limit`, as an average over time.

    It is infinite if it keeps growing, as when the mean of a finite flock is a random walk.
    """

    def added(own: Law, other: Law) -> Array:
        at, weights = own.clock.quadrature(own.curves)
        variances = np.einsum("kii->k", own.covariance(at) - other.covariance(at))
        return np.array([weights @ variances / weights.sum()])

    if not (isinstance(law, Occupation) and is_average(law)) or law.pace.settles:
        return float(added(law, limit)[0])
    found = limit_of(
        _along_vanishing_discount(
            law, lambda own: added(own, with_discount(limit, own.form.discount))
        )
    )
    return float(np.where(found.exists(), found.value, np.inf)[0])


def _discounted(law: Occupation) -> Iterator[Occupation]:
    return (with_discount(law, rate) for rate in vanishing_rates(1 / law.pace.relaxation))


def _along_vanishing_discount(
    law: Occupation, function: Callable[[Occupation], Array], skipped: int = 0, most: int = 100
) -> Iterator[Array]:
    """It ends early at a discount that cannot be told from the rounding of the roots."""
    laws = islice(_discounted(law), skipped, skipped + most)
    yield function(next(laws))
    with contextlib.suppress(NumericalFailure):
        yield from map(function, laws)


def _cost_rates(law: Occupation) -> Array:
    assert isinstance(law.clock, Steady)
    return law.clock.leak * exact_costs(law)


def _uncancelled_rate(law: Occupation) -> float:
    """About what the players' own squares would cost in a unit of time, if no terms cancelled."""
    at, rates = law.game.end, []
    variances = (law.spread(at) + law.covariance(at))[0].diagonal()
    sizes = np.abs(law.mean(at)[0, :, 0]) + np.append(np.sqrt(np.abs(variances)), 0)
    for case in law.cases:
        (M,), (N,) = np.abs(case.game.matrices(at).M), np.abs(case.game.matrices(at).N)
        (gain,), (mean_gain,) = (np.abs(curve(at)) for curve in case.feedback)
        controls = gain @ sizes[:-1] + mean_gain @ sizes
        rates.append(sizes[:-1] @ M @ sizes[:-1] + controls @ N @ controls)
    return float(max(rates))


def limit_replies(
    law: Occupation, replies_to: Callable[[Law], Sequence[Replies]]
) -> list["LimitReplies"]:
    """In each regime. They need less accuracy than a cost does, so they take fewer discounts."""
    shapes: list[tuple[int, ...]] = []

    def flattened(discounted: Occupation) -> Array:
        at, rows = discounted.game.end, []
        for replies in replies_to(discounted):
            parts = [*replies.best(at), replies.weights(at), replies.newton_step()[0](at)]
            defection = replies.defection(at)
            parts += [] if defection is None else [defection]
            shapes[:] = [part.shape[1:] for part in parts]
            rows.append(np.concatenate([part.ravel() for part in parts]))
        return np.array(rows)

    limit = limit_of(_along_vanishing_discount(law, flattened, skipped=2, most=5))
    ends = np.cumsum([np.prod(shape) for shape in shapes])[:-1]
    return [
        LimitReplies(list(map(Constant, map(np.reshape, np.split(row, ends), shapes))))
        for row in limit.value
    ]


class LimitReplies:
    """`Replies` that are constant: a `Reply`'s parts, the weights, Newton's step, any defection."""

    def __init__(self, parts: Sequence[Curve]) -> None:
        count = len(Reply._fields)
        self._reply, (self._weights, self._step, *self._defection) = parts[:count], parts[count:]
        self.curves: list[Curve] = []

    def best(self, at: Array) -> Reply:
        return Reply(*(part(at) for part in self._reply))

    def defection(self, at: Array) -> Array | None:
        return self._defection[0](at) if self._defection else None

    def weights(self, at: Array) -> Array:
        return self._weights(at)

    def newton_step(self) -> tuple[Curve, list[Curve]]:
        return self._step, []
