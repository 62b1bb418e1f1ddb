"""A quasi-Newton correction that replaces averaged Jacobians by secants on each path.

The mean m, its control a and the costate λ solve m[k+1] = Φ(m, a) + shock, λ[k] = Ψ(m, a, λ′) and
0 = Γ(m, a, λ′), where λ′ is λ[k+1]. Subscripts denote Jacobians, and Λ′ = ∂λ′/∂m. Newton's step in
the control is δ = −J⁻¹ Γ, and it adds W δ to the costate, where J = Γ_a + Γ_λ Λ′ Φ_a and
W = Ψ_a + Ψ_λ Λ′ Φ_a. The *backbone*, from `newton.backbone`, holds these matrices with the
Jacobians averaged over all paths. The *couplings* are the game's terms that depend on m and a.

Near a kink, a coupling can be far steeper on a few paths than on average, and δ then overshoots.
Other matrices may take the place of J and W, provided that they do not depend on future noise,
since δ still vanishes only at an equilibrium.

`stiff_directions` finds the *stiff* directions v of the control, in which the average fails. It
adds a known perturbation e to the controls of each path, and computes the change −ê that this
causes in the averaged step. With the path's true Jacobians, ê would be e. The *miss* is ê − e,
measured in the norm of a typical J and relative to the size of e. There are two tests:

- With the means responding to e over the whole horizon, a direction is stiff if ê overshoots by a
  miss above 2. For a single control, that is ê > 3 e.
- If a coupling depends on a, the slope of Γ within one time step is also tested alone. A direction
  is then stiff if ê overshoots by a miss above 1, or falls far short. For a single control, that is
  ê > 2 e or ê < e / 5.

`SecantEstimator` then corrects J and W along the stiff directions, on each path:

    J v += (Γ_a − its average) v + Γ_λ δΛ        W v += (Ψ_a − its average) v + Ψ_λ δΛ

Γ_a and Ψ_a come from the couplings' own slopes on the path. The vector δΛ is the path's own
Λ′ Φ_a v minus the backbone's. The current feedback implies a costate at any mean, as
`newton.control_variates` explains, and the slope of that costate serves as the path's own Λ′. δΛ is
used only where it adds curvature, which is where vᵀ Γ_λ δΛ > 0.

Every slope is a finite difference, so a coupling may be a Python function. The correction is
evaluated in NumPy or TensorFlow. `problem.field` evaluates all of the couplings along paths. The
couplings `drift`, `state` and `control` are the terms in the drift, in Ψ and in Γ.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import (
    Array,
    Tensor,
    apply,
    cast,
    join,
    like,
    matrix_root,
    operate,
    pick,
    rms,
    total,
)
from mfg_tf.base.errors import Undefined
from mfg_tf.euler.best_response import Riccati
from mfg_tf.euler.conditions import Slopes, last_steps
from mfg_tf.euler.problem import EVERY_STEP, MeanPaths, Problem
from mfg_tf.newton.backbone import Backbone, LocalJacobianCorrection
from mfg_tf.newton.control_variates import Variate

MeanControl = Callable[[Tensor], Tensor]
"""A feedback's mean control `[steps, paths, controls]`, as a function of the means
`[steps, paths, dim]` at the start of each step. The steps end at the horizon."""
_Recovery = Callable[[Problem, Backbone, MeanPaths, Array], Array]
"""Returns the averaged Newton step's estimate of a perturbation that was added to the controls."""

_MOST_OVERSHOOT = 2.0
"""The largest miss that is tolerated over the whole horizon, where the noise partly averages it
out. A miss within one step is doubled before it is compared with this."""
_TAIL_STRETCH = 2.0
"""The paths are moved this many times as far from their centre, to reach the tails."""
_PERTURBATION = 0.25
"""The size of the perturbation, in standard deviations of the control."""
_MOST_DIRECTIONS = 8
"""Each direction costs more evaluations of the feedback, and of the couplings, on every path."""
_SECANT_WIDTH = 0.05
"""The half-width of a secant, in standard deviations of the control. It is small, so that a secant
resolves a kink."""


