"""The verdict on a population that splits between basins under small noise.

The odds of each side are set on the ridge between the basins, which few paths visit. An error there
hardly shows in the usual estimate of the control's error, which was seen to be up to four times too
small. So in one or two dimensions the game is solved again on a grid, and the error and the odds
are measured against that. In any other game the run converges only if the odds are within the
tolerance for an error four times the estimate.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError, NumericalFailure
from mfg_tf.base.records import Estimate, Iteration
from mfg_tf.euler.best_response import spreads
from mfg_tf.euler.problem import Problem, control
from mfg_tf.euler.walks import Walk, draw_increments, walk
from mfg_tf.quadratic.terms import Policy
from mfg_tf.reference.grid import solve_problem
from mfg_tf.solutions.solution import Solution
from mfg_tf.verdict.figures import Verdict
from mfg_tf.verdict.judging import verdict_on
from mfg_tf.verdict.peaks import Valleys, has_gap

_ROWS = 2**21
"""The steps × paths on which the two feedbacks are compared. That gives the odds to about 1%."""
_WRONG_ODDS = (
    "the population splits, and {:.0%} of the paths end on the upper side, where the equilibrium "
    "sends {:.0%}; set accuracy to a smaller value"
)
_UNKNOWN_ODDS = (
    "the population splits, and under so little noise the odds are uncertain: {share:.0%} of the "
    "paths end on the upper side, and the equilibrium may send {low:.0%} to {high:.0%}; "
    "set accuracy to a smaller value"
)
_LOST_SPLIT = (
    "the population split at epsilon = {:g}, and nearly all of it now ends on one side. Under so "
    "little noise the other side may be as likely, and this game cannot be checked on a grid"
)
_SEVERAL_PEAKS = (
    "the terminal mean has several peaks: {share:.0%} of the paths end on the upper side"
)
_SEVERAL_PATHS = (
    "the population splits as the noise vanishes, so this path is one of several that a vanishing "
    "noise selects"
)


def verdict_on_run(
    solution: Solution,
    history: list[Iteration],
    seed: int,
    tolerance: float,
    effort: int = 1,
    heartbeat: Callable[[], None] = lambda: None,
) -> Verdict:
    """`verdict_on` the solution of a run, with the check of any split that its `history` shows."""
    verdict = verdict_on(solution, seed, tolerance, effort, heartbeat)
    return with_odds_checked(verdict, solution.stepped, history, tolerance)


def with_odds_checked(
    verdict: Verdict, solution: Solution, history: list[Iteration], tolerance: float
) -> Verdict:
    """A split may show in the verdict, or only in an earlier stage of a continuation."""
    ends = {record.epsilon: record for record in history if record.epsilon}
    levels = [level for level, record in ends.items() if has_gap(record.terminal_quantiles)]
    if not solution.problem.epsilon:
        is_one_of_several = bool(levels) and levels[-1] == min(ends)
        return verdict.adding({}, [_SEVERAL_PATHS]) if is_one_of_several else verdict
    if not (verdict.split or (levels and len(ends) > 1)):
        return verdict
    objections: list[str] = []
    if reference := _grid_policy(solution.problem):
        verdict, objections = _measured(verdict, solution, reference, tolerance)
    elif not verdict.split:
        objections = [_LOST_SPLIT.format(levels[-1])]
    elif (
        max(abs(verdict.split[end] - verdict.split["share"]) for end in ("low", "high")) > tolerance
    ):
        objections = [_UNKNOWN_ODDS.format(**verdict.split)]
    if verdict.split:
        verdict = verdict.adding({}, [_SEVERAL_PEAKS.format(**verdict.split)])
    return replace(verdict, objections=verdict.objections + objections)


def _grid_policy(problem: Problem) -> Policy | None:
    """The equilibrium, unless the grid solver does not take the game or doubts its own answer."""
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", UserWarning)
        try:
            found = solve_problem(problem)
        except (InputError, NumericalFailure):
            return None
    return None if doubts else Policy(found.gain, found.intercept)


def _measured(
    verdict: Verdict, solution: Solution, reference: Policy, tolerance: float
) -> tuple[Verdict, list[str]]:
    """With the control's error and the odds that both feedbacks show on the same noise."""
    problem, policies = solution.problem, (solution.policy, reference)
    count = max(_ROWS // problem.steps, 4096)
    increments = draw_increments(problem, np.random.default_rng(0), count)
    played, right = (walk(problem, policy, increments) for policy in policies)
    if verdict.control_gap is not None:
        square = max(
            _squared_error(problem, *policies, right),
            _squared_error(problem, *policies[::-1], played),
        )
        if square > verdict.control_gap.value:
            verdict = replace(verdict, control_gap=Estimate(square, verdict.control_gap.stderr))
    # Pooled, the ends show both basins even if each feedback has only one of them.
    split = Valleys().split(np.concatenate([played.means[-1], right.means[-1]]))
    if split is None:
        return replace(verdict, split=None), []
    share, right_share = (split.share_of(paths.means[-1]) for paths in (played, right))
    margin = 3 * np.sqrt(right_share * (1 - right_share) / count)
    low, high = np.clip([right_share - margin, right_share + margin], 0, 1).tolist()
    verdict = replace(verdict, split={"share": share, "low": low, "high": high})
    is_wrong = abs(share - right_share) > tolerance
    return verdict, [_WRONG_ODDS.format(share, right_share)] if is_wrong else []


def _squared_error(problem: Problem, policy: Policy, other: Policy, paths: Walk) -> float:
    """The square of the relative gap between two feedbacks, on the `paths` of the `other`."""
    means, covariances = paths.means[:-1], spreads(problem, other.gain)[:-1]
    intercepts = np.array([policy.intercept(step, points) for step, points in enumerate(means)])

    def mean_square(gain: Array, controls: Array) -> float:
        apart = np.sum(gain @ covariances * gain, axis=(1, 2))
        return float(problem.grid.widths @ (np.mean(np.sum(controls**2, -1), axis=1) + apart))

    gaps = control(policy.gain, means, intercepts) - paths.controls
    return mean_square(policy.gain - other.gain, gaps) / mean_square(other.gain, paths.controls)
