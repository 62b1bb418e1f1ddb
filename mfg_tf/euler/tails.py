"""Importance sampling of the common noise, so that paths reach the tails.

Every other path has the end point of one Brownian motion stretched: over the horizon, or for ever
over one part of the window. Its weight is the true density over that of the whole mixture, which is
at most 2. So a weighted mean is unbiased, and is never much noisier than a plain one, however many
noises there are.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, Tensor, like, scaled, total
from mfg_tf.base.errors import Undefined
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.slopes import MeanPaths
from mfg_tf.language.operations import operate


class Tails(NamedTuple):
    stretch: Tensor = 2.0
    """One path in thirty then ends three deviations out on a given side, for one in 740."""

    @classmethod
    def within_domain(cls, problem: Problem, sample: MeanPaths, margin: float = 2.5) -> "Tails":
        """The longest at which the game is still defined, as a logarithm of the mean may not be.

        A whole run goes up to `margin` times as far as a small `sample`.
        """
        unit = np.ones([sample.means.shape[1], problem.noise.sources])
        for stretch in (cls().stretch, 1.5):
            far = sample.plus(sample.deviations, margin * stretch - 1)
            with contextlib.suppress(Undefined), np.errstate(all="ignore"):
                problem.field(*far)
                problem.noise.shocks(problem.times[-2:-1], far.means[-1], unit, 1.0)
                return cls(stretch)
        return cls(1.0)

    def reach(self, problem: Problem, increments: Tensor) -> tuple[Tensor, Tensor]:
        """Other `increments [steps, paths, sources]`, and their weights `[paths]`."""
        (_, paths, sources), stretch = increments.shape, self.stretch
        spans, own = _spans(problem), problem.noise.own_sources
        chosen, turns = np.zeros([len(spans), paths, sources]), np.arange(paths // 2)
        chosen[turns // own % len(spans), 2 * turns + 1, turns % own] = 1
        durations = spans * problem.grid.widths
        duration = float(durations[0].sum())
        ends = operate("tensordot", like(spans, increments), increments, axes=1)
        added = (stretch - 1) * like(chosen, ends) * ends
        exponents = (1 - stretch**-2) * scaled(0.5 / duration, (ends + added) ** 2)
        ratios = (
            like(chosen.mean(axis=1, keepdims=True), ends) / stretch * operate("exp", exponents)
        )
        mixture = like(1 - chosen.sum() / paths, ends) + total(ratios, (0, 2))
        moves = operate("tensordot", like(durations.T / duration, added), added, axes=1)
        return increments + moves, 1 / mixture


def _spans(problem: Problem, count: int = 4) -> Array:
    """`[spans, steps]`, which is 1 inside each. A population that settles forgets a longer one."""
    count = min(count, problem.head) if problem.window else 1
    which = np.arange(problem.steps) // (problem.head // count)
    return np.asarray(which == np.arange(count)[:, None], float)
