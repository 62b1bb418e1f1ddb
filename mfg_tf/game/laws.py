"""The law that goes with a feedback, in whichever kind of game and time."""

from dataclasses import replace

import numpy as np

from mfg_tf.game.affine import AffineGame, Feedback
from mfg_tf.game.clocks import Continuum, Grid
from mfg_tf.game.law import Law
from mfg_tf.game.mixed import MixedLaw, MixedOccupation
from mfg_tf.game.steady import Constant, Occupation, Steady


def law_of(game: AffineGame, feedback: Feedback) -> Law:
    if isinstance(game.clock, Steady):
        return _occupation(game, feedback)
    return (MixedLaw if game.form.is_mixed else Law)(game, feedback)


def _occupation(game: AffineGame, feedback: Feedback) -> Occupation:
    return (MixedOccupation if game.form.is_mixed else Occupation)(game, feedback)


def occupation_of(law: Law) -> Occupation:
    """Of a stationary feedback."""
    first, form = law.clock.instants(np.zeros(1)), law.form
    feedback = Feedback(*(Constant(curve(first)[0]) for curve in law.feedback))
    return _occupation(AffineGame(form, Steady(form.step, form.discount)), feedback)


def in_time(law: Law, horizon: float) -> Law:
    """That of the same stationary feedback, from the start."""
    form, feedback = law.form.until(horizon), occupation_of(law).feedback
    clock = Grid(horizon, round(horizon)) if form.has_periods else Continuum(np.array([0, horizon]))
    return law_of(AffineGame(form, clock), Feedback(*(clock.tabulate(one, []) for one in feedback)))


def with_transition(law: Occupation) -> Occupation:
    """With no discount the law is the long run's, which may be a point and show no error.

    This one restarts about as often as it relaxes.
    """
    if law.form.discount:
        return law
    form = replace(law.form, discount=1 / law.pace.relaxation)
    return _occupation(AffineGame(form, Steady(form.step, form.discount)), law.feedback)
