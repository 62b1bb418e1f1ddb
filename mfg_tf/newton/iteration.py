"""The best affine feedback, by Newton's method on the mean's path.

With no common noise that feedback is the equilibrium. Otherwise it solves the game whose couplings
are replaced by their averages and average slopes over the population, and is where learning starts.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, apply, rms
from mfg_tf.base.errors import Undefined
from mfg_tf.euler.best_response import Riccati
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.slopes import MeanPaths, Slopes, average_field, average_slopes
from mfg_tf.euler.walks import AffineIntercept, paired_increments, paths_of, resting_policy, walk
from mfg_tf.newton.backbone import Backbone, full_backbone, guarded_backbone
from mfg_tf.quadratic.terms import Field, Policy

_PLAYS = 32
"""The iterations of fictitious play that set the course, when there is no common noise."""
EXACT, ROUGH = 1e-12, 1e-2
"""The last step over the size of the control, for an equilibrium and for a start."""
SETTLED = 1e-6
"""Steps under this may be mostly rounding, so they are not damped, and need not shrink."""
MOST_STEPS, MOST_ROUGH_STEPS = 200, 12
_STUCK, _UNDAMPED = 1e-9, 1e3
"""The pseudo-time steps at which the search gives up, and at which the step is Newton's own."""


class AffineFeedback(NamedTuple):
    """The mean control a = `path.controls` − D (m − `path.means`), with D the `control_slopes`."""

    path: MeanPaths
    control_slopes: Array
    steps: int = 0
    """How many of Newton's steps led to it."""
    last_step: float = 0.0
    """The size of the last one, over that of the control."""

    def intercept(self, gain: Array) -> AffineIntercept:
        """The h that gives this mean control, when each player has the `gain`."""
        centre = self.path.means[:-1]
        offset = -(apply(gain, centre) + self.path.controls)
        return AffineIntercept(centre, offset, self.control_slopes - gain)

    def policy(self, gain: Array) -> Policy:
        return Policy(gain, self.intercept(gain))


def solve_path(
    riccati: Riccati, start: MeanPaths | None = None, heartbeat: Callable[[], None] = lambda: None
) -> AffineFeedback:
    """An equilibrium with no common noise: the one that play from `start` is heading for.

    Play is repelled by some equilibria. If it finds none, plain damped Newton has a try.
    """
    start = start or _fictitious_play(riccati)
    found = _Search(riccati, start, follows_play=True).run(EXACT, MOST_STEPS, heartbeat)
    if found.last_step > SETTLED:
        other = _Search(riccati, start, follows_play=False).run(EXACT, MOST_STEPS, heartbeat)
        return other if other.last_step < found.last_step else found
    return found


def approximate(riccati: Riccati) -> AffineFeedback:
    """The backbone's feedback in a nonlinear game with common noise."""
    problem = riccati.problem
    paths = walk(problem, resting_policy(problem, riccati.full_gain), paired_increments(problem))
    search = _Search(riccati, MeanPaths(paths.means, paths.controls), True, paths.shocks)
    search.time_step = _UNDAMPED  # The noise selects the equilibrium, and not the way there.
    return search.run(ROUGH, MOST_ROUGH_STEPS)


def relative_size(
    problem: Problem, move: MeanPaths, sample: MeanPaths, backbone: Backbone
) -> float:
    """The size of a move over that of the control, or of its rounding if it vanishes."""
    step, size = (float(problem.energy(one.controls).mean()) for one in (move, sample))
    floor = problem.least_energy(backbone.control_slopes, sample.means)
    if not np.isfinite([step, size, floor]).all():  # Or a path that overflows would pass.
        return np.inf
    return step and (step / max(size, step, floor)) ** 0.5


def _fictitious_play(riccati: Riccati) -> MeanPaths:
    """The harmonic average of exact best responses, unless it is further off than its start."""
    problem = riccati.problem
    resting = paths_of(problem, resting_policy(problem, riccati.full_gain))
    frozen = Backbone.of(problem, Slopes.zero(problem))
    still = MeanPaths(problem.initial.mean, problem.form.resting_controls)
    average = still.plus(resting, 0)
    with contextlib.suppress(Undefined), np.errstate(all="ignore"):
        gaps = []
        for n in range(1, _PLAYS + 1):
            move = frozen.newton_step(problem, average, problem.field(*average))
            gaps.append(rms(move.means))
            average = average.plus(move, 1 / n)
        problem.field(*average)
        if gaps[-1] <= max(gaps[:2]):
            return average
    return resting


