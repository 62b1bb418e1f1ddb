"""Finding that a game is affine where its algebra does not show it, as with a Python coupling."""

from dataclasses import replace

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.errors import NoEquilibrium, NumericalFailure, Undefined
from mfg_tf.game.affinity import seems_polynomial
from mfg_tf.game.form import Form
from mfg_tf.language.formulas import VARIANCES
from mfg_tf.solvers.affine import solve_affine

_FIRST_TIMES = 61
"""A prime, so that no seasonal term vanishes at all of them."""
_NODES_A_PROBE = 4
"""In continuous time. Each panel of the solution is then probed at several times."""


def probed(form: Form, steps: int | None) -> Form:
    """`form`, marked as affine if it is so numerically: about its start, and about its solution."""
    if form.is_affine or form.box or form.is_endless or form.scaled_noises:
        return form
    times = np.linspace(0, form.horizon, steps or _FIRST_TIMES, endpoint=False)
    times = times[:: -(-len(times) // _FIRST_TIMES)]
    means = np.tile(form.initial.mean, [len(times) + 1, 1, 1])
    spreads = (form.initial.covariance + np.eye(form.dim))[None]
    if not _seems_affine(form, times, means, np.zeros([len(times), 1, form.controls]), spreads):
        return form
    affine = replace(form, is_affine=True)
    try:
        law = solve_affine(affine, steps).law
        running = law.clock.quadrature(law.curves)[0][:: 1 if steps else _NODES_A_PROBE]
    except Undefined:
        return form
    except (NoEquilibrium, NumericalFailure):  # Solving it will say so.
        return affine
    points = law.sigma_points(at := np.append(running, law.game.end))
    centres = points[..., :-1], -points[:-1] @ law.feedback.mean_gain(running).mT
    return (
        affine if _seems_affine(form, law.clock.times(running), *centres, law.spread(at)) else form
    )


def _seems_affine(form: Form, times: Array, means: Array, controls: Array, spreads: Array) -> bool:
    """The last `means` and `spreads` are the horizon's. A planner's cost must be quadratic."""
    times, variances = np.append(times, form.horizon), np.zeros(0)
    if form.variances:
        variances = form.variances_from(times, spreads) + np.zeros([len(times), 1, 1])
    *running, terminal = ((vector, 1) for vector in form.couplings)
    ends = [terminal]
    if form.objective == "social":
        running, ends = [*running, (form.mean_costs[0], 2)], [terminal, (form.mean_costs[1], 2)]
    for rows, tests in ((slice(-1), running), (slice(-1, None), ends)):
        centres, given = (means[rows], controls[-len(times[rows]) :]), {VARIANCES: variances[rows]}
        if not all(seems_polynomial(v, k, times[rows], centres, **given) for v, k in tests):
            return False
    return True
