"""A population that splits between two basins under small noise."""

from dataclasses import replace

import numpy as np
import pytest

import mfg_tf
from mfg_tf.base.records import quantiles
from mfg_tf.config.reading import read_config
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.methods import splits
from mfg_tf.methods.learnt import LearntMethod
from mfg_tf.methods.linear_solution import LinearSolution
from mfg_tf.methods.protocol import Judging
from mfg_tf.methods.splits import with_odds_checked
from mfg_tf.quadratic.terms import Policy
from mfg_tf.reference import solve_grid
from mfg_tf.verdict.sampled import judge_by_sampling
from tests.support.games import linear, problem_of

TWO_PEAKS = read_config("benchmarks/two_peaks", {"time_steps": 40})


@pytest.fixture(scope="module")
def exact():
    return solve_grid(TWO_PEAKS)


def verdict_on_run(feedback, history, seed, tolerance):
    return LearntMethod().judge(LinearSolution(feedback), Judging(seed, tolerance, 1, history))


def with_ridge_moved(exact, shift):
    policy = Policy(exact.gain, lambda step, means: exact.intercept(step, means - shift))
    return LinearFeedback(problem_of(TWO_PEAKS), policy, {})


def share_in_continuous_time():
    """The terminal mean has the density exp(−(y² + G(y)) / ε²), where G′ is the coupling."""
    y = np.linspace(-2, 2, 40001)
    density = np.exp(-(y**2 + 0.02 * y - np.log(np.cosh(8 * y)) / 8) / 0.15**2)
    return density[y > 0].sum() / density.sum()


def test_the_right_odds_pass(exact):
    verdict = verdict_on_run(with_ridge_moved(exact, 0), [], 0, 0.05)
    assert not verdict.objections
    assert verdict.split["low"] <= verdict.split["share"] <= verdict.split["high"]
    assert verdict.split["share"] == pytest.approx(share_in_continuous_time(), abs=0.03)


@pytest.mark.parametrize("shift", [-0.02, 0.03, 0.3])
def test_wrong_odds_fail_and_the_controls_error_is_the_true_one(exact, shift):
    """With the largest shift no path ends on the upper side, so only the history shows a split."""
    solution = with_ridge_moved(exact, shift)
    verdict = verdict_on_run(solution, stages((0.3, 0.3), (0.15, 0)), 0, 0.05)
    assert "where the equilibrium sends" in verdict.objections[0]
    assert abs(verdict.split["share"] - share_in_continuous_time()) > 0.05
    means = list(enumerate(exact.sample_means(4000, seed=1)[:-1]))
    right = np.array([exact.gain[k, 0] * m + exact.intercept(k, m) for k, m in means])
    gaps = np.array([solution.policy.intercept(k, m) - exact.intercept(k, m) for k, m in means])
    assert verdict.control_error > 0.9 * np.linalg.norm(gaps) / np.linalg.norm(right)


def test_with_no_grid_to_check_them_uncertain_odds_fail(exact, monkeypatch):
    monkeypatch.setattr(splits, "_grid_policy", lambda _: None)
    right_share = np.mean(exact.sample_means(20000)[-1] > 0)
    for shift in (0.005, -0.02):
        verdict = verdict_on_run(with_ridge_moved(exact, shift), [], 0, 0.05)
        assert "odds are uncertain" in verdict.objections[0]
        assert verdict.split["low"] < right_share < verdict.split["high"]
    lost = verdict_on_run(with_ridge_moved(exact, 0.3), stages((0.3, 0.3), (0.15, 0)), 0, 0.05)
    assert "split at epsilon = 0.3," in lost.objections[0]


def stages(*levels_and_shares):
    """A history in which, at each level of noise, a share of the paths ends far above the rest."""
    (record,), rng = mfg_tf.solve(linear()).history, np.random.default_rng(0)
    ends, odds = rng.standard_normal(200), rng.random(200)
    return [
        replace(record, epsilon=level, terminal_quantiles=quantiles(ends + 30 * (odds < share)))
        for level, share in levels_and_shares
    ]


@pytest.mark.parametrize(
    ("epsilon", "history", "caveat"),
    [
        (0, [(0.3, 0), (0.1, 0.3), (0, 0)], "one of several"),
        (0, [(0.3, 0.3), (0.1, 0), (0, 0)], None),
        (1, [(3, 0), (1, 0)], None),
        (1, [(3, 0.3), (1, 0)], None),
    ],
)
def test_a_split_in_an_earlier_stage_does_not_fail_a_right_answer(epsilon, history, caveat):
    solution = mfg_tf.solve(linear(epsilon=epsilon))._solution.linear
    judged = judge_by_sampling(solution.problem, solution.policy, 0, tolerance=0.5)
    verdict = with_odds_checked(judged, solution, stages(*history), 0.05)
    assert not verdict.objections and verdict.split is None
    assert [caveat in text for text in verdict.caveats] == ([True] if caveat else [])
