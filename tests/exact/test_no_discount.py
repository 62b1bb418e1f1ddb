"""Affine games with an infinite horizon and no discount, against SciPy and closed forms."""

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are, solve_discrete_are

import mfg_tf
from mfg_tf.exact.law_selection import law_of
from mfg_tf.feedbacks.exact import exact_solution
from mfg_tf.verdict.judging import verdict_on
from mfg_tf.views.text import closing_lines
from tests.support.games import converged, infinite_game

A, B = np.eye(2, k=1), np.array([[0.0], [1.0]])


def undiscounted(dynamics, cost, **game):
    game = {"discount": 0, "initial": {"x": 1}, "dynamics": dynamics} | game
    return converged(infinite_game(running_cost=cost, **game))


def flock(cost="(x - E[x])^2 + u^2", dx="u * dt + dB", **game):
    return undiscounted({"dx": dx}, cost, private_noises=["B"], initial={"x": 2}, **game)


@pytest.mark.parametrize("players", ["infinite", 1])
def test_a_double_integrator_has_no_average_cost_and_scipys_total(players):
    dynamics = {"dx": "v * dt", "dv": "u * dt"}
    found = undiscounted(dynamics, "x^2 + v^2 + u^2", states=["x", "v"], players=players)
    P = solve_continuous_are(A, B, np.eye(2), np.eye(1))
    np.testing.assert_allclose(found.policy()[["x", "v"]], [[-1, -(3**0.5)]])
    assert found.summary["cost"] == 0
    assert found.summary["total_cost"] == pytest.approx(P[0, 0], rel=1e-9)


def test_a_double_integrator_in_discrete_time():
    dynamics = {"x'": "x + 0.1 * v", "v'": "v + 0.1 * u"}
    found = undiscounted(dynamics, "x^2 + v^2 + u^2", states=["x", "v"])
    P = solve_discrete_are(np.eye(2) + 0.1 * A, 0.1 * B, np.eye(2), np.eye(1))
    np.testing.assert_allclose(found.policy()[["x", "v"]], [[-0.917042, -1.68205]], rtol=3e-6)
    assert found.summary["cost"] == 0
    assert found.summary["total_cost"] == pytest.approx(P[0, 0], rel=1e-9)


def test_the_total_reward_is_in_the_closing_lines_and_the_report(tmp_path):
    """The value is −(x − 3)²."""
    game = {"discount": 0, "initial": {"x": 1}, "dynamics": {"dx": "u * dt"}}
    summary = mfg_tf.solve(
        infinite_game(**game, running_reward="-u^2 - (x - 3)^2"), tmp_path
    ).summary
    assert (str(summary["reward"]), summary["total_reward"]) == ("0.0", pytest.approx(-4))
    lines = [" ".join(line.split()) for line in closing_lines(summary)]
    assert {"reward 0, as a long-run average", "total reward -4 (exact)"} <= set(lines)
    assert "<th>total reward</th><td>-4 (exact)" in (tmp_path / "report.html").read_text()


def test_a_small_noise_leaves_an_average_cost_and_no_total():
    summary = undiscounted({"dx": "u * dt + 1e-5 * dB"}, "u^2 + x^2", private_noises=["B"]).summary
    assert summary["cost"] == pytest.approx(1e-10, rel=1e-9, abs=0)
    assert "total_cost" not in summary


@pytest.mark.parametrize(
    "game",
    [
        {},
        {"objective": "social"},
        {"dx": "(u + 1) * dt + dB"},
        {"dx": "u * dt + dB + dW", "common_noises": ["W"]},
    ],
    ids=["still", "planned", "drifting", "random walk"],
)
def test_a_flock_whose_mean_nothing_pulls_back(game):
    found = flock(**game)
    np.testing.assert_allclose(found.policy(), [[-1, 1, 0]], atol=1e-9)
    assert found.summary["cost"] == pytest.approx(1, rel=1e-8)
    assert found.steady_state().at["x", "spread"] == pytest.approx(0.5**0.5)
    value = np.array([[2, -2, 0], [-2, 2, 0], [0, 0, 0]])
    np.testing.assert_allclose(found.value_function(), value, atol=1e-7)


@pytest.mark.parametrize("weight", [1e-8, 1e8])
def test_a_flock_of_three_in_any_unit_of_time(weight):
    """The value p (x − m)² solves (1 − 1/N²) p² = weight, and the gain is (1 − 1/N) p / weight."""
    found, p = flock(f"(x - E[x])^2 + {weight} * u^2", players=3), (weight * 9 / 8) ** 0.5
    gain = 2 / 3 * p / weight
    np.testing.assert_allclose(found.policy(), [[-gain, gain, 0]], rtol=1e-7, atol=1e-9 * gain)
    assert found.summary["cost"] == pytest.approx(2 / 3 * p, rel=1e-7)


