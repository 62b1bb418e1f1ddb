"""One step of the population's mean under a solution with an infinite horizon.

A solution samples whole paths from the game's start. A `Transition` moves any means on by one step,
on noise that the caller draws, and so serves simulations that restart, couple or resample paths.
"""

import math
from typing import Protocol

import numpy as np

from mfg_tf.base.arrays import Array, matrix_roots
from mfg_tf.euler.problem import control
from mfg_tf.exact.law import Law
from mfg_tf.exact.law_selection import occupation_of
from mfg_tf.language.formulas import COMMON_NOISE
from mfg_tf.quadratic.pieces import total_size
from mfg_tf.solutions.solution import Solution


class Transition(Protocol):
    sources: int
    """The standard normals that each path needs for a step."""

    def width(self, time: float) -> float:
        """The length of the step that begins at `time`."""

    def controls(self, time: float, means: Array) -> Array:
        """The mean controls `[paths, controls]` at `means [paths, dim]`."""

    def advance(self, time: float, means: Array, controls: Array, normals: Array) -> Array:
        """The means one step later, from their `controls` and `normals [paths, sources]`."""


def transition_of(solution: Solution) -> Transition:
    return AffineTransition(solution.law) if solution.law else SteppedTransition(solution)


class SteppedTransition:
    """Euler's scheme on the solution's own steps, or the midpoint rule in continuous time."""

    def __init__(self, solution: Solution) -> None:
        self.solution, self.problem = solution, solution.problem
        self._halves = 2 if solution.is_continuous else 1
        self.sources = self._halves * self.problem.noise.sources

    def width(self, time: float) -> float:
        grid = self.problem.grid
        return float(grid.widths[min(int(grid.steps_at(np.array(time))), grid.steps - 1)])

    def controls(self, time: float, means: Array) -> Array:
        held = self.solution.held(np.array([time]))
        intercepts = self.solution.intercepts(float(held[0]), means)
        return np.asarray(control(self.solution.gains(held)[0], means, intercepts))

    def advance(self, time: float, means: Array, controls: Array, normals: Array) -> Array:
        width = self.width(time)
        increments = np.split(math.sqrt(width / self._halves) * normals, self._halves, axis=1)
        velocity, shocks = self._velocity(means, controls), self._shocks(means, increments[0])
        if self.solution.is_continuous:
            middle = means + width / 2 * velocity + shocks
            velocity = self._velocity(middle, self.controls(time + width / 2, middle))
            shocks = shocks + self._shocks(middle, increments[1])
        return np.asarray(means + width * velocity + shocks)

    def _velocity(self, means: Array, controls: Array) -> Array:
        problem = self.problem
        drift = problem.couplings.drift(np.zeros(1), means[None], controls[None])[0]
        return np.asarray(
            problem.product("A", 0, means) + problem.product("B", 0, controls) + drift
        )

    def _shocks(self, means: Array, increments: Array) -> Array:
        noise = self.problem.noise
        return np.asarray(noise.shocks(np.zeros(1), means, increments, noise.epsilon))


class AffineTransition:
    """The closed loop's exact flow, on steps that double in length as fast modes die out.

    Additive noise has its exact covariance. Any other falls in the middle of the step.
    """

    share_of_time = 0.04
    """The longest step, over the time gone by. The trapezoid rule errs by about its square / 10."""
    share_of_discount, share_of_relaxation, radians = 0.02, 0.1, 0.3
    """The longest steps beside the discount's and the slowest mode's time constants, and a cycle.
    Shorter ones integrate a cost more accurately, in proportionally more time."""
    multiplied_variance = 0.004
    """The largest relative variance of a step under a noise that multiplies. The growth rate of a
    moment has a relative bias of about this size."""

    def __init__(self, law: Law) -> None:
        self.law, self.form = occupation_of(law), law.form
        start = self.law.game.end
        self._closed, self._gain = self.law.closed(start)[0], self.law.feedback.mean_gain(start)[0]
        self._columns = total_size(self.form.symbols.common_noises) or 1
        self._is_additive = self.law.game.has_additive_noise
        self.sources = self.form.dim if self._is_additive else self._columns
        self._longest = self.form.step or self._longest_step()
        shortest = self.form.step or self.share_of_time / self.law.pace.fastest
        self._doublings = max(math.ceil(math.log2(self._longest / shortest)), 0)
        self._steps = self._flows_and_roots()

    def _loading(self, mean: Array) -> Array:
        """Eᵀ `[columns, dim]` at one mean."""
        return self._shocks(np.tile(mean, [self._columns, 1]), np.eye(self._columns))

    def _shocks(self, means: Array, normals: Array) -> Array:
        given = {COMMON_NOISE: normals[None]}
        return np.asarray(self.form.common_noise(np.zeros(1), means[None], **given)[0])

    def _longest_step(self) -> float:
        pace, form = self.law.pace, self.form
        lasts = pace.roots[np.abs(pace.roots.real) < np.abs(pace.roots.imag)]
        rates = [
            form.discount / self.share_of_discount,
            np.abs(lasts.imag).max(initial=0) / self.radians,
        ]
        if pace.settles or not form.discount:
            rates.append(1 / (self.share_of_relaxation * pace.relaxation))
        if not self._is_additive:
            start = form.initial.mean
            nudges = np.diag(1e-6 * np.where(start, np.abs(start), 1))
            for axis, nudge in enumerate(nudges):
                slopes = (self._loading(start + nudge) - self._loading(start))[:, axis]
                rates.append(np.sum((slopes / nudge[axis]) ** 2) / self.multiplied_variance)
        return float(1 / max(rates))

    def _flows_and_roots(self) -> list[tuple[Array, Array]]:
        """For each length of step: the flow of y = (m, 1), and a root of the noise's covariance.

        Without additive noise, the flow is that of half the step.
        """
        from scipy.linalg import expm

        dim, loading = self.form.dim, self._loading(self.form.initial.mean)
        if self.form.is_discrete_time:
            return [(np.eye(dim + 1) + self._closed, matrix_roots((loading.T @ loading)[None])[0])]
        width, found = self._longest / 2**self._doublings, []
        half = expm(width / 2 * self._closed)
        carried = loading @ half[:dim, :dim].T
        covariance = width * carried.T @ carried
        for _ in range(self._doublings + 1):
            flow = half @ half
            found.append((flow if self._is_additive else half, matrix_roots(covariance[None])[0]))
            half, covariance = flow, covariance + flow[:dim, :dim] @ covariance @ flow[:dim, :dim].T
        return found

    def _level(self, time: float) -> int:
        """How many times the shortest step has doubled."""
        ratio = self.share_of_time * time / self._longest * 2**self._doublings
        return min(int(math.log2(max(ratio, 1))), self._doublings)

    def width(self, time: float) -> float:
        return float(self._longest / 2 ** (self._doublings - self._level(time)))

    def controls(self, time: float, means: Array) -> Array:
        return np.asarray(-means @ self._gain[:, :-1].T - self._gain[:, -1])

    def advance(self, time: float, means: Array, controls: Array, normals: Array) -> Array:
        flow, root = self._steps[self._level(time)]

        def carried(points: Array) -> Array:
            return np.asarray(points @ flow[:-1, :-1].T + flow[:-1, -1])

        if self._is_additive:
            return np.asarray(carried(means) + normals @ root.T)
        if self.form.is_discrete_time:
            return np.asarray(carried(means) + self._shocks(means, normals))
        middle = carried(means)
        return carried(middle + math.sqrt(self.width(time)) * self._shocks(middle, normals))
