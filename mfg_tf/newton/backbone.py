"""Newton's step for the equilibrium conditions, by a backward Riccati sweep.

The population's mean m, its mean control a and the costate λ solve a forward-backward system on the
steps k = 0, …, p − 1, which `euler.conditions` writes out. With λ′ for λ[k+1]:

    m[k+1] = Φ(m, a) + shock        λ[k] = Ψ(m, a, λ′)        0 = Γ(m, a, λ′)

The *backbone* is the solution of this system linearised about some paths. As in the sweep method of
optimal control, or the backward pass of iterative LQR, it has δλ = Λ δm and δa = −D δm. Subscripts
denote Jacobians, and Λ′ is Λ[k+1]. Going backward from Λ[p] = ∂λ[p]/∂m:

    J = Γ_a + Γ_λ Λ′ Φ_a        D = J⁻¹ (Γ_m + Γ_λ Λ′ Φ_m)        W = Ψ_a + Ψ_λ Λ′ Φ_a
    Λ[k] = Ψ_m + Ψ_λ Λ′ Φ_m − W D

`Backbone.corrections` then uses J and W to turn the residuals of the real, nonlinear conditions
into Newton's step. Provided that these matrices do not depend on future noise, the step vanishes
at the same equilibria whatever they are. So a poor backbone slows convergence, and never changes
the answer.

The couplings are the terms of the game that depend on m and a. With their `Slopes` set to 0, J is
the Hessian K of one player's own problem, and Newton's step is the best response.

Δ is the length of a step and γ its discount factor. A player's drift is A x + B α + b, where b is a
coupling. `problem.epsilon` is the size of the common noise. `problem.objective.pull_back` is set
only for a social planner whose b depends on m or a, since that adds terms to Ψ and Γ. A `Riccati`
holds the solution of one player's own problem.

A game may have a *market*, whose prices are set so that supply meets demand. The prices are then
the last entries of a, and the equations that clear the market are the last rows of Γ.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, Tensor, apply, cast, correlated_root, pick, scan_back, total
from mfg_tf.euler.best_response import Riccati
from mfg_tf.euler.conditions import (
    Gradients,
    Slopes,
    adjoint,
    average_slopes,
    costate,
    drift_curvature,
    drift_externality,
    jacobians_at,
    last_steps,
    stationarity,
)
from mfg_tf.euler.problem import EVERY_STEP, MeanPaths, Problem
from mfg_tf.exact.clocks import apply_step
from mfg_tf.exact.riccati import eliminate, inverted
from mfg_tf.numerics.linear_systems import spectral_radius
from mfg_tf.quadratic.terms import CouplingValues

_SINGULAR = 1e-9
"""J counts as singular when its two terms cancel to about this fraction of their size."""
_WEAKEST_CONTROL = 1e-3
"""The relative singular value of Γ_λ below which a control says nothing about the costate. The
control comes from a trained network, whose errors a weaker direction would amplify."""
_SLOPE_SHARES = (1.0, 0.9, 0.7, 0.5, 0.3, 0.15, 0.05)
"""The fractions of the couplings' slopes that `guarded_backbone` tries. Each costs a sweep."""
_MOST_GROWTH = 2.0
"""With common noise, how much more the backbone may amplify a change of the mean over the horizon
than it does with the couplings' slopes set to 0. The slopes are only averages under such noise, and
the step amplifies their error as much. A lower limit is safer, and gives up more of Newton's
speed."""


class LocalJacobianCorrection(NamedTuple):
    """How J and W on each path differ from a backbone's, within a few directions of the control."""

    directions: Tensor
    """The directions U, as the columns of `[controls, directions]`."""
    duals: Tensor
    """The matrix V with V U = I, which gives a control's coordinates along U."""
    shrink: Tensor
    """The matrices `[steps, paths, directions, directions]` that map the backbone's step to the
    step with the path's own J, in those coordinates. They shorten it where that J is larger."""
    carry: Tensor
    """The path's own W U minus the backbone's, as `[steps, paths, dim, directions]`. W is what
    carries a step in the control into the costate."""

    def on(self, row: Tensor, backbone_step: Tensor) -> tuple[Tensor, Tensor]:
        """Converts the backbone's step at time index `row` to the local step δ.

        Also returns the addition to W δ.
        """
        along = apply(self.duals, backbone_step)
        shrunk = total(cast(pick(self.shrink, row), along) * along[:, None], -1)
        carried = total(cast(pick(self.carry, row), along) * shrunk[:, None], -1)
        return backbone_step + apply(self.directions, shrunk - along), carried


