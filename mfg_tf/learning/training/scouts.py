"""Paths that restart on the ridges between basins, where small noise never goes.

Where a population splits, the intercept jumps across a ridge, and each side confirms itself: a
displaced ridge is corrected only by paths that start on it. Without them it drifts, and a
population that should split ends up on one side. So under continuation every other path is a
scout, which restarts at a random step where the intercept is steep. It counts from that step on,
when it is a true path of the game.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from mfg_tf.base.arrays import Tensor, like, scaled
from mfg_tf.euler.problem import Problem
from mfg_tf.learning.training.replicas import normal


class Restarts(NamedTuple):
    """Path i is moved to `points[i]` at `steps[i]`, or never if that is −1."""

    steps: Tensor
    points: Tensor
    weights: Tensor
    """`[steps, paths]`, averaging 1."""


@dataclass(frozen=True)
class RestartSampler:
    problem: Problem
    first_noise: float
    """The ε of the first stage."""
    guides: int = 32
    """The ordinary paths around which they are placed, …"""
    reach: float = 1.25
    """… within this many times the `first_noise`, …"""
    candidates: int = 32
    """… each at one of so many points."""
    emphasis: float = 20.0
    """A scout's extra weight at its restart, …"""
    linger: float = 0.05
    """… and the fraction of the horizon over which it fades."""

    def place(
        self,
        intercept: Callable[[Tensor, Tensor], Tensor],
        means: Tensor,
        paths: int,
        epsilon: Tensor,
        seed: Tensor,
    ) -> Restarts:
        """Draws restarts about the guides' `means`, with odds that go as |∇H|."""
        problem, dtype, scouts = self.problem, means.dtype, (paths + 1) // 2
        uniform = partial(tf.random.stateless_uniform, alg="philox")
        seeds = tf.unstack(tf.random.experimental.stateless_split(seed, 4, alg="philox"))
        steps = uniform([scouts], seeds[0], 0, problem.steps, tf.int32)
        centres = tf.gather_nd(means, tf.stack([steps, np.arange(scouts) % means.shape[1]], axis=1))
        widths = like(self.reach * self.first_noise * np.sqrt(problem.times[1:]), means)
        shape = [scouts, self.candidates, problem.dim]
        moves = tf.gather(widths, steps)[:, None, None] * normal(seeds[1], shape, dtype)
        candidates = centres[:, None] + moves
        nudges = scaled(problem.dt**0.5, epsilon) * normal(seeds[2], shape, dtype)
        gaps = intercept(candidates + nudges, steps) - intercept(candidates - nudges, steps)
        clocks = -tf.math.log(uniform(shape[:2], seeds[3], dtype=dtype))
        chosen = tf.argmax(tf.norm(gaps, axis=-1) / clocks, axis=1)
        points = tf.repeat(tf.gather(candidates, chosen, batch_dims=1), 2, axis=0)[:paths]
        is_scout = tf.logical_and(np.arange(paths) % 2 == 0, epsilon > 0)
        steps = tf.where(is_scout, tf.repeat(steps, 2)[:paths], -1)
        return Restarts(steps, points, self._weights(steps, dtype))

    def _weights(self, restarts: Tensor, dtype: Any) -> Tensor:
        since = tf.cast(tf.range(self.problem.steps)[:, None] - restarts, dtype)
        fading = self.emphasis * tf.exp(-tf.abs(since) / (self.linger * self.problem.steps))
        weights = tf.where(since < 0, 0 * fading, 1 + fading * tf.cast(restarts >= 0, dtype))
        return weights / tf.reduce_mean(weights)
