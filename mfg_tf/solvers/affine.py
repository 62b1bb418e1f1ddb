"""The exact equilibrium of an affine game, in continuous time or on a grid, by Riccati's equation.

Going back from the horizon it is solved twice. A player's own problem gives the gain η. The
conditions on the mean give the slope Λ of its costate, λ = Λ y, and so the mean control ā = −D y.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.errors import NoEquilibrium, NumericalFailure
from mfg_tf.game.affine import AffineGame, Feedback, side_by_side, widened
from mfg_tf.game.affinity import without_python
from mfg_tf.game.breakpoints import continuum
from mfg_tf.game.clocks import Curve, Equation, Grid
from mfg_tf.game.convexity import is_positive, no_best_response
from mfg_tf.game.form import Form
from mfg_tf.game.law import Law, spread_under
from mfg_tf.game.riccati import Elimination, Jacobians, eliminate, inverted
from mfg_tf.numerics.collocation import Pole
from mfg_tf.solvers.boundary_value import solve_boundary_value

_SINGULAR = 1e-9
"""J is singular when it is under this share of one of its two terms."""
_UNSTABLE = (
    "the mean's Riccati equation blows up at t = {:.4g}: this equilibrium solves a boundary value "
    "problem, may be unstable, and would not exist with any common noise"
)


class Solved(NamedTuple):
    law: Law
    caveats: list[str]


class _Breakdown(Exception):
    def __init__(self, time: float) -> None:
        self.time = time


def solve_affine(form: Form, steps: int | None) -> Solved:
    """Euler's game on so many `steps`, or with None the game in continuous time.

    Raises:
        NoEquilibrium: the horizon is too long for the game to have one.
        NumericalFailure: the equations could not be integrated.
    """
    form = without_python(form)
    game = AffineGame(form, Grid(form.horizon, steps) if steps else continuum(form))
    G = game.matrices(game.end * 0).G
    try:
        gain = _gain(game, lambda at: Jacobians.of_player(game.matrices(at)), G[0], _is_minimum)
    except _Breakdown as end:
        times = np.linspace(0, form.horizon, steps or 100, endpoint=False)
        raise no_best_response(form, times, end.time) from None
    game = game.with_spread(spread := spread_under(game, gain))

    jacobians = partial(mean_jacobians, game)
    is_planned, caveats = form.objective == "social", []
    terminal = (widened(G, 0, 1) + game.slopes(game.conditions[3], None).means)[0]
    try:
        mean_gain = _gain(game, jacobians, terminal, _is_minimum if is_planned else _has_no_pole)
    except _Breakdown as end:
        path = (
            None
            if is_planned or game.has_noise
            else solve_boundary_value(game, jacobians, terminal)
        )
        if path is None:
            raise _no_equilibrium(form, end.time) from None
        mean_gain, caveats = _along(game, gain, path), [_UNSTABLE.format(end.time)]
    return Solved(Law(game, Feedback(gain, mean_gain), spread), caveats)


def mean_jacobians(game: AffineGame, at: Array) -> Jacobians:
    """Of the conditions on y."""
    (A, B, M, L, N, *_), (drift, push) = game.matrices(at), game.dynamics(at)
    f, u = (game.slopes(one, at) for one in game.conditions[1:3])
    felt = (drift[:, :-1, :-1], push[:, :-1]) if game.form.objective == "social" else (A, B)
    by_state = widened(M, 0, 1) + f.means, L.mT + f.mean_controls
    by_control = widened(L, 0, 1) + u.means, N + u.mean_controls
    return Jacobians(drift, push, *felt, *by_state, *by_control)


def _gain(
    game: AffineGame,
    jacobians: Callable[[Array], Jacobians],
    terminal: Array,
    is_regular: Callable[[Elimination, Jacobians], Array],
) -> Curve:
    """D, from the Riccati equation that ends at `terminal`. Every step must be regular."""
    clock, inputs = game.clock, [game.spread] if game.spread and game.form.variances else []

    def terms(later: Array, *coefficients: Array) -> Elimination:
        return eliminate(Jacobians(*coefficients), game.gamma * later, clock.step)

    def gain(at: Array) -> Array:
        with np.errstate(all="ignore"):
            step = terms(later := slope(clock.after(at)), *(here := jacobians(at)))
            is_fine = np.broadcast_to(is_regular(step, here), at.shape)
        if not is_fine.all():
            last = np.argmax(np.where(is_fine, -np.inf, clock.times(at)))
            if not np.isfinite(later[last]).all():
                raise NumericalFailure("its Riccati equation overflows")
            raise _Breakdown(float(clock.times(at)[last]))
        return step.gain

    if not clock.step:
        _check_bounded(jacobians, game.form.horizon)
    equation = Equation(jacobians, lambda *arguments: terms(*arguments).terms)
    try:
        slope = clock.solve(
            equation, terminal, is_backward=True, discount=game.form.discount, inputs=inputs
        )
    except Pole as pole:
        raise _Breakdown(game.form.horizon - pole.point) from None
    return clock.tabulate(gain, [slope])


def _check_bounded(jacobians: Callable[[Array], Jacobians], horizon: float) -> None:
    """A coefficient such as 1 / (T − t) would be cut off by rounding, and the answer with it."""
    with np.errstate(all="ignore"):
        *others, weight = jacobians(horizon * np.array([1e-6, 1e-9, 1e-12]))
        for sizes in map(np.abs, (*others, inverted(weight))):
            if len(sizes) > 1 and (sizes[1:] > 3 * sizes[:-1]).all(axis=0).any():
                raise NumericalFailure("its coefficients are singular at the horizon")


def _is_minimum(step: Elimination, _: Jacobians) -> Array:
    return is_positive(step.curvature)


def _has_no_pole(step: Elimination, jacobians: Jacobians) -> Array:
    """Whether J stays regular while Δ grows from 0 to its size.

    A determinant would miss two poles in one step, as identical populations have.
    """
    shares = step.inverse @ jacobians.control_by_control
    is_finite = np.isfinite(shares).all(axis=(1, 2))
    roots = np.linalg.eigvals(np.where(is_finite[:, None, None], shares, 0))
    has_crossed = (roots.real < -_SINGULAR) & (np.abs(roots.imag) < 1e-3 * np.abs(roots.real))
    return np.asarray(is_finite & ~(has_crossed | (_SINGULAR * np.abs(roots) > 1)).any(axis=1))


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
