"""The expected running cost over time, by sequential Monte Carlo with a weighted ensemble.

If a cost grows like exp(z) in a random walk z, nearly all of its expectation at a late time lies on
paths that a plain simulation never draws. So the particles are resampled in proportion to their
weight times the size of each term of the cost, and reweighted to keep every expectation unbiased.

The noise is drawn by array-RQMC (L'Ecuyer, Lécot and Tuffin): the particles are sorted along a
line, and take the points of a randomly shifted Kronecker sequence in that order.
"""

import math
from typing import Literal

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import Undefined
from mfg_tf.language.formulas import MEAN_CONTROLS, MEANS, VARIANCES, Formula, walk
from mfg_tf.language.tensors import elementwise, summed
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.vectors import Unchecked
from mfg_tf.solutions.affine_solution import extended
from mfg_tf.solutions.solution import Solution
from mfg_tf.solutions.transitions import transition_of

_EXPONENTIALS = ("exp", "expm1", "sinh", "cosh")

CostTails = Literal["light", "heavy", "growing"]
"""Light tails need no resampling. Heavy ones, under a stationary law, are resampled with weights
that keep a sum of 1, which stops their total from drifting over a long run."""


class Ensemble:
    """Independent `replicates` of a weighted population of means, and the costs that they met."""

    least_explained = 0.8
    """The share of their variance that a line must explain, for particles to be sorted along it."""

    def __init__(
        self, solution: Solution, rng: np.random.Generator, means: Array, tails: CostTails
    ) -> None:
        """The particles begin at the `means [replicates, particles, dim]`."""
        self.solution, self.form, self.rng, self.tails = solution, solution.form, rng, tails
        self.transition, particles = transition_of(solution), means.shape[1]
        self._costs = Unchecked(self.form.mean_costs[0].parts)
        self._terms = Unchecked([("", term) for term in term_sizes(self.form)])
        self._means, self._weights = means, np.full(means.shape[:2], 1 / particles)
        self._axis = np.sqrt(np.arange(1.0, self.form.dim + 1))
        steps = _kronecker_steps(self.transition.sources)
        self._lattice = np.arange(particles)[:, None] * steps

        self.times = [0.0]
        """When each step began, and then when the last one ended."""
        self.rates: list[Array] = []
        """At each step, `[replicates, populations]`: the expected running cost."""
        self.sizes: list[Array] = []
        """At each step, `[1 + terms]`: the expected absolute cost, and that of each term."""
        self.has_overflowed = False

    def run_until(self, time: float, most_steps: int) -> None:
        """Goes on to `time`, unless it takes `most_steps` in all or the cost overflows first."""
        times = [self.times[-1]]
        while times[-1] < time and len(self.rates) + len(times) <= most_steps:
            times.append(times[-1] + self.transition.width(times[-1]))
        if len(times) == 1:
            return
        with np.errstate(all="ignore"):
            spread_costs, variances = self._spread_terms(np.array(times[:-1]))
            for step, end in enumerate(times[1:]):
                given = {VARIANCES: variances[[step]]} if self.form.variances else {}
                try:
                    self._step(spread_costs[step], given)
                except (FloatingPointError, Undefined):
                    self.has_overflowed = True
                    return
                self.times.append(end)

    def _spread_terms(self, times: Array) -> tuple[Array, Array]:
        """What each population pays for its spread `[times, populations]`, and the variances."""
        form, pace = self.form, self.solution.pace
        if pace.settles and not form.scaled_noises:
            head = self.solution.problem.times[self.solution.problem.head]
            times = np.minimum(times, max(16 * pace.relaxation, head))
        later = extended(self.solution, times[-1] + self.transition.width(times[-1]))
        spreads, gains = later.spreads(times), later.gains(times)
        _, _, M, L, N, *_ = form.matrices(np.zeros(1))
        by_state = np.sum((M + gains.mT @ (N @ gains - 2 * L)) * spreads, axis=-1) / 2
        costs = np.stack([by_state[:, states].sum(axis=1) for states, _ in form.blocks], axis=1)
        return costs, form.variances_from(times, spreads) if form.variances else np.zeros(0)

    def _step(self, spread_costs: Array, given: dict[str, Array]) -> None:
        time, (replicates, particles, dim) = self.times[-1], self._means.shape
        means = self._means.reshape(-1, dim)
        controls = self.transition.controls(time, means)
        given = given | {MEAN_CONTROLS: controls[None]}
        costs, terms = (
            vector(np.zeros(1), means[None], **given).reshape(replicates, particles, -1)
            for vector in (self._costs, self._terms)
        )
        costs = costs + spread_costs
        if not np.abs(costs).max() < 1e250:
            raise FloatingPointError
        # A term may overflow inside a bounded function, and then says nothing about the cost.
        terms = np.where(np.isfinite(terms).all(axis=(0, 1)), terms, 0)
        sizes = np.concatenate([np.abs(costs).sum(axis=-1, keepdims=True), terms], axis=-1)
        expected = self._weights[:, None] @ sizes
        rates = (self._weights[:, None] @ costs)[:, 0]

        # The 1 keeps a share of the particles where the population usually is.
        importance = 1 + (terms / np.maximum(expected[..., 1:], 1e-300)).sum(axis=-1)
        chosen = self._select(importance, self._sort_keys(means, importance))
        normals = self._normals(replicates).reshape(len(means), -1)
        moved = self.transition.advance(time, means[chosen], controls[chosen], normals)
        self._means = moved.reshape(replicates, particles, dim)
        self.rates.append(rates)
        self.sizes.append(expected.mean(axis=(0, 1)))

    def _sort_keys(self, means: Array, sizes: Array) -> Array:
        """The place along the means' first principal axis, if they lie near it, or else `sizes`.

        The axis is followed by one step of the power method each time.
        """
        deviations = means - means.mean(axis=0)
        scales = np.sqrt(np.mean(deviations**2, axis=0))
        scores = deviations / np.where(scales > 1e-12 * np.abs(means[0]), scales, np.inf)
        places = scores @ self._axis
        axis = places @ scores
        if not axis.any():
            return sizes
        self._axis = axis / np.linalg.norm(axis)
        is_line = np.sum(places**2) > self.least_explained * np.sum(scores**2)
        return places.reshape(sizes.shape) if is_line else sizes

    def _select(self, importance: Array, keys: Array) -> Array:
        """The rows of the particles that go on, sorted by their `keys`. It updates their weights.

        Systematic resampling at every step gives neighbours nearly equal weights, which is what
        lets their evenly spread noises cancel.
        """
        replicates, particles = importance.shape
        rows = np.argsort(keys, axis=1) + particles * np.arange(replicates)[:, None]
        if self.tails == "light":
            return np.asarray(rows.ravel())
        importance, weights = importance.ravel()[rows], self._weights.ravel()[rows]
        for index, ladder in enumerate(np.cumsum(weights * importance, axis=1)):
            share = ladder[-1] / particles
            rungs = (np.arange(particles) + self.rng.random()) * share
            kept = ladder.searchsorted(rungs).clip(max=particles - 1)
            rows[index], weights[index] = rows[index, kept], share / importance[index, kept]
        if self.tails == "heavy":
            weights /= weights.sum(axis=1, keepdims=True)
        self._weights = weights
        return np.asarray(rows.ravel())

    def _normals(self, replicates: int) -> Array:
        from scipy.special import ndtri

        shifts = self.rng.random([replicates, 1, self.transition.sources])
        return np.asarray(ndtri(((self._lattice + shifts) % 1).clip(1e-16, 1 - 1e-16)))


def term_sizes(form: Form) -> list[Formula]:
    """The absolute value of each term of the running costs, and of each exponential inside them.

    Each is followed on its own, since one that is negligible at first may come to dominate.
    """
    whole = [cost for _, cost in form.mean_costs[0].parts]
    terms = [node for cost in whole for node in walk(cost) if node.operation in _EXPONENTIALS]
    pending, seen = list(whole), set(whole)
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
    moving = [term for term in dict.fromkeys(terms) if term.reads & {MEANS, MEAN_CONTROLS}]
    return [summed(elementwise("abs", term)) for term in moving or whole]


def _kronecker_steps(count: int) -> Array:
    """Square roots of the first primes, whose multiples fill the unit cube evenly."""
    primes: list[int] = []
    candidate = 2
    while len(primes) < count:
        if all(candidate % prime for prime in primes if prime <= math.isqrt(candidate)):
            primes.append(candidate)
        candidate += 1
    return np.sqrt(primes) % 1
