"""Plans a run that trains, by choosing a value for every setting that the user left open.

A small first simulation, the *pilot*, shows where the population goes. From it come the scaling of
the model's inputs and outputs, and the sizes of the model and its minibatches. It also decides on
*continuation*, which trains with more common noise first, and lowers its size `epsilon` in stages.
The resulting config has every setting, so running it again repeats the same run.
"""

from dataclasses import dataclass, replace

from mfg_tf.config.schema import Config, Resolved
from mfg_tf.euler.problem import Problem
from mfg_tf.learning.black_box import BoxPilot
from mfg_tf.learning.planning import memory
from mfg_tf.learning.planning.configuring import configured_problem
from mfg_tf.learning.planning.conflicts import check_conflicts
from mfg_tf.learning.planning.continuation import choose_stages
from mfg_tf.learning.planning.parts import ONE_CPU, Hardware, Parts, choose_parts
from mfg_tf.learning.planning.pilot import Pilot, make_pilot
from mfg_tf.learning.planning.sizes import with_sizes, with_widenings
from mfg_tf.learning.planning.survey import Survey, survey_of


@dataclass(frozen=True)
class TrainingPlan:
    """Everything that is decided or measured before training begins."""

    config: Resolved
    """The config, with every setting filled in."""
    problem: Problem
    """The game on its time grid."""
    parts: Parts
    """The names of the sampler, the target and the source of the gain."""
    pilot: Pilot
    """The first simulation, which has also found the feedback's slope in a player's own state."""
    survey: Survey
    """The scales and directions with which the model is initialised."""
    warnings: list[str]


def make_plan(config: Config) -> TrainingPlan:
    """Plans a run on one CPU, for the game that `config` describes."""
    return plan_for(*configured_problem(config))


def plan_for(config: Config, problem: Problem, hardware: Hardware = ONE_CPU) -> TrainingPlan:
    """Plans a run for `problem`, and refuses one that has conflicts or does not fit in memory.

    The `method` of `config` must be set. Its `game` is not used.
    """
    check_conflicts(config, problem)
    memory.check_game(config, problem)
    _check_smallest_run(config, problem, hardware)

    black_box = problem.form.box
    pilot = BoxPilot(problem, config.box_budget) if black_box else make_pilot(config, problem)
    stages = choose_stages(config, pilot)
    config = config.model_copy(update={"continuation": stages})
    parts = choose_parts(config, problem)
    first_epsilon = stages[0] if stages else problem.epsilon
    paths = pilot.starting_paths(first_epsilon, has_continuation=bool(stages))
    survey = survey_of(paths)
    if stages:
        # As the noise falls, the feedback gets steeper between the mean's basins of attraction. So
        # the network starts with higher frequencies than the pilot's paths call for.
        survey = replace(survey, sharpness=max(survey.sharpness, 3.0))

    user_set_size = bool(config.model.model_fields_set & {"width", "depth", "waves"})
    config = with_sizes(config, problem, parts, hardware, survey.rank, survey.has_extra_ridges)
    memory.check_run(config, problem, parts, hardware.replicas)
    config = with_widenings(config, problem, parts, hardware.replicas, user_set_size)

    warnings = pilot.check(config, paths)
    is_plain_fictitious_play = parts.is_deterministic and parts.keeps_one_bank
    if is_plain_fictitious_play and config.averaging_rate != 1:
        warnings.append(
            "with no common noise, geometric steps add up to a finite distance and the mean "
            "freezes short of the equilibrium: set averaging_rate to 1"
        )
    return TrainingPlan(Resolved(config), problem, parts, pilot, survey, warnings)


def _check_smallest_run(config: Config, problem: Problem, hardware: Hardware) -> None:
    """Refuses a run that is too large whatever the pilot finds, before the pilot takes any time.

    The memory depends on the model's number of inputs, which is not known yet. So every power of
    two is tried, and the run that needs least is checked.
    """
    parts = choose_parts(config, problem)
    runs = [
        with_sizes(config, problem, parts, hardware, min(2**exponent, problem.dim))
        for exponent in range(12)
    ]
    smallest = min(runs, key=lambda run: memory.estimate_gb(run, problem, parts, hardware.replicas))
    memory.check_run(smallest, problem, parts, hardware.replicas)
