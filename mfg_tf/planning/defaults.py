"""Every open setting, filled in. The resolved config reruns the same run."""

import math
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from mfg_tf.config.schema import Config, Section
from mfg_tf.errors import bad_value
from mfg_tf.game.box import Box
from mfg_tf.game.matrix_form import build_problem
from mfg_tf.game.model import Problem
from mfg_tf.planning import memory
from mfg_tf.planning.conflicts import check_conflicts
from mfg_tf.planning.survey import Pilot, Rung, Survey, is_affine, starting_noise

S = TypeVar("S", bound=Section)

_ROWS_A_BATCH = 4096
"""Steps × paths in a minibatch: enough to hide the fixed cost of an Adam step."""
_NOISE_RATIO = 0.6
"""The fall of ε from one stage of continuation to the next, at most."""
_RIDGE_SHARPNESS = 3.0
_VANISHING = 0.02
"""On the way to ε = 0, the last noisy stage as a fraction of the first."""


@dataclass(frozen=True)
class Plan:
    """A resolved `config`, its `problem`, and what looking at the game turned up."""

    config: Config
    problem: Problem
    pilot: Pilot
    survey: Survey
    warnings: list[str]


def make_plan(config: Config) -> Plan:
    config, problem = configured_problem(config)
    check_conflicts(config, problem)
    memory.check_game(config, problem)
    box = Box(problem, config.box_budget) if problem.box else None
    # With no common noise, a nominal one lets the pilot feel the couplings around its path.
    epsilon = problem.epsilon or (1e-4 * _pull(problem, box) if config.continuation else 0)
    pilot = Pilot(problem, epsilon, box)
    ladder = pilot.ladder() if epsilon and not box else []
    stages = _stages(config, problem, ladder)
    if stages:
        pilot = Pilot(problem, stages[0], box)
    survey = pilot.survey()
    if stages:  # The ridges sharpen as the noise falls.
        survey = replace(survey, sharpness=max(survey.sharpness, _RIDGE_SHARPNESS))
    config = _fill(config, continuation=stages, force=True)
    config = _with_training(_with_model(config, problem, survey, is_affine(ladder)), problem)
    memory.check_run(config, problem)
    warnings = box.doubts(pilot.means) if box else []
    if memory.is_deterministic(config) and config.averaging_rate != 1:
        warnings.append(
            "with no common noise, geometric steps add up to a finite distance and the mean "
            "freezes short of the equilibrium: set averaging_rate to 1"
        )
    return Plan(config, problem, pilot, survey, warnings)


def _fill(section: S, *, force: bool = False, **values: Any) -> S:
    """`section` with each of `values` that the user left unset."""
    keep = set() if force else section.model_fields_set
    return section.model_copy(update={key: values[key] for key in values if key not in keep})


def _pull(problem: Problem, box: Box | None) -> float:
    """The ε whose reach is that of the intercept, in a game with no noise to set a scale."""
    size = np.abs(Pilot(problem, 0, box).targets).max() * np.sqrt(problem.horizon)
    return float(size if size > 1e-9 else problem.sigma or 1)  # It is 0 on some equilibria.


def configured_problem(config: Config) -> tuple[Config, Problem]:
    """The game, with any noise that `algorithm` silences set to 0 in it and in the config."""
    problem = build_problem(config)
    if "algorithm" not in config.model_fields_set:
        algorithm = 4 if not problem.epsilon else 2 if problem.sigma else 3
        return _fill(config, algorithm=algorithm), problem
    if config.algorithm < 4 and not problem.epsilon:
        raise bad_value("algorithm", config.algorithm, "needs game.epsilon above 0; or use 4")
    if config.algorithm == 2 and not problem.sigma:
        raise bad_value("algorithm", 2, "needs game.sigma above 0; or use 3")
    noise = {3: "sigma", 4: "epsilon"}.get(config.algorithm)
    silenced: dict[str, Any] = {noise: 0} if noise and getattr(problem, noise) else {}
    config = config.model_copy(update={"game": config.game.model_copy(update=silenced)})
    return config, replace(problem, **silenced)


