"""The time discretisation error: the gap between a game on its steps and in continuous time.

An affine game is solved exactly in both, and the two answers are compared. Each is a `Law`, which
is a feedback with the exact moments of the population that plays it, and whose `clock` counts time
in steps or continuously. Any other game uses step doubling. Euler's scheme is of first order, so
the error with p steps is about twice the gap between p and 2p steps. The game is linearised and
solved on both grids, and the two feedbacks are played on the same Brownian paths.

A feedback is α = −(η x + h), for a player's state x. A comparison of controls sees an error in the
*gain* η only where the players are spread out. But the gain is reported, and is applied to any
state that the user asks about, so gains can also be compared directly. Each state has its own
units, so each column is measured against its own size.

Step doubling cannot see a pulse that lies between the times of both grids: the two then agree on a
wrong answer. So `TimeStepScan` evaluates the game's terms along the solution on a much finer grid,
which includes the breakpoints of the formulas. A step is *unresolved* if Simpson's rule on it
disagrees with that grid's integral of some term. The game is then solved on a third grid too.

A `Problem` is a game on a time grid, and a `Linearisation` is a problem linearised about some paths
of its mean. The *spread* is the covariance of the players about that mean. A control's *energy* is
E ∫ αᵀN α dt, where N is its weight in the running cost. A *caveat* is a remark for the user.
"""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, quadratic
from mfg_tf.base.errors import NoEquilibrium, NumericalFailure, Undefined
from mfg_tf.config import limits
from mfg_tf.euler.best_response import Riccati, riccati_matrices, spread_terms, spreads
from mfg_tf.euler.discretisation import euler
from mfg_tf.euler.noise import MatrixNoise
from mfg_tf.euler.problem import MeanPaths, Problem
from mfg_tf.euler.time_grid import TimeGrid
from mfg_tf.euler.walks import paired_increments, walk
from mfg_tf.exact.affine_game import join_blocks
from mfg_tf.exact.breakpoints import breakpoints
from mfg_tf.exact.clocks import batches
from mfg_tf.exact.finite_horizon import solve_affine
from mfg_tf.exact.law import Law
from mfg_tf.newton.linearisation import Linearisation
from mfg_tf.numerics.piecewise import interpolated
from mfg_tf.verdict.affine.costs import exact_costs, has_exact_cost
from mfg_tf.verdict.affine.distances import feedback_gap
from mfg_tf.verdict.best_responses import mean_controls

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
_SCAN_TIMES = 2**13
"""The evenly spaced times of a scan. They find features that depend on the mean as well as on time,
which have no breakpoints. More of them find narrower features, and take longer."""
_SCAN_PATHS = 8
"""The number of paths over which a scan averages the game's terms."""
_TIMES_PER_PANEL = 8
"""A scan's times between two breakpoints. There are fewer if the breakpoints are many."""
_LEAST_SHARE = 1e-4
"""A step is unresolved only if its error is over this share of the term's whole integral."""
_LEAST_SHARE_OF_CHANGE = 0.02
"""The error must also be over this share of the step's width times the change that the step does
see in the term. A smooth term stays far below that."""
_RESOLVING_TIMES = 2**11
_RESOLVING_PATHS = 32
"""The even times that a resolving grid adds, and the paths about which the game is linearised on
that grid. More of either give a better estimate, and take longer."""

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
    if not problem.ending.takes_time_steps:  # The user may not set them, so there is no advice.
        return error, []
    return error, _caveats(error, tolerance, problem.steps, problem.dim, error_with)


