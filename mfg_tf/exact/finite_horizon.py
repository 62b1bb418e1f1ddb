"""The exact equilibrium of an affine game with a finite horizon, by two Riccati equations.

Let x be a player's state, m the population's mean, and y = (m, 1). The equilibrium feedback is

    α = −η (x − m) − D y

The gain η comes from the Riccati equation of a player's own linear-quadratic regulator. The mean
gain D comes from a second Riccati equation, for the slope Λ of the mean's costate λ = Λ y, which
decouples the mean's forward-backward system. Both are integrated backward from the horizon, in
continuous time or on a grid. `riccati.py` gives one step of either.

A game in which the two equations cannot be solved one after the other goes to `markov.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import NoEquilibrium
from mfg_tf.exact.affine_game import AffineGame, FeedbackGains, join_blocks, zero_padded
from mfg_tf.exact.backward import Breakdown, has_no_pole, solve_backward
from mfg_tf.exact.boundary_value import solve_boundary_value
from mfg_tf.exact.breakpoints import continuous_clock
from mfg_tf.exact.clocks import Curve, GridClock
from mfg_tf.exact.law import Law, solve_gap_covariance
from mfg_tf.exact.law_selection import law_of
from mfg_tf.exact.markov import markov_feedback
from mfg_tf.exact.riccati import Elimination, Jacobians, eliminate
from mfg_tf.numerics.collocation import Terms
from mfg_tf.quadratic.affinity import without_python
from mfg_tf.quadratic.convexity import is_positive, no_best_response
from mfg_tf.quadratic.deciders import per_control
from mfg_tf.quadratic.form import Form

_POLE_CAVEAT = (
    "the mean's Riccati equation blows up at t = {:.4g}: this equilibrium solves a boundary value "
    "problem, may be unstable, and would not exist with any common noise"
)


class Solved(NamedTuple):
    """The population's law under the equilibrium feedback, and any caveats for the user."""

    law: Law
    caveats: list[str]


@dataclass
class _SingleRiccati:
    """The `RiccatiEquation` of one set of linear optimality conditions."""

    game: AffineGame
    jacobians: Callable[[Array], Jacobians]
    is_minimum: bool
    """Whether the conditions are those of a minimisation, so that their curvature must be positive
    definite. Those of a Nash equilibrium need only have no pole."""

    def coefficients(self, at: Array) -> Jacobians:
        return self.jacobians(at)

    def _step(self, next_value: Array, *coefficients: Array) -> Elimination:
        return eliminate(
            Jacobians(*coefficients), self.game.gamma * next_value, self.game.clock.step
        )

    def terms(self, next_value: Array, *coefficients: Array) -> Terms:
        return self._step(next_value, *coefficients).terms

    def gain(self, next_value: Array, *coefficients: Array) -> tuple[Array, Array]:
        step = self._step(next_value, *coefficients)
        if self.is_minimum:
            return step.gain, is_positive(step.curvature)
        return step.gain, has_no_pole(step.inverse, coefficients[-1])


def solve_affine(form: Form, steps: int | None) -> Solved:
    """Solves the game's Euler scheme on so many `steps`, or with None the game in continuous time.

    Raises:
        NoEquilibrium: the horizon is too long for the game to have one.
        NumericalFailure: the equations could not be integrated.
    """
    form = without_python(form)
    game = AffineGame(form, GridClock(form.end_time, steps) if steps else continuous_clock(form))
    if form.is_coupled:
        if form.variances:
            game = game.with_spread(solve_gap_covariance(game, _player_gain(game)))
        return Solved(law_of(AffineGame(form, game.clock), markov_feedback(game)), [])
    gain = _player_gain(game)
    G = game.matrices(0 * game.end).G
    spread = solve_gap_covariance(game, gain)
    game = game.with_spread(spread)

    jacobians = game.mean_jacobians
    is_planner = form.objective == "social"
    # At the horizon the costate is the gradient G m + g of the terminal cost.
    terminal = (zero_padded(G, 0, 1) + game.slopes(game.conditions[3], None).means)[0]
    caveats = []
    try:
        mean_gain = solve_backward(_SingleRiccati(game, jacobians, is_planner), terminal)
    except Breakdown as breakdown:
        # Past a pole, only a Nash game with no common noise may still have a solution.
        path = None
        if not (is_planner or game.has_noise):
            path = solve_boundary_value(game, jacobians, terminal)
        if path is None:
            raise _no_equilibrium(form, breakdown.time) from None
        mean_gain = _mean_gain_along(game, gain, path)
        caveats.append(_POLE_CAVEAT.format(breakdown.time))
    return Solved(Law(game, FeedbackGains(gain, mean_gain), spread), caveats)


def _player_gain(game: AffineGame) -> Curve:
    """Solves a player's own Riccati equation for the gain η, taking the means as given.

    In a coupled game this serves only to find the variances that its formulas use. A population
    whose gain does not follow from its own matrices is given a trivial problem, with η = 0.
    """
    form = game.form
    is_included = [form.has_known_spread(population) for population in form.populations]
    control_mask = per_control(form, is_included)
    control_mask[form.n_player_controls :] = 1
    state_mask = np.ones([form.dim, 1])
    for (states, _), flag in zip(form.blocks, is_included, strict=True):
        state_mask[states] = flag

    def jacobians(at: Array) -> Jacobians:
        A, B, M, L, N, *_ = game.matrices(at)
        if not control_mask.all():
            B = state_mask * B
            M = state_mask * M
            L = control_mask * L
            N = control_mask * N + np.diag(1 - control_mask[:, 0])
        return Jacobians.of_player((A, B, M, L, N))

    terminal = state_mask * game.matrices(0 * game.end).G[0]
    try:
        return solve_backward(_SingleRiccati(game, jacobians, is_minimum=True), terminal)
    except Breakdown as breakdown:
        # The message looks for a concave cost at each step, or at 100 times in continuous time.
        count = int(game.end[0]) or 100
        times = np.linspace(0, form.end_time, count, endpoint=False)
        raise no_best_response(form, times, breakdown.time) from None


def _mean_gain_along(game: AffineGame, gain: Curve, path: tuple[Curve, Curve]) -> Curve:
    """Returns the D of players who best respond to a fixed `path` of m and of the mean control ā.

    They play α = ā(t) − η (x − m(t)), so D has the columns η and −ā(t) − η m(t).
    """
    means, controls = path

    def mean_gain(at: Array) -> Array:
        return join_blocks(gain(at), -controls(at) - gain(at) @ means(at))

    return game.clock.tabulate(mean_gain, [gain, means])


def _no_equilibrium(form: Form, time: float) -> NoEquilibrium:
    """Returns the error for a mean's Riccati equation that breaks down at `time`."""
    if form.objective == "social":
        return NoEquilibrium(
            "game.objective = 'social': the planner's cost has no lower bound, or no single "
            f"minimum, since it is not strictly convex in the mean control at t = {time:.4g}",
            "weigh the controls more, or bound what the means can earn",
            time,
        )
    return NoEquilibrium(
        "this affine game has no equilibrium, or infinitely many: the mean's Riccati equation "
        f"blows up at t = {time:.4g}, since the couplings reinforce the mean's moves too strongly",
        "weaken the couplings",
        time,
    )
