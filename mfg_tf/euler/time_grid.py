"""The times at which a game is stepped by Euler's scheme. They need not be evenly spaced."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfg_tf.base.arrays import Array, Tensor, is_numpy, like
from mfg_tf.exact.clocks import GridClock
from mfg_tf.language.operations import interpolate, nearest_row


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """Increasing `times [steps + 1]` that end at the horizon. An even grid starts at 0."""

    times: Array
    is_even: bool = False

    @classmethod
    def even(cls, horizon: float, steps: int) -> "TimeGrid":
        return cls(np.linspace(0, horizon, steps + 1), is_even=True)

    @classmethod
    def of(cls, horizon: float, steps: "Steps") -> "TimeGrid":
        """Returns `steps` if it is already a grid, or else an even grid with that many steps."""
        return steps if isinstance(steps, TimeGrid) else cls.even(horizon, steps)

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @property
    def horizon(self) -> float:
        return float(self.times[-1])

    @property
    def duration(self) -> float:
        return float(self.times[-1] - self.times[0])

    @cached_property
    def widths(self) -> Array:
        """The length Δ of each step, as `[steps]`."""
        if self.is_even:
            return np.full(self.steps, self.horizon / self.steps)
        return np.diff(self.times)

    def positions(self, times: Array) -> Array:
        """Converts times to fractional step numbers, so that 2.5 is halfway through step 2."""
        if self.is_even:
            return np.asarray(times / self.widths[0])
        return np.interp(times, self.times, np.arange(self.steps + 1))

    def steps_at(self, times: Array) -> Array:
        """Returns the step that contains each time.

        A time that falls short of a step's start only by rounding counts as being in that step.
        """
        if self.is_even:
            return GridClock(self.horizon, self.steps).instants(times)
        return np.asarray(self.times.searchsorted(times * (1 + 1e-12), side="right") - 1)

    def look_up(self, table: Array, times: Tensor) -> Tensor:
        """Interpolates `table [steps + 1, …]` linearly at `times`, in NumPy or TensorFlow.

        TensorFlow code only asks for the grid's own times, perhaps rounded to float32. So on an
        even grid it is given the nearest row.
        """
        if self.is_even and not is_numpy(times):
            return nearest_row(table, times / like(self.widths[0], times))
        return interpolate(times, self.times, table)

    def split(self, parts: Array) -> "TimeGrid":
        """Returns the grid in which step k is divided into `parts[k]` equal steps."""
        first_parts = np.append(0, np.cumsum(parts))
        return TimeGrid(np.interp(np.arange(first_parts[-1] + 1), first_parts, self.times))

    def halved(self) -> "TimeGrid":
        """Returns the grid in which each step is divided in two."""
        if self.is_even:
            return TimeGrid.even(self.horizon, 2 * self.steps)
        return self.split(np.full(self.steps, 2))

    def coarsened(self) -> "TimeGrid":
        """Returns a grid with about half as many steps. On uneven steps, this undoes `halved`."""
        if self.is_even:
            return TimeGrid.even(self.horizon, (self.steps + 1) // 2)
        return TimeGrid(np.append(self.times[:-1:2], self.horizon))

    def continued(self, time: float) -> "TimeGrid":
        """Returns the grid that ends with the first step to reach `time`.

        Past the horizon, steps as long as the last one are added.
        """
        width = float(self.widths[-1])
        if self.is_even:
            steps = max(math.ceil(time / width - 1e-9), 1)
            return TimeGrid.even(steps * width, steps)
        added = self.horizon + width * np.arange(1, (time - self.horizon) / width + 2)
        times = np.append(self.times, added)
        return TimeGrid(times[: max(int(times.searchsorted(time)), 1) + 1])

    def with_times(self, times: Array) -> "TimeGrid":
        """Inserts `times` into the grid, except those that it already has to within rounding."""
        above = self.times.searchsorted(times).clip(1, self.steps)
        distances = np.minimum(times - self.times[above - 1], self.times[above] - times)
        return TimeGrid(np.union1d(self.times, times[distances > 1e-14 * self.horizon]))


Steps = int | TimeGrid
"""A number of even steps, or any grid."""
