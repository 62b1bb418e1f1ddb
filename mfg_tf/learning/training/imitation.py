"""Starting from an earlier feedback, whatever its model or its time steps."""

from dataclasses import replace
from functools import partial

import numpy as np
import tensorflow as tf

from mfg_tf.euler.walks import carried_over, draw_increments, walk
from mfg_tf.learning.training.adam import BLOCK, Descent, Moments, cosine_rates
from mfg_tf.learning.training.losses import misfit
from mfg_tf.learning.training.replicas import Replicas
from mfg_tf.learning.training.samplers import Setup
from mfg_tf.learning.training.state import State
from mfg_tf.quadratic.terms import Policy


def imitate(
    setup: Setup, state: State, earlier: Policy, epsilon: float, blocks: int = 4, batches: int = 16
) -> State:
    """Fits the intercept to that of `earlier`, on the paths that it would cause in this game."""
    problem, config, model = setup.problem.at_level(epsilon), setup.config, setup.model
    batch = min(config.adam.batch, 256)
    count = batches * batch
    increments = draw_increments(problem, np.random.default_rng(config.seed), count)
    model.write(state.weights)
    policy = carried_over(earlier, model.policy().gain, np.asarray(model.backbone.origin()))
    paths = walk(problem, policy, increments)
    means, targets = (tf.constant(one[: problem.head], model.dtype) for one in paths[:2])
    if model.intercept.follows_population:
        inputs = np.asarray(model.backbone.centred(means, setup.fitted), float)
        centres = inputs.mean(axis=1, keepdims=True)
        covariances = (inputs - centres).mT @ (inputs - centres) / inputs.shape[1]
        model.intercept.follow(centres[:, 0], covariances)
    codes, targets = model.examples(means, targets, setup.fitted)
    bank = {"codes": codes, "targets": targets, "weights": tf.ones([1, 1], config.dtype)}
    descent = Descent(partial(misfit, setup), count, batch, Replicas())
    weights, total = model.read(), blocks * BLOCK
    moments = Moments.zeros(weights.trainable)
    rates = config.adam.learning_rate * cosine_rates(np.arange(total), total)
    for block in np.split(rates, blocks):
        weights, moments, _ = descent(weights, moments, bank, block)
    return replace(state, weights=weights, anchor=weights)
