"""Moments of a nonlinear quantity at given times, under an exact solution and without simulation.

The quantity is a function f(z) of arguments z = P (m, 1) + Q (x − m), where x is a player's state
and m is the population's mean. The code calls P `on_mean`, and Q `on_deviation`. There are three
methods:

- `by_quadrature` integrates any f, if z is Gaussian.
- `by_higher_moments` solves the closed linear equations of the moments, if f is a polynomial.
- `quadratic_means` finds the mean of a quadratic f from sigma points, whatever the law of z.

Each takes the quantity's function in each regime, some `instants` of the law's clock, and the
coefficients P and Q at those instants.
"""

import numpy as np

from mfg_tf.base.arrays import Array, matrix_roots
from mfg_tf.exact.affine_game import join_blocks
from mfg_tf.exact.clocks import Equation, batches
from mfg_tf.exact.higher_moments import HigherMoments
from mfg_tf.exact.joint_moments import JointMomentLaw
from mfg_tf.exact.law import Law
from mfg_tf.exact.shocks import Impulse
from mfg_tf.exact.stepping import step_points, transition_matrices
from mfg_tf.moments.composite_functions import (
    CompositeFunction,
    as_polynomial,
    has_independent_deviations,
)
from mfg_tf.moments.gaussian_quadrature import GaussianLaw, gaussian_statistics
from mfg_tf.moments.monte_carlo_moments import UnreliableSample, clipped_sqrt
from mfg_tf.numerics.collocation import Terms
from mfg_tf.numerics.polynomials import TooManyTerms
from mfg_tf.numerics.spectra import spectral_radius

AffineCoefficients = list[tuple[Array, Array]]
"""The matrices P `[instants, rows, dim + 1]` and Q `[instants, rows, dim]` in each regime."""

_QUADRATURE_POINTS = 2**14
"""More points are more accurate, but the quadrature is repeated at every time of a table."""
_MAX_HIGHER_MOMENTS = 150
"""Integrating a larger system of moments through time would take longer than a simulation."""


def by_quadrature(
    law: Law,
    impulse: Impulse | None,
    functions: list[CompositeFunction],
    instants: Array,
    coefficients: AffineCoefficients,
) -> Array | None:
    """Returns the mean, std and spread `[instants, components, 3]`, or None if z is not Gaussian.

    The std and the spread are NaN where they do not exist, as beside a pole. Raises
    `UnreliableSample` if f grows so fast that the quadrature does not resolve its tails.
    """
    form = law.form
    function = functions[0]  # A game with additive noise has only one regime.
    on_mean, on_deviation = coefficients[0]
    initial_covariance = form.initial.covariance
    if not (on_deviation * (form.shares.T < 1)).any():
        # Then the initial law matters only through the mean of finitely many players.
        initial_covariance = form.shares * initial_covariance
    has_normal_start = form.initial.is_normal or not initial_covariance.any()
    if not (
        law.game.has_additive_noise
        and has_normal_start
        and has_independent_deviations(form, on_deviation)
    ):
        return None
    shift: Array | float = 0.0
    if impulse:
        shift = law.propagate_mean(np.append(impulse.shift, 0), form.is_discrete_time)(instants)
    common = on_mean[..., :-1] @ law.covariance(instants) @ on_mean[..., :-1].mT
    means = (on_mean @ (law.mean(instants) + shift))[..., 0]
    private = on_deviation @ law.spread(instants) @ on_deviation.mT
    per_instant = []
    for time, *moments in zip(law.clock.times(instants), means, common, private, strict=True):
        statistics, is_resolved = gaussian_statistics(
            function, GaussianLaw(*moments), _QUADRATURE_POINTS
        )
        if function.may_have_poles:
            statistics[~is_resolved, 1:] = np.where(statistics[~is_resolved, 1:], np.nan, 0)
        elif function.is_superpolynomial and not is_resolved.all():
            raise UnreliableSample(function.name, time)
        per_instant.append(statistics)
    return np.array(per_instant)


