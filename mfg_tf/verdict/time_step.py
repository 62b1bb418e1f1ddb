"""The time discretisation error: the gap between a game on its steps and in continuous time.

An affine game is solved exactly in both, and the two answers are compared. Any other game uses step
doubling. Euler's scheme is of first order, so the error with p steps is about twice the gap between
p and 2p steps. The game is linearised and solved on both grids, and the two feedbacks are played on
the same Brownian paths. A feature that both grids pass over, such as a short pulse, is measured
against a third grid that resolves it.

A comparison of controls sees an error in the feedback's gain only where the players are spread out.
But the gain is reported, and is applied to any state that the user asks about, so gains can also be
compared directly. Each state has its own units, so each column is measured against its own size.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, quadratic
from mfg_tf.base.errors import NoEquilibrium, NumericalFailure, Undefined
from mfg_tf.config import limits
from mfg_tf.euler.best_response import Riccati, riccati_matrices, spread_terms, spreads
from mfg_tf.euler.discretisation import euler
from mfg_tf.euler.problem import Problem, control
from mfg_tf.euler.slopes import MeanPaths
from mfg_tf.euler.walks import paired_increments, walk
from mfg_tf.exact.finite_horizon import solve_affine
from mfg_tf.exact.law import Law
from mfg_tf.newton.linearisation import Linearisation
from mfg_tf.verdict.affine.comparisons import feedback_gap
from mfg_tf.verdict.affine.costs import exact_costs, has_exact_cost
from mfg_tf.verdict.time_step_scan import TimeStepScan, thinned

SOLVE_FAILURES = Undefined, NoEquilibrium, NumericalFailure, np.linalg.LinAlgError
"""The errors that solving a game on another grid may raise."""

_ADVICE_MARGIN = 1.2
"""The advised number of steps is this many times what first-order convergence calls for."""
_MAX_TRIED_STEPS = 2000
_MAX_TRIED_ENTRIES = 2**17
"""Advice is tested before it is given, up to these steps and steps × dim², to limit the time."""
_MAX_RESOLVING_ENTRIES = 2**24
"""The limit on the steps × dim² of a resolving grid. Its matrices then take about a gigabyte."""
_COST_FLOOR = 1e-3
"""A cost near 0 is measured against this share of the control's energy."""
_ZERO_COLUMN = 1e-18
"""A gain's column is 0 but for rounding if its square is below this share of the largest."""

_UNRESOLVED = (
    "the steps pass over a short pulse or a fast change, between t = {:.6g} and {:.6g}, so this "
    "game is not the one in continuous time"
)
_UNKNOWN = "the gap to continuous time could not be estimated; compare a run with twice the steps"


def linearised_step_error(
    coarse: Linearisation, tolerance: float
) -> tuple[float | None, list[str]]:
    """The error by step doubling, and a caveat if it is unknown or over the `tolerance`."""
    problem = coarse.riccati.problem

    def error_with(steps: int) -> float:
        return step_doubling_error(coarse.on_steps(steps), coarse.on_steps(2 * steps))

    halved = problem.grid.halved()
    error = _attempt(lambda: step_doubling_error(coarse, coarse.on_steps(halved)))
    if not problem.ending.takes_time_steps:  # There is then no advice to give.
        return error, []
    return error, _caveats(error, tolerance, problem.steps, problem.dim, error_with)


