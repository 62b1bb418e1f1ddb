"""Refusing a large game at once, if it would not fit in memory with any model that it may get."""

from dataclasses import replace

import numpy as np

from mfg_tf.cautions import cautions_to
from mfg_tf.config.games import Equations
from mfg_tf.config.schema import Config
from mfg_tf.errors import InputError
from mfg_tf.game.problem import Problem
from mfg_tf.game.slopes import MeanPaths, is_affine
from mfg_tf.learning.planning import memory
from mfg_tf.learning.planning.configuring import configured_problem
from mfg_tf.learning.planning.defaults import sized
from mfg_tf.learning.planning.parts import Hardware, choose_parts
from mfg_tf.learning.planning.time_steps import FIRST_TRIAL
from mfg_tf.lowering.declarations import Declarations

_QUICK_DIMENSION, _QUICK_STEPS = 150, 1000
"""Up to these, planning itself takes a few seconds at most."""
_PLAINLY = 1e-7
"""Of the largest squared slope: well above what the survey takes for 0."""


def check_size(request: Config, hardware: Hardware) -> None:
    game, has_steps = request.game, "time_steps" in request.model_fields_set
    dim = Declarations(game).dim if isinstance(game, Equations) else game.dim
    steps = request.time_steps if has_steps else FIRST_TRIAL
    if dim <= _QUICK_DIMENSION and steps <= _QUICK_STEPS:
        return
    memory.check_grid(request, steps, dim)
    try:
        with cautions_to():
            config, coarse = configured_problem(request.model_copy(update={"time_steps": 1}))
    except InputError:  # If that is not the fault of the one long step, planning will say so.
        return
    config, problem = config.model_copy(update={"time_steps": steps}), replace(coarse, steps=steps)
    sample = _rough_sample(coarse)
    with np.errstate(all="ignore"):
        affine = not coarse.box and is_affine(coarse, sample)
    parts = choose_parts(config, problem, affine)

    def need(guess: Config) -> float:
        return memory.estimate_gb(guess, problem, parts, hardware.replicas)

    def guesses(*ranks: int) -> list[Config]:
        found = (sized(config, problem, parts, hardware, min(one, dim), affine) for one in ranks)
        return sorted(found, key=need)

    least, *_, most = guesses(3, *(2**power for power in range(12)))
    if need(least) <= config.max_memory_gb < need(most):
        rank = _rank_at_a_point(coarse, sample) or dim
        least = guesses(rank, 2 * rank, 4 * rank)[0]  # A kink may hide some directions there.
    memory.check_run(least, problem, parts, hardware.replicas)


def _rough_sample(problem: Problem) -> MeanPaths:
    rng = np.random.default_rng(0)
    means = problem.initial.mean + (problem.epsilon or 1) * rng.normal(size=[2, 16, problem.dim])
    return MeanPaths(means, rng.normal(size=[1, 16, problem.controls]))


def _rank_at_a_point(problem: Problem, sample: MeanPaths) -> int:
    """The directions that some coupling plainly feels, or 0 if the model must read them all."""
    if problem.box or problem.reads_controls or problem.pull_back or problem.populations:
        return 0
    nudges = 1e-6 * (problem.epsilon or 1) * np.eye(problem.dim + 1, problem.dim, -1)
    try:
        field = problem.field(
            sample.means[:, :1] + nudges, sample.controls[:, :1] + 0 * nudges[:, :1]
        )
    except InputError:
        return 0
    slopes = [one[0, 1:] - one[0, :1] for one in field if one.shape[1] > 1]
    gram = sum((one @ one.T for one in slopes), np.zeros([problem.dim, problem.dim]))
    energies = np.linalg.eigvalsh(gram)
    return int(np.sum(energies > _PLAINLY * energies[-1]))
