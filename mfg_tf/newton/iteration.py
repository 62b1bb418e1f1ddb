"""A Nash equilibrium by Newton's method on the mean's path, with pseudo-transient continuation.

The unknowns are the paths of the population's mean m and of its mean control a. Each iteration
linearises the couplings, which are the game's terms in m and a, and solves the linearised game by
a backward Riccati sweep, whose matrices are called the *backbone*. The result is an affine
feedback.

With no common noise, that feedback is the equilibrium. A game may have several, so fictitious play
runs first, and the damped steps then stay on its course. With common noise, the feedback solves the
game whose couplings and their slopes are averaged over the paths (statistical linearisation), and
it is where learning starts. Both begin at the *resting policy*, a first guess that only steers each
player back towards the initial mean.

Throughout, `riccati` holds the game (`problem`) and the solution of one player's own Riccati
equation. `problem.epsilon` is the size of the common noise, `problem.field` evaluates the couplings
along paths, and `problem.energy` is a squared norm of a path of controls.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, apply, rms
from mfg_tf.base.errors import Undefined
from mfg_tf.euler.best_response import Riccati
from mfg_tf.euler.conditions import Slopes, average_field, average_slopes
from mfg_tf.euler.problem import MeanPaths, Problem
from mfg_tf.euler.walks import AffineIntercept, paired_increments, paths_of, resting_policy, walk
from mfg_tf.newton.backbone import Backbone, full_backbone, guarded_backbone
from mfg_tf.quadratic.terms import CouplingValues, Policy

Heartbeat = Callable[[], None]
"""A callback that a search calls before each Newton step. It may raise, to interrupt the search."""

_FICTITIOUS_PLAY_ITERATIONS = 32
"""Fictitious play converges slowly, so it runs only long enough to choose an equilibrium."""
_TOLERANCE = 1e-12
"""The size of Newton's step, relative to the control, at which a noise-free search stops."""
_NOISY_TOLERANCE = 1e-2
"""The tolerance with common noise. It is loose, because the result is only a start for learning."""
SETTLED = 1e-6
"""A relative step below this counts as converged. It may be mostly rounding error, so it is always
accepted, and need not be smaller than the step before."""
_MOST_STEPS = 200
_MOST_NOISY_STEPS = 12
"""The limits on Newton's steps. With common noise a step is costly, and a rough result will do."""
_SHORTEST_PSEUDO_STEP = 1e-9
"""The pseudo-time step at which the search gives up."""
_UNDAMPED_PSEUDO_STEP = 1e3
"""The pseudo-time step from which the full Newton step is taken."""
_PSEUDO_STEP_FACTOR = 4
"""The pseudo-time step grows by this factor after an easy step, and shrinks by it after a rejected
one. A larger factor reaches Newton's full step sooner, and has more steps rejected."""
_MOST_CONTRACTION = 0.5
"""A step is accepted if the error of the linearisation would change it by less than this
fraction. A smaller value keeps closer to the course of play, and takes more steps."""


class AffineFeedback(NamedTuple):
    """The mean control a = `path.controls` − D (m − `path.means`), with D the `control_slopes`."""

    path: MeanPaths
    control_slopes: Array
    steps: int = 0
    """The number of Newton iterations that led to this feedback."""
    last_step: float = 0.0
    """The size of the last Newton step, relative to that of the control."""

    def intercept(self, gain: Array) -> AffineIntercept:
        """Returns the h(m) for which players who use α = −(`gain` x + h) have this mean control."""
        centre = self.path.means[:-1]
        offset = -(apply(gain, centre) + self.path.controls)
        return AffineIntercept(centre, offset, self.control_slopes - gain)

    def policy(self, gain: Array) -> Policy:
        """Returns the players' feedback with this `gain`, and with this mean control."""
        return Policy(gain, self.intercept(gain))


def solve_path(
    riccati: Riccati, start: MeanPaths | None = None, heartbeat: Heartbeat = lambda: None
) -> AffineFeedback:
    """Finds the equilibrium that fictitious play from `start` approaches, with no common noise.

    Some equilibria repel fictitious play. So if that search fails, plain damped Newton is tried.
    """
    start = start or _fictitious_play(riccati)
    feedback = _DampedNewton(riccati, start, follows_play=True).run(heartbeat)
    if feedback.last_step > SETTLED:
        plain = _DampedNewton(riccati, start, follows_play=False).run(heartbeat)
        if plain.last_step < feedback.last_step:
            return plain
    return feedback


