"""Reading a config: from a path, a shipped name, a dict or a `Config`, to a validated `Config`.

`read_config` takes these steps:

1. It parses a file's YAML or JSON into plain data.
2. It resolves what the data refers to, such as data files and Python functions.
3. It applies the overrides, whose keys are dotted paths such as `game.horizon`.
4. It turns labelled tables into arrays, and validates the result against the schema.
5. It drops the automatic choices of an earlier run, if they were made for another config.
"""

import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

from mfg_tf.base.cautions import as_saved
from mfg_tf.base.errors import InputError, bad_value, nearest, suggestion
from mfg_tf.config import limits
from mfg_tf.config.choices import implies_fictitious_play, without_stale_choices
from mfg_tf.config.documents import parse_document, parse_value
from mfg_tf.config.games import DECLARATIONS, as_in_one_population
from mfg_tf.config.labels import texts_in, without_labels
from mfg_tf.config.python_values import as_mapping
from mfg_tf.config.references import Resolver
from mfg_tf.config.schema import Config, validated
from mfg_tf.config.sections import put
from mfg_tf.config.text import check_file, read_text

Source: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | Config

_SIGNS_OF_WHOLE_GAME = frozenset({"dim", "controls", "populations"})
"""Every complete game has one of these keys."""
_OPEN_TABLES = ("parameters", "regimes.parameters", "private_jumps", "common_jumps", "definitions")
"""The tables of a game in which the schema would accept a mistyped name as a new entry."""
_BUILT_IN_NAMES = ("T", "pi", "π")
"""Formulas may use these names without declaring them. T is the horizon."""
_KEYS_WITHOUT_FORMULAS = ("objective", "distribution", "names")


def read_config(
    source: Source,
    overrides: Mapping[str, Any] | None = None,
    *,
    upgrade: Callable[[Path, dict[str, Any]], dict[str, Any]] | None = None,
) -> Config:
    """Reads `source`, sets each dotted key of `overrides`, and validates the result.

    A data file's path is relative to the config that names it, and in an override to the working
    directory. If the source is a file, `upgrade` gets its path and its data before any override,
    and may complete a config that an older release saved.
    """
    path = _find_file(os.fspath(source)) if isinstance(source, str | os.PathLike) else None
    data, resolver = _resolved_data(path or source, trusted=True)
    if path and upgrade:
        data = upgrade(path, data)
    overrides = _checked_overrides(overrides)
    _apply_overrides(data, overrides, replace(resolver, folder=Path.cwd()))
    config = without_stale_choices(validated(without_labels(data)), overrides)
    _check_limits(config)
    return config


def read_saved_config(path: Path, *, trusted: bool) -> Config:
    """Reads a run's own config just as it ran, whatever limits or refusals have been added since.

    Unless the run is `trusted`, its Python functions can never be imported.
    """
    with as_saved():
        data, _ = _resolved_data(path, trusted)
        return validated(without_labels(data))


def shipped_configs() -> dict[str, Path]:
    """The configs that come with the package, by name."""
    package = Path(__file__).parents[1]
    # An installed package contains the folder, and a source tree has it beside the package.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    paths = sorted(folder.rglob("*.yaml"), key=lambda path: (len(path.parts), path))
    return {path.relative_to(folder).with_suffix("").as_posix(): path for path in paths}


def parse_overrides(settings: Iterable[str]) -> dict[str, Any]:
    """Parses the `KEY.PATH=VALUE` strings of a command line, whose values are YAML."""
    overrides = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals or not key.strip():
            raise InputError(f"{setting!r}: write KEY=VALUE, such as game.epsilon=0.5")
        overrides[key.strip()] = parse_value(text, key)
    return overrides


def _find_file(name: str) -> Path:
    """The file at the path `name`, or else the shipped config of that name."""
    path = Path(os.path.expanduser(name))
    if os.path.isfile(path):
        return path
    shipped = shipped_configs()
    if name in shipped:
        return shipped[name]
    advice = "check the path" if path.suffix else suggestion(name, shipped)
    raise bad_value("config", name, f"neither a file nor a shipped config; {advice}")


def _resolved_data(source: Source, trusted: bool) -> tuple[dict[str, Any], Resolver]:
    """Returns `source` as nested dicts with its references resolved, and the resolver."""
    folder = Path.cwd()
    if isinstance(source, Path):
        check_file(source, limits.CONFIG_BYTES, "put large matrices in .npy or .csv files")
        folder = source.absolute().parent
        source = parse_document(read_text(source), str(source))
    source = as_mapping(source)
    if not isinstance(source, Mapping | Config):
        raise bad_value("config", source, "needs the key game")
    resolver = Resolver(folder, trusted, game=as_mapping(dict(source).get("game")))
    return resolver.resolve(source, ""), resolver


