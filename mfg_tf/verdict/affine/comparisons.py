"""The distance between two affine feedbacks, such as those of N players and of their mean field.

For controls α and α′ that are applied to the same players, with N the control's weight in the
cost, the distance is the relative L² norm

    √( ∫ E (α − α′)ᵀN (α − α′) dt  /  ∫ E α′ᵀN α′ dt ).

The integral in the denominator is called the energy of α′. Both are computed from two moments.
"""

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
from mfg_tf.verdict.affine.vanishing_discount import expected_costs


def feedback_gap(played: Law, reference: Law) -> tuple[float, float]:
    """The distance from the `played` feedback to the `reference`, and the reference's energy.

    Both feedbacks are applied to the population of the `reference`, at the quadrature times of
    `played`. Prices are measured apart from the players' controls, and the larger distance counts.
    """
    form = reference.form
    played_instants, weights = played.clock.quadrature([*played.feedback, *reference.curves])
    reference_instants = reference.clock.instants(played.clock.times(played_instants))
    squared_gaps, energy = np.zeros([2, form.controls])
    regimes = zip(played.cases, reference.cases, strict=True)
    parts = batches(len(reference_instants), 4 * form.dim**2)
    for (law, reference_law), rows in product(regimes, parts):
        instants = reference_instants[rows]
        points = reference_law.sigma_points(instants).mT
        n_points = points.shape[-1]
        N = law.game.matrices(played_instants[rows]).N
        if form.is_coupled:  # In such a game N may be singular.
            N = np.eye(N.shape[-1])
        N = N * (weights[rows] * reference_law.probability(instants))[:, None, None]
        gain, mean_gain = (curve(played_instants[rows]) for curve in law.feedback)
        reference_gain, reference_mean_gain = (curve(instants) for curve in reference_law.feedback)
        # The players' spread about the mean and the mean itself add separate terms.
        for matrix, reference_matrix, moment in (
            (gain, reference_gain, reference_law.spread(instants)),
            (mean_gain @ points, reference_mean_gain @ points, np.eye(n_points) / n_points),
        ):
            gap = matrix - reference_matrix
            squared_gaps += np.sum(N @ gap @ moment * gap, axis=(0, 2))
            energy += np.sum(N @ reference_matrix @ moment * reference_matrix, axis=(0, 2))
        # A control that is 0 but for rounding must not make the relative distance large.
        rounding = RESOLUTION * np.abs(reference_mean_gain) @ np.abs(points)
        energy += np.sum(N @ rounding * rounding, axis=(0, 2)) / n_points
    controls, prices = slice(form.n_player_controls), slice(form.n_player_controls, None)
    largest = max(
        squared_gaps[block].sum() / (energy[block].sum() or 1) for block in (controls, prices)
    )
    return math.sqrt(largest), float(energy[controls].sum())


def mean_field_figures(law: Law) -> tuple[dict[str, Any], list[str]]:
    """Solves the mean field limit of a game of finitely many players, and compares the two.

    The limit has the same equations and parameters. The results are the summary's entries for its
    cost and its feedback's distance, and a caveat if it could not be solved. Both are empty for a
    game to which no such limit applies.
    """
    form = mean_field_limit(law.form)
    if form is None:
        return {}, []
    try:
        times = np.linspace(0, form.end_time, 7, endpoint=False)
        check_controls(form, form.matrices(times), times)
        if form.horizon.is_infinite:
            limit: Law = solve_stationary(form).law
            law = with_transition(occupation_of(law))
        else:
            # On a time grid the last instant is the number of steps. In continuous time it is 0.
            limit = solve_affine(form, int(law.game.end[0]) or None).law
    except (InputError, NumericalFailure) as error:
        caveat = "the mean field limit is not solved, so there is no distance from it"
        if isinstance(error, NoEquilibrium):
            caveat += f"; there, {error.cause}"
        return {"mean_field_gap": None, "mean_field_cost": None}, [caveat]
    cost = float(expected_costs(limit).sum())
    return {"mean_field_gap": feedback_gap(limit, law)[0], "mean_field_cost": cost}, []
