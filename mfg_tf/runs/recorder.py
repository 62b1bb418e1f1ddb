"""Keeping a run folder up to date while its run goes on: results, TensorBoard and the report.

A process may be killed between any two writes, so they come in an order that never lets the folder
look finished before it is. When several workers train together, only the chief has a recorder.
"""

import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from mfg_tf.base.arrays import Array
from mfg_tf.base.records import Iteration
from mfg_tf.results.solution import Result
from mfg_tf.runs.folder import EVENTS, MEAN_PATH, REPORT, RunFolder
from mfg_tf.runs.job import Job
from mfg_tf.storage.files import csv_bytes
from mfg_tf.views.report import build_report

if TYPE_CHECKING:
    from mfg_tf.views.tensorboard_events import TensorBoardWriter


class Recorder:
    """Writes the progress of a `job` to its `folder`, between `open` and `close`."""

    def __init__(self, job: Job, folder: RunFolder) -> None:
        self.job = job
        self.folder = folder
        self._board: TensorBoardWriter | None = None
        self._saved_at = time.monotonic()

    def open(self, history: list[Iteration], attempt: dict[str, Any]) -> None:
        """Writes `run.json` with one more `attempt`, then the config, and starts the event log."""
        from mfg_tf.views.tensorboard_events import TensorBoardWriter

        attempts = [*self.job.manifest["attempts"], attempt]
        manifest = self.job.manifest | self.job.facts | {"attempts": attempts}
        self.folder.establish(manifest, self.job.config)
        self._board = TensorBoardWriter(self.folder.output, EVENTS, self.job.config, history)

    def log_iteration(self, record: Iteration) -> None:
        if self._board:
            self._board.add(record)

    @property
    def is_save_due(self) -> bool:
        return time.monotonic() - self._saved_at > self.job.config.checkpoint_seconds

    def save_summary(self, summary: dict[str, Any]) -> None:
        self.folder.write_summary(summary)

    def save_results(
        self, arrays: Mapping[str, Array], history: list[Iteration], summary: dict[str, Any]
    ) -> None:
        """Saves an answer. The summary comes first, so an old verdict never describes it."""
        self.save_summary(summary)
        self.folder.write_results(arrays, history)
        self.folder.output.remove(REPORT)  # It shows an earlier state.
        self._saved_at = time.monotonic()

    def conclude(
        self, result: Result, mean_path: Array | None, warn: Callable[[str], None]
    ) -> None:
        """Saves the verdict, the `mean_path [times, dim]` if it is not random, and the report.

        The summary's `goal` marks the run as finished, so it is written last of all.
        """
        assert self._board is not None
        self.save_summary({key: value for key, value in result.summary.items() if key != "goal"})
        if mean_path is not None:
            labels = ["t", *result.solution.model.mean_labels]
            columns = zip(labels, [result.solution.times, *mean_path.T], strict=True)
            self.folder.output.write(MEAN_PATH, csv_bytes(dict(columns)))
        images: dict[str, bytes] = {}
        if self.job.config.report:
            page, images = build_report(result, self.folder.path.absolute().name, warn)
            self.folder.output.write(REPORT, page)
        self._board.conclude(result.summary, images)
        self.close()
        self.save_summary(result.summary)

    def close(self) -> None:
        if self._board:
            self._board.close()
        self._board = None
