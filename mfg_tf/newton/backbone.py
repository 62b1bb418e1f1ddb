"""The backbone: the game linearised about some paths, and Newton's step on the real one.

With the Jacobians of the equilibrium conditions, and from Λ[p] = ∂λ[p]/∂m, go backward:

    J = Γ_a + Γ_λ Λ′ Φ_a        D = J⁻¹ (Γ_m + Γ_λ Λ′ Φ_m)        W = Ψ_a + Ψ_λ Λ′ Φ_a
    Λ[k] = Ψ_m + Ψ_λ Λ′ Φ_m − W D

Whatever these are, so long as they do not read the future, Newton's step vanishes at the same
equilibria. A poor backbone costs speed, and never correctness.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, Tensor, apply, cast, correlated_root, pick, scan_back, total
from mfg_tf.euler.best_response import Riccati
from mfg_tf.euler.conditions import (
    Gradients,
    adjoint,
    costate,
    drift_externality,
    jacobians_at,
    last_steps,
    stationarity,
    terminal_jacobian,
)
from mfg_tf.euler.problem import EVERY_STEP, Problem
from mfg_tf.euler.slopes import MeanPaths, Slopes, average_slopes, drift_curvature
from mfg_tf.exact.clocks import stepped
from mfg_tf.exact.riccati import eliminate, inverted
from mfg_tf.numerics.spectra import spectral_radius
from mfg_tf.quadratic.terms import Field

_SINGULAR = 1e-9
"""J is singular when a singular value is under this share of the largest of its two terms."""
_WEAKEST_CONTROL = 1e-3
"""A direction that B moves less than this, beside its strongest, would amplify a model's errors."""
_SHARES = (1.0, 0.9, 0.7, 0.5, 0.3, 0.15, 0.05)
_GROWTH = 2.0
"""How much the backbone of a noisy game may drive two populations apart over the horizon, beyond
what the gain alone does. Its step multiplies the error of slopes that are only an average."""


class LocalJacobianCorrection(NamedTuple):
    """What J and W have on each path, beyond a backbone's, in some `directions` U of a."""

    directions: Tensor
    duals: Tensor
    """V, with V U = I."""
    shrink: Tensor
    """`[steps, paths, ·, ·]`: from the backbone's step to the local one, in those directions."""
    carry: Tensor
    """`[steps, paths, dim, ·]`: what W U gains."""

    def on(self, row: Tensor, averaged: Tensor) -> tuple[Tensor, Tensor]:
        """The local δ for an `averaged` one, and what it adds to W δ."""
        inside = apply(self.duals, averaged)
        shrunk = total(cast(pick(self.shrink, row), inside) * inside[:, None], -1)
        carried = total(cast(pick(self.carry, row), inside) * shrunk[:, None], -1)
        return averaged + apply(self.directions, shrunk - inside), carried


