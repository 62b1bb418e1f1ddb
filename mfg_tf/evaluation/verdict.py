"""Cost, exploitability, residual and distances, with their uncertainty."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.evaluation.cost import outcomes
from mfg_tf.evaluation.distance import mean_errors
from mfg_tf.evaluation.exploitability import PASSES, Deviation
from mfg_tf.evaluation.peaks import has_several_peaks
from mfg_tf.evaluation.responses import (
    BestResponse,
    KnownResponse,
    ObservedResponse,
    PlannerResponse,
)
from mfg_tf.evaluation.time_step import steps_needed, time_step_error
from mfg_tf.game.problem import Problem
from mfg_tf.game.riccati import Riccati
from mfg_tf.game.walks import Policy, paths_of
from mfg_tf.records import Estimate
from mfg_tf.solvers.linearisation import Linearisation
from mfg_tf.solvers.saddles import escape

_NEGLIGIBLE = 1e-20
"""A population's control with this share of the game's energy may be nothing but rounding."""
_BOX_CAVEAT = (
    "cost is null: the box plays fixed actions with no common noise, so it cannot price a "
    "feedback; exploitability takes the probed gain as exact, and neither the distance to the "
    "equilibrium nor the time step's error is measured"
)
_PEAKS_CAVEAT = (
    "the terminal mean has several peaks, and under so little noise their odds are uncertain: "
    "a small error in the feedback moves them, and no figure here would show it"
)


@dataclass(frozen=True)
class Verdict:
    """The residual measures the `undiscounted` exploitability against `energy`, E Σ Δ αᵀN α."""

    cost: Estimate | None
    exploitability: Estimate
    without_common_noise: Estimate
    undiscounted: Estimate
    energy: float
    trajectories: int
    mean_error: float | None = None
    time_step_error: float | None = None
    is_affine: bool = False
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


def judge(
    problem: Problem,
    policy: Policy,
    seed: int,
    *,
    tolerance: float = math.inf,
    effort: int = 1,
    curvature: Array | None = None,
    heartbeat: Callable[[], None] = lambda: None,
) -> Verdict:
    """Judges `policy` on samples of `effort` times the usual size.

    More are drawn, up to a limit, while the residual's interval holds `tolerance`. A black box
    needs the `curvature` that its probe measured.
    """
    rng = np.random.default_rng([seed, effort])
    found = outcomes(problem, policy, rng, effort)
    caveats = [_PEAKS_CAVEAT] if has_several_peaks(found[0].ends) else []
    least_energy = _NEGLIGIBLE * found[0].energy

    def deviate(problem: Problem, best: BestResponse) -> list[Verdict]:
        """The game's verdict, and then each population's."""
        deviation, passes = Deviation(problem, policy, best), 0
        while True:
            heartbeat()
            verdicts = [
                Verdict(one.cost, *gains, max(one.energy, least_energy), best.trajectories)
                for one, gains in zip(found, deviation.sample(rng), strict=True)
            ]
            passes, bounds = passes + 1, [one.residual_bounds for one in verdicts]
            is_open = any(low < tolerance < high for low, high in bounds)
            if deviation.is_exact or passes >= (max(effort, PASSES) if is_open else effort):
                return verdicts

    if problem.box:
        assert curvature is not None
        (verdict,) = deviate(problem, ObservedResponse(problem, policy.gain, curvature))
        return replace(verdict, cost=None, caveats=[_BOX_CAVEAT, *caveats])
    linear = Linearisation.of(Riccati.of(problem), paths_of(problem, policy))
    best = (PlannerResponse if problem.planner else KnownResponse)(
        linear.riccati, policy, linear.backbone
    )
    verdicts = deviate(problem, best)
    if problem.planner:
        selfish = KnownResponse(
            replace(linear.riccati, problem=problem.selfish), policy, linear.backbone
        )
        verdicts = _of_planner(verdicts, deviate(problem.selfish, selfish), linear)
    verdict, *parts = (
        replace(one, mean_error=distance, is_affine=linear.is_affine)
        for one, distance in zip(verdicts, mean_errors(best, rng, effort), strict=True)
    )
    heartbeat()
    step_error = time_step_error(linear)
    return replace(
        verdict,
        time_step_error=step_error,
        caveats=[*_time_step_caveats(linear, step_error, tolerance), *caveats],
        populations={one.name: part for one, part in zip(problem.populations, parts, strict=True)},
    )


def _of_planner(own: list[Verdict], selfish: list[Verdict], linear: Linearisation) -> list[Verdict]:
    """The planner's verdicts, with a player's gains, and with what the gradient cannot see."""
    whole, *parts = (
        replace(
            one, defection=other.exploitability, without_common_noise=other.without_common_noise
        )
        for one, other in zip(own, selfish, strict=True)
    )
    if linear.share < 1 and (way := escape(linear.riccati, linear.sample)):
        gains = whole.exploitability._replace(value=max(whole.exploitability.value, way.gain))
        whole = replace(whole, exploitability=gains, saddle_gain=way.gain)
    return [whole, *parts]


def _time_step_caveats(linear: Linearisation, error: float | None, tolerance: float) -> list[str]:
    if error is None:
        return [
            "the gap to continuous time could not be estimated; compare a run with twice the steps"
        ]
    if error <= tolerance:
        return []
    gap = (
        f"about {error:.0%}"
        if 0.02 < error < 1
        else f"about {error:.2%}"
        if error < 1
        else "over 100%"
    )
    return [
        f"the time step is coarse: this game is {gap} from the one in continuous time; "
        f"time_steps: {steps_needed(linear, error, tolerance)} would bring that under the tolerance"
    ]
