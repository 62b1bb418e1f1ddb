"""The players on each path: one who stands for infinitely many, or a sample of particles."""

import numpy as np
import tensorflow as tf

from mfg_tf.base.arrays import Tensor, apply
from mfg_tf.config.schema import Resolved
from mfg_tf.euler.problem import Problem
from mfg_tf.learning.training.replicas import Replicas, Stream, normal


def draw_players(
    problem: Problem, config: Resolved, replicas: Replicas, paths: int, *position: int
) -> Tensor:
    """Starts, then private shocks Σ √Δ ζ: `[steps + 1, paths or 1, players, dim]`.

    The exact population has one player, who starts at the mean and has no private noise.
    """
    if config.population == "exact":
        mean_player = np.zeros([problem.steps + 1, 1, 1, problem.dim], config.dtype)
        mean_player[0] = problem.initial.mean
        return tf.constant(mean_player)
    is_shared = config.private_noise == "shared"
    shape = [1 if is_shared else replicas.share(paths), config.players, problem.dim]

    def draw(replica: int) -> Tensor:
        key = (Stream.PLAYERS, 0 if is_shared else replica, *position)
        seeds = np.random.SeedSequence(config.seed, spawn_key=key).generate_state(4) >> 1
        first, second = seeds.astype(np.int32).reshape(2, 2)
        starts = tf.cast(problem.initial.sample(shape[0] * shape[1], first), config.dtype)
        Sigma, sources = problem.operators.Sigma[:, None], problem.matrices.Sigma.shape[-1]
        noise = normal(second, [problem.steps, *shape[:2], sources], config.dtype)
        shocks = apply(problem.dt**0.5 * Sigma, noise)
        return tf.concat([tf.reshape(starts, [1, *shape]), shocks], axis=0)

    return replicas.spread(draw)
