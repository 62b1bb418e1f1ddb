"""The steady states of a nonlinear game with an infinite horizon, by damped Newton iterations.

The *couplings* are the game's terms in the population's mean m and its mean control ā. Linearising
them at a point gives an affine game, whose stable saddle path is found by algebraic Riccati
equations. The steady state of that affine game is the next point of `SteadyStateSearch`.

With no common noise, the result is a first-order perturbation solution, like Dynare's. With common
noise it is a statistical linearisation: the couplings and their slopes are averaged over the
stationary Gaussian distribution of the linearised game itself.

A game may have several basins of attraction. Rare switches between them decide the mean's long-run
distribution, and yet a simulation of any fixed length misses a switch that is rare enough. So
`BasinSearch` locates them by multistart Newton, and training paths are then started in each. There,
`home` is the game linearised at the steady state that is already known.

`problem.epsilon` is the size of the common noise, and `problem.field` evaluates the couplings. The
first `form.states` coordinates of m are the means of the players' states, and the rest are factors.
In a Riccati solution, `step.gain` is the feedback matrix and `costate_slopes` gives the costate.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, correlated_root, rms
from mfg_tf.base.errors import InputError, NoEquilibrium, NumericalFailure, Undefined
from mfg_tf.euler.conditions import (
    Slopes,
    average_field,
    average_slopes,
    drift_curvature,
    jacobians_at,
)
from mfg_tf.euler.discretisation import euler
from mfg_tf.euler.problem import MeanPaths, Problem
from mfg_tf.euler.walks import AffineIntercept
from mfg_tf.exact.affine_game import zero_padded
from mfg_tf.exact.algebraic_riccati import solve_mean_riccati, solve_player_riccati
from mfg_tf.exact.clocks import Equation, StationaryClock
from mfg_tf.exact.closed_loop_spectrum import ClosedLoopSpectrum
from mfg_tf.exact.saddle_path import SaddlePath
from mfg_tf.model.vectors import format_point
from mfg_tf.newton.iteration import UnderRelaxation
from mfg_tf.numerics.collocation import Terms
from mfg_tf.numerics.linear_systems import ROOT_TOLERANCE, growth
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.terms import CouplingValues, Policy

_NOISY_TOLERANCE = 1e-3
"""The relative step at which a search with common noise stops. It is looser than the tolerance of a
noise-free search, since the averages come from a sample."""
_SLOPE_SHARES = (1.0, 0.5, 0.0)
"""Fractions of the Jacobians of the couplings in the cost. Each Newton step uses the first fraction
with which the linearised game has a stable path."""
_PAIRS = 128
"""The antithetic pairs of points over which the couplings are averaged. More pairs give a more
accurate average, and take longer."""
_MOST_RESPONSES = 300
"""The most damped best responses in a row. The limit is high, because they move slowly where a
small change of the game would create a steady state."""
_LEAST_SEPARATION = 3.0
"""The noise soon mixes steady states that are closer than this many standard deviations of the
mean, so they count as one."""
_NOISE_REACH = 6.0
"""The noise is taken to cross the ridge between two basins if that is within this many standard
deviations of either steady state. A Gaussian goes that far once in a billion draws, which leaves a
margin for the error of treating the mean as Gaussian."""
_STARTS_PER_SIDE = 5
"""The number of starting points on each side of each axis, in geometric progression."""
_MOST_AXES = 2
"""The principal axes along which other basins are sought. More axes find more basins in high
dimension, and each costs ten Newton searches."""
_RIDGE_POINTS = 32
"""The resolution with which the boundary of two basins is located. Each point costs a response."""
_STARTING_MEANS = 127
"""The number of initial means over which paths cycle. It is prime, so that it shares no period with
the pairs in which paths are drawn."""
_POLE_GROWTH = 8.0
"""A coupling has a pole if zooming in multiplies its local range by more than this."""


@dataclass(frozen=True)
class SteadyStateLinearisation:
    """A game linearised at one `point`, a `mean` and a mean `control`, and solved on demand.

    It is written in the coordinates y = (m − `mean`, 1), whose last entry carries the constant
    terms. The mean control of its equilibrium is −D y.
    """

    problem: Problem
    """The game on a single step, which serves only to evaluate its matrices and couplings."""
    point: Array
    """The mean and the mean control, as one vector (m, ā)."""
    coupling_values: CouplingValues
    """The values of the couplings."""
    slopes: Slopes
    """The Jacobians of the couplings."""
    step: float
    """The length of the time steps on which it is solved, or 0 for continuous time."""
    deviations: Array
    """The offsets `[samples, dim + controls]` from (m, ā) over which the couplings are averaged."""
    discount_scale: float = 1.0
    """A moment that has no limit is averaged over time, at this multiple of the discount rate."""

    @cached_property
    def running_cost(self) -> float:
        """The running cost of a player at the mean, averaged over the `deviations`."""
        means, controls = _as_paths(self.problem, self.point + self.deviations)
        return float(self.problem.running_cost(np.zeros(1), means[:1], controls).mean())

    @property
    def mean(self) -> Array:
        return self.point[: self.problem.dim]

    @property
    def control(self) -> Array:
        return self.point[self.problem.dim :]

    @property
    def clock(self) -> StationaryClock:
        """The solver of algebraic Riccati and Lyapunov equations, for this step and discount."""
        return StationaryClock(self.step, self.problem.form.discount)

    @cached_property
    def player_solution(self) -> SaddlePath:
        """The solution of one player's algebraic Riccati equation, which gives their gain."""
        return solve_player_riccati(self.problem.form, self.clock)

    @cached_property
    def solution(self) -> SaddlePath:
        """The stable path of the mean and its costate. Raises `NoEquilibrium` if there is none."""
        jacobians = jacobians_at(self.problem, self.slopes, 0)
        A, _, M, L, *_ = self.problem.matrices
        # These are the constant terms of the drift, and of the cost's gradients in the state and
        # in the control. They are taken at ā = 0, because only the mean is centred.
        b, f, u = (
            matrix[0] @ self.mean + value[0, 0] - by_control[0] @ self.control
            for matrix, value, by_control in zip(
                (A, M, L), self.coupling_values, self.slopes.by_control, strict=False
            )
        )
        # The constants become the last column, which multiplies the entry 1 of y. That entry never
        # moves, so the dynamics gain a row of zeros.
        jacobians = jacobians._replace(
            drift=zero_padded(np.column_stack([jacobians.drift, b]), 1),
            control_matrix=zero_padded(jacobians.control_matrix, 1),
            state_by_mean=np.column_stack([jacobians.state_by_mean, f]),
            control_by_mean=np.column_stack([jacobians.control_by_mean, u]),
        )
        subject = f"linearised about the means {format_point(self.mean)}, this game"
        return solve_mean_riccati(self.problem.form, jacobians, self.clock, subject)

    @property
    def closed_loop(self) -> Array:
        """The matrix `[dim, dim + 1]` that maps y to the drift of m in equilibrium."""
        return self.solution.step.terms.right[:-1]

    @cached_property
    def spectrum(self) -> ClosedLoopSpectrum:
        """The closed-loop eigenvalues of the mean, and of a player's gap from it."""
        gain = self.player_solution.step.gain
        return ClosedLoopSpectrum.of(self.problem.form, gain, self.closed_loop)

    @cached_property
    def lasting_modes(self) -> Array:
        """The left eigenvectors `[modes, dim]` of the mean's closed loop that do not decay."""
        roots, vectors = np.linalg.eig(self.closed_loop[:, :-1].T)
        return vectors.T[growth(roots, self.step) >= -ROOT_TOLERANCE * self.spectrum.fastest]

    @property
    def is_confined(self) -> bool:
        """Whether the mean has a stationary distribution: each mode decays, or is never moved."""
        initial_gap = self.problem.initial.mean - self.mean
        initial_drift = self.closed_loop @ np.append(initial_gap, 1)
        # The initial drift and the noise's deviations must have no component in a lasting mode.
        moves = np.vstack([initial_drift, self.deviations[:, : len(initial_gap)]])
        return bool(np.abs(moves @ self.lasting_modes.T).max(initial=0) <= 1e-9 * rms(moves))

    def long_run_moment(self, source: Array, right: Array, start: Array) -> Array:
        """Returns the limit of a moment X of the mean, by solving a Sylvester equation.

        In continuous time, X follows dX/dt = `source` + F X + X `right` from `start`, where F is
        the mean's closed loop. If the mean does not settle, the discounted average is returned.
        """
        rate = 0.0 if self.spectrum.of_mean.settles else self.discount_scale * self.clock.discount
        clock = StationaryClock(self.step, rate)
        terms = Terms(source[None], self.closed_loop[None, :, :-1], right[None])
        return clock.solve(Equation(lambda _: terms), start)(np.zeros(1))[0]

    @cached_property
    def newton_step(self) -> tuple[Array, Array]:
        """The changes in m and in ā that lead to the steady state of the linearised game."""
        initial_gap = (self.problem.initial.mean - self.mean)[:, None]
        change = self.long_run_moment(self.closed_loop[:, -1:], np.zeros([1, 1]), initial_gap)[:, 0]
        return change, -self.solution.step.gain @ np.append(change, 1) - self.control

    def policy(self, steps: int) -> Policy:
        """Returns the stationary feedback of the linearised game, repeated for `steps` steps."""
        gain = self.player_solution.step.gain
        D = self.solution.step.gain

        # A player uses α = −(η x + offset + slope (m − centre)), whose mean is −D y.
        at_one_step = gain, self.mean[None], (D[:, -1] - gain @ self.mean)[None], D[:, :-1] - gain
        gains, centre, offset, slope = (np.tile(values, [steps, 1, 1]) for values in at_one_step)
        return Policy(gains, AffineIntercept(centre, offset, slope))


