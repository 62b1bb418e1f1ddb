"""A mean field game as it was written: its names, and its formulas, not yet sorted by degree.

A player has a state x and a control α. The population has a mean state m and a mean control ā.

    dx   = drift dt + private noise + common noise
    cost = ∫ exp(−ρ t) (running cost) dt + exp(−ρ T) (terminal cost)

Here ρ is the discount rate and T the horizon. Each term is any formula of t, x, α, m, ā and the
population's variances, and each noise is linear in its increments, such as dW. A Poisson jump dN of
rate λ is written as λ dt plus √λ times a noise of unit variance. In discrete time, `x': f` is
written as dx = f − x, with dt = 1. A Markov `Chain` of regimes may switch all of these terms.

Several populations are stacked into one representative player, who has the states and controls of
them all. A *factor* is a coordinate that all players share, such as a level of demand. It equals
its own mean, so it is an entry of m, after the mean states. Likewise a *price* is an entry of ā,
after the mean controls, and a clearing equation determines it.

A formula's `reads` are the kinds of variable on which it depends, such as `STATES`. A `Vector`
stacks several formulas, and remembers the key in the config of each.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.config.functions import UserFunction
from mfg_tf.language.algebra import Substitution, matrix_of, vanishing
from mfg_tf.language.formulas import COMMON_NOISE, DIFFERENTIALS, STATES, Formula, constant
from mfg_tf.language.syntax import Syntax
from mfg_tf.language.tensors import concatenate, index
from mfg_tf.model.horizon import Horizon
from mfg_tf.model.initial import InitialLaw
from mfg_tf.model.python_terms import PythonTerm
from mfg_tf.model.vectors import KeyedFormulas, Vector

Variables = dict[str, Formula]
"""Formulas by name, in the order in which they are stacked into a vector."""
Places = dict[str, int | slice]
"""The position of each named variable in a vector: an index for a scalar, and otherwise a slice."""
CostType = TypeVar("CostType")


def total_size(variables: Variables) -> int:
    """Counts the scalar components of all the `variables`."""
    return sum(formula.size for formula in variables.values())


def places_of(variables: Variables, start: int = 0) -> Places:
    """Returns the position of each of the `variables`, if they are stacked from `start` on."""
    places: Places = {}
    for name, symbol in variables.items():
        places[name] = slice(start, start + symbol.size) if symbol.shape else start
        start += symbol.size
    return places


def components(places: Places) -> list[str]:
    """Lists the name of each scalar component, in order.

    >>> components({"x": 0, "v": slice(1, 3)})
    ['x', 'v[0]', 'v[1]']
    """
    names = []
    for name, place in places.items():
        size = place.stop - place.start if isinstance(place, slice) else 0
        names += [f"{name}[{i}]" for i in range(size)] or [name]
    return names


class Names(NamedTuple):
    """The positions of the user's names in arrays.

    The factors follow the states in m, and the prices follow the controls in ā.
    """

    states: Places
    controls: Places
    factors: Places
    prices: Places


class Symbols(NamedTuple):
    """The game's variables of each kind. A noise has the name that formulas use, such as dW."""

    states: Variables
    controls: Variables
    factors: Variables
    state_means: Variables
    control_means: Variables
    prices: Variables
    private_noises: Variables
    common_noises: Variables

    @property
    def coordinates(self) -> Variables:
        """The states and then the factors, each of which has an equation of motion."""
        return self.states | self.factors

    @property
    def means(self) -> Variables:
        """The parts of m, and then those of ā."""
        return self.state_means | self.factors | self.control_means | self.prices

    def at_means(self) -> Substitution:
        """Returns the substitution of m for a player's own x, and of ā for their own α."""
        own = self.states | self.controls
        return Substitution({symbol: self.means[name] for name, symbol in own.items()})


class Motion(NamedTuple):
    """The equation of one state or factor, which is at `key` in the config.

    Its change is `drift` dt + `private_noise` + `common_noise`. Each has the state's shape.
    """

    key: str
    drift: Formula
    private_noise: Formula
    common_noise: Formula
    right_side: Formula
    """The whole equation as it was written: the change, or in discrete time the next value."""


