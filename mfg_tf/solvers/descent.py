"""The planner's best affine feedback, by Newton's method with a line search on the cost.

With no common noise that is a local optimum. Otherwise it is where learning starts.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfg_tf.arrays import apply
from mfg_tf.errors import Undefined
from mfg_tf.game.conditions import Gradients
from mfg_tf.game.riccati import Riccati
from mfg_tf.game.slopes import MeanPaths
from mfg_tf.game.walks import Walk, paired_increments, paths_of, resting_policy, walk
from mfg_tf.solvers import newton
from mfg_tf.solvers.backbone import guarded_backbone, slopes_on
from mfg_tf.solvers.bounds import check_rays, lowest_on_rays
from mfg_tf.solvers.newton import AffineFeedback
from mfg_tf.solvers.saddles import escape

_HALVINGS, _ROUGH_HALVINGS = 24, 5
_ROUNDING = 1e-13
"""Near the optimum a step moves the cost by less than this share, so it cannot be seen to fall."""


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

    Without one, the planner keeps the best of three descents: from rest, from the cheapest of a
    few steady controls, and from the Nash equilibrium, so as to do no worse.
    """
    problem, gain = riccati.problem, riccati.full_gain
    if not problem.planner:
        if problem.epsilon:
            return newton.approximate(riccati)
        return newton.solve_path(riccati, start, heartbeat)
    check_rays(riccati)
    first = start or paths_of(problem, resting_policy(problem, gain)).centre
    ends = [_descend(riccati, AffineFeedback(first, gain), heartbeat)]
    if not start:
        with contextlib.suppress(Undefined):
            steady = AffineFeedback(lowest_on_rays(riccati), gain)
            ends.append(_descend(riccati, steady, heartbeat))
        with contextlib.suppress(Undefined):
            nash = best_affine(Riccati.of(problem.selfish), None, heartbeat)
            ends.append(_descend(riccati, nash, heartbeat))
    best = min(ends, key=lambda end: end.cost)
    if not best.feedback.last_step < newton.SETTLED:
        check_rays(riccati, best.sample)
    return best.feedback


def _descend(riccati: Riccati, start: AffineFeedback, heartbeat: Callable[[], None]) -> _Point:
    is_rough = bool(riccati.problem.epsilon)
    tolerance = newton.ROUGH if is_rough else newton.EXACT
    point, size, count = _play(riccati, start), np.inf, 0
    while count < (newton.MOST_ROUGH_STEPS if is_rough else newton.MOST_STEPS):
        heartbeat()
        count, before = count + 1, size
        lower, size = _line_search(riccati, point)
        point = lower or point
        if not lower or size <= tolerance or before <= size < newton.SETTLED:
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
        size = newton.relative_size(problem, move, sample, backbone)
    for length in 0.5 ** np.arange(_ROUGH_HALVINGS if problem.epsilon else _HALVINGS):
        # D moves the cost only through the noise.
        slopes = old + (length if problem.epsilon else 1) * (backbone.control_slopes - old)
        with contextlib.suppress(Undefined):
            trial = _play(riccati, AffineFeedback(sample.centre.plus(move, length), slopes))
            if trial.cost <= point.cost + _ROUNDING * abs(point.cost) or size < newton.SETTLED:
                return trial, size
    return None, size
