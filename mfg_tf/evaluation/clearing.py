"""How well the markets clear, from their equations as they were written."""

import numpy as np

from mfg_tf.game.vectors import Unchecked
from mfg_tf.language.formulas import VARIANCES
from mfg_tf.solvers.solutions import Solution


def clearing_gap(solution: Solution, seed: int, paths: int = 256) -> float:
    """The largest gap between an equation's two sides, at each step of some fresh paths."""
    form, times = solution.form, solution.problem.times[: solution.problem.head]
    assert form.market is not None
    rng, given = np.random.default_rng([seed, paths]), {}
    means, controls = solution.sample(times, rng, paths if form.has_random_mean else 1)
    if form.variances:
        given[VARIANCES] = form.variances_from(times, solution.spreads(times))
    gaps = Unchecked([("", form.market.gap)])(times, means, mean_controls=controls, **given)
    return float(np.abs(gaps).max())
