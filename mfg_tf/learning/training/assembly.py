"""Building a learner from the parts that planning chose, Algorithm 1's among them.

Nothing below this asks again which they are.
"""

from collections.abc import Callable
from functools import partial

from mfg_tf.base.errors import RunError
from mfg_tf.config.schema import Config
from mfg_tf.euler.box import Box
from mfg_tf.euler.problem import Problem
from mfg_tf.learning.models.model import Feedback
from mfg_tf.learning.planning.defaults import Plan, plan_for
from mfg_tf.learning.planning.parts import Parts
from mfg_tf.learning.training.learner import Learner, Objective
from mfg_tf.learning.training.loop import first_state, play
from mfg_tf.learning.training.losses import Regression
from mfg_tf.learning.training.monitor import Monitor
from mfg_tf.learning.training.picard import FixedPaths, Picard
from mfg_tf.learning.training.probe import learn_gain
from mfg_tf.learning.training.replicas import Replicas
from mfg_tf.learning.training.samplers import Direct, IntoTails, Sampler, Setup
from mfg_tf.learning.training.schedule import Schedule
from mfg_tf.learning.training.simulated import SimulatedCost
from mfg_tf.learning.training.state import State
from mfg_tf.learning.training.targets import BestResponseTarget, NewtonTarget, ObservedSlopes
from mfg_tf.learning.training.weighted import Weighted, WeightedThenDirect
from mfg_tf.quadratic.terms import Policy
from mfg_tf.verdict.exploitability import box_reserve

_METHODS: dict[str, tuple[Callable[[Setup], Sampler], type[Learner]]] = {
    "direct": (Direct, Learner),
    "weighted": (Weighted, Learner),
    "weighted_then_direct": (WeightedThenDirect, Learner),
    "fixed_paths": (FixedPaths, Picard),
}


def make_learner(
    setup: Setup, parts: Parts, heartbeat: Callable[[], None] = lambda: None
) -> Learner:
    schedule = Schedule(setup.config, parts, setup.problem.epsilon)
    monitor, (sampler, learner) = Monitor(setup), _METHODS[parts.sampler]
    if parts.target == "newton":
        sampler = partial(IntoTails, tails=lambda *round: monitor.linearisation(*round).tails)
    objective = _objective(setup, parts, monitor)
    return learner(setup, schedule, sampler(setup), objective, monitor, heartbeat)


def _objective(setup: Setup, parts: Parts, monitor: Monitor) -> Objective:
    problem, config = setup.problem, setup.config
    if parts.target == "newton":
        return Objective(Regression(setup, NewtonTarget(setup, monitor)))
    if parts.target == "observed":
        slopes = ObservedSlopes(Box(problem))
        return Objective(
            Regression(setup, BestResponseTarget(setup, slopes)),
            host=slopes.host,
            trajectories_a_path=slopes.trajectories_a_path,
            trajectory_budget=config.box_budget - box_reserve(problem),
        )
    cost = SimulatedCost(setup)
    if parts.gain == "joint":
        return Objective(cost, players=config.players if config.population == "particles" else 1)
    return Objective(Regression(setup, BestResponseTarget(setup, cost.slopes)))


def setup_of(plan: Plan, replicas: Replicas | None = None) -> Setup:
    """A new run's setup. Its model has the gain already, unless that trains jointly."""
    model = Feedback(plan.problem, plan.config, plan.survey)
    if plan.parts.gain != "joint":
        found = learn_gain(plan.problem) if plan.parts.gain == "probe" else plan.pilot
        model.gain.take(found.gain, found.curvature)
    paths = plan.parts.bank_paths(plan.config)
    return Setup(plan.problem, plan.config, model, replicas or Replicas(), paths)


def begin(plan: Plan) -> tuple[Learner, State]:
    """A learner on one device, and its first state."""
    learner = make_learner(setup_of(plan), plan.parts)
    return learner, first_state(learner, plan.pilot.trajectories, None)


def algorithm_1(problem: Problem, config: Config) -> Policy:
    """Its solution, with its own defaults."""
    own = Config(game=config.game, time_steps=problem.steps, algorithm=1, method="best_response")
    learner, first = begin(plan_for(own, problem.without_box))
    *_, (state, record) = play(learner, first)
    if record.effective_sample_size < 0.01 * learner.setup.bank_size:
        raise RunError(
            "reference = 'algorithm1': its weights are degenerate on this game, so it is no "
            "reference; use grid, or none"
        )
    learner.model.write(state.weights)
    return learner.model.policy()
