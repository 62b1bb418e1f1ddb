"""The names that a game written as equations declares, each as a variable of its formulas.

This is the symbol table of the game. It gives each state, control, factor, price and noise its
shape, its position in the stacked vectors, and its population. A *factor* is a state that all
players share. It also checks that each state and factor has one equation, and reads their
initial values. A `prefix` is the dotted key of a section of the config, such as `game`.
"""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

from mfg_tf.base.cautions import caution
from mfg_tf.base.errors import InputError, bad_value, suggestion
from mfg_tf.config import limits
from mfg_tf.config.games import (
    DECLARATIONS,
    Equations,
    Initial,
    PopulationSection,
    has_reward,
    names_in,
    next_value_of,
)
from mfg_tf.config.python_values import as_whole
from mfg_tf.config.text import is_name
from mfg_tf.language.formulas import (
    COMMON_NOISE,
    CONTROLS,
    DT,
    MEAN_CONTROLS,
    MEANS,
    OWN,
    PRIVATE_NOISE,
    STATES,
    Formula,
    variable,
    walk,
)
from mfg_tf.language.syntax import Syntax
from mfg_tf.model import initial, rules
from mfg_tf.model.entries import Reader
from mfg_tf.model.game import Names, Population, Symbols, Variables, places_of, total_size
from mfg_tf.model.regimes import SWITCHED
from mfg_tf.model.slips import check_one_kind_of_time

Sections = Mapping[str, Equations | PopulationSection]
"""Sections of the config, by their dotted keys."""
Sizes = list[tuple[str, str, Any]]
"""Names in order: the key that declares one, the name, and its size as written, or None."""

_RESERVED = ("t", "dt", "E", "Var", "Std")
_SHARED = ("initial", "dynamics", "objective")
"""The keys of a population that the game keeps too: for its factors, and for one planner of all."""
_MOST_SPELT_LAG = 10
"""Advice leaves a longer lag as it was written, since its name would repeat `past_` too often."""
_NOT_CONSTANT = "is not a parameter, and only parameters can be used here"


