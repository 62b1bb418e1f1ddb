"""A feedback that is linear in a player's own state, held at the steps of a time grid.

With x for a player's state and m for the population's mean, the control is

    α = −(η x + h(m)).

The matrix η is the *gain*, and the function h is the *intercept*. The mean control is then
ā = −(η m + h(m)). A player's *gap* to the mean is x − m, and the *spread* is the covariance of that
gap among the players. A `Law` is an affine game with a feedback, and with the exact moments of a
population that plays it.

The classes here hold η and h at each step, and simulate by the Euler–Maruyama scheme. Their
subclasses in this package answer in continuous time. A game with an infinite horizon is held on a
finite interval of time, its *window*.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from mfg_tf.base.arrays import Array, apply, compact
from mfg_tf.euler.best_response import spreads
from mfg_tf.euler.discretisation import euler
from mfg_tf.euler.multiplicative_noise import FeedbackPaths, multiplicative_covariances
from mfg_tf.euler.problem import Problem, control
from mfg_tf.euler.time_grid import TimeGrid
from mfg_tf.euler.walks import (
    AffineIntercept,
    advance_players,
    increments_from,
    paths_of,
    walk,
)
from mfg_tf.exact.affine_game import AffineGame, FeedbackGains
from mfg_tf.exact.clocks import GridClock, Table
from mfg_tf.exact.closed_loop_spectrum import ClosedLoopSpectrum
from mfg_tf.exact.law import Law
from mfg_tf.exact.law_selection import occupation_of
from mfg_tf.exact.sampling import InitialCondition
from mfg_tf.feedbacks import keys
from mfg_tf.numerics.simulation import Noise, simulate_paths
from mfg_tf.quadratic.affinity import without_python
from mfg_tf.quadratic.terms import Policy

EulerStep = Callable[["LinearFeedback", int, Array, Any], tuple[Array, Array]]
"""Given a feedback, a step, some points and their noise, takes one Euler–Maruyama step on that
feedback's grid. It returns the next points, and the shocks that they include."""


