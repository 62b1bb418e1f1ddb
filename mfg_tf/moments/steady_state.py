"""The steady state of an infinite-horizon game: the limit of each quantity's moments as t → ∞.

The exact solution of an affine game is passed to `ExactLimits`. Any other solution is simulated
here: after a burn-in of several relaxation times, the moments at a range of later times are pooled.
The limits are given only if the population is seen to settle. Otherwise they are refused.

The statistics are a quantity's mean, its *std*, which is the standard deviation of its average over
the players, and its *spread*, which is the standard deviation among the players.

A solution that is not exact is computed on a finite *window* of time steps, which its `problem`
holds. Only the first `problem.head` steps are free of the effect of the window's end. The
solution's `spectrum` has the eigenvalues of the closed loop, linearised at the steady state. The
*relaxation time* is the time constant of the slowest mode that decays.
"""

import math

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError, NumericalFailure
from mfg_tf.feedbacks.exact import solution_until
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.moments.affine_limits import UnknownLimit
from mfg_tf.moments.calculator import MomentCalculator, mixture
from mfg_tf.moments.exact_limits import ExactLimits
from mfg_tf.quadratic.terms import Policy
from mfg_tf.results.labels import Quantity
from mfg_tf.results.solution import STATISTICS
from mfg_tf.verdict.long_run import steady_state_of_path
from mfg_tf.verdict.mixing_time import obstacle_to_stationary_law, settling_of

_BURN_IN = 6.0
"""The burn-in under common noise, in relaxation times. Sampling error hides what is left of the
start, so a longer burn-in would only take more time."""
_BURN_IN_WITHOUT_NOISE = 24.0
"""The burn-in with no common noise, in relaxation times. No sampling error hides the start."""
_MAX_STEPS = 20_000
"""The longest simulation. A higher limit serves slower games, and takes longer."""
_MAX_CONTROL_ERROR = 0.05
"""The largest relative error of the control that is accepted at the means of the long run. The
run's own test of accuracy may not have covered those means."""
_STEADY_CHANGE = 0.03
"""A statistic is steady if it changes by less than this fraction when the time is doubled."""
_GROWTH_FACTOR = 1.3
"""A statistic grows without bound if doubling the time multiplies it by more than this. The spread
of a random walk is multiplied by 1.41."""
_POOLED_TIMES = 9
"""How many times are pooled in an estimate. More of them average out more sampling error, and take
more memory."""


def limits_of(solution: LinearFeedback, quantities: list[Quantity]) -> tuple[Array, list[str]]:
    """Returns the limits `[components, 3]`, with NaN and a reason for each one that is unknown."""
    unknown = [np.full([quantity[0].size, len(STATISTICS)], np.nan) for quantity in quantities]
    if not solution.law:  # Only the exact solution of an affine game has exact moments.
        try:
            return _simulated_limits(solution, quantities), []
        except InputError as error:
            return np.concatenate(unknown), [str(error)]
    limits = ExactLimits(solution)
    refusals = []
    for rows, quantity in zip(unknown, quantities, strict=True):
        try:
            rows[:] = limits.statistics(quantity)
        except (UnknownLimit, NumericalFailure) as error:
            refusals.append(
                f"the steady state of {quantity[0].keys[0]} cannot be known, since {error}; "
                "moments gives it at finite times"
            )
    return np.concatenate(unknown), refusals


def _simulated_limits(solution: LinearFeedback, quantities: list[Quantity]) -> Array:
    """Estimates the limits `[components, 3]` for a solution whose moments are not known exactly."""
    problem, spectrum = solution.problem, solution.spectrum
    # The moments are sampled between the end of the burn-in and twice that time.
    max_burn_in = _MAX_STEPS * problem.grid.widths[-1] / 2
    has_common_noise = problem.epsilon > 0
    if has_common_noise:
        if obstacle := obstacle_to_stationary_law(solution, _MAX_CONTROL_ERROR):
            raise _refusal(obstacle)
        # A simulation measures how long the mean takes to forget its start. That is *prompt* if it
        # is about as fast as the linearised game predicts.
        settling = settling_of(solution)
        burn_in = max(_BURN_IN * spectrum.relaxation, problem.times[problem.head])
        n_times = _POOLED_TIMES
        if not settling.is_prompt:
            burn_in = max(burn_in, min(2 * settling.time, max_burn_in))
            n_times = 65  # A long simulation has fewer paths, so it pools more times.
    else:
        solution = _ending_at_steady_state(solution)
        burn_in = problem.times[problem.head] + _BURN_IN_WITHOUT_NOISE * spectrum.relaxation
        n_times = 2  # There is only one path, so there is no sampling error to average out.
    if _BURN_IN * spectrum.relaxation > max_burn_in:
        raise _refusal(f"the players' spread has not settled by t = {max_burn_in:.3g}")
    burn_in = min(burn_in, max_burn_in)
    # The spread is sure to converge if every mode decays, and no private noise is multiplicative.
    if spectrum.settles and not solution.form.scaled_noises:
        return _pooled(_statistics_at(solution, quantities, burn_in * np.linspace(1, 2, n_times)))
    return _limits_by_longer_runs(solution, quantities, burn_in, max_burn_in)


