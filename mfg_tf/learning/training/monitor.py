"""A quick look at the feedback after each iteration, always on the same small sample."""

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
from mfg_tf.learning.models.model import Weights
from mfg_tf.learning.training.programs import compiled
from mfg_tf.learning.training.samplers import Setup, play_model
from mfg_tf.newton.basins import in_every_basin
from mfg_tf.newton.linearisation import Linearisation
from mfg_tf.quadratic.terms import Policy
from mfg_tf.verdict.sampled import control_error


class Validation(NamedTuple):
    cost: Estimate
    change: float
    """How far the intercept is from the anchor's, as a fraction: the most for any population."""
    sample: MeanPaths
    is_blowing_up: bool


class _Played(NamedTuple):
    gain: Array
    origin: Array
    means: Array
    intercepts: Array
    anchor_intercepts: Array

    @property
    def sample(self) -> MeanPaths:
        with np.errstate(all="ignore"):
            return MeanPaths(self.means, control(self.gain, self.means[:-1], self.intercepts))


class Monitor:
    """Lets the population play the model under the real dynamics."""

    rows, numbers = 2**13, 2**19
    """Caps on the sample's steps × paths, and on that times the dimension."""
    numpy_steps = 64
    """For a small model on so few steps, compiling takes longer than a whole run does in NumPy."""
    blow_up = 100
    """A mean that goes this many times farther in one round will not be brought back by Adam."""
    standard_errors, median_deviations = 3, 10
    """A rise in the cost counts from so many standard errors. In those, no path's rise is over so
    many median deviations."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self.problem, self.model = setup, in_every_basin(setup.problem), setup.model
        self._compiled = compiled(self._play_in_tensorflow, xla=setup.compiles_dynamics)
        is_small = self.model.intercept.has_numpy and not setup.config.model.waves
        self._is_short = is_small and self.problem.steps <= self.numpy_steps
        self._spread: tuple[Array, float] | None = None
        self._anchor: tuple[Weights, float, MeanPaths] | None = None
        self._linear: Linearisation | None = None
        self._earlier: tuple[Weights, Policy] | None = None

    @cached_property
    def _increments(self) -> Array:
        problem = self.problem
        rows = min(self.rows, self.numbers // problem.dim)
        shape = [problem.steps, max(rows // problem.steps // 2, 32), problem.noise.sources]
        noise = np.random.default_rng(0).standard_normal(shape)
        noise = np.concatenate([noise, -noise], axis=1)
        if not problem.window:  # The end then has its exact variance.
            noise /= noise.sum(axis=0).std(axis=0) / problem.steps**0.5
        return np.asarray(problem.increments(noise))

    def __call__(self, weights: Weights, anchor: Weights, epsilon: float) -> Validation:
        played = self._play(weights, anchor, epsilon)
        gain, sample = played.gain, played.sample
        steering = self.problem.horizon * np.abs(self.problem.matrices.B).max()
        reach = self._excursion(self.sample(anchor, epsilon))
        reach += steering * float(self.model.intercept.scale.numpy().max())
        with np.errstate(all="ignore"):
            if self._spread is None or not np.array_equal(self._spread[0], gain):
                self._spread = gain, spread_terms(self.problem, self.problem.full(gain))[0]
            is_far = self._excursion(sample) > self.blow_up * reach
            cost = Estimate.of_pairs(self._costs(sample), self._spread[1])
            return Validation(cost, self._change(played), sample, is_far)

    def has_raised_cost(self, validation: Validation, anchor: Weights, epsilon: float) -> bool:
        """Whether the cost is above the anchor's, by more than this sample's noise."""
        with np.errstate(all="ignore"):
            before = self._costs(self.sample(anchor, epsilon))
            rises = (self._costs(validation.sample) - before).reshape(2, -1).mean(axis=0)
            return self._is_rise(rises, before)

    def gains_in_tails(self, weights: Weights, anchor: Weights, epsilon: float) -> bool:
        """Whether a larger sample denies that. Insurance raises the cost on nearly every path."""
        problem, costs = self.problem.at_level(epsilon), []
        if not epsilon:
            return False
        plain = draw_increments(problem, np.random.default_rng(1), 8 * self._increments.shape[1])
        with contextlib.suppress(InputError), np.errstate(all="ignore"):
            increments, shares = self.linearisation(anchor, epsilon).tails.reach(problem, plain)
            for one in (anchor, weights):
                with self.model.using(one):
                    means, _, controls, _ = walk(problem, self.model.policy(), increments)
                costs.append(shares * problem.mean_cost(means, controls))
            return not self._is_rise(costs[1] - costs[0], costs[0])
        return False

    def _is_rise(self, rises: Array, costs: Array) -> bool:
        """A few paths that go far astray must not hide behind the spread that they cause."""
        middle = np.median(rises)
        highest = middle + self.median_deviations * np.median(np.abs(rises - middle))
        noise = self.standard_errors * np.minimum(rises, highest).std() / np.sqrt(len(rises))
        return not rises.mean() <= noise + 1e-12 * np.abs(costs).mean()

    def sample(self, anchor: Weights, epsilon: float) -> MeanPaths:
        """The paths that the model played when the round began: the same object all round."""
        if self._anchor is None or self._anchor[0] is not anchor or self._anchor[1] != epsilon:
            self._anchor = anchor, epsilon, self._play(anchor, anchor, epsilon).sample
        return self._anchor[2]

    def linearisation(self, anchor: Weights, epsilon: float) -> Linearisation:
        """The game about that `sample`: the same object all round."""
        sample = self.sample(anchor, epsilon)
        if self._linear is None or self._linear.sample is not sample:
            self._linear = Linearisation.of(self._riccati.at_level(epsilon), sample)
        return self._linear

    def control_error(self, weights: Weights, epsilon: float, iteration: int) -> float:
        """The verdict's figure, on fresh noise, for a round that ends on `weights`.

        The next round begins with the same linearisation.
        """
        release_freed_memory()
        rng = np.random.default_rng([self.setup.config.seed, iteration, 1])
        linear = self.linearisation(weights, epsilon)
        with self.model.using(weights), np.errstate(all="ignore"):
            return control_error(linear, self.model.policy(), rng)

    @cached_property
    def _riccati(self) -> Riccati:
        return Riccati.of(self.problem)

    def _excursion(self, sample: MeanPaths) -> float:
        return rms(sample.means - self.problem.initial.mean)

    def _costs(self, sample: MeanPaths) -> Array:
        """NaN if a coupling fails. The learner decides whose fault that is."""
        try:
            return np.asarray(self.problem.mean_cost(*sample))
        except InputError:
            return np.full(sample.means.shape[1], np.nan)

    def _change(self, played: _Played) -> float:
        moves, controls = played.intercepts - played.anchor_intercepts, played.sample.controls
        at_origin = control(
            played.gain, played.origin + 0 * played.means[:-1, :1], played.intercepts
        )

        def change(block: slice) -> float:
            moved, size, whole = (rms(x[..., block]) for x in (moves, at_origin, controls))
            # An intercept that is tiny beside the control is not worth knowing to a small fraction.
            return moved / (max(size, whole / 4) or np.inf)

        return float(np.max([change(block) for block in self.problem.control_blocks]))

    def _play(self, weights: Weights, anchor: Weights, epsilon: float) -> _Played:
        if self._is_short:
            # NumPy stops at a drift that is not finite, and TensorFlow shows where the paths go.
            with contextlib.suppress(InputError), np.errstate(all="ignore"):
                return self._play_in_numpy(weights, anchor, epsilon)
        increments, level = (tf.constant(x, self.model.dtype) for x in (self._increments, epsilon))
        found = self._compiled(weights, anchor, increments, level)
        return _Played(*(np.asarray(one, float) for one in found))

    def _play_in_numpy(self, weights: Weights, anchor: Weights, epsilon: float) -> _Played:
        if self._earlier is None or self._earlier[0] is not anchor:
            with self.model.using(anchor):
                self._earlier = anchor, self.model.policy()
        with self.model.using(weights):
            policy, origin = self.model.policy(), np.asarray(self.model.backbone.origin())
        means, intercepts, *_ = walk(self.problem.at_level(epsilon), policy, self._increments)
        before = np.array([self._earlier[1].intercept(*pair) for pair in enumerate(means[:-1])])
        return _Played(compact(policy.gain), origin, means, intercepts, before)

    def _play_in_tensorflow(
        self, weights: Weights, anchor: Weights, increments: Tensor, epsilon: Tensor
    ) -> tuple[Tensor, ...]:
        model, steps = self.model, self.setup.steps
        with model.using(weights):
            gain, origin = model.gain(steps), model.backbone.origin() + 0 * epsilon
            paths = play_model(self.setup, increments, epsilon)
        with model.using(anchor):
            before = model.intercepts(paths.means[:-1], steps)
        return gain, origin, paths.means, paths.intercepts, before
