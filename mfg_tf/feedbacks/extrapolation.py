"""A solution on time steps, taken to continuous time by Richardson extrapolation.

The feedback α = −(η x + h(m)), for a player's state x and the population's mean m, is found on p
steps of Euler's scheme, whose error is of first order. Let b(p) be the affine feedback of the game
linearised on p steps. Then adding the correction

    2 (b(2p) − b(p))

removes the first-order error of that affine part. `mfg_tf.methods.richardson` computes the
correction, and this module applies it. So as not to bring a first-order error back, the corrected
feedback is interpolated linearly between the steps, and is simulated by the explicit midpoint rule.
"""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, apply, compact, pick
from mfg_tf.euler.problem import control
from mfg_tf.euler.time_grid import TimeGrid
from mfg_tf.euler.walks import AffineIntercept, draw_increments
from mfg_tf.feedbacks import keys
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.numerics.interpolation import interpolated, neighbours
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

    def on_window_until(self, time: float) -> "Interpolated":
        # Interpolation needs at least two steps.
        grid = self.problem.grid
        if grid.is_even:
            grid = TimeGrid.even(time, max(math.ceil(time / self.problem.dt), 2))
        else:
            grid = grid.continued(max(time, grid.times[2]))
        problem, policy = self._on_window(grid)
        return Interpolated(problem, policy, {})

    @cached_property
    def halved(self) -> LinearFeedback:
        """This feedback in Euler's scheme on steps of half the length."""
        problem = self.problem.rebuild(self.problem.grid.halved())
        times = problem.times[:-1]
        policy = Policy(self.gains(times), lambda step, means: self.intercepts(times[step], means))
        return LinearFeedback(problem, policy, {})

    def control_times(self, times: Array) -> Array:
        return times

    def state_times(self, times: Array) -> Array:
        return times

    def gains(self, times: Array) -> Array:
        return interpolated(self.policy.gain, self.problem.grid.positions(times))

    def intercepts(self, time: float, means: Array) -> Array:
        if self.form.is_stationary:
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
        return np.asarray(moved + movement @ self.policy.gain[step].T)

    def spreads(self, times: Array) -> Array:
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

    def sample(
        self, times: Array, rng: np.random.Generator, paths: int, shift: Array | float = 0.0
    ) -> tuple[Array, Array]:
        problem, policy = self.halved.problem, self.halved.policy
        gain = compact(policy.gain)
        increments = draw_increments(problem, rng, paths)

        def half_step(step: int, means: Array) -> tuple[Array, Array]:
            controls = control(gain[step], means, policy.intercept(step, means))
            return problem.advance_mean(step, means, controls, increments[step], problem.epsilon)

        start = np.broadcast_to(self.form.initial.mean + shift, [paths, problem.dim])
        means = self._midpoint_rule(half_step, start, times)
        intercepts = np.array([self.intercepts(*pair) for pair in zip(times, means, strict=True)])
        return means, control(compact(self.gains(times)), means, intercepts)

    def gaps(self, times: Array, rng: np.random.Generator, players: int) -> Array:
        problem = self.halved.problem
        gain = compact(self.halved.policy.gain)
        loadings = np.sqrt(problem.widths) * problem.operators.Sigma

        def half_step(step: int, gaps: Array) -> tuple[Array, Array]:
            noise = rng.standard_normal([players, problem.matrices.Sigma.shape[-1]])
            shocks = apply(pick(loadings, step), noise)
            return problem.advance(step, gaps, -apply(gain[step], gaps), 0.0) + shocks, shocks

        start = problem.initial.draw(rng, players) - problem.initial.mean
        return self._midpoint_rule(half_step, start, times)

    def _midpoint_rule(
        self, half_step: Callable[[int, Array], tuple[Array, Array]], start: Array, times: Array
    ) -> Array:
        """Simulates by the explicit midpoint rule, and interpolates the path at the `times`.

        `half_step` is one Euler–Maruyama step on the halved grid, and returns the next point with
        the shock that it includes. A whole step takes twice the drift of its second half, which
        begins at the midpoint, and the shocks of both halves.
        """
        points = [start]
        for step in range(self.problem.steps):
            middle, first_shock = half_step(2 * step, points[-1])
            end, second_shock = half_step(2 * step + 1, middle)
            half_drift = end - second_shock - middle
            points.append(points[-1] + 2 * half_drift + first_shock + second_shock)
        return interpolated(np.array(points), self.problem.grid.positions(times))


class Extrapolated(Interpolated):
    """The sum of a `stepped` solution and its Richardson `correction`."""

    def __init__(self, stepped: LinearFeedback, correction: Correction) -> None:
        def intercept(step: int, means: Array) -> Array:
            return stepped.policy.intercept(step, means) + correction.intercept(step, means)

        policy = Policy(stepped.policy.gain + correction.gain, intercept)
        super().__init__(stepped.problem, policy, {**stepped.arrays, **correction.arrays()})
        self._stepped = stepped
        self.correction = correction
        self.frame = correction.frame

    @property
    def stepped(self) -> LinearFeedback:
        return self._stepped

    @property
    def step_error(self) -> float:
        return self.correction.error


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