def stiff_directions(problem: Problem, backbone: Backbone, sample: MeanPaths) -> Array:
    """Finds the directions of the control in which the averaged Newton step fails on some paths.

    The module's docstring states the tests. Repeating a step that overshoots so far would diverge.
    One that falls so far short would converge very slowly, and understate the error.

    The directions are the columns of the result, and are orthonormal under a typical J.
    """
    inverse = backbone.definite_inverse(problem).mean(axis=0)
    basis = matrix_root((inverse + inverse.T) / 2)
    for stretch in (_TAIL_STRETCH, 1.0):  # The stretched paths may leave the game's domain.
        with contextlib.suppress(Undefined), np.errstate(all="ignore"):
            paths = sample.plus(sample.deviations, stretch - 1)
            spread = rms(apply(np.linalg.pinv(basis), paths.deviations.controls))
            units = _PERTURBATION * spread * basis
            misses = [_misses(problem, backbone, paths, units, _recover_over_horizon)]
            if problem.depends_on_mean_control:  # Some coupling depends on the mean control.
                misses.append(2 * _misses(problem, backbone, paths, units, _recover_in_step))
            return basis @ _basis_of_large_misses(np.concatenate(misses))
    return basis[:, :0]


def _basis_of_large_misses(misses: Array) -> Array:
    """Returns an orthonormal basis of the large `misses`, by pivoted Gram–Schmidt."""
    columns = np.zeros([misses.shape[1], 0])
    for _ in range(min(_MOST_DIRECTIONS, misses.shape[1])):
        sizes = np.linalg.norm(misses, axis=1)
        if not sizes.max() > _MOST_OVERSHOOT:
            break
        largest = misses[sizes.argmax()] / sizes.max()
        columns = np.column_stack([columns, largest])
        misses = misses - np.outer(misses @ largest, largest)
    return columns


def _recover_over_horizon(
    problem: Problem, backbone: Backbone, paths: MeanPaths, perturbation: Array
) -> Array:
    """Recovers a `perturbation` of every step's control, with the means allowed to respond."""
    move = backbone.follow(perturbation)
    up, down = (
        backbone.newton_step(problem, moved, problem.field(*moved))
        for moved in (paths.plus(move), paths.plus(move, -1))
    )
    # Each Newton step moves back by about `move`, so half of their gap estimates it. A move has
    # δa = δ − D δm, so adding D δm leaves the part δ that estimates the perturbation.
    gap = down.plus(up, -1)
    return (gap.controls + apply(backbone.control_slopes, gap.means[:-1])) / 2


def _recover_in_step(
    problem: Problem, backbone: Backbone, paths: MeanPaths, perturbation: Array
) -> Array:
    """Recovers a `perturbation` from the slope of Γ in the control of the same time step alone.

    A Newton step that is several times too short fails this test too. `_misses` counts only
    overshoots, so such a shortfall is returned as an overshoot.
    """
    point = problem.times[:-1], paths.means[:-1]
    up, down = (
        problem.couplings.control(*point, paths.controls + sign * perturbation) + 0 * perturbation
        for sign in (1, -1)
    )
    changes = (up - down) / 2
    # Regress the changes on the perturbations across the paths. The residual is what the average
    # slope fails to predict, and J⁻¹ turns it into an error of Newton's step.
    average_slope = np.linalg.pinv(perturbation, rcond=1e-9) @ changes
    misses = apply(backbone.inverse, changes - perturbation @ average_slope)
    squared_size = np.sum(perturbation**2, -1, keepdims=True)
    along = np.sum(misses * perturbation, -1, keepdims=True) / squared_size
    # Along e, the estimate is ê = e / r with r = 1 / (1 + along). If r > 1, the factor turns the
    # miss 1 / r − 1 into the overshoot (r − 1) / 4, which exceeds the limit of 1 when r > 5.
    factors = np.where(along < 0, -0.25 / (1 + along).clip(0.01), 1)
    return perturbation + misses * factors


def _misses(
    problem: Problem, backbone: Backbone, paths: MeanPaths, units: Array, recover: _Recovery
) -> Array:
    """Returns the overshoots `[steps × paths, controls]`, in the basis of the columns of `units`.

    Each path is perturbed in one direction at all steps. That direction is random at first. With
    several controls it is then replaced by that of the path's largest overshoot, which is one step
    of the power method towards the worst direction.

    A coupling that oscillates makes ê too short in some places and too long in others, and those
    misses cancel along a path. So the overshoots are divided by the largest miss among the
    estimates that fall short, if that exceeds 1.
    """
    to_units = np.linalg.pinv(units)
    shape = paths.controls.shape
    worst = np.random.default_rng(0).standard_normal(shape[1:])
    for _ in range(min(2, problem.controls)):  # A single control has no direction to refine.
        worst = worst / np.linalg.norm(worst, axis=-1, keepdims=True).clip(1e-300)
        recovered = recover(problem, backbone, paths, np.broadcast_to(apply(units, worst), shape))
        misses = np.nan_to_num(apply(to_units, recovered) - worst, posinf=0, neginf=0)
        is_overshoot = np.sum(misses * worst, axis=-1, keepdims=True) > 0
        shortfall = np.linalg.norm(misses * ~is_overshoot, axis=-1).max()
        misses = misses * is_overshoot
        # Each path's next perturbation is its largest miss at any step.
        worst = misses[np.square(misses).sum(axis=-1).argmax(axis=0), np.arange(shape[1])]
    return misses.reshape(-1, problem.controls) / max(shortfall, 1)