class Payoff(NamedTuple):
    """A population's running or terminal cost, which is at `key` in the config."""

    key: str
    formula: Formula
    """What a player minimises, which is the cost less any reward."""
    written: Formula
    """The `formula` with its author's sign, which is the reward less any cost if `is_reward`."""
    is_reward: bool = False


class Population(NamedTuple, Generic[CostType]):
    """One kind of player, whose section of the config is at `key`. Its `name` may be empty."""

    name: str
    key: str
    states: Variables
    controls: Variables
    running: CostType
    terminal: CostType
    players: float = math.inf
    """The number of players, which is infinite in a mean field game and 1 for a major player."""
    is_team: bool = False
    """Whether the players cooperate to minimise their average cost."""
    noise_count: int = 0
    """The number of components of its private noises and jumps. In the stacked noise they follow
    those of the previous population."""
    has_reward: bool = False
    """Whether its author wrote a reward, so that people are shown minus the cost."""

    @property
    def has_finitely_many_players(self) -> bool:
        """Whether there are finitely many players, and more than one."""
        return 1 < self.players < math.inf


class Chain(NamedTuple):
    """A Markov chain of regimes that is common to all players, and starts in the regime `first`."""

    names: list[str]
    generator: Array
    """The matrix of transition rates. In discrete time it is the transition matrix less I."""
    first: int

    @property
    def numbers(self) -> list[int]:
        """Each regime's number in results: its name if that is a number, or else its index."""
        return [int(name) if name.isdecimal() else i for i, name in enumerate(self.names)]

    def transition(self, time: Array | float) -> Array:
        """Returns the transition probabilities exp(`time` × generator), in continuous time."""
        from scipy.linalg import expm

        return np.asarray(expm(time * self.generator))


