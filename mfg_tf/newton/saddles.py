"""Escapes a saddle point of a social planner's cost, along a direction of negative curvature.

Newton's method stops wherever the gradient vanishes. The Hessian of the cost in the whole path of
controls is positive definite exactly when each pivot J of the Riccati sweep (`newton.backbone`) is.
With the couplings' slopes scaled to 0 the pivots are positive, so bisection on that scale finds
where the first one becomes singular. Its null vector gives the direction to try.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import Undefined
from mfg_tf.euler.best_response import Riccati, spread_terms
from mfg_tf.euler.slopes import MeanPaths
from mfg_tf.euler.walks import paths_of
from mfg_tf.newton.backbone import Backbone, guarded_backbone, scaled_backbone, slopes_on
from mfg_tf.newton.iteration import AffineFeedback

_BISECTIONS = 14
"""Each costs a Riccati sweep, and brings the critical pivot closer to being singular."""
_LENGTHS = 4.0 ** np.arange(-6, 4)
"""The lengths of the moves that are tried, relative to the size of the control."""
_STANDARD_ERRORS = 4
"""A fall in cost must exceed this many standard errors. Fewer would mistake noise for a saddle."""
_ROUNDING = 1e-12
"""A fall must also exceed this fraction of the cost, so that it is not rounding error."""


class Escape(NamedTuple):
    """A feedback that is cheaper than a saddle point."""

    gain: float
    """How much the cost falls, on the same sample of noise."""
    feedback: AffineFeedback


def escape_saddle(riccati: Riccati, sample: MeanPaths) -> Escape | None:
    """Returns the best move along a direction of negative curvature, or None if there is none.

    `sample` must be the `paths_of` a feedback, so that all costs are compared on the same noise. A
    move counts only if it and its opposite lower the simulated cost on average. So neither a
    remaining gradient nor an error in the linearisation can pass for a saddle.
    """
    problem = riccati.problem
    gain = riccati.full_gain
    direction = _negative_curvature(riccati, sample)
    if not direction:
        return None
    move, control_slopes = direction
    costs_before = problem.mean_cost(*sample)
    energy = problem.energy(sample.controls).mean() + spread_terms(problem, gain)[1]
    unit = np.sqrt((energy or 1) / problem.energy(move.controls).item())
    best = None
    for length in unit * _LENGTHS:
        with contextlib.suppress(Undefined), np.errstate(all="ignore"):
            sides = [
                AffineFeedback(sample.plus(move, signed_length), control_slopes)
                for signed_length in (length, -length)
            ]
            costs = [problem.mean_cost(*paths_of(problem, side.policy(gain))) for side in sides]
            falls = costs_before - np.array(costs)
            noise = _STANDARD_ERRORS * falls.mean(axis=0).std() / np.sqrt(len(costs_before))
            if falls.mean() > noise + _ROUNDING * np.abs(costs_before).max():
                better = falls.mean(axis=1).argmax()
                if best is None or falls[better].mean() > best.gain:
                    best = Escape(float(falls[better].mean()), sides[better])
    return best


def _negative_curvature(riccati: Riccati, sample: MeanPaths) -> tuple[MeanPaths, Array] | None:
    """Returns the move along which the cost first stops being convex as the slopes are scaled up.

    It also returns feedback slopes that are safe to play. If the cost is convex, it returns None.
    """
    problem = riccati.problem
    slopes = slopes_on(riccati, sample)
    low, safe = guarded_backbone(riccati, slopes, growth=np.inf)
    high = 1.0
    if low == high:
        return None
    critical: Backbone = safe
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        with contextlib.suppress(np.linalg.LinAlgError):
            backbone = scaled_backbone(problem, slopes, middle)
            if backbone.is_regular(problem):
                low = middle
                critical = backbone
                continue
        high = middle
    # The nearly singular J is the one that is smallest beside a player's own curvature.
    values, vectors = np.linalg.eig(critical.inverse @ riccati.full_curvature)
    step, axis = np.unravel_index(values.real.argmax(), values.shape)
    pulse = np.zeros([problem.steps, 1, problem.controls])
    pulse[step] = vectors[step, :, axis].real
    return critical.follow(pulse), safe.control_slopes
