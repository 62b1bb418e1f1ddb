"""The expected running cost over time, by sequential Monte Carlo with a weighted ensemble.

Each particle is a value of the population's mean. If a cost grows like exp(z) in a random walk z,
nearly all of its expectation at a late time lies on paths that a plain simulation never draws. So
the particles are resampled in proportion to their weight times the size of the cost's terms, and
are reweighted to keep every expectation unbiased.

The noise is drawn by array-RQMC (L'Ecuyer, Lécot and Tuffin): the particles are sorted along a
line, and take the points of a randomly shifted Kronecker sequence in that order.
"""

import math
from typing import Literal

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import Undefined
from mfg_tf.feedbacks.exact import solution_until
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.feedbacks.transitions import transition_of
from mfg_tf.language.formulas import MEAN_CONTROLS, MEANS, VARIANCES, Formula, walk
from mfg_tf.language.tensors import elementwise, summed
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.vectors import UncheckedVector
from mfg_tf.verdict.affine.costs import running_spread_costs

_EXPONENTIALS = ("exp", "expm1", "sinh", "cosh")

CostTails = Literal["light", "heavy", "growing"]
"""What is known of the cost's tails. Light tails need no resampling. Heavy ones, under a stationary
law, are resampled with self-normalised weights, so that their total cannot drift over a long run.
Growing ones have no known stationary law, and keep the unbiased weights."""


class Ensemble:
    """Independent replicates of a system of weighted particles, and the costs that they have met.

    Attributes:
        times: when each step began, and then when the last one ended.
        rates: at each step, the expected running costs `[replicates, populations]`.
        sizes: at each step, the expected absolute cost and that of each term, as `[1 + terms]`.
        has_overflowed: whether the run ended at a cost that overflowed or was undefined.
    """

    least_explained_variance = 0.8
    """Particles are sorted along their principal axis only if it explains this share of their
    variance. Otherwise neighbours on it are not near one another, and the cost sorts better."""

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
        generator = _kronecker_generator(self.transition.sources)
        self._kronecker_points = np.arange(particles)[:, None] * generator

    def run_until(self, time: float, max_steps: int) -> None:
        """Continues to `time`, or until it has made `max_steps` in all or the cost overflows."""
        times = [self.times[-1]]
        while times[-1] < time and len(self.rates) + len(times) <= max_steps:
            times.append(times[-1] + self.transition.width(times[-1]))
        if len(times) == 1:
            return
        with np.errstate(all="ignore"):
            spread_costs, variances = self._spread_terms(np.array(times[:-1]))
            for step, end in enumerate(times[1:]):
                arguments = {VARIANCES: variances[[step]]} if self.form.variances else {}
                try:
                    self._step(spread_costs[step], arguments)
                except (FloatingPointError, Undefined):
                    self.has_overflowed = True
                    return
                self.times.append(end)

    def _spread_terms(self, times: Array) -> tuple[Array, Array]:
        """The costs `[times, populations]` of the players' spread, and the values of `Var`."""
        form, spectrum = self.form, self.solution.pace
        if spectrum.settles and not form.scaled_noises:
            # The spread converges, so late times take its value after 16 time constants.
            end_of_head = self.solution.problem.times[self.solution.problem.head]
            times = np.minimum(times, max(16 * spectrum.relaxation, end_of_head))
        longer = solution_until(self.solution, times[-1] + self.transition.width(times[-1]))
        spreads, gains = longer.spreads(times), longer.gains(times)
        costs = running_spread_costs(form, form.matrices(np.zeros(1)), gains, spreads)
        return costs, form.variances_from(times, spreads) if form.variances else np.zeros(0)

    def _step(self, spread_costs: Array, arguments: dict[str, Array]) -> None:
        """Records the expected cost, resamples the particles, and moves them by one time step."""
        time = self.times[-1]
        replicates, particles, dim = self._means.shape
        means = self._means.reshape(-1, dim)
        controls = self.transition.controls(time, means)
        arguments = arguments | {MEAN_CONTROLS: controls[None]}
        costs, terms = (
            vector(np.zeros(1), means[None], **arguments).reshape(replicates, particles, -1)
            for vector in (self._costs, self._terms)
        )
        costs = costs + spread_costs
        if not np.abs(costs).max() < 1e250:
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
        normals = self._normals(replicates).reshape(len(means), -1)
        moved = self.transition.advance(time, means[chosen], controls[chosen], normals)
        self._means = moved.reshape(replicates, particles, dim)
        self.rates.append(rates)
        self.sizes.append(expected_sizes.mean(axis=(0, 1)))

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
        is_near_line = np.sum(positions**2) > self.least_explained_variance * np.sum(scores**2)
        return positions.reshape(importance.shape) if is_near_line else importance

    def _resample(self, importance: Array, keys: Array) -> Array:
        """Returns the rows of the surviving particles, sorted by `keys`, and updates the weights.

        Systematic resampling at every step gives neighbours nearly equal weights, which is what
        lets their evenly spread noises cancel.
        """
        replicates, particles = importance.shape
        rows = np.argsort(keys, axis=1) + particles * np.arange(replicates)[:, None]
        if self.tails == "light":
            return np.asarray(rows.ravel())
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
        return np.asarray(rows.ravel())

    def _normals(self, replicates: int) -> Array:
        """Standard normals `[replicates, particles, sources]`, shifted anew for each replicate."""
        from scipy.special import ndtri

        shifts = self.rng.random([replicates, 1, self.transition.sources])
        return np.asarray(ndtri(((self._kronecker_points + shifts) % 1).clip(1e-16, 1 - 1e-16)))


def _term_sizes(form: Form) -> list[Formula]:
    """The absolute value of each term of the running costs, and of each exponential inside them.

    Each is followed on its own, since one that is negligible at first may come to dominate. Sums
    and constant factors are taken apart, and terms that are the same for all particles are dropped.
    """
    costs = [cost for _, cost in form.mean_costs[0].parts]
    terms = [node for cost in costs for node in walk(cost) if node.operation in _EXPONENTIALS]
    pending = list(costs)
    seen = set(costs)
    while pending:
        node = pending.pop()
        varying = [part for part in node.parts if part.value is None]
        is_scaled = node.operation in ("multiply", "divide") and varying == [node.parts[0]]
        is_scaled |= node.operation == "multiply" and len(varying) == 1
        if is_scaled or node.operation in ("add", "subtract", "negative", "sum"):
            pending += [part for part in dict.fromkeys(varying) if part not in seen]
            seen.update(varying)
        else:
            terms.append(node)
    random_terms = [term for term in dict.fromkeys(terms) if term.reads & {MEANS, MEAN_CONTROLS}]
    return [summed(elementwise("abs", term)) for term in random_terms or costs]


def _kronecker_generator(count: int) -> Array:
    """The square roots of the first primes modulo 1, whose multiples fill the unit cube."""
    primes: list[int] = []
    candidate = 2
    while len(primes) < count:
        if all(candidate % prime for prime in primes if prime <= math.isqrt(candidate)):
            primes.append(candidate)
        candidate += 1
    return np.sqrt(primes) % 1
