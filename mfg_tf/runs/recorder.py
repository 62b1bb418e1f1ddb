"""Keeping a run folder up to date while its run goes on."""

import time
from typing import Any

from mfg_tf.config.writing import config_text
from mfg_tf.files import write_arrays, write_bytes, write_csv, write_json
from mfg_tf.game.terms import components
from mfg_tf.learning.models.model import Feedback
from mfg_tf.learning.training.replicas import Replicas
from mfg_tf.learning.training.state import State
from mfg_tf.records import Iteration
from mfg_tf.runs.checkpoints import Checkpoints
from mfg_tf.runs.folder import RunFolder
from mfg_tf.runs.job import Job
from mfg_tf.views.board import Board
from mfg_tf.views.equations import game_html
from mfg_tf.views.report import Image, render_report


class Recorder:
    """Every worker has one, and only the chief's writes."""

    def __init__(
        self, job: Job, folder: RunFolder, model: Feedback, replicas: Replicas, is_chief: bool
    ) -> None:
        self.job, self.folder, self.model, self.is_chief = job, folder, model, is_chief
        self.checkpoints = Checkpoints(folder, model, replicas, is_chief)
        self.board: Board | None = None
        self.saved_at = time.monotonic()

    def open(self, history: list[Iteration], attempt: dict[str, Any]) -> None:
        if self.is_chief:
            manifest = self.job.manifest | {"attempts": [*self.job.manifest["attempts"], attempt]}
            self.folder.establish(manifest, self.job.config)
            self.board = Board(self.folder.events, self.job.config, history)

    def add(self, record: Iteration) -> None:
        if self.board:
            self.board.add(record)

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self.saved_at > self.job.config.checkpoint_seconds

    def save(self, state: State, history: list[Iteration], summary: dict[str, Any]) -> None:
        """The checkpoint comes first: everything else can be rebuilt from it."""
        self.checkpoints.save(state, history)
        if self.is_chief:
            write_json(self.folder.summary_file, summary)
            write_json(self.folder.history_file, [vars(record) for record in history])
            self.model.write(state.weights)
            write_arrays(self.folder.feedback_file, self.model.arrays())
            self.folder.report_file.unlink(missing_ok=True)  # It shows an earlier state.
        self.saved_at = time.monotonic()

    def conclude(self, summary: dict[str, Any], history: list[Iteration], mean_path: Any) -> None:
        """The summary comes last, since it marks the run as finished."""
        assert self.board is not None
        problem = self.job.problem
        if mean_path is not None:
            labels = [f"m[{i}]" for i in range(problem.dim)]
            if names := problem.declared:
                labels = components(names.states | names.factors)
            rows = zip(problem.times, *mean_path.T, strict=True)
            table = (dict(zip(["t", *labels], row, strict=True)) for row in rows)
            write_csv(self.folder.mean_path_file, table)
        images = self._report(summary, history) if self.job.config.report else []
        self.board.conclude(summary, {image.title: image.png for image in images})
        self.close()
        write_json(self.folder.summary_file, summary)

    def _report(self, summary: dict[str, Any], history: list[Iteration]) -> list[Image]:
        from mfg_tf.views.pictures import draw_run  # Matplotlib is slow to import.

        problem, config, is_learnt = (
            self.job.problem,
            self.job.config,
            self.job.parts.gain != "riccati",
        )
        answers, diagnostics = draw_run(problem, self.model.policy(), history, summary, is_learnt)
        name, game = self.folder.path.absolute().name, game_html(config, problem)
        page = render_report(name, summary, game, answers, diagnostics, config_text(config))
        write_bytes(self.folder.report_file, page)
        return answers + diagnostics

    def close(self) -> None:
        if self.board:
            self.board.close()
        self.board = None
