"""Prints the gradient on many replicas, and on one device with the same paths.

usage: python -m tests.replica_gradient DEVICES
"""

import json
import sys

import numpy as np

from mfg_tf.cluster.devices import make_strategy
from mfg_tf.config.reading import read_config
from mfg_tf.planning.defaults import make_plan


def main():
    strategy = make_strategy(sys.argv[1])
    import tensorflow as tf

    from mfg_tf.learning.replicas import Replicas
    from mfg_tf.learning.state import Proxies
    from mfg_tf.runs.assembly import make_learner, setup_of

    sizes = {
        "sampling": "weighted",
        "paths": 256,
        "adam.batch": "full",
        "time_steps": 5,
        "gain": "riccati",
    }
    plan = make_plan(read_config("benchmarks/trig2d_k2", sizes))
    setup, rng = setup_of(plan), np.random.default_rng(0)
    many, one = (
        make_learner(setup._replace(replicas=Replicas(each)), plan.parts)
        for each in (strategy, None)
    )
    weights = setup.model.read()
    weights = weights._replace(
        trainable=weights.trainable + 0.1 * rng.standard_normal(weights.trainable.shape)
    )
    noise = many.replicas.gather(many.sampler.noise)
    one.sampler.noise = tf.constant(noise)
    # The second replica's paths are tilted more, so its weights must not be normalised alone.
    means, tilt = (
        rng.standard_normal([6, 256, 2]),
        np.linspace(0, 2, 256)[:, None] * np.ones([5, 1, 2]),
    )
    found = {"correlation": np.corrcoef(noise[:, :128].ravel(), noise[:, 128:].ravel())[0, 1]}
    for name, learner in (("many", many), ("one", one)):
        proxies = Proxies(*(learner.replicas.scatter(x.astype("float32")) for x in (means, tilt)))
        draw = learner.sampler.draw(weights, proxies, learner.sampler.weights(proxies), 2)
        bank = learner.bank(weights, draw)
        found[name] = (
            learner.descent.gradient(weights, bank, tf.constant(0, tf.int64))[1].numpy().tolist()
        )
    many.replicas.agree(0)
    print(json.dumps(found | {"replicas": many.replicas.count}))


if __name__ == "__main__":
    main()
