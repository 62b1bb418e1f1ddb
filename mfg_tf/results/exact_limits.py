"""The long run of every name, in a game whose law is known exactly.

| the name | the method |
|---|---|
| affine | the closed equations of the first two moments |
| a function of Gaussian quantities | closed forms, or quadrature |
| any other polynomial | the closed equations of higher moments |
| any other name, under very slow regimes | the mixture of its limits within the regimes |
| anything else | simulation, once the exact moments of its arguments have settled |
"""

import contextlib
import math
from functools import cached_property

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError, Undefined
from mfg_tf.exact.affine_game import AffineGame
from mfg_tf.exact.closed_loop import ClosedLoop
from mfg_tf.exact.higher_moments import HigherMoments
from mfg_tf.exact.law_selection import in_time, law_of
from mfg_tf.exact.moment_system import over_regimes
from mfg_tf.language.formulas import OWN, VARIANCES, constant
from mfg_tf.language.functions import call
from mfg_tf.numerics.modes import ROUNDING, Modes, without_rounding
from mfg_tf.numerics.polynomials import TooManyTerms
from mfg_tf.numerics.spectra import fastest_growth, second_moment_drift, spectral_radius
from mfg_tf.quadratic.affinity import MOVING, is_polynomial
from mfg_tf.quadratic.vectors import Unchecked, Vector
from mfg_tf.results.affine_limits import AffineLimits, UnknownLimit
from mfg_tf.results.arguments import Composite
from mfg_tf.results.gaussian_limits import GaussianLimit
from mfg_tf.results.moments import Moments
from mfg_tf.results.polynomial_names import has_independent_gaps, polynomial_name
from mfg_tf.results.sampled import root
from mfg_tf.solutions.affine_solution import exact_solution, extended
from mfg_tf.solutions.solution import Solution

_MOST_HIGHER_MOMENTS = 1000
"""The higher moments are one dense system, whose modes take seconds at this size."""
_TIME_CONSTANTS = 7.0
"""How long a simulation runs before it is read, in time constants of the slowest mode. By then,
0.1% of the start is left."""
_SETTLED = 0.005
"""As a fraction of a standard deviation, how near their limits the exact moments of the arguments
must be when a simulation is read."""
_MOST_DOUBLINGS = 6
"""How often the length of a simulation may be doubled, for a start that is far from the limit or a
variance that settles slowly."""
_HIGHEST_ORDER = 4
"""The highest power of growth for which the equations of higher moments are used to check that a
name's moments are finite."""
_SLOW_CHAIN = 1e-3
"""As a fraction of the slowest other rate, the rate of switching under which the transitions after
each switch are left out. That is a relative error of about this fraction."""
_FAR = 1e12
"""As a multiple of a mean's own size, the distance at which a noise that grows less than linearly
has a negligible slope."""
_AGREEMENT = 0.2
"""As a fraction of a standard deviation, the largest change between two late times that is put down
to sampling error."""


