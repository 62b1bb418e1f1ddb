"""Starting from an earlier feedback, whatever its model or its time steps."""

from dataclasses import replace

import numpy as np
import tensorflow as tf

from mfg_tf.arrays import Array
from mfg_tf.game.model import Policy, common_shocks, walk
from mfg_tf.learning.adam import Descent, Moments, cosine_rates
from mfg_tf.learning.learner import Learner
from mfg_tf.learning.losses import ExpandedCost
from mfg_tf.learning.replicas import Replicas
from mfg_tf.learning.schedule import noise_levels
from mfg_tf.learning.state import State

_BLOCKS, _STEPS_A_BLOCK, _BATCHES = 4, 256, 16


def imitate(learner: Learner, state: State, earlier: Policy) -> State:
    """Fits the intercept to that of `earlier`, on the paths that it would cause in this game."""
    problem, config, model = learner.problem, learner.config, learner.model

    def intercept(step: int, means: Array) -> Array:
        return earlier.intercept(step * len(earlier.gain) // problem.steps, means)

    first_stage = replace(problem, epsilon=noise_levels(config, problem.epsilon)[0])
    batch = min(config.adam.batch, 256)
    shocks = common_shocks(first_stage, np.random.default_rng(config.seed), _BATCHES * batch)
    model.write(state.weights)
    means, targets = walk(problem, Policy(model.policy().gain, intercept), shocks)
    if model.intercept.follows_population:
        centres = means[:-1].mean(axis=1, keepdims=True)
        model.intercept.follow(
            centres[:, 0], (means[:-1] - centres).mT @ (means[:-1] - centres) / shocks.shape[1]
        )
    bank = {
        "codes": model.intercept.encode(
            tf.constant(means[:-1], config.dtype), np.arange(problem.steps)
        ),
        "targets": tf.constant(targets, config.dtype),
        "weights": tf.ones([1, 1], config.dtype),
    }
    loss = ExpandedCost(problem, config, model, learner.source)
    descent = Descent(loss, _BATCHES * batch, batch, Replicas())
    weights, moments, total = (
        model.read(),
        Moments.zeros(state.weights.trainable),
        _BLOCKS * _STEPS_A_BLOCK,
    )
    for rates in np.split(
        config.adam.learning_rate * cosine_rates(np.arange(total), total), _BLOCKS
    ):
        weights, moments, _ = descent(weights, moments, bank, rates)
    return replace(state, weights=weights, anchor=weights)
