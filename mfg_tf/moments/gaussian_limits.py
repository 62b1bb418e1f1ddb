"""Long-run moments of a nonlinear function f(z) of Gaussian arguments z.

The mean μ(t) and covariance Σ(t) of z are known as exponential polynomials in time. If f is a
polynomial, possibly with exponentials of affine terms, its moments have closed forms. They follow
from exponential tilting and Isserlis' theorem (Wick's formula): for a polynomial p and a vector c,

    E[p(z) exp(cᵀz)] = exp(cᵀμ + ½ cᵀΣ c) E[p(z̃)],      where z̃ ~ N(μ + Σ c, Σ).

Any other f is integrated numerically against the limiting law of z. If that law has no limit, f is
integrated at several very late times, and the trend of the results is classified.

A quantity's *std* is the standard deviation of its average over the players, and its *spread* is
the standard deviation among the players. A *law* here is a normal distribution of z. The
*closed loop* is the linear system that the states follow under the equilibrium feedback.
"""

import itertools
import math
from collections.abc import Iterator
from functools import cache, partial

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.moments.affine_limits import AffineLimits, UnknownLimit, limiting_statistics
from mfg_tf.moments.nonlinear_moments import CompositeFunction
from mfg_tf.numerics.gaussian_quadrature import GaussianLaw, gaussian_statistics
from mfg_tf.numerics.linear_systems import ModalDecomposition, without_rounding
from mfg_tf.numerics.polynomials import (
    ExponentialPolynomial,
    ExponentialTerm,
    Monomial,
    Polynomial,
    TooManyTerms,
)

_QUADRATURE_POINTS = 2**16
"""More points are more accurate and slower. A limit needs only a few integrals."""
_MAX_TERMS = 3000
"""The longest polynomial whose mean is found in closed form. That takes about a second."""
_LATE_SIZES = (1e8, 1e12, 1e30, 3e44, 1e60)
"""The sizes of the largest argument at the late times. At the first two, rounding hides no offset
of about 1. The others are far past any scale in a formula, yet their low powers do not overflow."""
_TRANSIENT_TIMES = np.array([16, 17.3, 19.1, 20])
"""After so many time constants a transient has almost died out, but is not lost to rounding."""
_RELATIVE_TOLERANCE = 0.01
"""Statistics at different times agree if they differ by less than this fraction of their size. It
must exceed the error of the quadrature."""
_CYCLE_TOLERANCE = 1e-4
"""A statistic is constant over a cycle if it varies by less than this fraction. The same rule of
quadrature serves each phase, so a tight tolerance is possible, and reveals a faint oscillation."""
_MIN_LATE_SIZE = 1e4
"""A growing argument must be this large at a late time, or f may not yet show its trend in it."""


