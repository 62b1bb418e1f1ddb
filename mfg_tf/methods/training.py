"""The part of a run that trains a model: starting or resuming, iterating, saving and judging.

The learning algorithms are in `mfg_tf.learning.training`, and know nothing of files. This module
drives their loop, and then asks for a *verdict*, which measures the feedback's errors on fresh
noise. If training has stalled above the tolerance, it adds hidden units to the network and trains
on.

Several workers may train together, each on its share of the devices, which are called replicas. One
worker is the *chief*. They must make the same collective calls in the same order, so
whatever depends on a clock or a signal is first agreed among them, by `replicas.agree`. That call
returns the largest value that any worker passed.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

from mfg_tf.base.arrays import Array
from mfg_tf.base.backend import full_precision, load_tensorflow
from mfg_tf.base.errors import Diverged, InputError, Interrupted, RunError
from mfg_tf.base.records import Iteration, Stop
from mfg_tf.config.schema import Resolved
from mfg_tf.feedbacks.keys import tag
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.learning.models.feedback import Feedback
from mfg_tf.learning.planning.defaults import TrainingPlan
from mfg_tf.learning.planning.survey import Survey
from mfg_tf.learning.training.loop import (
    first_state,
    make_learner,
    make_setup,
    training_iterations,
    widen,
)
from mfg_tf.learning.training.replicas import Replicas
from mfg_tf.learning.training.state import Setup
from mfg_tf.methods.checkpoints import Checkpoints
from mfg_tf.methods.linear_quadratic import LinearPlan
from mfg_tf.methods.protocol import Answer, Run
from mfg_tf.quadratic.terms import Policy
from mfg_tf.reference.true_error import ReferenceIntercepts
from mfg_tf.verdict.figures import Verdict


@contextlib.contextmanager
def on_devices(strategy: Any) -> Iterator[Replicas]:
    """Places all work on the devices of a `tf.distribute` strategy, or on the default device."""
    errors = load_tensorflow().errors
    try:
        with full_precision():
            replicas = Replicas(strategy)
            with replicas.placement():
                yield replicas
                replicas.agree(0)  # No worker leaves before the chief is done.
    except (errors.UnavailableError, errors.AbortedError, errors.CancelledError) as error:
        raise RunError(
            "a worker was lost; restart them all, and the run continues from its checkpoint"
        ) from error
    except errors.ResourceExhaustedError as error:
        raise RunError("the device ran out of memory; lower paths or adam.batch") from error


class Training:
    """One worker's training loop, from an `initialisation` or else from the newest checkpoint.

    All workers take the same steps, but only the chief judges and writes.
    """

    def __init__(
        self, plan: LinearPlan, initialisation: TrainingPlan | None, run: Run, replicas: Replicas
    ) -> None:
        self.plan = plan
        self.run = run
        self.replicas = replicas
        assert plan.parts is not None
        if initialisation:
            setup = make_setup(initialisation, replicas)
        else:  # The model can be blank, since the checkpoint has every weight.
            config = Resolved(plan.config)
            model = Feedback(plan.problem, config, Survey.blank(plan.problem))
            setup = Setup(plan.problem, config, model, replicas, plan.parts.bank_paths(config))
        self.model = setup.model
        self.learner = make_learner(setup, plan.parts, self._heartbeat)
        self.checkpoints = Checkpoints(run, self.model, replicas)
        history: list[Iteration] = []
        if initialisation:
            start = run.starting_policy()
            self.state = first_state(self.learner, initialisation.pilot.trajectories, start)
        else:
            self.state, history = self.checkpoints.restore()
            run.display.say(f"resuming after iteration {self.state.iteration}")
        latest, minus_earliest = replicas.agree(self.state.iteration, -self.state.iteration)
        if latest != -minus_earliest:
            raise InputError("the workers see different checkpoints; give them one shared workdir")
        run.begin(history)

    def train_under_noise(self) -> Policy:
        """Trains through every stage of a continuation but the last, which has no common noise."""
        self._train(self.learner.schedule.last_stage)
        return self._policy()

    def train_and_judge(self) -> Answer:
        """Trains for as long as widening the model helps. Only the chief's answer has a verdict."""
        while True:
            stopped = self._train(math.inf)
            feedback = LinearFeedback(self.plan.problem, self._policy(), self._tagged_arrays())
            solution = self.plan.in_continuous_time(feedback)
            verdict = self.run.judge(solution) if self.run.is_chief else None
            if not self._widen_if_stalled(verdict):
                break
        if solution.is_continuous:  # The correction to continuous time has not been saved yet.
            self.run.save(solution.arrays())
        widenings = self.model.widenings
        return Answer(solution, stopped, is_recorded=True, verdict=verdict, widenings=widenings)

    @cached_property
    def _reference(self) -> ReferenceIntercepts | None:
        return self.plan.reference(self.run)

    def _policy(self) -> Policy:
        """Returns the present gain and intercept, and leaves their weights in the model."""
        self.model.write(self.state.weights)
        return self.model.policy()

    def _tagged_arrays(self) -> dict[str, Array]:
        """Returns the weights that are in the model, as they are saved in `feedback.npz`."""
        return self.model.arrays() | tag("learnt")

    def _heartbeat(self) -> None:
        """Raises `Interrupted` on every worker, if any of them has received a signal."""
        if signal_number := int(self.replicas.agree(self.run.stop.signal_number)[0]):
            raise Interrupted(signal_number)

    def _train(self, stages: float) -> Stop:
        """Trains through that many `stages` of noise, and saves the last whole iteration.

        It also saves after an error, unless saving is what failed or cannot be done.
        """
        self._save()
        try:
            with self.run.display:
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
        run = self.run
        iterations = training_iterations(self.learner, self.state, stages)
        reference = self._reference  # If solving it fails, it does so before any training.
        while True:
            try:
                self.state, record = next(iterations)
            except StopIteration as end:  # The generator's return value says why it stopped.
                return Stop(*end.value)
            if reference:
                error, relative_error = reference.errors(self._policy())
                record = replace(record, error=error, relative_error=relative_error)
            run.add_iteration(record)
            run.display.show(record, self.state.pace)  # The pace is in seconds an iteration.
            if run.has_folder and self.replicas.agree(run.is_save_due)[0]:
                self._save()
            run.call_back(record)

    def _save(self, failure: Exception | None = None) -> None:
        """Saves the state. The checkpoint comes first, since all else can be rebuilt from it."""
        if self.run.has_folder:
            self.checkpoints.save(self.state)
            self.model.write(self.state.weights)
            self.run.save(self._tagged_arrays(), failure)

    def _widen_if_stalled(self, verdict: Verdict | None) -> bool:
        """Widens the model if the error is over the tolerance, and returns whether it did so."""
        # The shortfall is the largest of the errors that must be under the tolerance.
        (shortfall,) = self.replicas.agree(verdict.shortfall if verdict else 0)
        if not self.plan.config.tolerance <= shortfall < math.inf:
            return False
        widened_state = widen(self.learner, self.state, shortfall)
        if widened_state is None:
            return False
        self.state = widened_state
        self.run.display.say(
            f"stalled at {shortfall:.2%}, over the tolerance: the model is widened"
        )
        return True
