"""What a player gains by the best reply α*. By completing the square, it is

    ½ ∫ exp(−ρ t) E |α* − α|²_K dt

under the law of the feedback that is played.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import NumericalFailure
from mfg_tf.base.records import Estimate
from mfg_tf.euler.problem import RESOLUTION
from mfg_tf.exact.affine_game import widened
from mfg_tf.exact.algebraic_clock import Occupation
from mfg_tf.exact.clocks import Curve, batches
from mfg_tf.exact.law import Law
from mfg_tf.exact.law_selection import is_priced_by_moments, with_transition
from mfg_tf.language.formulas import COMMON_NOISE
from mfg_tf.quadratic.convexity import is_positive
from mfg_tf.verdict.affine.averages import is_average, limit_replies, total_costs
from mfg_tf.verdict.affine.distances import centred, displacement, mean_errors, second_moments
from mfg_tf.verdict.affine.markov import markov_replies
from mfg_tf.verdict.affine.mean_field import MeanFieldReplies
from mfg_tf.verdict.affine.replies import Replies
from mfg_tf.verdict.figures import NEGLIGIBLE, Verdict, control_norms

_INFINITE = (
    "the cost is not finite: under this feedback a state or factor that it depends on grows "
    "without bound; let a control reach it, make it decay, or give a discount or a finite horizon"
)


def _squares(weight: Array, matrix: Array, moments: Array, other: Array | None = None) -> Array:
    """The terms `[instants, controls]` of E[(matrix v)ᵀ weight (other v′)], from E[v v′ᵀ]."""
    return np.asarray(np.sum(weight @ matrix @ moments * (matrix if other is None else other), -1))


def _rates(replies: Replies, moved: list[Curve], law: Law, at: Array) -> Array:
    """`[instants, 6, controls]`.

    Twice the gains of whoever decides, of one player, of one with no common noise, and from η
    alone. Then the control's energy, and that of one which is only the rounding of η m.
    """
    dim, N = law.form.dim, replies.weights(at)
    played, mean_gain, spread, mean = (x(at) for x in (*law.feedback, law.spread, law.mean))
    moments, (K, gain, J, step) = second_moments(law, at), replies.best(at)
    gap, apart = centred(step, mean), _squares(K, played - gain, spread)
    own = led = apart + _squares(J, gap, moments)
    if (defection := replies.defection(at)) is not None:
        own = apart + _squares(K, gap := centred(defection, mean), moments)
    alone = own + _squares(K, gain, moved[0](at)) if moved else own
    if moved[1:]:
        alone = alone + 2 * _squares(K, gain, moved[1](at), gap[..., :dim])
    led[~(is_positive(K) & is_positive(J))] = np.inf  # There is no best reply, and no bound.
    rounding = RESOLUTION * (np.abs(mean_gain) + widened(np.abs(played), 0, 1)) @ np.abs(mean)
    energy = _squares(N, played, spread) + _squares(N, centred(mean_gain, mean), moments)
    floor = np.einsum("kii->ki", N) * rounding[..., 0] ** 2
    return np.stack([led, own, alone, apart, energy, floor], axis=1)


def _control_squares(replies: Replies, step: Curve, law: Law, at: Array) -> Array:
    """`[instants, 3, controls]`: mean squares of each one's error and size, and its cost."""
    played, mean_gain, spread, mean = (x(at) for x in (*law.feedback, law.spread, law.mean))
    moments, unit = second_moments(law, at), np.eye(law.form.controls)
    apart = _squares(unit, played - replies.best(at).gain, spread)
    rounding = RESOLUTION * (np.abs(mean_gain) + widened(np.abs(played), 0, 1)) @ np.abs(mean)
    size = _squares(unit, played, spread) + _squares(unit, centred(mean_gain, mean), moments)
    floor, weights = rounding[..., 0] ** 2, np.einsum("kii->ki", replies.weights(at))
    apart *= 1 + floor / np.where(size > 0, size, np.inf)
    error = apart + _squares(unit, centred(step(at), mean), moments)
    return np.stack([error, size + floor, weights + 0 * size], axis=1)


def _over_cases(law: Law, at: Array, rates: Sequence[Callable[[Law, Array], Array]]) -> Array:
    """The expectation of the regimes' `rates`, which are `[instants, figures, controls]`."""

    def expected(at: Array) -> Array:
        each = []
        for case, rate in zip(law.cases, rates, strict=True):
            odds = case.probability(at)[:, None, None]
            each.append(np.where(odds > 0, odds * rate(case, at), 0))
        return np.asarray(sum(each))

    size = 4 * law.form.dim**2 * (1 + len(law.form.jump_rates) * law.form.needs_joint_moments)
    with np.errstate(all="ignore"):
        return np.concatenate([expected(at[rows]) for rows in batches(len(at), size)])


