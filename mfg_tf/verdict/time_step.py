"""The gap between the game in p steps and the game in continuous time.

An affine game is solved in both. For any other, Euler's scheme is of first order, so the gap is
about twice the one between p and 2p steps. Both of those are solved by the backbone, and played on
the same Brownian paths. What both grids pass over, such as a short pulse, is measured against a
third grid, which resolves it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, quadratic
from mfg_tf.base.errors import NoEquilibrium, NumericalFailure, Undefined
from mfg_tf.config import limits
from mfg_tf.euler.best_response import Riccati, spread_terms, spreads
from mfg_tf.euler.discretisation import euler
from mfg_tf.euler.problem import control
from mfg_tf.euler.slopes import MeanPaths
from mfg_tf.euler.walks import paired_increments, walk
from mfg_tf.exact.finite_horizon import solve_affine
from mfg_tf.exact.law import Law
from mfg_tf.newton.linearisation import Linearisation
from mfg_tf.verdict.affine.comparisons import feedback_gap
from mfg_tf.verdict.affine.costs import exact_costs, has_exact_cost
from mfg_tf.verdict.between_steps import BetweenSteps
from mfg_tf.verdict.gain_gap import gain_gap

_MARGIN = 1.2
"""How many more steps to name than first order calls for."""
_MOST_STEPS, _MOST_NUMBERS = 2000, 2**17
"""Up to so many steps, and steps × dim², a number of steps is tried before it is named."""
_NEGLIGIBLE = 1e-3
"""A cost under this share of the control's energy is measured against that."""
_MOST_RESOLVED = 2**24
"""The steps × dim² of a resolving grid. Its matrices then take about a gigabyte."""
_MISSED = (
    "the steps pass over a short pulse or a fast change, between t = {:.6g} and {:.6g}, so this "
    "game is not the one in continuous time"
)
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


def time_step_error(coarse: Linearisation) -> float | None:
    """The larger of the relative gaps in the cost and in the control."""
    halved = coarse.riccati.problem.grid.halved()
    return _attempt(lambda: euler_gap(coarse, coarse.on_steps(halved)))


