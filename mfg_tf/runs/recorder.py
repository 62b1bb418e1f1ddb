"""Keeping a run folder up to date while its run goes on: results, TensorBoard and the report.

A process may be killed between any two writes, so they come in an order that never lets the folder
look finished before it is. When several workers train together, only the chief has a recorder.
"""

import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from mfg_tf.base.arrays import Array
from mfg_tf.base.records import Iteration
from mfg_tf.config.writing import config_text
from mfg_tf.euler.problem import Problem
from mfg_tf.quadratic.terms import components
from mfg_tf.results.result import Result
from mfg_tf.runs.folder import EVENTS, MEAN_PATH, REPORT, RunFolder
from mfg_tf.runs.job import Job
from mfg_tf.runs.keys import WEIGHTS_PREFIX
from mfg_tf.storage.files import csv_bytes
from mfg_tf.views.equations import game_html
from mfg_tf.views.report import Image, ReportSection, render_report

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

        manifest = self.job.manifest | {"attempts": [*self.job.manifest["attempts"], attempt]}
        self.folder.establish(manifest, self.job.config)
        self._board = TensorBoardWriter(self.folder.output, EVENTS, self.job.config, history)

    def log_iteration(self, record: Iteration) -> None:
        if self._board:
            self._board.add(record)

    @property
    def is_save_due(self) -> bool:
        return time.monotonic() - self._saved_at > self.job.config.checkpoint_seconds

    def save_exact_checkpoint(self, arrays: Mapping[str, Array], history: list[Iteration]) -> None:
        """Keeps a second copy of an exact answer, from which damaged results can be rebuilt."""
        prefixed = {WEIGHTS_PREFIX + key: array for key, array in arrays.items()}
        self.folder.write_checkpoint(prefixed, history)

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
            self._write_mean_path(result.solution.problem, mean_path)
        images = self._write_report(result, warn) if self.job.config.report else []
        self._board.conclude(result.summary, {image.title: image.png for image in images})
        self.close()
        self.save_summary(result.summary)

    def _write_mean_path(self, problem: Problem, mean_path: Array) -> None:
        if problem.form.has_names:
            labels = components(problem.form.names.states | problem.form.names.factors)
        else:
            labels = [f"m[{i}]" for i in range(problem.dim)]
        columns = zip(["t", *labels], [problem.times, *mean_path.T], strict=True)
        self.folder.output.write(MEAN_PATH, csv_bytes(dict(columns)))

    def _write_report(self, result: Result, warn: Callable[[str], None]) -> list[Image]:
        """Writes `report.html`, and returns its pictures for TensorBoard."""
        is_gain_learnt = bool(self.job.parts and self.job.parts.gain != "riccati")
        try:
            from mfg_tf.views.pictures import illustrated_sections  # Matplotlib is slow to import.

            sections = illustrated_sections(result, is_gain_learnt)
        except Exception as error:  # A failure to draw must not lose the answer.
            warn(f"the report has no pictures: {type(error).__name__}: {error}")
            sections = []
        problem = result.solution.problem
        game = ReportSection("The game", game_html(result.config, problem), [])
        sections.insert(-1 if problem.form.horizon.is_infinite else 0, game)
        name = self.folder.path.absolute().name
        page = render_report(name, result.summary, sections, config_text(result.config))
        self.folder.output.write(REPORT, page)
        return [image for section in sections for image in section.images]

    def close(self) -> None:
        if self._board:
            self._board.close()
        self._board = None
