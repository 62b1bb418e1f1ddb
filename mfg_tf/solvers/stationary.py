"""The exact equilibrium of an affine game that lasts for ever: the stabilising, stationary one.

It is not always the limit of long horizons, so it is found from the roots and not by iterating.
"""

import numpy as np

from mfg_tf.errors import NoEquilibrium, NumericalFailure
from mfg_tf.game.affine import AffineGame, Feedback
from mfg_tf.game.form import Form
from mfg_tf.game.riccati import Jacobians
from mfg_tf.game.stationary import Stationary, mean_solution, own_solution
from mfg_tf.game.steady import Constant, Occupation, Steady
from mfg_tf.solvers.markov import StationaryMarkov


def solve_stationary(form: Form) -> Stationary:
    """Raises `NoEquilibrium`, with the roots."""
    if form.is_coupled:
        return Stationary(StationaryMarkov(form).solve(), None)
    game = AffineGame(form, clock := Steady(form.step, form.discount))
    own = own_solution(form, clock)
    jacobians = Jacobians(*(one[0] for one in game.mean_jacobians(game.end)))
    mean = mean_solution(form, jacobians, clock, "this affine game")
    law = Occupation(game, Feedback(Constant(own.step.gain), Constant(mean.step.gain)))
    try:
        _ = law.covariance
    except NumericalFailure:
        cause = "no path is stable in mean square, under the common noise that multiplies the means"
        remedy = "weaken that noise, or give a larger discount or a finite horizon"
        raise NoEquilibrium(cause, remedy, np.inf, is_too_long=False) from None
    return Stationary(law, mean.roots)
