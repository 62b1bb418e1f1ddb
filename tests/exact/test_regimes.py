"""A common Markov chain that switches parameters."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import mfg_tf
from mfg_tf.exact.law_selection import law_of
from mfg_tf.feedbacks.exact import exact_solution
from mfg_tf.verdict.judging import verdict_on
from tests.support.games import converged
from tests.support.noisy_games import FOR_EVER, assert_mean, game

RATES = [[-0.5, 0.5], [2, -2]]
COST, DX = "u^2 + h * (x - 0.5 * E[x] - h)^2", "(u + h - x) * dt + 0.3 * h * dB + 0.2 * dW"
IN_PERIODS = {"x'": "0.8 * x + u + h + 0.3 * h * B + 0.2 * W"}
TIMES = {
    "continuous": {"horizon": 2},
    "grid": {"horizon": 2, "steps": 8},
    "for ever": FOR_EVER,
    "long run": {"horizon": "infinite"},
    "periods": {"horizon": 5},
    "periods for ever": {"horizon": "infinite", "discount_factor": 0.9},
}


def switching(time="continuous", h=(1, 3), more=(), **keys):
    is_stepped = "periods" in time
    moves = {"probabilities": [[0.7, 0.3], [0.9, 0.1]]} if is_stepped else {"rates": RATES}
    regimes = {"names": ["calm", "storm"], "parameters": {"h": h}} | moves | keys
    return game(
        IN_PERIODS if is_stepped else DX, COST, regimes=regimes, **TIMES[time], **dict(more)
    )


@pytest.mark.parametrize("time", TIMES)
def test_two_equal_regimes_give_the_game_with_one(time):
    two, config = converged(switching(time, [2, 2])), switching(time)
    del config["game"]["regimes"]
    single = converged(config | {"game": config["game"] | {"parameters": {"h": 2}}})
    for regime in ("calm", "storm"):
        np.testing.assert_allclose(two.policy(0.5, regime=regime), single.policy(0.5), rtol=1e-8)
    np.testing.assert_allclose(two.moments([0, 1, 1.5]), single.moments([0, 1, 1.5]), atol=1e-7)
    np.testing.assert_allclose(*(x.impulse_response("W", [0, 1]) for x in (two, single)), atol=1e-8)
    assert two.summary["cost"] == pytest.approx(single.summary["cost"], rel=1e-8)
    if "infinite" in TIMES[time].values():
        np.testing.assert_allclose(two.steady_state(), single.steady_state(), atol=1e-7)
    if time != "long run":
        found = two.value_function(0.5, regime="storm")
        np.testing.assert_allclose(found, single.value_function(0.5), atol=1e-7)


def test_fast_switching_averages_the_parameters():
    """The chain is calm two thirds of the time."""
    fast = converged(
        game(
            "u * dt",
            "u^2 + (x - h)^2",
            regimes=switching(rates=[[-1e4, 1e4], [2e4, -2e4]])["game"]["regimes"],
        )
    )
    averaged = converged(game("u * dt", "u^2 + (x - 5 / 3)^2"))
    np.testing.assert_allclose(fast.policy(0), averaged.policy(0), atol=1e-3)


@pytest.mark.parametrize("time", ["continuous", "grid", "periods"])
def test_simulated_paths_switch_and_have_the_exact_moments(time):
    more = {"definitions": {"level": "h * E[x]", "square": "h * x^2"}}
    equilibrium = converged(switching(time, more=more, initial="storm"))
    paths, k = equilibrium.simulate(20_000, players=1), len(equilibrium.gain) // 2
    t, regimes = paths.times[k], paths["regime"][k]
    step = np.linalg.matrix_power([[0.7, 0.3], [0.9, 0.1]], k)
    assert_mean(regimes[None], (step if time == "periods" else expm(t * np.array(RATES)))[1, 1])
    moments = equilibrium.moments([t]).iloc[0]
    for name in ("x", "u", "level"):
        assert_mean(paths[name][[k]], moments[name, "mean"])
        assert_mean((paths[name][[k]] - moments[name, "mean"]) ** 2, moments[name, "std"] ** 2)
    x, u = (paths.players[name][k, :, 0] for name in "xu")
    assert_mean((x - paths["x"][[k]]) ** 2, moments["x", "spread"] ** 2)
    assert np.mean((1 + 2 * regimes) * x**2) == pytest.approx(moments["square", "mean"], rel=0.03)
    points = pd.DataFrame({"t": t, "x": x, "E[x]": paths["x"][k], "regime": regimes})
    np.testing.assert_allclose(equilibrium.act(points)["u"], u, atol=1e-9)


def test_each_result_knows_the_regime(tmp_path):
    mfg_tf.solve(switching("grid"), tmp_path)
    equilibrium, point = mfg_tf.load(tmp_path), {"t": 0.5, "x": 1, "E[x]": 2}
    found = equilibrium.act(point | {"regime": ["storm", "calm"]})["u"]
    for value, regime in zip(found, ("storm", "calm"), strict=True):
        assert equilibrium.policy(0.5, regime=regime).loc["u"] @ [1, 2, 1] == pytest.approx(value)
        assert equilibrium.control(2, 1, 2, regime=regime).item() == pytest.approx(value)
    assert abs(found[0] - found[1]) > 0.5
    assert equilibrium.control(2, 1, 2).item() == pytest.approx(found[1])
    with pytest.raises(mfg_tf.InputError, match="no column 'regime'"):
        equilibrium.act(point)
    with pytest.raises(mfg_tf.InputError, match="did you mean 'storm'"):
        equilibrium.policy(regime="strom")
    page = (tmp_path / "report.html").read_text()
    assert "<h3>Regimes</h3>" in page and "in storm, at t = 0: u =" in page
    assert (
        equilibrium.with_parameters(h=[3, 3])
        .policy()
        .equals(converged(switching("grid", [3, 3])).policy())
    )


def test_regimes_that_are_named_by_numbers_go_by_those():
    equilibrium = converged(switching(names=[1, 2]))
    assert set(equilibrium.simulate(50)["regime"].ravel()) == {1, 2}
    assert equilibrium.policy(regime=1).equals(converged(switching()).policy(regime="calm"))


@pytest.mark.slow
def test_each_regime_is_exported_under_its_number(tmp_path):
    from mfg_tf.base.backend import load_tensorflow

    equilibrium = converged(switching(names=[1, 2]))
    equilibrium.export(tmp_path)
    assert sorted(file.name for file in tmp_path.iterdir()) == [".mfg_tf-exported", "1", "2"]
    states = np.full([1, equilibrium.gain.shape[-1]], 0.5, "float32")
    exact = {k: equilibrium.control(7, states, 4 * states, regime=k) for k in (1, 2)}
    assert not np.allclose(exact[1], exact[2], rtol=1e-3)
    for number, control in exact.items():
        served = load_tensorflow().saved_model.load(str(tmp_path / str(number)))
        np.testing.assert_allclose(served.control(7, states, 4 * states), control, rtol=1e-5)


def test_a_regimes_name_stays_text_in_the_report(tmp_path):
    mfg_tf.solve(switching("for ever", names=["<b>$^$", "storm"]), tmp_path)
    assert "<b>$" not in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("time", TIMES)
def test_the_verdict_sees_a_wrong_feedback_in_the_rarer_regime(time):
    law = converged(switching(time))._solution.linear.law
    wrong = law.clock.tabulate(
        lambda at: law.feedback.mean_gain(at) + np.diag([0, 1]), law.feedback
    )
    played = law_of(law.game, law.feedback._replace(mean_gain=wrong))
    verdict = verdict_on(exact_solution(law.form, played), 0)
    assert verdict.control_error > 0.05 and verdict.exploitability.value > 0.01


def test_a_price_clears_in_each_regime():
    more = {"prices": ["p"], "clearing": "E[u] = h"}
    config = switching(more=more)
    config["game"]["running_cost"] += " + p * u"
    paths = (equilibrium := converged(config)).simulate(20)
    np.testing.assert_allclose(paths["u"], 1 + 2 * paths["regime"][:-1], atol=1e-7)
    assert equilibrium.summary["clearing_gap"] < 1e-7


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (switching(rates=[[0.5, -0.5], [1, -1]]), "rates.*from calm to storm is negative"),
        (switching(rates=[[-1, 1], [1, 0]]), "rates.*the row of storm sums to 1, and not to 0"),
        (switching(rates=[[0]]), "must have 2 rows of 2 numbers"),
        (switching(rates=None), "game.regimes.rates is missing"),
        (switching(probabilities=[[1, 0], [0, 1]]), "in continuous time has rates"),
        (switching("periods", rates=RATES), "in discrete time has probabilities"),
        (switching("periods", probabilities=[[0.33, 0.66], [0, 1]]), "calm sums to 0.99"),
        (switching("periods", probabilities=[[-1, 2], [0, 1]]), "from calm to calm is negative"),
        (switching(h=[1]), r"parameters.h = \[1\]: has 1 value\(s\) for 2 regimes"),
        (switching(h=[1, [1, 2]]), "one shape"),
        (switching(initial="strom"), "did you mean 'storm'"),
        (switching(names=["a", "a"]), "the same name"),
        (switching(rate=1), "did you mean 'rates'"),
        (switching(more={"initial": {"x": "h"}}), "h differs between regimes"),
        (switching(more={"terminal_cost": "Var[x]^2"}), r"'Var\[x\]' is not known"),
        (switching(more={"terminal_cost": "x * sin(E[x])"}), "a game with regimes.*another game"),
    ],
)
def test_what_is_not_solved_is_refused_with_its_cause(config, message):
    with pytest.raises(mfg_tf.InputError, match=message):
        mfg_tf.solve(config)


def test_the_player_does_not_foresee_the_next_regime():
    """The figures of docs/dynare.md, where QuantEcon's LQMarkov minimises before it averages."""
    beta, growth, moves = 0.95, np.array([0.5, 2]), np.full([2, 2], 0.5)

    def after_choice(value):
        return beta * value / (1 + beta * value)

    def gains(next_value):
        value = np.ones(2)
        for _ in range(500):
            value = 1 + growth**2 * next_value(value)
        return growth * after_choice(moves @ value)

    unforeseen = gains(lambda value: after_choice(moves @ value))
    foreseen = gains(lambda value: moves @ after_choice(value))
    regimes = {"names": ["low", "high"], "probabilities": moves, "parameters": {"a": growth}}
    game = {"horizon": "infinite", "discount_factor": beta, "regimes": regimes, "states": ["x"]}
    game |= {"controls": ["u"], "dynamics": {"x'": "a * x + u"}, "running_cost": "x^2 + u^2"}
    solved = mfg_tf.solve({"game": game})
    found = [-solved.policy(regime=name).loc["u", "x"] for name in regimes["names"]]
    np.testing.assert_allclose(found, unforeseen, rtol=1e-8)
    page = (Path(__file__).parents[2] / "docs" / "dynare.md").read_text("utf-8")
    assert f"{unforeseen[1]:.5f} here and {foreseen[1]:.5f} in `LQMarkov`" in " ".join(page.split())
