"""The solvers that train nothing, behind one interface. The first that accepts a form solves it."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from mfg_tf.base.cautions import caution
from mfg_tf.base.errors import Diverged
from mfg_tf.euler.best_response import Riccati
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.walks import AffineIntercept, carried_over, paths_of, resting_policy
from mfg_tf.exact.finite_horizon import Solved, solve_affine
from mfg_tf.exact.infinite_horizon import solve_stationary
from mfg_tf.exact.law_selection import in_time
from mfg_tf.newton.bounds import check_python_terms, check_rays
from mfg_tf.newton.descent import best_affine
from mfg_tf.quadratic.affinity import affine_terms, is_polynomial
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.terms import Policy
from mfg_tf.solutions.affine_solution import exact_solution
from mfg_tf.solutions.solution import Solution, Tabulated


class Answer(NamedTuple):
    solution: Solution
    note: str
    """Why the solver stopped."""
    last_step: float = 0.0
    caveats: tuple[str, ...] = ()


class Solver(Protocol):
    how: str
    """How it solves a game, for a person to read."""

    def objection(self, form: Form) -> str | None:
        """Why it cannot solve `form`, if it cannot."""

    def solve(
        self, problem: Problem, start: Policy | None, heartbeat: Callable[[], None]
    ) -> Answer:
        """Of several equilibria, it seeks the one that `start` leads to."""


class AffineSolver:
    how = "exact, since the game is affine"

    def __init__(self, is_continuous: bool = False) -> None:
        self.is_continuous = is_continuous

    def objection(self, form: Form) -> str | None:
        if form.is_affine:
            return None
        if form.scaled_noises:
            return "it is solved with its private noise priced into its costs"
        parts = (part for vector in affine_terms(form) for part in vector.each())
        key = next((one.keys[0] for one in parts if not is_polynomial(one, 1)), "game.black_box")
        return f"{key} is not affine in the means"

    def solve(
        self,
        problem: Problem,
        start: Policy | None = None,
        heartbeat: Callable[[], None] = lambda: None,
    ) -> Answer:
        form = problem.form
        if form.has_infinite_horizon:
            found = form.stationary or solve_stationary(form)
            solved = Solved(in_time(found.law, form.horizon), [])
        else:
            solved = solve_affine(form, None if self.is_continuous else problem.steps)
        solution, caveats = exact_solution(form, solved.law, problem), solved.caveats
        return Answer(solution, "the game is affine, and is solved exactly", caveats=tuple(caveats))


class PathSolver:
    how = "on one path, since there is no common noise"

    def objection(self, form: Form) -> str | None:
        return "the game has common noise" if form.has_common_noise else None

    def check(self, problem: Problem) -> None:
        """Refuses what can be seen to fail before the search."""
        riccati = Riccati.of(problem)
        resting = paths_of(problem, resting_policy(problem, riccati.full_gain))
        problem.field(*resting)
        if problem.planner:
            check_rays(riccati)
        for warning in check_python_terms(problem, resting.means):
            caution(warning)

    def solve(
        self, problem: Problem, start: Policy | None, heartbeat: Callable[[], None]
    ) -> Answer:
        gain = (riccati := Riccati.of(problem)).full_gain
        first = start and paths_of(problem, carried_over(start, gain, problem.initial.mean))
        found = best_affine(riccati, first, heartbeat)
        rows = np.minimum(np.arange(problem.steps), problem.head)  # A window's tail is not kept.
        intercept = AffineIntercept(*(one[rows] for one in vars(found.intercept(gain)).values()))
        solution = Tabulated(problem, gain, intercept)
        with np.errstate(all="ignore"):
            cost = problem.mean_cost(*paths_of(problem, solution.policy)).item()
        if not np.isfinite([cost, found.last_step]).all():
            raise Diverged(
                "Newton's method left the finite numbers, so the game may have no equilibrium; "
                + problem.form.failure_advice
            )
        note = f"Newton's last step moved the control by {found.last_step:.1g} of its size"
        return Answer(solution, note, found.last_step)
