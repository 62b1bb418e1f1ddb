"""Derivatives of a cost that is only available as a black box, by finite differences.

The user's function maps a player's initial state, their actions, the path of the population's mean
and a seed to that player's total cost. The cost must be quadratic in the actions, with noise that
the seed fixes. Central differences with common random numbers are then exact derivatives, whatever
the size of the perturbation.

The player's feedback is α = −(η x + H), with the gain η and the intercept H. K is the Hessian of
the cost-to-go in one step's action, divided by the step's length Δ.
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

PERTURBATIONS_PER_PATH = 4
"""The number of random directions on each training path. More lower the variance of the gradient,
and each costs two trajectories."""
_MOST_NUMBERS_PER_CALL = 2**21
"""The largest array that is passed to the box. Larger ones need fewer calls and more memory."""


def as_box(form: Form) -> Callable[[Array, Array, Array, int], Array]:
    """Wraps the costs of a known game as a black box. The game's drift must be its control."""
    on_grid = cache(partial(euler, form))

    def configured_costs(starts: Array, actions: Array, means: Array, seed: int) -> Array:
        problem = on_grid(actions.shape[1])
        noise = np.random.default_rng(seed).standard_normal(actions.shape)
        moves = problem.dt * actions + problem.sigma * np.sqrt(problem.dt) * noise
        states = np.concatenate([starts[:, None], moves], axis=1).cumsum(axis=1).swapaxes(0, 1)
        means, controls = means.swapaxes(0, 1), actions.swapaxes(0, 1)
        # No coupling depends on the mean control, so the player's actions can stand in for it.
        field = problem.field(means, controls)
        excess = problem.excess_cost(states, controls, means, controls, field)
        return np.asarray(problem.mean_cost(means, controls) + excess)

    return configured_costs


