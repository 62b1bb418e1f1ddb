"""Results by name, against closed forms and against the arrays."""

import numpy as np
import pandas as pd
import pytest

import mfg_tf
from tests.support.games import SMALL, equations, linear

CHASE = equations(
    None,
    parameters={"k": 1, "vol": 0.5},
    factors=["z"],
    initial={"x": {"distribution": "uniform", "low": 0, "high": 2}, "z": 3},
    definitions={"miss": "x - z", "level": "exp(z)", "square": "x^2", "effort": "2 * u - E[u]"},
    dynamics={"dx": "u * dt + dB", "dz": "-z * dt + vol * dW"},
    running_cost="u^2 / 2 + k * x^2 / 2",
    terminal_cost=0,
)
"""The gain is tanh(1 − t), and z is an Ornstein–Uhlenbeck process that no one heeds."""
TIMES = np.array([0, 0.37, 1])


@pytest.fixture(scope="module")
def chase():
    return mfg_tf.solve(CHASE)


def test_the_policy_has_a_column_for_each_name(chase):
    policy = chase.policy(0.37)
    assert (list(policy.index), list(policy)) == (["u"], ["x", "E[x]", "z", "1"])
    np.testing.assert_allclose(policy.loc["u"], [-np.tanh(0.63), 0, 0, 0], atol=1e-9)


def test_act_takes_any_time_and_only_what_the_game_reads(chase):
    points = pd.DataFrame({"t": TIMES, "x": [1, 2, 3], "note": "mine"}, index=list("abc"))
    expected = pd.DataFrame({"u": -np.tanh(1 - TIMES) * [1, 2, 3]}, index=list("abc"))
    pd.testing.assert_frame_equal(chase.act(points), expected, atol=1e-9)
    assert chase.act({"t": 0, "x": [1, 2]})["u"].tolist() == pytest.approx(
        -np.tanh(1) * np.array([1, 2])
    )
    assert chase.act(points.iloc[:0]).shape == (0, 1)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda e: e.act({"t": 0, "X": 1}), "no column 'x', and the game has no use for 'X'"),
        (lambda e: e.act({"x": 1}), "no column 't'"),
        (lambda e: e.act({"t": 1.5, "x": 1}), "from 0 to the horizon, 1"),
        (lambda e: e.act({"t": 0, "x": [1, np.nan]}), "not a finite number in row 1"),
        (lambda e: e.act({"t": [0, 1], "x": [1, 2, 3]}), "lists of one length"),
        (lambda e: e.act({"t": 0, "x": "one"}), "needs numbers"),
        (lambda e: e.act([0, 1]), "give a DataFrame"),
        (lambda e: e.policy([0, 1]), "give one time"),
        (lambda e: e.moments([np.nan]), "from 0 to the horizon"),
        (lambda e: e.value_function(population="banks"), "no such population"),
        (lambda e: e.impulse_response("B"), "not a common noise; use one of W"),
        (lambda e: e.with_parameters(vool=1), "'vool' is not a parameter.*did you mean 'vol'"),
        (lambda e: e.vary("horizon", [1]), "not a parameter"),
        (lambda e: e.vary("k", 2), "give a list"),
    ],
)
def test_a_wrong_call_is_refused_with_its_cause(chase, call, cause):
    with pytest.raises(mfg_tf.InputError, match=cause):
        call(chase)


@pytest.mark.slow
def test_moments_are_exact_for_affine_names_and_simulated_for_others(chase):
    found, left = chase.moments(TIMES), np.cosh(1 - TIMES)
    mean, gain = left / np.cosh(1), np.tanh(1 - TIMES)
    spread = np.sqrt(mean**2 / 3 + left**2 * (np.tanh(1) - gain))
    z, std = 3 * np.exp(-TIMES), np.sqrt(-np.expm1(-2 * TIMES) / 8)
    exact = {
        "x": [mean, 0 * z, spread],
        "u": [-gain * mean, 0 * z, gain * spread],
        "z": [z, std, 0 * z],
        "miss": [mean - z, std, spread],
        "effort": [-gain * mean, 0 * z, 2 * gain * spread],
    }
    for name, figures in exact.items():
        np.testing.assert_allclose(found[name][["mean", "std", "spread"]].T, figures, atol=1e-8)
    level = np.exp(z + std**2 / 2)
    # The level starts at 20, and so has 20 times the rounding that is allowed in z above.
    np.testing.assert_allclose(
        found["level"].T, [level, level * np.sqrt(np.expm1(std**2)), 0 * z], rtol=0.03, atol=2e-7
    )
    np.testing.assert_allclose(found["square", "mean"], mean**2 + spread**2, rtol=1e-7)
    assert found["square", "spread"].iloc[0] == pytest.approx(np.sqrt(64 / 45), rel=0.05)
    assert chase.moments().index.tolist() == chase.simulate(1).times.tolist()


def test_an_impulse_is_followed_by_name(chase):
    found, jump = chase.impulse_response("W", TIMES), 0.5 * np.exp(-TIMES)
    np.testing.assert_allclose(found[["z", "miss", "x"]].T, [jump, -jump, 0 * jump], atol=1e-9)
    level = chase.moments(TIMES)["level", "mean"]
    np.testing.assert_allclose(found["level"], level * np.expm1(jump), rtol=1e-6)


def test_the_value_function_has_its_closed_form(chase):
    value = chase.value_function(0.37)
    expected = np.diag([np.tanh(0.63), 0, 0, np.log(np.cosh(0.63))])
    assert list(value.index) == list(value) == ["x", "E[x]", "z", "1"]
    np.testing.assert_allclose(value, expected, atol=1e-9)


