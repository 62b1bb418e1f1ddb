"""From a path, a name, a dict or a config object, with overrides, to a validated `Config`."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

from mfg_tf.base.cautions import as_saved
from mfg_tf.base.errors import InputError, bad_value, suggestion
from mfg_tf.config import limits
from mfg_tf.config.choices import choices_beside, names_the_paper, without_stale_choices
from mfg_tf.config.documents import parse_document, parse_value
from mfg_tf.config.labels import without_labels
from mfg_tf.config.new_names import check_new_names, new_names
from mfg_tf.config.python_values import as_mapping
from mfg_tf.config.references import Resolver
from mfg_tf.config.schema import Config
from mfg_tf.config.sections import put
from mfg_tf.config.text import check_file, read_text
from mfg_tf.config.validation import validated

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
