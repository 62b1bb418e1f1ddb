"""Builds a learner from the sampler, the target and the source of the gain that planning chose.

Every method that trains runs the same loop, and differs only in these parts. This module turns
their names in `Parts` into objects, so that the loop does not need to know which method it runs.

"Algorithm 1" is the regression solver in Delarue and Vasileiadis, "Exploration noise for learning
linear-quadratic mean field games". It also serves as a reference for the other solvers.
"""

from collections.abc import Callable
from functools import partial

from mfg_tf.base.errors import RunError
from mfg_tf.config.schema import Config
from mfg_tf.euler.black_box import Box
from mfg_tf.euler.problem import Problem
from mfg_tf.learning.models.model import Feedback
from mfg_tf.learning.planning.defaults import Plan, plan_for
from mfg_tf.learning.planning.parts import Parts
from mfg_tf.learning.training.learner import Learner, Objective
from mfg_tf.learning.training.loop import first_state, training_iterations
from mfg_tf.learning.training.losses import Regression
from mfg_tf.learning.training.monitor import Monitor
from mfg_tf.learning.training.picard import FixedPathSampler, PicardLearner
from mfg_tf.learning.training.probe import learn_gain
from mfg_tf.learning.training.replicas import Replicas
from mfg_tf.learning.training.samplers import DirectSampler, DirectTailSampler, Sampler, Setup
from mfg_tf.learning.training.schedule import Schedule
from mfg_tf.learning.training.simulated import SimulatedCost
from mfg_tf.learning.training.state import State
from mfg_tf.learning.training.targets import BestResponseTarget, BlackBoxSlopes, NewtonTarget
from mfg_tf.learning.training.weighted import WeightedSampler, WeightedThenDirectSampler
from mfg_tf.quadratic.terms import Policy
from mfg_tf.verdict.exploitability import black_box_reserve

_SAMPLERS_AND_LEARNERS: dict[str, tuple[Callable[[Setup], Sampler], type[Learner]]] = {
    "direct": (DirectSampler, Learner),
    "weighted": (WeightedSampler, Learner),
    "weighted_then_direct": (WeightedThenDirectSampler, Learner),
    "fixed_paths": (FixedPathSampler, PicardLearner),
}


def make_learner(
    setup: Setup, parts: Parts, heartbeat: Callable[[], None] = lambda: None
) -> Learner:
    """Builds the learner. It calls `heartbeat` between blocks of Adam steps."""
    schedule = Schedule(setup.config, parts, setup.problem.epsilon)
    monitor = Monitor(setup)
    make_sampler, learner_class = _SAMPLERS_AND_LEARNERS[parts.sampler]
    if parts.target == "newton":
        make_sampler = partial(
            DirectTailSampler,
            tails=lambda anchor, epsilon: monitor.linearisation(anchor, epsilon).tails,
        )
    objective = _make_objective(setup, parts, monitor)
    return learner_class(setup, schedule, make_sampler(setup), objective, monitor, heartbeat)


def _make_objective(setup: Setup, parts: Parts, monitor: Monitor) -> Objective:
    """Builds the loss. It is a regression, unless the gain is trained with the intercept."""
    problem, config = setup.problem, setup.config
    if parts.target == "newton":
        return Objective(Regression(setup, NewtonTarget(setup, monitor)))
    if parts.target == "observed":
        slopes = BlackBoxSlopes(Box(problem))
        return Objective(
            Regression(setup, BestResponseTarget(setup, slopes)),
            host=slopes.host,
            trajectories_per_path=slopes.trajectories_per_path,
            trajectory_budget=config.box_budget - black_box_reserve(problem),
        )
    cost = SimulatedCost(setup)
    if parts.gain == "joint":
        return Objective(cost, players=config.players if config.population == "particles" else 1)
    return Objective(Regression(setup, BestResponseTarget(setup, cost.slopes)))


def make_setup(plan: Plan, replicas: Replicas | None = None) -> Setup:
    """Builds the setup of a new run. The model's gain is set here, unless it is to be trained."""
    model = Feedback(plan.problem, plan.config, plan.survey)
    if plan.parts.gain != "joint":
        source = learn_gain(plan.problem) if plan.parts.gain == "probe" else plan.pilot
        model.gain.assign(source.gain, source.curvature)
    paths = plan.parts.bank_paths(plan.config)
    return Setup(plan.problem, plan.config, model, replicas or Replicas(), paths)


def begin(plan: Plan) -> tuple[Learner, State]:
    """Returns a learner on the default device, and the state from which it starts."""
    learner = make_learner(make_setup(plan), plan.parts)
    return learner, first_state(learner, plan.pilot.trajectories, None)


def algorithm_1(problem: Problem, config: Config) -> Policy:
    """Solves a game by Algorithm 1 with its default settings, for use as a reference.

    Raises `RunError` if the Girsanov weights leave an effective sample under 1% of the paths.
    """
    reference_config = Config(
        game=config.game, time_steps=problem.steps, algorithm=1, method="best_response"
    )
    learner, start = begin(plan_for(reference_config, problem.without_box))
    *_, (state, record) = training_iterations(learner, start)
    if record.effective_sample_size < 0.01 * learner.setup.bank_size:
        raise RunError(
            "reference = 'algorithm1': its weights are degenerate on this game, so it cannot "
            "serve as a reference; use grid, or none"
        )
    learner.model.write(state.weights)
    return learner.model.policy()
