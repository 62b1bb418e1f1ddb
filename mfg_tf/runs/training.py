"""One run from start to verdict: begin or resume, train, save, judge."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import tensorflow as tf

from mfg_tf.backend import full_precision
from mfg_tf.cluster.devices import describe_machine
from mfg_tf.equilibrium import Equilibrium
from mfg_tf.errors import Diverged, InputError, Interrupted, RunError
from mfg_tf.evaluation.verdict import Verdict, judge
from mfg_tf.game.walks import paths_of
from mfg_tf.learning.models.model import Feedback
from mfg_tf.learning.planning.survey import Survey
from mfg_tf.learning.training.replicas import Replicas
from mfg_tf.learning.training.samplers import Setup
from mfg_tf.learning.training.state import State
from mfg_tf.records import Iteration
from mfg_tf.reference.truth import Truth
from mfg_tf.runs import summary
from mfg_tf.runs.assembly import make_solver, reference_policy, setup_of
from mfg_tf.runs.job import Job
from mfg_tf.runs.loading import load_policy
from mfg_tf.runs.recorder import Recorder
from mfg_tf.runs.signals import StopRequest
from mfg_tf.views.progress import Silent

_UNFINISHED = "the run has not finished; the same command continues it"


class Driver:
    """Carries out a `job` on the devices of a `strategy`."""

    @full_precision()
    def __init__(
        self, job: Job, strategy: Any, display: Silent, stop: StopRequest, is_chief: bool = True
    ) -> None:
        self.job, self.display, self.stop, self.is_chief = job, display, stop, is_chief
        self.problem, self.config, self.replicas = job.problem, job.config, Replicas(strategy)
        earlier = job.folder.summary() if job.folder else {}
        self.started = time.monotonic() - earlier.get("seconds", 0)
        self.judging_seconds = 0.0
        self.machine = describe_machine(self.replicas.count)
        if job.plan:
            setup = setup_of(job.plan, self.replicas)
        else:  # The checkpoint has every weight.
            model = Feedback(job.problem, job.config, Survey.blank(job.problem))
            paths = job.parts.bank_paths(job.config)
            setup = Setup(job.problem, job.config, model, self.replicas, paths)
        self.model, self.solver = setup.model, make_solver(setup, job.parts, self._heartbeat)
        self.recorder = (
            Recorder(job, job.folder, self.model, self.replicas, is_chief) if job.folder else None
        )
        self.state, self.history = self._first_state()
        display.warnings[:0] = [
            one for one in earlier.get("warnings", []) if one not in display.warnings
        ]
        for warning in job.plan.warnings if job.plan else []:
            display.warn(warning)

    def _first_state(self) -> tuple[State, list[Iteration]]:
        if self.job.plan is None:
            assert self.recorder is not None
            state, history = self.recorder.checkpoints.restore(self.display.warn)
            self.display.say(f"resuming after iteration {state.iteration}")
            return state, history
        start = self.config.start_from
        earlier = load_policy(Path(start)) if isinstance(start, str) else start and start.policy
        return self.solver.first_state(self.job.plan.pilot.trajectories, earlier), []

    @full_precision()
    def run(self, callback: Callable[[Iteration], object] | None = None) -> Equilibrium:
        try:
            self._check_workers_agree()
            if self.recorder:
                self.recorder.open(
                    self.history, self.machine | {"from_iteration": len(self.history)}
                )
            while True:
                with self.display:
                    stopped = self._train(callback)
                with self.display.busy("judging"):
                    verdict = self._judge() if self.is_chief else None
                if not self._widen(verdict):
                    break
            figures = self._conclude(verdict, stopped) if verdict else {}
            self.replicas.agree(0)  # No worker leaves before the chief is done.
        except (
            tf.errors.UnavailableError,
            tf.errors.AbortedError,
            tf.errors.CancelledError,
        ) as error:
            raise RunError(
                "a worker was lost; restart them all, and the run continues from its checkpoint"
            ) from error
        except tf.errors.ResourceExhaustedError as error:
            raise RunError("the device ran out of memory; lower paths or adam.batch") from error
        finally:
            if self.recorder:
                self.recorder.close()
        self.model.write(self.state.weights)
        return Equilibrium(self.problem, self.model, self.config, figures, self.history)

    def _check_workers_agree(self) -> None:
        latest, earliest = self.replicas.agree(self.state.iteration, -self.state.iteration)
        if latest != -earliest:
            raise InputError("the workers see different checkpoints; give them one shared workdir")

    def _heartbeat(self) -> None:
        if number := int(self.replicas.agree(self.stop.signal_number)[0]):
            raise Interrupted(number)

    def _train(self, callback: Callable[[Iteration], object] | None) -> str:
        """Trains to the end. However it ends, the last whole iteration is saved."""
        self._save()
        try:
            stopped = self._iterate(callback)
        except (Diverged, InputError) as error:
            self._save("diverged", str(error))
            raise
        except Interrupted:
            self._save()
            raise
        except RunError:  # Writing has failed, and the last checkpoint stands.
            raise
        except BaseException:
            if self.replicas.is_one_process:  # Otherwise the others would not join in.
                self._save()
            raise
        self._save()
        return stopped

    @cached_property
    def _truth(self) -> Truth | None:
        if self.config.reference == "none" or not self.is_chief:
            return None
        self.display.say(f"solving the {self.config.reference} reference")
        return Truth(self.problem, reference_policy(self.problem, self.config))

    def _iterate(self, callback: Callable[[Iteration], object] | None) -> str:
        truth, iterations = self._truth, self.solver.iterations(self.state)
        while True:
            try:
                state, record = next(iterations)
            except StopIteration as end:
                return str(end.value)
            if truth:
                self.model.write(state.weights)
                error, relative = truth.errors(self.model.policy())
                record = replace(record, error=error, relative_error=relative)
            self.state, self.history = state, [*self.history, record]
            self.display.show(record, state.pace)
            if self.recorder:
                self.recorder.add(record)
                if self.replicas.agree(self.recorder.is_due)[0]:
                    self._save()
            if callback:
                callback(record)

    def _described(self, figures: dict[str, Any]) -> dict[str, Any]:
        seconds = time.monotonic() - self.started
        return figures | {"seconds": seconds, "warnings": self.display.warnings} | self.machine

    def _save(self, status: str = "interrupted", advice: str = _UNFINISHED) -> None:
        if self.recorder:
            figures = summary.unjudged(status, self.history, self.config, [advice])
            self.recorder.save(self.state, self.history, self._described(figures))

    def _judge(self) -> Verdict:
        def heartbeat() -> None:
            if self.stop.signal_number:
                raise Interrupted(self.stop.signal_number)

        problem, config, started = self.problem, self.config, time.monotonic()
        self.model.write(self.state.weights)
        policy, curvature = self.model.policy(), self.model.gain.curvature.numpy()
        verdict = judge(
            problem,
            policy,
            config.seed,
            tolerance=config.tolerance,
            curvature=curvature,
            heartbeat=heartbeat,
        )
        self.judging_seconds += time.monotonic() - started
        return verdict

    def _widen(self, verdict: Verdict | None) -> bool:
        """Whether the run has stalled above its tolerance, and goes on with a wider model."""
        (shortfall,) = self.replicas.agree(verdict.shortfall if verdict else 0)
        if not self.config.tolerance <= shortfall < math.inf:
            return False
        if (state := self.solver.widened(self.state, shortfall)) is None:
            return False
        self.state = state
        self.display.say(f"stalled at {shortfall:.2%}, over the tolerance: the model is widened")
        return True

    def _conclude(self, verdict: Verdict, stopped: str) -> dict[str, Any]:
        problem, policy, mean_path = self.problem, self.model.policy(), None
        figures = summary.judged(verdict, self.history, self.job, stopped)
        figures |= {"judging_seconds": self.judging_seconds, "goal": self.job.goal}
        figures["widenings"] = self.model.widenings
        if not problem.epsilon:
            mean_path = paths_of(problem, policy).means[:, 0]
            figures["terminal_mean"] = mean_path[-1].tolist()
        figures = self._described(figures)
        if self.recorder:
            self.recorder.conclude(figures, self.history, mean_path)
        return figures
