"""A transversality check of a stationary solution of the coupled Riccati equations.

The algebraic equations compare only stable paths. A player may do better on an unstable one, as the
adversary does past the breakdown point of robust control. So each decision maker's own problem,
against the others' feedback, is solved by value iteration from no terminal cost. As the horizon
grows, their best response must tend to the feedback that they play.

An equilibrium that is itself the limit of long horizons with no terminal cost needs no such check,
and need not pass it. In robust control, for example, the adversary's stationary feedback pays a
penalty that grows with the state. Against that fixed feedback the controller might let the state
grow, so that the adversary's penalty grows without bound and offsets the controller's cost.

A decision maker whose running cost is bounded below is exempt. For them an unstable path can only
be that of a state which their cost ignores, such as a debt. Keeping it stable is taken to be their
constraint, as a no-Ponzi condition is.
"""

import numpy as np

from mfg_tf.base.arrays import Array, pick
from mfg_tf.exact.algebraic_clock import OccupationMeasure, StationaryClock
from mfg_tf.exact.closed_loop_spectrum import ClosedLoopSpectrum
from mfg_tf.exact.deviations import BestReply, best_replies
from mfg_tf.exact.value_iteration import ValueIteration
from mfg_tf.quadratic.convexity import is_bounded_below
from mfg_tf.quadratic.deciders import Decider

_LONGEST_HORIZON = 100
"""The horizon, in time constants of the slowest discounted mode, at which value iteration gives up.
A shorter one would save time, but might reject a best response that converges slowly."""
_SMALL_TERMINAL_COST = 1e-9
"""If a control is free, its best value against no terminal cost is undefined. This share of the
stationary value is then the terminal cost."""


def decider_with_better_path(law: OccupationMeasure) -> Decider | None:
    """Returns a decider who gains by leaving the `law`'s feedback for an unstable path, if any."""
    for_mean_gain, for_gain = best_replies(law)
    for reply in dict.fromkeys(for_mean_gain + for_gain):
        if not _has_cost_bounded_below(reply) and not _is_limit_of_long_horizons(reply, law.pace):
            return reply.decider
    return None


def _has_cost_bounded_below(reply: BestReply) -> bool:
    """Whether the running cost is bounded below in all the variables that this decider can move."""
    dim = reply.law.form.dim
    at = reply.law.game.end
    for problem in reply.regimes:
        (cost,) = problem.coefficients(at, np.zeros([1, dim, dim]))[2]
        # The cost is on (x − m, m, 1, δ), for the state x, its mean m and the control's change δ.
        # No one moves the 1, and a mean field player does not move m.
        first_fixed = problem.size if reply.decider.mean_share else problem.n_deviations
        is_moved = np.ones(len(cost), bool)
        is_moved[first_fixed : problem.size + 1] = False
        rows = cost[is_moved]
        if not is_bounded_below(rows[:, is_moved], rows[:, ~is_moved]):
            return False
    return True


def _is_limit_of_long_horizons(reply: BestReply, spectrum: ClosedLoopSpectrum) -> bool:
    """Whether the decider's finite-horizon best responses approach the feedback that they play."""
    clock = reply.law.clock
    assert isinstance(clock, StationaryClock)
    at = reply.law.game.end
    best, played = reply.equation(is_best=True), reply.equation(is_best=False)
    coefficients = [pick(series, 0) for series in best.coefficients(at)]
    iteration = ValueIteration(
        clock, lambda value: best.terms(value, *coefficients), spectrum.fastest
    )
    terminal: Array = reply.at_horizon()
    closed_loop = played.terms(terminal, *coefficients).right
    if not iteration.can_start_from(terminal):
        terminal = _SMALL_TERMINAL_COST * reply.value(at)[0]
    for iterate in iteration.iterates(terminal):
        if iteration.is_near(iterate, closed_loop):
            return True
        if iterate.horizon * (clock.discount / 2 - spectrum.growth) > _LONGEST_HORIZON:
            break
    return False
