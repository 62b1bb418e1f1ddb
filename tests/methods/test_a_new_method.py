"""A method from outside the package is solved, judged, saved, loaded, simulated and reported."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import mfg_tf
from mfg_tf.methods import choice
from mfg_tf.numerics.simulation import Noise
from mfg_tf.runs.inspection import inspect_run
from mfg_tf.runs.loading import load_run
from mfg_tf.verdict.figures import Verdict
from mfg_tf.views.text import inspection_lines
from tests.methods.toy_method import ToyMethod

GAME = {
    "states": "x",
    "controls": "u",
    "private_noises": ["B"],
    "common_noises": ["W"],
    "parameters": {"crowding": 1},
    "dynamics": {"x'": "x + u + 0.2 * B + 0.3 * W"},
    "running_cost": "u^4 / 4 + crowding * u * E[u] - x * u",
    "definitions": {"effort": "E[u]^2"},
    "initial": {"x": {"distribution": "normal", "mean": 3, "std": 0.5}},
    "horizon": 1,
}
CONFIG = {"game": GAME}


def expectation(function):
    return integrate.quad(lambda x: function(x) * stats.norm.pdf(x, 3, 0.5), -1, 7)[0]


def mean_control(crowding):
    """A player's first-order condition is u³ = x − crowding × E[u]."""
    return optimize.brentq(lambda u: expectation(lambda x: np.cbrt(x - crowding * u)) - u, 0, 3)


@pytest.fixture
def toy(monkeypatch):
    """Adds the method to the list, which is all that it takes."""
    method = ToyMethod()
    monkeypatch.setattr(choice, "METHODS", [*choice.METHODS, method])
    return method


@pytest.fixture
def solved(toy):
    return mfg_tf.solve(CONFIG)


def test_no_shipped_method_takes_the_game():
    with pytest.raises(mfg_tf.InputError, match=r"game\.running_cost"):
        mfg_tf.solve(CONFIG)


def test_a_game_that_a_shipped_method_takes_still_goes_to_it(toy):
    quadratic = mfg_tf.solve({"game": GAME | {"running_cost": "u^2 / 2 - crowding * x * u"}})
    assert quadratic.gain.item() == pytest.approx(-1)


def test_it_is_solved_and_judged(solved):
    u = mean_control(1)
    states = np.array([2.5, 3, 4])
    controls = solved.act({"t": 0, "x": states, "E[x]": 3})["u"]
    assert controls.to_numpy() == pytest.approx(np.cbrt(states - u), rel=0.005)
    cost = expectation(lambda x: -0.75 * np.cbrt(x - u) ** 4)
    assert solved.summary["cost"] == pytest.approx(cost, rel=0.02)
    assert solved.summary["status"] == "converged"
    assert solved.summary["stopped_because"] == "it has made 30 best responses"


def test_its_verdict_can_fail(toy):
    toy.iterations = 1
    summary = mfg_tf.solve(CONFIG).summary
    assert summary["status"] == "not_converged"
    assert summary["exploitability"] > 0.01
    assert "over the tolerance" in summary["advice"][0]


def test_a_cost_that_is_not_a_number_does_not_converge(toy, monkeypatch):
    monkeypatch.setattr(toy, "judge", lambda *_: Verdict.of(np.nan, 0, 0))
    summary = mfg_tf.solve(CONFIG).summary
    assert summary["status"] == "not_converged"
    assert "not a number" in summary["advice"][0]


def test_its_objection_is_shown_beside_the_refusal_of_the_others(toy):
    with pytest.raises(mfg_tf.InputError, match=r"more than one decision; .* game\.running_cost"):
        mfg_tf.solve({"game": GAME | {"horizon": 2}})


def test_it_may_not_take_the_name_of_another(toy):
    toy.name = "exact"
    with pytest.raises(mfg_tf.InputError, match="two methods in the list are named 'exact'"):
        mfg_tf.solve(CONFIG)


def test_a_column_of_points_stands_for_a_scalar_state(solved):
    flat = solved.act({"t": 0, "x": [2.0, 3.5], "E[x]": 3})
    pd.testing.assert_frame_equal(solved.act({"t": 0, "x": [[2.0], [3.5]], "E[x]": 3}), flat)


