"""TensorBoard events."""

import contextlib
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from tensorboard.plugins.hparams import api as hparams

from mfg_tf.config.schema import Config
from mfg_tf.config.writing import config_text, fingerprint
from mfg_tf.files import cannot_write
from mfg_tf.records import Iteration

_VERDICT = (
    "cost", "cost_stderr", "exploitability", "exploitability_stderr", "residual", "residual_upper",
    "mean_error", "time_step_error", "defection_gain",
)  # fmt: skip


class Board:
    """Writes the events of one run, starting again from the `history` of its checkpoint.

    Events from after that checkpoint are dropped, so no step ever appears twice.
    """

    def __init__(self, folder: Path, config: Config, history: list[Iteration]) -> None:
        self.folder = folder
        for stale in folder.glob("events.out.tfevents.*"):
            stale.unlink()
        with self._guarded():
            self.writer = tf.summary.create_file_writer(str(folder), max_queue=10_000)
        with self._writing():
            # TensorBoard renders text as Markdown, except in an indented block.
            tf.summary.text("config", textwrap.indent(config_text(config), "    "), step=0)
            hparams.hparams(_hyperparameters(config), trial_id=str(folder.parent.absolute()))
            for record in history:
                self._record(record)

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except tf.errors.OpError as error:
            raise cannot_write(self.folder, error.message.splitlines()[0]) from error

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        with self._guarded(), self.writer.as_default():
            yield

    def add(self, record: Iteration) -> None:
        with self._writing():
            self._record(record)

    def _record(self, record: Iteration) -> None:
        for name, value in record.scalars().items():
            is_idle = name in ("number", "planned") or (name == "trajectories" and not value)
            if isinstance(value, int | float) and not is_idle:
                _scalar(f"iteration/{name}", value, step=record.number)
        for steps, loss, rate in record.blocks:
            _scalar("adam/loss", loss, step=steps)
            _scalar("adam/learning_rate", rate, step=steps)
        if record.number % max(1, record.number // 16) == 0:
            tf.summary.histogram("terminal_mean", record.terminal_quantiles, step=record.number)

    def conclude(self, summary: dict[str, Any], pictures: dict[str, bytes]) -> None:
        step = summary["iterations"]
        with self._writing():
            each = summary.get("populations", {})
            sections = {"verdict": summary} | {f"population_{name}": each[name] for name in each}
            for section, figures in sections.items():
                for name in _VERDICT:
                    if figures.get(name) is not None:
                        _scalar(f"{section}/{name}", figures[name], step=step)
            lines = "\n".join([summary["status"], *summary["advice"]])
            tf.summary.text("verdict/status", textwrap.indent(lines, "    "), step=step)
            for title, png in pictures.items():
                tf.summary.image(f"pictures/{title}", tf.io.decode_png(png)[None], step=step)

    def close(self) -> None:
        with contextlib.suppress(
            tf.errors.OpError
        ):  # Events can be rebuilt; a failure may be in flight.
            self.writer.close()


def _scalar(tag: str, value: float, step: int) -> None:
    """TensorBoard holds float32, so a larger number is shown as the largest that it can hold."""
    largest = float(np.finfo(np.float32).max)
    tf.summary.scalar(tag, float(np.clip(value, -largest, largest)), step=step)


def _hyperparameters(config: Config) -> dict[str, Any]:
    choices = ("sampling", "estimator", "population", "gain", "dtype", "accuracy", "iterations")
    values = fingerprint(config) | {name: getattr(config, name) for name in choices}
    return {
        key: value if isinstance(value, bool | int | float) else str(value)[:200]
        for key, value in values.items()
        if value is not None
    }
