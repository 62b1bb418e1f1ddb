"""A solution on time steps, taken to continuous time by Richardson extrapolation.

A player with the state x uses the control α = −(η x + h(m)), where m is the population's mean, η is
the *gain* and h is the *intercept*. This feedback is found on p steps of Euler's scheme, whose
error is of first order. Let b(p) be the affine feedback of the game linearised on p steps. Then
adding the correction

    2 (b(2p) − b(p))

removes the first-order error of that affine part. `mfg_tf.methods.richardson` computes the
correction, and this module applies it. So as not to bring a first-order error back, the corrected
feedback is interpolated linearly between the steps, and is simulated by the explicit midpoint rule.
"""

import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.euler.problem import Problem, control
from mfg_tf.euler.time_grid import TimeGrid
from mfg_tf.euler.walks import AffineIntercept, increments_from
from mfg_tf.exact.sampling import InitialCondition
from mfg_tf.feedbacks import keys
from mfg_tf.feedbacks.linear import EulerStep, LinearFeedback
from mfg_tf.numerics.piecewise import interpolated, neighbours
from mfg_tf.numerics.simulation import Noise, simulate_paths
from mfg_tf.quadratic.terms import Policy


class Correction(NamedTuple):
    """What Richardson extrapolation adds to the gain η and to the intercept h, at each step."""

    gain: Array
    intercept: AffineIntercept
    error: float
    """The estimated relative error that remains, against the game in continuous time."""
    frame: Array | None = None
    """The `Interpolated.frame` of the corrected feedback."""

    def arrays(self) -> dict[str, Array]:
        """Returns the entries to add to the saved arrays of the answer that it corrects."""
        arrays = {keys.CORRECTION_GAIN: self.gain, keys.CORRECTION_ERROR: np.array(self.error)}
        arrays |= keys.CORRECTION_INTERCEPT.entries(self.intercept)
        if self.frame is not None:
            arrays[keys.CORRECTION_FRAME] = self.frame
        return arrays | {keys.IS_EXTRAPOLATED: np.array(True)}


class Interpolated(LinearFeedback):
    """A feedback in continuous time, interpolated linearly between its values at the steps."""

    is_continuous = True
    frame: Array | None = None
    """A path of the mean `[steps, 1, dim]`, relative to which the feedback is interpolated.

    The two neighbouring steps are evaluated at the same displacement from this path. If they were
    evaluated at the same mean, each would treat the path's own movement within the step as a
    deviation to correct. Near a stiff terminal cost, that error is as large as the control.
    """

    def with_policy(self, policy: Policy, problem: Problem | None = None) -> LinearFeedback:
        """Returns another `policy`, interpolated on the steps of `problem` or on these steps."""
        return Interpolated(problem or self.problem, policy, {})

    def _grid_until(self, time: float) -> TimeGrid:
        """Returns a grid that reaches `time`, with the two steps that interpolation needs."""
        grid = self.problem.grid
        if grid.is_even:
            return TimeGrid.even(time, max(math.ceil(time / self.problem.dt), 2))
        return grid.continued(max(time, grid.times[2]))

    def gains(self, times: Array) -> Array:
        """Returns η as `[times, controls, dim]`. A grid `position` is a fractional step number."""
        return interpolated(self.policy.gain, self.problem.grid.positions(times))

    def intercepts(self, time: float, means: Array) -> Array:
        """Returns h as `[paths, controls]`, by weighting the two steps nearest to `time`."""
        if self.form.is_stationary:  # The feedback does not depend on time.
            return self.policy.intercept(0, means)
        position = np.asarray(self.problem.grid.positions(np.array(time)))
        earlier, later, later_weight = neighbours(position, self.problem.steps)
        intercepts = np.zeros([len(means), self.problem.controls])
        for step, weight in ((int(earlier), 1 - later_weight), (int(later), later_weight)):
            if weight:
                intercepts += weight * self._intercepts_in_frame(step, position, means)
        return intercepts

    def _intercepts_in_frame(self, step: int, position: Array, means: Array) -> Array:
        """Evaluates the intercept of `step` for `means` that belong to another grid `position`.

        If the frame moves by d from that position to the step, both x and m are moved by d. The
        control −(η (x + d) + h(m + d)) then has the intercept h(m + d) + η d.
        """
        if self.frame is None:
            return self.policy.intercept(step, means)
        movement = self.frame[step] - interpolated(self.frame, position[None])[0]
        moved = self.policy.intercept(step, means + movement)
        return moved + movement @ self.policy.gain[step].T

    def spreads(self, times: Array) -> Array:
        """Returns the covariance of the players about their mean, as `[times, dim, dim]`."""
        return interpolated(self._spreads, self.problem.grid.positions(times))

    @cached_property
    def _spreads(self) -> Array:
        """The players' covariance at the steps, by Richardson extrapolation of Euler's.

        Where a variance collapses, extrapolation can make it negative. Those steps keep the
        covariance of the finer grid.
        """
        coarse = self.euler_spreads()
        fine = self.halved.euler_spreads()[::2]
        extrapolated = 2 * fine - coarse
        has_negative_variance = (np.einsum("kii->ki", extrapolated) < 0).any(axis=1)
        return np.where(has_negative_variance[:, None, None], fine, extrapolated)

    def sample_means(
        self, times: Array, noise: Noise, start: InitialCondition
    ) -> tuple[Array, Array]:
        """Simulates m and the mean control at the `times`, by the midpoint rule.

        Each half of a step has its own increment. If the caller has fixed the noise of the whole
        steps, the halves are drawn conditionally on it.
        """
        halved = self.halved.problem  # The same game on steps of half the length.
        increments = increments_from(halved, noise.on_other_steps(self.problem.times, halved.times))
        initial_means = np.full([noise.paths, halved.dim], start.mean, float)
        means = self._integrate(_mean_step, initial_means, increments, times)
        return means, self.mean_controls(times, means)

    def _integrate(self, euler_step: EulerStep, start: Array, noise: Any, times: Array) -> Array:
        """Simulates by the midpoint rule, and interpolates the points at the `times`."""
        transition = partial(midpoint_step, partial(euler_step, self.halved))
        path = simulate_paths(start, transition, noise, range(self.problem.steps + 1))
        return interpolated(path, self.problem.grid.positions(times))