def _distances(
    law: Law, replies: Sequence[Replies], blocks: list[tuple[slice, slice]]
) -> list[tuple[float, float]]:
    """For each block of states and controls: the mean's error, and the square of the control's."""
    try:
        steps, (read, *_) = map(list, zip(*(one.newton_step() for one in replies), strict=True))
        at, weights = law.clock.quadrature([*law.curves, *read])
        each = [partial(_control_squares, *pair) for pair in zip(replies, steps, strict=True)]
        errors, sizes, costs = np.tensordot(weights, _over_cases(law, at, each), 1)
    except (NumericalFailure, np.linalg.LinAlgError):
        return [(math.inf, math.inf)] * len(blocks)
    # A factor in large units must not hide an error in the players' states.
    own, *means = mean_errors(law, steps, read, [slice(law.form.states), *(x for x, _ in blocks)])
    means[0] = float(np.max([own, means[0]]))
    gaps = (
        float(np.max(control_norms(sizes, costs, u, law.form.n_player_controls) @ errors))
        for _, u in blocks
    )
    return list(zip(means, gaps, strict=True))


def _replies_to(law: Law) -> Sequence[Replies]:
    return markov_replies(law) if law.form.is_coupled else [MeanFieldReplies(law)]


def _total_costs(law: Law, costs: list[Estimate]) -> list[float | None]:
    """For each of the `costs` that is a long-run average of 0, the total, if that is finite."""
    has_total = isinstance(law, Occupation) and is_average(law) and is_priced_by_moments(law.form)
    if not (has_total and any(cost.value == 0 for cost in costs)):
        return [None] * len(costs)
    assert isinstance(law, Occupation)
    each = total_costs(law)
    totals = [each.sum(), *each][: len(costs)]
    return [None if math.isnan(total) else float(total) for total in totals]


def judge_exactly(law: Law, costs: list[Estimate]) -> list[Verdict]:
    """The game's verdict, and then each named population's. The `costs` are theirs too."""
    totals = _total_costs(law, costs)
    if isinstance(law, Occupation) and is_average(law) and not law.pace.settles:
        # There is no long-run law to judge under, so one with a transition stands in for it.
        replies: Sequence[Replies] = limit_replies(law, _replies_to)
        law = with_transition(law)
    else:
        replies = _replies_to(law)
    form, game, clock = law.form, law.game, law.clock
    inputs, moved = [*law.curves, *replies[0].curves], []
    is_known = not (form.is_coupled and COMMON_NOISE in form.common_reads)
    if game.has_noise and is_known:
        try:
            moved = displacement(law, has_gap=form.has_planner)
        except NumericalFailure:  # With no feedback, an unstable state overflows.
            is_known = False
    at, weights = clock.quadrature([*inputs, *moved])
    with np.errstate(all="ignore"):
        rates = _over_cases(law, at, [partial(_rates, one, moved) for one in replies])
        plain = np.tensordot(weights, rates, 1)
        halved = np.tensordot(weights * np.exp(-form.discount * clock.times(at)) / 2, rates, 1)

    blocks = [
        (slice(None), slice(form.n_player_controls)),
        *form.blocks * bool(form.populations[0].name),
    ]
    verdicts, distances = [], _distances(law, replies, blocks)
    if isinstance(law, Occupation) and not form.discount:
        distances = np.maximum(
            distances, _distances(with_transition(law), replies, blocks)
        ).tolist()
    each = zip(blocks, costs, totals, distances, strict=True)
    for (_, controls), cost, total, (error, gap) in each:
        led, selfish, alone, *_ = (Estimate(float(one), 0.0) for one in halved[:, controls].sum(1))
        gain, _, _, apart, energy, floor = map(float, plain[:, controls].sum(axis=1))
        gain += apart * floor / (energy or math.inf)  # A distant mean is no excuse for a wrong η.
        verdicts.append(
            Verdict(
                cost=cost,
                total_cost=total,
                exploitability=led,
                without_common_noise=alone if is_known else Estimate(math.inf, 0.0),
                undiscounted=Estimate(gain / 2, 0.0),
                control_gap=Estimate(gap, 0.0),
                energy=max(energy + floor, NEGLIGIBLE * plain[4].sum(), 0.0),
                mean_error=error,
                defection=selfish if form.has_planner else None,
            )
        )
    if not math.isfinite(costs[0].value) and form.has_infinite_horizon:
        verdicts[0] = replace(verdicts[0], objections=[_INFINITE])
    return verdicts
