"""Paths that restart on the ridges between basins, where small noise never goes.

Where a population splits, the intercept jumps across a ridge, and each side confirms itself: a
displaced ridge is corrected only by paths that start on it. Without them it drifts, and a
population that should split ends up on one side. So under continuation every other path is a
scout, which restarts at a random step where the intercept is steep. It counts from that step on,
when it is a true path of the game.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from mfg_tf.arrays import Tensor, like, scaled
from mfg_tf.game.problem import Problem
from mfg_tf.learning.training.replicas import normal

_CANDIDATES = 32
_EMPHASIS, _LINGER = 20, 0.05
"""A scout's extra weight at its restart, and the fraction of the horizon over which it fades."""


class Restarts(NamedTuple):
    """Path i is moved to `points[i]` at `steps[i]`, or never if that is −1."""

    steps: Tensor
    points: Tensor

    def weights(self, steps: int) -> Tensor:
        """`[steps, paths]`, averaging 1."""
        since = tf.cast(tf.range(steps)[:, None] - self.steps, self.points.dtype)
        fading = _EMPHASIS * tf.exp(-tf.abs(since) / (_LINGER * steps))
        weights = tf.where(
            since < 0, 0 * fading, 1 + fading * tf.cast(self.steps >= 0, since.dtype)
        )
        return weights / tf.reduce_mean(weights)


def place_scouts(
    problem: Problem,
    intercept: Callable[[Tensor, Tensor], Tensor],
    means: Tensor,
    paths: int,
    reach: float,
    epsilon: Tensor,
    seed: Tensor,
) -> Restarts:
    """Draws restarts within noise `reach` of some sample `means`, with odds that go as |∇H|."""
    dtype, scouts = means.dtype, (paths + 1) // 2
    seeds = tf.unstack(tf.random.experimental.stateless_split(seed, 4, alg="philox"))
    steps = tf.random.stateless_uniform(
        [scouts], seeds[0], 0, problem.steps, tf.int32, alg="philox"
    )
    centres = tf.gather_nd(means, tf.stack([steps, np.arange(scouts) % means.shape[1]], axis=1))
    widths = tf.gather(like(reach * np.sqrt(problem.times[1:]), means), steps)
    shape = [scouts, _CANDIDATES, problem.dim]
    candidates = centres[:, None] + widths[:, None, None] * normal(seeds[1], shape, dtype)
    nudges = scaled(problem.dt**0.5, epsilon) * normal(seeds[2], shape, dtype)
    slopes = tf.norm(
        intercept(candidates + nudges, steps) - intercept(candidates - nudges, steps), axis=-1
    )
    clocks = -tf.math.log(
        tf.random.stateless_uniform(shape[:2], seeds[3], dtype=dtype, alg="philox")
    )
    points = tf.gather(candidates, tf.argmax(slopes / clocks, axis=1), batch_dims=1)
    is_scout = tf.logical_and(np.arange(paths) % 2 == 0, epsilon > 0)
    return Restarts(
        tf.where(is_scout, tf.repeat(steps, 2)[:paths], -1), tf.repeat(points, 2, axis=0)[:paths]
    )
