"""The outer loop of training: a fixed-point iteration on the feedback, from assembly to the end.

A player in state x uses the control −(η x + H(m)), where η is the gain, H is the intercept and m is
the population's mean. Every method that trains repeats the same iteration:

1. A sampler simulates paths of m, in sets that fit in memory, which are called *banks*.
2. The learner fits the model of H to a target on those paths, by Adam.
3. The monitor validates the new feedback.

The methods differ only in their parts, which `make_learner` puts together. *Tilted* fictitious
play, which reuses one sample of noise with Girsanov weights, takes its sampler from
`fictitious_play` and its target from `best_response`. Newton's method takes both from
`newton_step`. A run's `TrainingPlan` names the parts, and has the results of its *pilot*, which is
a small first simulation. Its *survey* holds the scales that were measured there.

Iterations are grouped into rounds, and rounds into stages of decreasing common noise, whose size is
`epsilon`. The `Schedule` decides their lengths. The weights that start a round are its *anchor*.
Each iteration maps one immutable `State` to the next, and nothing here reads or writes a file.
"""

import math
import time
from collections.abc import Callable, Generator
from dataclasses import replace
from functools import partial

import numpy as np
import tensorflow as tf

from mfg_tf.base.records import Iteration, Stop, quantiles
from mfg_tf.euler.walks import carried_over, draw_increments, walk
from mfg_tf.learning.black_box import BlackBoxSlopes
from mfg_tf.learning.models.feedback import Feedback, Weights
from mfg_tf.learning.planning.defaults import TrainingPlan
from mfg_tf.learning.planning.parts import Parts
from mfg_tf.learning.training.adam import STEPS_PER_BLOCK, AdamMoments, MinibatchAdam, cosine_rates
from mfg_tf.learning.training.best_response import BestResponseTarget, SimulatedCost, learn_gain
from mfg_tf.learning.training.fictitious_play import (
    FixedPathSampler,
    PicardLearner,
    WeightedSampler,
    WeightedThenDirectSampler,
)
from mfg_tf.learning.training.learner import Learner, Loss, Regression, regression_loss
from mfg_tf.learning.training.monitor import Monitor
from mfg_tf.learning.training.newton_step import DirectTailSampler, NewtonTarget, cost_has_risen
from mfg_tf.learning.training.replicas import Replicas
from mfg_tf.learning.training.samplers import DirectSampler, IterationResult, Sampler
from mfg_tf.learning.training.schedule import Schedule
from mfg_tf.learning.training.state import Setup, State
from mfg_tf.quadratic.terms import Policy

Iterations = Generator[tuple[State, Iteration], None, Stop]
"""A generator that yields each new state with its record, and returns the reason for stopping."""


_SAMPLERS: dict[str, Callable[[Setup], Sampler]] = {
    "direct": DirectSampler,
    "weighted": WeightedSampler,
    "weighted_then_direct": WeightedThenDirectSampler,
    "fixed_paths": FixedPathSampler,
}
"""The samplers for best responses, by their names in `Parts`."""
_WARM_START_BATCHES = 16
"""The minibatches of paths on which a model is fitted to an earlier feedback."""
_WARM_START_BLOCKS = 4
"""The blocks of Adam steps in that fit. More blocks or minibatches give a closer fit, which matters
little, since training goes on from it."""


def begin(plan: TrainingPlan) -> tuple[Learner, State]:
    """Returns a learner on the default device, and the state from which it starts."""
    learner = make_learner(make_setup(plan), plan.parts)
    return learner, first_state(learner, plan.pilot.trajectories, None)


def make_setup(plan: TrainingPlan, replicas: Replicas | None = None) -> Setup:
    """Builds the setup of a new run. The model's gain is set here, unless it is to be trained.

    With `gain: probe` it is learnt by policy gradient. Otherwise the pilot has found it already.
    """
    model = Feedback(plan.problem, plan.config, plan.survey)
    if plan.parts.gain != "joint":
        source = learn_gain(plan.problem) if plan.parts.gain == "probe" else plan.pilot
        model.gain.values.assign(source.gain)
        model.gain.curvature.assign(source.curvature)
    paths = plan.parts.bank_paths(plan.config)
    return Setup(plan.problem, plan.config, model, replicas or Replicas(), paths)


