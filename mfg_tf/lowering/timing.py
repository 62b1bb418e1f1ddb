"""The kind of time in a game written as equations: continuous or in periods, finite or for ever.

A period is one of Euler's steps with Δ = 1, so `x': f` is lowered as dx = (f − x) dt.
"""

import math
from collections.abc import Mapping

from mfg_tf.config import limits
from mfg_tf.config.games import Equations, Population, next_value_of
from mfg_tf.errors import InputError, bad_value
from mfg_tf.game.pieces import Variables
from mfg_tf.language.formulas import Formula
from mfg_tf.lowering.entries import Reader

WITHHELD_FOR_EVER = (
    "cannot be read when the horizon is infinite, since the equilibrium is stationary; for a "
    "trend or a season add a factor that follows it, or else give a finite horizon"
)
WITHHELD_IN_PERIODS = "has no meaning in periods; write the next value, as x': x + u + 0.1 * noise"


def check_one_kind(sections: Mapping[str, Equations | Population], coordinates: Variables) -> None:
    keys = [(f"{prefix}.dynamics.{k}", k) for prefix, one in sections.items() for k in one.dynamics]
    stepped = next((where for where, key in keys if next_value_of(key)), None)
    flowing = next((where for where, key in keys if key[0] == "d" and key[1:] in coordinates), None)
    if stepped and flowing:
        raise InputError(
            f"{stepped} is in periods, and {flowing} in continuous time; write every equation as "
            "a next value, x': …, or every one as a change, dx: … * dt"
        )


def discount_rate(game: Equations, read: Reader) -> float:
    """ρ, which in periods is −log β."""
    rate = read.size("game.discount", game.discount)
    factor = read.size("game.discount_factor", game.discount_factor)
    if not 0 < factor <= 1:
        raise bad_value(
            "game.discount_factor", game.discount_factor, "must be above 0, and at most 1"
        )
    if not game.has_periods and factor != 1:
        same = f"discount: {-math.log(factor):.6g}, the rate with that factor over a unit of time"
        problem = f"needs equations in periods, as x': …; with dx, write {same}"
        raise bad_value("game.discount_factor", game.discount_factor, problem)
    if game.has_periods and rate:
        problem = (
            "is a rate in continuous time; in periods write discount_factor, the weight β of the "
            f"next period: it is {1 / (1 + rate):.6g} if {rate:g} is the interest in one period"
        )
        raise bad_value("game.discount", game.discount, problem)
    return rate or abs(math.log(factor))


def checked_horizon(game: Equations, horizon: float) -> float:
    if not game.has_periods or horizon == math.inf:
        return horizon
    if abs(horizon - round(horizon)) > 1e-9 * horizon or horizon > limits.TIME_STEPS:
        problem = f"counts the periods, so it is a whole number up to {limits.TIME_STEPS:,}"
        raise bad_value("game.horizon", game.horizon, f"{problem}, or infinite")
    return float(round(horizon))


class Dates:
    """Reads x[t], and x[t+1] below the equation that gives it."""

    def __init__(self, noises: Variables) -> None:
        self.following: Variables = {}
        self._noises, self._first = noises, dict[str, int]()

    def __call__(self, name: str, now: Formula, lead: int) -> Formula:
        if name in self._noises and lead in (0, 1) and self._first.setdefault(name, lead) == lead:
            return now
        if lead == 0 and name not in self._noises:
            return now
        if lead == 1 and name in self.following:
            return self.following[name]
        if lead == 1 and name not in self._noises:
            raise ValueError(
                f"{name}[t+1] can be used only in the dynamics, below its own equation"
            )
        raise ValueError(
            f"{name} is read in another period; to keep a past value, add a state or factor for "
            f"it, as past_{name}': {name}"
        )
