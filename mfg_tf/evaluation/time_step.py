"""The gap between the game in p steps and the game in continuous time.

An affine game is solved in both. For any other, Euler's scheme is of first order, so the gap is
about twice the one between p and 2p steps. Both of those are solved by the backbone, and played on
the same Brownian paths.
"""

import math
from collections.abc import Callable

import numpy as np

from mfg_tf.config import limits
from mfg_tf.errors import NoEquilibrium, NumericalFailure, Undefined
from mfg_tf.evaluation.affine.comparisons import feedback_gap
from mfg_tf.evaluation.affine.costs import exact_costs, has_exact_cost
from mfg_tf.game.law import Law
from mfg_tf.game.problem import control
from mfg_tf.game.riccati import spread_terms, spreads
from mfg_tf.game.walks import paired_increments, walk
from mfg_tf.solvers.affine import solve_affine
from mfg_tf.solvers.linearisation import Linearisation

_MARGIN = 1.2
"""How many more steps to name than first order calls for."""
_MOST_STEPS, _MOST_NUMBERS = 2000, 2**17
"""Up to so many steps, and steps × dim², a number of steps is tried before it is named."""
_NEGLIGIBLE = 1e-3
"""A cost under this share of the control's energy is measured against that."""
FAILURES = Undefined, NoEquilibrium, NumericalFailure, np.linalg.LinAlgError
_UNKNOWN = "the gap to continuous time could not be estimated; compare a run with twice the steps"


def _attempt(gap: Callable[..., float], *arguments: object) -> float | None:
    """None if the couplings fail, or the numbers overflow, on the way."""
    try:
        with np.errstate(all="ignore"):
            error = gap(*arguments)
    except FAILURES:
        return None
    return error if math.isfinite(error) else None


def time_step_error(coarse: Linearisation, least_cost: float = _NEGLIGIBLE) -> float | None:
    """The larger of the relative gaps in the cost and in the control."""
    steps = 2 * coarse.riccati.problem.steps
    return _attempt(lambda: euler_gap(coarse, coarse.on_steps(steps), least_cost))


def linearised_step_error(
    coarse: Linearisation, tolerance: float
) -> tuple[float | None, list[str]]:
    """The error, and a caveat if it is over the `tolerance`."""

    def on_grid(steps: int) -> float:
        return euler_gap(coarse.on_steps(steps), coarse.on_steps(2 * steps))

    error, problem = time_step_error(coarse), coarse.riccati.problem
    if problem.window:  # It takes no time_steps, so there is no advice to give.
        return error, []
    return error, _caveats(error, tolerance, problem.steps, problem.dim, on_grid)


def affine_step_error(law: Law, tolerance: float = math.inf) -> tuple[float | None, list[str]]:
    """The same for the exact solution of an affine game on a grid."""
    form, steps, advice = law.form, int(law.game.end[0]), ""
    try:
        limit = solve_affine(form, None).law
        advice = "; with time_steps left out, it is solved exactly in continuous time"
    except NoEquilibrium as error:
        return None, [
            f"this equilibrium exists only on the grid; in continuous time, {error.cause}"
        ]
    except (NumericalFailure, Undefined):
        limit = None

    def on_grid(count: int) -> float:
        coarse = law if count == steps else solve_affine(form, count).law
        finer = limit or solve_affine(form, 2 * count).law
        return _affine_gap(coarse, finer) * (1 if limit else 2)

    found = _attempt(on_grid, steps)
    return found, [one + advice for one in _caveats(found, tolerance, steps, form.dim, on_grid)]


def _affine_gap(coarse: Law, fine: Law) -> float:
    gap, energy = feedback_gap(coarse, fine)
    if not has_exact_cost(fine):
        return gap
    cost, limit = exact_costs(coarse).sum(), exact_costs(fine).sum()
    return float(np.max([gap, _cost_gap(cost, limit, _NEGLIGIBLE * energy)]))


def _cost_gap(cost: float, limit: float, least: float) -> float:
    return abs(cost - limit) / (max(abs(limit), least) or 1)


def _caveats(
    error: float | None, tolerance: float, steps: int, dim: int, on_grid: Callable[[int], float]
) -> list[str]:
    """It names a round number of steps whose error is under `tolerance`.

    First order may not hold yet at the `error` seen, so the steps are raised a little at a time.
    """
    if error is None or error <= tolerance:
        return [_UNKNOWN] * (error is None)
    gap = "over 100%" if error >= 1 else f"about {error:.{0 if error > 0.02 else 2}%}"
    while error is not None and error > tolerance:
        wanted = _round_up(_MARGIN * steps * error / tolerance)
        steps = min(wanted, _round_up(4 * steps))
        is_affordable = steps <= min(_MOST_STEPS, _MOST_NUMBERS // dim**2)
        error = _attempt(on_grid, steps) if is_affordable else None
    needed = wanted if error is None else steps
    advice = f"; time_steps: {needed} would bring that under the tolerance"
    coarse = f"the time step is coarse: this game is {gap} from the one in continuous time"
    return [coarse + advice * (needed <= limits.TIME_STEPS)]


def _round_up(number: float) -> int:
    """To two significant digits."""
    unit = 10 ** max(int(math.log10(number)) - 1, 0)
    return int(math.ceil(number / unit) * unit)


def euler_gap(coarse: Linearisation, fine: Linearisation, least_cost: float = _NEGLIGIBLE) -> float:
    """Twice the gap between a game and the same on twice the steps.

    A cost counts as no smaller than `least_cost` times the control's energy.
    """
    problem, finer = coarse.riccati.problem, fine.riccati.problem
    policy, refined = (one.feedback.policy(one.riccati.full_gain) for one in (coarse, fine))
    increments = paired_increments(finer)
    paths, close = (
        walk(problem, policy, increments[::2] + increments[1::2]),
        walk(finer, refined, increments),
    )
    spread_cost, spread_energy = spread_terms(finer, refined.gain)
    cost = (
        problem.mean_cost(paths.means, paths.controls).mean()
        + spread_terms(problem, policy.gain)[0]
    )
    fine_cost = finer.mean_cost(close.means, close.controls).mean() + spread_cost

    problem, finer = (
        one.balanced(each.controls, spread_energy)
        for one, each in ((problem, paths), (finer, close))
    )
    # Both feedbacks are asked about the same players: those of the finer game, at the shared times.
    means, gain_gap = close.means[:-1:2], policy.gain - refined.gain[::2]
    intercepts = np.array([policy.intercept(*pair) for pair in enumerate(means)])
    squares = problem.energy(control(policy.gain, means, intercepts) - close.controls[::2]).mean()
    weighed = problem.matrices.N @ gain_gap @ spreads(finer, refined.gain)[:-1:2]
    squares += problem.dt * np.sum(weighed * gain_gap)
    energy = finer.energy(close.controls).mean() + spread_energy
    energy += problem.least_energy(policy.gain, means)

    cost_gap = _cost_gap(cost, fine_cost, least_cost * energy)
    return float(2 * np.max([cost_gap, np.sqrt(squares / (energy or 1))]))
