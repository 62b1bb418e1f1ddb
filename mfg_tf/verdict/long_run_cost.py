"""The cost over an infinite horizon, by sequential Monte Carlo over a time that keeps doubling.

A feedback is computed on a finite interval of time, its *window*, whose later half usually stands
for all later times. That fails if the population settles late or never, or if the cost has heavy
tails. An `Ensemble` of weighted particles then estimates the expected running cost c(t). With the
discount rate ρ, the cost ∫ exp(−ρ t) c(t) dt is a quadrature up to the end of the simulation, plus
a geometric series for the rest. With no discount, it is the average of c(t) after a burn-in.

The length doubles until the rest can be neglected or extrapolated. A running cost that grows as
fast as the discount shrinks it, right to the end, is reported as an infinite cost.

A *stationary law* is the limiting distribution of the population's mean, and the *spread* is the
players' covariance about that mean. A solution's `law` holds its exact moments, if it is affine.
Its `spectrum` holds the eigenvalues of the closed loop. That `settles` if every mode decays, and
its `relaxation` is the slowest time constant. A `Settling` is the result of simulating a learnt
feedback from several starts, to see whether and when the mean reaches its stationary law.
"""

import math
from itertools import islice
from typing import Literal, NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError, Undefined
from mfg_tf.base.records import Estimate
from mfg_tf.exact.law_selection import has_cost_from_two_moments
from mfg_tf.feedbacks.exact import solution_until
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.feedbacks.transitions import SteppedTransition, transition_of
from mfg_tf.language.formulas import MEAN_CONTROLS, MEANS, VARIANCES, Formula, walk
from mfg_tf.language.tensors import elementwise, summed
from mfg_tf.model.vectors import UncheckedVector
from mfg_tf.numerics.simulation import simulate_paths
from mfg_tf.quadratic.form import Form
from mfg_tf.verdict.affine.costs import has_exact_cost, running_spread_costs
from mfg_tf.verdict.clearing import is_sum, summands
from mfg_tf.verdict.long_run import NO_AVERAGE, settling_for_cost
from mfg_tf.verdict.mixing_time import Settling
from mfg_tf.verdict.step_choice import primes_from

_FIRST_LENGTH = 16.0
_MAX_LENGTH = 128.0
"""The lengths of the first and the longest simulation. They are in time constants of the discount,
or of the population if there is no discount. Longer ones find the costs of more games."""
_MAX_STEPS = 20_000
"""The limit on a simulation's steps, for the sake of time."""
_REPLICATES = 8
"""The independent particle systems for each unit of effort, which give the standard error."""
_PARTICLES = 512
_LEARNT_PARTICLES = 128
"""The particles in a system. A learnt feedback gets fewer, because each step calls a network."""
_NEGLIGIBLE_SHARE = 0.01
"""The share of the cost that may be extrapolated without simulating any further."""
_MAX_EXTRAPOLATED_SHARE = 0.5
"""The share that may be extrapolated once the longest simulation has ended."""
_WANTED_STDERR = 0.025
"""A relative standard error above this calls for more replicates."""
_MAX_STDERR = 0.05
"""A relative standard error above this is refused."""
_UNBOUNDED_RATIO = 1.15
"""With no discount, a running cost that rises by this factor from the third quarter of a simulation
to the last is taken to be unbounded. Growth like √t gives 1.18, and noise gives nearly 1."""
_LEAST_EXPLAINED_VARIANCE = 0.8
"""Particles are sorted along their principal axis only if it explains this share of their variance.
Otherwise neighbours on the axis are not near one another, and the cost sorts them better."""
_SETTLING_TIME_CONSTANTS = 8
"""A stable linear system counts as settled after so many of its slowest time constants."""
_HEAVY_TAIL_SHARE = 0.2
"""Tails are heavy if the costliest 1% of a sample has over this share of its absolute cost. The
square of a Gaussian has 8% there, and the exponential of one with a deviation of 1.5 has 20%."""

_OUTGROWS_DISCOUNT = (
    "the cost is infinite, or too large to find: at t = {:.4g} the expected running cost still "
    "grows at the rate {:.3g}, and the discount rate is {:.3g}; give a larger discount, or a "
    "finite horizon"
)
_AVERAGE_GROWS = (
    "the long-run average cost is infinite: at t = {:.3g} the expected running cost is still "
    "growing; give a discount, or a finite horizon"
)
_NOT_FINITE = (
    "the cost is not finite: the running cost overflows or is undefined at means that the "
    "population can reach by t = {:.3g}"
)
_TOO_LATE = (
    "the cost cannot be found: too much of it comes after t = {:.3g}, where the simulation ends "
    "before the running cost has settled; give a larger discount, or a finite horizon"
)
_TOO_NOISY = (
    "the cost cannot be found: it depends on paths so rare that its estimate, {:.3g}, has a "
    "standard error of {:.0%}"
)

