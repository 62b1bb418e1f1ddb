"""A config's game on a grid, and the time steps, method and algorithm that go with it."""

import contextlib
import math
from functools import partial

import numpy as np

from mfg_tf.base.errors import NumericalFailure, bad_value
from mfg_tf.config.choices import may_be_exact, method_of
from mfg_tf.config.schema import Config
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.time_grid import Steps
from mfg_tf.exact.probing import probed
from mfg_tf.learning.planning import memory
from mfg_tf.learning.planning.conflicts import check_kind
from mfg_tf.learning.planning.time_steps import FIRST_TRIAL, StepChoice
from mfg_tf.lowering.games import lower
from mfg_tf.methods.untrained import AffineSolver
from mfg_tf.newton.windows import Windows, stepped
from mfg_tf.quadratic.convexity import check_controls
from mfg_tf.quadratic.form import Form


def given_steps(config: Config, form: Form) -> int | None:
    """Those that the user has named, or the periods."""
    if form.is_discrete_time:
        return round(form.horizon) if form.horizon < math.inf else None
    return config.time_steps if "time_steps" in config.model_fields_set else None


def recognised(config: Config, form: Form) -> Form:
    """`form`, which knows whether it is affine, and has a window if it lasts for ever.

    Finding either may take a solve.
    """
    check_kind(config, form)
    memory.check_grid(config, given_steps(config, form) or FIRST_TRIAL, form.dim)
    if form.has_infinite_horizon:
        check_controls(form, form.matrices(start := np.zeros(1)), start)
        return Windows().on(form)
    return probed(form, given_steps(config, form))


def is_continuous(config: Config) -> bool:
    """A reference solver is on a grid, so an answer that it checks must be too."""
    has_steps = "time_steps" in config.model_fields_set or config.game.is_discrete_time
    return not has_steps and config.reference == "none"


def needs_no_grid(config: Config, form: Form) -> bool:
    return is_continuous(config) and form.is_affine and may_be_exact(config)


def configured_problem(config: Config) -> tuple[Config, Problem]:
    """The game on the steps that a run of `config` has, and `config` with them and its method."""
    config, form = lower(config)
    if needs_no_grid(config, form := recognised(config, form)):
        with contextlib.suppress(NumericalFailure):
            shown = AffineSolver(True).solve(on_grid(config, form, FIRST_TRIAL)).solution.problem
            if form.has_infinite_horizon:
                return with_method(config, shown), shown
            config = config.model_copy(update={"time_steps": shown.steps})
    return with_grid(config, form)


def with_grid(config: Config, form: Form) -> tuple[Config, Problem]:
    """A lowered game on the steps of `config`, which are chosen if it has none."""
    steps: Steps | None = given_steps(config, form)
    if not steps:
        is_trained = method_of(config) != "newton" or (form.has_common_noise and not form.is_affine)
        first = Windows().fewest_steps(form) if form.has_infinite_horizon else 0
        choice = StepChoice.of(form, is_trained)
        steps = choice.choose(partial(on_grid, config, form), first, _may_be_uneven(config, form))
        if needs_no_grid(config, form) or not is_continuous(config):  # It stays Euler's game.
            config = config.model_copy(update={"time_steps": steps})
    problem = on_grid(config, form, steps)
    return with_method(config, problem), problem


def _may_be_uneven(config: Config, form: Form) -> bool:
    """Only Newton's method takes uneven steps, and a stationary feedback needs one length."""
    is_newton = method_of(config) == "newton" and config.model.network is None
    return is_newton and is_continuous(config) and not (form.is_affine or form.is_stationary)


def on_grid(config: Config, form: Form, steps: Steps) -> Problem:
    """Refuses a game that is too large, or that lacks what `config` needs of it."""
    memory.check_grid(config, steps if isinstance(steps, int) else steps.steps, form.dim)
    problem = stepped(form, steps)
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
    """`config` with its `method` set, and the `algorithm` and `time_steps` of the `problem`.

    Those two are not marked as set, and so not saved, unless they were: either changes the run.
    """
    algorithm = 4 if not problem.epsilon else 2 if problem.has_private_noise else 3
    implied = {"algorithm": algorithm, "time_steps": problem.steps}
    implied = {key: one for key, one in implied.items() if key not in config.model_fields_set}
    resolved = config.model_copy(update=implied | {"method": method_of(config)})
    resolved.model_fields_set.difference_update(implied)
    return resolved
