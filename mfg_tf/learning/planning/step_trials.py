"""A rough solve of a game on some steps, which shows whether they are enough, and where not."""

import math
from typing import NamedTuple

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.errors import InputError
from mfg_tf.evaluation.between_steps import BetweenSteps
from mfg_tf.evaluation.time_step import FAILURES, affine_step_error, compared, missed_error
from mfg_tf.game.problem import Problem
from mfg_tf.game.riccati import Riccati
from mfg_tf.game.slopes import MeanPaths
from mfg_tf.game.time_grid import TimeGrid
from mfg_tf.game.walks import paths_of
from mfg_tf.solvers.affine import solve_affine
from mfg_tf.solvers.descent import best_affine
from mfg_tf.solvers.linearisation import Linearisation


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
    """The relative error of the mean control at each step."""
    path: MeanPaths | None = None
    """The mean's path, if it is not random."""

    @property
    def error(self) -> float:
        return self.seen + self.missed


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
    # A cost whose terms happen to cancel is no reason for more steps.
    gap = compared(linear, linear.on_steps(grid.halved()), least_cost=1.0)
    try:
        missed, shares = missed_error(between), between.euler_errors
    except (InputError, *FAILURES):  # The verdict will say that the error is unknown.
        missed, shares = 0.0, np.zeros(grid.steps)
    shares = shares + 2 * gap.by_step * grid.widths / grid.duration
    path = None if problem.epsilon else sample
    return StepTrial(grid, 2 * gap.largest, missed, shares, 2 * gap.of_mean_by_step, path)