def solve_averaged_game(riccati: Riccati) -> AffineFeedback:
    """Approximates a nonlinear game with common noise by statistical linearisation."""
    problem = riccati.problem
    paths = walk(problem, resting_policy(problem, riccati.full_gain), paired_increments(problem))
    search = _DampedNewton(riccati, paths.mean_paths, follows_play=True, shocks=paths.shocks)
    # The noise selects the equilibrium, so there is no course of play to keep to.
    search.pseudo_step = _UNDAMPED_PSEUDO_STEP
    return search.run()


def stopping_rule(problem: Problem) -> tuple[float, int]:
    """Returns the relative step at which Newton's method stops, and the most steps it may take."""
    return (_NOISY_TOLERANCE, _MOST_NOISY_STEPS) if problem.epsilon else (_TOLERANCE, _MOST_STEPS)


def relative_size(
    problem: Problem, move: MeanPaths, sample: MeanPaths, backbone: Backbone
) -> float:
    """Returns the norm of the control's `move` over the norm of the control, capped at 1.

    If the control vanishes, its rounding error takes its place.
    """
    move_energy = float(problem.energy(move.controls).mean())
    energy = float(problem.energy(sample.controls).mean())
    floor = problem.least_energy(backbone.control_slopes, sample.means)
    if not np.isfinite([move_energy, energy, floor]).all():
        return np.inf  # Otherwise a path that overflows would seem to have converged.
    # A move of 0 returns 0 at once, since the divisor may then be 0 too.
    return move_energy and (move_energy / max(energy, move_energy, floor)) ** 0.5


def _fictitious_play(riccati: Riccati) -> MeanPaths:
    """Returns the running average of exact best responses, each to the average before it.

    If that diverges or leaves the game's domain, the path of the resting policy is returned.
    """
    problem = riccati.problem
    resting = paths_of(problem, resting_policy(problem, riccati.full_gain))
    # With frozen couplings, Newton's step is the move to the best response.
    frozen = Backbone.of(problem, Slopes.zero(problem))
    initial = MeanPaths(problem.initial.mean, problem.form.resting_controls)
    average = initial.plus(resting, 0)  # This broadcasts the initial values to a constant path.
    with contextlib.suppress(Undefined), np.errstate(all="ignore"):
        gaps = []
        for count in range(1, _FICTITIOUS_PLAY_ITERATIONS + 1):
            move = frozen.newton_step(problem, average, problem.field(*average))
            gaps.append(rms(move.means))
            average = average.plus(move, 1 / count)
        problem.field(*average)  # This raises if the last average is outside the game's domain.
        if gaps[-1] <= max(gaps[:2]):  # The distance to the best response has not grown.
            return average
    return resting


class UnderRelaxation(NamedTuple):
    """Adaptive under-relaxation of the feedback slopes D that the population plays.

    D sets the spread of the paths, and the next D comes from slopes averaged over that spread. Near
    a kink, full updates alternate between a D that keeps every path off the kink and one that does
    not. So only the fraction `weight` of each update is taken, and an overshoot halves it.
    """

    value: Array
    gap: Array
    """The last target minus the value at that time."""
    weight: float = 1.0

    def towards(self, target: Array) -> "UnderRelaxation":
        """Returns the state after one relaxed update of the `value` towards `target`."""
        gap = target - self.value
        # An overshoot is a gap that points back by more than a quarter of the last one.
        has_overshot = np.sum((gap + self.gap / 4) * self.gap) < 0
        weight = self.weight / 2 if has_overshot else self.weight
        return UnderRelaxation(self.value + weight * gap, gap, weight)


