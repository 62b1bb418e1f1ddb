import numpy as np
import pytest

from mfg_tf.evaluation.finite import finite_population
from mfg_tf.evaluation.verdict import judge
from mfg_tf.game.model import Policy
from mfg_tf.reference import solve_grid
from tests.games import SHIFT, SLOPE, linear, linear_equilibrium, problem_of

STEPS, DT = 10, 0.1
GAME = linear(STEPS, terminal_cost={"state": 1, "mean_field": "cos(2 * m)"})


@pytest.fixture(scope="module")
def solution():
    return solve_grid(GAME)


def coverage(policy, truth):
    intervals = [
        judge(problem_of(GAME), policy, seed).exploitability.interval for seed in range(20)
    ]
    return sum(low <= truth <= high for low, high in intervals), np.ptp(intervals, axis=1).max()


def test_the_interval_covers_zero_at_the_equilibrium(solution):
    covered, width = coverage(Policy(solution.gain, solution.intercept), 0)
    assert covered >= 17
    assert width < 1e-3


def difference_of_costs(gain, intercept):
    """A player's cost less that of a best response, by dynamic programming over m on a grid.

    With the player's mean state x = m on the path, each value is ½ P x² + s(m) x + c(m).
    """
    m = np.linspace(-6, 6, 601)
    own = best = (1.0, np.cos(2 * m), np.cos(2 * m) ** 2 / 2)
    for k in reversed(range(STEPS)):
        ahead = m - DT * (gain[k] * m + (h := intercept(k, m[:, None])[:, 0]))
        kernel = np.exp(-((m - ahead[:, None]) ** 2) / (2 * DT))
        kernel /= kernel.sum(axis=1, keepdims=True)

        def back(value, feedback, kernel=kernel):
            P, s, c = value[0], kernel @ value[1], kernel @ value[2]
            eta, h = feedback or (P / (1 + DT * P), s / (1 + DT * P))
            keep = 1 - DT * eta
            # The noise's own cost is kept: ½ P (σ² + ε²) Δ, and the covariance of ε ξ with s.
            noise = P * DT + (kernel * (m - kernel @ m[:, None])) @ value[1]
            constant = DT * h**2 / 2 + P * (DT * h) ** 2 / 2 - DT * h * s + c + noise
            return DT * eta**2 + P * keep**2, DT * eta * h + keep * (s - P * DT * h), constant

        own, best = back(own, (gain[k], h)), back(best, None)
    return own[2][300], own[2][300] - best[2][300]


def test_the_interval_covers_the_exploitability_of_a_spoilt_feedback(solution):
    def spoilt(step, means):
        return solution.intercept(step, means) + 0.2 * np.sin(means) + 0.1

    policy = Policy(1.2 * solution.gain, spoilt)
    cost, truth = difference_of_costs(policy.gain.ravel(), spoilt)
    covered, width = coverage(policy, truth)
    assert covered >= 17
    assert width < truth / 2
    estimate = judge(problem_of(GAME), policy, 0).cost
    assert estimate.value == pytest.approx(cost, abs=4 * estimate.stderr)
    assert estimate.stderr < 0.003


def linear_policy():
    gain, a, b = linear_equilibrium(STEPS)
    return gain, Policy(gain[:, None, None], lambda k, means: a[k] * means + b[k])


def test_the_price_of_exploring_has_its_closed_form():
    gain, policy = linear_policy()
    price = np.sum(DT / 2 * gain**2 / (1 - DT * gain) * DT * np.arange(STEPS))
    estimate = judge(problem_of(linear()), policy, 0, effort=8).without_common_noise
    assert estimate.value == pytest.approx(price, abs=3 * estimate.stderr)
    assert estimate.stderr < price / 10


def test_with_no_common_noise_the_figures_are_exact():
    idle = Policy(np.zeros([STEPS, 1, 1]), lambda _, means: 0 * means)
    verdict = judge(problem_of(linear(sigma=0, epsilon=0, initial={"value": 1})), idle, 0)
    # Idle, a player pays ½ (1 + g(1))², and the best constant control would halve that.
    idle_cost = (1 + SLOPE + SHIFT) ** 2 / 2
    assert verdict.cost == pytest.approx((idle_cost, 0))
    assert verdict.exploitability == pytest.approx((idle_cost / 2, 0))


def test_a_finite_population_nears_the_mean_field_like_one_over_root_n():
    problem, (_, policy) = problem_of(linear()), linear_policy()
    few, many = (finite_population(problem, policy, players, 2000, 0) for players in (4, 400))
    assert few.distance / many.distance == pytest.approx(10, rel=0.1)
    assert many.cost.value == pytest.approx(
        judge(problem, policy, 0).cost.value, abs=4 * many.cost.stderr
    )
