"""Cost, exploitability and residual, with their uncertainty."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.evaluation.budget import PASSES
from mfg_tf.evaluation.cost import cost_and_energy
from mfg_tf.evaluation.estimates import Estimate
from mfg_tf.evaluation.exploitability import Deviation
from mfg_tf.game.model import Policy, Problem

BOX_CAVEAT = (
    "cost is null: the box plays fixed actions with no common noise, so it cannot price a "
    "feedback; exploitability takes the probed gain as exact"
)


@dataclass(frozen=True)
class Verdict:
    """`energy` is E Σ Δ |α|², against which the residual measures exploitability."""

    cost: Estimate | None
    exploitability: Estimate
    without_common_noise: Estimate
    energy: float
    trajectories: int

    def _residual(self, exploitability: float) -> float:
        if exploitability <= 0:
            return 0.0
        return math.sqrt(2 * exploitability / self.energy) if self.energy else math.inf

    @property
    def residual(self) -> float:
        """√(2 × exploitability / energy), which reads as a relative error of the control."""
        return self._residual(self.exploitability.value)

    @property
    def residual_bounds(self) -> tuple[float, float]:
        """The 95% interval. A negative estimate is not allowed to lower the upper end."""
        value, stderr = self.exploitability
        return self._residual(value - 1.96 * stderr), self._residual(max(value, 0) + 1.96 * stderr)

    def figures(self) -> dict[str, Any]:
        """The entries of `summary.json`."""
        upper = self.residual_bounds[1]
        return {
            "cost": self.cost and self.cost.value,
            "cost_stderr": self.cost and self.cost.stderr,
            "exploitability": self.exploitability.value,
            "exploitability_stderr": self.exploitability.stderr,
            "residual": self.residual,
            "residual_stderr": (upper - self.residual) / 1.96,
            "residual_upper": upper,
            "exploitability_without_common_noise": self.without_common_noise.value,
            "exploitability_without_common_noise_stderr": self.without_common_noise.stderr,
        }


def judge(
    problem: Problem,
    policy: Policy,
    seed: int,
    *,
    tolerance: float = 0.0,
    effort: int = 1,
    curvature: Array | None = None,
    pulse: Callable[[], None] = lambda: None,
) -> Verdict:
    """Judges `policy` on samples of `effort` times the usual size.

    More are drawn, up to a limit, while the residual's interval holds `tolerance`.
    """
    rng = np.random.default_rng([seed, effort])
    cost, energy = cost_and_energy(problem, policy, rng, effort)
    deviation, samples = Deviation(problem, policy, curvature), []
    is_exact, spread_part = not problem.epsilon and not problem.box, deviation.spread_part
    while True:
        pulse()
        samples.append(deviation.samples(rng))
        *rows, floor = np.hstack(samples)
        with_noise, without = (Estimate.mean_of(row, spread_part, floor.mean()) for row in rows)
        spent = deviation.box.trajectories if deviation.box else 0
        verdict = Verdict(None if problem.box else cost, with_noise, without, energy, spent)
        low, high = verdict.residual_bounds
        wanted = max(effort, PASSES) if low < tolerance < high else effort
        if is_exact or len(samples) >= wanted:
            return verdict
