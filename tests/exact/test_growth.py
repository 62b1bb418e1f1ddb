"""Infinite horizons on which a path that grows pays more than a stable one, or costs too much."""

import numpy as np
import pytest

import mfg_tf
from tests.support.games import infinite_game


def asset(growth=1.03, reward="0.1 * k - i^2 / 2", noise="", **game):
    return infinite_game(
        discount=0,
        discount_factor=0.95,
        states=["k"],
        controls=["i"],
        initial={"k": 1},
        dynamics={"k'": f"{growth} * k + i{noise}"},
        running_reward=reward,
        **game,
    )


@pytest.mark.parametrize(
    "game",
    [
        {},
        {"objective": "social"},
        pytest.param({"players": 1}, marks=pytest.mark.slow),
        {"noise": " + 0.1 * b + 0.2 * w", "private_noises": ["b"], "common_noises": ["w"]},
    ],
)
def test_an_asset_that_pays_in_proportion_is_left_to_grow(game):
    """A unit of it is worth 0.1 / (1 − 1.03 β), and one more arrives a period later."""
    found, worth = mfg_tf.solve(asset(**game)), 0.1 / (1 - 1.03 * 0.95)
    assert found.summary["status"] == "converged"
    np.testing.assert_allclose(found.policy()[["k", "1"]], [[0, 0.95 * worth]], atol=1e-9)
    assert found.summary["reward"] == pytest.approx(worth + (0.95 * worth) ** 2 / 2 / 0.05)
    assert found.steady_state().at["k", "mean"] == np.inf


def test_firms_that_would_grow_alone_are_held_back_by_their_price():
    """No cost is quadratic in a firm's own capital, so its investment does not depend on that."""
    config = asset(reward="(0.1 - 0.001 * E[k]) * k - i^2 / 2")
    ever = mfg_tf.solve(config)
    long = mfg_tf.solve({"game": config["game"] | {"horizon": 1000}})
    assert ever.policy().at["i", "k"] == 0 > ever.policy().at["i", "E[k]"]
    np.testing.assert_allclose(ever.policy(), long.policy(0), atol=1e-6)
    assert ever.summary["reward"] == pytest.approx(long.summary["reward"], rel=1e-6)


@pytest.mark.parametrize(
    ("config", "words"),
    [
        (asset(1.06), "the state k grows by itself"),
        (asset(reward="k / (10 + E[k]^2) - i^2 / 2"), "the state k grows by itself"),
        (asset(reward="0.1 * k - i^2 / 2 + 1e-4 * k^2"), "gain without bound"),
        pytest.param(asset(1.06, players=1), "letting the state grow", marks=pytest.mark.slow),
    ],
)
def test_a_stable_path_is_not_given_where_a_growing_one_pays_more(config, words):
    with pytest.raises(mfg_tf.InputError, match=words):
        mfg_tf.solve(config)


@pytest.mark.parametrize("game", [{}, {"objective": "social"}, {"players": 1}])
@pytest.mark.parametrize("penalty", ["", " + 1e-9 * a^2"])
def test_a_debt_that_no_cost_counts_is_kept_stable(penalty, game):
    """Hall's consumer spends their income, and the interest on their assets."""
    names = {"states": ["a"], "controls": ["c"], "discount": 0, "discount_factor": 1 / 1.05}
    dynamics = {"a'": "1.05 * (a + 1 - c)"}
    config = infinite_game(**names, dynamics=dynamics, running_cost="(c - 3)^2" + penalty, **game)
    policy = mfg_tf.solve(config).policy()
    np.testing.assert_allclose(policy[["a", "1"]], [[0.05 / 1.05, 1]], rtol=1e-5)


def robust(penalty):
    paid = f"x^2 + u^2 - {penalty} * w^2"
    populations = {
        "firm": {"players": 1, "controls": ["u"], "running_cost": paid},
        "nature": {"players": 1, "controls": ["w"], "running_reward": paid},
    }
    game = {"factors": ["x"], "initial": {"x": 1}, "dynamics": {"dx": "(x + u + w) * dt"}}
    return {"game": game | {"horizon": "infinite", "populations": populations}}


def test_robust_control_is_solved_before_its_breakdown_point():
    """The value p x² solves 1 + 2 p − (1 − 1 / penalty) p² = 0."""
    found, p = mfg_tf.solve(robust(4)), np.roots([-0.75, 2, 1]).max()
    np.testing.assert_allclose(found.policy()["x"], [-p, p / 4])
    assert found.summary["populations"]["firm"]["total_cost"] == pytest.approx(p)


def test_robust_control_is_refused_past_its_breakdown_point():
    with pytest.raises(mfg_tf.InputError, match=r"nature\.running_reward.*letting the state grow"):
        mfg_tf.solve(robust(0.81))


def tracking(volatility, discount=0.05):
    return infinite_game(
        discount=discount,
        factors=["z"],
        common_noises=["W"],
        initial={"z": 1},
        dynamics={"dx": "(u - x) * dt", "dz": f"{volatility} * z * dW"},
        running_cost="u^2 + (x - z)^2",
    )


@pytest.mark.parametrize(("volatility", "discount"), [(0.3, 0.05), (0.224, 0.05), (0.3, 1e-5)])
def test_a_factor_whose_mean_square_outgrows_the_discount_is_refused(volatility, discount):
    with pytest.raises(mfg_tf.InputError, match=f"of z grows at the rate {volatility**2:.4g}"):
        mfg_tf.solve(tracking(volatility, discount))


