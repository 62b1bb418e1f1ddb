"""A run's TensorBoard event file, written with TensorBoard's own protocol buffers.

`tf.summary` is not used, so that a run which trains nothing never has to import TensorFlow.
"""

import contextlib
import os
import struct
import textwrap
import time
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.histogram.summary_v2 import histogram_pb
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.plugins.scalar.summary_v2 import scalar_pb
from tensorboard.plugins.text.summary_v2 import text_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from mfg_tf.base.records import Iteration
from mfg_tf.config.schema import Config
from mfg_tf.config.writing import config_text, fingerprint
from mfg_tf.storage.files import OutputFolder, reporting_failure

_VERDICT_KEYS = (
    "control_error", "control_error_upper",
    "cost", "cost_stderr", "exploitability", "exploitability_stderr", "residual", "residual_upper",
    "mean_error", "time_step_error", "defection_gain",
)  # fmt: skip


class TensorBoardWriter:
    """Writes the TensorBoard events of one run, in a `subfolder` of its output.

    A resumed run deletes its earlier event files, and writes the `history` of its checkpoint again.
    Events from after that checkpoint are thus dropped, and no step ever appears twice.
    """

    def __init__(
        self, output: OutputFolder, subfolder: str, config: Config, history: list[Iteration]
    ) -> None:
        self.folder = output.path / subfolder
        self.shows_reward = config.game.has_rewards
        for stale in self.folder.glob("events.out.tfevents.*"):
            output.remove(f"{subfolder}/{stale.name}")
        name = f"events.out.tfevents.{int(time.time())}.{os.getpid()}"
        self.writer = RecordWriter(output.open_log(f"{subfolder}/{name}"))
        try:
            with self._writing():
                self.writer.write(
                    Event(wall_time=time.time(), file_version="brain.Event:2").SerializeToString()
                )
                settings = hparams_pb(_hyperparameters(config), str(output.path.absolute()))
                self._write_event([_text_summary("config", config_text(config)), settings], 0)
                for record in history:
                    self._write_iteration(record)
        except BaseException:
            self.close()
            raise

    def add(self, record: Iteration) -> None:
        """Writes one iteration, and flushes it so that TensorBoard shows it at once."""
        with self._writing():
            self._write_iteration(record)

    def conclude(self, summary: dict[str, Any], pictures: dict[str, bytes]) -> None:
        """Writes the final verdict, and the report's `pictures`, which map titles to PNG data."""
        step = summary["iterations"]
        sections = {"verdict": summary}
        for name, verdict in summary.get("populations", {}).items():
            sections[f"population_{name}"] = verdict
        with self._writing():
            for section, verdict in sections.items():
                metrics = {key: verdict.get(key) for key in _VERDICT_KEYS}
                if "reward" in verdict:
                    metrics = _with_cost_as_reward(metrics)
                self._write_event(_scalar_summaries(section, metrics), step)
            status = "\n".join([summary["status"], *summary["advice"]])
            self._write_event([_text_summary("verdict/status", status)], step)
            images = [_image_summary(f"pictures/{title}", png) for title, png in pictures.items()]
            self._write_event(images, step)

    def close(self) -> None:
        # An error here could hide one that is already being raised, and the events can be rebuilt.
        with contextlib.suppress(OSError):
            self.writer.close()

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        """Flushes the file afterwards, and reports a failure to write as one of this folder."""
        with reporting_failure(self.folder):
            yield
            self.writer.flush()

    def _write_event(self, summaries: Iterable[Any], step: int) -> None:
        event = Event(wall_time=time.time(), step=step)
        event.summary.value.extend(value for summary in summaries for value in summary.value)
        if event.summary.value:
            self.writer.write(event.SerializeToString())

    def _write_iteration(self, record: Iteration) -> None:
        omitted = {"number", "planned"}
        if not record.trajectories:  # They are counted only if a simulator gives the costs.
            omitted.add("trajectories")
        metrics = {name: value for name, value in record.scalars().items() if name not in omitted}
        if self.shows_reward:
            metrics = _with_cost_as_reward(metrics)
        self._write_event(_scalar_summaries("iteration", metrics), record.number)
        for adam_steps, loss, learning_rate in record.blocks:
            adam_metrics = {"loss": loss, "learning_rate": learning_rate}
            self._write_event(_scalar_summaries("adam", adam_metrics), adam_steps)
        # Histograms are large, so they become less frequent as the run goes on.
        if record.terminal_quantiles and record.number % max(1, record.number // 16) == 0:
            histogram = histogram_pb("terminal_mean", record.terminal_quantiles)
            self._write_event([histogram], record.number)


def _with_cost_as_reward(metrics: dict[str, Any]) -> dict[str, Any]:
    """Renames the cost and its standard error, and negates the cost unless it is None."""
    renamed = {name.replace("cost", "reward"): value for name, value in metrics.items()}
    return renamed | {"reward": metrics["cost"] and -metrics["cost"]}


def _scalar_summaries(section: str, metrics: dict[str, Any]) -> list[Any]:
    """Summarises the metrics that are numbers, clipped to the float32 range of TensorBoard."""
    largest = float(np.finfo(np.float32).max)
    numbers = {name: value for name, value in metrics.items() if isinstance(value, int | float)}
    clipped = {name: float(np.clip(value, -largest, largest)) for name, value in numbers.items()}
    return [scalar_pb(f"{section}/{name}", value) for name, value in clipped.items()]


def _text_summary(tag: str, text: str) -> Any:
    """Summarises text as an indented block, which TensorBoard does not render as Markdown."""
    return text_pb(tag, textwrap.indent(text, "    "))


def _image_summary(tag: str, png: bytes) -> Any:
    width, height = struct.unpack(">II", png[16:24])  # These are in the PNG's IHDR chunk.
    image = Summary.Image(height=height, width=width, encoded_image_string=png)
    return Summary(value=[Summary.Value(tag=tag, image=image)])


def _hyperparameters(config: Config) -> dict[str, Any]:
    """Returns the settings for the HParams dashboard, which holds only numbers and text."""
    keys = ("sampling", "estimator", "population", "gain", "dtype", "accuracy", "iterations")
    values = fingerprint(config) | {key: getattr(config, key) for key in keys}
    return {
        key: value if isinstance(value, bool | int | float) else str(value)[:200]
        for key, value in values.items()
        if value is not None
    }
