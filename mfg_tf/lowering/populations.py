"""The populations of a game written as equations: their sections, their sizes and what they see."""

import math
from typing import Any, NamedTuple

import numpy as np

from mfg_tf.base.cautions import caution
from mfg_tf.base.errors import InputError, bad_value
from mfg_tf.config.games import INFINITE, Equations, PopulationSection
from mfg_tf.config.python_values import as_whole
from mfg_tf.language.formulas import Formula, walk
from mfg_tf.lowering.entries import Reader
from mfg_tf.quadratic import rules
from mfg_tf.quadratic.pieces import Variables

_SHARED = ("initial", "dynamics", "objective")
"""The keys of a population that the game keeps too: for its factors, and for one planner of all."""


class Members(NamedTuple):
    """The variables of the population whose section is at `key`."""

    key: str
    states: Variables
    controls: Variables
    private_noises: Variables
    players: float
    is_team: bool


def population_sections(game: Equations) -> dict[str, Equations | PopulationSection]:
    """Each population's section, by its key. With no `populations`, that is `game` itself."""
    if not game.populations:
        return {"game": game}
    for key in PopulationSection.model_fields:
        if key not in _SHARED and key in game.model_fields_set:
            advice = "in a game with populations, each has its own; move it under one of them"
            raise bad_value(f"game.{key}", getattr(game, key), advice)
    for name, population in game.populations.items():
        if (
            game.objective == "social" != population.objective
            and "objective" in population.model_fields_set
        ):
            caution(
                f"game.objective: social is one planner for all, so {name} is not selfish; for "
                "teams beside selfish players, put objective: social in each team alone"
            )
        if not name.strip() or "." in name or not name.isprintable():
            raise InputError(f"game.populations: {name!r} must be a name with no dot in it")
    return {f"game.populations.{name}": population for name, population in game.populations.items()}


def player_count(key: str, value: Any, read: Reader) -> float:
    """The number of players of the section at `key`, which is infinite for a continuum."""
    if isinstance(value, str) and value == INFINITE:
        return math.inf
    is_word = value is None or isinstance(value, bool)
    count = np.zeros(1) if is_word else read.array(f"{key}.players", value)
    whole = as_whole(count.item()) if count.size == 1 else None
    if whole is None or whole < 1:
        raise bad_value(f"{key}.players", value, "must be a whole number from 1 up, or infinite")
    return float(whole)


def forbid_others(key: str, formula: Formula, own: Members, everyone: list[Members]) -> None:
    """Refuses a `formula` of the population `own` that depends on a single player of another."""
    others = {
        variable: members
        for members in everyone
        if members is not own
        for variable in (members.states | members.controls | members.private_noises).values()
    }
    nodes = list(walk(formula)) if others else []
    if stranger := next((node for node in nodes if node in others), None):
        owner = others[stranger]
        is_noise = stranger in owner.private_noises.values()
        rule = (
            rules.OWN_NOISE
            if is_noise
            else rules.OTHERS_BY_MOMENTS.format(stranger.name, owner.key)
        )
        culprit = next((node for node in nodes if stranger in node.parts), stranger)
        raise rules.refusal(key, culprit, f"reads {stranger.name}, of {owner.key}", rule)
