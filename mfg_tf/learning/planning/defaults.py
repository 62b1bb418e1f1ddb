"""Every open setting, filled in. The resolved config reruns the same run."""

from dataclasses import dataclass, replace

from mfg_tf.config.schema import Config, Resolved
from mfg_tf.euler.problem import Problem
from mfg_tf.learning.planning import memory
from mfg_tf.learning.planning.configuring import configured_problem
from mfg_tf.learning.planning.conflicts import check_conflicts
from mfg_tf.learning.planning.continuation import choose_stages
from mfg_tf.learning.planning.parts import ONE_CPU, Hardware, Parts, choose_parts
from mfg_tf.learning.planning.pilot import Pilot, make_pilot
from mfg_tf.learning.planning.sizes import Sizes, filled
from mfg_tf.learning.planning.survey import Survey, survey_of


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
    config = filled(config, continuation=stages, force=True)
    parts, sizes = choose_parts(config, problem), Sizes()
    paths = pilot.start(stages[0] if stages else problem.epsilon, bool(stages))
    survey = survey_of(paths, pilot.sees_couplings)
    if stages:  # The ridges sharpen as the noise falls.
        survey = replace(survey, sharpness=max(survey.sharpness, 3.0))
    is_sized = bool(config.model.model_fields_set & {"width", "depth", "waves"})
    config = sizes.sized_for(
        hardware,
        sizes.with_model(config, problem, parts, survey.rank, survey.needs_joint_moments),
        problem,
        parts,
    )
    memory.check_run(config, problem, parts, hardware.replicas)
    config = sizes.with_widenings(config, problem, parts, hardware.replicas, is_sized)
    warnings = pilot.check(config, paths)
    if parts.is_deterministic and parts.keeps_one_bank and config.averaging_rate != 1:
        warnings.append(
            "with no common noise, geometric steps add up to a finite distance and the mean "
            "freezes short of the equilibrium: set averaging_rate to 1"
        )
    return Plan(Resolved(config), problem, parts, pilot, survey, warnings)


def _check_least_run(config: Config, problem: Problem, hardware: Hardware) -> None:
    """Refuses a run that would not fit with any model, before the pilot takes its time."""
    parts, sizes = choose_parts(config, problem), Sizes()
    models = (sizes.with_model(config, problem, parts, min(2**k, problem.dim)) for k in range(12))
    runs = (sizes.sized_for(hardware, one, problem, parts) for one in models)
    least = min(runs, key=lambda one: memory.estimate_gb(one, problem, parts, hardware.replicas))
    memory.check_run(least, problem, parts, hardware.replicas)
