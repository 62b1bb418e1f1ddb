"""A player's exact best response to frozen paths of the mean, by the Riccati recursion."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfg_tf.base.arrays import Array, apply, expand, pick
from mfg_tf.base.errors import NumericalFailure
from mfg_tf.euler.problem import Problem
from mfg_tf.exact.clocks import stepped
from mfg_tf.exact.riccati import Jacobians, eliminate
from mfg_tf.numerics.collocation import Terms
from mfg_tf.quadratic.convexity import is_positive, no_best_response
from mfg_tf.quadratic.terms import Field, Matrices


def algebra(problem: Problem) -> Matrices:
    """The matrices to do algebra with: 1 × 1 in an isotropic game, and otherwise in full."""
    return problem.operators if problem.is_isotropic else problem.matrices


def _running_hessian(M: Array, L: Array, N: Array, gain: Array) -> Array:
    """The Hessian in x of the running cost, for a player who plays α = −η x."""
    return np.asarray(M - L.mT @ gain - gain.mT @ L + gain.mT @ N @ gain)


@dataclass(frozen=True)
class Riccati:
    """A `gain` η, the Hessians P (`values`) of its cost, and what follows from them.

    `improved` is the gain one Newton step on; it equals `gain` only for the Riccati gain. With the
    closed loop C = I + Δ (A − B η), the best intercept is E[Z | the past], where

        q = γ (Δ P[k+1] b + s[k+1])        Z[k] = K⁻¹ (u + Bᵀq)        s[k] = Δ (f − ηᵀu) + Cᵀq
    """

    problem: Problem
    gain: Array
    improved: Array
    values: Array
    curvature: Array

    @classmethod
    def of(cls, problem: Problem, gain: Array | None = None) -> "Riccati":
        """Evaluates `gain`, or with none given solves the Riccati recursion."""
        matrices = algebra(problem)
        values, curvature, improved = [matrices.G[0]], [], []
        for step in reversed(range(problem.steps)):
            dt, gamma = pick(problem.widths, step).item(), pick(problem.gammas, step).item()
            A, B, M, L, N = here = tuple(pick(series, step) for series in matrices[:5])
            with np.errstate(all="ignore"):
                found = eliminate(Jacobians.of_player(here), gamma * values[-1], dt)
                terms = found.terms
                if gain is not None:
                    closed = A - B @ gain[step]
                    terms = Terms(_running_hessian(M, L, N, gain[step]), closed.T, closed)
                values.append(stepped(values[-1], terms, dt, gamma))
            curvature.append(found.curvature)
            improved.append(found.gain)
        best, hessians, K = (np.array(each[::-1]) for each in (improved, values, curvature))
        if len(faults := np.flatnonzero(~is_positive(K))):
            time = problem.times[faults[-1]]
            if not np.isfinite(K[faults[-1]]).all():
                raise NumericalFailure(f"a player's cost to go overflows at t = {time:.4g}")
            raise no_best_response(problem.form, problem.times[:-1], time)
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
        return np.asarray(np.eye(A.shape[-1]) + self.problem.widths * (A - B @ self.gain))

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.curvature)

    def step_back(
        self, step: int, costate: Array, drift: Array, state: Array, control: Array
    ) -> tuple[Array, Array]:
        """Z[k] and s[k], from s[k+1] and the couplings b, f and u at step k."""
        problem = self.problem
        pushed = problem.over_step(step, apply(self.values[step + 1], drift))
        q = problem.discounted(step, pushed + costate)
        target = apply(self._inverse[step], control + problem.product("B", step, q, True))
        own = problem.over_step(step, state - apply(self.gain[step].T, control))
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


def spreads(problem: Problem, gain: Array) -> Array:
    """The covariance `[steps + 1, dim, dim]` of the players about their mean, under `gain`."""
    (A, B, *_, Sigma), kept = problem.matrices, 1 - problem.form.shares
    added = problem.widths * kept * Sigma @ Sigma.mT
    covariances = [kept * problem.initial.covariance]
    for step, closed in enumerate(np.eye(problem.dim) + problem.widths * (A - B @ gain)):
        covariances.append(closed @ covariances[-1] @ closed.T + pick(added, step))
    return np.array(covariances)


def spread_terms(problem: Problem, gain: Array) -> tuple[float, float]:
    """What the players' spread about their mean adds to the cost, and to E Σ Δ αᵀN α."""
    _, _, M, L, N, G, _ = problem.matrices
    covariances = spreads(problem, gain)
    hessians = np.concatenate([problem.widths * _running_hessian(M, L, N, gain), G])
    cost = problem.discounts @ np.sum(hessians * covariances, axis=(1, 2)) / 2
    return float(cost), float(np.sum(problem.widths * N @ gain @ covariances[:-1] * gain))