class ExactLimits:
    def __init__(self, solution: Solution) -> None:
        assert solution.law is not None
        self.solution, self.form = solution, solution.form
        self.loop = ClosedLoop(solution.law)
        self.affine = AffineLimits(self.loop)

    def of(self, vectors: list[Vector]) -> Array:
        """`[components, figures]`, from what the name is in each regime."""
        if all(is_polynomial(x, 1, MOVING | OWN) and not x.reads_time for x in vectors):
            return self._of_affine(vectors)
        names = [Composite(vector, keeps_variances=True) for vector in vectors]
        variances = self._variances if any(VARIANCES in x.reads for x in vectors) else None
        rows = [self.loop.rows(name.arguments, regime) for regime, name in enumerate(names)]
        if all(
            self.affine.has_gaussian_limit(x) and has_independent_gaps(self.form, x) for x in rows
        ):
            return self._of_gaussian(names, rows, variances)
        if all(self.loop.has_closed_moments(x).all() for x in rows):
            with contextlib.suppress(TooManyTerms):
                found = self._of_polynomial(names, rows, variances)
                if found is not None:
                    return found
        if self._switches_slowly(np.vstack(rows)):
            return self._mixed(np.array([self._frozen(i).of([x]) for i, x in enumerate(vectors)]))
        return self._simulated(vectors, names, np.vstack(rows))

    def _switches_slowly(self, rows: Array) -> bool:
        """Whether all that the `rows` depend on settles within a regime, long before it ends."""
        loop = self.loop
        inputs = np.setdiff1d(loop.inputs(rows), rows.shape[1] - 1)
        slowest = -max(fastest_growth(x[np.ix_(inputs, inputs)], loop.step) for x in loop.drifts)
        is_slow = np.abs(loop.rates).max() < _SLOW_CHAIN * min(slowest, 1 / (loop.step or 1e-300))
        return bool(self.form.chain and is_slow and not loop.has_heavy_tails(inputs))

    def _frozen(self, regime: int) -> "ExactLimits":
        """The limits of a population that plays one regime's feedback, and stays in that regime."""
        case = self.loop.law.cases[regime]
        law = law_of(AffineGame(case.form, case.clock), case.feedback)
        window = 1 / (spectral_radius(self.loop.drifts[regime]) or 1 / self.form.horizon)
        law = in_time(law, math.ceil(window) if self.loop.step else float(window))
        return ExactLimits(exact_solution(law.form, law))

    def _rows(self, vectors: list[Vector]) -> Array:
        return np.array([self.loop.rows(vector, regime) for regime, vector in enumerate(vectors)])

    def _of_affine(self, vectors: list[Vector]) -> Array:
        rows = self._rows(vectors)
        means = [mean.limit() for mean in self.affine.means(rows)]
        deviations = []
        for figure, part in enumerate(self.affine.parts(rows), 1):
            if self.affine.knows_deviations(part):
                deviations.append(self.affine.deviations(part))
            else:
                deviations.append(self._simulated(vectors, [], np.concatenate(rows))[:, figure])
        return np.column_stack([means, *deviations])

    @cached_property
    def _variances(self) -> Array:
        """The limit of each Var that the game's formulas use."""
        count = len(self.loop.rates)
        linear = (self._rows([Unchecked([("", term)])] * count) for term in self.form.variances)
        return (
            np.concatenate([self.affine.deviations(self.affine.parts(x)[1]) for x in linear]) ** 2
        )

    def _of_gaussian(
        self, names: list[Composite], rows: list[Array], variances: Array | None
    ) -> Array:
        """Gaussian quantities are independent of the regime, so the regimes' laws are mixed."""
        pairs = zip(names, rows, strict=True)
        each = np.array([GaussianLimit(self.affine, *pair, variances).figures() for pair in pairs])
        return self._mixed(each)

    def _mixed(self, each: Array) -> Array:
        """From the figures `[regimes, components, figures]` that hold within each regime."""
        if all(np.array_equal(found, each[0], equal_nan=True) for found in each):
            return np.asarray(each[0])
        if not np.isfinite(each).all():
            raise UnknownLimit("it differs between the regimes, and does not settle in all of them")
        odds = np.array([probability.limit() for probability in self.affine.probabilities()])
        mean = odds @ each[..., 0]
        variance = odds @ (each[..., 1] ** 2 + (each[..., 0] - mean) ** 2)
        return np.column_stack([mean, np.sqrt(variance), np.sqrt(odds @ each[..., 2] ** 2)])

    def _of_polynomial(
        self, names: list[Composite], rows: list[Array], variances: Array | None
    ) -> Array | None:
        loop, centred = self.loop, self.affine.centred
        name = polynomial_name(self.form, names, list(map(centred, rows)), variances)
        if name is None:
            return None
        drifts, noises = centred(loop.drifts)[:, None], centred(loop.noises)[:, None]
        system = HigherMoments(self.form, loop.step, drifts, noises, name.all, _MOST_HIGHER_MOMENTS)
        (sizes,) = system.operator(np.abs(drifts), np.abs(noises), np.abs(loop.rates))
        operator = without_rounding(system.operator(drifts, noises, loop.rates)[0], sizes, ROUNDING)
        modes, start = Modes(operator, loop.step), system.start(self.affine.centre)
        found = []
        for level, *products in name.components:
            weights = np.array([system.row(product) for product in products])
            mean, shared, square = modes.expansions(weights, start)
            deviations = ((shared - mean * mean).root_limit(), (square - shared).root_limit())
            found.append([(mean + float(level)).limit(), *deviations])
        return np.array(found)

    def _simulated(self, vectors: list[Vector], names: list[Composite], rows: Array) -> Array:
        """At times after the `rows` of the name's arguments have settled."""
        every_regime = np.tile(rows, [len(self.loop.rates), 1, 1])
        means = np.array([mean.limit() for mean in self.affine.means(every_regime)])
        parts = self.affine.parts(every_regime)
        is_exact = all(map(self.affine.knows_deviations, parts))
        deviations = np.array([self.affine.deviations(x) for x in parts if is_exact])
        if not (np.isfinite(means).all() and np.isfinite(deviations).all()):
            raise UnknownLimit(
                "it has no closed form, and depends on a quantity that never settles"
            )
        inputs, loop = self.loop.inputs(rows), self.loop
        inputs = np.union1d(inputs, rows.shape[1] - 1)
        drift = over_regimes(
            [x[np.ix_(inputs, inputs)] for x in loop.drifts], loop.rates, loop.step
        )
        rates = Modes(drift, loop.step).decay_rates
        if is_exact:
            self._check_tails(names, rows)
        elif len(rates) < len(inputs) - 1:
            raise UnknownLimit(
                "it depends on a quantity that does not revert to a mean, and whose variance has "
                "no closed equation"
            )
        elif not loop.law.game.has_affine_noise:
            self._check_far_noise(inputs[inputs >= self.form.states][:-1])
        time = max(_TIME_CONSTANTS / rates.min(initial=np.inf), 8 * loop.step) or self.form.horizon
        for _ in range(_MOST_DOUBLINGS):
            if self._has_settled(time, rows, means, deviations):
                return self._late_figures(vectors, time)
            time *= 2
        raise UnknownLimit(f"what it depends on has not settled by t = {time / 2:.3g}")

    def _check_tails(self, names: list[Composite], rows: Array) -> None:
        """A noise that multiplies makes tails that fall as a power, so high moments may be inf."""
        inputs, order = self.loop.inputs(rows), max(name.growth for name in names)
        if order <= 1 or not self.loop.has_heavy_tails(inputs):
            return
        with contextlib.suppress(TooManyTerms):
            if order <= _HIGHEST_ORDER:
                power, count = math.ceil(order), len(self.loop.rates)
                for name in names:
                    argument = name.arguments.formula
                    powers = Unchecked([("", call("pow", [argument, constant(power)]))])
                    raised = [Composite(powers)] * count
                    own = [self.loop.rows(x.arguments, i) for i, x in enumerate(raised)]
                    found = self._of_polynomial(raised, own, None)
                    if found is None or not np.isfinite(found).all():
                        break
                else:
                    return
        raise UnknownLimit(
            "it grows quickly in a quantity whose noise multiplies it, and whose tails are "
            "therefore heavy, so its moments may be infinite"
        )

    def _check_far_noise(self, inputs: Array) -> None:
        """A variance stays finite if it would under the slopes that the noise has far away."""
        game, dim, own = self.loop.law.game, self.form.dim, inputs - self.form.states
        at, far = game.clock.instants(np.zeros(1)), _FAR * (np.abs(self.affine.centre) + 1)

        def slopes(j: int, side: float) -> Array:
            try:
                return (
                    game.loading(at, (self.affine.centre + side * far * np.eye(dim)[j])[None])[0]
                    / far[j]
                )
            except Undefined:  # No path goes there.
                return 0 * game.loading(at, self.form.initial.mean[None])[0]

        operator = second_moment_drift(self.loop.drifts[0][np.ix_(inputs, inputs)], self.loop.step)
        for side in (1, -1):
            noises = np.stack([slopes(j, side)[:, own] for j in own], axis=-1)
            if fastest_growth(operator + sum(np.kron(x, x) for x in noises), self.loop.step) >= 0:
                raise UnknownLimit(
                    "it depends on a noise that is not affine, and that grows so fast with the "
                    "state that the variance may be infinite"
                )

    def _has_settled(self, time: float, rows: Array, means: Array, deviations: Array) -> bool:
        """Whether the exact moments of the `rows` at that time are near their limits."""
        law = in_time(self.loop.law, math.ceil(time) if self.loop.step else time)
        on_gap, on_mean, at = rows[:, self.loop.gaps], rows[:, self.loop.means], law.game.end
        pairs = (
            (on_mean[:, :-1], law.covariance(at)[0]),
            (on_gap, law.spread(at)[0, self.loop.gaps, self.loop.gaps]),
        )
        found = np.array([root(np.sum(left @ matrix * left, axis=1)) for left, matrix in pairs])
        travel = np.abs(on_mean) @ np.abs(np.append(self.form.initial.mean - self.affine.centre, 0))
        error = _SETTLED * np.hypot(*found) + 1e-6 * (np.abs(means) + travel)
        is_near = np.abs(on_mean @ law.mean(at)[0, :, 0] - means) <= error
        return bool(
            is_near.all() and (not deviations.size or (np.abs(found - deviations) <= error).all())
        )

    def _late_figures(self, vectors: list[Vector], time: float) -> Array:
        """Averaged over that time and a later one. In discrete time, one is even and one odd."""
        times = time * np.array([1, 2**0.5])
        if self.loop.step:
            times = 2 * np.ceil(times / 2) + [0, 1]
        try:
            later = extended(self.solution, times[-1] + self.solution.problem.dt)
            values = Moments(later, times).of(vectors)
        except InputError as error:
            raise UnknownLimit(f"it can only be simulated, and {error}") from None
        sizes = np.abs(values).max(axis=0)
        allowed = _AGREEMENT * sizes[:, 1:].max(axis=1) + 1e-4 * sizes[:, 0]
        if (np.ptp(values, axis=0) > allowed[:, None]).any():
            raise UnknownLimit(
                f"its simulated moments differ between t = {times[0]:.3g} and t = {times[1]:.3g}: "
                "they have not settled, or events that a sample seldom shows decide them"
            )
        return np.asarray(values.mean(axis=0))
