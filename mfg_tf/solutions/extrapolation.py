"""Euler's answer, taken to continuous time.

Its error is of first order, so Richardson's rule removes it: with b(p) the affine feedback of the
game linearised on p steps, 2 (b(2p) − b(p)) is added to the answer. The result is read between the
steps by linear interpolation, and the population that plays it is stepped by the midpoint rule.
"""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, apply, compact, pick
from mfg_tf.euler.problem import Problem, control
from mfg_tf.euler.time_grid import TimeGrid
from mfg_tf.euler.walks import AffineIntercept, draw_increments
from mfg_tf.numerics.interpolation import interpolated, neighbours
from mfg_tf.quadratic.terms import Policy
from mfg_tf.solutions import keys
from mfg_tf.solutions.solution import Solution


class Correction(NamedTuple):
    """What is added to a feedback's gain and intercept, and the `error` that this leaves."""

    gain: Array
    intercept: AffineIntercept
    error: float
    frame: Array | None = None
    """`[steps, 1, dim]`: the path along which the corrected feedback is read between the steps."""

    def arrays(self) -> dict[str, Array]:
        arrays = {keys.CORRECTION_GAIN: self.gain, keys.CORRECTION_ERROR: np.array(self.error)}
        arrays |= keys.CORRECTION_INTERCEPT.entries(self.intercept)
        if self.frame is not None:
            arrays[keys.CORRECTION_FRAME] = self.frame
        return arrays | {keys.IS_EXTRAPOLATED: np.array(True)}

    @classmethod
    def saved(cls, problem: Problem, arrays: Mapping[str, Array]) -> "Correction | None":
        if not arrays[keys.IS_EXTRAPOLATED]:
            return None
        gain, error = arrays[keys.CORRECTION_GAIN], arrays[keys.CORRECTION_ERROR]
        intercept = AffineIntercept(**keys.CORRECTION_INTERCEPT.fields(arrays))
        if gain.shape != (problem.steps, problem.controls, problem.dim):
            raise ValueError("they are of another size")
        return cls(gain, intercept, float(error), arrays.get(keys.CORRECTION_FRAME))


class Interpolated(Solution):
    """A feedback in continuous time, which is known at the steps."""

    is_continuous = True
    frame: Array | None = None
    """A path of the mean `[steps, 1, dim]`. Two steps are mixed at the same distance from it.

    Mixed at the same mean, each would push against the path's own movement in that time, which
    near a stiff terminal cost is as large as the control.
    """

    def held_until(self, time: float) -> "Interpolated":
        grid = self.problem.grid
        if grid.is_even:
            grid = TimeGrid.even(time, max(math.ceil(time / self.problem.dt), 2))
        else:
            grid = grid.continued(max(time, grid.times[2]))
        return Interpolated(*self._held(grid), {})

    @cached_property
    def halved(self) -> Solution:
        """The same feedback, played on twice the steps."""
        problem = self.problem.rebuild(self.problem.grid.halved())
        times = problem.times[:-1]
        policy = Policy(self.gains(times), lambda step, means: self.intercepts(times[step], means))
        return Solution(problem, policy, {})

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
        first, second, later = neighbours(position, self.problem.steps)
        pairs = (int(first), 1 - later), (int(second), later)
        intercepts = np.zeros([len(means), self.problem.controls])
        for step, share in pairs:
            if share and self.frame is not None:
                lead = self.frame[step] - interpolated(self.frame, position[None])[0]
                moved = self.policy.intercept(step, means + lead) + lead @ self.policy.gain[step].T
                intercepts += share * moved
            elif share:
                intercepts += share * self.policy.intercept(step, means)
        return intercepts

    def spreads(self, times: Array) -> Array:
        return interpolated(self._spreads, self.problem.grid.positions(times))

    @cached_property
    def _spreads(self) -> Array:
        """By Richardson's rule, less any negative variance that it makes where one collapses."""
        coarse, fine = (one.stepped_spreads() for one in (self, self.halved))
        both = 2 * fine[::2] - coarse
        is_lost = (np.einsum("kii->ki", both) < 0).any(axis=1)
        return np.where(is_lost[:, None, None], fine[::2], both)

    def sample(
        self, times: Array, rng: np.random.Generator, paths: int, shift: Array | float = 0.0
    ) -> tuple[Array, Array]:
        problem, policy = self.halved.problem, self.halved.policy
        gain, increments = compact(policy.gain), draw_increments(problem, rng, paths)

        def half_step(step: int, means: Array) -> tuple[Array, Array]:
            controls = control(gain[step], means, policy.intercept(step, means))
            return problem.advance_mean(step, means, controls, increments[step], problem.epsilon)

        start = np.broadcast_to(self.form.initial.mean + shift, [paths, problem.dim])
        means = self._midpoint(half_step, start, times)
        intercepts = np.array([self.intercepts(*pair) for pair in zip(times, means, strict=True)])
        return means, control(compact(self.gains(times)), means, intercepts)

    def gaps(self, times: Array, rng: np.random.Generator, players: int) -> Array:
        problem, gain = self.halved.problem, compact(self.halved.policy.gain)
        loadings = np.sqrt(problem.widths) * problem.operators.Sigma

        def half_step(step: int, gaps: Array) -> tuple[Array, Array]:
            noise = rng.standard_normal([players, problem.matrices.Sigma.shape[-1]])
            shocks = apply(pick(loadings, step), noise)
            return problem.advance(step, gaps, -apply(gain[step], gaps), 0.0) + shocks, shocks

        start = problem.initial.draw(rng, players) - problem.initial.mean
        return self._midpoint(half_step, start, times)

    def _midpoint(
        self, half_step: Callable[[int, Array], tuple[Array, Array]], start: Array, times: Array
    ) -> Array:
        """A `half_step` is Euler's. It gives the next point, and the shock in that."""
        points = [start]
        for step in range(self.problem.steps):
            middle, first = half_step(2 * step, points[-1])
            end, second = half_step(2 * step + 1, middle)
            points.append(points[-1] + 2 * (end - second - middle) + first + second)
        return interpolated(np.array(points), self.problem.grid.positions(times))


class Extrapolated(Interpolated):
    """The `stepped` answer, with a `correction`."""

    def __init__(self, stepped: Solution, correction: Correction) -> None:
        def intercept(step: int, means: Array) -> Array:
            return stepped.policy.intercept(step, means) + correction.intercept(step, means)

        policy = Policy(stepped.policy.gain + correction.gain, intercept)
        super().__init__(stepped.problem, policy, {**stepped.arrays, **correction.arrays()})
        self._stepped, self.correction, self.frame = stepped, correction, correction.frame

    @property
    def stepped(self) -> Solution:
        return self._stepped

    @property
    def step_error(self) -> float:
        return self.correction.error

    @classmethod
    def if_saved(cls, stepped: Solution, arrays: Mapping[str, Array]) -> Solution:
        correction = Correction.saved(stepped.problem, arrays)
        return cls(stepped, correction) if correction else stepped
