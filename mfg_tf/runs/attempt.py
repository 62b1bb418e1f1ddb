"""One process's work on a run, from when it starts until it finishes or is stopped.

A run that is interrupted and continued has several attempts. This module has what an exact solve
and a training loop both need: the history, the verdict, the summary and the record on disk.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mfg_tf.base.errors import Diverged, Interrupted, NumericalFailure
from mfg_tf.base.heap import release_freed_memory
from mfg_tf.base.records import Iteration, Stop
from mfg_tf.cluster.devices import describe_machine
from mfg_tf.cluster.signals import StopRequest
from mfg_tf.config.start_copies import start_folder
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.quadratic.terms import Policy
from mfg_tf.reference.true_error import ReferenceIntercepts
from mfg_tf.results.result import Result
from mfg_tf.runs import summary
from mfg_tf.runs.job import Job
from mfg_tf.runs.loading import load_policy
from mfg_tf.runs.recorder import Recorder
from mfg_tf.runs.splits import verdict_on_run
from mfg_tf.verdict.figures import Verdict
from mfg_tf.views.progress import SilentDisplay

Callback = Callable[[Iteration], object]


class Attempt:
    """The state of one process's work on a `job`.

    When several workers train together, each has an attempt. Only that of the chief has a
    `recorder`, which writes the run folder. The time spent and the warnings given in earlier
    attempts are carried over from the folder's summary.
    """

    def __init__(
        self,
        job: Job,
        display: SilentDisplay,
        stop: StopRequest,
        is_chief: bool,
        callback: Callback | None,
    ) -> None:
        self.job = job
        self.display = display
        self.stop = stop
        self.is_chief = is_chief
        self.callback = callback
        self.history: list[Iteration] = []
        earlier_summary = job.folder.summary() if job.folder else {}
        self._started = time.monotonic() - earlier_summary.get("seconds", 0) - job.planning_seconds
        self._judging_seconds = 0.0
        self._machine = describe_machine(job.hardware.replicas if job.parts else 0)
        self.recorder = Recorder(job, job.folder) if job.folder and is_chief else None
        display.shows_reward = job.config.game.has_rewards
        display.warnings[:0] = [
            warning
            for warning in earlier_summary.get("warnings", [])
            if warning not in display.warnings
        ]
        if job.plan:
            for warning in job.plan.warnings:
                display.warn(warning)

    def begin(self, history: list[Iteration]) -> None:
        """Takes over the `history` of earlier attempts, and lists this one in `run.json`."""
        self.history = history
        if self.recorder:
            self.recorder.open(history, self._machine | {"from_iteration": len(history)})

    def starting_policy(self) -> Policy | None:
        """Returns the feedback that the config's `start_from` names, if it names one."""
        start = self.job.config.start_from
        if isinstance(start, str):
            return load_policy(start_folder(start))
        return start.policy if start else None

    def heartbeat(self) -> None:
        """Raises `Interrupted` if a signal has arrived. Long computations call it regularly."""
        if self.stop.signal_number:
            raise Interrupted(self.stop.signal_number)

    @cached_property
    def reference(self) -> ReferenceIntercepts | None:
        """The independent solution that the config's `reference` asks for, solved on first use."""
        config = self.job.config
        if config.reference == "none" or not self.is_chief:
            return None
        self.display.say(f"solving the {config.reference} reference")
        return ReferenceIntercepts.of(self.job.problem, config)

    def add_iteration(self, record: Iteration, current_policy: Callable[[], Policy]) -> Iteration:
        """Appends `record` to the history, with the error against the reference if there is one.

        The policy is passed as a function, because building it is wasted without a reference.
        """
        if self.reference:
            error, relative_error = self.reference.errors(current_policy())
            record = replace(record, error=error, relative_error=relative_error)
        self.history = [*self.history, record]
        if self.recorder:
            self.recorder.log_iteration(record)
        return record

    def interim_summary(self, failure: Exception | None = None) -> dict[str, Any]:
        """Returns the summary that is to stand if the run goes no further.

        Its status is `diverged` after a `failure`, and otherwise `interrupted`.
        """
        if failure is None:
            status = "interrupted"
            advice = "the run has not finished; the same command continues it"
        else:
            status = "diverged"
            advice = str(failure)
        entries = summary.unjudged(status, self.history, self.job.config, [advice])
        return self._with_circumstances(entries)

    def _with_circumstances(self, entries: dict[str, Any]) -> dict[str, Any]:
        """Adds the time spent, the warnings and the machine to a summary."""
        seconds = time.monotonic() - self._started
        return entries | {"seconds": seconds, "warnings": self.display.warnings} | self._machine

    def judge(self, solution: LinearFeedback) -> Verdict:
        """Returns the verdict on `solution`. If none can be computed, the run has diverged."""
        config = self.job.config
        started = time.monotonic()
        release_freed_memory()
        try:
            with self.display.busy("judging"):
                verdict = verdict_on_run(
                    solution, self.history, config.seed, config.tolerance, heartbeat=self.heartbeat
                )
        except NumericalFailure as error:
            raise Diverged(
                f"the answer cannot be judged: {error}; {solution.form.failure_advice}"
            ) from None
        self._judging_seconds += time.monotonic() - started
        return verdict

    def conclude(
        self, solution: LinearFeedback, verdict: Verdict, stopped: Stop, widenings: int = 0
    ) -> Result:
        """Builds the run's final result, and saves its summary and report."""
        job, problem = self.job, solution.problem
        entries = summary.judged(verdict, self.history, job, stopped, solution)
        entries |= {
            "judging_seconds": self._judging_seconds,
            "goal": job.goal,
            "widenings": widenings,
        }
        mean_path = None
        if not problem.form.has_random_mean:
            mean_path = solution.sample(problem.times, np.random.default_rng(0), 1)[0][:, 0]
            if not problem.form.horizon.is_infinite:
                entries["terminal_mean"] = mean_path[-1].tolist()
        result = Result(job.config, solution, self._with_circumstances(entries), self.history)
        if self.recorder:
            self.recorder.conclude(result, mean_path, self.display.warn)
        return result
