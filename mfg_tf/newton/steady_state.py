"""A nonlinear game for ever, linearised about its steady state.

With no noise that is a perturbation of first order, as Dynare's. With noise, the couplings and
their slopes are averaged over the stationary law of the linearised game itself.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfg_tf.base.arrays import Array, correlated_root, rms
from mfg_tf.base.errors import NoEquilibrium, NumericalFailure, Undefined
from mfg_tf.euler.conditions import jacobians_at
from mfg_tf.euler.discretisation import euler
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.slopes import MeanPaths, Slopes, average_field, average_slopes, drift_curvature
from mfg_tf.euler.walks import AffineIntercept
from mfg_tf.exact.affine_game import widened
from mfg_tf.exact.algebraic_clock import Steady
from mfg_tf.exact.algebraic_riccati import mean_solution, own_solution
from mfg_tf.exact.clocks import Equation
from mfg_tf.exact.closed_loop_spectrum import ClosedLoopSpectrum
from mfg_tf.exact.saddle_path import SaddlePath
from mfg_tf.newton.iteration import Relaxation
from mfg_tf.numerics.collocation import Terms
from mfg_tf.numerics.spectra import UNCERTAIN, growth
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.terms import Field, Policy
from mfg_tf.quadratic.vectors import show


@dataclass(frozen=True)
class SteadyStateLinearisation:
    """The affine game with this `field` and these `slopes`, at a `mean` and its `control`.

    It is solved on steps of `step`, about y = (m − `mean`, 1). The `problem` has the couplings.
    """

    problem: Problem
    mean: Array
    control: Array
    field: Field
    slopes: Slopes
    step: float
    cloud: Array
    """The deviations of (m, ā) that they were averaged over."""
    impatience: float = 1.0
    """The factor on the discount with which a moment that does not settle is averaged over time."""

    @cached_property
    def rate(self) -> float:
        """The running cost of a player at the mean."""
        means, controls = _sample(self.problem, self.point + self.cloud)
        return float(self.problem.running_cost(np.zeros(1), means[:1], controls).mean())

    @property
    def point(self) -> Array:
        """(m, ā)"""
        return np.append(self.mean, self.control)

    @property
    def clock(self) -> Steady:
        return Steady(self.step, self.problem.form.discount)

    @cached_property
    def own(self) -> SaddlePath:
        return own_solution(self.problem.form, self.clock)

    @cached_property
    def solution(self) -> SaddlePath:
        """Raises `NoEquilibrium`."""
        d, (A, _, M, L, *_) = jacobians_at(self.problem, self.slopes, 0), self.problem.matrices
        b, f, u = (
            matrix[0] @ self.mean + value[0, 0] - by_control[0] @ self.control
            for matrix, value, by_control in zip(
                (A, M, L), self.field, self.slopes.by_control, strict=False
            )
        )
        d = d._replace(
            drift=widened(np.column_stack([d.drift, b]), 1),
            push=widened(d.push, 1),
            state_by_mean=np.column_stack([d.state_by_mean, f]),
            control_by_mean=np.column_stack([d.control_by_mean, u]),
        )
        what = f"linearised about the means {show(self.mean)}, this game"
        return mean_solution(self.problem.form, d, self.clock, what)

    @property
    def closed(self) -> Array:
        """The drift of m, on y."""
        return self.solution.step.terms.right[:-1]

    @cached_property
    def pace(self) -> ClosedLoopSpectrum:
        return ClosedLoopSpectrum.of(self.problem.form, self.own.step.gain, self.closed)

    @cached_property
    def lasting_modes(self) -> Array:
        """`[modes, dim]`: the linear functions of the mean that its drift does not pull back."""
        roots, vectors = np.linalg.eig(self.closed[:, :-1].T)
        return np.asarray(vectors.T[growth(roots, self.step) >= -UNCERTAIN * self.pace.fastest])

    @property
    def is_confined(self) -> bool:
        """Whether the mean has a stationary law: each mode decays, or nothing ever moves it."""
        away = self.problem.initial.mean - self.mean
        moves = np.vstack([self.closed @ np.append(away, 1), self.cloud[:, : len(away)]])
        return bool(np.abs(moves @ self.lasting_modes.T).max(initial=0) <= 1e-9 * rms(moves))

    def long_run(self, source: Array, right: Array, start: Array) -> Array:
        """The limit of a moment of the mean. If that does not settle, its discounted average."""
        rate = 0.0 if self.pace.of_mean.settles else self.impatience * self.clock.discount
        clock = Steady(self.step, rate)
        terms = Terms(source[None], self.closed[None, :, :-1], right[None])
        return np.asarray(clock.solve(Equation(lambda _: terms), start)(np.zeros(1))[0])

    @cached_property
    def move(self) -> tuple[Array, Array]:
        """To the steady mean and control of the linearised game."""
        away = (self.problem.initial.mean - self.mean)[:, None]
        change = self.long_run(self.closed[:, -1:], np.zeros([1, 1]), away)[:, 0]
        return change, -self.solution.step.gain @ np.append(change, 1) - self.control

    def policy(self, steps: int) -> Policy:
        gain, D = self.own.step.gain, self.solution.step.gain
        rows = gain, self.mean[None], (D[:, -1] - gain @ self.mean)[None], D[:, :-1] - gain
        gains, *intercept = (np.repeat(one[None], steps, axis=0) for one in rows)
        return Policy(gains, AffineIntercept(*intercept))


@dataclass(frozen=True)
class AnchorSearch:
    """Newton's method, damped until the step that is left shrinks, as Deuflhard does."""

    has_noise: bool = True
    most_steps: int = 60
    halvings: int = 20
    exact: float = 1e-9
    rough: float = 1e-3
    """The last step, over the distance come and the population's spread: with no noise and with."""
    shares: tuple[float, ...] = (1.0, 0.5, 0.0)
    """Of the costs' slopes. On the way, the first that leaves a saddle path is taken."""
    pairs: int = 128
    impatience: float = 1.0
    """That of the anchors. Near 0, one with a constant coordinate is a true steady state."""
    most_responses: int = 300
    """Best responses crawl where a steady state has only just vanished, so many are allowed."""

    def __call__(self, form: Form, start: Array | None = None) -> SteadyStateLinearisation:
        """The steady state nearest to `start`, or else the first that is found from other starts.

        If the game linearised at the nearest has no stable path, the population cannot stay there.
        """
        problem = euler(
            form.until(form.step or self.exact), 1, lambda _: np.zeros([2, form.dim, form.dim])
        )
        if start is None:
            near = form.settles_near
            start = form.initial.mean if near is None else np.atleast_2d(near)[0]
        try:
            return self.from_point(problem, start)
        except NoEquilibrium:
            for other in self._other_starts(problem, start):
                with contextlib.suppress(NoEquilibrium, Undefined):
                    return self.from_point(problem, other)
            raise

    def _other_starts(self, problem: Problem, start: Array) -> Iterator[Array]:
        """Points to either side, and where best responses lead.

        The last are far away, for a steady state near the `start` that the noise washes out.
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
        """Damped best responses to a population that is expected to stay where it is.

        Unlike Newton's method, they leave an unstable steady state, and pass a place where the
        population only slows down.
        """
        point = np.append(start, problem.form.resting_controls)
        for _ in range(self.most_responses):
            move = self.best_response(problem, point)
            point = point + move / 2
            if not rms(point) * self.exact < max(rms(start), 1):
                raise NumericalFailure("best responses diverge")
            if rms(move) <= self.rough**2 * rms(point[: problem.dim] - start):
                break
        return np.asarray(point[: problem.dim])

    def best_response(self, problem: Problem, point: Array) -> Array:
        """The move from (m, ā) to where players would go if they expected m to stay as it is."""
        anchor = self._about(problem, point, _no_cloud(problem), np.zeros(problem.dim))
        by_mean, by_control = anchor.slopes
        # Factors and prices keep their slopes, since no player's response determines them.
        is_factor = (np.arange(problem.dim) >= problem.form.states)[:, None]
        frozen = anchor.slopes.times(0).by_mean._replace(drift=is_factor * by_mean.drift)
        return np.concatenate(replace(anchor, slopes=Slopes(frozen, by_control)).move)

    def from_point(
        self, problem: Problem, start: Array, is_known: Callable[[Array], bool] = lambda _: False
    ) -> SteadyStateLinearisation:
        """Newton's method from `start` alone, on the `problem` of any anchor of the game.

        It stops early at a mean that `is_known` to be near a steady state.
        """
        still = _no_cloud(problem)
        point, cloud = np.append(start, problem.form.resting_controls), still
        costate, played = np.zeros(problem.dim), None
        tolerance = self.rough if self.has_noise and problem.epsilon else self.exact
        for _ in range(self.most_steps):
            whole, before = self._about(problem, point, cloud, costate), cloud
            guarded = self._guarded(whole)
            move, D = np.concatenate(guarded.move), guarded.solution.step.gain[:, :-1]
            point = point + (share := self._share(guarded, point, move, cloud)) * move
            costate = guarded.solution.costate_slopes @ np.append(share * guarded.move[0], 1)
            played = played.towards(D) if played else Relaxation(D, 0 * D)
            cloud = self._cloud(guarded, point, played.value) if tolerance == self.rough else still
            size = rms(point[: problem.dim] - start) + rms(point[problem.dim :]) + rms(cloud)
            if not share or rms(move) + rms(cloud - before) <= tolerance * size:
                break
            if is_known(point[: problem.dim]):
                break
        _ = (found := self._about(problem, point, cloud, costate)).solution
        return found

    def _about(
        self, problem: Problem, point: Array, cloud: Array, costate: Array
    ) -> SteadyStateLinearisation:
        sample = _sample(problem, point + cloud)
        slopes = average_slopes(problem, sample)
        if problem.pull_back:
            slopes = slopes.plus(drift_curvature(problem, sample, costate + 0 * sample.means[1:]))
        mean, control = np.split(point, [problem.dim])
        field, step = average_field(problem, sample), problem.form.step
        return SteadyStateLinearisation(
            problem, mean, control, field, slopes, step, cloud, self.impatience
        )

    def _guarded(self, anchor: SteadyStateLinearisation) -> SteadyStateLinearisation:
        for share in self.shares:
            with contextlib.suppress(NoEquilibrium):
                _ = (found := replace(anchor, slopes=anchor.slopes.times(share, True))).move
                return found
        return anchor

    def _share(
        self, anchor: SteadyStateLinearisation, point: Array, move: Array, cloud: Array
    ) -> float:
        for share in 0.5 ** np.arange(self.halvings):
            with contextlib.suppress(Undefined, NoEquilibrium), np.errstate(all="ignore"):
                there = point + share * move
                field = average_field(anchor.problem, _sample(anchor.problem, there + cloud))
                mean, control = np.split(there, [len(anchor.mean)])
                left = replace(anchor, mean=mean, control=control, field=field).move
                is_nearer = rms(np.concatenate(left)) <= (1 - share / 2) * rms(move)
                if is_nearer and is_passable(anchor.problem, point, there):
                    return float(share)
        return 0.0

    def _cloud(self, anchor: SteadyStateLinearisation, point: Array, played: Array) -> Array:
        """Deviations of the mean and its control, drawn in until the game is defined on them."""
        problem, units = anchor.problem, np.eye(anchor.problem.noise.sources)
        at = np.tile(anchor.mean, [len(units), 1])
        loading = problem.noise.shocks(np.zeros(1), at, units, problem.epsilon)
        covariance = loading.T @ loading
        covariance = anchor.long_run(covariance, anchor.closed[:, :-1].T, 0 * covariance)
        draws = np.random.default_rng(0).standard_normal([self.pairs, problem.dim])
        means = np.concatenate([draws, -draws]) @ correlated_root(covariance)
        cloud = np.hstack([means, -means @ played.T])
        for share in 0.5 ** np.arange(self.halvings):
            with contextlib.suppress(Undefined), np.errstate(all="ignore"):
                problem.field(*_sample(problem, point + share * cloud))
                return np.asarray(share * cloud)
        return 0 * cloud


def is_passable(problem: Problem, first: Array, last: Array, factor: float = 8.0) -> bool:
    """Whether the couplings are defined, and have no pole, on the line between two points (m, ā).

    A population does not cross a pole, so a steady state beyond one is not its own. The search
    zooms in where a coupling bends most. At a pole, its range there grows by over this `factor`.
    """

    def couplings(shares: Array) -> Array:
        points = first + shares[:, None] * (last - first)
        field = problem.field(*_sample(problem, points))
        return np.hstack([values[0] + 0 * points[:, :1] for values in field[:3]])

    shares, ranges = np.linspace(0, 1, 65), []
    try:
        with np.errstate(all="ignore"):
            for _ in range(4):
                values = couplings(shares)
                sizes = np.abs(values).max(axis=0)
                bends = np.abs(np.diff(values, 2, axis=0)) / np.where(sizes > 0, sizes, 1)
                row, column = np.unravel_index(bends.argmax(), bends.shape)
                near = slice(max(row - 1, 0), row + 4)
                ranges.append(np.ptp(values[near], axis=0))
                if bends[row, column] < 1e-9:
                    return True
                shares = np.linspace(shares[near][0], shares[near][-1], len(shares))
    except Undefined:
        return False
    return bool(ranges[-1][column] <= factor * ranges[0][column])


def _no_cloud(problem: Problem) -> Array:
    return np.zeros([1, problem.dim + problem.controls])


def _sample(problem: Problem, points: Array) -> MeanPaths:
    return MeanPaths(np.stack([points[:, : problem.dim]] * 2), points[None, :, problem.dim :])
