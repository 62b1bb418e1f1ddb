"""The part of a run that trains: begin or resume, iterate, save, and widen the model."""

import math
from collections.abc import Callable
from typing import Any

from mfg_tf.base.arrays import Array
from mfg_tf.base.backend import full_precision, load_tensorflow
from mfg_tf.base.errors import Diverged, InputError, Interrupted, RunError
from mfg_tf.base.faults import call_back
from mfg_tf.base.records import Iteration, Stop
from mfg_tf.config.schema import Resolved
from mfg_tf.learning.models.model import Feedback
from mfg_tf.learning.planning.survey import Survey
from mfg_tf.learning.training.assembly import make_learner, setup_of
from mfg_tf.learning.training.loop import first_state, play, widen
from mfg_tf.learning.training.replicas import Replicas
from mfg_tf.learning.training.samplers import Setup
from mfg_tf.quadratic.terms import Policy
from mfg_tf.results.result import Result
from mfg_tf.runs.attempt import Attempt
from mfg_tf.runs.checkpoints import Checkpoints
from mfg_tf.solutions.keys import tag
from mfg_tf.solutions.solution import Solution
from mfg_tf.verdict.figures import Verdict


@full_precision()
def train(attempt: Attempt, strategy: Any, solve_exactly: Callable[[Policy], Result]) -> Result:
    errors = load_tensorflow().errors
    try:
        with (replicas := Replicas(strategy)).placement():
            return Training(attempt, replicas).run(solve_exactly)
    except (errors.UnavailableError, errors.AbortedError, errors.CancelledError) as error:
        raise RunError(
            "a worker was lost; restart them all, and the run continues from its checkpoint"
        ) from error
    except errors.ResourceExhaustedError as error:
        raise RunError("the device ran out of memory; lower paths or adam.batch") from error


class Training:
    """Every worker has one. They take the same steps, and only the chief judges and writes."""

    def __init__(self, attempt: Attempt, replicas: Replicas) -> None:
        job, self.attempt, self.replicas, self.display = (
            attempt.job,
            attempt,
            replicas,
            attempt.display,
        )
        assert job.parts is not None
        if job.plan:
            setup = setup_of(job.plan, replicas)
        else:  # The checkpoint has every weight.
            config = Resolved(job.config)
            model = Feedback(job.problem, config, Survey.blank(job.problem))
            setup = Setup(job.problem, config, model, replicas, job.parts.bank_paths(config))
        self.model, self.learner = setup.model, make_learner(setup, job.parts, self._heartbeat)
        self.checkpoints = None
        if job.folder:
            self.checkpoints = Checkpoints(job.folder, self.model, replicas, attempt.is_chief)
        history: list[Iteration] = []
        if job.plan:
            self.state = first_state(
                self.learner, job.plan.pilot.trajectories, attempt.starting_policy()
            )
        else:
            assert self.checkpoints is not None
            self.state, history = self.checkpoints.restore(self.display.warn)
            self.display.say(f"resuming after iteration {self.state.iteration}")
        latest, earliest = replicas.agree(self.state.iteration, -self.state.iteration)
        if latest != -earliest:
            raise InputError("the workers see different checkpoints; give them one shared workdir")
        attempt.begin(history)

    def run(self, solve_exactly: Callable[[Policy], Result]) -> Result:
        attempt, job = self.attempt, self.attempt.job
        if job.exact:  # Its last stage has no noise.
            self._train(self.learner.schedule.last_stage)
            result = solve_exactly(self._policy())
        else:
            while True:
                stopped = self._train(math.inf)
                solution = Solution(job.problem, self._policy(), self._tagged_arrays())
                solution = job.in_time(solution)
                verdict = attempt.judge(solution) if attempt.is_chief else None
                if not self._widen(verdict):
                    break
            result = Result(job.config, solution, {}, attempt.history)
            if verdict:
                if attempt.recorder and solution.is_continuous:
                    attempt.recorder.save(
                        solution.arrays, attempt.history, attempt.interim_summary()
                    )
                result = attempt.conclude(solution, verdict, stopped, self.model.widenings)
        self.replicas.agree(0)  # No worker leaves before the chief is done.
        return result

    def _policy(self) -> Policy:
        self.model.write(self.state.weights)
        return self.model.policy()

    def _tagged_arrays(self) -> dict[str, Array]:
        """Returns the model's present weights, as they are saved in `feedback.npz`."""
        return self.model.arrays() | tag("learnt")

    def _heartbeat(self) -> None:
        if number := int(self.replicas.agree(self.attempt.stop.signal_number)[0]):
            raise Interrupted(number)

    def _train(self, stages: float) -> Stop:
        """Through so many `stages` of noise. However it ends, the last whole iteration is saved."""
        self._save()
        try:
            with self.display:
                stopped = self._iterate(stages)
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

    def _iterate(self, stages: float) -> Stop:
        attempt, iterations = self.attempt, play(self.learner, self.state, stages)
        _ = attempt.reference  # A reference that fails does so before any training.
        while True:
            try:
                self.state, record = next(iterations)
            except StopIteration as end:
                return Stop(*end.value)
            self.display.show(
                record := attempt.add_iteration(record, self._policy), self.state.pace
            )
            is_due = bool(attempt.recorder and attempt.recorder.is_due)
            if self.checkpoints and self.replicas.agree(is_due)[0]:
                self._save()
            if attempt.callback:
                call_back(attempt.callback, record)

    def _save(self, *ending: str) -> None:
        """The checkpoint comes first: everything else can be rebuilt from it."""
        attempt = self.attempt
        if self.checkpoints:
            self.checkpoints.save(self.state, attempt.history)
        if attempt.recorder:
            self.model.write(self.state.weights)
            attempt.recorder.save(
                self._tagged_arrays(), attempt.history, attempt.interim_summary(*ending)
            )

    def _widen(self, verdict: Verdict | None) -> bool:
        """Whether the run has stalled above its tolerance, and goes on with a wider model."""
        (shortfall,) = self.replicas.agree(verdict.shortfall if verdict else 0)
        if not self.attempt.job.config.tolerance <= shortfall < math.inf:
            return False
        if (state := widen(self.learner, self.state, shortfall)) is None:
            return False
        self.state = state
        self.display.say(f"stalled at {shortfall:.2%}, over the tolerance: the model is widened")
        return True
