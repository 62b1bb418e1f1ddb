"""Every open setting, filled in. The resolved config reruns the same run."""

import math
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from mfg_tf.config.schema import Config, Resolved
from mfg_tf.config.sections import Section
from mfg_tf.game.problem import Problem
from mfg_tf.learning.planning import memory
from mfg_tf.learning.planning.configuring import configured_problem
from mfg_tf.learning.planning.conflicts import check_conflicts
from mfg_tf.learning.planning.continuation import choose_stages
from mfg_tf.learning.planning.parts import ONE_CPU, Hardware, Parts, choose_parts
from mfg_tf.learning.planning.pilot import Pilot, make_pilot
from mfg_tf.learning.planning.survey import FEW_DIRECTIONS, Survey, survey_of

S = TypeVar("S", bound=Section)

_ROWS_A_BATCH = 4096
"""Steps × paths in a minibatch: enough to hide the fixed cost of an Adam step."""
_LEAST_ROWS, _INPUTS_A_BATCH = 384, 2**15
"""A network with many inputs hides it with fewer rows, and learns more from more steps."""
_GPU_FACTOR, _GPU_GIGABYTES = 16, 4.0
"""Each GPU takes this many times a CPU's rows, so that a product has some 10⁵ of them, as long as
that fits in the memory of a small card. These figures are worked out, and not measured."""
_WIDTHS, _WIDENINGS = (40, 64, 96), 2
_RIDGE_SHARPNESS = 3.0


@dataclass(frozen=True)
class Plan:
    """A resolved `config`, its `problem`, and what looking at the game turned up."""

    config: Resolved
    problem: Problem
    parts: Parts
    pilot: Pilot
    survey: Survey
    warnings: list[str]


def make_plan(config: Config) -> Plan:
    return plan_for(*configured_problem(config))


def plan_for(config: Config, problem: Problem, hardware: Hardware = ONE_CPU) -> Plan:
    """Plans any game in the standard form. Of `config`, whose method is set, `game` is not read."""
    check_conflicts(config, problem)
    memory.check_game(config, problem)
    _check_least_run(config, problem, hardware)
    pilot = make_pilot(config, problem)
    stages = choose_stages(config, pilot)
    config = _fill(config, continuation=stages, force=True)
    parts = choose_parts(config, problem)
    paths = pilot.start(stages[0] if stages else problem.epsilon, bool(stages))
    survey = survey_of(paths, pilot.sees_couplings)
    if stages:  # The ridges sharpen as the noise falls.
        survey = replace(survey, sharpness=max(survey.sharpness, _RIDGE_SHARPNESS))
    is_sized = bool(config.model.model_fields_set & {"width", "depth", "waves"})
    config = _sized_for(
        hardware, _with_model(config, problem, parts, survey.rank, survey.is_mixed), problem, parts
    )
    memory.check_run(config, problem, parts, hardware.replicas)
    config = _with_widenings(config, problem, parts, hardware.replicas, is_sized)
    warnings = pilot.check(config, paths)
    if parts.is_deterministic and parts.keeps_one_bank and config.averaging_rate != 1:
        warnings.append(
            "with no common noise, geometric steps add up to a finite distance and the mean "
            "freezes short of the equilibrium: set averaging_rate to 1"
        )
    return Plan(Resolved(config), problem, parts, pilot, survey, warnings)


def _check_least_run(config: Config, problem: Problem, hardware: Hardware) -> None:
    """Refuses a run that would not fit with any model, before the pilot takes its time."""
    parts = choose_parts(config, problem)
    models = (_with_model(config, problem, parts, min(2**k, problem.dim)) for k in range(12))
    runs = (_sized_for(hardware, one, problem, parts) for one in models)
    least = min(runs, key=lambda one: memory.estimate_gb(one, problem, parts, hardware.replicas))
    memory.check_run(least, problem, parts, hardware.replicas)


def _fill(section: S, *, force: bool = False, **values: Any) -> S:
    """`section` with each of `values` that the user left unset."""
    keep = set() if force else section.model_fields_set
    return section.model_copy(update={key: values[key] for key in values if key not in keep})


def _with_model(
    config: Config, problem: Problem, parts: Parts, rank: int, is_mixed: bool = False
) -> Config:
    model, given = config.model, config.model.model_fields_set
    exact_degree = 0 if parts.is_deterministic else 1 if problem.form.is_affine else None
    suits_hermite = exact_degree is not None or (
        parts.sampler == "fixed_paths" and problem.dim <= 2
    )
    if model.network is not None:
        model = _fill(model, kind="keras")
    elif (suits_hermite or "degree" in given) and not given & {
        "width",
        "depth",
        "inputs",
        "waves",
        "widenings",
    }:
        model = _fill(model, kind="hermite")
    else:
        model = _fill(model, kind="mlp")

    if model.kind == "hermite":
        usual = {1: 10, 2: 8, 3: 4}.get(problem.dim, 2)
        model = _fill(model, degree=usual if exact_degree is None else exact_degree)
    elif model.kind != "keras":
        # One notch wider for many inputs or outputs, and one for high accuracy or mixed ridges.
        notch = (max(4 * rank, problem.controls) > 8) + (config.accuracy < 0.005 or is_mixed)
        width = 32 if model.kind == "mlp_per_step" else _WIDTHS[notch]
        model = _fill(model, width=width, depth=2, inputs=rank)
    if model.kind == "mlp":
        ridges = model.inputs * (2 if is_mixed else 1)
        waves = max(16 * math.ceil(ridges / 8) + 32, model.width)
        model = _fill(model, waves=waves if model.inputs > FEW_DIRECTIONS else 0)
    return _fill(config, model=model, force=True)


