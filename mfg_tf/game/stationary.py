"""The two stationary Riccati equations of a game for ever, and why one has no solution."""

from typing import NamedTuple

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.errors import NoEquilibrium
from mfg_tf.game.affine import widened
from mfg_tf.game.convexity import concave_terms, is_positive
from mfg_tf.game.form import Form
from mfg_tf.game.riccati import Jacobians, eliminate
from mfg_tf.game.saddle_path import NoSaddlePath, Roots, SaddlePath, saddle_path
from mfg_tf.game.steady import Occupation, Steady
from mfg_tf.game.terms import components
from mfg_tf.numerics.spectra import UNCERTAIN, growth


class Stationary(NamedTuple):
    law: Occupation
    roots: Roots | None
    """Those that count the equilibria, if any do."""


def own_solution(form: Form, clock: Steady, matrices: tuple[Array, ...] = ()) -> SaddlePath:
    """A player's P and η, on all the coordinates, with the game's `matrices` or others."""
    A, B, M, L, N = matrices or (one[0] for one in form.matrices(np.zeros(1))[:5])
    n, factors = form.states, form.dim - form.states
    if not n:
        step = eliminate(Jacobians.of_player((A, B, M, L, N)), M, clock.step)
        return SaddlePath(M, step, Roots(np.zeros(0), 0, clock, 0.0))
    own = A[:n, :n], B[:n], M[:n, :n], L[:, :n], N
    try:
        slopes, step, roots = saddle_path(Jacobians.of_player(own), n, False, clock)
    except NoSaddlePath:
        raise _no_own_solution(form, *own[:2], clock) from None
    if not is_positive(step.curvature[None]).all():
        raise _no_own_solution(form, *own[:2], clock)
    step = step._replace(gain=widened(step.gain, 0, factors))
    return SaddlePath(widened((slopes + slopes.T) / 2, factors, factors), step, roots)


def mean_solution(form: Form, jacobians: Jacobians, clock: Steady, what: str) -> SaddlePath:
    """The mean's Λ and D on y, in `what` game these `jacobians` are of."""
    is_planned = form.objective == "social"
    try:
        found = saddle_path(jacobians, form.states, is_planned, clock)
    except NoSaddlePath as error:
        whose = "optimum" if is_planned else "equilibrium"
        remedy = error.remedy or "weaken the couplings" + ", give a discount" * (not form.discount)
        cause = f"{what} has no stationary {whose}, as {error}: {error.roots}"
        raise _refusal(cause, f"{remedy}, or give a finite horizon") from None
    if is_planned and not is_positive(found.step.curvature[None]).all():
        cause = "game.objective = 'social': the planner's cost has no lower bound, for ever"
        raise _refusal(cause, "weigh the controls more, or bound what the means can earn")
    return found


def _refusal(cause: str, remedy: str) -> NoEquilibrium:
    return NoEquilibrium(cause, remedy, np.inf, is_too_long=False)


def _no_own_solution(form: Form, A: Array, B: Array, clock: Steady) -> NoEquilibrium:
    names, scale = components(form.names.states), max(np.abs(A).max(), form.discount)
    roots, modes = np.linalg.eig(A)
    rates, pushes = growth(roots, clock.step), B / np.abs(B).max(axis=0).clip(1e-300)
    for root, rate in zip(roots, rates, strict=True):
        left, sizes, _ = np.linalg.svd(
            np.hstack([(A - root * np.eye(len(A))) / (scale or 1), pushes])
        )
        if rate > form.discount / 2 - UNCERTAIN * scale and sizes[-1] < UNCERTAIN:
            more = f"a discount over {2 * rate:.4g}"
            more = f"a discount_factor under {np.exp(-2 * rate):.4g}" if form.has_periods else more
            return _refusal(
                f"the state {names[np.abs(left[:, -1]).argmax()]} cannot be stabilised: no control "
                f"reaches it, and it {'grows' if rate > 0 else 'does not decay'} by itself",
                f"put a control in its equation, make it decay, or give {more} or a finite horizon",
            )
    if quotes := concave_terms(form, np.zeros(1)):
        cause = f"a player has no best response, and could gain without bound: {quotes}"
        return _refusal(cause, "weigh the control more")
    nearest = np.abs(rates - form.discount / 2).argmin()
    return _refusal(
        f"no cost pulls the state {names[np.abs(modes[:, nearest]).argmax()]} back, and it is on "
        "the line between stable and unstable, so no feedback that stabilises it is the best",
        "give it a cost, make it decay, or give a larger discount or a finite horizon",
    )
