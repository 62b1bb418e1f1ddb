"""The exploitability and the errors of an affine feedback, computed exactly from two moments.

The exploitability is what a player gains by leaving the feedback α for the best response α*, while
everyone else keeps α. By completing the square, it is

    ½ ∫ exp(−ρ t) E (α* − α)ᵀ K (α* − α) dt,

where ρ is the discount rate, K is the Hessian of the cost-to-go in the control, and the expectation
is under the feedback that is played. That feedback is α = −η (x − m) − D y, for a player's state x,
the population's mean m and y = (m, 1). So the integrand is the sum of a term in the covariance of
x − m and a term in the second moments of y. The second term has its own Hessian J, which differs
from K when the mean control is a planner's or a team's.

The control's error is the size of Newton's step towards the equilibrium, relative to the control.
A game of finitely many players is also compared with its mean field limit.

A *law* (`Law`) is an affine game, a feedback, and the moments of a population that plays it. Its
*clock* is the kind of time in which it is solved: time steps, continuous time, or an infinite
horizon. The `instants` are that clock's labels for times. The law's *spread* is the covariance of
x − m. A *gap* is the difference between two controls, such as α* − α. A law's `curves` are the
functions of time that a quadrature must resolve, and its `conditional_laws` are those in each
regime. A `Verdict` is the record of all the figures.

One figure is the exploitability without the common noise, for a noise that was added only to
explore. It needs the *displacement*, which is how far that noise alone has moved a state. If there
is a planner, another is the *defection*, which is what one player gains by disobeying.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError, NoEquilibrium, NumericalFailure
from mfg_tf.base.records import Estimate
from mfg_tf.euler.problem import RESOLUTION
from mfg_tf.exact.affine_game import zero_padded
from mfg_tf.exact.clocks import Curve, batches
from mfg_tf.exact.finite_horizon import solve_affine
from mfg_tf.exact.infinite_horizon import solve_stationary
from mfg_tf.exact.law import Law
from mfg_tf.exact.law_selection import (
    along_vanishing_discount,
    has_average_cost,
    has_cost_from_two_moments,
    occupation_of,
    with_discount,
    with_transition,
)
from mfg_tf.exact.occupation import OccupationMeasure
from mfg_tf.language.formulas import COMMON_NOISE
from mfg_tf.numerics.discount_extrapolation import extrapolated_limit
from mfg_tf.quadratic.convexity import check_controls, is_positive
from mfg_tf.quadratic.deciders import mean_field_limit
from mfg_tf.verdict.affine.best_responses import (
    AffineResponses,
    best_responses_to,
    limit_responses,
)
from mfg_tf.verdict.affine.costs import (
    expected_costs,
    total_costs,
)
from mfg_tf.verdict.affine.distances import (
    centred,
    displacement_moments,
    feedback_gap,
    mean_errors,
    second_moments,
)
from mfg_tf.verdict.figures import NEGLIGIBLE_ENERGY, Verdict, control_blocks, control_norms

_INFINITE_COST = (
    "the cost is not finite: under this feedback a state or factor that it depends on grows "
    "without bound; let a control reach it, make it decay, or give a discount or a finite horizon"
)


def judge_exactly(law: Law, costs: list[Estimate]) -> list[Verdict]:
    """The verdict on the whole game, followed by one for each named population.

    The `costs` are already computed, and come in the same order.
    """
    totals = _total_costs(law, costs)
    if has_average_cost(law) and not law.spectrum.settles:
        # The population has no stationary distribution, so its transition stands in for one.
        responses = limit_responses(law)
        law = with_transition(law)
    else:
        responses = best_responses_to(law)
    form = law.form
    has_defection = responses[0].defection is not None
    displacement = []
    # The figure without the common noise is left unknown in a game that has such a noise, if its
    # Riccati equations are coupled.
    can_remove_noise = not (form.is_coupled and COMMON_NOISE in form.common_noise_dependencies)
    if law.game.has_noise and can_remove_noise:
        try:
            # The cross moment multiplies a selfish player's α* − α, which is 0 in equilibrium.
            displacement = displacement_moments(law, with_cross_moment=has_defection)
        except NumericalFailure:  # With no feedback, an unstable state overflows.
            can_remove_noise = False
    instants, weights = law.clock.quadrature([*law.curves, *responses[0].curves, *displacement])
    with np.errstate(all="ignore"):
        integrands = _average_over_regimes(
            law, instants, partial(_integrands, displacement=displacement), responses
        )
        undiscounted = np.tensordot(weights, integrands, 1)
        discounts = np.exp(-form.discount * law.clock.times(instants))
        discounted_halves = np.tensordot(weights * discounts / 2, integrands, 1)

    errors = _errors(law, responses)
    if has_average_cost(law):
        # The stationary distribution alone would hide an error that shows only in the transition.
        errors = np.maximum(errors, _errors(with_transition(law), responses))
    verdicts = []
    for controls, cost, total_cost, (mean_error, squared_control_error) in zip(
        control_blocks(form), costs, totals, errors.tolist(), strict=True
    ):
        exploitability, defection, without_noise, *_ = (
            Estimate(float(value), 0.0) for value in discounted_halves[:, controls].sum(1)
        )
        squared_gap, _, _, spread_term, energy, rounding = map(
            float, undiscounted[:, controls].sum(axis=1)
        )
        # A distant mean has a large rounding term in the energy, which must not excuse a wrong η.
        squared_gap += spread_term * rounding / (energy or math.inf)
        game_energy = undiscounted[4].sum()  # The rows are those of `_integrands`.
        verdicts.append(
            Verdict(
                cost=cost,
                total_cost=total_cost,
                exploitability=exploitability,
                without_common_noise=without_noise if can_remove_noise else Estimate(math.inf, 0.0),
                undiscounted=Estimate(squared_gap / 2, 0.0),
                control_gap=Estimate(squared_control_error, 0.0),
                energy=max(energy + rounding, NEGLIGIBLE_ENERGY * game_energy, 0.0),
                mean_error=mean_error,
                defection=defection if has_defection else None,
            )
        )
    if not math.isfinite(costs[0].value) and form.horizon.is_infinite:
        verdicts[0] = replace(verdicts[0], objections=[_INFINITE_COST])
    return verdicts


def _quadratic_terms(weight: Array, matrix: Array, moments: Array) -> Array:
    """E[(matrix v)ᵀ weight (matrix v)] from the `moments` E[v vᵀ], as `[instants, controls]`.

    The terms are kept apart by control, to be summed by population.
    """
    return np.sum(weight @ matrix @ moments * matrix, -1)


class _Snapshot:
    """The feedback that is played and the population's moments, evaluated at some instants."""

    def __init__(self, law: Law, instants: Array) -> None:
        self.gain, self.mean_gain = law.feedback.at(instants)  # η and D
        self.spread = law.spread(instants)  # The covariance of x − m.
        self.mean = law.mean(instants)  # E y
        self.moments = second_moments(law, instants)  # Those of (m − E m, 1).

    def control_squares(self, weight: Array) -> Array:
        """The terms `[instants, controls]` of E αᵀ weight α."""
        of_spread = _quadratic_terms(weight, self.gain, self.spread)
        return of_spread + _quadratic_terms(
            weight, centred(self.mean_gain, self.mean), self.moments
        )

    def squared_rounding(self) -> Array:
        """The square `[instants, controls]` of the rounding error in D y and η m."""
        sizes = np.abs(self.mean_gain) + zero_padded(np.abs(self.gain), 0, 1)
        return (RESOLUTION * sizes @ np.abs(self.mean))[..., 0] ** 2


