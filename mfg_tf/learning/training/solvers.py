"""The two ways to an equilibrium: training a model, and solving exactly."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from mfg_tf.errors import Diverged
from mfg_tf.game.riccati import Riccati, spread_terms
from mfg_tf.game.walks import Policy, paths_of, resting_policy
from mfg_tf.learning.training.imitation import carried_over, imitate
from mfg_tf.learning.training.learner import Learner
from mfg_tf.learning.training.loop import Iterations, play, widen
from mfg_tf.learning.training.samplers import Setup
from mfg_tf.learning.training.schedule import Round
from mfg_tf.learning.training.state import State
from mfg_tf.records import Estimate, Iteration, quantiles
from mfg_tf.solvers.descent import best_affine
from mfg_tf.solvers.newton import AffineFeedback, AffineIntercept, refine_affine


class Solver(Protocol):
    def first_state(self, trajectories: int, earlier: Policy | None) -> State:
        """From a model that has its gain, and from the feedback of an `earlier` run if any."""

    def iterations(self, state: State) -> Iterations:
        """The rest of the run."""

    def widened(self, state: State, shortfall: float) -> State | None:
        """A state to go on from, if the last one falls short of the tolerance."""


class Training:
    def __init__(self, learner: Learner) -> None:
        self.learner = learner

    def first_state(self, trajectories: int, earlier: Policy | None) -> State:
        learner = self.learner
        state = State.first(learner.model.read(), learner.sampler.first_proxies(), trajectories)
        if earlier is None:
            return state
        return imitate(learner.setup, state, earlier, learner.schedule.levels[0])

    def iterations(self, state: State) -> Iterations:
        return play(self.learner, state)

    def widened(self, state: State, shortfall: float) -> State | None:
        return widen(self.learner, state, shortfall)


class Exact:
    """Newton's method on the mean's path, as one iteration.

    Under continuation to no noise, `training` first takes the model through the noisy stages.
    """

    def __init__(
        self,
        setup: Setup,
        is_affine: bool,
        training: Training | None,
        heartbeat: Callable[[], None],
    ) -> None:
        self.problem, self.config, self.model = setup[:3]
        self.is_affine, self.training, self.heartbeat = is_affine, training, heartbeat
        self.stage = training.learner.schedule.last_stage if training else 0
        self.riccati = Riccati.of(self.problem)

    def first_state(self, trajectories: int, earlier: Policy | None) -> State:
        if self.training:
            return self.training.first_state(trajectories, earlier)
        problem, gain = self.problem, self.riccati.full_gain
        start = resting_policy(problem, gain)
        if earlier and not self.is_affine:
            start = carried_over(earlier, gain, problem.initial.mean)
        self._hold(AffineFeedback(paths_of(problem, start).centre, gain))
        return State.first(self.model.read(), None)

    def iterations(self, state: State) -> Iterations:
        if self.training and state.round.stage < self.stage:
            for later in play(self.training.learner, state, self.stage):
                state = later[0]
                yield later
        if state.round.stage < self.stage:
            state, record = self._solve(state)
            yield state, record
        if self.is_affine:
            return "the game is affine, so its backbone is exact"
        return f"Newton's last step moved the control by {state.round.changes[-1]:.1g} of its size"

    def widened(self, state: State, shortfall: float) -> None:
        return None

    def _hold(self, feedback: AffineFeedback) -> AffineIntercept:
        self.model.become(intercept := feedback.intercept(self.riccati.full_gain))
        return intercept

    def _solve(self, state: State) -> tuple[State, Iteration]:
        problem, gain, started = self.problem, self.riccati.full_gain, time.perf_counter()
        self.model.write(state.weights)
        start = paths_of(problem, self.model.policy()).centre
        if self.is_affine:
            found = refine_affine(problem, start)
        else:
            has_start = self.training or self.config.start_from
            found = best_affine(self.riccati, start if has_start else None, self.heartbeat)
        with np.errstate(all="ignore"):
            sample = paths_of(problem, Policy(gain, self._hold(found)))
            cost = Estimate.of_pairs(problem.mean_cost(*sample), spread_terms(problem, gain)[0])
        if not np.isfinite([cost.value, found.last_step]).all():
            raise Diverged(
                "Newton's method left the finite numbers, so the game may have no equilibrium; "
                "raise time_steps, or shorten the horizon"
            )
        number, weights = state.iteration + 1, self.model.read()
        state = replace(
            state,
            weights=weights,
            anchor=weights,
            iteration=number,
            round=Round(self.stage, state.iteration, number, (found.last_step,)),
            seconds=state.seconds + time.perf_counter() - started,
        )
        return state, Iteration(
            number=number,
            planned=number,
            stage=self.stage + 1,
            epsilon=problem.epsilon,
            sampling="exact",
            loss=(loss := found.last_step**2 / 2),
            cost=cost.value,
            cost_stderr=cost.stderr,
            effective_sample_size=float(sample.means.shape[1]),
            change=found.last_step,
            mean_gap=None,
            seconds=state.seconds,
            trajectories=0,
            notes=[f"solved in {found.steps} Newton step(s), with no sampling"],
            blocks=[(int(state.moments.count) + 1, loss, 0.0)],
            terminal_quantiles=quantiles(sample.means[-1, :, 0]),
        )
