"""Random increments of a game's Brownian noises and Poisson jumps over one time step.

Each noise gives an increment to every simulated player, and one to the population's mean. For a
common noise the two are the same. For a private noise of N players, the mean's increment is the
average of theirs, and it vanishes if N is infinite, by the law of large numbers.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.quadratic.form import Form


class Shock(NamedTuple):
    """The increments of one noise over one step."""

    on_mean: Array
    """The increment that moves the population's mean, as `[paths, 1]`."""
    on_players: Array
    """Each player's increment, as `[paths, players]`, or `[paths, 1]` if they all share it."""


class Impulse(NamedTuple):
    """The effect of one unit of a common noise at time 0, which starts an impulse response.

    In discrete time the effect appears one period later.
    """

    shift: Array
    """The vector `[dim]` that is added to the mean."""
    stretch: Array
    """This matrix `[dim, dim]`, times a player's gap to the mean, is added to that gap."""


def draws_per_mean(form: Form) -> Array:
    """Returns, for each noise, the number of independent draws that are averaged in a mean.

    For a private noise it is the number of players, which may be inf. For a common noise it is 1.
    """
    private = [
        population.players for population in form.populations for _ in range(population.noise_count)
    ]
    return np.array(private + [1] * (len(form.jump_rates) - len(private)))


@dataclass(frozen=True)
class ShockSampler:
    """Draws the increments of a game's noises.

    In its methods, `noise` is an index into the form's `jump_rates`, `rate` is that noise's jump
    intensity, or 0 if it is Brownian, and `width` is the length of the step.
    """

    form: Form
    rng: np.random.Generator

    @cached_property
    def players(self) -> Array:
        """The number of players whose independent draws of each noise are averaged in a mean."""
        return draws_per_mean(self.form)

    def draw(self, noise: int, rate: float, width: float, shape: tuple[int, ...]) -> Shock:
        """Draws Brownian increments or counts of jumps, for the `shape` `[paths, players]`.

        If all N players are simulated, they are the first N and the mean's increment is their
        average. Otherwise that average is drawn apart from the players' increments.
        """

        def average_increment(size: tuple[int, ...], players: float = 1) -> Array:
            if rate:
                return np.asarray(self.rng.poisson(rate * width * players, size) / players)
            return math.sqrt(width / players) * self.rng.standard_normal(size)

        players = self.players[noise]
        paths, simulated_players = shape
        if players == 1:
            common = average_increment((paths, 1))
            return Shock(common, common)
        private = average_increment(shape)
        if players == np.inf:
            return Shock(np.zeros([paths, 1]), private)
        if players <= simulated_players:
            return Shock(private[:, : int(players)].mean(1, keepdims=True), private)
        return Shock(average_increment((paths, 1), players), private)

    def standardised(self, noise: int, rate: float, width: float, shock: Shock) -> Shock:
        """Compensates and scales counts of jumps, to mean 0 and variance `width` for one player.

        Brownian increments are returned as they are.
        """
        if not rate:
            return shock
        expected = rate * width
        expected_on_mean = expected if self.players[noise] < np.inf else 0.0
        return Shock(
            (shock.on_mean - expected_on_mean) / rate**0.5,
            (shock.on_players - expected) / rate**0.5,
        )
