"""The verdict on a run whose population splits between two basins under small common noise.

The odds of each side are decided on the ridge between the basins, which few paths visit. An error
there hardly shows in the usual estimate of the control's error, which was seen to be up to four
times too small. So a run that splits gets a further check.

In one or two dimensions the game is solved again on a grid of means. Both feedbacks are simulated
with common random numbers, and the control's error and the odds are measured against the grid's.
In any other game, the run converges only if the odds would be within the tolerance even for an
error four times the estimate. `mfg_tf.verdict.bimodality` finds the split and gives that bound.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError, NumericalFailure
from mfg_tf.base.records import Estimate, Iteration
from mfg_tf.euler.best_response import spreads
from mfg_tf.euler.problem import Problem, control
from mfg_tf.euler.walks import Walk, draw_increments, walk
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.quadratic.terms import Policy
from mfg_tf.reference.grid import solve_problem
from mfg_tf.verdict.bimodality import BimodalityTest, has_gap
from mfg_tf.verdict.figures import Verdict

_STEPS_TIMES_PATHS = 2**21
"""The size of the sample on which the two feedbacks are compared. More takes longer."""
_FEWEST_PATHS = 4096
"""So many paths give the odds to about 1%."""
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


def with_odds_checked(
    verdict: Verdict, solution: LinearFeedback, history: Sequence[Iteration], tolerance: float
) -> Verdict:
    """Adds the caveats and the objections that a split calls for.

    The split may show in the `verdict`, or only in the `history` of a continuation, at a higher
    level of noise. In that case training may have lost one of the two basins.
    """
    last_record_at_level = {record.epsilon: record for record in history if record.epsilon}
    split_levels = [
        level
        for level, record in last_record_at_level.items()
        if has_gap(record.terminal_quantiles)
    ]
    if not solution.problem.epsilon:
        # With no common noise there is one path, and no odds to check.
        if split_levels and split_levels[-1] == min(last_record_at_level):
            return verdict.adding({}, [_SEVERAL_PATHS])
        return verdict
    split_during_continuation = bool(split_levels) and len(last_record_at_level) > 1
    if not verdict.split and not split_during_continuation:
        return verdict
    objections: list[str] = []
    if reference := _grid_policy(solution.problem):
        verdict, objections = _compared_with_reference(verdict, solution, reference, tolerance)
    elif not verdict.split:
        objections = [_LOST_SPLIT.format(split_levels[-1])]
    else:
        share, low, high = verdict.split["share"], verdict.split["low"], verdict.split["high"]
        if max(abs(low - share), abs(high - share)) > tolerance:
            objections = [_UNKNOWN_ODDS.format(**verdict.split)]
    if verdict.split:
        verdict = verdict.adding({}, [_SEVERAL_PEAKS.format(**verdict.split)])
    return replace(verdict, objections=verdict.objections + objections)


def _grid_policy(problem: Problem) -> Policy | None:
    """Returns the grid solver's equilibrium, or None if it refuses, fails or warns."""
    with warnings.catch_warnings(record=True) as caught_warnings:
        warnings.simplefilter("always", UserWarning)
        try:
            equilibrium = solve_problem(problem)
        except (InputError, NumericalFailure):
            return None
    return None if caught_warnings else Policy(equilibrium.gain, equilibrium.intercept)


def _compared_with_reference(
    verdict: Verdict, solution: LinearFeedback, reference: Policy, tolerance: float
) -> tuple[Verdict, list[str]]:
    """Measures the control's error and the odds against a `reference`, on the same noise.

    It returns the verdict with those figures, and an objection if the odds are wrong.
    """
    problem, policy = solution.problem, solution.policy
    path_count = max(_STEPS_TIMES_PATHS // problem.steps, _FEWEST_PATHS)
    increments = draw_increments(problem, np.random.default_rng(0), path_count)
    paths = walk(problem, policy, increments)
    reference_paths = walk(problem, reference, increments)
    if verdict.control_gap is not None:
        # Either feedback may visit a basin that the other misses, so both sets of paths are used.
        squared_error = max(
            _squared_relative_error(problem, policy, reference, reference_paths),
            _squared_relative_error(problem, reference, policy, paths),
        )
        if squared_error > verdict.control_gap.value:
            control_gap = Estimate(squared_error, verdict.control_gap.stderr)
            verdict = replace(verdict, control_gap=control_gap)
    # The pooled terminal means show both basins, even if each feedback reaches only one.
    split = BimodalityTest().split(np.concatenate([paths.means[-1], reference_paths.means[-1]]))
    if split is None:
        return replace(verdict, split=None), []
    share = split.share_of(paths.means[-1])
    reference_share = split.share_of(reference_paths.means[-1])
    # The interval reaches three binomial standard errors to each side.
    margin = 3 * np.sqrt(reference_share * (1 - reference_share) / path_count)
    low, high = np.clip([reference_share - margin, reference_share + margin], 0, 1).tolist()
    verdict = replace(verdict, split={"share": share, "low": low, "high": high})
    if abs(share - reference_share) > tolerance:
        return verdict, [_WRONG_ODDS.format(share, reference_share)]
    return verdict, []


def _squared_relative_error(
    problem: Problem, policy: Policy, baseline: Policy, paths: Walk
) -> float:
    """Returns E Σ Δ |α − β|² / E Σ Δ |β|², where α follows `policy` and β follows `baseline`.

    The sums are over steps of length Δ, and the expectation is over a population that plays the
    baseline, whose means take the given `paths`.
    """
    means = paths.means[:-1]
    covariances = spreads(problem, baseline.gain)[:-1]
    intercepts = np.array([policy.intercept(step, points) for step, points in enumerate(means)])

    def mean_square(gain: Array, mean_controls: Array) -> float:
        """Adds the square of the mean control to the control's variance among the players."""
        variance = np.sum(gain @ covariances * gain, axis=(1, 2))
        square_of_mean = np.mean(np.sum(mean_controls**2, -1), axis=1)
        return float(problem.grid.widths @ (square_of_mean + variance))

    control_errors = control(policy.gain, means, intercepts) - paths.controls
    squared_error = mean_square(policy.gain - baseline.gain, control_errors)
    return squared_error / mean_square(baseline.gain, paths.controls)
