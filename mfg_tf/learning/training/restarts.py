"""Exploring starts: restarts training paths on the boundaries between basins of attraction.

With little common noise, a game may have several basins that the population's mean can fall into.
The intercept H of the feedback then changes steeply across the boundary between two of them, and
ordinary paths almost never visit that boundary. Paths on either side confirm the feedback there, so
only paths that start on a misplaced boundary can correct it. Without them the boundary drifts in
training, and a population that should split between the basins always ends up in the same one.

So when a run uses continuation in the noise, every second path is moved, at a random time step, to
a point where H is steep. Such a path has no weight in the loss before its restart. From then on it
follows the game's true dynamics.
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
    """When and where each path restarts, and the weights that the paths then have in the loss."""

    steps: Tensor
    """The step `[paths]` at which each path restarts, or −1 if it never does."""
    points: Tensor
    """The mean `[paths, dim]` from which it restarts."""
    weights: Tensor
    """The weights `[steps, paths]`, which average 1."""


@dataclass(frozen=True)
class RestartSampler:
    """Draws restarts by resampling: it scatters candidates, and favours those where H is steep."""

    problem: Problem
    first_epsilon: float
    """The size of the common noise in the first stage of continuation, which spans the basins."""
    n_guides: int = 32
    """The number of ordinary paths, called guides, around which the candidates are scattered."""
    scatter: float = 1.25
    """The candidates' standard deviation, in units of `first_epsilon` × √time. A wider scatter
    reaches more distant boundaries, and wastes more candidates."""
    n_candidates: int = 32
    """The candidates for each restart. More of them land closer to a boundary, and each costs two
    evaluations of the model."""
    extra_weight: float = 20.0
    """The weight that is added to a path at its restart. More of it fits the boundary better, at
    the expense of the places where the population really goes."""
    fading_time: float = 0.05
    """The fraction of the time steps over which the extra weight falls by a factor e."""

    def draw(
        self,
        intercept: Callable[[Tensor, Tensor], Tensor],
        guides: Tensor,
        paths: int,
        epsilon: Tensor,
        seed: Tensor,
    ) -> Restarts:
        """Draws a restart for every second one of `paths` paths, unless `epsilon` is zero.

        `intercept(means, steps)` evaluates H, and `guides` are means `[steps + 1, guides, dim]`.
        """
        problem = self.problem
        dtype = guides.dtype
        n_restarts = (paths + 1) // 2
        uniform = partial(tf.random.stateless_uniform, alg="philox")
        seeds = tf.unstack(tf.random.experimental.stateless_split(seed, 4, alg="philox"))
        steps = uniform([n_restarts], seeds[0], 0, problem.steps, tf.int32)
        guide_indices = np.arange(n_restarts) % guides.shape[1]
        centres = tf.gather_nd(guides, tf.stack([steps, guide_indices], axis=1))
        widths = like(self.scatter * self.first_epsilon * np.sqrt(problem.times[1:]), guides)
        shape = [n_restarts, self.n_candidates, problem.dim]
        offsets = tf.gather(widths, steps)[:, None, None] * normal(seeds[1], shape, dtype)
        candidates = centres[:, None] + offsets

        # Steepness is a central difference of H, over a random move of one step's common noise.
        moves = scaled(problem.dt**0.5, epsilon) * normal(seeds[2], shape, dtype)
        differences = intercept(candidates + moves, steps) - intercept(candidates - moves, steps)
        # The Gumbel-max trick picks each candidate with probability proportional to its steepness.
        exponentials = -tf.math.log(uniform(shape[:2], seeds[3], dtype=dtype))
        winners = tf.argmax(tf.norm(differences, axis=-1) / exponentials, axis=1)

        points = tf.repeat(tf.gather(candidates, winners, batch_dims=1), 2, axis=0)[:paths]
        is_restarted = tf.logical_and(np.arange(paths) % 2 == 0, epsilon > 0)
        steps = tf.where(is_restarted, tf.repeat(steps, 2)[:paths], -1)
        return Restarts(steps, points, self._loss_weights(steps, dtype))

    def _loss_weights(self, restart_steps: Tensor, dtype: Any) -> Tensor:
        """Weighs each path by 0 before its restart, and then by 1 plus a fading extra weight."""
        n_steps = self.problem.steps
        elapsed = tf.cast(tf.range(n_steps)[:, None] - restart_steps, dtype)
        extra = self.extra_weight * tf.exp(-tf.abs(elapsed) / (self.fading_time * n_steps))
        weights = tf.where(elapsed < 0, 0 * extra, 1 + extra * tf.cast(restart_steps >= 0, dtype))
        return weights / tf.reduce_mean(weights)