def _check_limits(config: Config) -> None:
    """Refuses a dimension or a number of time steps that is too large to be meant."""
    for key, value, limit in (
        ("game.dim", getattr(config.game, "dim", 1), limits.DIMENSION),
        ("time_steps", config.time_steps, limits.TIME_STEPS),
    ):
        if value > limit:
            raise bad_value(key, value, f"is over the limit of {limit:,}; lower it")


def _checked_overrides(overrides: Any) -> Mapping[str, Any]:
    """Returns `overrides` as a mapping, and refuses nested dicts given in place of dotted keys."""
    overrides = {} if overrides is None else as_mapping(overrides)
    if not isinstance(overrides, Mapping) or not all(isinstance(key, str) for key in overrides):
        raise bad_value("overrides", overrides, 'give a dict, such as {"game.horizon": 2}')
    game = overrides.get("game")
    if isinstance(game, Mapping) and _SIGNS_OF_WHOLE_GAME.isdisjoint(game):
        problem = 'would replace the whole game; write dotted keys, such as {"game.horizon": 2}'
        raise bad_value("the override of game", game, problem)
    return overrides


def _apply_overrides(
    data: dict[str, Any], overrides: Mapping[str, Any], resolver: Resolver
) -> None:
    """Sets each dotted key in `data`, and refuses a new name that looks like a typing mistake."""
    if implies_fictitious_play(overrides) and data.get("method") == "newton":
        # Overriding a key that only fictitious play uses outranks the config's choice of method.
        del data["method"]
    earlier_names = {
        key: _names_in_table(data, key.rpartition(".")[0])
        for key in overrides
        if as_in_one_population(key).rpartition(".")[0].removeprefix("game.") in _OPEN_TABLES
    }
    for key, value in overrides.items():
        put(data, key, resolver.resolve(value, key))
    # Another override may bring the formula that uses a new name, so all are applied first.
    for key, names in earlier_names.items():
        if key.rpartition(".")[2] not in names:
            _check_new_name(key, names, data.get("game"), overrides)


def _names_in_table(data: Any, table: str) -> list[str]:
    """The keys of the dict at the dotted path `table`. There are none if it is not a dict."""
    for part in table.split("."):
        data = data.get(part) if isinstance(data, dict) else None
    return list(data) if isinstance(data, dict) else []


def _check_new_name(key: str, siblings: list[str], game: Any, overrides: Mapping[str, Any]) -> None:
    """Refuses an override such as `game.parameters.kapa`, whose new name no formula would use.

    `siblings` are the names that the table had before the overrides. An unused new definition is
    allowed, since it appears in the results, unless it looks like a misspelling of a sibling.
    """
    table, _, name = key.rpartition(".")
    if name in _BUILT_IN_NAMES:
        # The config's own formulas meant the built-in name. So only the horizon and the overrides
        # can show that the new name is used.
        formulas = texts_in([game.get("horizon") if isinstance(game, dict) else None, overrides])
    else:
        formulas = _formulas_in(game)
    prefix = "d?" if table.endswith("jumps") else ""  # A Poisson process N is used as dN.
    use = re.compile(rf"(?<!\w){prefix}{re.escape(_normalised(name))}(?!\w)")
    if any(use.search(_normalised(formula)) for formula in formulas):
        return
    if table.endswith("definitions") and not nearest(name, siblings):
        return
    advice = suggestion(name, siblings) if siblings else f"it has no {table}"
    if name in ("T", "horizon"):
        advice = "for the horizon, set game.horizon"
    problem = f"the game has no such name, and no formula would use it; {advice}"
    raise bad_value(key, overrides[key], problem)


def _formulas_in(section: Any) -> list[str]:
    """Every string in a section of a game that may be a formula."""
    if not isinstance(section, dict):
        return texts_in(section)
    formulas = []
    for key, value in section.items():
        if key in DECLARATIONS:  # Only a size, as in {x: n}, is a formula.
            entries = value if isinstance(value, list) else [value]
            formulas += texts_in([entry for entry in entries if isinstance(entry, dict)])
        elif key not in _KEYS_WITHOUT_FORMULAS:
            formulas += _formulas_in(value)
    return formulas


def _normalised(text: str) -> str:
    """Removes superscripts, and gives one spelling to letters such as μ that have two."""
    return unicodedata.normalize("NFKC", re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻]", " ", text))
