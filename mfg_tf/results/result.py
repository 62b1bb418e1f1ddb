"""What a run ends with, and how it is made again from plain data."""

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
from mfg_tf.learning.planning.configuring import with_method
from mfg_tf.lowering.games import lower
from mfg_tf.newton.windows import stepped
from mfg_tf.quadratic.form import Form
from mfg_tf.solutions.affine_solution import saved_exactly
from mfg_tf.solutions.extrapolation import Extrapolated
from mfg_tf.solutions.solution import Solution


class Result(NamedTuple):
    config: Config
    solution: Solution
    summary: dict[str, Any]
    history: list[Iteration]


def saved_steps(facts: Mapping[str, Any]) -> Steps:
    """Those that a run's manifest lists, or counts if they are even."""
    if "times" in facts:
        return TimeGrid(np.array(facts["times"]))
    return int(facts["time_steps"])


def with_saved_affinity(form: Form, facts: Mapping[str, Any]) -> Form:
    """A run's manifest says whether its Python couplings were found to be affine."""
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
    """The game of a run that has begun, from its manifest. It calls none of the user's Python."""
    config, form = lower(config)
    form = with_saved_affinity(form, facts)
    problem = stepped(form.on_window(facts), saved_steps(facts))
    return with_method(config, problem), problem


def restored(config: Config, problem: Problem, arrays: Mapping[str, Array]) -> Solution:
    if (solution := saved_exactly(problem, arrays)) is None:
        load_tensorflow()
        from mfg_tf.learning.models.model import Feedback

        policy = Feedback.restored(problem, Resolved(config), arrays).policy()
        solution = Solution(problem, policy, arrays)
    return Extrapolated.if_saved(solution, arrays)