class Backbone(NamedTuple):
    """Each is `[steps, rows, columns]`, and Λ has one more step."""

    costate_slopes: Tensor
    """Λ = ∂λ/∂m"""
    control_slopes: Tensor
    """D = −∂a/∂m"""
    inverse: Tensor
    """J⁻¹"""
    carry: Tensor
    """W"""
    closed: Tensor
    """Φ_m − Φ_a D"""
    push: Tensor
    """Φ_a"""

    @classmethod
    def of(cls, problem: Problem, slopes: Slopes) -> "Backbone":
        """Raises `LinAlgError` if some J is singular, or the recursion overflows."""
        later, rows = terminal_jacobian(problem, slopes), []
        last, identity = later, np.eye(problem.dim)
        with np.errstate(all="ignore"):
            for step in reversed(range(problem.steps)):
                dt, gamma = pick(problem.widths, step).item(), pick(problem.gammas, step).item()
                d = jacobians_at(problem, slopes, step)
                J, inverse, D, carry, terms = eliminate(d, gamma * later, dt)
                if not np.abs(inverse @ (J - d.control_by_control)).max() * _SINGULAR < 1:
                    raise np.linalg.LinAlgError(f"J is singular at t = {problem.times[step]:.4g}")
                later, closed = stepped(later, terms, dt, gamma), identity + dt * terms.right
                rows.append((later, D, inverse, dt * carry, closed, dt * d.push))
        slopes_of_costate, *rest = (np.array(series[::-1]) for series in zip(*rows, strict=True))
        return cls(np.concatenate([slopes_of_costate, [last]]), *rest)

    def compliance(self, problem: Problem) -> Array:
        """J⁻¹, less what ties the prices to the controls. It is positive in a monotone game.

        A market's J is not, since a rigid supply leaves a 0 on its diagonal. So the controls have
        their own block's inverse, and the prices that of its Schur complement.
        """
        found, n = np.array(self.inverse), problem.form.n_player_controls
        if problem.form.market:
            found[:, :n, :n] -= found[:, :n, n:] @ inverted(found[:, n:, n:]) @ found[:, n:, :n]
            found[:, :n, n:] = found[:, n:, :n] = 0
        return found

    def is_regular(self, problem: Problem) -> bool:
        """Whether J stays positive, so that it has not passed through 0 between two steps."""
        both = (compliance := self.compliance(problem)) + compliance.mT
        return bool(np.isfinite(both).all() and np.linalg.eigvalsh(both).min() > 0)

    def with_control_slopes(self, slopes: Array) -> "Backbone":
        """For a population that plays another D."""
        closed = self.closed + self.push @ (self.control_slopes - slopes)
        return self._replace(control_slopes=slopes, closed=closed)

    def with_td_lambda(self, problem: Problem, weight: float, least: Array) -> "Backbone":
        """With a W that replaces this `weight` of each λ′ by what the control played says of it.

        A control reveals Bᵀλ′, through Γ = 0. So the noise of a step fades from the targets of
        earlier ones by 1 − `weight` a step, which is the λ of TD(λ). The fixed point stays.

        J δ is what the control misses of Γ = 0, and the `least` that J can be stands for it.
        """
        psi = problem.gammas * (np.eye(problem.dim) + problem.widths * problem.matrices.A).mT
        revealed = psi @ reveal(problem.gammas * problem.matrices.B.mT) @ least
        return self._replace(carry=(1 - weight) * self.carry + weight * revealed)

    def corrections(
        self,
        problem: Problem,
        paths: MeanPaths,
        gradients: Gradients,
        martingale: Tensor,
        excess: LocalJacobianCorrection | None = None,
    ) -> Tensor:
        """Newton's step δ `[steps, paths, controls]` in the control, along each of the `paths`.

            λ̃ = λ[k+1] − martingale[k]      δ = −J⁻¹ Γ(m, a, λ̃)      λ[k] = Ψ(m, a, λ̃) + W δ

        They run from any step to the last. It serves NumPy and TensorFlow alike.
        """
        first = last_steps(problem, paths.controls).start

        def step(row: Tensor, later: Tensor) -> tuple[Tensor, Tensor]:
            k, later = first + row, later - pick(martingale, row)
            by_state, by_control = pick(gradients.state, row), pick(gradients.control, row)
            if problem.pull_back:
                means, controls = (pick(one, row) for one in paths)
                extra = drift_externality(problem, k, means, controls, later)
                by_state, by_control = by_state + extra[0], by_control + extra[1]
            delta = -apply(pick(self.inverse, k), stationarity(problem, k, by_control, later))
            delta, carried = excess.on(row, delta) if excess else (delta, 0.0)
            carried = carried + apply(pick(self.carry, k), delta)
            return costate(problem, k, by_state, later) + carried, delta

        return scan_back(step, gradients.terminal, problem.steps - first, problem.controls)

    def follow(self, corrections: Array, shocks: Array | float = 0.0) -> MeanPaths:
        """How the paths move when their controls get `corrections`, and their means `shocks`."""
        pushes = apply(self.push, corrections) + shocks
        means = np.zeros([len(pushes) + 1, *pushes.shape[1:]])
        for step, push in enumerate(pushes):
            means[step + 1] = means[step] @ self.closed[step].T + push
        return MeanPaths(means, corrections - apply(self.control_slopes, means[:-1]))

    def smooth_spread(self, shocks: Array) -> MeanPaths:
        """Deviations with the covariance that `shocks` give each step, and no noise between steps.

        Each path keeps, at every step, the standardised place that it reaches at the end.
        """
        ends = self.follow(np.zeros([*shocks.shape[:2], self.push.shape[-1]]), shocks).means[-1]
        means, covariance = (
            np.zeros([len(shocks) + 1, *ends.shape]),
            np.zeros(self.closed.shape[1:]),
        )
        roots = []
        for closed, shock in zip(self.closed, shocks, strict=True):
            covariance = closed @ covariance @ closed.T + shock.T @ shock / len(shock)
            roots.append(correlated_root(covariance))
        means[1:] = ends @ correlated_root(covariance, -0.5) @ np.array(roots)
        return MeanPaths(means, -apply(self.control_slopes, means[:-1]))

    def newton_step(self, problem: Problem, paths: MeanPaths, field: Field) -> MeanPaths:
        """The move from noise-free `paths` to the equilibrium of the game linearised on them."""
        means, controls = paths
        defects = problem.advance(EVERY_STEP, means[:-1], controls, field.drift) - means[1:]
        gradients = Gradients.along(problem, means, controls, field)
        offsets = -apply(self.costate_slopes[1:], defects)
        return self.follow(self.corrections(problem, paths, gradients, offsets), defects)


