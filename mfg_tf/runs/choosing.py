"""Choosing the method that solves a game. The first of these that applies is taken:

1. An affine game is solved exactly, by Riccati equations: in continuous time if the config gives no
   steps, and otherwise on those steps.
2. A game with no common noise is solved by Newton's method on the one path of its mean.
3. Any other game is learnt by a model. So is every game whose config asks for best responses or
   brings its own network.

An affine game is solved during this choice, so that one with no equilibrium leaves no run folder
behind. It is then refused with the longest horizon that has an equilibrium, found by bisection.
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
    classify_form,
    given_steps,
    needs_no_grid,
    on_grid,
    with_grid,
    with_method,
)
from mfg_tf.learning.planning.conflicts import check_conflicts
from mfg_tf.learning.planning.defaults import Plan, plan_for
from mfg_tf.learning.planning.parts import Hardware
from mfg_tf.learning.planning.time_steps import FIRST_TRIAL_STEPS
from mfg_tf.lowering.games import lower
from mfg_tf.methods.untrained import AffineSolver, Answer, PathSolver
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.terms import Policy

_HORIZON_PRECISION = 2e-5
"""The relative width at which bisection stops. Four digits are shown, and each trial is a solve."""
_SHORTEST_SHARE = 1e-9
"""If even this share of the game's horizon has no equilibrium, the horizon is not the cause."""


class ExactStep(NamedTuple):
    """The last step of a run, when that step trains nothing."""

    description: str
    solve: Callable[[Policy | None, Callable[[], None]], Answer]
    """Takes any policy to start from, and a function to call regularly, which raises to stop it."""


class MethodChoice(NamedTuple):
    """The resolved config and its game, with an `exact` step, a `plan` for training, or both.

    Continuation to no common noise has both: training leads to where the exact step starts.
    """

    config: Config
    problem: Problem
    exact: ExactStep | None
    plan: Plan | None


def path_step(config: Config, problem: Problem) -> ExactStep | None:
    """Returns Newton's method on one path, unless the game or the config rules it out."""
    solver = PathSolver()
    if not may_be_exact(config) or solver.objection(problem.form):
        return None
    return ExactStep(solver.how, partial(solver.solve, problem))


def choose_method(config: Config, form: Form, hardware: Callable[[], Hardware]) -> MethodChoice:
    """Chooses the method and the time steps. `hardware` is called only if the run will train."""
    try:
        form = classify_form(config, form)
        return _first_method_that_applies(config, form, hardware)
    except NoEquilibrium as error:
        if form.horizon.is_infinite:
            raise error from None
        raise _with_longest_horizon(error, config, form) from None
    except NumericalFailure as error:
        where = "" if form.is_discrete_time or form.horizon.is_infinite else " on these steps"
        raise InputError(
            f"the game cannot be solved{where}: {error}; {form.failure_advice}"
        ) from None


def _first_method_that_applies(
    config: Config, form: Form, hardware: Callable[[], Hardware]
) -> MethodChoice:
    is_affine = AffineSolver().objection(form) is None
    if needs_no_grid(config, form):
        try:
            # The solution brings its own steps, so these serve only to check the game.
            return _solve_now(config, on_grid(config, form, FIRST_TRIAL_STEPS), AffineSolver(True))
        except NumericalFailure as error:
            if form.horizon.is_infinite:
                raise
            caution(f"the game is solved on a grid, and not in continuous time: {error}")
    config, problem = with_grid(config, form)
    if is_affine and may_be_exact(config):
        return _solve_now(config, problem, AffineSolver())
    exact = path_step(config, problem)
    if exact and not config.continuation:
        check_conflicts(config, problem)
        PathSolver().check(problem)
        return MethodChoice(config, problem, exact, None)
    if is_affine:
        # Training would settle on something even with no equilibrium. This raises if there is none.
        with contextlib.suppress(NumericalFailure):
            solve_affine(form, problem.steps)
    plan = plan_for(config, problem, hardware())
    if exact and not plan.config.continuation:  # Planning has found no stage of noise to train on.
        return MethodChoice(plan.config, problem, exact, None)
    return MethodChoice(plan.config, problem, exact, plan)


def _solve_now(config: Config, problem: Problem, solver: AffineSolver) -> MethodChoice:
    """Solves an affine game, and returns a choice whose exact step only hands that answer over."""
    check_conflicts(with_method(config, problem), problem)
    answer = solver.solve(problem)
    problem = answer.solution.problem
    exact = ExactStep(solver.how, lambda *_: answer)
    return MethodChoice(with_method(config, problem), problem, exact, None)


def _with_longest_horizon(error: NoEquilibrium, config: Config, form: Form) -> NoEquilibrium:
    """Adds to the `error` the longest horizon for which the game has an equilibrium.

    The coefficients may depend on the time and on the horizon, so the game is read and solved anew
    for each horizon that is tried. One on time steps is also tried in continuous time.
    """

    def has_equilibrium(steps: int | None, horizon: float) -> bool:
        with as_saved():
            _, shorter_game = lower(read_config(config, {"game.horizon": horizon}))
        try:
            solve_affine(replace(shorter_game, is_affine=True), steps)
        except NoEquilibrium:
            return False
        return True

    if form.is_discrete_time and form.is_affine:
        counts = range(1, round(form.end_time))
        periods = bisect.bisect(counts, False, key=lambda count: not has_equilibrium(count, count))
        if periods:
            finding = f"the most periods that have one are {periods:,}"
        else:
            finding = "nor has one period"
        return NoEquilibrium(f"{error.cause}; {finding}", error.remedy, error.time, bool(periods))

    users_steps = given_steps(config, form)
    step_counts = dict.fromkeys([users_steps, None] if form.is_affine else [])
    time_to_blow_up = form.end_time - error.time  # The Riccati equation runs back from the horizon.
    findings = []
    is_too_long = True
    for steps in step_counts:
        with contextlib.suppress(InputError, NumericalFailure):
            if steps != users_steps and has_equilibrium(None, form.end_time):
                findings.append("the steps are at fault: with time_steps left out, it has one")
                continue
            is_solvable = partial(has_equilibrium, steps)
            if longest := _longest_horizon(is_solvable, form.end_time, time_to_blow_up, steps):
                where = f"with {steps:,} time steps" if steps else "in continuous time"
                findings.append(f"the longest horizon that has one {where} is {longest:.4g}")
            else:
                findings = ["no shorter horizon has one either"]
                is_too_long = False
    return NoEquilibrium("; ".join([error.cause, *findings]), error.remedy, error.time, is_too_long)


def _longest_horizon(
    has_equilibrium: Callable[[float], bool], horizon: float, guess: float, steps: int | None
) -> float | None:
    """Finds by bisection the longest horizon with an equilibrium, or None if there is none.

    The first two trials bracket the `guess`, which is right if no coefficient depends on time.
    Until some horizon has an equilibrium, each later trial is an eighth of the shortest failure.
    """
    low, high = 0.0, horizon
    margin = 2 * horizon / steps if steps else _HORIZON_PRECISION * guess / 3
    first_trials = [guess - margin, guess + margin]
    while high - low > _HORIZON_PRECISION * high:
        if not low and high < _SHORTEST_SHARE * horizon:
            return None
        if first_trials:
            trial = first_trials.pop(0)
        elif low:
            trial = (low + high) / 2
        else:
            trial = high / 8
        if low < trial < high:
            if has_equilibrium(trial):
                low = trial
            else:
                high = trial
    return (low + high) / 2
