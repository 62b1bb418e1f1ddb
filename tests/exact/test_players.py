"""N players, major players and teams."""

import copy
import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import mfg_tf
from mfg_tf.exact.affine_game import FeedbackGains
from mfg_tf.exact.law_selection import law_of
from mfg_tf.feedbacks.exact import exact_solution
from mfg_tf.reference import solve_grid
from mfg_tf.verdict.judging import verdict_on
from tests.support.games import converged, equations, infinite_game
from tests.support.recursion import random_game

START = {"distribution": "uniform", "low": 0, "high": 1}
TIMES = {
    "continuous": {},
    "for ever": {"horizon": "infinite", "discount": 0.2},
    "long run": {"horizon": "infinite"},
    "periods": {"horizon": 6},
    "periods for ever": {"horizon": "infinite", "discount_factor": 0.9},
}


def player(time, x="x", u="u", noise="B", m="E[x]", a="E[u]"):
    drift = f"{u} + 0.3 * {a} - 0.2 * {x} + 0.1 * {m}"
    motion = {f"d{x}": f"({drift}) * dt + 0.3 * d{noise} + 0.2 * dW"}
    if "periods" in time:
        motion = {f"{x}'": f"{x} + {drift} + 0.3 * {noise} + 0.2 * W"}
    end = {} if "infinite" in TIMES[time].values() else {"terminal_cost": f"({x} - 0.5 * {m})^2"}
    return end | {
        "states": [x],
        "controls": [u],
        "private_noises": [noise],
        "initial": {x: START},
        "dynamics": motion,
        "running_cost": f"{u}^2 + {u} * {a} + 0.4 * {x} * {a} + ({x} - 0.7 * {m} - 1)^2",
    }


def symmetric(players, time="continuous", **more):
    return {
        "game": {"players": players, "common_noises": ["W"]} | TIMES[time] | player(time) | more
    }


def major_minor(y="y", **leader):
    crowd = {
        "states": ["x"],
        "controls": ["u"],
        "private_noises": ["B"],
        "initial": {"x": {"distribution": "normal", "std": 0.4}},
        "dynamics": {"dx": f"(1.5 * {y} + 0.5 * E[x] + u) * dt + 0.3 * dB"},
        "running_cost": f"(x - 0.5 * E[x] - 0.8 * {y})^2 / 2 + u^2 / 2",
    }
    leader |= {
        "states": ["y"],
        "controls": ["v"],
        "initial": {"y": 1},
        "dynamics": {"dy": "(v + 0.2 * E[x]) * dt + 0.3 * dW"},
        "running_cost": "(y - 0.5 * E[x] - 3 * tanh(t / 2))^2 / 2 + v^2 / 4",
    }
    kinds = {"leader": leader, "crowd": crowd}
    return {"game": {"horizon": 5, "common_noises": ["W"], "populations": kinds}}


def markov_equilibrium(config):
    equilibrium = converged(config)
    assert equilibrium.summary["control_error"] < 1e-7
    return equilibrium


def judged_with(equilibrium, feedback):
    law = equilibrium._solution.linear.law
    return verdict_on(exact_solution(law.form, law_of(law.game, feedback)), 0)


@pytest.mark.parametrize("time", TIMES)
def test_three_players_as_one_population_are_the_three_written_out(time):
    m, a = (f"(({k}0 + {k}1 + {k}2) / 3)" for k in "xu")
    each = {
        f"p{i}": player(time, f"x{i}", f"u{i}", f"B{i}", m, a) | {"players": 1} for i in range(3)
    }
    apart = markov_equilibrium(
        {"game": {"common_noises": ["W"], "populations": each} | TIMES[time]}
    )
    together = markov_equilibrium(symmetric(3, time))
    for t in (0, 0.7):
        own, mean, level = together.policy(t).loc["u"]
        expected = [own + mean / 3, mean / 3, mean / 3, level]
        np.testing.assert_allclose(apart.policy(t).loc["u0"], expected, rtol=1e-7)
        assert abs(level) > 0.01
    assert apart.summary["cost"] == pytest.approx(3 * together.summary["cost"], rel=1e-7)
    (first_mean,), (mean, std, spread) = (
        apart.moments([1])["x0"].values,
        together.moments([1])["x"].values[0],
    )
    np.testing.assert_allclose(first_mean, [mean, np.hypot(std, spread), 0], rtol=1e-7)


@pytest.mark.parametrize("seed", [1, 16, 22, 37])
def test_for_ever_is_the_limit_of_long_horizons(seed):
    """In the last three, someone's value is 0 but for rounding."""
    game = random_game(seed, varies=False)["game"]
    long = markov_equilibrium({"game": game | {"horizon": 100}})
    for population in game["populations"].values():
        del population["terminal_cost"]
    ever = markov_equilibrium({"game": game | {"horizon": "infinite"}})
    np.testing.assert_allclose(ever.policy(), long.policy(0), atol=1e-5)
    assert ever.summary["determinacy"] == "unknown"


