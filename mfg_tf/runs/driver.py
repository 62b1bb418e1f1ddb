"""Carrying out one run, from the user's request to its verdict.

The request is first matched to a `Job`, which says what is left to do. The `Driver` then trains,
or solves without training, or does one and then the other. Only a run that trains imports
TensorFlow.
"""

import contextlib
import signal
import sys
import time
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.cautions import cautions_to
from mfg_tf.base.errors import Diverged, InputError, Interrupted
from mfg_tf.base.faults import call_back
from mfg_tf.base.records import CAVEAT, QUANTILES, Iteration, Stop, quantiles
from mfg_tf.cluster.devices import Devices, hardware_of
from mfg_tf.cluster.signals import StopRequest, stop_requests
from mfg_tf.config.reading import Source, read_config
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.learning.planning.parts import Hardware
from mfg_tf.methods.untrained import Answer
from mfg_tf.quadratic.terms import Policy
from mfg_tf.results.result import Result
from mfg_tf.runs.attempt import Attempt, Callback
from mfg_tf.runs.job import Job, open_job
from mfg_tf.runs.loading import load_run
from mfg_tf.verdict.figures import Verdict
from mfg_tf.views.progress import SilentDisplay, make_display
from mfg_tf.views.readback import readback


def run_request(
    source: Source,
    overrides: dict[str, Any] | None,
    path: Path | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    strategy: Any = None,
) -> Result:
    """Does the work of `mfg_tf.solve`, in the run folder at `path` if there is one.

    A finished run is only loaded. In a run that has a folder, a signal saves the state, and is then
    passed on as `KeyboardInterrupt` or `SystemExit`.
    """
    is_chief = getattr(getattr(strategy, "extended", None), "should_checkpoint", True)
    display = make_display() if progress and is_chief else SilentDisplay()

    def hardware() -> Hardware:
        """Guesses the devices if TensorFlow is not loaded, since bad input must not load it."""
        return hardware_of(strategy) if "tensorflow" in sys.modules else Devices("one").expected

    with cautions_to(display.warn), contextlib.ExitStack() as stack:
        with display.busy("planning"):
            request = read_config(source, overrides)
            job = stack.enter_context(open_job(request, path, hardware, is_chief=is_chief))
        if path and job.is_finished:
            return load_run(path, trusted=True, job=job)
        if job.parts:
            job = job.on(hardware_of(strategy))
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
    """Carries out a `job` in this process. The arguments are those of its `Attempt`."""

    def __init__(
        self,
        job: Job,
        display: SilentDisplay,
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
            solution = job.extrapolated_if_needed(answer.solution)
            seconds = time.monotonic() - started
            verdict = attempt.judge(solution)
        except Interrupted:
            if attempt.recorder:
                attempt.recorder.save_summary(attempt.interim_summary())
            raise
        except (Diverged, InputError) as error:
            if attempt.recorder:
                attempt.recorder.save_summary(attempt.interim_summary(error))
            raise
        answer = answer._replace(solution=solution)
        record = _as_iteration(answer, verdict, attempt.history, seconds)
        record = attempt.add_iteration(record, lambda: solution.policy)
        return self._save_and_conclude(solution, verdict, record)

    def _save_and_conclude(
        self, solution: LinearFeedback, verdict: Verdict, new_record: Iteration | None = None
    ) -> Result:
        """Saves an exact answer. It has no `new_record` if it was only loaded and judged again."""
        attempt = self.attempt
        if attempt.recorder:
            if new_record:
                attempt.recorder.save_exact_checkpoint(solution.arrays, attempt.history)
            summary = attempt.interim_summary()
            attempt.recorder.save_results(solution.arrays, attempt.history, summary)
        if attempt.callback and new_record:
            call_back(attempt.callback, new_record)
        return attempt.conclude(solution, verdict, Stop(attempt.history[-1].notes[0]))


def _as_iteration(
    answer: Answer, verdict: Verdict, history: list[Iteration], seconds: float
) -> Iteration:
    """Records a solve that trains nothing as one more iteration, in a stage of its own.

    Half the square of Newton's last step stands for the loss, so the history and TensorBoard have
    the same entries for every run.
    """
    assert verdict.cost is not None
    last = history[-1] if history else None
    number = len(history) + 1
    loss = answer.last_step**2 / 2
    return Iteration(
        number=number,
        planned=number,
        stage=last.stage + 1 if last else 1,
        epsilon=answer.solution.problem.epsilon,
        sampling="exact",
        loss=loss,
        cost=verdict.cost.value,
        cost_stderr=verdict.cost.stderr,
        effective_sample_size=1.0,
        change=answer.last_step,
        mean_gap=None,
        seconds=seconds + (last.seconds if last else 0),
        trajectories=0,
        notes=[answer.note, *(CAVEAT + caveat for caveat in answer.caveats)],
        blocks=[(last.blocks[-1][0] + 1 if last else 1, loss, 0.0)],
        terminal_quantiles=quantiles(_terminal_means(answer.solution)),
    )


def _terminal_means(solution: LinearFeedback) -> Array:
    """Returns equally likely values of the first component of the terminal mean.

    In an affine game they are the quantiles of a normal distribution with the right mean and
    variance. Any other game that is solved without training has a single path.
    """
    if law := solution.law:
        mean = law.mean(law.game.end)[0, 0, 0]
        variance = law.covariance(law.game.end)[0, 0, 0]
        normal_quantiles = np.array([NormalDist().inv_cdf(level) for level in QUANTILES])
        return np.asarray(mean + abs(variance) ** 0.5 * normal_quantiles)
    means, _ = solution.sample(solution.problem.times, np.random.default_rng(0), 1)
    return means[-1, :, 0]
