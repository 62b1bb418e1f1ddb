"""The exact solution of an affine game, which can be evaluated at any time and in any regime.

The solvers in `mfg_tf.exact` solve Riccati equations for the feedback

    α = −η (x − m) − D (m, 1),

where x is a player's state, m is the population's mean, and the matrices η and D are the *gain* and
the *mean gain*. The mean control is then ā = −D (m, 1). They return the feedback within a `Law`,
which also has the game, the population's exact moments, and a `clock` that says whether time runs
on steps or continuously. This module presents that law as a `LinearFeedback`, and rebuilds exact
solutions from the arrays of a run folder.

A `LinearFeedback` writes the same control as α = −(η x + h(m)), and calls h the *intercept*. A
clock counts time in its own `instants`, to which `clock.instants` converts ordinary times. If the
game switches between regimes by a Markov `chain`, the law has a conditional law for each regime.
"""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError, NumericalFailure
from mfg_tf.euler.discretisation import euler
from mfg_tf.euler.problem import Problem, control
from mfg_tf.euler.walks import AffineIntercept
from mfg_tf.exact.affine_game import AffineGame, FeedbackGains
from mfg_tf.exact.clocks import Clock, ContinuousClock, Curve, GridClock, Table
from mfg_tf.exact.finite_horizon import solve_affine
from mfg_tf.exact.infinite_horizon import solve_stationary
from mfg_tf.exact.law import Law
from mfg_tf.exact.law_selection import law_of, law_over_time
from mfg_tf.exact.sampling import (
    InitialCondition,
    sample_gaps,
    sample_initial_deviations,
    sample_mean_paths,
)
from mfg_tf.exact.splitting import SplittingSimulator, needs_splitting
from mfg_tf.feedbacks import keys
from mfg_tf.feedbacks.linear import LinearFeedback, Tabulated, gain_and_intercept
from mfg_tf.numerics.piecewise import PiecewiseChebyshev
from mfg_tf.numerics.simulation import Noise
from mfg_tf.quadratic.affinity import without_python
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.terms import Policy

# A solution in continuous time is also sampled on even steps, for arrays, exports and plots. More
# steps resolve it better, and take more memory.
_STEPS_PER_PANEL = 16
"""The steps in a typical panel of the piecewise Chebyshev series, about one for each term."""
_ROUND_STEPS = 100
"""The number of steps is rounded up to a multiple of this."""
_MOST_STEPS = 2000
"""The limit on the number of steps, in any dimension."""
_MOST_ENTRIES = 2**21
"""The limit on steps × dim², which lowers the number of steps in high dimension."""
_FEWEST_STEPS = 20
"""The number of steps below which `_MOST_ENTRIES` does not lower them."""