class Backbone(NamedTuple):
    """The matrices of the linearised game, each `[steps, rows, columns]`. Λ has one more step."""

    costate_slopes: Tensor
    """Λ = ∂λ/∂m."""
    control_slopes: Tensor
    """D = −∂a/∂m."""
    inverse: Tensor
    """J⁻¹."""
    carry: Tensor
    """W, which carries a change of the control into the costate of the same step."""
    closed: Tensor
    """The closed-loop transition matrix Φ_m − Φ_a D."""
    mean_by_control: Tensor
    """Φ_a, the derivative of the next mean in the control."""

    @classmethod
    def of(cls, problem: Problem, slopes: Slopes) -> "Backbone":
        """Runs the backward sweep. Raises `LinAlgError` if a J is singular, or if it overflows."""
        # The terminal cost is ½ xᵀG x + g(m)ᵀx, so λ[p] = G m + g(m) and Λ[p] = G + ∂g/∂m.
        terminal = problem.matrices.G[0] + slopes.by_mean.terminal[0]
        identity = np.eye(problem.dim)
        Lambda = terminal
        rows = []
        with np.errstate(all="ignore"):
            for step in reversed(range(problem.steps)):
                dt = pick(problem.widths, step).item()
                gamma = pick(problem.step_discounts, step).item()
                jacobians = jacobians_at(problem, slopes, step)
                # This solves Γ = 0 for the control. `W_rate` is W / Δ, and `terms` are the
                # coefficients of the recursion for Λ, of which `right` is (Φ_m − Φ_a D − I) / Δ.
                J, inverse, D, W_rate, terms = eliminate(jacobians, gamma * Lambda, dt)
                # J is the sum of Γ_a and a term from the future. If the two nearly cancel, then J⁻¹
                # times that term is huge.
                cancellation = np.abs(inverse @ (J - jacobians.control_by_control)).max()
                if not cancellation * _SINGULAR < 1:  # The negation also catches NaN.
                    raise np.linalg.LinAlgError(f"J is singular at t = {problem.times[step]:.4g}")
                # The recursion takes Λ[k+1] to Λ[k].
                Lambda = apply_step(Lambda, terms, dt, gamma)
                closed = identity + dt * terms.right
                rows.append(
                    (Lambda, D, inverse, dt * W_rate, closed, dt * jacobians.control_matrix)
                )
        costate_slopes, *others = (np.array(series[::-1]) for series in zip(*rows, strict=True))
        return cls(np.concatenate([costate_slopes, [terminal]]), *others)

    def definite_inverse(self, problem: Problem) -> Array:
        """Returns a version of J⁻¹ that is positive definite in a monotone game.

        Without a market it is J⁻¹ itself. With one, J has a row for each price and need not be
        definite, since a supply that ignores the price leaves a 0 on its diagonal. The result is
        then block diagonal: the players' controls have the inverse of their own block of J, and the
        prices have the inverse of its Schur complement.
        """
        inverse = np.array(self.inverse)
        if problem.form.market:
            controls = slice(problem.form.n_player_controls)
            prices = slice(problem.form.n_player_controls, None)
            inverse[:, controls, controls] -= (
                inverse[:, controls, prices]
                @ inverted(inverse[:, prices, prices])
                @ inverse[:, prices, controls]
            )
            inverse[:, controls, prices] = inverse[:, prices, controls] = 0
        return inverse

    def is_regular(self, problem: Problem) -> bool:
        """Whether J is positive definite at every step, in the sense of `definite_inverse`.

        A J that is not definite is a sign that the solution of the Riccati equation has passed
        through infinity between two steps.
        """
        inverse = self.definite_inverse(problem)
        symmetric = inverse + inverse.mT
        return bool(np.isfinite(symmetric).all() and np.linalg.eigvalsh(symmetric).min() > 0)

    def with_control_slopes(self, slopes: Array) -> "Backbone":
        """Returns the backbone with D replaced by `slopes`, and with the matching closed loop."""
        closed = self.closed + self.mean_by_control @ (self.control_slopes - slopes)
        return self._replace(control_slopes=slopes, closed=closed)

    def costate_jacobians(self, problem: Problem) -> tuple[Array, Array]:
        """Returns Γ_λ = γ Bᵀ and Ψ_λ = γ (I + Δ A)ᵀ, each `[steps or 1, ·, dim]`.

        A planner takes into account how the means move the drift. So Δ B and I + Δ A are then
        replaced by Φ_a and Φ_m, which include the drift's average slopes.
        """
        if problem.objective.pull_back:
            control_matrix = self.mean_by_control / problem.widths
            transition = self.closed + self.mean_by_control @ self.control_slopes
        else:
            control_matrix = problem.matrices.B
            transition = np.eye(problem.dim) + problem.widths * problem.matrices.A
        return problem.step_discounts * control_matrix.mT, problem.step_discounts * transition.mT

    def with_td_lambda(self, problem: Problem, weight: float, least_curvature: Array) -> "Backbone":
        """Changes W so that the costate is bootstrapped from the control played.

        This is the TD(λ) of reinforcement learning, whose parameter is 1 − `weight` here. Below, λ
        always means the costate.

        A sampled λ′ leaves the residual Γ = −J δ, where δ is Newton's step. The control played
        would solve Γ = 0 if the next costate were λ′ + Γ_λ⁺ J δ, where ⁺ is the pseudo-inverse.
        That estimate has no future noise in the directions that the control reveals. Using it in Ψ
        adds Ψ_λ Γ_λ⁺ J δ to λ[k], where Newton's method adds W δ. The new W mixes the two:

            W ← (1 − weight) W + weight Ψ_λ Γ_λ⁺ J

        So the noise of one step fades from earlier costates by about the factor 1 − `weight` a
        step. The fixed point does not change. `least_curvature`, the least that J can be on any
        path, is used for J, so that no path is corrected by too much.
        """
        gamma_by_costate, psi_by_costate = self.costate_jacobians(problem)
        revealed = psi_by_costate @ costate_recovery(gamma_by_costate) @ least_curvature
        return self._replace(carry=(1 - weight) * self.carry + weight * revealed)

    def corrections(
        self,
        problem: Problem,
        paths: MeanPaths,
        gradients: Gradients,
        martingale: Tensor,
        excess: LocalJacobianCorrection | None = None,
    ) -> Tensor:
        """Returns Newton's step δ in the control along each path, as `[steps, paths, controls]`.

            λ̃ = λ[k+1] − martingale[k]      δ = −J⁻¹ Γ(m, a, λ̃)      λ[k] = Ψ(m, a, λ̃) + W δ

        The `martingale` is a control variate for the costate. If `excess` is given, it corrects J
        and W on each path. The `paths` end at the horizon, and may be in NumPy or TensorFlow.
        """
        first = last_steps(problem, paths.controls).start

        def step_back(row: Tensor, next_costate: Tensor) -> tuple[Tensor, Tensor]:
            step = first + row
            next_costate = next_costate - pick(martingale, row)
            by_state, by_control = pick(gradients.state, row), pick(gradients.control, row)
            if problem.objective.pull_back:
                means, controls = (pick(series, row) for series in paths)
                externality = drift_externality(problem, step, means, controls, next_costate)
                by_state, by_control = by_state + externality[0], by_control + externality[1]
            residual = stationarity(problem, step, by_control, next_costate)
            delta = -apply(pick(self.inverse, step), residual)
            delta, carried = excess.on(row, delta) if excess else (delta, 0.0)
            carried = carried + apply(pick(self.carry, step), delta)
            return costate(problem, step, by_state, next_costate) + carried, delta

        return scan_back(step_back, gradients.terminal, problem.steps - first, problem.controls)

    def follow(self, corrections: Array, shocks: Array | float = 0.0) -> MeanPaths:
        """Runs the forward pass: how the paths change, given `corrections` δ and `shocks`.

        From δm[0] = 0, it returns δa = δ − D δm and δm[k+1] = Φ_m δm + Φ_a δa + shock.
        """
        inputs = apply(self.mean_by_control, corrections) + shocks
        means = np.zeros([len(inputs) + 1, *inputs.shape[1:]])
        for step, added in enumerate(inputs):
            means[step + 1] = means[step] @ self.closed[step].T + added
        return MeanPaths(means, corrections - apply(self.control_slopes, means[:-1]))

    def smooth_spread(self, shocks: Array) -> MeanPaths:
        """Returns deviations that are smooth in time, with the covariances that `shocks` cause.

        Each path is z R[k], where R[k]ᵀ R[k] is the covariance of δm[k] under the `shocks`. The
        vector z is the same at all steps: it is the path's final δm under its shocks, whitened. So
        the paths are spread as widely as noisy ones at each step, and are not rough.
        """
        no_corrections = np.zeros([*shocks.shape[:2], self.mean_by_control.shape[-1]])
        ends = self.follow(no_corrections, shocks).means[-1]
        covariance = np.zeros(self.closed.shape[1:])
        roots = []
        for closed, shock in zip(self.closed, shocks, strict=True):
            covariance = closed @ covariance @ closed.T + shock.T @ shock / len(shock)
            roots.append(correlated_root(covariance))
        means = np.zeros([len(shocks) + 1, *ends.shape])
        means[1:] = ends @ correlated_root(covariance, -0.5) @ np.array(roots)
        return MeanPaths(means, -apply(self.control_slopes, means[:-1]))

    def newton_step(self, problem: Problem, paths: MeanPaths, field: CouplingValues) -> MeanPaths:
        """Returns the move from noise-free `paths` to the equilibrium of the linearised game.

        `field` holds the couplings on the paths. As in multiple shooting, the paths need not obey
        the dynamics: the move also removes their defects, to first order.
        """
        means, controls = paths
        defects = problem.advance(EVERY_STEP, means[:-1], controls, field.drift) - means[1:]
        gradients = Gradients.along(problem, means, controls, field)
        # A defect shifts the next mean, and so the next costate by Λ times as much. `corrections`
        # subtracts its martingale from that costate, so the shift is passed with a minus sign.
        offsets = -apply(self.costate_slopes[1:], defects)
        return self.follow(self.corrections(problem, paths, gradients, offsets), defects)


