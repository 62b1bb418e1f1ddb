"""Finds slips: input that could be read literally, but probably means something else.

There are three kinds, in this order:

- time that is mistyped, such as x' for a derivative, where it means the next value;
- a discount that is mistyped. Continuous time has a rate ρ, under `discount`, and discrete time has
  a factor β, under `discount_factor`. Papers also write β^t or exp(−ρ t) into the cost itself;
- a name that nothing uses, which is often a misspelling, or a key that is indented too far.

A slip is refused if nobody would mean its literal reading, and otherwise draws a warning. The tests
are heuristics, on the names, the values and a few numerical samples of the formulas.

`refuse` raises its error except in a saved run, and `caution` warns. A section's `model_fields_set`
are the keys that the user has written in it. In this file a *factor* is a discount factor.
"""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.cautions import caution, refuse
from mfg_tf.base.errors import InputError, bad_value, nearest
from mfg_tf.config.games import Equations, Game, PopulationSection, next_value_of
from mfg_tf.config.labels import texts_in
from mfg_tf.config.schema import Config
from mfg_tf.language.algebra import Substitution
from mfg_tf.language.formulas import PYTHON, TIME, Formula, constant, walk
from mfg_tf.model.entries import Reader
from mfg_tf.model.game import Model, Variables

_PRIME_IS_NO_DERIVATIVE = "x' is the next value of x and not its derivative"
_PRIMES = "'′’"
_FACTOR_NAMES = ("beta", "β")
_LEAST_USUAL_FACTOR, _MOST_USUAL_RATE = 0.85, 0.15
"""Between these a number is common neither as a rate nor as a factor, and draws no warning."""
_DISCOUNTED_TWICE = (
    "the game's discount already weighs this cost by {0}, so it would be discounted twice; take "
    "{0} out of it"
)
_USUAL_SYMBOLS = {"N": "players", "σ": "sigma", "ε": "epsilon"}
"""What papers often call some keys of a game."""
_DISCOUNT_NAMES = ("beta", "β", "rho", "ρ", "r")
_HORIZON_NAMES = ("T", "horizon")


def check_one_kind_of_time(
    sections: Mapping[str, Equations | PopulationSection], coordinates: Variables
) -> None:
    """Refuses a game that has equations both in discrete and in continuous time."""
    keys = {
        f"{prefix}.dynamics.{key}": key
        for prefix, section in sections.items()
        for key in section.dynamics
    }
    discrete = [where for where, key in keys.items() if next_value_of(key)]
    continuous = [where for where, key in keys.items() if key[0] == "d" and key[1:] in coordinates]
    if discrete and continuous:
        raise InputError(
            f"{discrete[0]} is in discrete time, and {continuous[0]} in continuous time; write "
            "every equation as a next value, x': …, or every one as a change, dx: … * dt"
        )


def require_horizon(game: Equations) -> None:
    """Refuses a game in discrete time with no horizon, since the default of 1 is never meant."""
    if game.is_discrete_time and "horizon" not in game.model_fields_set:
        refuse(
            InputError(
                "game.horizon is missing, and a game in discrete time needs it; write horizon: "
                f"infinite, or the number of periods. It is in discrete time since "
                f"{_PRIME_IS_NO_DERIVATIVE}; for a derivative, write dx: (…) * dt"
            )
        )


