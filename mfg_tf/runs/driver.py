"""Carrying out one run, from the user's request to its verdict.

The request is first matched to a `Job`, which says what is left to do. The `Driver` then has the
job's method solve the game and judge the answer, and saves the result. It knows no particular
method, and only a method that trains imports TensorFlow. To *judge* an answer is to measure its
cost, its exploitability and its errors, which together are its *verdict*.
"""

import contextlib
import signal
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.backend import release_freed_memory
from mfg_tf.base.cautions import cautions_to
from mfg_tf.base.errors import Diverged, InputError, Interrupted, NumericalFailure, call_back
from mfg_tf.base.records import CAVEAT, Iteration, Stop
from mfg_tf.cluster.devices import Devices, describe_machine, hardware_of
from mfg_tf.cluster.signals import StopRequest, stop_requests
from mfg_tf.config.reading import Source
from mfg_tf.config.references import start_folder
from mfg_tf.learning.planning.parts import Hardware
from mfg_tf.methods.protocol import Answer, Judging
from mfg_tf.model.game import Model
from mfg_tf.numerics.simulation import Noise
from mfg_tf.quadratic.terms import Policy
from mfg_tf.results.solution import Result, Solution
from mfg_tf.runs import summary
from mfg_tf.runs.job import Job, open_job
from mfg_tf.runs.loading import load_run, load_solution
from mfg_tf.runs.recorder import Recorder
from mfg_tf.runs.upgrade import read_request
from mfg_tf.verdict.figures import Verdict
from mfg_tf.views.game import game_text
from mfg_tf.views.progress import SilentDisplay, make_display

Callback = Callable[[Iteration], object]
T = TypeVar("T")


def run_request(
    source: Source,
    overrides: dict[str, Any] | None,
    path: Path | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    strategy: Any = None,
    like: Model | None = None,
) -> Result:
    """Does the work of `mfg_tf.solve`, in the run folder at `path` if there is one.

    A finished run is only loaded. In a run that has a folder, a signal saves the state, and is then
    passed on as `KeyboardInterrupt` or `SystemExit`. A game that differs only in its parameters
    from the model `like` is not parsed again.
    """
    is_chief = getattr(getattr(strategy, "extended", None), "should_checkpoint", True)
    display = make_display() if progress and is_chief else SilentDisplay()

    def hardware() -> Hardware:
        """Guesses the devices if TensorFlow is not loaded, since bad input must not load it."""
        return hardware_of(strategy) if "tensorflow" in sys.modules else Devices("one").expected

    with cautions_to(display.warn), contextlib.ExitStack() as stack:
        with display.busy("planning"):
            request = read_request(source, overrides)
            job = stack.enter_context(
                open_job(request, path, hardware, is_chief=is_chief, like=like)
            )
        if path and job.is_finished:
            return load_run(path, trusted=True, job=job)
        if job.trains:
            job = job.on(hardware_of(strategy))
        if progress:
            display.say(game_text(job.plan.model, job.description))
        with stop_requests() if path else contextlib.nullcontext(StopRequest()) as stop:
            try:
                return Driver(job, display, stop, is_chief, callback, strategy).run()
            except Interrupted as error:  # The state is saved, so end as the signal asked.
                if stop.signal_number == signal.SIGINT:
                    raise KeyboardInterrupt from None
                raise SystemExit(error.exit_status) from None


