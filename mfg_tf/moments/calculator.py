"""Moments and impulse responses of any named quantity, under a feedback that is affine in x.

Let q be a quantity for one player, and let q̄ be its average over the population, given the common
noise. The three statistics of q are

    mean = E[q],        std² = Var(q̄),        spread² = E[(q − q̄)²].

The exact solution of an affine game carries a *law*, which holds the mean and the covariances of
the states x, and those give the statistics of an affine quantity. A nonlinear quantity is written
as a function of affine *arguments*. It is integrated by quadrature, or found from the equations of
higher moments, where that is possible. All other statistics are Monte Carlo estimates with a fixed
seed, which are refused if the sample is seen to be unreliable.

A *vector* is a quantity's formula in one regime. A solution's *form* is the game in
linear-quadratic standard form. The law is evaluated at *instants*, which are times as its *clock*
counts them, in steps or in continuous time. The population's mean is m, and an affine quantity is
`on_mean` (m, 1) plus a multiple of the player's deviation x − m.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from mfg_tf.base.arrays import Array, clipped_sqrt
from mfg_tf.euler.problem import control
from mfg_tf.exact.affine_game import zero_padded
from mfg_tf.exact.clocks import batches
from mfg_tf.exact.sampling import Impulse
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.language.formulas import (
    COMMON_NOISE,
    CONTROLS,
    MEAN_CONTROLS,
    MEANS,
    OWN,
    STATES,
    VARIANCES,
)
from mfg_tf.moments.monte_carlo_moments import (
    MAX_PATHS,
    MonteCarloMoments,
    SampleStatistics,
    UnreliableSample,
)
from mfg_tf.moments.nonlinear_moments import (
    AffineCoefficients,
    CompositeFunction,
    affine_moments,
    by_higher_moments,
    by_quadrature,
    quadratic_means,
)
from mfg_tf.quadratic.affinity import MEAN_FIELD, is_polynomial
from mfg_tf.results.labels import Quantity, depends_on_controls

_SMALL_SAMPLE = 20
"""With this effective sample size a standard deviation is uncertain by 11%. An estimate from fewer
paths is refused if there is other evidence against it."""
_VERY_SMALL_SAMPLE = 5
"""With this effective sample size a standard deviation is uncertain by over 20%. An estimate from
fewer paths is refused if the tails may dominate it."""
_MAX_SAMPLE_ERROR = 0.4
"""A sample misrepresents a known law if a standard deviation is wrong by this fraction. Ordinary
sampling error is seldom so large."""


def impulse_responses(
    solution: LinearFeedback,
    noise: int,
    quantities: list[Quantity],
    times: Array,
    most_paths: int | None = None,
) -> Array:
    """Returns the change `[times, components]` in the quantities' means after a unit shock.

    The shock comes at time 0, in the component of the common noise with the index `noise`. Under an
    exact solution, the response of an affine quantity comes from propagating the shock through the
    closed loop. Any other is the difference between the means with and without the shock. If those
    are simulated, they use common random numbers on at most `most_paths` paths.
    """
    paths = most_paths or MAX_PATHS
    form, law = solution.form, solution.law
    impulse = _unit_impulse(solution, noise)
    # The baseline gets an impulse of size 0, so that both use the same method and the same noise.
    no_impulse = Impulse(0 * impulse.shift, 0 * impulse.stretch)
    baseline = MomentCalculator(solution, times, no_impulse, paths)
    shocked = MomentCalculator(solution, times, impulse, paths)
    # In discrete time the shock reaches the mean one period late.
    mean_shift = (
        law.propagate_mean(np.append(impulse.shift, 0), is_late=form.is_discrete_time)
        if law
        else None
    )

    def response(quantity: Quantity) -> Array:
        if not (mean_shift and has_degree(quantity, 1)):
            return np.asarray(shocked.means(quantity) - baseline.means(quantity))
        # The shift is stacked over the regimes, so the coefficients are joined in the same order.
        per_batch = []
        for instants, coefficients in baseline.coefficient_batches(quantity):
            on_means = np.concatenate([on_mean for on_mean, _ in coefficients], -1)
            per_batch.append(on_means @ mean_shift(instants))
        return np.concatenate(per_batch)

    return np.hstack([response(quantity).reshape(len(times), -1) for quantity in quantities])


def _unit_impulse(solution: LinearFeedback, noise: int) -> Impulse:
    """Finds the immediate effect of a unit of one common noise, or of one common jump.

    The effect is a shift of the mean, and a linear map of the players' deviations from it.
    """
    form = solution.form
    n_noises = len(form.model.noise_labels)
    start = np.zeros(1)
    inputs = {COMMON_NOISE: np.eye(n_noises)[None, [noise]]}
    if form.variances:  # Some formula uses `Var` or `Std`.
        inputs[VARIANCES] = form.variances_from(start, solution.spreads(start))
    (gain,) = solution.gains(start)
    mean = form.initial.mean[None]
    mean_control = control(gain, mean, solution.intercepts(0.0, mean))[None]
    # The noise's size is affine in a player's own state. So its value and its slopes follow from
    # one player at the mean, and one who is a standard deviation away along each coordinate.
    initial_stds = np.sqrt(form.initial.covariance.diagonal())
    deviations = np.vstack([np.zeros(form.dim), np.diag(initial_stds)])
    inputs[STATES] = (mean + deviations)[None]
    inputs[CONTROLS] = mean_control - deviations @ gain.T
    inputs[MEAN_CONTROLS] = mean_control
    # The common noises come last among the rates, and a Brownian motion has the rate 0.
    rate = form.jump_rates[noise - n_noises] if form.jump_rates.size else 0
    # The standard form scales a jump by the square root of its rate, so it lacks a jump of rate 0.
    # `unit_jump_noise` then gives the noise as it would be if every jump had the rate 1.
    noise_formula = form.common_noise if rate else form.unit_jump_noise or form.common_noise
    effects = np.broadcast_to(noise_formula(start, mean[None], **inputs)[0], deviations.shape)
    effects = effects / (rate**0.5 or 1)
    slopes = (effects[1:] - effects[0]).T / np.where(initial_stds > 0, initial_stds, np.inf)
    return Impulse(effects[0], slopes)


def mixture(weights: Array, means: Array, common: Array, private: Array) -> Array:
    """Returns the mean, std and spread `[…, 3]` of a mixture, by the law of total variance.

    The first axis of each argument runs over the cases that are mixed, and the `weights` are their
    probabilities. `common` is the std² in each case, and `private` is the spread². All players are
    in the same case, so the variance between the cases' means adds to the std alone.
    """
    mean = np.sum(weights * means, axis=0) / weights.sum(axis=0)
    variances = np.sum(weights * [common + (means - mean) ** 2, private], axis=1)
    return np.stack([mean, *clipped_sqrt(variances)], axis=-1)


def has_degree(quantity: Quantity, degree: int) -> bool:
    """Whether a quantity has at most this `degree` in the states, the controls and their means."""
    return all(is_polynomial(vector, degree, MEAN_FIELD | OWN) for vector in quantity)


def _is_significant(dispersions: Array) -> Array:
    """Marks each std and spread `[times, components, 2]` above a tenth of its component's largest.

    Smaller ones, as at early times, are allowed a larger relative error.
    """
    return np.asarray(dispersions > 0.1 * dispersions.max(axis=(0, 2))[:, None])


class MomentCalculator:
    """Computes the statistics of quantities at fixed times, by the best method for each.

    A quantity is passed as a list with its formula in each regime. Simulations are shared between
    quantities, and `paths` limits their size. An `impulse` is a shock at time 0. Only `means` takes
    full account of it.
    """

    def __init__(
        self,
        solution: LinearFeedback,
        times: Array,
        impulse: Impulse | None = None,
        paths: int = MAX_PATHS,
    ) -> None:
        self.solution, self.form = solution, solution.form
        self._impulse = impulse
        # These differ at the horizon of a game on time steps, where the last step's control holds.
        self._state_times = solution.state_times(times)
        self._control_times = solution.control_times(times)
        all_times = np.append(self._state_times, self._control_times)
        self._monte_carlo = MonteCarloMoments(solution, all_times, impulse, paths)

    def _times_of(self, quantity: Quantity) -> Array:
        """Returns the times at which a quantity is evaluated."""
        return self._control_times if depends_on_controls(quantity) else self._state_times

    def statistics(self, quantity: Quantity) -> Array:
        """Returns the mean, std and spread, with the shape `[times, components, 3]`.

        Raises `UnreliableSample` if they depend on events that are too rare for the sample.
        """
        law = self.solution.law
        if law and has_degree(quantity, 1):
            exact = self._affine_statistics(quantity)
            if not law.game.has_affine_noise:  # Only the std has no closed equation.
                exact[..., 1] = self._simulate(quantity).statistics[..., 1]
            return exact
        statistics = self._without_simulation(quantity)
        if statistics is not None:
            return statistics
        statistics, effective_sizes = self._simulate(quantity)
        self._check_tails(quantity, statistics[..., 1:], effective_sizes)
        if law and law.game.has_affine_noise:
            self._check_against_exact_arguments(quantity, effective_sizes)
            if has_degree(quantity, 2):
                # The mean of a quadratic is known exactly, even where its variances are not.
                statistics[..., 0] = self._from_arguments(quantity, partial(quadratic_means, law))
        return statistics

    def means(self, quantity: Quantity) -> Array:
        """Returns the means `[times, components]` after the impulse, without assuming affinity."""
        statistics = self._without_simulation(quantity)
        if statistics is None:
            statistics = self._simulate(quantity).statistics
        return statistics[..., 0]

    def _without_simulation(self, quantity: Quantity) -> Array | None:
        """Tries quadrature or the higher moments' equations. Returns None if neither applies."""
        law = self.solution.law
        if not (law and law.game.has_affine_noise):
            return None
        method = by_quadrature if law.game.has_additive_noise else by_higher_moments
        return self._from_arguments(quantity, partial(method, law, self._impulse))

    def _simulate(self, quantity: Quantity) -> SampleStatistics:
        """Estimates a quantity by Monte Carlo, on the sample that suits it."""
        return self._monte_carlo.estimate(quantity, self._times_of(quantity), sample_of=quantity)

    def _check_tails(self, quantity: Quantity, dispersions: Array, effective_sizes: Array) -> None:
        """Refuses a quantity that may grow exponentially, if a few paths dominate its variance."""
        is_unreliable = _is_significant(dispersions) & (effective_sizes < _VERY_SMALL_SAMPLE)
        is_unreliable &= self.form.has_random_mean  # Otherwise a single path may be all there is.
        if is_unreliable.any() and any(
            CompositeFunction(vector).is_superpolynomial for vector in quantity
        ):
            first_time = self._state_times[is_unreliable.any(axis=(1, 2))][0]
            raise UnreliableSample(quantity[0].keys[0], first_time)

    def _check_against_exact_arguments(self, quantity: Quantity, effective_sizes: Array) -> None:
        """Refuses an estimate that few paths dominate, if the sample also fails a known case.

        The sample must reproduce the std and spread of the quantity's affine arguments, which are
        known exactly. The test is needed only if the noise is not Gaussian and additive.
        """
        is_small_sample = (effective_sizes < _SMALL_SAMPLE).any(axis=1)
        # Jumps, regimes, multiplicative noise, or a common noise whose size depends on m.
        is_non_gaussian = (
            self.form.needs_joint_moments or MEANS in self.form.common_noise_dependencies
        )
        if not (is_small_sample.any() and is_non_gaussian):
            return
        arguments = [CompositeFunction(quantity[0]).arguments] * len(quantity)
        statistics = self._affine_statistics(arguments)
        exact = statistics[..., 1:]
        sizes = np.abs(statistics).max(axis=(0, 2))[:, None]
        estimated = self._monte_carlo.estimate(
            arguments, self._times_of(quantity), sample_of=quantity
        ).statistics[..., 1:]
        # A dispersion under a millionth of its argument's size may be only the solver's error.
        is_tested = _is_significant(exact) & (exact > 1e-6 * sizes)
        is_wrong = (is_tested & (np.abs(estimated - exact) > _MAX_SAMPLE_ERROR * exact)).any(axis=1)
        is_unreliable = (is_wrong & is_small_sample).any(axis=1)
        if is_unreliable.any():
            raise UnreliableSample(quantity[0].keys[0], self._state_times[is_unreliable][0])

    def _from_arguments(
        self,
        quantity: Quantity,
        method: Callable[[list[CompositeFunction], Array, AffineCoefficients], Array | None],
    ) -> Array | None:
        """Writes a quantity as a function of affine arguments, and applies `method` in batches.

        Returns None if `method` returns None, which means that it does not apply.
        """
        functions = [CompositeFunction(vector) for vector in quantity]
        arguments = [function.arguments for function in functions]
        per_batch = []
        for instants, coefficients in self.coefficient_batches(arguments):
            result = method(functions, instants, coefficients)
            if result is None:
                return None
            per_batch.append(result)
        return np.concatenate(per_batch)

    def _affine_statistics(self, quantity: Quantity) -> Array:
        """Finds exact statistics in each regime, and mixes them by the law of total variance."""
        law = self.solution.law
        assert law is not None
        regimes = law.conditional_laws
        per_batch = []
        for instants, coefficients in self.coefficient_batches(quantity):
            per_regime = [
                affine_moments(regime, instants, *matrices)
                for regime, matrices in zip(regimes, coefficients, strict=True)
            ]
            probabilities = np.array([regime.probability(instants) for regime in regimes])
            per_batch.append(mixture(probabilities[..., None], *np.swapaxes(per_regime, 0, 1)))
        statistics = np.concatenate(per_batch)
        statistics[..., 1] *= self.form.has_random_mean  # Otherwise the std is only rounding.
        return statistics

    def coefficient_batches(self, quantity: Quantity) -> Iterator[tuple[Array, AffineCoefficients]]:
        """Yields instants of the law's clock, with an affine quantity's coefficients at them.

        The feedback is substituted for the controls. The batches limit the memory that is used.
        """
        law = self.solution.law
        assert law is not None
        instants = law.clock.instants(self._times_of(quantity))
        control_instants = law.clock.instants(self._control_times)
        for batch in batches(len(instants), self.form.dim**2):
            per_regime = []
            for regime, vector in zip(law.conditional_laws, quantity, strict=True):
                slopes = regime.game.slopes(vector, instants[batch])
                gain, mean_gain = (curve(control_instants[batch]) for curve in regime.feedback)
                # The control is −gain (x − m) − mean_gain (m, 1). `under` substitutes its mean. A
                # player's own state and control add to `on_mean` too, since x = m + (x − m).
                through_player = zero_padded(slopes.states, 0, 1) - slopes.controls @ mean_gain
                on_mean = slopes.under(mean_gain) + through_player
                per_regime.append((on_mean, slopes.states - slopes.controls @ gain))
            yield instants[batch], per_regime
