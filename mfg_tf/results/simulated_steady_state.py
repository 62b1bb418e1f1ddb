"""The long-run moments of a solution that has no exact law, by simulation."""

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.results.labels import named_in
from mfg_tf.results.moments import Moments
from mfg_tf.solvers.affine_solution import extended
from mfg_tf.solvers.solutions import Solution

_SETTLING, _SETTLING_WITHOUT_NOISE, _MOST_STEPS = 6.0, 24.0, 20_000
_NOTICED = 0.1


def simulated_steady_state(solution: Solution) -> Array:
    """`[labels, figures]`: the limits of the mean, std and spread of each of `labels_of(form)`."""
    pace, problem = solution.pace, solution.problem
    settles = pace.settles and not solution.form.scaled_noises
    first = (_SETTLING if problem.epsilon else _SETTLING_WITHOUT_NOISE) * pace.relaxation
    first = min(max(first, problem.times[problem.head]), _MOST_STEPS * problem.dt / 4)
    times = first * (np.linspace(1, 2, 9) if settles else np.array([1, 2, 4]))
    later = Moments(extended(solution, times[-1] + problem.dt), times)
    values = np.concatenate([later.of(name) for name in named_in(solution.form).values()], axis=1)
    if settles:
        return np.asarray(values.mean(axis=0))
    before, after = np.abs(np.diff(values, axis=0))
    noise = _NOTICED * values[-1, :, 1:2] + 1e-6 * np.abs(values[-1]).max(axis=1, keepdims=True)
    grows = after > np.maximum(before, noise)
    return np.where(grows, np.copysign(np.inf, values[-1] - values[-2]), values[-1])