def test_a_factor_that_the_discount_just_outweighs_is_solved():
    """The value is p x² + 2 q x z + r z², whose three Riccati equations are solved in turn."""
    p = np.roots([-1, -2.05, 1]).max()
    q = -1 / (1.05 + p)
    summary = mfg_tf.solve(tracking(0.2235)).summary
    assert summary["status"] == "converged"
    assert summary["cost"] == pytest.approx((1 - q**2) / (0.05 - 0.2235**2), rel=1e-7)


NOISES = {"B": {"private_noises": ["B"]}, "W": {"common_noises": ["W"]}}


def assert_reward(config, expected):
    summary = mfg_tf.solve(config).summary
    assert summary["status"] == "converged"
    assert summary["reward"] == pytest.approx(expected, rel=1e-8)


def linear_asset(drift, reward="x - u^2 / 2", **game):
    return infinite_game(initial={"x": 1}, dynamics={"dx": drift}, running_reward=reward, **game)


def asset_reward(rate):
    """A unit of x is worth 1 / (ρ − rate), and that is also how much is bought."""
    worth = 1 / (0.1 - rate)
    return worth + worth**2 / 2 / 0.1


@pytest.mark.parametrize("game", [{}, {"objective": "social"}, {"players": 2}])
def test_an_asset_that_grows_at_half_the_discount_rate_is_solved(game):
    assert_reward(linear_asset("(0.05 * x + u) * dt", **game), asset_reward(0.05))


def test_the_same_asset_is_solved_in_discrete_time():
    worth = 1 / (1 - 0.64 * 1.25)
    config = asset(1.25, "k - i^2 / 2")
    config["game"]["discount_factor"] = 0.64
    assert_reward(config, worth + (0.64 * worth) ** 2 / 2 / 0.36)


@pytest.mark.parametrize(("rate", "noise"), [(0.04, "B"), (0.03, "B"), (0.04, "W")])
def test_a_noise_that_multiplies_an_asset_leaves_its_worth_unchanged(rate, noise):
    drift = f"({rate} * x + u) * dt + 0.2 * x * d{noise}"
    assert_reward(linear_asset(drift, **NOISES[noise]), asset_reward(rate))


def test_a_noisy_asset_keeps_its_covariance_with_a_price():
    """The value is q x z + r z², and the shared noise adds 0.2 · 0.1 to the growth of x z."""
    dynamics = {"dx": "(0.04 * x + u) * dt + 0.2 * x * dW", "dz": "-z * dt + 0.1 * z * dW"}
    names = {"factors": ["z"], "initial": {"x": 1, "z": 1}, **NOISES["W"]}
    q = 1 / (0.1 - 0.04 + 1 - 0.02)
    config = infinite_game(**names, dynamics=dynamics, running_reward="x * z - u^2 / 2")
    assert_reward(config, q + q**2 / 2 / (0.1 + 2 - 0.01))


def test_a_noisy_asset_that_outgrows_the_discount_is_refused():
    with pytest.raises(mfg_tf.InputError, match=r"A noise that multiplies.*cost on the square"):
        mfg_tf.solve(linear_asset("(0.11 * x + u) * dt + 0.2 * x * dB", **NOISES["B"]))


def dividend(drift, reward="z + x - u^2 / 2", **game):
    dynamics = {"dx": "(u - x) * dt", "dz": drift}
    return infinite_game(
        factors=["z"], initial={"z": 1}, dynamics=dynamics, running_reward=reward, **game
    )


@pytest.mark.parametrize(
    ("rate", "noise", "game"),
    [
        (0.07, "", {}),
        (0.05, "", {"objective": "social"}),
        (0.07, " + 0.2 * z * dW", NOISES["W"]),
        (0.03, " + 0.3 * z * dW", NOISES["W"]),
    ],
)
def test_a_growing_dividend_is_worth_what_gordon_says(rate, noise, game):
    config = dividend(f"{rate} * z * dt{noise}", **game)
    assert_reward(config, 1 / (0.1 - rate) + 1 / 1.1**2 / 2 / 0.1)


@pytest.mark.parametrize(
    "config",
    [
        dividend("0.1 * z * dt"),
        dividend("0.05 * z * dt", "z * x - u^2 / 2"),
        dividend("0.07 * z * dt", "z * x - u^2 / 2", players=1),
    ],
)
def test_a_factor_that_makes_the_cost_infinite_is_named(config):
    with pytest.raises(mfg_tf.InputError, match="the factor z grows too fast"):
        mfg_tf.solve(config)


def test_rates_that_are_too_far_apart_are_named_as_a_cause():
    names = {"states": ["x", "y"], "controls": ["u", "v"], "discount": 0}
    cost = "u^2 + 1e6 * x^2 + v^2 + 1e-8 * y^2"
    config = infinite_game(**names, dynamics={"dx": "u * dt", "dy": "v * dt"}, running_cost=cost)
    with pytest.raises(mfg_tf.InputError, match=r"fastest rate of 1000.*more slowly than the rest"):
        mfg_tf.solve(config)


def test_an_asset_whose_growth_switches_is_solved():
    """Its worth in each regime solves (ρ − growth − rates) worth = 1."""
    rates, growth = np.array([[-1, 1], [2, -2]]), [0.08, 0.03]
    regimes = {"names": ["boom", "bust"], "rates": rates.tolist(), "parameters": {"g": growth}}
    worth = np.linalg.solve(0.1 * np.eye(2) - np.diag(growth) - rates, np.ones(2))
    rest = np.linalg.solve(0.1 * np.eye(2) - rates, worth**2 / 2)
    assert_reward(linear_asset("(g * x + u) * dt", regimes=regimes), worth[0] + rest[0])
