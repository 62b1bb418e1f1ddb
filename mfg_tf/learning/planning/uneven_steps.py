"""Uneven time steps, by equidistribution, for a game that even ones do not resolve.

Steps end where the formulas jump. Between those times, the density of the steps follows the square
root of the error that each adds, which gives the least error for their number. The game is solved
roughly on each new grid, until the error is small enough or stops falling.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import NumericalFailure
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.time_grid import Steps, TimeGrid
from mfg_tf.exact.breakpoints import breakpoints
from mfg_tf.learning.planning.step_trials import StepTrial, try_steps
from mfg_tf.quadratic.form import Form

_AROUND_A_JUMP = np.array([-1e-9, 1e-13])
"""The ends of one very short step that holds a jump, as fractions of the horizon. So no other step
has a value from the wrong side of it, and a feedback that is read between steps jumps there too."""


@dataclass(frozen=True)
class UnevenSteps:
    """The search for a grid of at `most` so many steps, on which Euler's error meets an `aim`."""

    most: int
    aim: float
    local_aim: float
    """The aim for the gain and the means at any one time."""
    most_rounds: int = 10
    most_parts: int = 8
    """One round divides a step in no more parts, since a coarse trial is a poor guide."""
    progress: float = 0.8
    """A round that keeps more than this share of the shortfall has made none."""

    def shortfall(self, trial: StepTrial) -> float:
        """The trial's errors over their aims. The steps are enough if it is at most 1."""
        local = 0.0 if trial.local is None else float(trial.local.max())
        return max(trial.error / self.aim, local / self.local_aim)

    def search(
        self, on_grid: Callable[[Steps], Problem], form: Form, trial: StepTrial
    ) -> StepTrial:
        """The best of the trials that follow from a first one."""
        fixed, guides = self._from_formulas(form, trial.grid.times[0])
        if len(guides):
            trial = try_steps(on_grid(trial.grid.with_times(guides)), trial)
        best, idle_rounds = StepTrial(trial.grid), 0
        for _ in range(self.most_rounds):
            if trial.grid.steps <= self.most:
                has_progress = self.shortfall(trial) <= self.progress * self.shortfall(best)
                idle_rounds = 0 if has_progress else idle_rounds + 1
                best = min(trial, best, key=self.shortfall)
            if self.shortfall(best) <= 1 or idle_rounds == 3:
                break
            grid = _equidistributed(trial.grid, self._parts(trial, self.most - len(fixed)), fixed)
            trial = try_steps(on_grid(grid), trial)
        return best

    def _from_formulas(self, form: Form, start: float) -> tuple[Array, Array]:
        """The times that every grid has, and those of the first, which crowd about any pulse.

        Data with many breakpoints gets neither, and is followed by its error alone.
        """
        horizon, fixed, guides = form.horizon, np.zeros(0), np.zeros(0)
        with contextlib.suppress(NumericalFailure):
            switches, edges = breakpoints(form)
            if 4 * len(switches) <= self.most:
                fixed = np.unique(switches[:, None] + horizon * _AROUND_A_JUMP)
                fixed = fixed[(fixed > start) & (fixed < horizon)]
                times = horizon - edges[1:-1]
                distances = np.abs(times[:, None] - switches).min(axis=1, initial=np.inf)
                guides = np.union1d(fixed, times[distances > 2e-9 * horizon])
        return fixed, guides if len(guides) <= self.most else fixed

    def _parts(self, trial: StepTrial, budget: int) -> Array:
        """How many new steps each one of the trial should become. It need not be a whole number."""
        if trial.shares is None or trial.local is None:
            return np.full(trial.grid.steps, min(2, budget / trial.grid.steps))
        roots = np.sqrt(trial.shares)
        kept = np.clip(self.progress * self.aim / (trial.error or self.aim / 8), 0.25, 4)
        for_whole = roots * roots.sum() / (kept * trial.shares.sum() or 1)
        # An error in the control comes from its own step, and from those on either side.
        beside = np.pad(trial.local, 1)
        local = np.max([beside[:-2], trial.local, beside[2:]], axis=0)
        for_local = np.where(local > self.local_aim, local / self.local_aim / self.progress, 0)
        parts = np.clip(np.maximum(for_whole, for_local), 1, self.most_parts)
        factor = 1.0
        while parts.sum() > budget:  # The steps that add least to the error give way first.
            factor *= 0.9
            least = min(0.5, budget / (2 * len(parts)))
            parts = np.maximum(factor * for_whole, min(4 * factor, 1) * for_local)
            parts = np.clip(parts, least, self.most_parts)
        return np.asarray(parts)


def _equidistributed(grid: TimeGrid, parts: Array, fixed: Array) -> TimeGrid:
    """A grid with about so many `parts` in each step of another, which keeps its `fixed` times."""
    counts = np.append(0, np.cumsum(parts))
    ends = np.concatenate([grid.times[:1], fixed, [grid.horizon]])
    times = [ends]
    for start, end in pairwise(ends):
        if end - start > 2e-9 * grid.horizon:
            first, last = np.interp([start, end], grid.times, counts)
            marks = np.linspace(first, last, max(round(last - first), 1) + 1)[1:-1]
            times.append(np.interp(marks, counts, grid.times))
    return TimeGrid(np.unique(np.concatenate(times)))
