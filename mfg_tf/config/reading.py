"""From a path, a name, a dict or a config object, with overrides, to a validated `Config`."""

import os
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

from mfg_tf.base.cautions import as_saved
from mfg_tf.base.errors import InputError, bad_value, nearest, suggestion
from mfg_tf.config import limits
from mfg_tf.config.choices import choices_beside, names_the_paper, without_stale_choices
from mfg_tf.config.documents import parse_document, parse_value
from mfg_tf.config.games import DECLARATIONS, as_in_one_population
from mfg_tf.config.labels import texts_in, without_labels
from mfg_tf.config.python_values import as_mapping
from mfg_tf.config.references import Resolver
from mfg_tf.config.schema import Config, validated
from mfg_tf.config.sections import put
from mfg_tf.config.text import check_file, read_text

Source: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | Config
_WHOLE_GAME = frozenset({"dim", "controls", "populations"})
"""Every game has one of these keys."""


def shipped_configs() -> dict[str, Path]:
    """The configs that come with the package, by name."""
    package = Path(__file__).parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    paths = sorted(folder.rglob("*.yaml"), key=lambda path: (len(path.parts), path))
    return {path.relative_to(folder).with_suffix("").as_posix(): path for path in paths}


def read_config(source: Source, overrides: Mapping[str, Any] | None = None) -> Config:
    """Reads `source`, then sets each dotted key of `overrides`.

    A file is relative to the config that names it, and in an override to the working directory.
    """
    path = _find(os.fspath(source)) if isinstance(source, str | os.PathLike) else None
    data, resolve = _read(path or source, trusted=True)
    if path and path.name == "config.yaml" and "chosen" not in data:
        chosen = choices_beside(path, data)
        data |= {"chosen": chosen} if chosen else {}
    overrides = {} if overrides is None else as_mapping(overrides)
    if not isinstance(overrides, Mapping) or not all(isinstance(key, str) for key in overrides):
        raise bad_value("overrides", overrides, 'give a dict, such as {"game.horizon": 2}')
    game = overrides.get("game")
    if isinstance(game, Mapping) and _WHOLE_GAME.isdisjoint(game):
        problem = 'would replace the whole game; write dotted keys, such as {"game.horizon": 2}'
        raise bad_value("the override of game", game, problem)
    resolve, added = replace(resolve, folder=Path.cwd()), new_names(data, overrides)
    if names_the_paper(overrides) and data.get("method") == "newton":
        del data["method"]  # An override outranks the config.
    for key, value in overrides.items():
        put(data, key, resolve(value, key))
    check_new_names(data.get("game"), added, overrides)
    config = without_stale_choices(validated(without_labels(data)), overrides)
    _check_limits(config)
    return config


def read_saved_config(path: Path, *, trusted: bool) -> Config:
    """A run's own config, just as it ran, whatever limits have been set since."""
    with as_saved():
        return validated(without_labels(_read(path, trusted)[0]))


def _read(source: Source, trusted: bool) -> tuple[dict[str, Any], Resolver]:
    folder = Path.cwd()
    if isinstance(source, Path):
        check_file(source, limits.CONFIG_BYTES, "put large matrices in .npy or .csv files")
        source, folder = parse_document(read_text(source), str(source)), source.absolute().parent
    source = as_mapping(source)
    if not isinstance(source, Mapping | Config):
        raise bad_value("config", source, "needs the key game")
    resolve = Resolver(folder, trusted, as_mapping(dict(source).get("game")))
    return resolve(source, ""), resolve


def _check_limits(config: Config) -> None:
    for key, value, limit in (
        ("game.dim", getattr(config.game, "dim", 1), limits.DIMENSION),
        ("time_steps", config.time_steps, limits.TIME_STEPS),
    ):
        if value > limit:
            raise bad_value(key, value, f"is over the limit of {limit:,}; lower it")


def parse_overrides(settings: Iterable[str]) -> dict[str, Any]:
    """Reads `KEY.PATH=VALUE` strings, whose values are YAML."""
    overrides = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals or not key.strip():
            raise InputError(f"{setting!r}: write KEY=VALUE, such as game.epsilon=0.5")
        overrides[key.strip()] = parse_value(text, key)
    return overrides


def _find(name: str) -> Path:
    path, shipped = Path(os.path.expanduser(name)), shipped_configs()
    if os.path.isfile(path):
        return path
    if name in shipped:
        return shipped[name]
    advice = "check the path" if path.suffix else suggestion(name, shipped)
    raise bad_value("config", name, f"neither a file nor a shipped config; {advice}")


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