class Declarations:
    """The game's variables of each kind, by name and in the order declared.

    A noise W is listed as formulas write it: `dW` in continuous time, and `W` in discrete time.

    Several populations are stacked into one representative player, who has the states and controls
    of them all. The mean m has the means of the states, and then the factors. Each of these
    `coordinates` must have an equation, and may have an initial value, in the section that declares
    it. Likewise the mean control has the means of the controls, and then the prices.
    """

    def __init__(self, game: Equations, syntax: Mapping[str, Syntax]) -> None:
        population_sections = _population_sections(game)
        self.sections = {"game": game} | population_sections
        self.is_discrete_time = game.is_discrete_time
        # `jumps` has the config's key and the rate of each jump, which is also among the noises.
        sizes, self.jumps = _declared_sizes(game, self.sections, population_sections)
        if not sizes["states"] + sizes["factors"]:
            key = f"{next(iter(population_sections))}.states"
            raise InputError(f"{key}: name at least one, or else one of game.factors")
        self.owners = _owners(game, sizes)
        """The key that declares each name."""
        # The reader evaluates constants, so it refuses every name that is not a parameter.
        variables = [name for name in (*_RESERVED, *self.owners) if name not in game.parameters]
        switched = dict.fromkeys(game.regimes.parameters if game.regimes else (), SWITCHED)
        self.reader = Reader(game, dict.fromkeys(variables, _NOT_CONSTANT) | switched, syntax)

        def declare(kind: str, source: str, label: str = "{}", start: int = 0) -> Variables:
            """Makes the variables of one `kind`, as slices of the vector `source` from `start`."""
            symbols = {}
            for key, name, size in sizes[kind]:
                shape = () if size is None else (self.size(f"{key}.{name}", size),)
                symbols[name] = variable(label.format(name), source, shape, start)
                start += symbols[name].size
                if start > limits.DIMENSION:
                    limit = f"the limit of {limits.DIMENSION:,}"
                    raise InputError(f"{key}: {name} makes {start:,} components, over {limit}")
            return symbols

        self.states = declare("states", STATES)
        self.controls = declare("controls", CONTROLS)
        self.factors = declare("factors", MEANS, start=total_size(self.states))
        self.state_means = declare("states", MEANS, "E[{}]")
        self.control_means = declare("controls", MEAN_CONTROLS, "E[{}]")
        self.prices = declare("prices", MEAN_CONTROLS, start=total_size(self.controls))
        self.private_noises = declare("private_noises", PRIVATE_NOISE)
        self.common_noises = declare("common_noises", COMMON_NOISE)
        self.symbols = Symbols(*(getattr(self, kind) for kind in Symbols._fields))
        self.dt = variable("dt", DT)
        self.coordinates = self.symbols.coordinates
        self.noises = self.private_noises | self.common_noises
        self.populations: list[Population[Any]] = [
            Population(
                name=key.partition("populations.")[2],
                key=key,
                states=self._declared_in(key, self.states),
                controls=self._declared_in(key, self.controls),
                running=None,
                terminal=None,
                players=self.reader.player_count(f"{key}.players", section.players),
                # In `game` itself, objective: social means one planner for all populations.
                is_team=section is not game and section.objective == "social",
                noise_count=total_size(self._declared_in(key, self.private_noises)),
                has_reward=has_reward(section),
            )
            for key, section in population_sections.items()
        ]
        """The populations, whose costs have yet to be read."""
        self.visible = self.coordinates | self.controls | self.prices
        """The variable that each name stands for in a formula. A major player is their own mean."""
        for major in (group for group in self.populations if group.players == 1):
            for name in major.states | major.controls:
                self.visible[name] = self.symbols.means[name]
                self.visible[name].name = name
        check_one_kind_of_time(self.sections, self.coordinates)
        for prefix, section in self.sections.items():
            self._check_tables(prefix, section)
        self.initial = initial.product([self._initial_law(name) for name in self.coordinates])

    def places(self) -> Names:
        """Returns each name's position among the coordinates, or the controls and prices."""
        return Names(
            places_of(self.states),
            places_of(self.controls),
            places_of(self.factors, total_size(self.states)),
            places_of(self.prices, total_size(self.controls)),
        )

    def player_counts(self) -> dict[Formula, str | None]:
        """Maps each state and control, and its mean, to its number of players as written."""
        counts: dict[Formula, str | None] = {}
        for population in self.populations:
            written = str(self.sections[population.key].players).strip()
            count = written if is_name(written) else f"{population.players:.0f}"
            for name, own in (population.states | population.controls).items():
                if population.players > 1:
                    mean = self.symbols.means[name]
                    counts[own] = counts[mean] = count if population.players < math.inf else None
        return counts

    def forbid_others(self, key: str, formula: Formula, prefix: str) -> None:
        """Refuses a `formula` in the section `prefix` that depends on one player of another."""
        nodes = list(walk(formula)) if len(self.populations) > 1 else []
        for node in nodes:
            if node.parts or not node.reads & (OWN | {PRIVATE_NOISE}):
                continue
            owner = self.section_of(node.name)
            if owner != prefix:
                rule = rules.OWN_NOISE
                if node.reads & OWN:
                    rule = rules.OTHERS_BY_MOMENTS.format(node.name, owner)
                culprit = next((parent for parent in nodes if node in parent.parts), node)
                raise rules.refusal(key, culprit, f"reads {node.name}, of {owner}", rule)

    def section_of(self, name: str) -> str:
        """Returns the key of the section that declares `name`."""
        return self.owners[name].rpartition(".")[0]

    def _declared_in(self, prefix: str, variables: Variables) -> Variables:
        """Selects the `variables` that the section `prefix` declares."""
        return {
            name: symbol for name, symbol in variables.items() if self.section_of(name) == prefix
        }

    def subject(self, key: str) -> str | None:
        """Returns the name that a `key` of the dynamics describes, so x for `dx` or for `x'`."""
        if self.is_discrete_time:
            return next_value_of(key)
        return key[1:] if key.startswith("d") else None

    def _check_tables(self, prefix: str, section: Equations | PopulationSection) -> None:
        """Checks that a section has one equation for each of its coordinates, and for no other."""
        declared_here = self._declared_in(prefix, self.coordinates)
        subjects = {key: self.subject(key) for key in section.dynamics}
        for table, names in (
            ("dynamics", subjects),
            ("initial", {name: name for name in section.initial}),
        ):
            for key, name in names.items():
                if name in self.coordinates and name not in declared_here:
                    home = f"{self.section_of(name)}.{table}"
                    raise InputError(f"{prefix}.{table}.{key} belongs in {home}; move it")
        wanted = {
            name: f"{name}'" if self.is_discrete_time else f"d{name}" for name in declared_here
        }
        for key, name in subjects.items():
            if name not in wanted:
                raise self._stray_equation(prefix, key, wanted)
            if list(subjects.values()).count(name) > 1:
                raise InputError(f"{prefix}.dynamics: {name} has two equations; keep one")
        for name, key in wanted.items():
            if name not in subjects.values():
                moves = "its next value" if self.is_discrete_time else "drift * dt"
                stays = name if self.is_discrete_time else "0"
                raise InputError(
                    f"{prefix}.dynamics: {name} has no equation, and each state and factor needs "
                    f"one; add {key}: {moves}, or {key}: {stays} if it stays put"
                )
        for name, value in section.initial.items():
            if name not in declared_here:
                advice = suggestion(name, self.coordinates)
                if name in Initial.model_fields:
                    example = next(iter(declared_here or self.coordinates))
                    advice = f"put the law under a name, as {example}: {{…}}"
                elif name in type(section).model_fields:
                    advice = f"it is a key of {prefix}, so outdent it"
                problem = f"not a state or factor; {advice}"
                raise bad_value(f"{prefix}.initial.{name}", value, problem)

    def _stray_equation(self, prefix: str, key: str, wanted: dict[str, str]) -> InputError:
        """Returns the error for a `key` of the dynamics that is not among the `wanted` ones."""
        advice = f"declare it in {prefix}.states or game.factors"
        if wanted:
            advice += f", or {suggestion(key, wanted.values())}"
        # These are the key without a time subscript, and without a player's index too.
        name = re.sub(r"(_\{?t\}?|ₜ|\(t\)|\[t\])$", "", key)
        bare = re.sub(r"(_\{?i?t\}?|ₜ|\(t\)|\[t\])$", "", key)
        if name in wanted:
            advice = f"write its change, d{name}, or in discrete time its next value, {name}'"
            if self.is_discrete_time:
                advice = f"write its next value, {name}'"
            is_state = name in self.states
            alike = self.states if is_state else self.factors
            advice += _without_lags(name, self.sections[prefix].dynamics[key], alike, is_state)
        elif bare in wanted.values():
            advice = f"write {bare}, with no time"
        elif dated := re.fullmatch(r"(.+?)_[{(]?t *\+ *1[})]?", key):
            advice = f"for the next value, write {dated[1]}' or {dated[1]}[t+1]"
        elif key in type(self.sections[prefix]).model_fields:
            advice = f"it is a key of {prefix}, so outdent it"
        elif "[" in (self.subject(key) or key):
            advice = "give a vector one equation, or a list of one for each component"
        what = "the next value of" if self.is_discrete_time else "the differential of"
        return InputError(f"{prefix}.dynamics.{key} is not {what} a state or factor; {advice}")

    def _initial_law(self, name: str) -> initial.InitialLaw:
        """Reads the initial distribution of a state or factor, which by default starts at 0."""
        prefix = self.section_of(name)
        size = self.coordinates[name].size
        key = f"{prefix}.initial.{name}"
        value = self.sections[prefix].initial.get(name, 0)
        if not isinstance(value, Initial):
            return initial.point(self.reader.vector(key, value, size))
        law = self.reader.initial_law(key, value, size)
        if name in self.factors and law.covariance.any():
            raise InputError(f"{key}: all players share a factor, so give a value, not a law")
        return law

    def size(self, key: str, value: Any) -> int:
        """Reads the number of components of a vector."""
        whole = as_whole(self.reader.size(key, value))
        if whole is None or whole < 1:
            raise bad_value(key, value, "a size must be a whole number, from 1 up")
        return whole


