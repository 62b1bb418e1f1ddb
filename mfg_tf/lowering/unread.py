"""Names that a config defines to no effect: slips, and keys that are indented too far."""

from mfg_tf.cautions import caution
from mfg_tf.config.games import Equations, Game
from mfg_tf.config.schema import Config
from mfg_tf.errors import nearest
from mfg_tf.lowering.entries import Reader

_LETTERS = {
    "T": "horizon", "N": "players", "rho": "discount", "ρ": "discount", "r": "discount",
    "beta": "discount_factor", "β": "discount_factor", "σ": "sigma", "ε": "epsilon",
}  # fmt: skip
"""What papers often call some keys of a game."""


def warn_of_unread(game: Game | Equations, read: Reader) -> None:
    """A definition may be there only for the results, so it needs some other sign of a slip."""
    tables = {"parameters": game.parameters}
    if isinstance(game, Equations):
        tables["regimes.parameters"] = game.regimes.parameters if game.regimes else {}
        tables["definitions"] = game.definitions
    used = [name for table in tables.values() for name in table if name in read.scope.read]
    for table, names in tables.items():
        for name in (name for name in names if name not in used):
            advice = _advice(name, game, used, is_parameter=table != "definitions")
            if advice or table != "definitions":
                caution(f"game.{table}.{name} is never read: {advice or 'use it, or remove it'}")
    for name in {"T", "horizon"}.intersection(used, read.parameters):
        value = read.parameters[name]
        if not isinstance(game.horizon, str) and value.size == 1 and value != read.horizon:
            caution(
                f"game.parameters.{name} is {value.item():g}, but the horizon is {read.horizon:g}: "
                f"if it is meant as the horizon, write horizon: {name}, and if not, rename it"
            )


def _advice(name: str, game: Game | Equations, used: list[str], is_parameter: bool) -> str | None:
    keys = type(game).model_fields
    if name in keys or name in Config.model_fields:
        home = "game" if name in keys else "the top level"
        return f"{name} is a key of {home}, so if you mean that key, outdent it"
    if other := nearest(name, used):
        return f"did you mean {other}?"
    key = nearest(name, keys) or (_LETTERS.get(name) if is_parameter else None)
    if key in keys and key not in game.model_fields_set and (is_parameter or "_" in key):
        return f"if it is meant as game.{key}, write {key}: {name}"
    return None