def _integrands(
    law: Law, instants: Array, responses: AffineResponses, displacement: list[Curve]
) -> Array:
    """The six rates that the verdict integrates in one regime, as `[instants, 6, controls]`.

    0. E |α* − α|²_K for whoever decides, who is the planner if there is one.
    1. The same square for a single selfish player.
    2. The same square for such a player without the common noise's `displacement` of the state.
    3. The part of those squares that comes from x − m, and so from an error in η.
    4. The control's energy E αᵀN α.
    5. The energy of a control that is only the rounding of D y and η m.
    """
    played = _Snapshot(law, instants)
    K, best_gain, J, mean_gap, N = responses.best(instants)
    gap = centred(mean_gap, played.mean)
    spread_term = _quadratic_terms(K, played.gain - best_gain, played.spread)
    deciding = selfish = spread_term + _quadratic_terms(J, gap, played.moments)
    if responses.defection:
        gap = centred(responses.defection(instants), played.mean)
        selfish = spread_term + _quadratic_terms(K, gap, played.moments)
    without_noise = selfish
    if displacement:
        without_noise = selfish + _quadratic_terms(K, best_gain, displacement[0](instants))
    if len(displacement) > 1:
        cross = np.sum(K @ best_gain @ displacement[1](instants) * gap[..., :-1], -1)
        without_noise = without_noise + 2 * cross
    # Without positive curvature there is no best response, and no bound on the gain. Writing in
    # place also marks `selfish` and `without_noise` where they are this same array.
    deciding[~(is_positive(K) & is_positive(J))] = np.inf
    energy = played.control_squares(N)
    rounding = np.einsum("kii->ki", N) * played.squared_rounding()
    return np.stack([deciding, selfish, without_noise, spread_term, energy, rounding], axis=1)


