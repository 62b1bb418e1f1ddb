"""Reading and writing the files of a run folder. docs/runs.md describes the format.

    run.json                      The *manifest*, which identifies the run and claims the folder.
    config.yaml, inputs/          The resolved config, and the files that it names.
    feedback.npz, history.json    The *results*: the answer's arrays, and each iteration's record.
    summary.json                  The status and the verdict.
    checkpoints/                  The last few states, from which the results can be rebuilt.

Whatever is read from a folder of an older format is upgraded in memory, by `mfg_tf.runs.upgrade`.
"""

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
from mfg_tf.model.game import Model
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
from mfg_tf.storage.key_tables import KeyTable

FORMAT_VERSION = 4
REPORT = "report.html"
MEAN_PATH = "mean_path.csv"
EVENTS = "tensorboard"
_KEPT_CHECKPOINTS = 3
"""More checkpoints would survive more damage, and take more room."""
_REQUIRED_SUMMARY_KEYS = {"status", "iterations", "advice"}
T = TypeVar("T")

# These keys are part of the format, so none of them may change. The key on disk is on the left, and
# the Python field on the right. A method names the arrays of its answer itself.
ITERATION = KeyTable(
    {
        "number": "number",
        "planned": "planned",
        "stage": "stage",
        "epsilon": "epsilon",
        "sampling": "sampling",
        "loss": "loss",
        "cost": "cost",
        "effective_sample_size": "effective_sample_size",
        "change": "change",
        "mean_gap": "mean_gap",
        "seconds": "seconds",
        "trajectories": "trajectories",
        "error": "error",
        "relative_error": "relative_error",
        "notes": "notes",
        "blocks": "blocks",
        "terminal_quantiles": "terminal_quantiles",
        "cost_stderr": "cost_stderr",
        "control_error": "control_error",
    }
)
"""One record of `history.json`, or of the history in a checkpoint."""

# A checkpoint has the arrays of an answer, under a prefix, and any others that its method needs.
# Its progress is JSON, stored as an array of bytes, and always has the history.
ANSWER_PREFIX = "weights/"
PROGRESS = "progress"
HISTORY = "history"


class _DamagedFileError(InputError):
    """A JSON file cannot be parsed, or has no format version."""


