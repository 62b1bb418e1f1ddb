"""The outer loop. Algorithms 2, 3 and 4 are settings of it."""

import math
import time
from collections.abc import Generator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfg_tf.evaluation.budget import box_reserve
from mfg_tf.learning.learner import Fit, Learner
from mfg_tf.learning.monitor import quantiles
from mfg_tf.learning.samplers import Proxies, averaging_weight, effective_size
from mfg_tf.learning.schedule import noise_levels, steer
from mfg_tf.learning.state import State
from mfg_tf.planning.memory import keeps_one_bank
from mfg_tf.records import Iteration

_AUTO_SHARE = 0.3
"""`auto` goes direct when the effective sample is under this share of the bank, …"""
_AUTO_WEIGHT = 0.1
"""… or when π_n is under this, as m̄ then hardly moves and the bank has little more to teach."""
_DEGENERATE_SHARE = 0.01


class Step(NamedTuple):
    """What one iteration leads to, and what it saw of its paths."""

    fit: Fit
    proxies: Proxies | None
    effective_size: float
    notes: list[str]
    mean_gap: float | None = None
    terminal_quantiles: list[float] | None = None


def play(learner: Learner, state: State) -> Generator[tuple[State, Iteration], None, str]:
    """Yields each new state with its record, and returns the reason for stopping."""
    levels = noise_levels(learner.config, learner.problem.epsilon)
    while True:
        course = steer(state.course, state.iteration, learner.config, _affordable(learner, state))
        if isinstance(course, str):
            return course
        anchor = state.weights if course.start == state.iteration else state.anchor
        state, started = replace(state, course=course, anchor=anchor), time.perf_counter()
        epsilon = levels[course.stage]
        step = _weighted(learner, state) if state.proxies else _direct(learner, state, epsilon)
        state, record = _conclude(learner, state, step, levels, started)
        yield state, record


def _weighted(learner: Learner, state: State) -> Step:
    """Weigh the bank, best respond to m̄, let the population answer, and update m̄ and the tilt."""
    assert state.proxies is not None
    environment, config, n = learner.weighted, learner.config, state.iteration + 1
    girsanov = environment.weights(state.proxies)
    size, notes = effective_size(girsanov), []
    usable = f"{size:,.0f} effective paths of {learner.bank_size:,}"
    if not keeps_one_bank(config):
        is_spent = averaging_weight(n, config.averaging_rate) < _AUTO_WEIGHT
        if is_spent or not size >= _AUTO_SHARE * learner.bank_size:
            why = "the average has settled" if is_spent else f"the weights leave {usable}"
            step = _direct(learner, replace(state, proxies=None), learner.problem.epsilon)
            return step._replace(notes=[f"going on with direct sampling: {why}"])
    elif size < _DEGENERATE_SHARE * learner.bank_size:
        notes = [f"warning: the weights are degenerate: {usable}; use sampling: direct"]

    paths = environment.view(state.weights, state.proxies, girsanov, n)
    fit = learner.best_response(state, [paths])
    proxies, gap = environment.update(fit.weights, state.proxies, learner.players, n)

    ends = learner.replicas.gather(paths.means)[-1, :, 0]
    return Step(fit, proxies, size, notes, gap, quantiles(ends, girsanov[0]))


def _direct(learner: Learner, state: State, epsilon: float) -> Step:
    """Best respond to the population that plays the last feedback, a bank of paths at a time."""
    banks = (
        learner.direct.sample(state.weights, epsilon, state.iteration, i)
        for i in range(learner.banks)
    )
    return Step(learner.best_response(state, banks), None, learner.bank_size * learner.banks, [])


def _conclude(
    learner: Learner, state: State, step: Step, levels: list[float], started: float
) -> tuple[State, Iteration]:
    fit, course, number = step.fit, state.course, state.iteration + 1
    glance = learner.monitor(fit.weights, state.anchor, levels[course.stage])
    if not np.isfinite([glance.cost, glance.change, step.mean_gap or 0]).all():
        learner.explain_failure(state, glance.means)
    notes = step.notes
    if len(levels) > 1 and course.start == state.iteration and not course.changes:
        notes = [
            f"stage {course.stage + 1} of {len(levels)}: epsilon = {levels[course.stage]:g}",
            *notes,
        ]
    seconds, change = learner.replicas.agree(time.perf_counter() - started, glance.change)
    # Compiling inflates the first iteration, and any other that meets a new kind of sampling.
    pace = 0 if number == 1 else min(seconds, 1.2 * state.pace or seconds)
    banks = 1 if step.proxies else learner.banks
    state = replace(
        state,
        weights=fit.weights,
        moments=fit.moments,
        proxies=step.proxies,
        iteration=number,
        course=course.after(change) if number == course.end else course,
        seconds=state.seconds + seconds,
        pace=pace,
        trajectories=state.trajectories + learner.trajectories(banks),
    )
    return state, Iteration(
        number=number,
        planned=course.end,
        stage=course.stage + 1,
        epsilon=levels[course.stage],
        sampling="weighted" if step.proxies else "direct",
        loss=fit.blocks[-1][1],
        cost=None if learner.problem.box else glance.cost,
        effective_sample_size=step.effective_size,
        change=change,
        mean_gap=step.mean_gap,
        seconds=state.seconds,
        trajectories=state.trajectories,
        notes=notes,
        blocks=fit.blocks,
        terminal_quantiles=step.terminal_quantiles or quantiles(glance.means[-1, :, 0]),
    )


def _affordable(learner: Learner, state: State) -> float:
    """How many more iterations the budgets of time and of trajectories allow."""
    config, allowed = learner.config, math.inf
    if config.time_budget is not None:
        left = config.time_budget - state.seconds
        allowed = 0 if left <= 0 else left / state.pace if state.pace else math.inf
    if learner.problem.box:
        left = config.box_budget - state.trajectories - box_reserve(learner.problem)
        allowed = min(allowed, left / learner.trajectories(learner.banks))
    return allowed
