"""The parts of the standard form: its variables, dynamics, costs, populations, market and regimes.

`form.py` puts them together. With a player's state x and control α, and their means m and ā,

    dx = (A x + B α + b) dt + Σ dB + E dW
    ℓ  = ½ xᵀM x + αᵀL x + ½ αᵀN α + fᵀx + uᵀα + c

are the dynamics and the running cost, and the terminal cost is ½ xᵀG x + gᵀx + c_T. The noise dB is
private and dW is common. Each part keeps its key in the config, so that an error can name it.
"""

import math
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.language.algebra import Sorter, Substitution
from mfg_tf.language.derivatives import gradients
from mfg_tf.language.formulas import (
    OWN,
    POPULATION,
    Formula,
    constant,
)
from mfg_tf.language.tensors import concatenate, elementwise, product, zeros
from mfg_tf.model import rules
from mfg_tf.model.vectors import KeyedFormulas

Variables = dict[str, Formula]
"""Formulas by name, in the order in which they are stacked into a vector."""


def total_size(variables: Variables) -> int:
    """Counts the scalar components of all the `variables`."""
    return sum(formula.size for formula in variables.values())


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
    def means(self) -> Variables:
        """The parts of m, and then those of ā."""
        return self.state_means | self.factors | self.control_means | self.prices


class EquationOfMotion(NamedTuple):
    """The equation of motion of one state or factor, split into the terms of the standard form."""

    key: str
    steering: Formula
    """The part A x + B α of the drift, which is linear in the player's own state and control."""
    drift: Formula
    """The rest of the drift, which is the coupling b."""
    private_noise: Formula
    """The term Σ dB. Its size may be affine in x and α, and it may hold compensated jumps."""
    common_noise: Formula
    """The term E dW. Its size too may be affine in x and α, and it may hold compensated jumps."""
    right_side: Formula
    """The whole equation as it was written: the change, or in discrete time the next value."""

    @property
    def has_multiplicative_noise(self) -> bool:
        """Whether the private noise is multiplicative: it depends on a player or the population."""
        return bool(self.private_noise.reads & (OWN | POPULATION))


class Cost(NamedTuple):
    """A running or terminal cost, split by degree in the player's own states and controls."""

    key: str
    formula: Formula
    quadratic: Formula
    """The terms of degree two."""
    hessian: Variables
    """The gradient of those terms in each state and control. It is linear, and its coefficients are
    the rows of the Hessian."""
    slopes: Variables
    """The coefficient of each state and control in the terms of degree one, so f, u or g."""
    at_means: Formula
    """The whole cost of a player with x = m and α = ā."""
    is_reward: bool = False
    """Whether the user wrote a reward, of which this cost is the negative."""


class Population(NamedTuple):
    """One kind of player, whose section of the config is at `key`. Its `name` may be empty."""

    name: str
    key: str
    states: Variables
    controls: Variables
    running: Cost
    terminal: Cost
    players: float = math.inf
    """The number of players, which is infinite in a mean field game and 1 for a major player."""
    is_team: bool = False
    """Whether the players cooperate to minimise their average cost."""
    noise_count: int = 0
    """The number of components of its private noises and jumps. In the stacked noise they follow
    those of the previous population."""

    @property
    def has_finitely_many_players(self) -> bool:
        """Whether there are finitely many players, and more than one."""
        return 1 < self.players < math.inf

    @property
    def acts_jointly(self) -> bool:
        """Whether a single decision maker chooses the whole population's mean control."""
        return self.is_team or self.players == 1

    @property
    def has_reward(self) -> bool:
        return self.running.is_reward or self.terminal.is_reward


class Market(NamedTuple):
    """The market-clearing conditions, written as the problem of a Walrasian auctioneer.

    The prices p are the mean controls of an extra player with no state, who chooses α to minimise

        ½ Σᵢ wᵢ (α − p + S gap / w)ᵢ²

    At α = p the first-order condition is S gap = 0, so the markets clear. A solver can therefore
    treat a price as it treats any control. The weights w and the matrix S only guide its search.
    """

    equations: KeyedFormulas
    """Each clearing equation as it was written, as its left side less its right side."""
    weights: Array
    """The weights w, in the players' units of cost."""
    scales: Array
    """The matrix S."""
    start: Array
    """An ā, prices included, at which the game is defined."""
    rewritten: tuple[Formula, ...] = ()
    """If given, the gaps of equivalent equations, which the solvers use in place of the user's."""

    @property
    def gap(self) -> Formula:
        """The vector that is 0 when the markets clear."""
        return concatenate(self.rewritten or [gap for _, gap in self.equations])

    def coupling(self, prices: Variables) -> Formula:
        """Returns the auctioneer's coupling u = S gap − w p, the linear coefficient of its cost."""
        weighted_prices = elementwise(
            "multiply", constant(self.weights), concatenate(list(prices.values()))
        )
        return elementwise("subtract", product(constant(self.scales), self.gap), weighted_prices)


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


class Regime(NamedTuple):
    """The parts of a game that may differ from one regime to another."""

    motions: dict[str, EquationOfMotion]
    costs: list[tuple[Cost, Cost]]
    """The running and the terminal cost of each population."""
    definitions: Variables
    market: Market | None
    jump_rates: Array
    switched_values: dict[str, Array]
    """The values, in this regime, of the parameters that switch."""


def split_cost(key: str, cost: Formula, variables: Variables, at_means: Substitution) -> Cost:
    """Splits a cost by degree in a player's own `variables`, which are the states and controls.

    The substitution `at_means` replaces each of those by its mean.

    Raises:
        InputError: the cost is not quadratic, or its Hessian depends on the population.
    """
    terms = rules.split_by_degree(Sorter(OWN, 2), key, cost, rules.QUADRATIC_COST)
    linear, quadratic = (terms.get(degree) or zeros(()) for degree in (1, 2))
    rules.forbid(key, quadratic, POPULATION, rules.FIXED_CURVATURE, OWN)
    hessian, slopes = (
        dict(zip(variables, gradients(term, list(variables.values())), strict=True))
        for term in (quadratic, linear)
    )
    return Cost(key, cost, quadratic, hessian, slopes, at_means(cost))
