"""The discount of a game written as equations, and the ways in which it is mistyped.

Continuous time has a rate ρ, under `discount`. Discrete time has a factor β, under
`discount_factor`. Papers also write β^t or exp(−ρ t) into the cost itself.
"""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.cautions import caution
from mfg_tf.config.games import Equations
from mfg_tf.errors import bad_value
from mfg_tf.language.formulas import TIME, Formula, walk
from mfg_tf.lowering.entries import Reader
from mfg_tf.lowering.timing import PRIME_IS_NO_DERIVATIVE, sample_values

FACTOR_NAMES, RATE_NAMES = ("beta", "β"), ("rho", "ρ")
"""What papers call the two."""
_LEAST_USUAL_FACTOR, _MOST_USUAL_RATE = 0.85, 0.15
"""Between these a number is common neither as a rate nor as a factor, and draws no warning."""


def discount_rate(game: Equations, read: Reader) -> float:
    """ρ, which in discrete time is −log β."""
    rate = read.size("game.discount", game.discount)
    factor = read.size("game.discount_factor", game.discount_factor)
    if not 0 < factor <= 1:
        raise bad_value(
            "game.discount_factor", game.discount_factor, "must be above 0, and at most 1"
        )
    if game.has_periods:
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
            "needs equations in periods, as x': …; with dx, in its place write "
            + discount_setting(game, game.discount_factor, factor)
        )
        raise bad_value("game.discount_factor", game.discount_factor, problem)
    is_called_beta = str(game.discount).strip() in FACTOR_NAMES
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
        return f"discount_factor: {text}" if game.has_periods else f"discount: -log({text})"
    return f"discount_factor: 1 / (1 + {text})" if game.has_periods else f"discount: {text}"


def forgotten_discount(game: Equations, name: str, value: Array) -> str | None:
    """The setting that makes a parameter the discount, if it looks like one and none is set."""
    if {"discount", "discount_factor"} & game.model_fields_set or value.size != 1:
        return None
    number = value.item()
    is_factor = name in (*FACTOR_NAMES, "discount_factor", "discount") and _is_factor(number)
    is_rate = name in (*RATE_NAMES, "discount") and 0 < number <= _MOST_USUAL_RATE
    return discount_setting(game, name, number) if (is_factor and number < 1) or is_rate else None


def advice_on_discounted_cost(
    game: Equations, cost: Formula, parameters: Mapping[str, Array]
) -> str | None:
    """If the whole `cost` shrinks geometrically in t, how to say so with the discount."""
    values = sample_values(cost, np.array([0.0, 1.0, 2.0, 3.5]))
    with np.errstate(all="ignore"):
        factor = values[1] / values[0]
        is_geometric = np.allclose(values / values[0], factor ** np.array([0, 1, 2, 3.5]))
    if not (is_geometric and 0 < factor < 1):
        return None
    weight = [node for node in walk(cost) if node.reads == {TIME} and node.quote][-1:]
    text = weight[0].name or weight[0].quote.text if weight and weight[0].quote else "its t"
    number = factor if game.has_periods else -math.log(factor)
    setting = f"{number:.12g}"
    for name, value in parameters.items():
        is_mentioned = re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text)
        if is_mentioned and value.size == 1 and math.isclose(value.item(), number):
            setting = name
    key = "discount_factor" if game.has_periods else "discount"
    return (
        f"a cost is discounted for you, and cannot depend on t when the horizon is infinite; take "
        f"{text} out of it, and write {key}: {setting}"
    )