def by_higher_moments(
    law: Law,
    impulse: Impulse | None,
    functions: list[CompositeFunction],
    instants: Array,
    coefficients: AffineCoefficients,
) -> Array | None:
    """Returns the mean, std and spread `[instants, components, 3]` of a polynomial f.

    This serves games with jumps, regimes or multiplicative noise. It returns None if the noise is
    additive, if f is not a polynomial of few terms, or if there is an impulse in discrete time.
    """
    if law.game.has_additive_noise or (impulse and law.form.is_discrete_time):
        return None
    joint = law if isinstance(law, JointMomentLaw) else JointMomentLaw(law.game, law.feedback)
    form = law.form
    centre = joint.mean(instants)
    # These matrices act on w = (x − m, m − E[m], 1).
    centred = [
        join_blocks(on_deviation[..., : form.states], on_mean[..., :-1], on_mean @ centre)
        for on_mean, on_deviation in coefficients
    ]
    try:
        quantity = as_polynomial(form, functions, centred)
        if quantity is None:
            return None
        # The dynamics at up to 2,000 instants show which moments depend on which others.
        probes = law.clock.quadrature(law.curves)[0]
        sparsity = _centred_dynamics(joint, probes[:: len(probes) // 2000 + 1])
        system = HigherMoments(
            form, law.clock.step, *sparsity, quantity.polynomials, _MAX_HIGHER_MOMENTS
        )
    except TooManyTerms:
        return None
    moments = _solve_moments(joint, system, system.start(form.initial.mean, impulse), instants)
    per_component = []
    for constant, *products in quantity.components:
        mean, cross_product, square = (
            np.sum(system.row(product, instants.shape) * moments, -1) for product in products
        )
        std = clipped_sqrt(cross_product - mean**2) * form.has_random_mean
        per_component.append([mean + constant, std, clipped_sqrt(square - cross_product)])
    return np.transpose(per_component, (2, 0, 1))


def _solve_moments(
    law: JointMomentLaw, system: HigherMoments, start: Array, instants: Array
) -> Array:
    """Integrates the linear equations of the moments from `start`, giving `[instants, moments]`.

    Continuous time uses a Magnus integrator. The moments are scaled to similar sizes for it, since
    moments of different orders may differ by many powers of ten.
    """
    zero = np.zeros([1, 1, 1])

    def operator(nodes: Array) -> Array:
        return system.operator(*_centred_dynamics(law, nodes), law.switching.rates)

    if law.clock.step:
        equation = Equation(lambda nodes: Terms(zero, operator(nodes), zero))
        return law.clock.solve(equation, start[:, None])(instants)[..., 0]
    grid = step_points(law, instants, np.zeros_like, 1)
    scales = system.units(_typical_sizes(law, grid[:: len(grid) // 64 + 1]))
    trajectory = [start / scales]
    for batch in batches(len(grid) - 1, 4 * len(start) ** 2):
        edges = np.append(grid[:-1][batch], grid[1:][batch][-1])
        for flow in transition_matrices(
            law, lambda nodes: operator(nodes) * scales / scales[:, None], edges
        ):
            trajectory.append(flow @ trajectory[-1])
    # Instants of a continuous clock count down to the horizon, so the grid is in decreasing order.
    indices = (-grid).searchsorted(-instants).clip(max=len(grid) - 1)
    return np.asarray(np.array(trajectory)[indices] * scales)


def _typical_sizes(law: JointMomentLaw, instants: Array) -> Array:
    """Returns a scale for each coordinate of w: its largest root mean square at the `instants`.

    A scale is raised to 0.1% of what the other coordinates feed into it, so that no entry of the
    scaled drift is very large.
    """
    squares = np.abs(np.einsum("kii->ki", law.second_moments(instants)))
    squares = squares.reshape(len(instants), len(law.regime_laws), -1)
    sizes = np.sqrt(squares.max(axis=(0, 1)))
    sizes = np.where(sizes > 1e-30, sizes, 1)
    drifts, _ = _centred_dynamics(law, instants)
    fastest_rate = spectral_radius(drifts).max() + 1 / law.form.end_time
    couplings = np.abs(drifts).max(axis=(0, 1)) / fastest_rate
    for _ in range(len(sizes)):  # Each pass follows a chain of couplings one link further.
        sizes = np.maximum(sizes, 1e-3 * np.max(couplings * sizes, axis=1))
    return np.asarray(sizes)


def _centred_dynamics(law: JointMomentLaw, instants: Array) -> tuple[Array, Array]:
    """Returns the drift and noise matrices of (x − m, m − E[m], 1), as `[regimes, instants, …]`."""
    per_regime = (law.centred_dynamics(regime, instants) for regime in law.regime_laws)
    drifts, noises = map(np.array, zip(*per_regime, strict=True))
    if not law.form.chain:  # E[m] follows the same drift as m, so the constant is only rounding.
        drifts[..., -1] = 0
    return drifts, noises


def quadratic_means(
    law: Law, functions: list[CompositeFunction], instants: Array, coefficients: AffineCoefficients
) -> Array:
    """Returns the mean `[instants, components]` of a quadratic f, by the unscented transform.

    The sigma points have the mean and covariance of z, so the average of f over them is exact.
    """
    total = np.zeros([len(instants), functions[0].size])
    regimes = zip(law.cases, functions, coefficients, strict=True)
    for regime, function, (on_mean, on_deviation) in regimes:
        common = on_mean[..., :-1] @ regime.covariance(instants) @ on_mean[..., :-1].mT
        roots = matrix_roots(common + on_deviation @ regime.spread(instants) @ on_deviation.mT).mT
        offsets = np.sqrt(roots.shape[1]) * np.concatenate([roots, -roots], axis=1)
        points = (on_mean @ regime.mean(instants)).mT + offsets
        values = function(points.reshape(-1, points.shape[-1])).reshape(*points.shape[:2], -1)
        total += regime.probability(instants)[:, None] * values.mean(axis=1)
    return total