def affine_step_error(law: Law, tolerance: float = math.inf) -> tuple[float | None, list[str]]:
    """The error of an affine game that was solved on a time grid, and any caveats about it.

    The comparison is with the exact solution in continuous time. If that cannot be computed, step
    doubling is used instead.
    """
    form = law.form
    steps = int(law.game.end[0])
    try:
        continuous = solve_affine(form, None).law
    except NoEquilibrium as failure:
        return None, [
            f"this equilibrium exists only on the grid; in continuous time, {failure.cause}"
        ]
    except (NumericalFailure, Undefined):
        continuous = None

    def error_with(count: int) -> float:
        coarse = law if count == steps else solve_affine(form, count).law
        if continuous:
            return _affine_gap(coarse, continuous)
        return 2 * _affine_gap(coarse, solve_affine(form, 2 * count).law)

    error = _attempt(error_with, steps)
    caveats = _caveats(error, tolerance, steps, form.dim, error_with)
    if continuous:
        advice = "; with time_steps left out, it is solved exactly in continuous time"
        return error, [caveat + advice for caveat in caveats]
    instants = np.arange(steps + 1)
    mean_gain = law.cases[form.first_regime].feedback.mean_gain
    means = law.mean(instants)
    sample = MeanPaths(means[:, :-1].mT, -(mean_gain(instants[:-1]) @ means[:-1]).mT)
    problem = euler(form, steps, lambda times: law.spread(law.clock.instants(times)))
    return add_unresolved_error(error, caveats, TimeStepScan(problem, sample), tolerance)


def unresolved_error(scan: TimeStepScan, paths: int = 32) -> float:
    """The error that step doubling cannot see. It is 0 if the steps resolve every term.

    Otherwise it is the gap between the linearised games on halved steps and on a resolving grid,
    with so many `paths` of the sample. One of the `SOLVE_FAILURES` is raised if that cannot be
    measured.
    """
    if not scan.is_unresolved.any():
        return 0.0
    problem = scan.problem
    grid = scan.resolving_grid()
    if grid.steps * problem.dim**2 > _MAX_RESOLVING_ENTRIES or grid.steps > limits.TIME_STEPS // 4:
        grid = scan.resolving_grid(even_times=0)
    if grid.steps * problem.dim**2 > max(
        _MAX_RESOLVING_ENTRIES, 8 * problem.steps * problem.dim**2
    ):
        raise NumericalFailure("the steps that resolve its formulas do not fit in memory")
    linear = Linearisation.of(Riccati.of(problem), thinned(scan.sample, paths))
    halved, resolved = linear.on_steps(problem.grid.halved()), linear.on_steps(grid)
    gaps = compare_grids(halved, resolved).largest, _gain_gap(halved.riccati, resolved.riccati)
    return float(np.max(gaps))


def add_unresolved_error(
    error: float | None, caveats: list[str], scan: TimeStepScan, tolerance: float
) -> tuple[float | None, list[str]]:
    """Adds the `unresolved_error` to an `error` from step doubling, and a caveat if it is large."""
    if error is None or scan.problem.form.is_discrete_time:
        return error, caveats
    unresolved = _attempt(unresolved_error, scan)
    if unresolved is None:
        return None, [*caveats, _UNKNOWN]
    if unresolved > tolerance:
        worst = np.argmax(scan.is_unresolved * scan.euler_errors)
        caveats = [*caveats, _UNRESOLVED.format(*scan.problem.times[worst : worst + 2])]
    return error + unresolved, caveats


def _attempt(measure: Callable[..., float], *arguments: object) -> float | None:
    """Calls `measure`, and gives None for one of the `SOLVE_FAILURES` or a value not finite."""
    try:
        with np.errstate(all="ignore"):
            error = measure(*arguments)
    except SOLVE_FAILURES:
        return None
    return error if math.isfinite(error) else None