class Box:
    """Calls a problem's black box in batches, checks its answers, and differentiates them.

    It counts the trajectories that it asks for, and refuses to exceed the `budget`.
    """

    def __init__(self, problem: Problem, budget: float = np.inf) -> None:
        assert problem.form.box is not None
        self.problem = problem
        self.function = problem.form.box
        self.budget = budget
        self.trajectories = 0
        self._lock = threading.Lock()  # Each replica calls from a thread of its own.
        self.size = float(problem.epsilon + problem.sigma or 1) / np.sqrt(problem.horizon)
        """The size of a perturbation. Held over the horizon, it moves the state as noise does."""

    def costs(self, starts: Array, actions: Array, means: Array, seed: int) -> Array:
        """Returns the cost of each path. `actions` and `means` have time along the first axis."""
        batch_size = max(1, _MOST_NUMBERS_PER_CALL // means[:, 0].size)
        batches = [
            slice(first, first + batch_size) for first in range(0, actions.shape[1], batch_size)
        ]
        starts = np.broadcast_to(starts, actions.shape[1:])
        means = np.broadcast_to(means, [len(means), *actions.shape[1:]])
        with self._lock:
            if self.trajectories + len(starts) > self.budget:
                raise InputError(f"box_budget = {self.budget}: too small for this game; raise it")
            self.trajectories += len(starts)
            costs = [
                self._call(starts[rows], actions[:, rows], means[:, rows], (seed + index) % 2**31)
                for index, rows in enumerate(batches)
            ]
        return np.concatenate(costs)

    def _call(self, starts: Array, actions: Array, means: Array, seed: int) -> Array:
        """Calls the user's function once, on copies that have the paths along the first axis."""
        function = self.function.load()
        name = f"game.black_box: {self.function}"
        copies = [
            np.array(values, float, order="C")
            for values in (starts, actions.swapaxes(0, 1), means.swapaxes(0, 1))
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
        """Returns the actions `[steps, paths, dim]` of noise-free players who follow a feedback.

        They are linear in `starts` and `intercepts` together.
        """
        states = np.broadcast_to(starts, intercepts.shape[1:])
        actions = np.empty(intercepts.shape)
        for step in range(self.problem.steps):
            actions[step] = control(gain[step], states, intercepts[step])
            states = self.problem.advance(step, states, actions[step], 0.0)
        return actions

    def derivatives(
        self, gain: Array, means: Array, intercepts: Array, directions: Array, seed: int
    ) -> Array:
        """Returns the derivative `[paths]` of the mean player's cost in H, along `directions`."""
        start = self.problem.initial.mean
        centre = self.actions(gain, start, intercepts)
        shift = self.actions(gain, 0 * start, self.size * directions)
        up, down = (self.costs(start, centre + sign * shift, means, seed) for sign in (1, -1))
        return np.asarray((up - down) / (2 * self.size))

    def slopes(self, gain: Array, means: Array, intercepts: Array, seed: int) -> Array:
        """Estimates ∂cost/∂H on each path by simultaneous perturbation, as in SPSA.

        For a direction d of random signs, d times the derivative along d is an unbiased estimate
        of the gradient. The result has the shape of the `intercepts`.
        """
        steps, paths, dim = intercepts.shape
        directions = np.random.default_rng([seed, 1]).choice(
            [-1.0, 1.0], [steps, PERTURBATIONS_PER_PATH * paths, dim]
        )
        means, intercepts = (
            np.tile(values, [1, PERTURBATIONS_PER_PATH, 1]) for values in (means, intercepts)
        )
        estimates = (
            self.derivatives(gain, means, intercepts, directions, seed)[:, None] * directions
        )
        return np.asarray(estimates.reshape(steps, PERTURBATIONS_PER_PATH, paths, dim).mean(axis=1))

    def probe_gain(self) -> tuple[Array, Array]:
        """Measures the gain η and the curvature K, each `[steps, dim, dim]`, by backward induction.

        A probe player starts on a coordinate axis, does nothing before step k, and afterwards
        plays the gain found so far. The mixed second differences of their cost give K[k] between
        two actions at step k, and K[k] η[k] between an action and the start.
        """
        steps, dim, dt = self.problem.steps, self.problem.dim, self.problem.dt
        gain, curvature = np.zeros([2, steps, dim, dim])
        means = np.tile(self.problem.initial.mean, [steps + 1, 1, 1])
        # A perturbation is an action followed by a start. Row (i, j) pairs action i with action j
        # if j < dim, and otherwise with coordinate j − dim of the start.
        left = self.size * np.repeat(np.eye(2 * dim)[:dim], 2 * dim, axis=0)
        right = self.size * np.tile(np.eye(2 * dim), [dim, 1])
        for step in reversed(range(steps)):
            differences = np.zeros(len(left))
            for left_sign, right_sign in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
                action, start = np.split(left_sign * left + right_sign * right, 2, axis=1)
                intercepts = np.zeros([steps, len(left), dim])
                intercepts[step] = -action
                actions = self.actions(gain, start, intercepts)
                differences += left_sign * right_sign * self.costs(start, actions, means, step)
            curvature[step], cross = np.split(
                differences.reshape(dim, -1) / (4 * dt * self.size**2), 2, 1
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
        """Returns a warning if the box is not repeatable, or is not quadratic in the actions.

        Along a random line of actions, the third differences of the cost may be at most the
        fraction `allowed` of the second differences.
        """
        start = self.problem.initial.mean
        rng = np.random.default_rng(0)
        base, direction = self.size * rng.standard_normal([2, *means[1:].shape])
        repeated, *costs = (
            self.costs(start, base + length * direction, means, 0) for length in (0, 0, 1, 2, 3)
        )
        second_difference = np.abs(np.diff(costs, 2, axis=0)).mean() or 1.0
        if np.abs(repeated - costs[0]).mean() > 1e-6 * second_difference:
            return ["the black box gave two answers for one seed: draw its noise from the seed"]
        ratio = np.abs(np.diff(costs, 3, axis=0)).mean() / second_difference
        if ratio > allowed:
            return [
                f"the black box is not quadratic in the actions (third differences are "
                f"{ratio:.1%} of the second), so the feedback and its verdict are biased"
            ]
        return []


def targets_from_slopes(
    problem: Problem, curvature: Array, intercepts: Array, slopes: Array
) -> Array:
    """Returns H − (Δ K)⁻¹ ∂cost/∂H: the Newton step to the intercept that is best on each path."""
    return intercepts - apply(np.linalg.inv(curvature), slopes) / problem.dt
