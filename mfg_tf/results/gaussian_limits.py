"""The long run of a nonlinear name whose affine arguments are Gaussian.

A polynomial, with or without exponentials of affine terms, has closed forms for its moments. Any
other name is integrated against the limit of its arguments' law, or against that law at very late
times if they have no limit.
"""

import math
from collections.abc import Iterator
from functools import cache, cached_property, partial

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.numerics.expansions import Expansion, Term
from mfg_tf.numerics.modes import Modes, without_rounding
from mfg_tf.numerics.polynomials import Monomial, Polynomial, TooManyTerms
from mfg_tf.results.affine_limits import AffineLimits, UnknownLimit
from mfg_tf.results.arguments import Composite
from mfg_tf.results.gaussian_integrals import GaussianLaw, gaussian_integrals

_POINTS = 2**16
_MOST_TERMS = 3000
"""Of a square whose closed form is worked out, which takes about a second."""
_LATE_SIZES = (1e8, 1e12, 1e30, 3e44, 1e60)
"""The sizes of the largest argument at the late times. At the first two, rounding hides no offset
of about 1. The others are far past any scale in a formula, yet their low powers do not overflow."""
_TIME_CONSTANTS = np.array([16, 17.3, 19.1, 20])
"""When a transient is read that has almost died out, but is not yet lost to rounding."""
_SETTLED = 0.01
"""Figures at the late times agree if they differ by less than this share of their size."""


