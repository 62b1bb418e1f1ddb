"""The two algebraic Riccati equations of an infinite-horizon game, and why one has no solution.

A player's state x moves by A x + B α, at the running cost ½ xᵀM x + αᵀL x + ½ αᵀN α plus linear
terms, discounted at the rate ρ. The equilibrium feedback is α = −η (x − m) − D y, where m is the
population's mean and y = (m, 1). The first equation is that of the player's own regulator, and
gives the value's Hessian P and the gain η. The second gives the slope Λ of the mean's costate, and
D.

`saddle_path.py` finds the stabilising solution of each. Where an equation comes from a
minimisation, this module checks that the solution is a true minimum. Otherwise it names the cause:
a mode that is not stabilisable, by the Popov–Belevitch–Hautus test; a mode that is not detectable,
since it has no quadratic cost; or a cost that is not convex.

A *clock* is the kind of time in which a game is solved. Here it is a `StationaryClock`, which holds
ρ and the time step Δ, and solves algebraic equations. The *couplings* are the terms of the game
that depend on the means. A *factor* is a coordinate of m that all players share, and the factors
follow the states. The `form` is the game in its standard linear-quadratic form.
"""

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import NoEquilibrium
from mfg_tf.exact.affine_game import zero_padded
from mfg_tf.exact.clocks import StationaryClock
from mfg_tf.exact.riccati import Jacobians, eliminate
from mfg_tf.exact.saddle_path import (
    NoSaddlePath,
    SaddlePath,
    SaddlePathRoots,
    exogenous_factors,
    gramian_spectrum,
    saddle_path,
)
from mfg_tf.model.game import components
from mfg_tf.numerics.linear_systems import ROOT_TOLERANCE, growth, without_rounding
from mfg_tf.quadratic.convexity import concave_terms, is_positive, is_semidefinite
from mfg_tf.quadratic.form import Form

_EIGEN_ROUNDING = 1e-6
"""How far rounding may move an eigenvalue of `gramian_spectrum`, or an entry of a mode."""
_CANCELLED = 1e-9
"""A cost counts as 0 if its terms cancel to within this share. A smaller value would take rounding
for a cost, and a larger one would ignore a small cost that is real."""
_NEGLIGIBLE = 1e-20
"""The cost of a mode also counts as 0 if it is under this share of the largest cost."""
_MOST_TERMS = 12
"""The most terms that a message lists for a combination of the states."""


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


def no_stationary_equilibrium(cause: str, remedy: str) -> NoEquilibrium:
    """Returns the error for an infinite-horizon game, which has no time of breakdown to report."""
    return NoEquilibrium(cause, remedy, np.inf, is_too_long=False)


def solve_player_riccati(
    form: Form, clock: StationaryClock, matrices: tuple[Array, ...] = ()
) -> SaddlePath:
    """Solves a player's own algebraic Riccati equation for P and η.

    If given, the `matrices` A, B, M, L and N replace the game's. The results have zeros in the rows
    and columns of the factors.

    Raises:
        NoEquilibrium: a player has no best response among the feedbacks that stabilise the state.
    """
    A, B, M, L, N = matrices or (series[0] for series in form.matrices(np.zeros(1))[:5])
    n = form.states
    n_factors = form.dim - n
    if not n:  # With no state, a player's problem is static.
        step = eliminate(Jacobians.of_player((A, B, M, L, N)), M, clock.step)
        return SaddlePath(M, step, SaddlePathRoots(np.zeros(0), 0, clock, 0.0))
    A, B, M, L = A[:n, :n], B[:n], M[:n, :n], L[:, :n]
    jacobians = Jacobians.of_player((A, B, M, L, N))
    try:
        solution = saddle_path(jacobians, n, n, clock)
    except NoSaddlePath:
        raise _explain_player_failure(form, A, B, clock) from None
    P, step, roots = solution
    if not is_positive(step.curvature[None]).all():
        raise _explain_player_failure(form, A, B, clock)
    undetectable = _undetectable_modes(jacobians, solution, clock)
    if undetectable is None:
        raise _no_best_response(form)
    # An undetectable mode moves the states, and with them the cheapest control. If any of those has
    # a linear cost, letting the mode grow is better than stabilising it.
    states_and_controls = np.vstack([undetectable, step.inverse @ L @ undetectable])
    if (np.abs(states_and_controls[_has_linear_cost(form)]) > _CANCELLED).any():
        raise GrowthPays(_largest_coordinate(form, undetectable))
    step = step._replace(gain=zero_padded(step.gain, 0, n_factors))
    return SaddlePath(zero_padded((P + P.T) / 2, n_factors, n_factors), step, roots)


