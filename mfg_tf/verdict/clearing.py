"""How well the markets clear, from their equations as they were written.

The control's error is one Newton step, which a steep supply curve makes short however far it is.
So the gap must be small too.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.exact.stepping import TooManySteps
from mfg_tf.language.formulas import VARIANCES, Formula
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.vectors import Unchecked
from mfg_tf.solutions.affine_solution import AffineSolution
from mfg_tf.solutions.solution import Solution
from mfg_tf.verdict.figures import Verdict

_OPEN = (
    "the market does not clear: the sides of {!r} differ by {:.0%} of its terms, and there may be "
    "no price that makes them equal"
)
_UNDEFINED = (
    "the market does not clear: {!r} is undefined at the prices found on some paths, and there may "
    "be no price that makes its sides equal there"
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
    """With the largest gap between an equation's sides, at each step of some fresh paths.

    Each regime's equations are tried on all the paths.
    """
    form, times = solution.form, solution.problem.times[: solution.problem.head]
    rng = np.random.default_rng([seed, paths])
    try:
        means, controls = solution.sample(times, rng, paths if form.has_random_mean else 1)
    except TooManySteps:  # Points that have the exact law's two moments serve as well as paths.
        assert isinstance(solution, AffineSolution)
        means = solution.law.sigma_points(solution.law.clock.instants(times))[..., :-1]
        controls = solution.mean_controls(times, means)
    largest, objections = [], list(verdict.objections)
    for regime, (own, played) in enumerate(zip(form.in_regimes, solution.in_regimes, strict=True)):
        if isinstance(solution, AffineSolution):
            controls = solution.mean_controls(times, means, regime)
        for text, gap, share in _gaps(own, played, times, means, controls):
            if np.isnan(share):
                objections.append(_UNDEFINED.format(text))
            elif share >= tolerance:
                objections.append(_OPEN.format(text, share))
            largest.append(gap)
    figures = {"clearing_gap": float(np.max(largest))}
    caveats = [_TAKER] * (form.objective == "social")
    return replace(verdict.adding(figures, caveats), objections=objections)


def _gaps(
    form: Form, solution: Solution, times: Array, means: Array, controls: Array
) -> Iterator[tuple[str, float, float]]:
    """Each equation, its largest gap, and its root mean square gap over its terms."""
    assert form.market is not None
    spreads = solution.spreads(times)
    given = {VARIANCES: form.variances_from(times, spreads)} if form.variances else {}

    def values(formula: Formula, move: Array | float = 0.0) -> Array:
        vector = Unchecked([("", formula)])
        return np.asarray(vector(times, means, mean_controls=controls + move, **given))

    gains = solution.gains(times)
    weights = np.einsum("kii->ki", form.matrices(times).N).mean(axis=0)
    sizes = np.sqrt(_size(controls) ** 2 + np.abs(np.sum(gains @ spreads * gains, -1).mean(axis=0)))
    sizes += _NUDGE * _size(values(form.couplings[2].formula)) / np.where(weights, weights, np.inf)
    for text, gap in form.market.equations:
        gaps, moves = values(gap), _NUDGE * np.diag(sizes)[: form.n_player_controls]
        slopes = ((values(gap, move) - gaps) / _NUDGE for move in moves)
        scale = sum(map(_size, (*map(values, _terms(gap)), *slopes)))
        share = np.max(_size(gaps) / np.where(scale == 0, 1, scale))
        yield text, np.abs(gaps).max(), share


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
