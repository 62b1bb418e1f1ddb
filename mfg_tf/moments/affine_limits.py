"""Long-run moments of affine quantities, by modal analysis of the closed-loop moment equations.

A player with the state x plays α = −η (x − m) − D y, where m is the population's mean, y = (m, 1),
and the gains η and D are constant. In each regime, w = (x − m, y) then follows the *closed loop*

    dw = C w dt + Σ_j G_j w dW_j

with constant matrices, where the W_j are independent Brownian motions or compensated jumps with
unit variance per unit time. So its first and second moments solve linear systems with constant
coefficients. With additive noise these are

    d E[w] / dt = C E[w],        dP / dt = C P + P Cᵀ + Q,

where P is the covariance of w, and Q is the covariance of the noise per unit time. Regimes and
multiplicative noise enlarge the systems, which stay linear. Every solution is an
`ExponentialPolynomial` in t, from which `AffineLimits` reads the limit even when it is infinite or
the solution oscillates. An affine quantity is passed as its `coefficients` on w, with the shape
`[regimes, components, w]`.

Those limits depend on which entries of C and G_j are exactly 0. A solver leaves rounding errors
where a gain should be 0, and in the long run those would tie a constant quantity to a state that
grows. So `ClosedLoop` clears such entries first. The pattern of zeros then also tells which
quantities are Gaussian, and which may have heavy tails.

A player's *gap* is x − m. A quantity's *std* is the standard deviation of its average over the
players, and its *spread* is the standard deviation among the players.

A *law* (`Law`) is an affine game, a feedback, and the moments of a population that plays it. Its
`spread` is the covariance of the gap, and its `covariance` is that of m. Its *clock* turns times
into the *instants* at which those are evaluated, and has the time step, or 0 in continuous time.

The *form* is the game in linear-quadratic standard form. The first `form.states` of the `form.dim`
coordinates of m are the means of the players' states, and the rest are exogenous factors.
`form.shares` is one player's weight in each coordinate of m: 1/N among N players, which is 0 in a
continuum and 1 for a major player.
"""

from functools import cache, cached_property, partial

import numpy as np

from mfg_tf.base.arrays import Array, matrix_roots
from mfg_tf.base.errors import InputError
from mfg_tf.exact.affine_game import FeedbackGains, block_diagonal, zero_padded
from mfg_tf.exact.coupled_lyapunov import MomentSystem, over_regimes
from mfg_tf.exact.law import Law
from mfg_tf.exact.switching import Switching, in_first_regime
from mfg_tf.language.formulas import MEANS
from mfg_tf.model.vectors import Vector
from mfg_tf.numerics.linear_systems import (
    ROUNDING,
    ModalDecomposition,
    dependencies,
    product_with_exact_zeros,
    second_moment_drift,
    spectral_radius,
    without_rounding,
)
from mfg_tf.numerics.polynomials import ExponentialPolynomial

_SMALL_TERM, _SMALL_EFFECT = 1e-11, 1e-9
"""A term of a control is taken for the solver's rounding if it is under the first fraction of that
control's largest term, and moves every state by less than the second fraction of its size. Larger
values would clear more rounding, and would also erase weak couplings that are real."""
_NO_EFFECT = 1e-14
"""A term that moves the states, but by less than this fraction, is always taken for rounding."""
_MAX_SECOND_MOMENTS = 2500
"""The second moments form one dense system, whose cost grows with the cube of their number. A
higher limit gives exact answers for larger games, but takes longer."""


class UnknownLimit(InputError):
    """No method can find a quantity's limit. The message gives the reason, as a clause."""


def limiting_statistics(
    constant: float,
    mean: ExponentialPolynomial,
    cross_product: ExponentialPolynomial,
    square: ExponentialPolynomial,
) -> list[float]:
    """Returns the limiting mean, std and spread of a quantity `constant` + p.

    The other arguments are E[p], E[p p′] and E[p²] over time, where p′ is p for a second player.
    Then std² = E[p p′] − E[p]², and spread² = E[p²] − E[p p′].
    """
    std = (cross_product - mean * mean).square_root_limit()
    return [(mean + constant).limit(), std, (square - cross_product).square_root_limit()]


