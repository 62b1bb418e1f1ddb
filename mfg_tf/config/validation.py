"""Checking plain data against the schema, with errors that name the key and the fix."""

import re
from typing import Any, TypeVar
from unicodedata import normalize

from pydantic import ValidationError

from mfg_tf.base.errors import InputError, bad_value, suggestion
from mfg_tf.config.games import (
    Equations,
    Game,
    Initial,
    PopulationSection,
    Regimes,
    declared_names,
    form_of,
)
from mfg_tf.config.schema import Config
from mfg_tf.config.sections import Section

S = TypeVar("S", bound=Section)

_NOT_IN_EQUATIONS = {
    "black_box": "a black box runs dx = α dt in its own way, so its game is written with dim",
    "dim": "a game with states is written as equations; give their sizes as states: {x: 3}",
    "sigma": "declare private_noises: [B], and write sigma * dB in the dynamics",
    "epsilon": "declare common_noises: [W], and write epsilon * dW in the dynamics",
    "drift": "in a game with states, write the drift under dynamics, as dx: drift * dt",
    "control_offset": "in a game with states, write it in running_cost",
}
_PAYS_FOR_CONTROL: dict[type[Section], str] = {
    Game: "the control costs ½ |α|²; for r/2 |α|², set drift.control to 1 / sqrt(r), which "
    "rescales α, or write the game as equations, with states in place of dim",
    Equations: "write it in running_cost, as r * u^2 / 2",
}
_OTHER_WORDS = {
    "T": "game.horizon", "steps": "time_steps", "n_steps": "time_steps", "num_steps": "time_steps",
    "dimension": "game.dim", "params": "game.parameters", "lr": "adam.learning_rate",
    "batch_size": "adam.batch", "final_cost": "game.terminal_cost",
    "reward": "game.running_reward", "utility": "game.running_reward",
    "payoff": "game.running_reward", "profit": "game.running_reward",
}  # fmt: skip
"""Keys that mean the same as one of ours, and are not spelt like it."""
_LAW = re.compile(
    r"[~∼ ]*(?:\\mathcal *\{?)?(n|normal|gauss(?:ian)?|u|unif(?:orm)?)\}? *([(\[]) *"
    r"(\[.{1,60}?\]|[^,]{1,60}?) *, *(.{1,60}?) *[)\]] *",
    re.IGNORECASE,
)


def validated(data: dict[str, Any]) -> Config:
    """The `Config` of plain `data`. Inner sections go first, so that errors have full keys."""
    game = data.get("game")
    if isinstance(game, dict) and form_of(game) is Equations:
        _validate_laws(game, ("game",), game)
        if game.get("regimes") is not None:
            game["regimes"] = _validate(Regimes, game["regimes"], ("game", "regimes"))
        populations = game.get("populations")
        if isinstance(populations, dict):
            for name, population in populations.items():
                path = ("game", "populations", name)
                _validate_laws(population, path, game)
                populations[name] = _validate(PopulationSection, population, path)
    elif isinstance(game, dict) and "initial" in game:
        _forbid_printed_law("game.initial", game["initial"], game)
        game["initial"] = _validate(Initial, game["initial"], ("game", "initial"))
    return _validate(Config, data, ())


def _validate_laws(section: Any, path: tuple[str, ...], game: dict[str, Any]) -> None:
    if isinstance(section, dict) and isinstance(section.get("initial"), dict):
        for name, law in section["initial"].items():
            _forbid_printed_law(".".join([*path, "initial", name]), law, game)
        section["initial"] |= {
            name: _validate(Initial, law, (*path, "initial", name))
            for name, law in section["initial"].items()
            if isinstance(law, dict)
        }


def _forbid_printed_law(key: str, law: Any, game: dict[str, Any]) -> None:
    """Refuses N(0, 4), since papers differ on whether 4 is the variance or standard deviation."""
    text = normalize("NFKC", law.replace("²", "^2")) if isinstance(law, str) else ""
    match = _LAW.fullmatch(text)
    if not match:
        return
    name, bracket, first, second = match.groups()
    if bracket == "[" and name in declared_names(game):  # An entry of a matrix.
        return
    if name[0] in "Uu":
        raise bad_value(key, law, f"write {{distribution: uniform, low: {first}, high: {second}}}")
    advice = f"write {{distribution: normal, mean: {first}, std: {second}}}"
    if root := re.fullmatch(r"(1)|([\w.]+) *(?:\^|\*\*) *2", second):
        advice = f"write {{distribution: normal, mean: {first}, std: {root[1] or root[2]}}}"
    else:
        advice += f" if {second} is the standard deviation, or covariance: {second} if the variance"
    raise bad_value(key, law, advice)


def _validate(section: type[S], data: Any, prefix: tuple[str, ...]) -> S:
    """Validates the `section` at the key `prefix`, and rewords pydantic's first error."""
    try:
        return section.model_validate(data)
    except ValidationError as failure:
        # A misspelt key is the likely cause of a missing one.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    form, path = form_of(data.get("game") if isinstance(data, dict) else None), list(prefix)
    owner: Any = section
    for part in map(str, error["loc"]):
        if not (isinstance(owner, type) and issubclass(owner, Section)):
            break
        path.append(part)
        fields = owner.model_fields
        owner = form if path == ["game"] else fields[part].annotation if part in fields else None
    key = ".".join(path)
    if error["type"] == "missing":
        raise InputError(f"{key} is missing; add it. {fields[path[-1]].description}")
    if error["type"] == "extra_forbidden":
        problem = _advice_on_key(path, list(fields), form, data)
    elif key == "chosen":
        problem = "only a run writes this; remove it"
    elif error["type"] == "model_type":
        problem = f"needs a mapping with keys among {', '.join(owner.model_fields)}"
    elif key == "continuation":
        problem = "write auto, true, false, or a list of values of epsilon above 0"
    else:
        problem = error["msg"].replace("Input should be", "must be").removeprefix("Value error, ")
    raise bad_value(key, error["input"], problem)


def _advice_on_key(path: list[str], siblings: list[str], form: type[Section], data: Any) -> str:
    """Where a misplaced key belongs, or else the nearest key of its own section."""
    *parents, name = path
    if parents[:-1] == ["game", "populations"] and name in Equations.model_fields:
        return f"all populations share it, so move it up to game.{name}"
    if parents == ["game", "regimes"]:
        return f"unknown key; {suggestion(name, siblings)}"
    if parents == ["game"]:
        if name in ("control_cost", "control_weight", "control_penalty"):
            return f"unknown key; {_PAYS_FOR_CONTROL[form]}"
        parameters = data["game"].get("parameters")
        if isinstance(parameters, dict) and name in parameters:
            return f"unknown key; did you mean 'game.parameters.{name}'?"
        if form is Equations and name in _NOT_IN_EQUATIONS:
            return _NOT_IN_EQUATIONS[name]
        if form is Game and name in Equations.model_fields:
            return "needs a game written as equations, which has states in place of dim"
    for parent, field in Config.model_fields.items():
        if name == parent:
            return f"unknown key; {name} belongs at the top level, with no indentation"
        if name in getattr(form if parent == "game" else field.annotation, "model_fields", ()):
            return f"unknown key; did you mean '{parent}.{name}'?"
    if name in _OTHER_WORDS:
        return f"unknown key; did you mean '{_OTHER_WORDS[name]}'?"
    return f"unknown key; {suggestion(name, siblings)}"
