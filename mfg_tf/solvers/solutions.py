"""What a solver returns: a feedback that can be asked about any time, sampled and saved."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from mfg_tf.arrays import Array, apply, compact, pick
from mfg_tf.game.affine import AffineGame, Feedback
from mfg_tf.game.affinity import without_python
from mfg_tf.game.clocks import Continuum, Grid, Table
from mfg_tf.game.euler import euler
from mfg_tf.game.form import Form
from mfg_tf.game.law import Law
from mfg_tf.game.pace import Pace
from mfg_tf.game.problem import Problem, control
from mfg_tf.game.riccati import spreads
from mfg_tf.game.sampling import sample_gaps, sample_means
from mfg_tf.game.steady import Occupation
from mfg_tf.game.terms import Policy
from mfg_tf.game.walks import AffineIntercept, draw_increments, walk
from mfg_tf.numerics.piecewise import Piecewise

_FEWEST_STEPS, _MOST_STEPS, _MOST_NUMBERS, _STEPS_A_PANEL = 100, 2000, 2**21, 16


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
    def stepped(self) -> "Solution":
        """The answer to the game on its steps, if this one was taken beyond them."""
        return self

    @property
    def step_error(self) -> float | None:
        """The gap to the game's own time, if that is known."""
        return 0.0 if self.is_continuous or self.form.has_periods else None

    @property
    def pace(self) -> Pace:
        """Of a game for ever."""
        if self.problem.window:
            return self.problem.window.pace
        assert self.law is not None
        return Occupation.of(self.law).pace

    def until(self, time: float) -> "Solution":
        """A game for ever on another window, past whose own the last feedback holds."""
        steps = max(math.ceil(time / self.problem.dt - 1e-9), 1)
        if self.law:
            form = self.form.until(float(steps) if self.form.has_periods else time)
            return exact_solution(form, Occupation.of(self.law).until(form.horizon))
        return Solution(*self._held(steps * self.problem.dt, steps), {})

    def _held(self, horizon: float, steps: int) -> tuple[Problem, Policy]:
        problem = euler(self.form.until(horizon), steps, closing=self.problem.matrices.G[0])
        times = self.held(problem.times[:-1])
        return problem, Policy(self.gains(times), lambda k, means: self.intercepts(times[k], means))

    def held(self, times: Array) -> Array:
        """Times on this window that have the same feedback."""
        if not self.form.is_endless:
            return times
        return np.minimum(times, self.problem.times[0 if self.form.is_stationary else -2])

    def _steps(self, times: Array) -> tuple[Array, Array]:
        """Those of the states, and of the controls."""
        steps = Grid(self.form.horizon, self.problem.steps).instants(times)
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
        return spreads(self.problem, self.policy.gain)

    def intercepts(self, time: float, means: Array) -> Array:
        return self.policy.intercept(int(self._steps(np.array(time))[1]), means)

    def sample(
        self, times: Array, rng: np.random.Generator, paths: int, shift: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """The means and the mean controls, as `[times, paths, ·]`, from a start with a `shift`."""
        if self.form.is_strategic:
            return self.sample_law(times, rng, paths, shift)
        increments, start = draw_increments(self.problem, rng, paths), self.form.initial.mean
        if self.form.has_periods and np.any(shift):  # The first period's noise brings it.
            found = walk(self.problem, self.policy, increments, first_shock=shift)
        else:
            found = walk(self.problem, self.policy, increments, start + shift)
        states, controls = self._steps(times)
        return found.means[states], found.controls[controls]

    def sample_law(
        self,
        times: Array,
        rng: np.random.Generator,
        paths: int,
        shift: Array | float = 0.0,
        first: Array | None = None,
    ) -> tuple[Array, Array]:
        """The same from its `law`, which knows finitely many players' `first` gaps and noise."""
        law = self.law
        assert law is not None
        at = law.clock.instants(np.append(self.state_times(times), self.control_times(times)))
        means, seen = np.split(sample_means(law, at, rng, paths, shift, first), 2)
        mean_gain = law.feedback.mean_gain(at[len(times) :])
        return means, control(mean_gain[..., :-1], seen, mean_gain[:, None, :, -1])

    def gaps(self, times: Array, rng: np.random.Generator, players: int) -> Array:
        """x − m `[times, players, dim]`, which neither the couplings nor the common noise move."""
        problem, gain = self.problem, compact(self.policy.gain)
        gaps = np.empty([problem.steps + 1, players, problem.dim])
        gaps[0] = problem.initial.draw(rng, players) - problem.initial.mean
        for step in range(problem.steps):
            noise = rng.standard_normal([players, problem.matrices.Sigma.shape[-1]])
            gaps[step + 1] = problem.advance(step, gaps[step], -apply(gain[step], gaps[step]), 0.0)
            gaps[step + 1] += apply(problem.dt**0.5 * pick(problem.operators.Sigma, step), noise)
        return gaps[self._steps(times)[0]]


class Tabulated(Solution):
    """An affine feedback at each step: exact for an affine game, or along one path."""

    def __init__(self, problem: Problem, gain: Array, intercept: AffineIntercept) -> None:
        arrays = {"gain": gain} | {f"backbone.{k}": one for k, one in vars(intercept).items()}
        super().__init__(problem, Policy(gain, intercept), arrays)
        self.intercept = intercept

    @classmethod
    def of(cls, problem: Problem, law: Law) -> "Tabulated":
        solution = cls(problem, *_on_steps(law, problem.times[:-1]))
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


class Continuous(Solution):
    """An affine game in continuous time. Its `problem` has only the steps that it is shown on."""

    is_continuous = True

    def __init__(self, form: Form, law: Law, steps: int | None = None) -> None:
        clock = law.clock
        assert isinstance(clock, Continuum)
        self._law, self._at = law, clock.instants
        problem = euler(form, steps or _steps_to_show(law, clock), self.spreads)
        arrays = {"breakpoints": clock.edges, "steps": np.array(problem.steps)}
        for name, curve in law.feedback._asdict().items():
            arrays |= {f"{name}.{field}": values for field, values in vars(curve).items()}
        super().__init__(problem, Policy(*_on_steps(law, problem.times[:-1])), arrays)

    @property
    def law(self) -> Law:
        return self._law

    def control_times(self, times: Array) -> Array:
        return times

    def state_times(self, times: Array) -> Array:
        return times

    def gains(self, times: Array) -> Array:
        return self.law.feedback.gain(self._at(times))

    def spreads(self, times: Array) -> Array:
        return self.law.spread(self._at(times))

    def intercepts(self, time: float, means: Array) -> Array:
        return _on_steps(self.law, np.array([time]))[1](0, means)

    def sample(
        self, times: Array, rng: np.random.Generator, paths: int, shift: Array | float = 0.0
    ) -> tuple[Array, Array]:
        return self.sample_law(times, rng, paths, shift)

    def gaps(self, times: Array, rng: np.random.Generator, players: int) -> Array:
        return sample_gaps(self.law, self._at(times), rng, players)


def exact_solution(form: Form, law: Law, problem: Problem | None = None) -> Solution:
    """On a grid, it is on the steps of the `problem` or else of the law."""
    if not law.clock.step:
        return Continuous(form, law)
    return Tabulated.of(problem or euler(form, int(law.game.end[0]), _spreads_of(law)), law)


def _spreads_of(law: Law) -> Callable[[Array], Array]:
    return lambda times: law.spread(law.clock.instants(times))


def _on_steps(law: Law, times: Array) -> tuple[Array, AffineIntercept]:
    gain, mean_gain = (curve(law.clock.instants(times)) for curve in law.feedback)
    centre = np.zeros([len(times), 1, law.form.dim])
    return gain, AffineIntercept(centre, mean_gain[:, None, :, -1], mean_gain[..., :-1] - gain)


def _steps_to_show(law: Law, clock: Continuum) -> int:
    """A round number that follows the answer over most of the horizon, if not in thin layers."""
    widths = np.sort(np.diff(clock.mesh(law.curves)))
    typical = widths[widths.cumsum().searchsorted(clock.horizon / 2)]
    wanted = _FEWEST_STEPS * np.ceil(_STEPS_A_PANEL * clock.horizon / typical / _FEWEST_STEPS)
    return int(min(wanted, _MOST_STEPS, max(_MOST_NUMBERS // law.form.dim**2, 20)))


def saved_exactly(problem: Problem, arrays: Mapping[str, Array]) -> Solution | None:
    """The solution in a run's `arrays`, unless it needs a Keras model.

    Format 2 held an exact answer as a model whose scale is 0, about the same backbone.
    """
    form = problem.form
    if "breakpoints" in arrays:
        curves = (Piecewise(arrays[f"{k}.edges"], arrays[f"{k}.series"]) for k in Feedback._fields)
        feedback = Feedback(*curves)
        clock = Continuum(arrays["breakpoints"])
        shape = arrays["gain.series"].shape[2:], clock.horizon
        if shape != ((form.controls, form.dim), form.horizon):
            raise ValueError("they are of another size or horizon")
        law = Law(AffineGame(without_python(form), clock), feedback)
        return Continuous(form, law, int(arrays["steps"]))
    if "backbone.slope" not in arrays or np.any(arrays.get("intercept.scale", 0)):
        return None
    if arrays["backbone.slope"].shape != (problem.steps, problem.controls, problem.dim):
        raise ValueError("they are of another size")
    intercept = AffineIntercept(*(arrays[f"backbone.{k}"] for k in ("centre", "offset", "slope")))
    return Tabulated(problem, problem.full(arrays["gain"]), intercept)
