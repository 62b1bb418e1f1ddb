"""Validates the feedback after each iteration of training, on a small and fixed sample of noise.

The population is simulated under the game's own dynamics, with antithetic pairs of paths. The noise
is the same every time (common random numbers), so that two feedbacks can be compared on few paths.

Training goes in rounds of several iterations. The weights at the start of the current round are its
anchor, and each new feedback is compared with the anchor's. Throughout, `epsilon` is the size of
the common noise.
"""

import contextlib
from functools import cached_property
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from mfg_tf.base.arrays import Array, Tensor, compact, rms
from mfg_tf.base.errors import InputError
from mfg_tf.base.heap import release_freed_memory
from mfg_tf.base.records import Estimate
from mfg_tf.euler.best_response import Riccati, spread_terms
from mfg_tf.euler.problem import control
from mfg_tf.euler.slopes import MeanPaths
from mfg_tf.euler.walks import draw_increments, walk
from mfg_tf.learning.models.feedback import Weights
from mfg_tf.learning.training.programs import compiled
from mfg_tf.learning.training.samplers import simulate_population
from mfg_tf.learning.training.state import Setup
from mfg_tf.newton.basins import in_every_basin
from mfg_tf.newton.linearisation import Linearisation
from mfg_tf.quadratic.terms import Policy
from mfg_tf.verdict.sampled import control_error


class Validation(NamedTuple):
    """The measurements of one feedback on the validation sample."""

    cost: Estimate
    """A player's expected cost."""
    change: float
    """The relative distance of the intercept from the anchor's, at most over the populations."""
    sample: MeanPaths
    """The paths of the mean state and the mean control."""
    is_blowing_up: bool
    """Whether the mean goes so far beyond the anchor's paths that training cannot recover."""


class _Simulation(NamedTuple):
    """The validation paths under a feedback, with its intercepts and the anchor's along them."""

    gain: Array
    origin: Array
    """The state about which the size of an intercept is measured."""
    means: Array
    intercepts: Array
    anchor_intercepts: Array

    @property
    def sample(self) -> MeanPaths:
        with np.errstate(all="ignore"):
            return MeanPaths(self.means, control(self.gain, self.means[:-1], self.intercepts))