class SecantEstimator(NamedTuple):
    """Measures the correction to J and W on each path, by secants along the stiff directions."""

    directions: Tensor
    """The directions U, as the columns of `[controls, directions]`."""
    duals: Tensor
    """The matrix V with V U = I, which gives a control's coordinates along U."""
    control_width: Tensor
    """The half-width `[directions]` of a central secant in the control."""
    search_width: Tensor
    """How far `[directions]` to either side of the control a steeper slope is looked for."""
    mean_width: Tensor
    """The half-width `[steps, 1, directions]` of a secant in the next mean, as the change of the
    control that would move the mean so far. It spans about one shock."""
    average_gamma_slope: Tensor
    """The couplings' part of Γ_a U in the backbone."""
    average_psi_slope: Tensor
    """The couplings' part of Ψ_a U in the backbone."""
    average_costate_slope: Tensor
    """Λ′ Φ_a U in the backbone."""
    least_pivot: Tensor
    """The least ratio `[steps, 1, directions]` of the local J to the backbone's. It keeps Newton's
    step no longer than the longer of the best response and the backbone's step."""
    gamma_by_costate: Tensor
    """Γ_λ."""
    psi_by_costate: Tensor
    """Ψ_λ."""

    @classmethod
    def of(
        cls,
        riccati: Riccati,
        backbone: Backbone,
        slopes: Slopes,
        sample: MeanPaths,
        directions: Array,
    ) -> "SecantEstimator":
        """Prepares secants along `directions`, for a `backbone` that was built from `slopes`."""
        problem = riccati.problem
        inverse = backbone.definite_inverse(problem)
        J = np.linalg.inv(inverse).mean(axis=0)
        U = directions
        V = np.linalg.solve(U.T @ J @ U, U.T @ J)
        spread = np.sqrt(np.mean(apply(V, sample.deviations.controls) ** 2, axis=(0, 1)))
        control_width = _SECANT_WIDTH * spread
        # The common shocks are what the paths gained beyond their drift. Projecting them on Φ_a U
        # expresses a typical shock as a change of the control.
        means, controls = sample.means[:-1], sample.controls
        drift = problem.couplings.drift(problem.times[:-1], means, controls)
        shocks = sample.means[1:] - problem.advance(EVERY_STEP, means, controls, drift)
        mean_moves = backbone.mean_by_control @ U
        shock_sizes = np.sqrt(np.mean((shocks @ mean_moves) ** 2, axis=1, keepdims=True))
        mean_width = shock_sizes / np.sum(mean_moves**2, axis=1, keepdims=True).clip(1e-300)
        # This is the curvature of a player's own problem over the backbone's, in each direction.
        curvature_ratio = np.einsum("kii->ki", V @ inverse @ riccati.full_curvature @ U)
        gamma_by_costate, psi_by_costate = backbone.costate_jacobians(problem)
        return cls(
            directions=U,
            duals=V,
            control_width=control_width,
            search_width=control_width,
            mean_width=np.maximum(mean_width, control_width),
            average_gamma_slope=slopes.by_control.control @ U,
            average_psi_slope=problem.widths * slopes.by_control.state @ U,
            average_costate_slope=backbone.costate_slopes[1:] @ mean_moves,
            least_pivot=np.minimum(curvature_ratio, 1)[:, None],
            gamma_by_costate=gamma_by_costate,
            psi_by_costate=psi_by_costate,
        )

    def reaching(self, factor: float) -> "SecantEstimator":
        """Looks `factor` times as far for steeper slopes.

        While a feedback is far from equilibrium, a step from a flat place may cross a steep one.
        """
        return self._replace(search_width=max(factor, 1) * self.control_width)

    def excess(
        self,
        problem: Problem,
        backbone: Backbone,
        variate: Variate,
        paths: MeanPaths,
        mean_control: MeanControl,
    ) -> LocalJacobianCorrection:
        """Measures by how much J and W on each path exceed the backbone's.

        The `paths` end at the horizon, and `mean_control` is the feedback that was played on them.
        `variate` is the control variate of `newton.control_variates`. Given the differences between
        two sets of paths, it returns half the difference in the λ′ that they imply.
        """
        steps = last_steps(problem, paths.controls)
        m, a = paths.means[:-1], paths.controls
        times = problem.times[:-1][steps]
        next_means = problem.advance(steps, m, a, problem.couplings.drift(times, m, a))

        def column(series: Tensor, index: int) -> Tensor:
            """Returns one column of each step's matrix, shaped to broadcast over the paths."""
            return cast(pick(series, steps)[..., None, :, index], m)

        def implied_change(move: Tensor) -> Tensor:
            """Returns half the change in λ′ between the next means plus and minus `move`."""
            # `variate` takes whole paths, so the first mean, which does not move, is put in front.
            high, low = (join([m[:1], next_means + sign * move]) for sign in (1, -1))
            high_control, low_control = mean_control(high[:-1]), mean_control(low[:-1])
            # `variate` needs the differences in the means, in the controls and in the couplings.
            gap = problem.field(high, high_control).minus(problem.field(low, low_control))
            return variate(problem, high - low, high_control - low_control, gap)

        gamma_by_costate = pick(self.gamma_by_costate, steps)
        control_coupling = problem.couplings.control(times, m, a)
        relative_J_columns, W_columns = [], []
        for index in range(self.duals.shape[0]):
            v = cast(self.directions[:, index], m)
            width = cast(self.control_width[index], m)
            drift_slope = added_J = added_W = 0.0
            if problem.depends_on_mean_control:  # Otherwise no coupling depends on a.
                # These are central secants along v of the couplings in the drift, in Ψ and in Γ.
                drift_slope, state_slope, control_slope = (
                    (coupling(times, m, a + width * v) - coupling(times, m, a - width * v))
                    / (2 * width)
                    for coupling in problem.couplings[:3]
                )
                # Keep the steepest of the central secant and two one-sided secants.
                for sign in (1, -1):
                    offset = cast(self.search_width[index], m) * sign
                    moved = problem.couplings.control(times, m, a + offset * v)
                    one_sided = (moved - control_coupling) / offset
                    is_steeper = total((one_sided - control_slope) * v, -1)[..., None] > 0
                    control_slope = operate("where", is_steeper, one_sided, control_slope)
                added_J = control_slope - column(self.average_gamma_slope, index)
                # Ψ has the coupling `state` times the step's length, which `over_step` applies.
                added_W = problem.over_step(steps, state_slope)
                added_W = added_W - column(self.average_psi_slope, index)
            # Next comes δΛ, from a secant in the next mean along Φ_a v.
            mean_width = cast(self.mean_width[steps][..., index : index + 1], m)
            velocity = problem.product("B", steps, v + 0 * a[:, :1]) + drift_slope
            mean_move = problem.over_step(steps, velocity)
            costate_slope = implied_change(mean_width * mean_move) / mean_width
            delta_Lambda = costate_slope - column(self.average_costate_slope, index)
            curvature = total(apply(gamma_by_costate, delta_Lambda) * v, -1)
            adds_curvature = curvature[..., None] > 0
            delta_Lambda = operate("where", adds_curvature, delta_Lambda, 0 * delta_Lambda)
            added_J = added_J + apply(gamma_by_costate, delta_Lambda)
            relative_J_columns.append(apply(self.duals, apply(backbone.inverse[steps], added_J)))
            W_columns.append(added_W + apply(pick(self.psi_by_costate, steps), delta_Lambda))
        # In the coordinates along U, the local step is (I + J⁻¹ added_J)⁻¹ times the backbone's.
        least_pivot = cast(self.least_pivot[steps], m)
        shrink = _inverse_of_identity_plus(_stacked(relative_J_columns), least_pivot)
        return LocalJacobianCorrection(self.directions, self.duals, shrink, _stacked(W_columns))


def _stacked(columns: list[Tensor]) -> Tensor:
    """Stacks vectors `[…, rows]` as the columns of matrices `[…, rows, columns]`."""
    return join([column[..., None] for column in columns], -1)


def _inverse_of_identity_plus(matrices: Tensor, least_pivot: Tensor) -> Tensor:
    """Inverts I + `matrices` by Gauss–Jordan elimination, raising each pivot to `least_pivot`."""
    size = matrices.shape[-1]
    identity = like(np.eye(size), least_pivot)
    augmented = join([matrices + identity, identity + 0 * matrices], -1)
    for i in range(size):
        pivot = operate("maximum", augmented[..., i, i], least_pivot[..., i])
        row = augmented[..., i : i + 1, :] / pivot[..., None, None]
        is_pivot_row = identity[:, i : i + 1]
        eliminated = augmented - augmented[..., i : i + 1] * row
        augmented = (1 - is_pivot_row) * eliminated + is_pivot_row * row
    return augmented[..., size:]
