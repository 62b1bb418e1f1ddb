"""From a path, a name, a dict or a config object, with overrides, to a validated `Config`."""

import os
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from mfg_tf.config import limits
from mfg_tf.config.distributions import samples_of
from mfg_tf.config.documents import parse_document
from mfg_tf.config.functions import UserFunction
from mfg_tf.config.games import as_in_one_population, is_name_table
from mfg_tf.config.methods import names_the_paper
from mfg_tf.config.schema import Config
from mfg_tf.config.sections import Section, given
from mfg_tf.config.tables import read_array
from mfg_tf.config.text import check_file, read_text
from mfg_tf.config.validation import validated
from mfg_tf.errors import InputError, bad_value, suggestion

Source: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | Config


def shipped_configs() -> dict[str, Path]:
    """The configs that come with the package, by name."""
    package = Path(__file__).parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    paths = sorted(folder.rglob("*.yaml"), key=lambda path: (len(path.parts), path))
    return {path.relative_to(folder).with_suffix("").as_posix(): path for path in paths}


def read_config(
    source: Source, overrides: Mapping[str, Any] | None = None, *, trusted: bool = True
) -> Config:
    """Reads `source`, then sets each dotted key of `overrides`.

    A file is relative to the config that names it, and in an override to the working directory.
    """
    folder = Path.cwd()
    if isinstance(source, str | os.PathLike):
        path = _find(os.fspath(source))
        check_file(path, limits.CONFIG_BYTES, "put large matrices in .npy or .csv files")
        source, folder = parse_document(read_text(path), str(path)), path.absolute().parent
    if not isinstance(source, Mapping | Config):
        raise bad_value("config", source, "needs the key game")
    data = _resolve(source, "", folder, trusted)
    if names_the_paper(overrides or {}) and data.get("method") == "newton":
        del data["method"]  # An override outranks the config, which may be one that a run saved.
    for key, value in (overrides or {}).items():
        *parents, last = key.split(".")
        section = data
        for parent in parents:
            section = section.setdefault(parent, {})
            if not isinstance(section, dict):
                raise bad_value(key, value, f"{parent} has no keys of its own; set it whole")
        section[last] = _resolve(value, key, Path.cwd(), trusted)
    return validated(data)


def parse_overrides(settings: Iterable[str]) -> dict[str, Any]:
    """Reads `KEY.PATH=VALUE` strings, whose values are YAML."""
    overrides = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals or not key.strip():
            raise InputError(f"{setting!r}: write KEY=VALUE, such as game.epsilon=0.5")
        overrides[key.strip()] = parse_document(text, key)
    return overrides


def _find(name: str) -> Path:
    path, shipped = Path(os.path.expanduser(name)), shipped_configs()
    if os.path.isfile(path):
        return path
    if name in shipped:
        return shipped[name]
    advice = "check the path" if path.suffix else suggestion(name, shipped)
    raise bad_value("config", name, f"neither a file nor a shipped config; {advice}")


def _locate(name: object, folder: Path) -> Path:
    """The file `name` as typed, or else with its slashes and accents spelt the other way."""
    typed = os.path.expanduser(str(name).strip())
    others = [unicodedata.normalize(form, typed.replace("\\", "/")) for form in ("NFC", "NFD")]
    paths = [folder / spelling for spelling in (typed, *others)]
    return next((path for path in paths if os.path.exists(path)), paths[0])


def _resolve(value: Any, key: str, folder: Path, trusted: bool) -> Any:
    """A copy of `value` with its files read, and its functions and distributions wrapped."""
    if isinstance(value, Section):
        value = given(value)
    if key == "start_from" and isinstance(value, str | os.PathLike):
        return os.path.abspath(_locate(os.fspath(value), folder))
    if key == "model.network":
        is_file = isinstance(value, Mapping) and set(value) == {"file"}
        return _locate(value["file"], folder) if is_file else value
    if isinstance(value, Mapping):
        if not is_name_table(key) and set(value) == {"file"}:
            return _read_file(value["file"], key, folder)
        if not is_name_table(key) and set(value) == {"python"}:
            name = str(value["python"]).replace(" ", "").replace(".py:", ":")
            if name.count(":") != 1:
                raise bad_value(f"{key}.python", name, "write module:function")
            return UserFunction(name, folder, trusted=trusted)
        prefix = f"{key}." if key else ""
        return {str(k): _resolve(v, f"{prefix}{k}", folder, trusted) for k, v in value.items()}
    if isinstance(value, list | tuple):
        return [_resolve(entry, key, folder, trusted) for entry in value]
    if as_in_one_population(key).startswith("game.initial") and _is_distribution(value, key):
        return {"distribution": "samples", "values": samples_of(key, value)}
    if callable(value):
        return UserFunction.wrap(value)
    if hasattr(value, "__array__"):
        array = np.array(value)
        return array if array.ndim and key.startswith("game.") else array.tolist()
    return value


def _is_distribution(value: Any, key: str) -> bool:
    """A table of pandas has `sample` too."""
    return hasattr(value, "sample") and (key == "game.initial" or not hasattr(value, "__array__"))


def _read_file(name: object, key: str, folder: Path) -> Any:
    path = _locate(name, folder)
    try:
        array = read_array(path)
    except (InputError, OSError) as error:
        raise InputError(f"{key}.file: {error}") from None
    # A text table cannot say that it is a vector or a number, so a parameter's shape is guessed.
    is_table = path.suffix.lower() != ".npy"
    array = array.squeeze() if is_table and key.startswith("game.parameters.") else array
    return array if array.ndim else float(array)
