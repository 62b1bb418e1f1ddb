"""The schema of a config's `game`, in each of the two ways to write one.

`Game` is a game as matrices, and `Equations` is a game as equations with the user's own names. Both
are pydantic models that check only the keys. Their values stay as they were typed, and `model/`
reads them as numbers and formulas. The descriptions of the fields make the table in docs/config.md.

In a game as matrices, x is a player's state, α is their control, and m is the population's mean. A
*coupling* is a term that depends on m. A *black box* is a user's simulator that reveals only a
player's total cost.
"""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, Field

from mfg_tf.config.python_values import as_mapping
from mfg_tf.config.sections import Choice, Count, Section

_PARAMETERS = "Named numbers, lists, matrices or files, or formulas of those above."
_OBJECTIVE = "Each player minimises their own cost, or a planner minimises the population's."
_PLAYERS = "The number of players. With 1, any formula may use that player's states and controls."
_STATES = "The names of a player's own states, or `{name: size}`."
_CONTROLS = "The names of a player's controls, or `{name: size}`."
_PRIVATE_NOISES = "A player's own Brownian motions."
_PRIVATE_JUMPS = "A player's own Poisson processes, as `{N: rate}`. Each enters as `dN`."
_INITIAL = "By name: a value, or a state's law. 0 if left out."
_RUNNING = "The rate at which a player pays."
_TERMINAL = "What a player pays at the horizon."
_RUNNING_REWARD = "The rate at which a player earns. A reward is maximised."
_TERMINAL_REWARD = "What a player earns at the horizon."
_NEXT_VALUE = re.compile(r"(.+?) *(?:['′’]|\[ *t *\+ *1 *\]|\( *t? *\+ *1 *\))")
INFINITE = "infinite"


def next_value_of(key: str) -> str | None:
    """Returns the name whose next value a key of `dynamics` gives, in discrete time.

    >>> [next_value_of(key) for key in ("x'", "debt[t + 1]", "k(+1)", "dx")]
    ['x', 'debt', 'k', None]
    """
    match = _NEXT_VALUE.fullmatch(key)
    return match[1] if match else None


def _or_infinite(value: Any) -> Any:
    """Turns any spelling of infinity into `INFINITE`, and leaves other values as they are."""
    spellings = ("inf", INFINITE, "infinity", "∞")
    return INFINITE if str(value).strip().lower().lstrip("+.") in spellings else value


def _by_name(value: Any) -> Any:
    """Validates a table of names and values, with advice for one that was typed as a list."""
    value = as_mapping(value)
    if not isinstance(value, Mapping | None):
        first = value[0] if isinstance(value, list) and value else value
        advice = ', with no "- " before it' if isinstance(value, list) else ""
        if equation := re.fullmatch(r"([^=\n]{1,30}?) *= *([^=].{0,60})", str(first)):
            advice += f", and a colon for its =, as {equation[1]}: {equation[2]}"
        raise ValueError(f"write one `name: value` a line{advice}")
    return value or {}


Objective = Annotated[Literal["nash", "social"], Choice]
MayBeInfinite = Annotated[Any, BeforeValidator(_or_infinite)]
Table = Annotated[dict[str, Any], BeforeValidator(_by_name)]


class Initial(Section):
    """The law of a player's first state."""

    distribution: Annotated[Literal["point", "normal", "uniform", "samples"], Choice] = Field(
        default="point", description="The kind of law."
    )
    value: Any = Field(default=None, description="`point`: the state, 0 if left out.")
    mean: Any = Field(default=None, description="`normal`: the mean, 0 if left out.")
    std: Any = Field(
        default=None, description="`normal`: the standard deviation of each component."
    )
    covariance: Any = Field(
        default=None, description="`normal`: the covariance, in place of `std`."
    )
    low: Any = Field(default=None, description="`uniform`: the lower corner.")
    high: Any = Field(default=None, description="`uniform`: the upper corner.")
    values: Any = Field(default=None, description="`samples`: equally likely states, one a row.")


class Term(Section):
    """A matrix on the player's state, plus a coupling to the population's mean."""

    state: Any = Field(default=0, description="The matrix on x.")
    mean_field: Any = Field(default=0, description="The coupling, a function of t and m.")


class Drift(Term):
    """The drift A x + B α + b(t, m), in which A is `state` and b is `mean_field`."""

    control: Any = Field(default=1, description="The matrix B on the control.")


