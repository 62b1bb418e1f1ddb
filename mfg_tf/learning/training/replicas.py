"""Synchronous data-parallel training with `tf.distribute`, and reproducible random seeds.

Each device, called a replica, simulates its own share of the paths. The weights are plain tensors.
Every replica updates its own copy of them with the same all-reduced gradient, so no mirrored
variable or distributed optimiser is involved. With one replica, the strategy is bypassed.
"""

import contextlib
import enum
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from mfg_tf.base.arrays import Array, Tensor
from mfg_tf.learning.training.programs import compiled


class Stream(enum.IntEnum):
    """The independent streams of random numbers in a run."""

    BANK = 0
    """The common noise of fictitious play with Girsanov weights. It is drawn once, and every
    iteration reuses that sample, which is called the *bank*."""
    FRESH = 1
    """The common noise of a method that simulates the latest feedback on new paths each time."""
    PLAYERS = 2
    """The initial states and private noise of simulated players."""
    BOX = 3
    """The seeds of the queries to a black box."""


def normal(seed: Tensor, shape: list[int], dtype: str) -> Tensor:
    """Draws standard normals from a stateless `seed`, with the Philox generator on any device."""
    return tf.random.stateless_normal(shape, seed, dtype=dtype, alg="philox")


class Replicas:
    """The devices of a `tf.distribute` strategy, or the default device if none is given."""

    def __init__(self, strategy: Any = None) -> None:
        self.strategy = strategy or tf.distribute.get_strategy()
        self.count = int(self.strategy.num_replicas_in_sync)
        self.is_one_process = not isinstance(strategy, tf.distribute.MultiWorkerMirroredStrategy)
        """Whether all the replicas belong to this process, and none to another worker."""
        self._gather = compiled(self.strategy.gather, xla=False)

    def placement(self) -> contextlib.AbstractContextManager[object]:
        """Returns a context that puts a single replica's work on its strategy's device.

        This is needed because a single replica is run without its strategy.
        """
        with contextlib.suppress(RuntimeError):  # The default strategy names no device.
            if self.count == 1:
                return tf.device(self.strategy.extended.worker_devices[0])
        return contextlib.nullcontext()

    def share(self, paths: int) -> int:
        """Divides a number of `paths` among the replicas, rounding up."""
        return -(-paths // self.count)

    def on_every_replica(
        self, function: Callable[..., Any], *, xla: bool = True
    ) -> Callable[..., Any]:
        """Compiles `function`, so that a call runs on each replica with that replica's values."""
        return self.in_one_graph(compiled(function, xla=xla))

    def in_one_graph(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Wraps `function` in one graph that runs it on all replicas. It may all-reduce."""
        if self.count == 1:
            return function

        def plain_function(*arguments: Any) -> Any:
            # Given a `tf.function`, `strategy.run` traces it again with the loop over the replicas
            # inside, unless it uses XLA and all devices are GPUs. A plain function is simply called
            # for each replica, on any device.
            return function(*arguments)

        return compiled(lambda *arguments: self.strategy.run(plain_function, arguments), xla=False)

    def spread(self, make: Callable[[int], Any]) -> Any:
        """Calls `make` with each replica's index, and puts the tensors on that replica's device."""
        if self.count == 1:
            return make(0)
        devices = self.strategy.extended.worker_devices

        def placed(context: Any) -> Any:
            replica = context.replica_id_in_sync_group
            with tf.device(devices[replica % len(devices)]):
                return tf.nest.map_structure(tf.identity, make(replica))

        return self.strategy.experimental_distribute_values_from_function(placed)

    def seeds(self, seed: int, stream: Stream, *position: int) -> Any:
        """Derives a stateless seed for each replica, for one `position` in a `stream`.

        A position is, for example, the numbers of an iteration and of a set of paths within it. No
        generator keeps any state, so a resumed run draws the same numbers.
        """

        def make(replica: int) -> Tensor:
            sequence = np.random.SeedSequence(seed, spawn_key=(stream, replica, *position))
            # The shift makes the unsigned words fit in int32.
            return tf.constant((sequence.generate_state(2) >> 1).astype(np.int32))

        return self.spread(make)

    def scatter(self, array: Array) -> Any:
        """Splits an `array [steps, paths, …]` by path, and gives each replica its part."""
        return self.spread(
            lambda replica: tf.constant(np.split(array, self.count, axis=1)[replica])
        )

    def gather(self, values: Any) -> Array:
        """Joins the replicas' paths into one array. Every worker must make this call."""
        return np.asarray(values if self.count == 1 else self._gather(values, 1))

    def mean(self, values: Any) -> Tensor:
        """Averages over the replicas on the host. Use it for what is needed once an iteration."""
        return values if self.count == 1 else self.strategy.reduce("MEAN", values, axis=None)

    def agree(self, *numbers: float) -> list[float]:
        """Returns the maximum of each number over the workers, so that all decide alike.

        Every worker must make this call, so it also acts as a barrier.
        """
        if self.is_one_process:
            return list(numbers)
        local = self.spread(lambda _: tf.constant(np.array(numbers, float)[:, None]))
        return [float(largest) for largest in self.gather(local).max(axis=1)]