@dataclass(frozen=True)
class SteadyStateSearch:
    """Finds a steady state by Newton's method, damped by Deuflhard's natural monotonicity test."""

    has_noise: bool = True
    """Whether to average over the common noise, if the game has any."""
    most_steps: int = 60
    halvings: int = 20
    """The most times that a step, or the spread of a sample, is halved before it is given up."""
    tolerance: float = 1e-9
    """The step at which a noise-free search stops. It is relative to the sum of the distance
    travelled, the size of the control and the spread of the sample."""
    discount_scale: float = 1.0
    """The `discount_scale` of each linearisation. Near 0, the search finds a true steady state even
    if a coordinate is constant."""

    def __call__(self, form: Form, start: Array | None = None) -> SteadyStateLinearisation:
        """Returns the game linearised at the steady state that Newton's method finds from `start`.

        If that linearisation has no stable path, the population cannot stay there, and other
        starts are tried. By default, the search begins at the steady state that `form` records,
        or else at the initial mean.
        """
        # The couplings do not depend on time, so one step of any positive length will do.
        # `form.step` is one period in discrete time, and 0 in continuous time.
        one_step = form.until(form.step or self.tolerance)
        problem = euler(one_step, 1, lambda _: np.zeros([2, form.dim, form.dim]))
        if start is None:
            recorded = form.settles_near
            start = form.initial.mean if recorded is None else np.atleast_2d(recorded)[0]
        try:
            return self.from_point(problem, start)
        except NoEquilibrium:
            for other in self._other_starts(problem, start):
                with contextlib.suppress(NoEquilibrium, Undefined):
                    return self.from_point(problem, other)
            raise

    def _other_starts(self, problem: Problem, start: Array) -> Iterator[Array]:
        """Yields a mean on either side of `start`, and then the one that best responses lead to.

        With common noise it goes on to distant means, since the noise may erase a steady state
        that lies near the start.
        """
        is_state = np.arange(problem.dim) < problem.form.states
        side = max(rms(start), problem.epsilon, 1) * is_state
        yield from (start + side, start - side)
        with contextlib.suppress(NoEquilibrium, NumericalFailure, Undefined):
            start = self._after_best_responses(problem, start)
            yield start
        if self.has_noise and problem.epsilon:
            for length in problem.epsilon * 2.0 ** np.arange(2, 8):
                yield from (start + length * is_state, start - length * is_state)

    def _after_best_responses(self, problem: Problem, start: Array) -> Array:
        """Iterates damped best responses to a population that is expected to stay where it is.

        Unlike Newton's method, they leave an unstable steady state, and they pass a place where
        the population only slows down.
        """
        point = np.append(start, problem.form.resting_controls)
        for _ in range(_MOST_RESPONSES):
            move = self.best_response(problem, point)
            point = point + move / 2
            # Growth by the factor 1 / tolerance counts as divergence, and so does NaN.
            if not rms(point) * self.tolerance < max(rms(start), 1):
                raise NumericalFailure("best responses diverge")
            if rms(move) <= _NOISY_TOLERANCE**2 * rms(point[: problem.dim] - start):
                break
        return point[: problem.dim]

    def best_response(self, problem: Problem, point: Array) -> Array:
        """Returns the move from `point` (m, ā) to where players go if they expect m to stay put."""
        linear = self._linearise(problem, point, _no_deviations(problem), np.zeros(problem.dim))
        by_mean, by_control = linear.slopes
        # Factors and prices keep their slopes, since no player's response determines them.
        is_factor = (np.arange(problem.dim) >= problem.form.states)[:, None]
        frozen = Slopes.zero(problem).by_mean._replace(drift=is_factor * by_mean.drift)
        return np.concatenate(replace(linear, slopes=Slopes(frozen, by_control)).newton_step)

    def from_point(
        self, problem: Problem, start: Array, is_known: Callable[[Array], bool] = lambda _: False
    ) -> SteadyStateLinearisation:
        """Runs Newton's method from the mean `start` alone, on a linearisation's `problem`.

        It stops early at a mean that `is_known` to be near a steady state. It raises
        `NoEquilibrium` if the game linearised at its last point has no stable path.
        """
        dim = problem.dim
        point = np.append(start, problem.form.resting_controls)
        deviations = _no_deviations(problem)
        costate = np.zeros(dim)
        played_slopes = None
        is_noisy = self.has_noise and problem.epsilon
        tolerance = _NOISY_TOLERANCE if is_noisy else self.tolerance
        for _ in range(self.most_steps):
            linear = self._with_saddle_path(self._linearise(problem, point, deviations, costate))
            move = np.concatenate(linear.newton_step)
            D = linear.solution.step.gain[:, :-1]
            damping = self._damping(linear, move)
            point = point + damping * move
            costate = linear.solution.costate_slopes @ np.append(damping * linear.newton_step[0], 1)
            # D sets the spread of the next sample, and is under-relaxed so that it cannot cycle.
            played_slopes = played_slopes.towards(D) if played_slopes else UnderRelaxation(D, 0 * D)
            previous_deviations = deviations
            if is_noisy:
                deviations = self._stationary_sample(linear, point, played_slopes.value)
            size = rms(point[:dim] - start) + rms(point[dim:]) + rms(deviations)
            has_converged = rms(move) + rms(deviations - previous_deviations) <= tolerance * size
            # A damping of 0 means that no step, however short, made progress.
            if has_converged or not damping or is_known(point[:dim]):
                break
        linear = self._linearise(problem, point, deviations, costate)
        _ = linear.solution  # Solving now raises any error here, where another start can be tried.
        return linear

    def _linearise(
        self, problem: Problem, point: Array, deviations: Array, costate: Array
    ) -> SteadyStateLinearisation:
        """Linearises the game at `point`. A planner weights the drift's curvature by `costate`."""
        sample = _as_paths(problem, point + deviations)
        slopes = average_slopes(problem, sample)
        if problem.objective.pull_back:  # A planner, whose drift depends on the means.
            slopes = slopes.plus(drift_curvature(problem, sample, costate + 0 * sample.means[1:]))
        values = average_field(problem, sample)
        return SteadyStateLinearisation(
            problem, point, values, slopes, problem.form.step, deviations, self.discount_scale
        )

    def _with_saddle_path(self, linear: SteadyStateLinearisation) -> SteadyStateLinearisation:
        """Scales down the costs' slopes until the linearised game has a stable path, if it can."""
        for share in _SLOPE_SHARES:
            with contextlib.suppress(NoEquilibrium):
                scaled = replace(linear, slopes=linear.slopes.scaled(share, drift_factor=1))
                _ = scaled.newton_step  # This raises `NoEquilibrium` if there is no stable path.
                return scaled
        return linear

    def _damping(self, linear: SteadyStateLinearisation, move: Array) -> float:
        """Halves Newton's `move` until it passes the monotonicity test. Returns 0 if none does.

        The test recomputes the step at the trial point with the old slopes. For a damping factor
        s, that must be at most 1 − s / 2 times as long as the `move`.
        """
        problem = linear.problem
        for damping in 0.5 ** np.arange(self.halvings):
            with contextlib.suppress(Undefined, NoEquilibrium), np.errstate(all="ignore"):
                trial = linear.point + damping * move
                values = average_field(problem, _as_paths(problem, trial + linear.deviations))
                remaining = replace(linear, point=trial, coupling_values=values).newton_step
                is_nearer = rms(np.concatenate(remaining)) <= (1 - damping / 2) * rms(move)
                if is_nearer and is_passable(problem, linear.point, trial):
                    return float(damping)
        return 0.0

    def _stationary_sample(
        self, linear: SteadyStateLinearisation, point: Array, control_slopes: Array
    ) -> Array:
        """Samples deviations of (m, ā) from the stationary distribution of the linearised game.

        They are halved until the game's formulas are defined at `point` plus each of them.
        """
        problem = linear.problem
        units = np.eye(problem.noise.sources)
        at_mean = np.tile(linear.mean, [len(units), 1])
        loading = problem.noise.shocks(np.zeros(1), at_mean, units, problem.epsilon)
        source = loading.T @ loading
        covariance = linear.long_run_moment(source, linear.closed_loop[:, :-1].T, 0 * source)
        draws = np.random.default_rng(0).standard_normal([_PAIRS, problem.dim])
        means = np.concatenate([draws, -draws]) @ correlated_root(covariance)
        deviations = np.hstack([means, -means @ control_slopes.T])
        for share in 0.5 ** np.arange(self.halvings):
            with contextlib.suppress(Undefined), np.errstate(all="ignore"):
                problem.field(*_as_paths(problem, point + share * deviations))
                return share * deviations
        return 0 * deviations