_EXPONENTIALS = ("exp", "expm1", "sinh", "cosh")

CostTails = Literal["light", "heavy", "growing"]
"""What is known of the cost's tails. Light tails need no resampling. Heavy ones, under a stationary
law, are resampled with self-normalised weights, so that their total cannot drift over a long run.
Growing ones have no known stationary law, and keep the unbiased weights."""


class UnknownCost(InputError):
    """The cost is infinite or cannot be found. Its `value` is then ±∞ or NaN, respectively."""

    def __init__(self, reason: str, value: float = math.nan) -> None:
        super().__init__(reason)
        self.value = value


class _Stationarity(NamedTuple):
    """What is known in advance of the mean's stationary law. By default, nothing is known."""

    time: float = math.inf
    """When the mean and the players' spread have settled, or infinity if they may not."""
    tails: CostTails = "growing"
    means: Array | None = None
    """A sample `[points, dim]` of the stationary law, if there is one."""


class _LongRunCost(NamedTuple):
    """An estimate of the costs over all time."""

    samples: Array
    """Independent estimates of the costs, as `[replicates, populations]`."""
    relative_stderr: float
    """The standard error of the total cost, as a share of the absolute cost."""
    growth_rate: float
    """The exponential rate at which the running cost was growing at the end."""


def costs_beyond_window(
    solution: LinearFeedback, rng: np.random.Generator, effort: int
) -> Array | None:
    """Estimates `[replicates, populations]` of the costs, or None if particles are not needed.

    The result is None where moments or a fixed window give the costs as well or better.

    Raises:
        UnknownCost: the cost is infinite, or cannot be found.
    """
    form, spectrum, law = solution.form, solution.spectrum, solution.law
    if law and (form.is_coupled or has_cost_from_two_moments(form)):
        return None  # The cost is quadratic, so two moments give it exactly.
    # The `scaled_noises` multiply a player's state, and can make the spread grow in a stable loop.
    is_stable = spectrum.settles and not form.scaled_noises
    if not form.has_random_mean or (law and has_exact_cost(law)):
        # The cost on a window is then exact, and the only doubt is about the time after it.
        if is_stable:
            return None
        cost = _precise_cost(solution, rng, effort, _Stationarity())
        # A window's quadrature is more accurate, if its cost fades nearly as fast as the discount.
        return cost.samples if cost.growth_rate > form.discount / 8 > 0 else None
    stationarity = _Stationarity()
    linear_time = _SETTLING_TIME_CONSTANTS * spectrum.relaxation
    if not law:
        settling = settling_for_cost(solution)
        # An average cost needs the stationary law, and an `obstacle` says why that is not known.
        if settling.obstacle and not form.discount:
            raise UnknownCost(NO_AVERAGE.format(settling.obstacle))
        if not settling.failure:
            is_heavy = _has_heavy_tails(solution, settling)
            if is_stable and settling.is_prompt and not is_heavy:
                return None  # The mean settles within the window, and plain paths find its cost.
            time = max(settling.time, linear_time) if is_stable else math.inf
            stationarity = _Stationarity(time, "heavy" if is_heavy else "light", settling.means)
    elif is_stable and law.game.has_additive_noise:
        # The mean is Gaussian and settles, but the cost is not quadratic and may be exponential.
        stationarity = _Stationarity(linear_time, "heavy")
    return _precise_cost(solution, rng, effort, stationarity).samples


def _precise_cost(
    solution: LinearFeedback, rng: np.random.Generator, effort: int, stationarity: _Stationarity
) -> _LongRunCost:
    """Estimates the cost, or raises `UnknownCost`.

    A noisy estimate is repeated on four times the replicates, which halves its standard error. That
    is not tried if the error is too far over the limit for halving to help.
    """
    cost = _cost_by_doubling(solution, rng, effort, stationarity)
    if _WANTED_STDERR < cost.relative_stderr < 3 * _MAX_STDERR:
        cost = _cost_by_doubling(solution, rng, 4 * effort, stationarity)
    if not cost.relative_stderr <= _MAX_STDERR:
        total = cost.samples.sum(axis=1).mean()
        raise UnknownCost(_TOO_NOISY.format(total, cost.relative_stderr))
    return cost


