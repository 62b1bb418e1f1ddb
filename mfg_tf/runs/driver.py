"""One run from its request to its verdict. Only a run that trains imports TensorFlow."""

import contextlib
import signal
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np

from mfg_tf.base.cautions import cautions_to
from mfg_tf.base.errors import Diverged, InputError, Interrupted, NumericalFailure
from mfg_tf.base.faults import call_back
from mfg_tf.base.heap import release_freed_memory
from mfg_tf.base.records import CAVEAT, QUANTILES, Iteration, Stop, quantiles
from mfg_tf.cluster.devices import Devices, describe_machine, hardware_of
from mfg_tf.cluster.signals import StopRequest, stop_requests
from mfg_tf.config.reading import Source, read_config
from mfg_tf.config.start_copies import start_folder
from mfg_tf.learning.planning.parts import Hardware
from mfg_tf.methods.untrained import Answer
from mfg_tf.quadratic.terms import Policy
from mfg_tf.reference.truth import Truth
from mfg_tf.results.result import Result
from mfg_tf.runs import summary
from mfg_tf.runs.job import Job, open_job
from mfg_tf.runs.loading import load_policy, load_run
from mfg_tf.runs.recorder import Recorder
from mfg_tf.runs.splits import verdict_on_run
from mfg_tf.solutions.solution import Solution
from mfg_tf.verdict.figures import Verdict
from mfg_tf.views.progress import Silent, make_display
from mfg_tf.views.readback import readback

Callback = Callable[[Iteration], object]
_UNFINISHED = "the run has not finished; the same command continues it"


def run_request(
    source: Source,
    overrides: dict[str, Any] | None,
    path: Path | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    strategy: Any = None,
) -> Result:
    """What `mfg_tf.solve` does."""
    is_chief = getattr(getattr(strategy, "extended", None), "should_checkpoint", True)
    display = make_display() if progress and is_chief else Silent()

    def hardware() -> Hardware:
        """Bad input is refused without importing TensorFlow, so until then this is a guess."""
        return hardware_of(strategy) if "tensorflow" in sys.modules else Devices("one").expected

    with cautions_to(display.warn), contextlib.ExitStack() as stack:
        with display.busy("planning"):
            request = read_config(source, overrides)
            job = stack.enter_context(open_job(request, path, hardware, is_chief=is_chief))
        if path and job.is_finished:
            return load_run(path, trusted=True, job=job)
        job = job.on(hardware_of(strategy)) if job.parts else job
        if progress:
            display.say(readback(job.problem.form, job.description))
        with stop_requests() if path else contextlib.nullcontext(StopRequest()) as stop:
            try:
                return Driver(job, display, stop, is_chief, callback).run(strategy)
            except Interrupted as error:  # The state is saved, so end as the signal asked.
                if stop.signal_number == signal.SIGINT:
                    raise KeyboardInterrupt from None
                raise SystemExit(error.exit_status) from None