class AffineSolution(LinearFeedback):
    """A solution that evaluates the feedback of its `law`, and samples from that law.

    In continuous time, the steps of its `problem` serve only to show it, and its methods are exact
    between them. Its `policy`, gains and intercepts are those of one `regime`, which by default is
    the one that the game starts in.
    """

    law: Law

    def __init__(self, problem: Problem, law: Law, regime: int | None = None) -> None:
        self.law = law
        self.is_continuous = not law.clock.step
        self.regime = problem.form.first_regime if regime is None else regime
        policy = Policy(*gain_and_intercept(self.regime_law, problem.times[:-1]))
        super().__init__(problem, policy, _arrays_to_save(law, problem.steps))

    @property
    def regime_law(self) -> Law:
        """The law conditional on this solution's `regime`."""
        return self.law.conditional_laws[self.regime]

    @cached_property
    def in_regimes(self) -> list[LinearFeedback]:
        """The same solution for each regime in turn, or this one alone if there are no regimes."""
        if not self.form.chain:
            return [self]
        regimes = range(len(self.law.conditional_laws))
        return [AffineSolution(self.problem, self.law, regime) for regime in regimes]

    def _in_force(self, curve: Curve, times: Array) -> Array:
        """Evaluates η or D for the controls that are in force at the `times`."""
        return curve(self.law.clock.instants(self.control_times(times)))

    def gains(self, times: Array) -> Array:
        """Returns η in this solution's regime, as `[times, controls, dim]`."""
        return self._in_force(self.regime_law.feedback.gain, times)

    def spreads(self, times: Array) -> Array:
        """Returns the exact covariance of the players about their mean, as `[times, dim, dim]`."""
        return self.law.spread(self.law.clock.instants(times))

    def intercepts(self, time: float, means: Array) -> Array:
        """Returns h as `[paths, controls]`, at one `time` and at `means [paths, dim]`."""
        _, intercept = gain_and_intercept(self.regime_law, self.control_times(np.array([time])))
        return intercept(0, means)

    def mean_controls(self, times: Array, means: Array, regimes: Array | int = 0) -> Array:
        """Returns ā = −D (m, 1) at `means [times, paths, dim]` in the `regimes [times, paths]`."""
        mean_gains = (
            self._in_force(law.feedback.mean_gain, times) for law in self.law.conditional_laws
        )
        controls = [control(D[..., :-1], means, D[:, None, :, -1]) for D in mean_gains]
        return by_regime(regimes, controls)

    def sample_means(
        self, times: Array, noise: Noise, start: InitialCondition
    ) -> tuple[Array, Array]:
        """Samples m as `[times, paths, dim]` and ā as `[times, paths, controls]`, from the law."""
        instants = self.law.clock.instants(times)
        if needs_splitting(self.law):  # The mean has no exact Gaussian transition.
            deviations = sample_initial_deviations(self.form, noise.rng, noise.paths)
            no_players = np.zeros([noise.paths, 0, self.form.dim])
            splitting = SplittingSimulator(self.law, noise, has_players=False)
            means, regimes, *_ = splitting(instants, start, deviations, no_players)
            return means, self.mean_controls(times, means, regimes)
        means = sample_mean_paths(self.law, instants, noise, start)
        return means, self.mean_controls(times, means)

    def gaps(self, times: Array, rng: np.random.Generator, players: int) -> Array:
        """Samples x − m as `[times, players, dim]`, from the law or else by Euler's steps."""
        if not self.is_continuous:
            return super().gaps(times, rng, players)
        return sample_gaps(self.law, self.law.clock.instants(times), rng, players)


def by_regime(regimes: Array | int, values_in_regimes: list[Array]) -> Array:
    """Selects, on each path and at each time, the values of the regime that it is in.

    `values_in_regimes` has an array for each regime. The shape of `regimes` is that of the leading
    axes of those arrays.
    """
    selected = values_in_regimes[0]
    for regime, values in enumerate(values_in_regimes[1:], 1):
        shape = np.shape(regimes) + (1,) * (values.ndim - np.ndim(regimes))
        selected = np.where(np.reshape(regimes == regime, shape), values, selected)
    return selected


def solve_exactly(problem: Problem, is_continuous: bool) -> tuple[LinearFeedback, list[str]]:
    """Solves an affine game by Riccati equations, and returns the feedback with any caveats.

    A finite horizon is solved in continuous time if `is_continuous`, and otherwise on the problem's
    steps.
    """
    form = problem.form
    caveats: list[str] = []
    if form.horizon.is_infinite:
        law = law_over_time(solve_stationary(form).law, form.end_time)
    else:
        law, caveats = solve_affine(form, None if is_continuous else problem.steps)
    return exact_solution(form, law, problem), caveats


def exact_solution(form: Form, law: Law, problem: Problem | None = None) -> LinearFeedback:
    """Returns the `LinearFeedback` that plays the feedback of `law`.

    A law on time steps is put on the given `problem`, which is built if there is none. A law in
    continuous time ignores it, and gets as many steps as it needs to be shown.
    """
    spreads = _spread_function(law)
    if isinstance(law.clock, ContinuousClock):
        return AffineSolution(euler(form, _steps_to_show(law, law.clock), spreads), law)
    # On a grid, the instant `game.end` is the number of steps.
    problem = problem or euler(form, int(law.game.end[0]), spreads)
    # A game whose Riccati equations are coupled, as by regimes or multiplicative noise, is sampled
    # from its law. Any other needs only a table of η and h.
    if form.is_coupled:
        return AffineSolution(problem, law)
    return Tabulated(problem, *gain_and_intercept(law, problem.times[:-1]), law)