class Driver:
    """One process's work on a `job`, from when it starts until it finishes or is stopped.

    It is the `Run` that a method solves in, and that protocol describes its public methods. When
    several workers train together, each has a driver, and only one, the chief's, writes the folder.
    The time spent and the warnings given by earlier processes are taken from the folder's summary.
    """

    def __init__(
        self,
        job: Job,
        display: SilentDisplay,
        stop: StopRequest,
        is_chief: bool = True,
        callback: Callback | None = None,
        strategy: Any = None,
    ) -> None:
        self.job = job
        self.display = display
        self.stop = stop
        self.is_chief = is_chief
        self.strategy = strategy
        self.has_folder = job.folder is not None
        self.contexts = contextlib.ExitStack()
        self.history: list[Iteration] = []
        self._callback = callback
        self._recorder = Recorder(job, job.folder) if job.folder and is_chief else None
        self._has_begun = False
        earlier_summary = job.folder.summary() if job.folder else {}
        # A method may have to solve a game in order to plan it, so that time counts as solving.
        self._last_recorded = time.monotonic() - job.planning_seconds
        self._started = self._last_recorded - earlier_summary.get("seconds", 0)
        self._judging_seconds = 0.0
        self._machine = describe_machine(job.hardware.replicas if job.trains else 0)
        display.shows_reward = job.config.game.has_rewards
        display.warnings[:0] = [
            warning
            for warning in earlier_summary.get("warnings", [])
            if warning not in display.warnings
        ]
        for warning in job.plan.warnings:
            display.warn(warning)

    def run(self) -> Result:
        """Does all that is left of the job."""
        if self._recorder:
            self.contexts.callback(self._recorder.close)
        with self.contexts:
            if self.job.solved:
                solution, history = self.job.solved
                self.begin(history)
                verdict = self.judge(solution)
                self.save(solution.arrays())
                return self._conclude(Answer(solution, Stop(history[-1].notes[0])), verdict)
            return self._solve()

    def _solve(self) -> Result:
        """Has the method solve the game, and then judges, records and saves its answer."""
        plan = self.job.plan
        if not plan.trains:
            self.begin([])
        try:
            answer = plan.method.solve(plan, self)
            seconds = time.monotonic() - self._last_recorded
            if answer.is_recorded and not self.is_chief:
                return Result(plan.config, answer.solution, {}, self.history, self.job.facts)
            verdict = answer.verdict or self.judge(answer.solution)
        except (Interrupted, Diverged, InputError) as error:
            if self._recorder and self._has_begun:
                self._recorder.save_summary(self._interim_summary(error))
            raise
        if not answer.is_recorded:
            record = self._as_iteration(answer, verdict, seconds)
            self.add_iteration(record)
            # The checkpoint is a second copy, from which damaged results can be rebuilt.
            self.save_checkpoint(answer.solution.arrays(), {})
            self.save(answer.solution.arrays())
            self.call_back(record)
        return self._conclude(answer, verdict)

    def _as_iteration(self, answer: Answer, verdict: Verdict, seconds: float) -> Iteration:
        """Records a solve in one go as one more iteration, in a stage of its own.

        Half the square of the last step stands for the loss, so the history and TensorBoard have
        the same entries for every run.
        """
        last = self.history[-1] if self.history else None
        number = len(self.history) + 1
        loss = answer.last_step**2 / 2
        record = Iteration(
            number=number,
            planned=number,
            stage=last.stage + 1 if last else 1,
            epsilon=0.0,
            sampling="exact",
            loss=loss,
            cost=verdict.cost.value if verdict.cost else None,
            cost_stderr=verdict.cost.stderr if verdict.cost else None,
            effective_sample_size=1.0,
            change=answer.last_step,
            mean_gap=None,
            seconds=seconds + (last.seconds if last else 0),
            trajectories=0,
            notes=[answer.stop.reason, *(CAVEAT + caveat for caveat in answer.caveats)],
            blocks=[(last.blocks[-1][0] + 1 if last else 1, loss, 0.0)],
        )
        return replace(record, **self.job.plan.iteration_fields(answer.solution, self))

    def _conclude(self, answer: Answer, verdict: Verdict) -> Result:
        """Builds the run's final result, and saves its summary and report."""
        job, solution, model = self.job, answer.solution, answer.solution.model
        entries = summary.judged(job.plan, solution, verdict, self.history, answer.stop)
        entries |= {
            "judging_seconds": self._judging_seconds,
            "goal": job.goal,
            "widenings": answer.widenings,
        }
        mean_path = None
        if not model.has_random_mean:
            noise, no_players = Noise(np.random.default_rng(0), 1), [0] * len(model.populations)
            mean_path = solution.simulate(solution.times, noise, None, no_players).means[:, 0]
            if model.horizon.ends_by(solution.times[-1]):
                entries["terminal_mean"] = mean_path[-1].tolist()
        entries = self._with_circumstances(entries)
        result = Result(job.config, solution, entries, self.history, job.facts)
        if self._recorder:
            self._recorder.conclude(result, mean_path, self.display.warn)
        return result

    def _interim_summary(self, failure: Exception | None = None) -> dict[str, Any]:
        """Returns the summary that is to stand if the run goes no further."""
        if failure is None or isinstance(failure, Interrupted):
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

    def heartbeat(self) -> None:
        if self.stop.signal_number:
            raise Interrupted(self.stop.signal_number)

    def starting_policy(self) -> Policy | None:
        start = self.job.config.start_from
        if isinstance(start, str):
            return load_solution(start_folder(start)).require_linear("start_from").policy
        return start.policy if start else None

    def begin(self, history: list[Iteration]) -> None:
        self.history = history
        self._has_begun = True
        if self._recorder:
            self._recorder.open(history, self._machine | {"from_iteration": len(history)})

    def add_iteration(self, record: Iteration) -> None:
        self.history = [*self.history, record]
        self._last_recorded = time.monotonic()
        if self._recorder:
            self._recorder.log_iteration(record)

    def call_back(self, record: Iteration) -> None:
        if self._callback:
            call_back(self._callback, record)

    def judge(self, solution: Solution) -> Verdict:
        config, model = self.job.config, solution.model
        judging = Judging(
            config.seed, config.tolerance, history=self.history, heartbeat=self.heartbeat
        )
        started = time.monotonic()
        release_freed_memory()
        try:
            with self.display.busy("judging"):
                verdict = self.job.plan.method.judge(solution, judging)
        except NumericalFailure as error:
            advice = model.horizon.failure_advice(model.is_discrete_time)
            raise Diverged(f"the answer cannot be judged: {error}; {advice}") from None
        self._judging_seconds += time.monotonic() - started
        return verdict

    @property
    def is_save_due(self) -> bool:
        return bool(self._recorder and self._recorder.is_save_due)

    def save(self, arrays: Mapping[str, Array], failure: Exception | None = None) -> None:
        if self._recorder:
            self._recorder.save_results(arrays, self.history, self._interim_summary(failure))

    def save_checkpoint(
        self, answer: Mapping[str, Array], others: Mapping[str, Array], **progress: Any
    ) -> None:
        if self._recorder:
            self._recorder.folder.write_checkpoint(answer, others, self.history, **progress)

    def read_checkpoint(
        self, read: Callable[[dict[str, Array], dict[str, Array], dict[str, Any]], T]
    ) -> tuple[T, list[Iteration]]:
        assert self.job.folder is not None
        return self.job.folder.newest_checkpoint(read, self.display.warn)
