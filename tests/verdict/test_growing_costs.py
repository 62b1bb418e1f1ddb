"""Costs over an infinite horizon that grow, or have heavy tails, against closed forms."""

import math

import pytest
from scipy.integrate import quad

import mfg_tf
from tests.support.games import infinite_game

SLOW = pytest.mark.slow


def with_factor(motion, term, coupling="0", **more):
    """Unless there is a `coupling`, the players stay at 0 and the `term` is their whole cost."""
    game = {
        "discount": 0.05,
        "factors": ["z"],
        "common_noises": ["W"] if "W" in motion else [],
        "dynamics": {"dx": "(u - x) * dt", "dz": motion},
        "running_cost": f"u^2 + (x - {coupling})^2 + {term}",
    }
    return infinite_game(**game | more) | {"report": False}


def in_periods(noise, coupling="0"):
    dynamics = {"x'": "0.5 * x + u", "z'": f"z + {noise} * W"}
    return with_factor("W", "exp(z)", coupling, discount=0, discount_factor=0.95, dynamics=dynamics)


@pytest.mark.parametrize(
    "config",
    [
        pytest.param(with_factor("0.4 * dW", "exp(z)"), id="random walk"),
        pytest.param(with_factor("0.08 * dt", "exp(z)"), id="trend"),
        pytest.param(in_periods(0.4), id="discrete time"),
        pytest.param(with_factor("0.4 * dW", "1 + 1e-12 * exp(z)"), id="small term", marks=SLOW),
        pytest.param(in_periods(0.4, "tanh(z)"), id="learnt", marks=SLOW),
    ],
)
def test_a_cost_that_outgrows_the_discount_is_infinite(config):
    summary = mfg_tf.solve(config).summary
    assert (summary["status"], summary["cost"]) == ("not_converged", math.inf)
    rate = float(summary["advice"][0].split("grows at the rate ")[1].split(",")[0])
    assert rate == pytest.approx(0.08, abs=0.004)


def lognormal_in_time(time):
    """E exp(z), discounted, for dz = −z dt / 2 + 3 dW."""
    return math.exp(4.5 * (1 - math.exp(-time)) - 0.05 * time)


@pytest.mark.parametrize(
    ("config", "exact"),
    [
        pytest.param(with_factor("0.3 * dW", "exp(z)"), 200, id="near the limit", marks=SLOW),
        pytest.param(with_factor("0.2 * dW", "cosh(z)"), 1 / 0.03, id="two tails"),
        pytest.param(with_factor("0.045 * dt", "exp(z)"), 200, id="trend"),
        pytest.param(in_periods(0.2), 1 / (1 - 0.95 * math.exp(0.02)), id="discrete time"),
        pytest.param(
            with_factor("0.1 * z * dW", "z^3", initial={"z": 1}), 1 / 0.02, id="geometric"
        ),
        pytest.param(
            with_factor("-z / 2 * dt + 3 * dW", "exp(z)"),
            quad(lognormal_in_time, 0, math.inf)[0],
            id="heavy tail",
        ),
        pytest.param(
            with_factor("-z * dt + dW", "exp(z)", discount=0), math.exp(0.25), id="average"
        ),
    ],
)
def test_a_finite_cost_includes_what_comes_late_or_rarely(config, exact):
    summary = mfg_tf.solve(config).summary
    assert summary["status"] == "converged"
    assert summary["cost"] == pytest.approx(exact, rel=0.03)


def test_a_stationary_cost_with_no_expectation_has_not_converged():
    summary = mfg_tf.solve(with_factor("-z * dt + 1.5 * dW", "exp(z^2)")).summary
    assert summary["status"] == "not_converged" and not math.isfinite(summary["cost"])