def affine_step_error(law: Law, tolerance: float = math.inf) -> tuple[float | None, list[str]]:
    """The error of an affine game that was solved on a time grid, and any caveats about it.

    The comparison is with the exact solution in continuous time. If that cannot be computed, step
    doubling is used instead.
    """
    form = law.form
    steps = int(law.game.end[0])  # On a grid, the law's instants are the numbers of its steps.
    try:
        continuous = solve_affine(form, None).law  # With no steps, it is solved in continuous time.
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
    # Step doubling may have missed a pulse, so the terms are scanned along the expected path. The
    # law's `mean` is (m, 1), and its mean control is minus the `mean_gain` times that vector.
    instants = np.arange(steps + 1)
    mean_gain = law.conditional_laws[form.first_regime].feedback.mean_gain
    means = law.mean(instants)
    sample = MeanPaths(means[:, :-1].mT, -(mean_gain(instants[:-1]) @ means[:-1]).mT)
    problem = euler(form, steps, lambda times: law.spread(law.clock.instants(times)))
    return add_unresolved_error(error, caveats, problem, sample, tolerance)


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
    return math.ceil(number / unit) * unit


def _affine_gap(coarse: Law, fine: Law) -> float:
    """The relative gap between the controls, or that between the exact costs if it is larger."""
    gap, energy = feedback_gap(coarse, fine)
    if not has_exact_cost(fine):
        return gap
    cost, fine_cost = exact_costs(coarse).sum(), exact_costs(fine).sum()
    return float(np.max([gap, _cost_gap(cost, fine_cost, _COST_FLOOR * energy)]))


def _cost_gap(cost: float, fine_cost: float, floor: float) -> float:
    """The gap between two costs, relative to the `fine_cost` or to the `floor` if it is larger."""
    return abs(cost - fine_cost) / (max(abs(fine_cost), floor) or 1)


class GridGaps(NamedTuple):
    """Relative gaps between one game's answers on two grids. The arrays are `[coarse steps]`."""

    largest: float
    """The largest of the gap in the cost, and the root mean square gaps in the control with and
    without the discount. Both of those count, so that neither early nor late errors are hidden."""
    control_by_step: Array
    """The control's gap at each step, over the control's root mean square on the horizon."""
    mean_control_by_step: Array
    """The mean control's gap, over the same size or the control's at that step if it is larger."""
    mean_state_by_step: Array
    """What each step adds to the gap in a mean state, over the range of that state."""


def step_doubling_error(coarse: Linearisation, fine: Linearisation) -> float:
    """The step-doubling estimate of the error of `coarse`, where `fine` has twice its steps."""
    return 2 * compare_grids(coarse, fine).largest


def compare_grids(
    coarse: Linearisation, fine: Linearisation, least_cost: float = _COST_FLOOR
) -> GridGaps:
    """Plays the feedbacks of two linearised games on the same Brownian paths, and compares them.

    The grids must be nested. A cost counts as no smaller than `least_cost` times the control's
    discounted energy.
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
    # Any prices in the control are scaled down, so that they cannot hide an error in the rest.
    N = problem.balanced(paths.controls, spread_energy).matrices.N
    means, fine_controls = fine_paths.means[shared], fine_paths.controls[shared]
    fine_gain = fine_policy.gain[shared]
    covariances = spreads(fine_problem, fine_policy.gain)[shared]

    def mean_term(controls: Array) -> Array:
        """What the mean `controls` add to E αᵀN α at each step."""
        return quadratic(controls, N, controls).mean(axis=1)

    def spread_term(gains: Array) -> Array:
        """What the players' spread about the mean adds to E αᵀN α, under these `gains`."""
        return np.sum(N @ gains @ covariances * gains, axis=(1, 2))

    squared_mean_gaps = mean_term(mean_controls(policy, means) - fine_controls)
    squared_gaps = squared_mean_gaps + spread_term(policy.gain - fine_gain)
    # A control that is 0 is measured against the energy of its own rounding error.
    rounding = problem.least_energy(policy.gain, means) / problem.grid.duration
    sizes = mean_term(fine_controls) + spread_term(fine_gain) + rounding
    widths = problem.grid.widths
    # The first row integrates without the discount, and the second with it.
    weights = np.stack([widths, widths * np.exp(-problem.form.discount * problem.times[:-1])])
    energies = weights @ sizes
    typical_size = energies[0] / problem.grid.duration or 1.0

    state_gaps = paths.means - fine_paths.means[np.append(shared, -1)]
    # A state that hardly moves gets a range well above its rounding error, the `resolution`.
    ranges = np.ptp(fine_paths.means, axis=(0, 1)) + 1e3 * problem.resolution(fine_paths.means)
    local_errors = np.abs(np.diff(state_gaps, axis=0)) / np.where(ranges, ranges, np.inf)
    control_gaps = np.sqrt(weights @ squared_gaps / np.where(energies, energies, 1))
    return GridGaps(
        float(control_gaps.max(initial=_cost_gap(cost, fine_cost, least_cost * energies[1]))),
        np.sqrt(np.abs(squared_gaps) / typical_size),
        np.sqrt(np.abs(squared_mean_gaps) / np.maximum(sizes, typical_size)),
        local_errors.mean(axis=1).max(axis=1),
    )


