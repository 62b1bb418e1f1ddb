"""The closed equations for moments of any order, under an affine feedback and affine noise.

The generator maps a monomial in w = (x − m, m − centre, 1) to a polynomial of no higher degree. So
the expectations of finitely many monomials, in each regime, solve one linear system. A second
player's gap is a further set of variables, which gives the variance of a population's average.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.exact.moment_system import initial_second_moments, over_regimes
from mfg_tf.exact.sampling import first_gaps
from mfg_tf.exact.shocks import Impulse, players_behind
from mfg_tf.numerics.polynomials import Polynomial, TooManyTerms
from mfg_tf.quadratic.form import Form

Factors = tuple[int, ...]
"""A monomial, as its variables in rising order."""

_MOST_PRODUCTS = 300_000
"""Of moves that are tried while the equations are derived, which takes about a second."""
_INITIAL_DRAWS = 2**16
"""The initial law is known by two moments. Higher ones are those of so many draws."""
_DRIFT = (-1, 0)


class _Move(NamedTuple):
    """One entry of the drift or of a noise, which adds a multiple of a variable to another."""

    source: Factors
    """That variable, or nothing if the entry is in the constant's column."""
    entry: int
    """Its place in the table of coefficients."""
    cause: tuple[int, int]
    """The noise, and the player whose draw of it this is. It is `_DRIFT` for the drift."""


def linear_forms(form: Form, rows: Array, player: int) -> list[Polynomial]:
    """The `rows` `[…, components, w]` times w, for the first or the second `player`."""
    size = rows.shape[-1]
    variables = [i + player * size if i < form.states else i for i in range(size - 1)]
    return [
        Polynomial.linear(zip(variables, row[:-1], strict=True), row[-1])
        for row in np.moveaxis(rows, (-2, -1), (0, 1))
    ]


