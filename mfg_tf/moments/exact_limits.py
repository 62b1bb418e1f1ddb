"""The steady state of any named quantity, in an affine game with an infinite horizon.

The limits of a quantity's mean, std and spread are found by the first method that applies.

| the quantity | the method |
|---|---|
| affine | the closed linear equations of the first two moments |
| a function of Gaussian variables | closed forms, or quadrature |
| any other polynomial | the closed linear equations of higher moments |
| any, if regimes switch very slowly | the mixture of the limits with each regime held fixed |
| any other | Monte Carlo, after a burn-in that is checked against exact moments |

A nonlinear quantity is written as a function of affine arguments. Their `coefficients` act on
w = (x − m, m, 1), where x is a player's state and m is the population's mean.

A quantity's *std* is the standard deviation of its average over the players, and its *spread* is
the standard deviation among the players. A *vector* is a quantity's formula in one regime.

The solution holds a *law* (`Law`), which is the game, its feedback, and the moments of a population
that plays it. Its *form* is the game in linear-quadratic standard form. The first `form.states` of
the `form.dim` coordinates of m are the means of the players' states, and the rest are factors.
"""

import contextlib
import math
from functools import cached_property

import numpy as np

from mfg_tf.base.arrays import Array, clipped_sqrt
from mfg_tf.base.errors import InputError, Undefined
from mfg_tf.exact.affine_game import AffineGame, zero_padded
from mfg_tf.exact.coupled_lyapunov import over_regimes
from mfg_tf.exact.higher_moments import HigherMoments
from mfg_tf.exact.law_selection import law_of, law_over_time
from mfg_tf.feedbacks.exact import exact_solution, solution_until
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.language.formulas import VARIANCES, constant
from mfg_tf.language.tensors import call
from mfg_tf.model.vectors import UncheckedVector, Vector
from mfg_tf.moments.affine_limits import AffineLimits, ClosedLoop, UnknownLimit, limiting_statistics
from mfg_tf.moments.calculator import MomentCalculator, has_degree, mixture
from mfg_tf.moments.gaussian_limits import GaussianLimit
from mfg_tf.moments.nonlinear_moments import (
    CompositeFunction,
    affine_moments,
    as_polynomial,
    has_independent_deviations,
    needed_polynomials,
)
from mfg_tf.numerics.linear_systems import (
    ROUNDING,
    ModalDecomposition,
    fastest_growth,
    second_moment_drift,
    spectral_radius,
    without_rounding,
)
from mfg_tf.numerics.polynomials import TooManyTerms

_MAX_HIGHER_MOMENTS = 1000
"""The higher moments form one dense system, whose modes take seconds to find at this size."""
_BURN_IN = 7.0
"""The shortest burn-in of a simulation, in time constants of the slowest mode. By then, 0.1% of the
effect of the start is left."""
_BURN_IN_TOLERANCE = 0.005
"""The burn-in ends when the exact moments of the arguments are within this fraction of a standard
deviation of their limits."""
_MAX_BURN_IN_TRIALS = 6
"""How many lengths of burn-in are tried, each twice the last. A longer one is needed if the start
is far from the limit, or if a variance converges slowly."""
_MAX_CHECKED_ORDER = 4
"""The highest order of growth for which the equations of higher moments are used to check that a
quantity's moments are finite. Those equations grow quickly with the order."""
_SLOW_SWITCHING = 1e-3
"""If regimes switch at under this fraction of the slowest other rate, the transient after each
switch is ignored. That causes a relative error of about this fraction."""
_FAR_FIELD = 1e12
"""The asymptotic slope of a noise's size is measured at this multiple of a mean's own scale. A size
that grows less than linearly has a negligible slope there."""
_SAMPLING_TOLERANCE = 0.2
"""The largest change between two late times, as a fraction of a standard deviation, that is
attributed to sampling error."""


