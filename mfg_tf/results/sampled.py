"""The moments of a name that has no exact ones, on fixed noise."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, matrix_root, matrix_roots
from mfg_tf.base.errors import InputError
from mfg_tf.exact.clocks import batches
from mfg_tf.exact.shocks import Impulse
from mfg_tf.language.formulas import OWN, VARIANCES, walk
from mfg_tf.quadratic.affinity import is_polynomial
from mfg_tf.quadratic.vectors import Vector
from mfg_tf.solutions.affine_solution import by_regime
from mfg_tf.solutions.population import Sample, population
from mfg_tf.solutions.solution import Solution

PATHS = 2**14


def root(variances: Array) -> Array:
    return np.asarray(np.sqrt(np.maximum(variances, 0)))


class UnreliableSample(InputError):
    """A figure depends on events that the sample has too few of."""

    def __init__(self, name: str, time: float) -> None:
        super().__init__(
            f"the moments of {name} at t = {time:.4g} depend on jumps or tails that are too rare "
            "for a sample to show; ask for fewer or earlier times, or remove that definition"
        )


class Estimate(NamedTuple):
    figures: Array
    """`[times, components, figures]`"""
    carriers: Array
    """Of the same shape: how many paths carry the figure, in effect. It is 0 if the figure is."""


class SampledMoments:
    """At some distinct `times`, after any `impulse` at the start."""

    fewest_paths, numbers = 2**8, 2**24
    players, paths_with_players = 2**9, 2**11
    """Of a crowd whose gaps are the same on every path. So many or fewer are all simulated."""
    players_a_path = 2**4
    """Of a crowd whose gaps follow the path."""

    def __init__(
        self, solution: Solution, times: Array, impulse: Impulse | None, paths: int
    ) -> None:
        self.solution, self.form, self.times = solution, solution.form, times
        self.impulse, self.paths = impulse, paths
        self._samples: dict[int, Sample] = {}

    def _sample(self, count: int) -> Sample:
        """With so many players on each path."""
        if count not in self._samples:
            solution, form = self.solution, self.form
            is_exact = solution.law and solution.is_continuous
            rows = (len(self.times) if is_exact else solution.problem.steps) * form.dim
            paths = self.numbers // (rows * max(count, 4))
            paths = int(np.clip(paths, self.fewest_paths // max(count // 16, 1), self.paths))
            counts = [int(min(one.players, count)) for one in form.populations]
            paths, rng = paths if form.has_random_mean or count else 1, np.random.default_rng(0)
            self._samples[count] = population(
                solution, self.times, rng, paths, counts, self.impulse, favours_rare_events=True
            )
        return self._samples[count]

    @cached_property
    def _spreads(self) -> Array:
        return self.solution.spreads(self.times)

    @cached_property
    def _gaps(self) -> Array:
        """Some players' x − m, moved to have exactly its mean and covariance."""
        players = max(self.players, 4 * self.form.dim)
        gaps = self.solution.gaps(self.times, np.random.default_rng(1), players)
        gaps -= gaps.mean(axis=1, keepdims=True)
        sizes = root(np.einsum("kii->ki", self._spreads))[:, None] + 1e-150
        gaps, spreads = gaps / sizes, self._spreads / sizes / sizes.mT
        for k, one in enumerate(gaps):
            gaps[k] = one @ matrix_root(one.T @ one / players, -0.5) @ matrix_root(spreads[k])
        return np.asarray(gaps * sizes)

    def _players_of(self, vectors: list[Vector]) -> tuple[int, float]:
        """How many to simulate on each path, if any, and of how many."""
        form, read = self.form, {node for one in vectors for node in walk(one.formula)}
        own = (x for x in form.populations if read.intersection((x.states | x.controls).values()))
        whole = max((one.players for one in own), default=0)
        if whole <= self.players:
            return int(whole), whole
        follows_path = form.needs_joint_moments or (
            form.scaled_noises and not is_polynomial(vectors[0], 1, OWN)
        )
        return self.players_a_path * bool(follows_path), whole

    def _shared_gaps(self, vector: Vector, k: int) -> Array:
        """Those that serve every path."""
        if not is_polynomial(vector, 1, OWN):
            return np.asarray(self._gaps[k])
        if not vector.reads & OWN:
            return np.zeros([1, self.form.dim])
        gaps = np.sqrt(self.form.dim) * matrix_roots(self._spreads[[k]])[0].T
        return np.concatenate([gaps, -gaps])  # Points with the players' two moments are exact.

    def of(
        self, vectors: list[Vector], places: Array, like: list[Vector] | None = None
    ) -> Estimate:
        """At those of the times, from the name in each regime, or on the sample `like` needs."""
        count, whole = self._players_of(like or vectors)
        found, carriers = map(
            np.array, zip(*(self._at(vectors, count, k) for k in places), strict=True)
        )
        if 0 < count < whole:  # A sample of the players lends some of their spread to its mean.
            found[..., 2] *= count / (count - 1)
            found[..., 1] -= found[..., 2] * (1 / count - 1 / whole)
            found[..., 1] *= self.form.has_random_mean
        figures = np.concatenate([found[..., :1], root(found[..., 1:])], axis=-1)
        return Estimate(figures, carriers)

    def _at(self, vectors: list[Vector], count: int, k: int) -> tuple[Array, Array]:
        """The mean and the two variances, and the effective number of paths that carry each."""
        (means, controls, regimes, gaps, moves, weights), time = (
            (x[k] for x in self._sample(count)),
            self.times[[k]],
        )
        given = (
            {VARIANCES: self.form.variances_from(time, self._spreads[[k]])}
            if self.form.variances
            else {}
        )
        if not count:
            gaps = self._shared_gaps(vectors[0], k)[None]
            moves = -gaps @ self.solution.gains(time).mT
            means = means[: self.paths_with_players if gaps.shape[1] >= self.players else None]
        centres, variances = [], []
        for rows in batches(len(means), math.prod(gaps.shape[1:])):
            m, own = means[rows, None], rows if count else slice(None)
            a = controls[: len(means)][rows, None]
            given |= {"states": m + gaps[own], "controls": a + moves[own], "mean_controls": a}
            values = by_regime(
                regimes[: len(means)][rows], [one(time, m, **given) for one in vectors]
            )
            centres.append(values.mean(axis=1))
            variances.append(values.var(axis=1))
        centre, weights = np.concatenate(centres), weights[: len(means), None]
        weights = weights / weights.sum()
        mean = np.sum(weights * centre, axis=0)
        parts = weights * np.array(
            [np.ones_like(centre), (centre - mean) ** 2, np.concatenate(variances)]
        )
        totals, squares = parts.sum(axis=1), np.sum(parts**2, axis=1)
        carriers = totals**2 / np.where(squares > 0, squares, np.inf)
        return np.column_stack([mean, *totals[1:]]), carriers.T