class ClosedLoop:
    """The matrices C and G_j of a `law` whose feedback and coefficients do not depend on time."""

    def __init__(self, law: Law) -> None:
        self.law = law
        self.form = law.form
        self.step = law.clock.step
        """The time step, or 0 in continuous time."""
        self.rates = Switching(law.game).rates
        """The generator of the chain of regimes."""
        self.n_regimes = len(self.rates)
        self.gap_slice = slice(self.form.states)
        """The position of x − m in w."""
        self.mean_slice = slice(self.form.states, None)
        """The position of y in w."""
        self._time_zero = law.clock.instants(np.zeros(1))
        """Time 0, at which all the constant coefficients are evaluated."""
        regime_gains = _equalised_across_regimes(
            list(map(self._cleared_gains, law.conditional_laws))
        )
        self._regime_laws = [
            Law(regime_law.game, FeedbackGains.constant(*np.hsplit(gains, [self.form.dim])))
            for regime_law, gains in zip(law.conditional_laws, regime_gains, strict=True)
        ]

    @cached_property
    def _typical_sizes(self) -> tuple[Array, Array]:
        """The largest size of each coordinate of x − m and of y, from 0 to the end time."""
        at = self.law.clock.instants(self.form.end_time * np.append(0, np.logspace(-4, 0, 5)))
        gap_variances, mean_variances = (
            np.abs(np.einsum("kii->ki", curve(at)))
            for curve in (self.law.spread, self.law.covariance)
        )
        mean_sizes = np.abs(self.law.mean(at)[..., 0]) + zero_padded(np.sqrt(mean_variances), 0, 1)
        return np.sqrt(gap_variances).max(axis=0), mean_sizes.max(axis=0)

    def _cleared_gains(self, law: Law) -> Array:
        """Returns one regime's η and D side by side, with 0 for the entries that are rounding."""
        gap_sizes, mean_sizes = self._typical_sizes
        dim = self.form.dim
        gains = np.hstack(law.feedback.at_first(self._time_zero))
        # A *term* is the typical contribution of one entry of the gains to its control.
        terms = np.abs(gains) * np.concatenate([gap_sizes, mean_sizes])
        _, control_matrix = law.game.dynamics(self._time_zero)
        displacements = np.abs(control_matrix[0, :dim]) * self.form.end_time
        state_sizes = np.maximum(mean_sizes[:dim] + gap_sizes, 1e-150)
        # The most that a unit of each control moves any state, as a fraction of that state's size.
        unit_effects = np.max(displacements / state_sizes[:, None], axis=0)
        effects = terms * unit_effects[:, None]
        is_small = terms < _SMALL_TERM * terms.max(axis=1, keepdims=True)
        # A large term with no effect at all is kept: its control may just not enter the drift.
        is_rounding = np.where(
            is_small, effects < _SMALL_EFFECT, (effects > 0) & (effects < _NO_EFFECT)
        )
        return np.where(is_rounding & (terms > 0), 0, gains)

    @cached_property
    def drifts(self) -> Array:
        """The matrix C of each regime, as `[regimes, w, w]`."""
        n = self.form.states
        drifts = []
        for law in self._regime_laws:
            A, B, *_ = law.game.matrices(self._time_zero)
            mean_A, mean_B = law.game.dynamics(self._time_zero)
            gain, mean_gain = law.feedback.at_first(self._time_zero)
            gap_loop = self._closed_loop(A[0], B[0], gain)
            mean_loop = self._closed_loop(mean_A[0], mean_B[0], mean_gain)
            drifts.append(block_diagonal([gap_loop[:n, :n], mean_loop]))
        return np.array(drifts)

    def _closed_loop(self, A: Array, B: Array, gain: Array) -> Array:
        """Returns A − B `gain`, with an exact 0 wherever its terms cancel."""
        # In discrete time A is a transition matrix less the identity, so its diagonal has an error
        # of about 1e-15 however small it is. The last term, times `ROUNDING`, is that error.
        sizes = np.abs(A) + np.abs(B) @ np.abs(gain) + 1e-3 * self.step * np.eye(len(A))
        return without_rounding(A - B @ gain, sizes, ROUNDING)

    @cached_property
    def noises(self) -> Array:
        """The matrices G_j of each regime, as `[regimes, noises, w, w]`.

        Noises whose size varies are ordered as in `Law.gap_and_mean_dynamics`. A noise that is not
        affine is treated as additive, with the size that it has at time 0.
        """
        game = self._regime_laws[0].game
        if game.has_additive_noise or not game.has_affine_noise:
            # An additive noise multiplies the constant 1, so it fills only the last column of G_j.
            last_columns = self.additive_noise.T[None, ..., None]
            return np.pad(last_columns, [(0, 0)] * 3 + [(last_columns.shape[2] - 1, 0)])
        noises = []
        for law in self._regime_laws:
            # The feedback may cancel a noise, as a hedge does. So each entry is compared with the
            # size that it would have with no control.
            no_control = FeedbackGains.constant(
                *map(np.zeros_like, law.feedback.at_first(self._time_zero))
            )
            _, controlled = law.gap_and_mean_dynamics(self._time_zero)
            _, uncontrolled = Law(law.game, no_control).gap_and_mean_dynamics(self._time_zero)
            noises.append(without_rounding(controlled[0], np.abs(uncontrolled[0])))
        return np.array(noises)

    @cached_property
    def additive_noise(self) -> Array:
        """A square root `[w, noises]` of the covariance per unit time of the additive noise.

        That is all the noise that the Gaussian coordinates of w receive.
        """
        form, game = self.form, self._regime_laws[0].game
        if form.needs_joint_moments:  # The game has jumps, regimes or multiplicative noise.
            return np.asarray(self.noises[0, ..., -1].T)
        # Sigma is the volatility of the private noise, and `loading` gives that of the common one.
        (Sigma,) = game.matrices(self._time_zero).Sigma
        common = game.loading(self._time_zero, form.initial.mean[None])
        common_in_w = np.pad(common[0].T, [(form.states, 1), (0, 0)])
        return np.hstack([common_in_w, self._split_between_gap_and_mean(Sigma)])

    @cached_property
    def initial_noise(self) -> Array:
        """A square root of the covariance of w at time 0."""
        return self._split_between_gap_and_mean(matrix_roots(self.form.initial.covariance))

    def _split_between_gap_and_mean(self, root: Array) -> Array:
        """Turns the square `root` of the covariance of a player's private shock into one for w.

        With N players, the mean gets 1/N of the covariance and the gap gets the rest, and the two
        parts are uncorrelated.
        """
        shares = self.form.shares
        in_gap = (np.sqrt(1 - shares) * root)[self.gap_slice]
        return block_diagonal([in_gap, zero_padded(np.sqrt(shares) * root, 1)])

    def is_gaussian(self, rows: Array) -> bool:
        """Whether every entry of `rows` w is driven by additive Brownian noise alone."""
        return not rows[..., self._non_gaussian].any()

    @cached_property
    def _non_gaussian(self) -> Array:
        """Whether each coordinate of w depends on jumps, regimes, or noise of varying size."""
        form = self.form
        # A coordinate is a source if its own equation is not Gaussian. Others inherit that from it.
        is_source = (self.drifts != self.drifts[0]).any(axis=(0, 2))
        if form.needs_joint_moments:
            noises = self.noises
            is_jump = np.any([regime.jump_rates for regime in form.in_regimes], axis=0)
            is_multiplicative = noises[..., :-1].any(axis=(0, 1, 3))
            differs_by_regime = (noises != noises[0]).any(axis=(0, 1, 3))
            has_jumps = noises[:, np.resize(is_jump, noises.shape[1])].any(axis=(0, 1, 3))
            is_source |= is_multiplicative | differs_by_regime | has_jumps
        else:
            # Only the common noise can vary here, by depending on m.
            has_varying_noise = [
                MEANS in noise.reads and not noise.is_zero
                for noise in form.common_noise.each()
                for _ in range(noise.size)
            ]
            is_source[form.states : -1] |= has_varying_noise
        return np.asarray(self._dependencies[:, is_source].any(axis=1))

    def has_heavy_tails(self, indices: Array) -> bool:
        """Tells whether the coordinates of w with the indices `indices` may have heavy tails.

        Multiplicative noise gives heavy tails, unless it consists of jumps that never enlarge the
        coordinates.
        """
        for regime, noises in zip(self.form.in_regimes, self.noises, strict=False):
            for index, noise in enumerate(noises):
                rate = regime.jump_rates[index] if index < len(regime.jump_rates) else 0
                if not noise[indices, :-1].any():
                    continue
                # In discrete time a period's jumps add up, so that enough of them overshoot.
                if self.step or not rate:
                    return True
                # G_j is a jump's effect times the square root of its rate.
                jump = np.eye(len(indices)) + noise[np.ix_(indices, indices)] / rate**0.5
                if spectral_radius(np.abs(jump)) > 1 + ROUNDING:
                    return True
        return False

    def has_closed_moments(self, rows: Array) -> bool:
        """Whether the moments of every entry of `rows` w solve closed linear equations.

        The equations close if the size of the common noise is affine in m. Otherwise they are known
        to close only for Gaussian entries.
        """
        return self.law.game.has_affine_noise or self.is_gaussian(rows)

    def coefficients(self, quantity: list[Vector]) -> list[Array]:
        """Returns the matrix `[components, w]` of an affine quantity's formula in each regime."""
        return list(map(self._rows, quantity, self._regime_laws))

    def _rows(self, vector: Vector, law: Law) -> Array:
        """Returns the closed-loop matrix `[components, w]` of an affine `vector` in a regime."""
        # These are the formula's coefficients on y, on the mean control, on x and on α.
        means, mean_controls, states, controls = (
            slope[0] for slope in law.game.slopes(vector, self._time_zero)
        )
        gain, mean_gain = law.feedback.at_first(self._time_zero)
        identity = np.eye(self.form.dim + 1)
        # Each sum is written as one matrix product, so that terms which cancel give an exact 0.
        on_mean = product_with_exact_zeros(
            np.hstack([means, zero_padded(states, 0, 1), -mean_controls, -controls]),
            np.vstack([identity, identity, mean_gain, mean_gain]),
        )
        on_gap = product_with_exact_zeros(
            np.hstack([states, -controls]), np.vstack([identity[:-1, :-1], gain])
        )
        on_gap *= self.form.shares.T < 1  # A major player is their own mean.
        return np.hstack([on_gap[:, self.gap_slice], on_mean])

    def indices_behind(self, rows: Array) -> Array:
        """Returns the indices of w that `rows` w depends on, directly or through the drift.

        The constant 1 is not listed. A caller that needs it appends the index −1.
        """
        is_used = rows.reshape(-1, rows.shape[-1]).any(axis=0)
        return np.flatnonzero(self._dependencies[is_used, :-1].any(axis=0))

    def drifts_among(self, indices: Array) -> Array:
        """Returns the rows and columns of each regime's C that have these `indices`."""
        return self.drifts[:, indices[:, None], indices]

    @cached_property
    def _dependencies(self) -> Array:
        """Entry `[i, j]` tells whether coordinate j of w drives coordinate i, in any regime."""
        return dependencies(np.abs(self.drifts).sum(axis=0))


