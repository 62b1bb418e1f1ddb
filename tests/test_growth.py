"""Infinite horizons on which a path that grows pays more than a stable one, or costs too much."""

import numpy as np
import pytest

import mfg_tf
from tests.games import for_ever


def asset(growth=1.03, reward="0.1 * k - i^2 / 2", noise="", **game):
    return for_ever(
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
    config = for_ever(**names, dynamics=dynamics, running_cost="(c - 3)^2" + penalty, **game)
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
    return for_ever(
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
