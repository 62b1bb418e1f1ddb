"""Saving and restoring the whole state of a run."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import tensorflow as tf

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError
from mfg_tf.base.records import Iteration
from mfg_tf.learning.models.model import Feedback, Weights
from mfg_tf.learning.training.adam import Moments
from mfg_tf.learning.training.replicas import Replicas
from mfg_tf.learning.training.schedule import Round
from mfg_tf.learning.training.state import Proxies, State
from mfg_tf.runs.folder import RunFolder

_COUNTERS = ("iteration", "seconds", "pace", "trajectories")


class Checkpoints:
    """Those of a run that trains, in its `folder`."""

    def __init__(
        self, folder: RunFolder, model: Feedback, replicas: Replicas, is_chief: bool
    ) -> None:
        self.folder, self.model, self.replicas, self.is_chief = folder, model, replicas, is_chief

    def save(self, state: State, history: list[Iteration]) -> None:
        """Every worker must call this, since the proxies are gathered from all of them."""
        arrays: dict[str, Any] = {}
        if state.proxies:
            arrays |= {
                f"proxies/{name}": self.replicas.gather(one)
                for name, one in state.proxies._asdict().items()
            }
        if not self.is_chief:
            return
        for role in ("anchor", "weights"):
            self.model.write(getattr(state, role))
            arrays |= {f"{role}/{name}": array for name, array in self.model.arrays().items()}
        arrays |= {
            f"adam/{name}": tensor.numpy() for name, tensor in state.moments._asdict().items()
        }
        counters = {name: getattr(state, name) for name in _COUNTERS}
        course, replicas = asdict(state.round), self.replicas.count
        self.folder.write_checkpoint(arrays, history, **counters, course=course, replicas=replicas)

    def restore(self, warn: Callable[[str], None]) -> tuple[State, list[Iteration]]:
        return self.folder.newest_checkpoint(self._read, warn)

    def _read(self, arrays: dict[str, Array], progress: dict[str, Any]) -> State:
        def weights(role: str) -> Weights:
            self.model.restore({name: arrays[f"{role}/{name}"] for name in self.model.named})
            return self.model.read()

        proxies = None
        if "proxies/means" in arrays:
            if progress["replicas"] != self.replicas.count:
                raise InputError(
                    f"this run's bank of noise is split between {progress['replicas']} device(s), "
                    f"not {self.replicas.count}; continue it on as many"
                )
            proxies = Proxies(
                *(self.replicas.scatter(arrays[f"proxies/{name}"]) for name in Proxies._fields)
            )
        course: dict[str, Any] = {
            key: tuple(value) if isinstance(value, list) else value
            for key, value in progress["course"].items()
        }
        return State(
            weights=weights("weights"),
            moments=Moments(*(tf.constant(arrays[f"adam/{name}"]) for name in Moments._fields)),
            anchor=weights("anchor"),
            proxies=proxies,
            round=Round(**course),
            **{name: progress[name] for name in _COUNTERS},
        )
