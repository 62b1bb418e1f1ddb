"""The solution of an affine game as its law, which answers at any time and in any regime."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError, NumericalFailure
from mfg_tf.euler.discretisation import euler
from mfg_tf.euler.problem import Problem, control
from mfg_tf.euler.walks import AffineIntercept
from mfg_tf.exact.affine_game import AffineGame, Feedback
from mfg_tf.exact.clocks import Clock, Continuum, Curve, Grid, Table
from mfg_tf.exact.law import Law
from mfg_tf.exact.law_selection import in_time, law_of
from mfg_tf.exact.sampling import first_gaps, sample_gaps, sample_means
from mfg_tf.exact.splitting import Splitting, needs_splitting
from mfg_tf.numerics.piecewise import Piecewise
from mfg_tf.quadratic.affinity import without_python
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.terms import Policy
from mfg_tf.solutions import keys
from mfg_tf.solutions.solution import Solution, Tabulated, on_steps

_FEWEST_STEPS, _MOST_STEPS, _MOST_NUMBERS, _STEPS_A_PANEL = 100, 2000, 2**21, 16


class AffineSolution(Solution):
    """In continuous time, its `problem` has only the steps that it is shown on.

    Its `policy` and its controls are those of one `regime`.
    """

    def __init__(self, problem: Problem, law: Law, regime: int | None = None) -> None:
        self._law, self.is_continuous = law, not law.clock.step
        self.regime = problem.form.first_regime if regime is None else regime
        gain, mean_gain = law.feedback
        if isinstance(law.clock, Continuum):
            arrays = {keys.BREAKPOINTS: law.clock.edges, keys.SHOWN_STEPS: np.array(problem.steps)}
            arrays |= keys.GAIN_SERIES.entries(gain) | keys.MEAN_GAIN_SERIES.entries(mean_gain)
            arrays |= keys.tag("continuous")
        else:
            arrays = keys.GAIN_VALUES.entries(gain) | keys.MEAN_GAIN_VALUES.entries(mean_gain)
            arrays |= keys.tag("coupled")
        super().__init__(problem, Policy(*on_steps(self.case, problem.times[:-1])), arrays)

    @property
    def law(self) -> Law:
        return self._law

    @property
    def case(self) -> Law:
        return self._law.cases[self.regime]

    @cached_property
    def in_regimes(self) -> list[Solution]:
        if not self.form.chain:
            return [self]
        return [AffineSolution(self.problem, self.law, i) for i in range(len(self.law.cases))]

    def control_times(self, times: Array) -> Array:
        return times if self.is_continuous else super().control_times(times)

    def state_times(self, times: Array) -> Array:
        return times if self.is_continuous else super().state_times(times)

    def _played(self, curve: Curve, times: Array) -> Array:
        return curve(self.law.clock.instants(self.control_times(times)))

    def gains(self, times: Array) -> Array:
        return self._played(self.case.feedback.gain, times)

    def spreads(self, times: Array) -> Array:
        return self.law.spread(self.law.clock.instants(times))

    def intercepts(self, time: float, means: Array) -> Array:
        return on_steps(self.case, self.control_times(np.array([time])))[1](0, means)

    def mean_controls(self, times: Array, means: Array, regimes: Array | int = 0) -> Array:
        """ā at `means [times, paths, dim]`, each in its own regime."""
        gains = (self._played(one.feedback.mean_gain, times) for one in self.law.cases)
        return by_regime(regimes, [control(D[..., :-1], means, D[:, None, :, -1]) for D in gains])

    def sample(
        self, times: Array, rng: np.random.Generator, paths: int, shift: Array | float = 0.0
    ) -> tuple[Array, Array]:
        at, form = self.law.clock.instants(times), self.form
        if needs_splitting(self.law):
            first = form.initial.mean + first_gaps(form, rng, paths)
            nobody = np.zeros([paths, 0, form.dim])
            means, regimes, *_ = Splitting(self.law, rng, False)(at, first, nobody, shift)
            return means, self.mean_controls(times, means, regimes)
        means = sample_means(self.law, at, rng, paths, shift)
        return means, self.mean_controls(times, means)

    def gaps(self, times: Array, rng: np.random.Generator, players: int) -> Array:
        if not self.is_continuous:
            return super().gaps(times, rng, players)
        return sample_gaps(self.law, self.law.clock.instants(times), rng, players)


def by_regime(regimes: Array | int, each: list[Array]) -> Array:
    """On each path, the values of its own regime. The `regimes` have their leading axes."""
    found = each[0]
    for i, values in enumerate(each[1:], 1):
        is_in = np.reshape(
            regimes == i, np.shape(regimes) + (1,) * (values.ndim - np.ndim(regimes))
        )
        found = np.where(is_in, values, found)
    return found


def exact_solution(form: Form, law: Law, problem: Problem | None = None) -> Solution:
    """On a grid, it is on the steps of the `problem` or else of the law."""
    clock, spreads = law.clock, _spreads_of(law)
    if isinstance(clock, Continuum):
        return AffineSolution(euler(form, _steps_to_show(law, clock), spreads), law)
    problem = problem or euler(form, int(law.game.end[0]), spreads)
    return AffineSolution(problem, law) if form.is_coupled else Tabulated.of(problem, law)


def extended(solution: Solution, time: float) -> Solution:
    """A game for ever on another window."""
    if not solution.law:
        return solution.held_until(time)
    form = solution.form
    form = form.until(float(max(np.ceil(time - 1e-9), 1)) if form.is_discrete_time else time)
    try:
        return exact_solution(form, in_time(solution.law, form.horizon))
    except NumericalFailure as error:
        raise InputError(
            f"the population's law cannot be followed up to t = {time:.4g}, since {error}; ask for "
            "an earlier time"
        ) from None


def _spreads_of(law: Law) -> Callable[[Array], Array]:
    return lambda times: law.spread(law.clock.instants(times))


def _steps_to_show(law: Law, clock: Continuum) -> int:
    """A round number that follows the answer over most of the horizon, if not in thin layers."""
    widths = np.sort(np.diff(clock.mesh(law.curves)))
    typical = widths[widths.cumsum().searchsorted(clock.horizon / 2)]
    wanted = _FEWEST_STEPS * np.ceil(_STEPS_A_PANEL * clock.horizon / typical / _FEWEST_STEPS)
    return int(min(wanted, _MOST_STEPS, max(_MOST_NUMBERS // law.form.dim**2, 20)))


def saved_exactly(problem: Problem, arrays: Mapping[str, Array]) -> Solution | None:
    """Rebuilds the exact solution in a run's saved `arrays`, without any correction.

    It returns None for a learnt answer, which needs its Keras model. It raises `KeyError` or
    `ValueError` if the arrays do not fit the `problem`.
    """
    form, kind = problem.form, arrays[keys.KIND].item()
    if kind == "learnt":
        return None
    if kind == "tabulated":
        intercept = AffineIntercept(**keys.BACKBONE.fields(arrays))
        if intercept.slope.shape != (problem.steps, problem.controls, problem.dim):
            raise ValueError("they are of another size")
        # The gain of an isotropic game may be saved as one scalar for each step.
        return Tabulated(problem, problem.full(arrays[keys.GAIN]), intercept)
    clock: Clock
    if kind == "continuous":
        clock = Continuum(arrays[keys.BREAKPOINTS])
        feedback = Feedback(
            Piecewise(**keys.GAIN_SERIES.fields(arrays)),
            Piecewise(**keys.MEAN_GAIN_SERIES.fields(arrays)),
        )
        fits_horizon = clock.horizon == form.horizon
        steps = int(arrays[keys.SHOWN_STEPS])
    elif kind == "coupled":
        clock = Grid(form.horizon, problem.steps)
        gain = Table(**keys.GAIN_VALUES.fields(arrays))
        feedback = Feedback(gain, Table(**keys.MEAN_GAIN_VALUES.fields(arrays)))
        fits_horizon = len(gain.values) == problem.steps
        steps = problem.steps
    else:
        raise ValueError(f"they are of the unknown kind {kind!r}")
    gain_shape = feedback.gain(clock.instants(np.zeros(1))).shape[1:]
    if not fits_horizon or gain_shape != (len(form.in_regimes) * form.controls, form.dim):
        raise ValueError("they are of another size or horizon")
    law = law_of(AffineGame(without_python(form), clock), feedback)
    return AffineSolution(euler(form, steps, _spreads_of(law)), law)
