"""Couples one matrix equation for each regime of a Markov chain into a single equation.

Regime i has an equation Y_i′ = source_i + left_i Y_i + Y_i right_i, and the chain has the generator
Q. As in any Markov jump linear system, the chain adds a term to each equation:

    Σ_j Q[i, j] Y_j        in a backward equation, where Y_i is a value given regime i
    Σ_j Q[j, i] Y_j        in a forward one, where Y_i is a moment times the regime's indicator

The unknown of the coupled equation is the block-diagonal matrix of the Y_i. On a grid with steps Δ,
a step is taken in the regime in which it starts, and the chain then moves by I + Δ Q.

The term in Q[i, i] goes into `left`, where the solvers treat it as part of the Jacobian. The terms
of the other regimes go into `source`.

The game's *clock* solves the result. It is the kind of time that the game is set in: time steps,
continuous time, or an infinite horizon.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.exact.affine_game import AffineGame, block_diagonal
from mfg_tf.exact.clocks import Equation, apply_step
from mfg_tf.numerics.collocation import Terms
from mfg_tf.quadratic.form import Form


def in_first_regime(form: Form, vector: Array) -> Array:
    """Stacks a moment at time 0 by regime: it is the `vector` in the first one, and otherwise 0."""
    return np.kron(np.eye(len(form.in_regimes))[form.first_regime], vector)


class Switching:
    """A game's chain of `count` regimes.

    A game without a chain has a single regime.
    """

    def __init__(self, game: AffineGame) -> None:
        self.form = game.form
        self.step = game.clock.step
        self.gamma = game.gamma
        self.count = len(game.form.in_regimes)

    @cached_property
    def rates(self) -> Array:
        """The generator Q. On a grid, I + Δ Q is the exact transition matrix of one step."""
        chain = self.form.chain
        if not chain:
            return np.zeros([1, 1])
        if self.form.is_discrete_time or not self.step:
            return chain.generator
        return (chain.transition(self.step) - np.eye(self.count)) / self.step

    def blocks(self, value: Array) -> list[Array]:
        """Splits a block-diagonal matrix into the block of each regime."""
        height, width = (size // self.count for size in value.shape[-2:])
        return [
            value[..., i * height : (i + 1) * height, i * width : (i + 1) * width]
            for i in range(self.count)
        ]

    def split_coefficients(self, coefficients: Sequence[Array]) -> list[Sequence[Array]]:
        """Splits the coefficients of a coupled equation into those of each regime."""
        size = len(coefficients) // self.count
        return [coefficients[i * size : (i + 1) * size] for i in range(self.count)]

    def expected(self, value: Array) -> list[Array]:
        """Returns the expected block of `value` after one step, given each current regime."""
        if not self.step or self.count == 1:
            return self.blocks(value)
        transition = np.eye(self.count) + self.step * self.rates
        return list(np.tensordot(transition, self.blocks(value), 1))

    def backward(self, equations: list[Equation]) -> Equation:
        """Couples the regimes' backward equations, such as Riccati equations.

        Each regime's terms are evaluated at its expected next value.
        """

        def terms(value: Array, *coefficients: Array) -> Terms:
            regime_terms = self._regime_terms(equations, self.expected(value), coefficients)
            # A switch from regime i brings in the other regime's value, carried back one step.
            after_switches = np.tensordot(self._switch_rates, self.blocks(value), 1)
            inflows = [
                self.gamma * self._step_without_source(next_value, regime)
                for next_value, regime in zip(after_switches, regime_terms, strict=True)
            ]
            return self._coupled_terms(regime_terms, inflows)

        return self._coupled_equation(equations, terms)

    def forward(self, equations: list[Equation]) -> Equation:
        """Couples the regimes' forward equations, such as those of the state's moments."""

        def terms(value: Array, *coefficients: Array) -> Terms:
            blocks = self.blocks(value)
            regime_terms = self._regime_terms(equations, blocks, coefficients)
            after_step = [
                apply_step(block, regime, self.step, 1)
                for block, regime in zip(blocks, regime_terms, strict=True)
            ]
            arrivals = np.tensordot(self._switch_rates.T, np.broadcast_arrays(*after_step), 1)
            # The paths that leave a regime take their share of this step's source with them.
            departures = self.step * self.rates.diagonal()
            inflows = [
                arrival + departure * regime.source
                for arrival, departure, regime in zip(
                    arrivals, departures, regime_terms, strict=True
                )
            ]
            return self._coupled_terms(regime_terms, inflows)

        return self._coupled_equation(equations, terms)

    @cached_property
    def _switch_rates(self) -> Array:
        """Q without its diagonal."""
        return self.rates - np.diag(self.rates.diagonal())

    def _regime_terms(
        self, equations: list[Equation], values: list[Array], coefficients: Sequence[Array]
    ) -> list[Terms]:
        """Evaluates each regime's own terms, at its entry of `values` and its coefficients."""
        regimes = zip(equations, values, self.split_coefficients(coefficients), strict=True)
        return [equation.terms(value, *arguments) for equation, value, arguments in regimes]

    def _step_without_source(self, value: Array, terms: Terms) -> Array:
        """Returns (I + Δ left) `value` (I + Δ right)."""
        if not self.step:
            return value
        return apply_step(value, terms._replace(source=np.zeros(1)), self.step, 1)

    def _coupled_terms(self, regime_terms: list[Terms], inflows: list[Array]) -> Terms:
        """Adds Q[i, i] to each `left` and an inflow to each `source`, and joins the blocks."""
        lefts = [
            terms.left + rate * (np.eye(terms.left.shape[-1]) + self.step * terms.left)
            for terms, rate in zip(regime_terms, self.rates.diagonal(), strict=True)
        ]
        sources = [
            terms.source + inflow for terms, inflow in zip(regime_terms, inflows, strict=True)
        ]
        rights = [terms.right for terms in regime_terms]
        return Terms(block_diagonal(sources), block_diagonal(lefts), block_diagonal(rights))

    def _coupled_equation(self, equations: list[Equation], terms: Callable[..., Terms]) -> Equation:
        """Builds the equation with these `terms`, whose coefficients are those of all regimes."""
        if self.count == 1:
            # `is_partial` tells the solver that `left` and `right` are only part of the Jacobian.
            # That is so with several regimes, and in any game whose Riccati equations are coupled.
            return equations[0]._replace(is_partial=self.form.is_coupled)
        # `cancelling` gives the size of the source's terms, which sets its rounding error.
        sizes = [equation.cancelling for equation in equations if equation.cancelling]
        return Equation(
            lambda at: [matrix for equation in equations for matrix in equation.coefficients(at)],
            terms,
            (lambda at: block_diagonal([size(at) for size in sizes])) if sizes else None,
            is_partial=True,
        )
