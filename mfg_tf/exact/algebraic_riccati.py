"""The two stationary Riccati equations of a game for ever, and why one has no solution."""

from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import NoEquilibrium
from mfg_tf.exact.affine_game import widened
from mfg_tf.exact.algebraic_clock import Occupation, Steady
from mfg_tf.exact.riccati import Jacobians, eliminate
from mfg_tf.exact.saddle_path import (
    NoSaddlePath,
    Roots,
    SaddlePath,
    free_factors,
    saddle_path,
    unconstrained_gains,
)
from mfg_tf.numerics.spectra import UNCERTAIN, growth
from mfg_tf.quadratic.convexity import concave_terms, is_positive, is_semidefinite
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.terms import components

_NEAR_ONE = 1e-6
"""How far rounding may move one of the `unconstrained_gains` from 1."""
_CANCELLED, _ROUNDING = 1e-9, 1e-20
"""A cost on a mode is 0 if it is under these shares of its terms, or of the largest cost."""
_MOST_TERMS = 12


class GrowthPays(NoEquilibrium):
    """The stabilising solution may not be the best, as an unstable state has only a linear cost."""

    def __init__(self, name: str) -> None:
        super().__init__(
            f"the state {name} grows by itself and no cost is quadratic in it, so a path on which "
            "it grows pays more than any stable one. Such a path is solved only if the discount "
            "outweighs its growth, in an affine game with no Var or Std",
            f"add a cost such as {name}^2, or give a larger discount or a finite horizon",
            np.inf,
            is_too_long=False,
        )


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
    unseen = _unseen_modes(Jacobians.of_player(own), SaddlePath(slopes, step, roots), clock)
    if unseen is None:
        raise _no_best_response(form)
    moves = np.vstack([unseen, step.inverse @ own[3] @ unseen])
    if (np.abs(moves[_has_linear_cost(form)]) > _CANCELLED).any():
        raise GrowthPays(_name_of(form, unseen))
    step = step._replace(gain=widened(step.gain, 0, factors))
    return SaddlePath(widened((slopes + slopes.T) / 2, factors, factors), step, roots)


def mean_solution(
    form: Form, jacobians: Jacobians, clock: Steady, what: str, *, factors_may_grow: bool = False
) -> SaddlePath:
    """The mean's Λ and D on y, in `what` game these `jacobians` are of.

    If `factors_may_grow` at over half the discount rate, the caller checks that the cost is finite.
    """
    is_planned = form.objective == "social"
    line = form.discount if factors_may_grow else form.discount / 2
    if form.discount:
        check_factor_growth(form, jacobians, line)
    try:
        found = saddle_path(jacobians, form.states, is_planned, clock)
    except NoSaddlePath as error:
        whose = "optimum" if is_planned else "equilibrium"
        remedy = "weaken the couplings" + ", give a discount" * (not form.discount)
        cause = f"{what} has no stationary {whose}, as {error}: {error.roots}"
        raise refusal(cause, f"{remedy}, or give a finite horizon") from None
    if not form.discount:  # Only now is it known that no factor's growth is rounding.
        check_factor_growth(form, jacobians, line)
    if not is_planned:
        return found
    is_convex = is_positive(found.step.curvature[None]).all()
    unseen = _unseen_modes(jacobians, found, clock) if is_convex else None
    if unseen is None:
        cause = "game.objective = 'social': the planner's cost has no lower bound, for ever"
        raise refusal(cause, "weigh the controls more, or bound what the means can earn")
    cost, sizes = _least_running_cost(jacobians)
    if (np.abs(unseen.T @ cost) > UNCERTAIN * sizes.max(axis=0)).any():
        raise GrowthPays(_name_of(form, unseen))
    return found


def check_factor_growth(form: Form, d: Jacobians, line: float) -> None:
    """Refuses by name the fastest factor that no control moves, if its rate reaches the `line`."""
    free = free_factors(d, form.states)
    roots, modes = np.linalg.eig(d.drift[np.ix_(free, free)].T)
    rates = growth(roots, form.step)
    rate = rates.max(initial=-np.inf)
    if rate < (1 - UNCERTAIN) * line:
        return
    place = free[np.abs(modes[:, rates.argmax()]).argmax()]
    name = components(form.names.states | form.names.factors)[place]
    how, more = f"at the rate {rate:.4g}", f"a discount over {2 * rate:.4g}"
    if form.is_discrete_time:
        how = f"by the factor {np.exp(rate):.4g} a period"
        more = f"a discount_factor under {np.exp(-2 * rate):.4g}"
    why = "so its discounted value does not tend to 0"
    if rate < (1 - UNCERTAIN) * form.discount:
        why = (
            "so its discounted square does not tend to 0. That is solved only in an affine game "
            "with no Var or Std, where the equilibrium's cost is not quadratic in it, and "
            "the discount outweighs its product with every slower variable"
        )
    raise refusal(
        f"the factor {name} grows too fast: no control moves it, and it grows {how}, {why}",
        f"make it grow more slowly, or give {more} or a finite horizon",
    )


