"""The figures of a verdict, with their uncertainty."""

import math
from dataclasses import dataclass, field, replace
from itertools import product
from statistics import NormalDist
from typing import Any

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.records import Estimate

NEGLIGIBLE = 1e-20
"""A population's control with this share of the game's energy may be nothing but rounding."""


def control_norms(sizes: Array, weights: Array, block: slice, choices: int) -> list[Array]:
    """Weights on each control's squared error, for the squared relative error of a `block` of them.

    The `sizes` are their mean squares. One norm is Euclid's. The other has the cost's `weights`, so
    that a control in large units cannot hide the error of another. The prices, which follow the
    players' `n_player_controls`, count as one more block for the whole game.
    """
    has_prices = block == slice(choices) and choices < len(sizes)
    norms, blocks = [], [block, *[slice(choices, None)] * has_prices]
    for each, rows in product((np.ones_like(sizes), np.abs(weights)), blocks):
        norm = np.zeros_like(sizes)
        norm[rows] = each[rows]
        norms.append(
            norm / max(norm @ sizes, NEGLIGIBLE * each @ sizes, np.finfo(float).tiny ** 0.25)
        )
    return norms


def root_of(square: Estimate) -> float:
    """The median of what it may be, given that it is not negative. So noise is not taken for 0.

    >>> [round(root_of(Estimate(value, 1)), 2) for value in (-1, 0, 1, 4, 9)]
    [0.82, 0.82, 1.1, 2.0, 3.0]
    """
    value, stderr = max(square.value, 0), square.stderr
    if 0 < stderr < math.inf:
        value -= stderr * NormalDist().inv_cdf(NormalDist().cdf(value / stderr) / 2)
    return math.sqrt(value)


@dataclass(frozen=True)
class Verdict:
    """The residual measures the `undiscounted` exploitability against `energy`, E Σ Δ αᵀN α."""

    cost: Estimate | None
    exploitability: Estimate
    without_common_noise: Estimate
    undiscounted: Estimate
    control_gap: Estimate | None
    """The square of the control's relative error. A black box has none."""
    energy: float
    trajectories: int = 0
    mean_error: float | None = None
    time_step_error: float | None = None
    caveats: list[str] = field(default_factory=list)
    populations: dict[str, "Verdict"] = field(default_factory=dict)
    """Each one's own, against its own energy and its own mean's travel."""
    defection: Estimate | None = None
    """What one player gains by leaving a planner, whose own gain is then the `exploitability`."""
    split: dict[str, float] | None = None
    """The `share` of the paths that end in the upper of two basins, and its `low` and `high`."""
    saddle_gain: float = 0.0
    """What the planner was seen to gain along a direction of negative curvature."""
    others: dict[str, Any] = field(default_factory=dict)
    """The figures that only some kinds of game have."""
    objections: list[str] = field(default_factory=list)
    """Any reason why the answer will not do, whatever its errors."""
    is_reward: bool = False
    total_cost: float | None = None
    """With no discount and a long-run average `cost` of 0: the finite cost over all time."""

    def adding(self, figures: dict[str, Any], caveats: list[str]) -> "Verdict":
        return replace(self, others=self.others | figures, caveats=self.caveats + caveats)

    def without_defection(self) -> "Verdict":
        populations = {name: one.without_defection() for name, one in self.populations.items()}
        unknown = Estimate(math.inf, 0.0) if self.defection else self.without_common_noise
        return replace(self, defection=None, without_common_noise=unknown, populations=populations)

    def as_rewards(self, have_rewards: list[bool]) -> "Verdict":
        """With a reward beside each such population's cost, and the game's if all have one."""
        each = zip(self.populations.items(), have_rewards, strict=False)
        populations = {name: replace(one, is_reward=has) for (name, one), has in each}
        return replace(self, is_reward=all(have_rewards), populations=populations)

    def _residual(self, exploitability: float) -> float:
        if exploitability <= 0:
            return 0.0
        return math.sqrt(2 * exploitability / self.energy) if self.energy else math.inf

    @property
    def residual(self) -> float:
        """√(2 × exploitability / energy), which reads as a relative error of the control."""
        return self._residual(self.undiscounted.value)

    @property
    def residual_bounds(self) -> tuple[float, float]:
        """The 95% interval. A negative estimate is not allowed to lower the upper end."""
        value, stderr = self.undiscounted
        return self._residual(value - 1.96 * stderr), self._residual(max(value, 0) + 1.96 * stderr)

    @property
    def control_error(self) -> float | None:
        return None if self.control_gap is None else root_of(self.control_gap)

    @property
    def bounds(self) -> tuple[float, float]:
        """The 95% interval of what decides: the control's error, or a black box's residual."""
        if self.control_gap is None or not math.isfinite(self.residual):
            return self.residual_bounds
        value, stderr = self.control_gap
        return math.sqrt(max(value - 1.96 * stderr, 0)), math.sqrt(max(value, 0) + 1.96 * stderr)

    @property
    def shortfall(self) -> float:
        """The largest figure that must be under the tolerance, for the game or any population."""
        everyone = self, *self.populations.values()
        return max(max(one.bounds[1], one.mean_error or 0) for one in everyone)

    def figures(self) -> dict[str, Any]:
        """The entries of `summary.json`."""
        figures = self._own_figures()
        figures |= {"time_step_error": self.time_step_error, "caveats": list(self.caveats)}
        figures |= ({"split": self.split} if self.split else {}) | self.others
        if self.populations:
            each = {name: one._own_figures() for name, one in self.populations.items()}
            costs = {name: one["cost"] for name, one in each.items()}
            figures |= {"population_costs": costs, "populations": each}
        return figures

    def _own_figures(self) -> dict[str, Any]:
        upper, optional = self.residual_bounds[1], {}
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
        return optional | {
            "control_error": self.control_error,
            "control_error_upper": self.control_gap and self.bounds[1],
            "cost": self.cost and self.cost.value,
            "cost_stderr": self.cost and self.cost.stderr,
            "exploitability": self.exploitability.value,
            "exploitability_stderr": self.exploitability.stderr,
            "residual": self.residual,
            "residual_stderr": (upper - self.residual) / 1.96,
            "residual_upper": upper,
            "exploitability_without_common_noise": self.without_common_noise.value,
            "exploitability_without_common_noise_stderr": self.without_common_noise.stderr,
            "mean_error": self.mean_error,
        }
