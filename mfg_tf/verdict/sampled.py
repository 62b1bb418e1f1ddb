"""The verdict on any feedback, from samples of fresh noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.euler.best_response import Riccati
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.tails import Tails
from mfg_tf.euler.walks import paths_of
from mfg_tf.newton.linearisation import Linearisation
from mfg_tf.newton.saddles import escape
from mfg_tf.quadratic.terms import Policy
from mfg_tf.verdict.between_steps import BetweenSteps
from mfg_tf.verdict.cost import Outcome, outcomes
from mfg_tf.verdict.distance import mean_errors
from mfg_tf.verdict.exploitability import BOX_CHECKS, PASSES, Deviation, Gains
from mfg_tf.verdict.figures import NEGLIGIBLE, Verdict, root_of
from mfg_tf.verdict.peaks import Valleys
from mfg_tf.verdict.responses import BestResponse, KnownResponse, ObservedResponse, response_to
from mfg_tf.verdict.roots import OuterPaths, Screening
from mfg_tf.verdict.time_step import linearised_step_error, with_missed

StepError = Callable[[Linearisation, float], tuple[float | None, list[str]]]
"""The gap to continuous time, with caveats if it is over a tolerance."""
_BOX_CAVEAT = (
    "cost is null: the box plays fixed actions with no common noise, so it cannot price a "
    "feedback; exploitability takes the probed gain as exact, and neither the distance to the "
    "equilibrium nor the time step's error is measured"
)


@dataclass(frozen=True)
class _Passes:
    """Draws roots until the figures are clear enough, or it has made the most passes."""

    policy: Policy
    outcomes: list[Outcome]
    rng: np.random.Generator
    tolerance: float
    effort: int
    heartbeat: Callable[[], None]
    resolution: float = 0.005
    deepest: int = 16

    def __call__(
        self, best: BestResponse, screening: Screening, trunks: OuterPaths, most: int = PASSES
    ) -> list[Verdict]:
        """The game's verdict, and then each population's. The first pass is on these `trunks`."""
        problem, least_energy = best.problem, NEGLIGIBLE * self.outcomes[0].energy
        deviation, passes = Deviation(problem, self.policy, best), 0
        while True:
            self.heartbeat()
            gains, passes = deviation.sample(trunks, self.rng, screening), passes + 1
            verdicts = [
                Verdict(one.cost, *found, max(one.energy, least_energy), best.trajectories)
                for one, found in zip(self.outcomes, gains, strict=True)
            ]
            is_open = any(low < self.tolerance < high for low, high in (x.bounds for x in verdicts))
            is_vague = screening.depth < self.deepest and _is_vague(gains, self.resolution)
            wanted = max(self.effort, most if is_open or is_vague else 1)
            if deviation.is_exact or passes >= wanted:
                return verdicts
            screening = screening.deeper() if is_vague else screening
            trunks = screening.trunks(problem, self.policy, best, self.rng)


def judge(
    problem: Problem,
    policy: Policy,
    seed: int,
    *,
    tolerance: float = math.inf,
    effort: int = 1,
    curvature: Array | None = None,
    step_error: StepError = linearised_step_error,
    heartbeat: Callable[[], None] = lambda: None,
) -> Verdict:
    """Judges `policy` on samples of `effort` times the usual size.

    More are drawn, up to a limit, while the control error's interval is wide or holds `tolerance`.
    A black box needs the `curvature` that its probe measured.
    """
    rng = np.random.default_rng([seed, effort])
    found = outcomes(problem, policy, rng, effort)
    sampled = _Passes(policy, found, rng, tolerance, effort, heartbeat)
    if problem.form.box:
        assert curvature is not None
        box, screening = ObservedResponse(problem, policy.gain, curvature), Screening(Tails(1.0))
        trunks = screening.trunks(problem, policy, box, rng)
        objections = box.box.doubts(trunks.paths.means[:, :BOX_CHECKS], tolerance)
        (verdict,) = sampled(box, screening, trunks)
        verdict = replace(verdict, cost=None, caveats=[_BOX_CAVEAT], objections=objections)
        return _with_split(verdict, problem, found[0])
    linear = Linearisation.of(Riccati.of(problem), paths_of(problem, policy))
    best, screening = response_to(linear, policy), Screening(linear.tails)
    trunks = screening.trunks(problem, policy, best, rng, effort)
    verdicts = sampled(best, screening, trunks)
    if problem.planner:
        riccati = replace(linear.riccati, problem=problem.selfish)
        own = KnownResponse(riccati, policy, linear.backbone)
        selfish = sampled(own, screening, trunks._replace(steps=None), most=1)
        verdicts = _of_planner(verdicts, selfish, linear)
    verdict, *parts = (
        replace(one, mean_error=distance)
        for one, distance in zip(verdicts, mean_errors(best, trunks), strict=True)
    )
    heartbeat()
    gap, caveats = step_error(linear, tolerance)
    gap, caveats = with_missed(gap, caveats, BetweenSteps(problem, linear.sample), tolerance)
    populations = {one.name: part for one, part in zip(problem.populations, parts, strict=True)}
    verdict = replace(verdict, time_step_error=gap, caveats=caveats, populations=populations)
    return _with_split(verdict, problem, found[0])


def _with_split(verdict: Verdict, problem: Problem, outcome: Outcome) -> Verdict:
    if problem.window or (found := Valleys().split(outcome.ends)) is None:
        return verdict
    low, high = found.bounds(problem, verdict.bounds[1])
    return replace(verdict, split={"share": found.share, "low": low, "high": high})


def control_error(
    linear: Linearisation, policy: Policy, rng: np.random.Generator, resolution: float = 0.015
) -> float:
    """That figure alone, more roughly: the largest for the game or any population."""
    problem, best = linear.riccati.problem, response_to(linear, policy)
    screening = Screening(linear.tails, Screening.roots // 2, 2, Screening.rows // 2, 2**19)
    deviation, trunks = (
        Deviation(problem, policy, best),
        screening.trunks(problem, policy, best, rng),
    )
    gains = deviation.sample(trunks, rng, screening)
    if _is_vague(gains, resolution):
        gains = deviation.sample(trunks, rng, screening.deeper())
    return float(np.max([root_of(one.control_gap) for one in gains if one.control_gap]))


def _is_vague(gains: list[Gains], resolution: float) -> bool:
    """Whether the control's error is known neither to a quarter, nor to the `resolution`."""
    gaps = (one.control_gap for one in gains)
    return any(gap.stderr > max(gap.value / 2, resolution**2) for gap in gaps if gap)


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