class GaussianLimit:
    """The limit of the mean, std and spread of one function of Gaussian arguments.

    The `coefficients` `[arguments, w]` give the arguments in terms of w = (x − m, m, 1), where x is
    a player's state and m is the population's mean. `limits` gives the long-run moments of such
    affine arguments. If the formula uses `Var(…)`, the `variances` are the limits of those terms.

    Attributes:
        means: the mean of each argument, as a function of time.
        common: the arguments' covariance over the common noise, as a function of time.
        private: their covariance among the players, as a function of time.
    """

    def __init__(
        self,
        limits: AffineLimits,
        function: CompositeFunction,
        coefficients: Array,
        variances: Array | None,
    ) -> None:
        self.limits = limits
        self.function = function
        self.coefficients = coefficients
        self.variances = variances
        self.n_arguments = len(coefficients)
        self.is_discrete = bool(limits.loop.step)
        self.means = limits.means(np.tile(coefficients, [limits.loop.n_regimes, 1, 1]))
        self.common, self.private = (
            limits.gaussian_covariances(part) for part in limits.common_and_private(coefficients)
        )
        self._centres = [mean.constant for mean in self.means]
        """The term of each argument's mean that does not depend on time."""
        self._moments = list(itertools.chain(self.means, *self.common, *self.private))
        """Every mean and every covariance of the arguments."""
        self._integrand = partial(function, variances=variances)

    def statistics(self) -> Array:
        """Returns the limits as `[components, 3]`, or raises `UnknownLimit`."""
        try:
            return self._closed_form()
        except (TooManyTerms, OverflowError, _NoClosedForm):
            if all(math.isfinite(entry.limit()) for entry in self._moments):
                return self._under_limiting_law()
            if all(entry.is_bounded for entry in self._moments):
                return self._over_a_cycle()
            return self._at_late_times()

    def _closed_form(self) -> Array:
        """Expands f for two players, as p and p′, and takes the limits of their exact moments.

        Then std² = E[p p′] − E[p]² and spread² = E[p²] − E[p p′]. Variable i of a polynomial is the
        first player's argument i, less the constant term of its mean. The second player's
        arguments follow, from the index `n_arguments`.
        """
        first, second = (
            self.function.expanded(
                [
                    Polynomial.linear([(i + offset, 1.0)], centre)
                    for i, centre in enumerate(self._centres)
                ],
                self.variances,
            )
            for offset in (0, self.n_arguments)
        )
        if first is None or second is None:
            raise _NoClosedForm
        players_differ = any(entry.terms for row in self.private for entry in row)
        limits = []
        for p, other in zip(first, second, strict=True):
            constant = float(p.constant)
            if not math.isfinite(constant):
                raise _NoClosedForm
            p, other = p - constant, other - constant
            mean, square = self._expectation(p), self._expectation(p * p)
            cross_product = self._expectation(p * other) if players_differ else square
            limits.append(limiting_statistics(constant, mean, cross_product, square))
        return np.array(limits)

    def _covariance(self, first: int, second: int) -> ExponentialPolynomial:
        """Returns the covariance of two variables. Different players share only the common part."""
        player, i = divmod(first, self.n_arguments)
        other, j = divmod(second, self.n_arguments)
        return self.common[i][j] + self.private[i][j] if player == other else self.common[i][j]

    def _expectation(self, polynomial: Polynomial) -> ExponentialPolynomial:
        """Returns the expectation of a polynomial in the variables, as a function of time."""
        if len(polynomial.terms) > _MAX_TERMS:
            raise TooManyTerms
        parts = (
            self._monomial_expectation(monomial) * float(coefficient)
            for monomial, coefficient in polynomial.terms.items()
        )
        return ExponentialPolynomial(
            (term for part in parts for term in part.terms), self.is_discrete
        )

    def _monomial_expectation(self, monomial: Monomial) -> ExponentialPolynomial:
        """Applies Isserlis' recursion, under the law that the monomial's exponential tilts.

        For a product q of variables, E[zᵢ q] = μᵢ E[q] + Σⱼ Cov(zᵢ, zⱼ) E[∂q / ∂zⱼ].
        """
        zero = ExponentialPolynomial([], self.is_discrete)

        def tilted_mean(i: int, strength: float = 1.0) -> ExponentialPolynomial:
            """Returns entry i of μ + `strength` Σ c, for the variables less their centres."""
            shifts = (self._covariance(i, j) * (strength * c) for j, c in monomial.exponent)
            argument = i % self.n_arguments
            return sum(shifts, self.means[argument] - self._centres[argument])

        @cache
        def moment(factors: tuple[int, ...]) -> ExponentialPolynomial:
            if not factors:
                return zero + 1.0
            i, rest = factors[0], factors[1:]
            pairings = (
                self._covariance(i, j) * moment(rest[:position] + rest[position + 1 :])
                for position, j in enumerate(rest)
            )
            return sum(pairings, tilted_mean(i) * moment(rest))

        # The scale is exp(cᵀμ + ½ cᵀΣ c).
        scale = _exponential(
            sum((tilted_mean(i, strength=0.5) * c for i, c in monomial.exponent), zero)
        )
        tilted_moment = moment(monomial.factors)
        # μ and Σ omit their decaying terms, so a variable that decays appears to be exactly 0. Its
        # product with something that grows need not tend to 0, and is therefore unknown.
        grows = scale.growth or any(entry.growth for entry in self._moments)
        if grows and not all(map(self._has_lasting_terms, monomial.factors)):
            raise _NoClosedForm
        return scale * tilted_moment

    def _has_lasting_terms(self, variable: int) -> bool:
        """Whether the mean or the variance of a variable's argument does not decay to 0."""
        i = variable % self.n_arguments
        return bool(self.means[i].terms or self._covariance(i, i).terms)

    def _law_at(self, time: float) -> GaussianLaw:
        """Returns the arguments' law at a time, without the terms that decay."""
        common, private = (
            np.array([[entry.at(time) for entry in row] for row in matrix])
            for matrix in (self.common, self.private)
        )
        return GaussianLaw(np.array([mean.at(time) for mean in self.means]), common, private)

    def _under_limiting_law(self) -> Array:
        """Integrates f against the limiting law of its arguments.

        If an argument converges to a point at which f jumps, the limit of f differs from its value
        there. So in that case f is also integrated along the approach to the limit.
        """
        law = self._law_at(0.0)  # All lasting terms are constant, so any time gives the limit.
        at_limit = self._integrate(law)
        is_degenerate = np.diag(law.common + law.private) == 0  # These converge to a point.
        if self.function.is_continuous or not is_degenerate.any():
            return at_limit
        values = np.array(
            [self._integrate(late) for late in self._approaching_laws(law, is_degenerate)]
        )
        tolerances = _tolerances(values)
        distances = np.abs(values - at_limit)
        # The square root of a transient dies out more slowly than the transient, so a distance that
        # shrinks at every time, and by 30% in all, counts as convergence.
        shrinks = (np.diff(distances, axis=0) < 0).all(axis=0)
        shrinks &= distances[-1] < 0.7 * distances[0]
        is_reached = shrinks | (distances[-1] <= tolerances)
        # An infinite limit is reached if the values move steadily towards it.
        changes = np.diff(values, axis=0)
        is_reached |= np.isinf(at_limit) & (np.sign(changes) == np.sign(at_limit)).all(axis=0)
        is_constant = np.ptp(values, axis=0) <= tolerances
        if not (is_reached | is_constant | np.isnan(values).all(axis=0)).all():
            raise UnknownLimit("it is not continuous at the point where its arguments come to rest")
        return np.where(is_reached, at_limit, values[-1])

    def _approaching_laws(self, limit: GaussianLaw, is_degenerate: Array) -> Iterator[GaussianLaw]:
        """Yields the limiting law, plus the transient of the arguments that converge to a point."""
        from scipy.linalg import expm

        loop, coefficients = self.limits.loop, self.coefficients
        # The coordinates of w that drive those arguments, and the constant 1, which comes last.
        indices = np.append(loop.indices_behind(coefficients[is_degenerate]), -1)
        drift = loop.drifts_among(indices)[0]
        degenerate = coefficients * is_degenerate[:, None]
        modes = ModalDecomposition(drift, loop.step)
        start = np.concatenate([np.zeros(loop.form.states), loop.form.initial.mean, [1]])[indices]
        transient = without_rounding(start - modes.average(start), np.abs(start))
        for index, time in enumerate(_TRANSIENT_TIMES / modes.decay_rates.min(initial=np.inf)):
            if loop.step:
                # The extra periods let nilpotent modes vanish, and keep the times distinct.
                periods = int(time) + len(indices) + index
                flow = np.linalg.matrix_power(np.eye(len(indices)) + drift, periods)
            else:
                flow = expm(time * drift)
            # `initial_noise` is a square root of the covariance of w at time 0.
            roots = (
                part[:, indices] @ flow @ loop.initial_noise[indices]
                for part in self.limits.common_and_private(degenerate)
            )
            common, private = (root @ root.T for root in roots)
            mean = limit.mean + degenerate[:, indices] @ flow @ transient
            yield GaussianLaw(mean, limit.common + common, limit.private + private)

    def _integrate(self, law: GaussianLaw) -> Array:
        """Integrates f by quadrature, or raises `UnknownLimit` if its variance may not exist."""
        statistics, is_resolved = gaussian_statistics(self._integrand, law, _QUADRATURE_POINTS)
        may_diverge = self.function.may_have_poles or self.function.is_superpolynomial
        if may_diverge and not is_resolved.all():
            raise UnknownLimit(
                "rare values dominate its variance, as they do where a divisor comes near 0, so "
                "its moments may not exist"
            )
        return statistics

    def _at_late_times(self) -> Array:
        """Classifies each statistic by its trend, when the arguments grow without bound.

        A statistic that keeps rising over the late times is ±inf, one that stays constant has that
        limit, and one that vanishes is 0. If f is bounded, a statistic that is not constant is NaN.
        Any other case is refused.
        """
        laws = [self._law_at(self._time_at_size(size)) for size in _LATE_SIZES]
        self._check_scales(laws[2])  # The first of the three times that decide the trend.
        statistics = [
            gaussian_statistics(
                self._integrand, law, _QUADRATURE_POINTS, samples_tails=False
            ).statistics
            for law in laws
        ]
        early, late = np.split(np.array(statistics), [2])
        last = late[-1]
        # A value that is constant and clearly nonzero early, and exactly 0 later, has been lost to
        # rounding. The factor 3 keeps quadrature error from passing for such a value.
        early_tolerances = _tolerances(early)
        was_constant = np.ptp(early, axis=0) <= early_tolerances
        was_nonzero = np.abs(early[1]) > 3 * early_tolerances
        if (was_constant & was_nonzero & (last == 0)).any():
            raise UnknownLimit("it depends on a small difference of quantities that grow")
        is_constant = np.isfinite(last) & (np.ptp(late, axis=0) <= _tolerances(late[:1]))
        if self.function.bounds.is_bounded:
            return np.where(is_constant, last, np.nan)
        # Even a logarithm rises by a third from one late time to the next, so a rise of a tenth
        # separates growth from quadrature error.
        rises = (np.abs(late[1:]) > 1.1 * np.abs(late[:-1])).all(axis=0)
        grows = (rises | np.isinf(last)) & (np.sign(late[-2]) == np.sign(last))
        vanishes = np.abs(last) <= 1e-6 * np.abs(late[0])
        # A mean that is small beside a growing std or spread cannot be told from quadrature error.
        is_mean_small = np.abs(last[:, 0]) < 2 * _RELATIVE_TOLERANCE * last[:, 1:].max(axis=1)
        is_mean_unresolved = grows.any(axis=1) & is_mean_small
        # Tails that no point reaches may decide the mean of an exponential.
        may_miss_tails = self.function.is_superpolynomial and not np.isinf(last[:, 0]).all()
        if may_miss_tails or is_mean_unresolved.any() or not (grows | is_constant | vanishes).all():
            raise UnknownLimit("what it depends on never settles, and its limit has no closed form")
        return np.where(grows, np.copysign(np.inf, last), np.where(is_constant, last, 0.0))

    def _over_a_cycle(self) -> Array:
        """Integrates f at several phases of an oscillating law. A statistic that varies is NaN."""
        frequencies = [
            abs(term.rate.imag) for entry in self._moments for term in entry.terms if term.rate.imag
        ]
        # The times have irrational ratios, so that they do not all fall on the same phase.
        times = np.sqrt([0, 2, 7, 19, 53]) / min(frequencies)
        if self.is_discrete:  # The times must be whole numbers, and still distinct.
            times = np.floor(times) + np.arange(len(times))
        values = np.array([self._integrate(self._law_at(time)) for time in times])
        is_constant = (
            np.ptp(values, axis=0) <= _CYCLE_TOLERANCE * np.abs(values).max(axis=(0, 2))[:, None]
        )
        return np.where(is_constant, values.mean(axis=0), np.nan)

    def _time_at_size(self, size: float) -> float:
        """Finds when the largest argument reaches `size`, by bisection on log₁₀ of the time."""
        low, high = -300.0, 300.0  # This is nearly the whole range of a float.
        for _ in range(40):  # That many halvings give the time to nine digits.
            middle = (low + high) / 2
            try:
                is_early = bool(_argument_sizes(self._law_at(10.0**middle)).max() < size)
            except OverflowError:
                is_early = False
            low, high = (middle, high) if is_early else (low, middle)
        return math.ceil(10.0**low) if self.is_discrete else 10.0**low

    def _check_scales(self, law: GaussianLaw) -> None:
        """Raises `UnknownLimit` if the late `law` may hide something that f depends on.

        That happens if distinct growing arguments are nearly collinear, so that rounding hides
        their difference, or if one of them grows so much more slowly that it is still small.
        """
        growing = np.flatnonzero(
            [
                not (mean.is_bounded and self._covariance(i, i).is_bounded)
                for i, mean in enumerate(self.means)
            ]
        )
        slopes = self.coefficients[growing, :-1]
        directions = slopes / np.abs(slopes).max(axis=1, keepdims=True)
        are_distinct = np.linalg.matrix_rank(directions) > 1
        are_collinear = are_distinct and not _are_linearly_independent(law, growing)
        if are_collinear or _argument_sizes(law)[growing].min() < _MIN_LATE_SIZE:
            raise UnknownLimit("it depends on several quantities that grow without bound")


