"""Who decides what, in a game where some decide for more than a vanishing share of the players.

One of N players moves their population's mean by the share θ = 1/N of their own move. A team moves
it fully, and so does a major player, whose x is its m.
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
    """One player, a team or the planner: the keys and places of the populations it pays for."""

    keys: list[str]
    states: slice
    controls: slice
    on_mean: float
    """θ in its choice of the mean control, …"""
    on_gap: float
    """… and in that of the gain. A team's gaps add up to 0, so they move no mean."""


def deciders(form: Form) -> list[Decider]:
    if form.objective == "social":
        states, controls = (slice(0, one.stop) for one in form.blocks[-1])
        return [Decider([one.key for one in form.populations], states, controls, 1.0, 0.0)]
    return [
        Decider([one.key], *block, *((1.0, 0.0) if one.acts_as_one else (1 / one.players,) * 2))
        for one, block in zip(form.populations, form.blocks, strict=True)
    ]


def on_controls(form: Form, values: Sequence[float]) -> Array:
    """`[controls, 1]`, from a value for each population."""
    column = np.zeros([form.controls, 1])
    for value, (_, controls) in zip(values, form.blocks, strict=True):
        column[controls] = value
    return column


def has_finite_form(form: Form) -> bool:
    """Whether it has crowds, and they would still close on their means if they were finite."""
    has_crowd = any(one.players == math.inf for one in form.populations)
    motions = (one for regime in form.in_regimes for one in regime.motions.values())
    return has_crowd and not (
        form.scaled_noises or any(x.private_noise.reads & OWN for x in motions)
    )


def with_crowds_of(form: Form, players: float) -> Form:
    """With so many `players` in each population that has infinitely many."""
    each = (x._replace(players=players) if x.players == math.inf else x for x in form.populations)
    return replace(form, populations=list(each), stationary=None)


def mean_field_limit(form: Form) -> Form | None:
    """With infinitely many players wherever there are several, if there are."""
    if not any(one.is_few for one in form.populations):
        return None
    each = (one._replace(players=math.inf) if one.is_few else one for one in form.populations)
    return replace(form, populations=list(each), stationary=None)
