"""Moments of a quantity by nested Monte Carlo: paths of the common noise, and players on each.

The `std` of a quantity is the standard deviation of its average on each path. Its `spread` is the
square root of the mean variance within a path. The seeds are fixed, so results are reproducible.
Rare common jumps and switches of regime are importance sampled, so the paths have weights.

In most games a player's deviation x − m from the population's mean is independent of the common
noise. One moment-matched set of deviations then serves every path. Otherwise, players are simulated
on each path.

A *vector* is a quantity's formula in one regime. A `solution` is a linear feedback, and its *form*
is the game in linear-quadratic standard form.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, clipped_sqrt, matrix_root
from mfg_tf.base.errors import InputError
from mfg_tf.exact.clocks import batches
from mfg_tf.exact.sampling import Impulse
from mfg_tf.feedbacks.exact import by_regime
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.feedbacks.population import Sample, sample_population
from mfg_tf.language.formulas import OWN, VARIANCES, walk
from mfg_tf.model.vectors import Vector
from mfg_tf.numerics.gaussian_quadrature import sigma_offsets
from mfg_tf.numerics.simulation import Noise
from mfg_tf.quadratic.affinity import is_polynomial

MAX_PATHS = 2**14
"""This many paths leave an error of about 1% of a standard deviation. More would take longer."""
_MAX_ARRAY_SIZE = 2**24
"""A large game gets fewer paths, so that an array of the sample holds about this many numbers."""
_MIN_PATHS = 2**8
"""The limit on memory leaves at least this many paths. With 32 players or more on each path, it
leaves fewer in proportion, which keeps the number of players in all about the same."""
_SHARED_PLAYERS = 2**9
"""The size of the set of deviations that all paths share. A finite population of at most this many
players is simulated in full instead."""
_PATHS_WITH_SHARED_PLAYERS = 2**11
"""Only this many paths are combined with the shared deviations, since the work is their product."""
_PLAYERS_PER_PATH = 2**4
"""How many players represent a large population whose deviations depend on the path. More players
estimate each path's average better, and leave room for fewer paths."""


class UnreliableSample(InputError):
    """A statistic depends on events that are too rare for the sample to represent."""

    def __init__(self, name: str, time: float) -> None:
        super().__init__(
            f"the moments of {name} at t = {time:.4g} depend on jumps or tails that are too rare "
            "for a sample to show; ask for fewer or earlier times, or remove that definition"
        )


class SampleStatistics(NamedTuple):
    """Monte Carlo estimates, and how many paths effectively contribute to each."""

    statistics: Array
    """The mean, std and spread, with the shape `[times, components, 3]`."""
    effective_sizes: Array
    """Kish's effective sample size (Σ c)² / Σ c² for the std and the spread, or 0 if every c is 0.
    Here c is a path's contribution to the variance. The shape is `[times, components, 2]`."""