def solution_until(solution: LinearFeedback, time: float) -> LinearFeedback:
    """Returns the solution of an infinite-horizon game on the times from 0 to `time`.

    In discrete time, an exact solution is extended to a whole number of periods.
    """
    if not solution.law:
        return solution.on_window_until(time)
    horizon = float(max(np.ceil(time - 1e-9), 1)) if solution.form.is_discrete_time else time
    form = solution.form.until(horizon)
    try:
        return exact_solution(form, law_over_time(solution.law, form.end_time))
    except NumericalFailure as error:
        raise InputError(
            f"the population's law cannot be followed up to t = {time:.4g}, since {error}; ask for "
            "an earlier time"
        ) from None


def _spread_function(law: Law) -> Callable[[Array], Array]:
    """Returns the players' covariance about their mean, as a function of time."""
    return lambda times: law.spread(law.clock.instants(times))


def _steps_to_show(law: Law, clock: ContinuousClock) -> int:
    """Chooses a round number of even steps that resolves the answer over most of the horizon.

    The typical panel is the median by time covered, so a thin boundary layer does not count.
    """
    widths = np.sort(np.diff(clock.mesh(law.curves)))
    typical_width = widths[widths.cumsum().searchsorted(clock.horizon / 2)]
    wanted = _ROUND_STEPS * np.ceil(_STEPS_PER_PANEL * clock.horizon / typical_width / _ROUND_STEPS)
    return int(min(wanted, _MOST_STEPS, max(_MOST_ENTRIES // law.form.dim**2, _FEWEST_STEPS)))


def _arrays_to_save(law: Law, steps: int) -> dict[str, Array]:
    """Returns η and D under their keys on disk. The moments are computed again on loading."""
    gain, mean_gain = law.feedback
    if isinstance(law.clock, ContinuousClock):
        arrays = {keys.BREAKPOINTS: law.clock.edges, keys.SHOWN_STEPS: np.array(steps)}
        arrays |= keys.GAIN_SERIES.entries(gain) | keys.MEAN_GAIN_SERIES.entries(mean_gain)
        return arrays | keys.tag("continuous")
    arrays = keys.GAIN_VALUES.entries(gain) | keys.MEAN_GAIN_VALUES.entries(mean_gain)
    return arrays | keys.tag("coupled")


def restored_exact_solution(problem: Problem, arrays: Mapping[str, Array]) -> LinearFeedback | None:
    """Rebuilds the exact solution in a run's saved `arrays`, without any correction.

    It returns None for a learnt answer, which needs its Keras model. It raises `KeyError` or
    `ValueError` if the arrays do not fit the `problem`.
    """
    form, kind = problem.form, arrays[keys.KIND].item()
    if kind == "learnt":
        return None
    if kind == "tabulated":
        # On disk, an affine intercept is called the backbone.
        intercept = AffineIntercept(**keys.BACKBONE.fields(arrays))
        if intercept.slope.shape != (problem.steps, problem.controls, problem.dim):
            raise ValueError("they are of another size")
        # The gain of an isotropic game may be saved as one scalar for each step.
        return Tabulated(problem, problem.full(arrays[keys.GAIN]), intercept)
    clock: Clock
    if kind == "continuous":
        clock = ContinuousClock(arrays[keys.BREAKPOINTS])
        feedback = FeedbackGains(
            PiecewiseChebyshev(**keys.GAIN_SERIES.fields(arrays)),
            PiecewiseChebyshev(**keys.MEAN_GAIN_SERIES.fields(arrays)),
        )
        fits_horizon = clock.horizon == form.end_time
        steps = int(arrays[keys.SHOWN_STEPS])
    elif kind == "coupled":
        clock = GridClock(form.end_time, problem.steps)
        gain = Table(**keys.GAIN_VALUES.fields(arrays))
        feedback = FeedbackGains(gain, Table(**keys.MEAN_GAIN_VALUES.fields(arrays)))
        fits_horizon = len(gain.values) == problem.steps
        steps = problem.steps
    else:
        raise ValueError(f"they are of the unknown kind {kind!r}")
    # The saved gain stacks the rows of all regimes.
    gain_shape = feedback.gain(clock.instants(np.zeros(1))).shape[1:]
    if not fits_horizon or gain_shape != (len(form.in_regimes) * form.controls, form.dim):
        raise ValueError("they are of another size or horizon")
    law = law_of(AffineGame(without_python(form), clock), feedback)
    return AffineSolution(euler(form, steps, _spread_function(law)), law)