def _equalised_across_regimes(gains: list[Array]) -> list[Array]:
    """Makes entries of the regimes' gains equal where they differ by rounding alone."""
    equalised: list[Array] = []
    for gain in gains:
        for earlier in equalised:
            gain = np.where(np.abs(gain - earlier) <= _SMALL_TERM * np.abs(earlier), earlier, gain)
        equalised.append(gain)
    return equalised


class AffineLimits:
    """The behaviour, as t → ∞, of the moments of affine quantities under one closed loop."""

    def __init__(self, loop: ClosedLoop) -> None:
        self.loop = loop
        self.form = loop.form
        self._system = MomentSystem(loop.form, loop.rates, loop.step)
        """The coupled Lyapunov equations for E[w wᵀ] in each regime, as one linear system."""
        mean_drift = over_regimes(
            list(loop.drifts[:, loop.mean_slice, loop.mean_slice]), loop.rates, loop.step
        )
        self._mean_modes = cache(partial(ModalDecomposition, mean_drift, loop.step))
        """Given a `slowest_decay`, returns the modes of E[y; regime], which is the expectation of y
        times each regime's indicator."""
        self._initial_means = in_first_regime(loop.form, np.append(loop.form.initial.mean, 1))

    def means(self, coefficients: Array, slowest_decay: float = 0.0) -> list[ExponentialPolynomial]:
        """Returns each component's mean as a function of time.

        Terms that decay at a faster rate than `slowest_decay` are left out. By default, only the
        terms that do not decay are kept.
        """
        on_means = np.hstack(list(coefficients[..., self.loop.mean_slice]))
        return self._mean_modes(slowest_decay).expansions(on_means, self._initial_means)

    def regime_probabilities(self) -> list[ExponentialPolynomial]:
        """Returns each regime's probability over time, which is the mean of its indicator."""
        n_regimes, size = self.loop.drifts.shape[:2]
        return self.means(np.eye(n_regimes)[..., None] * np.eye(size)[-1])

    @cached_property
    def centre(self) -> Array:
        """The constant term of E[m]. Moments about it do not lose a small variance to rounding."""
        per_regime = self._mean_modes(0.0).average(self._initial_means)
        return np.asarray(per_regime.reshape(self.loop.n_regimes, -1).sum(axis=0)[:-1])

    def centred(self, matrices: Array) -> Array:
        """Rewrites matrices that act on w as matrices that act on (x − m, m − `centre`, 1)."""
        return self._with_origin_at(self.centre, matrices)

    def _with_origin_at(self, origin: Array, matrices: Array) -> Array:
        """Rewrites matrices on w as matrices on (x − m, m − `origin`, 1)."""
        point = np.concatenate([np.zeros(self.form.states), origin, [1]])
        return np.concatenate(
            [matrices[..., :-1], product_with_exact_zeros(matrices, point)[..., None]], axis=-1
        )

    def _has_additive_noise(self, coefficients: Array) -> bool:
        """Whether a quantity is the same in all regimes, and has only additive Brownian noise."""
        return bool(self.loop.is_gaussian(coefficients) and (coefficients == coefficients[0]).all())

    def has_exact_variance(self, coefficients: Array) -> bool:
        """Whether the variance has closed equations that are small enough to solve."""
        n_moments = len(self._system.entries[0]) * self.loop.n_regimes
        is_solvable = n_moments <= _MAX_SECOND_MOMENTS and self.loop.has_closed_moments(
            coefficients
        )
        return is_solvable or self._has_additive_noise(coefficients)

    def common_and_private(self, coefficients: Array) -> tuple[Array, Array]:
        """Splits a quantity into its part on (m, 1) and its part on a player's gap x − m.

        The standard deviations of the two parts are the quantity's `std` and its `spread`.
        """
        is_gap = np.arange(coefficients.shape[-1]) < self.form.states
        return coefficients * ~is_gap, coefficients * is_gap

    def standard_deviations(self, part: Array) -> Array:
        """Returns the limiting standard deviation of each component of a common or private part."""
        if self._has_additive_noise(part):
            loop = self.loop
            return self._gaussian_modes.standard_deviations(
                part[0], loop.initial_noise, loop.additive_noise
            )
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
        if not loop.is_gaussian(coefficients):
            return False
        for part in self.common_and_private(coefficients):
            remembers_start = modes.has_lasting_response(part, loop.initial_noise)
            accumulates_noise = modes.has_lasting_response(part, loop.additive_noise)
            # The shape of the initial law lasts, unless accumulated noise comes to outweigh it.
            if (remembers_start & ~accumulates_noise).any() and not self.form.initial.is_normal:
                return False
            # With a mode that does not decay, `gaussian_covariances` solves for every entry of P.
            has_lasting_mode = (remembers_start | accumulates_noise).any()
            if has_lasting_mode and len(loop.indices_behind(part)) ** 2 > _MAX_SECOND_MOMENTS:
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
                [ExponentialPolynomial.of(entry, bool(step)) for entry in row] for row in stationary
            ]
        # Some mode does not decay. The differential Lyapunov equation is solved as one homogeneous
        # linear system, whose unknowns are the entries of P and the constant 1.
        indices = loop.indices_behind(part)
        drift = loop.drifts_among(indices)[0]
        noise_covariance, initial_covariance = (
            root[indices] @ root[indices].T for root in (loop.additive_noise, loop.initial_noise)
        )
        operator = second_moment_drift(drift, step)
        operator = zero_padded(np.column_stack([operator, noise_covariance.ravel()]), 1)
        products = zero_padded(np.kron(part[:, indices], part[:, indices]), 0, 1)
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
