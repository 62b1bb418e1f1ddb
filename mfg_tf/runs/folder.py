"""The run folder. docs/runs.md describes its format."""

import json
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError
from mfg_tf.base.records import Iteration
from mfg_tf.config.reading import read_saved_config
from mfg_tf.config.schema import Config
from mfg_tf.config.writing import config_files
from mfg_tf.euler.problem import Problem
from mfg_tf.runs import keys
from mfg_tf.runs.upgrade import (
    RECOGNISERS,
    upgrade_answer,
    upgrade_manifest,
    upgrade_progress,
    upgrade_record,
)
from mfg_tf.storage.files import (
    DAMAGE,
    OutputFolder,
    json_bytes,
    read_arrays,
    save_arrays,
)

FORMAT_VERSION = 4
REPORT, MEAN_PATH, EVENTS = "report.html", "mean_path.csv", "tensorboard"
_KEPT_CHECKPOINTS = 3
T = TypeVar("T")
_SUMMARY_KEYS = {"status", "iterations", "advice"}


class _Damaged(InputError):
    pass


class RunFolder:
    """A run's files. Its state is `run.json`, `config.yaml`, the results and the checkpoints.

    The state is rebuilt if it is damaged, and what was in its place is set aside. Under any other
    name, a file that mfg_tf did not write is refused.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.output = OutputFolder(path, recognisers=RECOGNISERS)
        self.manifest_file = path / "run.json"
        self.config_file = path / "config.yaml"
        self.summary_file = path / "summary.json"
        self.history_file = path / "history.json"
        self.feedback_file = path / "feedback.npz"
        self.report_file = path / REPORT
        self.checkpoints = path / "checkpoints"

    def manifest(self) -> dict[str, Any] | None:
        """What identifies the run, or None if the folder holds none."""
        manifest = self._versioned(self.manifest_file)
        return manifest and upgrade_manifest(manifest, self.config)

    def summary(self) -> dict[str, Any]:
        """Empty if it is missing or damaged, since it can be made again."""
        try:
            summary = self._versioned(self.summary_file) or {}
        except _Damaged:
            return {}
        return summary if summary.keys() >= _SUMMARY_KEYS else {}

    def results(self) -> tuple[dict[str, Array], list[Iteration]] | None:
        """The feedback's arrays and the history, unless either is missing or damaged."""
        try:
            records = map(upgrade_record, json.loads(self.history_file.read_bytes()))
            return upgrade_answer(read_arrays(self.feedback_file)), _read_history(records)
        except (*DAMAGE, TypeError):
            return None

    def checkpoint_files(self) -> list[Path]:
        """Oldest first. A file of any other name, such as someone's copy, is left alone."""
        files = (one for one in self.checkpoints.glob("*.npz") if one.stem.isdecimal())
        return sorted(filter(Path.is_file, files), key=lambda file: int(file.stem))

    def write_checkpoint(
        self, arrays: Mapping[str, Any], history: list[Iteration], **progress: Any
    ) -> None:
        """`checkpoints/000123.npz` is named for its iteration."""
        text = json.dumps(
            progress | {keys.HISTORY: [keys.ITERATION.entries(record) for record in history]}
        )
        progress_bytes = np.frombuffer(text.encode(), np.uint8)
        name = f"checkpoints/{len(history):06}.npz"
        with self.output.replacing(name, set_aside=True) as stream:
            save_arrays(stream, {**arrays, keys.PROGRESS: progress_bytes})
        earlier = [file for file in self.checkpoint_files() if int(file.stem) <= len(history)]
        for file in earlier[:-_KEPT_CHECKPOINTS]:
            self.output.remove(f"checkpoints/{file.name}")

    def write_summary(self, summary: dict[str, Any]) -> None:
        self.output.write(self.summary_file.name, json_bytes(summary), set_aside=True)

    def write_results(self, arrays: Mapping[str, Array], history: list[Iteration]) -> None:
        with self.output.replacing(self.feedback_file.name, set_aside=True) as stream:
            save_arrays(stream, arrays)
        records = json_bytes([keys.ITERATION.entries(record) for record in history])
        self.output.write(self.history_file.name, records, set_aside=True)

    def newest_checkpoint(
        self,
        read: Callable[[dict[str, Array], dict[str, Any]], T],
        warn: Callable[[str], None] = lambda _: None,
    ) -> tuple[T, list[Iteration]]:
        """What is `read` from its arrays and progress. A damaged one stays until written over."""
        for file in reversed(self.checkpoint_files()):
            try:
                arrays = read_arrays(file)
                progress = upgrade_progress(json.loads(arrays[keys.PROGRESS].tobytes()))
                return read(arrays, progress), _read_history(progress[keys.HISTORY])
            except InputError:
                raise
            except DAMAGE:
                warn(f"the checkpoint {file} is damaged; falling back to the one before")
        keep = f", with start_from: {self.path} to keep what was learnt" * bool(self.results())
        raise InputError(
            f"{self.checkpoints} holds no whole checkpoint; choose another workdir{keep}"
        )

    def last_results(self) -> tuple[dict[str, Array], list[Iteration]]:
        """What `results` gives, from the newest checkpoint that is whole."""
        return self.newest_checkpoint(
            lambda arrays, _: upgrade_answer(
                {
                    name.removeprefix(keys.WEIGHTS_PREFIX): one
                    for name, one in arrays.items()
                    if name.startswith(keys.WEIGHTS_PREFIX)
                }
            )
        )

    def has_model(self) -> bool:
        return self.feedback_file.exists() or bool(self.checkpoint_files())

    def config(self, *, trusted: bool = False) -> Config:
        return read_saved_config(self.config_file, trusted=trusted)

    def _versioned(self, file: Path) -> dict[str, Any] | None:
        if not file.is_file():
            return None
        try:
            data: dict[str, Any] = json.loads(file.read_bytes())
            is_newer = data["format_version"] > FORMAT_VERSION
        except (*DAMAGE, TypeError):
            raise _Damaged(f"{file} is damaged, or was not written by mfg_tf") from None
        if is_newer:
            raise InputError(
                f"{self.path} has the newer format {data['format_version']}, and this mfg_tf "
                f"reads up to {FORMAT_VERSION}; upgrade mfg_tf"
            )
        return data

    @property
    def _state_names(self) -> list[str]:
        files = self.manifest_file, self.config_file, self.summary_file, self.history_file
        return [file.name for file in (*files, self.feedback_file)]

    def check_vacant(self) -> None:
        """Refuses a folder with no run in it, if it has anything under a name that runs use."""
        for name in (*self._state_names, self.checkpoints.name, EVENTS, REPORT, MEAN_PATH):
            if os.path.lexists(self.path / name):
                raise InputError(
                    f"{self.path / name} exists and belongs to no run; choose another workdir"
                )

    def check_writable(self, config: Config, problem: Problem) -> None:
        """Refuses to start work that would end by replacing a file of the user's."""
        in_subfolders = ["checkpoints/000000.npz", f"{EVENTS}/events"]  # Neither may be a file.
        self.output.check([*self._state_names, *in_subfolders], set_aside=True)
        if config.report:
            self.output.check([REPORT])
        if not problem.form.has_random_mean:
            self.output.check([MEAN_PATH])
        if self.path.is_dir():
            self._config_changes(config)

    def establish(self, manifest: dict[str, Any], config: Config) -> None:
        """Writes the manifest, which claims the folder, and then the config with its inputs."""
        changes = self._config_changes(config)
        manifest = manifest | {"format_version": FORMAT_VERSION}
        self.output.write(self.manifest_file.name, json_bytes(manifest), set_aside=True)
        for name, data in changes.items():
            self.output.write(name, data, set_aside=True)

    def _config_changes(self, config: Config) -> dict[str, bytes]:
        """The files of `config` that the folder lacks. It raises if an input may not be written.

        An input that is already there is left as it is. It may be the user's own module.
        """
        changes = {
            name: data
            for name, data in config_files(config).items()
            if not (self.path / name).is_file() or (self.path / name).read_bytes() != data
        }
        config_name = self.config_file.name
        # With no ledger, an input that the run once copied cannot be told from a user's file.
        lacks_ledger = self.config_file.exists() and not self.output.recorded_digests(config_name)
        inputs = [name for name in changes if name != config_name]
        self.output.check(inputs, set_aside=lacks_ledger)
        return changes


def _read_history(records: Iterable[dict[str, Any]]) -> list[Iteration]:
    return [Iteration(**keys.ITERATION.fields(record)) for record in records]


def grid_facts(problem: Problem) -> dict[str, Any]:
    """What planning found, and a config does not say."""
    form, near = problem.form, problem.form.settles_near
    facts: dict[str, Any] = {"is_affine": form.is_affine, "time_steps": problem.steps}
    if not problem.grid.is_even:
        facts["times"] = problem.times.tolist()
    window = {"window": form.horizon, "settles_near": None if near is None else near.tolist()}
    return facts | window if form.has_infinite_horizon else facts


def start_manifest(problem: Problem) -> bytes:
    """The `run.json` of an equilibrium that another run starts from, and keeps in its folder."""
    return json.dumps(grid_facts(problem) | {"format_version": FORMAT_VERSION}).encode()
