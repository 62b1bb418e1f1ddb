"""Exact equations for moments of any order, under an affine feedback and affine noise.

Let x be a player's state, m the population's mean, and c a centre near m. In each regime,

    dw = C w dt + Σ_j G_j w dW_j,        w = (x − m, m − c, 1)

where the W_j are independent Brownian motions or compensated jumps, with unit variance per unit
time. This is a polynomial process: by Itô's formula, its generator maps a monomial in w to a
polynomial of no higher degree. So the expectations of finitely many monomials, in each regime,
solve a closed linear system. It is derived symbolically once, and then evaluated at each instant.

Variables are numbered by their position in w. A second player's *gap* x − m is a further set of
variables, numbered from len(w). Products of two players' terms give the variance of their average.
The gap has `form.states` entries. A time `step` of 0 stands for continuous time.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.exact.coupled_lyapunov import initial_second_moments, over_regimes
from mfg_tf.exact.sampling import Impulse, draws_per_mean, sample_initial_deviations
from mfg_tf.exact.switching import in_first_regime
from mfg_tf.numerics.polynomials import Polynomial, TooManyTerms
from mfg_tf.quadratic.form import Form

Factors = tuple[int, ...]
"""A monomial, as the numbers of its variables in increasing order and with repeats."""

_MAX_PRODUCTS = 300_000
"""The most products of increments to try while deriving the system. They take about a second."""
_INITIAL_DRAWS = 2**16
"""The first two moments of the initial state are exact. Higher ones come from so many draws."""
_DRIFT = (-1, 0)
"""The `driver` of an increment that comes from the drift, and not from a noise."""


class _Increment(NamedTuple):
    """One nonzero entry of C or of a G_j, which adds a multiple of one variable to another."""

    source: Factors
    """The variable that is added, or nothing if the entry is in the column of the constant 1."""
    entry: int
    """The entry's index in the table of coefficients."""
    driver: tuple[int, int]
    """The noise's index j, and the player whose draw of it this is. The drift's is `_DRIFT`."""


def linear_forms(form: Form, rows: Array, player: int) -> list[Polynomial]:
    """Returns each component of `rows` w as a polynomial, for `player` 0 or 1.

    `rows` is `[…, components, w]`, and its leading axes become those of the coefficients.
    """
    size = rows.shape[-1]
    variables = [i + player * size if i < form.states else i for i in range(size - 1)]
    return [
        Polynomial.linear(zip(variables, row[:-1], strict=True), row[-1])
        for row in np.moveaxis(rows, (-2, -1), (0, 1))
    ]