class Relaxation(NamedTuple):
    """The D that the population plays. It takes a `weight` of each `gap` to the backbone's.

    D sets the population's spread, over which the slopes that give the next D are averaged. At a
    kink, whole steps flip between a D that keeps every path off it and one that does not.
    """

    value: Array
    gap: Array
    weight: float = 1.0

    def towards(self, target: Array) -> "Relaxation":
        gap = target - self.value
        has_overshot = np.sum((gap + self.gap / 4) * self.gap) < 0
        weight = self.weight / 2 if has_overshot else self.weight
        return Relaxation(self.value + weight * gap, gap, weight)


class _Search:
    """Newton's method, damped by a pseudo-time step τ, as a share s = τ / (1 + τ).

    If it `follows_play`, both the step and the couplings' slopes are multiplied by s. That is the
    implicit Euler scheme for fictitious play in continuous time: it is stable however strong the
    couplings are, keeps to play's course while τ is small, and is Newton's method once τ is large.
    Otherwise only the step is shortened.
    """

    contraction = 0.5
    """A step is kept if what the linearisation missed would move it by less than this share."""

    def __init__(
        self, riccati: Riccati, sample: MeanPaths, follows_play: bool, shocks: Array | None = None
    ) -> None:
        self.riccati, self.problem, self.sample = riccati, riccati.problem, sample
        self.follows_play, self.shocks, self.time_step = follows_play, shocks, 1.0
        self._relaxation = Relaxation(riccati.full_gain, 0 * riccati.full_gain)

    def run(
        self, tolerance: float, most_steps: int, heartbeat: Callable[[], None] = lambda: None
    ) -> AffineFeedback:
        control_slopes, size, count = self.riccati.full_gain, np.inf, 0
        self._linearise(self.sample)
        while count < most_steps and not size <= tolerance and self.time_step > _STUCK:
            heartbeat()
            count += 1
            with contextlib.suppress(Undefined), np.errstate(all="ignore"):
                if taken := self._try_step():
                    # Where rounding is all that is left, the steps stop shrinking.
                    is_stalled = size <= taken[1] < SETTLED
                    control_slopes, size = taken
                    if is_stalled:
                        break
                    continue
            self.time_step = min(self.time_step, 16) / 4
        return AffineFeedback(self.sample.centre, control_slopes, count, size)

    def _linearise(self, sample: MeanPaths) -> None:
        field, slopes = average_field(self.problem, sample), average_slopes(self.problem, sample)
        self.sample, self.field, self.slopes = sample, field, slopes

    def _linearise_about(self, centre: MeanPaths, backbone: Backbone, shocks: Array) -> None:
        """A model that is smooth in time could not undo the sampling error of rough paths."""
        try:
            self._linearise(centre.plus(backbone.smooth_spread(shocks)))
        except Undefined:  # They go where no real path does.
            self._linearise(centre.plus(backbone.follow(0 * centre.controls, shocks)))

    def _try_step(self) -> tuple[Array, float] | None:
        """Takes a step if the linearisation holds over it. Returns D and the full step's size."""
        problem, path = self.problem, self.sample.centre
        share = 1.0 if self.time_step >= _UNDAMPED else self.time_step / (1 + self.time_step)
        if self.follows_play:
            safe, backbone = guarded_backbone(self.riccati, self.slopes, share)
            share = max(safe, share / 16)
        else:
            backbone = full_backbone(problem, self.slopes)
        move = backbone.newton_step(problem, path, self.field)
        moved, size = (
            self.sample.plus(move, share),
            relative_size(problem, move, self.sample, backbone),
        )

        predicted = (share * change for change in self.slopes.change(move))
        corrected = average_field(problem, moved).minus(Field(*predicted))
        missed = backbone.newton_step(problem, path, corrected).plus(move, -1)
        contraction = rms(missed.controls) / (rms(move.controls) or 1)
        is_trusted = contraction <= self.contraction * min(1, 2 * share) or size < SETTLED
        if not (is_trusted and np.isfinite(size)):
            return None
        if self.shocks is not None:
            self._relaxation = self._relaxation.towards(backbone.control_slopes)
            backbone = backbone.with_control_slopes(self._relaxation.value)
            self._linearise_about(moved.centre, backbone, self.shocks)
        else:
            self._linearise(moved)
        if contraction < self.contraction / 2 or size < SETTLED:
            self.time_step *= 4
        return backbone.control_slopes, size