class MonteCarloMoments:
    """Estimates statistics at some `times`, after any `impulse` at time 0."""

    def __init__(
        self, solution: LinearFeedback, times: Array, impulse: Impulse | None, max_paths: int
    ) -> None:
        self.solution, self.form = solution, solution.form
        self.times = np.unique(times)
        self.impulse = impulse
        self.max_paths = max_paths
        self._samples: dict[int, Sample] = {}

    def estimate(
        self, quantity: list[Vector], times: Array, sample_of: list[Vector]
    ) -> SampleStatistics:
        """Estimates a quantity, given as its formula in each regime, at some of the `times`.

        The sample is the one that suits the quantity `sample_of`, which is usually the same one.
        """
        n_players, population_size = self._players_needed(sample_of)
        time_indices = self.times.searchsorted(times)
        per_time = (self._moments_at(quantity, n_players, index) for index in time_indices)
        moments, effective_sizes = map(np.array, zip(*per_time, strict=True))
        if 0 < n_players < population_size:
            # With only some of the players, the variance within a path needs Bessel's correction,
            # and the variance of a path's average includes a sampling error that must be removed.
            moments[..., 2] *= n_players / (n_players - 1)
            moments[..., 1] -= moments[..., 2] * (1 / n_players - 1 / population_size)
            moments[..., 1] *= self.form.has_random_mean
        statistics = np.concatenate([moments[..., :1], clipped_sqrt(moments[..., 1:])], axis=-1)
        return SampleStatistics(statistics, effective_sizes)

    def _sample(self, n_players: int) -> Sample:
        """Returns the sample that has `n_players` on each path, which is drawn only once."""
        if n_players not in self._samples:
            solution, form = self.solution, self.form
            # An exact solution in continuous time holds no states at the steps between the times.
            stores_only_times = solution.law and solution.is_continuous
            n_rows = len(self.times) if stores_only_times else solution.problem.steps
            # A path holds a few arrays of its own, so it is counted as at least four players.
            paths = _MAX_ARRAY_SIZE // (n_rows * form.dim * max(n_players, 4))
            min_paths = _MIN_PATHS // max(n_players // _PLAYERS_PER_PATH, 1)
            paths = int(np.clip(paths, min_paths, self.max_paths))
            if not (form.has_random_mean or n_players):
                paths = 1  # Every path would be the same.
            counts = [int(min(group.players, n_players)) for group in form.populations]
            noise = Noise(np.random.default_rng(0), paths)
            self._samples[n_players] = sample_population(
                solution,
                self.times,
                noise,
                start=None,
                counts=counts,
                impulse=self.impulse,
                favours_rare_events=True,
            )
        return self._samples[n_players]

    @cached_property
    def _covariances(self) -> Array:
        """The players' covariance about their mean, `[times, dim, dim]`."""
        return self.solution.spreads(self.times)

    @cached_property
    def _matched_deviations(self) -> Array:
        """Deviations `[times, players, dim]`, adjusted to have their exact mean and covariance."""
        # Whitening needs a sample covariance of full rank, so the players outnumber the dimensions.
        n_players = max(_SHARED_PLAYERS, 4 * self.form.dim)
        deviations = self.solution.gaps(self.times, np.random.default_rng(1), n_players)
        deviations -= deviations.mean(axis=1, keepdims=True)
        # The matching is done on standardised coordinates, so that their units do not matter.
        scales = clipped_sqrt(np.einsum("kii->ki", self._covariances))[:, None] + 1e-150
        deviations = deviations / scales
        correlations = self._covariances / scales / scales.mT
        for index, sample in enumerate(deviations):
            whitened = sample @ matrix_root(sample.T @ sample / n_players, power=-0.5)
            deviations[index] = whitened @ matrix_root(correlations[index])
        return np.asarray(deviations * scales)

    def _players_needed(self, quantity: list[Vector]) -> tuple[int, float]:
        """Returns how many players to simulate on each path, and the size of their population.

        The number of players is 0 if the shared deviations will do, or if the quantity depends on
        no state or control of a single player.
        """
        form = self.form
        nodes = {node for vector in quantity for node in walk(vector.formula)}
        involved = (
            group
            for group in form.populations
            if nodes.intersection((group.states | group.controls).values())
        )
        population_size = max((group.players for group in involved), default=0)
        if population_size <= _SHARED_PLAYERS:
            return int(population_size), population_size
        # Jumps, regimes or multiplicative noise tie the deviations to the path. `scaled_noises` are
        # multiplicative noises that were moved into the cost. For those, the expected covariance is
        # enough if the quantity is affine in `OWN`, which are a player's own states and controls.
        deviations_depend_on_path = form.needs_joint_moments or (
            form.scaled_noises and not is_polynomial(quantity[0], 1, OWN)
        )
        return (_PLAYERS_PER_PATH if deviations_depend_on_path else 0), population_size

    def _shared_deviations(self, vector: Vector, index: int) -> Array:
        """Returns the deviations `[players, dim]` that serve every path at one time."""
        if not is_polynomial(vector, 1, OWN):
            return np.asarray(self._matched_deviations[index])
        if not vector.reads & OWN:  # All players have the same value, so one player is enough.
            return np.zeros([1, self.form.dim])
        # The quantity is affine in a player's own variables, so sigma points are exact.
        return sigma_offsets(self._covariances[index])

    def _moments_at(
        self, quantity: list[Vector], n_players: int, index: int
    ) -> tuple[Array, Array]:
        """Returns the mean and the variances between and within paths, and their effective sizes.

        The shapes are `[components, 3]` and `[components, 2]`, for the time with this `index`.
        """
        means, mean_controls, regimes, deviations, control_deviations, weights = (
            array[index] for array in self._sample(n_players)
        )
        time = self.times[[index]]
        inputs = {}
        if self.form.variances:  # Some formula uses `Var` or `Std`.
            inputs[VARIANCES] = self.form.variances_from(time, self._covariances[[index]])
        if not n_players:
            deviations = self._shared_deviations(quantity[0], index)[None]
            # A linear feedback turns a deviation of the state into one of the control, by its gain.
            control_deviations = -deviations @ self.solution.gains(time).mT
            if deviations.shape[1] >= _SHARED_PLAYERS:
                means, mean_controls, regimes, weights = (
                    array[:_PATHS_WITH_SHARED_PLAYERS]
                    for array in (means, mean_controls, regimes, weights)
                )
        batch_averages, batch_variances = [], []
        for batch in batches(len(means), math.prod(deviations.shape[1:])):
            mean, mean_control = means[batch, None], mean_controls[batch, None]
            rows = batch if n_players else slice(None)
            inputs["states"] = mean + deviations[rows]
            inputs["controls"] = mean_control + control_deviations[rows]
            inputs["mean_controls"] = mean_control
            values = by_regime(
                regimes[batch], [vector(time, mean, **inputs) for vector in quantity]
            )
            batch_averages.append(values.mean(axis=1))
            batch_variances.append(values.var(axis=1))
        averages, variances = np.concatenate(batch_averages), np.concatenate(batch_variances)
        weights = weights[:, None] / weights.sum()
        mean = np.sum(weights * averages, axis=0)
        contributions = weights * np.array([(averages - mean) ** 2, variances])
        totals, squares = contributions.sum(axis=1), np.sum(contributions**2, axis=1)
        effective_sizes = totals**2 / np.where(squares > 0, squares, np.inf)
        return np.column_stack([mean, *totals]), effective_sizes.T