@pytest.mark.parametrize("time", ["continuous", "periods for ever"])
def test_the_gap_to_the_mean_field_falls_like_one_over_n(time):
    limit, counts = markov_equilibrium(symmetric("infinite", time)), np.array([100, 1000, 10**6])
    table = limit.vary("players", [*counts, math.inf])
    assert (table["status"] == "converged").all()
    gaps = table["mean_field_gap"].to_numpy()[:-1]
    costs = (table["cost"] - limit.summary["cost"]).to_numpy()
    for scaled in (gaps * counts, costs[:-1] * counts):
        np.testing.assert_allclose(scaled, scaled[-1], rtol=0.03)
        assert abs(scaled[-1]) > 0.01
    assert costs[-1] == 0


def test_the_report_gives_the_distance_from_the_mean_field(tmp_path):
    """Cournot's firms sell (a − 1) / (2 + 3 + 1), where firms that take the price sell a fifth."""
    game = {"players": 3, "controls": ["q"], "factors": ["a"], "initial": {"a": 7}}
    game |= {"dynamics": {"da": "0 * dt"}, "running_reward": "(a - 3 * E[q] - 1) * q - q^2"}
    summary = mfg_tf.solve({"game": game}, tmp_path).summary
    assert (summary["reward"], summary["mean_field_gap"]) == pytest.approx((2, 0.2))
    page = (tmp_path / "report.html").read_text()
    assert "its control is 20% away, and its reward is 1.44" in page and "Each of 3 players" in page


def test_a_few_players_need_no_square_of_their_own():
    game = {"players": 3, "controls": ["q"], "factors": ["a"], "initial": {"a": 9}}
    game |= {"dynamics": {"da": "-a * dt"}, "running_reward": "(a - 3 * E[q] - 1) * q"}
    equilibrium = markov_equilibrium({"game": game})
    np.testing.assert_allclose(equilibrium.policy(0.5).loc["q"], [0.25, -0.25])
    assert "mean field limit is not solved" in equilibrium.summary["caveats"][0]


def test_the_verdict_rejects_the_mean_field_answer_to_a_major_players_game():
    major, crowds = (
        markov_equilibrium(major_minor(players=1)),
        markov_equilibrium(major_minor("E[y]")),
    )
    assert major.summary["population_costs"]["leader"] == pytest.approx(13.349693974, rel=1e-8)
    verdict = judged_with(major, crowds._solution.linear.law.feedback)
    leader, crowd = verdict.populations.values()

    def rates(t, values):
        """The leader's Riccati equation on (y, E[x], 1), against that crowd."""
        V, (_, x, y, m, constant) = values.reshape(3, 3), crowds.policy(t).loc["u"]
        A = np.array([[0, 0.2, 0], [1.5 + y, 0.5 + x + m, constant], [0, 0, 0]])
        miss, noise = np.array([1, -0.5, -3 * np.tanh(t / 2)]), np.diag([0, 0, 0.09 * V[0, 0]])
        return -np.ravel(np.outer(miss, miss) + A.T @ V + V @ A - 2 * np.outer(V[0], V[0]) + noise)

    V = solve_ivp(rates, [5, 0], np.zeros(9), rtol=1e-8, atol=1e-10).y[:, -1].reshape(3, 3)
    assert leader.cost.value == pytest.approx(crowds.summary["population_costs"]["leader"])
    assert leader.cost.value - leader.exploitability.value == pytest.approx(V[::2, ::2].sum() / 2)
    assert verdict.shortfall > 0.5 and crowd.residual < 1e-7


@pytest.mark.parametrize("time", TIMES)
@pytest.mark.parametrize("fault", ["the limit's", "no intercept", "gain"])
def test_the_verdict_sees_a_wrong_feedback(time, fault):
    equilibrium = markov_equilibrium(symmetric(2, time))
    law, limit = (
        equilibrium._solution.linear.law,
        markov_equilibrium(symmetric("infinite", time))._solution.linear.law,
    )
    (gain, mean_gain), is_timed = law.feedback, not law.form.horizon.is_infinite
    wrong = {
        "the limit's": [lambda at, curve=curve: curve(at * is_timed) for curve in limit.feedback],
        "no intercept": [gain, lambda at: mean_gain(at) * [1, 0]],
        "gain": [lambda at: 1.5 * gain(at), mean_gain],
    }[fault]
    feedback = FeedbackGains(*(law.clock.tabulate(curve, law.feedback) for curve in wrong))
    assert judged_with(equilibrium, feedback).shortfall > 0.05


