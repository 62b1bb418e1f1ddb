"""What a player gains by the best reply α*. By completing the square, it is

    ½ ∫ exp(−ρ t) E |α* − α|²_K dt

under the law of the feedback that is played.
"""

import math

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.errors import NumericalFailure
from mfg_tf.evaluation.affine.distances import (
    centred,
    displacement,
    mean_errors,
    second_moments,
)
from mfg_tf.evaluation.affine.markov import MarkovReplies
from mfg_tf.evaluation.affine.mean_field import MeanFieldReplies
from mfg_tf.evaluation.affine.replies import Replies
from mfg_tf.evaluation.figures import NEGLIGIBLE, Verdict, control_norms
from mfg_tf.game.affine import widened
from mfg_tf.game.clocks import Curve, batches
from mfg_tf.game.convexity import is_positive
from mfg_tf.game.law import Law
from mfg_tf.game.problem import RESOLUTION
from mfg_tf.game.steady import Occupation
from mfg_tf.records import Estimate


def _squares(weight: Array, matrix: Array, moments: Array, other: Array | None = None) -> Array:
    """The terms `[instants, controls]` of E[(matrix v)ᵀ weight (other v′)], from E[v v′ᵀ]."""
    return np.asarray(np.sum(weight @ matrix @ moments * (matrix if other is None else other), -1))


def _rates(law: Law, replies: Replies, moved: list[Curve], at: Array) -> Array:
    """`[instants, 6, controls]`.

    Twice the gains of whoever decides, of one player, of one with no common noise, and from η
    alone. Then the control's energy, and that of one which is only the rounding of η m.
    """
    dim, N = law.form.dim, replies.weights(at)
    played, mean_gain, spread, mean = (one(at) for one in law.curves[:4])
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


def _control_squares(law: Law, replies: Replies, step: Curve, at: Array) -> Array:
    """`[instants, 3, controls]`: mean squares of each one's error and size, and its cost."""
    played, mean_gain, spread, mean = (one(at) for one in law.curves[:4])
    moments, unit = second_moments(law, at), np.eye(law.form.controls)
    apart = _squares(unit, played - replies.best(at).gain, spread)
    rounding = RESOLUTION * (np.abs(mean_gain) + widened(np.abs(played), 0, 1)) @ np.abs(mean)
    size = _squares(unit, played, spread) + _squares(unit, centred(mean_gain, mean), moments)
    floor, weights = rounding[..., 0] ** 2, np.einsum("kii->ki", replies.weights(at))
    apart *= 1 + floor / np.where(size > 0, size, np.inf)
    error = apart + _squares(unit, centred(step(at), mean), moments)
    return np.stack([error, size + floor, weights + 0 * size], axis=1)


def _distances(
    law: Law, replies: Replies, blocks: list[tuple[slice, slice]]
) -> list[tuple[float, float]]:
    """For each block of states and controls: the mean's error, and the square of the control's."""
    try:
        step, read = replies.newton_step()
        at, weights = law.clock.quadrature([*law.curves, *read])
        with np.errstate(all="ignore"):
            errors, sizes, costs = np.sum(
                [
                    np.tensordot(weights[rows], _control_squares(law, replies, step, at[rows]), 1)
                    for rows in batches(len(at), 4 * law.form.dim**2)
                ],
                axis=0,
            )
    except (NumericalFailure, np.linalg.LinAlgError):
        return [(math.inf, math.inf)] * len(blocks)
    # A factor in large units must not hide an error in the players' states.
    own, *means = mean_errors(law, step, read, [slice(law.form.states), *(x for x, _ in blocks)])
    means[0] = float(np.max([own, means[0]]))
    gaps = (
        float(np.max(control_norms(sizes, costs, u, law.form.choices) @ errors)) for _, u in blocks
    )
    return list(zip(means, gaps, strict=True))


def judge_exactly(law: Law, costs: list[Estimate]) -> list[Verdict]:
    """The game's verdict, and then each named population's. The `costs` are theirs too."""
    form, game, clock = law.form, law.game, law.clock
    replies = MarkovReplies(law) if form.is_strategic else MeanFieldReplies(law)
    inputs, moved = [*law.curves, *replies.curves], []
    is_known = not (game.has_noise and form.is_strategic)
    if game.has_noise and is_known:
        try:
            moved = displacement(law, has_gap=form.has_planner)
        except NumericalFailure:  # With no feedback, an unstable state overflows.
            is_known = False
    at, weights = clock.quadrature([*inputs, *moved])
    with np.errstate(all="ignore"):
        rates = np.concatenate(
            [_rates(law, replies, moved, at[rows]) for rows in batches(len(at), 4 * form.dim**2)]
        )
        plain = np.tensordot(weights, rates, 1)
        halved = np.tensordot(weights * np.exp(-form.discount * clock.times(at)) / 2, rates, 1)

    blocks = [(slice(None), slice(form.choices)), *form.blocks * bool(form.populations[0].name)]
    verdicts, distances = [], _distances(law, replies, blocks)
    if isinstance(law, Occupation) and not form.discount:
        distances = np.maximum(
            distances, _distances(law.with_transition(), replies, blocks)
        ).tolist()
    for (_, controls), cost, (error, gap) in zip(blocks, costs, distances, strict=True):
        led, selfish, alone, *_ = (Estimate(float(one), 0.0) for one in halved[:, controls].sum(1))
        gain, _, _, apart, energy, floor = map(float, plain[:, controls].sum(axis=1))
        gain += apart * floor / (energy or math.inf)  # A distant mean is no excuse for a wrong η.
        verdicts.append(
            Verdict(
                cost=cost,
                exploitability=led,
                without_common_noise=alone if is_known else Estimate(math.inf, 0.0),
                undiscounted=Estimate(gain / 2, 0.0),
                control_gap=Estimate(gap, 0.0),
                energy=max(energy + floor, NEGLIGIBLE * plain[4].sum()),
                mean_error=error,
                defection=selfish if form.has_planner else None,
            )
        )
    return verdicts
