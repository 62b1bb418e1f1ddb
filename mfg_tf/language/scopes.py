"""The names that a formula may use."""

import unicodedata
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace

import numpy as np

from mfg_tf.errors import suggestion
from mfg_tf.language import hints
from mfg_tf.language.formulas import Formula, constant


def _built_in() -> dict[str, Formula]:
    return dict.fromkeys(("pi", "π"), replace(constant(np.pi), name="pi"))


@dataclass
class Scope:
    known: dict[str, Formula] = field(default_factory=_built_in)
    withheld: dict[str, str] = field(default_factory=dict)
    """Names that have a meaning elsewhere, each with the reason that it has none here."""
    deferred: dict[str, Callable[[], Formula]] = field(default_factory=dict)
    """Names whose formulas are made when they are first used."""
    operators: dict[str, Callable[[Formula], Formula]] = field(default_factory=dict)
    """Those such as E, whose argument is in round or square brackets."""
    dated: Callable[[str, Formula, int], Formula] | None = None
    """In periods: from a name, its formula and a k, to the meaning of name[t + k]."""
    advice: str = "add it to game.parameters"
    has_equations: bool = False
    """Such a game refuses ambiguous notation. One as matrices keeps its reading, and warns."""

    def copy(self) -> "Scope":
        return Scope(**{name: copy(value) for name, value in vars(self).items()})

    def define(self, name: str, formula: Formula) -> None:
        """A formula keeps the first name that it is given."""
        formula.name = formula.name or name
        self.known[name] = formula
        self.withheld.pop(name, None)

    def withhold(self, name: str, reason: str) -> None:
        self.withheld[name] = reason
        self.known.pop(name, None)

    def look_up(self, name: str) -> Formula:
        if name in self.known:
            return self.known[name]
        if name in self.withheld:
            raise ValueError(f"{name} {self.withheld[name]}")
        if name in self.deferred:
            self.define(name, self.deferred.pop(name)())
            return self.known[name]
        if name in self.operators:
            raise ValueError(f"{name} needs an argument; write {name}[x]")
        for other, formula in self.known.items():
            if unicodedata.normalize("NFKC", other) == unicodedata.normalize("NFKC", name):
                return formula
        if hint := hints.for_name(name, self.known, self.has_equations):
            raise ValueError(f"unknown name {name!r}; {hint}")
        advice = suggestion(name, [*self.known, *self.deferred])
        raise ValueError(f"unknown name {name!r}; {self.advice}, or {advice}")
