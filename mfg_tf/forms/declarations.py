"""The names that a game written as equations declares, each as a variable of its formulas."""

from collections.abc import Iterator
from typing import Any

from mfg_tf.config import limits
from mfg_tf.config.games import DECLARATIONS, Equations, Initial
from mfg_tf.errors import InputError, bad_value, suggestion
from mfg_tf.forms.entries import Reader
from mfg_tf.game import initial
from mfg_tf.language.formulas import (
    COMMON_NOISE,
    CONTROLS,
    DT,
    MEAN_CONTROLS,
    MEANS,
    PRIVATE_NOISE,
    STATES,
    Formula,
    variable,
)

Variables = dict[str, Formula]
Sizes = list[tuple[str, Any]]
"""Names in order, each with its size as written, or None if it is a number."""

_RESERVED = ("t", "dt", "E", "Var", "Std")
_NOT_CONSTANT = "is not a parameter, and only parameters can be used here"


class Declarations:
    """The variables of each kind, by name and in order. A noise goes by its differential.

    In the population's mean m, the factors follow the states. Each of these `coordinates` must
    have an equation, and may have a start.
    """

    def __init__(self, game: Equations) -> None:
        sizes = {key: list(_sizes(f"game.{key}", getattr(game, key))) for key in DECLARATIONS}
        for key in ("states", "controls"):
            if not sizes[key]:
                raise bad_value(f"game.{key}", getattr(game, key), "name at least one")
        for key in ("private_noises", "common_noises"):
            sizes[key] = [(f"d{name}", size) for name, size in sizes[key]]
        self.owners = _owners(game, sizes)
        """The key that declares each name."""
        variables = [name for name in (*_RESERVED, *self.owners) if name not in game.parameters]
        self.read = Reader(game, dict.fromkeys(variables, _NOT_CONSTANT))

        def declare(key: str, source: str, label: str = "{}", start: int = 0) -> Variables:
            found = {}
            for name, size in sizes[key]:
                shape = () if size is None else (self._size(f"game.{key}", name, size),)
                found[name] = variable(label.format(name), source, shape, start)
                start += found[name].size
            if start > limits.DIMENSION:
                problem = f"makes {start:,} components, over the limit of {limits.DIMENSION:,}"
                raise bad_value(f"game.{key}", getattr(game, key), problem)
            return found

        self.states, self.controls = declare("states", STATES), declare("controls", CONTROLS)
        self.factors = declare("factors", MEANS, start=total_size(self.states))
        self.state_means = declare("states", MEANS, "E[{}]")
        self.control_means = declare("controls", MEAN_CONTROLS, "E[{}]")
        self.private_noises = declare("private_noises", PRIVATE_NOISE)
        self.common_noises = declare("common_noises", COMMON_NOISE)
        self.dt = variable("dt", DT)
        self.coordinates = self.states | self.factors
        self.dim = total_size(self.coordinates)
        self._check_equations(game)
        self.initial = self._initial_law(game)

    def _check_equations(self, game: Equations) -> None:
        wanted = {f"d{name}": name for name in self.coordinates}
        for key in game.dynamics:
            if key not in wanted:
                advice = f"declare it in game.states or game.factors, or {suggestion(key, wanted)}"
                if "[" in key:
                    advice = "give a vector one equation, or a list of one for each component"
                elif f"d{key}" in wanted:
                    advice = f"write its change, d{key}"
                raise InputError(f"game.dynamics.{key} is not d and a state or factor; {advice}")
        for key, name in wanted.items():
            if key not in game.dynamics:
                raise InputError(
                    f"game.dynamics: {name} has no equation, and each state and factor needs one; "
                    f"add {key}: drift * dt, or {key}: 0 if it stays put"
                )

    def _initial_law(self, game: Equations) -> initial.InitialLaw:
        laws = []
        for name, value in game.initial.items():
            if name not in self.coordinates:
                advice = suggestion(name, self.coordinates)
                if name in Initial.model_fields:
                    advice = f"put the law under a name, as {next(iter(self.states))}: {{…}}"
                raise bad_value(f"game.initial.{name}", value, f"not a state or factor; {advice}")
        for name, coordinate in self.coordinates.items():
            key, value = f"game.initial.{name}", game.initial.get(name, 0)
            if isinstance(value, Initial):
                laws.append(self.read.initial_law(key, value, coordinate.size))
            else:
                laws.append(initial.point(self.read.vector(key, value, coordinate.size)))
            if name in self.factors and laws[-1].covariance.any():
                raise InputError(f"{key}: all players share a factor, so give a value, not a law")
        return initial.product(laws)

    def _size(self, key: str, name: str, value: Any) -> int:
        size = self.read.size(f"{key}.{name}", value)
        if size < 1 or size % 1:
            raise bad_value(f"{key}.{name}", value, "a size must be a whole number, from 1 up")
        return int(size)


def total_size(variables: Variables) -> int:
    return sum(one.size for one in variables.values())


def _sizes(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    """From `x`, `x, v`, `[x, v]`, `{x: 3, v: 3}` or `[x, {v: 3}]`."""
    if isinstance(value, str):
        value = value.replace(",", " ").split()
    for entry in value if isinstance(value, list) else [] if value is None else [value]:
        for name, size in entry.items() if isinstance(entry, dict) else [(entry, None)]:
            if not isinstance(name, str) or not name.strip().isidentifier():
                problem = "list names of letters, digits and _, as [x, v], or sizes, as {x: 3}"
                raise bad_value(key, value, problem)
            yield name.strip(), size


def _owners(game: Equations, sizes: dict[str, Sizes]) -> dict[str, str]:
    """Refuses a name that is reserved, or has two meanings."""
    names = {key: [name for name, _ in pairs] for key, pairs in sizes.items()}
    names |= {"parameters": list(game.parameters), "definitions": list(game.definitions)}
    owners: dict[str, str] = {}
    for key, declared in names.items():
        for name in declared:
            if not name.isidentifier():
                raise InputError(f"game.{key}: {name!r} is not a name of letters, digits and _")
            if name in _RESERVED:
                reserved = ", ".join(_RESERVED)
                raise InputError(f"game.{key}: {name} is reserved, as are {reserved}; rename it")
            if other := owners.get(name):
                raise InputError(f"game.{key}: {name} is already in game.{other}; rename one")
            owners[name] = key
    for name in (*names["states"], *names["factors"]):
        if (key := owners.get(f"d{name}", "")).endswith("noises"):
            raise InputError(f"game.{key}: {name} is already in game.{owners[name]}; rename one")
    return owners
