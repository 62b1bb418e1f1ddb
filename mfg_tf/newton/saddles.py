"""The way down from a point where the planner's gradient vanishes and its cost is not least."""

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
_LENGTHS = 4.0 ** np.arange(-6, 4)
"""Of the moves that are tried, beside the size of the control."""
_STANDARD_ERRORS, _ROUNDING = 4, 1e-12


class Escape(NamedTuple):
    gain: float
    feedback: AffineFeedback
    """What lowers the cost by that much, on the same noise."""


def escape(riccati: Riccati, sample: MeanPaths) -> Escape | None:
    """The best move from `paths_of` some feedback, along a direction of negative curvature.

    A move counts if it and its opposite lower the simulated cost on average, so that neither a
    slope nor an error in the backbone can pass for a saddle.
    """
    problem, gain = riccati.problem, riccati.full_gain
    if not (found := _least_curved(riccati, sample)):
        return None
    (move, slopes), before, best = found, problem.mean_cost(*sample), None
    energy = problem.energy(sample.controls).mean() + spread_terms(problem, gain)[1]
    unit = np.sqrt((energy or 1) / problem.energy(move.controls).item())
    for length in unit * _LENGTHS:
        with contextlib.suppress(Undefined), np.errstate(all="ignore"):
            sides = [AffineFeedback(sample.plus(move, one), slopes) for one in (length, -length)]
            costs = [problem.mean_cost(*paths_of(problem, one.policy(gain))) for one in sides]
            falls = before - np.array(costs)
            noise = _STANDARD_ERRORS * falls.mean(axis=0).std() / np.sqrt(len(before))
            if falls.mean() > noise + _ROUNDING * np.abs(before).max():
                side = falls.mean(axis=1).argmax()
                if best is None or falls[side].mean() > best.gain:
                    best = Escape(float(falls[side].mean()), sides[side])
    return best


def _least_curved(riccati: Riccati, sample: MeanPaths) -> tuple[MeanPaths, Array] | None:
    """The move in which the cost first stops being convex as the slopes grow, and a safe D."""
    problem, slopes = riccati.problem, slopes_on(riccati, sample)
    (low, safe), high = guarded_backbone(riccati, slopes, growth=np.inf), 1.0
    if low == high:
        return None
    critical: Backbone = safe
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        with contextlib.suppress(np.linalg.LinAlgError):
            if (backbone := scaled_backbone(problem, slopes, middle)).is_regular(problem):
                low, critical = middle, backbone
                continue
        high = middle
    values, vectors = np.linalg.eig(critical.inverse @ riccati.full_curvature)
    step, axis = np.unravel_index(values.real.argmax(), values.shape)
    pulse = np.zeros([problem.steps, 1, problem.controls])
    pulse[step] = vectors[step, :, axis].real
    return critical.follow(pulse), safe.control_slopes
