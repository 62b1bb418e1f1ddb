"""Whether a game whose couplings are Python functions is affine.

A formula is affine only if its algebra says so. A Python function has no algebra to read, so the
game is solved with an affine fit in its place, and the two are then compared on a large sample of
the means that this solution visits, and on others far beyond them. A bend that escapes the
comparison lies where the population hardly ever goes.
"""

from dataclasses import replace

import numpy as np

from mfg_tf.base.arrays import Array, matrix_roots
from mfg_tf.base.errors import NoEquilibrium, NumericalFailure, Undefined
from mfg_tf.exact.clocks import batches
from mfg_tf.exact.finite_horizon import solve_affine
from mfg_tf.quadratic.affinity import affine_fit, affine_terms, is_polynomial, without_python
from mfg_tf.quadratic.form import Form

_FIRST_TIMES = 61
"""A prime, so that no seasonal term vanishes at all of them."""
_STRETCHES = 4.0 ** np.arange(11)
"""The distances of the far points, over the range of the mean."""
_NEAR_POINTS, _FAR_POINTS = 256, 16
"""At each time, and at each distance. More would find rarer bends, and take longer."""
_ROUNDING = 1e-12
"""A gap between a function and its fit that is under this share of the fit's terms is no bend."""


def probed(form: Form, steps: int | None) -> Form:
    """`form`, marked as affine if its formulas are, and its Python functions match their fits."""
    if form.box or not form.python_terms:
        return form
    if not all(is_polynomial(term, 1) for term in affine_terms(without_python(form))):
        return form
    times = np.linspace(0, form.horizon, _FIRST_TIMES + 1)
    means = np.tile(form.initial.mean, [len(times), 1])
    if not _matches_fits(form, times, means, np.zeros([len(times), form.dim, form.dim])):
        return form
    affine = replace(form, is_affine=True)
    try:
        law = solve_affine(affine, steps).law
    except Undefined:
        return form
    except (NoEquilibrium, NumericalFailure):  # Solving it will say so.
        return affine
    instants = np.append(law.clock.quadrature(law.curves)[0], law.game.end)
    times = np.append(law.clock.times(instants[:-1]), form.horizon)
    means, covariances = law.mean(instants)[:, :-1, 0], law.covariance(instants)
    return affine if _matches_fits(form, times, means, covariances) else form


def _matches_fits(form: Form, times: Array, means: Array, covariances: Array) -> bool:
    """Whether each Python function equals its affine fit, on normal laws and far around them.

    The last of the `times` is the horizon. The terminal cost is compared there alone, and the other
    terms at all the others.
    """
    rng, roots = np.random.default_rng(0), matrix_roots(covariances)
    reach = _reach(means, np.sqrt(np.einsum("kii->ki", covariances).clip(0)))
    for rows in batches(len(times), _NEAR_POINTS * form.dim):
        centres = means[rows, None]
        # Twice the deviations reach the tails, and still leave most points where the mass is.
        near = 2 * rng.standard_normal([len(centres), _NEAR_POINTS, form.dim]) @ roots[rows].mT
        far = reach * rng.standard_normal([len(centres), _FAR_POINTS, form.dim])
        for moves in (near, *(stretch * far for stretch in _STRETCHES)):
            if not _equal_at(form, times[rows], centres + moves, reach):
                return False
    return True


def _equal_at(form: Form, times: Array, points: Array, reach: Array) -> bool:
    for term in form.python_terms:
        is_read = (times == form.horizon) == term.key.startswith("game.terminal_cost")
        if not is_read.any():
            continue
        try:
            values = term(times[is_read], points[is_read])
            fit = affine_fit(term, form, times[is_read]).mT
        except Undefined:
            return False
        slopes, constants = fit[:, :-1], fit[:, -1:]
        sizes = (np.abs(points[is_read]) + reach) @ np.abs(slopes) + np.abs(constants)
        gaps = np.abs(values - points[is_read] @ slopes - constants)
        if not (gaps <= _ROUNDING * sizes.max(axis=(0, 1))).all():
            return False
    return True


def _reach(means: Array, deviations: Array) -> Array:
    """The range of each coordinate. One that stays put takes its size, or else 1."""
    ranges, sizes = np.ptp(means, axis=0) + deviations.max(axis=0), np.abs(means).max(axis=0)
    return np.where(ranges > 1e-9 * sizes, ranges, np.where(sizes > 1e-12, sizes, 1.0))
