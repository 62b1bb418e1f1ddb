"""Starts training from the feedback of an earlier run, by distillation.

The earlier run may have another kind of model, or other time steps, so its weights cannot be
copied. Instead the population is simulated under the earlier feedback, and the new model is fitted
by least squares to the intercepts on those paths.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import tensorflow as tf

from mfg_tf.euler.walks import carried_over, draw_increments, walk
from mfg_tf.learning.training.adam import STEPS_PER_BLOCK, AdamMoments, MinibatchAdam, cosine_rates
from mfg_tf.learning.training.losses import regression_loss
from mfg_tf.learning.training.replicas import Replicas
from mfg_tf.learning.training.samplers import Setup
from mfg_tf.learning.training.state import State
from mfg_tf.quadratic.terms import Policy


def warm_start(
    setup: Setup, state: State, earlier: Policy, epsilon: float, blocks: int = 4, batches: int = 16
) -> State:
    """Returns `state` with weights that are fitted to the `earlier` feedback.

    The paths are those of this game, with common noise of size `epsilon`, and they fill `batches`
    minibatches. Adam runs for `blocks` blocks of steps. More of either gives a closer fit, which
    matters little, since training goes on from it.
    """
    problem = setup.problem.at_level(epsilon)
    config, model = setup.config, setup.model
    batch = min(config.adam.batch, 256)
    n_paths = batches * batch
    increments = draw_increments(problem, np.random.default_rng(config.seed), n_paths)
    model.write(state.weights)
    policy = carried_over(earlier, model.policy().gain, np.asarray(model.backbone.origin()))
    paths = walk(problem, policy, increments)
    means = tf.constant(paths.means[: problem.head], model.dtype)
    intercepts = tf.constant(paths.intercepts[: problem.head], model.dtype)
    if model.intercept.follows_population:
        inputs = np.asarray(model.backbone.centred(means, setup.fitted_steps), float)
        centres = inputs.mean(axis=1, keepdims=True)
        covariances = (inputs - centres).mT @ (inputs - centres) / inputs.shape[1]
        model.intercept.follow(centres[:, 0], covariances)
    features, targets = model.examples(means, intercepts, setup.fitted_steps)
    bank = {"features": features, "targets": targets, "weights": tf.ones([1, 1], config.dtype)}

    adam = MinibatchAdam(partial(regression_loss, setup), n_paths, batch, Replicas())
    weights = model.read()
    moments = AdamMoments.zeros(weights.trainable)
    n_steps = blocks * STEPS_PER_BLOCK
    rates = config.adam.learning_rate * cosine_rates(np.arange(n_steps), n_steps)
    for block_rates in np.split(rates, blocks):
        weights, moments, _ = adam(weights, moments, bank, block_rates)
    return replace(state, weights=weights, anchor=weights)
