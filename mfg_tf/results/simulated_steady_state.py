"""The long-run moments of a solution that has no exact law, by simulation.

They are given only if the population is seen to settle. Otherwise they are refused, with the cause.
"""

import math

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError
from mfg_tf.quadratic.terms import Policy
from mfg_tf.results.labels import named_in
from mfg_tf.results.moments import Moments
from mfg_tf.solutions.affine_solution import extended
from mfg_tf.solutions.extrapolation import Interpolated
from mfg_tf.solutions.solution import Solution
from mfg_tf.verdict.long_run import steady_state_of_path
from mfg_tf.verdict.settling import obstacle_to_limit, settling_of

_SETTLING, _SETTLING_WITHOUT_NOISE = 6.0, 24.0
"""The time constants after which moments are taken. With noise, sampling error hides the rest."""
_MOST_STEPS = 20_000
_TOLERANCE = 0.05
"""The largest control error at means that the run's own verdict may not have covered."""
_STEADY_SPREAD, _GROWING_SPREAD = 0.03, 1.3
"""As the time doubles, a spread is steady if it changes by under the first share, and grows if it
is multiplied by over the second. That of a random walk is multiplied by 1.41."""


def simulated_steady_state(solution: Solution) -> Array:
    """`[labels, figures]`: the limits of the mean, std and spread of each of `labels_of(form)`."""
    problem, pace = solution.problem, solution.pace
    longest = _MOST_STEPS * problem.grid.widths[-1] / 2
    if problem.epsilon:
        obstacle = obstacle_to_limit(solution, _TOLERANCE)
        if obstacle:
            raise _refusal(obstacle)
        settling = settling_of(solution)
        time = max(_SETTLING * pace.relaxation, problem.times[problem.head])
        count = 9
        if not settling.is_prompt:  # A long simulation has fewer paths, so it takes more times.
            time, count = max(time, min(2 * settling.time, longest)), 65
    else:
        solution, count = _ending_at_steady_state(solution), 2
        time = problem.times[problem.head] + _SETTLING_WITHOUT_NOISE * pace.relaxation
    if time > longest and _SETTLING * pace.relaxation > longest:
        raise _refusal(f"the players' spread has not settled by t = {longest:.3g}")
    time = min(time, longest)
    if pace.settles and not solution.form.scaled_noises:
        return _pooled(_moments(solution, time * np.linspace(1, 2, count)))
    return _with_unknown_spread(solution, time, longest)


def _refusal(reason: str) -> InputError:
    return InputError(f"the steady state cannot be found: {reason}; use moments, for given times")


def _moments(solution: Solution, times: Array) -> Array:
    """`[times, labels, figures]`."""
    later = Moments(extended(solution, times[-1] + solution.problem.grid.widths[-1]), times)
    return np.concatenate([later.of(name) for name in named_in(solution.form).values()], axis=1)


def _pooled(values: Array) -> Array:
    """The figures of all the times' samples together."""
    means, deviations, spreads = np.moveaxis(values, -1, 0)
    variances = np.mean(deviations**2, axis=0) + means.var(axis=0) * deviations.any(axis=0)
    return np.column_stack(
        [means.mean(axis=0), np.sqrt(variances), np.sqrt(np.mean(spreads**2, axis=0))]
    )


def _with_unknown_spread(solution: Solution, time: float, longest: float) -> Array:
    """The mean has settled, but the players' spread about it may grow, or settle late.

    So the time is lengthened until no figure changes, or the longest simulation has ended.
    """
    while True:
        values = _moments(
            solution, time * np.append(np.linspace(0.75, 1, 9), np.linspace(1.5, 2, 9))
        )
        before, after = _pooled(values[:9]), _pooled(values[9:])
        sizes = np.abs(after) + after[:, 1:2]
        is_steady = np.abs(after - before) <= _STEADY_SPREAD * sizes + 1e-9 * np.abs(before).max()
        is_steady &= np.isfinite(after)
        if is_steady.all():
            return after
        if time >= longest or np.abs(after).max() > 1e30 * np.abs(values[0]).max():
            break
        if not np.isfinite(after).all():
            break
        time = min(4 * time, longest)
    grows = ~(np.abs(after) <= _GROWING_SPREAD * np.abs(before))
    if not (is_steady | grows).all():
        raise _refusal(f"the players' spread has not settled by t = {2 * time:.3g}")
    return np.where(grows & ~is_steady, np.where(after < 0, -math.inf, math.inf), after)


def _ending_at_steady_state(solution: Solution) -> Solution:
    """With no common noise: the path, which then plays the feedback of the game linearised there.

    That feedback rests exactly at the steady state, with no error from the window or its steps.
    """
    problem, anchor = solution.problem, steady_state_of_path(solution)
    if anchor is None:
        end = problem.times[problem.head]
        raise _refusal(f"the population has not come to rest by t = {end:.3g}")
    linear, first = anchor.policy(problem.steps), min(problem.head, problem.steps - 2)
    is_late = np.arange(problem.steps) >= first

    def intercept(step: int, means: Array) -> Array:
        return (linear if is_late[step] else solution.policy).intercept(step, means)

    policy = Policy(np.where(is_late[:, None, None], linear.gain, solution.policy.gain), intercept)
    kind = Interpolated if solution.is_continuous else Solution
    return kind(problem, policy, {})
