"""Prices that clear a market."""

import numpy as np
import pytest

import mfg_tf
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.quadratic.terms import Policy
from mfg_tf.reference import solve_grid
from mfg_tf.verdict.judging import verdict_on
from tests.support.games import converged

TIMES = {
    "continuous": {},
    "for ever": {"horizon": "infinite", "discount": 0.1, "terminal_cost": 0},
    "periods": {"horizon": 6, "dynamics": {"s'": "0.9 * s + buy + 0.2 * B", "d'": "0.7 * d"}},
}
CURVE, INVERSE = "d + E[buy] = sinh(p) / 2", "asinh(2 * (d + E[buy]))"


def market(clearing, noise=0, **more):
    game = {
        "horizon": 2,
        "states": ["s"],
        "controls": ["buy"],
        "factors": ["d"],
        "prices": ["p"],
        "clearing": clearing,
        "private_noises": ["B"],
        "common_noises": ["W"],
        "initial": {"s": 0.5, "d": 0.3},
        "dynamics": {"ds": "buy * dt + 0.2 * dB", "dd": f"-d * dt + {noise} * dW"},
        "running_cost": "buy^2 / 4 + p * buy + s^2 / 2",
        "terminal_cost": "s^2",
    }
    return {"game": game | more}


def with_formula(price, noise=0, **more):
    return market([], noise, prices=[], definitions={"p": price}, **more)