class Game(Section):
    """A game written as matrices."""

    def __new__(cls, **keys: Any) -> Any:
        """Returns an `Equations` instead if the `keys` are those of a game as equations."""
        return Equations(**keys) if form_of(keys) is Equations else super().__new__(cls)

    if TYPE_CHECKING:  # Sections may be given as dicts, and numbers as text.

        def __init__(self, **keys: Any) -> None: ...

    dim: Count = Field(description="The dimension of the state.")
    horizon: MayBeInfinite = Field(default=1, description="The final time T.")
    sigma: Any = Field(default=0, description="The size σ of the private noise.")
    epsilon: Any = Field(default=0, description="The size ε of the common noise.")
    objective: Objective = Field(default="nash", description=_OBJECTIVE)
    parameters: Table = Field(default={}, description=_PARAMETERS)
    initial: Any = Field(default=Initial(), description="The initial law; the point 0 if left out.")
    terminal_cost: Term = Field(default=Term(), description="R and g in ½ ‖R x + g(m)‖².")
    running_cost: Term = Field(default=Term(), description="Q and f in ½ ‖Q x + f(t, m)‖².")
    drift: Drift = Field(default=Drift(), description="A, B and b in A x + B α + b(t, m).")
    control_offset: Term = Field(default=Term(), description="S and u in ½ ‖α + S x + u(t, m)‖².")
    black_box: Any = Field(
        default=None,
        description="`{python: module:function}` in place of the two costs, or `true` to hide "
        "the configured costs from the learner.",
    )
    is_discrete_time: ClassVar[bool] = False
    has_rewards: ClassVar[bool] = False


class PopulationSection(Section):
    """One kind of player."""

    players: MayBeInfinite = Field(default=INFINITE, description=_PLAYERS)
    objective: Objective = Field(
        default="nash", description="With `social` it is a team, which plays against the rest."
    )
    states: Any = Field(default=[], description=_STATES)
    controls: Any = Field(description=_CONTROLS)
    private_noises: Any = Field(default=[], description=_PRIVATE_NOISES)
    private_jumps: Table = Field(default={}, description=_PRIVATE_JUMPS)
    initial: Table = Field(default={}, description=_INITIAL)
    dynamics: Table = Field(default={}, description="The equation of each state.")
    running_cost: Any = Field(default=0, description=_RUNNING)
    terminal_cost: Any = Field(default=0, description=_TERMINAL)
    running_reward: Any = Field(default=0, description=_RUNNING_REWARD)
    terminal_reward: Any = Field(default=0, description=_TERMINAL_REWARD)


class Regimes(Section):
    """A common Markov chain that switches some parameters."""

    names: Any = Field(description="A name for each regime.")
    rates: Any = Field(default=None, description="The generator, with a row for each regime.")
    probabilities: Any = Field(default=None, description="In discrete time, the transition matrix.")
    initial: Any = Field(default=None, description="The first regime; the first name if left out.")
    parameters: Table = Field(default={}, description="For each, a value for each regime.")


