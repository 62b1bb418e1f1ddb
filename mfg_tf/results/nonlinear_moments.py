"""The moments of a nonlinear name at given times, from an exact law and with no simulation.

The `slopes` of a name's affine arguments are their matrices on y and on x − m, at each instant.
"""

import numpy as np

from mfg_tf.base.arrays import Array, matrix_roots
from mfg_tf.exact.affine_game import side_by_side
from mfg_tf.exact.clocks import Equation, batches
from mfg_tf.exact.higher_moments import HigherMoments
from mfg_tf.exact.joint_moments import MixedLaw
from mfg_tf.exact.law import Law
from mfg_tf.exact.shocks import Impulse
from mfg_tf.exact.stepping import flows, step_points
from mfg_tf.numerics.collocation import Terms
from mfg_tf.numerics.polynomials import TooManyTerms
from mfg_tf.numerics.spectra import spectral_radius
from mfg_tf.results.arguments import Composite
from mfg_tf.results.gaussian_integrals import GaussianLaw, gaussian_integrals
from mfg_tf.results.polynomial_names import has_independent_gaps, polynomial_name
from mfg_tf.results.sampled import UnreliableSample, root

Slopes = list[tuple[Array, Array]]
"""In each regime, an affine name's matrices on y and on x − m."""

_POINTS = 2**14
"""Of the quadrature at each time."""
_MOST_MOMENTS = 150
"""Of higher order. Solving for more, on every panel, would take longer than a simulation."""


def by_quadrature(
    law: Law, impulse: Impulse | None, names: list[Composite], at: Array, slopes: Slopes
) -> Array | None:
    """`[instants, components, figures]`, if the name's arguments are Gaussian.

    The standard deviation and the spread are NaN where they do not exist, as beside a pole.
    """
    form, name, (on_mean, on_gap) = law.form, names[0], slopes[0]
    reads_gaps = bool((on_gap * (form.shares.T < 1)).any())
    random_start = form.initial.covariance if reads_gaps else form.shares * form.initial.covariance
    has_normal_start = form.initial.is_normal or not random_start.any()
    if not (
        law.game.has_additive_noise and has_normal_start and has_independent_gaps(form, on_gap)
    ):
        return None
    shift = law.carried(np.append(impulse.shift, 0), form.is_discrete_time)(at) if impulse else 0.0
    common = on_mean[..., :-1] @ law.covariance(at) @ on_mean[..., :-1].mT
    means, private = (on_mean @ (law.mean(at) + shift))[..., 0], on_gap @ law.spread(at) @ on_gap.mT
    found = []
    for time, *moments in zip(law.clock.times(at), means, common, private, strict=True):
        figures, is_resolved = gaussian_integrals(name, GaussianLaw(*moments), _POINTS)
        if name.may_have_poles:
            figures[~is_resolved, 1:] = np.where(figures[~is_resolved, 1:], np.nan, 0)
        elif name.is_explosive and not is_resolved.all():
            raise UnreliableSample(name.key, time)
        found.append(figures)
    return np.array(found)


def by_higher_moments(
    law: Law, impulse: Impulse | None, names: list[Composite], at: Array, slopes: Slopes
) -> Array | None:
    """The same, if the name is a polynomial of few terms, under noise that is not additive."""
    if law.game.has_additive_noise or (impulse and law.form.is_discrete_time):
        return None
    joint = law if isinstance(law, MixedLaw) else MixedLaw(law.game, law.feedback)
    form, centre = law.form, joint.mean(at)
    rows = [
        side_by_side(on_gap[..., : form.states], on_mean[..., :-1], on_mean @ centre)
        for on_mean, on_gap in slopes
    ]
    try:
        name = polynomial_name(form, names, rows)
        if name is None:
            return None
        probes = law.clock.quadrature(law.curves)[0]
        pattern = _coefficients(joint, probes[:: len(probes) // 2000 + 1])
        system = HigherMoments(form, law.clock.step, *pattern, name.all, _MOST_MOMENTS)
    except TooManyTerms:
        return None
    moments = _solved(joint, system, system.start(form.initial.mean, impulse), at)
    found = []
    for level, *products in name.components:
        mean, shared, square = (np.sum(system.row(x, at.shape) * moments, -1) for x in products)
        found.append(
            [mean + level, root(shared - mean**2) * form.has_random_mean, root(square - shared)]
        )
    return np.transpose(found, (2, 0, 1))


def _solved(law: MixedLaw, system: HigherMoments, start: Array, at: Array) -> Array:
    """`[instants, moments]`. In continuous time this is a Magnus method, on scaled moments."""
    zero = np.zeros([1, 1, 1])

    def operator(instants: Array) -> Array:
        return system.operator(*_coefficients(law, instants), law.switching.rates)

    if law.clock.step:
        equation = Equation(lambda instants: Terms(zero, operator(instants), zero))
        return law.clock.solve(equation, start[:, None])(at)[..., 0]
    points = step_points(law, at, np.zeros_like, 1)
    units = system.units(_typical_sizes(law, points[:: len(points) // 64 + 1]))
    found = [start / units]
    for rows in batches(len(points) - 1, 4 * len(start) ** 2):
        own = np.append(points[:-1][rows], points[1:][rows][-1])
        for flow in flows(law, lambda instants: operator(instants) * units / units[:, None], own):
            found.append(flow @ found[-1])
    return np.asarray(
        np.array(found)[(-points).searchsorted(-at).clip(max=len(points) - 1)] * units
    )


def _typical_sizes(law: MixedLaw, at: Array) -> Array:
    """Of each coordinate of w, and no smaller than a share of what drives it."""
    squares = np.abs(np.einsum("kii->ki", law.second_moments(at))).reshape(
        len(at), len(law.plays), -1
    )
    sizes, drifts = np.sqrt(squares.max(axis=(0, 1))), _coefficients(law, at)[0]
    sizes, rate = (
        np.where(sizes > 1e-30, sizes, 1),
        spectral_radius(drifts).max() + 1 / law.form.horizon,
    )
    couplings = np.abs(drifts).max(axis=(0, 1)) / rate
    for _ in sizes:
        sizes = np.maximum(sizes, 1e-3 * np.max(couplings * sizes, axis=1))
    return np.asarray(sizes)


def _coefficients(law: MixedLaw, at: Array) -> tuple[Array, Array]:
    """The drifts and the noises about the mean's path, as `[regimes, instants, …]`."""
    drifts, noises = map(np.array, zip(*(law.about_centre(x, at) for x in law.plays), strict=True))
    if not law.form.chain:  # The mean follows its own drift, and all that is left is rounding.
        drifts[..., -1] = 0
    return drifts, noises


def quadratic_means(law: Law, names: list[Composite], at: Array, slopes: Slopes) -> Array:
    """`[instants, components]`: a quadratic's mean is its average over points with two moments."""
    total = np.zeros([len(at), names[0].size])
    for case, name, (on_mean, on_gap) in zip(law.cases, names, slopes, strict=True):
        covariance = on_mean[..., :-1] @ case.covariance(at) @ on_mean[..., :-1].mT
        roots = matrix_roots(covariance + on_gap @ case.spread(at) @ on_gap.mT).mT
        moves = np.sqrt(roots.shape[1]) * np.concatenate([roots, -roots], axis=1)
        points = (on_mean @ case.mean(at)).mT + moves
        values = name(points.reshape(-1, points.shape[-1])).reshape(*points.shape[:2], -1)
        total += case.probability(at)[:, None] * values.mean(axis=1)
    return total