class LinearFeedback:
    """A feedback `policy` on the time steps of a `problem`, with the `arrays` that save it.

    States and controls are constant within a step, so any time stands for the step that it falls
    in. The horizon itself has the final state, and the control of the last step.
    """

    is_continuous = False
    """Whether the solution is that of the game in continuous time, and not of a discretisation."""
    added_intercept: AffineIntercept | None = None
    """What Richardson extrapolation has added to the intercept, if anything."""

    def __init__(self, problem: Problem, policy: Policy, arrays: Mapping[str, Array]) -> None:
        self.problem = problem
        self.form = problem.form
        self.policy = policy
        self.arrays = arrays
        self.step_error = 0.0 if self.is_continuous or self.form.is_discrete_time else None
        """The relative error due to discretising time, or None if it has to be estimated."""

    @cached_property
    def law(self) -> Law | None:
        """The population's exact moments, which only the exact solution of an affine game has."""
        return None

    @property
    def regime_law(self) -> Law | None:
        """The `law` conditional on the regime whose controls this solution gives."""
        return self.law

    @property
    def in_regimes(self) -> list["LinearFeedback"]:
        """A solution with the feedback of each regime. A game with no regimes has only this one."""
        return [self]

    @property
    def before_extrapolation(self) -> "LinearFeedback":
        """The solution on time steps from which this one was extrapolated, or else this one."""
        return self

    @property
    def spectrum(self) -> ClosedLoopSpectrum:
        """The eigenvalues of the closed loop, in a game with an infinite horizon.

        A nonlinear game has those of its linearisation at the steady state.
        """
        if self.problem.ending.spectrum:  # Only a nonlinear game's terminal condition has one.
            return self.problem.ending.spectrum
        assert self.law is not None
        # The occupation measure is the law over all of time, and holds the eigenvalues.
        return occupation_of(self.law).spectrum

    def with_policy(self, policy: Policy, problem: Problem | None = None) -> "LinearFeedback":
        """Returns another feedback, which is evaluated between its steps as this one is.

        It is on the steps of `problem`, or else on this one's, and has no arrays to save.
        """
        return LinearFeedback(problem or self.problem, policy, {})

    def on_window_until(self, time: float) -> "LinearFeedback":
        """Returns this infinite-horizon feedback on a window that ends at `time`.

        Beyond the present window, the feedback of its last step stays in force.
        """
        grid = self._grid_until(time)
        # The new window ends with the same Hessian G of the terminal cost as the present one.
        problem = euler(self.form.until(grid.horizon), grid, closing=self.problem.matrices.G[0])
        policy = self._policy_at(self.times_within_window(problem.times[:-1]))
        return self.with_policy(policy, problem)

    def _grid_until(self, time: float) -> TimeGrid:
        """Returns this feedback's grid, cut or extended so that its last step reaches `time`."""
        return self.problem.grid.continued(time)

    @cached_property
    def halved(self) -> "LinearFeedback":
        """This feedback in Euler's scheme on steps of half the length."""
        problem = self.problem.rebuild(self.problem.grid.halved())
        return LinearFeedback(problem, self._policy_at(problem.times[:-1]), {})

    def _policy_at(self, times: Array) -> Policy:
        """Returns the policy whose step k has this feedback's η and h at `times[k]`."""
        return Policy(self.gains(times), lambda step, means: self.intercepts(times[step], means))

    def times_within_window(self, times: Array) -> Array:
        """Maps `times` to times within the window at which the feedback is the same.

        A stationary feedback is taken at time 0. With a finite horizon the times are unchanged.
        """
        # `times[-2]` is the start of the last step, whose feedback holds from then on.
        last = self.problem.times[0 if self.form.is_stationary else -2]
        return self.form.horizon.within_window(times, last)

    def _state_steps(self, times: Array) -> Array:
        """Returns the index of the last time of the grid that is not after each of the `times`."""
        return self.problem.grid.steps_at(times)

    def control_steps(self, times: Array) -> Array:
        """Returns the step whose control is in force at each time. Late times get the last step."""
        return np.minimum(self._state_steps(times), self.problem.steps - 1)

    def control_times(self, times: Array) -> Array:
        """Returns when the controls that are in force at the `times` were chosen."""
        return times if self.is_continuous else self.problem.times[self.control_steps(times)]

    def state_times(self, times: Array) -> Array:
        """Returns when the states that hold at the `times` were reached."""
        return times if self.is_continuous else self.problem.times[self._state_steps(times)]

    def gains(self, times: Array) -> Array:
        """Returns η as `[times, controls, dim]`."""
        return self.policy.gain[self.control_steps(times)]

    def intercepts(self, time: float, means: Array) -> Array:
        """Returns h as `[paths, controls]`, at one `time` and at `means [paths, dim]`."""
        return self.policy.intercept(int(self.control_steps(np.array(time))), means)

    def mean_controls(self, times: Array, means: Array, regimes: Array | int = 0) -> Array:
        """Returns ā at `means [times, paths, dim]`, in the `regimes [times, paths]` if any."""
        intercepts = np.array([self.intercepts(*pair) for pair in zip(times, means, strict=True)])
        return control(compact(self.gains(times)), means, intercepts)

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
        if not self.form.scaled_noises:  # The private noise is additive.
            return spreads(self.problem, self.policy.gain)
        means, controls = paths_of(self.problem, self.policy)
        path = FeedbackPaths(self.problem.times[:-1], self.policy.gain, means[:-1], controls)
        return multiplicative_covariances(self.form, path)

    def sample(self, times: Array, rng: np.random.Generator, paths: int) -> tuple[Array, Array]:
        """Simulates m and ā as `sample_means` does, from the game's own start and on new noise."""
        return self.sample_means(times, Noise(rng, paths), InitialCondition.of(self.form))

    def sample_means(
        self, times: Array, noise: Noise, start: InitialCondition
    ) -> tuple[Array, Array]:
        """Simulates m as `[times, paths, dim]` and ā as `[times, paths, controls]`.

        Any given common noise has a row for each step of the `problem`, and a column for each of
        the game's common noises.
        """
        increments = increments_from(self.problem, noise)
        # In discrete time, an impulse shifts the mean at the end of the first period.
        paths = walk(self.problem, self.policy, increments, start.mean, start.late.shift)
        return paths.means[self._state_steps(times)], paths.controls[self.control_steps(times)]

    def gaps(self, times: Array, rng: np.random.Generator, players: int) -> Array:
        """Simulates x − m for independent players, as `[times, players, dim]`.

        The common noise and the terms that depend on m move all players alike. So the gap follows
        the closed loop under the private noise alone, whatever the path of the mean.
        """
        start = self.form.initial.draw(rng, players) - self.form.initial.mean
        return self._integrate(_gap_step, start, rng, times)

    @cached_property
    def compact_gain(self) -> Array:
        """η at each step, stored as 1 × 1 if it is a multiple of the identity."""
        return compact(self.policy.gain)

    def _integrate(self, euler_step: EulerStep, start: Array, noise: Any, times: Array) -> Array:
        """Simulates by this feedback's own scheme, and returns the points at the `times`."""

        def transition(step: int, points: Array, noise: Any) -> Array:
            return euler_step(self, step, points, noise)[0]

        path = simulate_paths(start, transition, noise, range(self.problem.steps + 1))
        return path[self._state_steps(times)]


def _gap_step(
    feedback: LinearFeedback, step: int, gaps: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The `EulerStep` of the players' gaps, whose control is α − ā = −η (x − m)."""
    controls = -apply(feedback.compact_gain[step], gaps)
    return advance_players(feedback.problem, step, gaps, controls, drift=0.0, rng=rng)


class Tabulated(LinearFeedback):
    """A solution whose intercept is affine in m at each step.

    In an affine game this is exact. In a nonlinear game with no common noise, it is exact along the
    equilibrium path and a linearisation off it. A caller that has the `law` may pass it in.
    """

    def __init__(
        self, problem: Problem, gain: Array, intercept: AffineIntercept, law: Law | None = None
    ) -> None:
        # On disk, an affine intercept is called the backbone.
        arrays = {keys.GAIN: gain} | keys.BACKBONE.entries(intercept) | keys.tag("tabulated")
        super().__init__(problem, Policy(gain, intercept), arrays)
        self.intercept = intercept
        if law:  # This takes the place of the cached property below.
            self.law = law

    @cached_property
    def law(self) -> Law | None:
        """The moments of a population that plays this feedback, or None in a nonlinear game."""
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
    # The law's `clock` counts time in its own instants, such as the numbers of steps.
    instants = law.clock.instants(times)
    gain, mean_gain = law.feedback.gain(instants), law.feedback.mean_gain(instants)
    centre = np.zeros([len(times), 1, law.form.dim])
    return gain, AffineIntercept(centre, mean_gain[:, None, :, -1], mean_gain[..., :-1] - gain)