class _NoClosedForm(Exception):
    """The moments of f are not exponential polynomials in time that can be computed."""


def _argument_sizes(law: GaussianLaw) -> Array:
    """Returns each argument's absolute mean plus its standard deviation."""
    return np.asarray(np.abs(law.mean) + np.sqrt(np.abs(np.diag(law.common + law.private))))


def _are_linearly_independent(law: GaussianLaw, indices: Array) -> bool:
    """Whether the normalised second moments of these arguments are clearly positive definite."""
    moments = (law.common + law.private + np.outer(law.mean, law.mean))[np.ix_(indices, indices)]
    sizes = np.sqrt(moments.diagonal())
    return bool(np.linalg.eigvalsh(moments / np.outer(sizes, sizes)).min() > 1e-9)


def _tolerances(statistics: Array) -> Array:
    """Returns the negligible change `[components, 1]` in `statistics [times, components, 3]`."""
    return np.asarray(_RELATIVE_TOLERANCE * np.abs(statistics).max(axis=(0, 2))[:, None])


def _exponential(exponent: ExponentialPolynomial) -> ExponentialPolynomial:
    """Returns exp(`exponent`), or raises `_NoClosedForm` unless the exponent is affine in time."""
    if any(term.rate or term.degree > 1 for term in exponent.terms):
        raise _NoClosedForm
    rate = sum(term.coefficient.real for term in exponent.terms if term.degree)
    return ExponentialPolynomial(
        [ExponentialTerm(math.exp(exponent.constant), complex(rate))], exponent.is_discrete
    )
