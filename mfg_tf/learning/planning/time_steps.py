"""Choosing `time_steps`, so that the gap to continuous time is about 1%."""

import math
from collections.abc import Callable
from itertools import count

import numpy as np

from mfg_tf.errors import InputError, NumericalFailure
from mfg_tf.evaluation.time_step import affine_step_error, time_step_error
from mfg_tf.game.problem import Problem
from mfg_tf.game.riccati import Riccati
from mfg_tf.game.walks import paths_of
from mfg_tf.solvers.affine import solve_affine
from mfg_tf.solvers.descent import best_affine
from mfg_tf.solvers.linearisation import Linearisation

AIM = 0.01
_FEWEST, FIRST_TRIAL = 11, 23
_GROWTH = 4
"""How far the first order of Euler's scheme is trusted, as a factor on the steps of a trial."""
_MOST_EXACT, _MOST_TRAINED, _MOST_NUMBERS = 2000, 500, 2**21
"""The caps for a game that is solved exactly, for one that is learnt, and on steps × dim²."""


def choose_steps(on_grid: Callable[[int], Problem], is_trained: bool) -> int:
    """Solves the game roughly on ever finer grids, until one is near enough to extrapolate from."""
    problem = on_grid(FIRST_TRIAL)
    if problem.form.box:
        raise InputError("time_steps is missing; a black box has steps of its own, so add them")
    if _MOST_NUMBERS // problem.dim**2 <= FIRST_TRIAL:  # No trial is worth its time.
        return FIRST_TRIAL
    while True:
        error = _trial(problem)
        most = min(_MOST_TRAINED if is_trained else _MOST_EXACT, _MOST_NUMBERS // problem.dim**2)
        finer = _GROWTH * problem.steps
        wanted = min(max(problem.steps * error / AIM, _FEWEST), most)
        if wanted <= finer:
            return min(_prime_from(wanted), most)
        problem = on_grid(_prime_from(finer))


def _prime_from(least: float) -> int:
    """With a round number of steps, a seasonal term could have the same value at every one."""
    return next(n for n in count(math.ceil(least)) if all(n % k for k in range(2, n)))


def _trial(problem: Problem) -> float:
    """The time step's error, which is infinite if the grid is too coarse to solve the game on."""
    try:
        with np.errstate(all="ignore"):
            if problem.form.is_affine:
                error = affine_step_error(solve_affine(problem.form, problem.steps).law)[0]
            else:
                riccati = Riccati.of(problem)
                sample = paths_of(problem, best_affine(riccati).policy(riccati.full_gain))
                error = time_step_error(Linearisation.of(riccati, sample))
    except (InputError, NumericalFailure, np.linalg.LinAlgError):
        return math.inf  # If that is the game's fault, planning says so.
    return math.inf if error is None else error
