"""Long-run moments of affine quantities, by modal analysis of the closed-loop moment equations.

Under a stationary affine feedback, the vector w = (x − m, m, 1) follows a linear stochastic
equation, where x is a player's state and m is the population's mean. Its first and second moments
therefore solve linear systems with constant coefficients. With additive noise these are

    d E[w] / dt = C E[w],        dP / dt = C P + P Cᵀ + Q,

where C is the closed-loop drift, P is the covariance of w, and Q is the covariance of the noise per
unit time. Regimes and multiplicative noise enlarge the systems, which stay linear. Every solution
is an `ExponentialPolynomial` in t, from which the limit can be read even when it is infinite
or the solution oscillates.

An affine quantity is passed as its `coefficients` on w, with the shape `[regimes, components, w]`.
"""

from functools import cached_property

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError
from mfg_tf.exact.affine_game import zero_padded
from mfg_tf.exact.closed_loop import ClosedLoop
from mfg_tf.exact.joint_moments import MomentSystem, over_regimes
from mfg_tf.numerics.exponential_polynomials import ExponentialPolynomial, ExponentialTerm
from mfg_tf.numerics.modes import (
    ROUNDING,
    ModalDecomposition,
    product_with_exact_zeros,
    without_rounding,
)
from mfg_tf.numerics.spectra import second_moment_drift

_MAX_SECOND_MOMENTS = 2500
"""The second moments form one dense system, whose cost grows with the cube of their number. A
higher limit gives exact answers for larger games, but takes longer."""


class UnknownLimit(InputError):
    """No method can find a quantity's limit. The message gives the reason, as a clause."""


