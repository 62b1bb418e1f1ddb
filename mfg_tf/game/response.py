"""The exact best response to frozen paths: the Riccati gain η and the pathwise target Z.

With P the Hessian of the cost to go, and C = I + Δ (A − B η) the closed loop:

    K[k] = I + Δ BᵀP[k+1] B          η[k] = S + K[k]⁻¹ BᵀP[k+1] (I + Δ (A − B S))
    P[k] = Δ (QᵀQ + (η − S)ᵀ(η − S)) + CᵀP[k+1] C
    q = Δ P[k+1] (b − B u) + s[k+1]      Z[k] = K[k]⁻¹ Bᵀq + u      s[k] = Δ Qᵀf + Cᵀq
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfg_tf.arrays import Array, Tensor, apply, expand, join
from mfg_tf.game.model import Field, Matrices, Problem


def algebra(problem: Problem) -> Matrices:
    """The matrices to do algebra with: 1 × 1 in an isotropic game, and otherwise in full."""
    return problem.operators if problem.is_isotropic else problem.matrices


def closed_loop(problem: Problem, gain: Array) -> Array:
    """I + Δ (A − B η), for a gain of the shape that goes with `algebra`."""
    A, B, *_ = algebra(problem)
    return np.asarray(np.eye(len(A)) + problem.dt * (A - B @ gain))


@dataclass(frozen=True)
class Response:
    """A `gain` η, the Hessians P (`values`) of its cost, and what follows from them.

    `improved` is the gain one Newton step on; it equals `gain` only for the Riccati gain.
    """

    problem: Problem
    gain: Array
    improved: Array
    values: Array
    curvature: Array

    @classmethod
    def of(cls, problem: Problem, gain: Array | None = None) -> "Response":
        """Evaluates `gain`, or with none given solves the Riccati recursion."""
        _, B, Q, R, S = algebra(problem)
        dt, free = problem.dt, closed_loop(problem, S)
        values, curvature, improved = [R.T @ R], [], []
        for step in reversed(range(problem.steps)):
            P = values[-1]
            curvature.append(np.eye(len(S)) + dt * B.T @ P @ B)
            improved.append(S + np.linalg.solve(curvature[-1], B.T @ P @ free))
            played = improved[-1] if gain is None else gain[step]
            closed = closed_loop(problem, played)
            values.append(dt * (Q.T @ Q + (played - S).T @ (played - S)) + closed.T @ P @ closed)
        best, hessians, K = (np.array(each[::-1]) for each in (improved, values, curvature))
        return cls(problem, best if gain is None else gain, best, hessians, K)

    @property
    def full_gain(self) -> Array:
        return expand(self.gain, self.problem.dim)

    @cached_property
    def closed(self) -> Array:
        return closed_loop(self.problem, self.gain)

    @cached_property
    def _to_target(self) -> Array:
        return np.asarray(np.linalg.solve(self.curvature, algebra(self.problem).B.T))

    @cached_property
    def _to_costate(self) -> Array:
        return np.asarray(self.closed.mT @ np.linalg.pinv(self._to_target, rcond=1e-3))

    def terminal_costate(self, terminal: Tensor) -> Tensor:
        return apply(self.problem.operators.R.T, terminal)

    def step_back(
        self, step: int, costate: Array, drift: Array, offset: Array, running: Array
    ) -> tuple[Array, Array]:
        """Z[k] and s[k], from s[k+1] and the couplings b, u and f at step k."""
        _, B, Q, _, _ = self.problem.operators
        dt = self.problem.dt
        q = dt * apply(self.values[step + 1], drift - apply(B, offset)) + costate
        target = apply(self._to_target[step], q) + offset
        return target, dt * apply(Q.T, running) + apply(self.closed[step].T, q)

    def targets(self, field: Field, martingale: Array | None = None) -> Array:
        """Z `[steps, paths, controls]` on the steps that `field` covers, less a `martingale`."""
        costate, targets = self.terminal_costate(field.terminal[0]), []
        for i in range(-1, -len(field.drift) - 1, -1):
            costate = costate if martingale is None else costate - martingale[i]
            target, costate = self.step_back(
                self.problem.steps + i, costate, field.drift[i], field.offset[i], field.running[i]
            )
            targets.append(target)
        return np.stack(np.broadcast_arrays(*targets[::-1]))

    def martingale(self, field: Field, mirrored: Field, intercept_gap: Tensor) -> Tensor:
        """A control variate for s[k+1]: the part of its predicted value that is odd in ξ[k].

        `mirrored` has each m[k+1] where −ξ[k] would have put it, and `intercept_gap` is
        H(m) − H(mirrored m). Being odd, the result has conditional mean zero whatever H is. The
        better H is, the more of the target's noise it cancels.
        """
        first = self.problem.steps - intercept_gap.shape[0]
        running = self.problem.dt * apply(
            self.problem.operators.Q.T, field.running - mirrored.running
        )
        later = apply(self._to_costate[first:], intercept_gap - (field.offset - mirrored.offset))
        last = self.terminal_costate(field.terminal - mirrored.terminal) + 0 * later[:1]
        return join([(running + later)[1:], last]) / 2


def spreads(problem: Problem, gain: Array) -> Array:
    """The covariance `[steps + 1, dim, dim]` of the players about their mean, under `gain`."""
    A, B, *_ = problem.matrices
    identity, covariances = np.eye(problem.dim), [problem.initial.covariance]
    for closed in identity + problem.dt * (A - B @ gain):
        covariances.append(
            closed @ covariances[-1] @ closed.T + problem.dt * problem.sigma**2 * identity
        )
    return np.array(covariances)
