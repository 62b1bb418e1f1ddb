"""Choosing the steps of a game that names none, so that Euler's scheme is nearly right."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

import numpy as np

from mfg_tf.errors import InputError, NumericalFailure
from mfg_tf.evaluation.time_step import affine_step_error, time_step_error
from mfg_tf.game.form import Form
from mfg_tf.game.problem import Problem
from mfg_tf.game.riccati import Riccati
from mfg_tf.game.walks import paths_of
from mfg_tf.solvers.affine import solve_affine
from mfg_tf.solvers.descent import best_affine
from mfg_tf.solvers.linearisation import Linearisation
from mfg_tf.solvers.windows import Windows

FIRST_TRIAL = 23


@dataclass(frozen=True)
class StepChoice:
    most: int
    aim: float = 0.01
    """Euler's gap to continuous time, before any extrapolation."""
    fewest: int = 11
    growth: int = 4
    """How far Euler's first order is trusted, as a factor on the steps of a trial."""

    @classmethod
    def of(cls, form: Form, is_trained: bool) -> "StepChoice":
        most = max(min(Windows.most_steps, 2**21 // form.dim**2), FIRST_TRIAL)
        if form.is_endless:  # One path has no layer at a horizon, and extrapolates well.
            return cls(most, cls.aim if is_trained else 2 * cls.aim)
        return cls(min(most, 500) if is_trained else most)

    def choose(self, on_grid: Callable[[int], Problem], first: int = 0) -> int:
        """Solves the game roughly on ever finer grids, until one is near enough to go by."""
        problem = on_grid(max(first, FIRST_TRIAL))
        if problem.form.box:
            raise InputError("time_steps is missing; a black box has steps of its own, so add them")
        while self.most != FIRST_TRIAL:  # Else no trial is worth its time.
            finer = self.growth * problem.steps
            wanted = problem.steps * _trial(problem) / self.aim
            wanted = min(max(wanted, self.fewest, first), self.most)
            if wanted <= finer:
                return min(_prime_from(wanted), self.most)
            problem = on_grid(_prime_from(finer))
        return FIRST_TRIAL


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
                # A cost whose terms happen to cancel is no reason for more steps.
                error = time_step_error(Linearisation.of(riccati, sample), least_cost=1.0)
    except (InputError, NumericalFailure, np.linalg.LinAlgError):
        return math.inf  # If that is the game's fault, planning says so.
    return math.inf if error is None else error