def costate_recovery(gamma_by_costate: Array) -> Array:
    """Returns the pseudo-inverse of Γ_λ, which recovers λ′ from a control that solves Γ = 0."""
    return np.linalg.pinv(gamma_by_costate, rcond=_WEAKEST_CONTROL)


def regularised(problem: Problem, slopes: Slopes, share: float) -> Slopes:
    """Returns the fraction `share` of the `slopes`. A planner keeps the drift's slopes whole."""
    return slopes.scaled(share, problem.objective.drift_slope_share(share))


def _candidates(
    problem: Problem, slopes: Slopes, shares: list[float]
) -> Iterator[tuple[float, Backbone]]:
    """Yields each of the `shares` with its backbone, skipping those that make a J singular."""
    for share in shares:
        with contextlib.suppress(np.linalg.LinAlgError):
            yield share, Backbone.of(problem, regularised(problem, slopes, share))


def full_backbone(problem: Problem, slopes: Slopes) -> Backbone:
    """Returns the backbone of the unscaled `slopes`.

    If that makes a J singular, the slopes are reduced very slightly, and failing that to 0.
    """
    for _, backbone in _candidates(problem, slopes, [1, 0.999]):
        return backbone
    return Backbone.of(problem, Slopes.zero(problem))


def guarded_backbone(
    riccati: Riccati, slopes: Slopes, most: float = 1.0, growth: float = _MOST_GROWTH
) -> tuple[float, Backbone]:
    """Returns the largest safe share of the `slopes`, up to `most`, and its backbone.

    This regularises Newton's method towards the best response. In a game that is not monotone, J
    can pass through 0, whereas with no slopes it is K, which is always positive definite. A share
    is safe if J stays positive definite and, with common noise, if the closed loop amplifies at
    most `growth` times as much as it does with no slopes.
    """
    problem = riccati.problem
    # At the share 0 a planner still has the drift's slopes, so its closed loop is not a player's.
    at_zero = _candidates(problem, slopes, [0] if problem.objective.pull_back else [])
    safe = next((backbone for _, backbone in at_zero if backbone.is_regular(problem)), None)
    # Without common noise the slopes are exact, so the amplification needs no limit.
    limit = growth * max(1, _growth((safe or riccati).closed)) if problem.epsilon else np.inf
    for share, backbone in _candidates(problem, slopes, [most * share for share in _SLOPE_SHARES]):
        if backbone.is_regular(problem) and _growth(backbone.closed) <= limit:
            return share, backbone
    return 0.0, safe or Backbone.of(problem, Slopes.zero(problem))


def slopes_on(riccati: Riccati, sample: MeanPaths) -> Slopes:
    """Returns the couplings' slopes, averaged over `sample`.

    A planner's also include the second derivatives of the drift, weighted by the costates λ′.
    """
    problem = riccati.problem
    slopes = average_slopes(problem, sample)
    if not problem.objective.pull_back:
        return slopes
    costates, _ = adjoint(problem, sample, guarded_backbone(riccati, slopes)[1].control_slopes)
    return slopes.plus(drift_curvature(problem, sample, costates))


def _growth(closed: Array) -> float:
    """Returns the spectral radius of the product of the `closed`-loop matrices of all steps."""
    product = closed[0]
    with np.errstate(all="ignore"):
        for matrix in closed[1:]:
            product = matrix @ product
    return float(spectral_radius(product)) if np.isfinite(product).all() else np.inf