def _caveats(
    error: float | None, tolerance: float, steps: int, dim: int, error_with: Callable[[int], float]
) -> list[str]:
    """A caveat that advises a round number of steps, if the `error` is over the `tolerance`.

    First-order convergence may not hold yet at these `steps`. So they are raised at most fourfold
    at a time, and `error_with` measures each number for as long as that is affordable.
    """
    if error is None:
        return [_UNKNOWN]
    if error <= tolerance:
        return []
    gap = "over 100%" if error >= 1 else f"about {error:.{0 if error > 0.02 else 2}%}"
    while error is not None and error > tolerance:
        predicted = _round_up(_ADVICE_MARGIN * steps * error / tolerance)
        steps = min(predicted, _round_up(4 * steps))
        is_affordable = steps <= min(_MAX_TRIED_STEPS, _MAX_TRIED_ENTRIES // dim**2)
        error = _attempt(error_with, steps) if is_affordable else None
    needed = predicted if error is None else steps
    caveat = f"the time step is coarse: this game is {gap} from the one in continuous time"
    if needed <= limits.TIME_STEPS:
        caveat += f"; time_steps: {needed} would bring that under the tolerance"
    return [caveat]


def _round_up(number: float) -> int:
    """Rounds up to an integer with at most two significant digits."""
    unit = 10 ** max(int(math.log10(number)) - 1, 0)
    return int(math.ceil(number / unit) * unit)


def _affine_gap(coarse: Law, fine: Law) -> float:
    """The relative gap between the controls, or that between the exact costs if it is larger."""
    gap, energy = feedback_gap(coarse, fine)
    if not has_exact_cost(fine):
        return gap
    cost, fine_cost = exact_costs(coarse).sum(), exact_costs(fine).sum()
    return float(np.max([gap, _cost_gap(cost, fine_cost, _COST_FLOOR * energy)]))


def _cost_gap(cost: float, fine_cost: float, floor: float) -> float:
    return abs(cost - fine_cost) / (max(abs(fine_cost), floor) or 1)


class GridGaps(NamedTuple):
    """Relative gaps between one game's answers on two grids. The arrays are `[coarse steps]`."""

    cost: float
    control: float
    """The root mean square gap in the control. It is the larger of those with and without the
    discount, since a long horizon must not hide an error at the start."""
    by_step: Array
    """The control's gap at each step, over the control's root mean square on the horizon."""
    of_mean_by_step: Array
    """The mean control's gap, over the same size or the control's at that step if it is larger."""
    of_states_by_step: Array
    """What each step adds to the gap in a mean state, over the range of that state."""

    @property
    def largest(self) -> float:
        """The larger of the gaps in the cost and in the control."""
        return float(np.max([self.cost, self.control]))


def step_doubling_error(coarse: Linearisation, fine: Linearisation) -> float:
    """The step-doubling estimate of the error of `coarse`, where `fine` has twice its steps."""
    return 2 * compare_grids(coarse, fine).largest


def compare_grids(
    coarse: Linearisation, fine: Linearisation, least_cost: float = _COST_FLOOR
) -> GridGaps:
    """Plays the feedbacks of two linearised games on the same Brownian paths, and compares them.

    The grids must be nested. A cost counts as no smaller than `least_cost` times the control's
    energy, which is the discounted E ∫ αᵀN α dt for the control α and its weight N in the cost.
    """
    problem, fine_problem = coarse.riccati.problem, fine.riccati.problem
    policy = coarse.feedback.policy(coarse.riccati.full_gain)
    fine_policy = fine.feedback.policy(fine.riccati.full_gain)
    shared = _shared_steps(problem, fine_problem)
    increments = paired_increments(fine_problem)
    paths = walk(problem, policy, np.add.reduceat(increments, shared))
    fine_paths = walk(fine_problem, fine_policy, increments)
    fine_spread_cost, spread_energy = spread_terms(fine_problem, fine_policy.gain)
    cost = problem.mean_cost(paths.means, paths.controls).mean()
    cost += spread_terms(problem, policy.gain)[0]
    fine_cost = fine_problem.mean_cost(fine_paths.means, fine_paths.controls).mean()
    fine_cost += fine_spread_cost

    # Both feedbacks are applied to the same players: those of the fine game, at the shared times.
    N = problem.balanced(paths.controls, spread_energy).matrices.N
    means, fine_controls = fine_paths.means[shared], fine_paths.controls[shared]
    fine_gain = fine_policy.gain[shared]
    covariances = spreads(fine_problem, fine_policy.gain)[shared]

    def mean_term(controls: Array) -> Array:
        return np.asarray(quadratic(controls, N, controls).mean(axis=1))

    def spread_term(gains: Array) -> Array:
        return np.asarray(np.sum(N @ gains @ covariances * gains, axis=(1, 2)))

    intercepts = np.array([policy.intercept(step, points) for step, points in enumerate(means)])
    squared_mean_gaps = mean_term(control(policy.gain, means, intercepts) - fine_controls)
    squared_gaps = squared_mean_gaps + spread_term(policy.gain - fine_gain)
    rounding = problem.least_energy(policy.gain, means) / problem.grid.duration
    sizes = mean_term(fine_controls) + spread_term(fine_gain) + rounding
    widths = problem.grid.widths
    # The first row integrates without the discount, and the second with it.
    weights = np.stack([widths, widths * np.exp(-problem.form.discount * problem.times[:-1])])
    energies = weights @ sizes
    typical_size = energies[0] / problem.grid.duration or 1.0

    state_gaps = paths.means - fine_paths.means[np.append(shared, -1)]
    ranges = np.ptp(fine_paths.means, axis=(0, 1)) + 1e3 * problem.resolution(fine_paths.means)
    local_errors = np.abs(np.diff(state_gaps, axis=0)) / np.where(ranges, ranges, np.inf)
    return GridGaps(
        _cost_gap(cost, fine_cost, least_cost * energies[1]),
        float(np.sqrt(weights @ squared_gaps / np.where(energies, energies, 1)).max()),
        np.sqrt(np.abs(squared_gaps) / typical_size),
        np.sqrt(np.abs(squared_mean_gaps) / np.maximum(sizes, typical_size)),
        local_errors.mean(axis=1).max(axis=1),
    )


def _shared_steps(coarse: Problem, fine: Problem) -> Array:
    """The numbers of the `fine` steps at which the `coarse` steps begin."""
    return np.rint(fine.grid.positions(coarse.times[:-1])).astype(int)


def gain_gaps_by_step(coarse: Riccati, halved: Riccati) -> Array:
    """The largest relative gap in the gain within each of the `[steps]`, against `halved` steps.

    A column of the gain counts as no smaller than its root mean square over the horizon.
    """
    gain = coarse.gain
    next_gain = np.concatenate([gain[1:], gain[-1:]])
    at_start, in_middle = halved.gain[::2], halved.gain[1::2]
    # The gain is interpolated linearly between steps. Where a coefficient jumps, no step is short
    # enough for that, and the middle has the value of one of the two ends instead.
    candidates = gain, (gain + next_gain) / 2, next_gain
    middle_gaps = np.min(
        [_column_squares(coarse, candidate - in_middle) for candidate in candidates], axis=0
    )
    gaps = np.maximum(_column_squares(coarse, gain - at_start), middle_gaps)
    sizes = np.maximum(_column_squares(coarse, at_start), _column_squares(coarse, in_middle))
    return np.asarray(np.sqrt(gaps / np.maximum(sizes, _column_scales(coarse, sizes))).max(axis=1))


def _gain_gap(coarse: Riccati, fine: Riccati) -> float:
    """The largest relative root mean square gap in any column of the gain, on nested grids."""
    fine_gain = fine.gain[_shared_steps(coarse.problem, fine.problem)]
    gaps = _column_squares(coarse, coarse.gain - fine_gain)
    sizes = _column_squares(coarse, fine_gain)
    return float(np.sqrt(_time_average(coarse, gaps) / _column_scales(coarse, sizes)).max())


def _column_squares(riccati: Riccati, gains: Array) -> Array:
    """The squared norms `[steps, states]` of the columns, with the controls' weights N."""
    return np.abs(np.sum(riccati_matrices(riccati.problem).N @ gains * gains, axis=1))


def _time_average(riccati: Riccati, squares: Array) -> Array:
    grid = riccati.problem.grid
    return np.asarray(grid.widths @ squares / grid.duration)


def _column_scales(riccati: Riccati, squares: Array) -> Array:
    """Each column's time average, or infinity for a zero column, so that its gap counts as 0."""
    averages = _time_average(riccati, squares)
    return np.where(averages > _ZERO_COLUMN * averages.max(), averages, np.inf)
