"""The time steps of Euler's scheme, and what happens after the last of them.

A `TimeGrid` holds the times, which need not be evenly spaced. They cover a finite interval, whereas
the game may not. An `Ending` stands for all that follows, and weights the costs until then:

- `FinalTime`: the game ends with its last step, and the terminal cost is paid.
- `OpenEnd`: the horizon is infinite, and the feedback is known at all times. The steps only show
  or simulate it, and their later half stands for all later times.
- `Truncation`: the horizon is infinite, and the feedback is yet to be found. The last step ends
  with an asymptotic boundary condition, which `newton.windows` takes from the steady state.

A `Problem` is given its ending when it is built. Code that differs between the three asks it.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from mfg_tf.base.arrays import Array, Tensor, interpolate, is_numpy, like, nearest_row
from mfg_tf.exact.clocks import GridClock
from mfg_tf.exact.closed_loop_spectrum import ClosedLoopSpectrum
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.terms import Policy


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

    def split(self, counts: Array) -> "TimeGrid":
        """Returns the grid in which step k is divided into `counts[k]` equal steps."""
        new_indices = np.append(0, np.cumsum(counts))  # Where each old time is in the new grid.
        return TimeGrid(np.interp(np.arange(new_indices[-1] + 1), new_indices, self.times))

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
            steps = max(math.ceil(time / width - 1e-9), 1)  # Rounding error must not add a step.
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


@dataclass(frozen=True)
class Ending(ABC):
    """The end of the steps `grid`, on which the game `form` is played."""

    form: Form
    grid: TimeGrid

    has_final_mean: ClassVar[bool] = False
    """Whether the game really ends after the last step, so that the mean there is its outcome."""
    takes_time_steps: ClassVar[bool] = False
    """Whether the user may set `time_steps`, so that a message may advise it."""
    allows_continuation: ClassVar[bool] = False
    """Whether the game may be solved at a sequence of levels of its common noise."""
    forgetting_spans: ClassVar[int] = 1
    """The number of spans of time in which importance sampling shifts the noise separately. A
    population that settles would forget a shift that was spread over all of the steps."""

    @property
    def head(self) -> int:
        """The number of leading steps on which a feedback is reliable, and is fitted and judged."""
        return self.grid.steps

    @property
    def error_starts(self) -> list[int]:
        """The steps from each of which a feedback's error is measured, up to the `head`.

        A long transition must not hide an error that a stationary feedback has near the steady
        state. So if the feedback is independent of time, the error is also measured on the later
        half of the steps alone.
        """
        return [0, self.head // 2] if self.form.is_stationary else [0]

    @property
    def first_guess(self) -> Policy | None:
        """A feedback that is known to suit this ending, from which a search should start."""
        return None

    @property
    def spectrum(self) -> ClosedLoopSpectrum | None:
        """The closed-loop eigenvalues at the steady state, if the ending was derived from one."""
        return None

    @cached_property
    @abstractmethod
    def discounts(self) -> Array:
        """The weights `[steps + 1]` of each step's running cost, and then of the terminal cost.

        With an infinite horizon they give the whole discounted cost, or the long-run average cost
        if there is no discount.
        """

    @cached_property
    def head_discounts(self) -> Array:
        """The weights `[head]` of a running cost that is known only on the first `head` steps.

        With an infinite horizon, the later half of those steps also stands for all that follow.
        """
        times, widths = self.grid.times[: self.head], self.grid.widths[: self.head]
        return self.form.horizon.weights(times, widths, self.form.discount) / widths


class FinalTime(Ending):
    """The end of a game with a finite horizon."""

    has_final_mean = True
    takes_time_steps = True
    allows_continuation = True

    @cached_property
    def discounts(self) -> Array:
        """The discount factor exp(−ρ t) at each time of the grid, for the discount rate ρ."""
        return np.exp(-self.form.discount * self.grid.times)


class OpenEnd(Ending):
    """The last of the steps on which an infinite horizon is shown. It has no terminal cost."""

    @cached_property
    def discounts(self) -> Array:
        """The `head_discounts`, which account for all later times, and 0 for the terminal cost."""
        return np.append(self.head_discounts, 0)


@dataclass(frozen=True)
class Truncation(Ending):
    """The asymptotic boundary condition that closes a nonlinear game's infinite horizon.

    It comes from the game linearised at its steady state, so it is only approximate. Its error
    decays backward in time, and the steps after the `head` are there to absorb it.
    """

    reliable_steps: int
    """The number of leading steps that the boundary condition hardly affects."""
    terminal_error_share: float
    """The fraction of an error in the boundary condition that reaches the last of those steps."""
    steady_means: Array
    """Two steady-state means `[2, dim]`: that of the game itself, and that of its Euler scheme."""
    steady_spectrum: ClosedLoopSpectrum
    """The closed-loop eigenvalues of the linearised game."""
    linear: Policy
    """The feedback of the linearised game on these steps."""
    limit: Policy
    """The feedback of the linearised game itself, which has no discretisation error."""

    forgetting_spans = 4

    @property
    def head(self) -> int:
        """The `reliable_steps`, which leave out the last steps."""
        return self.reliable_steps

    @property
    def first_guess(self) -> Policy:
        """The linearised game's feedback.

        The boundary condition holds only near its steady state. A search from far away can end on
        a path that only this condition supports.
        """
        return self.linear

    @property
    def spectrum(self) -> ClosedLoopSpectrum:
        """The `steady_spectrum`, which a truncation always has."""
        return self.steady_spectrum

    @cached_property
    def discounts(self) -> Array:
        """The factors exp(−ρ t), or with no discount 1 / T, which averages over the duration T."""
        if self.form.discount:
            return np.exp(-self.form.discount * self.grid.times)
        return np.full(self.grid.steps + 1, 1 / self.form.end_time)


def plain_ending(form: Form, grid: TimeGrid) -> Ending:
    """Returns the ending that the game's horizon has by itself, with no boundary condition."""
    return OpenEnd(form, grid) if form.horizon.is_infinite else FinalTime(form, grid)
