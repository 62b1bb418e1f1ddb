"""The steady state of an infinite-horizon game: the limit of each quantity's moments as t → ∞.

The exact solution of an affine game is passed to `ExactLimits`. Any other solution is simulated
here: after a burn-in of several relaxation times, the moments at a range of later times are pooled.
They are given only if the population is seen to settle. Otherwise they are refused, with the cause.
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
"""The largest control error that is accepted at means which the run's verdict may not cover."""
_STEADY_CHANGE = 0.03
"""A statistic is steady if it changes by less than this fraction when the time is doubled."""
_GROWTH_FACTOR = 1.3
"""A statistic grows without bound if doubling the time multiplies it by more than this. The spread
of a random walk is multiplied by 1.41."""


def limits_of(solution: LinearFeedback, quantities: list[Quantity]) -> tuple[Array, list[str]]:
    """Returns the limits `[components, 3]`, with NaN and a reason for each one that is unknown."""
    unknown = [np.full([quantity[0].size, len(STATISTICS)], np.nan) for quantity in quantities]
    if not solution.law:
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
    if problem.epsilon:  # The game has common noise.
        if obstacle := obstacle_to_stationary_law(solution, _MAX_CONTROL_ERROR):
            raise _refusal(obstacle)
        settling = settling_of(solution)
        burn_in = max(_BURN_IN * spectrum.relaxation, problem.times[problem.head])
        n_times = 9
        if not settling.is_prompt:
            burn_in = max(burn_in, min(2 * settling.time, max_burn_in))
            n_times = 65  # A long simulation has fewer paths, so it pools more times.
    else:
        solution = _ending_at_steady_state(solution)
        burn_in = problem.times[problem.head] + _BURN_IN_WITHOUT_NOISE * spectrum.relaxation
        n_times = 2
    if _BURN_IN * spectrum.relaxation > max_burn_in:
        raise _refusal(f"the players' spread has not settled by t = {max_burn_in:.3g}")
    burn_in = min(burn_in, max_burn_in)
    if spectrum.settles and not solution.form.scaled_noises:
        return _pooled(_statistics_at(solution, quantities, burn_in * np.linspace(1, 2, n_times)))
    return _limits_by_longer_runs(solution, quantities, burn_in, max_burn_in)


def _refusal(reason: str) -> InputError:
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
        values = _statistics_at(
            solution, quantities, time * np.append(np.linspace(0.75, 1, 9), np.linspace(1.5, 2, 9))
        )
        before, after = _pooled(values[:9]), _pooled(values[9:])
        sizes = np.abs(after) + after[:, 1:2]
        is_steady = np.abs(after - before) <= _STEADY_CHANGE * sizes + 1e-9 * np.abs(before).max()
        is_steady &= np.isfinite(after)
        if is_steady.all():
            return after
        if time >= max_time or np.abs(after).max() > 1e30 * np.abs(values[0]).max():
            break
        if not np.isfinite(after).all():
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
    is_late = np.arange(problem.steps) >= min(problem.head, problem.steps - 2)

    def intercept(step: int, means: Array) -> Array:
        return (linear if is_late[step] else solution.policy).intercept(step, means)

    policy = Policy(np.where(is_late[:, None, None], linear.gain, solution.policy.gain), intercept)
    return solution.with_policy(policy)