def warn_of_derivatives(game: Equations, model: Model, variables: Variables) -> None:
    """Warns if the equations `x': …` look like differential equations.

    In discrete time some state nearly always carries over, so that its next value rises with its
    present one. In a differential equation that slope is usually 0 or negative. The `variables`
    stand for each state and factor, by name.
    """
    has_primes = all(motion.key[-1] in _PRIMES for motion in model.motions.values())
    # A discount factor or x[t+1] shows that discrete time is meant, and no user's code may be run.
    if "discount_factor" in game.model_fields_set or model.python_terms or not has_primes:
        return
    for name, motion in model.motions.items():
        state = variables[name]
        next_values = []
        for level in (0.25, 0.5):  # Two arbitrary values, at which a root or a log is defined.
            with_level = Substitution({state: constant(np.full(state.shape, level))})
            next_values.append(_sample_values(with_level(motion.right_side), np.zeros(1)))
        if not (np.diff(next_values, axis=0) <= 0).all():
            return
    first = next(iter(model.motions))
    caution(
        f"{_PRIME_IS_NO_DERIVATIVE}, and no state of this game carries over to the next period: "
        f"for a differential equation, write d{first}: (…) * dt; for discrete time, write "
        f"{first}[t+1] in place of {first}'"
    )


def _sample_values(formula: Formula, times: Array) -> Array:
    """Evaluates `formula` at some `times`, with every variable held at one arbitrary point."""
    variables = [node for node in walk(formula) if not node.parts and node.reads - {TIME}]
    rng = np.random.default_rng(0)
    point = {node: constant(rng.uniform(0.5, 1, node.shape)) for node in variables}
    try:
        with np.errstate(all="ignore"):
            values = Substitution(point)(formula).evaluate(times)
    except ValueError:  # It is not defined at that point.
        values = np.full([1, 1], np.nan)
    return np.broadcast_to(values, [len(times), 1, *formula.shape])[:, 0]


def discount_rate(game: Equations, reader: Reader) -> float:
    """Reads and checks the discount rate ρ, which in discrete time is −log β."""
    rate = reader.size("game.discount", game.discount)
    factor = reader.size("game.discount_factor", game.discount_factor)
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
    """In discrete time, refuses a rate, and warns of a factor that is as small as a rate."""
    if rate:
        problem = (
            "is a rate in continuous time, and discrete time takes the weight of the next period; "
            f"in its place write {_discount_setting(game, game.discount, rate)}"
        )
        if not _is_factor(rate):
            problem += f". If you meant continuous time, {_PRIME_IS_NO_DERIVATIVE}: write dx"
        raise bad_value("game.discount", game.discount, problem)
    if factor <= _MOST_USUAL_RATE:
        caution(
            f"game.discount_factor is the weight of the next period, and {factor:g} looks like a "
            f"rate: if it is one, write {_discount_setting(game, game.discount_factor, factor)}"
        )


def _check_continuous(game: Equations, rate: float, factor: float) -> None:
    """In continuous time, refuses a factor, and warns of a rate that looks like a factor."""
    if factor != 1:
        problem = (
            "needs equations in discrete time, as x': …; with dx, in its place write "
            + _discount_setting(game, game.discount_factor, factor)
        )
        raise bad_value("game.discount_factor", game.discount_factor, problem)
    is_called_beta = str(game.discount).strip() in _FACTOR_NAMES
    if _is_factor(rate) and rate < 1 and (is_called_beta or rate >= _LEAST_USUAL_FACTOR):
        caution(
            f"game.discount is a rate, as in exp(-rate * t), and {rate:g} looks like a factor: if "
            f"it is one, write {_discount_setting(game, game.discount, rate)}"
        )


def _is_factor(value: float) -> bool:
    """Whether a number is likelier to be a discount factor than a rate."""
    return 0.5 <= value <= 1


def _discount_setting(game: Equations, written: Any, value: float) -> str:
    """Returns the setting that discounts by `written`, whose `value` is a rate or a factor."""
    text = written.strip() if isinstance(written, str) else f"{value:g}"
    if _is_factor(value):
        return f"discount_factor: {text}" if game.is_discrete_time else f"discount: -log({text})"
    return f"discount_factor: 1 / (1 + {text})" if game.is_discrete_time else f"discount: {text}"


