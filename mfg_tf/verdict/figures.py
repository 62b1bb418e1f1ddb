"""The `Verdict`: the cost, exploitability and errors of a feedback, with confidence intervals.

The exploitability is what one player gains by a best response while everyone else keeps the
feedback. A small one does not prove that the equilibrium is near, so a verdict also has the
control's error: its estimated distance from the equilibrium's control, relative to its size. Every
method gives these two and the cost. The other figures are optional.

One of them is the *residual*, √(2 × exploitability / energy), which can be read as a relative error
of the control. The *energy* is the control's mean square, summed over time, and weighted by the
second derivative of the running cost in that control.
"""

import math
from dataclasses import dataclass, field, replace
from itertools import product
from statistics import NormalDist
from typing import Any

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.records import Estimate
from mfg_tf.quadratic.form import Form

NEGLIGIBLE_ENERGY = 1e-20
"""A population's control with this share of the game's energy may be nothing but rounding."""
SPREAD_FLOOR = 0.01
"""The error of a mean that hardly moves is measured against this share of the players' standard
deviation about it. A smaller share is stricter, and fails more answers whose mean is at rest."""
_UNKNOWN = Estimate(math.inf, 0.0)
"""Stands for a figure that was not measured."""


def control_norms(sizes: Array, cost_weights: Array, block: slice, form: Form) -> list[Array]:
    """Diagonal norms that turn squared errors into the squared relative error of a `block`.

    The `sizes` are the controls' mean squares. One norm is Euclidean. The other has the
    `cost_weights`, so that a control in large units cannot hide the error of another. In a market,
    prices are stacked after the players' controls. If the block is all of those controls, the
    prices get two norms of their own. Every array is `[controls]`.
    """
    blocks = [block]
    if block == slice(form.n_player_controls) and form.n_player_controls < len(sizes):
        blocks.append(slice(form.n_player_controls, None))
    norms = []
    for weights, rows in product((np.ones_like(sizes), np.abs(cost_weights)), blocks):
        norm = np.zeros_like(sizes)
        norm[rows] = weights[rows]
        # A block that is 0 is measured against the whole control, and the last floor keeps the
        # quotient finite if that is 0 too.
        size = max(norm @ sizes, NEGLIGIBLE_ENERGY * weights @ sizes, np.finfo(float).tiny ** 0.25)
        norms.append(norm / size)
    return norms


def relative_mean_errors(
    form: Form,
    squared_errors: Array,
    expectations: Array,
    variances: Array,
    spreads: Array,
    rounding: float,
) -> list[float]:
    """The largest root mean square error of the mean over time, relative to how far it moves.

    The mean has the `expectations` and `variances`, and the `spreads` are the players' variances
    about it. All four arrays are `[times, dim]`. A movement below `rounding` is only rounding
    error. The first result is the whole game's, and the rest are each named population's.
    """

    def relative_error(states: slice) -> float:
        error, deviation, spread = (
            np.sqrt(squares[:, states].sum(axis=1).max(initial=0))
            for squares in (squared_errors, variances, spreads)
        )
        travel = np.linalg.norm(np.ptp(expectations[:, states], axis=0))
        scale = max(travel, deviation, SPREAD_FLOOR * spread, rounding)
        return float(error and error / (scale or error))

    # The mean may end with exogenous factors. One in large units must not hide an error in the
    # players' states, so those states are also measured alone.
    game = float(np.max([relative_error(slice(None)), relative_error(slice(form.states))]))
    return [game, *(relative_error(states) for states, _ in _named_blocks(form))]


def control_blocks(form: Form) -> list[slice]:
    """The controls that each verdict covers: all the players', and then each named population's."""
    return [slice(form.n_player_controls), *(controls for _, controls in _named_blocks(form))]


def _named_blocks(form: Form) -> list[tuple[slice, slice]]:
    """The slices of the state and of the control of each population, if the game names any."""
    return form.blocks if form.populations[0].name else []


