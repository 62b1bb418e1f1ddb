"""What a game's terms do between Euler's steps, which a comparison with twice the steps cannot see.

A short pulse falls between the times of both grids, and the two then agree on a wrong answer. So
the drift, the costs and the noise are evaluated along the solution on a far finer scan, which also
has the breakpoints of the formulas. No game is solved here.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import Undefined
from mfg_tf.euler.noise import MatrixNoise
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.slopes import MeanPaths
from mfg_tf.euler.time_grid import TimeGrid
from mfg_tf.exact.breakpoints import breakpoints
from mfg_tf.exact.clocks import batches
from mfg_tf.numerics.interpolation import interpolated


@dataclass(frozen=True)
class BetweenSteps:
    """The terms of a `problem` along a `sample` of the mean's paths.

    Its results raise `Undefined` if a formula is undefined between two steps, and
    `NumericalFailure` if the formulas have too many breakpoints.
    """

    problem: Problem
    sample: MeanPaths
    scanned_times: int = 2**13
    """The even part of the scan. It finds a feature that depends on the mean as well as on time."""
    paths: int = 8
    """The terms are averaged over so many of the paths."""
    parts_of_a_panel: int = 8
    """Each panel between two breakpoints has so many times of the scan, unless they are many."""
    least_share: float = 1e-4
    """A step is unresolved if it misses this share of a term's integral over the horizon, and …"""
    least_surprise: float = 0.02
    """… this share of the change that it does see. A smooth term stays far under that."""

    @cached_property
    def scan(self) -> TimeGrid:
        """A grid that divides every step in four parts or more."""
        grid, dim = self.problem.grid, self.problem.dim
        count = min(self.scanned_times, 2**21 // (self.paths * dim))
        parts = np.maximum(np.ceil(count * grid.widths / grid.duration), 4).astype(int)
        return grid.split(parts).with_times(self.formula_times)

    @cached_property
    def formula_times(self) -> Array:
        """Times that follow the formulas of t. They begin just after each jump."""
        horizon = self.problem.horizon
        switches, edges = breakpoints(self.problem.form)
        panels = TimeGrid(np.unique(horizon - edges))
        parts = int(np.clip(self.scanned_times // panels.steps, 1, self.parts_of_a_panel))
        times = panels.split(np.full(panels.steps, parts)).times
        return np.append(times, switches + 1e-13 * horizon) if len(edges) > 2 else np.zeros(0)

    @cached_property
    def euler_errors(self) -> Array:
        """For each step, the largest share of any term that holding its first value gets wrong."""
        firsts = self._at_steps[0][self._steps_of_scan]
        return self._shares(self._integrals(np.abs(self._scanned - firsts))).max(axis=1)

    @cached_property
    def is_unresolved(self) -> Array:
        """For each step, whether Simpson's rule misses the integral of a term over it."""
        first, middle, last = self._at_steps
        widths = self.problem.grid.widths[:, None]
        missed = np.abs(self._integrals(self._scanned) - widths * (first + 4 * middle + last) / 6)
        seen = widths * (np.abs(middle - first) + np.abs(last - middle))
        matters = self._shares(missed) > self.least_share
        return np.asarray((matters & (missed > self.least_surprise * seen)).any(axis=1))

    def resolving_grid(self, even_times: int = 2**11) -> TimeGrid:
        """Twice the steps, and in each unresolved one as many more as follow its terms."""
        grid, is_unresolved = self.problem.grid, self.is_unresolved
        scanned = np.bincount(self._steps_of_scan, minlength=grid.steps)
        pairs = np.clip(np.minimum(scanned, even_times // is_unresolved.sum()) // 2, 2, None)
        times = self.formula_times
        times = times[(grid.times[0] < times) & (times < grid.horizon)]
        times = times[is_unresolved[grid.times.searchsorted(times, side="right") - 1]]
        return grid.split(2 * np.where(is_unresolved, pairs, 1)).with_times(times)

    @cached_property
    def _middles_of_scan(self) -> Array:
        return self.scan.times[:-1] + self.scan.widths / 2

    @cached_property
    def _steps_of_scan(self) -> Array:
        """The step that each part of the scan is in."""
        steps = self.problem.times.searchsorted(self._middles_of_scan, side="right") - 1
        return np.asarray(steps.clip(0, self.problem.steps - 1))

    @cached_property
    def _values(self) -> Array:
        """The terms on the scan, and then at the start, the middle and the end of each step."""
        times, steps = self.problem.times, np.arange(self.problem.steps)
        ends = np.append(times[1:-1], self._middles_of_scan[-1])  # The horizon may be singular.
        times = np.concatenate([self._middles_of_scan, times[:-1], (times[:-1] + ends) / 2, ends])
        steps = np.concatenate([self._steps_of_scan, steps, steps, steps])
        parts = list(batches(len(times), self.problem.dim * max(self.problem.dim, self.paths)))
        try:
            positions = self.problem.grid.positions(times)
            return np.concatenate([self._terms(times[k], steps[k], positions[k]) for k in parts])
        except Undefined:  # A straight line between two steps may leave a formula's domain.
            return np.concatenate([self._terms(times[k], steps[k], steps[k]) for k in parts])

    @property
    def _scanned(self) -> Array:
        return self._values[: self.scan.steps]

    @property
    def _at_steps(self) -> list[Array]:
        return np.split(self._values[self.scan.steps :], 3)

    def _integrals(self, values: Array) -> Array:
        """Over each step, of values `[scan, terms]`."""
        firsts = self._steps_of_scan.searchsorted(np.arange(self.problem.steps))
        return np.add.reduceat(self.scan.widths[:, None] * values, firsts)

    def _shares(self, integrals: Array) -> Array:
        totals = self.scan.widths @ np.abs(self._scanned)
        return np.asarray(integrals / np.where(totals > 0, totals, np.inf))

    def _terms(self, times: Array, steps: Array, positions: Array) -> Array:
        """`[times, terms]`. The paths' centre moves to `positions`, and their deviations stay."""
        problem, (centre, deviations) = self.problem, self._paths
        means = interpolated(centre.means, positions) + deviations.means[steps]
        controls = interpolated(centre.controls, np.minimum(positions, problem.steps - 1))
        controls = controls + deviations.controls[steps]
        matrices = problem.form.matrices(times)
        A, B, M, L, N, _, Sigma = matrices
        b, f, u = (coupling(times, means, controls) for coupling in problem.couplings[:3])
        discounts = np.exp(-problem.form.discount * times)[:, None]
        terms = [
            means @ A.mT + controls @ B.mT + b,
            means @ M + controls @ L + f,
            means @ L.mT + controls @ N + u,
            (discounts * problem.running_cost(times, means, controls))[..., None],
        ]
        if isinstance(problem.noise, MatrixNoise) and callable(problem.noise.loading):
            shape = [1, means.shape[1], problem.noise.own_sources]
            normals = np.random.default_rng(0).standard_normal(shape).repeat(len(times), axis=0)
            terms.append(problem.noise.loading(times, means, normals) ** 2)
        # The matrices also move the players' spread, and a control that is cheap does much.
        weights = np.einsum("kii->ki", N)[:, None]
        sizes = [np.abs(matrix).mT for matrix in (A, B, M, L, N, Sigma**2)]
        sizes.append(1 / np.where(weights > 0, weights, np.inf))
        averages = [term.mean(axis=1) for term in terms + sizes]
        return np.hstack([np.broadcast_to(x, [len(times), x.shape[1]]) for x in averages])

    @cached_property
    def _paths(self) -> tuple[MeanPaths, MeanPaths]:
        stride = -(-self.sample.means.shape[1] // self.paths)
        few = MeanPaths(*(values[:, ::stride] for values in self.sample.deviations))
        return self.sample.centre, few
