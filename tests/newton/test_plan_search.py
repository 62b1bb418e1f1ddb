"""A planner whose cost has several local minima."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit

import mfg_tf
from mfg_tf.euler.walks import paths_of, resting_policy
from mfg_tf.methods import single_path
from mfg_tf.newton import descent

MEANS = np.linspace(-300, 300, 3_000_001)
TERMINAL_COSTS = {
    "100 * sigmoid(4 * (12 - E[x]))": lambda m: 100 * expit(4 * (12 - m)),
    "50 * sigmoid(4 * (12 - E[x]))": lambda m: 50 * expit(4 * (12 - m)),
    "100 * sigmoid(40 * (13.5 + E[x]))": lambda m: 100 * expit(40 * (13.5 + m)),
    "-30000 * sigmoid(E[x] - 200)": lambda m: -30000 * expit(m - 200),
    "-100 * exp(-((E[x] - 13) / 0.05)^2)": lambda m: -100 * np.exp(-(((m - 13) / 0.05) ** 2)),
    "-90 / (1 + 10 * (E[x]^2 - 144)^2)": lambda m: -90 / (1 + 10 * (m**2 - 144) ** 2),
    "-20 * cos(E[x] - 3) - 60 * exp(-(E[x] + 9.6)^2)": lambda m: (
        -20 * np.cos(m - 3) - 60 * np.exp(-((m + 9.6) ** 2))
    ),
    "100 * sigmoid(4 * (12 - E[x])) - log(1 + E[x])": lambda m: (
        100 * expit(4 * (12 - m)) - np.log(np.maximum(1 + m, 1e-99))
    ),
}


def planned(**game):
    names = {"objective": "social", "states": ["x"], "controls": ["u"]}
    return mfg_tf.solve(
        {"game": names | {"dynamics": {"dx": "u * dt"}, "running_cost": "u^2 / 2"} | game}
    )


@pytest.mark.parametrize("formula", TERMINAL_COSTS)
def test_the_planner_finds_the_least_cost_of_a_scan(formula):
    """Reaching the mean m costs m² / 2, at a steady pace."""
    costs = MEANS**2 / 2 + TERMINAL_COSTS[formula](MEANS)
    summary = planned(terminal_cost=formula).summary
    assert (summary["status"], summary["cost"]) == (
        "converged",
        pytest.approx(costs.min(), abs=2e-3),
    )
    assert np.interp(summary["terminal_mean"][0], MEANS, costs) < costs.min() + 2e-3


@pytest.mark.parametrize(
    ("game", "unit"),
    [
        (
            {
                "running_cost": "1e6 * u^2 / 2",
                "terminal_cost": "1e-4 * sigmoid(4 * (12 - 1e6 * E[x]))",
            },
            1e-6,
        ),
        (
            {
                "horizon": 4,
                "dynamics": {"x'": "x + u / 4"},
                "running_cost": "u^2 / 8",
                "terminal_cost": "100 * sigmoid(4 * (12 - E[x]))",
            },
            1,
        ),
    ],
)
def test_other_units_and_discrete_time_have_the_same_optimum(game, unit):
    assert planned(**game).summary["cost"] == pytest.approx(85.78953 * unit, rel=1e-6)


def test_a_narrow_well_in_two_dimensions_is_found():
    def cost(m):
        return m @ m / 2 - 100 * np.exp(-((m[0] - 5) ** 2 + (m[1] + 3) ** 2) / 0.01)

    summary = planned(
        states=["x", "y"],
        controls=["u", "v"],
        dynamics={"dx": "u * dt", "dy": "v * dt"},
        running_cost="(u^2 + v^2) / 2",
        terminal_cost="-100 * exp(-((E[x] - 5)^2 + (E[y] + 3)^2) / 0.01)",
    ).summary
    assert summary["cost"] == pytest.approx(minimize(cost, [5, -3]).fun, abs=1e-4)


def test_a_threshold_in_the_running_cost_is_crossed():
    def cost(controls):
        means = np.append(0, np.cumsum(controls)[:-1])
        return np.sum(controls**2 / 2 + 20 * expit(4 * (12 - means)))

    least = minimize(cost, np.where(np.arange(20) < 2, 6.5, 0)).fun
    game = {"horizon": 20, "dynamics": {"x'": "x + u"}}
    found = planned(**game, running_cost="u^2 / 2 + 20 * sigmoid(4 * (12 - E[x]))").summary["cost"]
    assert found == pytest.approx(least, rel=1e-6) and least < cost(np.zeros(20)) / 4


def test_the_price_of_anarchy_never_compares_with_a_planner_who_pays_more(monkeypatch):
    """Selfish players head for 13, where the crowd is rewarded. The first search is spoilt."""
    from_rest = descent.best_affine

    def stuck(riccati, start, heartbeat):
        problem, gain = riccati.problem, riccati.full_gain
        if problem.objective.has_merit_function and not start:
            start = paths_of(problem, resting_policy(problem, gain))
        return from_rest(riccati, start, heartbeat)

    monkeypatch.setattr(single_path, "best_affine", stuck)
    names = {"states": ["x"], "controls": ["u"], "dynamics": {"dx": "u * dt"}}
    terminal = "-x * 13 + 100 * sigmoid(4 * (9 - E[x])) + 12 * E[x]"
    game = names | {"running_cost": "u^2 / 2", "terminal_cost": terminal}
    result = mfg_tf.price_of_anarchy({"game": game, "time_steps": 4})
    least = np.min(MEANS**2 / 2 - MEANS + 100 * expit(4 * (9 - MEANS)))
    assert (result.nash_cost, result.social_cost) == pytest.approx((71.5, least), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [100, "infinite"])
def test_the_planner_leaves_for_a_deeper_well_at_the_best_time(horizon):
    def cost(first_means):
        means = np.concatenate([[0], first_means, np.full(300, first_means[-1])])
        rates = -np.exp(-(means**2)) - 3 * np.exp(-((means - 5) ** 2)) + 0.001 * means**2
        paid = 0.9 ** np.arange(len(means) - 1) * (np.diff(means) ** 2 / 2 + rates[:-1])
        return paid[: None if horizon == "infinite" else horizon].sum()

    starts = [np.minimum(5 * np.arange(1, 11) / moves, 5) for moves in range(1, 6)]
    best = min(minimize(cost, start).fun for start in starts)
    wells = "u^2 / 2 - exp(-E[x]^2) - 3 * exp(-(E[x] - 5)^2) + 0.001 * x^2"
    game = {"dynamics": {"x'": "x + u"}, "running_cost": wells, "discount_factor": 0.9}
    assert planned(horizon=horizon, **game).summary["cost"] == pytest.approx(best, rel=1e-4)


def test_the_planner_visits_two_wells_in_turn():
    def cost(means):
        wells = np.exp(-(((means - [2, -1]) / 0.3) ** 2))
        return np.sum(np.diff(means, prepend=0) ** 2) / 2 - wells @ [10, 15]

    solved = planned(
        horizon=2,
        dynamics={"x'": "x + u"},
        running_cost="u^2 / 2 - 10 * t * exp(-((E[x] - 2) / 0.3)^2)",
        terminal_cost="-15 * exp(-((E[x] + 1) / 0.3)^2)",
    )
    assert solved.summary["cost"] == pytest.approx(minimize(cost, [2, -1]).fun)


@pytest.mark.parametrize(
    ("game", "unit"),
    [
        ({"running_cost": "u^2 / 2 - 20 * exp(-((E[u] - 5) / 0.2)^2)"}, 1),
        ({"terminal_cost": "-20e12 * exp(-((E[x] / 1e6 - 5) / 0.2)^2)"}, 1e12),
    ],
)
def test_a_well_in_the_control_or_in_large_units_is_found(game, unit):
    best = np.min(MEANS**2 / 2 - 20 * np.exp(-(((MEANS - 5) / 0.2) ** 2)))
    assert planned(**game).summary["cost"] == pytest.approx(unit * best, rel=1e-5)