def test_the_verdict_of_a_quiet_game_with_no_discount_sees_its_transition():
    """Any stable feedback pays nothing in the long run."""
    game = {"discount": 0, "players": 2, "initial": {"x": 1}, "dynamics": {"dx": "u * dt"}}
    equilibrium = markov_equilibrium(infinite_game(**game, running_cost="u^2 + x * E[x]"))
    law = equilibrium._solution.linear.law
    slow = law.clock.tabulate(lambda at: law.feedback.mean_gain(at) / 2, [])
    assert judged_with(equilibrium, law.feedback._replace(mean_gain=slow)).shortfall > 0.2


def test_a_major_player_has_one_column_and_is_read_by_name():
    equilibrium = markov_equilibrium(major_minor(players=1))
    policy, point = equilibrium.policy(1), {"x": 0.3, "y": -1, "E[x]": 2}
    assert list(policy.columns) == ["x", "y", "E[x]", "1"] == list(equilibrium.value_function(1))
    found = equilibrium.act(point | {"t": 1})
    np.testing.assert_allclose(found.iloc[0], policy @ [*point.values(), 1])
    players = equilibrium.simulate(3, players=4).players
    assert (players["y"].shape[2], players["u"].shape[2]) == (1, 4)
    assert np.isfinite(players.states).all()


@pytest.mark.parametrize(
    "config",
    [symmetric(3), symmetric(3) | {"time_steps": 10}, symmetric(3, "periods")],
    ids=["continuous", "grid", "periods"],
)
def test_a_simulation_has_exactly_the_players_and_their_moments(config):
    equilibrium = markov_equilibrium(config)
    paths, moments = equilibrium.simulate(20_000, players=1), equilibrium.moments()["x"]
    x, u = paths.players["x"], paths.players["u"]
    assert x.shape[2] == 3 and x[0].min() >= 0 and x[0].max() <= 1
    np.testing.assert_allclose(x.mean(axis=2), paths["x"], atol=1e-12)
    np.testing.assert_allclose(u.mean(axis=2), paths["u"], atol=1e-12)
    for means in (paths["x"], equilibrium.simulate(20_000)["x"]):
        np.testing.assert_allclose(means.std(axis=1), moments["std"], rtol=0.025)
        np.testing.assert_allclose(means.mean(axis=1), moments["mean"], atol=0.01)
    np.testing.assert_allclose(np.sqrt(x.var(axis=2).mean(axis=1)), moments["spread"], rtol=0.02)
    m, a, dt = paths["x"][..., None], paths["u"][..., None], paths.times[1]
    rates = u**2 + u * a + 0.4 * x[:-1] * a + (x - 0.7 * m - 1)[:-1] ** 2
    paid = dt * rates.sum(axis=0) + (x - 0.5 * m)[-1] ** 2
    assert paid.mean() == pytest.approx(equilibrium.summary["cost"], rel=0.015)


def test_populations_of_other_sizes_share_the_arrays():
    kinds = {
        "pair": player("continuous") | {"players": 2},
        "crowd": player("continuous", "y", "v", "C"),
    }
    equilibrium = markov_equilibrium({"game": {"common_noises": ["W"], "populations": kinds}})
    players = equilibrium.simulate(2, players=5).players
    assert (players["x"].shape[2], players["v"].shape[2]) == (2, 5)
    assert np.isnan(players.states[:, :, 2:, 0]).all() and np.isfinite(players["v"]).all()


def test_a_name_of_a_few_players_own_has_their_sampling_error():
    """The mean of x² over two uniform starts has the variance (1/5 − 1/9) / 2."""
    found = (
        markov_equilibrium(symmetric(2, definitions={"square": "x^2"}))
        .moments([0])["square"]
        .iloc[0]
    )
    np.testing.assert_allclose(found, [1 / 3, *[(2 / 45) ** 0.5] * 2], rtol=0.02)


def test_a_few_players_keep_their_own_noise_in_the_steady_state():
    equilibrium = markov_equilibrium(symmetric(3, "for ever"))
    late = equilibrium.moments([200])["x"].iloc[0]
    np.testing.assert_allclose(equilibrium.steady_state().loc["x"], late, rtol=1e-6)


def test_a_team_alone_is_the_planner_and_may_pay_for_its_variance():
    own = player("continuous")
    planner = symmetric("infinite", objective="social")
    planner["game"]["running_cost"] += " + 2 * (x - E[x])^2"
    own |= {"objective": "social", "running_cost": own["running_cost"] + " + 2 * Var[x]"}
    team = markov_equilibrium({"game": {"common_noises": ["W"], "populations": {"team": own}}})
    np.testing.assert_allclose(team.policy(0.2), markov_equilibrium(planner).policy(0.2), rtol=1e-7)


