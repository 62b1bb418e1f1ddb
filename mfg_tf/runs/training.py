"""The part of a run that trains a model: starting or resuming, iterating, saving and judging.

The learning algorithms are in `mfg_tf.learning.training`, and know nothing of files. This module
drives their loop. If training stalls above the tolerance, it widens the network and trains on.

Several workers may train together. They must make the same collective calls in the same order, so
whatever depends on a clock or a signal is first agreed among them, by `replicas.agree`. That call
returns the largest value that any worker passed.
"""

import math
from collections.abc import Callable
from typing import Any

from mfg_tf.base.arrays import Array
from mfg_tf.base.backend import full_precision, load_tensorflow
from mfg_tf.base.errors import Diverged, InputError, Interrupted, RunError
from mfg_tf.base.faults import call_back
from mfg_tf.base.records import Iteration, Stop
from mfg_tf.config.schema import Resolved
from mfg_tf.feedbacks.keys import tag
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.learning.models.model import Feedback
from mfg_tf.learning.planning.survey import Survey
from mfg_tf.learning.training.assembly import make_learner, make_setup
from mfg_tf.learning.training.loop import first_state, training_iterations, widen
from mfg_tf.learning.training.replicas import Replicas
from mfg_tf.learning.training.samplers import Setup
from mfg_tf.quadratic.terms import Policy
from mfg_tf.results.result import Result
from mfg_tf.runs.attempt import Attempt
from mfg_tf.runs.checkpoints import Checkpoints
from mfg_tf.verdict.figures import Verdict


@full_precision()
def train(attempt: Attempt, strategy: Any, solve_exactly: Callable[[Policy], Result]) -> Result:
    """Trains to the end of the run, on the devices of a `tf.distribute` `strategy`, if any.

    Under continuation to no common noise, `solve_exactly` finishes from the trained policy.
    """
    errors = load_tensorflow().errors
    try:
        replicas = Replicas(strategy)
        with replicas.placement():
            return Training(attempt, replicas).run(solve_exactly)
    except (errors.UnavailableError, errors.AbortedError, errors.CancelledError) as error:
        raise RunError(
            "a worker was lost; restart them all, and the run continues from its checkpoint"
        ) from error
    except errors.ResourceExhaustedError as error:
        raise RunError("the device ran out of memory; lower paths or adam.batch") from error


