"""The planner's best affine feedback, by Newton's method with a line search on the cost.

With no common noise that is a local optimum. Otherwise it is where learning starts.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfg_tf.arrays import apply
from mfg_tf.errors import InputError
from mfg_tf.game.conditions import Gradients
from mfg_tf.game.riccati import Response
from mfg_tf.game.slopes import Cloud
from mfg_tf.game.walks import Walk, cloud_of, paired_increments, resting_policy, walk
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
    def cloud(self) -> Cloud:
        return Cloud(self.paths.means, self.paths.controls)


def best_affine(
    response: Response, start: Cloud | None = None, heartbeat: Callable[[], None] = lambda: None
) -> AffineFeedback:
    """For either objective, in a game that is not affine. With no noise it may have a `start`.

    Without one, the planner keeps the best of three descents: from rest, from the cheapest of a
    few steady controls, and from the Nash equilibrium, so as to do no worse.
    """
    problem, gain = response.problem, response.full_gain
    if not problem.planner:
        if problem.epsilon:
            return newton.approximate(response)
        return newton.solve_path(response, start, heartbeat)
    check_rays(response)
    first = start or cloud_of(problem, resting_policy(problem, gain)).centre
    ends = [_descend(response, AffineFeedback(first, gain), heartbeat)]
    if not start:
        with contextlib.suppress(InputError):
            steady = AffineFeedback(lowest_on_rays(response), gain)
            ends.append(_descend(response, steady, heartbeat))
        with contextlib.suppress(InputError):
            nash = best_affine(Response.of(problem.selfish), None, heartbeat)
            ends.append(_descend(response, nash, heartbeat))
    best = min(ends, key=lambda end: end.cost)
    if not best.feedback.last_step < newton.SETTLED:
        check_rays(response, best.cloud)
    return best.feedback


def _descend(response: Response, start: AffineFeedback, heartbeat: Callable[[], None]) -> _Point:
    is_rough = bool(response.problem.epsilon)
    tolerance = newton.ROUGH if is_rough else newton.EXACT
    point, size, count = _play(response, start), np.inf, 0
    while count < (newton.MOST_ROUGH_STEPS if is_rough else newton.MOST_STEPS):
        heartbeat()
        count, before = count + 1, size
        lower, size = _line_search(response, point)
        point = lower or point
        if not lower or size <= tolerance or before <= size < newton.SETTLED:
            if not (way := escape(response, point.cloud)):
                break
            feedback = way.feedback._replace(path=way.feedback.path.centre)
            if not (lower := _play(response, feedback)).cost < point.cost:
                break
            point, size = lower, np.inf
    return point._replace(feedback=point.feedback._replace(steps=count, last_step=size))


def _play(response: Response, feedback: AffineFeedback) -> _Point:
    problem = response.problem
    with np.errstate(all="ignore"):
        paths = walk(problem, feedback.policy(response.full_gain), paired_increments(problem))
        cost = float(problem.mean_cost(paths.means, paths.controls).mean())
    return _Point(cost if np.isfinite(cost) else np.inf, feedback, paths)


def _line_search(response: Response, point: _Point) -> tuple[_Point | None, float]:
    """The longest share of Newton's step that does not raise the cost, and the step's size."""
    problem, cloud, old = response.problem, point.cloud, point.feedback.control_slopes
    with np.errstate(all="ignore"):
        _, backbone = guarded_backbone(response, slopes_on(response, cloud))
        gradients = Gradients.along(problem, *cloud, problem.field(*cloud))
        martingale = apply(backbone.costate_slopes[1:], point.paths.shocks)
        steps = backbone.corrections(problem, cloud, gradients, martingale)
        move = backbone.follow(steps.mean(axis=1, keepdims=True))
        size = newton.relative_size(problem, move, cloud, backbone)
    for length in 0.5 ** np.arange(_ROUGH_HALVINGS if problem.epsilon else _HALVINGS):
        # D moves the cost only through the noise.
        slopes = old + (length if problem.epsilon else 1) * (backbone.control_slopes - old)
        with contextlib.suppress(InputError):
            trial = _play(response, AffineFeedback(cloud.centre.plus(move, length), slopes))
            if trial.cost <= point.cost + _ROUNDING * abs(point.cost) or size < newton.SETTLED:
                return trial, size
    return None, size
