"""Splitting paths between devices with `tf.distribute`.

Only paths are split. The weights are plain tensors, of which every replica moves its own copy by
the same all-reduced gradient, so no mirrored variable or distributed optimiser is involved.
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
    """The independent uses of noise within a run."""

    BANK = 0
    FRESH = 1
    PLAYERS = 2
    BOX = 3


def normal(seed: Tensor, shape: list[int], dtype: str) -> Tensor:
    return tf.random.stateless_normal(shape, seed, dtype=dtype, alg="philox")


class Replicas:
    """The devices of a `strategy`, or the one default device."""

    def __init__(self, strategy: Any = None) -> None:
        self.strategy = strategy or tf.distribute.get_strategy()
        self.count = int(self.strategy.num_replicas_in_sync)
        self.is_one_process = not isinstance(strategy, tf.distribute.MultiWorkerMirroredStrategy)
        self._gather = compiled(self.strategy.gather, xla=False)

    def placement(self) -> contextlib.AbstractContextManager[object]:
        """A lone replica is run without its strategy, so this puts it on that one's device."""
        with contextlib.suppress(RuntimeError):  # The default strategy names no device.
            if self.count == 1:
                return tf.device(self.strategy.extended.worker_devices[0])
        return contextlib.nullcontext()

    def share(self, paths: int) -> int:
        """How many of `paths` one replica takes."""
        return -(-paths // self.count)

    def each(self, function: Callable[..., Any], *, xla: bool = True) -> Callable[..., Any]:
        """`function`, compiled, to be run on every replica with that replica's values."""
        return self.together(compiled(function, xla=xla))

    def together(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function`, run on every replica in one graph. It may call `all_mean`."""
        if self.count == 1:
            return function

        def own(*arguments: Any) -> Any:
            # Given a `tf.function`, `run` takes one path on GPUs and another elsewhere.
            return function(*arguments)

        return compiled(lambda *arguments: self.strategy.run(own, arguments), xla=False)

    def spread(self, make: Callable[[int], Any]) -> Any:
        """The tensors `make(replica)`, each on its replica's device."""
        if self.count == 1:
            return make(0)
        devices = self.strategy.extended.worker_devices

        def placed(context: Any) -> Any:
            replica = context.replica_id_in_sync_group
            with tf.device(devices[replica % len(devices)]):
                return tf.nest.map_structure(tf.identity, make(replica))

        return self.strategy.experimental_distribute_values_from_function(placed)

    def first(self, values: Any) -> Any:
        """This process's first copy of tensors that are the same on every replica."""
        return values if self.count == 1 else self.strategy.experimental_local_results(values)[0]

    def seeds(self, seed: int, stream: Stream, *position: int) -> Any:
        """A stateless seed for each replica. The run's seed and position are its random state."""

        def make(replica: int) -> Tensor:
            sequence = np.random.SeedSequence(seed, spawn_key=(stream, replica, *position))
            return tf.constant((sequence.generate_state(2) >> 1).astype(np.int32))

        return self.spread(make)

    def scatter(self, array: Array) -> Any:
        """`[steps, paths, …]`, split by path."""
        return self.spread(
            lambda replica: tf.constant(np.split(array, self.count, axis=1)[replica])
        )

    def gather(self, values: Any) -> Array:
        """Undoes `scatter`. Every worker must call it."""
        return np.asarray(values if self.count == 1 else self._gather(values, 1))

    def mean(self, values: Any) -> Tensor:
        """On the host, for what is needed once an iteration."""
        return values if self.count == 1 else self.strategy.reduce("MEAN", values, axis=None)

    def all_mean(self, own: Tensor) -> Tensor:
        """Inside `together`: the mean over the replicas, by an all-reduce among their devices."""
        if self.count == 1:
            return own
        return tf.distribute.get_replica_context().all_reduce("MEAN", own)

    def agree(self, *numbers: float) -> list[float]:
        """The largest of each number over the workers, so that all take the same decision."""
        if self.is_one_process:
            return list(numbers)
        mine = self.spread(lambda _: tf.constant(np.array(numbers, float)[:, None]))
        return [float(largest) for largest in self.gather(mine).max(axis=1)]
