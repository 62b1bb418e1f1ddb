"""Saving and restoring the whole state of a run that trains.

A checkpoint holds the model's weights, Adam's moments, the state of fictitious play and the place
in the schedule. No random state is saved, because the noise of an iteration follows from the seed
and the iteration's number. A resumed run therefore repeats the numbers of one that never stopped.

A *round* is a run of iterations over which the learning rate falls to 0, and the *anchor* is the
feedback at its start. The *proxies* are fictitious play's running averages on one fixed sample of
noise, which is split between the devices, or *replicas*.
"""

from typing import Any

import tensorflow as tf

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError
from mfg_tf.base.records import Iteration
from mfg_tf.feedbacks.keys import tag
from mfg_tf.learning.models.feedback import Feedback, Weights
from mfg_tf.learning.training.adam import AdamMoments
from mfg_tf.learning.training.replicas import Replicas
from mfg_tf.learning.training.schedule import Round
from mfg_tf.learning.training.state import Proxies, State
from mfg_tf.methods.protocol import Run
from mfg_tf.storage.key_tables import KeyTable

# These keys are part of the run folder's format, so none of them may change. In each `KeyTable`,
# the key on disk is on the left and the Python field on the right. The first four are in the
# checkpoint's progress: the counters, the number of devices, and the round that is under way.
COUNTERS = KeyTable(
    {"iteration": "iteration", "seconds": "seconds", "pace": "pace", "trajectories": "trajectories"}
)
REPLICAS = "replicas"
ROUND = "course"
ROUND_FIELDS = KeyTable(
    {
        "stage": "stage",
        "start": "start",
        "end": "end",
        "changes": "changes",
        "rejections": "rejections",
        "shortfalls": "shortfalls",
        "errors": "errors",
    }
)

# The anchor is the answer as it was when the round began, under the answer's keys with a prefix.
# The proxies are the averages of fictitious play, and are saved only while sampling is weighted.
ANCHOR_PREFIX = "anchor/"
ADAM = KeyTable({"adam/first": "first", "adam/second": "second", "adam/count": "count"})
PROXIES = KeyTable({"proxies/means": "means", "proxies/tilt": "tilt"})


class Checkpoints:
    """Converts the training `State` to and from the checkpoints of a `run`.

    A state holds its weights as unnamed tensors. They pass through the `model` to get their names,
    so both saving and restoring overwrite the model's variables.
    """

    def __init__(self, run: Run, model: Feedback, replicas: Replicas) -> None:
        self.run = run
        self.model = model
        self.replicas = replicas

    def save(self, state: State) -> None:
        """Writes a checkpoint. Every worker must call it, as the proxies are gathered from all."""
        arrays: dict[str, Any] = {}
        if state.proxies:
            for key, shards in PROXIES.entries(state.proxies).items():
                arrays[key] = self.replicas.gather(shards)
        if not self.run.is_chief:
            return
        arrays |= {ANCHOR_PREFIX + key: array for key, array in self._named(state.anchor).items()}
        arrays |= {key: tensor.numpy() for key, tensor in ADAM.entries(state.moments).items()}
        progress = COUNTERS.entries(state) | {
            ROUND: ROUND_FIELDS.entries(state.round),
            REPLICAS: self.replicas.count,
        }
        self.run.save_checkpoint(self._named(state.weights), arrays, **progress)

    def restore(self) -> tuple[State, list[Iteration]]:
        """Returns the state and the history of the newest checkpoint that is not damaged."""
        return self.run.read_checkpoint(self._read_state)

    def _named(self, weights: Weights) -> dict[str, Array]:
        self.model.write(weights)
        return self.model.arrays() | tag("learnt")

    def _read_weights(self, arrays: dict[str, Array], prefix: str = "") -> Weights:
        self.model.restore({name: arrays[prefix + name] for name in self.model.named})
        return self.model.read()

    def _read_proxies(self, arrays: dict[str, Array], saved_replicas: int) -> Proxies | None:
        """Spreads the proxies over the replicas. There are none if sampling was direct."""
        if arrays.keys().isdisjoint(PROXIES.field_of_key):
            return None
        if saved_replicas != self.replicas.count:
            raise InputError(
                f"this run's bank of noise is split between {saved_replicas} device(s), "
                f"not {self.replicas.count}; continue it on as many"
            )
        saved = PROXIES.fields(arrays)
        return Proxies(**{field: self.replicas.scatter(array) for field, array in saved.items()})

    def _read_state(
        self, answer: dict[str, Array], arrays: dict[str, Array], progress: dict[str, Any]
    ) -> State:
        proxies = self._read_proxies(arrays, progress[REPLICAS])
        round_fields: dict[str, Any] = {
            field: tuple(value) if isinstance(value, list) else value  # JSON has no tuples.
            for field, value in ROUND_FIELDS.fields(progress[ROUND]).items()
        }
        moments = {field: tf.constant(array) for field, array in ADAM.fields(arrays).items()}
        return State(
            weights=self._read_weights(answer),
            moments=AdamMoments(**moments),
            anchor=self._read_weights(arrays, ANCHOR_PREFIX),
            proxies=proxies,
            round=Round(**round_fields),
            **COUNTERS.fields(progress),
        )
