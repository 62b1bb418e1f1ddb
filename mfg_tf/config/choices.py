"""Which method a config asks for, and the record of the settings that a run chose by itself.

A saved config holds every automatic choice, so that it reruns the same run. If the user edits its
game, those choices must be made again. So the config also lists them under `chosen`, with a digest
of what the user asked for, and they are dropped when that digest no longer matches.
"""

import hashlib
import json
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any, Literal

from mfg_tf.config.functions import UserFunction
from mfg_tf.config.schema import Adam, Choices, Config, Model, validated
from mfg_tf.config.sections import Section, flatten, given, put
from mfg_tf.config.writing import fingerprint


def with_choices(request: Config, resolved: Config) -> Config:
    """`resolved`, with a record of where it differs from what the user asked for."""
    asked = fingerprint(_as_asked(request))
    values = {key: value for key, value in fingerprint(resolved).items() if asked.get(key) != value}
    replaced = {key: asked[key] for key in values if key in asked}
    chosen = Choices(digest=_digest(asked), values=values, in_place_of=replaced)
    return resolved.model_copy(update={"chosen": chosen})


def without_stale_choices(config: Config, overridden: Collection[str]) -> Config:
    """The `config` as it is if its choices were made for it, and otherwise without them.

    A Python function may have changed under its name, so its game is always planned anew.
    """
    if config.chosen is None:
        return config
    asked = _as_asked(config, overridden)
    calls_python = any(isinstance(value, UserFunction) for value in flatten(given(config)).values())
    is_same = _digest(fingerprint(asked)) == config.chosen.digest and not calls_python
    return config if is_same else asked


def choices_beside(path: Path, data: dict[str, Any]) -> Choices | None:
    """The choices in a saved config of format 1, which has no record of them, from `run.json`."""
    try:
        asked = dict(json.loads(path.with_name("run.json").read_bytes())["request"])
        saved = fingerprint(validated(dict(data)))
    except (OSError, ValueError, KeyError, TypeError):
        return None
    values = {key: saved[key] for key in saved.keys() - asked.keys() if _is_automatic(key)}
    if "algorithm" in values:  # Format 1 knew one method, and named it by an algorithm.
        asked["method"] = "best_response"
    return Choices(digest=_digest(asked), values=values)


def _is_automatic(key: str) -> bool:
    section, _, name = key.rpartition(".")
    sections: dict[str, type[Section]] = {"": Config, "model": Model, "adam": Adam}
    fields = sections.get(section, Section).model_fields
    return name in fields and bool(fields[name].json_schema_extra)


def _as_asked(config: Config, overridden: Collection[str] = ()) -> Config:
    """The `config` without its choices, except those that the user has edited or overridden."""
    chosen = config.chosen
    if chosen is None:
        return config
    data, now = given(config), fingerprint(config)
    del data["chosen"]
    for key, value in chosen.values.items():
        is_users = any(f"{key}.".startswith(f"{override}.") for override in overridden)
        if key in now and now[key] == value and not is_users:
            put(data, key, chosen.in_place_of.get(key, "auto"))
            if key == "algorithm" and "method" not in now:
                data["method"] = "best_response"
    return validated(data)


def _digest(keys: dict[str, Any]) -> str:
    """A digest of what choices depend on: not the seed, nor which run there is to start from."""
    kept = {key: value for key, value in keys.items() if key not in ("seed", "start_from")}
    kept |= {"start_from": True} if keys.get("start_from") is not None else {}
    return hashlib.sha256(json.dumps(kept, sort_keys=True).encode()).hexdigest()[:16]


PAPER_SETTINGS = (
    "sampling", "averaging_rate", "estimator", "population", "players", "private_noise", "gain",
)  # fmt: skip
"""The keys that only fictitious play uses."""


def names_the_paper(keys: Iterable[str]) -> bool:
    """Whether one of these keys is an algorithm, a black box or a setting of fictitious play."""
    return not {"algorithm", "game.black_box", *PAPER_SETTINGS}.isdisjoint(keys)


def method_of(config: Config) -> Literal["newton", "best_response"]:
    """The method that `config` names, or else the one that its other keys imply."""
    if config.method:
        return config.method
    box = getattr(config.game, "black_box", None)
    has_box = box is not None and box is not False
    keys = config.model_fields_set - ({"sampling"} if config.sampling == "auto" else set())
    return "best_response" if has_box or names_the_paper(keys) else "newton"


def may_be_exact(config: Config) -> bool:
    """Whether the settings allow a solver that trains nothing. A user's network always trains."""
    return method_of(config) == "newton" and config.model.network is None
