"""Defensive importance sampling of the common noise, so that sampled paths reach the tails.

Half of the paths are left as drawn. On each of the others, the total increment w of one Brownian
motion over one span of time is multiplied by a stretch s, and the Brownian bridge is kept. The span
is the whole horizon, or one part of it if an infinite horizon was truncated.

For a span of duration T, the stretched density over the true one is

    exp((1 − 1 / s²) w² / (2 T)) / s

A path's weight is the true density over that of the whole mixture (the balance heuristic of
multiple importance sampling), which is at most 2. So a weighted mean is unbiased, and is never much
noisier than a plain one, however many noises there are.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, Tensor, like, scaled, total
from mfg_tf.base.errors import Undefined
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.slopes import MeanPaths
from mfg_tf.language.operations import operate


class TailSampler(NamedTuple):
    """The importance sampler. With a `stretch` of 1 it leaves the paths as they are."""

    stretch: Tensor = 2.0
    """With 2 and a single noise, one path in 30 ends over three standard deviations out on a given
    side, in place of one in 740. More reaches further, and spends more paths on rare events."""

    @classmethod
    def within_domain(
        cls, problem: Problem, sample: MeanPaths, margin: float = 2.5
    ) -> "TailSampler":
        """Chooses the largest of three stretches at which the game's formulas are still defined.

        A logarithm of the mean, for example, may not be. The test allows for a whole run going
        `margin` times as far out as the small `sample` does.
        """
        unit_increments = np.ones([sample.means.shape[1], problem.noise.sources])
        for stretch in (cls().stretch, 1.5):
            far = sample.plus(sample.deviations, margin * stretch - 1)
            with contextlib.suppress(Undefined), np.errstate(all="ignore"):
                problem.field(*far)
                problem.noise.shocks(problem.times[-2:-1], far.means[-1], unit_increments, 1.0)
                return cls(stretch)
        return cls(1.0)

    def reach(self, problem: Problem, increments: Tensor) -> tuple[Tensor, Tensor]:
        """Stretches `increments [steps, paths, sources]`, and returns them with their weights."""
        _, paths, sources = increments.shape
        stretch = self.stretch
        spans = _spans(problem)
        noises = problem.noise.own_sources
        # The odd-numbered paths cycle through the game's noises, and then through the spans.
        is_stretched = np.zeros([len(spans), paths, sources])
        turns = np.arange(paths // 2)
        is_stretched[turns // noises % len(spans), 2 * turns + 1, turns % noises] = 1
        widths = spans * problem.grid.widths
        duration = float(widths[0].sum())
        totals = operate("tensordot", like(spans, increments), increments, axes=1)
        added = (stretch - 1) * like(is_stretched, totals) * totals
        exponents = (1 - stretch**-2) * scaled(0.5 / duration, (totals + added) ** 2)
        proportions = like(is_stretched.mean(axis=1, keepdims=True), totals)
        ratios = proportions / stretch * operate("exp", exponents)
        mixture = like(1 - is_stretched.sum() / paths, totals) + total(ratios, (0, 2))
        # Spreading the addition evenly over its span leaves the Brownian bridge unchanged.
        shifts = operate("tensordot", like(widths.T / duration, added), added, axes=1)
        return increments + shifts, 1 / mixture


def _spans(problem: Problem) -> Array:
    """Returns the indicator `[spans, steps]` of each span of time.

    A truncated infinite horizon has several spans, since a population that settles would
    forget a shift that was spread over a longer one.
    """
    count = min(problem.ending.forgetting_spans, problem.head)
    span_of_step = np.arange(problem.steps) // (problem.head // count)
    return np.asarray(span_of_step == np.arange(count)[:, None], float)
