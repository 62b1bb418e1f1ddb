import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import mfg_tf
from mfg_tf.euler.walks import draw_increments, walk
from mfg_tf.quadratic.terms import Policy
from mfg_tf.reference import solve_grid
from mfg_tf.verdict.sampled import judge_by_sampling
from mfg_tf.verdict.sampled_cost import finite_population
from tests.support.games import SHIFT, SLOPE, linear, linear_equilibrium, problem_of

STEPS, DT = 10, 0.1
GAME = linear(STEPS, terminal_cost={"state": 1, "mean_field": "cos(2 * m)"})


@pytest.fixture(scope="module")
def solution():
    return solve_grid(GAME)


def coverage(policy, truth):
    intervals = [
        judge_by_sampling(problem_of(GAME), policy, seed).exploitability.interval
        for seed in range(20)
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


@pytest.mark.slow
def test_the_interval_covers_the_exploitability_of_a_spoilt_feedback(solution):
    def spoilt(step, means):
        return solution.intercept(step, means) + 0.2 * np.sin(means) + 0.1

    policy = Policy(1.2 * solution.gain, spoilt)
    cost, truth = difference_of_costs(policy.gain.ravel(), spoilt)
    covered, width = coverage(policy, truth)
    assert covered >= 17
    assert width < truth / 2
    estimate = judge_by_sampling(problem_of(GAME), policy, 0).cost
    assert estimate.value == pytest.approx(cost, abs=4 * estimate.stderr)
    assert estimate.stderr < 0.003


def linear_policy():
    gain, a, b = linear_equilibrium(STEPS)
    return gain, Policy(gain[:, None, None], lambda k, means: a[k] * means + b[k])


def test_the_price_of_exploring_has_its_closed_form():
    gain, policy = linear_policy()
    price = np.sum(DT / 2 * gain**2 / (1 - DT * gain) * DT * np.arange(STEPS))
    estimate = judge_by_sampling(problem_of(linear()), policy, 0, effort=8).without_common_noise
    assert estimate.value == pytest.approx(price, abs=3 * estimate.stderr)
    assert estimate.stderr < price / 10


def test_with_no_common_noise_the_figures_are_exact():
    idle = Policy(np.zeros([STEPS, 1, 1]), lambda _, means: 0 * means)
    verdict = judge_by_sampling(
        problem_of(linear(sigma=0, epsilon=0, initial={"value": 1})), idle, 0
    )
    # Idle, a player pays ½ (1 + g(1))², and the best constant control would halve that.
    idle_cost = (1 + SLOPE + SHIFT) ** 2 / 2
    assert verdict.cost == pytest.approx((idle_cost, 0))
    assert verdict.exploitability == pytest.approx((idle_cost / 2, 0))


def test_a_finite_population_nears_the_mean_field_like_one_over_root_n():
    problem, (_, policy) = problem_of(linear()), linear_policy()
    few, many = (finite_population(problem, policy, players, 2000, 0) for players in (4, 400))
    assert few.distance / many.distance == pytest.approx(10, rel=0.1)
    assert many.cost.value == pytest.approx(
        judge_by_sampling(problem, policy, 0).cost.value, abs=4 * many.cost.stderr
    )


def rms_distance(game, policy, exact):
    """`mean_error` by its definition, from the two feedbacks on the same noise."""
    problem = problem_of(game)
    increments = draw_increments(problem, np.random.default_rng(0), 4000)
    means, true = (
        walk(problem, feedback, increments).means[..., 0] for feedback in (policy, exact)
    )
    size = max(np.ptp(true.mean(axis=1)), true.std(axis=1).max())
    return np.sqrt(np.mean((means - true) ** 2, axis=1)).max() / size


@pytest.mark.parametrize(
    "fault",
    [lambda m: 0 * m, lambda m: 0.1 + 0 * m, lambda m: 0.3 * m, lambda m: 0.3 * (m**2 - 0.3)],
    ids=["none", "offset", "slope", "curvature"],
)
def test_the_mean_error_is_the_distance_to_the_equilibrium(solution, fault):
    exact = Policy(solution.gain, solution.intercept)
    policy = exact._replace(intercept=lambda k, means: exact.intercept(k, means) + fault(means))
    found = judge_by_sampling(problem_of(GAME), policy, 0).mean_error
    # In a nonlinear game it is one Newton step, so it is right only to first order.
    assert found == pytest.approx(rms_distance(GAME, policy, exact), rel=0.25, abs=0.005)


@pytest.mark.slow
def test_a_crawling_mean_has_a_small_residual_and_is_not_converged():
    exact = mfg_tf.solve("benchmarks/slow_mean").simulate(1).means
    crawled = mfg_tf.solve("benchmarks/slow_mean", overrides={"algorithm": 4, "iterations": 500})
    summary, distance = (
        crawled.summary,
        np.abs(crawled.simulate(1).means - exact).max() / np.ptp(exact),
    )
    assert summary["residual_upper"] < 0.05 < 0.3 < distance
    assert summary["mean_error"] == pytest.approx(distance, rel=1e-6)
    assert summary["status"] == "not_converged"
    assert "set method to newton" in summary["advice"][-1]
    assert "degree" not in " ".join(summary["advice"])


def gap_to_continuous_time(equilibrium, a, e, c, sigma, variance):
    """Systemic risk with q = 1, where α = −(η + 1)(x − m) and only the spread costs anything."""
    eta = solve_ivp(
        lambda _, y: 2 * (a + 1) * y + y**2 - (e - 1), (1, 0), [c], dense_output=True, rtol=1e-10
    ).sol
    forward = solve_ivp(
        lambda t, y: [sigma**2 - 2 * (a + 1 + eta(t)[0]) * y[0], sigma**2 * eta(t)[0] / 2],
        (0, 1), [variance, eta(0)[0] * variance / 2], dense_output=True, rtol=1e-10,
    ).sol  # fmt: skip
    times = np.arange(len(equilibrium.gain)) / len(equilibrium.gain)
    gain, spread = eta(times)[0] + 1, forward(times)[0]
    control_gap = np.sqrt(spread @ (equilibrium.gain.ravel() - gain) ** 2 / (spread @ gain**2))
    return max(control_gap, abs(equilibrium.summary["cost"] / forward(1)[1] - 1))


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("systemic_risk", (1, 1.5, 1, 0.2 * 0.96**0.5, 1 / 12)),
        ("benchmarks/systemic_risk_stiff", (2, 10, 0.1, 0.91**0.5, 4)),
    ],
)
def test_the_time_step_error_is_the_gap_to_continuous_time(name, parameters):
    equilibrium = mfg_tf.solve(name)
    gap = gap_to_continuous_time(equilibrium, *parameters)
    assert equilibrium.summary["time_step_error"] == pytest.approx(gap, rel=0.1)
    assert equilibrium.summary["caveats"] == []


def test_a_coarse_step_draws_a_caveat_with_steps_that_would_do():
    game = linear(5, horizon=10, epsilon=0.5, drift={"state": -5})
    (caveat,) = mfg_tf.solve(game).summary["caveats"]
    steps = int(re.search(r"time_steps: (\d+)", caveat)[1])
    assert 0.02 < mfg_tf.solve(game | {"time_steps": steps}).summary["time_step_error"] < 0.05