_QUICK_SEARCH = SteadyStateSearch(
    has_noise=False, most_steps=10, halvings=4, tolerance=1e-6, discount_scale=1e-4
)
"""The noise-free search for other basins. It gives up early, since one of its many starts lies deep
inside any large basin."""


def is_passable(problem: Problem, first: Array, last: Array) -> bool:
    """Whether the couplings are defined, and have no pole, on the line between two points (m, ā).

    A population does not cross a pole, so it cannot reach a steady state beyond one. The search
    repeatedly refines a grid around the couplings' largest second difference. The local range of a
    bounded function does not grow under refinement, whereas the range near a pole does.
    """

    shares = np.linspace(0, 1, 65)
    ranges = []
    try:
        with np.errstate(all="ignore"):
            for _ in range(4):
                points = first + shares[:, None] * (last - first)
                *running, _ = problem.field(*_as_paths(problem, points))
                # Adding zeros gives a constant coupling a value at every point.
                values = np.hstack([coupling[0] + 0 * points[:, :1] for coupling in running])
                sizes = np.abs(values).max(axis=0)
                curvatures = np.abs(np.diff(values, 2, axis=0)) / np.where(sizes > 0, sizes, 1)
                row, column = np.unravel_index(curvatures.argmax(), curvatures.shape)
                near = slice(max(row - 1, 0), row + 4)
                ranges.append(np.ptp(values[near], axis=0))
                if curvatures[row, column] < 1e-9:  # The couplings are straight, to rounding.
                    return True
                shares = np.linspace(shares[near][0], shares[near][-1], len(shares))
    except Undefined:
        return False
    return bool(ranges[-1][column] <= _POLE_GROWTH * ranges[0][column])