def _shared_steps(coarse: Problem, fine: Problem) -> Array:
    """The numbers of the `fine` steps at which the `coarse` steps begin."""
    return np.rint(fine.grid.positions(coarse.times[:-1])).astype(int)


def gain_gaps_by_step(coarse: Riccati, halved: Riccati) -> Array:
    """The largest relative gap `[steps]` within each step, between the gain and the `halved` one.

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
    return np.sqrt(gaps / np.maximum(sizes, _column_scales(coarse.problem.grid, sizes))).max(axis=1)


def _gain_gap(coarse: Riccati, fine: Riccati) -> float:
    """The largest relative root mean square gap in any column of the gain, on nested grids."""
    grid = coarse.problem.grid
    fine_gain = fine.gain[_shared_steps(coarse.problem, fine.problem)]
    gaps = _column_squares(coarse, coarse.gain - fine_gain)
    sizes = _column_squares(coarse, fine_gain)
    return np.sqrt(grid.widths @ gaps / grid.duration / _column_scales(grid, sizes)).max()


def _column_squares(riccati: Riccati, gains: Array) -> Array:
    """The squared norms `[steps, states]` of the columns, with the controls' weights N."""
    return np.abs(np.sum(riccati_matrices(riccati.problem).N @ gains * gains, axis=1))


def _column_scales(grid: TimeGrid, squares: Array) -> Array:
    """Each column's time average, or infinity for a zero column, so that its gap counts as 0."""
    averages = grid.widths @ squares / grid.duration
    return np.where(averages > _ZERO_COLUMN * averages.max(), averages, np.inf)


