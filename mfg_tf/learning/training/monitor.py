"""Validates the feedback after each iteration of training, by Monte Carlo on fixed noise.

The feedback is α = −(η x + H(m)), for a player's state x and the population's mean m. η is its
gain, and H is the intercept that is being learnt. The population is simulated under the game's own
dynamics, on a small sample of antithetic pairs of paths. The noise is the same every time (common
random numbers), so that two feedbacks can be compared on few paths.

Training goes in *rounds* of several iterations. By default the learning rate falls to zero over a
round, and the error is estimated at its end. Newton's method also linearises the game only once a
round. The feedback at the start of the current round is called its *anchor*, and each new feedback
is compared with it.

Throughout, `epsilon` is the size of the common noise. `model` is the Keras model of the feedback,
and `weights` are its parameters.
"""

import contextlib
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from mfg_tf.base.arrays import Array, Tensor, compact, rms
from mfg_tf.base.backend import release_freed_memory
from mfg_tf.base.errors import InputError
from mfg_tf.base.records import Estimate
from mfg_tf.euler.best_response import Riccati, spread_terms
from mfg_tf.euler.problem import MeanPaths, control
from mfg_tf.euler.walks import walk
from mfg_tf.learning.models.feedback import Weights
from mfg_tf.learning.training.programs import compiled
from mfg_tf.learning.training.samplers import simulate_population
from mfg_tf.learning.training.state import Setup
from mfg_tf.newton.linearisation import Linearisation
from mfg_tf.newton.steady_state import in_every_basin
from mfg_tf.quadratic.terms import Policy
from mfg_tf.verdict.sampled import control_error


class Validation(NamedTuple):
    """The measurements of one feedback on the validation sample."""

    cost: Estimate
    """A player's expected cost."""
    change: float
    """The relative distance of the intercept from the anchor's. It is the largest of one distance
    for each population, and one for any prices that clear a market, which count as controls."""
    sample: MeanPaths
    """The paths of the mean state and the mean control."""
    is_blowing_up: bool
    """Whether the mean goes so far beyond the anchor's paths that training cannot recover."""


class _Simulation(NamedTuple):
    """The validation paths under a feedback, with its intercepts and the anchor's along them."""

    gain: Array
    means: Array
    intercepts: Array
    anchor_intercepts: Array

    @property
    def sample(self) -> MeanPaths:
        """The paths of the mean state and the mean control."""
        with np.errstate(all="ignore"):
            return MeanPaths(self.means, control(self.gain, self.means[:-1], self.intercepts))


