"""The run folder. docs/runs.md describes its format."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.config.reading import read_saved_config
from mfg_tf.config.schema import Config
from mfg_tf.config.writing import config_files
from mfg_tf.errors import InputError
from mfg_tf.files import DAMAGE, read_arrays, write_arrays, write_bytes, write_json
from mfg_tf.game.problem import Problem
from mfg_tf.records import Iteration

FORMAT_VERSION = 4
_KEPT = 3
"""Checkpoints."""
T = TypeVar("T")
_SUMMARY_KEYS = {"status", "iterations", "advice"}


class _Damaged(InputError):
    pass


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.manifest_file = path / "run.json"
        self.config_file = path / "config.yaml"
        self.summary_file = path / "summary.json"
        self.history_file = path / "history.json"
        self.feedback_file = path / "feedback.npz"
        self.report_file = path / "report.html"
        self.mean_path_file = path / "mean_path.csv"
        self.checkpoints = path / "checkpoints"
        self.events = path / "tensorboard"

    def manifest(self) -> dict[str, Any] | None:
        """What identifies the run, or None if the folder holds none."""
        return self._versioned(self.manifest_file)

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
            records = json.loads(self.history_file.read_bytes())
            return read_arrays(self.feedback_file), [Iteration(**record) for record in records]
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
        text = json.dumps(progress | {"history": [vars(record) for record in history]})
        file = self.checkpoints / f"{len(history):06}.npz"
        write_arrays(file, {**arrays, "progress": np.frombuffer(text.encode(), np.uint8)})
        for old in [one for one in self.checkpoint_files() if int(one.stem) <= len(history)][
            :-_KEPT
        ]:
            old.unlink()

    def newest_checkpoint(
        self,
        read: Callable[[dict[str, Array], dict[str, Any]], T],
        warn: Callable[[str], None] = lambda _: None,
    ) -> tuple[T, list[Iteration]]:
        """What is `read` from its arrays and progress. A damaged one stays until written over."""
        for file in reversed(self.checkpoint_files()):
            try:
                progress = json.loads((arrays := read_arrays(file))["progress"].tobytes())
                return read(arrays, progress), [Iteration(**one) for one in progress["history"]]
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
            lambda arrays, _: {
                name.removeprefix("weights/"): one
                for name, one in arrays.items()
                if name.startswith("weights/")
            }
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

    def check_vacant(self) -> None:
        """Refuses a folder with no run in it, if a run would write over one of its files."""
        for file in vars(self).values():
            if file != self.path and file.exists():
                raise InputError(f"{file} exists and belongs to no run; choose another workdir")

    def establish(self, manifest: dict[str, Any], config: Config) -> None:
        """Writes the manifest, which claims the folder, and then the config with its inputs."""
        files = {self.path / name: data for name, data in config_files(config).items()}
        stale = {
            file: data
            for file, data in files.items()
            if not file.exists() or file.read_bytes() != data
        }
        if not self.manifest_file.exists() and (taken := [file for file in stale if file.exists()]):
            raise InputError(f"{taken[0]} exists and belongs to no run; choose another workdir")
        write_json(self.manifest_file, manifest | {"format_version": FORMAT_VERSION})
        for file, data in stale.items():
            write_bytes(file, data)


def grid_facts(problem: Problem) -> dict[str, Any]:
    """What planning found, and a config does not say."""
    form, near = problem.form, problem.form.settles_near
    facts: dict[str, Any] = {"is_affine": form.is_affine, "time_steps": problem.steps}
    if not problem.grid.is_even:
        facts["times"] = problem.times.tolist()
    window = {"window": form.horizon, "settles_near": None if near is None else near.tolist()}
    return facts | window if form.is_endless else facts


def start_manifest(problem: Problem) -> bytes:
    """The `run.json` of an equilibrium that another run starts from, and keeps in its folder."""
    return json.dumps(grid_facts(problem) | {"format_version": FORMAT_VERSION}).encode()
