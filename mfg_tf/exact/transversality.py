"""Whether a stationary solution of coupled Riccati equations is anyone's best reply.

The equations only compare paths that are stable. A player may do better on one that is not, as
nature does past the breakdown point of robust control. So each decider's own problem, against the
others' feedback, must tend to what they play as its horizon grows with no terminal cost.

A limit of long horizons with no terminal cost needs no such check, and need not pass it: against
nature's stationary feedback, which pays for a push in proportion to the state, the controller might
let the state grow, so that nature's penalty grows without bound and offsets the controller's cost.

A decider whose running cost is bounded below is exempt. For them an unstable path can only be a
state that their cost ignores, as a debt is, and keeping it stable is taken as their constraint.
"""

import numpy as np

from mfg_tf.base.arrays import Array, pick
from mfg_tf.exact.algebraic_clock import Occupation, Steady
from mfg_tf.exact.closed_loop_spectrum import ClosedLoopSpectrum
from mfg_tf.exact.deviations import BestReply, best_replies
from mfg_tf.exact.horizons import LongHorizons
from mfg_tf.quadratic.convexity import is_bounded_below
from mfg_tf.quadratic.deciders import Decider

_PATIENCE = 100
"""In time constants of the slowest discounted mode: a reply that is not near by then never is."""
_SEED = 1e-9
"""The share of the stationary value that stands in for no terminal cost, if a control is free."""


def decider_with_better_path(law: Occupation) -> Decider | None:
    """A decider who gains by leaving the `law`'s feedback for an unstable path, if there is one."""
    means, gains = best_replies(law)
    for reply in dict.fromkeys(means + gains):
        if not _has_floor(reply) and not _is_limit_of_long_horizons(reply, law.pace):
            return reply.decider
    return None


def _has_floor(reply: BestReply) -> bool:
    """Whether the running cost is bounded below in all that this decider can move."""
    dim, at = reply.law.form.dim, reply.law.game.end
    for deviation in reply.regimes:
        (cost,) = deviation.coefficients(at, np.zeros([1, dim, dim]))[2]
        # The cost is on (gap, m, 1, δ). No one moves the 1, and a mean field player no mean.
        first_fixed = deviation.size if reply.decider.on_mean else deviation.count
        is_moved = np.ones(len(cost), bool)
        is_moved[first_fixed : deviation.size + 1] = False
        rows = cost[is_moved]
        if not is_bounded_below(rows[:, is_moved], rows[:, ~is_moved]):
            return False
    return True


def _is_limit_of_long_horizons(reply: BestReply, pace: ClosedLoopSpectrum) -> bool:
    clock, at = reply.law.clock, reply.law.game.end
    assert isinstance(clock, Steady)
    best, played = reply.equation(is_best=True), reply.equation(is_best=False)
    coefficients = [pick(series, 0) for series in best.coefficients(at)]
    horizons = LongHorizons(clock, lambda value: best.terms(value, *coefficients), pace.fastest)
    terminal: Array = reply.at_horizon()
    closed = played.terms(terminal, *coefficients).right
    if not horizons.can_start_from(terminal):
        terminal = _SEED * reply.value(at)[0]
    for reached in horizons.values(terminal):
        if horizons.is_near(reached, closed):
            return True
        if reached.horizon * (clock.discount / 2 - pace.growth) > _PATIENCE:
            break
    return False
