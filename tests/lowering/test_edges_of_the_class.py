"""Games at the edge of the class: types, controls with no cost, and variances that are random."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import mfg_tf
from tests.support.games import converged


def converged_game(**game):
    return converged({"game": game})


@pytest.mark.parametrize(
    ("time", "periods"),
    [
        ({"horizon": 1}, 1),
        ({"horizon": "infinite", "discount_factor": 0.9}, 10),
        ({"horizon": "infinite"}, 1),
    ],
)
def test_a_state_that_no_control_moves_is_a_type(time, periods):
    """Each pays a quarter of their squared distance from the mean taste, in each period."""
    found = converged_game(
        states=["taste"],
        controls=["c"],
        initial={"taste": {"distribution": "uniform", "low": 0.2, "high": 0.6}},
        dynamics={"taste'": "taste"},
        running_cost="(c - taste)^2 / 2 + (c - E[c])^2 / 2",
        **time,
    )
    np.testing.assert_allclose(found.policy(), [[0.5, 0.5, 0]], atol=1e-10)
    assert found.summary["cost"] == pytest.approx(periods * 0.4**2 / 12 / 4)


def free_control(**game):
    names = {"states": ["x"], "controls": ["u"], "initial": {"x": 1}, "discount_factor": 0.95}
    return converged_game(
        **(names | {"dynamics": {"x'": "0.9 * x + u"}, "running_cost": "x^2"} | game)
    )


@pytest.mark.parametrize(
    "game",
    [
        {"horizon": "infinite"},
        {"horizon": "infinite", "objective": "social"},
        {"horizon": 5, "terminal_cost": "x^2"},
        {"horizon": 5},
    ],
)
def test_a_control_with_no_cost_clears_the_state_in_one_period(game):
    found = free_control(**game)
    np.testing.assert_allclose(found.policy(), [[-0.9, 0, 0]], atol=1e-10)
    assert found.summary["cost"] == pytest.approx(1)


def test_a_control_that_nothing_depends_on_is_zero():
    """The control reaches the position two periods later, so the last two do not matter."""
    dynamics = {"x'": "x + v", "v'": "v + u"}
    found = free_control(horizon=5, states=["x", "v"], dynamics=dynamics)
    np.testing.assert_allclose(found.policy(2)[["x", "v"]], [[-1, -2]])
    assert not found.policy(3).to_numpy().any()
    assert found.summary["cost"] == pytest.approx(1.95)


@pytest.mark.parametrize(
    ("game", "words"),
    [
        ({"controls": ["u", "v"], "dynamics": {"x'": "x + u + v"}}, "leave some use of . free"),
        ({"running_cost": "x^2 + u", "players": 1}, "no best response at t = 4"),
        ({"running_cost": "x^2 + x * tanh(E[x])"}, "no cost of its own is solved only if"),
    ],
)
def test_a_free_control_that_is_not_solved_is_refused_with_its_cause(game, words):
    with pytest.raises(mfg_tf.InputError, match=words):
        free_control(horizon=5, **game)


def switching_risk(**game):
    rates, parameters = [[-0.5, 0.5], [0.6, -0.6]], {"h": [2, 5], "g": [3, 1]}
    base = {
        "horizon": 5,
        "regimes": {"names": [0, 1], "rates": rates, "parameters": parameters},
        "states": ["x"],
        "controls": ["a"],
        "private_noises": ["W"],
        "initial": {"x": {"distribution": "normal", "mean": 0, "std": "sqrt(2)"}},
        "dynamics": {"dx": "a * dt + dW"},
        "running_cost": "a^2 / 2 + h * ((x - E[x])^2 + Var[x])",
        "terminal_cost": "g * ((x - E[x])^2 + Var[x])",
    }
    return converged_game(**(base | game))


def test_a_variance_under_regimes_is_priced_in_each_regime():
    """Back go the values p x² and the weights q on the variance, and their constants r."""
    Q, h, g = np.array([[-0.5, 0.5], [0.6, -0.6]]), np.array([2, 5]), np.array([3, 1])

    def slope(_, entries):
        p, q, r = entries.reshape(3, 2)
        return np.r_[h - 2 * p**2 + Q @ p, h - 4 * p * q + Q @ q, p + q + Q @ r]

    p, q, r = solve_ivp(slope, [0, 5], np.r_[g, g, 0, 0], rtol=1e-10).y[:, -1].reshape(3, 2)
    found = switching_risk()
    assert found.policy().at["a", "x"] == pytest.approx(-2 * p[0], rel=1e-5)
    assert found.summary["cost"] == pytest.approx(2 * (p[0] + q[0]) + r[0], rel=1e-5)
    with pytest.raises(mfg_tf.InputError, match="Var, which is random"):
        found.value_function()


@pytest.mark.parametrize(
    "game",
    [
        {"terminal_cost": "g * Std[x]"},
        {"terminal_cost": "g * x * Var[x]"},
        {"definitions": {"risk": "g * Var[x]"}, "terminal_cost": "risk"},
    ],
)
def test_any_other_use_of_a_random_variance_is_refused(game):
    with pytest.raises(mfg_tf.InputError, match="not known in advance"):
        switching_risk(**game)


def test_a_major_player_may_not_pay_for_a_spread_that_it_steers():
    """Its control sets the size of the crowd's private noise."""
    crowd = {"states": ["x"], "controls": ["u"], "private_noises": ["B"]}
    crowd |= {"dynamics": {"dx": "u * dt + y * dB"}, "running_cost": "u^2 + x^2"}
    leader = {"players": 1, "states": ["y"], "controls": ["v"], "initial": {"y": 1}}
    leader |= {"dynamics": {"dy": "v * dt"}, "running_cost": "v^2 + Var[x]"}
    with pytest.raises(mfg_tf.InputError, match=r"leader\.running_cost: 'Var\[x\]'"):
        converged_game(populations={"crowd": crowd, "leader": leader})
