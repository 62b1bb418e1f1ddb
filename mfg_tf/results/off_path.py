"""The equilibrium's control at a mean that the population does not visit.

With no common noise a game is solved along one path of its mean, and the saved feedback is only its
tangent there. So the control at any other mean is found by solving the game again, from that time
and that mean.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import Diverged, InputError, NumericalFailure
from mfg_tf.euler.discretisation import euler
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.time_grid import Steps, TimeGrid
from mfg_tf.exact.finite_horizon import solve_affine
from mfg_tf.learning.planning.time_steps import StepChoice
from mfg_tf.methods.richardson import extrapolated
from mfg_tf.methods.untrained import PathSolver
from mfg_tf.newton.iteration import SETTLED
from mfg_tf.newton.windows import Windows, stepped
from mfg_tf.quadratic.affinity import MOVING
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.initial import normal
from mfg_tf.quadratic.vectors import show
from mfg_tf.solutions.solution import Solution

_ON_PATH = 1e-3
"""A mean is on the path if it is within this fraction of each coordinate's range. So near to it,
the tangent's error is under the time step's."""
_AIM = 0.03
"""Euler's error on the new steps. Extrapolation about squares it, and fewer steps are quicker."""
_LARGEST_ERROR = 0.05
"""An answer whose time step's error is larger is not given."""
_LAST_MOMENT = 1 - 1e-6
"""The control at the horizon itself is that of a game which starts at this fraction of it."""


def is_along_path(solution: Solution) -> bool:
    """Whether its feedback is the equilibrium's only on one path of the mean."""
    form, law = solution.form, solution.law
    if form.has_random_mean:
        return False
    if law is None:
        return True
    # Past a pole of Riccati's equation, the players of an affine game answer one path of the mean.
    if (
        form.is_coupled
        or form.has_infinite_horizon
        or not any(x.reads & MOVING for x in form.couplings)
    ):
        return False
    gain, mean_gain = (curve(law.clock.quadrature([])[0]) for curve in law.feedback)
    if not np.allclose(gain, mean_gain[..., :-1], rtol=1e-9, atol=0):
        return False
    # The two gains are also equal if the couplings merely cancel. The solver gives a caveat only
    # for a pole, which tells the two cases apart.
    return bool(solve_affine(form, int(law.game.end[0]) or None).caveats)


class OffPath:
    """The intercepts of a `solution` for which `is_along_path` holds."""

    def __init__(self, solution: Solution) -> None:
        self.solution = solution

    def intercepts(self, time: float, means: Array) -> Array:
        """h `[points, controls]`. Each distinct mean that is off the path takes one solve."""
        solution, times = self.solution, np.array([time])
        intercepts = np.array(solution.intercepts(time, means))
        position = solution.problem.grid.positions(solution.control_times(times))
        on_path = [np.interp(position, np.arange(len(column)), column) for column in self._path.T]
        # The path itself is known only to within its time step's error.
        share = np.clip(4 * (solution.step_error or 0), _ON_PATH, 10 * _ON_PATH)
        near = share * np.ptp(self._path, axis=0) + solution.problem.resolution(self._path)
        is_off = (np.abs(means - np.transpose(on_path)) > near).any(axis=1)
        if is_off.any():
            points, places = np.unique(means[is_off], axis=0, return_inverse=True)
            controls = np.array([self._mean_control(time, point) for point in points])
            intercepts[is_off] = -(controls + points @ solution.gains(times)[0].T)[places]
        return intercepts

    @cached_property
    def _path(self) -> Array:
        times = self.solution.problem.times
        return self.solution.sample(times, np.random.default_rng(0), 1)[0][:, 0]

    def _mean_control(self, time: float, mean: Array) -> Array:
        where = f"act: the means {show(mean)} at t = {time:.4g} are off the equilibrium's path"
        if not self.solution.form.knows_costs:
            raise InputError(f"{where}, and a black box cannot be solved again from there")
        if self.solution.law:
            raise InputError(
                f"{where}. The mean's Riccati equation blows up in this game, so it was solved for "
                "that path alone; solve it again with that start"
            )
        try:
            answer = PathSolver().solve(self._problem_from(time, mean), None, lambda: None)
        except (InputError, Diverged, NumericalFailure) as error:
            raise InputError(
                f"{where}, and the game cannot be solved from there: {error}"
            ) from None
        if not answer.last_step <= SETTLED:
            raise InputError(f"{where}, and Newton's method finds no equilibrium from there")
        found = answer.solution
        if self.solution.is_continuous:
            found = extrapolated(found)
            if (found.step_error or 0) > _LARGEST_ERROR:
                raise InputError(f"{where}, and from there the game moves too fast for its steps")
        gain, intercept = found.policy
        return np.asarray(-(gain[0] @ mean + intercept(0, mean[None])[0]))

    def _problem_from(self, time: float, mean: Array) -> Problem:
        """The game from that time on, with the spread that the players have by then."""
        solution, form = self.solution, self.solution.form
        (time,) = np.minimum(solution.control_times(np.array([time])), _LAST_MOMENT * form.horizon)
        start = normal(mean, solution.spreads(np.array([time]))[0])
        form = replace(form, initial=start, is_affine=False, box=None)
        if form.has_infinite_horizon:
            return _on_window(Windows().on(replace(form, horizon=np.inf, settles_near=None)))
        if not solution.is_continuous:
            return euler(form, TimeGrid(solution.problem.times[solution.problem.times >= time]))

        def on_grid(steps: Steps) -> Problem:
            if isinstance(steps, int):
                steps = TimeGrid(np.linspace(time, form.horizon, steps + 1))
            return euler(form, steps)

        return on_grid(_step_choice(form).choose(on_grid, may_be_uneven=True))


def _on_window(form: Form) -> Problem:
    """With an infinite horizon nothing depends on time, so the game starts again at 0."""
    if form.is_discrete_time:
        return stepped(form, round(form.horizon))
    first = Windows().fewest_steps(form)
    steps = _step_choice(form).choose(lambda steps: stepped(form, steps), first, may_be_uneven=True)
    return stepped(form, steps)


def _step_choice(form: Form) -> StepChoice:
    return replace(StepChoice.of(form, is_trained=False), aim=_AIM)
