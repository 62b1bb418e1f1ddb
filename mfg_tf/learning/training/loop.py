"""The outer loop. Newton's method and Algorithms 1 to 4 differ only in the learner's parts."""

import math
import time
from collections.abc import Generator
from dataclasses import replace
from functools import partial

import numpy as np

from mfg_tf.base.records import Iteration, Stop, quantiles
from mfg_tf.euler.best_response import Riccati
from mfg_tf.learning.models.model import Weights
from mfg_tf.learning.training.adam import Moments
from mfg_tf.learning.training.imitation import imitate
from mfg_tf.learning.training.learner import Learner
from mfg_tf.learning.training.monitor import Validation
from mfg_tf.learning.training.samplers import Step
from mfg_tf.learning.training.state import State
from mfg_tf.newton.bounds import check_rays
from mfg_tf.quadratic.terms import Policy

Iterations = Generator[tuple[State, Iteration], None, Stop]
"""Yields each new state with its record, and returns the reason for stopping."""


def first_state(learner: Learner, trajectories: int, earlier: Policy | None) -> State:
    """From a model that has its gain, and from the feedback of an `earlier` run if any."""
    state = State.first(learner.model.read(), learner.sampler.first_proxies(), trajectories)
    return imitate(learner.setup, state, earlier, learner.schedule.levels[0]) if earlier else state


def play(learner: Learner, state: State, stages: float = math.inf) -> Iterations:
    """Trains from `state` on, through at most so many `stages` of noise."""
    schedule, first = learner.schedule, state.iteration
    while True:
        affordable, work = _affordable(learner, state), learner.work(state)
        current = schedule.next_round(state.round, state.iteration, affordable, work)
        if isinstance(current, Stop):
            return current
        if current.stage >= stages:
            return Stop("the stages are done")
        anchor = state.weights if current.start == state.iteration else state.anchor
        state, started = replace(state, round=current, anchor=anchor), time.perf_counter()
        epsilon = schedule.levels[current.stage]
        if state.iteration == first:
            learner.warm_up(state, epsilon)
        step = learner.sampler.iterate(state, epsilon, partial(learner.fit, state, epsilon))
        state, record = _conclude(learner, state, step, started)
        yield state, record


def widen(learner: Learner, state: State, shortfall: float) -> State | None:
    """A finished `state` with a wider model and a round to train it, unless there is no room."""
    slower = replace(state, pace=2.5 * state.pace)  # About that of twice the units.
    current = learner.schedule.widened(state.round, _affordable(learner, slower), shortfall)
    if current is None or state.proxies:  # On one bank, more units would only fit its noise.
        return None
    learner.model.write(state.weights)
    learner.model.widen()
    weights = learner.model.read()
    moments = Moments.zeros(weights.trainable)._replace(count=state.moments.count)
    return replace(slower, weights=weights, anchor=weights, moments=moments, round=current)


def _conclude(
    learner: Learner, state: State, step: Step, started: float
) -> tuple[State, Iteration]:
    fit, current, number, levels = (
        step.fit,
        state.round,
        state.iteration + 1,
        learner.schedule.levels,
    )
    epsilon, notes = levels[current.stage], step.notes
    validation = learner.monitor(fit.weights, state.anchor, epsilon)
    if _is_rejected(learner, state, fit.weights, validation):
        fit = fit._replace(weights=state.anchor, moments=state.moments.at_rest())
        validation = learner.monitor(fit.weights, state.anchor, epsilon)
        current = current.rejected(number)
        notes = [*notes, "the round raised the planner's cost: it is undone, and the step halved"]
    if (
        validation.is_blowing_up
        or not np.isfinite([validation.cost.value, validation.change, step.mean_gap or 0]).all()
    ):
        learner.explain_failure(state, validation.sample.means)
    if len(levels) > 1 and current.start == state.iteration and not state.round.changes:
        notes = [f"stage {current.stage + 1} of {len(levels)}: epsilon = {epsilon:g}", *notes]
    pace, error = time.perf_counter() - started, 0.0
    is_finished = number == current.end and current.rejections == state.round.rejections
    if is_finished and learner.schedule.wants_error(current):
        error = learner.monitor.control_error(fit.weights, epsilon, number)
    seconds = time.perf_counter() - started
    seconds, pace, change, error = learner.replicas.agree(seconds, pace, validation.change, error)
    current = current.after(change, error) if is_finished else current
    state = replace(
        state,
        weights=fit.weights,
        moments=fit.moments,
        proxies=step.proxies,
        iteration=number,
        round=current,
        seconds=state.seconds + seconds,
        # Compiling inflates the first iteration, and any other that meets a new kind of sampling.
        pace=0 if number == 1 else min(pace, 1.2 * state.pace or pace),
        trajectories=state.trajectories + learner.trajectories(step.banks),
    )
    # A black box cannot price a feedback.
    cost, cost_stderr = (None, None) if state.trajectories else validation.cost
    return state, Iteration(
        number=number,
        planned=current.end,
        stage=current.stage + 1,
        epsilon=epsilon,
        sampling="weighted" if step.proxies else "direct",
        loss=fit.blocks[-1][1],
        cost=cost,
        cost_stderr=cost_stderr,
        effective_sample_size=step.effective_size,
        change=change,
        control_error=error or None,
        mean_gap=step.mean_gap,
        seconds=state.seconds,
        trajectories=state.trajectories,
        notes=notes,
        blocks=fit.blocks,
        terminal_quantiles=step.terminal_quantiles or quantiles(validation.sample.means[-1, :, 0]),
    )


def _is_rejected(learner: Learner, state: State, weights: Weights, validation: Validation) -> bool:
    """Whether a planner's round, at its end or as it blows up, has raised the cost."""
    is_over = state.iteration + 1 == state.round.end or validation.is_blowing_up
    if not (learner.problem.planner and is_over):
        return False
    epsilon = learner.schedule.levels[state.round.stage]
    has_raised = learner.monitor.has_raised_cost(validation, state.anchor, epsilon)
    if has_raised and not validation.is_blowing_up:
        has_raised = not learner.monitor.gains_in_tails(weights, state.anchor, epsilon)
    if validation.is_blowing_up and not has_raised:
        check_rays(Riccati.of(learner.problem), validation.sample)
    return bool(learner.replicas.agree(has_raised)[0])


def _affordable(learner: Learner, state: State) -> float:
    """How many more iterations the budgets of time and of trajectories allow."""
    allowed = math.inf
    if (budget := learner.config.time_budget) is not None:
        left = budget - state.seconds
        allowed = 0 if left <= 0 else left / state.pace if state.pace else math.inf
    if spent := learner.trajectories(learner.sampler.banks):
        allowed = min(allowed, (learner.objective.trajectory_budget - state.trajectories) / spent)
    return allowed
