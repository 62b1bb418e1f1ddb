"""Draws of a game's noises and jumps over one step, for each player and for the means."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.quadratic.form import Form


class Shock(NamedTuple):
    on_mean: Array
    """`[paths, 1]`"""
    on_own: Array
    """`[paths, players]`"""


class Impulse(NamedTuple):
    """What one unit of a common noise does at time 0. In discrete time it shows a period later."""

    shift: Array
    """`[dim]`, added to the mean."""
    stretch: Array
    """`[dim, dim]`: this times a player's gap to the mean is added to that gap."""


def players_behind(form: Form) -> Array:
    """For each noise, how many draws of it move a mean: N, 1 if it is common, or else inf."""
    private = [x.players for x in form.populations for _ in range(x.noise_count)]
    return np.array(private + [1] * (len(form.jump_rates) - len(private)))


@dataclass(frozen=True)
class Shocks:
    """A `noise` is a place among the form's `jump_rates`, and a `shape` is `[paths, players]`."""

    form: Form
    rng: np.random.Generator

    @cached_property
    def players(self) -> Array:
        return players_behind(self.form)

    def raw(self, noise: int, rate: float, width: float, shape: tuple[int, ...]) -> Shock:
        """A Brownian increment, or a count of jumps. A crowd's adds nothing to its mean."""

        def draw(size: tuple[int, ...], players: float = 1) -> Array:
            if rate:
                return np.asarray(self.rng.poisson(rate * width * players, size) / players)
            return math.sqrt(width / players) * self.rng.standard_normal(size)

        players, (paths, drawn) = self.players[noise], shape
        if players == 1:
            both = draw((paths, 1))
            return Shock(both, both)
        own = draw(shape)
        if players == np.inf:
            return Shock(np.zeros([paths, 1]), own)
        if players <= drawn:
            return Shock(own[:, : int(players)].mean(1, keepdims=True), own)
        return Shock(draw((paths, 1), players), own)

    def standard(self, noise: int, rate: float, width: float, raw: Shock) -> Shock:
        """A `raw` shock with no mean, and with the variance `width` for one player."""
        if not rate:
            return raw
        expected = rate * width * (self.players[noise] < np.inf)
        return Shock((raw.on_mean - expected) / rate**0.5, (raw.on_own - rate * width) / rate**0.5)