def test_it_is_simulated_by_name(solved):
    u = mean_control(1)
    paths = solved.simulate(2000, players=20)
    assert paths["x"][1].mean() == pytest.approx(3 + u, abs=0.03)
    assert paths["x"][1].std() == pytest.approx(0.3, rel=0.05)
    assert paths["effort"] == pytest.approx(np.full([1, 2000], u**2), rel=0.01)
    assert paths.players["x"][0].std() == pytest.approx(0.5, rel=0.02)
    assert paths.players["u"].mean() == pytest.approx(u, rel=0.01)
    assert paths.intercepts is None
    moments = solved.moments()
    assert moments.loc[0, ("x", "spread")] == pytest.approx(0.5, rel=0.02)
    assert moments.loc[1, ("x", "std")] == pytest.approx(0.3, rel=0.1)


def test_its_noise_is_passed_in(solved):
    noise = Noise(np.random.default_rng(0), 2, common=np.array([[[0.0], [2.0]]]))
    sample = solved._solution.simulate(solved.times, noise, np.array([5.0]), [0])
    assert sample.means[1, :, 0] == pytest.approx(
        5 + mean_control(1) + np.array([0, 0.6]), abs=0.01
    )


def test_its_parameters_are_varied(solved):
    table = solved.vary("crowding", [0, 0.5])
    assert list(table["status"]) == ["converged"] * 2
    expected = [3 + mean_control(crowding) for crowding in (0, 0.5)]
    assert list(table["x", "mean"]) == pytest.approx(expected, abs=0.05)


def test_it_is_saved_loaded_and_reported(toy, tmp_path):
    first = mfg_tf.solve(CONFIG, tmp_path)
    assert json.loads((tmp_path / "run.json").read_text())["method"] == "toy"
    assert first.summary["warnings"] == []
    report = (tmp_path / "report.html").read_text("utf-8")
    assert "converged" in report and "crowding" in report and report.count("<img") >= 3

    toy.iterations = 1  # Solving again would now give another answer.
    points = {"t": 0, "x": [2.0, 3.5], "E[x]": 3}
    again = mfg_tf.solve(CONFIG, tmp_path)
    for other in (mfg_tf.load(tmp_path), again, pickle.loads(pickle.dumps(first))):
        pd.testing.assert_frame_equal(other.act(points), first.act(points))
        assert other.summary["cost"] == first.summary["cost"]
    assert len(first.plot(100).axes) >= 3

    result = load_run(tmp_path, trusted=False)
    figures = inspect_run(result, tmp_path / "evaluation", 1, [4], 10, 0)
    assert figures["cost"] == first.summary["cost"]
    assert "inf" not in "".join(inspection_lines(figures))
    assert "effort" in pd.read_csv(tmp_path / "evaluation/paths.csv")


def test_damaged_results_are_rebuilt_from_the_checkpoint(toy, tmp_path):
    first = mfg_tf.solve(CONFIG | {"report": False}, tmp_path)
    (tmp_path / "feedback.npz").write_bytes(b"")
    toy.iterations = 1
    again = mfg_tf.solve(CONFIG | {"report": False}, tmp_path)
    assert again.summary["cost"] == first.summary["cost"]


def test_a_run_whose_method_is_missing_says_so(toy, tmp_path):
    mfg_tf.solve(CONFIG | {"report": False}, tmp_path)
    choice.METHODS.remove(toy)
    with pytest.raises(mfg_tf.InputError, match="solved by the method 'toy'"):
        mfg_tf.load(tmp_path)


@pytest.mark.parametrize(
    "call",
    [
        lambda solved: solved.gain,
        lambda solved: solved.covariance,
        lambda solved: solved.policy(),
        lambda solved: solved.value_function(),
        lambda solved: solved.intercept(0, 3),
        lambda solved: solved.control(0, 3, 3),
        lambda solved: solved.export("unused"),
    ],
)
def test_what_needs_a_gain_points_to_act(solved, call):
    with pytest.raises(mfg_tf.InputError, match=r"affine in a player's own state.*use act"):
        call(solved)
