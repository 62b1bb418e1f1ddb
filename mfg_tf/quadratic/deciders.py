"""The decision makers of a game, and how far each one moves the population's mean.

A player in a mean field game does not move the mean m. One of N players who changes their control
moves it by the share θ = 1/N of their own move. A team, a social planner and a major player move it
fully, so they have θ = 1.

This module also converts between an N-player game and its mean field limit.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.language.formulas import OWN
from mfg_tf.quadratic.form import Form


class Decider(NamedTuple):
    """Someone who minimises a cost: a representative player, a team or the planner."""

    keys: list[str]
    """The config keys of the populations whose costs they pay."""
    states: slice
    controls: slice
    mean_share: float
    """The θ in their choice of the mean control."""
    gain_share: float
    """The θ in their choice of the gain on x − m. It is 0 for a team, since its members' deviations
    from the mean add up to 0 and so move no mean."""


def deciders(form: Form) -> list[Decider]:
    """Returns the planner if there is one, and otherwise a decider for each population."""
    if form.objective == "social":
        keys = [population.key for population in form.populations]
        states, controls = (slice(0, block.stop) for block in form.blocks[-1])
        return [Decider(keys, states, controls, 1.0, 0.0)]
    everyone = []
    for population, (states, controls) in zip(form.populations, form.blocks, strict=True):
        if population.acts_jointly:
            everyone.append(Decider([population.key], states, controls, 1.0, 0.0))
        else:
            share = 1 / population.players
            everyone.append(Decider([population.key], states, controls, share, share))
    return everyone


def per_control(form: Form, values: Sequence[float]) -> Array:
    """Returns `[controls, 1]` with each population's value for its controls, and 0 for prices."""
    column = np.zeros([form.controls, 1])
    for value, (_, controls) in zip(values, form.blocks, strict=True):
        column[controls] = value
    return column


def has_n_player_version(form: Form) -> bool:
    """Whether the game has an infinite population, and could be solved with N players in its place.

    It could not if a private noise multiplies a player's own state or control. A player's value
    would then depend on every other player's state, and not only on their mean.
    """
    is_mean_field = any(population.players == math.inf for population in form.populations)
    motions = (motion for regime in form.in_regimes for motion in regime.motions.values())
    return is_mean_field and not (
        form.scaled_noises or any(motion.private_noise.reads & OWN for motion in motions)
    )


def n_player_version(form: Form, players: float) -> Form:
    """Returns the game with so many `players` in each population that has infinitely many."""
    populations = [
        population._replace(players=players) if population.players == math.inf else population
        for population in form.populations
    ]
    return replace(form, populations=populations, stationary=None)


def mean_field_limit(form: Form) -> Form | None:
    """Returns the game with infinitely many players in each finite population of two or more.

    It returns None if there is no such population. A major player stays as it is.
    """
    if not any(population.has_finitely_many_players for population in form.populations):
        return None
    populations = [
        population._replace(players=math.inf)
        if population.has_finitely_many_players
        else population
        for population in form.populations
    ]
    return replace(form, populations=populations, stationary=None)
