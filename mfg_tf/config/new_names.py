"""Overrides that would add a name to a game, as a mistyped `--set game.parameters.kapa=5` does."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

from mfg_tf.base.errors import bad_value, nearest, suggestion
from mfg_tf.config.games import DECLARATIONS, as_in_one_population
from mfg_tf.config.labels import texts_in

_TABLES = ("parameters", "regimes.parameters", "private_jumps", "common_jumps", "definitions")
"""The tables of a game in which a mistyped name would be accepted as a new entry."""
_BUILT_IN = ("T", "pi", "π")
_WORDS = ("objective", "distribution", "names")
"""The keys whose text is a choice or a label, and no formula."""


def new_names(data: dict[str, Any], keys: Iterable[str]) -> dict[str, list[str]]:
    """Those of the dotted `keys` that would add a name to a game, each with the names beside it."""
    found = {}
    for key in keys:
        table = key.rpartition(".")[0]
        if as_in_one_population(key).rpartition(".")[0].removeprefix("game.") in _TABLES:
            entries: Any = data
            for part in table.split("."):
                entries = entries.get(part) if isinstance(entries, dict) else None
            names = list(entries) if isinstance(entries, dict) else []
            if key.rpartition(".")[2] not in names:
                found[key] = names
    return found


def check_new_names(
    game: Any, added: Mapping[str, list[str]], overrides: Mapping[str, Any]
) -> None:
    """Refuses each of the `added` names, from `new_names`, that no formula of the `game` uses.

    A definition may be added for the results alone, unless it looks like a slip for another.
    """
    for key, others in added.items():
        table, _, name = key.rpartition(".")
        # The config's own T or pi is the built-in one, which a new parameter would hide.
        horizon = game.get("horizon") if isinstance(game, dict) else None
        formulas = texts_in([horizon, overrides]) if name in _BUILT_IN else _formulas_in(game)
        prefix = "d?" if table.endswith("jumps") else ""
        use = re.compile(rf"(?<!\w){prefix}{re.escape(_normal(name))}(?!\w)")
        if any(use.search(_normal(formula)) for formula in formulas):
            continue
        if table.endswith("definitions") and not nearest(name, others):
            continue
        advice = suggestion(name, others) if others else f"it has no {table}"
        if name in ("T", "horizon"):
            advice = "for the horizon, set game.horizon"
        problem = f"the game has no such name, and no formula would use it; {advice}"
        raise bad_value(key, overrides[key], problem)


def _formulas_in(section: Any) -> list[str]:
    if not isinstance(section, dict):
        return texts_in(section)
    found = []
    for key, value in section.items():
        if key in DECLARATIONS:  # Only a size, as in {x: n}, is a formula.
            entries = value if isinstance(value, list) else [value]
            found += texts_in([entry for entry in entries if isinstance(entry, dict)])
        elif key not in _WORDS:
            found += _formulas_in(value)
    return found


def _normal(text: str) -> str:
    """Without superscripts, and with one spelling of letters such as μ that have two."""
    return unicodedata.normalize("NFKC", re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻]", " ", text))