def test_few_players_may_read_a_crowds_variance():
    """The crowd has no gain, so its variance is t."""

    def solve(variance):
        few = player("continuous") | {"players": 2}
        few["running_cost"] += f" + {variance} * E[x] * u"
        crowd = {"states": ["y"], "controls": ["v"], "private_noises": ["C"]}
        crowd |= {"dynamics": {"dy": "v * dt + dC"}, "running_cost": "(v - E[x])^2"}
        kinds = {"few": few, "crowd": crowd}
        return markov_equilibrium({"game": {"common_noises": ["W"], "populations": kinds}}).policy(
            0.3
        )

    np.testing.assert_allclose(solve("Var[y]"), solve("t"), atol=1e-7)


@pytest.mark.parametrize("weight", [1e-8, 1e8])
@pytest.mark.parametrize("time", ["continuous", "for ever"])
def test_a_very_cheap_or_dear_control_is_solved(time, weight):
    markov_equilibrium(symmetric(2, time, running_cost=f"{weight} * u^2 + (x - 0.7 * E[x] - 1)^2"))


def test_the_stable_equilibrium_is_found_where_no_cost_asks_for_it():
    game = {"discount": 0, "players": 2, "dynamics": {"dx": "(x + u) * dt"}, "running_cost": "u^2"}
    np.testing.assert_allclose(
        markov_equilibrium(infinite_game(**game)).policy().loc["u"], [-2, 0, 0], atol=1e-9
    )


def team(**keys):
    own = player("continuous") | {"objective": "social"} | keys
    return {"game": {"common_noises": ["W"], "populations": {"team": own}}}


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (major_minor(), r"reads y, of game.populations.leader.*add players: 1 .*write E\[y\]"),
        (symmetric(3, running_cost="u^2 + x * sin(E[x])"), r"'sin\(E\[x\]\)'.*finitely many"),
        (symmetric(1, running_cost="u^2 + x^4"), r"'x\^4' has degree 4.*a major player"),
        (symmetric(2, dynamics={"dx": "u * dt + cos(E[x]) * dW"}), r"'cos\(E\[x\]\)'"),
        (team(running_cost="u^2 + E[x]^2 * x"), "has degree 3: a game with a team"),
        (team(running_cost="u^2 + Std[x]"), r"'Std\[x\]'.*its own spread"),
        (team(dynamics={"dx": "(u + Var[x]) * dt"}), r"'Var\[x\]'.*its own spread"),
        (symmetric(3, running_cost="u^2 + Var[x]"), r"'Var\[x\]'.*each player moves them"),
        (symmetric(2.5), "game.players = 2.5: must be a whole number"),
        (symmetric(0), "game.players = 0"),
        (symmetric(None), "game.players = None"),
        (symmetric(2) | {"algorithm": 2}, "algorithm = 2.*finitely many players; remove it"),
        (symmetric(2) | {"reference": "grid"}, "reference = 'grid'"),
        (symmetric(2, running_cost="-u^2"), "no best response.*under running_reward"),
        (symmetric(2, running_cost="u^2 - 9 * x^2", horizon=3), "the longest horizon"),
        (symmetric(2, "for ever", dynamics={"dx": "x * dt"}), "no stationary Markov equilibrium"),
        ({"game": {"dim": 1, "players": 2}}, "game.players = 2: needs a game written as equations"),
        ({"game": {"players": 2, "controls": ["u"]}}, "game.states: name at least one, or else"),
        ({"game": major_minor()["game"] | {"players": 2}}, "each has its own"),
    ],
)
def test_what_is_not_solved_is_refused_with_its_cause(config, message):
    with pytest.raises(mfg_tf.InputError, match=message):
        mfg_tf.solve(copy.deepcopy(config))


def test_the_grid_solver_does_not_answer_with_the_mean_field():
    with pytest.raises(mfg_tf.InputError, match="takes no game with finitely many players"):
        solve_grid(symmetric(2))


def test_a_selfish_population_under_one_planner_draws_a_warning():
    config = team(objective="nash")
    with pytest.warns(UserWarning, match="one planner for all, so team is not selfish"):
        mfg_tf.solve({"game": config["game"] | {"objective": "social"}})


def test_a_saved_run_gives_the_same_players(tmp_path):
    config = equations(players=2, initial={"x": START})
    first, again = mfg_tf.solve(config, tmp_path), mfg_tf.load(tmp_path)
    assert again.summary["mean_field_gap"] > 0.01
    np.testing.assert_array_equal(
        *(run.simulate(3, players=2).players.states for run in (first, again))
    )
    with pytest.raises(mfg_tf.InputError, match=r"game\.players is 2 there and 3 here"):
        mfg_tf.solve(config, tmp_path, overrides={"game.players": 3})
