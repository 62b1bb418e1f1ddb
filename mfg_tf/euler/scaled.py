"""A private noise that multiplies, in a game that is not solved exactly.

A noise of size G = C x + D α + σ costs a player ½ γ GᵀP[k+1] G in a unit of time, and changes
nothing else for them. So the game has the equilibrium and the cost of one with no private noise,
whose running cost has that term more. Only the players' spread differs.
"""

from dataclasses import replace

import numpy as np

from mfg_tf.base.arrays import Array, Tensor, pick
from mfg_tf.base.errors import NoEquilibrium
from mfg_tf.euler.time_grid import TimeGrid
from mfg_tf.exact.affine_game import AffineGame, side_by_side
from mfg_tf.exact.algebraic_clock import Steady
from mfg_tf.exact.algebraic_riccati import own_solution
from mfg_tf.exact.clocks import Continuum, stepped
from mfg_tf.exact.riccati import Jacobians, eliminate
from mfg_tf.language import tensors
from mfg_tf.language.algebra import Sorter, Substitution
from mfg_tf.language.formulas import OWN, TIME, Formula, combine, constant, variable
from mfg_tf.quadratic.convexity import is_positive, no_best_response
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.pieces import sorted_cost
from mfg_tf.quadratic.vectors import Vector

_MOST_ITERATIONS, _SETTLED = 2000, 1e-13


def with_noise_aside(form: Form) -> Form:
    """For ever it is priced at once, and otherwise on each grid."""
    quiet = {
        name: one._replace(private_noise=tensors.zeros(one.drift.shape))
        for name, one in form.motions.items()
    }
    form = replace(form, motions=quiet, scaled_noises=form.channels(is_common=False))
    return _priced(form, constant(_stationary_value(form))) if form.has_infinite_horizon else form


def priced_on(form: Form, grid: TimeGrid) -> Form:
    """The game whose costs stand for that noise on these steps."""
    if form.has_infinite_horizon or not form.scaled_noises:
        return form
    times, values = grid.times[:-1], []
    matrices, (C, D) = form.matrices(times), own_slopes_at(form, times)
    value = matrices.G[0]
    for k, width in reversed(list(enumerate(grid.widths))):
        gamma = np.exp(-form.discount * width)
        values.append(later := gamma * value)
        here = [pick(one, k) for one in (*matrices[:5], C, D)]
        with np.errstate(all="ignore"):
            step = eliminate(Jacobians.of_player(_with_noise(here, later)), later, width)
        if not is_positive(step.curvature[None]).all():
            raise no_best_response(form, times, times[k])
        value = stepped(value, step.terms, width, gamma)
    table = np.array([*values[::-1], values[0]])[:, None]

    def lookup(times: Tensor) -> Tensor:
        return grid.look_up(table, times[:, 0])

    return _priced(form, combine("table", value.shape, lookup, variable("t", TIME)))


def own_slopes_at(form: Form, times: Array) -> tuple[Array, Array]:
    """`own_slopes` at any times."""
    clock = Continuum(np.array([0, form.horizon]))
    return own_slopes(AffineGame(form, clock), clock.horizon - times)


def own_slopes(game: AffineGame, at: Array) -> tuple[Array, Array]:
    """C and D `[instants or 1, noises, dim, ·]`."""
    sort, none = Sorter(OWN, 1), tensors.zeros((game.form.dim,))
    each = [
        game.slopes(x.like(sort(x.formula).get(1) or none), at) for x in game.form.scaled_noises
    ]
    C, D = (side_by_side(*(one[i][:, None] for one in each), axis=1) for i in (2, 3))
    return C, D


def _with_noise(matrices: list[Array], later: Array) -> tuple[Array, ...]:
    A, B, M, L, N, C, D = matrices
    extra = (np.sum(left.mT @ later @ right, axis=0) for left, right in ((C, C), (D, C), (D, D)))
    return A, B, *(own + more for own, more in zip((M, L, N), extra, strict=True))


def _stationary_value(form: Form) -> Array:
    """γ P. Each iteration solves the Riccati equation with the noise at the last one's price."""
    game = AffineGame(form, clock := Steady(form.step, form.discount))
    here = [one[0] for one in (*game.matrices(game.end)[:5], *own_slopes(game, game.end))]
    size = max(np.abs(one).max() for one in here[2:5]) or 1.0
    value = size * np.diag(np.arange(form.dim) < form.states)
    for _ in range(_MOST_ITERATIONS):
        last, matrices = value, _with_noise(here, value)
        value = clock.gamma * own_solution(form, clock, matrices).costate_slopes
        if np.abs(value - last).max() <= _SETTLED * max(np.abs(value).max(), _SETTLED * size):
            return value
        if np.abs(value).max() > size / _SETTLED:
            break
    cause = "no control keeps a player's state stable in mean square, under its private noise"
    remedy = "weaken that noise, or give a larger discount or a finite horizon"
    raise NoEquilibrium(cause, remedy, np.inf, is_too_long=False)


def _priced(form: Form, value: Formula) -> Form:
    """Given γ P[k+1], as a formula of t."""
    own, means, populations = form.symbols.states | form.symbols.controls, form.symbols.means, []
    at_means = Substitution({one: means[name] for name, one in own.items()})
    for one, (x, _) in zip(form.populations, form.blocks, strict=True):
        cost, paid = one.running, one.running.formula
        for noise in form.scaled_noises:
            parts = dict(zip(form.motions, noise.parts, strict=True))
            if not (size := Vector([parts[name] for name in one.states])).is_zero:
                felt = tensors.product(tensors.index(value, (x, x)), size.formula)
                half = tensors.times(constant(0.5), size.formula)
                paid = tensors.plus(paid, tensors.product(half, felt))
        found = sorted_cost(cost.key, paid, one.states | one.controls, at_means)
        populations.append(one._replace(running=found._replace(is_reward=cost.is_reward)))
    return replace(form, populations=populations)