class _DampedNewton:
    """Newton's method, damped by the factor s = τ / (1 + τ) for an adaptive pseudo-time step τ.

    With `follows_play`, both the step and the couplings' slopes are multiplied by s. That is the
    linearly implicit Euler scheme for continuous-time fictitious play. It is stable however strong
    the couplings are, follows play while τ is small, and becomes Newton's method as τ grows.
    Without `follows_play`, only the step is shortened.

    With common noise, `shocks` is a fixed sample of it, which sets the spread of the paths.
    """

    def __init__(
        self, riccati: Riccati, sample: MeanPaths, follows_play: bool, shocks: Array | None = None
    ) -> None:
        self.riccati = riccati
        self.problem = riccati.problem
        self.sample = sample
        self.follows_play = follows_play
        self.shocks = shocks
        self.pseudo_step = 1.0
        self._played_slopes = UnderRelaxation(riccati.full_gain, 0 * riccati.full_gain)

    def run(self, heartbeat: Heartbeat = lambda: None) -> AffineFeedback:
        """Iterates until the `stopping_rule` is met, or no progress can be made."""
        tolerance, most_steps = stopping_rule(self.problem)
        control_slopes = self.riccati.full_gain
        size = np.inf
        count = 0
        self._linearise(self.sample)
        while (  # `not size <= tolerance` also holds if the size is NaN.
            count < most_steps
            and not size <= tolerance
            and self.pseudo_step > _SHORTEST_PSEUDO_STEP
        ):
            heartbeat()
            count += 1
            with contextlib.suppress(Undefined), np.errstate(all="ignore"):
                if accepted := self._try_step():
                    previous_size = size
                    control_slopes, size = accepted
                    # Once only rounding error is left, the steps stop shrinking.
                    is_stalled = previous_size <= size < SETTLED
                    if is_stalled:
                        break
                    continue
            # The step was rejected. Above 16, s is so near 1 that dividing τ would not shorten it.
            self.pseudo_step = min(self.pseudo_step, 16) / _PSEUDO_STEP_FACTOR
        return AffineFeedback(self.sample.centre, control_slopes, count, size)

    def _linearise(self, sample: MeanPaths) -> None:
        """Moves to `sample`. If the couplings are undefined there, nothing changes."""
        coupling_values = average_field(self.problem, sample)
        self.slopes = average_slopes(self.problem, sample)
        self.coupling_values = coupling_values
        self.sample = sample

    def _linearise_about(self, centre: MeanPaths, backbone: Backbone, shocks: Array) -> None:
        """Moves to paths that are spread about `centre` as the `shocks` would spread them.

        Paths that are smooth in time are preferred. Rough ones leave a sampling error that changes
        at every step, which a trained network that is smooth in time could not later undo.
        """
        try:
            self._linearise(centre.plus(backbone.smooth_spread(shocks)))
        except Undefined:  # The smooth paths can go where no real path does.
            self._linearise(centre.plus(backbone.follow(0 * centre.controls, shocks)))

    def _try_step(self) -> tuple[Array, float] | None:
        """Takes a damped step if the linearisation holds over it, and otherwise returns None.

        Returns the feedback's slopes D and the relative size of the undamped step.
        """
        problem = self.problem
        path = self.sample.centre
        if self.pseudo_step >= _UNDAMPED_PSEUDO_STEP:
            share = 1.0
        else:
            share = self.pseudo_step / (1 + self.pseudo_step)
        if self.follows_play:
            safe_share, backbone = guarded_backbone(self.riccati, self.slopes, share)
            share = max(safe_share, share / 16)  # The safe share may be 0, which would not move.
        else:
            backbone = full_backbone(problem, self.slopes)
        move = backbone.newton_step(problem, path, self.coupling_values)
        moved = self.sample.plus(move, share)
        size = relative_size(problem, move, self.sample, backbone)

        # Solve again with the couplings corrected by what the linearisation failed to predict.
        predicted = (share * change for change in self.slopes.change(move))
        corrected = average_field(problem, moved).minus(CouplingValues(*predicted))
        missed = backbone.newton_step(problem, path, corrected).plus(move, -1)
        contraction = rms(missed.controls) / (rms(move.controls) or 1)
        # The limit is tighter for a step under half of the full one, in proportion to its length.
        is_trusted = contraction <= _MOST_CONTRACTION * min(1, 2 * share) or size < SETTLED
        if not (is_trusted and np.isfinite(size)):
            return None
        if self.shocks is not None:
            self._played_slopes = self._played_slopes.towards(backbone.control_slopes)
            backbone = backbone.with_control_slopes(self._played_slopes.value)
            self._linearise_about(moved.centre, backbone, self.shocks)
        else:
            self._linearise(moved)
        if contraction < _MOST_CONTRACTION / 2 or size < SETTLED:
            self.pseudo_step *= _PSEUDO_STEP_FACTOR
        return backbone.control_slopes, size