def _stages(config: Config, problem: Problem, ladder: list[Rung]) -> list[float]:
    """The values of ε to solve at before the game's own."""
    if isinstance(config.continuation, list):
        levels = [*config.continuation, problem.epsilon]
        if levels[-2:-1] == [problem.epsilon]:
            levels.pop()
        if (np.diff(levels) >= 0).any():
            raise bad_value("continuation", config.continuation, "must fall towards game.epsilon")
        return levels[:-1]
    can_be_automatic = config.algorithm in (2, 3) and config.sampling != "weighted"
    is_automatic = "continuation" not in config.model_fields_set and not config.start_from
    if not (config.continuation or (is_automatic and can_be_automatic)):
        return []
    start = starting_noise(ladder)
    if start is None and config.continuation:
        start = min(_pull(problem, None), ladder[-1].epsilon if ladder else 0)
    if config.continuation:
        start = max(start or 0, 2 * problem.epsilon)
    end = problem.epsilon or _VANISHING * (start or 0)
    if not start or start < 1.5 * end:
        return []
    count = math.ceil(math.log(end / start) / math.log(_NOISE_RATIO))
    levels = [float(f"{epsilon:.3g}") for epsilon in np.geomspace(start, end, count + 1)]
    return levels[:-1] if problem.epsilon else levels


def _with_model(config: Config, problem: Problem, survey: Survey, is_linear: bool) -> Config:
    model, given = config.model, config.model.model_fields_set
    exact_degree = 0 if memory.is_deterministic(config) else 1 if is_linear else None
    suits_hermite = exact_degree is not None or (config.algorithm == 1 and problem.dim <= 2)
    if model.network is not None:
        model = _fill(model, kind="keras")
    elif (suits_hermite or "degree" in given) and not given & {"width", "depth", "inputs"}:
        model = _fill(model, kind="hermite")
    else:
        model = _fill(model, kind="mlp")

    if model.kind == "hermite":
        usual = {1: 10, 2: 8, 3: 4}.get(problem.dim, 2)
        model = _fill(model, degree=usual if exact_degree is None else exact_degree)
    elif model.kind != "keras":
        # One notch wider for many inputs or outputs, and one for high accuracy.
        notch = (max(4 * survey.rank, problem.controls) > 8) + (config.accuracy < 0.005)
        width = 32 if model.kind == "mlp_per_step" else (40, 64, 96)[notch]
        model = _fill(model, width=width, depth=2, inputs=survey.rank)
    return _fill(config, model=model, force=True)


def _with_training(config: Config, problem: Problem) -> Config:
    model = config.model
    # A model with weights of its own at each step needs a whole batch at each step.
    is_shared = model.kind in ("mlp", "keras") or (model.kind == "hermite" and model.degree < 2)
    batch = max(_ROWS_A_BATCH // problem.steps, 8) if is_shared else 256
    if memory.is_deterministic(config) and not problem.box:
        paths, steps = 1, 32
    elif config.sampling == "weighted" or config.algorithm == 1:
        paths, steps = batch * (256 if model.kind != "mlp_per_step" else 128), 256
    else:
        paths, steps = batch * (64 if problem.box else 32), 64  # A box's slopes are noisy.
    can_wager = config.estimator == "noiseless" and config.gain != "joint" and not problem.box
    averaging_rate = 1.0 if config.algorithm == 4 else 1.4
    config = _fill(config, paths=paths, averaging_rate=averaging_rate, control_variate=can_wager)

    rate = 0.02 if model.kind == "hermite" else 0.01
    rate /= 3 if problem.box else 2 if config.continuation else 1
    adam = _fill(config.adam, batch=batch, learning_rate=rate)
    adam = _fill(adam, batch=min(adam.batch, config.paths), force=True)
    adam = _fill(adam, steps=max(steps, math.ceil(config.paths / adam.batch)))  # Use every path.
    return _fill(config, adam=adam, force=True)