class Driver:
    """Carries out a `job`: it trains, or solves exactly, or does one and then the other."""

    def __init__(
        self,
        job: Job,
        display: Silent,
        stop: StopRequest,
        is_chief: bool = True,
        callback: Callback | None = None,
    ) -> None:
        self.job, self.display, self.stop, self.is_chief = job, display, stop, is_chief
        self.callback, self.judging_seconds = callback, 0.0
        earlier = job.folder.summary() if job.folder else {}
        self.started = time.monotonic() - earlier.get("seconds", 0) - job.planning_seconds
        self.history: list[Iteration] = []
        self.machine = describe_machine(job.hardware.replicas if job.parts else 0)
        self.recorder = Recorder(job, job.folder) if job.folder and is_chief else None
        display.shows_reward = job.config.game.has_rewards
        display.warnings[:0] = [
            one for one in earlier.get("warnings", []) if one not in display.warnings
        ]
        for warning in job.plan.warnings if job.plan else []:
            display.warn(warning)

    def run(self, strategy: Any = None) -> Result:
        try:
            if self.job.parts:
                from mfg_tf.runs.training import train

                return train(self, strategy)
            if self.job.solved:
                solution, history = self.job.solved
                self.open(history)
                return self._keep(solution, self.judge(solution))
            self.open([])
            return self.solve_exactly(None if self.job.problem.form.is_affine else self.start())
        finally:
            if self.recorder:
                self.recorder.close()

    def open(self, history: list[Iteration]) -> None:
        self.history = history
        if self.recorder:
            self.recorder.open(history, self.machine | {"from_iteration": len(history)})

    def start(self) -> Policy | None:
        """The feedback that the config says to start from."""
        start = self.job.config.start_from
        if isinstance(start, str):
            return load_policy(start_folder(start))
        return start.policy if start else None

    def heartbeat(self) -> None:
        if self.stop.signal_number:
            raise Interrupted(self.stop.signal_number)

    @cached_property
    def truth(self) -> Truth | None:
        config, problem = self.job.config, self.job.problem
        if config.reference == "none" or not self.is_chief:
            return None
        self.display.say(f"solving the {config.reference} reference")
        return Truth.of(problem, config)

    def add(self, record: Iteration, policy: Callable[[], Policy]) -> Iteration:
        """Notes an iteration, with its true error if there is a reference."""
        if self.truth:
            error, relative = self.truth.errors(policy())
            record = replace(record, error=error, relative_error=relative)
        self.history = [*self.history, record]
        if self.recorder:
            self.recorder.add(record)
        return record

    def unjudged(self, status: str = "interrupted", advice: str = _UNFINISHED) -> dict[str, Any]:
        return self._described(summary.unjudged(status, self.history, self.job.config, [advice]))

    def _described(self, figures: dict[str, Any]) -> dict[str, Any]:
        seconds = time.monotonic() - self.started
        return figures | {"seconds": seconds, "warnings": self.display.warnings} | self.machine

    def judge(self, solution: Solution) -> Verdict:
        config, started = self.job.config, time.monotonic()
        release_freed_memory()
        try:
            with self.display.busy("judging"):
                verdict = verdict_on_run(
                    solution, self.history, config.seed, config.tolerance, 1, self.heartbeat
                )
        except NumericalFailure as error:
            raise Diverged(
                f"the answer cannot be judged: {error}; {solution.form.failure_advice}"
            ) from None
        self.judging_seconds += time.monotonic() - started
        return verdict

    def solve_exactly(self, start: Policy | None) -> Result:
        assert self.job.exact is not None
        started = time.monotonic() - self.job.planning_seconds
        try:
            self.heartbeat()
            answer = self.job.exact.solve(start, self.heartbeat)
            solution = self.job.in_time(answer.solution)
            seconds = time.monotonic() - started
            verdict = self.judge(solution)
        except (Diverged, InputError, Interrupted) as error:
            if self.recorder:
                ending = () if isinstance(error, Interrupted) else ("diverged", str(error))
                self.recorder.note(self.unjudged(*ending))
            raise
        record = _record(answer._replace(solution=solution), verdict, self.history, seconds)
        record = self.add(record, lambda: solution.policy)
        return self._keep(solution, verdict, record)

    def _keep(self, solution: Solution, verdict: Verdict, new: Iteration | None = None) -> Result:
        if self.recorder and new:
            self.recorder.checkpoint(solution.arrays, self.history)
        if self.recorder:
            self.recorder.save(solution.arrays, self.history, self.unjudged())
        if self.callback and new:
            call_back(self.callback, new)
        return self.conclude(solution, verdict, Stop(self.history[-1].notes[0]))

    def conclude(
        self, solution: Solution, verdict: Verdict, stopped: Stop, widenings: int = 0
    ) -> Result:
        job, problem, path = self.job, solution.problem, None
        figures = summary.judged(verdict, self.history, job, stopped, solution)
        figures |= {
            "judging_seconds": self.judging_seconds,
            "goal": job.goal,
            "widenings": widenings,
        }
        if not problem.form.has_random_mean:
            path = solution.sample(problem.times, np.random.default_rng(0), 1)[0][:, 0]
            figures |= (
                {} if problem.form.has_infinite_horizon else {"terminal_mean": path[-1].tolist()}
            )
        result = Result(job.config, solution, self._described(figures), self.history)
        if self.recorder:
            self.recorder.conclude(result, path, self.display.warn)
        return result


def _record(
    answer: Answer, verdict: Verdict, history: list[Iteration], seconds: float
) -> Iteration:
    """An exact solve, as one more iteration."""
    solution, number, last = answer.solution, len(history) + 1, history[-1] if history else None
    if law := solution.law:
        mean, variance = (one(law.game.end)[0, 0, 0] for one in (law.mean, law.covariance))
        ends = mean + abs(variance) ** 0.5 * np.array([NormalDist().inv_cdf(q) for q in QUANTILES])
    else:
        ends = solution.sample(solution.problem.times, np.random.default_rng(0), 1)[0][-1, :, 0]
    assert verdict.cost is not None
    return Iteration(
        number=number,
        planned=number,
        stage=last.stage + 1 if last else 1,
        epsilon=solution.problem.epsilon,
        sampling="exact",
        loss=(loss := answer.last_step**2 / 2),
        cost=verdict.cost.value,
        cost_stderr=verdict.cost.stderr,
        effective_sample_size=1.0,
        change=answer.last_step,
        mean_gap=None,
        seconds=seconds + (last.seconds if last else 0),
        trajectories=0,
        notes=[answer.note, *(CAVEAT + one for one in answer.caveats)],
        blocks=[(last.blocks[-1][0] + 1 if last else 1, loss, 0.0)],
        terminal_quantiles=quantiles(ends),
    )
