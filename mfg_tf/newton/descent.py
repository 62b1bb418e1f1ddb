"""The planner's best affine feedback, by Newton's method with a line search on the cost.

With no common noise that is a local optimum. Otherwise it is where learning starts.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import apply
from mfg_tf.base.errors import Undefined
from mfg_tf.euler.best_response import Riccati
from mfg_tf.euler.conditions import Gradients
from mfg_tf.euler.slopes import MeanPaths
from mfg_tf.euler.walks import Walk, paired_increments, paths_of, resting_policy, walk
from mfg_tf.newton import iteration
from mfg_tf.newton.backbone import guarded_backbone, slopes_on
from mfg_tf.newton.bounds import check_rays
from mfg_tf.newton.iteration import AffineFeedback
from mfg_tf.newton.plan_search import PlanSearch
from mfg_tf.newton.saddles import escape

_HALVINGS, _ROUGH_HALVINGS = 24, 5
_ROUNDING = 1e-13
"""Near the optimum a step moves the cost by less than this share, so it cannot be seen to fall."""
_SAME_COST = 1e-9
"""A cost that is lower by less than this share is the same minimum, or its mirror image."""
_MOST_SEARCHES = 4
_TRIAL_STEPS = 20
"""A descent from another basin is given up if it has not beaten the best plan in so many steps."""


class _Point(NamedTuple):
    cost: float
    feedback: AffineFeedback
    paths: Walk

    @property
    def sample(self) -> MeanPaths:
        return MeanPaths(self.paths.means, self.paths.controls)


def best_affine(
    riccati: Riccati, start: MeanPaths | None = None, heartbeat: Callable[[], None] = lambda: None
) -> AffineFeedback:
    """For either objective, in a game that is not affine. With no noise it may have a `start`.

    Without one, the planner descends from rest and from the Nash equilibrium, so as to do no worse
    than selfish players. It then descends from any other basins that a search finds.
    """
    problem, gain = riccati.problem, riccati.full_gain
    if not problem.planner:
        if problem.epsilon:
            return iteration.approximate(riccati)
        if problem.window and not start:
            # The window's end is closed by a linearisation, which holds only near its steady state.
            # A search that starts far from there can end on a path that the closure alone supports.
            with contextlib.suppress(Undefined):
                linear = paths_of(problem, problem.window.linear)
                found = iteration.solve_path(riccati, linear, heartbeat)
                if found.last_step <= iteration.SETTLED:
                    return found
        return iteration.solve_path(riccati, start, heartbeat)
    check_rays(riccati)
    first = start or paths_of(problem, resting_policy(problem, gain)).centre
    best = _descend(riccati, AffineFeedback(first, gain), heartbeat)
    if not start:
        with contextlib.suppress(Undefined):
            nash = best_affine(Riccati.of(problem.selfish), None, heartbeat)
            best = min(best, _descend(riccati, nash, heartbeat), key=lambda end: end.cost)
        best = _best_basin(riccati, best, heartbeat)
    if not best.feedback.last_step < iteration.SETTLED:
        check_rays(riccati, best.sample)
    return best.feedback


def _best_basin(riccati: Riccati, best: _Point, heartbeat: Callable[[], None]) -> _Point:
    """Searches around the `best` point so far, and again around each better one that it finds."""
    quiet, gain = riccati.problem.at_level(0), riccati.full_gain
    for _ in range(_MOST_SEARCHES):
        searched = best
        with contextlib.suppress(Undefined):
            known = paths_of(quiet, searched.feedback.policy(gain))
            for start in PlanSearch(quiet, gain, known).starts():
                with contextlib.suppress(Undefined):
                    to_beat = best.cost - _SAME_COST * abs(best.cost)
                    end = _descend(riccati, AffineFeedback(start, gain), heartbeat, to_beat)
                    if end.cost < to_beat:
                        best = end
        if best is searched:
            break
    return best


def _descend(
    riccati: Riccati, start: AffineFeedback, heartbeat: Callable[[], None], to_beat: float = np.inf
) -> _Point:
    is_rough = bool(riccati.problem.epsilon)
    tolerance = iteration.ROUGH if is_rough else iteration.EXACT
    point, size, count = _play(riccati, start), np.inf, 0
    while count < (iteration.MOST_ROUGH_STEPS if is_rough else iteration.MOST_STEPS):
        heartbeat()
        count, before = count + 1, size
        lower, size = _line_search(riccati, point)
        point = lower or point
        if count >= _TRIAL_STEPS and point.cost > to_beat:
            break
        if not lower or size <= tolerance or before <= size < iteration.SETTLED:
            if not (way := escape(riccati, point.sample)):
                break
            feedback = way.feedback._replace(path=way.feedback.path.centre)
            if not (lower := _play(riccati, feedback)).cost < point.cost:
                break
            point, size = lower, np.inf
    return point._replace(feedback=point.feedback._replace(steps=count, last_step=size))


def _play(riccati: Riccati, feedback: AffineFeedback) -> _Point:
    problem = riccati.problem
    with np.errstate(all="ignore"):
        paths = walk(problem, feedback.policy(riccati.full_gain), paired_increments(problem))
        cost = float(problem.mean_cost(paths.means, paths.controls).mean())
    return _Point(cost if np.isfinite(cost) else np.inf, feedback, paths)


def _line_search(riccati: Riccati, point: _Point) -> tuple[_Point | None, float]:
    """The longest share of Newton's step that does not raise the cost, and the step's size."""
    problem, sample, old = riccati.problem, point.sample, point.feedback.control_slopes
    with np.errstate(all="ignore"):
        _, backbone = guarded_backbone(riccati, slopes_on(riccati, sample))
        gradients = Gradients.along(problem, *sample, problem.field(*sample))
        martingale = apply(backbone.costate_slopes[1:], point.paths.shocks)
        steps = backbone.corrections(problem, sample, gradients, martingale)
        move = backbone.follow(steps.mean(axis=1, keepdims=True))
        size = iteration.relative_size(problem, move, sample, backbone)
    for length in 0.5 ** np.arange(_ROUGH_HALVINGS if problem.epsilon else _HALVINGS):
        # D moves the cost only through the noise.
        slopes = old + (length if problem.epsilon else 1) * (backbone.control_slopes - old)
        with contextlib.suppress(Undefined):
            trial = _play(riccati, AffineFeedback(sample.centre.plus(move, length), slopes))
            if trial.cost <= point.cost + _ROUNDING * abs(point.cost) or size < iteration.SETTLED:
                return trial, size
    return None, size
