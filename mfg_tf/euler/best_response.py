"""A player's best response to given paths of the mean, by backward induction.

On steps k = 0, …, p − 1 of length Δ, with the discount factor γ, a player's state x has the drift
A x + B α + b. They pay ½ xᵀM x + αᵀL x + ½ αᵀN α + fᵀx + uᵀα per unit of time, and ½ xᵀG x + gᵀx
at the end. The population enters only through the *couplings* b, f, u and g, so once its paths are
given this is a linear-quadratic regulator. Its value is ½ xᵀP x + sᵀx plus a constant, and its
optimal control is α = −(η x + h). From P[p] = G, the gain η solves the discrete Riccati recursion

    K = N + γ Δ BᵀP[k+1] B        η = K⁻¹ (L + γ BᵀP[k+1] (I + Δ A))        C = I + Δ (A − B η)
    P[k] = Δ (M − Lᵀη − ηᵀL + ηᵀN η) + γ CᵀP[k+1] C

The intercept h[k] is the expectation, given the past, of a target Z[k]. That is computed backward
along each path, from s[p] = g:

    q = γ (Δ P[k+1] b + s[k+1])        Z[k] = K⁻¹ (u + Bᵀq)        s[k] = Δ (f − ηᵀu) + Cᵀq

If the costs are only available as a black box, `Box` measures the same η, K and Z by finite
differences. The user's function maps a player's initial state, their actions, the path of the mean
and a seed to that player's total cost. That must be quadratic in the actions, with noise that the
seed fixes. Central differences with common random numbers are then exact, however wide they are.
"""

import threading
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfg_tf.base.arrays import Array, apply, expand, pick
from mfg_tf.base.errors import InputError, NumericalFailure
from mfg_tf.euler.problem import Problem, control
from mfg_tf.exact.clocks import apply_step
from mfg_tf.exact.riccati import Jacobians, eliminate
from mfg_tf.numerics.collocation import Terms
from mfg_tf.quadratic.convexity import is_positive, no_best_response
from mfg_tf.quadratic.terms import CouplingValues, Matrices

PERTURBATIONS_PER_PATH = 4
"""The number of random directions on each training path. More lower the variance of the gradient,
and each costs two trajectories."""
_MOST_NUMBERS_PER_CALL = 2**21
"""The largest array that is passed to the box. Larger ones need fewer calls and more memory."""


def riccati_matrices(problem: Problem) -> Matrices:
    """Returns the matrices that the recursion uses: 1 × 1 in an isotropic game, or else full."""
    return problem.operators if problem.is_isotropic else problem.matrices


def _running_hessian(M: Array, L: Array, N: Array, gain: Array) -> Array:
    """Returns the Hessian in x of the running cost, for a player who plays α = −η x."""
    return M - L.mT @ gain - gain.mT @ L + gain.mT @ N @ gain


@dataclass(frozen=True)
class Riccati:
    """A gain and the quadratic part of its value, with time along the first axis of each array.

    In an isotropic game the matrices are stored as 1 × 1.
    """

    problem: Problem
    gain: Array
    """The gain η."""
    improved: Array
    """The gain after one step of policy iteration. It equals `gain` only if that is optimal."""
    values: Array
    """The Hessians P of the cost-to-go, at each step and at the horizon."""
    curvature: Array
    """The Hessians K of the cost-to-go in the control, divided by Δ."""

    @classmethod
    def of(cls, problem: Problem, gain: Array | None = None) -> "Riccati":
        """Solves the Riccati recursion, or evaluates a given `gain` by the Lyapunov recursion.

        Raises an error if some K is not positive definite, since there is then no best response.
        """
        matrices = riccati_matrices(problem)
        values = [matrices.G[0]]
        curvatures, best_gains = [], []
        for step in reversed(range(problem.steps)):
            dt = pick(problem.widths, step).item()
            gamma = pick(problem.step_discounts, step).item()
            at_step = tuple(pick(series, step) for series in matrices[:5])
            with np.errstate(all="ignore"):
                elimination = eliminate(Jacobians.of_player(at_step), gamma * values[-1], dt)
                terms = elimination.terms
                if gain is not None:
                    A, B, M, L, N = at_step
                    drift = A - B @ gain[step]
                    terms = Terms(_running_hessian(M, L, N, gain[step]), drift.T, drift)
                values.append(apply_step(values[-1], terms, dt, gamma))
            curvatures.append(elimination.curvature)
            best_gains.append(elimination.gain)
        improved, P, K = (np.array(series[::-1]) for series in (best_gains, values, curvatures))
        failed_steps = np.flatnonzero(~is_positive(K))
        if len(failed_steps):
            # The recursion runs backward, so the latest failing step is where it broke down.
            time = problem.times[failed_steps[-1]]
            if not np.isfinite(K[failed_steps[-1]]).all():
                raise NumericalFailure(f"a player's cost-to-go overflows at t = {time:.4g}")
            raise no_best_response(problem.form, problem.times[:-1], time)
        return cls(problem, improved if gain is None else gain, improved, P, K)

    def with_noise_level(self, epsilon: float) -> "Riccati":
        """Resizes the problem's common noise to `epsilon`. η, P and K do not depend on it."""
        return replace(self, problem=self.problem.with_noise_level(epsilon))

    @cached_property
    def full_gain(self) -> Array:
        """η as `[steps, controls, dim]`, even in an isotropic game."""
        return self.problem.full(self.gain)

    @cached_property
    def full_curvature(self) -> Array:
        """K as `[steps, controls, controls]`, even in an isotropic game."""
        return expand(self.curvature, self.problem.controls)

    @cached_property
    def closed(self) -> Array:
        """The closed-loop transition matrices C."""
        A, B, *_ = riccati_matrices(self.problem)
        return np.eye(A.shape[-1]) + self.problem.widths * (A - B @ self.gain)

    @cached_property
    def _inverse_curvature(self) -> Array:
        return np.linalg.inv(self.curvature)

    def step_back(
        self, step: int, next_s: Array, b: Array, f: Array, u: Array
    ) -> tuple[Array, Array]:
        """Returns Z[k] and s[k], given s[k+1] and the couplings at step k, each `[paths, size]`."""
        problem = self.problem  # Its `over_step` multiplies by Δ, and its `discounted` by γ.
        drift_term = problem.over_step(step, apply(self.values[step + 1], b))
        q = problem.discounted(step, drift_term + next_s)
        target = apply(
            self._inverse_curvature[step], u + problem.product("B", step, q, transpose=True)
        )
        running_term = problem.over_step(step, f - apply(self.gain[step].T, u))
        return target, running_term + apply(self.closed[step].T, q)

    def targets(self, field: CouplingValues, martingale: Array | None = None) -> Array:
        """Returns Z as `[steps, paths, controls]`, given the couplings' values `field`.

        Those values are along paths that end at the horizon, and may start late.
        `martingale[k]` is a control variate of conditional mean zero, subtracted from s[k+1].
        """
        s = field.terminal[0]
        targets = []
        for row in range(-1, -len(field.drift) - 1, -1):
            if martingale is not None:
                s = s - martingale[row]
            target, s = self.step_back(
                self.problem.steps + row, s, field.drift[row], field.state[row], field.control[row]
            )
            targets.append(target)
        return np.stack(np.broadcast_arrays(*targets[::-1]))


