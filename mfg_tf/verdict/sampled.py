"""The verdict on any feedback on a time grid, by Monte Carlo simulation on fresh noise.

The cost is simulated once. The exploitability and the control's error come from nested Monte Carlo,
to which more passes are added while a confidence interval is wide or contains the tolerance. The
verdict then gains the error of the mean, the error of the time step, and a test of whether the
population splits in two.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.euler.best_response import Riccati
from mfg_tf.euler.importance_sampling import TailSampler
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.walks import paths_of
from mfg_tf.newton.linearisation import Linearisation
from mfg_tf.newton.saddles import escape_saddle
from mfg_tf.quadratic.terms import Policy
from mfg_tf.verdict.best_responses import (
    BestResponse,
    BlackBoxResponse,
    PlayerResponse,
    response_to,
)
from mfg_tf.verdict.bimodality import BimodalityTest
from mfg_tf.verdict.exploitability import (
    BLACK_BOX_CHECK_PATHS,
    MAX_PASSES,
    NestedEstimates,
    NestedMonteCarlo,
)
from mfg_tf.verdict.figures import NEGLIGIBLE_ENERGY, Verdict, root_of_estimate
from mfg_tf.verdict.mean_error import mean_errors
from mfg_tf.verdict.outer_paths import OuterPaths, OuterSampler
from mfg_tf.verdict.sampled_cost import CostSample, sample_costs
from mfg_tf.verdict.time_step import add_unresolved_error, linearised_step_error
from mfg_tf.verdict.time_step_scan import TimeStepScan

StepError = Callable[[Linearisation, float], tuple[float | None, list[str]]]
"""Maps a linearised game and a tolerance to the error of its time step, and caveats about it."""
_BLACK_BOX_CAVEAT = (
    "cost is null: the box plays fixed actions with no common noise, so it cannot price a "
    "feedback; exploitability takes the probed gain as exact, and neither the distance to the "
    "equilibrium nor the time step's error is measured"
)


@dataclass(frozen=True)
class _SequentialSampling:
    """Repeats passes of nested Monte Carlo until the figures are precise enough to decide."""

    policy: Policy
    costs: list[CostSample]
    rng: np.random.Generator
    tolerance: float
    effort: int
    """The fewest passes that are made, unless the first is exact."""
    heartbeat: Callable[[], None]
    resolution: float = 0.005
    """A control error smaller than this is not worth more passes to measure precisely."""
    max_inner_factor: int = 16
    """Inner paths are multiplied up to this factor. Each increase halves the branch points."""

    def __call__(
        self,
        response: BestResponse,
        sampler: OuterSampler,
        outer: OuterPaths,
        max_passes: int = MAX_PASSES,
    ) -> list[Verdict]:
        """The game's verdict, and then each population's. The first pass uses the `outer` paths."""
        problem = response.problem
        least_energy = NEGLIGIBLE_ENERGY * self.costs[0].energy
        estimator = NestedMonteCarlo(problem, self.policy, response)
        passes = 0
        while True:
            self.heartbeat()
            estimates = estimator.sample(outer, self.rng, sampler)
            passes += 1
            verdicts = [
                Verdict(
                    sample.cost, *nested, max(sample.energy, least_energy), response.trajectories
                )
                for sample, nested in zip(self.costs, estimates, strict=True)
            ]
            intervals = (verdict.bounds for verdict in verdicts)
            is_undecided = any(low < self.tolerance < high for low, high in intervals)
            can_deepen = sampler.inner_factor < self.max_inner_factor
            should_deepen = can_deepen and _is_imprecise(estimates, self.resolution)
            wanted_passes = max(self.effort, max_passes if is_undecided or should_deepen else 1)
            if estimator.is_exact or passes >= wanted_passes:
                return verdicts
            if should_deepen:
                sampler = sampler.deeper()
            outer = sampler.draw_paths(problem, self.policy, response, self.rng)


def judge_by_sampling(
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
    """Judges `policy` by Monte Carlo, on samples of `effort` times the usual size.

    More are drawn, up to a limit, while the control error's interval is wide or contains the
    `tolerance`. A black box needs the `curvature` that its probe measured. The `heartbeat` is
    called between the slow stages.
    """
    rng = np.random.default_rng([seed, effort])
    costs = sample_costs(problem, policy, rng, effort)
    sample_verdicts = _SequentialSampling(policy, costs, rng, tolerance, effort, heartbeat)
    if problem.form.box:
        assert curvature is not None
        observed = BlackBoxResponse(problem, policy.gain, curvature)
        sampler = OuterSampler(TailSampler(1.0))
        outer = sampler.draw_paths(problem, policy, observed, rng)
        objections = observed.box.doubts(outer.paths.means[:, :BLACK_BOX_CHECK_PATHS], tolerance)
        (verdict,) = sample_verdicts(observed, sampler, outer)
        verdict = replace(verdict, cost=None, caveats=[_BLACK_BOX_CAVEAT], objections=objections)
        return _with_split(verdict, problem, costs[0].terminal_means)
    linear = Linearisation.of(Riccati.of(problem), paths_of(problem, policy))
    response = response_to(linear, policy)
    sampler = OuterSampler(linear.tails)
    outer = sampler.draw_paths(problem, policy, response, rng, effort)
    verdicts = sample_verdicts(response, sampler, outer)
    if not problem.objective.is_best_response_fixed_point:
        riccati = replace(linear.riccati, problem=problem.selfish)
        defector = PlayerResponse(riccati, policy, linear.backbone)
        # The planner's Newton steps say nothing of where a selfish player gains.
        selfish = sample_verdicts(
            defector, sampler, outer._replace(newton_steps=None), max_passes=1
        )
        verdicts = _planner_verdicts(verdicts, selfish, linear)
    verdict, *parts = (
        replace(part, mean_error=error)
        for part, error in zip(verdicts, mean_errors(response, outer), strict=True)
    )
    heartbeat()
    error, caveats = step_error(linear, tolerance)
    scan = TimeStepScan(problem, linear.sample)
    error, caveats = add_unresolved_error(error, caveats, scan, tolerance)
    names = [population.name for population in problem.populations]
    populations = dict(zip(names, parts, strict=True))
    verdict = replace(verdict, time_step_error=error, caveats=caveats, populations=populations)
    return _with_split(verdict, problem, costs[0].terminal_means)


def _with_split(verdict: Verdict, problem: Problem, terminal_means: Array) -> Verdict:
    """Records the share of paths on the upper side, if the terminal mean's law is bimodal."""
    if not problem.ending.has_final_mean:
        return verdict
    split = BimodalityTest().split(terminal_means)
    if split is None:
        return verdict
    low, high = split.bounds(problem, verdict.bounds[1])
    return replace(verdict, split={"share": split.share, "low": low, "high": high})


