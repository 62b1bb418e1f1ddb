"""A randomised test of whether a game that calls a user's Python functions is affine.

A formula can be tested symbolically, but a Python function of the population's mean can only be
called. So the game is solved with an affine fit in the function's place. The function and its fit
are then compared on a large Monte Carlo sample of the means that this solution visits, and on
others far beyond them. A nonlinearity that escapes the test lies where the mean hardly ever goes.

That solution is a *law* (`Law`): the game, its feedback, and the moments of a population that plays
it. Its *clock* is the kind of time in which it is solved, here time steps or continuous time.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mfg_tf.base.arrays import Array, matrix_roots
from mfg_tf.base.errors import NoEquilibrium, NumericalFailure, Undefined
from mfg_tf.exact.clocks import batches
from mfg_tf.exact.finite_horizon import solve_affine
from mfg_tf.exact.infinite_horizon import solve_stationary
from mfg_tf.exact.law import Law
from mfg_tf.exact.law_selection import law_over_time
from mfg_tf.quadratic.affinity import (
    affine_fit,
    is_polynomial,
    python_calls,
    without_python,
)
from mfg_tf.quadratic.deciders import affine_terms
from mfg_tf.quadratic.form import Form

_FIRST_TIMES = 61
"""The number of time intervals in a first, cheap test about the initial mean. It is a prime, so
that a seasonal term does not vanish at all of their ends."""
_STRETCHES = 4.0 ** np.arange(11)
"""The distances of the far points, as multiples of the range of the mean."""
_NEAR_POINTS, _FAR_POINTS = 256, 16
"""The numbers of near points at each time, and of far points at each time and distance. More would
find rarer nonlinearities, and take longer."""
_RELAXATION_TIMES = 4
"""With an infinite horizon, the mean is followed for so many time constants of its slowest mode.
That mode has then decayed to 2% of its initial size."""
_ROUNDING = 1e-12
"""A function equals its fit if they differ by less than this share of the fit's terms."""


def mark_if_affine(form: Form, steps: int | None) -> Form:
    """Returns `form`, marked as affine if its formulas are and its Python functions pass the test.

    The horizon is finite. The trial solve is on so many time `steps`, or with None in continuous
    time.
    """
    times = np.linspace(0, form.end_time, _FIRST_TIMES + 1)
    if form.is_discrete_time:
        times = np.unique(times.round())
    return _probed(form, times, lambda affine: solve_affine(affine, steps).law)


def mark_if_stationary_affine(form: Form) -> Form:
    """Does as `mark_if_affine` with an infinite horizon, by following the mean until it settles.

    A game that passes is returned with the fits in place of its functions.
    """

    def until_settled(affine: Form) -> Law:
        law = solve_stationary(without_python(affine)).law
        return law_over_time(law, math.ceil(_RELAXATION_TIMES * law.spectrum.relaxation))

    form = _probed(form, np.zeros(1), until_settled)
    return without_python(form) if form.is_affine else form


def _probed(form: Form, first_times: Array, solve: Callable[[Form], Law]) -> Form:
    """Tests the functions about the initial mean, and then where the law from `solve` goes."""
    # A game that is a black box, or whose multiplicative noise has been moved into its cost, is
    # not solved exactly even if its functions are affine.
    cannot_be_exact = form.box or form.scaled_noises
    if form.is_affine or cannot_be_exact or not form.python_terms:
        return form
    means = np.tile(form.initial.mean, [len(first_times), 1])
    if not _matches_fits(form, first_times, means, np.zeros([*means.shape, form.dim])):
        return form
    # With the fits in place of the functions, every term that depends on the means must be affine.
    if not all(is_polynomial(term, 1) for term in affine_terms(without_python(form))):
        return form
    affine = replace(form, is_affine=True)
    try:
        law = solve(affine)
    except Undefined:  # A function is not finite somewhere, which an affine one would be.
        return form
    except (NoEquilibrium, NumericalFailure):  # The real solve will report this error.
        return affine
    # The test visits the nodes of a quadrature rule that resolves the solution, and the horizon.
    instants = np.append(law.clock.quadrature(law.curves)[0], law.game.end)
    times = np.append(law.clock.times(instants[:-1]), law.form.end_time)
    means, covariances = law.mean(instants)[:, :-1, 0], law.covariance(instants)
    return affine if _matches_fits(form, times, means, covariances) else form


def _matches_fits(form: Form, times: Array, means: Array, covariances: Array) -> bool:
    """Whether each Python function equals its affine fit, near the mean and far from it.

    The near points are drawn from Gaussians with these `means` and `covariances`. A function in a
    terminal cost is compared at the horizon, and one in any other term at the earlier `times`.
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
    running = python_calls(form.formulas(with_terminal=False)).values()
    terminal = python_calls(cost.formula for cost in form.terminal).values()
    for term in form.python_terms:
        applies = np.where(times == form.end_time, term in terminal, term in running)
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
    """Returns each coordinate's range over time, plus its largest standard deviation.

    If that is only rounding error, the coordinate's own size is used, or 1 if it is nearly 0 too.
    """
    ranges = np.ptp(means, axis=0) + deviations.max(axis=0)
    sizes = np.abs(means).max(axis=0)
    return np.where(ranges > 1e-9 * sizes, ranges, np.where(sizes > 1e-12, sizes, 1.0))