@pytest.mark.parametrize("steps", [None, 20])
def test_each_population_has_its_own_value(steps):
    equilibrium = mfg_tf.solve("liquidation", overrides={"time_steps": steps})
    start = pd.Series({"holding": 4, "position": 0, "E[holding]": 4, "E[position]": 0, "1": 1})
    for name, cost in equilibrium.summary["population_costs"].items():
        value = equilibrium.value_function(population=name)
        assert (start @ value @ start + value.loc["holding", "holding"]) / 2 == pytest.approx(cost)
    whole = sum(equilibrium.value_function(1, population=name) for name in ("funds", "dealers"))
    np.testing.assert_allclose(equilibrium.value_function(1), whole, atol=1e-9)


def test_the_value_counts_a_noise_that_multiplies_the_mean():
    config = equations(
        None, initial={"x": 2}, dynamics={"dx": "u * dt + dB + (0.3 + 0.5 * E[x]) * dW"}
    )
    equilibrium, start = mfg_tf.solve(config), np.array([2, 2, 1])
    assert start @ equilibrium.value_function() @ start / 2 == pytest.approx(
        equilibrium.summary["cost"]
    )


def test_other_parameters_give_another_equilibrium_and_leave_this_one(chase):
    other = chase.with_parameters(k=np.float64(4))
    assert other.policy().loc["u", "x"] == pytest.approx(-2 * np.tanh(2))
    assert (other.summary["time_step_error"], chase.config.game.parameters["k"]) == (0, 1)


def test_vary_has_a_row_for_a_value_with_no_equilibrium(chase):
    table = chase.vary("k", [4, -9, 1])
    assert table.index.name == "k"
    assert table["status"].tolist() == ["converged", "no_equilibrium", "converged"]
    np.testing.assert_allclose(table["x", "mean"], [1 / np.cosh(2), np.nan, 1 / np.cosh(1)])
    assert table["cost"][1] == chase.summary["cost"]
    assert "0.5236" in table["advice"][-9]
    costs = mfg_tf.solve("liquidation").vary("impact", [0.2, 0.4])
    np.testing.assert_allclose(costs["population_costs"].sum(axis=1), costs["cost"])


def test_vectors_go_by_component_and_a_time_by_the_step_that_it_is_in():
    config = linear(4, dim=2, terminal_cost={"state": [1, 2], "mean_field": "[m[1], 1]"})
    equilibrium, states, means = mfg_tf.solve(config), np.array([[1, 2.0]]), np.array([[3, 5.0]])
    assert list(equilibrium.policy()) == ["x[0]", "x[1]", "E[x[0]]", "E[x[1]]", "1"]
    for time, step in ((0.3, 1), (0.5, 2), (1, 3)):
        found = equilibrium.act({"t": time, "x": states, "E[x]": means})
        np.testing.assert_allclose(
            found[["alpha[0]", "alpha[1]"]], equilibrium.control(step, states, means)
        )
    moments, paths = equilibrium.moments(), equilibrium.simulate(20_000)
    np.testing.assert_allclose(moments["x[1]", "std"], paths.means[..., 1].std(axis=1), rtol=0.03)
    np.testing.assert_allclose(
        moments["alpha[0]", "mean"].iloc[[0, 1, 2, 3, 4]],
        paths.controls[[0, 1, 2, 3, 3], :, 0].mean(axis=1),
        atol=0.02,
    )
    assert equilibrium.impulse_response("W[1]", [0]).iloc[0, :2].tolist() == [0, 1]


def test_a_path_with_no_noise_is_asked_by_name():
    equilibrium = mfg_tf.solve("charging", overrides={"time_steps": 12})
    found = equilibrium.moments()["load", "mean"]
    np.testing.assert_allclose(found.iloc[:-1], equilibrium.simulate(1)["load"][:, 0])
    with pytest.raises(mfg_tf.InputError, match=r"needs an affine game, and game\.running_cost"):
        equilibrium.policy()


@pytest.mark.slow
def test_a_learnt_run_is_asked_by_name(small_run):
    equilibrium, means = mfg_tf.load(small_run), np.array([-0.5, 0.5])
    found = equilibrium.act({"t": 0.6, "x": 2, "E[x]": means})
    np.testing.assert_allclose(found, equilibrium.control(3, 2, means))
    with pytest.raises(mfg_tf.InputError, match=r"no column 'E\[x\]'"):
        equilibrium.act({"t": 0, "x": 1})
    paths, moments = equilibrium.simulate(20_000, seed=1, players=1), equilibrium.moments()["x"]
    gaps = paths.players.states[:, :, 0] - paths.means
    sampled = [paths.means.mean(1), paths.means.std(1), gaps.std(1)]
    np.testing.assert_allclose(moments.T, np.squeeze(sampled), atol=0.03)
    assert 0.3 < equilibrium.impulse_response("W")["x"].iloc[-1] < 0.8
    with pytest.raises(mfg_tf.InputError, match="needs an affine game"):
        equilibrium.value_function()


@pytest.mark.slow
def test_a_learnt_run_is_varied():
    cost = {"state": 1, "mean_field": "k * cos(m)"}
    config = SMALL | {
        "method": "newton",
        "game": SMALL["game"] | {"parameters": {"k": 1}, "terminal_cost": cost},
    }
    ends = mfg_tf.solve(config).vary("k", [-1, 1])["x", "mean"]
    assert ends[-1] == pytest.approx(-ends[1], abs=0.05)
    assert ends[-1] > 0.3