def solve_mean_riccati(
    form: Form,
    jacobians: Jacobians,
    clock: StationaryClock,
    what: str,
    *,
    factors_may_grow: bool = False,
) -> SaddlePath:
    """Solves the mean's algebraic Riccati equation for Λ and D, which act on y.

    The phrase `what` names the game that these `jacobians` describe, for messages. An exogenous
    factor must grow at a rate under ρ / 2. If `factors_may_grow`, the limit is ρ, and the caller
    must check that the cost is finite.

    Raises:
        NoEquilibrium: there is no stable solution, or it is not a planner's minimum.
    """
    is_planner = form.objective == "social"
    # A selfish player steers their own states alone, and a planner also the factors that they move.
    n_steered = form.dim if is_planner else form.states
    growth_limit = form.discount if factors_may_grow else form.discount / 2
    if form.discount:
        check_factor_growth(form, jacobians, growth_limit)
    try:
        solution = saddle_path(jacobians, form.states, n_steered, clock)
    except NoSaddlePath as error:
        goal = "optimum" if is_planner else "equilibrium"
        remedy = (
            "weaken the couplings" if form.discount else "weaken the couplings, give a discount"
        )
        cause = f"{what} has no stationary {goal}, as {error}: {error.roots}"
        raise no_stationary_equilibrium(cause, f"{remedy}, or give a finite horizon") from None
    if not form.discount:  # Only now is it known that no factor's growth is mere rounding error.
        check_factor_growth(form, jacobians, growth_limit)
    if not is_planner:
        return solution
    is_convex = is_positive(solution.step.curvature[None]).all()
    undetectable = _undetectable_modes(jacobians, solution, clock) if is_convex else None
    if undetectable is None:
        raise no_stationary_equilibrium(
            "game.objective = 'social': the planner's cost has no lower bound over an infinite "
            "horizon",
            "weigh the controls more, or bound what the means can earn",
        )
    # The last column holds the linear cost, which must vanish along an undetectable mode too.
    cost, sizes = _least_running_cost(jacobians)
    if (np.abs(undetectable.T @ cost) > ROOT_TOLERANCE * sizes.max(axis=0)).any():
        raise GrowthPays(_largest_coordinate(form, undetectable))
    return solution


def check_factor_growth(form: Form, jacobians: Jacobians, limit: float) -> None:
    """Refuses, by name, the fastest exogenous factor if its rate of growth reaches the `limit`."""
    exogenous = exogenous_factors(jacobians, form.states)
    roots, modes = np.linalg.eig(jacobians.drift[np.ix_(exogenous, exogenous)].T)
    rates = growth(roots, form.step)
    rate = rates.max(initial=-np.inf)
    if rate < (1 - ROOT_TOLERANCE) * limit:
        return
    name = coordinate_name(form, exogenous[np.abs(modes[:, rates.argmax()]).argmax()])
    if form.is_discrete_time:
        how_fast = f"by the factor {np.exp(rate):.4g} a period"
    else:
        how_fast = f"at the rate {rate:.4g}"
    consequence = "so its discounted value does not tend to 0"
    if rate < (1 - ROOT_TOLERANCE) * form.discount:
        consequence = (
            "so its discounted square does not tend to 0. That is solved only in an affine game "
            "with no Var or Std, where the equilibrium's cost is not quadratic in it, and "
            "the discount outweighs its product with every slower variable"
        )
    raise no_stationary_equilibrium(
        f"the factor {name} grows too fast: no control moves it, and it grows {how_fast}, "
        f"{consequence}",
        f"make it grow more slowly, or give {_sufficient_discount(form, rate)} or a finite horizon",
    )


def _sufficient_discount(form: Form, rate: float) -> str:
    """Describes the discount that outweighs the square of a mode that grows at this `rate`."""
    if form.is_discrete_time:
        return f"a discount_factor under {np.exp(-2 * rate):.4g}"
    return f"a discount over {2 * rate:.4g}"


def _least_running_cost(jacobians: Jacobians) -> tuple[Array, Array]:
    """Returns the running cost's Hessian in the states once the control has been minimised out.

    That is the Schur complement M − W N⁻¹L, where W is Lᵀ in a minimisation. The second result is
    the size of its terms before they cancel.
    """
    M, W, L, N = jacobians[4:]
    cheapest = np.linalg.lstsq(N, L)[0] if np.linalg.det(N) == 0 else np.linalg.solve(N, L)
    return M - W @ cheapest, np.abs(M) + np.abs(W) @ np.abs(cheapest)


def _undetectable_modes(
    jacobians: Jacobians, solution: SaddlePath, clock: StationaryClock
) -> Array | None:
    """Returns, as columns, the unstable modes with no quadratic cost that a `solution` stabilises.

    It returns None if an unstable path gains without bound. A mode on which no cost depends at all
    stays stabilised, as under a no-Ponzi condition. The callers refuse one that has a linear cost.
    """
    dim = len(jacobians.own_drift)
    eigenvalues, modes = gramian_spectrum(jacobians, solution, clock)
    # Long horizons leave a mode unstable if its eigenvalue is 1. Over 1, it may gain without bound.
    modes = modes[:, eigenvalues > 1 - _EIGEN_ROUNDING]
    if not modes.size:
        return modes
    cost, sizes = (matrix[:, :dim] for matrix in _least_running_cost(jacobians))
    cost = without_rounding(cost, sizes, _CANCELLED)
    if eigenvalues.max() > 1 + _EIGEN_ROUNDING and not is_semidefinite((cost + cost.T) / 2):
        return None
    mode_costs = np.sum(modes.conj() * (cost @ modes), axis=0).real
    rounding = _CANCELLED * np.sum(np.abs(modes) * (sizes @ np.abs(modes)), axis=0)
    rounding += _NEGLIGIBLE * sizes.max()
    return None if (mode_costs < -rounding).any() else modes[:, mode_costs <= rounding]


