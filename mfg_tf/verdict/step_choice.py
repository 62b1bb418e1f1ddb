"""Chooses the time steps of Euler's scheme, for a game whose config names none.

The error of a grid is estimated by step doubling. The game is solved roughly on the grid, with an
affine feedback, and compared with the same on a grid of half the step. Euler's scheme is of first
order, so the error is about twice the difference, and it falls as 1 / steps. That predicts the
number of even steps that meet the target.

If even steps will not do, an uneven grid is found by error equidistribution. Its steps end where
the game's formulas jump. Between those times, the density of the steps is proportional to the
square root of the density of the error, which gives the least total error for their number.

Errors are measured in the cost and in the feedback α = −(η x + h(m)), where x is a player's state
and m is the population's mean. The matrix η is called the gain.

A `Form` is the game with no time grid, and a `Problem` is the game on a grid. Even steps come in a
prime number, to avoid aliasing: with a round number, a periodic term could have the same value at
every step.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count, pairwise
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError, NumericalFailure
from mfg_tf.euler.best_response import Riccati
from mfg_tf.euler.conditions import average_slopes
from mfg_tf.euler.problem import MeanPaths, Problem
from mfg_tf.euler.time_grid import Steps, TimeGrid
from mfg_tf.euler.walks import paths_of
from mfg_tf.exact.breakpoints import breakpoints
from mfg_tf.exact.finite_horizon import solve_affine
from mfg_tf.newton.descent import best_affine
from mfg_tf.newton.linearisation import Linearisation
from mfg_tf.newton.windows import HorizonTruncation
from mfg_tf.quadratic.form import Form
from mfg_tf.verdict.time_step import (
    SOLVE_FAILURES,
    TimeStepScan,
    affine_step_error,
    compare_grids,
    gain_gaps_by_step,
)

FIRST_TRIAL_STEPS = 23
"""The number of steps in the first trial. It is small enough to be cheap, and it is prime."""

_LOCAL_AIM = 0.1
"""The target for the error in the gain and the means at any one time. Richardson extrapolation then
about squares that error."""
_MIN_STEPS = 11
"""The fewest even steps that are chosen, however small the error is."""
_CHEAP_STEPS = 100
"""Up to this many even steps are preferred to fewer uneven ones."""
_TRUSTED_GROWTH = 4
"""First-order convergence is trusted up to this many times the steps of a trial. A larger factor
needs fewer trials, and predicts less reliably."""
_MAX_ROUNDS = 10
"""The most rounds of refining an uneven grid. Each round solves the game again."""
_MAX_SUBDIVISIONS = 8
"""One round divides a step into at most this many, since a coarse trial is a poor guide."""
_REDUCTION = 0.8
"""A round makes progress if it reduces the error to this fraction. Each new grid also aims at this
fraction of the targets, to leave a margin."""

_AROUND_A_JUMP = np.array([-1e-9, 1e-13])
"""The ends of one very short step that contains a jump, as offsets in fractions of the horizon. No
other step then uses a value from the wrong side, and an interpolated feedback jumps there too."""

Discretiser = Callable[[Steps], Problem]
"""A function that returns the game on a given grid, or on a given number of even steps."""


class StepTrial(NamedTuple):
    """The estimated relative errors of Euler's scheme on one `grid`.

    The defaults describe a grid that is too coarse to solve the game on, whose error is infinite.
    """

    grid: TimeGrid
    doubling_error: float = math.inf
    """The error that step doubling shows."""
    unresolved_error: float = 0.0
    """The error from features of the game, such as short pulses, that both grids pass over."""
    contributions: Array | None = None
    """What each step adds to the total error, up to a common factor. It is None if the trial
    failed, or if the game is affine."""
    local_errors: Array = np.zeros(1)
    """The error at each step. It is the largest of the errors in the feedback's gain and, if they
    are not random, in the mean control and the mean state."""
    gain_error: float = 0.0
    """The largest error in the gain at any step."""
    path: MeanPaths | None = None
    """The path of the mean, if it is not random."""

    @property
    def error(self) -> float:
        """The total error, which is compared with the target."""
        return self.doubling_error + self.unresolved_error


@dataclass(frozen=True)
class StepChoice:
    """The rule that chooses a grid, and the numbers that trade its accuracy against its cost."""

    most: int
    """The most steps that may be chosen."""
    aim: float = 0.01
    """The target for the relative error of Euler's scheme, before any extrapolation."""

    @classmethod
    def of(cls, form: Form, is_trained: bool) -> "StepChoice":
        """Returns the rule for a game, whose feedback `is_trained` or else is solved on one path.

        The most steps are those allowed to the longest finite horizon that stands for an infinite
        horizon. There are fewer in high dimension, to keep a matrix for every step within 2²¹
        entries.
        """
        max_steps = max(min(HorizonTruncation.most_steps, 2**21 // form.dim**2), FIRST_TRIAL_STEPS)
        if form.horizon.is_infinite:
            # One path with no horizon has no fast change near an end. Richardson extrapolation then
            # removes most of its error, so the target is twice as loose.
            return cls(max_steps, cls.aim if is_trained else 2 * cls.aim)
        # Training takes a time proportional to the steps, so it is allowed fewer.
        return cls(min(max_steps, 500) if is_trained else max_steps)

    def choose(
        self, discretise: Discretiser, at_least: int = 0, may_be_uneven: bool = False
    ) -> Steps:
        """Returns a number of even steps, or an uneven grid if that is allowed and is needed.

        `at_least` is a lower bound on the number of even steps.
        """
        problem = discretise(max(at_least, FIRST_TRIAL_STEPS))
        if problem.form.box:
            raise InputError("time_steps is missing; a black box has steps of its own, so add them")
        if self.most == FIRST_TRIAL_STEPS:  # The dimension is too high for more steps.
            return FIRST_TRIAL_STEPS
        stable_steps = self._stable_steps(problem)
        if stable_steps > problem.steps:
            at_least = stable_steps
            problem = discretise(stable_steps)

        # The trial is refined until the predicted number of steps is near enough to it to trust.
        trial = try_steps(problem)
        while True:
            trusted = _TRUSTED_GROWTH * trial.grid.steps
            predicted = trial.grid.steps * trial.doubling_error / self.aim
            steps = min(max(predicted, _MIN_STEPS, at_least), self.most)
            # If even a fairly fine trial predicts several times the most steps allowed, then even
            # steps cannot meet the target. A finer trial would only delay the uneven grid.
            even_steps_are_hopeless = (
                _TRUSTED_GROWTH * self.most < predicted < math.inf and trusted > self.most / 8
            )
            if steps <= trusted or (even_steps_are_hopeless and may_be_uneven):
                break
            trial = try_steps(discretise(next(primes_from(trusted))))

        # The gain has a target at every time, which may call for more steps. They are added if they
        # are few, or at most double the number. Otherwise the gain's error is probably confined to
        # a short time, such as just before the horizon, and is left for an uneven grid to remove.
        steps_for_gain = trial.grid.steps * trial.gain_error / _LOCAL_AIM
        if steps_for_gain <= max(2 * steps, _CHEAP_STEPS) or not may_be_uneven:
            steps = max(steps, steps_for_gain)
        steps = min(next(primes_from(steps)), self.most)

        # Euler's scheme may be unstable on fewer steps than were tried, so such a number is tested.
        # If it misses the target by over a factor of 2, the trial's own steps are kept.
        if steps < trial.grid.steps and try_steps(discretise(steps)).doubling_error > 2 * self.aim:
            steps = trial.grid.steps

        # An uneven grid is sought with half of the most steps, which must exceed the lower bound.
        if may_be_uneven and 2 * at_least < self.most:
            return self._even_or_uneven(discretise, problem.form, trial, steps)
        return steps

    def unresolved_decay(self, problem: Problem) -> float:
        """Returns the rate at which the mean decays, if the steps are too long to follow it, or 0.

        Steps are too long if that decay's time constant is under two of them. The cost may then be
        right, but the early means are not, so the answer fails. Only an even grid with at least
        half of the most steps is checked, since it may have left no room for an uneven grid.
        """
        is_near_limit = problem.grid.is_even and 2 * problem.steps >= self.most
        rate = _persistent_decay_rate(problem) if is_near_limit else 0.0
        return rate if 2 * rate * problem.dt > 1 else 0.0

    def _stable_steps(self, problem: Problem) -> int:
        """Returns the number of steps that gives one to each time constant of the fastest decay.

        Euler's scheme is unstable on steps over twice that long, so a game that would need them is
        refused.
        """
        rate = _persistent_decay_rate(problem)
        steps = math.ceil(rate * problem.grid.duration)
        if steps > 2 * self.most:
            raise InputError(
                f"a state of this game decays at the rate {rate:.3g}, which Euler's scheme follows "
                f"only on about {steps:,} steps. At most {self.most:,} are chosen automatically, "
                "so set time_steps, or replace that state by the value at which it settles"
            )
        return min(steps, self.most)

    def _even_or_uneven(
        self, discretise: Discretiser, form: Form, trial: StepTrial, steps: int
    ) -> Steps:
        """Returns the even `steps` if the `trial` shows them to be enough, or else a better grid.

        Richardson extrapolation needs a grid whose steps come in equal pairs. So the search is for
        a grid with half as many steps, and each of those is then halved.
        """
        search = UnevenSteps(self.most // 2, 2 * self.aim)
        # The errors fall at first order, except for the part that the trial did not resolve.
        factor = trial.grid.steps / steps
        predicted = trial._replace(
            doubling_error=factor * trial.doubling_error,
            local_errors=factor * trial.local_errors,
        )
        even_ratio = search.error_ratio(predicted)
        # The trial's unresolved error may vanish on the `steps`, so it is measured there too.
        if even_ratio > 1 and steps < self.most and trial.unresolved_error:
            even_ratio = search.error_ratio(try_steps(discretise(steps)))
        # A trial with no error by step gives nothing to equidistribute.
        if even_ratio <= 1 or trial.contributions is None:
            return steps
        best = search.search(discretise, form, trial)
        # Halving the steps of that grid halves its error.
        return best.grid.halved() if search.error_ratio(best) / 2 < even_ratio else steps


@dataclass(frozen=True)
class UnevenSteps:
    """The search for an uneven grid, by repeated equidistribution of the estimated error."""

    max_steps: int
    aim: float
    """The target for the total error."""

    def error_ratio(self, trial: StepTrial) -> float:
        """Returns the larger ratio of an error to its target. The grid is enough at 1 or below."""
        return max(trial.error / self.aim, trial.local_errors.max() / _LOCAL_AIM)

    def search(self, discretise: Discretiser, form: Form, trial: StepTrial) -> StepTrial:
        """Refines the grid of a first `trial`, and returns the best trial within `max_steps`.

        It stops when the targets are met, or after three rounds in a row without progress.
        """
        fixed_times, seed_times = self._times_from_formulas(form, trial.grid.times[0])
        if len(seed_times):
            trial = try_steps(discretise(trial.grid.with_times(seed_times)), trial)
        best = StepTrial(trial.grid)
        stalled_rounds = 0
        for _ in range(_MAX_ROUNDS):
            if trial.grid.steps <= self.max_steps:
                has_progress = self.error_ratio(trial) <= _REDUCTION * self.error_ratio(best)
                stalled_rounds = 0 if has_progress else stalled_rounds + 1
                best = min(trial, best, key=self.error_ratio)
            if self.error_ratio(best) <= 1 or stalled_rounds == 3:
                break
            subdivisions = self._subdivisions(trial, self.max_steps - len(fixed_times))
            grid = _equidistributed(trial.grid, subdivisions, fixed_times)
            trial = try_steps(discretise(grid), trial)
        return best

    def _times_from_formulas(self, form: Form, start: float) -> tuple[Array, Array]:
        """Returns the times that every grid must have, and the times to add to the first grid.

        The fixed times are the ends of a very short step around each jump of a formula. The first
        grid also gets times that cluster around each pulse, so that its trial sees the pulse. If
        either set would take too many of the `max_steps`, as with a long series of data, it is left
        out, and only the estimated error guides the grid.
        """
        horizon = form.end_time
        fixed_times = seed_times = np.zeros(0)
        with contextlib.suppress(NumericalFailure):
            jumps, panel_edges = breakpoints(form)
            if 4 * len(jumps) <= self.max_steps:  # At two times each, they take at most half.
                fixed_times = np.unique(jumps[:, None] + horizon * _AROUND_A_JUMP)
                fixed_times = fixed_times[(fixed_times > start) & (fixed_times < horizon)]
                times = horizon - panel_edges[1:-1]  # The edges are measured back from the horizon.
                distances = np.abs(times[:, None] - jumps).min(axis=1, initial=np.inf)
                seed_times = np.union1d(fixed_times, times[distances > 2e-9 * horizon])
        return fixed_times, seed_times if len(seed_times) <= self.max_steps else fixed_times

    def _subdivisions(self, trial: StepTrial, budget: int) -> Array:
        """Returns how many new steps each step of the `trial` should become, within a `budget`.

        The numbers need not be whole. Dividing a step into n divides its contribution c by n, so
        the fewest steps for a given total error have n proportional to √c.
        """
        if trial.contributions is None:  # The trial failed, so all of its steps are halved alike.
            return np.full(trial.grid.steps, min(2, budget / trial.grid.steps))
        roots = np.sqrt(trial.contributions)
        # The new grid should multiply the total error by this factor, to bring it just under the
        # target. One round changes the error at most fourfold, as far as first order is trusted.
        error_factor = np.clip(_REDUCTION * self.aim / (trial.error or self.aim / 8), 0.25, 4)
        # With n = s √c, the new total is Σ c / n = Σ √c / s, which determines the scale s.
        for_total = roots * roots.sum() / (error_factor * trial.contributions.sum() or 1)
        # An error in the control comes from its own step, and from the steps on either side.
        padded = np.pad(trial.local_errors, 1)
        nearby = np.max([padded[:-2], trial.local_errors, padded[2:]], axis=0)
        for_local = np.where(nearby > _LOCAL_AIM, nearby / _LOCAL_AIM / _REDUCTION, 0)
        subdivisions = np.clip(np.maximum(for_total, for_local), 1, _MAX_SUBDIVISIONS)
        # While the steps exceed the budget, their numbers shrink by a tenth at a time. A number
        # below 1 merges steps, first where they add least to the error. The steps for the local
        # target are spared until the others have shrunk fourfold.
        shrinkage = 1.0
        while subdivisions.sum() > budget:
            shrinkage *= 0.9
            floor = min(0.5, budget / (2 * len(subdivisions)))  # This uses at most half the budget.
            subdivisions = np.maximum(shrinkage * for_total, min(4 * shrinkage, 1) * for_local)
            subdivisions = np.clip(subdivisions, floor, _MAX_SUBDIVISIONS)
        return subdivisions


def try_steps(problem: Problem, earlier: StepTrial | None = None) -> StepTrial:
    """Solves the game roughly on its grid, and estimates the errors of Euler's scheme.

    With no common noise, the solver starts from the path of an `earlier` trial if there is one.
    """
    # After a failure the grid counts as too coarse. If the game itself is at fault, a later solve
    # reports that.
    with contextlib.suppress(InputError, *SOLVE_FAILURES), np.errstate(all="ignore"):
        if problem.form.is_affine:
            error, _ = affine_step_error(solve_affine(problem.form, problem.steps).law)
            trial = StepTrial(problem.grid, math.inf if error is None else error)
        else:
            trial = _linearised_trial(problem, earlier)
        if math.isfinite(trial.error):
            return trial
    return StepTrial(problem.grid)


def _linearised_trial(problem: Problem, earlier: StepTrial | None) -> StepTrial:
    """Applies step doubling to a nonlinear game, linearised about its best affine feedback."""
    grid = problem.grid
    riccati = Riccati.of(problem)
    start = None
    if earlier and earlier.path:
        start = earlier.path.at(earlier.grid.positions(grid.times))
    # These paths of the mean follow the best feedback whose h is affine in m.
    sample = paths_of(problem, best_affine(riccati, start).policy(riccati.full_gain))
    coarse = Linearisation.of(riccati, sample)
    fine = coarse.on_steps(grid.halved())
    # A cost whose terms happen to cancel has a large relative error, which is no reason for more
    # steps. So the cost counts as no smaller than the control's own quadratic cost E ∫ αᵀN α dt.
    difference = compare_grids(coarse, fine, least_cost=1.0)
    # If the scan fails, the check of the finished run will report that this error is unknown.
    unresolved = 0.0
    contributions = np.zeros(grid.steps)
    with contextlib.suppress(InputError, *SOLVE_FAILURES):
        scan = TimeStepScan(problem, sample)
        unresolved = scan.unresolved_error()
        contributions = scan.euler_errors

    # At first order, each error is twice the difference between the two grids.
    error = 2 * difference.largest
    # A step also contributes the error in its control, weighted by its share of the horizon.
    contributions = contributions + 2 * difference.control_by_step * grid.widths / grid.duration
    gain_errors = 2 * gain_gaps_by_step(riccati, fine.riccati)
    trial = StepTrial(grid, error, unresolved, contributions, gain_errors, gain_errors.max())
    if problem.epsilon:
        # The game has common noise, of this size. An affine feedback is then only a rough guide to
        # the feedback that will be learnt, so the errors in its means at single times are ignored.
        return trial
    mean_errors = 2 * np.maximum(difference.mean_control_by_step, difference.mean_state_by_step)
    return trial._replace(local_errors=np.maximum(gain_errors, mean_errors), path=sample)


def _persistent_decay_rate(problem: Problem) -> float:
    """Returns the fastest rate at which the uncontrolled mean decays, as a median over time.

    The rate comes from the eigenvalues of the drift's Jacobian. A decay that is fast only near the
    initial mean should not count, so the rate is also computed at a distant mean, and the smaller
    rate is returned. The result is 0, which asks for no more steps, if the game is affine or if its
    user may not set `time_steps`.
    """
    if problem.form.is_affine or not problem.ending.takes_time_steps:
        return 0.0
    start = problem.initial.mean
    controls = np.zeros([problem.steps, 1, problem.controls])
    rates = []
    for mean in (start, start + 1 + np.abs(start)):
        constant_path = MeanPaths(np.tile(mean, [problem.steps + 1, 1, 1]), controls)
        try:
            with np.errstate(all="ignore"):
                slopes = average_slopes(problem, constant_path)
                jacobians = problem.matrices.A + slopes.by_mean.drift
                rates.append(np.median(-np.linalg.eigvals(jacobians).real.min(axis=1)))
        except (InputError, *SOLVE_FAILURES):
            return 0.0
    return min(rates)


def _equidistributed(grid: TimeGrid, subdivisions: Array, fixed_times: Array) -> TimeGrid:
    """Builds a grid that has about `subdivisions[k]` steps within step k of the old `grid`.

    It includes the `fixed_times`. Between them, it inverts the cumulative count of steps by linear
    interpolation.
    """
    cumulative = np.append(0, np.cumsum(subdivisions))
    ends = np.concatenate([grid.times[:1], fixed_times, [grid.horizon]])
    times = [ends]
    for start, end in pairwise(ends):
        if end - start > 2e-9 * grid.horizon:  # The short step around a jump is never divided.
            first, last = np.interp([start, end], grid.times, cumulative)
            counts = np.linspace(first, last, max(round(last - first), 1) + 1)[1:-1]
            times.append(np.interp(counts, cumulative, grid.times))
    return TimeGrid(np.unique(np.concatenate(times)))


def primes_from(lower_bound: float) -> Iterator[int]:
    """Yields in order the primes that are at least `lower_bound`, which must be over 1."""
    for candidate in count(math.ceil(lower_bound)):
        if all(candidate % divisor for divisor in range(2, math.isqrt(candidate) + 1)):
            yield candidate
