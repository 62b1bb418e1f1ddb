"""Choosing who solves a game: an exact solver if one accepts it, and otherwise the learner.

An affine game is solved here and now, so that one with no equilibrium leaves no folder behind.
"""

import bisect
import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from mfg_tf.base.cautions import as_saved, caution
from mfg_tf.base.errors import InputError, NoEquilibrium, NumericalFailure
from mfg_tf.config.choices import may_be_exact
from mfg_tf.config.reading import read_config
from mfg_tf.config.schema import Config
from mfg_tf.euler.problem import Problem
from mfg_tf.exact.finite_horizon import solve_affine
from mfg_tf.learning.planning.configuring import (
    given_steps,
    needs_no_grid,
    on_grid,
    recognised,
    with_grid,
    with_method,
)
from mfg_tf.learning.planning.conflicts import check_conflicts
from mfg_tf.learning.planning.defaults import Plan, plan_for
from mfg_tf.learning.planning.parts import Hardware
from mfg_tf.learning.planning.time_steps import FIRST_TRIAL
from mfg_tf.lowering.games import lower
from mfg_tf.methods.untrained import AffineSolver, Answer, PathSolver
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.terms import Policy

_DIGITS = 2e-5
"""The relative width to which the longest horizon is found."""
_SHORTEST = 1e-9
"""Of the game's own horizon: if even this has no equilibrium, the horizon is not the cause."""


class Exact(NamedTuple):
    """A run's last step, which trains nothing. It may start from a policy."""

    how: str
    solve: Callable[[Policy | None, Callable[[], None]], Answer]


class Choice(NamedTuple):
    """Under continuation to no noise there are both: the `plan` leads to where `exact` starts."""

    config: Config
    problem: Problem
    exact: Exact | None
    plan: Plan | None


def path_step(config: Config, problem: Problem) -> Exact | None:
    solver = PathSolver()
    if not may_be_exact(config) or solver.objection(problem.form):
        return None
    return Exact(solver.how, partial(solver.solve, problem))


def choose(config: Config, form: Form, hardware: Callable[[], Hardware]) -> Choice:
    try:
        return _choose(config, form := recognised(config, form), hardware)
    except NoEquilibrium as error:
        raise (
            error if form.has_infinite_horizon else _with_longest_horizon(error, config, form)
        ) from None
    except NumericalFailure as error:
        where = " on these steps" * (not form.is_discrete_time and not form.has_infinite_horizon)
        raise InputError(
            f"the game cannot be solved{where}: {error}; {form.failure_advice}"
        ) from None


def _choose(config: Config, form: Form, hardware: Callable[[], Hardware]) -> Choice:
    is_affine = AffineSolver().objection(form) is None
    if needs_no_grid(config, form):
        try:
            return _solved(config, on_grid(config, form, FIRST_TRIAL), AffineSolver(True))
        except NumericalFailure as error:
            if form.has_infinite_horizon:
                raise
            caution(f"the game is solved on a grid, and not in continuous time: {error}")
    config, problem = with_grid(config, form)
    if is_affine and may_be_exact(config):
        return _solved(config, problem, AffineSolver())
    exact = path_step(config, problem)
    if exact and not config.continuation:
        check_conflicts(config, problem)
        PathSolver().check(problem)
        return Choice(config, problem, exact, None)
    if is_affine:  # A learner would settle on something, even if there is no equilibrium.
        with contextlib.suppress(NumericalFailure):
            solve_affine(form, problem.steps)
    plan = plan_for(config, problem, hardware())
    return Choice(
        plan.config, problem, exact, None if exact and not plan.config.continuation else plan
    )


def _solved(config: Config, problem: Problem, solver: AffineSolver) -> Choice:
    check_conflicts(with_method(config, problem), problem)
    answer = solver.solve(problem)
    problem = answer.solution.problem
    return Choice(with_method(config, problem), problem, Exact(solver.how, lambda *_: answer), None)


def _with_longest_horizon(error: NoEquilibrium, config: Config, form: Form) -> NoEquilibrium:
    """Coefficients may read t and T, so each horizon that is tried is a game of its own."""

    def has_one(steps: int | None, horizon: float) -> bool:
        with as_saved():
            shorter = lower(read_config(config, {"game.horizon": horizon}))[1]
        try:
            solve_affine(replace(shorter, is_affine=True), steps)
        except NoEquilibrium:
            return False
        return True

    if form.is_discrete_time and form.is_affine:
        counts = range(1, round(form.horizon))
        most = bisect.bisect(counts, False, key=lambda count: not has_one(count, count))
        fact = f"the most periods that have one are {most:,}" if most else "nor has one period"
        return NoEquilibrium(f"{error.cause}; {fact}", error.remedy, error.time, bool(most))
    steps, facts, guess = given_steps(config, form), [], form.horizon - error.time
    is_too_long = True
    for count in dict.fromkeys([steps, None] if form.is_affine else []):
        where = f"with {count:,} time steps" if count else "in continuous time"
        with contextlib.suppress(InputError, NumericalFailure):
            if count != steps and has_one(None, form.horizon):
                facts.append("the steps are at fault: with time_steps left out, it has one")
            elif longest := _longest(partial(has_one, count), form.horizon, guess, count):
                facts.append(f"the longest horizon that has one {where} is {longest:.4g}")
            else:
                facts, is_too_long = ["no shorter horizon has one either"], False
    return NoEquilibrium("; ".join([error.cause, *facts]), error.remedy, error.time, is_too_long)


def _longest(
    has_one: Callable[[float], bool], horizon: float, guess: float, steps: int | None
) -> float | None:
    """By bisection, after two tries about the `guess`, which is right if nothing reads the time."""
    low, high, margin = 0.0, horizon, 2 * horizon / steps if steps else _DIGITS * guess / 3
    tries = [guess + margin, guess - margin]
    while high - low > _DIGITS * high:
        trial = tries.pop() if tries else (low + high) / 2 if low else high / 8
        if not low and high < _SHORTEST * horizon:
            return None
        if low < trial < high:
            low, high = (trial, high) if has_one(trial) else (low, trial)
    return (low + high) / 2
