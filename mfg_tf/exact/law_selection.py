"""Chooses the class that computes the population's moments under an affine feedback.

A *law* is an affine game, a feedback, and the moments of a population that plays it. Its class
depends on the game's *clock*, which is the kind of time in which it is solved. It also depends on
whether the moments of the mean m and of x − m, for a player's state x, must be solved jointly, as
with regimes, jumps or noise that multiplies a state:

- On time steps or in continuous time it is `Law`, or `JointMomentLaw` if they are joint.
- With an infinite horizon it is `OccupationMeasure`, or if they are joint `JointMomentOccupation`.
  These describe the discounted occupation measure, which is the population's distribution at a
  random time whose density decays at the discount rate.
- If a mean square under that measure is infinite but the cost is not, it is a `GrowingOccupation`.

The other functions here give the law of one stationary feedback on another clock, or at another
discount rate, as the vanishing discount method needs.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from typing import TypeGuard

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import NumericalFailure
from mfg_tf.exact.affine_game import AffineGame, FeedbackGains
from mfg_tf.exact.clocks import ContinuousClock, GridClock, StationaryClock
from mfg_tf.exact.coupled_lyapunov import JointMomentLaw
from mfg_tf.exact.law import Law
from mfg_tf.exact.occupation import (
    AdditiveGrowth,
    GrowingOccupation,
    JointMomentGrowth,
    JointMomentOccupation,
    OccupationMeasure,
)
from mfg_tf.language.algebra import NotPolynomial, Sorter
from mfg_tf.language.formulas import OWN, VARIANCES, Formula
from mfg_tf.numerics.discount_extrapolation import vanishing_rates
from mfg_tf.quadratic.affinity import MEAN_FIELD, is_polynomial
from mfg_tf.quadratic.form import Form


def law_of(game: AffineGame, feedback: FeedbackGains) -> Law:
    """Returns the law of a population that plays the `feedback`, on the game's own clock."""
    if isinstance(game.clock, StationaryClock):
        return stationary_law(game, feedback)
    law_class = JointMomentLaw if game.form.needs_joint_moments else Law
    return law_class(game, feedback)


def stationary_law(game: AffineGame, feedback: FeedbackGains) -> OccupationMeasure:
    """Returns the discounted occupation measure of a constant `feedback`.

    It is a `GrowingOccupation` if a mean square outgrows the discount while the cost stays finite.
    """
    form = game.form
    law_class = JointMomentOccupation if form.needs_joint_moments else OccupationMeasure
    law = law_class(game, feedback)
    # Growth is supported only with a discount, and only if no formula uses Var or Std.
    if not form.discount or form.variances or _has_finite_mean_square(law):
        return law
    growing: GrowingOccupation
    if game.has_additive_noise:
        growing = AdditiveGrowth(game, feedback)
    else:
        growing = JointMomentGrowth(game, feedback)
    return growing if growing.has_finite_cost else law


def _has_finite_mean_square(law: OccupationMeasure) -> bool:
    """Whether the discount outweighs the growth of the second moments of m and of x − m."""
    spectrum_decides = law.form.needs_joint_moments or law.game.has_additive_noise
    if spectrum_decides or not law.spectrum.is_stable:
        return law.spectrum.is_stable
    # This law's spectrum leaves out a common noise that multiplies the means. Solving for the
    # covariance fails if that noise makes it infinite.
    try:
        _ = law.covariance
    except NumericalFailure:
        return False
    return True


def has_cost_from_two_moments(form: Form) -> bool:
    """Tells whether the occupation measure's first two moments determine the expected cost.

    In every regime, the cost must be quadratic in the means and linear in the variances, and the
    common noise must be affine.
    """
    for regime in form.in_regimes:
        costs = regime.mean_costs[0]  # The running costs of a player who is at the means.
        if not (is_polynomial(costs, 2) and is_polynomial(regime.common_noise, 1)):
            return False
        if not is_linear_in_variances(costs.formula):
            return False
    return True


def is_linear_in_variances(cost: Formula) -> bool:
    """Tells whether a cost is affine in the variances, with slopes free of states and controls."""
    try:
        # This sorts the cost's terms by their degree in the variances, and keeps degree 1.
        linear = Sorter(frozenset({VARIANCES}), 1)(cost).get(1)
    except NotPolynomial:
        return False
    # `reads` holds the kinds of variable on which those terms depend.
    return linear is None or linear.reads.isdisjoint(MEAN_FIELD | OWN)


def occupation_of(law: Law) -> OccupationMeasure:
    """Returns the discounted occupation measure of a law whose feedback does not depend on time."""
    return stationary_law(AffineGame.stationary(law.form), _initial_feedback(law))


def _initial_feedback(law: Law) -> FeedbackGains:
    """Returns the constant feedback whose gains are those of the `law` at time 0."""
    return FeedbackGains.constant(*law.feedback.at_first(law.first_instant))


def law_for_costs(law: Law) -> Law:
    """Returns the moments from which costs and values are computed, over the game's whole horizon.

    With an infinite horizon they are those of the discounted occupation measure.
    """
    return occupation_of(law) if law.form.horizon.is_infinite else law


def law_over_time(law: Law, horizon: float) -> Law:
    """Returns the law under the same stationary feedback at each time from 0 to `horizon`."""
    form = law.form.until(horizon)
    feedback = _initial_feedback(law)
    clock = (
        GridClock(horizon, round(horizon))
        if form.is_discrete_time
        else ContinuousClock(np.array([0, horizon]))
    )
    tabulated = FeedbackGains(*(clock.tabulate(curve, []) for curve in feedback))
    return law_of(AffineGame(form, clock), tabulated)


def with_transition(law: OccupationMeasure) -> OccupationMeasure:
    """Returns an occupation measure that gives weight to the transition from the initial state.

    A discounted one already does. With no discount the measure is the long-run distribution, which
    may be a single point, at which an error in the feedback would not show. So it is given a
    discount rate of one over the relaxation time, which is the slowest decaying mode's time scale.
    """
    return law if law.form.discount else with_discount(law, 1 / law.spectrum.relaxation)


def with_discount(law: Law, discount: float) -> OccupationMeasure:
    """Returns the occupation measure of the same constant feedback, at another discount rate."""
    return stationary_law(AffineGame.stationary(replace(law.form, discount=discount)), law.feedback)


def has_average_cost(law: Law) -> TypeGuard[OccupationMeasure]:
    """Whether the law is that of an infinite horizon with no discount."""
    return isinstance(law, OccupationMeasure) and not law.form.discount


def discounted_laws(law: OccupationMeasure) -> Iterator[OccupationMeasure]:
    """Yields the occupation measures of an undiscounted law's feedback, at falling discount rates.

    The vanishing discount method extrapolates a function of them to the rate 0.
    """
    return (with_discount(law, rate) for rate in vanishing_rates(1 / law.spectrum.relaxation))


def along_vanishing_discount(
    law: OccupationMeasure,
    function: Callable[[OccupationMeasure], Array],
    skip: int = 0,
    count: int = 100,
) -> Iterator[Array]:
    """Evaluates `function` at up to `count` decreasing discount rates, after the first `skip`.

    The sequence ends early at a rate that cannot be told from the rounding of the eigenvalues.
    """
    laws = islice(discounted_laws(law), skip, skip + count)
    yield function(next(laws))
    with contextlib.suppress(NumericalFailure):
        yield from map(function, laws)
