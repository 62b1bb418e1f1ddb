"""A black box of costs, and what can be measured through it.

The cost is quadratic in the actions and the box's noise is fixed by its seed, so differences of
costs give derivatives exactly, whatever the size of the perturbation.
"""

import threading
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from mfg_tf.base.arrays import Array, apply
from mfg_tf.base.errors import InputError
from mfg_tf.euler.discretisation import euler
from mfg_tf.euler.problem import Problem, control
from mfg_tf.quadratic.form import Form

DIRECTIONS = 4
"""The pairs of opposite perturbations on each training path."""
_NUMBERS_A_CALL = 2**21


def as_box(form: Form) -> Callable[[Array, Array, Array, int], Array]:
    """The costs of a game with no drift or offset, behind the interface of a black box."""
    on_grid = cache(partial(euler, form))

    def configured_costs(starts: Array, actions: Array, means: Array, seed: int) -> Array:
        problem = on_grid(actions.shape[1])
        noise = np.random.default_rng(seed).standard_normal(actions.shape)
        moves = problem.dt * actions + problem.sigma * np.sqrt(problem.dt) * noise
        states = np.concatenate([starts[:, None], moves], axis=1).cumsum(axis=1).swapaxes(0, 1)
        means, controls = means.swapaxes(0, 1), actions.swapaxes(0, 1)
        field = problem.field(means, controls)  # No coupling reads the mean control: any will do.
        excess = problem.excess_cost(states, controls, means, controls, field)
        return np.asarray(problem.mean_cost(means, controls) + excess)

    return configured_costs