def _without_lags(name: str, equation: Any, alike: Variables, is_state: bool) -> str:
    """Advises on an equation that gives today's value from earlier ones, as Dynare's do.

    The advice is the same equation one period later, in which every lag of a name in `alike` is one
    shorter. Those are all the states if `name` is a state, and otherwise all the factors.
    """
    names = "|".join(map(re.escape, alike))
    lag = rf"(?<!\w)({names})(?: *[\[(] *t? *- *(\d+) *[\])]|_\{{t *- *(\d+)\}})"

    def moved_on(match: re.Match[str]) -> str:
        periods = int(match[2] or match[3]) - 1
        return f"{'past_' * periods}{match[1]}" if 0 <= periods < _MOST_SPELT_LAG else match[0]

    shifted, count = re.subn(lag, moved_on, str(equation))
    if not count:
        return ""
    advice = f". Moved on by one period, this equation is {name}': {shifted}. "
    if is_state:
        advice += f"In other formulas, {name} then stands for what you wrote as its first lag"
    else:
        advice += f"In other formulas, {name} keeps its meaning"
    if "past_" in shifted:
        advice += f". Declare each past value too, with an equation such as past_{name}': {name}"
    return advice


def _declared_sizes(
    game: Equations, sections: Sections, populations: Sections
) -> tuple[dict[str, Sizes], dict[str, tuple[str, Any]]]:
    """Lists the declared names of each kind, and returns them with each jump's key and rate."""
    differential = "" if game.is_discrete_time else "d"
    sizes: dict[str, Sizes] = {kind: [] for kind in DECLARATIONS}
    jumps = {}
    for prefix, section in sections.items():
        for kind in DECLARATIONS:
            key, value = f"{prefix}.{kind}", getattr(section, kind, None)
            declared = list(_sizes(key, value))
            if not declared and kind == "controls" and prefix in populations:
                raise bad_value(key, value, "name at least one")
            mark = differential if kind.endswith("noises") else ""
            sizes[kind] += [(key, mark + name, size) for name, size in declared]
        # A section's jumps follow its Brownian motions.
        for kind in ("private", "common"):
            key = f"{prefix}.{kind}_jumps"
            for name, rate in getattr(section, f"{kind}_jumps", {}).items():
                sizes[f"{kind}_noises"].append((key, differential + name, None))
                jumps[differential + name] = f"{key}.{name}", rate
    return sizes, jumps


