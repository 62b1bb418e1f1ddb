"""The cost over an infinite horizon, where the later half of a window cannot stand for the rest.

That is so if the population settles late or never, or if the cost has heavy tails. An `Ensemble` is
run for twice as long each time, until what is left can be neglected or extrapolated. A cost that
keeps pace with the discount to the end is infinite.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError
from mfg_tf.exact.law_selection import is_priced_by_moments
from mfg_tf.language.formulas import VARIANCES
from mfg_tf.quadratic.vectors import Unchecked
from mfg_tf.solutions.solution import Solution
from mfg_tf.solutions.transitions import SteppedTransition
from mfg_tf.verdict.affine.costs import has_exact_cost
from mfg_tf.verdict.long_run import NO_AVERAGE, settling_for_cost
from mfg_tf.verdict.particles import CostTails, Ensemble
from mfg_tf.verdict.settling import Settling

_OUTGROWS = (
    "the cost is infinite, or too large to find: at t = {:.4g} the expected running cost still "
    "grows at the rate {:.3g}, and the discount rate is {:.3g}; give a larger discount, or a "
    "finite horizon"
)
_GROWS = (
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


class UnknownCost(InputError):
    """The cost is infinite, as its `value` then is, or it cannot be found and that is NaN."""

    def __init__(self, reason: str, value: float = math.nan) -> None:
        super().__init__(reason)
        self.value = value


class KnownLimit(NamedTuple):
    """The population's mean is known to have a stationary law."""

    time: float
    """When that and the players' spread have both settled. It is infinite if the spread may not."""
    tails: CostTails
    means: Array | None = None
    """A sample of that law, if there is one."""


class LongRunCost(NamedTuple):
    samples: Array
    """`[replicates, populations]`: independent estimates."""
    noise: float
    """The standard error of their mean, as a share of the absolute cost."""
    growth: float
    """The exponential rate at which the running cost was growing at the end."""


def costs_beyond_window(solution: Solution, rng: np.random.Generator, effort: int) -> Array | None:
    """`[replicates, populations]`, or None if moments or a window give them as well or better.

    Raises `UnknownCost`.
    """
    form, pace, law = solution.form, solution.pace, solution.law
    if law and (form.is_coupled or is_priced_by_moments(form)):
        return None
    is_known = pace.settles and not form.scaled_noises
    if not form.has_random_mean or (law and has_exact_cost(law)):
        if is_known:
            return None
        found = LongRunPricing()(solution, rng, effort, None)
        # A window's quadrature is more accurate, if its cost fades nearly as fast as the discount.
        return found.samples if found.growth > form.discount / 8 > 0 else None
    known = None
    if law:
        if is_known and law.game.has_additive_noise:
            known = KnownLimit(8 * pace.relaxation, "heavy")
        return LongRunPricing()(solution, rng, effort, known).samples
    settling = settling_for_cost(solution)
    if settling.obstacle and not form.discount:
        raise UnknownCost(NO_AVERAGE.format(settling.obstacle))
    if not settling.failure:
        is_heavy = _has_heavy_tails(solution, settling)
        if is_known and settling.is_prompt and not is_heavy:
            return None
        time = max(settling.time, 8 * pace.relaxation) if is_known else math.inf
        known = KnownLimit(time, "heavy" if is_heavy else "light", settling.means)
    return LongRunPricing()(solution, rng, effort, known).samples


