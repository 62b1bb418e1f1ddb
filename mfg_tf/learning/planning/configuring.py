"""Turns a config into a game on a grid of Euler steps, and fills in the settings that follow.

Three objects are involved. A `Config` holds the user's settings. A `Form` is the game in the
linear-quadratic standard form, which has no time grid. A `Problem` is that form on a grid.

A game is *affine* if its drift and the gradients of its costs are affine in the population's means,
so that Riccati equations solve it. `problem.epsilon` is the size of the common noise.
"""

import contextlib
import math
from functools import partial

import numpy as np

from mfg_tf.base.errors import NumericalFailure, bad_value
from mfg_tf.config.choices import may_be_exact, method_of
from mfg_tf.config.schema import Config
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.time_grid import Steps
from mfg_tf.exact.probing import mark_if_affine, mark_if_stationary_affine
from mfg_tf.feedbacks.exact import solve_exactly
from mfg_tf.learning.planning import memory
from mfg_tf.learning.planning.conflicts import (
    check_settings_for_game,
    check_settings_for_infinite_horizon,
)
from mfg_tf.lowering.games import lower
from mfg_tf.newton.windows import HorizonTruncation, discretise
from mfg_tf.quadratic.convexity import check_controls
from mfg_tf.quadratic.form import Form
from mfg_tf.verdict.step_choice import FIRST_TRIAL_STEPS, StepChoice


def given_steps(config: Config, form: Form) -> int | None:
    """Returns the number of time steps if the user or a discrete-time game fixes it, else None."""
    if form.is_discrete_time:
        return round(form.end_time) if form.end_time < math.inf else None
    return config.time_steps if "time_steps" in config.model_fields_set else None


def classify_form(config: Config, form: Form) -> Form:
    """Checks the settings against the game, and adds to `form` what only a trial solve can tell.

    With a finite horizon, that is whether the game's Python functions are affine. With an infinite
    horizon, it is the finite window of time to which the game is truncated.
    """
    check_settings_for_game(config, form)
    memory.check_grid(config, given_steps(config, form) or FIRST_TRIAL_STEPS, form.dim)
    if form.horizon.is_infinite:
        check_settings_for_infinite_horizon(config)
        time_zero = np.zeros(1)
        check_controls(form, form.matrices(time_zero), time_zero)
        return HorizonTruncation().on(mark_if_stationary_affine(form))
    return mark_if_affine(form, given_steps(config, form))


def is_continuous(config: Config) -> bool:
    """Says whether the run should solve the game in continuous time, and not on a fixed grid.

    A reference solver works on a grid, so a run that is compared with one stays on that grid too.
    """
    has_steps = "time_steps" in config.model_fields_set or config.game.is_discrete_time
    return not has_steps and config.reference == "none"


def needs_no_grid(config: Config, form: Form) -> bool:
    """Says whether Riccati equations in continuous time solve the game, with no Euler steps."""
    return is_continuous(config) and form.is_affine and may_be_exact(config)


def configured_problem(config: Config) -> tuple[Config, Problem]:
    """Returns `config` with its method and steps filled in, and the game on those steps.

    They are the steps that a run of `config` has. If the run needs no grid, the game is solved
    here, to find the times at which the run would report its answer.
    """
    config, form = lower(config)  # This parses the game, and reduces it to the standard form.
    form = classify_form(config, form)
    if needs_no_grid(config, form):
        with contextlib.suppress(NumericalFailure):
            trial = on_grid(config, form, FIRST_TRIAL_STEPS)
            solved = solve_exactly(trial, is_continuous=True)[0].problem
            if form.horizon.is_infinite:
                return with_method(config, solved), solved
            config = config.model_copy(update={"time_steps": solved.steps})
    return with_grid(config, form)


def with_grid(config: Config, form: Form) -> tuple[Config, Problem]:
    """Discretises `form` on the steps of `config`, or on steps chosen here if it names none.

    Returns the config with its method filled in, and the discretised game.
    """
    steps: Steps | None = given_steps(config, form)
    if not steps:
        # Newton's method trains a model only in a nonlinear game that has common noise.
        is_trained = method_of(config) != "newton" or (form.has_common_noise and not form.is_affine)
        min_steps = HorizonTruncation().fewest_steps(form) if form.horizon.is_infinite else 0
        choice = StepChoice.of(form, is_trained)
        on_steps = partial(on_grid, config, form)
        steps = choice.choose(on_steps, min_steps, _allows_uneven_steps(config, form))
        if needs_no_grid(config, form) or not is_continuous(config):
            # Setting the steps means that the answer is not extrapolated to continuous time.
            config = config.model_copy(update={"time_steps": steps})
    problem = on_grid(config, form, steps)
    return with_method(config, problem), problem


def _allows_uneven_steps(config: Config, form: Form) -> bool:
    """Says whether the steps may have different lengths.

    Only Newton's method supports that, and only with a built-in model. A stationary feedback is the
    same at every step, so it needs steps of one length.
    """
    is_newton = method_of(config) == "newton" and config.model.network is None
    return is_newton and is_continuous(config) and not (form.is_affine or form.is_stationary)


def on_grid(config: Config, form: Form, steps: Steps) -> Problem:
    """Discretises `form` by Euler's scheme on the given `steps`.

    It refuses a game that is too large for memory, whose cost leaves a control undetermined, or
    that lacks a noise which the chosen `algorithm` needs.
    """
    memory.check_grid(config, steps if isinstance(steps, int) else steps.steps, form.dim)
    problem = discretise(form, steps)
    check_controls(form, problem.matrices, problem.times)
    if "algorithm" in config.model_fields_set:
        if config.algorithm < 4 and not problem.epsilon:
            need = "needs game.epsilon above 0, or a common noise in game.dynamics; or use 4"
            raise bad_value("algorithm", config.algorithm, need)
        if config.algorithm == 2 and not problem.has_private_noise:
            need = "needs game.sigma above 0, or a private noise in game.dynamics; or use 3"
            raise bad_value("algorithm", 2, need)
    return problem


def with_method(config: Config, problem: Problem) -> Config:
    """Returns `config` with its `method` set, and the `algorithm` and `time_steps` of `problem`.

    Unless the user gave `algorithm` or `time_steps`, they stay marked as unset, and so are not
    saved. Saving them would change a rerun. For example, `time_steps` turns off continuous time.
    """
    # The numbers are from the paper of Delarue and Vasileiadis, and say which noises a game has.
    if not problem.epsilon:
        algorithm = 4
    elif problem.has_private_noise:
        algorithm = 2
    else:
        algorithm = 3
    implied = {"algorithm": algorithm, "time_steps": problem.steps}
    implied = {key: value for key, value in implied.items() if key not in config.model_fields_set}
    resolved = config.model_copy(update=implied | {"method": method_of(config)})
    resolved.model_fields_set.difference_update(implied)
    return resolved