class Training:
    """One worker's training loop, which begins from the job's plan or from its newest checkpoint.

    All workers take the same steps, but only the chief judges and writes.
    """

    def __init__(self, attempt: Attempt, replicas: Replicas) -> None:
        self.attempt = attempt
        self.replicas = replicas
        self.display = attempt.display
        job = attempt.job
        assert job.parts is not None
        if job.plan:
            setup = make_setup(job.plan, replicas)
        else:  # The model can be blank, since the checkpoint has every weight.
            config = Resolved(job.config)
            model = Feedback(job.problem, config, Survey.blank(job.problem))
            setup = Setup(job.problem, config, model, replicas, job.parts.bank_paths(config))
        self.model = setup.model
        self.learner = make_learner(setup, job.parts, self._heartbeat)
        self.checkpoints = None
        if job.folder:
            self.checkpoints = Checkpoints(job.folder, self.model, replicas, attempt.is_chief)
        history: list[Iteration] = []
        if job.plan:
            start = attempt.starting_policy()
            self.state = first_state(self.learner, job.plan.pilot.trajectories, start)
        else:
            assert self.checkpoints is not None
            self.state, history = self.checkpoints.restore(self.display.warn)
            self.display.say(f"resuming after iteration {self.state.iteration}")
        latest, minus_earliest = replicas.agree(self.state.iteration, -self.state.iteration)
        if latest != -minus_earliest:
            raise InputError("the workers see different checkpoints; give them one shared workdir")
        attempt.begin(history)

    def run(self, solve_exactly: Callable[[Policy], Result]) -> Result:
        if self.attempt.job.exact:  # The last stage has no common noise, and is not trained.
            self._train(self.learner.schedule.last_stage)
            result = solve_exactly(self._policy())
        else:
            result = self._train_and_judge()
        self.replicas.agree(0)  # No worker leaves before the chief is done.
        return result

    def _train_and_judge(self) -> Result:
        """Trains for as long as widening the model helps. Only the chief's result has a summary."""
        attempt, job = self.attempt, self.attempt.job
        while True:
            stopped = self._train(math.inf)
            solution = LinearFeedback(job.problem, self._policy(), self._tagged_arrays())
            solution = job.extrapolated_if_needed(solution)
            verdict = attempt.judge(solution) if attempt.is_chief else None
            if not self._widen_if_stalled(verdict):
                break
        if verdict is None:
            return Result(job.config, solution, {}, attempt.history)
        if attempt.recorder and solution.is_continuous:  # The correction has not been saved yet.
            summary = attempt.interim_summary()
            attempt.recorder.save_results(solution.arrays, attempt.history, summary)
        return attempt.conclude(solution, verdict, stopped, self.model.widenings)

    def _policy(self) -> Policy:
        """Returns the feedback of the present state, and leaves its weights in the model."""
        self.model.write(self.state.weights)
        return self.model.policy()

    def _tagged_arrays(self) -> dict[str, Array]:
        """Returns the weights that are in the model, as they are saved in `feedback.npz`."""
        return self.model.arrays() | tag("learnt")

    def _heartbeat(self) -> None:
        """Raises `Interrupted` on every worker, if any of them has received a signal."""
        if signal_number := int(self.replicas.agree(self.attempt.stop.signal_number)[0]):
            raise Interrupted(signal_number)

    def _train(self, stages: float) -> Stop:
        """Trains through that many `stages` of noise, and saves the last whole iteration.

        It also saves after an error, unless saving is what failed or cannot be done.
        """
        self._save()
        try:
            with self.display:
                stopped = self._iterate(stages)
        except (Diverged, InputError) as error:
            self._save(failure=error)
            raise
        except Interrupted:
            self._save()
            raise
        except RunError:  # Writing has failed, so the last checkpoint has to stand.
            raise
        except BaseException:
            # Saving needs every worker, and the others may not have met this error.
            if self.replicas.is_one_process:
                self._save()
            raise
        self._save()
        return stopped

    def _iterate(self, stages: float) -> Stop:
        attempt = self.attempt
        iterations = training_iterations(self.learner, self.state, stages)
        _ = attempt.reference  # If solving the reference fails, it does so before any training.
        while True:
            try:
                self.state, record = next(iterations)
            except StopIteration as end:  # The generator's return value says why it stopped.
                return Stop(*end.value)
            record = attempt.add_iteration(record, self._policy)
            self.display.show(record, self.state.pace)
            is_save_due = bool(attempt.recorder and attempt.recorder.is_save_due)
            if self.checkpoints and self.replicas.agree(is_save_due)[0]:
                self._save()
            if attempt.callback:
                call_back(attempt.callback, record)

    def _save(self, failure: Exception | None = None) -> None:
        """Saves the state. The checkpoint comes first, since all else can be rebuilt from it."""
        attempt = self.attempt
        if self.checkpoints:
            self.checkpoints.save(self.state, attempt.history)
        if attempt.recorder:
            self.model.write(self.state.weights)
            summary = attempt.interim_summary(failure)
            attempt.recorder.save_results(self._tagged_arrays(), attempt.history, summary)

    def _widen_if_stalled(self, verdict: Verdict | None) -> bool:
        """Widens the model if the error is over the tolerance, and returns whether it did so."""
        (shortfall,) = self.replicas.agree(verdict.shortfall if verdict else 0)
        if not self.attempt.job.config.tolerance <= shortfall < math.inf:
            return False
        widened_state = widen(self.learner, self.state, shortfall)
        if widened_state is None:
            return False
        self.state = widened_state
        self.display.say(f"stalled at {shortfall:.2%}, over the tolerance: the model is widened")
        return True
