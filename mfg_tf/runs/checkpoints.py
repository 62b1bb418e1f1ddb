"""Saving and restoring the whole state of a run."""

import json
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import tensorflow as tf

from mfg_tf.arrays import Array
from mfg_tf.errors import InputError
from mfg_tf.files import DAMAGE, read_arrays, write_arrays
from mfg_tf.learning.models.model import Feedback, Weights
from mfg_tf.learning.training.adam import Moments
from mfg_tf.learning.training.replicas import Replicas
from mfg_tf.learning.training.schedule import Round
from mfg_tf.learning.training.state import Proxies, State
from mfg_tf.records import Iteration
from mfg_tf.runs.folder import RunFolder

T = TypeVar("T")

_KEPT = 3
_COUNTERS = ("iteration", "seconds", "pace", "trajectories")


class Checkpoints:
    """The files `checkpoints/000123.npz` of a run's `folder`, each named for its iteration."""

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
        progress = {name: getattr(state, name) for name in _COUNTERS} | {
            "course": asdict(state.round),
            "replicas": self.replicas.count,
            "history": [vars(record) for record in history],
        }
        arrays["progress"] = np.frombuffer(json.dumps(progress).encode(), np.uint8)
        write_arrays(self.folder.checkpoints / f"{state.iteration:06}.npz", arrays)
        files = self.folder.checkpoint_files()
        earlier = [file for file in files if int(file.stem) <= state.iteration]
        for file in earlier[:-_KEPT]:
            file.unlink()

    def restore(self, warn: Callable[[str], None]) -> tuple[State, list[Iteration]]:
        return _newest(self.folder, self._read, warn)

    def _read(self, file: Path) -> tuple[State, list[Iteration]]:
        arrays = read_arrays(file)
        progress = json.loads(arrays["progress"].tobytes())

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
        state = State(
            weights=weights("weights"),
            moments=Moments(*(tf.constant(arrays[f"adam/{name}"]) for name in Moments._fields)),
            anchor=weights("anchor"),
            proxies=proxies,
            round=Round(**course),
            **{name: progress[name] for name in _COUNTERS},
        )
        return state, [Iteration(**record) for record in progress["history"]]


def last_results(folder: RunFolder) -> tuple[dict[str, Array], list[Iteration]]:
    """What `feedback.npz` and `history.json` hold, from the newest checkpoint that is whole."""

    def read(file: Path) -> tuple[dict[str, Array], list[Iteration]]:
        arrays = read_arrays(file)
        history = json.loads(arrays["progress"].tobytes())["history"]
        weights = {
            name.removeprefix("weights/"): one
            for name, one in arrays.items()
            if name.startswith("weights/")
        }
        return weights, [Iteration(**record) for record in history]

    return _newest(folder, read, lambda _: None)


def _newest(folder: RunFolder, read: Callable[[Path], T], warn: Callable[[str], None]) -> T:
    """A damaged file stays until the run writes over it."""
    for file in reversed(folder.checkpoint_files()):
        try:
            return read(file)
        except InputError:
            raise
        except DAMAGE:
            warn(f"the checkpoint {file} is damaged; falling back to the one before")
    keep = f", with start_from: {folder.path} to keep what was learnt" * bool(folder.results())
    raise InputError(
        f"{folder.checkpoints} holds no whole checkpoint; choose another workdir{keep}"
    )
