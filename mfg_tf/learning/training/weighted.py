"""Tilted fictitious play: one bank of noise, whose law is moved by Girsanov's weights."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import tensorflow as tf

from mfg_tf.base.arrays import Array, Tensor, apply, like, scaled
from mfg_tf.base.records import quantiles
from mfg_tf.euler.problem import control
from mfg_tf.learning.models.model import Weights
from mfg_tf.learning.training.players import draw_players
from mfg_tf.learning.training.replicas import Stream
from mfg_tf.learning.training.samplers import (
    Direct,
    Draw,
    Paths,
    Respond,
    Setup,
    Step,
    draw_increments,
)
from mfg_tf.learning.training.state import Proxies, State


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


def effective_size(weights: Array) -> float:
    """(Σw)² / Σw², at the step where it is least."""
    return float(
        np.min(weights.sum(axis=1, dtype=float) ** 2 / np.sum(weights**2, axis=1, dtype=float))
    )


class Weighted:
    """Algorithms 2 and 3. With no common noise it is plain fictitious play, Algorithm 4."""

    banks = 1
    noisy_from = 2
    """The first iteration whose m̄ carries the common noise. Before it, m̄ is constant."""
    degenerate_share = 0.01

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.problem, self.config, self.model, self.replicas, _ = setup
        self.scaling = self.config.averaging_rate if self.problem.epsilon else 1.0
        """ϖ, by which the player's state is scaled."""
        self.players = draw_players(self.problem, self.config, self.replicas, setup.bank_paths)
        self._log_weights = self.replicas.each(self.log_weights)
        self._view = self.replicas.each(self._local_view)
        self._update = self.replicas.each(self._local_update, xla=setup.compiles_dynamics)

    @cached_property
    def noise(self) -> Tensor:
        """The bank E √Δ ξ. It follows from the seed, so no checkpoint needs to hold it."""
        problem, paths = self.problem, self.replicas.share(self.setup.bank_paths)

        def draw(seed: Tensor) -> Tensor:
            increments = draw_increments(self.setup, seed, paths)  # E is fixed, and reads no mean.
            return problem.noise.shocks(None, None, increments, like(problem.epsilon, increments))

        # It must stay compiled: XLA's generator drew the banks of the runs that are saved.
        return self.replicas.each(draw)(self.replicas.seeds(self.config.seed, Stream.BANK))

    def first_proxies(self) -> Proxies:
        shape = [self.problem.steps + 1, self.setup.bank_size, self.problem.dim]
        zeros = np.zeros(shape, self.config.dtype)
        means = zeros + self.problem.initial.mean.astype(zeros.dtype)
        return Proxies(self.replicas.scatter(means), self.replicas.scatter(zeros[1:]))

    def iterate(
        self, state: State, epsilon: float, respond: Respond, girsanov: Array | None = None
    ) -> Step:
        """Weighs the bank, best responds to m̄, lets the population answer, and updates."""
        assert state.proxies is not None
        girsanov, n = (
            self.weights(state.proxies) if girsanov is None else girsanov,
            state.iteration + 1,
        )
        size, notes = effective_size(girsanov), []
        if size < self.degenerate_share * self.setup.bank_size:
            # The text has no figure of this iteration, so that it is shown only once.
            notes = [
                "warning: the weights are degenerate, since their effective sample size is under "
                f"{self.degenerate_share:.1%} of the paths; use sampling: direct"
            ]

        draw = self.draw(state.weights, state.proxies, girsanov, n)
        fit = respond([draw], 1)
        proxies, gap = self.update(fit.weights, state.proxies, n)

        ends = self.replicas.gather(draw.paths.means)[-1, :, 0]
        return Step(fit, proxies, 1, size, notes, gap, quantiles(ends, girsanov[0]))

    def usable(self, size: float) -> str:
        return f"{size:,.0f} effective paths of {self.setup.bank_size:,}"

    def log_densities(self, tilt: Tensor, noise: Tensor) -> Tensor:
        """Each step's term −(√Δ E⁻¹v · ξ + Δ |E⁻¹v|² / 2) of log w."""
        inverse = self.problem.noise.inverse
        if inverse is None:  # There is no noise, and no tilt.
            return 0 * tilt[..., 0]
        shift, shifted = (
            apply(inverse, tilt),
            apply(inverse, noise + scaled(self.problem.dt / 2, tilt)),
        )
        return -tf.reduce_sum(shift * shifted, axis=-1)

    def log_weights(self, tilt: Tensor, noise: Tensor) -> Tensor:
        return tf.reduce_sum(self.log_densities(tilt, noise), axis=0, keepdims=True)

    def weights(self, proxies: Proxies) -> Array:
        """Girsanov's weights on the whole bank, normalised to average 1."""
        logs = self.replicas.gather(self._log_weights(proxies.tilt, self.noise)).astype(float)
        with np.errstate(invalid="ignore"):
            weights = np.exp(logs - logs.max(axis=1, keepdims=True))
        return np.asarray(weights / weights.mean(axis=1, keepdims=True), self.config.dtype)

    def draw(self, weights: Weights, proxies: Proxies, girsanov: Array, iteration: int) -> Draw:
        noisy = tf.constant(float(iteration >= self.noisy_from), self.config.dtype)
        paths = self._view(weights, proxies, self.replicas.scatter(girsanov), self.noise, noisy)
        return Draw(paths, self.players, tf.constant(self.scaling, self.config.dtype))

    def _local_view(
        self, weights: Weights, proxies: Proxies, girsanov: Tensor, noise: Tensor, noisy: Tensor
    ) -> Paths:
        """`noisy` is 1 if m̄ carries the shocks, and 0 if it does not yet."""
        means, shocks = proxies.means, noise + scaled(self.problem.dt, proxies.tilt)
        with self.model.using(weights):
            intercepts = self.model.along(means[:-1])
            if not self.config.control_variate:
                return Paths(means, shocks, girsanov, intercepts, means[:1], intercepts[:1])
            mirrors = tf.concat([means[:1], means[1:] - 2 * noisy * shocks], axis=0)
            mirrored = self.model.along(mirrors[:-1])
        return Paths(means, shocks, girsanov, intercepts, mirrors, mirrored)

    def update(self, weights: Weights, proxies: Proxies, iteration: int) -> tuple[Proxies, float]:
        """The next proxies, and the root mean square of m − m̄ before the update."""
        share = averaging_weight(iteration, self.config.averaging_rate)
        proxies, gap = self._update(
            weights, proxies, self.noise, self.players, tf.constant(share, self.config.dtype)
        )
        return proxies, float(self.replicas.mean(gap)) ** 0.5

    def next_tilt(self, weights: Weights, proxies: Proxies) -> Tensor:
        """v = B H(m̄) − b(m̄), on the m̄ just trained against."""
        with self.model.using(weights):
            intercepts = self.model.along(proxies.means[:-1])
        return self.problem.tilt(intercepts, self.drift(proxies.means))

    def drift(self, means: Tensor) -> Tensor:
        """b along `means`. Under weights it does not read the mean control."""
        idle = tf.zeros([*means[:-1].shape[:2], self.problem.controls], means.dtype)
        return self.problem.couplings.drift(self.problem.times[:-1], means[:-1], idle)

    def drifted(self, weights: Weights, start: Tensor, drifts: Tensor, shocks: Tensor) -> Tensor:
        """The paths of m[k+1] = m + Δ ((A − B η) m + drift) + shock."""
        with self.model.using(weights):
            gains = self.model.gain(self.setup.steps)

        def step(means: Tensor, inputs: Any) -> Tensor:
            k, gain, drift, shock = inputs
            return self.problem.advance(k, means, control(gain, means, 0), drift) + shock

        inputs = (self.setup.steps, gains, drifts, shocks)
        return trajectory(step, inputs, start + tf.zeros_like(shocks[0]))

    def _local_update(
        self, weights: Weights, proxies: Proxies, noise: Tensor, players: Tensor, share: Tensor
    ) -> tuple[Proxies, Tensor]:
        tilt = self.next_tilt(weights, proxies)
        private = tf.reduce_mean(players, axis=2)  # What is left of the private noise in the mean.
        scaling = like(self.scaling, tilt)
        drifts, shocks = proxies.tilt - tilt / scaling, noise + private[1:] / scaling
        gap = self.drifted(weights, private[0], drifts, shocks) - proxies.means
        updated = Proxies(
            proxies.means + share * gap, tilt if self.problem.epsilon else proxies.tilt
        )
        return updated, tf.reduce_mean(tf.reduce_sum(gap**2, axis=-1))


