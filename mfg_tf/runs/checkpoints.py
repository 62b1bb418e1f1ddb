"""Saving and restoring the whole state of a run that trains.

A checkpoint holds the model's weights, Adam's moments, the state of fictitious play and the place
in the schedule. No random state is saved, because the noise of an iteration follows from the seed
and the iteration's number. A resumed run therefore repeats the numbers of one that never stopped.
"""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError
from mfg_tf.base.records import Iteration
from mfg_tf.feedbacks.keys import tag
from mfg_tf.learning.models.model import Feedback, Weights
from mfg_tf.learning.training.adam import AdamMoments
from mfg_tf.learning.training.replicas import Replicas
from mfg_tf.learning.training.schedule import Round
from mfg_tf.learning.training.state import Proxies, State
from mfg_tf.runs import keys
from mfg_tf.runs.folder import RunFolder


class Checkpoints:
    """Converts the training `State` to and from the checkpoints of a run's `folder`.

    A state holds its weights as unnamed tensors. They pass through the `model` to get their names,
    so both saving and restoring overwrite the model's variables.
    """

    def __init__(
        self, folder: RunFolder, model: Feedback, replicas: Replicas, is_chief: bool
    ) -> None:
        self.folder = folder
        self.model = model
        self.replicas = replicas
        self.is_chief = is_chief

    def save(self, state: State, history: list[Iteration]) -> None:
        """Writes a checkpoint. Every worker must call it, as the proxies are gathered from all."""
        arrays: dict[str, Any] = {}
        if state.proxies:
            for key, shards in keys.PROXIES.entries(state.proxies).items():
                arrays[key] = self.replicas.gather(shards)
        if not self.is_chief:
            return
        arrays |= self._named_arrays(keys.ANCHOR_PREFIX, state.anchor)
        arrays |= self._named_arrays(keys.WEIGHTS_PREFIX, state.weights)
        arrays |= {key: tensor.numpy() for key, tensor in keys.ADAM.entries(state.moments).items()}
        progress = keys.COUNTERS.entries(state) | {
            keys.ROUND: keys.ROUND_FIELDS.entries(state.round),
            keys.REPLICAS: self.replicas.count,
        }
        self.folder.write_checkpoint(arrays, history, **progress)

    def restore(self, warn: Callable[[str], None]) -> tuple[State, list[Iteration]]:
        """Returns the state and the history of the newest checkpoint that is not damaged."""
        return self.folder.newest_checkpoint(self._read_state, warn)

    def _named_arrays(self, prefix: str, weights: Weights) -> dict[str, Array]:
        self.model.write(weights)
        answer = self.model.arrays() | tag("learnt")
        return {prefix + name: array for name, array in answer.items()}

    def _read_weights(self, prefix: str, arrays: dict[str, Array]) -> Weights:
        self.model.restore({name: arrays[prefix + name] for name in self.model.named})
        return self.model.read()

    def _read_proxies(self, arrays: dict[str, Array], saved_replicas: int) -> Proxies | None:
        """Spreads the proxies over the replicas. There are none if sampling was direct."""
        if arrays.keys().isdisjoint(keys.PROXIES.field_of_key):
            return None
        if saved_replicas != self.replicas.count:
            raise InputError(
                f"this run's bank of noise is split between {saved_replicas} device(s), "
                f"not {self.replicas.count}; continue it on as many"
            )
        saved = keys.PROXIES.fields(arrays)
        return Proxies(**{field: self.replicas.scatter(array) for field, array in saved.items()})

    def _read_state(self, arrays: dict[str, Array], progress: dict[str, Any]) -> State:
        proxies = self._read_proxies(arrays, progress[keys.REPLICAS])
        round_fields: dict[str, Any] = {
            field: tuple(value) if isinstance(value, list) else value  # JSON has no tuples.
            for field, value in keys.ROUND_FIELDS.fields(progress[keys.ROUND]).items()
        }
        moments = {field: tf.constant(array) for field, array in keys.ADAM.fields(arrays).items()}
        return State(
            weights=self._read_weights(keys.WEIGHTS_PREFIX, arrays),
            moments=AdamMoments(**moments),
            anchor=self._read_weights(keys.ANCHOR_PREFIX, arrays),
            proxies=proxies,
            round=Round(**round_fields),
            **keys.COUNTERS.fields(progress),
        )