class AffineLimits:
    """The behaviour, as t → ∞, of the moments of affine quantities under one closed loop."""

    def __init__(self, loop: ClosedLoop) -> None:
        self.loop = loop
        self.form = loop.form
        self._system = MomentSystem(loop.form, loop.rates, loop.step)
        self._mean_modes_cache: dict[float, ModalDecomposition] = {}

    def means(self, coefficients: Array, slowest_decay: float = 0.0) -> list[ExponentialPolynomial]:
        """Returns each component's mean as a function of time.

        Terms that decay at a faster rate than `slowest_decay` are left out.
        """
        on_means = np.hstack(list(coefficients[..., self.loop.means]))
        return self._mean_modes(slowest_decay).expansions(on_means, self._initial_means)

    def _mean_modes(self, slowest_decay: float) -> ModalDecomposition:
        """Returns the modes of the linear system for E[(m, 1); regime], over all regimes."""
        if slowest_decay not in self._mean_modes_cache:
            loop = self.loop
            drift = over_regimes(
                list(loop.drifts[:, loop.means, loop.means]), loop.rates, loop.step
            )
            self._mean_modes_cache[slowest_decay] = ModalDecomposition(
                drift, loop.step, slowest_decay
            )
        return self._mean_modes_cache[slowest_decay]

    @cached_property
    def _initial_means(self) -> Array:
        is_initial_regime = np.arange(len(self.loop.rates)) == self.form.first_regime
        return np.kron(is_initial_regime, np.append(self.form.initial.mean, 1))

    def regime_probabilities(self) -> list[ExponentialPolynomial]:
        """Returns each regime's probability over time, which is the mean of its indicator."""
        n_regimes, size = self.loop.drifts.shape[:2]
        return self.means(np.eye(n_regimes)[..., None] * np.eye(size)[-1])

    @cached_property
    def centre(self) -> Array:
        """The constant term of E[m]. Moments about it do not lose a small variance to rounding."""
        per_regime = self._mean_modes(0.0).average(self._initial_means)
        return np.asarray(per_regime.reshape(len(self.loop.rates), -1).sum(axis=0)[:-1])

    def centred(self, matrices: Array) -> Array:
        """Rewrites matrices that act on w as matrices that act on (x − m, m − `centre`, 1)."""
        return self._with_origin_at(self.centre, matrices)

    def _with_origin_at(self, origin: Array, matrices: Array) -> Array:
        point = np.concatenate([np.zeros(self.form.states), origin, [1]])
        return np.concatenate(
            [matrices[..., :-1], product_with_exact_zeros(matrices, point)[..., None]], axis=-1
        )

    @property
    def _has_few_moments(self) -> bool:
        return len(self._system.entries[0]) * len(self.loop.rates) <= _MAX_SECOND_MOMENTS

    def _has_additive_noise(self, coefficients: Array) -> bool:
        """Whether a quantity is the same in all regimes, and has only additive Brownian noise."""
        return bool(
            self.loop.is_gaussian(coefficients).all() and (coefficients == coefficients[0]).all()
        )

    def has_exact_variance(self, coefficients: Array) -> bool:
        """Whether the variance has closed equations that are small enough to solve."""
        is_closed = bool(self.loop.has_closed_moments(coefficients).all())
        return self._has_additive_noise(coefficients) or (is_closed and self._has_few_moments)

    def common_and_private(self, coefficients: Array) -> tuple[Array, Array]:
        """Splits a quantity into its part on (m, 1) and its part on a player's deviation x − m.

        The standard deviations of the two parts are the quantity's `std` and its `spread`.
        """
        is_deviation = np.arange(coefficients.shape[-1]) < self.form.states
        return coefficients * ~is_deviation, coefficients * is_deviation

    def standard_deviations(self, part: Array) -> Array:
        """Returns the limiting standard deviation of each component of a common or private part."""
        if self._has_additive_noise(part):
            loop = self.loop
            return self._gaussian_modes.deviations(part[0], loop.initial_noise, loop.additive_noise)
        part = self.centred(part)
        squares = self._second_moment_modes.expansions(
            self._system.products(part, part), self._system.start(self.centre)
        )
        means = self._means_for_squaring(part)
        pairs = zip(squares, means, strict=True)
        return np.array([(square - mean * mean).square_root_limit() for square, mean in pairs])

    def _means_for_squaring(self, centred_coefficients: Array) -> list[ExponentialPolynomial]:
        """Returns the means, with the decaying terms that last when multiplied by a growing one."""
        coefficients = self._with_origin_at(-self.centre, centred_coefficients)
        return self.means(coefficients, max(mean.growth for mean in self.means(coefficients)))

    def has_gaussian_limit(self, coefficients: Array) -> bool:
        """Whether a quantity `[components, w]` tends to a Gaussian law that can be computed."""
        loop, modes = self.loop, self._gaussian_modes
        if not loop.is_gaussian(coefficients).all():
            return False
        for part in self.common_and_private(coefficients):
            remembers_start = modes.has_lasting_response(part, loop.initial_noise)
            accumulates_noise = modes.has_lasting_response(part, loop.additive_noise)
            # The shape of the initial law lasts, unless accumulated noise comes to outweigh it.
            if (remembers_start & ~accumulates_noise).any() and not self.form.initial.is_normal:
                return False
            has_lasting_mode = (remembers_start | accumulates_noise).any()
            if has_lasting_mode and len(loop.inputs(part)) ** 2 > _MAX_SECOND_MOMENTS:
                return False
        return True

    def gaussian_covariances(self, part: Array) -> list[list[ExponentialPolynomial]]:
        """Returns the covariance matrix of a common or private part, as a function of time.

        The part has the shape `[components, w]`, and must pass `has_gaussian_limit`.
        """
        loop, step = self.loop, self.loop.step
        randomness = np.hstack([loop.additive_noise, loop.initial_noise])
        if not self._gaussian_modes.has_lasting_response(part, randomness).any():
            stationary = self._gaussian_modes.stationary_covariance(part, loop.additive_noise)
            return [
                [ExponentialPolynomial([ExponentialTerm(entry)], bool(step)) for entry in row]
                for row in stationary
            ]
        # Some mode does not decay. The differential Lyapunov equation is solved as one homogeneous
        # linear system, whose unknowns are the entries of P and the constant 1.
        inputs = np.setdiff1d(loop.inputs(part), part.shape[1] - 1)
        drift = loop.drifts[0][np.ix_(inputs, inputs)]
        noise_covariance, initial_covariance = (
            root[inputs] @ root[inputs].T for root in (loop.additive_noise, loop.initial_noise)
        )
        operator = second_moment_drift(drift, step)
        operator = zero_padded(np.column_stack([operator, noise_covariance.ravel()]), 1)
        products = zero_padded(np.kron(part[:, inputs], part[:, inputs]), 0, 1)
        entries = ModalDecomposition(operator, step).expansions(
            products, np.append(initial_covariance, 1)
        )
        size = len(part)
        return [entries[i * size : (i + 1) * size] for i in range(size)]

    @cached_property
    def _gaussian_modes(self) -> ModalDecomposition:
        """The modes of w in regime 0. A Gaussian coordinate has the same drift in every regime."""
        return ModalDecomposition(self.loop.drifts[0], self.loop.step)

    @cached_property
    def _second_moment_modes(self) -> ModalDecomposition:
        """The modes of the linear system for the second moments about the `centre`."""
        loop = self.loop
        drifts, noises = self.centred(loop.drifts), self.centred(loop.noises)
        # The same operator, built from absolute values, shows which entries are only rounding.
        sizes = MomentSystem(self.form, np.abs(loop.rates), loop.step).operator(
            list(np.abs(drifts)), list(np.abs(noises))
        )
        operator = self._system.operator(list(drifts), list(noises))
        return ModalDecomposition(without_rounding(operator, sizes, ROUNDING), loop.step)