def missed_error(between: BetweenSteps, paths: int = 32) -> float:
    """What the steps, and twice as many, both pass over. It is 0 if they resolve every term.

    Otherwise it is the gap between the linearised games on twice the steps and on a resolving grid,
    with so many `paths` of the sample. Raises one of the `FAILURES` if that cannot be measured.
    """
    if not between.is_unresolved.any():
        return 0.0
    problem, grid = between.problem, between.resolving_grid()
    if grid.steps * problem.dim**2 > _MOST_RESOLVED or grid.steps > limits.TIME_STEPS // 4:
        grid = between.resolving_grid(even_times=0)
    if grid.steps * problem.dim**2 > max(_MOST_RESOLVED, 8 * problem.steps * problem.dim**2):
        raise NumericalFailure("the steps that resolve its formulas do not fit in memory")
    stride = -(-between.sample.means.shape[1] // paths)
    few = MeanPaths(*(values[:, ::stride] for values in between.sample))
    linear = Linearisation.of(Riccati.of(problem), few)
    halved, resolved = linear.on_steps(problem.grid.halved()), linear.on_steps(grid)
    gaps = compared(halved, resolved).largest, gain_gap(halved.riccati, resolved.riccati)
    return float(np.max(gaps))


def with_missed(
    error: float | None, caveats: list[str], between: BetweenSteps, tolerance: float
) -> tuple[float | None, list[str]]:
    """An `error` from a comparison of grids, and its `caveats`, with the `missed_error` added."""
    if error is None or between.problem.form.is_discrete_time:
        return error, caveats
    missed = _attempt(missed_error, between)
    if missed is None:
        return None, [*caveats, _UNKNOWN]
    if missed > tolerance:
        step = np.argmax(between.is_unresolved * between.euler_errors)
        caveats = [*caveats, _MISSED.format(*between.problem.times[step : step + 2])]
    return error + missed, caveats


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
    caveats = [caveat + advice for caveat in _caveats(found, tolerance, steps, form.dim, on_grid)]
    if limit:
        return found, caveats
    at, case = np.arange(steps + 1), law.cases[form.first_regime]
    means = law.mean(at)
    sample = MeanPaths(means[:, :-1].mT, -(case.feedback.mean_gain(at[:-1]) @ means[:-1]).mT)
    problem = euler(form, steps, lambda times: law.spread(law.clock.instants(times)))
    return with_missed(found, caveats, BetweenSteps(problem, sample), tolerance)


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


class Gap(NamedTuple):
    """Relative gaps between the answers to one game on two grids."""

    cost: float
    control: float
    """In root mean square. With a discount it is the larger of those with and without it, since
    a long horizon must not hide an error at the start."""
    by_step: Array
    """The control's at each step of the coarser grid, over its root mean square on the horizon."""
    of_mean_by_step: Array
    """The mean control's, over its own size at that step if that is larger."""
    of_states_by_step: Array
    """What each step adds to the gap in the mean state, over the range of that state."""

    @property
    def largest(self) -> float:
        return float(np.max([self.cost, self.control]))


def euler_gap(coarse: Linearisation, fine: Linearisation) -> float:
    """Twice the gap between a game and the same on twice the steps."""
    return 2 * compared(coarse, fine).largest


def compared(coarse: Linearisation, fine: Linearisation, least_cost: float = _NEGLIGIBLE) -> Gap:
    """Plays both linearised games on the same Brownian paths. The grids must nest.

    A cost counts as no smaller than `least_cost` times the control's energy.
    """
    problem, finer = coarse.riccati.problem, fine.riccati.problem
    policy, refined = (each.feedback.policy(each.riccati.full_gain) for each in (coarse, fine))
    shared = np.rint(finer.grid.positions(problem.times[:-1])).astype(int)
    increments = paired_increments(finer)
    paths = walk(problem, policy, np.add.reduceat(increments, shared))
    close = walk(finer, refined, increments)
    spread_cost, spread_energy = spread_terms(finer, refined.gain)
    cost = problem.mean_cost(paths.means, paths.controls).mean()
    cost += spread_terms(problem, policy.gain)[0]
    fine_cost = finer.mean_cost(close.means, close.controls).mean() + spread_cost

    # Both feedbacks are asked about the same players: those of the finer game, at the shared times.
    N = problem.balanced(paths.controls, spread_energy).matrices.N
    means, controls, gain = close.means[shared], close.controls[shared], refined.gain[shared]
    covariances = spreads(finer, refined.gain)[shared]

    def of_mean(values: Array) -> Array:
        return np.asarray(quadratic(values, N, values).mean(axis=1))

    def of_spread(gains: Array) -> Array:
        return np.asarray(np.sum(N @ gains @ covariances * gains, axis=(1, 2)))

    intercepts = np.array([policy.intercept(step, at) for step, at in enumerate(means)])
    mean_squares = of_mean(control(policy.gain, means, intercepts) - controls)
    squares = mean_squares + of_spread(policy.gain - gain)
    rounding = problem.least_energy(policy.gain, means) / problem.grid.duration
    sizes, widths = of_mean(controls) + of_spread(gain) + rounding, problem.grid.widths
    weights = np.stack([widths, widths * np.exp(-problem.form.discount * problem.times[:-1])])
    energies = weights @ sizes
    typical = energies[0] / problem.grid.duration or 1.0
    ends = close.means[np.append(shared, -1)]
    ranges = np.ptp(close.means, axis=(0, 1)) + 1e3 * problem.resolution(close.means)
    added = np.abs(np.diff(paths.means - ends, axis=0)) / np.where(ranges, ranges, np.inf)
    return Gap(
        _cost_gap(cost, fine_cost, least_cost * energies[1]),
        float(np.sqrt(weights @ squares / np.where(energies, energies, 1)).max()),
        np.sqrt(np.abs(squares) / typical),
        np.sqrt(np.abs(mean_squares) / np.maximum(sizes, typical)),
        added.mean(axis=1).max(axis=1),
    )
