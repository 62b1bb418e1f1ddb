"""A randomised test of whether a game whose terms in the mean are Python functions is affine.

A formula can be tested symbolically, but a Python function of the population's mean can only be
called. So the game is solved with an affine fit in the function's place. The function and its fit
are then compared on a large Monte Carlo sample of the means that this solution visits, and on
others far beyond them. A nonlinearity that escapes the test lies where the mean hardly ever goes.

That solution is a *law* (`Law`): the game, its feedback, and the moments of a population that plays
it. Its *clock* is the kind of time in which it is solved, here time steps or continuous time.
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
"""The number of time intervals in a first, cheap test about the initial mean. It is a prime, so
that a seasonal term does not vanish at all of their ends."""
_STRETCHES = 4.0 ** np.arange(11)
"""The distances of the far points, as multiples of the range of the mean."""
_NEAR_POINTS, _FAR_POINTS = 256, 16
"""The numbers of near points at each time, and of far points at each time and distance. More would
find rarer nonlinearities, and take longer."""
_ROUNDING = 1e-12
"""A function equals its fit if they differ by less than this share of the fit's terms."""


def mark_if_affine(form: Form, steps: int | None) -> Form:
    """Returns `form`, marked as affine if its formulas are and its Python functions pass the test.

    The trial solve is on so many time `steps`, or with None in continuous time.
    """
    if form.box or not form.python_terms:
        return form
    if not all(is_polynomial(term, 1) for term in affine_terms(without_python(form))):
        return form
    times = np.linspace(0, form.end_time, _FIRST_TIMES + 1)
    means = np.tile(form.initial.mean, [len(times), 1])
    if not _matches_fits(form, times, means, np.zeros([len(times), form.dim, form.dim])):
        return form
    affine = replace(form, is_affine=True)
    try:
        law = solve_affine(affine, steps).law
    except Undefined:
        return form
    except (NoEquilibrium, NumericalFailure):  # The real solve will report this error.
        return affine
    instants = np.append(law.clock.quadrature(law.curves)[0], law.game.end)
    times = np.append(law.clock.times(instants[:-1]), form.end_time)
    means, covariances = law.mean(instants)[:, :-1, 0], law.covariance(instants)
    return affine if _matches_fits(form, times, means, covariances) else form


def _matches_fits(form: Form, times: Array, means: Array, covariances: Array) -> bool:
    """Whether each Python function equals its affine fit, near the mean and far from it.

    The near points are drawn from Gaussians with these `means` and `covariances`. The last of the
    `times` is the horizon. The terminal cost is compared there alone, and the other terms at all
    the earlier times.
    """
    rng = np.random.default_rng(0)
    roots = matrix_roots(covariances)
    ranges = _ranges(means, np.sqrt(np.einsum("kii->ki", covariances).clip(0)))
    for rows in batches(len(times), _NEAR_POINTS * form.dim):
        centres = means[rows, None]
        # Doubling the deviations reaches the tails, and still leaves most points near the mass.
        near = 2 * rng.standard_normal([len(centres), _NEAR_POINTS, form.dim]) @ roots[rows].mT
        far = ranges * rng.standard_normal([len(centres), _FAR_POINTS, form.dim])
        for offsets in (near, *(stretch * far for stretch in _STRETCHES)):
            if not _equal_at(form, times[rows], centres + offsets, ranges):
                return False
    return True


def _equal_at(form: Form, times: Array, points: Array, ranges: Array) -> bool:
    """Whether each Python function equals its fit at the `points` `[times, count, dim]`."""
    for term in form.python_terms:
        applies = (times == form.end_time) == term.key.startswith("game.terminal_cost")
        if not applies.any():
            continue
        try:
            values = term(times[applies], points[applies])
            fit = affine_fit(term, form, times[applies]).mT
        except Undefined:
            return False
        slopes, constants = fit[:, :-1], fit[:, -1:]
        sizes = (np.abs(points[applies]) + ranges) @ np.abs(slopes) + np.abs(constants)
        errors = np.abs(values - points[applies] @ slopes - constants)
        if not (errors <= _ROUNDING * sizes.max(axis=(0, 1))).all():
            return False
    return True


def _ranges(means: Array, deviations: Array) -> Array:
    """Returns the range of each coordinate. A constant one gets its size, or 1 if that is 0."""
    ranges = np.ptp(means, axis=0) + deviations.max(axis=0)
    sizes = np.abs(means).max(axis=0)
    return np.where(ranges > 1e-9 * sizes, ranges, np.where(sizes > 1e-12, sizes, 1.0))