def _sizes(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yields each name that the entry at `key` declares, with its size as written, or None."""
    for name, size in names_in(value):
        if not isinstance(name, str) or not is_name(name.strip()):
            problem = "list names of letters, digits and _, as [x, v], or sizes, as {x: 3}"
            raise bad_value(key, value, problem)
        yield name.strip(), size


def _owners(game: Equations, sizes: dict[str, Sizes]) -> dict[str, str]:
    """Maps each name to the key that declares it, and refuses a reserved or repeated name."""
    declared = [(key, name) for kind in sizes.values() for key, name, _ in kind]
    for table in ("parameters", "definitions"):
        declared += [(f"game.{table}", name) for name in getattr(game, table)]
    if game.regimes:
        declared += [("game.regimes.parameters", name) for name in game.regimes.parameters]
        declared.insert(0, ("game.regimes, as the name of the current one", "regime"))
    owners: dict[str, str] = {}
    for key, name in declared:
        if not is_name(name):
            raise InputError(f"{key}: {name!r} is not a name of letters, digits and _")
        if name in _RESERVED:
            raise InputError(f"{key}: {name} is reserved, as are {', '.join(_RESERVED)}; rename it")
        if other := owners.get(name):
            raise InputError(f"{key}: {name} is already in {other}; rename one")
        owners[name] = key
    if game.is_discrete_time:
        return owners
    for _, name, _ in (*sizes["states"], *sizes["factors"]):
        key = owners.get(f"d{name}", "")  # A noise x and a state x would both be written dx.
        if key.endswith(("noises", "jumps")):
            raise InputError(f"{key}: {name} is already in {owners[name]}; rename one")
    return owners


def _population_sections(game: Equations) -> dict[str, Equations | PopulationSection]:
    """Returns each population's section by its key. With no `populations`, that is `game`."""
    if not game.populations:
        return {"game": game}
    for key in PopulationSection.model_fields:
        if key not in _SHARED and key in game.model_fields_set:
            advice = "in a game with populations, each has its own; move it under one of them"
            raise bad_value(f"game.{key}", getattr(game, key), advice)
    for name, population in game.populations.items():
        is_selfish = population.objective == "nash" and "objective" in population.model_fields_set
        if game.objective == "social" and is_selfish:
            caution(
                f"game.objective: social is one planner for all, so {name} is not selfish; for "
                "teams beside selfish players, put objective: social in each team alone"
            )
        if not name.strip() or "." in name or not name.isprintable():
            raise InputError(f"game.populations: {name!r} must be a name with no dot in it")
    return {f"game.populations.{name}": population for name, population in game.populations.items()}
