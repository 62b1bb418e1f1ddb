"""What a solver returns: a feedback that can be evaluated at any time, simulated and saved.

Every solution is a feedback that is linear in the player's own state x,

    α = −(η x + h(m)),

where m is the mean of the population's states. The matrix η is the *gain*, and the function h is
the *intercept*. The mean control is then ā = −(η m + h(m)). A player's *gap* to the mean is x − m,
and the *spread* is the covariance of that gap among the players.

The classes here hold η and h at each step of a time grid, and simulate by the Euler–Maruyama
scheme. Their subclasses in this package answer in continuous time. A game with an infinite horizon
is held on a finite interval of time, its *window*.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from mfg_tf.base.arrays import Array, apply, compact, pick
from mfg_tf.euler.best_response import spreads
from mfg_tf.euler.discretisation import euler
from mfg_tf.euler.multiplicative_noise import FeedbackPaths, multiplicative_covariances
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.time_grid import TimeGrid
from mfg_tf.euler.walks import AffineIntercept, draw_increments, paths_of, walk
from mfg_tf.exact.affine_game import AffineGame, FeedbackGains
from mfg_tf.exact.clocks import GridClock, Table
from mfg_tf.exact.closed_loop_spectrum import ClosedLoopSpectrum
from mfg_tf.exact.law import Law
from mfg_tf.exact.law_selection import occupation_of
from mfg_tf.feedbacks import keys
from mfg_tf.quadratic.affinity import without_python
from mfg_tf.quadratic.terms import Policy


class LinearFeedback:
    """A feedback `policy` on the time steps of a `problem`, with the `arrays` that save it.

    States and controls are constant within a step, so any time stands for the step that it falls
    in. The horizon itself has the final state, and the control of the last step.
    """

    is_continuous = False
    """Whether the solution is that of the game in continuous time, and not of a discretisation."""

    def __init__(self, problem: Problem, policy: Policy, arrays: Mapping[str, Array]) -> None:
        self.problem = problem
        self.form = problem.form
        self.policy = policy
        self.arrays = arrays

    @property
    def law(self) -> Law | None:
        """The population's exact moments, which only the exact solution of an affine game has."""
        return None

    @property
    def case(self) -> Law | None:
        """The `law` conditional on the regime whose controls this solution gives."""
        return self.law

    @property
    def in_regimes(self) -> list["LinearFeedback"]:
        """A solution with the feedback of each regime. A game with no regimes has only this one."""
        return [self]

    @property
    def stepped(self) -> "LinearFeedback":
        """The solution on time steps from which this one was extrapolated, or else this one."""
        return self

    @property
    def step_error(self) -> float | None:
        """The relative error due to discretising time, or None if it has to be estimated."""
        return 0.0 if self.is_continuous or self.form.is_discrete_time else None

    @property
    def pace(self) -> ClosedLoopSpectrum:
        """The eigenvalues of the closed loop, in a game with an infinite horizon.

        A nonlinear game has those of its linearisation at the steady state.
        """
        if self.problem.ending.spectrum:
            return self.problem.ending.spectrum
        assert self.law is not None
        return occupation_of(self.law).pace

    def on_window_until(self, time: float) -> "LinearFeedback":
        """Returns this infinite-horizon feedback on a window that ends at `time`.

        Beyond the present window, the feedback of its last step stays in force.
        """
        problem, policy = self._on_window(self.problem.grid.continued(time))
        return LinearFeedback(problem, policy, {})

    def _on_window(self, grid: TimeGrid) -> tuple[Problem, Policy]:
        problem = euler(self.form.until(grid.horizon), grid, closing=self.problem.matrices.G[0])
        times = self.times_within_window(problem.times[:-1])

        def intercept(step: int, means: Array) -> Array:
            return self.intercepts(times[step], means)

        return problem, Policy(self.gains(times), intercept)

    def times_within_window(self, times: Array) -> Array:
        """Maps `times` to times within the window at which the feedback is the same.

        A stationary feedback is taken at time 0. With a finite horizon the times are unchanged.
        """
        if not self.form.horizon.is_infinite:
            return times
        return np.minimum(times, self.problem.times[0 if self.form.is_stationary else -2])

    def _state_steps(self, times: Array) -> Array:
        return self.problem.grid.steps_at(times)

    def _control_steps(self, times: Array) -> Array:
        return np.asarray(np.minimum(self._state_steps(times), self.problem.steps - 1))

    def control_times(self, times: Array) -> Array:
        """Returns when the controls that are in force at the `times` were chosen."""
        return self.problem.times[self._control_steps(times)]

    def state_times(self, times: Array) -> Array:
        """Returns when the states that hold at the `times` were reached."""
        return self.problem.times[self._state_steps(times)]

    def gains(self, times: Array) -> Array:
        """Returns η as `[times, controls, dim]`."""
        return self.policy.gain[self._control_steps(times)]

    def intercepts(self, time: float, means: Array) -> Array:
        """Returns h as `[paths, controls]`, at one `time` and at `means [paths, dim]`."""
        return self.policy.intercept(int(self._control_steps(np.array(time))), means)

    def spreads(self, times: Array) -> Array:
        """Returns the covariance of the players about their mean, as `[times, dim, dim]`."""
        return self._spreads[self._state_steps(times)]

    @cached_property
    def _spreads(self) -> Array:
        return self.euler_spreads()

    def euler_spreads(self) -> Array:
        """Returns the spread `[steps + 1, dim, dim]` under Euler's scheme, by Lyapunov's recursion.

        If the private noise is multiplicative, the spread depends on the path of the mean, and is
        averaged over a fixed sample of those paths.
        """
        if not self.form.scaled_noises:
            return spreads(self.problem, self.policy.gain)
        means, controls = paths_of(self.problem, self.policy)
        path = FeedbackPaths(self.problem.times[:-1], self.policy.gain, means[:-1], controls)
        return multiplicative_covariances(self.form, path)

    def sample(
        self, times: Array, rng: np.random.Generator, paths: int, shift: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """Simulates m as `[times, paths, dim]` and ā as `[times, paths, controls]`.

        An impulse response adds a `shift` to the initial mean. In discrete time the shift arrives
        with the first period's noise, and so shows one period later.
        """
        increments = draw_increments(self.problem, rng, paths)
        if self.form.is_discrete_time and np.any(shift):
            simulated = walk(self.problem, self.policy, increments, first_shock=shift)
        else:
            simulated = walk(self.problem, self.policy, increments, self.form.initial.mean + shift)
        means = simulated.means[self._state_steps(times)]
        return means, simulated.controls[self._control_steps(times)]

    def gaps(self, times: Array, rng: np.random.Generator, players: int) -> Array:
        """Simulates x − m for independent players, as `[times, players, dim]`.

        The couplings and the common noise move all players alike, so the gap follows the closed
        loop under the private noise alone, whatever the path of the mean.
        """
        problem, gain = self.problem, compact(self.policy.gain)
        gaps = np.empty([problem.steps + 1, players, problem.dim])
        loadings = np.sqrt(problem.widths) * problem.operators.Sigma
        gaps[0] = problem.initial.draw(rng, players) - problem.initial.mean
        for step in range(problem.steps):
            noise = rng.standard_normal([players, problem.matrices.Sigma.shape[-1]])
            gaps[step + 1] = problem.advance(step, gaps[step], -apply(gain[step], gaps[step]), 0.0)
            gaps[step + 1] += apply(pick(loadings, step), noise)
        return gaps[self._state_steps(times)]


class Tabulated(LinearFeedback):
    """A solution whose intercept is affine in m at each step.

    In an affine game this is exact. In a nonlinear game with no common noise, it is exact along the
    equilibrium path and a linearisation off it. A caller that has the `law` may pass it in.
    """

    def __init__(
        self, problem: Problem, gain: Array, intercept: AffineIntercept, law: Law | None = None
    ) -> None:
        arrays = {keys.GAIN: gain} | keys.BACKBONE.entries(intercept) | keys.tag("tabulated")
        super().__init__(problem, Policy(gain, intercept), arrays)
        self.intercept = intercept
        self._given_law = law

    @cached_property
    def law(self) -> Law | None:
        if self._given_law:
            return self._given_law
        if not self.form.is_affine:
            return None
        # With h(m) = offset + slope (m − centre), ā = −D (m, 1) for this matrix D.
        gain, slope = self.policy.gain, self.intercept.slope
        constant = self.intercept.offset - self.intercept.centre @ slope.mT
        mean_gain = np.concatenate([gain + slope, constant.mT], axis=-1)
        game = AffineGame(without_python(self.form), GridClock(self.form.end_time, len(gain)))
        return Law(game, FeedbackGains(Table(gain), Table(mean_gain)))


def gain_and_intercept(law: Law, times: Array) -> tuple[Array, AffineIntercept]:
    """Rewrites the law's feedback α = −η (x − m) − D (m, 1) as η and h, at each of the `times`."""
    instants = law.clock.instants(times)
    gain, mean_gain = law.feedback.gain(instants), law.feedback.mean_gain(instants)
    centre = np.zeros([len(times), 1, law.form.dim])
    return gain, AffineIntercept(centre, mean_gain[:, None, :, -1], mean_gain[..., :-1] - gain)