def _cost_by_doubling(
    solution: LinearFeedback, rng: np.random.Generator, effort: int, stationarity: _Stationarity
) -> _LongRunCost:
    """Runs an `Ensemble` for twice as long each time, until the cost is known or is refused."""
    form, discount = solution.form, solution.form.discount
    shape = 1, 1  # A deterministic mean needs one replicate of one particle.
    if form.has_random_mean:
        shape = _REPLICATES * effort, _PARTICLES if solution.law else _LEARNT_PARTICLES
    means = np.tile(form.initial.mean, [*shape, 1])
    settling_time = stationarity.time
    if stationarity.means is not None and not discount:
        # An average forgets the start, so the particles can begin in the stationary law. Then
        # only the players' spread has still to settle.
        means = rng.choice(stationarity.means, shape)
        spread_time = _SETTLING_TIME_CONSTANTS * solution.spectrum.relaxation
        settling_time = max(settling_time / 4, spread_time)
    ensemble = Ensemble(solution, rng, means, stationarity.tails)
    # The unit is at least `form.step`, which is one period in discrete time and otherwise 0.
    time_unit = max(1 / discount if discount else solution.spectrum.relaxation, form.step)
    length = _FIRST_LENGTH * time_unit
    if settling_time < math.inf:  # An average then needs a quarter of the length for its burn-in.
        length = min(length, 4 * settling_time) if discount else 4 * settling_time
    previous_growth = math.inf
    while True:
        ensemble.run_until(length)
        if len(ensemble.rates) < 8:  # It overflowed too early for any trend to be measured.
            raise UnknownCost(_NOT_FINITE.format(ensemble.times[-1]))
        history = _CostHistory(ensemble, settling_time)
        is_last = history.end < length or length >= _MAX_LENGTH * time_unit
        if ensemble.has_overflowed and not history.diverges:
            break
        if is_last or history.is_settled or history.is_complete:
            break
        # Growth that is well over the discount, and as fast as before, is taken to go on.
        if discount and history.growth_rate > max(1.2 * discount, 0.98 * previous_growth):
            break
        previous_growth = history.growth_rate
        length *= 2
    return _integrated_cost(history, ensemble.has_overflowed)


def _integrated_cost(history: "_CostHistory", has_overflowed: bool) -> _LongRunCost:
    """Integrates the final `history`, or raises `UnknownCost` if it cannot be trusted."""
    discount, end = history.discount, history.end
    if history.diverges and not history.is_settled:
        # A simulation that ended within a few discount times has not seen the long run.
        if not has_overflowed and 0 < discount * end < _FIRST_LENGTH / 2:
            raise UnknownCost(_TOO_LATE.format(end))
        reason = _AVERAGE_GROWS.format(end)
        if discount:
            reason = _OUTGROWS_DISCOUNT.format(end, history.growth_rate, discount)
        raise UnknownCost(reason, math.copysign(math.inf, history.rates[-1].sum()))
    share = history.extrapolated_share
    # An overflow is harmless only if it comes when the discount has left almost nothing to pay.
    if has_overflowed and not (share < _NEGLIGIBLE_SHARE and discount):
        raise UnknownCost(_NOT_FINITE.format(end))
    # Only a simulation that has run for several discount times may extrapolate much.
    is_short = discount * end < _FIRST_LENGTH / 4
    allowed_share = _NEGLIGIBLE_SHARE if is_short else _MAX_EXTRAPOLATED_SHARE
    if share > allowed_share and not history.is_settled:
        raise UnknownCost(_TOO_LATE.format(end))
    samples = np.tensordot(history.weights, history.rates, 1)
    stderr = Estimate.mean_of(samples.sum(axis=1)).stderr
    return _LongRunCost(samples, stderr / history.absolute_cost, history.growth_rate)