def _no_deviations(problem: Problem) -> Array:
    """Returns a sample of one zero offset, with which nothing is averaged."""
    return np.zeros([1, problem.dim + problem.controls])


def _as_paths(problem: Problem, points: Array) -> MeanPaths:
    """Turns `points [samples, dim + controls]` into paths that stay there for one step."""
    return MeanPaths(np.stack([points[:, : problem.dim]] * 2), points[None, :, problem.dim :])


class Basin(NamedTuple):
    """A stable steady state of the game without noise."""

    mean: Array
    is_in_reach: bool
    """Whether the noise may move the population to it or from it, within a long simulation."""


class BasinSearch:
    """Multistart Newton's method, along the principal axes of the mean's stationary distribution.

    Distances are in standard deviations of the mean, in the coordinate where they are largest.
    """

    def __call__(self, home: SteadyStateLinearisation) -> list[Basin]:
        """Returns the basins other than that of `home`, or none if the mean is not random."""
        deviations = home.deviations[:, : len(home.mean)]
        scales = deviations.std(axis=0)
        if not (scales.any() and home.is_confined):
            return []
        is_random = scales > 1e-9 * scales.max()

        def distance(first: Array, second: Array) -> float:
            return float(np.max(np.abs(first - second)[is_random] / scales[is_random]))

        basins: list[Basin] = []

        def is_known(mean: Array) -> bool:
            known = [home.mean, *(basin.mean for basin in basins)]
            return any(distance(mean, other) <= _LEAST_SEPARATION for other in known)

        for start in self._starts(home, deviations, np.where(is_random, scales, np.inf)):
            other = _new_steady_state(home, start, is_known)
            if other is not None and is_passable(home.problem, home.point, other.point):
                share = _share_to_ridge(home, other)
                to_ridge = min(share, 1 - share) * distance(other.mean, home.mean)
                basins.append(Basin(other.mean, to_ridge <= _NOISE_REACH))
        return basins

    def _starts(
        self, home: SteadyStateLinearisation, deviations: Array, scales: Array
    ) -> list[Array]:
        """Returns starting means that reach well past the noise, the origin and the initial mean.

        `scales` holds each coordinate's standard deviation, or infinity if it is not random.
        """
        axes = np.linalg.svd(deviations / scales, full_matrices=False)[2]
        axes = axes[: min(_MOST_AXES, int(np.isfinite(scales).sum()))]
        extent = max(rms(home.mean), rms(home.problem.initial.mean - home.mean), 1.0)
        starts = []
        for axis in axes:
            # This move along the axis has the distance 1.
            unit = axis / np.abs(axis).max() * np.where(np.isfinite(scales), scales, 0)
            farthest = max(16 * _LEAST_SEPARATION, 6 * extent / rms(unit))
            for length in np.geomspace(1.5 * _LEAST_SEPARATION, farthest, _STARTS_PER_SIDE):
                starts += [home.mean + length * unit, home.mean - length * unit]
        return starts


