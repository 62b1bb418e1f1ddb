"""Names that a config defines to no effect: slips, and keys that are indented too far."""

import math
import re

from mfg_tf.base.cautions import caution, refuse
from mfg_tf.base.errors import InputError, nearest
from mfg_tf.config.games import Equations, Game
from mfg_tf.config.labels import texts_in
from mfg_tf.config.schema import Config
from mfg_tf.model.discounting import discount_setting, forgotten_discount
from mfg_tf.model.entries import Reader

_LETTERS = {"N": "players", "σ": "sigma", "ε": "epsilon"}
"""What papers often call some keys of a game."""
_DISCOUNTS = ("beta", "β", "rho", "ρ", "r")
_HORIZONS = ("T", "horizon")


def check_unread(game: Game | Equations, read: Reader) -> None:
    """Refuses a name that can only be meant as a key, and warns of the others that nothing reads.

    A definition may be there only for the results, so it is named only if it is spelt like a key or
    like another name.
    """
    _check_horizon(game, read)
    tables = {"parameters": game.parameters}
    if isinstance(game, Equations):
        tables["regimes.parameters"] = game.regimes.parameters if game.regimes else {}
        tables["definitions"] = game.definitions
    used = [name for table in tables.values() for name in table if name in read.scope.read]
    for table, names in tables.items():
        for name in names:
            if name not in used:
                _check_name(game, read, f"game.{table}.{name}", used)
    if isinstance(game, Equations):
        _warn_of_missing_discount(game, read, used)
        if "players" in game.parameters and "players" not in _keys_given(game):
            fix = "add players: players to game, or for a continuum, players: infinite"
            refuse(InputError(f"game.parameters.players is set, and game.players is not; {fix}"))


def _check_horizon(game: Game | Equations, read: Reader) -> None:
    """T may also be a tax or a temperature, but not in a game that gives no horizon."""
    for name in _HORIZONS:
        value = read.parameters.get(name)
        if value is None or value.size != 1 or value == read.horizon:
            continue
        differs = f"game.parameters.{name} is {value.item():g}, but the horizon is {read.horizon:g}"
        if "horizon" not in game.model_fields_set:
            fix = f"add horizon: {name} to game, or if it is something else, give the horizon too"
            refuse(InputError(f"{differs}, since game.horizon is not set; {fix}"))
        elif name in read.scope.read and not isinstance(game.horizon, str):
            fix = f"if it is meant as the horizon, write horizon: {name}, and if not, rename it"
            caution(f"{differs}: {fix}")


def _keys_given(game: Game | Equations) -> set[str]:
    """The keys that are set in the game, or in any of its populations."""
    sections = [game, *getattr(game, "populations", {}).values()]
    return {key for section in sections for key in section.model_fields_set}


def _check_name(game: Game | Equations, read: Reader, key: str, used: list[str]) -> None:
    """For the parameter or definition at `key`, which nothing reads."""
    name, is_definition = key.rpartition(".")[2], key.startswith("game.definitions.")
    game_keys, given = type(game).model_fields, _keys_given(game)
    is_unset_game_key = name in game_keys and name not in given
    if is_unset_game_key or (
        name in Config.model_fields and name not in given and not is_definition
    ):
        home = "game" if is_unset_game_key else "the top level"
        fix = "outdent it if you mean that key, and otherwise remove or rename it"
        refuse(InputError(f"{key} is never read, and {name} is a key of {home}; {fix}"))
        return
    advice = None if is_definition else "use it, or remove it"
    meant = nearest(name, game_keys) or (None if is_definition else _LETTERS.get(name))
    if other := nearest(name, used):
        advice = f"did you mean {other}?"
    elif setting := _as_discount(game, read, name):
        advice = f"if it is meant as game.{setting.partition(':')[0]}, write {setting}"
    elif meant in game_keys and meant not in given and (not is_definition or "_" in meant):
        advice = f"if it is meant as game.{meant}, write {meant}: {name}"
    if advice:
        caution(f"{key} is never read: {advice}")


def _as_discount(game: Game | Equations, read: Reader, name: str) -> str | None:
    """The setting that would make the unread parameter `name` the game's discount."""
    value = read.parameters.get(name)
    if not isinstance(game, Equations) or name not in _DISCOUNTS or value is None:
        return None
    is_open = not {"discount", "discount_factor"} & game.model_fields_set
    return discount_setting(game, name, value.item()) if is_open and value.size == 1 else None


def _warn_of_missing_discount(game: Equations, read: Reader, used: list[str]) -> None:
    """A discount that other formulas read, as r = 1 / β − 1 does, may still have been left out."""
    other_parameters = re.findall(r"\w+", " ".join(texts_in(game.parameters)))
    for name in used:
        setting = name in read.parameters and forgotten_discount(game, name, read.parameters[name])
        # A finite game often has no discount, and a beta or a rho that means something else.
        if setting and (read.horizon == math.inf or name in other_parameters):
            key, neutral = ("discount_factor", 1) if game.is_discrete_time else ("discount", 0)
            caution(
                f"the game has no discount, though it has the parameter {name}: if it is meant as "
                f"game.{key}, write {setting}; for no discount, write {key}: {neutral}"
            )