class Monitor:
    """Measures feedbacks on the validation sample."""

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

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.problem = in_every_basin(setup.problem)
        """The game. If it has several steady states, some of its paths start near each one."""
        self.model = setup.model
        # XLA cannot compile a drift that calls a Python function, which then runs as a plain graph.
        self._compiled_simulation = compiled(
            self._simulate_in_tensorflow, xla=setup.compiles_dynamics
        )
        # `model.waves`, if set, is the width of a first layer of sines, which is slow in NumPy.
        is_small_network = self.model.intercept.evaluates_in_numpy and not setup.config.model.waves
        self._uses_numpy = is_small_network and self.problem.steps <= self.max_numpy_steps
        self._gain_and_spread_cost: tuple[Array, float] | None = None
        self._anchor: Anchor | None = None

    @cached_property
    def riccati(self) -> Riccati:
        """The solution of the game's Riccati equation, which the linearisations share."""
        return Riccati.of(self.problem)

    @cached_property
    def increments(self) -> Array:
        """The Brownian increments `[steps, paths, sources]`. The second half negates the first."""
        problem = self.problem
        rows = min(self.max_rows, self.max_numbers // problem.dim)
        n_pairs = max(rows // problem.steps // 2, 32)
        shape = [problem.steps, n_pairs, problem.noise.sources]
        noise = np.random.default_rng(0).standard_normal(shape)
        noise = np.concatenate([noise, -noise], axis=1)
        # `has_final_mean` says that the game really ends at the last step: its horizon is finite.
        has_terminal_cost = problem.ending.has_final_mean
        if has_terminal_cost:
            # That cost depends mostly on the sum of the noise. Giving the sum its exact variance
            # (moment matching) removes much of the small sample's error.
            noise /= noise.sum(axis=0).std(axis=0) / problem.steps**0.5
        return np.asarray(problem.increments(noise))

    def anchor(self, weights: Weights, epsilon: float) -> "Anchor":
        """Returns the `Anchor` of a round that began at `weights`. The latest one is kept."""
        latest = self._anchor
        if latest is None or latest.weights is not weights or latest.epsilon != epsilon:
            latest = self._anchor = Anchor(self, weights, epsilon)
        return latest

    def __call__(self, weights: Weights, anchor: "Anchor") -> Validation:
        """Simulates the population under the feedback with these `weights`, and measures it."""
        simulation = self.simulate(weights, anchor)
        sample = simulation.sample
        # The mean may go as far as it did under the anchor, plus what a typical control can add. A
        # control α adds B α to the drift, and so moves the mean by about horizon × |B| × |α|.
        # The intercept's `scale`, which is the typical size of its trained part, stands for |α|.
        typical_control = float(self.model.intercept.scale.numpy().max())
        control_reach = (
            self.problem.horizon * np.abs(self.problem.matrices.B).max() * typical_control
        )
        usual_distance = self._distance_from_start(anchor.sample) + control_reach
        with np.errstate(all="ignore"):
            spread_cost = self._spread_cost(simulation.gain)
            is_far = self._distance_from_start(sample) > self.blow_up_factor * usual_distance
            cost = Estimate.mean_of_antithetic_pairs(self.costs(sample), spread_cost)
            return Validation(cost, self._relative_change(simulation), sample, is_far)

    def _spread_cost(self, gain: Array) -> float:
        """Returns the cost of the players' spread about the mean, which only the gain affects.

        The gain rarely changes in training, so the last result is kept.
        """
        cached = self._gain_and_spread_cost
        if cached is None or not np.array_equal(cached[0], gain):
            gain_matrices = self.problem.full(gain)  # A multiple of I may be stored as a scalar.
            cost, _ = spread_terms(self.problem, gain_matrices)
            cached = self._gain_and_spread_cost = gain, cost
        return cached[1]

    def control_error(self, weights: Weights, epsilon: float, iteration: int) -> float:
        """Estimates the relative error of the control on fresh noise, as the final check does.

        The estimate is the size of a Newton step, for which the game is linearised. The `weights`
        end a round, and so are the next round's anchor. That round reuses the linearisation.
        """
        release_freed_memory()
        rng = np.random.default_rng([self.setup.config.seed, iteration, 1])
        linearisation = self.anchor(weights, epsilon).linearisation
        with self.model.using(weights), np.errstate(all="ignore"):
            return control_error(linearisation, self.model.policy(), rng)

    def _distance_from_start(self, sample: MeanPaths) -> float:
        return rms(sample.means - self.problem.initial.mean)

    def costs(self, sample: MeanPaths) -> Array:
        """Returns the cost `[paths]` of a player at the mean, or NaN if a formula fails.

        `Learner.explain_failure` decides later whether the game or the training is at fault.
        """
        try:
            return np.asarray(self.problem.mean_cost(*sample))
        except InputError:
            return np.full(sample.means.shape[1], np.nan)

    def _relative_change(self, simulation: _Simulation) -> float:
        """Divides the intercept's distance from the anchor's by the intercept's size.

        Both are root mean squares. An intercept is minus the control of a player in state 0, and 0
        may be far from the population. So the size is that of the control at a state called the
        origin. Newton's method trains a correction to an `affine_part` of H, and the origin is the
        mean about which that part is expanded at the first step. In fictitious play it is 0.
        """
        differences = simulation.intercepts - simulation.anchor_intercepts
        controls = simulation.sample.controls
        # Adding the zeros repeats the origin at every step.
        origins = self.model.affine_part.origin() + 0 * simulation.means[:-1, :1]
        controls_at_origin = control(simulation.gain, origins, simulation.intercepts)

        def change(block: slice) -> float:
            # An intercept that is tiny beside the whole control needs no small relative error. So
            # its size counts as at least a quarter of the control's.
            size = max(rms(controls_at_origin[..., block]), rms(controls[..., block]) / 4)
            return rms(differences[..., block]) / (size or np.inf)

        # Each block holds the controls of one population, or the prices.
        return float(np.max([change(block) for block in self.problem.control_blocks]))

    def simulate(self, weights: Weights, anchor: "Anchor") -> _Simulation:
        """Simulates the validation paths, at the level of noise of the `anchor`."""
        if self._uses_numpy:
            # NumPy raises at a drift that is not finite. TensorFlow then shows where the paths go.
            with contextlib.suppress(InputError), np.errstate(all="ignore"):
                return self._simulate_in_numpy(weights, anchor)
        increments = tf.constant(self.increments, self.model.dtype)
        noise_level = tf.constant(anchor.epsilon, self.model.dtype)
        tensors = self._compiled_simulation(weights, anchor.weights, increments, noise_level)
        return _Simulation(*(np.asarray(tensor, float) for tensor in tensors))

    def _simulate_in_numpy(self, weights: Weights, anchor: "Anchor") -> _Simulation:
        with self.model.using(weights):
            policy = self.model.policy()
        problem = self.problem.with_noise_level(
            anchor.epsilon
        )  # This sets the size of the common noise.
        means, intercepts, *_ = walk(problem, policy, self.increments)  # It is Euler's scheme.
        anchor_intercepts = np.array(
            [anchor.policy.intercept(step, means[step]) for step in range(problem.steps)]
        )
        gain = compact(policy.gain)  # A multiple of I becomes a scalar, which multiplies faster.
        return _Simulation(gain, means, intercepts, anchor_intercepts)

    def _simulate_in_tensorflow(
        self, weights: Weights, anchor: Weights, increments: Tensor, epsilon: Tensor
    ) -> tuple[Tensor, ...]:
        """Returns the fields of a `_Simulation` as tensors."""
        model = self.model
        with model.using(weights):
            gain = model.gains
            paths = simulate_population(self.setup, increments, epsilon)
        with model.using(anchor):
            anchor_intercepts = model.intercepts(paths.means[:-1], self.setup.steps)
        return gain, paths.means, paths.intercepts, anchor_intercepts


@dataclass(frozen=True)
class Anchor:
    """The feedback at the start of a round, and what is computed from it once for that round."""

    monitor: Monitor
    weights: Weights
    epsilon: float

    @cached_property
    def sample(self) -> MeanPaths:
        """The validation paths under this feedback."""
        return self.monitor.simulate(self.weights, self).sample

    @cached_property
    def linearisation(self) -> Linearisation:
        """The game linearised about those paths."""
        return Linearisation.of(self.monitor.riccati.with_noise_level(self.epsilon), self.sample)

    @cached_property
    def policy(self) -> Policy:
        """This feedback in NumPy. It is valid only if the intercept `evaluates_in_numpy`."""
        with self.monitor.model.using(self.weights):
            return self.monitor.model.policy()
