"""Which method a config asks for, and the record of the settings that a run chose by itself.

A user's config leaves many settings open, such as the number of time steps, and a run chooses them
for the game. The config that the run saves holds every such choice, so that it repeats the same
run. If the user then edits its game, the choices must be made again. So the saved config also lists
them under the key `chosen`, with a digest of what the user asked for, and they are dropped when
that digest no longer matches.

The *request* is the config as the user wrote it, and the *resolved* config has the choices too. The
`fingerprint` of either is a flat dict of the keys that it sets, under dotted names.
"""

import json
from collections.abc import Collection, Iterable
from typing import Any, Literal

from mfg_tf.config.functions import functions_of
from mfg_tf.config.schema import Choices, Config, validated
from mfg_tf.config.sections import given, put
from mfg_tf.config.text import sha256
from mfg_tf.config.writing import fingerprint

PAPER_SETTINGS = (
    "sampling", "averaging_rate", "estimator", "population", "players", "private_noise", "gain",
)  # fmt: skip
"""The keys that only fictitious play uses. A config calls that method `best_response`, and
docs/paper.md describes it."""


def method_of(config: Config) -> Literal["newton", "best_response"]:
    """The method that `config` names, or else the one that its other keys imply.

    A black box, which is a simulator that reveals only a player's total cost, implies fictitious
    play. So does any key that only fictitious play uses, except for `sampling: auto`.
    """
    if config.method:
        return config.method
    black_box = getattr(config.game, "black_box", None)
    has_black_box = black_box is not None and black_box is not False
    keys = config.model_fields_set - ({"sampling"} if config.sampling == "auto" else set())
    return "best_response" if has_black_box or implies_fictitious_play(keys) else "newton"


def implies_fictitious_play(keys: Iterable[str]) -> bool:
    """Whether any of these dotted keys has a meaning only under the method `best_response`."""
    return not {"algorithm", "game.black_box", *PAPER_SETTINGS}.isdisjoint(keys)


def may_be_exact(config: Config) -> bool:
    """Whether the settings allow a solver that trains nothing. A user's network always trains."""
    return method_of(config) == "newton" and config.model.network is None


def with_choices(request: Config, resolved: Config) -> Config:
    """Returns `resolved` with a record of where it differs from the user's `request`."""
    asked = fingerprint(_without_choices(request))
    values = {key: value for key, value in fingerprint(resolved).items() if asked.get(key) != value}
    replaced = {key: asked[key] for key in values if key in asked}
    chosen = Choices(digest=request_digest(asked), values=values, in_place_of=replaced)
    return resolved.model_copy(update={"chosen": chosen})


def without_stale_choices(config: Config, overridden: Collection[str]) -> Config:
    """Drops the recorded choices of `config`, unless they were made for this very config.

    A Python function may have changed under its name, so a game that has one always loses them.
    """
    if config.chosen is None:
        return config
    request = _without_choices(config, overridden)
    is_unchanged = request_digest(fingerprint(request)) == config.chosen.digest
    return config if is_unchanged and not functions_of(config) else request


def _without_choices(config: Config, overridden: Collection[str] = ()) -> Config:
    """Recovers what the user asked for, by undoing each recorded choice.

    A key stays as it is if the user has edited its value, or if it is under an `overridden` key.
    """
    chosen = config.chosen
    if chosen is None:
        return config
    data = given(config)
    del data["chosen"]
    settings = fingerprint(config)
    for key, value in chosen.values.items():
        is_overridden = any(f"{key}.".startswith(f"{override}.") for override in overridden)
        if key in settings and settings[key] == value and not is_overridden:
            put(data, key, chosen.in_place_of.get(key, "auto"))
            if key == "algorithm" and "method" not in settings:
                # Only the algorithm implied this method, which must not be lost along with it.
                data["method"] = "best_response"
    return validated(data)


def request_digest(settings: dict[str, Any]) -> str:
    """A digest of the parts of a fingerprint on which automatic choices depend.

    The choices depend on whether `start_from` names an earlier run as a warm start. They do not
    depend on which run it names, nor on the seed.
    """
    relevant = {key: value for key, value in settings.items() if key not in ("seed", "start_from")}
    if settings.get("start_from") is not None:
        relevant["start_from"] = True
    return sha256(json.dumps(relevant, sort_keys=True).encode())[:16]
