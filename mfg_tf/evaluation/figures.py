"""The figures of a verdict, with their uncertainty."""

import math
from dataclasses import dataclass, field
from typing import Any

from mfg_tf.records import Estimate

NEGLIGIBLE = 1e-20
"""A population's control with this share of the game's energy may be nothing but rounding."""


@dataclass(frozen=True)
class Verdict:
    """The residual measures the `undiscounted` exploitability against `energy`, E Σ Δ αᵀN α."""

    cost: Estimate | None
    exploitability: Estimate
    without_common_noise: Estimate
    undiscounted: Estimate
    energy: float
    trajectories: int = 0
    mean_error: float | None = None
    time_step_error: float | None = None
    caveats: list[str] = field(default_factory=list)
    populations: dict[str, "Verdict"] = field(default_factory=dict)
    """Each one's own, against its own energy and its own mean's travel."""
    defection: Estimate | None = None
    """What one player gains by leaving a planner, whose own gain is then the `exploitability`."""
    saddle_gain: float = 0.0
    """What the planner was seen to gain along a direction of negative curvature."""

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
    def shortfall(self) -> float:
        """The largest figure that must be under the tolerance, for the game or any population."""
        everyone = self, *self.populations.values()
        return max(max(one.residual_bounds[1], one.mean_error or 0) for one in everyone)

    def figures(self) -> dict[str, Any]:
        """The entries of `summary.json`."""
        figures = self._own_figures()
        figures |= {"time_step_error": self.time_step_error, "caveats": list(self.caveats)}
        if self.populations:
            each = {name: one._own_figures() for name, one in self.populations.items()}
            costs = {name: one["cost"] for name, one in each.items()}
            figures |= {"population_costs": costs, "populations": each}
        return figures

    def _own_figures(self) -> dict[str, Any]:
        upper, planner = self.residual_bounds[1], {}
        if self.defection:
            gain, stderr = self.defection
            planner = {"defection_gain": gain, "defection_gain_stderr": stderr}
        return planner | {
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
