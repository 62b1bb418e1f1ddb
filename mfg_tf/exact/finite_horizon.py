"""The exact equilibrium of an affine game, in continuous time or on a grid, by Riccati's equation.

Going back from the horizon it is solved twice. A player's own problem gives the gain η. The
conditions on the mean give the slope Λ of its costate, λ = Λ y, and so the mean control ā = −D y.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import NoEquilibrium
from mfg_tf.exact.affine_game import AffineGame, Feedback, side_by_side, widened
from mfg_tf.exact.backward import Breakdown, has_no_pole, solve_backward
from mfg_tf.exact.boundary_value import solve_boundary_value
from mfg_tf.exact.breakpoints import continuum
from mfg_tf.exact.clocks import Curve, Grid
from mfg_tf.exact.law import Law, spread_under
from mfg_tf.exact.law_selection import law_of
from mfg_tf.exact.markov import markov_feedback
from mfg_tf.exact.riccati import Elimination, Jacobians, eliminate
from mfg_tf.numerics.collocation import Terms
from mfg_tf.quadratic.affinity import without_python
from mfg_tf.quadratic.convexity import is_positive, no_best_response
from mfg_tf.quadratic.deciders import on_controls
from mfg_tf.quadratic.form import Form

_UNSTABLE = (
    "the mean's Riccati equation blows up at t = {:.4g}: this equilibrium solves a boundary value "
    "problem, may be unstable, and would not exist with any common noise"
)


class Solved(NamedTuple):
    law: Law
    caveats: list[str]


@dataclass
class _OneRiccati:
    """That of one set of conditions. They may be those of a minimum."""

    game: AffineGame
    jacobians: Callable[[Array], Jacobians]
    is_minimum: bool

    def coefficients(self, at: Array) -> Jacobians:
        return self.jacobians(at)

    def _step(self, later: Array, *coefficients: Array) -> Elimination:
        return eliminate(Jacobians(*coefficients), self.game.gamma * later, self.game.clock.step)

    def terms(self, later: Array, *coefficients: Array) -> Terms:
        return self._step(later, *coefficients).terms

    def gain(self, later: Array, *coefficients: Array) -> tuple[Array, Array]:
        step = self._step(later, *coefficients)
        if self.is_minimum:
            return step.gain, is_positive(step.curvature)
        return step.gain, has_no_pole(step.inverse, coefficients[-1])


def solve_affine(form: Form, steps: int | None) -> Solved:
    """Euler's game on so many `steps`, or with None the game in continuous time.

    Raises:
        NoEquilibrium: the horizon is too long for the game to have one.
        NumericalFailure: the equations could not be integrated.
    """
    form = without_python(form)
    game = AffineGame(form, Grid(form.horizon, steps) if steps else continuum(form))
    if form.is_coupled:
        game = game.with_spread(spread_under(game, _own_gain(game))) if form.variances else game
        return Solved(law_of(AffineGame(form, game.clock), markov_feedback(game)), [])
    gain, G = _own_gain(game), game.matrices(0 * game.end).G
    game = game.with_spread(spread := spread_under(game, gain))

    jacobians = game.mean_jacobians
    is_planned, caveats = form.objective == "social", []
    terminal = (widened(G, 0, 1) + game.slopes(game.conditions[3], None).means)[0]
    try:
        mean_gain = solve_backward(_OneRiccati(game, jacobians, is_planned), terminal)
    except Breakdown as end:
        path = (
            None
            if is_planned or game.has_noise
            else solve_boundary_value(game, jacobians, terminal)
        )
        if path is None:
            raise _no_equilibrium(form, end.time) from None
        mean_gain, caveats = _along(game, gain, path), [_UNSTABLE.format(end.time)]
    return Solved(Law(game, Feedback(gain, mean_gain), spread), caveats)


def _own_gain(game: AffineGame) -> Curve:
    """η, for players who move no mean. It is 0 for any whose spread no one may read."""
    form, own = game.form, np.ones([game.form.dim, 1])
    many = on_controls(form, is_read := [form.has_known_spread(one) for one in form.populations])
    many[form.n_player_controls :] = 1
    for (states, _), is_known in zip(form.blocks, is_read, strict=True):
        own[states] = is_known

    def jacobians(at: Array) -> Jacobians:
        A, B, M, L, N, *_ = game.matrices(at)
        if not many.all():
            B, M, L, N = own * B, own * M, many * L, many * N + np.diag(1 - many[:, 0])
        return Jacobians.of_player((A, B, M, L, N))

    try:
        return solve_backward(
            _OneRiccati(game, jacobians, True), own * game.matrices(0 * game.end).G[0]
        )
    except Breakdown as end:
        count = int(game.end[0]) or 100
        times = np.linspace(0, form.horizon, count, endpoint=False)
        raise no_best_response(form, times, end.time) from None


def _along(game: AffineGame, gain: Curve, path: tuple[Curve, Curve]) -> Curve:
    """The D of players who each answer the one `path` of the mean and its control."""
    means, controls = path

    def mean_gain(at: Array) -> Array:
        return side_by_side(gain(at), -controls(at) - gain(at) @ means(at))

    return game.clock.tabulate(mean_gain, [gain, means])


def _no_equilibrium(form: Form, time: float) -> NoEquilibrium:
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