def make_learner(
    setup: Setup, parts: Parts, raise_if_interrupted: Callable[[], None] = lambda: None
) -> Learner:
    """Builds a learner with the sampler, the target and the source of the gain that `parts` names.

    The learner calls `raise_if_interrupted` between blocks of Adam steps.
    """
    schedule = Schedule(setup.config, parts, setup.problem.epsilon)
    monitor = Monitor(setup)
    box = None
    sampler: Sampler
    loss: Loss
    if parts.target == "newton":
        sampler = DirectTailSampler(setup, monitor)
        loss = Regression(setup, NewtonTarget(setup, monitor))
    else:
        sampler = _SAMPLERS[parts.sampler](setup)
        if parts.is_black_box:
            box = BlackBoxSlopes(
                setup.problem, setup.config.box_budget, sampler.banks * setup.bank_size
            )
        loss = cost = SimulatedCost(setup)
        if parts.gain != "joint":  # With the gain known, the cost reduces to a regression.
            loss = Regression(setup, BestResponseTarget(setup, box or cost.slopes))
    learner_class = PicardLearner if parts.sampler == "fixed_paths" else Learner
    return learner_class(setup, schedule, sampler, loss, monitor, raise_if_interrupted, box)


def first_state(learner: Learner, trajectories: int, earlier: Policy | None) -> State:
    """Returns the initial state, which is fitted to an `earlier` feedback if one is given.

    `trajectories` is the part of a black box's budget that planning has already spent.
    """
    weights = learner.model.read()
    # These are the running average of the mean and the Girsanov drift of tilted fictitious play.
    proxies = learner.sampler.first_proxies()
    if earlier:
        weights = _warm_start(learner.setup, earlier, learner.schedule.levels[0])
    return State(
        weights, AdamMoments.zeros(weights.trainable), weights, proxies, trajectories=trajectories
    )


def training_iterations(learner: Learner, state: State, stages: float = math.inf) -> Iterations:
    """Trains from `state` until the schedule stops, or the first `stages` stages are complete."""
    schedule = learner.schedule
    first_iteration = state.iteration
    while True:
        affordable = _affordable_iterations(learner, state)
        current = schedule.next_round(state.round, state.iteration, affordable, learner.work(state))
        if isinstance(current, Stop):
            return current
        if current.stage >= stages:
            return Stop("the stages are done")
        anchor = state.weights if current.start == state.iteration else state.anchor
        state = replace(state, round=current, anchor=anchor)
        started = time.perf_counter()
        epsilon = schedule.levels[current.stage]
        if state.iteration == first_iteration:
            learner.warm_up(state, epsilon)
        result = learner.sampler.iterate(state, epsilon, partial(learner.fit, state, epsilon))
        state, record = _finish_iteration(learner, state, result, started)
        yield state, record


def widen(learner: Learner, state: State, shortfall: float) -> State | None:
    """Doubles the network's width after training has stalled, and schedules a round to train it.

    `shortfall` is the worst error that the final check has found in `state`. Returns None if the
    budgets do not allow another round, or if a wider network is unlikely to help.
    """
    # The `pace` is the seconds for an iteration, and twice the units make it about 2.5 times more.
    slower = replace(state, pace=2.5 * state.pace)
    affordable = _affordable_iterations(learner, slower)
    new_round = learner.schedule.widened(state.round, affordable, shortfall)
    # Weighted sampling reuses the same paths, so more units would only fit their noise.
    is_weighted = state.proxies is not None
    if new_round is None or is_weighted:
        return None
    learner.model.write(state.weights)
    learner.model.widen()
    weights = learner.model.read()
    moments = AdamMoments.zeros(weights.trainable, state.moments.count)
    return replace(slower, weights=weights, anchor=weights, moments=moments, round=new_round)


