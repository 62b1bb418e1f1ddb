"""Newton's step with J and W taken where each path is, in the directions that are stiff.

They may be any functions of the past, and the step still vanishes only at an equilibrium. Along a
direction u of the control they gain, over the backbone's,

    J u += (Γ_a − its average) u + Γ_λ δΛ        W u += (Ψ_a − its average) u + Ψ_λ δΛ

The slopes in a are the couplings' own. δΛ is the slope along Φ_a u of the costate that the feedback
implies at the next step, less Λ′ Φ_a u. It counts only where it adds curvature.

All are secants, so a Python coupling has them too. It serves NumPy and TensorFlow alike.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, Tensor, apply, cast, join, like, total
from mfg_tf.euler.best_response import Riccati
from mfg_tf.euler.conditions import last_steps
from mfg_tf.euler.problem import EVERY_STEP, Problem
from mfg_tf.euler.slopes import MeanPaths, Slopes
from mfg_tf.language.operations import operate
from mfg_tf.newton.backbone import Backbone, LocalJacobianCorrection
from mfg_tf.newton.variates import Variate, by_costate

MeanControl = Callable[[Tensor], Tensor]
"""A feedback's a at means `[steps, paths, dim]`, which run from any step to the last but one."""


class Secants(NamedTuple):
    """How to measure an `LocalJacobianCorrection`. The last axis of each but V counts the
    directions."""

    directions: Tensor
    """U `[controls, ·]`, …"""
    duals: Tensor
    """… and V, with V U = I."""
    narrow: Tensor
    """The half-width of a secant in the control, …"""
    reach: Tensor
    """… how far to either side a steeper slope is looked for, …"""
    wide: Tensor
    """… and `[steps, 1, ·]` that of one in the next mean, which spans about a shock."""
    gamma_control: Tensor
    """What the backbone has for u_a U, …"""
    psi_control: Tensor
    """… for Δ f_a U, …"""
    pushed: Tensor
    """… and for Λ′ Φ_a U."""
    least: Tensor
    """`[steps, 1, ·]`: K over J, or 1. No step is longer than both a best response and the
    backbone's."""
    gamma_costate: Tensor
    psi_costate: Tensor

    @classmethod
    def of(
        cls,
        riccati: Riccati,
        backbone: Backbone,
        slopes: Slopes,
        sample: MeanPaths,
        directions: Array,
        width: float = 0.05,
    ) -> "Secants":
        """The `backbone` has these `slopes`. The `width` is of the control's standard deviation."""
        problem, U, compliance = riccati.problem, directions, backbone.compliance(riccati.problem)
        J = np.linalg.inv(compliance).mean(axis=0)
        V = np.linalg.solve(U.T @ J @ U, U.T @ J)
        narrow = width * np.sqrt(np.mean(apply(V, sample.deviations.controls) ** 2, axis=(0, 1)))
        means, controls = sample.means[:-1], sample.controls
        drift = problem.couplings.drift(problem.times[:-1], means, controls)
        shocks = sample.means[1:] - problem.advance(EVERY_STEP, means, controls, drift)
        pushes = backbone.push @ U
        along = np.sqrt(np.mean((shocks @ pushes) ** 2, axis=1, keepdims=True))
        wide = along / np.sum(pushes**2, axis=1, keepdims=True).clip(1e-300)
        least = np.einsum("kii->ki", V @ compliance @ riccati.full_curvature @ U)
        return cls(
            U,
            V,
            narrow,
            narrow,
            np.maximum(wide, narrow),
            slopes.by_control.control @ U,
            problem.widths * slopes.by_control.state @ U,
            backbone.costate_slopes[1:] @ pushes,
            np.minimum(least, 1)[:, None],
            *by_costate(problem, backbone),
        )

    def reaching(self, factor: float) -> "Secants":
        """For a feedback so far off that a step from a flat place may cross a steep one."""
        return self._replace(reach=max(factor, 1) * self.narrow)

    def excess(
        self,
        problem: Problem,
        backbone: Backbone,
        variate: Variate,
        paths: MeanPaths,
        mean_control: MeanControl,
    ) -> LocalJacobianCorrection:
        """On `paths` that run from any step to the last."""
        k, m, a = last_steps(problem, paths.controls), paths.means[:-1], paths.controls
        times = problem.times[:-1][k]
        ahead = problem.advance(k, m, a, problem.couplings.drift(times, m, a))

        def column(series: Tensor, i: int) -> Tensor:
            return cast((series if series.shape[0] == 1 else series[k])[:, None, :, i], m)

        def implied_change(push: Tensor) -> Tensor:
            """Half the change in λ′, between two next means that are a `push` to either side."""
            high, low = (join([m[:1], ahead + sign * push]) for sign in (1, -1))
            more, less = mean_control(high[:-1]), mean_control(low[:-1])
            gap = problem.field(high, more).minus(problem.field(low, less))
            return variate(problem, high - low, more - less, gap)

        on_step, on_psi, here = [], [], problem.couplings.control(times, m, a)
        for i in range(self.duals.shape[0]):
            u, narrow = cast(self.directions[:, i], m), cast(self.narrow[i], m)
            b = by_gamma = by_psi = 0.0
            if problem.reads_controls:
                b, f, by_gamma = (
                    (one(times, m, a + narrow * u) - one(times, m, a - narrow * u)) / (2 * narrow)
                    for one in problem.couplings[:3]
                )
                for far in (cast(self.reach[i], m) * sign for sign in (1, -1)):
                    other = (problem.couplings.control(times, m, a + far * u) - here) / far
                    is_steeper = total((other - by_gamma) * u, -1)[..., None] > 0
                    by_gamma = operate("where", is_steeper, other, by_gamma)
                by_gamma = by_gamma - column(self.gamma_control, i)
                by_psi = problem.over_step(k, f) - column(self.psi_control, i)
            wide = cast(self.wide[k][..., i : i + 1], m)
            push = problem.over_step(k, problem.product("B", k, u + 0 * a[:, :1]) + b)
            slope = implied_change(wide * push) / wide - column(self.pushed, i)
            adds = total(apply(self.gamma_costate[k], slope) * u, -1)[..., None] > 0
            slope = operate("where", adds, slope, 0 * slope)
            by_gamma = by_gamma + apply(self.gamma_costate[k], slope)
            on_step.append(apply(self.duals, apply(backbone.inverse[k], by_gamma)))
            on_psi.append(by_psi + apply(self.psi_costate[k], slope))
        shrink = _inverse(_stacked(on_step), cast(self.least[k], m))
        return LocalJacobianCorrection(self.directions, self.duals, shrink, _stacked(on_psi))


def _stacked(columns: list[Tensor]) -> Tensor:
    return join([one[..., None] for one in columns], -1)


def _inverse(matrices: Tensor, least: Tensor) -> Tensor:
    """Of I plus each of the `matrices`, by Gauss and Jordan, with pivots kept over `least`."""
    size = matrices.shape[-1]
    identity = like(np.eye(size), least)
    both = join([matrices + identity, identity + 0 * matrices], -1)
    for i in range(size):
        pivot = operate("maximum", both[..., i, i], least[..., i])
        row, unit = both[..., i : i + 1, :] / pivot[..., None, None], identity[:, i : i + 1]
        both = (1 - unit) * (both - both[..., i : i + 1] * row) + unit * row
    return both[..., size:]
