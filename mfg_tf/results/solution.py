"""What every method returns: a feedback control that can be evaluated, simulated and saved.

A feedback gives a player's control α as a function of the time t, the player's own state x, the
population's mean state m and the regime. It may be any such function. Tables, charts and the
driver use only the interface here, and never ask which method made a solution.

In arrays, a state has `dim` coordinates: the states of every population, and then the factors that
all players share. A control has `controls` coordinates: those of the players, and then any prices.

A *quantity* is a state, control, factor, price or definition, given as a list with its formula in
each regime. Each formula is evaluated as the docstring of `Model` shows. A quantity that is a
vector has several *components*.

On time steps, no control is chosen at the horizon. A control, or a quantity that depends on one,
then has the value that it had in the last step.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError
from mfg_tf.base.records import Iteration
from mfg_tf.config.schema import Config
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.model.game import Model
from mfg_tf.numerics.simulation import Noise
from mfg_tf.results.labels import Labels, Quantity

STATISTICS = ("mean", "std", "spread")
"""For a quantity q whose average over the players is q̄, these are E[q], the standard deviation of q̄
over the common noise, and the players' root mean square distance from q̄."""


class SamplePaths(NamedTuple):
    """Simulated paths of a population. Each path has its own draw of the common noise."""

    means: Array
    """The population's mean state, as `[times, paths, dim]`."""
    mean_controls: Array
    """Its mean control and the prices, as `[times, paths, controls]`."""
    regimes: Array
    """The index of the regime, as `[times, paths]`. It is 0 in a game with no regimes."""
    states: Array
    """The states of individual players, as `[times, paths, players, dim]`."""
    controls: Array
    """Their controls, as `[times, paths, players, controls]`."""
    variances: Array | None = None
    """The values of `model.variances`, as `[times, 1 or paths, variances]`, if it has any."""


class Solution(ABC):
    """A feedback for a game. A subclass sets `model` and `times`, and writes five methods."""

    model: Model
    """The game that was solved."""
    times: Array
    """The times `[steps + 1]` at which results are shown, from 0 to the horizon. With an infinite
    horizon, they span an interval in which the population settles."""
    is_continuous = False
    """Whether this solves the game in continuous time, and not a discretisation of it."""
    linear: LinearFeedback | None = None
    """The feedback's gain and intercept, if it is affine in a player's own state."""

    @abstractmethod
    def control(self, t: float, states: Array, means: Array, regime: int) -> Array:
        """Returns the controls `[points, controls]` at `states` and `means`, both `[points, dim]`.

        An input that `used_inputs` marks as unused may be NaN.
        """

    @abstractmethod
    def simulate(
        self, times: Array, noise: Noise, start: Array | None, players: list[int]
    ) -> SamplePaths:
        """Simulates the population at the `times`, on `noise.paths` paths of the common noise.

        `start` is the initial mean `[dim]`, or None for the game's own. `players` says how many
        individuals of each population to follow.
        """

    @abstractmethod
    def moments(self, quantities: list[Quantity], times: Array) -> Array:
        """Returns the `STATISTICS` of the quantities' components, as `[times, components, 3]`."""

    @abstractmethod
    def costs(self, seed: int, effort: int) -> Array:
        """Returns independent estimates `[estimates, populations]` of the expected costs.

        A single estimate is taken to be exact. `effort` multiplies the size of any sample.
        """

    @abstractmethod
    def arrays(self) -> dict[str, Array]:
        """Returns what `feedback.npz` holds, from which the method's `load` rebuilds this."""

    def used_inputs(self) -> Array:
        """Marks which of a player's own states, and then which means, the control depends on."""
        labels = Labels.of(self.model)
        return np.ones(len(labels.states) + len(labels.means), bool)

    def until(self, time: float) -> "Solution":
        """Returns this infinite-horizon solution with `times` that end at the given `time`."""
        raise InputError("until: the method that solved this game cannot change its times")

    def impulse_response(
        self, noise: int, quantities: list[Quantity], times: Array, most_paths: int | None = None
    ) -> Array:
        """Returns the change `[times, components]` in the quantities' means after a shock.

        The component of the common noise with the index `noise` rises by 1, or jumps, at time 0.
        If the response has to be simulated, `most_paths` limits the sample.
        """
        raise InputError("the method that solved this game gives no impulse responses")

    def limits(self, quantities: list[Quantity]) -> tuple[Array, list[str]]:
        """Returns the limits `[components, 3]` of `moments` as time grows without bound.

        A limit that is unknown is NaN, and the list gives the reasons.
        """
        components = sum(quantity[0].size for quantity in quantities)
        reason = "the method that solved this game gives no steady state; use moments"
        return np.full([components, len(STATISTICS)], np.nan), [reason]

    def require_linear(self, caller: str) -> LinearFeedback:
        """Returns the gain and the intercept, or explains why `caller` cannot be used."""
        if self.linear is None:
            raise InputError(
                f"{caller} needs a feedback that is affine in a player's own state, and this one "
                "is not; use act at some points"
            )
        return self.linear


class Result(NamedTuple):
    """What a run ends with. Users see it through an `Equilibrium`."""

    config: Config
    solution: Solution
    summary: dict[str, Any]
    history: list[Iteration]
    facts: dict[str, Any]
    """The method's name and what its planning found. With the config and the solution's arrays,
    these are enough to rebuild the solution."""