@dataclass(frozen=True, kw_only=True)
class Outline:
    """The names, sizes, noises and settings of a game, which a reduction leaves as they are.

    It is the common base of the `Model` and of its reductions. These differ in how they hold the
    drifts in `motions` and the costs in `populations`.
    """

    horizon: Horizon
    initial: InitialLaw
    symbols: Symbols
    names: Names
    motions: Mapping[str, Any]
    """The equation of each state and factor, by name, with at least the noises of a `Motion`."""
    populations: Sequence[Population[Any]]
    objective: Literal["nash", "social"] = "nash"
    discount: float = 0.0
    """The discount rate ρ."""
    is_discrete_time: bool = False
    """Whether the game is set in discrete time. It then equals its Euler scheme with Δ = 1."""
    parameters: dict[str, Array] = field(default_factory=dict)
    definitions: Variables = field(default_factory=dict)
    """The formulas that the user has named under `game.definitions`."""
    variances: dict[Formula, Formula] = field(default_factory=dict)
    """Maps each linear function of the states whose variance the game uses to the variable that
    stands for that variance."""
    jump_rates: Array = field(default_factory=lambda: np.zeros(0))
    """The Poisson rate of each component of the private noises and then of the common ones. It is
    0 for a Brownian component."""
    jump_names: tuple[str, ...] = ()
    """The names of the noises that are Poisson processes, as formulas write them."""
    chain: Chain | None = None
    """The Markov chain, if there is one. The other fields then describe its first regime."""
    python_terms: tuple[PythonTerm, ...] = ()
    """The user's Python functions that the formulas call."""
    box: UserFunction | None = None
    """A black-box simulator. If it is set, the learner may get costs from nowhere else."""
    knows_costs: bool = True
    """Whether the costs are known as formulas. It is false if only the black box gives them."""
    allows_scalar_gain: bool = True
    """Whether a feedback's slope in x may be held as one number, if it is a multiple of I."""

    @property
    def in_regimes(self) -> Sequence["Outline"]:
        """The game as it is in each regime. A game with no regimes lists only itself."""
        raise NotImplementedError

    @property
    def first_regime(self) -> int:
        """The index of the regime at time 0."""
        return self.chain.first if self.chain else 0

    @property
    def dim(self) -> int:
        """The length of m, which holds the states of all the populations and then the factors."""
        return len(self.initial.mean)

    @cached_property
    def states(self) -> int:
        """The number of coordinates of m that are the players' states. The factors follow them."""
        return total_size(self.symbols.states)

    @property
    def controls(self) -> int:
        """The length of ā, prices included."""
        return self.n_player_controls + self.prices

    @cached_property
    def n_player_controls(self) -> int:
        """The number of entries of ā that are the players' controls. The prices follow them."""
        return total_size(self.symbols.controls)

    @cached_property
    def prices(self) -> int:
        """The number of entries of ā that are prices."""
        return total_size(self.symbols.prices)

    @cached_property
    def blocks(self) -> list[tuple[slice, slice]]:
        """The slices of x and of α that belong to each population."""
        blocks = []
        states = controls = slice(0, 0)
        for population in self.populations:
            states = slice(states.stop, states.stop + total_size(population.states))
            controls = slice(controls.stop, controls.stop + total_size(population.controls))
            blocks.append((states, controls))
        return blocks

    @cached_property
    def shares(self) -> Array:
        """The weight `[dim, 1]` of one player in each coordinate of m, which is 1 / players."""
        shares = np.zeros([self.dim, 1])
        for population, (states, _) in zip(self.populations, self.blocks, strict=True):
            shares[states] = 1 / population.players
        return shares

    @property
    def step(self) -> float:
        """The game's own time step Δ, which is 1 in discrete time and 0 in continuous time."""
        return float(self.is_discrete_time)

    @property
    def failure_advice(self) -> str:
        """What a user can try when a computation on this game breaks down."""
        return self.horizon.failure_advice(self.is_discrete_time)

    def stacked(self, term: str) -> Vector:
        """Stacks the field `term` of every equation of motion into a vector of length `dim`."""
        return Vector([(motion.key, getattr(motion, term)) for motion in self.motions.values()])

    @cached_property
    def common_noise(self) -> Vector:
        """The common noise's term in the change of every state and factor."""
        return self.stacked("common_noise")

    def channels(self, is_common: bool) -> tuple[Vector, ...]:
        """Returns the volatility `[dim]` of each scalar private noise, or each common one."""
        parts = self.stacked("common_noise" if is_common else "private_noise").parts
        noises = (self.symbols.common_noises if is_common else self.symbols.private_noises).values()
        columns = []
        # The term is linear in the noises, so a volatility is its value at a unit vector.
        for noise in noises:
            for unit in np.eye(noise.size).reshape(-1, *noise.shape):
                isolate = Substitution(vanishing(noises) | {noise: constant(unit)})
                columns.append(Vector([(key, isolate(formula)) for key, formula in parts]))
        return tuple(columns)

    @cached_property
    def has_common_noise(self) -> bool:
        """Whether the common noise may differ from 0. A constant size is evaluated to find out."""
        noise = self.common_noise
        if noise.is_zero or noise.reads != {COMMON_NOISE}:
            return not noise.is_zero
        columns = total_size(self.symbols.common_noises)
        return bool(noise.matrix({COMMON_NOISE: columns}, np.zeros(1)).any())

    @property
    def has_jumps(self) -> bool:
        """Whether some Poisson jump has a positive rate, in any regime."""
        return any(regime.jump_rates.any() for regime in self.in_regimes)

    @cached_property
    def has_random_mean(self) -> bool:
        """Whether m is random.

        The mean is random under common noise or regimes. It is also random if finitely many players
        have private noise or random initial states, since those do not average out.
        """
        has_finite_noise = any(
            not self.motions[name].private_noise.is_zero
            for population in self.populations
            if population.players < math.inf
            for name in population.states
        )
        has_random_start = bool((self.shares * self.initial.covariance).any())
        return self.has_common_noise or has_finite_noise or has_random_start or bool(self.chain)

    def variances_from(self, times: Array, spreads: Array) -> Array:
        """Computes the `variances` that the game uses, as `[times, 1, variances]`.

        The `spreads` `[times, dim, dim]` are the covariances of the players about their mean.
        """
        covariances = spreads[:, : self.states, : self.states]
        columns = []
        for linear in self.variances:
            # The variances of C x are the diagonal of C Σ Cᵀ, where Σ is the covariance of x.
            C = matrix_of(concatenate([linear]), {STATES: self.states}, times)
            columns.append(np.sum(C @ covariances * C, axis=-1))
        return np.maximum(np.concatenate(columns, axis=1), 0)[:, None]

    def observed(self) -> Variables:
        """Returns the quantities that results report, by name.

        They are the means of the states and controls, the factors, the prices, and each definition
        that is a number or a vector and contains no differential.
        """
        symbols = self.symbols
        named = symbols.state_means | symbols.control_means | symbols.factors | symbols.prices
        for name, place in (self.names.states | self.names.controls).items():
            if isinstance(place, int) and named[name].shape:  # It is reported as a number.
                named[name] = index(named[name], (0,))
        return named | {
            name: formula
            for name, formula in self.definitions.items()
            if len(formula.shape) < 2 and not formula.reads & DIFFERENTIALS
        }


