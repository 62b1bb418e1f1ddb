"""The exact best response to frozen paths: the Riccati gain η and the pathwise target Z.

With P the Hessian of the cost to go, F = I + Δ A, and C = F − Δ B η the closed loop:

    K[k] = N + γ Δ BᵀP[k+1] B          η[k] = K⁻¹ (L + γ BᵀP[k+1] F)
    P[k] = Δ (M − Lᵀη − ηᵀL + ηᵀN η) + γ CᵀP[k+1] C
    q = γ (Δ P[k+1] b + s[k+1])        Z[k] = K⁻¹ (u + Bᵀq)        s[k] = Δ (f − ηᵀu) + Cᵀq

All of it is in current value, so nothing shrinks like γ^k.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfg_tf.arrays import Array, apply, expand, pick
from mfg_tf.errors import InputError
from mfg_tf.game.problem import Problem
from mfg_tf.game.terms import Field, Matrices


class NoBestResponse(InputError):
    """K is not positive definite at this `time`."""

    def __init__(self, time: float) -> None:
        super().__init__(
            f"a player has no best response at t = {time:.4g}, where the cost to go is not convex "
            "in the control; weigh the control more, or shorten the horizon"
        )
        self.time = time


def algebra(problem: Problem) -> Matrices:
    """The matrices to do algebra with: 1 × 1 in an isotropic game, and otherwise in full."""
    return problem.operators if problem.is_isotropic else problem.matrices


def _running_hessian(M: Array, L: Array, N: Array, gain: Array) -> Array:
    """The Hessian in x of the running cost, for a player who plays α = −η x."""
    return np.asarray(M - L.mT @ gain - gain.mT @ L + gain.mT @ N @ gain)


@dataclass(frozen=True)
class Riccati:
    """A `gain` η, the Hessians P (`values`) of its cost, and what follows from them.

    `improved` is the gain one Newton step on; it equals `gain` only for the Riccati gain.
    """

    problem: Problem
    gain: Array
    improved: Array
    values: Array
    curvature: Array

    @classmethod
    def of(cls, problem: Problem, gain: Array | None = None) -> "Riccati":
        """Evaluates `gain`, or with none given solves the Riccati recursion."""
        matrices, dt, gamma = algebra(problem), problem.dt, problem.gamma
        values, curvature, improved = [matrices.G[0]], [], []
        identity = np.eye(len(values[0]))
        for step in reversed(range(problem.steps)):
            A, B, M, L, N = (pick(series, step) for series in matrices[:5])
            P, F = gamma * values[-1], identity + dt * A
            curvature.append(K := N + dt * B.T @ P @ B)
            _check_convex(K, problem.times[step])
            improved.append(np.linalg.solve(K, L + B.T @ P @ F))
            played = improved[-1] if gain is None else gain[step]
            closed = F - dt * B @ played
            values.append(dt * _running_hessian(M, L, N, played) + closed.T @ P @ closed)
        best, hessians, K = (np.array(each[::-1]) for each in (improved, values, curvature))
        return cls(problem, best if gain is None else gain, best, hessians, K)

    def at_level(self, epsilon: float) -> "Riccati":
        """The same in the game with another level of common noise, which moves nothing here."""
        return replace(self, problem=self.problem.at_level(epsilon))

    @cached_property
    def full_gain(self) -> Array:
        return self.problem.full(self.gain)

    @cached_property
    def full_curvature(self) -> Array:
        return expand(self.curvature, self.problem.controls)

    @cached_property
    def closed(self) -> Array:
        A, B, *_ = algebra(self.problem)
        return np.asarray(np.eye(A.shape[-1]) + self.problem.dt * (A - B @ self.gain))

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.curvature)

    def step_back(
        self, step: int, costate: Array, drift: Array, state: Array, control: Array
    ) -> tuple[Array, Array]:
        """Z[k] and s[k], from s[k+1] and the couplings b, f and u at step k."""
        problem = self.problem
        q = problem.gamma * (problem.dt * apply(self.values[step + 1], drift) + costate)
        target = apply(self._inverse[step], control + problem.product("B", step, q, True))
        own = problem.dt * (state - apply(self.gain[step].T, control))
        return target, own + apply(self.closed[step].T, q)

    def targets(self, field: Field, martingale: Array | None = None) -> Array:
        """Z `[steps, paths, controls]` on the steps that `field` covers, less a `martingale`."""
        costate, targets = field.terminal[0], []
        for i in range(-1, -len(field.drift) - 1, -1):
            costate = costate if martingale is None else costate - martingale[i]
            target, costate = self.step_back(
                self.problem.steps + i, costate, field.drift[i], field.state[i], field.control[i]
            )
            targets.append(target)
        return np.stack(np.broadcast_arrays(*targets[::-1]))


def _check_convex(curvature: Array, time: float) -> None:
    if not np.isfinite(curvature).all():
        raise InputError(
            f"a player's cost to go overflows at t = {time:.4g}; raise time_steps, or shorten "
            "the horizon"
        )
    if (curvature[0, 0] if len(curvature) == 1 else np.linalg.eigvalsh(curvature)[0]) <= 0:
        raise NoBestResponse(time)


def spreads(problem: Problem, gain: Array) -> Array:
    """The covariance `[steps + 1, dim, dim]` of the players about their mean, under `gain`."""
    A, B, *_, Sigma = problem.matrices
    added, covariances = problem.dt * Sigma @ Sigma.mT, [problem.initial.covariance]
    for step, closed in enumerate(np.eye(problem.dim) + problem.dt * (A - B @ gain)):
        covariances.append(closed @ covariances[-1] @ closed.T + pick(added, step))
    return np.array(covariances)


def spread_terms(problem: Problem, gain: Array) -> tuple[float, float]:
    """What the players' spread about their mean adds to the cost, and to E Σ Δ αᵀN α."""
    _, _, M, L, N, G, _ = problem.matrices
    covariances = spreads(problem, gain)
    hessians = np.concatenate([problem.dt * _running_hessian(M, L, N, gain), G])
    cost = problem.discounts @ np.sum(hessians * covariances, axis=(1, 2)) / 2
    return float(cost), float(problem.dt * np.sum(N @ gain @ covariances[:-1] * gain))