def _with_widenings(
    config: Config, problem: Problem, parts: Parts, replicas: int, is_sized: bool
) -> Config:
    """As many as fit in memory, unless the user has sized the model, or width is not the limit."""
    if config.model.kind != "mlp":
        return config

    def fits(times: int) -> bool:
        return memory.estimate_gb(config, problem, parts, replicas, times) <= config.max_memory_gb

    ends_on_path = parts.target == "newton" and not problem.epsilon
    is_fixed = is_sized or parts.keeps_one_bank or ends_on_path or parts.gain in ("box", "joint")
    times = 0 if is_fixed else sum(map(fits, range(1, _WIDENINGS + 1)))
    return _fill(config, model=_fill(config.model, widenings=times), force=True)


def _is_brief(config: Config, problem: Problem, parts: Parts) -> bool:
    """Whether short iterations do: whole Newton steps, for the narrowest network of its kind."""
    is_whole = parts.target == "newton" and not (config.continuation or problem.planner)
    is_narrow = config.model.width <= _WIDTHS[bool(config.model.waves)]
    return is_whole and is_narrow and config.accuracy >= Config.model_fields["accuracy"].default


def _sized_for(hardware: Hardware, config: Config, problem: Problem, parts: Parts) -> Config:
    """Larger minibatches on GPUs, unless the user has chosen, or the host sets the pace."""
    is_on_host = problem.form.python_terms or problem.form.box or parts.sampler == "fixed_paths"
    is_free = not (is_on_host or parts.is_deterministic or "batch" in config.adam.model_fields_set)
    factor = _GPU_FACTOR * hardware.replicas if hardware.has_gpus and is_free else 1
    room = min(_GPU_GIGABYTES, config.max_memory_gb)
    while factor > 1:
        larger = _fill(config, bank_rows=factor * config.bank_rows)
        larger = _with_training(larger, problem, parts, factor)
        if memory.estimate_gb(larger, problem, parts, hardware.replicas) <= room:
            return larger
        factor //= 2
    return _with_training(config, problem, parts, 1)


def _with_training(config: Config, problem: Problem, parts: Parts, factor: int) -> Config:
    model, is_observed = config.model, parts.target == "observed"
    # A model with weights of its own at each step needs a whole batch at each step.
    is_shared = model.kind in ("mlp", "keras") or (model.kind == "hermite" and model.degree < 2)
    is_brief = _is_brief(config, problem, parts)
    rows = _ROWS_A_BATCH // 2 if is_brief else _ROWS_A_BATCH
    if model.waves and not is_observed:
        rows = min(max(_INPUTS_A_BATCH // model.inputs, _LEAST_ROWS), rows)
    batch = factor * (max(rows // problem.steps, 8) if is_shared else 256)
    if parts.is_deterministic and not is_observed:
        paths, steps = 1, 32
    elif config.sampling == "weighted" or parts.sampler == "fixed_paths":
        paths, steps = batch * (256 if model.kind != "mlp_per_step" else 128), 256
    else:
        # Fresh paths lower the error more than a second pass does, but cost too much if the
        # model reads few of their directions. Weights need all paths in one bank.
        is_cheap = parts.target == "newton" and problem.dim <= 4 * model.inputs
        is_fresh = is_observed or model.waves or is_cheap
        steps = 40 if is_brief else 64
        paths = batch * (steps if is_fresh else steps // 2)
    has_variate = config.estimator == "noiseless" and parts.gain in ("probe", "riccati")
    averaging_rate = 1.4 if problem.epsilon else 1.0
    config = _fill(config, paths=paths, averaging_rate=averaging_rate, control_variate=has_variate)

    rate = 0.02 if model.kind == "hermite" else 0.01
    if model.kind == "mlp" and parts.target == "newton" and not config.continuation:
        rate = round(0.03 * math.sqrt(_WIDTHS[0] / max(model.width, model.waves, _WIDTHS[0])), 3)
    rate /= 3 if is_observed else 2 if config.continuation else 1
    adam = _fill(config.adam, batch=batch, learning_rate=rate)
    adam = _fill(adam, batch=min(adam.batch, config.paths), force=True)
    adam = _fill(adam, steps=max(steps, math.ceil(config.paths / adam.batch)))  # Use every path.
    return _fill(config, adam=adam, force=True)