class Equations(Section):
    """A game written as equations, with names of the user's own."""

    horizon: MayBeInfinite = Field(
        default=1,
        description="The final time T, or `infinite`. In discrete time it counts the periods, and "
        "must be given.",
    )
    discount: Any = Field(default=0, description="The rate ρ at which costs are discounted.")
    discount_factor: Any = Field(
        default=1, description="In discrete time, the weight β of the next period."
    )
    objective: Objective = Field(default="nash", description=_OBJECTIVE)
    parameters: Table = Field(default={}, description=_PARAMETERS)
    players: MayBeInfinite = Field(default=INFINITE, description=_PLAYERS)
    states: Any = Field(default=[], description=_STATES)
    controls: Any = Field(default=[], description=_CONTROLS)
    factors: Any = Field(default=[], description="The names of the states that all players share.")
    prices: Any = Field(default=[], description="The names of the unknowns that clear a market.")
    clearing: Any = Field(
        default=[], description='One equation for each price, as `["E[buy] = supply"]`.'
    )
    private_noises: Any = Field(default=[], description=_PRIVATE_NOISES)
    common_noises: Any = Field(
        default=[], description="The Brownian motions that all players share."
    )
    private_jumps: Table = Field(default={}, description=_PRIVATE_JUMPS)
    common_jumps: Table = Field(
        default={}, description="The Poisson processes that all players share."
    )
    regimes: Regimes | None = Field(
        default=None,
        description="A Markov chain that all see, with `names`, `rates` or in discrete "
        "time `probabilities`, the `initial` one, and `parameters` that list a value for each.",
    )
    initial: Table = Field(default={}, description=_INITIAL)
    definitions: Table = Field(
        default={},
        description="Named formulas or Python functions, for use below them and in the results.",
    )
    dynamics: Table = Field(
        default={},
        description="For each state or factor x, `dx: drift * dt + volatility * dW`, or in "
        "discrete time its next value, `x': …`.",
    )
    running_cost: Any = Field(default=0, description=_RUNNING)
    terminal_cost: Any = Field(default=0, description=_TERMINAL)
    running_reward: Any = Field(default=0, description=_RUNNING_REWARD)
    terminal_reward: Any = Field(default=0, description=_TERMINAL_REWARD)
    populations: Annotated[dict[str, PopulationSection], BeforeValidator(_by_name)] = Field(
        default={},
        description="By name, each with its own `players`, `states`, `controls`, private noises "
        "and jumps, `initial`, `dynamics` and costs or rewards, in place of those above. One with "
        "`objective: social` is a team.",
    )

    @property
    def is_discrete_time(self) -> bool:
        """Whether any equation of the dynamics gives a next value, such as `x'`, and not `dx`."""
        tables = (self.dynamics, *(section.dynamics for section in self.populations.values()))
        return any(next_value_of(key) for table in tables for key in table)

    @property
    def has_rewards(self) -> bool:
        """Whether every population has a reward. Results then show rewards in place of costs."""
        return all(map(has_reward, self.populations.values() or [self]))


def has_reward(section: Equations | PopulationSection) -> bool:
    """Whether the game or population sets a running or a terminal reward."""
    return not all(map(is_zero, (section.running_reward, section.terminal_reward)))


def is_zero(entry: Any) -> bool:
    """Whether an entry is the plain number 0, which is the default of every cost and reward."""
    return isinstance(entry, int | float) and not entry


DECLARATIONS = ("states", "controls", "factors", "prices", "private_noises", "common_noises")
"""The keys that declare names. Their order is that of the coordinates in arrays."""
_NAME_TABLES = (
    *DECLARATIONS, "private_jumps", "common_jumps", "parameters", "regimes.parameters", "initial",
    "definitions", "dynamics", "populations",
)  # fmt: skip


def as_in_one_population(key: str) -> str:
    """Rewrites a dotted key of some population as it would be in a game that has only one."""
    return re.sub(r"^game\.populations\.[^.]+\.", "game.", key)


def is_name_table(key: str) -> bool:
    """Whether the mapping at `key` may have a user's own names as keys."""
    return as_in_one_population(key) in [f"game.{table}" for table in _NAME_TABLES]


def names_in(declaration: Any) -> list[tuple[Any, Any]]:
    """Lists each name with its size or None, from `x, v`, `[x, v]`, `{x: 3}` or `[x, {v: 3}]`."""
    if isinstance(declaration, str):
        declaration = declaration.replace(",", " ").split()
    if not isinstance(declaration, list):
        declaration = [] if declaration is None else [declaration]
    return [
        pair
        for entry in declaration
        for pair in (entry.items() if isinstance(entry, dict) else [(entry, None)])
    ]


def declared_names(section: object) -> frozenset[str]:
    """Collects the keys of a `game`, which need not be valid, and the names that it declares."""
    names: set[str] = set()
    if not isinstance(section, Mapping | Section):
        return frozenset()
    for key, value in dict(section).items():
        listed = re.findall(r"\w+", str(value)) if key in DECLARATIONS else ()
        names.update([key], listed, declared_names(value))
    return frozenset(names)


def form_of(game: object) -> type[Game] | type[Equations]:
    """Tells from its keys in which way `game`, which need not be valid, is written."""
    if not isinstance(game, Mapping):
        return Equations if isinstance(game, Equations) else Game
    # With `dim`, a stray key such as `dynamics` is taken for a mistake in a game as matrices.
    equation_keys = {"states", "populations"}
    if "dim" not in game:
        equation_keys |= {"dynamics", *DECLARATIONS}
    return Game if equation_keys.isdisjoint(game) else Equations
