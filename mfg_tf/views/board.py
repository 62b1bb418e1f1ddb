"""TensorBoard events, written with no TensorFlow."""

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

_VERDICT = (
    "control_error", "control_error_upper",
    "cost", "cost_stderr", "exploitability", "exploitability_stderr", "residual", "residual_upper",
    "mean_error", "time_step_error", "defection_gain",
)  # fmt: skip


class Board:
    """Writes the events of one run, starting again from the `history` of its checkpoint.

    Events from after that checkpoint are dropped, so no step ever appears twice.
    """

    def __init__(
        self, output: OutputFolder, subfolder: str, config: Config, history: list[Iteration]
    ) -> None:
        self.folder, self.shows_reward = output.path / subfolder, config.game.has_rewards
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
                self._write([_text("config", config_text(config)), settings], 0)
                for record in history:
                    self._record(record)
        except BaseException:
            self.close()
            raise

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        with reporting_failure(self.folder):
            yield
            self.writer.flush()

    def _write(self, summaries: Iterable[Any], step: int) -> None:
        event = Event(wall_time=time.time(), step=step)
        event.summary.value.extend(value for summary in summaries for value in summary.value)
        if event.summary.value:
            self.writer.write(event.SerializeToString())

    def add(self, record: Iteration) -> None:
        with self._writing():
            self._record(record)

    def _record(self, record: Iteration) -> None:
        idle = ("number", "planned", *["trajectories"] * (not record.trajectories))
        figures = {name: value for name, value in record.scalars().items() if name not in idle}
        self._write(
            _scalars("iteration", _as_reward(figures) if self.shows_reward else figures),
            record.number,
        )
        for steps, loss, rate in record.blocks:
            self._write(_scalars("adam", {"loss": loss, "learning_rate": rate}), steps)
        if record.number % max(1, record.number // 16) == 0:
            self._write([histogram_pb("terminal_mean", record.terminal_quantiles)], record.number)

    def conclude(self, summary: dict[str, Any], pictures: dict[str, bytes]) -> None:
        step = summary["iterations"]
        with self._writing():
            each = summary.get("populations", {})
            sections = {"verdict": summary} | {f"population_{name}": each[name] for name in each}
            for section, figures in sections.items():
                shown = {name: figures.get(name) for name in _VERDICT}
                self._write(
                    _scalars(section, _as_reward(shown) if "reward" in figures else shown), step
                )
            lines = "\n".join([summary["status"], *summary["advice"]])
            self._write([_text("verdict/status", lines)], step)
            self._write([_image(f"pictures/{title}", png) for title, png in pictures.items()], step)

    def close(self) -> None:
        with contextlib.suppress(OSError):  # Events can be rebuilt; a failure may be in flight.
            self.writer.close()


def _as_reward(figures: dict[str, Any]) -> dict[str, Any]:
    renamed = {name.replace("cost", "reward"): value for name, value in figures.items()}
    return renamed | {"reward": figures["cost"] and -figures["cost"]}


def _scalars(section: str, figures: dict[str, Any]) -> list[Any]:
    """TensorBoard holds float32, so a larger number is shown as the largest that it can hold."""
    largest = float(np.finfo(np.float32).max)
    numbers = {name: value for name, value in figures.items() if isinstance(value, int | float)}
    clipped = {name: float(np.clip(value, -largest, largest)) for name, value in numbers.items()}
    return [scalar_pb(f"{section}/{name}", value) for name, value in clipped.items()]


def _text(tag: str, text: str) -> Any:
    """TensorBoard renders text as Markdown, except in an indented block."""
    return text_pb(tag, textwrap.indent(text, "    "))


def _image(tag: str, png: bytes) -> Any:
    width, height = struct.unpack(">II", png[16:24])
    image = Summary.Image(height=height, width=width, encoded_image_string=png)
    return Summary(value=[Summary.Value(tag=tag, image=image)])


def _hyperparameters(config: Config) -> dict[str, Any]:
    choices = ("sampling", "estimator", "population", "gain", "dtype", "accuracy", "iterations")
    values = fingerprint(config) | {name: getattr(config, name) for name in choices}
    return {
        key: value if isinstance(value, bool | int | float) else str(value)[:200]
        for key, value in values.items()
        if value is not None
    }
