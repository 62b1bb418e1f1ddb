"""A kink at the starting point, which looks straight along every ray from there."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import mfg_tf

NAMES = {"states": ["x"], "controls": ["u"], "factors": ["z"], "common_noises": ["W"]}


@pytest.mark.parametrize(
    ("costs", "expected"),
    [
        ({"terminal_cost": "max(z - 100, 0)"}, 20 / np.sqrt(2 * np.pi)),
        ({"running_cost": "u^2 + x^2 + abs(z - 100)"}, 20 * np.sqrt(2 / np.pi) * 2 / 3),
        ({"terminal_cost": "exp((z - 100) / 4)"}, np.exp(5**2 / 2)),
        (
            {"terminal_cost": "log(z + 50)"},
            quad(lambda z: np.log(z + 50) * norm.pdf(z, 100, 20), -49, 300)[0],
        ),
    ],
)
def test_a_cost_that_is_not_quadratic_is_not_taken_from_two_moments(costs, expected):
    dynamics = {"dx": "u * dt", "dz": "20 * dW"}
    game = NAMES | {"initial": {"z": 100}, "dynamics": dynamics, "running_cost": "u^2 + x^2"}
    summary = mfg_tf.solve({"game": game | costs}).summary
    assert summary["status"] == "converged"
    assert summary["cost"] == pytest.approx(expected, abs=4 * summary["cost_stderr"])
    assert 0 < summary["cost_stderr"] < 2e-3 * expected


@pytest.mark.slow
def test_a_target_with_a_kink_is_learnt():
    """At x = 0 the control is ∫ cosh(2 − s) E[min(z(s), 0)] ds / cosh(2 − t), from t to 2."""

    def control(z):
        def integrand(lag):
            mean, deviation = z * np.exp(-lag), np.sqrt(-np.expm1(-2 * lag) / 2)
            below = mean * norm.cdf(-mean / deviation) - deviation * norm.pdf(mean / deviation)
            return np.cosh(1 - lag) * below / np.cosh(1)

        return quad(integrand, 0, 1)[0]

    game = {"horizon": 2, "dynamics": {"dx": "u * dt", "dz": "-z * dt + dW"}}
    found = mfg_tf.solve({"game": NAMES | game | {"running_cost": "u^2 + (x - min(z, 0))^2"}})
    controls = found.act({"t": 1, "x": 0, "E[x]": 0, "z": [-1, 0, 1]})["u"]
    assert found.summary["status"] == "converged"
    np.testing.assert_allclose(controls, [control(z) for z in (-1, 0, 1)], atol=0.005)


def test_a_cost_on_a_deviation_that_starts_at_zero_is_integrated_exactly():
    game = {"states": ["x"], "controls": ["u"], "private_noises": ["B"]}
    game |= {"dynamics": {"dx": "u * dt + dB"}, "running_cost": "u^2 / 2 + Std[x]"}
    assert mfg_tf.solve({"game": game}).summary["cost"] == pytest.approx(2 / 3, rel=1e-7)