def control_error(
    linear: Linearisation, policy: Policy, rng: np.random.Generator, resolution: float = 0.015
) -> float:
    """A quick estimate of the control's relative error: the largest of the game or any population.

    It makes one pass on few paths, and a second if the first is not precise to the `resolution`.
    """
    problem = linear.riccati.problem
    response = response_to(linear, policy)
    sampler = OuterSampler(
        linear.tails,
        n_branch_points=OuterSampler.n_branch_points // 2,
        inner_factor=2,
        outer_size=OuterSampler.outer_size // 2,
        max_entries=2**19,
    )
    estimator = NestedMonteCarlo(problem, policy, response)
    outer = sampler.draw_paths(problem, policy, response, rng)
    estimates = estimator.sample(outer, rng, sampler)
    if _is_imprecise(estimates, resolution):
        estimates = estimator.sample(outer, rng, sampler.deeper())
    errors = [root_of_estimate(block.control_gap) for block in estimates if block.control_gap]
    return float(np.max(errors))


def _is_imprecise(estimates: list[NestedEstimates], resolution: float) -> bool:
    """Whether some control error is known neither to a quarter of itself nor to `resolution`."""
    squares = (block.control_gap for block in estimates)
    return any(square.stderr > max(square.value / 2, resolution**2) for square in squares if square)


def _planner_verdicts(
    planner: list[Verdict], selfish: list[Verdict], linear: Linearisation
) -> list[Verdict]:
    """Adds to the planner's verdicts what a selfish player gains, and a second-order check.

    The gradient also vanishes at a saddle point. So if the linearisation could not keep the
    couplings at full strength, a direction of negative curvature is sought.
    """
    game, *parts = (
        replace(
            verdict,
            defection=player.exploitability,
            without_common_noise=player.without_common_noise,
        )
        for verdict, player in zip(planner, selfish, strict=True)
    )
    descent = escape_saddle(linear.riccati, linear.sample) if linear.share < 1 else None
    if descent:
        gain = max(game.exploitability.value, descent.gain)
        game = replace(
            game, exploitability=game.exploitability._replace(value=gain), saddle_gain=descent.gain
        )
    return [game, *parts]
