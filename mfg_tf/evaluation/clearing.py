"""How well the markets clear, from their equations as they were written.

The control's error is one Newton step, which a steep supply curve makes short however far it is.
So the gap must be small too.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.evaluation.figures import Verdict
from mfg_tf.game.vectors import Unchecked
from mfg_tf.language.formulas import VARIANCES, Formula
from mfg_tf.solvers.solutions import Solution

_OPEN = (
    "the market does not clear: the sides of {!r} differ by {:.0%} of its terms, and there may be "
    "no price that makes them equal"
)
_TAKER = (
    "this planner takes each price as given when it acts, so it may pay more than selfish players; "
    "for one who counts its effect on a price, write that price as a formula in game.definitions"
)
_NUDGE = 1e-6
"""Of a control: the move that gives a slope. Of what the couplings call for: its least size."""


def with_clearing(
    verdict: Verdict, solution: Solution, seed: int, tolerance: float, paths: int = 256
) -> Verdict:
    """With the largest gap between an equation's sides, at each step of some fresh paths."""
    form, times = solution.form, solution.problem.times[: solution.problem.head]
    assert form.market is not None
    rng, spreads = np.random.default_rng([seed, paths]), solution.spreads(times)
    means, controls = solution.sample(times, rng, paths if form.has_random_mean else 1)
    given = {VARIANCES: form.variances_from(times, spreads)} if form.variances else {}

    def values(formula: Formula, move: Array | float = 0.0) -> Array:
        vector = Unchecked([("", formula)])
        return np.asarray(vector(times, means, mean_controls=controls + move, **given))

    gains, weights = (
        solution.gains(times),
        np.einsum("kii->ki", form.matrices(times).N).mean(axis=0),
    )
    sizes = np.sqrt(_size(controls) ** 2 + np.abs(np.sum(gains @ spreads * gains, -1).mean(axis=0)))
    sizes += _NUDGE * _size(values(form.couplings[2].formula)) / weights
    largest, objections = [], list(verdict.objections)
    for text, gap in form.market.equations:
        gaps, moves = values(gap), _NUDGE * np.diag(sizes)[: form.choices]
        slopes = ((values(gap, move) - gaps) / _NUDGE for move in moves)
        scale = sum(map(_size, (*map(values, _terms(gap)), *slopes)))
        if not (share := np.max(_size(gaps) / np.where(scale == 0, 1, scale))) < tolerance:
            objections.append(_OPEN.format(text, share))
        largest.append(np.abs(gaps).max())
    figures = {"clearing_gap": float(np.max(largest))}
    return replace(
        verdict.adding(figures, [_TAKER] * (form.objective == "social")), objections=objections
    )


def _size(values: Array) -> Array:
    """The root mean square of each component, even if its squares would underflow."""
    rows = values.reshape(-1, values.shape[-1])
    return np.asarray(np.hypot.reduce(rows, initial=0) / len(rows) ** 0.5)


def _terms(formula: Formula) -> Iterator[Formula]:
    """Those that it adds up."""
    pending, seen = [formula], {formula}
    while pending:
        if (node := pending.pop()).operation in ("add", "subtract", "negative"):
            pending += [one for one in dict.fromkeys(node.parts) if one not in seen]
            seen.update(node.parts)
        else:
            yield node
