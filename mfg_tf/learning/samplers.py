"""The paths of the mean against which a player best responds.

`Weighted` keeps one bank of noise and moves its law with Girsanov's weights. `Direct` samples
that law afresh. Both give `Paths`, so the losses cannot tell them apart.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from mfg_tf.arrays import Array, Tensor, like
from mfg_tf.config.schema import Config
from mfg_tf.feedback.model import Feedback, Weights
from mfg_tf.game.model import Problem, control
from mfg_tf.learning.replicas import Replicas, Stream, normal
from mfg_tf.learning.scouts import Restarts, place_scouts
from mfg_tf.planning.memory import bank_paths

_GUIDES = 32
"""The ordinary paths around which scouts are placed, …"""
_SCOUTING = 1.25
"""… within this many times the noise of the first stage."""


class Paths(NamedTuple):
    """Frozen paths, each tensor `[steps, paths, …]`, with what the last model says on them."""

    means: Tensor
    shocks: Tensor
    """ε √Δ ξ̃: the common noise, which is centred under `weights`."""
    weights: Tensor
    """`[1 or steps, paths]`, averaging 1 over all replicas."""
    intercepts: Tensor
    mirrors: Tensor
    """Each m[k+1] where the opposite of the last shock would have put it."""
    mirror_intercepts: Tensor


class Proxies(NamedTuple):
    """The state of tilted fictitious play: the mean m̄ and the tilt v, on the bank."""

    means: Tensor
    tilt: Tensor


def averaging_weight(iteration: int, rate: float) -> float:
    """π_n, the share of the newest answer in the average, for the rate ϖ.

    >>> averaging_weight(4, 1.0), averaging_weight(1, 2.0)
    (0.25, 1.0)
    """
    if rate == 1:
        return 1 / iteration
    return float(rate ** (1 - iteration) * (1 - 1 / rate) / (1 - rate**-iteration))


def trajectory(step: Callable[[Tensor, Any], Tensor], inputs: Any, start: Tensor) -> Tensor:
    """`start`, and then each state that `step(state, inputs[k])` leads to."""
    return tf.concat([start[None], tf.scan(step, inputs, start)], axis=0)


class Environment:
    """What the environments share: the bank's size, its noise, and its view of a model."""

    def __init__(
        self, problem: Problem, config: Config, model: Feedback, replicas: Replicas
    ) -> None:
        self.problem, self.config, self.model, self.replicas = problem, config, model, replicas
        self.shape = [problem.steps, replicas.share(bank_paths(config)), problem.dim]
        self.steps = np.arange(problem.steps, dtype=np.int32)

    def start(self, like_this: Tensor) -> Tensor:
        return like(self.problem.initial.mean, like_this) + tf.zeros_like(like_this)

    def shocks(self, seed: Tensor, epsilon: Tensor, paths: int = 0) -> Tensor:
        shape = [self.problem.steps, paths or self.shape[1], self.problem.dim]
        return epsilon * self.problem.dt**0.5 * normal(seed, shape, self.config.dtype)

    def paths(
        self, means: Tensor, shocks: Tensor, weights: Tensor, intercepts: Tensor, noisy: Tensor = 1
    ) -> Paths:
        if not self.config.control_variate:
            return Paths(means, shocks, weights, intercepts, means[:1], intercepts[:1])
        mirrors = tf.concat([means[:1], means[1:] - 2 * noisy * shocks], axis=0)
        mirrored = self.model.intercept.along(mirrors[:-1])
        return Paths(means, shocks, weights, intercepts, mirrors, mirrored)


class Direct(Environment):
    """The population plays the last feedback on fresh noise, which needs no Girsanov weights."""

    def __init__(
        self, problem: Problem, config: Config, model: Feedback, replicas: Replicas
    ) -> None:
        super().__init__(problem, config, model, replicas)
        self._sample = replicas.each(self._local_sample, xla=not problem.drift.is_python)

    def sample(self, weights: Weights, epsilon: float, iteration: int, bank: int) -> Paths:
        seeds = self.replicas.seeds(self.config.seed, Stream.FRESH, iteration, bank)
        paths: Paths = self._sample(weights, seeds, tf.constant(epsilon, self.config.dtype))
        return paths

    def play(self, shocks: Tensor, restarts: Restarts | None = None) -> tuple[Tensor, Tensor]:
        """The means and intercepts of a population that plays the model."""

        def arrive(k: Tensor, means: Tensor) -> Tensor:
            return (
                tf.where((restarts.steps == k)[:, None], restarts.points, means)
                if restarts
                else means
            )

        def step(last: tuple[Tensor, Tensor], inputs: Any) -> tuple[Tensor, Tensor]:
            (means, _), (k, gain, shock) = last, inputs
            intercepts = self.model.intercept(means[None], k[None])[0]
            moved = self.problem.advance_mean(k, means, control(gain, means, intercepts))
            return arrive(k + 1, moved + shock), tf.ensure_shape(intercepts, none.shape)

        start = arrive(0, self.start(shocks[0]))
        none = tf.zeros([shocks.shape[1], self.problem.controls], shocks.dtype)
        inputs = (self.steps, self.model.gain(self.steps), shocks)
        means, intercepts = tf.scan(step, inputs, (start, none))
        return tf.concat([start[None], means], axis=0), intercepts

    def _local_sample(self, weights: Weights, seed: Tensor, epsilon: Tensor) -> Paths:
        (steps, paths, _), stages = self.shape, self.config.continuation
        with self.model.using(weights):
            shocks, restarts = self.shocks(seed, epsilon), None
            if isinstance(stages, list) and stages:
                guides, _ = self.play(self.shocks(seed + 1, epsilon, _GUIDES))
                reach = _SCOUTING * stages[0]
                restarts = place_scouts(
                    self.problem, self.model.intercept, guides, paths, reach, epsilon, seed + 2
                )
            means, intercepts = self.play(shocks, restarts)
            weighing = restarts.weights(steps) if restarts else tf.ones([1, paths], shocks.dtype)
            return self.paths(means, shocks, weighing, intercepts)


