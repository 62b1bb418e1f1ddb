"""The result of a run, and how its game and its solution are rebuilt from saved data.

The data come from a run folder or from a pickled `Equilibrium`. They are the config, the arrays of
the answer, and the `facts` that planning found and a config does not state: the time grid, whether
the game is affine, and the window of an infinite horizon. A folder keeps the facts in `run.json`.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.backend import load_tensorflow
from mfg_tf.base.cautions import refuse
from mfg_tf.base.errors import InputError
from mfg_tf.base.records import Iteration
from mfg_tf.config.schema import Config, Resolved
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.time_grid import Steps, TimeGrid
from mfg_tf.feedbacks.exact import restored_exact_solution
from mfg_tf.feedbacks.extrapolation import with_saved_correction
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.learning.planning.configuring import with_method
from mfg_tf.lowering.games import lower
from mfg_tf.newton.windows import discretise
from mfg_tf.quadratic.form import Form


class Result(NamedTuple):
    """What a run ends with. Users see it through an `Equilibrium`."""

    config: Config
    solution: LinearFeedback
    summary: dict[str, Any]
    history: list[Iteration]


def saved_steps(facts: Mapping[str, Any]) -> Steps:
    """Returns a run's time grid if its steps are uneven, and otherwise their number."""
    if "times" in facts:
        return TimeGrid(np.array(facts["times"]))
    return int(facts["time_steps"])


def with_saved_affinity(form: Form, facts: Mapping[str, Any]) -> Form:
    """Marks `form` as affine if the run found it to be so, without testing it again.

    Only a Python coupling has to be tested numerically. A game with nonlinear formulas that was
    saved as affine was solved wrongly, so it can be opened with a warning but not continued.
    """
    if form.is_affine or not facts["is_affine"]:
        return form
    if not form.python_terms:
        refuse(
            InputError(
                "this folder's game was solved as an affine one, though its formulas are not "
                "affine, so the answer may be wrong; solve it again in another workdir"
            )
        )
    return replace(form, is_affine=True)


def restored_problem(config: Config, facts: Mapping[str, Any]) -> tuple[Config, Problem]:
    """Rebuilds the game on the run's own time grid. It calls none of the user's Python."""
    config, form = lower(config)
    form = with_saved_affinity(form, facts)
    problem = discretise(form.on_window(facts), saved_steps(facts))
    return with_method(config, problem), problem


def restored_solution(
    config: Config, problem: Problem, arrays: Mapping[str, Array]
) -> LinearFeedback:
    """Rebuilds the solution that the `arrays` hold. Only a learnt one imports TensorFlow."""
    solution = restored_exact_solution(problem, arrays)
    if solution is None:
        load_tensorflow()
        from mfg_tf.learning.models.model import Feedback

        policy = Feedback.restored(problem, Resolved(config), arrays).policy()
        solution = LinearFeedback(problem, policy, arrays)
    return with_saved_correction(solution, arrays)
