"""The two solvers that train nothing: Riccati equations, and Newton's method on one path.

Each has an `objection` that says why it cannot solve a game, or None if it can. Its `how` describes
the method to the user. Its `solve` takes the discretised game, a feedback to start from, and a
`heartbeat` that a long search calls so that it can be interrupted.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfg_tf.base.cautions import caution
from mfg_tf.base.errors import Diverged
from mfg_tf.euler.best_response import Riccati
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.walks import AffineIntercept, carried_over, paths_of, resting_policy
from mfg_tf.exact.finite_horizon import Solved, solve_affine
from mfg_tf.exact.infinite_horizon import solve_stationary
from mfg_tf.exact.law_selection import law_over_time
from mfg_tf.feedbacks.exact import exact_solution
from mfg_tf.feedbacks.linear import LinearFeedback, Tabulated
from mfg_tf.newton.bounds import check_bounded_below, check_python_terms
from mfg_tf.newton.descent import best_affine
from mfg_tf.quadratic.affinity import affine_terms, is_polynomial
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.terms import Policy


class Answer(NamedTuple):
    """A solution, with what the solver has to report about it."""

    solution: LinearFeedback
    note: str
    """Why the solver stopped."""
    last_step: float = 0.0
    """The size of the last Newton step, relative to the control. It is 0 for an exact solution."""
    caveats: tuple[str, ...] = ()


class AffineSolver:
    """Solves a game whose couplings are affine in the means, exactly, by Riccati equations.

    A finite horizon is solved in continuous time if `is_continuous`, and otherwise on the problem's
    steps. The method does not iterate from a guess, so it ignores `start` and `heartbeat`.
    """

    how = "exact, since the game is affine"

    def __init__(self, is_continuous: bool = False) -> None:
        self.is_continuous = is_continuous

    def objection(self, form: Form) -> str | None:
        if form.is_affine:
            return None
        if form.scaled_noises:
            return (
                "it is solved with its multiplicative private noise replaced by an equivalent cost"
            )
        parts = (part for vector in affine_terms(form) for part in vector.each())
        keys = (part.keys[0] for part in parts if not is_polynomial(part, 1))
        key = next(keys, "game.black_box")
        return f"{key} is not affine in the means"

    def solve(
        self,
        problem: Problem,
        start: Policy | None = None,
        heartbeat: Callable[[], None] = lambda: None,
    ) -> Answer:
        form = problem.form
        if form.horizon.is_infinite:
            stationary = form.stationary or solve_stationary(form)
            solved = Solved(law_over_time(stationary.law, form.end_time), [])
        else:
            solved = solve_affine(form, None if self.is_continuous else problem.steps)
        solution = exact_solution(form, solved.law, problem)
        note = "the game is affine, and is solved exactly"
        return Answer(solution, note, caveats=tuple(solved.caveats))


class PathSolver:
    """Solves a game with no common noise by Newton's method on the mean's deterministic path."""

    how = "on one path, since there is no common noise"

    def objection(self, form: Form) -> str | None:
        return "the game has common noise" if form.has_common_noise else None

    def check(self, problem: Problem) -> None:
        """Refuses a game that can be seen to fail before the search begins.

        A player must have a best response, and the couplings must be defined on the first guess.
        A planner's cost must not be seen to be unbounded, and its Python couplings must not jump.
        """
        riccati = Riccati.of(problem)
        resting = paths_of(problem, resting_policy(problem, riccati.full_gain))
        problem.field(*resting)
        if problem.planner:
            check_bounded_below(riccati)
        for warning in check_python_terms(problem, resting.means):
            caution(warning)

    def solve(
        self, problem: Problem, start: Policy | None, heartbeat: Callable[[], None]
    ) -> Answer:
        """Finds an equilibrium. If there are several, it seeks the one that `start` leads to."""
        riccati = Riccati.of(problem)
        gain = riccati.full_gain
        first_path = start and paths_of(problem, carried_over(start, gain, problem.initial.mean))
        feedback = best_affine(riccati, first_path, heartbeat)
        # The last steps of a truncated infinite horizon are distorted by its terminal condition,
        # so they repeat the feedback at the end of the head.
        rows = np.minimum(np.arange(problem.steps), problem.head)
        whole = feedback.intercept(gain)
        intercept = AffineIntercept(whole.centre[rows], whole.offset[rows], whole.slope[rows])
        solution = Tabulated(problem, gain, intercept)
        with np.errstate(all="ignore"):
            cost = problem.mean_cost(*paths_of(problem, solution.policy)).item()
        if not np.isfinite([cost, feedback.last_step]).all():
            raise Diverged(
                "Newton's method diverged, so the game may have no equilibrium; "
                + problem.form.failure_advice
            )
        note = f"Newton's last step moved the control by {feedback.last_step:.1g} of its size"
        return Answer(solution, note, feedback.last_step)
