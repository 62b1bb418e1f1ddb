"""Values from NumPy and pandas: they are taken wherever Python's are, and their labels count."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import mfg_tf
from mfg_tf import InputError

NAMES = ["normal", "crisis"]
MOVES = pd.DataFrame([[0.9, 0.1], [0.4, 0.6]], NAMES, NAMES)
SORTED = MOVES.sort_index().sort_index(axis=1)
SWITCHING = {
    "horizon": "infinite",
    "discount_factor": 0.95,
    "states": ["k"],
    "controls": ["i"],
    "initial": {"k": 1},
    "dynamics": {"k'": "0.9 * k + i"},
    "running_cost": "(k - g)^2 + i^2",
    "regimes": {"names": NAMES, "probabilities": MOVES.to_numpy(), "parameters": {"g": [2, -1]}},
}
SWITCHING_COST = pytest.approx(24.3301, abs=1e-4)
"""From the coupled Riccati equations, solved apart from the package."""


def cost(game, overrides=None, **settings):
    return mfg_tf.solve({"game": game} | settings, overrides=overrides).summary["cost"]


def switching(**regimes):
    return SWITCHING | {"regimes": SWITCHING["regimes"] | regimes}


@pytest.mark.parametrize(
    "regimes",
    [
        {"probabilities": SORTED},
        {"probabilities": MOVES.sort_index()},
        {"probabilities": SORTED.reset_index(drop=True)},
        {"probabilities": SORTED.set_axis(["V1", "V2"], axis=1)},
        {"probabilities": SORTED.rename(str.title).add_prefix("to_")},
        {"probabilities": pd.DataFrame(MOVES.to_numpy())},
        {"probabilities": MOVES.set_axis(["a", "b"]).set_axis(["V1", "V2"], axis=1)},
        {"probabilities": SORTED.set_axis([2, 1]).set_axis([2, 1], axis=1), "names": [1, 2]},
        {"probabilities": MOVES.set_axis(["0", "1"]).set_axis(["0", "1"], axis=1), "names": [1, 2]},
        {"probabilities": MOVES.set_axis([1, 2]).set_axis([1, 2], axis=1), "names": [0, 1]},
        {"parameters": {"g": pd.Series({"crisis": -1, "normal": 2})}},
        {"parameters": {"g": {"crisis": -1, "normal": 2}}},
        {"parameters": pd.DataFrame({"g": [-1, 2]}, NAMES[::-1])},
        {"names": MOVES.index, "probabilities": SORTED},
        {"names": pd.Series(NAMES), "probabilities": SORTED, "initial": np.str_("normal")},
        {"names": np.array(NAMES)},
    ],
)
def test_a_table_of_the_regimes_is_read_by_its_labels(regimes):
    assert cost(switching(**regimes)) == SWITCHING_COST


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_a_file_of_the_regimes_is_read_by_its_labels(suffix, tmp_path):
    path = tmp_path / f"moves{suffix}"
    (SORTED.to_csv if suffix == ".csv" else SORTED.to_excel)(path)
    assert cost(switching(probabilities={"file": str(path)})) == SWITCHING_COST


def test_labels_follow_names_that_an_override_has_changed():
    game = switching(probabilities=MOVES, parameters={"g": pd.Series([2, -1], NAMES)})
    overrides = {"game.regimes.names": NAMES[::-1], "game.regimes.initial": "normal"}
    assert cost(game, overrides) == SWITCHING_COST
    other = mfg_tf.solve({"game": switching(parameters={"g": [0, 0]})})
    changed = other.with_parameters(g=pd.Series({"crisis": -1, "normal": 2}))
    assert changed.summary["cost"] == SWITCHING_COST


ASSETS = {"states": {"x": 2}, "controls": {"u": 2}, "dynamics": {"dx": "u * dt"}}
ASSETS["running_cost"] = "u @ u + x @ risk @ x - gain @ x"
RISK = pd.DataFrame([[2, 1], [1, 3]], ["oil", "gas"], ["oil", "gas"])
GAIN = pd.Series({"oil": 1, "gas": 2})
PAIR = {"states": ["x", "v"], "controls": ["u"], "dynamics": {"dx": "v * dt", "dv": "u * dt"}}


@pytest.mark.parametrize(
    ("game", "words"),
    [
        (switching(probabilities=MOVES.rename({"crisis": "crash"})), "one label for each"),
        (PAIR | {"parameters": {"c": pd.Series({"x[1]": 1, "x[0]": 2})}}, "rising order"),
        (PAIR | {"parameters": {"c": pd.Series(1, pd.to_datetime(["2021", "2020"]))}}, "rising"),
        (PAIR | {"parameters": {"c": np.ma.array([1, 2], mask=[0, 1])}}, "must be finite"),
        (switching(parameters={"g": {"normal": 2}}), "one label for each"),
        (switching(probabilities="P") | {"parameters": {"P": SORTED}}, "game.regimes.names"),
        (ASSETS | {"parameters": {"risk": RISK, "gain": GAIN.sort_index()}}, "one order"),
        (ASSETS | {"parameters": {"risk": RISK.sort_index(), "gain": [1, 2]}}, "one order"),
        (
            PAIR | {"parameters": {"c": pd.Series({"v": 1, "x": 2})}, "running_cost": "c @ [x, v]"},
            r"game.states are in the order \[x, v\]",
        ),
    ],
)
def test_labels_that_disagree_with_their_positions_are_refused(game, words):
    with pytest.raises(InputError, match=words):
        cost(game)


def test_labels_that_agree_change_nothing():
    plain = {"risk": [[2, 1], [1, 3]], "gain": [1, 2]}
    labelled = cost(ASSETS | {"parameters": {"risk": RISK, "gain": GAIN}})
    assert labelled == cost(ASSETS | {"parameters": plain}) < 0


STOCK = {
    "horizon": "infinite",
    "discount_factor": 0.95,
    "states": ["k"],
    "controls": ["i"],
    "parameters": {"weight": 2},
    "initial": {"k": 2},
    "dynamics": {"k'": "k + i"},
    "running_cost": "weight * k^2 + i^2",
}
STOCK_COST = pytest.approx(4 * np.roots([0.95, 1 - 3 * 0.95, -2]).max())


@pytest.mark.parametrize(
    "change",
    [
        {"initial": pd.Series({"k": 2.0})},
        {"initial": {"k": np.array(2)}},
        {"initial": {"k": pd.Series({"distribution": "point", "value": 2})}},
        {"parameters": pd.Series({"weight": 2})},
        {"parameters": {"weight": Fraction(2)}, "discount_factor": Decimal("0.95")},
        {"parameters": {"weight": np.float16(2)}, "horizon": np.inf},
        {"states": pd.Index(["k"]), "controls": np.array(["i"])},
        {"states": pd.Series({"k": 1}), "controls": {"i": 0}.keys(), "running_cost": "2*k@k + i^2"},
        {"dynamics": pd.Series({"k'": "k + i"}), "running_cost": np.str_("weight * k^2 + i^2")},
        {"players": np.float64(7.999999999999999)},
    ],
)
@pytest.mark.filterwarnings("ignore:game.parameters.weight is never read")
def test_a_game_takes_numpy_and_pandas_values(change, tmp_path):
    for game in (STOCK | change, mfg_tf.Game(**STOCK | change), pd.Series(STOCK | change)):
        assert cost(game) == STOCK_COST
    mfg_tf.solve(
        {"game": STOCK | change, "report": np.False_, "seed": np.int8(1)}, tmp_path / "run"
    )
    assert mfg_tf.solve(tmp_path / "run" / "config.yaml").summary["cost"] == STOCK_COST


def test_settings_take_them_too():
    game = {"dim": np.int64(1), "initial": pd.Series({"value": 1}), "sigma": Fraction(0)}
    game["terminal_cost"] = pd.Series({"state": 1})
    steps = np.geomspace(1, 16, 5)[3]
    solved = mfg_tf.solve({"game": game}, overrides=pd.Series({"time_steps": steps}))
    assert (len(solved.gain), solved.summary["cost"]) == (8, pytest.approx(0.25))
    assert mfg_tf.Config(game=game, time_steps=steps, accuracy=Decimal("0.5")).time_steps == 8


def test_calls_on_an_equilibrium_take_them_too():
    solved = mfg_tf.solve({"game": STOCK | {"parameters": {"weight": 1}}})
    for value in (Fraction(2), Decimal(2), np.array(2), np.int8(2)):
        assert solved.with_parameters(weight=value).summary["cost"] == STOCK_COST
    for values in (pd.Series([2], ["a"]), pd.Index([2]), np.array([2.0]), [Decimal(2)]):
        assert solved.vary("weight", values).loc[2, ("cost", "")] == STOCK_COST
    assert set(solved.vary("players", np.geomspace(1, 16, 5))["status"]) == {"converged"}
    paths = solved.simulate(np.array(3), Decimal(1), players=np.float32(2), until=Fraction(4))
    assert paths.players["k"].shape == (5, 3, 2)
    for name, values in ((["weight"], [[2]]), ("weight", np.array(3)), ("weight", {"a": 1})):
        with pytest.raises(InputError):
            solved.vary(name, values)
    for value in (pd.NA, pd.Timestamp("2020"), np.array([1j]), Decimal("sNaN"), Fraction(10**400)):
        with pytest.raises(InputError):
            solved.with_parameters(weight=value)
    with pytest.raises(InputError):
        solved.simulate(seed=pd.NA)
    with pytest.raises(InputError, match="dim = 0"):
        mfg_tf.Game(dim=0)
    with pytest.raises(InputError, match="needs numbers"):
        solved.moments(pd.date_range("2020-01-01", periods=2))


def test_points_are_read_by_their_labels():
    solved = mfg_tf.solve({"game": PAIR | {"running_cost": "u^2 + (x + E[v])^2"}})
    right = solved.control(0, [[1, 2]], [[3, 4]])
    points = pd.DataFrame({"E[v]": [4], "v": [2], "x": [1], "E[x]": [3]})
    assert solved.control(0, points, points) == right != solved.control(0, [[2, 1]], [[4, 3]])
    assert solved.control(0, points.iloc[0], pd.Series({"v": 4, "x": 3})) == right
    with pytest.raises(InputError, match="is labelled v, y, and needs x, v"):
        solved.intercept(0, pd.Series({"v": 4, "y": 3}))