def spreads(problem: Problem, gain: Array) -> Array:
    """Returns the covariance S of the players about their mean, as `[steps + 1, dim, dim]`.

    It follows the Lyapunov recursion S[k+1] = C S[k] Cᵀ + Δ Σ Σᵀ, where Σ loads the private noise.
    """
    A, B, *_, Sigma = problem.matrices
    # In a population of n players, the share 1 / n of each player's variance moves the mean and not
    # the player's gap from it. `form.shares` is that 1 / n, and is 0 for a continuum.
    share_in_gap = 1 - problem.form.shares
    added = problem.widths * share_in_gap * Sigma @ Sigma.mT
    covariances = [share_in_gap * problem.initial.covariance]
    for step, closed in enumerate(np.eye(problem.dim) + problem.widths * (A - B @ gain)):
        covariances.append(closed @ covariances[-1] @ closed.T + pick(added, step))
    return np.array(covariances)


def spread_terms(problem: Problem, gain: Array) -> tuple[float, float]:
    """Returns what the players' spread adds to the expected cost, and to the energy Σ_k Δ αᵀN α."""
    _, _, M, L, N, G, _ = problem.matrices
    covariances = spreads(problem, gain)
    hessians = np.concatenate([problem.widths * _running_hessian(M, L, N, gain), G])
    cost = problem.discounts @ np.sum(hessians * covariances, axis=(1, 2)) / 2
    return float(cost), float(np.sum(problem.widths * N @ gain @ covariances[:-1] * gain))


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
        """The size of a perturbation of the actions. Held over the horizon, it moves the state
        about as far as the common noise (`epsilon`) and the private noise (`sigma`) do."""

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
            costs = [  # Each batch has its own seed, which is kept within a signed 32-bit integer.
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

        The actions are linear in `starts` and `intercepts` together.
        """
        states = np.broadcast_to(starts, intercepts.shape[1:])
        actions = np.empty(intercepts.shape)
        for step in range(self.problem.steps):
            actions[step] = control(gain[step], states, intercepts[step])
            states = self.problem.advance(step, states, actions[step], drift=0.0)
        return actions

    def derivatives(
        self, gain: Array, means: Array, intercepts: Array, directions: Array, seed: int
    ) -> Array:
        """Returns the derivative `[paths]` of the mean player's cost in h, along `directions`."""
        start = self.problem.initial.mean
        centre = self.actions(gain, start, intercepts)
        shift = self.actions(gain, 0 * start, self.size * directions)
        up, down = (self.costs(start, centre + sign * shift, means, seed) for sign in (1, -1))
        return (up - down) / (2 * self.size)

    def slopes(self, gain: Array, means: Array, intercepts: Array, seed: int) -> Array:
        """Estimates ∂cost/∂h on each path by simultaneous perturbation, as in SPSA.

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
        return estimates.reshape(steps, PERTURBATIONS_PER_PATH, paths, dim).mean(axis=1)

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
        # The length 0 is evaluated twice, to test that one seed gives one answer.
        repeated, *costs = (
            self.costs(start, base + length * direction, means, seed=0)
            for length in (0, 0, 1, 2, 3)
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
    """Returns Z = h − (Δ K)⁻¹ ∂cost/∂h on each path, given a black box's `slopes` ∂cost/∂h."""
    return intercepts - apply(np.linalg.inv(curvature), slopes) / problem.dt
