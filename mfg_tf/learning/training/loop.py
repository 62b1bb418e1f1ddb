"""The outer loop of training: a fixed-point iteration on the feedback.

Each iteration simulates the population, fits the model to a target on those paths, and validates
the result. Newton's method and the variants of fictitious play all use this loop, and differ only
in the learner's parts.

Iterations are grouped into rounds, and rounds into stages of decreasing common noise. The learner's
`Schedule` decides their lengths. The weights at the start of the current round are its anchor.
"""

import math
import time
from collections.abc import Generator
from dataclasses import replace
from functools import partial

import numpy as np

from mfg_tf.base.records import Iteration, Stop, quantiles
from mfg_tf.euler.best_response import Riccati
from mfg_tf.learning.models.model import Weights
from mfg_tf.learning.training.adam import AdamMoments
from mfg_tf.learning.training.learner import Learner
from mfg_tf.learning.training.monitor import Validation
from mfg_tf.learning.training.samplers import IterationResult
from mfg_tf.learning.training.state import State
from mfg_tf.learning.training.warm_start import warm_start
from mfg_tf.newton.bounds import check_bounded_below
from mfg_tf.quadratic.terms import Policy

Iterations = Generator[tuple[State, Iteration], None, Stop]
"""A generator that yields each new state with its record, and returns the reason for stopping."""


def first_state(learner: Learner, trajectories: int, earlier: Policy | None) -> State:
    """Returns the initial state, which is fitted to an `earlier` feedback if one is given.

    `trajectories` is the part of a black box's budget that planning has already spent.
    """
    state = State.first(learner.model.read(), learner.sampler.first_proxies(), trajectories)
    if earlier:
        return warm_start(learner.setup, state, earlier, learner.schedule.levels[0])
    return state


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

    `shortfall` is the worst error in the verdict on the finished `state`. Returns None if the
    budgets do not allow another round, or if a wider network is unlikely to help.
    """
    # An iteration takes about 2.5 times as long with twice the units.
    slower = replace(state, pace=2.5 * state.pace)
    affordable = _affordable_iterations(learner, slower)
    new_round = learner.schedule.widened(state.round, affordable, shortfall)
    # Weighted sampling reuses the same paths, so more units would only fit their noise.
    if new_round is None or state.proxies:
        return None
    learner.model.write(state.weights)
    learner.model.widen()
    weights = learner.model.read()
    moments = AdamMoments.zeros(weights.trainable)._replace(count=state.moments.count)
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

    validation = learner.monitor(fit.weights, state.anchor, epsilon)
    if _must_undo_round(learner, state, fit.weights, validation):
        fit = fit._replace(weights=state.anchor, moments=state.moments.cleared())
        validation = learner.monitor(fit.weights, state.anchor, epsilon)
        current = current.rejected(number)
        notes = [*notes, "the round raised the planner's cost: it is undone, and the step halved"]
    figures = [validation.cost.value, validation.change, result.mean_gap or 0]
    if validation.is_blowing_up or not np.isfinite(figures).all():
        learner.explain_failure(state, validation.sample.means)
    if len(levels) > 1 and current.start == state.iteration and not state.round.changes:
        notes = [f"stage {current.stage + 1} of {len(levels)}: epsilon = {epsilon:g}", *notes]

    # The pace leaves out the estimate of the error, which is made only once in a round.
    pace = time.perf_counter() - started
    error = 0.0
    completes_round = number == current.end and current.rejections == state.round.rejections
    if completes_round and learner.schedule.needs_error_estimate(current):
        error = learner.monitor.control_error(fit.weights, epsilon, number)
    seconds = time.perf_counter() - started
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
        # Compilation slows the first iteration, and the first with another kind of sampling. So the
        # first is ignored, and the pace may rise by at most a fifth in an iteration.
        pace=0 if number == 1 else min(pace, 1.2 * state.pace or pace),
        trajectories=state.trajectories + learner.trajectories(result.banks),
    )
    # The monitor computes the cost from the game's formulas, which a black box hides.
    cost, cost_stderr = (None, None) if state.trajectories else validation.cost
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


def _must_undo_round(
    learner: Learner, state: State, weights: Weights, validation: Validation
) -> bool:
    """Decides whether the round has raised a social planner's cost, as a line search would.

    The test is made when the round ends, or when its paths blow up. It never applies to a Nash
    equilibrium, which minimises no single cost.
    """
    is_over = state.iteration + 1 == state.round.end or validation.is_blowing_up
    if not (learner.problem.planner and is_over):
        return False
    epsilon = learner.schedule.levels[state.round.stage]
    has_raised = learner.monitor.has_raised_cost(validation, state.anchor, epsilon)
    if has_raised and not validation.is_blowing_up:
        has_raised = not learner.monitor.is_no_worse_with_tails(weights, state.anchor, epsilon)
    if validation.is_blowing_up and not has_raised:
        # Paths that run away at no extra cost suggest that the cost is unbounded below.
        check_bounded_below(Riccati.of(learner.problem), validation.sample)
    return bool(learner.replicas.agree(has_raised)[0])


def _affordable_iterations(learner: Learner, state: State) -> float:
    """Estimates how many more iterations the budgets of time and of trajectories allow."""
    allowed = math.inf
    if learner.config.time_budget is not None:
        seconds_left = learner.config.time_budget - state.seconds
        if seconds_left <= 0:
            allowed = 0
        elif state.pace:
            allowed = seconds_left / state.pace
    if trajectories_per_iteration := learner.trajectories(learner.sampler.banks):
        trajectories_left = learner.objective.trajectory_budget - state.trajectories
        allowed = min(allowed, trajectories_left / trajectories_per_iteration)
    return allowed
