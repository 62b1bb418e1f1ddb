"""Solves a game with no common noise by Newton's method, along the one path of its mean.

The answer is a feedback α = −(η x + h(m)), where x is a player's state, m is the population's mean,
η is the gain and h is the intercept. It is exact on the equilibrium's path, and is only a
linearisation elsewhere.

The control at any other mean is found by solving the subgame that starts at that time and mean, on
Euler steps, with Richardson extrapolation if the original solution is in continuous time. An
infinite horizon is truncated to a finite interval, which is called its window.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.cautions import caution
from mfg_tf.base.errors import Diverged, InputError, NumericalFailure
from mfg_tf.euler.best_response import Riccati
from mfg_tf.euler.discretisation import euler
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.time_grid import Steps, TimeGrid
from mfg_tf.euler.walks import AffineIntercept, carried_over, paths_of, resting_policy
from mfg_tf.exact.finite_horizon import solve_affine
from mfg_tf.feedbacks.linear import LinearFeedback, Tabulated
from mfg_tf.methods.richardson import extrapolated
from mfg_tf.model.initial import normal
from mfg_tf.model.vectors import format_point
from mfg_tf.newton.descent import best_affine
from mfg_tf.newton.iteration import SETTLED
from mfg_tf.newton.plan_search import check_bounded_below, check_python_terms
from mfg_tf.newton.windows import HorizonTruncation, discretise
from mfg_tf.quadratic.affinity import MEAN_FIELD
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.terms import Policy
from mfg_tf.verdict.step_choice import StepChoice

_ON_PATH_TOLERANCE = 1e-3
"""A mean is on the path if it is within this fraction of each coordinate's range. So near to the
path, the error of the linearisation is smaller than that of the time step."""
_TARGET_STEP_ERROR = 0.03
"""The Euler error that the subgame's steps aim for. Extrapolation roughly squares it, and a larger
value needs fewer steps."""
_MAX_STEP_ERROR = 0.05
"""A subgame's solution is refused if its time step error, after extrapolation, is larger."""
_LATEST_START = 1 - 1e-6
"""A subgame starts no later than this fraction of the horizon, so that its length is never 0."""


def check_path_is_solvable(problem: Problem) -> None:
    """Refuses a game that can be seen to fail before the search begins.

    A player must have a best response, and every formula must be defined on the first guess. A
    planner's cost must not be seen to be unbounded, and its Python functions must not jump.
    """
    riccati = Riccati.of(problem)
    resting = paths_of(problem, resting_policy(problem, riccati.full_gain))
    problem.field(*resting)
    check_bounded_below(riccati)
    for warning in check_python_terms(problem, resting.means):
        caution(warning)


def solve_on_path(
    problem: Problem, start: Policy | None = None, heartbeat: Callable[[], None] = lambda: None
) -> tuple[LinearFeedback, float]:
    """Returns a feedback on the problem's steps, and the relative size of Newton's last step.

    The search begins on the path that the feedback `start` leads to, and calls `heartbeat` often.
    """
    riccati = Riccati.of(problem)
    gain = riccati.full_gain
    first_path = start and paths_of(problem, carried_over(start, gain, problem.initial.mean))
    feedback = best_affine(riccati, first_path, heartbeat)
    # The last steps of a truncated infinite horizon are distorted by its terminal condition,
    # so they repeat the feedback of the last step that is reliable.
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
    return solution, feedback.last_step


def holds_only_on_path(solution: LinearFeedback) -> bool:
    """Whether the solution's feedback is the equilibrium's only along one path of the mean."""
    form, law = solution.form, solution.law
    if form.has_random_mean:
        return False
    if law is None:
        return True
    # An affine feedback holds everywhere, unless the mean's Riccati equation has a pole. The solver
    # then finds the best response to one path of the mean, in which the two gains are equal.
    if (
        form.is_coupled
        or form.horizon.is_infinite
        or not any(coupling.reads & MEAN_FIELD for coupling in form.couplings)
    ):
        return False
    gain, mean_gain = (curve(law.clock.quadrature([])[0]) for curve in law.feedback)
    if not np.allclose(gain, mean_gain[..., :-1], rtol=1e-9, atol=0):
        return False
    # The two gains are also equal if the couplings merely cancel. The solver gives a caveat only
    # for a pole, which tells the two cases apart.
    return bool(solve_affine(form, int(law.game.end[0]) or None).caveats)