def midpoint_step(
    half_step: Callable[[int, Array, Any], tuple[Array, Array]], step: int, start: Array, noise: Any
) -> Array:
    """Takes one `step` of the explicit midpoint rule, from the points `start`.

    `half_step` is one Euler–Maruyama step on the halved grid, and returns the next points with the
    shocks that they include. A whole step takes twice the drift of its second half, which begins at
    the midpoint, and the shocks of both halves.
    """
    middle, first_shocks = half_step(2 * step, start, noise)
    end, second_shocks = half_step(2 * step + 1, middle, noise)
    half_drift = end - second_shocks - middle
    return start + 2 * half_drift + first_shocks + second_shocks


def _mean_step(
    feedback: LinearFeedback, step: int, means: Array, increments: Array
) -> tuple[Array, Array]:
    """The `EulerStep` of the population's mean, under Brownian `increments [steps, paths, ·]`."""
    problem = feedback.problem
    controls = control(feedback.compact_gain[step], means, feedback.policy.intercept(step, means))
    return problem.advance_mean(step, means, controls, increments[step], problem.epsilon)


class Extrapolated(Interpolated):
    """The sum of a solution on time steps, `stepped`, and its Richardson `correction`."""

    def __init__(self, stepped: LinearFeedback, correction: Correction) -> None:
        def intercept(step: int, means: Array) -> Array:
            return stepped.policy.intercept(step, means) + correction.intercept(step, means)

        policy = Policy(stepped.policy.gain + correction.gain, intercept)
        super().__init__(stepped.problem, policy, {**stepped.arrays, **correction.arrays()})
        self._stepped = stepped
        self.step_error = correction.error
        self.added_intercept = correction.intercept
        self.frame = correction.frame

    @property
    def before_extrapolation(self) -> LinearFeedback:
        """The solution on time steps, without the correction."""
        return self._stepped


def with_saved_correction(stepped: LinearFeedback, arrays: Mapping[str, Array]) -> LinearFeedback:
    """Applies the correction in a run's saved `arrays`, if their tag says that they have one."""
    if not arrays[keys.IS_EXTRAPOLATED]:
        return stepped
    problem, gain = stepped.problem, arrays[keys.CORRECTION_GAIN]
    if gain.shape != (problem.steps, problem.controls, problem.dim):
        raise ValueError("they are of another size")
    intercept = AffineIntercept(**keys.CORRECTION_INTERCEPT.fields(arrays))
    error = float(arrays[keys.CORRECTION_ERROR])
    frame = arrays.get(keys.CORRECTION_FRAME)
    return Extrapolated(stepped, Correction(gain, intercept, error, frame))