def _control_error_integrands(
    law: Law, instants: Array, responses: AffineResponses, newton_step: Curve
) -> Array:
    """Each control's mean square error, mean square, and weight, as `[instants, 3, controls]`."""
    identity = np.eye(law.form.controls)
    played = _Snapshot(law, instants)
    best = responses.best(instants)
    spread_term = _quadratic_terms(identity, played.gain - best.gain, played.spread)
    size, rounding = played.control_squares(identity), played.squared_rounding()
    weights = np.einsum("kii->ki", best.control_weights)
    # The rounding is added to the size below. Scaling up keeps it from excusing a wrong η.
    spread_term *= 1 + rounding / np.where(size > 0, size, np.inf)
    step = centred(newton_step(instants), played.mean)
    error = spread_term + _quadratic_terms(identity, step, played.moments)
    return np.stack([error, size + rounding, weights + 0 * size], axis=1)


def _average_over_regimes(
    law: Law, instants: Array, integrand: Callable[..., Array], *by_regime: Sequence[object]
) -> Array:
    """Averages an `integrand` over the regimes, which are weighted by their probabilities.

    The `integrand` takes one regime's law, some instants, and that regime's item of each list in
    `by_regime`. Its result and this function's are `[instants, figures, controls]`.
    """
    entries = 4 * law.form.dim**2  # This is about the size of the largest matrix at one instant.
    if law.form.needs_joint_moments:
        entries *= 1 + len(law.form.jump_rates)
    averages = []
    with np.errstate(all="ignore"):
        for rows in batches(len(instants), entries):
            terms = []
            for regime_law, *arguments in zip(law.conditional_laws, *by_regime, strict=True):
                probability = regime_law.probability(instants[rows])[:, None, None]
                weighted = probability * integrand(regime_law, instants[rows], *arguments)
                terms.append(np.where(probability > 0, weighted, 0))
            averages.append(sum(terms))
    return np.concatenate(averages)


def _errors(law: Law, responses: list[AffineResponses]) -> Array:
    """The mean's relative error and the square of the control's, as `[1 + populations, 2]`.

    The first row is the whole game's. The errors are infinite if Newton's step cannot be found.
    """
    blocks = control_blocks(law.form)
    try:
        newton_steps, inputs = zip(*(response.newton_step() for response in responses), strict=True)
        step_inputs = inputs[0]  # The regimes are solved together, so they share their curves.
        instants, weights = law.clock.quadrature([*law.curves, *step_inputs])
        integrands = _average_over_regimes(
            law, instants, _control_error_integrands, responses, newton_steps
        )
        squared_errors, sizes, cost_weights = np.tensordot(weights, integrands, 1)
    except (NumericalFailure, np.linalg.LinAlgError):
        return np.full([len(blocks), 2], np.inf)
    norms = (control_norms(sizes, cost_weights, block, law.form) for block in blocks)
    of_controls = [np.max(block_norms @ squared_errors) for block_norms in norms]
    return np.column_stack([mean_errors(law, newton_steps, step_inputs), of_controls])


def _total_costs(law: Law, costs: list[Estimate]) -> list[float | None]:
    """The total cost over all time, for each of the `costs` that is a long-run average of 0.

    An item is None if that total is not finite, or does not apply.
    """
    # A total can be finite only if the average is 0, and is computed only for a quadratic cost.
    if not (
        has_average_cost(law)
        and has_cost_from_two_moments(law.form)
        and any(cost.value == 0 for cost in costs)
    ):
        return [None] * len(costs)
    by_population = total_costs(law)
    totals = [by_population.sum(), *by_population][: len(costs)]
    return [None if math.isnan(total) else float(total) for total in totals]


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
        # The limit's cost may not be convex in the control, which is checked at a few times.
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


def added_variance(law: Law, mean_field: Law) -> float:
    """The time average of the mean's total variance under `law`, less that under `mean_field`.

    The result is infinite if the difference keeps growing, as when the mean of finitely many
    players is a random walk.
    """

    def difference(first: Law, second: Law) -> Array:
        instants, weights = first.clock.quadrature(first.curves)
        variances = np.einsum("kii->k", first.covariance(instants) - second.covariance(instants))
        return np.average(variances, weights=weights, keepdims=True)

    def discounted_difference(discounted: OccupationMeasure) -> Array:
        return difference(discounted, with_discount(mean_field, discounted.form.discount))

    if not has_average_cost(law) or law.spectrum.settles:
        return difference(law, mean_field).item()
    # With no discount and no stationary distribution, the average is the limit as ρ → 0.
    limit = extrapolated_limit(along_vanishing_discount(law, discounted_difference))
    return np.where(limit.exists(), limit.value, np.inf).item()