@dataclass(frozen=True)
class LongRunPricing:
    """Lengths are in time constants of the discount, or of the population if there is none."""

    first_length: float = 16.0
    longest: float = 128.0
    most_steps: int = 20_000
    replicates: int = 8
    particles: int = 512
    learnt_particles: int = 128
    """Fewer, since each of their steps calls a network."""
    negligible: float = 0.01
    """The share of the cost that may be extrapolated without looking further, …"""
    most_extrapolated: float = 0.5
    """… and the share that may be, once the longest simulation has ended."""
    wanted_noise: float = 0.025
    most_noise: float = 0.05
    """The standard errors, over the absolute cost, that call for more work and for a refusal."""

    def __call__(
        self, solution: Solution, rng: np.random.Generator, effort: int, known: KnownLimit | None
    ) -> LongRunCost:
        """Raises `UnknownCost`. A noisy estimate is repeated, on four times the replicates."""
        found = self._estimate(solution, rng, effort, known)
        if self.wanted_noise < found.noise < 3 * self.most_noise:
            found = self._estimate(solution, rng, 4 * effort, known)
        if not found.noise <= self.most_noise:
            raise UnknownCost(_TOO_NOISY.format(found.samples.sum(axis=1).mean(), found.noise))
        return found

    def _estimate(
        self, solution: Solution, rng: np.random.Generator, effort: int, known: KnownLimit | None
    ) -> LongRunCost:
        form, shape = solution.form, (1, 1)
        if form.has_random_mean:
            count = self.particles if solution.law else self.learnt_particles
            shape = self.replicates * effort, count
        means = np.tile(form.initial.mean, [*shape, 1])
        settled = known.time if known else math.inf
        if known and known.means is not None and not form.discount:
            # An average forgets the start, so only the players' spread has still to settle.
            means = rng.choice(known.means, shape)
            settled = max(settled / 4, 8 * solution.pace.relaxation)
        ensemble = Ensemble(solution, rng, means, known.tails if known else "growing")
        unit = max(1 / form.discount if form.discount else solution.pace.relaxation, form.step)
        length = self.first_length * unit
        if settled < math.inf:
            length = min(length, 4 * settled) if form.discount else 4 * settled
        earlier_growth = math.inf
        while True:
            ensemble.run_until(length, self.most_steps)
            if len(ensemble.rates) < 8:
                raise UnknownCost(_NOT_FINITE.format(ensemble.times[-1]))
            record = _Record(ensemble, settled)
            is_last = record.end < length or length >= self.longest * unit
            if ensemble.has_overflowed and not record.keeps_pace:
                break
            if is_last or record.is_settled or record.is_complete(self.negligible):
                break
            # Growth that is well over the discount, and as fast as before, is taken to go on.
            if form.discount and record.growth > max(1.2 * form.discount, 0.98 * earlier_growth):
                break
            length, earlier_growth = 2 * length, record.growth
        return self._concluded(record, ensemble.has_overflowed)

    def _concluded(self, record: "_Record", has_overflowed: bool) -> LongRunCost:
        if record.keeps_pace and not record.is_settled:
            # A simulation that ended within a few discount times has not seen the long run.
            if not has_overflowed and 0 < record.discount * record.end < self.first_length / 2:
                raise UnknownCost(_TOO_LATE.format(record.end))
            reason = _GROWS.format(record.end)
            if record.discount:
                reason = _OUTGROWS.format(record.end, record.growth, record.discount)
            raise UnknownCost(reason, math.copysign(math.inf, record.rates[-1].sum()))
        share = record.extrapolated_share
        if has_overflowed and not (share < self.negligible and record.discount):
            raise UnknownCost(_NOT_FINITE.format(record.end))
        most = self.most_extrapolated if record.discount else self.negligible
        if record.discount * record.end < self.first_length / 4:
            most = self.negligible
        if share > most and not record.is_settled:
            raise UnknownCost(_TOO_LATE.format(record.end))
        samples = np.tensordot(record.weights, record.rates, 1)
        totals = samples.sum(axis=1)
        noise = totals.std() / math.sqrt(max(len(totals) - 1, 1))
        return LongRunCost(
            samples, noise / (record.weights @ record.sizes[:, 0] or 1), record.growth
        )