def _forgotten_discount(game: Equations, name: str, value: Array) -> str | None:
    """Returns the setting that makes a parameter the discount, if it looks like a missing one."""
    if _has_discount(game) or value.size != 1:
        return None
    number = value.item()
    # In discrete time, rho is more often the persistence of a shock.
    rate_names = ("discount",) if game.is_discrete_time else ("discount", "rho", "ρ")
    is_factor = name in (*_FACTOR_NAMES, "discount_factor", "discount") and _is_factor(number)
    is_rate = name in rate_names and 0 < number <= _MOST_USUAL_RATE
    return _discount_setting(game, name, number) if (is_factor and number < 1) or is_rate else None


def check_running_cost(
    game: Equations, key: str, written: Any, cost: Formula, reader: Reader, rate: float
) -> None:
    """Refuses a cost that carries its own discount, in a game whose discount is this `rate`.

    A weight such as exp(−ρ t) in the cost is refused if it repeats the game's discount, or if the
    horizon is infinite, where no formula may depend on t. Otherwise it is a valid way to discount.
    """
    if any(node.operation == PYTHON for node in walk(cost)):  # Reading runs none of a user's code.
        return
    # The cost is discounted if it falls geometrically in t. The last time is not a whole number, so
    # that a weight with a period of 1 does not pass for a geometric one.
    times = np.array([0, 1, 2, 3.5])
    values = _sample_values(cost, times)
    with np.errstate(all="ignore"):
        factor = values[1] / values[0]
        is_geometric = np.allclose(values / values[0], factor**times, atol=0)
    if not (is_geometric and 0 < factor < 1):
        return
    quotes = [node.quote for node in walk(cost) if node.reads == {TIME} and node.quote]
    weight = quotes[-1].text if quotes else "its weight in t"
    if math.isclose(-math.log(factor), rate):
        refuse(bad_value(key, written, _DISCOUNTED_TWICE.format(weight)))
    elif reader.horizon.is_infinite:
        total = factor * math.exp(-rate)
        setting = _setting_for(game, total, weight, reader.parameters)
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
    """Returns the setting for a discount `factor`, by a parameter in the `weight` if one fits."""
    number = factor if game.is_discrete_time else -math.log(factor)
    text = f"{number:.12g}"
    for name, value in parameters.items():
        is_mentioned = re.search(rf"(?<!\w){re.escape(name)}(?!\w)", weight)
        if is_mentioned and value.size == 1 and math.isclose(value.item(), number):
            text = name
    return f"discount_factor: {text}" if game.is_discrete_time else f"discount: {text}"


def check_terminal_cost(game: Equations, key: str, written: Any) -> None:
    """Refuses a terminal cost that repeats the game's discount, as β^T or exp(−ρ T)."""
    if not _has_discount(game):
        return
    discount = re.escape(
        str(game.discount_factor if game.is_discrete_time else game.discount).strip()
    )
    power = rf"(?<![\w.]){discount} *(\^|\*\*) *T\b"
    exponential = rf"exp\( *- *({discount} *\* *T|T *\* *{discount}) *\)"
    if weight := re.search(power if game.is_discrete_time else exponential, str(written)):
        refuse(bad_value(key, written, _DISCOUNTED_TWICE.format(weight[0])))


def check_unread(game: Game | Equations, reader: Reader) -> None:
    """Refuses a name that can only be meant as a key, and warns of the others that nothing reads.

    A definition may be there only for the results, so it draws a warning only if it is spelt like a
    key or like another name.
    """
    _check_horizon(game, reader)
    tables = {"parameters": game.parameters}
    if isinstance(game, Equations):
        tables["regimes.parameters"] = game.regimes.parameters if game.regimes else {}
        tables["definitions"] = game.definitions
    used = [name for table in tables.values() for name in table if name in reader.scope.used_names]
    for table, names in tables.items():
        for name in names:
            if name not in used:
                _check_name(game, reader, f"game.{table}.{name}", used)
    if isinstance(game, Equations):
        _warn_of_missing_discount(game, reader, used)
        if "players" in game.parameters and "players" not in _keys_given(game):
            fix = "add players: players to game, or for a continuum, players: infinite"
            refuse(InputError(f"game.parameters.players is set, and game.players is not; {fix}"))


