"""The discount of a game written as equations, and the ways in which it is mistyped.

Continuous time has a rate ρ, under `discount`. Discrete time has a factor β, under
`discount_factor`. Papers also write β^t or exp(−ρ t) into the cost itself.
"""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.cautions import caution, refuse
from mfg_tf.base.errors import bad_value
from mfg_tf.config.games import Equations
from mfg_tf.language.formulas import TIME, Formula, walk
from mfg_tf.model.entries import Reader
from mfg_tf.model.timing import PRIME_IS_NO_DERIVATIVE, sample_values

_FACTOR_NAMES = ("beta", "β")
_LEAST_USUAL_FACTOR, _MOST_USUAL_RATE = 0.85, 0.15
"""Between these a number is common neither as a rate nor as a factor, and draws no warning."""
_DISCOUNTED_TWICE = (
    "the game's discount already weighs this cost by {0}, so it would be discounted twice; take "
    "{0} out of it"
)


def discount_rate(game: Equations, read: Reader) -> float:
    """ρ, which in discrete time is −log β."""
    rate = read.size("game.discount", game.discount)
    factor = read.size("game.discount_factor", game.discount_factor)
    if not 0 < factor <= 1:
        raise bad_value(
            "game.discount_factor", game.discount_factor, "must be above 0, and at most 1"
        )
    if game.is_discrete_time:
        _check_discrete(game, rate, factor)
    else:
        _check_continuous(game, rate, factor)
    return rate or abs(math.log(factor))


def _check_discrete(game: Equations, rate: float, factor: float) -> None:
    if rate:
        problem = (
            "is a rate in continuous time, and discrete time takes the weight of the next period; "
            f"in its place write {discount_setting(game, game.discount, rate)}"
        )
        if not _is_factor(rate):
            problem += f". If you meant continuous time, {PRIME_IS_NO_DERIVATIVE}: write dx"
        raise bad_value("game.discount", game.discount, problem)
    if factor <= _MOST_USUAL_RATE:
        caution(
            f"game.discount_factor is the weight of the next period, and {factor:g} looks like a "
            f"rate: if it is one, write {discount_setting(game, game.discount_factor, factor)}"
        )


def _check_continuous(game: Equations, rate: float, factor: float) -> None:
    if factor != 1:
        problem = (
            "needs equations in discrete time, as x': …; with dx, in its place write "
            + discount_setting(game, game.discount_factor, factor)
        )
        raise bad_value("game.discount_factor", game.discount_factor, problem)
    is_called_beta = str(game.discount).strip() in _FACTOR_NAMES
    if _is_factor(rate) and rate < 1 and (is_called_beta or rate >= _LEAST_USUAL_FACTOR):
        caution(
            f"game.discount is a rate, as in exp(-rate * t), and {rate:g} looks like a factor: if "
            f"it is one, write {discount_setting(game, game.discount, rate)}"
        )


def _is_factor(value: float) -> bool:
    return 0.5 <= value <= 1


def discount_setting(game: Equations, written: Any, value: float) -> str:
    """The line of a config that discounts by `written`, whose `value` may be a rate or a factor."""
    text = written.strip() if isinstance(written, str) else f"{value:g}"
    if _is_factor(value):
        return f"discount_factor: {text}" if game.is_discrete_time else f"discount: -log({text})"
    return f"discount_factor: 1 / (1 + {text})" if game.is_discrete_time else f"discount: {text}"


def forgotten_discount(game: Equations, name: str, value: Array) -> str | None:
    """The setting that makes a parameter the discount, if it looks like one and none is set."""
    if {"discount", "discount_factor"} & game.model_fields_set or value.size != 1:
        return None
    number = value.item()
    # In discrete time, rho is more often the persistence of a shock.
    rate_names = ("discount",) if game.is_discrete_time else ("discount", "rho", "ρ")
    is_factor = name in (*_FACTOR_NAMES, "discount_factor", "discount") and _is_factor(number)
    is_rate = name in rate_names and 0 < number <= _MOST_USUAL_RATE
    return discount_setting(game, name, number) if (is_factor and number < 1) or is_rate else None


def check_running_cost(
    game: Equations, key: str, written: Any, cost: Formula, read: Reader, rate: float
) -> None:
    """Refuses a cost that carries its own discount, in a game whose discount is this `rate`.

    That is a slip if the game's discount is the same one, and is not solved if the horizon is
    infinite. Otherwise it is a fair way to discount.
    """
    times = np.array([0, 1, 2, 3.5])
    values = sample_values(cost, times)
    with np.errstate(all="ignore"):
        factor = values[1] / values[0]
        is_geometric = np.allclose(values / values[0], factor**times, atol=0)
    if not (is_geometric and 0 < factor < 1):
        return
    quotes = [node.quote for node in walk(cost) if node.reads == {TIME} and node.quote]
    weight = quotes[-1].text if quotes else "its weight in t"
    if math.isclose(-math.log(factor), rate):
        refuse(bad_value(key, written, _DISCOUNTED_TWICE.format(weight)))
    elif read.horizon == math.inf:
        total = factor * math.exp(-rate)
        setting = _setting_for(game, total, weight, read.parameters)
        problem = (
            "a cost is discounted for you, and cannot depend on t when the horizon is infinite; "
            f"take {weight} out of it, and write {setting}"
        )
        if rate:
            problem += ", which includes the discount that the game already has"
        raise bad_value(key, written, problem)


def _setting_for(
    game: Equations, factor: float, weight: str, parameters: Mapping[str, Array]
) -> str:
    """The line of a config for a discount `factor`, by a parameter of the `weight` if one fits."""
    number = factor if game.is_discrete_time else -math.log(factor)
    text = f"{number:.12g}"
    for name, value in parameters.items():
        is_mentioned = re.search(rf"(?<!\w){re.escape(name)}(?!\w)", weight)
        if is_mentioned and value.size == 1 and math.isclose(value.item(), number):
            text = name
    return f"discount_factor: {text}" if game.is_discrete_time else f"discount: {text}"


def check_terminal_cost(game: Equations, key: str, written: Any) -> None:
    """Refuses a terminal cost that repeats the game's discount, as β^T or exp(−ρ T)."""
    if not {"discount", "discount_factor"} & game.model_fields_set:
        return
    discount = re.escape(
        str(game.discount_factor if game.is_discrete_time else game.discount).strip()
    )
    power = rf"(?<![\w.]){discount} *(\^|\*\*) *T\b"
    exponential = rf"exp\( *- *({discount} *\* *T|T *\* *{discount}) *\)"
    if weight := re.search(power if game.is_discrete_time else exponential, str(written)):
        refuse(bad_value(key, written, _DISCOUNTED_TWICE.format(weight[0])))
