"""The verdict on any feedback, from samples of fresh noise."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.evaluation.cost import outcomes
from mfg_tf.evaluation.distance import mean_errors
from mfg_tf.evaluation.exploitability import PASSES, Deviation
from mfg_tf.evaluation.figures import NEGLIGIBLE, Verdict
from mfg_tf.evaluation.peaks import has_several_peaks
from mfg_tf.evaluation.responses import (
    BestResponse,
    KnownResponse,
    ObservedResponse,
    PlannerResponse,
)
from mfg_tf.evaluation.time_step import linearised_step_error
from mfg_tf.game.problem import Problem
from mfg_tf.game.riccati import Riccati
from mfg_tf.game.walks import Policy, paths_of
from mfg_tf.solvers.linearisation import Linearisation
from mfg_tf.solvers.saddles import escape

_BOX_CAVEAT = (
    "cost is null: the box plays fixed actions with no common noise, so it cannot price a "
    "feedback; exploitability takes the probed gain as exact, and neither the distance to the "
    "equilibrium nor the time step's error is measured"
)
_PEAKS_CAVEAT = (
    "the terminal mean has several peaks, and under so little noise their odds are uncertain: "
    "a small error in the feedback moves them, and no figure here would show it"
)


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
    least_energy = NEGLIGIBLE * found[0].energy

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

    if problem.form.box:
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
        replace(one, mean_error=distance)
        for one, distance in zip(verdicts, mean_errors(best, rng, effort), strict=True)
    )
    heartbeat()
    step_error, coarseness = linearised_step_error(linear, tolerance)
    return replace(
        verdict,
        time_step_error=step_error,
        caveats=[*coarseness, *caveats],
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