class _Record:
    """Quadrature on what an ensemble has recorded, with the last quarter extrapolated."""

    fast_growth = 1.15
    """With no discount, a running cost grows without bound if its last quarter is this many times
    the one before. Growth like √t gives 1.18."""

    def __init__(self, ensemble: Ensemble, settled: float) -> None:
        self.rates, self.sizes = np.array(ensemble.rates), np.array(ensemble.sizes)
        times, self.discount = np.array(ensemble.times), ensemble.form.discount
        self.starts, self.end = times[:-1], float(times[-1])
        self.is_settled = settled <= self.end / 2
        # Each rate stands for its own step, or by the trapezoid rule for half of each beside it.
        self.edges = times
        if ensemble.solution.is_continuous:
            self.edges = np.append(0, (times[:-1] + times[1:]) / 2)
        self.length = float(self.edges[-1])
        self.third, self.last = self._between(0.5, 0.75), self._between(0.75, 1)
        before, after = self.third @ self.sizes, self.last @ self.sizes
        with np.errstate(all="ignore"):
            self.ratios = np.where(before > 0, after / before, 0.0)
        """Of the last quarter's discounted size to the one before: for the cost, and each term."""

    def _between(self, first: float, last: float) -> Array:
        """The discounted weights of the rates, between two shares of the whole length."""
        edges = self.edges.clip(first * self.length, last * self.length)
        return np.asarray(np.diff(edges) * np.exp(-self.discount * self.starts))

    @property
    def growth(self) -> float:
        return math.log(max(self.ratios[0], 1e-300)) / (self.length / 4) + self.discount

    @property
    def keeps_pace(self) -> bool:
        """Whether the running cost grows as fast as the discount shrinks it."""
        return bool(self.ratios[0] >= (1 - 1e-9 if self.discount else self.fast_growth))

    @property
    def _remainder(self) -> Array:
        """The weights for all that comes after the end, as a geometric series."""
        if self.is_settled:
            late, ratio = self.third + self.last, math.exp(-self.discount * self.length / 2)
        else:
            late, ratio = self.last, self.ratios[0]
        return np.asarray(late * ratio / (1 - ratio))

    @property
    def weights(self) -> Array:
        if self.discount:
            return self._between(0, 1) + self._remainder
        late = self._between(0.25 if self.is_settled else 0.5, 1)
        return np.asarray(late / late.sum())

    @property
    def extrapolated_share(self) -> float:
        """With no discount, it is twice the significant change in the average over one doubling."""
        size = self.weights @ self.sizes[:, 0] or 1.0
        if self.discount:
            return float(self._remainder @ self.sizes[:, 0] / size)
        earlier = self._between(0.25, 0.5)
        changes = (self.weights - earlier / earlier.sum()) @ self.rates.sum(axis=-1)
        change = max(abs(changes.mean()) - 2 * changes.std() / math.sqrt(len(changes)), 0)
        return float(2 * change / max(size, 1e-3 * self.sizes[:, 0].max()))

    def is_complete(self, negligible: float) -> bool:
        """Whether little is left, and no term that is still small is about to take over."""
        if self.keeps_pace or (self.discount and (self.ratios >= 1).any()):
            return False
        return self.extrapolated_share < negligible


def _has_heavy_tails(solution: Solution, settling: Settling, most: float = 0.2) -> bool:
    """Whether the costliest 1% of a settled sample has over `most` of its absolute cost.

    A square of a Gaussian has 8% there, and the exponential of one with a deviation of 1.5 has 20%.
    """
    form, means, start = solution.form, settling.means, np.zeros(1)
    controls = SteppedTransition(solution).controls(0.0, means)
    given = {}
    if form.variances:
        given[VARIANCES] = form.variances_from(start, solution.spreads(start + form.horizon))
    costs = Unchecked(form.mean_costs[0].parts)(
        start, means[None], mean_controls=controls[None], **given
    )
    sizes = np.sort(np.abs(costs[0]).sum(axis=-1))
    return not sizes[-(len(sizes) // 100 + 1) :].sum() <= most * sizes.sum()
