"""The symbol table of a formula: the names that it may use, and why it may not use others."""

import math
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from mfg_tf.base.cautions import caution, refuse
from mfg_tf.base.errors import suggestion
from mfg_tf.language import notation
from mfg_tf.language.dates import Dates
from mfg_tf.language.formulas import Formula, constant
from mfg_tf.language.series import Timeline
from mfg_tf.language.syntax import Syntax

PI = replace(constant(math.pi), name="pi")
_SPELLINGS_OF_PI = ("pi", "π")
_VARIANTS = "ϐϑϕϖϰϱϵ"
"""Unicode takes these for β θ φ π κ ρ ε, but a paper may use both forms, for two things."""


@dataclass
class Scope:
    """The names that are `known` at some place in a config, and what is known of the others."""

    known: dict[str, Formula] = field(default_factory=lambda: dict.fromkeys(_SPELLINGS_OF_PI, PI))
    withheld: dict[str, str] = field(default_factory=dict)
    """Names that have a meaning elsewhere, each with the reason that it has none here."""
    deferred: dict[str, Callable[[], Formula]] = field(default_factory=dict)
    """Names whose formulas are made when they are first used."""
    operators: dict[str, Callable[[Formula], Formula]] = field(default_factory=dict)
    """E, Var and Std, whose argument may be in round or in square brackets."""
    dates: Dates | None = None
    """In discrete time, the reader of `x[t+1]` and the like."""
    player_counts: dict[Formula, str | None] = field(default_factory=dict)
    """For each state and control and its mean: the number of its players, as it was written, or
    None for a continuum. A major player's are left out."""
    advice: str = "add it to game.parameters"
    """What to do about a name that is not known."""
    has_equations: bool = False
    """Whether the game is written as equations, and not as matrices."""
    timeline: Timeline = field(default_factory=Timeline)
    """Builds lookups in data series, and checks them against the game's horizon."""
    used_names: set[str] = field(default_factory=set)
    """The names that have been looked up, here or in any copy."""
    syntax: dict[str, Syntax] = field(default_factory=dict)
    """The syntax tree of each text that has been parsed, here or in any copy."""

    def copy(self) -> "Scope":
        """Returns a scope whose `known` and `withheld` names can change apart from these."""
        return replace(self, known=self.known.copy(), withheld=self.withheld.copy())

    def define(self, name: str, formula: Formula, *, is_printed: bool = True) -> None:
        """Gives `formula` a name. It is printed as the first of its names that `is_printed`."""
        if is_printed:
            formula.name = formula.name or name
        self.known[name] = formula
        self.withheld.pop(name, None)

    def withhold(self, name: str, reason: str) -> None:
        """Makes any use of `name` an error, whose message gives the `reason`."""
        self.withheld[name] = reason
        self.known.pop(name, None)

    def is_declared(self, name: str) -> bool:
        """Whether the game has this name, even if it is withheld here. The built-in π is not."""
        return name in self.withheld or self.known.get(name, PI) is not PI

    @property
    def other_pi(self) -> str | None:
        """`pi` or `π`, if the game declares it as something that does not round to 3.14."""
        for name in filter(self.is_declared, _SPELLINGS_OF_PI):
            value = self.known[name].value if name in self.known else None
            if value is None or (value.round(2) != round(math.pi, 2)).any():
                return name
        return None

    def look_up(self, name: str) -> Formula:
        """Returns the formula of `name`, or raises a ValueError that says what to write instead."""
        if name in self.withheld:
            raise ValueError(f"{name} {self.withheld[name]}")
        if name in self.deferred and name not in self.known:
            self.define(name, self.deferred.pop(name)())
        if name not in self.known:
            name = self._in_another_form(name)
        self.used_names.add(name)
        return self.known[name]

    def _in_another_form(self, name: str) -> str:
        """Finds the known name that Unicode takes for the same, as it does μ for µ."""
        if name in self.operators:
            raise ValueError(f"{name} needs an argument; write {name}[x]")
        spelt = unicodedata.normalize("NFKC", name)
        alike = (known for known in self.known if unicodedata.normalize("NFKC", known) == spelt)
        other = next(alike, None)
        if other is None:
            hint = notation.advice_on_name(name, self.known, self.has_equations)
            names = [*self.known, *self.deferred, *self.operators]
            hint = hint or f"{self.advice}, or {suggestion(name, names)}"
            raise ValueError(f"unknown name {name!r}; {hint}")
        if _distinct_letters(name) == _distinct_letters(other):
            return other
        if self.is_declared(other):
            caution(f"{name} is read as {other}: if they are two things, {self.advice}")
        else:
            refuse(ValueError(f"unknown name {name!r}; {self.advice}, or for 3.14… write pi"))
        return other


def _distinct_letters(name: str) -> list[str]:
    """Lists the variant, raised and lowered letters of a name, as in ϖ and xᵢ."""
    return [
        letter for letter in name if letter in _VARIANTS or unicodedata.category(letter) == "Lm"
    ]