class ExactLimits:
    """Finds the limits, as t → ∞, of the statistics of quantities under an exact solution."""

    def __init__(self, solution: LinearFeedback) -> None:
        assert solution.law is not None
        self.solution, self.form = solution, solution.form
        self.loop = ClosedLoop(solution.law)
        """The linear system that w follows in each regime. Its `rates` are the generator of the
        chain of regimes, and its `step` is the time step, or 0 in continuous time."""
        self.affine = AffineLimits(self.loop)
        """The long-run moments of affine quantities."""

    def statistics(self, quantity: list[Vector]) -> Array:
        """Returns the limiting mean, std and spread, with the shape `[components, 3]`.

        The `quantity` has one formula for each regime. Raises `UnknownLimit` if no method applies.
        """
        if has_degree(quantity, 1) and not any(vector.depends_on_time for vector in quantity):
            return self._affine_limit(quantity)
        functions = [CompositeFunction(vector, variances_are_outer=True) for vector in quantity]
        # A formula may use `Var` or `Std`, which are then replaced by their limits.
        needs_variances = any(VARIANCES in vector.reads for vector in quantity)
        variances = self._limiting_variances if needs_variances else None
        coefficients = self.loop.coefficients([function.arguments for function in functions])
        if all(
            self.affine.has_gaussian_limit(matrix) and has_independent_deviations(self.form, matrix)
            for matrix in coefficients
        ):
            # Mixing the regimes' limits is exact, since Gaussian arguments ignore the regime.
            return self._mixture(
                [
                    GaussianLimit(self.affine, function, matrix, variances).statistics()
                    for function, matrix in zip(functions, coefficients, strict=True)
                ]
            )
        stacked = np.vstack(coefficients)
        if self.loop.has_closed_moments(stacked):
            with contextlib.suppress(TooManyTerms):
                limit = self._polynomial_limit(functions, coefficients, variances)
                if limit is not None:
                    return limit
        if self._switches_slowly(stacked):
            per_regime = [
                self._with_regime_fixed(regime).statistics([vector])
                for regime, vector in enumerate(quantity)
            ]
            return self._mixture(per_regime)
        return self._simulated_limit(quantity, functions, stacked)

    def _switches_slowly(self, coefficients: Array) -> bool:
        """Whether all that the arguments depend on converges long before a regime ends."""
        loop = self.loop
        indices = loop.indices_behind(coefficients)
        slowest_decay = -max(
            fastest_growth(drift, loop.step) for drift in loop.drifts_among(indices)
        )
        # On time steps, nothing converges in less than one step.
        slowest_rate = min(slowest_decay, 1 / (loop.step or 1e-300))
        is_slow = np.abs(loop.rates).max() < _SLOW_SWITCHING * slowest_rate
        # With heavy tails, higher moments may converge far more slowly than the drift suggests.
        return bool(self.form.chain and is_slow and not loop.has_heavy_tails(indices))

    def _with_regime_fixed(self, regime: int) -> "ExactLimits":
        """Returns the limits of a population that stays in one regime, and plays its feedback."""
        conditional = self.loop.law.conditional_laws[regime]
        law = law_of(AffineGame(conditional.form, conditional.clock), conditional.feedback)
        # The law is needed over some finite time, and the fastest time constant gives its scale.
        end = 1 / (spectral_radius(self.loop.drifts[regime]) or 1 / self.form.end_time)
        law = law_over_time(law, math.ceil(end) if self.loop.step else float(end))
        return ExactLimits(exact_solution(law.form, law))

    def _affine_limit(self, quantity: list[Vector]) -> Array:
        """Uses the first two moments. A variance is simulated if its equations cannot be solved."""
        coefficients = np.array(self.loop.coefficients(quantity))
        columns = [np.array([mean.limit() for mean in self.affine.means(coefficients)])]
        # Column 1 is the std, from the part on (m, 1). Column 2 is the spread, from that on x − m.
        for column, part in enumerate(self.affine.common_and_private(coefficients), 1):
            if self.affine.has_exact_variance(part):
                columns.append(self.affine.standard_deviations(part))
            else:
                simulated = self._simulated_limit(
                    quantity, functions=[], coefficients=np.concatenate(coefficients)
                )
                columns.append(simulated[:, column])
        return np.column_stack(columns)

    @cached_property
    def _limiting_variances(self) -> Array:
        """The limit of each `Var` that the game's formulas use."""
        spreads = []
        for formula in self.form.variances:
            quantity: list[Vector] = [UncheckedVector([("", formula)])] * self.loop.n_regimes
            coefficients = np.array(self.loop.coefficients(quantity))
            _, private = self.affine.common_and_private(coefficients)
            spreads.append(self.affine.standard_deviations(private))
        return np.concatenate(spreads) ** 2

    def _mixture(self, per_regime: list[Array]) -> Array:
        """Combines each regime's statistics `[components, 3]` by the law of total variance."""
        if all(np.array_equal(values, per_regime[0], equal_nan=True) for values in per_regime):
            return per_regime[0]
        if not np.isfinite(per_regime).all():
            raise UnknownLimit("it differs between the regimes, and does not settle in all of them")
        weights = np.array([weight.limit() for weight in self.affine.regime_probabilities()])
        means, stds, spreads = np.moveaxis(np.array(per_regime), -1, 0)
        return mixture(weights[:, None], means, stds**2, spreads**2)

    def _polynomial_limit(
        self, functions: list[CompositeFunction], coefficients: list[Array], variances: Array | None
    ) -> Array | None:
        """Uses the modes of the higher moments' equations. Returns None for a non-polynomial."""
        loop, centred = self.loop, self.affine.centred
        components = as_polynomial(
            self.form, functions, list(map(centred, coefficients)), variances
        )
        if components is None:
            return None
        drifts, noises = centred(loop.drifts)[:, None], centred(loop.noises)[:, None]
        system = HigherMoments(
            self.form,
            loop.step,
            drifts,
            noises,
            needed_polynomials(components),
            _MAX_HIGHER_MOMENTS,
        )
        # The same operator, built from absolute values, shows which entries are only rounding.
        (sizes,) = system.operator(np.abs(drifts), np.abs(noises), np.abs(loop.rates))
        operator = without_rounding(system.operator(drifts, noises, loop.rates)[0], sizes, ROUNDING)
        modes = ModalDecomposition(operator, loop.step)
        start = system.start(self.affine.centre)
        limits = []
        for offset, *products in components:
            weights = np.array([system.row(product) for product in products])
            limits.append(limiting_statistics(float(offset), *modes.expansions(weights, start)))
        return np.array(limits)

    def _simulated_limit(
        self, quantity: list[Vector], functions: list[CompositeFunction], coefficients: Array
    ) -> Array:
        """Uses Monte Carlo, at times by which the affine arguments have converged.

        The `coefficients` `[arguments, w]` stack the arguments of all regimes, and an affine
        quantity has no `functions`. A sample cannot show that a moment is infinite, so this first
        checks that a finite limit exists.
        """
        loop = self.loop
        in_every_regime = np.tile(coefficients, [loop.n_regimes, 1, 1])
        means = np.array([mean.limit() for mean in self.affine.means(in_every_regime)])
        parts = self.affine.common_and_private(in_every_regime)
        has_exact_variances = all(map(self.affine.has_exact_variance, parts))
        stds = np.zeros(0)
        if has_exact_variances:
            stds = np.array([self.affine.standard_deviations(part) for part in parts])
        if not (np.isfinite(means).all() and np.isfinite(stds).all()):
            raise UnknownLimit(
                "it has no closed form, and depends on a quantity that never settles"
            )
        indices = loop.indices_behind(coefficients)
        drifts = list(loop.drifts_among(np.append(indices, -1)))  # The last entry of w is 1.
        decay_rates = ModalDecomposition(
            over_regimes(drifts, loop.rates, loop.step), loop.step
        ).decay_rates
        if has_exact_variances:
            self._check_heavy_tails(functions, coefficients)
        elif len(decay_rates) < len(indices):  # Only the mode of the constant 1 may last.
            raise UnknownLimit(
                "it depends on a quantity that does not revert to a mean, and whose variance has "
                "no closed equation"
            )
        elif not loop.law.game.has_affine_noise:
            self._check_far_field_stability(indices[indices >= self.form.states])
        # On time steps the burn-in is at least eight steps, since a mode that vanishes after a few
        # steps has no finite rate. If nothing gives a time scale, the solution's own end is used.
        time = max(_BURN_IN / decay_rates.min(initial=np.inf), 8 * loop.step) or self.form.end_time
        for _ in range(_MAX_BURN_IN_TRIALS):
            if self._has_converged(time, coefficients, means, stds):
                return self._statistics_after(quantity, time)
            time *= 2
        raise UnknownLimit(f"what it depends on has not settled by t = {time / 2:.3g}")

    def _check_heavy_tails(self, functions: list[CompositeFunction], coefficients: Array) -> None:
        """Raises `UnknownLimit` if the quantity may have infinite moments.

        Multiplicative noise gives power-law tails. A quantity that grows like the p-th power of its
        arguments is safe if those powers have finite variances.
        """
        indices = self.loop.indices_behind(coefficients)
        order = max((function.bounds.growth_order for function in functions), default=1)
        if order <= 1 or not self.loop.has_heavy_tails(indices):
            return
        with contextlib.suppress(TooManyTerms):
            if order <= _MAX_CHECKED_ORDER and all(
                self._has_finite_power(function.arguments, math.ceil(order))
                for function in functions
            ):
                return
        raise UnknownLimit(
            "it grows quickly in a quantity that has multiplicative noise, and whose tails are "
            "therefore heavy, so its moments may be infinite"
        )

    def _has_finite_power(self, arguments: Vector, power: int) -> bool:
        """Whether each of the arguments, raised to `power`, has finite limiting statistics."""
        raised = UncheckedVector([("", call("pow", [arguments.formula, constant(power)]))])
        functions = [CompositeFunction(raised)] * self.loop.n_regimes
        coefficients = self.loop.coefficients([function.arguments for function in functions])
        limit = self._polynomial_limit(functions, coefficients, variances=None)
        return limit is not None and bool(np.isfinite(limit).all())

    def _check_far_field_stability(self, indices: Array) -> None:
        """Raises `UnknownLimit` if a common noise that is not affine may make a variance infinite.

        The noise's size is replaced by the linear function that has its slopes far from the centre.
        The resulting system must be mean-square stable, for the slopes on either side. The
        `indices` are the positions in w of the means that matter.
        """
        game, dim = self.loop.law.game, self.form.dim
        coordinates = indices - self.form.states
        start = game.clock.instants(np.zeros(1))
        distances = _FAR_FIELD * (np.abs(self.affine.centre) + 1)

        def slopes(j: int, side: float) -> Array:
            """Returns the slope `[noises, dim]` of the volatility, far along coordinate j."""
            point = self.affine.centre + side * distances * np.eye(dim)[j]
            try:
                return game.loading(start, point[None])[0] / distances[j]
            except Undefined:  # No path goes where the noise is undefined.
                return 0 * game.loading(start, self.form.initial.mean[None])[0]

        operator = second_moment_drift(self.loop.drifts_among(indices)[0], self.loop.step)
        for side in (1, -1):
            noises = np.stack([slopes(j, side)[:, coordinates] for j in coordinates], axis=-1)
            noise_terms = sum(np.kron(noise, noise) for noise in noises)
            if fastest_growth(operator + noise_terms, self.loop.step) >= 0:
                raise UnknownLimit(
                    "it depends on a noise that is not affine, and that grows so fast with the "
                    "state that the variance may be infinite"
                )

    def _has_converged(self, time: float, coefficients: Array, means: Array, stds: Array) -> bool:
        """Whether the arguments' exact moments at `time` are near the limits `means` and `stds`.

        `stds` has the shape `[2, arguments]`, for the std and the spread, or is empty if unknown.
        """
        law = law_over_time(self.loop.law, math.ceil(time) if self.loop.step else time)
        on_mean = coefficients[:, self.loop.mean_slice]
        on_gap = zero_padded(
            coefficients[:, self.loop.gap_slice], 0, self.form.dim - self.form.states
        )
        moments = np.concatenate(affine_moments(law, law.game.end, on_mean, on_gap))
        current_means, current_stds = moments[0], clipped_sqrt(moments[1:])
        # An argument with no noise has no standard deviation to compare with. It must be within a
        # millionth of its limit's size plus its initial `offset` from that limit.
        offset = np.abs(on_mean) @ np.abs(np.append(self.form.initial.mean - self.affine.centre, 0))
        tolerance = _BURN_IN_TOLERANCE * np.hypot(*current_stds) + 1e-6 * (np.abs(means) + offset)
        is_near = np.abs(current_means - means) <= tolerance
        return bool(
            is_near.all() and (not stds.size or (np.abs(current_stds - stds) <= tolerance).all())
        )

    def _statistics_after(self, quantity: list[Vector], time: float) -> Array:
        """Averages the statistics at `time` and at √2 times it, which must agree.

        In discrete time the first time is even and the second odd, to reveal a two-period cycle.
        """
        times = time * np.array([1, 2**0.5])
        if self.loop.step:
            times = 2 * np.ceil(times / 2) + [0, 1]
        try:
            longer = solution_until(self.solution, times[-1] + self.solution.problem.dt)
            values = MomentCalculator(longer, times).statistics(quantity)
        except InputError as error:
            raise UnknownLimit(f"it can only be simulated, and {error}") from None
        sizes = np.abs(values).max(axis=0)
        # The second term allows for what is left of the start in a quantity with no noise.
        tolerance = _SAMPLING_TOLERANCE * sizes[:, 1:].max(axis=1) + 1e-4 * sizes[:, 0]
        if (np.ptp(values, axis=0) > tolerance[:, None]).any():
            raise UnknownLimit(
                f"its simulated moments differ between t = {times[0]:.3g} and t = {times[1]:.3g}: "
                "they have not settled, or they are dominated by events that a sample seldom shows"
            )
        return np.asarray(values.mean(axis=0))