def in_every_basin(problem: Problem) -> Problem:
    """Returns the problem with sampled paths that begin in each basin that the noise can reach."""
    # This is one steady mean `[dim]`, or `[count, dim]` if the noise can reach several.
    steady_states = problem.form.settles_near
    if steady_states is None or steady_states.ndim == 1:
        return problem
    return replace(problem, starts=starting_means(problem.initial.mean, steady_states))


def starting_means(start: Array, steady_states: Array) -> Array:
    """Returns initial means `[starts, dim]` for the paths on which a feedback is fitted and judged.

    Half are the game's own `start`. A quarter are at the steady states after the first. The last
    quarter lie on the way to those, since the feedback there sets how often the population
    switches.
    """
    rng = np.random.default_rng(0)
    home, others = steady_states[0], steady_states[1:]
    away = _STARTING_MEANS // 2
    shares = np.minimum(np.linspace(0, 2, away), 1)[:, None]
    moved = home + shares * (others[np.arange(away) % len(others)] - home)
    return rng.permutation(np.concatenate([np.tile(start, [_STARTING_MEANS - away, 1]), moved]))


def _new_steady_state(
    home: SteadyStateLinearisation, start: Array, is_known: Callable[[Array], bool]
) -> SteadyStateLinearisation | None:
    """Runs Newton's method from `start`, and returns its limit if that is new and attracting."""
    with contextlib.suppress(InputError, NumericalFailure), np.errstate(all="ignore"):
        other = _QUICK_SEARCH.from_point(home.problem, start, is_known)
        # A steady state with more modes that fail to decay than `home` has is not attracting.
        if is_known(other.mean) or len(other.lasting_modes) > len(home.lasting_modes):
            return None
        # The search may have given up early, so the remaining step must be negligible.
        if rms(other.newton_step[0]) <= 1e-3 * rms(other.mean - home.mean):
            return other
    return None


def _share_to_ridge(first: SteadyStateLinearisation, second: SteadyStateLinearisation) -> float:
    """Locates the boundary of two basins, as a fraction of the way from `first` to `second`.

    It is the last of some evenly spaced points at which the best response moves towards `first`.
    """
    start = first.point
    line = second.point - first.point
    dim = len(first.mean)
    for share in np.arange(_RIDGE_POINTS - 1, 0, -1) / _RIDGE_POINTS:
        with contextlib.suppress(InputError, NumericalFailure), np.errstate(all="ignore"):
            if (
                _QUICK_SEARCH.best_response(first.problem, start + share * line)[:dim] @ line[:dim]
                < 0
            ):
                return float(share)
    return 0.0