class _CostHistory:
    """A quadrature of the running costs that an ensemble has met, with a ratio test of its tail.

    The test divides the discounted size of the cost in the last quarter of the simulation by that
    in the quarter before.

    Attributes:
        ratios: that quotient for the whole cost, and then for each of its terms.
        growth_rate: the exponential rate at which the undiscounted running cost grows at the end.
        diverges: whether that cost grows as fast as the discount shrinks it, or without bound.
        is_settled: whether the population had reached its stationary law halfway through.
    """

    def __init__(self, ensemble: "Ensemble", settling_time: float) -> None:
        times = np.array(ensemble.times)
        self.rates = np.array(ensemble.rates)
        sizes = np.array(ensemble.sizes)
        self.absolute_rates = sizes[:, 0]
        self.discount = ensemble.form.discount
        self._discount_factors = np.exp(-self.discount * times[:-1])
        self.end = times[-1]
        self.is_settled = settling_time <= self.end / 2
        # In discrete time each rate stands for its own step. In continuous time it stands for half
        # of the step on each side of it, which is the trapezoid rule.
        self.edges = times
        if ensemble.solution.is_continuous:
            self.edges = np.append(0, (times[:-1] + times[1:]) / 2)
        self.length = self.edges[-1]
        before = self._weights_between(0.5, 0.75) @ sizes
        after = self._weights_between(0.75, 1) @ sizes
        with np.errstate(all="ignore"):
            self.ratios = np.where(before > 0, after / before, 0.0)
        ratio = self.ratios[0]
        self.growth_rate = math.log(max(ratio, 1e-300)) / (self.length / 4) + self.discount
        self.diverges = ratio >= (1 - 1e-9 if self.discount else _UNBOUNDED_RATIO)

    def _weights_between(self, first: float, last: float) -> Array:
        """The discounted weights `[steps]` that integrate between two shares of the length."""
        edges = self.edges.clip(first * self.length, last * self.length)
        return np.diff(edges) * self._discount_factors

    @property
    def _tail_weights(self) -> Array:
        """The weights that sum all that comes after the end as a geometric series.

        If the law has settled, the later half repeats. Otherwise the last quarter's trend goes on.
        """
        if self.is_settled:
            repeated = self._weights_between(0.5, 1)
            ratio = math.exp(-self.discount * self.length / 2)
        else:
            repeated = self._weights_between(0.75, 1)
            ratio = self.ratios[0]
        return repeated * ratio / (1 - ratio)

    @property
    def weights(self) -> Array:
        """The weights `[steps]` that turn the rates into the discounted cost, or the average."""
        if self.discount:
            return self._weights_between(0, 1) + self._tail_weights
        after_burn_in = self._weights_between(0.25 if self.is_settled else 0.5, 1)
        return after_burn_in / after_burn_in.sum()

    @property
    def absolute_cost(self) -> float:
        """The discounted or average absolute running cost. It is a scale, so 1 replaces 0."""
        return self.weights @ self.absolute_rates or 1.0

    @property
    def extrapolated_share(self) -> float:
        """The share of the absolute cost that lies beyond the end of the simulation.

        With no discount it is twice the change in the average over the last doubling of the length,
        counting only the part of that change beyond two standard errors.
        """
        if self.discount:
            return self._tail_weights @ self.absolute_rates / self.absolute_cost
        earlier = self._weights_between(0.25, 0.5)
        changes = (self.weights - earlier / earlier.sum()) @ self.rates.sum(axis=-1)
        change = max(abs(changes.mean()) - 2 * changes.std() / math.sqrt(len(changes)), 0)
        # A cost that has faded to nearly 0 is measured against a thousandth of its peak.
        return 2 * change / max(self.absolute_cost, 1e-3 * self.absolute_rates.max())

    @property
    def is_complete(self) -> bool:
        """Whether little of the cost is left, and no term that is still small will take over."""
        if self.diverges or (self.discount and (self.ratios >= 1).any()):
            return False
        return self.extrapolated_share < _NEGLIGIBLE_SHARE


