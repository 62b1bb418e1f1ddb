"""What a solver returns: a feedback that can be asked about any time, sampled and saved."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from mfg_tf.base.arrays import Array, apply, compact, pick
from mfg_tf.euler.best_response import spreads
from mfg_tf.euler.discretisation import euler
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.scaled_spread import MeanPath, scaled_spreads
from mfg_tf.euler.time_grid import TimeGrid
from mfg_tf.euler.walks import AffineIntercept, draw_increments, paths_of, walk
from mfg_tf.exact.affine_game import AffineGame, Feedback
from mfg_tf.exact.clocks import Grid, Table
from mfg_tf.exact.closed_loop_spectrum import ClosedLoopSpectrum
from mfg_tf.exact.law import Law
from mfg_tf.exact.law_selection import occupation_of
from mfg_tf.quadratic.affinity import without_python
from mfg_tf.quadratic.terms import Policy
from mfg_tf.solutions import keys


class Solution:
    """A `policy` on the steps of a `problem`, and the `arrays` that a run folder keeps of it.

    A time is that of the step that it falls in. The horizon has the control of the last step.
    """

    is_continuous = False

    def __init__(self, problem: Problem, policy: Policy, arrays: Mapping[str, Array]) -> None:
        self.problem, self.form, self.policy, self.arrays = problem, problem.form, policy, arrays

    @property
    def law(self) -> Law | None:
        """Its moments, if it is the exact solution of an affine game."""
        return None

    @property
    def case(self) -> Law | None:
        """Its `law` in the regime that its controls are those of."""
        return self.law

    @property
    def in_regimes(self) -> list["Solution"]:
        """With the feedback of each regime, which is itself if the game has none."""
        return [self]

    @property
    def stepped(self) -> "Solution":
        """The answer to the game on its steps, if this one was taken beyond them."""
        return self

    @property
    def step_error(self) -> float | None:
        """The gap to the game's own time, if that is known."""
        return 0.0 if self.is_continuous or self.form.is_discrete_time else None

    @property
    def pace(self) -> ClosedLoopSpectrum:
        """Of a game for ever."""
        if self.problem.window:
            return self.problem.window.pace
        assert self.law is not None
        return occupation_of(self.law).pace

    def held_until(self, time: float) -> "Solution":
        """A game for ever on another window, past whose own the last feedback holds."""
        return Solution(*self._held(self.problem.grid.continued(time)), {})

    def _held(self, grid: TimeGrid) -> tuple[Problem, Policy]:
        problem = euler(self.form.until(grid.horizon), grid, closing=self.problem.matrices.G[0])
        times = self.held(problem.times[:-1])
        return problem, Policy(self.gains(times), lambda k, means: self.intercepts(times[k], means))

    def held(self, times: Array) -> Array:
        """Times on this window that have the same feedback."""
        if not self.form.has_infinite_horizon:
            return times
        return np.minimum(times, self.problem.times[0 if self.form.is_stationary else -2])

    def _steps(self, times: Array) -> tuple[Array, Array]:
        """Those of the states, and of the controls."""
        steps = self.problem.grid.steps_at(times)
        return steps, np.minimum(steps, self.problem.steps - 1)

    def control_times(self, times: Array) -> Array:
        """When the controls that hold at the `times` were set."""
        return self.problem.times[self._steps(times)[1]]

    def state_times(self, times: Array) -> Array:
        return self.problem.times[self._steps(times)[0]]

    def gains(self, times: Array) -> Array:
        return self.policy.gain[self._steps(times)[1]]

    def spreads(self, times: Array) -> Array:
        """The players' covariance about their mean."""
        return self._spreads[self._steps(times)[0]]

    @cached_property
    def _spreads(self) -> Array:
        return self.stepped_spreads()

    def stepped_spreads(self) -> Array:
        """Those of Euler's game."""
        if not self.form.scaled_noises:
            return spreads(self.problem, self.policy.gain)
        times, (means, controls) = self.problem.times, paths_of(self.problem, self.policy)
        return scaled_spreads(
            self.form, MeanPath(times[:-1], self.policy.gain, means[:-1], controls)
        )

    def intercepts(self, time: float, means: Array) -> Array:
        return self.policy.intercept(int(self._steps(np.array(time))[1]), means)

    def sample(
        self, times: Array, rng: np.random.Generator, paths: int, shift: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """The means and the mean controls, as `[times, paths, ·]`, from a start with a `shift`."""
        increments, start = draw_increments(self.problem, rng, paths), self.form.initial.mean
        if self.form.is_discrete_time and np.any(shift):  # The first period's noise brings it.
            found = walk(self.problem, self.policy, increments, first_shock=shift)
        else:
            found = walk(self.problem, self.policy, increments, start + shift)
        states, controls = self._steps(times)
        return found.means[states], found.controls[controls]

    def gaps(self, times: Array, rng: np.random.Generator, players: int) -> Array:
        """x − m `[times, players, dim]`, which neither the couplings nor the common noise move."""
        problem, gain = self.problem, compact(self.policy.gain)
        gaps = np.empty([problem.steps + 1, players, problem.dim])
        loadings = np.sqrt(problem.widths) * problem.operators.Sigma
        gaps[0] = problem.initial.draw(rng, players) - problem.initial.mean
        for step in range(problem.steps):
            noise = rng.standard_normal([players, problem.matrices.Sigma.shape[-1]])
            gaps[step + 1] = problem.advance(step, gaps[step], -apply(gain[step], gaps[step]), 0.0)
            gaps[step + 1] += apply(pick(loadings, step), noise)
        return gaps[self._steps(times)[0]]


class Tabulated(Solution):
    """An affine feedback at each step: exact for an affine game, or along one path."""

    def __init__(self, problem: Problem, gain: Array, intercept: AffineIntercept) -> None:
        arrays = {keys.GAIN: gain} | keys.BACKBONE.entries(intercept) | keys.tag("tabulated")
        super().__init__(problem, Policy(gain, intercept), arrays)
        self.intercept = intercept

    @classmethod
    def of(cls, problem: Problem, law: Law) -> "Tabulated":
        solution = cls(problem, *on_steps(law, problem.times[:-1]))
        vars(solution)["law"] = law
        return solution

    @cached_property
    def law(self) -> Law | None:
        if not self.form.is_affine:
            return None
        gain, (centre, offset, slope) = self.policy.gain, vars(self.intercept).values()
        mean_gain = np.concatenate([gain + slope, (offset - centre @ slope.mT).mT], axis=-1)
        game = AffineGame(without_python(self.form), Grid(self.form.horizon, len(gain)))
        return Law(game, Feedback(Table(gain), Table(mean_gain)))


def on_steps(law: Law, times: Array) -> tuple[Array, AffineIntercept]:
    gain, mean_gain = (curve(law.clock.instants(times)) for curve in law.feedback)
    centre = np.zeros([len(times), 1, law.form.dim])
    return gain, AffineIntercept(centre, mean_gain[:, None, :, -1], mean_gain[..., :-1] - gain)
