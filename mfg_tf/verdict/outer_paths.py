"""The outer level of the verdict's nested Monte Carlo, with importance sampling.

The *verdict* estimates a feedback's error as the average of |E[δ | m]|² over time and over the
population's mean m, where δ is a sample of Newton's step towards the equilibrium. Each conditional
expectation needs many inner paths, so only a few hundred branch points (step, outer path) can be
afforded. But nearly all of an error can lie on a thousandth of the paths.

So many outer paths are drawn, with their noise stretched to reach the tails, and with one cheap
sample of δ at each step. The branch points are then chosen from them by stratified sampling, most
often where δ is large, and are given importance weights.

A `Problem` is the game on its time grid, and its `epsilon` is the size of its common noise. If
`problem.form.box` is set, the costs come from a *black box*, which is a user's noisy simulator.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.records import Estimate
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.walks import TailSampler, Walk, draw_increments, walk
from mfg_tf.quadratic.terms import Policy
from mfg_tf.verdict.best_responses import BestResponse, PlayerResponse

_NEIGHBOURS = 8
"""The number of nearby paths whose δ are averaged, to tell an error from noise."""
_NOISE_SHARE = 0.01
"""Roughly the share of the variance of δ that is left after averaging over inner paths."""


class OuterPaths(NamedTuple):
    """Paths of the mean over the whole horizon, and the Brownian `increments` that drove them."""

    increments: Array
    paths: Walk
    weights: Array
    """The importance weights `[paths]`, which average 1."""
    newton_steps: Array | None
    """One sample of δ at each step, as `[steps, paths, controls]`. A black box has none."""

    def average(self, values: Array) -> Array:
        """The weighted average of `values [steps, paths, ·]` over the paths."""
        return self.weights @ values / len(self.weights)


class BranchPoints(NamedTuple):
    """The time steps and outer paths from which inner paths start. Each field is `[points]`."""

    steps: Array
    path_numbers: Array
    weights: Array

    def followed_by(self, other: "BranchPoints") -> "BranchPoints":
        """Appends the points of another pass, whose outer paths are given new numbers."""
        other = other._replace(path_numbers=other.path_numbers + self.path_numbers.max() + 1)
        return BranchPoints(*map(np.concatenate, zip(self, other, strict=True)))

    def estimate(
        self, factors: Array, squares: Array, least_variances: Array, exact_part: float
    ) -> Estimate:
        """The weighted mean of `factors` × `squares`, plus an `exact_part` that has no noise.

        Points on one outer path are not independent, so the standard error is clustered by path.
        It is no smaller than independent `squares` with the `least_variances` would give.
        """
        values = factors * squares
        shares = self.weights / self.weights.sum()
        mean = shares @ values
        cluster_sums = np.bincount(self.path_numbers, shares * (values - mean))
        # A single path is that of a game with nothing random, and has no sampling error.
        clustered = cluster_sums @ cluster_sums if self.path_numbers.any() else 0.0
        variance = max(clustered, (shares * factors) ** 2 @ least_variances)
        return Estimate(float(mean + exact_part), math.sqrt(variance))


@dataclass(frozen=True)
class OuterSampler:
    """Draws outer paths and branch points. Larger sizes cost time, and give less noise."""

    tails: TailSampler
    """How the noise is stretched to reach the tails."""
    n_branch_points: int = 256
    inner_factor: int = 1
    """The factor on the usual number of inner paths, and on each branch point's weight."""
    outer_size: int = 2**17
    """The steps × paths of the outer sample, for each unit of effort."""
    max_entries: int = 2**21
    """The limit on steps × paths × dimension, for the sake of memory."""

    def deeper(self) -> "OuterSampler":
        """A sampler with half the branch points, and four times the inner paths from each.

        That doubles the cost. The variance of a squared average of noise falls as the square of the
        inner paths, so an eighth of that variance is left.
        """
        return replace(
            self, n_branch_points=self.n_branch_points // 2, inner_factor=4 * self.inner_factor
        )

    def draw_paths(
        self, policy: Policy, response: BestResponse, rng: np.random.Generator, effort: int = 1
    ) -> OuterPaths:
        """Simulates the mean under `policy`. If nothing is random, one path is enough."""
        problem = response.problem
        n_paths = 1
        if problem.epsilon or problem.form.box:
            size = min(self.outer_size * effort, self.max_entries // problem.dim)
            # The paths come in whole groups of neighbours, which `_importance` needs.
            groups = np.clip(size // problem.steps // _NEIGHBOURS, 32, 256 * effort)
            n_paths = _NEIGHBOURS * int(groups)
        increments = draw_increments(problem, rng, n_paths)
        weights = np.ones(n_paths)
        if problem.epsilon and not problem.form.box:
            # The noise of half of the paths is stretched, and the weights undo the bias.
            increments, weights = self.tails.reach(problem, increments)
        paths = walk(problem, policy, increments)
        newton_steps = None
        if isinstance(response, PlayerResponse):
            _, newton_steps = response.sample_along(paths, weights, rng)
        return OuterPaths(increments, paths, weights / weights.mean(), newton_steps)

    def draw_branch_points(
        self, problem: Problem, outer: OuterPaths, rng: np.random.Generator
    ) -> BranchPoints:
        """Draws points, in the order of time, from a defensive mixture of two equal parts.

        One part is uniform over the steps and outer paths. The other is proportional to
        `_importance`, and is shared equally between the blocks of controls, so that every
        population is looked at. Only the problem's `head` is used, which leaves out the last steps
        of a truncated infinite horizon.
        """
        head = slice(problem.head)
        means = outer.paths.means[: problem.head + 1]
        target = np.broadcast_to(outer.weights, outer.increments[head].shape[:2])
        proposal = np.full(target.shape, 1 / target.size)
        if outer.newton_steps is not None:
            for block in problem.control_blocks:
                scores = target * _importance(means, outer.newton_steps[head, :, block])
                if 0 < scores.sum() < np.inf:
                    proposal = proposal + scores / scores.sum() / len(problem.control_blocks)
        cumulative = proposal.cumsum()
        count = self.n_branch_points
        quantiles = (np.arange(count) + rng.random(count)) / count
        chosen = cumulative.searchsorted(quantiles * cumulative[-1])
        steps, paths = np.unravel_index(chosen, proposal.shape)
        weights = (target / proposal)[steps, paths]
        return BranchPoints(steps, paths, self.inner_factor * weights / weights.mean())


def _importance(means: Array, newton_steps: Array) -> Array:
    """Roughly |E[δ | m]|², plus a small share of the noise about it, as `[steps, paths]`.

    Near a discontinuity δ is very noisy, and would draw every point away from a smooth error
    elsewhere. So δ counts in full only where it agrees with its neighbours, when the paths are
    sorted along either of the mean's two leading principal axes.
    """
    n_steps, _, n_controls = newton_steps.shape
    importance = _NOISE_SHARE * np.sum(newton_steps**2, axis=-1)
    axes = np.linalg.eigh(np.atleast_2d(np.cov(means[-1].T)))[1]
    for axis in axes.T[-2:]:
        order = np.arange(n_steps)[:, None], np.argsort(means[:-1] @ axis, axis=1)
        groups = newton_steps[order].reshape(n_steps, -1, _NEIGHBOURS, n_controls)
        signal = np.sum(groups.mean(2) ** 2, -1)
        mean_square = np.sum(np.mean(groups**2, 2), -1)
        # The ratio is 1 where the neighbours agree, and about 1 / neighbours for pure noise. Its
        # cube all but removes the noise.
        agreed = signal * (signal / np.where(mean_square > 0, mean_square, 1)) ** 3
        importance[order] += agreed.repeat(_NEIGHBOURS, axis=1)
    return importance