class WeightedThenDirect:
    """`sampling: auto`: weights for as long as they are of use, and fresh paths after that."""

    useful_share = 0.3
    """`auto` goes direct when the effective sample is under this share of the bank, …"""
    useful_weight = 0.1
    """… or when π_n is under this, as m̄ then hardly moves and the bank has little more to teach."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self.weighted, self.direct = setup, Weighted(setup), Direct(setup)
        self.banks = self.direct.banks

    def first_proxies(self) -> Proxies | None:
        return self.weighted.first_proxies() if self.banks == 1 else None

    def iterate(self, state: State, epsilon: float, respond: Respond) -> Step:
        if state.proxies is None:
            return self.direct.iterate(state, epsilon, respond)
        girsanov = self.weighted.weights(state.proxies)
        size, rate = effective_size(girsanov), self.setup.config.averaging_rate
        if averaging_weight(state.iteration + 1, rate) < self.useful_weight:
            why = "the average has settled"
        elif not size >= self.useful_share * self.setup.bank_size:
            why = f"the weights leave {self.weighted.usable(size)}"
        else:
            return self.weighted.iterate(state, epsilon, respond, girsanov)
        step = self.direct.iterate(replace(state, proxies=None), epsilon, respond)
        return step._replace(notes=[f"going on with direct sampling: {why}"])
