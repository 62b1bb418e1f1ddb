"""One equation for each regime of a Markov chain, as one for the block-diagonal matrix of them all.

A step is taken in its first regime, and the chain then moves by I + Δ Q. Each regime's own rate of
leaving goes into `left`, so that the Jacobian has it.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.exact.affine_game import AffineGame, block_diagonal
from mfg_tf.exact.clocks import Equation, stepped
from mfg_tf.numerics.collocation import Terms


class Switching:
    def __init__(self, game: AffineGame) -> None:
        self.form, self.step, self.gamma = game.form, game.clock.step, game.gamma
        self.count, self.first = len(game.form.in_regimes), game.form.first_regime

    @cached_property
    def rates(self) -> Array:
        """Q, which on a grid is the change over a whole step, over Δ."""
        if not (chain := self.form.chain):
            return np.zeros([1, 1])
        if self.form.is_discrete_time or not self.step:
            return chain.generator
        return np.asarray((chain.transition(self.step) - np.eye(self.count)) / self.step)

    def blocks(self, value: Array) -> list[Array]:
        height, width = (size // self.count for size in value.shape[-2:])
        return [
            value[..., i * height : (i + 1) * height, i * width : (i + 1) * width]
            for i in range(self.count)
        ]

    def each(self, coefficients: Sequence[Array]) -> list[Sequence[Array]]:
        size = len(coefficients) // self.count
        return [coefficients[i * size : (i + 1) * size] for i in range(self.count)]

    def expected(self, value: Array) -> list[Array]:
        """From each regime, the `value` that is expected one step on."""
        if not self.step or self.count == 1:
            return self.blocks(value)
        return list(
            np.tensordot(np.eye(self.count) + self.step * self.rates, self.blocks(value), 1)
        )

    def backward(self, equations: list[Equation]) -> Equation:
        def terms(value: Array, *coefficients: Array) -> Terms:
            each = zip(equations, self.expected(value), self.each(coefficients), strict=True)
            own = [one.terms(later, *given) for one, later, given in each]
            moved = np.tensordot(self._moves, self.blocks(value), 1)
            return self._joined(
                own, [self.gamma * self._carried(*x) for x in zip(moved, own, strict=True)]
            )

        return self._one(equations, terms)

    def forward(self, equations: list[Equation]) -> Equation:
        def terms(value: Array, *coefficients: Array) -> Terms:
            each = list(zip(equations, self.blocks(value), self.each(coefficients), strict=True))
            own = [one.terms(now, *given) for one, now, given in each]
            ahead = [
                stepped(now, x, self.step, 1) for (_, now, _), x in zip(each, own, strict=True)
            ]
            arrivals = np.tensordot(self._moves.T, np.broadcast_arrays(*ahead), 1)
            left_behind = self.step * self.rates.diagonal()
            return self._joined(
                own, [a + q * x.source for a, q, x in zip(arrivals, left_behind, own, strict=True)]
            )

        return self._one(equations, terms)

    @cached_property
    def _moves(self) -> Array:
        return self.rates - np.diag(self.rates.diagonal())

    def _carried(self, value: Array, terms: Terms) -> Array:
        return (
            stepped(value, terms._replace(source=np.zeros(1)), self.step, 1) if self.step else value
        )

    def _joined(self, own: list[Terms], others: list[Array]) -> Terms:
        lefts = [
            left + rate * (np.eye(left.shape[-1]) + self.step * left)
            for (_, left, _), rate in zip(own, self.rates.diagonal(), strict=True)
        ]
        sources = [one.source + more for one, more in zip(own, others, strict=True)]
        return Terms(*map(block_diagonal, (sources, lefts, [one.right for one in own])))

    def _one(self, equations: list[Equation], terms: Callable[..., Terms]) -> Equation:
        if self.count == 1:
            return equations[0]._replace(is_partial=self.form.is_coupled)
        sizes = [one.cancelling for one in equations if one.cancelling]
        return Equation(
            lambda at: [x for one in equations for x in one.coefficients(at)],
            terms,
            (lambda at: block_diagonal([one(at) for one in sizes])) if sizes else None,
            is_partial=True,
        )