def root_of_estimate(square: Estimate) -> float:
    """The square root of a noisy estimate of a quantity that cannot be negative.

    The estimate is raised to 0 if it is below, and then replaced by the median of its normal
    distribution truncated at 0. So an estimate that is lost in its noise is not reported as 0.

    >>> [round(root_of_estimate(Estimate(value, 1)), 2) for value in (-1, 0, 1, 4, 9)]
    [0.82, 0.82, 1.1, 2.0, 3.0]
    """
    value, stderr = max(square.value, 0), square.stderr
    if 0 < stderr < math.inf:
        value -= stderr * NormalDist().inv_cdf(NormalDist().cdf(value / stderr) / 2)
    return math.sqrt(value)


def _interval(square: Estimate) -> tuple[float, float]:
    """The 95% interval of a quantity that cannot be negative, though its estimate can."""
    value, stderr = square
    return value - 1.96 * stderr, max(value, 0) + 1.96 * stderr


@dataclass(frozen=True)
class Verdict:
    """All that was measured of a feedback, for the whole game or for one population.

    A *black box* is a user's simulator that hides the game's costs, and has a budget of calls.

    >>> verdict = Verdict.of(cost=1.5, exploitability=1e-4, control_error=0.25)
    >>> verdict.shortfall, verdict.figures()["cost"], verdict.residual
    (0.25, 1.5, None)
    """

    cost: Estimate | None
    """The expected cost when everyone plays the feedback. A black box cannot give it."""
    exploitability: Estimate
    control_gap: Estimate | None
    """The square of the control's relative error. A black box has none, but has a residual."""
    without_common_noise: Estimate = _UNKNOWN
    """The exploitability in the game with no common noise, for a noise added only to explore."""
    undiscounted: Estimate | None = None
    """The exploitability with equal weight on all times, from which the residual is computed."""
    energy: float = 0.0
    """The size of the control, against which the residual is measured."""
    trajectories: int = 0
    """The number of trajectories that judging took from a black box's budget."""
    mean_error: float | None = None
    """The distance from the mean's path to the equilibrium's, over how far the mean moves."""
    time_step_error: float | None = None
    """The relative gap between the game on its time steps and the game in continuous time."""
    caveats: list[str] = field(default_factory=list)
    """Remarks for the user that do not make the answer fail."""
    populations: dict[str, "Verdict"] = field(default_factory=dict)
    """Each named population's verdict, relative to its own energy and its own mean's movement."""
    defection: Estimate | None = None
    """What one player gains by disobeying a planner. The `exploitability` is then the planner's."""
    split: dict[str, float] | None = None
    """The `share` of paths that end in the upper of two basins, with `low` and `high` bounds."""
    saddle_gain: float = 0.0
    """What the planner was seen to gain along a direction of negative curvature."""
    others: dict[str, Any] = field(default_factory=dict)
    """The entries of the summary that only some kinds of game have."""
    objections: list[str] = field(default_factory=list)
    """Reasons why the answer fails, however small its errors are."""
    is_reward: bool = False
    """Whether the game was written with rewards, which are then reported beside the costs."""
    total_cost: float | None = None
    """The finite cost over all time, when there is no discount and the average `cost` is 0."""

    @classmethod
    def of(cls, cost: float, exploitability: float, control_error: float) -> "Verdict":
        """A verdict with only the three figures that every method gives, and no sampling error."""
        control_gap = Estimate(control_error**2, 0.0)
        return cls(Estimate(cost, 0.0), Estimate(exploitability, 0.0), control_gap)

    def adding(self, figures: dict[str, Any], caveats: list[str]) -> "Verdict":
        """A copy with more entries for the summary, and more caveats."""
        return replace(self, others=self.others | figures, caveats=self.caveats + caveats)

    def without_defection(self) -> "Verdict":
        """A copy of a planner's verdict without the two figures that concern a selfish player."""
        populations = {
            name: population.without_defection() for name, population in self.populations.items()
        }
        without_noise = _UNKNOWN if self.defection else self.without_common_noise
        return replace(
            self, defection=None, without_common_noise=without_noise, populations=populations
        )

    def as_rewards(self, have_rewards: list[bool]) -> "Verdict":
        """Marks the populations that `have_rewards`, and the whole game if they all do."""
        populations = {
            name: replace(population, is_reward=has_reward)
            for (name, population), has_reward in zip(
                self.populations.items(), have_rewards, strict=False
            )
        }
        return replace(self, is_reward=all(have_rewards), populations=populations)

    def _residual(self, exploitability: float) -> float:
        """√(2 × exploitability / energy), or 0 for an estimate that noise has made negative."""
        if exploitability <= 0:
            return 0.0
        return math.sqrt(2 * exploitability / self.energy) if self.energy else math.inf

    @property
    def residual(self) -> float | None:
        """√(2 × undiscounted exploitability / energy), if the method measures those."""
        return self._residual(self.undiscounted.value) if self.undiscounted else None

    @property
    def residual_bounds(self) -> tuple[float, float]:
        """The residual's 95% interval. A negative estimate does not lower the upper end."""
        low, high = map(self._residual, _interval(self.undiscounted or _UNKNOWN))
        return low, high

    @property
    def control_error(self) -> float | None:
        """The estimated distance from the control to the equilibrium's, relative to its size."""
        return None if self.control_gap is None else root_of_estimate(self.control_gap)

    @property
    def bounds(self) -> tuple[float, float]:
        """The 95% interval of the control's error, which is compared with the tolerance.

        The residual's interval is used instead for a black box, or if the residual is not finite.
        """
        if self.control_gap is None or not math.isfinite(self.residual or 0):
            return self.residual_bounds
        low, high = _interval(self.control_gap)
        return math.sqrt(max(low, 0)), math.sqrt(high)

    @property
    def shortfall(self) -> float:
        """The largest error that must be under the tolerance, for the game or any population."""
        verdicts = self, *self.populations.values()
        return max(max(verdict.bounds[1], verdict.mean_error or 0) for verdict in verdicts)

    def figures(self) -> dict[str, Any]:
        """The verdict's entries in `summary.json`."""
        figures = self._shared_figures()
        figures |= {"time_step_error": self.time_step_error, "caveats": list(self.caveats)}
        if self.split:
            figures["split"] = self.split
        figures |= self.others
        if self.populations:
            populations = {
                name: population._shared_figures() for name, population in self.populations.items()
            }
            costs = {name: entries["cost"] for name, entries in populations.items()}
            figures |= {"population_costs": costs, "populations": populations}
        return figures

    def _shared_figures(self) -> dict[str, Any]:
        """The entries that are reported both for the whole game and for each population."""
        optional = {}
        if self.defection:
            gain, stderr = self.defection
            optional = {"defection_gain": gain, "defection_gain_stderr": stderr}
        if self.is_reward and self.cost:
            # Subtracting from 0 keeps a cost of 0 from becoming a reward of −0.
            optional |= {"reward": 0.0 - self.cost.value, "reward_stderr": self.cost.stderr}
        if self.total_cost is not None:
            optional["total_cost"] = self.total_cost
            if self.is_reward:
                optional["total_reward"] = 0.0 - self.total_cost
        residual, residual_upper = self.residual, self.residual_bounds[1]
        return optional | {
            "control_error": self.control_error,
            "control_error_upper": self.control_gap and self.bounds[1],
            "cost": self.cost and self.cost.value,
            "cost_stderr": self.cost and self.cost.stderr,
            "exploitability": self.exploitability.value,
            "exploitability_stderr": self.exploitability.stderr,
            "residual": residual,
            "residual_stderr": None if residual is None else (residual_upper - residual) / 1.96,
            "residual_upper": None if residual is None else residual_upper,
            "exploitability_without_common_noise": self.without_common_noise.value,
            "exploitability_without_common_noise_stderr": self.without_common_noise.stderr,
            "mean_error": self.mean_error,
        }