@dataclass(frozen=True, kw_only=True)
class Model(Outline):
    """A game as it was written, which `reading.read_model` makes. It need not be linear-quadratic.

    Each of `in_regimes` gives a method these terms, as a `Vector` that NumPy can evaluate:

    - `drift`, with an entry for each state and factor;
    - `channels(is_common)`, which lists the volatility of each scalar private or common noise;
    - `running_costs` and `terminal_costs`, with an entry for each population;
    - `excess_demand`, with an entry for each price, which is 0 when the markets clear.

    Call one as `vector(times, means, states=…, controls=…, mean_controls=…, variances=…)`. The
    `times` are `[steps]`, the `means` are `[steps, points or 1, ·]`, the other arguments are
    `[steps or 1, points or 1, ·]`, and the result is `[steps, points, ·]`. A keyword is needed only
    if it is in `vector.reads`. A major player, whose population has `players` = 1, is their own
    mean, so formulas take their state from `means` and their control from `mean_controls`.

    >>> from mfg_tf.config.games import Equations
    >>> from mfg_tf.model.reading import read_model
    >>> game = Equations(states="x", controls="u", dynamics={"dx": "(u - x^3 + E[x]) * dt"})
    >>> x, u, m = np.array([[[1.0], [2.0]]]), np.zeros([1, 1, 1]), np.full([1, 1, 1], 0.5)
    >>> read_model(game).drift(np.zeros(1), m, states=x, controls=u).ravel()
    array([-0.5, -7.5])
    """

    motions: dict[str, Motion]
    populations: list[Population[Payoff]]
    clearing: KeyedFormulas = ()
    """The text of each clearing equation, and its left side less its right side."""
    regimes: tuple["Model", ...] = ()
    """With a `chain`, the game in each regime. Each of these has no chain."""
    switched_values: dict[str, Array] = field(default_factory=dict)
    """The values, in this regime, of the parameters that the chain switches."""
    unit_jump_motions: dict[str, Motion] | None = None
    """The `motions` as they would be if every jump had the rate 1. They are set only if a jump has
    the rate 0 at the start, since that jump's size is then missing from the `motions`."""
    mean_labels: list[str]
    """The heading of each coordinate of m in a table of the mean's path."""
    noise_labels: list[str]
    """The name by which a user asks for each component of the common noises, such as `W[0]`."""
    syntax: dict[str, Syntax] = field(repr=False)
    """The syntax tree of each formula's text, from which `reading.rebound` builds it again."""

    @property
    def in_regimes(self) -> list["Model"]:
        """The model in each regime, or only this model if there are no regimes."""
        return list(self.regimes) or [self]

    @cached_property
    def drift(self) -> Vector:
        """The drift of each state and factor."""
        return self.stacked("drift")

    @cached_property
    def running_costs(self) -> Vector:
        """The running cost of each population, less any reward."""
        return Vector([(group.running.key, group.running.formula) for group in self.populations])

    @cached_property
    def terminal_costs(self) -> Vector:
        """The terminal cost of each population, less any reward."""
        return Vector([(group.terminal.key, group.terminal.formula) for group in self.populations])

    @cached_property
    def excess_demand(self) -> Vector:
        """The left side of each clearing equation less its right side."""
        return Vector([("game.clearing", difference) for _, difference in self.clearing])
