"""The horizon of a game: when it ends, how its costs are weighted, and what lies past its end.

A game chooses a `FiniteHorizon` or an `InfiniteHorizon` once, when it is read. Code that differs
between the two asks that object.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import bad_value
from mfg_tf.language.formulas import TIME, VARIANCES, Formula, constant, variable
from mfg_tf.model import rules

_TIME_TOLERANCE = 1e-9
"""A time may lie outside the game by this fraction of the horizon, to allow for rounding."""


@dataclass(frozen=True)
class Horizon(ABC):
    """The times from 0 to `end` during which a game is played."""

    end: float

    @property
    def is_infinite(self) -> bool:
        return self.end == math.inf

    def ends_by(self, time: float) -> bool:
        """Whether the game is over at this time, to within rounding."""
        return time >= self.end * (1 - _TIME_TOLERANCE)

    @property
    @abstractmethod
    def varying_until(self) -> float:
        """The time up to which the coefficients may depend on t. It is 0 in a stationary game."""

    @abstractmethod
    def time_argument(self) -> Formula:
        """Returns the t that a user's Python function is given."""

    def check_time_dependence(self, key: str, value: Any) -> None:
        """Refuses the entry at `key`, which depends on t, if the game must be stationary."""
        return

    def check_terminal_cost(self, key: str, value: Any) -> None:
        """Refuses the terminal cost at `key` if the game never ends."""
        return

    def check_variances(self, key: str, incentive: Formula) -> None:
        """Refuses an `incentive` that depends on a variance, if the game must be stationary.

        An incentive is a term that affects a player's choice.
        """
        return

    @abstractmethod
    def weights(self, times: Array, widths: Array, discount: float) -> Array:
        """Returns the weights that turn the running cost at the `times` into its total.

        The `times` and `widths` are the nodes and weights of a quadrature rule from time 0, and
        `discount` is the discount rate ρ.
        """

    @abstractmethod
    def checked_times(self, argument: str, times: Array) -> Array:
        """Returns the `times`. If one is outside the game, an `InputError` names the `argument`."""

    @abstractmethod
    def within_window(self, times: Array, last: float) -> Array:
        """Maps times past the end of the computation to `last`, whose feedback stays in force."""

    @abstractmethod
    def failure_advice(self, is_discrete_time: bool) -> str:
        """Says what a user can try when a computation on the game breaks down."""

    @abstractmethod
    def at(self, time: float) -> str:
        """Returns the words " at t = …" for a message, or nothing if all times are alike."""


class FiniteHorizon(Horizon):
    """A game that ends at a given time, when the terminal cost is paid."""

    @property
    def varying_until(self) -> float:
        return self.end

    def time_argument(self) -> Formula:
        """Returns the variable t."""
        return variable("t", TIME)

    def weights(self, times: Array, widths: Array, discount: float) -> Array:
        """Returns the quadrature weights, discounted by exp(−ρ t)."""
        return np.asarray(widths * np.exp(-discount * times))

    def checked_times(self, argument: str, times: Array) -> Array:
        """Refuses a time outside 0 to `end`, and clips one that is outside by rounding alone."""
        is_inside = np.abs(times / self.end - 0.5) <= 0.5 + _TIME_TOLERANCE
        if not is_inside.all():
            rule = f"must be from 0 to the horizon, {self.end:g}"
            raise bad_value(argument, float(times[np.argmin(is_inside)]), rule)
        return np.clip(times, 0, self.end)

    def within_window(self, times: Array, last: float) -> Array:
        """Returns the `times` unchanged, since the computation covers the whole game."""
        return times

    def failure_advice(self, is_discrete_time: bool) -> str:
        if is_discrete_time:
            return "shorten the horizon"
        return "raise time_steps, or shorten the horizon"

    def at(self, time: float) -> str:
        return f" at t = {time:.4g}"

    def __str__(self) -> str:
        return f"from 0 to {self.end:g}"


@dataclass(frozen=True)
class InfiniteHorizon(Horizon):
    """A game that never ends. Its cost is discounted, or else is the long-run average.

    It is computed on a finite interval of time from 0, which is called its *window*.
    """

    end: float = math.inf

    @property
    def varying_until(self) -> float:
        return 0.0

    def time_argument(self) -> Formula:
        """Returns the constant 0, since the function may not depend on t."""
        return constant(0)

    def check_time_dependence(self, key: str, value: Any) -> None:
        """Always refuses, since the equilibrium is stationary."""
        raise bad_value(key, value, f"t {rules.NO_TIME_IF_HORIZON_IS_INFINITE}")

    def check_terminal_cost(self, key: str, value: Any) -> None:
        """Always refuses, since the game has no end."""
        problem = "there is no end when the horizon is infinite; remove it, or give a horizon"
        raise bad_value(key, value, problem)

    def check_variances(self, key: str, incentive: Formula) -> None:
        """Refuses any variance, since variances change while the players spread out."""
        rules.forbid(key, incentive, {VARIANCES}, rules.STATIONARY_SPREAD)

    def weights(self, times: Array, widths: Array, discount: float) -> Array:
        """Returns weights on a window that also account for all the times after it.

        The running cost must have settled by the middle of the window, since its average over the
        second half stands for all later times. With no discount, the weights give that average
        alone, which is the long-run average cost.
        """
        late_widths = widths * (times >= times[-1] / 2)
        if not discount:
            return np.asarray(late_widths / late_widths.sum())
        weights = widths * np.exp(-discount * times)
        if times[0]:  # A Gauss rule has no node at 0. All of continuous time weighs 1 / ρ.
            tail_weight = 1 / discount - weights.sum()
        else:  # A grid goes on with steps of the same length, whose weights are a geometric series.
            tail_weight = weights[-1] / math.expm1(discount * widths[-1])
        return np.asarray(weights + max(tail_weight, 0) * late_widths / late_widths.sum())

    def checked_times(self, argument: str, times: Array) -> Array:
        """Refuses a time that is negative or not finite."""
        is_inside = (times >= 0) & np.isfinite(times)
        if not is_inside.all():
            rule = "must be finite, and not negative; steady_state gives the limit"
            raise bad_value(argument, float(times[np.argmin(is_inside)]), rule)
        return times

    def within_window(self, times: Array, last: float) -> Array:
        """Caps the `times` at `last`, where the window ends."""
        return np.minimum(times, last)

    def failure_advice(self, is_discrete_time: bool) -> str:
        return "start nearer to the steady state, or give a finite horizon"

    def at(self, time: float) -> str:
        return ""

    def __str__(self) -> str:
        return "infinite"