class RunFolder:
    """The files of one run, in a folder that may also hold the user's own.

    The run's *state* is its manifest, config, summary, results and checkpoints. Damage to one of
    those cannot be told from a user's file, so whatever is found in its place is moved to
    `set_aside/` before it is written again. Under any other name, a run refuses to replace a file
    that mfg_tf did not write.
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
        """Returns the entries of `run.json`, or None if the folder holds no run."""
        manifest = self._read_versioned_json(self.manifest_file)
        return upgrade_manifest(manifest, self.config) if manifest else None

    def summary(self) -> dict[str, Any]:
        """Returns the summary. A missing or damaged one is empty, since it can be rebuilt."""
        try:
            summary = self._read_versioned_json(self.summary_file) or {}
        except _DamagedFileError:
            return {}
        return summary if summary.keys() >= _REQUIRED_SUMMARY_KEYS else {}

    def results(self) -> tuple[dict[str, Array], list[Iteration]] | None:
        """Returns the answer's arrays and the history, or None if either is missing or damaged."""
        try:
            records = map(upgrade_record, json.loads(self.history_file.read_bytes()))
            return upgrade_answer(read_arrays(self.feedback_file)), _read_history(records)
        except (*DAMAGE, TypeError):
            return None

    def checkpoint_files(self) -> list[Path]:
        """Lists the checkpoints, oldest first. Other files, such as users' copies, are ignored."""
        files = (file for file in self.checkpoints.glob("*.npz") if file.stem.isdecimal())
        return sorted(filter(Path.is_file, files), key=lambda file: int(file.stem))

    def write_checkpoint(
        self,
        answer: Mapping[str, Array],
        others: Mapping[str, Array],
        history: list[Iteration],
        **progress: Any,
    ) -> None:
        """Writes a checkpoint that is named for its iteration, and deletes the oldest ones.

        The `history` and the other `progress` are stored among the arrays, as JSON.
        """
        arrays = {ANSWER_PREFIX + key: array for key, array in answer.items()} | dict(others)
        text = json.dumps(progress | {HISTORY: _history_entries(history)})
        progress_bytes = np.frombuffer(text.encode(), np.uint8)
        name = f"checkpoints/{len(history):06}.npz"
        with self.output.replacing(name, set_aside=True) as stream:
            save_arrays(stream, {**arrays, PROGRESS: progress_bytes})
        # A later checkpoint is one that was found damaged, and must not displace a whole one.
        earlier = [file for file in self.checkpoint_files() if int(file.stem) <= len(history)]
        for file in earlier[:-_KEPT_CHECKPOINTS]:
            self.output.remove(f"checkpoints/{file.name}")

    def write_summary(self, summary: dict[str, Any]) -> None:
        self.output.write(self.summary_file.name, json_bytes(summary), set_aside=True)

    def write_results(self, arrays: Mapping[str, Array], history: list[Iteration]) -> None:
        with self.output.replacing(self.feedback_file.name, set_aside=True) as stream:
            save_arrays(stream, arrays)
        records = json_bytes(_history_entries(history))
        self.output.write(self.history_file.name, records, set_aside=True)

    def newest_checkpoint(
        self,
        read: Callable[[dict[str, Array], dict[str, Array], dict[str, Any]], T],
        warn: Callable[[str], None] = lambda _: None,
    ) -> tuple[T, list[Iteration]]:
        """Applies `read` to the answer, the arrays and the progress of the newest whole checkpoint.

        It returns that result and the checkpoint's history. A damaged checkpoint is skipped with a
        warning, and stays until it is written over.
        """
        for file in reversed(self.checkpoint_files()):
            try:
                arrays = read_arrays(file)
                progress = upgrade_progress(json.loads(arrays[PROGRESS].tobytes()))
                answer = {
                    key.removeprefix(ANSWER_PREFIX): array
                    for key, array in arrays.items()
                    if key.startswith(ANSWER_PREFIX)
                }
                return read(answer, arrays, progress), _read_history(progress[HISTORY])
            except InputError:  # It is a ValueError too, but it means a refusal and not damage.
                raise
            except DAMAGE:
                warn(f"the checkpoint {file} is damaged; falling back to the one before")
        advice = "choose another workdir"
        if self.results():
            advice += f", with start_from: {self.path} to keep what was learnt"
        raise InputError(f"{self.checkpoints} holds no whole checkpoint; {advice}")

    def checkpointed_results(self) -> tuple[dict[str, Array], list[Iteration]]:
        """Returns the answer's arrays and the history, from the newest checkpoint that is whole."""
        return self.newest_checkpoint(lambda answer, *_: upgrade_answer(answer))

    def has_answer(self) -> bool:
        """Whether the run has saved any answer yet, even an unfinished or a damaged one."""
        return self.feedback_file.exists() or bool(self.checkpoint_files())

    def config(self, *, trusted: bool = False) -> Config:
        """Reads the saved config. Its Python functions can be called only if it is `trusted`."""
        return read_saved_config(self.config_file, trusted=trusted)

    def _read_versioned_json(self, file: Path) -> dict[str, Any] | None:
        """Reads a JSON file if it exists, and refuses one of a newer format."""
        if not file.is_file():
            return None
        try:
            data: dict[str, Any] = json.loads(file.read_bytes())
            is_newer = data["format_version"] > FORMAT_VERSION
        except (*DAMAGE, TypeError):
            raise _DamagedFileError(f"{file} is damaged, or was not written by mfg_tf") from None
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

    def check_writable(self, config: Config, model: Model) -> None:
        """Refuses to start work that would end by replacing a file of the user's."""
        # Checking a name in each subfolder shows if a file is in that subfolder's place.
        in_subfolders = ["checkpoints/000000.npz", f"{EVENTS}/events"]
        self.output.check([*self._state_names, *in_subfolders], set_aside=True)
        if config.report:
            self.output.check([REPORT])
        if not model.has_random_mean:
            self.output.check([MEAN_PATH])
        if self.path.is_dir():
            self._config_files_to_write(config)

    def establish(self, manifest: dict[str, Any], config: Config) -> None:
        """Writes the manifest, which claims the folder, and then the config with its inputs."""
        changes = self._config_files_to_write(config)
        manifest = manifest | {"format_version": FORMAT_VERSION}
        self.output.write(self.manifest_file.name, json_bytes(manifest), set_aside=True)
        for name, data in changes.items():
            self.output.write(name, data, set_aside=True)

    def _config_files_to_write(self, config: Config) -> dict[str, bytes]:
        """Returns the contents of each file of `config` that is missing or different, by name.

        It raises if one of the inputs may not be written. An input that is already the same is left
        alone, since it may be the user's own module.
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


def _history_entries(history: list[Iteration]) -> list[dict[str, Any]]:
    return [ITERATION.entries(record) for record in history]


def _read_history(records: Iterable[dict[str, Any]]) -> list[Iteration]:
    return [Iteration(**ITERATION.fields(record)) for record in records]
