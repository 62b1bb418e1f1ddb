"""A player's best response to given paths of the mean, by the discrete Riccati recursion.

On steps k = 0, …, p − 1 of length Δ, with the discount factor γ, a player's state x has the drift
A x + B α + b. They pay ½ xᵀM x + αᵀL x + ½ αᵀN α + fᵀx + uᵀα per unit of time, and ½ xᵀG x + gᵀx
at the end. The population enters only through b, f, u and g, so once its paths are given this is a
linear-quadratic regulator. Its value is ½ xᵀP x + sᵀx plus a constant, and its optimal control is
α = −(η x + h). From P[p] = G, the gain η solves

    K = N + γ Δ BᵀP[k+1] B        η = K⁻¹ (L + γ BᵀP[k+1] (I + Δ A))        C = I + Δ (A − B η)
    P[k] = Δ (M − Lᵀη − ηᵀL + ηᵀN η) + γ CᵀP[k+1] C

The intercept h[k] is the expectation, given the past, of a target Z[k]. That is computed backward
along each path, from s[p] = g:

    q = γ (Δ P[k+1] b + s[k+1])        Z[k] = K⁻¹ (u + Bᵀq)        s[k] = Δ (f − ηᵀu) + Cᵀq
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfg_tf.base.arrays import Array, apply, expand, pick
from mfg_tf.base.errors import NumericalFailure
from mfg_tf.euler.problem import Problem
from mfg_tf.exact.clocks import apply_step
from mfg_tf.exact.riccati import Jacobians, eliminate
from mfg_tf.numerics.collocation import Terms
from mfg_tf.quadratic.convexity import is_positive, no_best_response
from mfg_tf.quadratic.terms import CouplingValues, Matrices


def riccati_matrices(problem: Problem) -> Matrices:
    """Returns the matrices that the recursion uses: 1 × 1 in an isotropic game, or else full."""
    return problem.operators if problem.is_isotropic else problem.matrices


def _running_hessian(M: Array, L: Array, N: Array, gain: Array) -> Array:
    """Returns the Hessian in x of the running cost, for a player who plays α = −η x."""
    return np.asarray(M - L.mT @ gain - gain.mT @ L + gain.mT @ N @ gain)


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
            gamma = pick(problem.gammas, step).item()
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
            # The recursion runs backward, so the latest failure is the one that came first.
            time = problem.times[failed_steps[-1]]
            if not np.isfinite(K[failed_steps[-1]]).all():
                raise NumericalFailure(f"a player's cost-to-go overflows at t = {time:.4g}")
            raise no_best_response(problem.form, problem.times[:-1], time)
        return cls(problem, improved if gain is None else gain, improved, P, K)

    def at_level(self, epsilon: float) -> "Riccati":
        """Changes the level of the problem's common noise, on which η, P and K do not depend."""
        return replace(self, problem=self.problem.at_level(epsilon))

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
        return np.asarray(np.eye(A.shape[-1]) + self.problem.widths * (A - B @ self.gain))

    @cached_property
    def _inverse_curvature(self) -> Array:
        return np.linalg.inv(self.curvature)

    def step_back(
        self, step: int, next_s: Array, b: Array, f: Array, u: Array
    ) -> tuple[Array, Array]:
        """Returns Z[k] and s[k], given s[k+1] and the couplings at step k, each `[paths, size]`."""
        problem = self.problem
        drift_term = problem.over_step(step, apply(self.values[step + 1], b))
        q = problem.discounted(step, drift_term + next_s)
        target = apply(self._inverse_curvature[step], u + problem.product("B", step, q, True))
        running_term = problem.over_step(step, f - apply(self.gain[step].T, u))
        return target, running_term + apply(self.closed[step].T, q)

    def targets(self, field: CouplingValues, martingale: Array | None = None) -> Array:
        """Returns Z as `[steps, paths, controls]`, on the last steps, which `field` covers.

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
    # With N players, 1 / N of each player's randomness moves the mean and not the gap from it.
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
