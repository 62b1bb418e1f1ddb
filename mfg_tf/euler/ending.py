"""What happens at the end of a game's time steps, and how its costs are weighted until then.

The steps cover a finite interval, whereas the game may not. There are three cases:

- `FinalTime`: the game ends with its last step, and the terminal cost is paid.
- `OpenEnd`: the horizon is infinite, and the feedback is known at all times. The steps only show
  or simulate it, and their later half stands for all that follows.
- `Truncation`: the horizon is infinite, and the feedback is yet to be found. The last step ends
  with an asymptotic boundary condition, which `newton.windows` takes from the steady state.

A `Problem` is given its ending when it is built. Code that differs between them asks it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.euler.time_grid import TimeGrid
from mfg_tf.exact.closed_loop_spectrum import ClosedLoopSpectrum
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.terms import Policy


@dataclass(frozen=True)
class Ending(ABC):
    """The end of the steps `grid`, on which the game `form` is played."""

    form: Form
    grid: TimeGrid

    has_final_mean: ClassVar[bool] = False
    """Whether the mean after the last step is an outcome of the game, and not just a stage."""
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
        return np.exp(-self.form.discount * self.grid.times)


class OpenEnd(Ending):
    """The last of the steps on which an infinite horizon is shown. It has no terminal cost."""

    @cached_property
    def discounts(self) -> Array:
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
    """The steady mean in the game's own time and then on these steps, as `[2, dim]`."""
    steady_spectrum: ClosedLoopSpectrum
    """The closed-loop eigenvalues of the linearised game."""
    linear: Policy
    """The feedback of the linearised game on these steps."""
    limit: Policy
    """The feedback of the linearised game in its own time, which has no discretisation error."""

    forgetting_spans = 4

    @property
    def head(self) -> int:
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
        return self.steady_spectrum

    @cached_property
    def discounts(self) -> Array:
        if self.form.discount:
            return np.exp(-self.form.discount * self.grid.times)
        return np.full(self.grid.steps + 1, 1 / self.form.end_time)


def plain_ending(form: Form, grid: TimeGrid) -> Ending:
    """Returns the ending that the game's horizon has by itself, with no boundary condition."""
    return OpenEnd(form, grid) if form.horizon.is_infinite else FinalTime(form, grid)
