"""The pieces of the standard form, which `form.py` puts together."""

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
from mfg_tf.quadratic import rules
from mfg_tf.quadratic.vectors import Keyed

Variables = dict[str, Formula]


def total_size(variables: Variables) -> int:
    return sum(one.size for one in variables.values())


class Symbols(NamedTuple):
    """The variables of each kind, by name and in order. A noise goes as formulas write it."""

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


class Motion(NamedTuple):
    """The equation of one state or factor, which the config has at `key`."""

    key: str
    steering: Formula
    """A x + B α"""
    drift: Formula
    """b"""
    private_noise: Formula
    """Σ dB. It and the next may also be affine in x and α, and hold compensated jumps."""
    common_noise: Formula
    """E dW"""
    right_side: Formula
    """The whole equation as it was read: the change, or in discrete time the next value."""

    @property
    def is_scaled(self) -> bool:
        """Whether the size of its private noise moves with a player or with the population."""
        return bool(self.private_noise.reads & (OWN | POPULATION))


class Cost(NamedTuple):
    key: str
    formula: Formula
    quadratic: Formula
    """The terms of degree two in a player's own states and controls."""
    hessian: Variables
    """Their gradient in each state and control, which is linear."""
    slopes: Variables
    """For each state and control, its coefficient among the terms of degree one: f, u or g."""
    at_means: Formula
    """The whole cost of a player who is at the mean."""
    is_reward: bool = False
    """Whether the user wrote its negative."""


class Population(NamedTuple):
    """One kind of player, whose section of the config is at `key`. Its `name` may be empty."""

    name: str
    key: str
    states: Variables
    controls: Variables
    running: Cost
    terminal: Cost
    players: float = math.inf
    is_team: bool = False
    noise_count: int = 0
    """The components of its private noises and jumps, which follow those of the last one."""

    @property
    def is_few(self) -> bool:
        return 1 < self.players < math.inf

    @property
    def acts_as_one(self) -> bool:
        return self.is_team or self.players == 1

    @property
    def has_reward(self) -> bool:
        return self.running.is_reward or self.terminal.is_reward


class Market(NamedTuple):
    """The prices p, as the controls of an auctioneer who pays ½ |α − p + `scales` `gap` / w|²_w.

    So the condition on them is that the `gap` in the clearing equations is 0. The rest only guides
    a search.
    """

    equations: Keyed
    """Each as it was written, with its left side less its right."""
    weights: Array
    """w, in the players' units of cost."""
    scales: Array
    start: Array
    """An ā, with its prices, at which the game is defined."""
    rewritten: tuple[Formula, ...] = ()
    """If given, the gaps of equivalent equations, which the solvers use in place of those."""

    @property
    def gap(self) -> Formula:
        return concatenate(self.rewritten or [gap for _, gap in self.equations])

    def pull(self, prices: Variables) -> Formula:
        """The auctioneer's coupling u."""
        paid = elementwise("multiply", constant(self.weights), concatenate(list(prices.values())))
        return elementwise("subtract", product(constant(self.scales), self.gap), paid)


class Chain(NamedTuple):
    """A common Markov chain, which starts in its regime `first`."""

    names: list[str]
    generator: Array
    """In periods, the matrix of probabilities less the identity."""
    first: int

    @property
    def numbers(self) -> list[int]:
        """What each goes by in arrays: its place, unless the names are numbers themselves."""
        return [int(name) if name.isdecimal() else i for i, name in enumerate(self.names)]

    def transition(self, time: Array | float) -> Array:
        """The probabilities over a `time` that is continuous."""
        from scipy.linalg import expm

        return np.asarray(expm(time * self.generator))


class Regime(NamedTuple):
    """All that a parameter can change from one regime to the next."""

    motions: dict[str, Motion]
    costs: list[tuple[Cost, Cost]]
    definitions: Variables
    market: Market | None
    jump_rates: Array
    switched_values: dict[str, Array]
    """The values, in this regime, of the parameters that switch."""


def sorted_cost(key: str, cost: Formula, own: Variables, at_means: Substitution) -> Cost:
    terms = rules.sorted_by(Sorter(OWN, 2), key, cost, rules.QUADRATIC_COST)
    linear, quadratic = (terms.get(degree) or zeros(()) for degree in (1, 2))
    rules.forbid(key, quadratic, POPULATION, rules.FIXED_CURVATURE, OWN)
    hessian, slopes = (
        dict(zip(own, gradients(term, list(own.values())), strict=True))
        for term in (quadratic, linear)
    )
    return Cost(key, cost, quadratic, hessian, slopes, at_means(cost))
