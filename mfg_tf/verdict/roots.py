"""Where the verdict looks: at steps of paths that reach the tails, most often where δ is large.

Nearly all of an error can lie on a thousandth of the paths. So many trunks are drawn, with one
sample of Newton's step at each of their steps, which is cheap. The roots are drawn from those.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.records import Estimate
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.tails import Tails
from mfg_tf.euler.walks import Walk, draw_increments, walk
from mfg_tf.quadratic.terms import Policy
from mfg_tf.verdict.responses import BestResponse


class OuterPaths(NamedTuple):
    """Paths whose `weights` average 1, and Newton's `steps` along them unless it is a box."""

    increments: Array
    paths: Walk
    weights: Array
    steps: Array | None

    def average(self, values: Array) -> Array:
        """Of `[steps, paths, ·]`, over the paths."""
        return np.asarray(self.weights @ values / len(self.weights))


class Roots(NamedTuple):
    """Each is one of the `steps` of one of the `trunks`, in the order of time."""

    steps: Array
    trunks: Array
    weights: Array

    def followed_by(self, other: "Roots") -> "Roots":
        other = other._replace(trunks=other.trunks + self.trunks.max() + 1)
        return Roots(*map(np.concatenate, zip(self, other, strict=True)))

    def mean(self, values: Array, least_variances: Array, shift: float) -> Estimate:
        """Roots on one trunk are not independent, so the standard error is from their sums."""
        shares = self.weights / self.weights.sum()
        mean = shares @ values
        sums = np.bincount(self.trunks, shares * (values - mean))
        variance = max(sums @ sums if self.trunks.any() else 0.0, shares**2 @ least_variances)
        return Estimate(float(mean + shift), float(np.sqrt(variance)))


@dataclass(frozen=True)
class Screening:
    tails: Tails
    roots: int = 256
    depth: int = 1
    """A factor on the branches of each root, and on its weight."""
    rows: int = 2**17
    """The trunks' steps × paths, …"""
    numbers: int = 2**21
    """… and a cap on that times the dimension."""
    neighbours: int = 8
    noise_share: float = 0.01
    """What is left of a sample's noise once a root has branched."""

    def deeper(self) -> "Screening":
        """At twice the cost, the noise of the branches has an eighth of the variance."""
        return replace(self, roots=self.roots // 2, depth=4 * self.depth)

    def trunks(
        self,
        problem: Problem,
        policy: Policy,
        best: BestResponse,
        rng: np.random.Generator,
        effort: int = 1,
    ) -> OuterPaths:
        rows = min(self.rows * effort, self.numbers // problem.dim)
        groups = np.clip(rows // problem.steps // self.neighbours, 32, 256 * effort)
        count = self.neighbours * int(groups)
        count = count if problem.epsilon or problem.form.box else 1
        increments, weights = draw_increments(problem, rng, count), np.ones(count)
        if problem.epsilon and not problem.form.box:
            increments, weights = self.tails.reach(problem, increments)
        paths = walk(problem, policy, increments)
        return OuterPaths(
            increments, paths, weights / weights.mean(), best.screen(paths, weights, rng)
        )

    def choose(self, problem: Problem, trunks: OuterPaths, rng: np.random.Generator) -> Roots:
        """Half evenly over the trunks, and half by `_promise`, with a share for each population."""
        head, means = slice(problem.head), trunks.paths.means[: problem.head + 1]
        mass = np.broadcast_to(trunks.weights, trunks.increments[head].shape[:2])
        odds = np.full(mass.shape, 1 / mass.size)
        for block in problem.control_blocks * (trunks.steps is not None):
            assert trunks.steps is not None
            squares = mass * self._promise(means, trunks.steps[head, :, block])
            if 0 < squares.sum() < np.inf:
                odds = odds + squares / squares.sum() / len(problem.control_blocks)
        ladder, rungs = odds.cumsum(), (np.arange(self.roots) + rng.random(self.roots)) / self.roots
        rows = np.unravel_index(ladder.searchsorted(rungs * ladder[-1]), odds.shape)
        weights = mass[rows] / odds[rows]
        return Roots(rows[0], rows[1], self.depth * weights / weights.mean())

    def _promise(self, means: Array, steps: Array) -> Array:
        """`[steps, paths]`: roughly |E[δ | m]|², and a little of the noise about it.

        At a cliff, the noise of δ would take every root from a quiet error elsewhere. So δ counts
        in full only where it agrees with its neighbours along a leading axis of the mean.
        """
        promise = self.noise_share * np.sum(steps**2, axis=-1)
        axes = np.linalg.eigh(np.atleast_2d(np.cov(means[-1].T)))[1]
        for axis in axes.T[-2:]:
            order = np.arange(len(steps))[:, None], np.argsort(means[:-1] @ axis, axis=1)
            groups = steps[order].reshape(len(steps), -1, self.neighbours, steps.shape[-1])
            signal, whole = np.sum(groups.mean(2) ** 2, -1), np.sum(np.mean(groups**2, 2), -1)
            agreed = signal * (signal / np.where(whole > 0, whole, 1)) ** 3
            promise[order] += agreed.repeat(self.neighbours, axis=1)
        return np.asarray(promise)