def gap(found, exact):
    return np.linalg.norm(np.asarray(found) - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize("time", TIMES)
@pytest.mark.parametrize(
    ("clearing", "price", "noise", "bound"),
    [
        ("d + E[buy] = p / 2 - 1", "2 * (d + E[buy] + 1)", 0.5, 1e-7),
        (CURVE, INVERSE, 0, 1e-3),
        ("log(p) = 2 + d + E[buy]", "exp(2 + d + E[buy])", 0, 1e-3),
    ],
    ids=["affine", "curved", "undefined at 0"],
)
def test_a_market_is_the_game_with_its_price_solved_for(time, clearing, price, noise, bound):
    """Along a path the two may choose other steps, which leaves the gap of their extrapolation."""
    found, exact = (
        converged(pair(text, noise, **TIMES[time]))
        for pair, text in ((market, clearing), (with_formula, price))
    )
    moments = [run.moments([0, 0.5, 1, 1.5])[["s", "buy", "p"]] for run in (found, exact)]
    assert gap(*moments) < bound
    assert found.summary["cost"] == pytest.approx(exact.summary["cost"], rel=bound)
    assert found.summary["clearing_gap"] < bound


def test_a_rigid_supply_sets_the_price_by_the_mean_players_condition():
    """E[buy] + p + 10 E[s(T)] = 0."""
    costs = {"running_cost": "buy^2 / 2 + p * buy", "terminal_cost": "5 * s^2"}
    equilibrium, t = converged(market(["E[buy] == cos(t)"], **costs)), 0.7
    price = -np.cos(t) - 10 * (np.sin(2) - np.sin(t))
    np.testing.assert_allclose(equilibrium.policy(t).loc["p"], [0, -10, 0, price], atol=1e-6)
    found = equilibrium.act({"t": t, "s": [0, 1], "E[s]": 0.2})
    assert list(found) == ["buy", "p"] and found["p"].tolist() == pytest.approx([price - 2] * 2)
    paths = equilibrium.simulate(2, players=3)
    assert paths["p"].shape == (len(paths.times) - 1, 2)
    assert paths["p"][0, 0] == pytest.approx(-1 - 10 * (0.5 + np.sin(2)))


def test_the_arrays_of_controls_have_no_prices():
    equilibrium = converged(market("E[buy] = d", 0.3) | {"time_steps": 5})
    paths, point = equilibrium.simulate(2, players=3), [[0.1, 0.4]]
    arrays = (
        paths.controls,
        paths.intercepts,
        paths.players.controls,
        equilibrium.intercept(0, point),
    )
    assert equilibrium.gain.shape == (5, 1, 2) and {array.shape[-1] for array in arrays} == {1}
    assert equilibrium.control(2, point, point) == pytest.approx(np.array([[0.4]]))


@pytest.mark.parametrize(
    ("clearing", "unit", "level"),
    [
        ("sinh(p) / 2 = d + E[buy]", 1, 0),
        ("1e6 * (d + E[buy]) = 5e5 * sinh(p)", 1, 0),
        ("d + E[buy] = sinh(p / 1000) / 2", 1000, 0),
        ("d + E[buy] = sinh(p - 100) / 2", 1, 100),
    ],
)
def test_the_sign_and_units_of_a_market_do_not_matter(clearing, unit, level):
    cost, steps = f"buy^2 / 4 + (p - {level}) / {unit} * buy + s^2 / 2", {"time_steps": 20}
    found = converged(market(clearing, running_cost=cost) | steps).simulate(1)["p"]
    exact = converged(with_formula(INVERSE) | steps).simulate(1)["p"]
    assert gap((found - level) / unit, exact) < 1e-8


@pytest.mark.parametrize("supply", ["p - {}", "sinh(p - {}) / 2"])
def test_a_high_price_does_not_hide_the_time_steps_error(supply):
    def error(level):
        cost = f"buy^2 / 4 + (p - {level}) * buy + s^2 / 2"
        config = market(f"d + E[buy] = {supply.format(level)}", running_cost=cost)
        return converged(config | {"time_steps": 10}).summary["time_step_error"]

    assert error(50) > error(0) / 3 > 0.01


def test_a_vector_of_prices_clears_a_vector_of_markets():
    game = {"states": {"s": 2}, "controls": {"b": 2}, "prices": {"p": 2}}
    game |= {"clearing": "E[b] = [1, t]", "dynamics": {"ds": "b * dt"}}
    found = converged({"game": game | {"running_cost": "b @ b + p @ b"}}).act({"t": 0.25})
    assert found.iloc[0].to_dict() == pytest.approx(
        {"b[0]": 1, "b[1]": 0.25, "p[0]": -2, "p[1]": -0.5}
    )


@pytest.mark.slow
def test_the_learner_clears_a_curved_market(tmp_path):
    steps = {"time_steps": 12}
    found = mfg_tf.solve(market(CURVE, 0.9) | steps, tmp_path)
    exact = solve_grid(with_formula(INVERSE, 0.9) | steps)
    means = exact.sample_means(500)[6]
    buy = -(means @ exact.gain[6].T + exact.intercept(6, means))[:, 0]
    points = {"t": 1, "s": means[:, 0], "E[s]": means[:, 0], "d": means[:, 1]}
    learnt = mfg_tf.load(tmp_path).act(points)
    assert gap(learnt["buy"], buy) < 0.015
    assert gap(learnt["p"], np.arcsinh(2 * (means[:, 1] + buy))) < 0.015
    assert found.summary["status"] == "converged" and 0 < found.summary["clearing_gap"] < 0.1
    page = (tmp_path / "report.html").read_text()
    assert "clearing gap" in page and "<h3>Prices</h3>" in page


def test_the_verdict_sees_a_wrong_price():
    solution = converged(market(CURVE) | {"time_steps": 10})._solution.linear
    gain, intercept = solution.policy
    dearer = Policy(gain, lambda step, means: intercept(step, means) - [0, 0.2])
    verdict = verdict_on(LinearFeedback(solution.problem, dearer, {}), 0, 0.05)
    assert verdict.shortfall > 0.2 and verdict.others["clearing_gap"] > 0.1
    assert "the market does not clear" in verdict.objections[0]


def test_a_market_that_cannot_clear_does_not_converge():
    """Each of Newton's steps is 1, which is soon nothing beside the price."""
    summary = mfg_tf.solve(
        market("exp(p) = 0", running_cost="buy^2 + s^2 + p * buy") | {"time_steps": 5}
    ).summary
    assert summary["status"] == "not_converged"
    assert "the market does not clear" in summary["advice"][0]


def test_a_planner_who_takes_prices_is_told_so():
    config = market("d + E[buy] = p", objective="social")
    assert "takes each price as given" in converged(config).summary["caveats"][0]
    with pytest.raises(mfg_tf.InputError, match=r"game\.prices: a planner"):
        mfg_tf.price_of_anarchy(config)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (market("E[s] = 1"), "does not determine a price.*for the flow"),
        (market("E[buy] = 1", running_cost="buy^2"), "does not determine the price p:"),
        (market(["E[buy] = 1", "2 * E[buy] = 2"], prices=["p", "q"]), "determine the price q"),
        (market("E[buy] = 1", running_cost="buy^2 + (t < 1) * p * buy"), "price p at t = 1"),
        (market("buy = 1"), r"reads buy.*Write E\[u\]"),
        (market("E[buy] <= 1"), "needs one = sign"),
        (market("E[buy] - 1"), "needs one = sign"),
        (market({"p": "E[buy] = 1"}), "needs one = sign"),
        (market([]), r"has 0 equation\(s\) for 1 price"),
        (market("E[buy] = 1", prices=[], running_cost="buy^2"), "needs game.prices"),
        (market("E[buy] = 1", players=3), "game.players = 3: game.prices are taken as given"),
        (market("E[buy] = 1", terminal_cost="p * s"), "game.terminal_cost.*reads p"),
        (market(CURVE, objective="social"), r"'sinh\(p\)'.*a planner and prices"),
        (market("E[buy] = 1") | {"algorithm": 4}, "takes no game with prices"),
    ],
)
def test_what_is_not_solved_is_refused_with_its_cause(config, message):
    with pytest.raises(mfg_tf.InputError, match=message):
        mfg_tf.solve(config)


@pytest.mark.parametrize(("noise", "hedged"), [("dB", 0.09), ("dW", 0)])
def test_a_price_clears_a_control_that_only_its_noise_bounds(noise, hedged):
    """The price is -0.06 E[Y] - 0.2 E[Z], and the costate Y is a martingale that ends at s - 2.

    One player can trade their own shock away at the rate (0.06 / 0.2)^2, but the crowd cannot.
    """
    config = market(
        "E[buy] = 1",
        dynamics={"ds": f"0.06 * buy * dt + 0.2 * buy * {noise}", "dd": "-d * dt"},
        running_cost="p * buy",
        terminal_cost="(s - 2)^2 / 2",
        **{"common_noises" if noise == "dB" else "private_noises": []},
    )
    times = np.array([0, 0.7, 1.9])
    price = -0.06 * (0.5 + 0.06 * 2 - 2) - 0.04 * np.exp(hedged * (times - 2))
    assert gap(converged(config).moments(times)["p"]["mean"], price) < 1e-8