def _check_horizon(game: Game | Equations, reader: Reader) -> None:
    """Checks a parameter that is named like the horizon, and differs from it.

    T may also be a tax or a temperature, but not in a game that gives no horizon.
    """
    end = reader.horizon.end
    for name in _HORIZON_NAMES:
        value = reader.parameters.get(name)
        if value is None or value.size != 1 or value == end:
            continue
        differs = f"game.parameters.{name} is {value.item():g}, but the horizon is {end:g}"
        if "horizon" not in game.model_fields_set:
            fix = f"add horizon: {name} to game, or if it is something else, give the horizon too"
            refuse(InputError(f"{differs}, since game.horizon is not set; {fix}"))
        elif name in reader.scope.used_names and not isinstance(game.horizon, str):
            fix = f"if it is meant as the horizon, write horizon: {name}, and if not, rename it"
            caution(f"{differs}: {fix}")


def _has_discount(game: Equations) -> bool:
    return not game.model_fields_set.isdisjoint({"discount", "discount_factor"})


def _keys_given(game: Game | Equations) -> set[str]:
    """Returns the keys that are set in the game, or in any of its populations."""
    sections = [game, *getattr(game, "populations", {}).values()]
    return {key for section in sections for key in section.model_fields_set}


def _check_name(game: Game | Equations, reader: Reader, key: str, used: list[str]) -> None:
    """Refuses or warns of the parameter or definition at `key`, which nothing uses."""
    name = key.rpartition(".")[2]
    is_definition = key.startswith("game.definitions.")
    game_keys = type(game).model_fields
    given = _keys_given(game)
    is_unset_game_key = name in game_keys and name not in given
    is_top_level_key = name in Config.model_fields and name not in given and not is_definition
    if is_unset_game_key or is_top_level_key:
        home = "game" if is_unset_game_key else "the top level"
        fix = "outdent it if you mean that key, and otherwise remove or rename it"
        refuse(InputError(f"{key} is never read, and {name} is a key of {home}; {fix}"))
        return
    advice = None if is_definition else "use it, or remove it"
    meant = nearest(name, game_keys) or (None if is_definition else _USUAL_SYMBOLS.get(name))
    if other := nearest(name, used):
        advice = f"did you mean {other}?"
    elif setting := _as_discount(game, reader, name):
        advice = f"if it is meant as game.{setting.partition(':')[0]}, write {setting}"
    elif meant in game_keys and meant not in given and (not is_definition or "_" in meant):
        # A definition may resemble a short key by chance, but hardly one such as running_cost.
        advice = f"if it is meant as game.{meant}, write {meant}: {name}"
    if advice:
        caution(f"{key} is never read: {advice}")


def _as_discount(game: Game | Equations, reader: Reader, name: str) -> str | None:
    """Returns the setting that would make the unread parameter `name` the game's discount."""
    value = reader.parameters.get(name)
    if not isinstance(game, Equations) or name not in _DISCOUNT_NAMES or value is None:
        return None
    if _has_discount(game) or value.size != 1:
        return None
    return _discount_setting(game, name, value.item())


def _warn_of_missing_discount(game: Equations, reader: Reader, used: list[str]) -> None:
    """Warns of a discount that formulas use, as r = 1 / β − 1 does, and the game lacks."""
    names_in_parameters = re.findall(r"\w+", " ".join(texts_in(game.parameters)))
    for name in used:
        setting = name in reader.parameters and _forgotten_discount(
            game, name, reader.parameters[name]
        )
        # A finite game often has no discount, and a beta or a rho that means something else.
        if setting and (reader.horizon.is_infinite or name in names_in_parameters):
            key, neutral = ("discount_factor", 1) if game.is_discrete_time else ("discount", 0)
            caution(
                f"the game has no discount, though it has the parameter {name}: if it is meant as "
                f"game.{key}, write {setting}; for no discount, write {key}: {neutral}"
            )