class Weighted(Environment):
    """Tilted fictitious play on one bank of noise. With ε = 0 it is plain fictitious play."""

    noisy_from = 2
    """The first iteration whose m̄ carries the common noise. Before it, m̄ is constant."""

    def __init__(
        self, problem: Problem, config: Config, model: Feedback, replicas: Replicas
    ) -> None:
        super().__init__(problem, config, model, replicas)
        self.scaling = config.averaging_rate if problem.epsilon else 1.0
        """ϖ, by which the player's state is scaled."""
        self._log_weights = replicas.each(self.log_weights)
        self._view = replicas.each(self._local_view)
        self._update = replicas.each(self._local_update, xla=not problem.drift.is_python)

    @cached_property
    def noise(self) -> Tensor:
        """The bank ε √Δ ξ. It follows from the seed, so no checkpoint needs to hold it."""
        seeds = self.replicas.seeds(self.config.seed, Stream.BANK)
        return self.replicas.each(lambda seed: self.shocks(seed, self.problem.epsilon))(seeds)

    def first_proxies(self) -> Proxies:
        steps, paths, dim = self.shape
        zeros = np.zeros([steps + 1, paths * self.replicas.count, dim], self.config.dtype)
        means = zeros + self.problem.initial.mean.astype(zeros.dtype)
        return Proxies(self.replicas.scatter(means), self.replicas.scatter(zeros[1:]))

    def log_densities(self, tilt: Tensor, noise: Tensor) -> Tensor:
        """Each step's term −(√Δ v·ξ / ε + Δ |v|² / 2ε²) of log w."""
        exponent = tf.reduce_sum(tilt * (noise + self.problem.dt / 2 * tilt), axis=-1)
        return -exponent / (self.problem.epsilon**2 or 1)

    def log_weights(self, tilt: Tensor, noise: Tensor) -> Tensor:
        return tf.reduce_sum(self.log_densities(tilt, noise), axis=0, keepdims=True)

    def weights(self, proxies: Proxies) -> Array:
        """Girsanov's weights on the whole bank, normalised to average 1."""
        logs = self.replicas.gather(self._log_weights(proxies.tilt, self.noise)).astype(float)
        with np.errstate(invalid="ignore"):
            weights = np.exp(logs - logs.max(axis=1, keepdims=True))
        return np.asarray(weights / weights.mean(axis=1, keepdims=True), self.config.dtype)

    def view(self, weights: Weights, proxies: Proxies, girsanov: Array, iteration: int) -> Paths:
        noisy = tf.constant(float(iteration >= self.noisy_from), self.config.dtype)
        paths: Paths = self._view(
            weights, proxies, self.replicas.scatter(girsanov), self.noise, noisy
        )
        return paths

    def _local_view(
        self, weights: Weights, proxies: Proxies, girsanov: Tensor, noise: Tensor, noisy: Tensor
    ) -> Paths:
        with self.model.using(weights):
            intercepts = self.model.intercept.along(proxies.means[:-1])
            tilted = noise + self.problem.dt * proxies.tilt
            return self.paths(proxies.means, tilted, girsanov, intercepts, noisy)

    def update(
        self, weights: Weights, proxies: Proxies, players: Tensor, iteration: int
    ) -> tuple[Proxies, float]:
        """The next proxies, and the root mean square of m − m̄ before the update."""
        share = tf.constant(
            averaging_weight(iteration, self.config.averaging_rate), self.config.dtype
        )
        proxies, gap = self._update(weights, proxies, self.noise, players, share)
        return proxies, float(self.replicas.mean(gap)) ** 0.5

    def next_tilt(self, weights: Weights, proxies: Proxies) -> Tensor:
        """v = B H(m̄) − b(m̄), on the m̄ just trained against."""
        problem, frozen = self.problem, proxies.means[:-1]
        with self.model.using(weights):
            intercepts = self.model.intercept.along(frozen)
        return problem.tilt(intercepts, problem.drift(problem.times[:-1], frozen))

    def _local_update(
        self, weights: Weights, proxies: Proxies, noise: Tensor, players: Tensor, share: Tensor
    ) -> tuple[Proxies, Tensor]:
        problem, tilt = self.problem, self.next_tilt(weights, proxies)
        with self.model.using(weights):
            gain = self.model.gain(self.steps)
        private = tf.reduce_mean(players, axis=2)  # What is left of the private noise in the mean.

        def step(means: Tensor, inputs: Any) -> Tensor:
            gain, drift, shock = inputs
            return problem.advance(means, control(gain, means, 0), drift) + shock

        inputs = (gain, proxies.tilt - tilt / self.scaling, noise + private[1:] / self.scaling)
        gap = trajectory(step, inputs, private[0] + tf.zeros_like(noise[0])) - proxies.means
        updated = Proxies(proxies.means + share * gap, tilt if problem.epsilon else proxies.tilt)
        return updated, tf.reduce_mean(tf.reduce_sum(gap**2, axis=-1))


def effective_size(weights: Array) -> float:
    """(Σw)² / Σw², at the step where it is least."""
    return float(
        np.min(weights.sum(axis=1, dtype=float) ** 2 / np.sum(weights**2, axis=1, dtype=float))
    )