def _has_heavy_tails(solution: LinearFeedback, settling: Settling) -> bool:
    """Whether a few points of the settled sample carry much of its absolute running cost."""
    form, means = solution.form, settling.means
    time = np.zeros(1)
    controls = SteppedTransition(solution).controls(0.0, means)
    variances = {}
    if form.variances:  # The cost depends on the players' variances, which by then have settled.
        variances[VARIANCES] = form.variances_from(time, solution.spreads(time + form.end_time))
    running_cost = UncheckedVector(form.mean_costs[0].parts)
    costs = running_cost(time, means[None], mean_controls=controls[None], **variances)
    sizes = np.sort(np.abs(costs[0]).sum(axis=-1))
    costliest = sizes[-(len(sizes) // 100 + 1) :]
    return not costliest.sum() <= _HEAVY_TAIL_SHARE * sizes.sum()  # A NaN counts as heavy.


class Ensemble:
    """Independent replicates of a system of weighted particles, and the costs that they have met.

    Each particle is a value of the population's mean. If a cost grows like exp(z) in a random walk
    z, nearly all of its expectation at a late time lies on paths that a plain simulation never
    draws. So the particles are resampled in proportion to their weight times the size of the cost's
    terms, and are reweighted to keep every expectation unbiased.

    The noise is drawn by array-RQMC (L'Ecuyer, Lécot and Tuffin): the particles are sorted along a
    line, and take the points of a randomly shifted Kronecker sequence in that order.

    Attributes:
        times: when each step began, and then when the last one ended.
        rates: at each step, the expected running costs `[replicates, populations]`.
        sizes: at each step, the expected absolute cost and that of each term, as `[1 + terms]`.
        has_overflowed: whether the run ended at a cost that overflowed or was undefined.
    """

    def __init__(
        self, solution: LinearFeedback, rng: np.random.Generator, means: Array, tails: CostTails
    ) -> None:
        """The particles begin at the `means [replicates, particles, dim]`, with equal weights."""
        self.solution = solution
        self.form = solution.form
        self.rng = rng
        self.tails = tails
        self.transition = transition_of(solution)
        self.times = [0.0]
        self.rates: list[Array] = []
        self.sizes: list[Array] = []
        self.has_overflowed = False

        particles = means.shape[1]
        self._costs = UncheckedVector(self.form.mean_costs[0].parts)
        self._terms = UncheckedVector([("", term) for term in _term_sizes(self.form)])
        self._means = means
        self._weights = np.full(means.shape[:2], 1 / particles)
        self._principal_axis = np.sqrt(np.arange(1.0, self.form.dim + 1))  # An arbitrary start.
        # The multiples of the primes' square roots, modulo 1, fill the unit cube evenly.
        generator = np.sqrt(list(islice(primes_from(2), self.transition.sources))) % 1
        self._kronecker_points = np.arange(particles)[:, None] * generator

    def run_until(self, time: float) -> None:
        """Continues to `time`, or until it has made `_MAX_STEPS` in all or the cost overflows."""
        times = [self.times[-1]]
        while times[-1] < time and len(self.rates) + len(times) <= _MAX_STEPS:
            times.append(times[-1] + self.transition.width(times[-1]))
        if len(times) == 1:
            return
        with np.errstate(all="ignore"):
            spread_costs, variances = self._spread_terms(np.array(times[:-1]))

            def transition(step: int, means: Array, _: object) -> Array:
                arguments = {VARIANCES: variances[[step]]} if self.form.variances else {}
                means = self._step(means, spread_costs[step], arguments)
                self.times.append(times[step + 1])
                return means

            try:
                (self._means,) = simulate_paths(self._means, transition, self.rng, [len(times) - 1])
            except (FloatingPointError, Undefined):
                self.has_overflowed = True

    def _spread_terms(self, times: Array) -> tuple[Array, Array]:
        """The costs `[times, populations]` of the players' spread, and the values of `Var`."""
        form, spectrum = self.form, self.solution.spectrum
        if spectrum.settles and not form.scaled_noises:
            # The spread converges, so late times take its value after 16 time constants, or at the
            # end of the window's head: the part that its terminal condition hardly affects.
            end_of_head = self.solution.problem.times[self.solution.problem.head]
            times = np.minimum(times, max(16 * spectrum.relaxation, end_of_head))
        longer = solution_until(self.solution, times[-1] + self.transition.width(times[-1]))
        spreads, gains = longer.spreads(times), longer.gains(times)
        costs = running_spread_costs(form, form.matrices(np.zeros(1)), gains, spreads)
        return costs, form.variances_from(times, spreads) if form.variances else np.zeros(0)

    def _step(self, means: Array, spread_costs: Array, arguments: dict[str, Array]) -> Array:
        """Records the expected cost, resamples the particles, and returns them a step later.

        The `arguments` hold the players' variances, if the cost's formulas depend on them.
        """
        from scipy.special import ndtri  # This is the normal quantile function.

        time = self.times[-1]
        replicates, particles, dim = means.shape
        means = means.reshape(-1, dim)
        controls = self.transition.controls(time, means)
        arguments = arguments | {MEAN_CONTROLS: controls[None]}
        costs, terms = (
            vector(np.zeros(1), means[None], **arguments).reshape(replicates, particles, -1)
            for vector in (self._costs, self._terms)
        )
        costs = costs + spread_costs
        if not np.abs(costs).max() < 1e250:  # A cost is NaN, or sums of it could overflow.
            raise FloatingPointError
        # A term may overflow inside a bounded function, and then says nothing about the cost.
        terms = np.where(np.isfinite(terms).all(axis=(0, 1)), terms, 0)
        sizes = np.concatenate([np.abs(costs).sum(axis=-1, keepdims=True), terms], axis=-1)
        expected_sizes = self._weights[:, None] @ sizes
        rates = (self._weights[:, None] @ costs)[:, 0]

        # Each term is divided by its expectation, so that all terms get equally many particles.
        # The 1 keeps as many again where the population usually is.
        importance = 1 + (terms / np.maximum(expected_sizes[..., 1:], 1e-300)).sum(axis=-1)
        chosen = self._resample(importance, self._sort_keys(means, importance))
        shifts = self.rng.random([replicates, 1, self.transition.sources])
        uniforms = ((self._kronecker_points + shifts) % 1).clip(1e-16, 1 - 1e-16)
        normals = ndtri(uniforms).reshape(len(means), -1)
        moved = self.transition.advance(time, means[chosen], controls[chosen], normals)
        self.rates.append(rates)
        self.sizes.append(expected_sizes.mean(axis=(0, 1)))
        return moved.reshape(replicates, particles, dim)

    def _sort_keys(self, means: Array, importance: Array) -> Array:
        """The positions along the first principal axis if the means lie near it, or `importance`.

        The axis is tracked by one step of the power method at each call.
        """
        deviations = means - means.mean(axis=0)
        scales = np.sqrt(np.mean(deviations**2, axis=0))
        scores = deviations / np.where(scales > 1e-12 * np.abs(means[0]), scales, np.inf)
        positions = scores @ self._principal_axis
        axis = positions @ scores
        if not axis.any():
            return importance
        self._principal_axis = axis / np.linalg.norm(axis)
        is_near_line = np.sum(positions**2) > _LEAST_EXPLAINED_VARIANCE * np.sum(scores**2)
        return positions.reshape(importance.shape) if is_near_line else importance

    def _resample(self, importance: Array, keys: Array) -> Array:
        """Returns the rows of the surviving particles, sorted by `keys`, and updates the weights.

        Systematic resampling at every step gives neighbours nearly equal weights, which is what
        lets their evenly spread noises cancel.
        """
        replicates, particles = importance.shape
        rows = np.argsort(keys, axis=1) + particles * np.arange(replicates)[:, None]
        if self.tails == "light":
            return rows.ravel()
        importance, weights = importance.ravel()[rows], self._weights.ravel()[rows]
        for replicate, cumulative in enumerate(np.cumsum(weights * importance, axis=1)):
            spacing = cumulative[-1] / particles
            levels = (np.arange(particles) + self.rng.random()) * spacing
            kept = cumulative.searchsorted(levels).clip(max=particles - 1)
            rows[replicate] = rows[replicate, kept]
            weights[replicate] = spacing / importance[replicate, kept]
        if self.tails == "heavy":
            weights /= weights.sum(axis=1, keepdims=True)
        self._weights = weights
        return rows.ravel()


def _term_sizes(form: Form) -> list[Formula]:
    """The absolute value of each term of the running costs, and of each exponential inside them.

    Each term is followed on its own, since a term that is negligible at first may come to dominate.
    Sums and constant factors are taken apart. Terms that all particles share are dropped.
    """
    costs = [cost for _, cost in form.mean_costs[0].parts]
    terms = [node for cost in costs for node in walk(cost) if node.operation in _EXPONENTIALS]
    terms += [term for cost in costs for term in summands(cost, _is_linear_combination)]
    # A formula `reads` the kinds of variable on which it depends.
    random_terms = [term for term in dict.fromkeys(terms) if term.reads & {MEANS, MEAN_CONTROLS}]
    return [summed(elementwise("abs", term)) for term in random_terms or costs]


def _is_linear_combination(node: Formula) -> bool:
    """Whether a formula is a sum of its parts, or one part times or over a constant."""
    varying = [part for part in node.parts if part.value is None]
    if node.operation == "multiply":
        return len(varying) == 1
    if node.operation == "divide":
        return varying == [node.parts[0]]
    return is_sum(node) or node.operation == "sum"