class OffPathFeedback:
    """Extends a solution that `holds_only_on_path` to any mean, by solving subgames."""

    def __init__(self, solution: LinearFeedback) -> None:
        self.solution = solution

    def intercepts(self, time: float, means: Array) -> Array:
        """Returns h `[points, controls]` at `means [points, dim]`.

        Each distinct mean that is off the path takes one solve. Raises an `InputError` if the game
        cannot be solved from there.
        """
        solution = self.solution
        times = np.array([time])
        intercepts = np.array(solution.intercepts(time, means))
        position = solution.problem.grid.positions(solution.control_times(times))
        on_path = [np.interp(position, np.arange(len(column)), column) for column in self._path.T]
        # The path itself is known only to within the error of its time step.
        fraction = np.clip(
            4 * (solution.step_error or 0), _ON_PATH_TOLERANCE, 10 * _ON_PATH_TOLERANCE
        )
        tolerance = fraction * np.ptp(self._path, axis=0) + solution.problem.resolution(self._path)
        is_off_path = (np.abs(means - np.transpose(on_path)) > tolerance).any(axis=1)
        if is_off_path.any():
            points, indices = np.unique(means[is_off_path], axis=0, return_inverse=True)
            controls = np.array([self._mean_control(time, point) for point in points])
            intercepts[is_off_path] = -(controls + points @ solution.gains(times)[0].T)[indices]
        return intercepts

    @cached_property
    def _path(self) -> Array:
        """The equilibrium path of the mean, `[steps + 1, dim]`. No random number affects it."""
        times = self.solution.problem.times
        return self.solution.sample(times, np.random.default_rng(0), 1)[0][:, 0]

    def _mean_control(self, time: float, mean: Array) -> Array:
        """Solves the subgame from this time and mean, and returns its first mean control."""
        where = (
            f"act: the means {format_point(mean)} at t = {time:.4g} are off the equilibrium's path"
        )
        if not self.solution.form.knows_costs:
            raise InputError(f"{where}, and a black box cannot be solved again from there")
        if self.solution.law:
            raise InputError(
                f"{where}. The mean's Riccati equation blows up in this game, so it was solved for "
                "that path alone; solve it again with that start"
            )
        try:
            subgame_solution, last_step = solve_on_path(self._subgame(time, mean))
        except (InputError, Diverged, NumericalFailure) as error:
            raise InputError(
                f"{where}, and the game cannot be solved from there: {error}"
            ) from None
        if not last_step <= SETTLED:
            raise InputError(f"{where}, and Newton's method finds no equilibrium from there")
        if self.solution.is_continuous:
            subgame_solution = extrapolated(subgame_solution)
            if (subgame_solution.step_error or 0) > _MAX_STEP_ERROR:
                raise InputError(f"{where}, and from there the game moves too fast for its steps")
        gain, intercept = subgame_solution.policy
        return np.asarray(-(gain[0] @ mean + intercept(0, mean[None])[0]))

    def _subgame(self, time: float, mean: Array) -> Problem:
        """Builds the game from `time` on, with this mean and the players' covariance by then."""
        solution, form = self.solution, self.solution.form
        (time,) = np.minimum(
            solution.control_times(np.array([time])), _LATEST_START * form.end_time
        )
        start = normal(mean, solution.spreads(np.array([time]))[0])
        form = replace(form, initial=start, is_affine=False, box=None)
        if form.horizon.is_infinite:
            # Nothing depends on time, so the subgame starts at 0, on a window chosen afresh.
            return _discretised_window(
                HorizonTruncation().on(replace(form, end_time=np.inf, settles_near=None))
            )
        if not solution.is_continuous:
            return euler(form, TimeGrid(solution.problem.times[solution.problem.times >= time]))

        def on_steps(steps: Steps) -> Problem:
            if isinstance(steps, int):
                steps = TimeGrid(np.linspace(time, form.end_time, steps + 1))
            return euler(form, steps)

        return on_steps(_step_choice(form).choose(on_steps, may_be_uneven=True))


def _discretised_window(form: Form) -> Problem:
    """Chooses time steps for the finite window that stands in for an infinite horizon."""
    if form.is_discrete_time:
        return discretise(form, round(form.end_time))
    fewest = HorizonTruncation().fewest_steps(form)
    steps = _step_choice(form).choose(
        lambda steps: discretise(form, steps), fewest, may_be_uneven=True
    )
    return discretise(form, steps)


def _step_choice(form: Form) -> StepChoice:
    return replace(StepChoice.of(form, is_trained=False), aim=_TARGET_STEP_ERROR)
