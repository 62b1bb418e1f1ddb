"""One run from its request to its verdict. Only a run that trains imports TensorFlow."""

import contextlib
import signal
import sys
import time
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np

from mfg_tf.base.cautions import cautions_to
from mfg_tf.base.errors import Diverged, InputError, Interrupted
from mfg_tf.base.faults import call_back
from mfg_tf.base.records import CAVEAT, QUANTILES, Iteration, Stop, quantiles
from mfg_tf.cluster.devices import Devices, hardware_of
from mfg_tf.cluster.signals import StopRequest, stop_requests
from mfg_tf.config.reading import Source, read_config
from mfg_tf.learning.planning.parts import Hardware
from mfg_tf.methods.untrained import Answer
from mfg_tf.quadratic.terms import Policy
from mfg_tf.results.result import Result
from mfg_tf.runs.attempt import Attempt, Callback
from mfg_tf.runs.job import Job, open_job
from mfg_tf.runs.loading import load_run
from mfg_tf.solutions.solution import Solution
from mfg_tf.verdict.figures import Verdict
from mfg_tf.views.progress import Silent, make_display
from mfg_tf.views.readback import readback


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
        self.attempt = Attempt(job, display, stop, is_chief, callback)

    def run(self, strategy: Any = None) -> Result:
        """Does all that is left of the job. Training is distributed by the `strategy`, if any."""
        attempt, job = self.attempt, self.attempt.job
        try:
            if job.parts:
                from mfg_tf.runs.training import train  # This imports TensorFlow.

                return train(attempt, strategy, self.solve_exactly)
            if job.solved:
                solution, history = job.solved
                attempt.begin(history)
                return self._save_and_conclude(solution, attempt.judge(solution))
            attempt.begin([])
            start = None if job.problem.form.is_affine else attempt.starting_policy()
            return self.solve_exactly(start)
        finally:
            if attempt.recorder:
                attempt.recorder.close()

    def solve_exactly(self, start: Policy | None) -> Result:
        """Runs the job's solver that trains nothing, then judges and saves its answer."""
        attempt, job = self.attempt, self.attempt.job
        assert job.exact is not None
        # An affine game was solved during planning, so that time counts as solving.
        started = time.monotonic() - job.planning_seconds
        try:
            attempt.heartbeat()
            answer = job.exact.solve(start, attempt.heartbeat)
            solution = job.in_time(answer.solution)
            seconds = time.monotonic() - started
            verdict = attempt.judge(solution)
        except Interrupted:
            if attempt.recorder:
                attempt.recorder.note(attempt.interim_summary())
            raise
        except (Diverged, InputError) as error:
            if attempt.recorder:
                attempt.recorder.note(attempt.interim_summary("diverged", str(error)))
            raise
        record = _record(answer._replace(solution=solution), verdict, attempt.history, seconds)
        record = attempt.add_iteration(record, lambda: solution.policy)
        return self._save_and_conclude(solution, verdict, record)

    def _save_and_conclude(
        self, solution: Solution, verdict: Verdict, new_record: Iteration | None = None
    ) -> Result:
        """Saves an exact answer. It has no `new_record` if it was only loaded and judged again."""
        attempt = self.attempt
        if attempt.recorder:
            if new_record:
                attempt.recorder.checkpoint(solution.arrays, attempt.history)
            attempt.recorder.save(solution.arrays, attempt.history, attempt.interim_summary())
        if attempt.callback and new_record:
            call_back(attempt.callback, new_record)
        return attempt.conclude(solution, verdict, Stop(attempt.history[-1].notes[0]))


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