def _least_running_cost(d: Jacobians) -> tuple[Array, Array]:
    """Its Hessian in the states under the cheapest control, and the sizes of that one's terms."""
    M, W, L, N = d[4:]
    cheapest = np.linalg.lstsq(N, L)[0] if np.linalg.det(N) == 0 else np.linalg.solve(N, L)
    return M - W @ cheapest, np.abs(M) + np.abs(W) @ np.abs(cheapest)


def _unseen_modes(d: Jacobians, found: SaddlePath, clock: Steady) -> Array | None:
    """As columns: the unstable modes that a minimum stabilises, though no quadratic cost sees them.

    It is None if an unstable path gains without bound. A mode that no cost depends on at all stays
    stabilised, as a constraint like that against Ponzi schemes. One with a linear cost does not.
    """
    dim = len(d.own_drift)
    gains, modes = unconstrained_gains(d, found, clock)
    modes = modes[:, gains > 1 - _NEAR_ONE]
    if not modes.size:
        return modes
    cost, sizes = (matrix[:, :dim] for matrix in _least_running_cost(d))
    cost = np.where(np.abs(cost) > _CANCELLED * sizes, cost, 0)
    if gains.max() > 1 + _NEAR_ONE and not is_semidefinite((cost + cost.T) / 2):
        return None
    paid = np.sum(modes.conj() * (cost @ modes), axis=0).real
    rounding = _CANCELLED * np.sum(np.abs(modes) * (sizes @ np.abs(modes)), axis=0)
    rounding += _ROUNDING * sizes.max()
    return None if (paid < -rounding).any() else modes[:, paid <= rounding]


def _name_of(form: Form, modes: Array) -> str:
    return components(form.names.states | form.names.factors)[np.abs(modes).max(axis=1).argmax()]


def _has_linear_cost(form: Form) -> Array:
    """Whether each of a player's states, and then each control, has a term of degree one."""
    _, f, u, _ = form.couplings
    on_states, on_controls = (
        [not term.is_zero for _, term in vector.parts for _ in range(term.size)]
        for vector in (f, u)
    )
    return np.array(on_states[: form.states] + on_controls)


def _no_best_response(form: Form) -> NoEquilibrium:
    quotes = concave_terms(form, np.zeros(1))
    cause = f"a player has no best response, and could gain without bound: {quotes}"
    return refusal(cause, "weigh the control more")


def refusal(cause: str, remedy: str) -> NoEquilibrium:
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
            more = (
                f"a discount_factor under {np.exp(-2 * rate):.4g}"
                if form.is_discrete_time
                else more
            )
            weights = _simplest_row(left[:, sizes < UNCERTAIN].conj().T)
            what, remedy = _unreachable(weights, names)
            return refusal(
                f"{what} cannot be stabilised: no control reaches it, and it "
                f"{'grows' if rate > 0 else 'does not decay'} by itself",
                f"{remedy}, make it decay, or give {more} or a finite horizon",
            )
    if concave_terms(form, np.zeros(1)):
        return _no_best_response(form)
    nearest = np.abs(rates - form.discount / 2).argmin()
    name = names[np.abs(modes[:, nearest]).argmax()]
    if form.discount and _has_linear_cost(form).any():
        return GrowthPays(name)
    return refusal(
        f"no cost pulls the state {name} back, and it is on "
        "the line between stable and unstable, so no feedback that stabilises it is the best",
        "give it a cost, make it decay, or give a larger discount or a finite horizon",
    )


def _simplest_row(rows: Array) -> Array:
    """A real combination of the complex `rows` with few entries, the first of which is 1."""
    from scipy.linalg import qr

    pivots = qr(rows, pivoting=True, mode="r")[1][: len(rows)]
    row = np.linalg.solve(rows[:, pivots], rows)[0].real
    row[np.abs(row) < _NEAR_ONE] = 0
    return np.asarray(row / row[np.flatnonzero(row)[0]])


def _unreachable(weights: Array, names: list[str]) -> tuple[str, str]:
    """Names the combination of the states with these `weights`, and says how to steer it."""
    places = np.flatnonzero(weights)
    if len(places) == 1:
        return f"the state {names[places[0]]}", "put a control in its equation"
    terms = [f"{weights[place]:+.4g} * {names[place]}" for place in places[:_MOST_TERMS]]
    text = " ".join(f"{term[0]} {term[1:].removeprefix('1 * ')}" for term in terms)[2:]
    if len(places) > _MOST_TERMS:
        text += " + …"
    remedy = f"the controls cancel in it, so give {names[places[0]]} a control of its own"
    return f"the combination {text} of the states", remedy