class HigherMoments:
    """The closed linear system of the moments that the expectations of some `polynomials` need.

    Its unknowns are the expectations of the `monomials` times each regime's indicator, one regime
    after another. Samples of C and G, as `drifts` `[…, w, w]` and `noises` `[…, noises, w, w]`,
    tell which coefficients are ever nonzero. The noises are ordered as in
    `Law.gap_and_mean_dynamics`. `TooManyTerms` is raised if over `max_moments` unknowns are needed.

    Each term of the system is kept as a row, a column, and indices into a *table of coefficients*
    whose entries are to be multiplied. The table holds 1, then the entries of C and of each G_j,
    and then each noise's moments.
    """

    def __init__(
        self,
        form: Form,
        step: float,
        drifts: Array,
        noises: Array,
        polynomials: Iterable[Polynomial],
        max_moments: int,
    ) -> None:
        self.form = form
        self.step = step
        self._size = drifts.shape[-1]
        self._noise_count = noises.shape[-3]
        matrices = np.concatenate([drifts[..., None, :, :], noises], axis=-3)
        self._pattern = np.asarray(matrices.reshape(-1, *matrices.shape[-3:]).any(axis=0))
        wanted = (monomial.factors for polynomial in polynomials for monomial in polynomial.terms)
        self.monomials = list(dict.fromkeys([(), *wanted]))
        self._indices = {monomial: i for i, monomial in enumerate(self.monomials)}
        self._degree = max(map(len, self.monomials))
        self._products_tried = 0
        terms: Counter[tuple[int, ...]] = Counter()
        # This is a breadth-first search: the list grows until the generator gives nothing new.
        for row, monomial in enumerate(self.monomials):
            if len(self.monomials) * len(form.in_regimes) > max_moments:
                raise TooManyTerms
            for result, entries in self._generator(monomial):
                column = self._indices.setdefault(result, len(self.monomials))
                if column == len(self.monomials):
                    self.monomials.append(result)
                padding = [0] * (2 * self._degree - len(entries))  # Entry 0 of the table is 1.
                terms[row, column, *sorted(entries), *padding] += 1
        self._terms = np.array(list(terms), int).reshape(len(terms), 2 + 2 * self._degree)
        self._multiplicities = np.array(list(terms.values()), float)

    def _increments(self, variable: int) -> list[_Increment]:
        """Lists the terms of one variable's differential."""
        player, row = divmod(variable, self._size)
        # In an infinite population, each of the two players has their own draw of a private noise.
        is_private = draws_per_mean(self.form) == np.inf
        increments = []
        for matrix, column in np.argwhere(self._pattern[:, row]).tolist():
            source = column + player * self._size if column < self.form.states else column
            noise = matrix - 1  # Matrix 0 is C, and the G_j follow.
            is_players_own = 0 <= noise < len(is_private) and is_private[noise]
            entry = 1 + (matrix * self._size + row) * self._size + column
            sources = () if column == self._size - 1 else (source,)
            increments.append(_Increment(sources, entry, (noise, player if is_players_own else 0)))
        return increments

    def _generator(self, monomial: Factors) -> Iterator[tuple[Factors, list[int]]]:
        """Yields each term of a monomial's expected change, as a monomial and its table entries.

        The product of the factors, each plus its increments, is multiplied out. Over a time step
        all the drivers act together. In continuous time only one acts at any instant.
        """
        increments = [self._increments(variable) for variable in monomial]
        drivers = sorted({increment.driver for increment in itertools.chain(*increments)})
        for acting in [drivers] if self.step else [[driver] for driver in drivers]:
            # Each factor is either kept, which is None, or replaced by one of its increments.
            options = [
                [None, *(increment for increment in of_factor if increment.driver in acting)]
                for of_factor in increments
            ]
            self._products_tried += math.prod(map(len, options))
            if self._products_tried > _MAX_PRODUCTS:
                raise TooManyTerms
            for choices in itertools.product(*options):
                chosen = [increment for increment in choices if increment]
                powers = Counter(increment.driver for increment in chosen)
                drift_power = powers.pop(_DRIFT, 0)
                # A noise has mean 0, and in continuous time the drift acts to first order only.
                vanishes = 1 in powers.values() or (drift_power > 1 and not self.step)
                if vanishes or not chosen:
                    continue
                kept = [
                    factor for factor, choice in zip(monomial, choices, strict=True) if not choice
                ]
                added = [variable for increment in chosen for variable in increment.source]
                moments = [self._moment_entry(noise, power) for (noise, _), power in powers.items()]
                yield (
                    tuple(sorted(kept + added)),
                    [increment.entry for increment in chosen] + moments,
                )

    def _moment_entry(self, noise: int, order: int) -> int:
        """Returns the index, in the table of coefficients, of a noise's moment of this `order`."""
        return 1 + self._pattern.size + noise * (self._degree + 1) + order

    def _noise_moments(self, regime: Form) -> Array:
        """Returns `[noises, orders]`: the moments over a step, or the cumulants per unit time.

        In continuous time it is the cumulants that enter the generator. A Brownian noise has only
        the second, which is 1. Standardised jumps at the rate λ have λ^(1 − n/2) for each n ≥ 2.
        """
        players, rates = draws_per_mean(regime), regime.jump_rates
        # Each noise is listed again for the mean of N players, which jumps N times as often.
        rates = np.append(rates, rates * np.where(players < np.inf, players, 0))
        rates = np.pad(rates, (0, self._noise_count))[: self._noise_count, None]
        orders = np.arange(self._degree + 1)
        jump_cumulants = np.where(rates > 0, rates, 1) ** (1 - orders / 2) * (orders >= 2)
        cumulants = np.where(rates > 0, jump_cumulants, orders == 2)
        if not self.step:
            return cumulants
        # This is the standard recursion that gives moments from cumulants.
        moments = np.ones_like(cumulants)
        for n in orders[1:].tolist():
            terms = (
                math.comb(n - 1, k) * cumulants[:, k + 1] * moments[:, n - 1 - k] for k in range(n)
            )
            moments[:, n] = self.step * sum(terms)
        return moments

    def operator(self, drifts: Array, noises: Array, rates: Array) -> Array:
        """Returns the system's matrix at some instants, as `[instants, unknowns, unknowns]`.

        `drifts` and `noises` have the leading axes `[regimes, instants]`, and `rates` is the
        generator of the chain of regimes.
        """
        count, instants = len(self.monomials), drifts.shape[1]
        time_unit = self.step or 1
        cells = self._terms[:, 0] * count + self._terms[:, 1]
        operators = []
        for regime, C, G in zip(self.form.in_regimes, drifts, noises, strict=True):
            moments = self._noise_moments(regime).ravel()
            matrices = []
            for k in range(instants):
                table = np.concatenate([[1], time_unit * C[k].ravel(), G[k].ravel(), moments])
                values = self._multiplicities * table[self._terms[:, 2:]].prod(axis=1)
                matrices.append(np.bincount(cells, values, count**2) / time_unit)
            operators.append(np.reshape(matrices, [instants, count, count]))
        return over_regimes(operators, rates, self.step)

    def start(self, centre: Array, impulse: Impulse | None = None) -> Array:
        """Returns the unknowns at time 0, just after any `impulse`.

        An impulse adds its `shift` to the mean, and multiplies each gap by I plus its `stretch`.
        The two players' gaps and the mean are treated as independent at that time.
        """
        form, size = self.form, self._size
        rng = np.random.default_rng(0)
        if impulse:
            centre = centre - impulse.shift
        second_moments = initial_second_moments(form, centre)
        draws = _INITIAL_DRAWS if form.initial.covariance.any() else 1
        # A major player has the share 1 in their own mean, and so has no gap.
        gaps = (form.initial.draw(rng, draws) - form.initial.mean) * (form.shares.T < 1)
        means = form.initial.mean - centre + sample_initial_deviations(form, rng, draws)
        if impulse:
            scaling = np.eye(form.dim) + impulse.stretch
            gaps = gaps @ scaling.T
            block = slice(form.states), slice(form.states)
            second_moments[block] = scaling[block] @ second_moments[block] @ scaling[block].T
        sample = np.hstack([gaps[:, : form.states], means])

        def moment(factors: list[int]) -> float:
            if len(factors) > 2:
                return float(sample[:, factors].prod(axis=1).mean())
            # The last entry of w is 1, so it fills in for any missing factor.
            return float(second_moments[tuple([*factors, -1, -1][:2])])

        def independent_parts(monomial: Factors) -> list[list[int]]:
            first_gap = [i for i in monomial if i < form.states]
            mean = [i for i in monomial if form.states <= i < size]
            second_gap = [i - size for i in monomial if i >= size]
            return [first_gap, mean, second_gap]

        values = [
            math.prod(map(moment, independent_parts(monomial))) for monomial in self.monomials
        ]
        return in_first_regime(form, np.array(values))

    def units(self, sizes: Array) -> Array:
        """Returns the typical size of each unknown, from the `sizes` of the entries of w."""
        # The cap keeps products of several sizes finite. The second copy is for the second player.
        sizes = np.tile(np.minimum(sizes, 1e30), 2)
        monomial_sizes = [sizes[list(monomial)].prod() for monomial in self.monomials]
        return np.tile(monomial_sizes, len(self.form.in_regimes))

    def row(self, polynomials: list[Polynomial], shape: tuple[int, ...] = ()) -> Array:
        """Returns the weights `[*shape, unknowns]` that give the expectation of a quantity.

        The quantity equals one of the `polynomials` in each regime, and `shape` is the shape of
        their coefficients.
        """
        weights = np.zeros([*shape, len(polynomials), len(self.monomials)])
        for regime, polynomial in enumerate(polynomials):
            for monomial, coefficient in polynomial.terms.items():
                weights[..., regime, self._indices[monomial.factors]] = coefficient
        return weights.reshape(*shape, -1)
