"""Clearing equations that are undefined at some prices, under common noise."""

import numpy as np
import pytest

import mfg_tf
from mfg_tf.config.reading import read_config
from mfg_tf.lowering.games import lower


def market(clearing):
    game = {
        "horizon": "infinite",
        "discount_factor": 0.93,
        "states": ["x"],
        "controls": ["buy"],
        "factors": ["demand"],
        "prices": ["price"],
        "clearing": [clearing],
        "private_noises": ["B"],
        "common_noises": ["W"],
        "dynamics": {"x'": "0.9 * x + buy + 0.02 * B", "demand'": "0.5 * demand + 0.4 * W"},
        "running_cost": "price * buy + buy^2 / 4 + 0.1 * x^2",
    }
    return {"game": game, "report": False}


@pytest.mark.parametrize(
    ("clearing", "price"),
    [
        ("E[buy] + demand = log(1 + price) / 1.5", lambda q: np.expm1(1.5 * q)),
        ("2 * log1p(price) - demand = E[buy]", lambda q: np.expm1(q / 2)),
        ("3 - sqrt(price) = -E[buy] - demand", lambda q: (3 + q) ** 2),
        ("E[buy] + demand + 3 = price^1.5 / 2", lambda q: (2 * q + 6) ** (2 / 3)),
        ("3 - E[buy] - demand = price^-0.5", lambda q: (3 - q) ** -2.0),
    ],
)
def test_the_equation_that_is_solved_has_the_same_root_and_no_edge(clearing, price):
    gap = lower(read_config(market(clearing)))[1].market.gap

    def gaps(prices):
        means = np.column_stack([0 * demand, demand])[None]
        controls = np.column_stack([bought, prices])[None]
        return gap.evaluate(np.zeros(1), means=means, mean_controls=controls).ravel()

    demand, bought = np.array([-1.0, 0.2, 0.7]), np.array([0.3, -0.4, 0.5])
    clears = price(demand + bought)
    np.testing.assert_allclose(gaps(clears), 0, atol=1e-12)
    assert (gaps(clears - 50) * gaps(clears + 0.01) < 0).all()


@pytest.mark.slow
def test_a_logarithmic_supply_is_the_game_with_its_price_solved_for():
    found = mfg_tf.solve(market("E[buy] + demand = log(1 + price) / 1.5"))
    assert found.summary["status"] == "converged"
    paths = found.simulate(2000, until=30)
    bought, prices = paths["buy"], paths["price"]
    clears = np.expm1(1.5 * (bought + paths["demand"][:-1]))
    assert np.linalg.norm(prices - clears) < 0.02 * np.linalg.norm(clears)

    # The Euler equation: the marginal cost of a unit is the discounted value of holding it.
    marginal = prices + bought / 2
    surprises = marginal[:-1] + 0.93 * (0.2 * paths["x"][1:-1] - 0.9 * marginal[1:])
    known = np.stack([np.ones_like(surprises), paths["x"][:-2], prices[:-1]]).reshape(3, -1).T
    predictable = known @ np.linalg.lstsq(known, surprises.ravel())[0]
    assert np.sqrt(np.mean(predictable**2)) < 0.03 * prices.std()