class Box:
    """Checks, batches and counts the calls to a problem's box, within a `budget`."""

    def __init__(self, problem: Problem, budget: float = np.inf) -> None:
        assert problem.form.box is not None
        self.problem, self.function, self.budget = problem, problem.form.box, budget
        self.trajectories = 0
        self._lock = threading.Lock()  # Replicas call from threads of their own.
        self.size = float(problem.epsilon + problem.sigma or 1) / np.sqrt(problem.horizon)
        """The size of a perturbed action: what the noise does to the state over the horizon."""

    def costs(self, starts: Array, actions: Array, means: Array, seed: int) -> Array:
        """One cost a path, for `actions` and `means` in the order `[steps, paths, dim]`."""
        rows = max(1, _NUMBERS_A_CALL // means[:, 0].size)
        parts = [slice(first, first + rows) for first in range(0, actions.shape[1], rows)]
        starts = np.broadcast_to(starts, actions.shape[1:])
        means = np.broadcast_to(means, [len(means), *actions.shape[1:]])
        with self._lock:
            if self.trajectories + len(starts) > self.budget:
                raise InputError(f"box_budget = {self.budget}: too small for this game; raise it")
            self.trajectories += len(starts)
            costs = [
                self._call(starts[part], actions[:, part], means[:, part], (seed + i) % 2**31)
                for i, part in enumerate(parts)
            ]
        return np.concatenate(costs)

    def _call(self, starts: Array, actions: Array, means: Array, seed: int) -> Array:
        function, name = self.function.load(), f"game.black_box: {self.function}"
        copies = [
            np.array(x, float, order="C")
            for x in (starts, actions.swapaxes(0, 1), means.swapaxes(0, 1))
        ]
        try:
            costs = np.asarray(function(*copies, seed), dtype=float)
        except Exception as error:
            raise InputError(f"{name} raised {type(error).__name__}: {error}") from error
        if costs.shape != (len(starts),):
            raise InputError(f"{name} returned the shape {costs.shape}, not ({len(starts)},)")
        if not np.isfinite(costs).all():
            row = int(np.argmin(np.isfinite(costs)))
            raise InputError(
                f"{name} returned the non-finite cost {costs[row]} in row {row} with seed {seed}, "
                f"whose mean ends at {means[-1, row, :8].round(4).tolist()}"
            )
        return costs

    def actions(self, gain: Array, starts: Array, intercepts: Array) -> Array:
        """What a player with no noise does under a feedback. It is linear in the last two."""
        states, actions = np.broadcast_to(starts, intercepts.shape[1:]), np.empty(intercepts.shape)
        for step in range(self.problem.steps):
            actions[step] = control(gain[step], states, intercepts[step])
            states = self.problem.advance(step, states, actions[step], 0.0)
        return actions

    def derivatives(
        self, gain: Array, means: Array, intercepts: Array, directions: Array, seed: int
    ) -> Array:
        """The derivative `[paths]` of the mean player's cost as H moves along `directions`."""
        start = self.problem.initial.mean
        centre = self.actions(gain, start, intercepts)
        shift = self.actions(gain, 0 * start, self.size * directions)
        up, down = (self.costs(start, centre + sign * shift, means, seed) for sign in (1, -1))
        return np.asarray((up - down) / (2 * self.size))

    def slopes(self, gain: Array, means: Array, intercepts: Array, seed: int) -> Array:
        """An unbiased estimate of ∂cost/∂H on each path, from random ±1 directions."""
        steps, paths, dim = intercepts.shape
        directions = np.random.default_rng([seed, 1]).choice(
            [-1.0, 1.0], [steps, DIRECTIONS * paths, dim]
        )
        means, intercepts = (np.tile(x, [1, DIRECTIONS, 1]) for x in (means, intercepts))
        estimates = (
            self.derivatives(gain, means, intercepts, directions, seed)[:, None] * directions
        )
        return np.asarray(estimates.reshape(steps, DIRECTIONS, paths, dim).mean(axis=1))

    def probe_gain(self) -> tuple[Array, Array]:
        """The gain η and the curvature K, by one Newton step at each time step, last first.

        A probe player starts at a unit vector, rests until step k, and plays the gain found so
        far after it. Second differences against a unit action at step k give K[k] and K[k] η[k].
        """
        steps, dim, dt = self.problem.steps, self.problem.dim, self.problem.dt
        gain, curvature = np.zeros([2, steps, dim, dim])
        means = np.tile(self.problem.initial.mean, [steps + 1, 1, 1])
        # Row (i, j) pairs action i with action j, or with probe start j - dim.
        left = self.size * np.repeat(np.eye(2 * dim)[:dim], 2 * dim, axis=0)
        right = self.size * np.tile(np.eye(2 * dim), [dim, 1])
        for step in reversed(range(steps)):
            mixed = np.zeros(len(left))
            for first, second in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
                action, start = np.split(first * left + second * right, 2, axis=1)
                intercepts = np.zeros([steps, len(left), dim])
                intercepts[step] = -action
                actions = self.actions(gain, start, intercepts)
                mixed += first * second * self.costs(start, actions, means, step)
            curvature[step], cross = np.split(
                mixed.reshape(dim, -1) / (4 * dt * self.size**2), 2, 1
            )
            curvature[step] = (curvature[step] + curvature[step].T) / 2
            if np.linalg.eigvalsh(curvature[step])[0] <= 0:
                raise InputError(
                    f"game.black_box: {self.function} is not convex in the action of step {step}; "
                    "it must be a convex quadratic of the actions, with noise fixed by its seed"
                )
            gain[step] = np.linalg.solve(curvature[step], cross)
        return gain, curvature

    def doubts(self, means: Array, allowed: float = 1e-3) -> list[str]:
        """Says if the box is not repeatable, or is further from quadratic than is `allowed`."""
        start, rng = self.problem.initial.mean, np.random.default_rng(0)
        base, line = self.size * rng.standard_normal([2, *means[1:].shape])
        again, *costs = (self.costs(start, base + x * line, means, 0) for x in (0, 0, 1, 2, 3))
        bend = np.abs(np.diff(costs, 2, axis=0)).mean() or 1.0
        if np.abs(again - costs[0]).mean() > 1e-6 * bend:
            return ["the black box gave two answers for one seed: draw its noise from the seed"]
        if (excess := np.abs(np.diff(costs, 3, axis=0)).mean() / bend) > allowed:
            return [
                f"the black box is not quadratic in the actions (third differences are "
                f"{excess:.1%} of the second), so the feedback and its verdict are biased"
            ]
        return []


def targets_from_slopes(
    problem: Problem, curvature: Array, intercepts: Array, slopes: Array
) -> Array:
    """Z = H − (Δ K)⁻¹ ∂cost/∂H, where each path's own cost is least."""
    return intercepts - apply(np.linalg.inv(curvature), slopes) / problem.dt