def test_the_verdict_sees_a_wrong_gain_in_a_flock():
    law = flock()._solution.linear.law
    gain = law.clock.tabulate(lambda at: 1.2 * law.feedback.gain(at), law.feedback)
    verdict = verdict_on(
        exact_solution(law.form, law_of(law.game, law.feedback._replace(gain=gain))), 0
    )
    assert verdict.control_error == pytest.approx(0.2 / 1.2, rel=0.01)
    assert verdict.cost.value == pytest.approx((1 + 1.2**2) / (2 * 1.2))


@pytest.mark.parametrize(
    ("factors", "policy", "cost"),
    [
        ({"dz": "dW"}, [-1, 0, 1, 0], 1),
        ({"dz": "0.5 * dt"}, [-1, 0, 1, 0.5], 0.25),
        ({"dz": "-s * dt", "ds": "z * dt"}, [-1, 0, 0.5, -0.5, 0], 0.25),
    ],
    ids=["random walk", "trend", "cycle"],
)
def test_tracking_a_factor_that_never_settles(factors, policy, cost):
    game = {"factors": [name[1:] for name in factors], "initial": {"z": 1}}
    game |= {"common_noises": ["W"]} if factors["dz"] == "dW" else {}
    found = undiscounted({"dx": "u * dt"} | factors, "(x - z)^2 + u^2", **game)
    np.testing.assert_allclose(found.policy(), [policy], atol=1e-7)
    assert found.summary["cost"] == pytest.approx(cost, rel=1e-5)


def test_seasons_that_alternate():
    """The state swings between 0.4 and 0.6, so each period costs 0.4² + 0.2²."""
    regimes = {
        "names": ["summer", "winter"],
        "probabilities": [[0, 1], [1, 0]],
        "parameters": {"g": [0, 1]},
    }
    found, gain = (
        undiscounted({"x'": "x + u"}, "(x - g)^2 + u^2", regimes=regimes),
        (5**0.5 - 1) / 2,
    )
    np.testing.assert_allclose(found.policy(), [[-gain, 0, 0.2 + 0.4 * gain]], atol=1e-9)
    assert found.summary["cost"] == pytest.approx(0.2, rel=1e-8)


def test_an_average_cost_that_is_infinite_has_not_converged():
    game = {"states": ["x", "y"], "private_noises": ["B"], "running_cost": "u^2 + x^2 + y^2"}
    summary = mfg_tf.solve(
        infinite_game(discount=0, dynamics={"dx": "u * dt", "dy": "dB"}, **game)
    ).summary
    assert (summary["status"], summary["cost"]) == ("not_converged", np.inf)
    assert "the cost is not finite" in summary["advice"][0]


def test_there_is_no_relative_value_if_the_average_cost_depends_on_the_start():
    found = flock("(x - E[x])^2 + u^2 + E[x]^2")
    assert found.summary["cost"] == pytest.approx(1 + 2**2)
    with pytest.raises(mfg_tf.InputError, match="depends on the start"):
        found.value_function()


@pytest.mark.parametrize(
    ("cost", "words"),
    [
        ("(x - E[x] - 1)^2 + u^2", "as the discount vanishes"),
        ("(x - E[x])^2 + u^2 + cos(E[x])", "never settles"),
    ],
)
def test_a_flock_that_is_not_solved_is_refused_with_its_cause(cost, words):
    with pytest.raises(mfg_tf.InputError, match=words):
        flock(cost)


@pytest.mark.parametrize(
    ("cost", "expected", "distance"),
    [("u^2 + (x - E[x])^2", 1 - 1 / 10, np.inf), ("u^2 + x^2", 1, np.sqrt(1 / 2 / 10))],
)
def test_ten_players_are_evaluated_where_a_mode_never_settles(cost, expected, distance, tmp_path):
    """The gain is 1, so a gap has the variance 1 / 2. The factor z is a random walk."""
    from mfg_tf.runs.inspection import inspect_run
    from mfg_tf.runs.loading import load_run

    game = {"horizon": "infinite", "states": ["x"], "controls": ["u"], "factors": ["z"]}
    game |= {"private_noises": ["B"], "common_noises": ["W"], "running_cost": cost}
    game |= {"dynamics": {"dx": "u * dt + dB", "dz": "dW"}}
    mfg_tf.solve({"game": game, "report": False}, tmp_path / "run")
    figures = inspect_run(load_run(tmp_path / "run", trusted=False), tmp_path, 1, [10], 10, 0)
    (found,) = figures["finite_populations"]
    assert (found["cost"], found["distance"]) == pytest.approx((expected, distance), rel=1e-6)
