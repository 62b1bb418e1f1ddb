"""Prints the gradient on many replicas and on one device with the same paths, and where it ran.

usage: python -m tests.support.replica_gradient DEVICES
"""

import json
import sys

import numpy as np

from mfg_tf.cluster.devices import Devices
from mfg_tf.config.reading import read_config
from mfg_tf.learning.planning.defaults import make_plan


def short(device):
    return device.rpartition("device:")[2]


def operations(graphs):
    """The kinds of operation that ran on each device."""
    found = {}
    for graph in graphs:
        for node in graph.node:
            is_xla = node.attr["_XlaMustCompile"].b
            found.setdefault(short(node.device), []).append("XLA" if is_xla else node.op)
    return found


def main():
    strategy = Devices(sys.argv[1]).strategy()
    import tensorflow as tf
    from tensorflow.python.eager import context

    from mfg_tf.learning.training.adam import FIRST_DECAY, AdamMoments
    from mfg_tf.learning.training.loop import make_learner, make_setup
    from mfg_tf.learning.training.replicas import Replicas
    from mfg_tf.learning.training.state import Proxies

    sizes = {
        "sampling": "weighted",
        "paths": 256,
        "adam.batch": "full",
        "time_steps": 5,
        "gain": "riccati",
    }
    plan = make_plan(read_config("benchmarks/trig2d_k2", sizes))
    setup, rng = make_setup(plan), np.random.default_rng(0)
    many, single = (
        make_learner(setup._replace(replicas=Replicas(each)), plan.parts)
        for each in (strategy, None)
    )
    weights = setup.model.read()
    weights = weights._replace(
        trainable=weights.trainable + 0.1 * rng.standard_normal(weights.trainable.shape)
    )
    noise = many.replicas.gather(many.sampler.noise)
    single.sampler.noise = tf.constant(noise)
    # The second replica's paths are tilted more, so its weights must not be normalised alone.
    means, tilt = (
        rng.standard_normal([6, 256, 2]),
        np.linspace(0, 2, 256)[:, None] * np.ones([5, 1, 2]),
    )
    found = {"correlation": np.corrcoef(noise[:, :128].ravel(), noise[:, 128:].ravel())[0, 1]}
    for name, learner in (("many", many), ("one", single)):
        proxies = Proxies(*(learner.replicas.scatter(x.astype("float32")) for x in (means, tilt)))
        draw = learner.sampler.draw(weights, proxies, learner.sampler.girsanov_weights(proxies), 2)
        with context.collect_graphs() as preparing:
            bank = learner.bank(weights, draw)
        with context.collect_graphs() as stepping:
            moments = learner.descent(weights, AdamMoments.zeros(weights.trainable), bank, [0.01])[
                1
            ]
        found[name] = (moments.first / (1 - FIRST_DECAY)).numpy().tolist()
        if learner is many:
            values = [proxies.means, learner.sampler.noise, bank["targets"]]
            found["held on"] = [
                [
                    short(shard.backing_device)
                    for shard in strategy.experimental_local_results(value)
                ]
                for value in values
            ]
            found["prepared by"], found["stepped by"] = map(operations, (preparing, stepping))
    many.replicas.agree(0)
    print(json.dumps(found | {"replicas": many.replicas.count}))


if __name__ == "__main__":
    main()
