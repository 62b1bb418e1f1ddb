"""Plans a run that trains, by choosing a value for every setting that the user left open.

A run learns the feedback −(η x + H(m)), where x is a player's state, m is the population's mean and
η is the *gain*. The *model* is the network or polynomial that is trained for the *intercept* H.
Planning has these steps:

1. Refuse settings that conflict, and a game that cannot fit in memory.
2. Run the *pilot*, a small first simulation, which shows where the population goes.
3. Decide on *continuation*, which trains with more common noise first, and lowers its size
   `epsilon` in *stages*.
4. Choose the `Parts`: how paths are sampled, what H is fitted to, and how η is found.
5. *Survey* the pilot's paths, for the scales of the model's inputs and outputs, and for the
   directions of m on which the game depends.
6. Choose the sizes of the model and its minibatches, and how often its width may be doubled.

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
    """The names of the ways in which paths are sampled, H's target is made and η is found."""
    pilot: Pilot
    """The first simulation, which also holds a gain η."""
    survey: Survey
    """What step 5 measured on the pilot's paths, from which the model is initialised."""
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

    # A black box is a user's simulator, which gives realised costs in place of formulas.
    black_box = problem.form.box
    pilot = BoxPilot(problem, config.box_budget) if black_box else make_pilot(config, problem)
    stages = choose_stages(config, pilot)
    config = config.model_copy(update={"continuation": stages})
    parts = choose_parts(config, problem)
    first_epsilon = stages[0] if stages else problem.epsilon
    paths = pilot.starting_paths(first_epsilon, has_continuation=bool(stages))
    survey = survey_of(paths)
    if stages:
        # As the noise falls, the feedback gets steeper between the mean's basins of attraction.
        # `sharpness` is the starting frequency of the sines in the network's first layer, in
        # radians for each standard deviation of m. It is raised so that they can follow that.
        survey = replace(survey, sharpness=max(survey.sharpness, 3.0))

    # A network whose size the user chose is not widened by default. `waves` is the width of its
    # first layer of sines.
    user_set_size = bool(config.model.model_fields_set & {"width", "depth", "waves"})
    # `rank` counts the directions of m on which the game depends. It `has_extra_ridges` if it is
    # nonlinear along clearly more directions than that, which calls for a larger network.
    config = with_sizes(config, problem, parts, hardware, survey.rank, survey.has_extra_ridges)
    memory.check_run(config, problem, parts, hardware.replicas)
    # A run that stalls may double its network's width. This sets how many times.
    config = with_widenings(config, problem, parts, hardware.replicas, user_set_size)

    warnings = pilot.check(config, paths)
    # With no common noise and the same paths in every iteration, fictitious play only averages its
    # responses. Response n has the weight 1 / n if `averaging_rate` is 1. Those weights have an
    # infinite sum, so the average can move any distance. At a higher rate they fall geometrically.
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
    two is tried, and the run that needs least is checked. The last is 2¹¹, which is the first to
    exceed the limit `config.limits.DIMENSION` on the coordinates of a state.
    """
    parts = choose_parts(config, problem)
    runs = [
        with_sizes(config, problem, parts, hardware, min(2**exponent, problem.dim))
        for exponent in range(12)
    ]
    smallest = min(runs, key=lambda run: memory.estimate_gb(run, problem, parts, hardware.replicas))
    memory.check_run(smallest, problem, parts, hardware.replicas)