def reveal(by_costate: Array) -> Array:
    """The pseudo-inverse of Γ_λ, which tells λ′ from a control."""
    return np.linalg.pinv(by_costate, rcond=_WEAKEST_CONTROL)


def scaled_backbone(problem: Problem, slopes: Slopes, share: float) -> Backbone:
    """With a `share` of the slopes. A planner keeps the drift's, so that its step goes downhill."""
    return Backbone.of(problem, slopes.times(share, keeps_drift=problem.planner is not None))


def _candidates(
    problem: Problem, slopes: Slopes, shares: list[float]
) -> Iterator[tuple[float, Backbone]]:
    for share in shares:
        with contextlib.suppress(np.linalg.LinAlgError):
            yield share, scaled_backbone(problem, slopes, share)


def full_backbone(problem: Problem, slopes: Slopes) -> Backbone:
    """The backbone with the slopes as they are, or all but so if that makes some J singular."""
    for _, backbone in _candidates(problem, slopes, [1, 0.999]):
        return backbone
    return Backbone.of(problem, Slopes.zero(problem))


def guarded_backbone(
    riccati: Riccati, slopes: Slopes, most: float = 1.0, growth: float = _GROWTH
) -> tuple[float, Backbone]:
    """The largest share of the `slopes`, up to `most`, that is safe, and its backbone.

    In a game that is not monotone, J can pass through 0. With no slopes it is the best response's
    curvature K, which never does.
    """
    problem = riccati.problem
    unscaled = _candidates(problem, slopes, [0] if problem.pull_back else [])
    safe = next((backbone for _, backbone in unscaled if backbone.is_regular(problem)), None)
    limit = growth * max(1, _growth((safe or riccati).closed)) if problem.epsilon else np.inf
    for share, backbone in _candidates(problem, slopes, [most * share for share in _SHARES]):
        if backbone.is_regular(problem) and _growth(backbone.closed) <= limit:
            return share, backbone
    return 0.0, safe or Backbone.of(problem, Slopes.zero(problem))


def slopes_on(riccati: Riccati, sample: MeanPaths) -> Slopes:
    """`average_slopes`. A planner's Ψ and Γ also have the drift's curvature, weighed by λ′."""
    problem = riccati.problem
    slopes = average_slopes(problem, sample)
    if not problem.pull_back:
        return slopes
    costates, _ = adjoint(problem, sample, guarded_backbone(riccati, slopes)[1].control_slopes)
    return slopes.plus(drift_curvature(problem, sample, costates))


def _growth(closed: Array) -> float:
    """The spectral radius of a closed loop, over the whole horizon."""
    product = closed[0]
    with np.errstate(all="ignore"):
        for matrix in closed[1:]:
            product = matrix @ product
    return float(spectral_radius(product)) if np.isfinite(product).all() else np.inf