def _thinned(sample: MeanPaths, max_paths: int) -> MeanPaths:
    """Keeps at most `max_paths` of the `sample`, at an even stride."""
    stride = -(-sample.means.shape[1] // max_paths)
    return MeanPaths(*(values[:, ::stride] for values in sample))


class TimeStepScan:
    """The terms of a `problem`, scanned finely in time along a `sample` of the mean's paths.

    The scan divides every step into four or more *cells*, and integrates by the midpoint rule.

    Attributes:
        euler_errors: the error `[steps]` of holding a term at its value at the start of each step.
            It is the largest over the terms, as a share of the term's integral over the horizon.
        is_unresolved: whether Simpson's rule misses the integral of some term, as `[steps]`.

    Raises:
        Undefined: a formula is undefined between two steps.
        NumericalFailure: the formulas have too many breakpoints.
    """

    def __init__(self, problem: Problem, sample: MeanPaths) -> None:
        self.problem = problem
        self.sample = sample
        self._breakpoint_times = _times_near_breakpoints(problem)
        grid = problem.grid
        n_times = min(_SCAN_TIMES, 2**21 // (_SCAN_PATHS * problem.dim))  # This bounds the memory.
        cells_per_step = np.maximum(np.ceil(n_times * grid.widths / grid.duration), 4).astype(int)
        cells = grid.split(cells_per_step).with_times(self._breakpoint_times)
        midpoints = cells.times[:-1] + cells.widths / 2
        step_of_cell = grid.times[1:-1].searchsorted(midpoints, side="right")
        self._cell_counts = np.bincount(step_of_cell, minlength=grid.steps)

        # The terms are evaluated in each cell, and at the start, middle and end of each step.
        steps = np.arange(grid.steps)
        starts = grid.times[:-1]
        # A formula may be singular at the horizon itself, so the last step ends just before it.
        ends = np.append(starts[1:], midpoints[-1])
        values = self._terms(
            np.concatenate([midpoints, starts, (starts + ends) / 2, ends]),
            np.append(step_of_cell, np.tile(steps, 3)),
        )
        in_cells = values[: cells.steps]
        at_start, in_middle, at_end = np.split(values[cells.steps :], 3)

        def integrals_over_steps(values: Array) -> Array:
            return np.add.reduceat(cells.widths[:, None] * values, step_of_cell.searchsorted(steps))

        totals = cells.widths @ np.abs(in_cells)
        totals = np.where(totals > 0, totals, np.inf)  # A term that is always 0 has no error.
        holding_errors = integrals_over_steps(np.abs(in_cells - at_start[step_of_cell]))
        self.euler_errors = (holding_errors / totals).max(axis=1)
        widths = grid.widths[:, None]
        simpson = widths * (at_start + 4 * in_middle + at_end) / 6
        errors = np.abs(integrals_over_steps(in_cells) - simpson)
        changes = widths * (np.abs(in_middle - at_start) + np.abs(at_end - in_middle))
        is_missed = (errors / totals > _LEAST_SHARE) & (errors > _LEAST_SHARE_OF_CHANGE * changes)
        self.is_unresolved = is_missed.any(axis=1)

    def unresolved_error(self) -> float:
        """The error that step doubling cannot see. It is 0 if the steps resolve every term.

        Otherwise it is the gap between the linearised games on halved steps and on a grid that
        resolves the terms. One of the `SOLVE_FAILURES` is raised if that cannot be measured.
        """
        if not self.is_unresolved.any():
            return 0.0
        problem = self.problem
        max_steps = _MAX_RESOLVING_ENTRIES // problem.dim**2
        grid = self._resolving_grid(_RESOLVING_TIMES)
        if grid.steps > min(max_steps, limits.TIME_STEPS // 4):
            grid = self._resolving_grid(even_times=0)
        # A grid of only a few times the problem's own size is allowed, however large that is.
        if grid.steps > max(max_steps, 8 * problem.steps):
            raise NumericalFailure("the steps that resolve its formulas do not fit in memory")
        linear = Linearisation.of(Riccati.of(problem), _thinned(self.sample, _RESOLVING_PATHS))
        halved, resolved = linear.on_steps(problem.grid.halved()), linear.on_steps(grid)
        gaps = compare_grids(halved, resolved).largest, _gain_gap(halved.riccati, resolved.riccati)
        return float(np.max(gaps))

    def _resolving_grid(self, even_times: int) -> TimeGrid:
        """A grid that halves every step, and divides the unresolved steps further.

        Those steps share about `even_times` evenly spaced times, and get their breakpoints' times.
        """
        grid, is_unresolved = self.problem.grid, self.is_unresolved
        # Each step gets an even number of parts, so that the halved grid nests in this one.
        pairs = np.maximum(np.minimum(self._cell_counts, even_times // is_unresolved.sum()) // 2, 2)
        times = self._breakpoint_times
        times = times[(grid.times[0] < times) & (times < grid.horizon)]
        times = times[is_unresolved[grid.times.searchsorted(times, side="right") - 1]]
        return grid.split(2 * np.where(is_unresolved, pairs, 1)).with_times(times)

    def _terms(self, times: Array, steps: Array) -> Array:
        """The `_scanned_terms` at the `times`, which lie in the `steps` of the problem.

        The paths' centre is interpolated in time. Their deviations from it are held over each step.
        """
        problem = self.problem
        centre, deviations = self.sample.centre, _thinned(self.sample.deviations, _SCAN_PATHS)

        def evaluate(positions: Array) -> Array:
            """The terms, with the centre taken at these fractional step numbers."""
            terms = []
            for rows in batches(len(times), problem.dim * max(problem.dim, _SCAN_PATHS)):
                means = interpolated(centre.means, positions[rows]) + deviations.means[steps[rows]]
                control_positions = np.minimum(positions[rows], problem.steps - 1)
                controls = interpolated(centre.controls, control_positions)
                controls = controls + deviations.controls[steps[rows]]
                terms.append(_scanned_terms(problem, times[rows], means, controls))
            return np.concatenate(terms)

        try:
            return evaluate(problem.grid.positions(times))
        except Undefined:  # A straight line between two steps may leave a formula's domain.
            return evaluate(steps)


def _times_near_breakpoints(problem: Problem) -> Array:
    """Times that divide the panels between the breakpoints, and a time just after each jump."""
    horizon = problem.horizon
    jumps, edges = breakpoints(problem.form)
    panels = TimeGrid(np.unique(horizon - edges))  # The edges are measured back from the horizon.
    parts = np.clip(_SCAN_TIMES // panels.steps, 1, _TIMES_PER_PANEL)
    times = panels.split(np.full(panels.steps, parts)).times
    return np.append(times, jumps + 1e-13 * horizon) if len(edges) > 2 else np.zeros(0)


def _scanned_terms(problem: Problem, times: Array, means: Array, controls: Array) -> Array:
    """The game's terms along paths of the mean, averaged over the paths, as `[times, terms]`.

    They are the drift A x + B α + b, the running cost ½ xᵀM x + αᵀL x + ½ αᵀN α + fᵀx + uᵀα + c
    and its two gradients, any common noise that varies, and the sizes of the game's matrices.
    """
    A, B, M, L, N, _, Sigma = problem.form.matrices(times)
    b, f, u = (coupling(times, means, controls) for coupling in problem.couplings[:3])
    drift = means @ A.mT + controls @ B.mT + b
    state_gradient = means @ M + controls @ L + f
    control_gradient = means @ L.mT + controls @ N + u
    discounts = np.exp(-problem.form.discount * times)[:, None]
    running_cost = discounts * problem.running_cost(times, means, controls)
    terms = [drift, state_gradient, control_gradient, running_cost[..., None]]
    if isinstance(problem.noise, MatrixNoise) and callable(problem.noise.loading):
        # The same normals are used at all times, so that only the noise's loading varies.
        shape = [1, means.shape[1], problem.noise.own_sources]
        normals = np.random.default_rng(0).standard_normal(shape).repeat(len(times), axis=0)
        terms.append(problem.noise.loading(times, means, normals) ** 2)
    # The matrices also move the players' spread, which the terms at the mean do not show.
    terms += [np.abs(matrix).mT for matrix in (A, B, M, L, N, Sigma**2)]
    # A brief dip in a control's cost N is a large pulse in 1 / N, and so in the control.
    control_costs = np.einsum("kii->ki", N)[:, None]
    terms.append(1 / np.where(control_costs > 0, control_costs, np.inf))
    return join_blocks(*(term.mean(axis=1) for term in terms))


def add_unresolved_error(
    error: float | None, caveats: list[str], problem: Problem, sample: MeanPaths, tolerance: float
) -> tuple[float | None, list[str]]:
    """Adds what step doubling cannot see to its `error`, and a caveat if the addition is large."""
    if error is None or problem.form.is_discrete_time:
        return error, caveats
    unresolved = math.nan
    with contextlib.suppress(*SOLVE_FAILURES), np.errstate(all="ignore"):
        scan = TimeStepScan(problem, sample)
        unresolved = scan.unresolved_error()
    if not math.isfinite(unresolved):
        return None, [*caveats, _UNKNOWN]
    if unresolved > tolerance:
        worst = np.argmax(scan.is_unresolved * scan.euler_errors)
        caveats = [*caveats, _UNRESOLVED.format(*problem.times[worst : worst + 2])]
    return error + unresolved, caveats