def _refusal(reason: str) -> InputError:
    """Builds the error that refuses the whole steady state."""
    return InputError(f"the steady state cannot be found: {reason}; use moments, for given times")


def _statistics_at(solution: LinearFeedback, quantities: list[Quantity], times: Array) -> Array:
    """Returns the statistics `[times, components, 3]` of the quantities, at late times."""
    longer = solution_until(solution, times[-1] + solution.problem.grid.widths[-1])
    calculator = MomentCalculator(longer, times)
    return np.concatenate([calculator.statistics(quantity) for quantity in quantities], axis=1)


def _pooled(statistics: Array) -> Array:
    """Pools statistics `[times, components, 3]` over time, by the law of total variance.

    A quantity with no std at any time keeps a std of 0, even if its mean still drifts a little.
    """
    means, stds, spreads = np.moveaxis(statistics, -1, 0)
    pooled = mixture(np.full(means.shape, 1 / len(means)), means, stds**2, spreads**2)
    pooled[:, 1] *= stds.any(axis=0)
    return pooled


def _limits_by_longer_runs(
    solution: LinearFeedback, quantities: list[Quantity], time: float, max_time: float
) -> Array:
    """Finds the limits when the mean has settled, but the players' spread may still be changing.

    The statistics near `time` are compared with those near twice that time. The time is quadrupled
    until they agree, overflow or reach `max_time`. A statistic that is still growing is then ±inf.
    """
    while True:
        multiples = np.linspace([0.75, 1.5], [1, 2], _POOLED_TIMES, axis=1).ravel()
        values = _statistics_at(solution, quantities, time * multiples)
        before, after = map(_pooled, np.split(values, 2))
        sizes = np.abs(after) + after[:, 1:2]  # Sampling error is proportional to the std.
        # The last term allows for rounding in a statistic that should be 0.
        is_steady = np.abs(after - before) <= _STEADY_CHANGE * sizes + 1e-9 * np.abs(before).max()
        is_steady &= np.isfinite(after)
        if is_steady.all():
            return after
        would_overflow = np.abs(after).max() > 1e30 * np.abs(values[0]).max()
        if time >= max_time or would_overflow or not np.isfinite(after).all():
            break
        time = min(4 * time, max_time)
    grows = ~(np.abs(after) <= _GROWTH_FACTOR * np.abs(before))  # A NaN counts as growth.
    if not (is_steady | grows).all():
        raise _refusal(f"the players' spread has not settled by t = {2 * time:.3g}")
    return np.where(grows & ~is_steady, np.where(after < 0, -math.inf, math.inf), after)


def _ending_at_steady_state(solution: LinearFeedback) -> LinearFeedback:
    """Switches a solution with no common noise, late in its path, to the linearised feedback.

    The feedback of the game linearised at its steady state rests exactly there. So the limit has no
    error from the time steps, or from the finite window on which the game was solved.
    """
    problem = solution.problem
    linearisation = steady_state_of_path(solution)
    if linearisation is None:
        end = problem.times[problem.head]
        raise _refusal(f"the population has not come to rest by t = {end:.3g}")
    linear = linearisation.policy(problem.steps)
    # The last step's feedback stays in force beyond the window, so that step must be linearised.
    is_late = np.arange(problem.steps) >= min(problem.head, problem.steps - 2)

    def intercept(step: int, means: Array) -> Array:
        return (linear if is_late[step] else solution.policy).intercept(step, means)

    policy = Policy(np.where(is_late[:, None, None], linear.gain, solution.policy.gain), intercept)
    return solution.with_policy(policy)
