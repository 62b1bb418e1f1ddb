"""A rough solve of a game on some steps, which shows whether they are enough, and where not."""

import math
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError
from mfg_tf.euler.best_response import Riccati
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.slopes import MeanPaths, average_slopes
from mfg_tf.euler.time_grid import TimeGrid
from mfg_tf.euler.walks import paths_of
from mfg_tf.exact.finite_horizon import solve_affine
from mfg_tf.newton.descent import best_affine
from mfg_tf.newton.linearisation import Linearisation
from mfg_tf.verdict.between_steps import BetweenSteps
from mfg_tf.verdict.gain_gap import gain_gaps_by_step
from mfg_tf.verdict.time_step import FAILURES, affine_step_error, compared, missed_error


class StepTrial(NamedTuple):
    """Euler's errors on a `grid`, which are infinite if it is too coarse to solve the game on."""

    grid: TimeGrid
    seen: float = math.inf
    """The error that a comparison with twice the steps shows."""
    missed: float = 0.0
    """The error from what both grids pass over."""
    shares: Array | None = None
    """What each step adds to the error, up to a common factor."""
    local: Array | None = None
    """The relative error at each step: the largest of those in the gain and, if they are not
    random, in the mean control and the mean state."""
    gain_error: float = 0.0
    """The largest of the gain's."""
    path: MeanPaths | None = None
    """The mean's path, if it is not random."""

    @property
    def error(self) -> float:
        return self.seen + self.missed


def lasting_decay(problem: Problem) -> float:
    """The fastest rate at which the mean decays with no control, at most times.

    A rate that holds only near the start does not count, so the lesser of two means' is taken.
    """
    start, rates = problem.initial.mean, []
    controls = np.zeros([problem.steps, 1, problem.controls])
    for mean in (start, start + 1 + np.abs(start)):
        held = MeanPaths(np.tile(mean, [problem.steps + 1, 1, 1]), controls)
        try:
            with np.errstate(all="ignore"):
                drifts = problem.matrices.A + average_slopes(problem, held).by_mean.drift
                rates.append(np.median(-np.linalg.eigvals(drifts).real.min(axis=1)))
        except (InputError, *FAILURES):
            return 0.0
    return float(min(rates))


def try_steps(problem: Problem, earlier: StepTrial | None = None) -> StepTrial:
    """With no common noise, the search starts from the path of an `earlier` trial."""
    try:
        with np.errstate(all="ignore"):
            if problem.form.is_affine:
                error = affine_step_error(solve_affine(problem.form, problem.steps).law)[0]
                trial = StepTrial(problem.grid, math.inf if error is None else error)
            else:
                trial = _on_backbone(problem, earlier)
    except (InputError, *FAILURES):  # If that is the game's fault, planning says so.
        return StepTrial(problem.grid)
    return trial if math.isfinite(trial.error) else StepTrial(problem.grid)


def _on_backbone(problem: Problem, earlier: StepTrial | None) -> StepTrial:
    riccati, grid, start = Riccati.of(problem), problem.grid, None
    if earlier and earlier.path:
        start = earlier.path.at(earlier.grid.positions(grid.times))
    sample = paths_of(problem, best_affine(riccati, start).policy(riccati.full_gain))
    linear, between = Linearisation.of(riccati, sample), BetweenSteps(problem, sample)
    halved = linear.on_steps(grid.halved())
    # A cost whose terms happen to cancel is no reason for more steps.
    gap = compared(linear, halved, least_cost=1.0)
    try:
        missed, shares = missed_error(between), between.euler_errors
    except (InputError, *FAILURES):  # The verdict will say that the error is unknown.
        missed, shares = 0.0, np.zeros(grid.steps)
    shares = shares + 2 * gap.by_step * grid.widths / grid.duration
    of_gain = 2 * gain_gaps_by_step(riccati, halved.riccati)
    if problem.epsilon:  # A backbone is only a rough guide to a learnt control at any one time.
        return StepTrial(grid, 2 * gap.largest, missed, shares, of_gain, of_gain.max())
    local = np.max([of_gain, 2 * gap.of_mean_by_step, 2 * gap.of_states_by_step], axis=0)
    return StepTrial(grid, 2 * gap.largest, missed, shares, local, of_gain.max(), sample)
