"""A population that plays a feedback, in NumPy."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, compact
from mfg_tf.euler.problem import Problem, control
from mfg_tf.euler.slopes import MeanPaths
from mfg_tf.numerics.spectra import fastest_growth
from mfg_tf.quadratic.terms import Policy


@dataclass(frozen=True)
class AffineIntercept:
    """h[k](m) = offset[k] + slope[k] (m − centre[k]). The vectors are `[steps, 1, size]`."""

    centre: Array
    offset: Array
    slope: Array

    def __call__(self, step: int, means: Array) -> Array:
        return np.asarray(self.offset[step] + (means - self.centre[step]) @ self.slope[step].T)


class Walk(NamedTuple):
    """Paths of the mean `[steps + 1, paths, dim]`, and what happens in each of their steps."""

    means: Array
    intercepts: Array
    controls: Array
    shocks: Array


def draw_increments(
    problem: Problem, rng: np.random.Generator, paths: int, first: int = 0
) -> Array:
    """√Δ ξ from step `first` on."""
    shape = [problem.steps - first, paths, problem.noise.sources]
    return np.asarray(problem.increments(rng.standard_normal(shape)))


def paired_increments(problem: Problem, most_pairs: int = 128) -> Array:
    """A small fixed sample in antithetic pairs, or one path if there is no common noise."""
    if not problem.epsilon:
        return np.zeros([problem.steps, 1, problem.noise.sources])
    pairs = int(np.clip(2**19 // (problem.steps * problem.dim), 16, most_pairs))
    increments = draw_increments(problem, np.random.default_rng(0), pairs)
    return np.concatenate([increments, -increments], axis=1)


def walk(
    problem: Problem,
    policy: Policy,
    increments: Array,
    start: Array | None = None,
    first_shock: Array | float = 0.0,
) -> Walk:
    """The population plays `policy` over the last steps, as many as there are `increments`."""
    steps, paths, _ = increments.shape
    gain, means = compact(policy.gain), np.empty([steps + 1, paths, problem.dim])
    intercepts, controls = np.empty([2, steps, paths, problem.controls])
    shocks = np.empty_like(means[1:])
    means[0] = problem.first_means(paths) if start is None else start
    for i, step in enumerate(range(problem.steps - steps, problem.steps)):
        intercepts[i] = policy.intercept(step, means[i])
        controls[i] = control(gain[step], means[i], intercepts[i])
        means[i + 1], shocks[i] = problem.advance_mean(
            step, means[i], controls[i], increments[i], problem.epsilon
        )
        if not i:
            means[1] += first_shock
    return Walk(means, intercepts, controls, shocks)


def resting_policy(problem: Problem, gain: Array) -> Policy:
    """α = −η (x − E x[0]): a stable start, wherever the origin is.

    A market may be defined only near its resting ā, so there the mean holds that if it is stable.
    """
    form, resting, n = problem.form, problem.form.resting_controls, problem.form.states
    drift = problem.matrices.A.mean(axis=0)[:n, :n]
    if form.market and fastest_growth(drift, float(problem.widths.max())) <= 0:
        return Policy(gain, lambda step, means: -means @ gain[step].T - resting)
    return Policy(gain, lambda step, _: -gain[step] @ problem.initial.mean - resting)


def carried_over(earlier: Policy, gain: Array, origin: Array | float) -> Policy:
    """The intercept of `earlier` on the steps of `gain`, for the same control at `origin`."""
    origin = origin + np.zeros(gain.shape[-1])

    def intercept(step: int, means: Array) -> Array:
        then = step * len(earlier.gain) // len(gain)
        return earlier.intercept(then, means) + (earlier.gain[then] - gain[step]) @ origin

    return Policy(gain, intercept)


def paths_of(problem: Problem, policy: Policy) -> MeanPaths:
    paths = walk(problem, policy, paired_increments(problem))
    return MeanPaths(paths.means, paths.controls)
