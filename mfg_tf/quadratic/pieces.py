"""The parts of the standard form: its variables, dynamics, costs, populations, market and regimes.

`form.py` puts them together. With a player's state x and control α, and their means m and ā,

    dx = (A x + B α + b) dt + Σ dB + E dW
    ℓ  = ½ xᵀM x + αᵀL x + ½ αᵀN α + fᵀx + uᵀα + c

are the dynamics and the running cost, and the terminal cost is ½ xᵀG x + gᵀx + c_T. The noise dB is
private and dW is common. Each part keeps its key in the config, so that an error can name it.
"""

from typing import NamedTuple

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
from mfg_tf.model import game, rules
from mfg_tf.model.game import Chain as Chain  # MOVED
from mfg_tf.model.game import Symbols as Symbols  # MOVED
from mfg_tf.model.game import Variables as Variables  # MOVED
from mfg_tf.model.game import total_size as total_size  # MOVED
from mfg_tf.model.vectors import KeyedFormulas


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


Population = game.Population[Cost]
"""A population whose costs are split by degree."""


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
