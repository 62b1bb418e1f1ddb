"""Keeping a run folder up to date while its run goes on. Only the chief has one."""

import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from mfg_tf.base.arrays import Array
from mfg_tf.base.records import Iteration
from mfg_tf.config.writing import config_text
from mfg_tf.quadratic.terms import components
from mfg_tf.results.result import Result
from mfg_tf.runs.folder import EVENTS, MEAN_PATH, REPORT, RunFolder
from mfg_tf.runs.job import Job
from mfg_tf.runs.keys import WEIGHTS_PREFIX
from mfg_tf.storage.files import csv_bytes
from mfg_tf.views.equations import game_html
from mfg_tf.views.report import Image, Section, render_report

if TYPE_CHECKING:
    from mfg_tf.views.board import Board


class Recorder:
    def __init__(self, job: Job, folder: RunFolder) -> None:
        self.job, self.folder = job, folder
        self.board: Board | None = None
        self.saved_at = time.monotonic()

    def open(self, history: list[Iteration], attempt: dict[str, Any]) -> None:
        from mfg_tf.views.board import Board  # Only a run with a folder needs TensorBoard.

        manifest = self.job.manifest | {"attempts": [*self.job.manifest["attempts"], attempt]}
        self.folder.establish(manifest, self.job.config)
        self.board = Board(self.folder.output, EVENTS, self.job.config, history)

    def add(self, record: Iteration) -> None:
        if self.board:
            self.board.add(record)

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self.saved_at > self.job.config.checkpoint_seconds

    def checkpoint(self, arrays: Mapping[str, Array], history: list[Iteration]) -> None:
        """An exact answer's, which has no state of training."""
        self.folder.write_checkpoint(
            {WEIGHTS_PREFIX + k: one for k, one in arrays.items()}, history
        )

    def note(self, summary: dict[str, Any]) -> None:
        self.folder.write_summary(summary)

    def save(
        self, arrays: Mapping[str, Array], history: list[Iteration], summary: dict[str, Any]
    ) -> None:
        self.note(summary)
        self.folder.write_results(arrays, history)
        self.folder.output.remove(REPORT)  # It shows an earlier state.
        self.saved_at = time.monotonic()

    def conclude(
        self, result: Result, mean_path: Array | None, warn: Callable[[str], None]
    ) -> None:
        """The verdict is saved first. Its `goal` comes last, and marks the run as finished."""
        assert self.board is not None
        self.note({key: one for key, one in result.summary.items() if key != "goal"})
        problem, names = result.solution.problem, result.solution.form.names
        if mean_path is not None:
            labels = [f"m[{i}]" for i in range(problem.dim)]
            labels = components(names.states | names.factors) if problem.form.has_names else labels
            columns = zip(["t", *labels], [problem.times, *mean_path.T], strict=True)
            self.folder.output.write(MEAN_PATH, csv_bytes(dict(columns)))
        images = self._report(result, warn) if self.job.config.report else []
        self.board.conclude(result.summary, {image.title: image.png for image in images})
        self.close()
        self.note(result.summary)

    def _report(self, result: Result, warn: Callable[[str], None]) -> list[Image]:
        parts, name = self.job.parts, self.folder.path.absolute().name
        try:
            from mfg_tf.views.pictures import draw_run  # Matplotlib is slow to import.

            sections = draw_run(result, bool(parts and parts.gain != "riccati"))
        except Exception as error:  # No picture is worth an answer.
            warn(f"the report has no pictures: {type(error).__name__}: {error}")
            sections = []
        problem = result.solution.problem
        game = Section("The game", game_html(result.config, problem), [])
        sections.insert(-1 if problem.form.has_infinite_horizon else 0, game)
        page = render_report(name, result.summary, sections, config_text(result.config))
        self.folder.output.write(REPORT, page)
        return [image for one in sections for image in one.images]

    def close(self) -> None:
        if self.board:
            self.board.close()
        self.board = None
