"""How far one affine feedback is from another, as N players' is from its mean field limit."""

import math
from itertools import product
from typing import Any

import numpy as np

from mfg_tf.base.errors import InputError, NoEquilibrium, NumericalFailure
from mfg_tf.euler.problem import RESOLUTION
from mfg_tf.exact.clocks import batches
from mfg_tf.exact.finite_horizon import solve_affine
from mfg_tf.exact.infinite_horizon import solve_stationary
from mfg_tf.exact.law import Law
from mfg_tf.exact.law_selection import occupation_of, with_transition
from mfg_tf.quadratic.convexity import check_controls
from mfg_tf.quadratic.deciders import mean_field_limit
from mfg_tf.verdict.affine.averages import expected_costs


def feedback_gap(played: Law, reference: Law) -> tuple[float, float]:
    """The relative root mean square gap between their controls, and the `reference`'s energy.

    Both are asked about the players of the `reference`, at the instants of the other. Any prices
    are measured apart, and the larger gap counts.
    """
    steps, weights = played.clock.quadrature([*played.feedback, *reference.curves])
    at, form = reference.clock.instants(played.clock.times(steps)), reference.form
    squares, energy = np.zeros([2, form.controls])
    cases = zip(played.cases, reference.cases, strict=True)
    for (mine, theirs), rows in product(cases, batches(len(at), 4 * form.dim**2)):
        points, N = theirs.sigma_points(at[rows]).mT, mine.game.matrices(steps[rows]).N
        # A control may have no square of its own.
        N = np.eye(N.shape[-1]) if form.is_coupled else N
        N = N * (weights[rows] * theirs.probability(at[rows]))[:, None, None]
        moments = theirs.spread(at[rows]), np.eye(points.shape[-1]) / points.shape[-1]
        gains, mean_gains = (
            (first(steps[rows]), second(at[rows]))
            for first, second in zip(mine.feedback, theirs.feedback, strict=True)
        )
        rounding = RESOLUTION * np.abs(mean_gains[1]) @ np.abs(points)
        for (first, second), moment in zip(
            (gains, [one @ points for one in mean_gains]), moments, strict=True
        ):
            squares += np.sum(N @ (first - second) @ moment * (first - second), axis=(0, 2))
            energy += np.sum(N @ second @ moment * second, axis=(0, 2))
        energy += np.sum(N @ rounding * rounding, axis=(0, 2)) / points.shape[-1]
    blocks = slice(form.n_player_controls), slice(form.n_player_controls, None)
    gap = max(squares[one].sum() / (energy[one].sum() or 1) for one in blocks)
    return math.sqrt(gap), float(energy[blocks[0]].sum())


def limit_figures(law: Law) -> tuple[dict[str, Any], list[str]]:
    """The limit's cost and its feedback's distance, with a caveat if there is no limit.

    It has the same equations and parameters, with infinitely many players in place of several.
    """
    if (form := mean_field_limit(law.form)) is None:
        return {}, []
    try:
        times = np.linspace(0, form.horizon, 7, endpoint=False)
        check_controls(form, form.matrices(times), times)
        if form.has_infinite_horizon:
            limit: Law = solve_stationary(form).law
            law = with_transition(occupation_of(law))
        else:
            limit = solve_affine(form, int(law.game.end[0]) or None).law
    except (InputError, NumericalFailure) as error:
        caveat = "the mean field limit is not solved, so there is no distance from it"
        caveat += f"; there, {error.cause}" if isinstance(error, NoEquilibrium) else ""
        return {"mean_field_gap": None, "mean_field_cost": None}, [caveat]
    cost = float(expected_costs(limit).sum())
    return {"mean_field_gap": feedback_gap(limit, law)[0], "mean_field_cost": cost}, []