class Monitor:
    """Measures feedbacks on the validation sample, and caches what depends only on the anchor."""

    max_rows = 2**13
    """The sample has about this many steps × paths at most, but never fewer than 64 paths. A larger
    sample is less noisy, and slows every iteration."""
    max_numbers = 2**19
    """The corresponding limit on steps × paths × dimension."""
    max_numpy_steps = 64
    """A small network on at most this many steps is simulated in NumPy. Compiling the simulation
    would take longer than NumPy does over the whole run."""
    blow_up_factor = 100
    """Adam will not bring back a mean that goes this many times farther than it did before."""
    standard_errors = 3
    """A rise in the cost is significant if it exceeds this many standard errors."""
    median_deviations = 10
    """In that standard error, each path's rise is capped at this many median absolute deviations
    above the median."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.problem = in_every_basin(setup.problem)
        self.model = setup.model
        self._compiled_simulation = compiled(
            self._simulate_in_tensorflow, xla=setup.compiles_dynamics
        )
        is_small_network = self.model.intercept.evaluates_in_numpy and not setup.config.model.waves
        self._uses_numpy = is_small_network and self.problem.steps <= self.max_numpy_steps
        # Each cache holds the arguments of the latest call, followed by its result.
        self._cached_spread_cost: tuple[Array, float] | None = None
        self._cached_sample: tuple[Weights, float, MeanPaths] | None = None
        self._cached_policy: tuple[Weights, Policy] | None = None
        self._cached_linearisation: Linearisation | None = None

    @cached_property
    def _increments(self) -> Array:
        """The Brownian increments `[steps, paths, sources]`. The second half negates the first."""
        problem = self.problem
        rows = min(self.max_rows, self.max_numbers // problem.dim)
        shape = [problem.steps, max(rows // problem.steps // 2, 32), problem.noise.sources]
        noise = np.random.default_rng(0).standard_normal(shape)
        noise = np.concatenate([noise, -noise], axis=1)
        if problem.ending.has_final_mean:
            # Moment matching: with a finite horizon, the sum of the noise gets its exact variance.
            noise /= noise.sum(axis=0).std(axis=0) / problem.steps**0.5
        return np.asarray(problem.increments(noise))

    def __call__(self, weights: Weights, anchor: Weights, epsilon: float) -> Validation:
        """Simulates the population under the feedback with these `weights`, and measures it."""
        simulation = self._simulate(weights, anchor, epsilon)
        sample = simulation.sample
        # The mean may go as far as it did under the anchor, plus what a typical control can add.
        distance_per_control = self.problem.horizon * np.abs(self.problem.matrices.B).max()
        usual_distance = self._distance_from_start(self.anchor_sample(anchor, epsilon))
        usual_distance += distance_per_control * float(self.model.intercept.scale.numpy().max())
        with np.errstate(all="ignore"):
            spread_cost = self._spread_cost(simulation.gain)
            is_far = self._distance_from_start(sample) > self.blow_up_factor * usual_distance
            cost = Estimate.mean_of_antithetic_pairs(self._costs(sample), spread_cost)
            return Validation(cost, self._relative_change(simulation), sample, is_far)

    def _spread_cost(self, gain: Array) -> float:
        """Returns the cost of the players' spread about the mean, which only the gain affects."""
        cached = self._cached_spread_cost
        if cached is None or not np.array_equal(cached[0], gain):
            cached = gain, spread_terms(self.problem, self.problem.full(gain))[0]
            self._cached_spread_cost = cached
        return cached[1]

    def has_raised_cost(self, validation: Validation, anchor: Weights, epsilon: float) -> bool:
        """Tests whether the cost is significantly above the anchor's, on paired paths."""
        with np.errstate(all="ignore"):
            before = self._costs(self.anchor_sample(anchor, epsilon))
            # Antithetic paths are not independent, so each pair counts as one observation.
            rises = (self._costs(validation.sample) - before).reshape(2, -1).mean(axis=0)
            return self._is_significant_rise(rises, before)

    def is_no_worse_with_tails(self, weights: Weights, anchor: Weights, epsilon: float) -> bool:
        """Tests whether a rise in the cost disappears on a larger sample that reaches the tails.

        A feedback that insures against a rare loss costs more on nearly every path, so the small
        sample would reject it. This test uses eight times the paths, with importance sampling.
        """
        problem = self.problem.at_level(epsilon)
        if not epsilon:
            return False
        plain = draw_increments(problem, np.random.default_rng(1), 8 * self._increments.shape[1])
        with contextlib.suppress(InputError), np.errstate(all="ignore"):
            tails = self.linearisation(anchor, epsilon).tails
            increments, path_weights = tails.reach(problem, plain)
            costs = []
            for candidate in (anchor, weights):
                with self.model.using(candidate):
                    means, _, controls, _ = walk(problem, self.model.policy(), increments)
                costs.append(path_weights * problem.mean_cost(means, controls))
            return not self._is_significant_rise(costs[1] - costs[0], costs[0])
        return False

    def _is_significant_rise(self, rises: Array, costs: Array) -> bool:
        """Applies a one-sided test to the mean of the `rises`. A NaN counts as a rise.

        The standard error is that of the winsorised rises. Otherwise a few paths that go far astray
        would inflate it, and so hide the rise that they cause.
        """
        median = np.median(rises)
        cap = median + self.median_deviations * np.median(np.abs(rises - median))
        margin = self.standard_errors * np.minimum(rises, cap).std() / np.sqrt(len(rises))
        return not rises.mean() <= margin + 1e-12 * np.abs(costs).mean()

    def anchor_sample(self, anchor: Weights, epsilon: float) -> MeanPaths:
        """Returns the validation paths under the anchor. It is one object throughout a round."""
        cached = self._cached_sample
        if cached is None or cached[0] is not anchor or cached[1] != epsilon:
            cached = anchor, epsilon, self._simulate(anchor, anchor, epsilon).sample
            self._cached_sample = cached
        return cached[2]

    def linearisation(self, anchor: Weights, epsilon: float) -> Linearisation:
        """Linearises the game about `anchor_sample`. It is one object throughout a round."""
        sample = self.anchor_sample(anchor, epsilon)
        if self._cached_linearisation is None or self._cached_linearisation.sample is not sample:
            self._cached_linearisation = Linearisation.of(self._riccati.at_level(epsilon), sample)
        return self._cached_linearisation

    def control_error(self, weights: Weights, epsilon: float, iteration: int) -> float:
        """Estimates the relative error of the control on fresh noise, as the final verdict does.

        This is called on the `weights` that end a round. They are the next round's anchor, so that
        round reuses the linearisation.
        """
        release_freed_memory()
        rng = np.random.default_rng([self.setup.config.seed, iteration, 1])
        linearisation = self.linearisation(weights, epsilon)
        with self.model.using(weights), np.errstate(all="ignore"):
            return control_error(linearisation, self.model.policy(), rng)

    @cached_property
    def _riccati(self) -> Riccati:
        return Riccati.of(self.problem)

    def _distance_from_start(self, sample: MeanPaths) -> float:
        return rms(sample.means - self.problem.initial.mean)

    def _costs(self, sample: MeanPaths) -> Array:
        """Returns the cost `[paths]` of a player at the mean, or NaN if a formula fails.

        `Learner.explain_failure` decides later whether the game or the training is at fault.
        """
        try:
            return np.asarray(self.problem.mean_cost(*sample))
        except InputError:
            return np.full(sample.means.shape[1], np.nan)

    def _relative_change(self, simulation: _Simulation) -> float:
        """Divides the intercept's distance from the anchor's by the intercept's size.

        Both are root mean squares. The size is that of the control of a player at the `origin`.
        """
        differences = simulation.intercepts - simulation.anchor_intercepts
        controls = simulation.sample.controls
        origins = simulation.origin + 0 * simulation.means[:-1, :1]
        controls_at_origin = control(simulation.gain, origins, simulation.intercepts)

        def change(block: slice) -> float:
            # An intercept that is tiny beside the whole control needs no small relative error.
            size = max(rms(controls_at_origin[..., block]), rms(controls[..., block]) / 4)
            return rms(differences[..., block]) / (size or np.inf)

        return float(np.max([change(block) for block in self.problem.control_blocks]))

    def _simulate(self, weights: Weights, anchor: Weights, epsilon: float) -> _Simulation:
        if self._uses_numpy:
            # NumPy raises at a drift that is not finite. TensorFlow then shows where the paths go.
            with contextlib.suppress(InputError), np.errstate(all="ignore"):
                return self._simulate_in_numpy(weights, anchor, epsilon)
        increments = tf.constant(self._increments, self.model.dtype)
        noise_level = tf.constant(epsilon, self.model.dtype)
        tensors = self._compiled_simulation(weights, anchor, increments, noise_level)
        return _Simulation(*(np.asarray(tensor, float) for tensor in tensors))

    def _simulate_in_numpy(self, weights: Weights, anchor: Weights, epsilon: float) -> _Simulation:
        if self._cached_policy is None or self._cached_policy[0] is not anchor:
            with self.model.using(anchor):
                self._cached_policy = anchor, self.model.policy()
        anchor_policy = self._cached_policy[1]
        with self.model.using(weights):
            policy = self.model.policy()
            origin = np.asarray(self.model.backbone.origin())
        means, intercepts, *_ = walk(self.problem.at_level(epsilon), policy, self._increments)
        anchor_intercepts = np.array(
            [anchor_policy.intercept(step, means[step]) for step in range(len(means) - 1)]
        )
        return _Simulation(compact(policy.gain), origin, means, intercepts, anchor_intercepts)

    def _simulate_in_tensorflow(
        self, weights: Weights, anchor: Weights, increments: Tensor, epsilon: Tensor
    ) -> tuple[Tensor, ...]:
        """Returns the fields of a `_Simulation` as tensors."""
        model, steps = self.model, self.setup.steps
        with model.using(weights):
            gain = model.gain(steps)
            origin = model.backbone.origin() + 0 * epsilon  # The sum is always a tensor.
            paths = simulate_population(self.setup, increments, epsilon)
        with model.using(anchor):
            anchor_intercepts = model.intercepts(paths.means[:-1], steps)
        return gain, origin, paths.means, paths.intercepts, anchor_intercepts
