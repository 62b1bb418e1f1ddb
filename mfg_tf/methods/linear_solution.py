"""The `Solution` of a linear-quadratic game, whose feedback is affine in a player's own state.

The feedback is α = −(η x + h(m)), where x is the player's state and m is the population's mean. The
matrix η is the gain, and the function h is the intercept. A `LinearFeedback` holds the two. This
module presents one through the interface that every solution has, by calling the packages that
simulate it and compute its moments and costs.
"""

from functools import cached_property

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import bad_value
from mfg_tf.config import limits
from mfg_tf.euler.problem import control
from mfg_tf.feedbacks.exact import solution_until
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.feedbacks.population import sample_population
from mfg_tf.methods.single_path import OffPathFeedback, holds_only_on_path
from mfg_tf.numerics.simulation import Noise
from mfg_tf.results.coefficients import feedback_matrix
from mfg_tf.results.labels import Labels, Quantity
from mfg_tf.results.solution import SamplePaths, Solution
from mfg_tf.verdict.judging import costs_of

_NEGLIGIBLE_COEFFICIENT = 1e-7
"""A coefficient on E[x] under this fraction of the one on x is within the solver's tolerance, so
users need not supply that mean."""


class LinearSolution(Solution):
    """A solution that plays the feedback `linear`.

    The modules that compute moments are imported on first use, since most runs never need them.
    """

    linear: LinearFeedback

    def __init__(self, linear: LinearFeedback) -> None:
        self.linear = linear
        self.model = linear.form.model
        self.times = linear.problem.times
        self.is_continuous = linear.is_continuous

    def control(self, t: float, states: Array, means: Array, regime: int) -> Array:
        times = self.linear.times_within_window(np.array([t]))
        feedback = self.linear.in_regimes[regime]
        if self._off_path and not np.isnan(means).any():
            intercepts = self._off_path.intercepts(times[0], means)
        else:
            intercepts = feedback.intercepts(times[0], np.nan_to_num(means))
        return np.asarray(control(feedback.gains(times)[0], np.nan_to_num(states), intercepts))

    @cached_property
    def _off_path(self) -> OffPathFeedback | None:
        """The intercept at any mean, if the saved one holds only along the equilibrium's path."""
        return OffPathFeedback(self.linear) if holds_only_on_path(self.linear) else None

    def used_inputs(self) -> Array:
        """Unless the solution is exact, it is assumed to depend on every mean."""
        indices = Labels.of(self.model).state_indices
        is_used = []
        for feedback in self.linear.in_regimes:
            gains = np.abs(feedback.policy.gain).max(axis=0)
            uses_means = np.ones(gains.shape, bool)
            if feedback.law:
                sizes = np.abs(feedback_matrix(feedback, self.times)).max(axis=0)
                uses_means = sizes[:, len(indices) : -1] > _NEGLIGIBLE_COEFFICIENT * gains
            is_used.append(np.hstack([gains[:, indices] > 0, uses_means]))
        return np.asarray(np.any(is_used, axis=(0, 1)))

    def simulate(
        self, times: Array, noise: Noise, start: Array | None, players: list[int]
    ) -> SamplePaths:
        form = self.linear.form
        sample = sample_population(self.linear, times, noise, start, players)
        return SamplePaths(
            sample.means,
            sample.controls,
            sample.regimes,
            sample.means[:, :, None] + sample.gaps,
            sample.controls[:, :, None] + sample.control_gaps,
            form.variances_from(times, self.linear.spreads(times)) if form.variances else None,
        )

    def moments(self, quantities: list[Quantity], times: Array) -> Array:
        from mfg_tf.moments.calculator import MomentCalculator

        calculator = MomentCalculator(self._covering(times), times)
        with np.errstate(all="ignore"):  # A definition may be undefined on some paths.
            return np.hstack([calculator.statistics(quantity) for quantity in quantities])

    def impulse_response(
        self, noise: int, quantities: list[Quantity], times: Array, most_paths: int | None = None
    ) -> Array:
        from mfg_tf.moments.calculator import impulse_responses

        with np.errstate(all="ignore"):
            return impulse_responses(self._covering(times), noise, quantities, times, most_paths)

    def limits(self, quantities: list[Quantity]) -> tuple[Array, list[str]]:
        from mfg_tf.moments.steady_state import limits_of

        with np.errstate(all="ignore"):
            return limits_of(self.linear, quantities)

    def costs(self, seed: int, effort: int) -> Array:
        return costs_of(self.linear, seed, effort)

    def arrays(self) -> dict[str, Array]:
        return dict(self.linear.arrays)

    def until(self, time: float) -> Solution:
        return LinearSolution(self._lasting_until("until", time))

    def _covering(self, times: Array) -> LinearFeedback:
        """Returns the feedback on an interval of time that reaches past all of the `times`.

        A game with an infinite horizon is held on a finite interval, which may have to be extended.
        """
        if times.max() >= self.times[-1] and not self.model.horizon.ends_by(self.times[-1]):
            return self._lasting_until("times", float(times.max()), self.linear.problem.dt)
        return self.linear

    def _lasting_until(self, argument: str, time: float, margin: float = 0.0) -> LinearFeedback:
        """Returns an infinite-horizon feedback on the interval from 0 to `time` + `margin`.

        The number of steps limits the interval, unless the feedback is exact in continuous time.
        """
        latest = limits.TIME_STEPS * self.linear.problem.dt
        if time > latest and not (self.linear.law and self.is_continuous):
            raise bad_value(argument, time, f"is past {latest:.3g}; steady_state gives the limit")
        return solution_until(self.linear, time + margin)
