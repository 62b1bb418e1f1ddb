"""The law that goes with a feedback, in whichever kind of game and time."""

from dataclasses import replace

import numpy as np

from mfg_tf.base.errors import NumericalFailure
from mfg_tf.exact.affine_game import AffineGame, Feedback
from mfg_tf.exact.algebraic_clock import Constant, Occupation, Steady
from mfg_tf.exact.clocks import Continuum, Grid
from mfg_tf.exact.growth import AdditiveGrowth, GrowingOccupation, MixedGrowth
from mfg_tf.exact.joint_moments import MixedLaw, MixedOccupation
from mfg_tf.exact.law import Law
from mfg_tf.language.algebra import NotPolynomial, Sorter
from mfg_tf.language.formulas import OWN, VARIANCES, Formula
from mfg_tf.quadratic.affinity import MOVING, is_polynomial
from mfg_tf.quadratic.form import Form


def law_of(game: AffineGame, feedback: Feedback) -> Law:
    if isinstance(game.clock, Steady):
        return stationary_law(game, feedback)
    return (MixedLaw if game.form.needs_joint_moments else Law)(game, feedback)


def stationary_law(game: AffineGame, feedback: Feedback) -> Occupation:
    """It is a `GrowingOccupation` if a mean square outgrows the discount at a finite cost."""
    form = game.form
    law = (MixedOccupation if form.needs_joint_moments else Occupation)(game, feedback)
    if not form.discount or form.variances or _has_finite_mean_square(law):
        return law
    growing: GrowingOccupation
    if game.has_additive_noise and not form.needs_joint_moments:
        growing = AdditiveGrowth(game, feedback)
    else:
        growing = MixedGrowth(game, feedback)
    return growing if growing.has_finite_cost else law


def _has_finite_mean_square(law: Occupation) -> bool:
    if not law.pace.is_stable or law.form.needs_joint_moments or law.game.has_additive_noise:
        return law.pace.is_stable
    try:  # This law's pace leaves out a common noise that multiplies the means.
        _ = law.covariance
    except NumericalFailure:
        return False
    return True


def is_priced_by_moments(form: Form) -> bool:
    """Whether the running costs are linear in the first two moments, which an `Occupation` has."""
    for regime in form.in_regimes:
        costs = regime.mean_costs[0]
        if not (is_polynomial(costs, 2) and is_polynomial(regime.common_noise, 1)):
            return False
        if not is_linear_in_variances(costs.formula):
            return False
    return True


def is_linear_in_variances(cost: Formula) -> bool:
    """With coefficients that depend on no mean."""
    try:
        linear = Sorter(frozenset({VARIANCES}), 1)(cost).get(1)
    except NotPolynomial:
        return False
    return linear is None or linear.reads.isdisjoint(MOVING | OWN)


def occupation_of(law: Law) -> Occupation:
    """Of a stationary feedback."""
    first, form = law.clock.instants(np.zeros(1)), law.form
    feedback = Feedback(*(Constant(curve(first)[0]) for curve in law.feedback))
    return stationary_law(AffineGame(form, Steady(form.step, form.discount)), feedback)


def in_time(law: Law, horizon: float) -> Law:
    """That of the same stationary feedback, from the start."""
    form, feedback = law.form.until(horizon), occupation_of(law).feedback
    clock = (
        Grid(horizon, round(horizon))
        if form.is_discrete_time
        else Continuum(np.array([0, horizon]))
    )
    return law_of(AffineGame(form, clock), Feedback(*(clock.tabulate(one, []) for one in feedback)))


def with_transition(law: Occupation) -> Occupation:
    """With no discount the law is the long run's, which may be a point and show no error.

    This one restarts about as often as it relaxes.
    """
    return law if law.form.discount else with_discount(law, 1 / law.pace.relaxation)


def with_discount(law: Law, discount: float) -> Occupation:
    """That of the same constant feedback, in the game with another discount rate."""
    form = replace(law.form, discount=discount)
    return stationary_law(AffineGame(form, Steady(form.step, discount)), law.feedback)
