"""`act` at means that the population does not visit, in games with no common noise."""

import numpy as np
import pytest
from scipy.integrate import solve_bvp
from scipy.optimize import fsolve

import mfg_tf

NAMES = {"states": ["x"], "controls": ["u"], "private_noises": ["B"]}
CROWDING = NAMES | {
    "horizon": 2,
    "dynamics": {"dx": "u * dt + 0.3 * dB"},
    "running_cost": "u^2 / 2 + (x + 5 * tanh(3 * E[x]))^2 / 2",
}


def mean_control(mean, time_left, discount=0.0):
    """The first m′ of m″ = ρ m′ + m + 5 tanh(3 m), with m′ = 0 at the end, by SciPy."""
    times = np.linspace(0, time_left, 200)
    found = solve_bvp(
        lambda t, y: [y[1], discount * y[1] + y[0] + 5 * np.tanh(3 * y[0])],
        lambda first, last: [first[0] - mean, last[1]],
        times,
        mean * np.exp(-3 * times) * np.array([[1], [-3]]),
        tol=1e-7,
        max_nodes=10**5,
    )
    assert found.success
    return found.sol(0)[1]


@pytest.mark.parametrize(("time", "mean"), [(0, 3), (0.77, -1.5), (1.9, 0.4)])
def test_the_control_is_that_of_the_game_that_starts_there(tmp_path, time, mean):
    mfg_tf.solve({"game": CROWDING, "report": False}, tmp_path)
    found = mfg_tf.load(tmp_path).act(
        {"t": time, "x": [mean, mean + 1, 0], "E[x]": [mean, mean, 0]}
    )
    control, gain = mean_control(mean, 2 - time), np.tanh(2 - time)
    np.testing.assert_allclose(found["u"], [control, control - gain, 0], rtol=3e-3, atol=1e-9)


def test_at_the_horizon_the_control_is_the_last_one():
    equilibrium = mfg_tf.solve({"game": CROWDING | {"terminal_cost": "x * tanh(E[x])"}})
    found = equilibrium.act({"t": 2, "x": 3, "E[x]": 3})["u"].item()
    assert found == pytest.approx(-np.tanh(3), rel=1e-3)


def test_with_an_infinite_horizon_it_does_not_depend_on_the_time():
    equilibrium = mfg_tf.solve({"game": CROWDING | {"horizon": "infinite", "discount": 0.1}})
    found = equilibrium.act({"t": [0, 500], "x": 3, "E[x]": 3})["u"]
    np.testing.assert_allclose(found, mean_control(3, 8, discount=0.1), rtol=5e-3)


def test_in_discrete_time_the_periods_that_are_left_are_solved():
    def conditions(controls):
        means = 3 + np.cumsum(controls)[:-1]
        marginal_costs = np.append(means + 5 * np.tanh(3 * means), 0)
        return controls + np.cumsum(marginal_costs[::-1])[::-1]

    game = CROWDING | {"horizon": 5, "dynamics": {"x'": "x + u + 0.3 * B"}}
    found = mfg_tf.solve({"game": game}).act({"t": 2, "x": 3, "E[x]": 3})["u"].item()
    assert found == pytest.approx(fsolve(conditions, [-2.8, -0.2, 0])[0], rel=1e-7)


def test_past_a_pole_of_an_affine_game_only_the_path_is_answered():
    """The mean is cos(2 − t) / cos(2), which starts with the velocity tan(2)."""
    game = CROWDING | {"running_cost": "u^2 / 2 + (x - 2 * E[x])^2 / 2", "initial": {"x": 1}}
    equilibrium = mfg_tf.solve({"game": game})
    assert equilibrium.act({"t": 0, "x": 1, "E[x]": 1})["u"].item() == pytest.approx(np.tan(2))
    with pytest.raises(mfg_tf.InputError, match="solved for that path alone"):
        equilibrium.act({"t": 0, "x": -2, "E[x]": -2})


def test_a_mean_from_which_the_game_is_undefined_is_refused():
    game = CROWDING | {"running_cost": "u^2 / 2 + (x - sqrt(E[x]))^2", "initial": {"x": 2}}
    with pytest.raises(mfg_tf.InputError, match=r"off the equilibrium's path.*not finite"):
        mfg_tf.solve({"game": game}).act({"t": 0, "x": 0, "E[x]": -1})
