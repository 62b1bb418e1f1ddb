"""Looking for a jump in a Python coupling, which finite differences would not show a planner."""

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.errors import InputError
from mfg_tf.game.mean_fields import MeanField
from mfg_tf.game.problem import Problem

_PIECES, _SEGMENTS, _BISECTIONS = 16, 32, 30
_LEAST_JUMP = 1e-3
"""Of the coupling's range. A square root, the steepest continuous usual case, leaves less."""


def check_continuous(term: MeanField, problem: Problem, means: Array) -> None:
    """Bisects segments between some of the `means`, keeping the half that changes more."""
    rng, points = np.random.default_rng(0), means.reshape(-1, problem.dim)
    times = problem.times[[0, problem.steps // 2, -1]]
    first, last = points[rng.integers(len(points), size=[2, len(times), _SEGMENTS])]
    knots = np.linspace(first, last, _PIECES + 1, axis=1)
    low, high = (one.reshape(len(times), -1, problem.dim) for one in (knots[:, :-1], knots[:, 1:]))

    def change(start: Array, end: Array) -> Array:
        return np.abs(term(times, end) - term(times, start)).sum(axis=-1, keepdims=True)

    values = term(times, low)
    least = _LEAST_JUMP * np.ptp(values, axis=1).max() + 1e-6 * np.abs(values).max()
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_lower = change(low, middle) > change(middle, high)
        low, high = np.where(is_lower, low, middle), np.where(is_lower, middle, high)
    if (jumps := change(low, high)[..., 0]).max() > least:
        where = low[np.unravel_index(jumps.argmax(), jumps.shape)][:8].round(6).tolist()
        raise InputError(
            f"{term.key}: {term.source} jumps at m = {where}, and with objective: social its "
            "derivative would miss that; smooth it, with tanh for a step"
        )