class HigherMoments:
    """The system that holds the moments which some `polynomials` need.

    `drifts` `[…, w, w]` and `noises` `[…, noises, w, w]` tell which coefficients are ever nonzero.
    The noises are those of `Law.on_gap_and_mean`. It raises `TooManyTerms` past `most` moments.
    """

    def __init__(
        self,
        form: Form,
        step: float,
        drifts: Array,
        noises: Array,
        polynomials: Iterable[Polynomial],
        most: int,
    ) -> None:
        self.form, self.step, self._size = form, step, drifts.shape[-1]
        self._noise_count = noises.shape[-3]
        both = np.concatenate([drifts[..., None, :, :], noises], axis=-3)
        self._pattern = np.asarray(both.reshape(-1, *both.shape[-3:]).any(axis=0))
        wanted = (monomial.factors for found in polynomials for monomial in found.terms)
        self.monomials = list(dict.fromkeys([(), *wanted]))
        self._places = {monomial: i for i, monomial in enumerate(self.monomials)}
        self._degree, self._tried = max(map(len, self.monomials)), 0
        terms: Counter[tuple[int, ...]] = Counter()
        for row, monomial in enumerate(self.monomials):  # The list grows as it is read.
            if len(self.monomials) * len(form.in_regimes) > most:
                raise TooManyTerms
            for result, entries in self._generator(monomial):
                column = self._places.setdefault(result, len(self.monomials))
                if column == len(self.monomials):
                    self.monomials.append(result)
                padding = [0] * (2 * self._degree - len(entries))
                terms[row, column, *sorted(entries), *padding] += 1
        self._terms = np.array(list(terms), int).reshape(len(terms), 2 + 2 * self._degree)
        self._counts = np.array(list(terms.values()), float)

    def _moves(self, variable: int) -> list[_Move]:
        player, row = divmod(variable, self._size)
        is_private = players_behind(self.form) == np.inf
        found = []
        for matrix, column in np.argwhere(self._pattern[:, row]).tolist():
            source = column + player * self._size if column < self.form.states else column
            noise = matrix - 1
            is_own = 0 <= noise < len(is_private) and is_private[noise]
            entry = 1 + (matrix * self._size + row) * self._size + column
            sources = () if column == self._size - 1 else (source,)
            found.append(_Move(sources, entry, (noise, player if is_own else 0)))
        return found

    def _generator(self, monomial: Factors) -> Iterator[tuple[Factors, list[int]]]:
        """Each monomial in its expected change, with the table's entries that multiply it.

        A step changes each factor by its moves, all at once. In continuous time one cause acts.
        """
        moves = [self._moves(variable) for variable in monomial]
        causes = sorted({move.cause for each in moves for move in each})
        for acting in [causes] if self.step else [[cause] for cause in causes]:
            options = [[None, *(move for move in each if move.cause in acting)] for each in moves]
            self._tried += math.prod(map(len, options))
            if self._tried > _MOST_PRODUCTS:
                raise TooManyTerms
            for chosen in itertools.product(*options):
                made = [move for move in chosen if move]
                powers = Counter(move.cause for move in made)
                drifts = powers.pop(_DRIFT, 0)
                # A noise has no mean, and in continuous time a drift acts to first order only.
                if not made or 1 in powers.values() or (drifts > 1 and not self.step):
                    continue
                kept = [old for old, move in zip(monomial, chosen, strict=True) if not move]
                result = sorted([*kept, *(source for move in made for source in move.source)])
                moments = [self._moment_entry(noise, n) for (noise, _), n in powers.items()]
                yield tuple(result), [move.entry for move in made] + moments

    def _moment_entry(self, noise: int, order: int) -> int:
        return 1 + self._pattern.size + noise * (self._degree + 1) + order

    def _noise_moments(self, regime: Form) -> Array:
        """`[noises, orders]`: each noise's moments over a step, or its cumulants in unit time."""
        players, rates = players_behind(regime), regime.jump_rates
        # The noises that follow the first set are those of all of a finite population's players.
        rates = np.append(rates, rates * np.where(players < np.inf, players, 0))
        rates = np.pad(rates, (0, self._noise_count))[: self._noise_count, None]
        orders = np.arange(self._degree + 1)
        of_jumps = np.where(rates > 0, rates, 1) ** (1 - orders / 2) * (orders >= 2)
        cumulants = np.where(rates > 0, of_jumps, orders == 2)
        if not self.step:
            return cumulants
        moments = np.ones_like(cumulants)
        for n in orders[1:].tolist():
            parts = (
                math.comb(n - 1, k) * cumulants[:, k + 1] * moments[:, n - 1 - k] for k in range(n)
            )
            moments[:, n] = self.step * sum(parts)
        return moments

    def operator(self, drifts: Array, noises: Array, rates: Array) -> Array:
        """`[instants, moments, moments]`, from coefficients `[regimes, instants, …]`."""
        count, instants, each = len(self.monomials), drifts.shape[1], []
        cells = self._terms[:, 0] * count + self._terms[:, 1]
        for regime, drift, noise in zip(self.form.in_regimes, drifts, noises, strict=True):
            moments, matrices = self._noise_moments(regime).ravel(), []
            for k in range(instants):
                table = np.concatenate(
                    [[1], (self.step or 1) * drift[k].ravel(), noise[k].ravel(), moments]
                )
                values = self._counts * table[self._terms[:, 2:]].prod(axis=1)
                matrices.append(np.bincount(cells, values, count**2) / (self.step or 1))
            each.append(np.reshape(matrices, [instants, count, count]))
        return over_regimes(each, rates, self.step)

    def start(self, centre: Array, impulse: Impulse | None = None) -> Array:
        """The moments at time 0, just after any `impulse`."""
        form, size, rng = self.form, self._size, np.random.default_rng(0)
        centre = centre - impulse.shift if impulse else centre
        second = initial_second_moments(form, centre)
        draws = _INITIAL_DRAWS if form.initial.covariance.any() else 1
        gaps = (form.initial.draw(rng, draws) - form.initial.mean) * (form.shares.T < 1)
        means = form.initial.mean - centre + first_gaps(form, rng, draws)
        if impulse:
            own = slice(form.states)
            widened = np.eye(form.dim) + impulse.stretch
            gaps = gaps @ widened.T
            second[own, own] = widened[own, own] @ second[own, own] @ widened[own, own].T
        sample = np.hstack([gaps[:, : form.states], means])

        def moment(factors: list[int]) -> float:
            if len(factors) > 2:
                return float(sample[:, factors].prod(axis=1).mean())
            return float(second[tuple([*factors, -1, -1][:2])])

        def independent_parts(monomial: Factors) -> list[list[int]]:
            first = [i for i in monomial if i < form.states]
            shared = [i for i in monomial if form.states <= i < size]
            return [first, shared, [i - size for i in monomial if i >= size]]

        values = [math.prod(map(moment, independent_parts(found))) for found in self.monomials]
        return np.kron(np.arange(len(form.in_regimes)) == form.first_regime, values)

    def units(self, sizes: Array) -> Array:
        """Of each moment in each regime, from the typical size of each coordinate of w."""
        sizes = np.tile(np.minimum(sizes, 1e30), 2)
        own = [sizes[list(monomial)].prod() for monomial in self.monomials]
        return np.tile(own, len(self.form.in_regimes))

    def row(self, polynomials: list[Polynomial], shape: tuple[int, ...] = ()) -> Array:
        """`[*shape, moments]`: the weights that give the mean of a polynomial in each regime."""
        found = np.zeros([*shape, len(polynomials), len(self.monomials)])
        for regime, polynomial in enumerate(polynomials):
            for monomial, value in polynomial.terms.items():
                found[..., regime, self._places[monomial.factors]] = value
        return found.reshape(*shape, -1)