class GaussianLimit:
    """The `rows` `[arguments, w]` are those of the `name`'s arguments."""

    def __init__(
        self, limits: AffineLimits, name: Composite, rows: Array, variances: Array | None
    ) -> None:
        self.limits, self.name, self.rows, self.variances = limits, name, rows, variances
        self.count, self.is_discrete = len(rows), bool(limits.loop.step)
        self.means = limits.means(np.tile(rows, [len(limits.loop.rates), 1, 1]))
        self.common, self.private = (limits.gaussian_covariances(x) for x in limits.parts(rows))

    def figures(self) -> Array:
        """`[components, figures]`"""
        try:
            return self._closed_form()
        except (TooManyTerms, OverflowError, _NoClosedForm):
            return self._at_the_limit() if self._settles else self._at_late_times()

    def _closed_form(self) -> Array:
        """The variables are two players' arguments, less the constant parts of their means."""
        first, second = (
            self.name.expanded(
                [Polynomial.linear([(i + offset, 1.0)], c) for i, c in enumerate(self._centres)],
                self.variances,
            )
            for offset in (0, self.count)
        )
        if first is None or second is None:
            raise _NoClosedForm
        found, has_gaps = [], any(entry.terms for row in self.private for entry in row)
        for own, other in zip(first, second, strict=True):
            level = float(own.constant)
            if not math.isfinite(level):
                raise _NoClosedForm
            own, other = own - level, other - level
            mean, square = self._mean_of(own), self._mean_of(own * own)
            shared = self._mean_of(own * other) if has_gaps else square
            variances = shared - mean * mean, square - shared
            found.append([(mean + level).limit(), *(part.root_limit() for part in variances)])
        return np.array(found)

    @cached_property
    def _centres(self) -> list[float]:
        return [mean.constant for mean in self.means]

    def _covariance(self, first: int, second: int) -> Expansion:
        (player, i), (other, j) = divmod(first, self.count), divmod(second, self.count)
        return self.common[i][j] + self.private[i][j] if player == other else self.common[i][j]

    def _mean_of(self, polynomial: Polynomial) -> Expansion:
        if len(polynomial.terms) > _MOST_TERMS:
            raise TooManyTerms
        parts = (self._moment(found) * float(c) for found, c in polynomial.terms.items())
        return Expansion((term for part in parts for term in part.terms), self.is_discrete)

    def _moment(self, monomial: Monomial) -> Expansion:
        """By Isserlis' recursion, under the law that the exponential factor tilts."""
        zero = Expansion([], self.is_discrete)

        def tilted_mean(i: int, strength: float = 1.0) -> Expansion:
            shifts = (self._covariance(i, j) * (strength * c) for j, c in monomial.exponent)
            return sum(shifts, self.means[i % self.count] - self._centres[i % self.count])

        @cache
        def moment(factors: tuple[int, ...]) -> Expansion:
            if not factors:
                return zero + 1.0
            i, rest = factors[0], factors[1:]
            pairs = (
                self._covariance(i, j) * moment(rest[:k] + rest[k + 1 :])
                for k, j in enumerate(rest)
            )
            return sum(pairs, tilted_mean(i) * moment(rest))

        scale = _exponential(sum((tilted_mean(i, 0.5) * c for i, c in monomial.exponent), zero))
        found = moment(monomial.factors)
        # The expansions lack the terms that decay, which matter beside a factor that grows.
        grows = scale.growth or any(entry.growth for entry in self._entries)
        if grows and monomial.factors and not all(map(self._lasts, monomial.factors)):
            raise _NoClosedForm
        return scale * found

    def _lasts(self, variable: int) -> bool:
        i = variable % self.count
        return bool(self.means[i].terms or self._covariance(i, i).terms)

    @cached_property
    def _entries(self) -> list[Expansion]:
        return [*self.means, *(entry for row in self.common + self.private for entry in row)]

    @property
    def _settles(self) -> bool:
        return all(math.isfinite(entry.limit()) for entry in self._entries)

    def _law_at(self, time: float) -> GaussianLaw:
        common, private = (
            np.array([[entry.at(time) for entry in row] for row in matrix])
            for matrix in (self.common, self.private)
        )
        return GaussianLaw(np.array([mean.at(time) for mean in self.means]), common, private)

    def _at_the_limit(self) -> Array:
        """A function may jump just where an argument comes to rest, so the approach counts too."""
        law = self._law_at(0.0)
        found, is_fixed = self._integrated(law), np.diag(law.common + law.private) == 0
        if self.name.is_continuous or not is_fixed.any():
            return found
        values = np.array([self._integrated(late) for late in self._approach(law, is_fixed)])
        errors = _errors(values)
        distances = np.abs(values - found)
        # A root of a transient dies out more slowly than the transient itself.
        shrinks = (np.diff(distances, axis=0) < 0).all(axis=0) & (
            distances[-1] < 0.7 * distances[0]
        )
        is_reached = shrinks | (distances[-1] <= errors)
        steps = np.diff(values, axis=0)
        is_reached |= np.isinf(found) & (np.sign(steps) == np.sign(found)).all(axis=0)
        is_level = np.ptp(values, axis=0) <= errors
        if not (is_reached | is_level | np.isnan(values).all(axis=0)).all():
            raise UnknownLimit("it is not continuous at the point where its arguments come to rest")
        return np.where(is_reached, found, values[-1])

    def _approach(self, limit: GaussianLaw, is_fixed: Array) -> Iterator[GaussianLaw]:
        """The `limit`, with what is left of the start in the arguments that come to rest."""
        from scipy.linalg import expm

        loop = self.limits.loop
        kept = np.union1d(loop.inputs(self.rows[is_fixed]), self.rows.shape[1] - 1)
        drift, rows = loop.drifts[0][np.ix_(kept, kept)], self.rows * is_fixed[:, None]
        modes = Modes(drift, loop.step)
        start = np.concatenate([np.zeros(loop.form.states), loop.form.initial.mean, [1]])[kept]
        away = without_rounding(start - modes.average(start), np.abs(start))
        for k, time in enumerate(_TIME_CONSTANTS / modes.decay_rates.min(initial=np.inf)):
            if loop.step:
                flow = np.linalg.matrix_power(np.eye(len(kept)) + drift, int(time) + len(kept) + k)
            else:
                flow = expm(time * drift)
            roots = (x[:, kept] @ flow @ loop.initial_noise[kept] for x in self.limits.parts(rows))
            common, private = (root @ root.T for root in roots)
            mean = limit.mean + rows[:, kept] @ flow @ away
            yield GaussianLaw(mean, limit.common + common, limit.private + private)

    def _integrated(self, law: GaussianLaw) -> Array:
        function = partial(self.name, variances=self.variances)
        figures, is_resolved = gaussian_integrals(function, law, _POINTS)
        if (self.name.may_have_poles or self.name.is_explosive) and not is_resolved.all():
            raise UnknownLimit(
                "rare values dominate its variance, as they do where a divisor comes near 0, so "
                "its moments may not exist"
            )
        return figures

    def _at_late_times(self) -> Array:
        """A figure that keeps rising across those times grows, and one that is level settles."""
        if all(entry.is_bounded for entry in self._entries):
            return self._over_a_cycle()
        laws = [self._law_at(self._time_of(size)) for size in _LATE_SIZES]
        self._check_scales(laws[2])
        function = partial(self.name, variances=self.variances)
        each = [gaussian_integrals(function, law, _POINTS, sees_tails=False) for law in laws]
        early, values = np.split(np.array([found.figures for found in each]), [2])
        last, early_errors = values[-1], _errors(early)
        was_level = (np.ptp(early, axis=0) <= early_errors) & (np.abs(early[1]) > 3 * early_errors)
        if (was_level & (last == 0)).any():
            raise UnknownLimit("it depends on a small difference of quantities that grow")
        is_level = np.isfinite(last) & (np.ptp(values, axis=0) <= _errors(values[:1]))
        if self.name.is_bounded:
            return np.where(is_level, last, np.nan)
        # Even a logarithm rises by a third from one of those times to the next.
        rises = (np.abs(values[1:]) > 1.1 * np.abs(values[:-1])).all(axis=0)
        grows = (rises | np.isinf(last)) & (np.sign(values[-2]) == np.sign(last))
        vanishes = np.abs(last) <= 1e-6 * np.abs(values[0])
        # A mean that is small beside a growing deviation cannot be told from the rule's error.
        is_drowned = grows.any(axis=1) & (
            np.abs(last[:, 0]) < 2 * _SETTLED * last[:, 1:].max(axis=1)
        )
        # Tails that no point reaches may decide the mean of an exponential.
        hides_tails = self.name.is_explosive and not np.isinf(last[:, 0]).all()
        if hides_tails or is_drowned.any() or not (grows | is_level | vanishes).all():
            raise UnknownLimit("what it depends on never settles, and its limit has no closed form")
        return np.where(grows, np.copysign(np.inf, last), np.where(is_level, last, 0.0))

    def _over_a_cycle(self) -> Array:
        """Where the arguments oscillate: NaN for each figure that follows them."""
        frequencies = [abs(t.rate.imag) for x in self._entries for t in x.terms if t.rate.imag]
        times = np.sqrt([0, 2, 7, 19, 53]) / min(frequencies)
        times = np.floor(times) + np.arange(len(times)) if self.is_discrete else times
        values = np.array([self._integrated(self._law_at(time)) for time in times])
        is_level = np.ptp(values, axis=0) <= 1e-4 * np.abs(values).max(axis=(0, 2))[:, None]
        return np.where(is_level, values.mean(axis=0), np.nan)

    def _sizes(self, law: GaussianLaw) -> Array:
        return np.asarray(np.abs(law.mean) + np.sqrt(np.abs(np.diag(law.common + law.private))))

    def _time_of(self, size: float) -> float:
        """When the largest argument has about that `size`, by bisection on the logarithm."""
        low, high = -300.0, 300.0
        for _ in range(40):
            middle = (low + high) / 2
            try:
                is_early = bool(self._sizes(self._law_at(10.0**middle)).max() < size)
            except OverflowError:
                is_early = False
            low, high = (middle, high) if is_early else (low, middle)
        return math.ceil(10.0**low) if self.is_discrete else 10.0**low

    def _check_scales(self, law: GaussianLaw) -> None:
        """Refuses a name that may depend on something which rounding hides at the late times."""
        diagonal = [self._covariance(i, i) for i in range(self.count)]
        pairs = zip(self.means, diagonal, strict=True)
        growing = np.flatnonzero([not (m.is_bounded and v.is_bounded) for m, v in pairs])
        slopes = self.rows[growing, :-1]
        directions = slopes / np.abs(slopes).max(axis=1, keepdims=True)
        are_several = np.linalg.matrix_rank(directions) > 1
        has_close_pair = are_several and not self._are_apart(law, growing)
        if has_close_pair or self._sizes(law)[growing].min() < 1e4:
            raise UnknownLimit("it depends on several quantities that grow without bound")

    def _are_apart(self, law: GaussianLaw, growing: Array) -> bool:
        second = (law.common + law.private + np.outer(law.mean, law.mean))[np.ix_(growing, growing)]
        sizes = np.sqrt(second.diagonal())
        return bool(np.linalg.eigvalsh(second / np.outer(sizes, sizes)).min() > 1e-9)


class _NoClosedForm(Exception):
    """The name's moments are no exponential polynomials in time."""


def _errors(values: Array) -> Array:
    """`[components, 1]`: the change in `[times, components, figures]` that counts as none."""
    return np.asarray(_SETTLED * np.abs(values).max(axis=(0, 2))[:, None])


def _exponential(exponent: Expansion) -> Expansion:
    """Of an exponent that is affine in time."""
    if any(term.rate or term.degree > 1 for term in exponent.terms):
        raise _NoClosedForm
    rate = sum(term.coefficient.real for term in exponent.terms if term.degree)
    return Expansion([Term(math.exp(exponent.constant), complex(rate))], exponent.is_discrete)
