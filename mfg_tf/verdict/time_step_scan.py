"""A scan for features in time that fall between the steps of Euler's scheme, such as short pulses.

Step doubling cannot see a pulse that lies between the times of both grids: the two then agree on a
wrong answer. So the game's terms are evaluated along the solution on a much finer grid, the scan,
which includes the breakpoints of the formulas. A step is unresolved if Simpson's rule on it
disagrees with the scan's integral of some term. No game is solved here.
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


def thinned(sample: MeanPaths, max_paths: int) -> MeanPaths:
    """Keeps at most `max_paths` of the `sample`, at an even stride."""
    stride = -(-sample.means.shape[1] // max_paths)
    return MeanPaths(*(values[:, ::stride] for values in sample))


@dataclass(frozen=True)
class TimeStepScan:
    """The terms of a `problem`, scanned finely in time along a `sample` of the mean's paths.

    Its results raise `Undefined` if a formula is undefined between two steps, and
    `NumericalFailure` if the formulas have too many breakpoints.
    """

    problem: Problem
    sample: MeanPaths
    even_times: int = 2**13
    """The evenly spaced times of the scan. They find features that depend on the mean as well as on
    time, which have no breakpoints. More of them find narrower features, and take longer."""
    paths: int = 8
    """The number of paths over which the terms are averaged."""
    times_per_panel: int = 8
    """The scan's times between two breakpoints. There are fewer if the breakpoints are many."""
    least_share: float = 1e-4
    """A step is unresolved only if its error is over this share of the term's whole integral."""
    least_share_of_change: float = 0.02
    """The error must also be over this share of the step's width times the change that the step
    does see in the term. A smooth term stays far below that."""

    @cached_property
    def scan(self) -> TimeGrid:
        """The fine grid, which divides every step into four parts or more."""
        grid = self.problem.grid
        count = min(self.even_times, 2**21 // (self.paths * self.problem.dim))
        parts = np.maximum(np.ceil(count * grid.widths / grid.duration), 4).astype(int)
        return grid.split(parts).with_times(self._breakpoint_times)

    @cached_property
    def euler_errors(self) -> Array:
        """The error `[steps]` of holding each term at its value at the start of each step.

        It is the largest over the terms, as a share of the term's integral over the horizon.
        """
        held = self._values_at_steps[0][self._step_of_cell]
        errors = self._integrals_over_steps(np.abs(self._values_on_scan - held))
        return self._as_shares(errors).max(axis=1)

    @cached_property
    def is_unresolved(self) -> Array:
        """Whether Simpson's rule misses the integral of some term, for each of the `[steps]`."""
        start, middle, end = self._values_at_steps
        widths = self.problem.grid.widths[:, None]
        simpson = widths * (start + 4 * middle + end) / 6
        errors = np.abs(self._integrals_over_steps(self._values_on_scan) - simpson)
        changes = widths * (np.abs(middle - start) + np.abs(end - middle))
        is_large = self._as_shares(errors) > self.least_share
        return np.asarray((is_large & (errors > self.least_share_of_change * changes)).any(axis=1))

    def resolving_grid(self, even_times: int = 2**11) -> TimeGrid:
        """A grid that halves every step, and divides the unresolved steps further.

        They share about `even_times` evenly spaced times, and get the times of their breakpoints.
        """
        grid, is_unresolved = self.problem.grid, self.is_unresolved
        cells = np.bincount(self._step_of_cell, minlength=grid.steps)
        # Each step gets an even number of parts, so that the halved grid nests in this one.
        pairs = np.clip(np.minimum(cells, even_times // is_unresolved.sum()) // 2, 2, None)
        times = self._breakpoint_times
        times = times[(grid.times[0] < times) & (times < grid.horizon)]
        times = times[is_unresolved[grid.times.searchsorted(times, side="right") - 1]]
        return grid.split(2 * np.where(is_unresolved, pairs, 1)).with_times(times)

    @cached_property
    def _breakpoint_times(self) -> Array:
        """Times that divide the panels between the breakpoints, and one just after each jump."""
        horizon = self.problem.horizon
        jumps, edges = breakpoints(self.problem.form)
        panels = TimeGrid(np.unique(horizon - edges))  # The edges are times to go.
        parts = int(np.clip(self.even_times // panels.steps, 1, self.times_per_panel))
        times = panels.split(np.full(panels.steps, parts)).times
        return np.append(times, jumps + 1e-13 * horizon) if len(edges) > 2 else np.zeros(0)

    @cached_property
    def _cell_midpoints(self) -> Array:
        """The middle of each cell, which is one step of the scan."""
        return self.scan.times[:-1] + self.scan.widths / 2

    @cached_property
    def _step_of_cell(self) -> Array:
        """The step of the problem that contains each cell."""
        steps = self.problem.times.searchsorted(self._cell_midpoints, side="right") - 1
        return np.asarray(steps.clip(0, self.problem.steps - 1))

    @cached_property
    def _values(self) -> Array:
        """The terms in each cell, and then at the start, the middle and the end of each step."""
        problem = self.problem
        starts = problem.times[:-1]
        # A formula may be singular at the horizon itself, so the last step ends just before it.
        ends = np.append(problem.times[1:-1], self._cell_midpoints[-1])
        times = np.concatenate([self._cell_midpoints, starts, (starts + ends) / 2, ends])
        steps = np.concatenate([self._step_of_cell, np.tile(np.arange(problem.steps), 3)])
        parts = list(batches(len(times), problem.dim * max(problem.dim, self.paths)))

        def evaluate(positions: Array) -> Array:
            return np.concatenate(
                [self._terms(times[rows], steps[rows], positions[rows]) for rows in parts]
            )

        try:
            return evaluate(problem.grid.positions(times))
        except Undefined:  # A straight line between two steps may leave a formula's domain.
            return evaluate(steps)

    @property
    def _values_on_scan(self) -> Array:
        return self._values[: self.scan.steps]

    @property
    def _values_at_steps(self) -> list[Array]:
        return np.split(self._values[self.scan.steps :], 3)

    def _integrals_over_steps(self, values: Array) -> Array:
        """Integrates `values [cells, terms]` by the midpoint rule, to `[steps, terms]`."""
        first_cells = self._step_of_cell.searchsorted(np.arange(self.problem.steps))
        return np.add.reduceat(self.scan.widths[:, None] * values, first_cells)

    def _as_shares(self, integrals: Array) -> Array:
        """Divides by the integral of each term's absolute value over the horizon."""
        totals = self.scan.widths @ np.abs(self._values_on_scan)
        return np.asarray(integrals / np.where(totals > 0, totals, np.inf))

    def _terms(self, times: Array, steps: Array, positions: Array) -> Array:
        """The terms that are scanned, averaged over the paths, as `[times, terms]`.

        They are the drift, the running cost and its two gradients, any common noise that varies,
        and the sizes of the game's matrices. The paths' centre is interpolated at the fractional
        steps `positions`, and their deviations from it stay as they were at the whole `steps`.
        """
        problem = self.problem
        centre, deviations = self._centre_and_deviations
        means = interpolated(centre.means, positions) + deviations.means[steps]
        controls = interpolated(centre.controls, np.minimum(positions, problem.steps - 1))
        controls = controls + deviations.controls[steps]
        A, B, M, L, N, _, Sigma = problem.form.matrices(times)
        b, f, u = (coupling(times, means, controls) for coupling in problem.couplings[:3])
        drift = means @ A.mT + controls @ B.mT + b
        state_gradient = means @ M + controls @ L + f
        control_gradient = means @ L.mT + controls @ N + u
        discounts = np.exp(-problem.form.discount * times)[:, None]
        running_cost = discounts * problem.running_cost(times, means, controls)
        terms = [drift, state_gradient, control_gradient, running_cost[..., None]]
        if isinstance(problem.noise, MatrixNoise) and callable(problem.noise.loading):
            # The same normals are used at all times, so that only the loading varies.
            shape = [1, means.shape[1], problem.noise.own_sources]
            normals = np.random.default_rng(0).standard_normal(shape).repeat(len(times), axis=0)
            terms.append(problem.noise.loading(times, means, normals) ** 2)
        # The matrices also move the players' spread, which the terms at the mean do not show.
        terms += [np.abs(matrix).mT for matrix in (A, B, M, L, N, Sigma**2)]
        # A brief dip in a control's cost N is a large pulse in 1 / N, and so in the control.
        control_costs = np.einsum("kii->ki", N)[:, None]
        terms.append(1 / np.where(control_costs > 0, control_costs, np.inf))
        averages = [term.mean(axis=1) for term in terms]
        return np.hstack(
            [np.broadcast_to(average, [len(times), average.shape[1]]) for average in averages]
        )

    @cached_property
    def _centre_and_deviations(self) -> tuple[MeanPaths, MeanPaths]:
        return self.sample.centre, thinned(self.sample.deviations, self.paths)
