"""The part of a run that trains: begin or resume, iterate, save, and widen the model."""

import math
from typing import TYPE_CHECKING, Any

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
from mfg_tf.runs.checkpoints import Checkpoints
from mfg_tf.solutions.solution import Solution
from mfg_tf.verdict.figures import Verdict

if TYPE_CHECKING:
    from mfg_tf.runs.driver import Driver


@full_precision()
def train(driver: "Driver", strategy: Any) -> Result:
    errors = load_tensorflow().errors
    try:
        with (replicas := Replicas(strategy)).placement():
            return Training(driver, replicas).run()
    except (errors.UnavailableError, errors.AbortedError, errors.CancelledError) as error:
        raise RunError(
            "a worker was lost; restart them all, and the run continues from its checkpoint"
        ) from error
    except errors.ResourceExhaustedError as error:
        raise RunError("the device ran out of memory; lower paths or adam.batch") from error


class Training:
    """Every worker has one. They take the same steps, and only the chief judges and writes."""

    def __init__(self, driver: "Driver", replicas: Replicas) -> None:
        job, self.driver, self.replicas, self.display = driver.job, driver, replicas, driver.display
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
            self.checkpoints = Checkpoints(job.folder, self.model, replicas, driver.is_chief)
        history: list[Iteration] = []
        if job.plan:
            self.state = first_state(self.learner, job.plan.pilot.trajectories, driver.start())
        else:
            assert self.checkpoints is not None
            self.state, history = self.checkpoints.restore(self.display.warn)
            self.display.say(f"resuming after iteration {self.state.iteration}")
        latest, earliest = replicas.agree(self.state.iteration, -self.state.iteration)
        if latest != -earliest:
            raise InputError("the workers see different checkpoints; give them one shared workdir")
        driver.open(history)

    def run(self) -> Result:
        driver, job = self.driver, self.driver.job
        if job.exact:  # Its last stage has no noise.
            self._train(self.learner.schedule.last_stage)
            result = driver.solve_exactly(self._policy())
        else:
            while True:
                stopped = self._train(math.inf)
                solution = Solution(job.problem, self._policy(), self.model.arrays())
                solution = job.in_time(solution)
                verdict = driver.judge(solution) if driver.is_chief else None
                if not self._widen(verdict):
                    break
            result = Result(job.config, solution, {}, driver.history)
            if verdict:
                if driver.recorder and solution.is_continuous:
                    driver.recorder.save(solution.arrays, driver.history, driver.unjudged())
                result = driver.conclude(solution, verdict, stopped, self.model.widenings)
        self.replicas.agree(0)  # No worker leaves before the chief is done.
        return result

    def _policy(self) -> Policy:
        self.model.write(self.state.weights)
        return self.model.policy()

    def _heartbeat(self) -> None:
        if number := int(self.replicas.agree(self.driver.stop.signal_number)[0]):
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
        driver, iterations = self.driver, play(self.learner, self.state, stages)
        _ = driver.truth  # A reference that fails does so before any training.
        while True:
            try:
                self.state, record = next(iterations)
            except StopIteration as end:
                return Stop(*end.value)
            self.display.show(record := driver.add(record, self._policy), self.state.pace)
            is_due = bool(driver.recorder and driver.recorder.is_due)
            if self.checkpoints and self.replicas.agree(is_due)[0]:
                self._save()
            if driver.callback:
                call_back(driver.callback, record)

    def _save(self, *ending: str) -> None:
        """The checkpoint comes first: everything else can be rebuilt from it."""
        driver = self.driver
        if self.checkpoints:
            self.checkpoints.save(self.state, driver.history)
        if driver.recorder:
            self.model.write(self.state.weights)
            driver.recorder.save(self.model.arrays(), driver.history, driver.unjudged(*ending))

    def _widen(self, verdict: Verdict | None) -> bool:
        """Whether the run has stalled above its tolerance, and goes on with a wider model."""
        (shortfall,) = self.replicas.agree(verdict.shortfall if verdict else 0)
        if not self.driver.job.config.tolerance <= shortfall < math.inf:
            return False
        if (state := widen(self.learner, self.state, shortfall)) is None:
            return False
        self.state = state
        self.display.say(f"stalled at {shortfall:.2%}, over the tolerance: the model is widened")
        return True