def coordinate_name(form: Form, index: int | np.integer) -> str:
    """Names a coordinate of m, which is a state or a factor."""
    return components(form.names.states | form.names.factors)[index]


def _largest_coordinate(form: Form, modes: Array) -> str:
    """Names the coordinate that has the largest entry in any of the `modes`."""
    return coordinate_name(form, np.abs(modes).max(axis=1).argmax())


def _has_linear_cost(form: Form) -> Array:
    """Whether each of a player's states, and then each control, has a cost of degree one."""
    _, f, u, _ = form.couplings  # The running cost has the linear terms fᵀx + uᵀα.
    on_states, on_controls = (
        [not term.is_zero for _, term in vector.parts for _ in range(term.size)]
        for vector in (f, u)
    )
    return np.array(on_states[: form.states] + on_controls)


def _no_best_response(form: Form) -> NoEquilibrium:
    """Returns the error for a cost that is not convex, which quotes its concave terms."""
    quotes = concave_terms(form, np.zeros(1))
    cause = f"a player has no best response, and could gain without bound: {quotes}"
    return no_stationary_equilibrium(cause, "weigh the control more")


def _explain_player_failure(
    form: Form, A: Array, B: Array, clock: StationaryClock
) -> NoEquilibrium:
    """Returns the error for a player's Riccati equation that has no stabilising minimum.

    It looks first for an unstable mode that no control reaches, and then for a concave cost.
    Otherwise it blames the mode that is nearest to the boundary of stability.
    """
    names = components(form.names.states)
    scale = max(np.abs(A).max(), form.discount)
    roots, modes = np.linalg.eig(A)
    rates = growth(roots, clock.step)
    # A and each column of B are scaled to 1, so that the test of rank does not depend on units.
    scaled_B = B / np.abs(B).max(axis=0).clip(1e-300)
    for root, rate in zip(roots, rates, strict=True):
        # By the Popov–Belevitch–Hautus test, no control reaches a mode if [A − s I, B] loses rank.
        left_vectors, singular_values, _ = np.linalg.svd(
            np.hstack([(A - root * np.eye(len(A))) / (scale or 1), scaled_B])
        )
        is_unreached = singular_values < ROOT_TOLERANCE
        is_unstable = rate > form.discount / 2 - ROOT_TOLERANCE * scale
        if is_unstable and is_unreached.any():
            weights = _sparse_combination(left_vectors[:, is_unreached].conj().T)
            subject, remedy = _describe_uncontrollable(weights, names)
            behaviour = "grows" if rate > 0 else "does not decay"
            return no_stationary_equilibrium(
                f"{subject} cannot be stabilised: no control reaches it, and it {behaviour} "
                "by itself",
                f"{remedy}, make it decay, or give {_sufficient_discount(form, rate)} or a finite "
                "horizon",
            )
    if concave_terms(form, np.zeros(1)):
        return _no_best_response(form)
    nearest = np.abs(rates - form.discount / 2).argmin()
    name = names[np.abs(modes[:, nearest]).argmax()]
    if form.discount and _has_linear_cost(form).any():
        return GrowthPays(name)
    return no_stationary_equilibrium(
        f"no cost pulls the state {name} back, and it is on "
        "the line between stable and unstable, so no feedback that stabilises it is the best",
        "give it a cost, make it decay, or give a larger discount or a finite horizon",
    )


def _sparse_combination(rows: Array) -> Array:
    """Combines the complex `rows` into a real row with few nonzero entries, the first of them 1.

    A QR decomposition with column pivoting chooses the entries to eliminate.
    """
    from scipy.linalg import qr

    pivots = qr(rows, pivoting=True, mode="r")[1][: len(rows)]
    row = np.linalg.solve(rows[:, pivots], rows)[0].real
    row[np.abs(row) < _EIGEN_ROUNDING] = 0
    return row / row[np.flatnonzero(row)[0]]


def _describe_uncontrollable(weights: Array, names: list[str]) -> tuple[str, str]:
    """Names the combination of the states with these `weights`, and says how to steer it."""
    indices = np.flatnonzero(weights)
    if len(indices) == 1:
        return f"the state {names[indices[0]]}", "put a control in its equation"
    terms = [f"{weights[i]:+.4g} * {names[i]}" for i in indices[:_MOST_TERMS]]
    # This turns "+1 * x" and "-2 * y" into "x - 2 * y".
    text = " ".join(f"{term[0]} {term[1:].removeprefix('1 * ')}" for term in terms)[2:]
    if len(indices) > _MOST_TERMS:
        text += " + …"
    remedy = f"the controls cancel in it, so give {names[indices[0]]} a control of its own"
    return f"the combination {text} of the states", remedy