def _finish_iteration(
    learner: Learner, state: State, result: IterationResult, started: float
) -> tuple[State, Iteration]:
    """Validates an iteration's `result`, and returns the next state with the iteration's record.

    `started` is the reading of `time.perf_counter` when the iteration began.
    """
    fit, notes = result.fit, result.notes
    current = state.round
    number = state.iteration + 1
    levels = learner.schedule.levels
    epsilon = levels[current.stage]

    anchor = learner.monitor.anchor(state.anchor, epsilon)
    validation = learner.monitor(fit.weights, anchor)

    def raises_cost() -> bool:
        has_risen = cost_has_risen(anchor, fit.weights, validation)
        return bool(learner.replicas.agree(has_risen)[0])  # It is true if any worker says so.

    is_round_over = number == current.end or validation.is_blowing_up
    # A social planner undoes a round that has raised the cost. A Nash game accepts every round.
    is_undone = is_round_over and not learner.problem.objective.accepts_step(raises_cost)
    if is_undone:
        moments = AdamMoments.zeros(state.anchor.trainable, state.moments.count)
        fit = fit._replace(weights=state.anchor, moments=moments)
        validation = learner.monitor(fit.weights, anchor)
        current = current.rejected(number)
        notes = [*notes, "the round raised the planner's cost: it is undone, and the step halved"]
    figures = [validation.cost.value, validation.change, result.mean_gap or 0]
    if validation.is_blowing_up or not np.isfinite(figures).all():
        learner.explain_failure(state, validation.sample.means)
    starts_stage = current.start == state.iteration and not state.round.changes
    if len(levels) > 1 and starts_stage:
        notes = [f"stage {current.stage + 1} of {len(levels)}: epsilon = {epsilon:g}", *notes]

    # The pace predicts the time of later iterations. So it leaves out the estimate of the error,
    # which is made only once in a round.
    pace = time.perf_counter() - started
    error = 0.0
    completes_round = number == current.end and not is_undone
    if completes_round and learner.schedule.needs_error_estimate(current):
        error = learner.monitor.control_error(fit.weights, epsilon, number)
    seconds = time.perf_counter() - started
    # Every worker takes the largest value of each, so that all of them make the same decisions.
    seconds, pace, change, error = learner.replicas.agree(seconds, pace, validation.change, error)
    if completes_round:
        current = current.after(change, error)

    state = replace(
        state,
        weights=fit.weights,
        moments=fit.moments,
        proxies=result.proxies,
        iteration=number,
        round=current,
        seconds=state.seconds + seconds,
        trajectories=state.trajectories
        + (learner.box.trajectories_per_iteration if learner.box else 0),
        # Compilation slows the first iteration, and the first with another kind of sampling. So the
        # first is ignored, and the pace may rise by at most a fifth in an iteration.
        pace=0 if number == 1 else min(pace, 1.2 * state.pace or pace),
    )
    # The monitor computes the cost from the game's formulas, which a black box hides.
    cost, cost_stderr = (None, None) if learner.box else validation.cost
    final_means = validation.sample.means[-1, :, 0]
    return state, Iteration(
        number=number,
        planned=current.end,
        stage=current.stage + 1,
        epsilon=epsilon,
        sampling="weighted" if result.proxies else "direct",
        loss=fit.last_loss,
        cost=cost,
        cost_stderr=cost_stderr,
        effective_sample_size=result.effective_sample_size,
        change=change,
        control_error=error or None,
        mean_gap=result.mean_gap,
        seconds=state.seconds,
        trajectories=state.trajectories,
        notes=notes,
        blocks=fit.blocks,
        terminal_quantiles=result.terminal_quantiles or quantiles(final_means),
    )


def _warm_start(setup: Setup, earlier: Policy, epsilon: float) -> Weights:
    """Returns weights that are fitted to the `earlier` feedback, by distillation.

    The earlier run may have another kind of model, or other time steps, so its weights cannot be
    copied. Instead the population is simulated under the earlier feedback, and the new model is
    fitted by least squares to the intercepts on those paths.

    The paths are those of this game, with common noise of size `epsilon`.
    """
    problem = setup.problem.with_noise_level(epsilon)  # This sets the size of the common noise.
    config, model = setup.config, setup.model
    steps = setup.fitted_steps
    batch = min(config.adam.batch, 256)
    n_paths = _WARM_START_BATCHES * batch
    increments = draw_increments(problem, np.random.default_rng(config.seed), n_paths)
    # The gain may differ from the earlier one, so the earlier intercept is adjusted to suit it.
    policy = carried_over(earlier, model.policy().gain, model.affine_part.origin())
    paths = walk(problem, policy, increments)  # This simulates the mean in NumPy.
    means = tf.constant(paths.means[steps], model.dtype)
    intercepts = tf.constant(paths.intercepts[steps], model.dtype)
    if model.intercept.follows_population:  # A polynomial basis must be standardised first.
        inputs = np.asarray(model.affine_part.centred(means, steps), float)
        centres = inputs.mean(axis=1, keepdims=True)
        covariances = (inputs - centres).mT @ (inputs - centres) / inputs.shape[1]
        model.intercept.follow(centres[:, 0], covariances)
    features, targets = model.examples(means, intercepts, steps)
    bank = {"features": features, "targets": targets, "weights": tf.ones([1, 1], config.dtype)}

    adam = MinibatchAdam(partial(regression_loss, setup), n_paths, batch, Replicas())
    weights = model.read()
    moments = AdamMoments.zeros(weights.trainable)
    n_steps = _WARM_START_BLOCKS * STEPS_PER_BLOCK
    rates = config.adam.learning_rate * cosine_rates(np.arange(n_steps), n_steps)
    for block_rates in np.split(rates, _WARM_START_BLOCKS):
        weights, moments, _ = adam(weights, moments, bank, block_rates)
    return weights


def _affordable_iterations(learner: Learner, state: State) -> float:
    """Estimates how many more iterations the budgets of time and of trajectories allow."""
    allowed = math.inf
    if learner.config.time_budget is not None:
        seconds_left = learner.config.time_budget - state.seconds
        if seconds_left <= 0:
            allowed = 0
        elif state.pace:
            allowed = seconds_left / state.pace
    if box := learner.box:
        allowed = min(
            allowed, (box.training_budget - state.trajectories) / box.trajectories_per_iteration
        )
    return allowed
