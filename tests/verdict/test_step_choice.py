"""Leaving `time_steps` out of a game that is not affine, and so needs a grid."""

import numpy as np
import pytest
from scipy.integrate import solve_bvp

import mfg_tf
from mfg_tf.base.backend import load_tensorflow
from mfg_tf.config.reading import read_config
from mfg_tf.reference import solve_grid
from mfg_tf.verdict.step_choice import StepChoice
from tests.support.games import equations, problem_of, run

OPEN = {"time_steps": "auto"}


CUBIC = equations(
    100,
    common_noises=[],
    horizon=1.5,
    initial={"x": {"distribution": "normal", "mean": 1, "std": 0.5}},
    dynamics={"dx": "(u + sin(3 * t)) * dt + 0.4 * dB"},
    running_cost="u^2 / 2 + x^2 / 2 + x * E[x]^3",
    terminal_cost="x^2",
)


@pytest.fixture(scope="module")
def cubic():
    """`CUBIC`'s mean, costate, gain, variance and cost so far, by SciPy's collocation."""

    def slopes(t, y):
        m, costate, P, variance, _ = y
        cost = (costate**2 + m**2 + (P**2 + 1) * variance) / 2 + m**4
        return [np.sin(3 * t) - costate, -m - m**3, P**2 - 1, 0.16 - 2 * P * variance, cost]

    def ends(start, end):
        return [start[0] - 1, end[1] - 2 * end[0], end[2] - 2, start[3] - 0.25, start[4]]

    return solve_bvp(slopes, ends, np.linspace(0, 1.5, 50), np.ones([5, 50]), tol=1e-8).sol


def control_gap(equilibrium, cubic):
    """At times between the steps, for players a deviation from the mean."""
    t = np.linspace(0, 1.5, 77)
    m, costate, P, variance, _ = cubic(t)
    found = equilibrium.act({"t": t, "x": m + variance**0.5, "E[x]": m})["u"]
    exact = -costate - P * variance**0.5
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


def test_one_path_is_solved_in_continuous_time(cubic):
    equilibrium, times = mfg_tf.solve(CUBIC, overrides=OPEN), np.array([0.2, 0.777, 1.5])
    summary, moments, (m, _, _, variance, cost) = (
        equilibrium.summary,
        equilibrium.moments(times)["x"],
        cubic(times),
    )
    assert (gap := control_gap(equilibrium, cubic)) < 5e-4
    assert gap / 5 < summary["time_step_error"] < 5 * gap
    assert summary["cost"] == pytest.approx(cost[-1] + m[-1] ** 2 + variance[-1], rel=3e-4)
    np.testing.assert_allclose(moments[["mean", "spread"]].T, [m, variance**0.5], atol=1e-3)
    players = equilibrium.simulate(1, players=20000).players["x"]
    assert players[-1].std() == pytest.approx(variance[-1] ** 0.5, rel=0.02)
    assert (summary["continuous_time"], summary["caveats"]) == (True, [])
    stepped = mfg_tf.solve(CUBIC | {"time_steps": summary["time_steps"]})
    assert control_gap(stepped, cubic) > 20 * gap


def test_extrapolation_is_of_second_order(cubic, monkeypatch):
    def gap(steps):
        monkeypatch.setattr(StepChoice, "choose", lambda *_: steps)
        return control_gap(mfg_tf.solve(CUBIC, overrides=OPEN), cubic)

    assert np.log2(gap(40) / gap(160)) / 2 == pytest.approx(2, abs=0.2)


@pytest.mark.slow
def test_a_learnt_game_is_solved_in_continuous_time(tmp_path):
    """The reference is Richardson's, on the whole answers of the grid solver."""
    game = read_config("benchmarks/congestion", OPEN | {"report": False})
    found = mfg_tf.solve(game, tmp_path / "run")
    coarse, fine = (solve_grid(read_config(game, {"time_steps": n})) for n in (50, 100))
    gaps, sizes, means = [], [], coarse.sample_means(300)
    for k, m in enumerate(means[:-1]):
        u = [
            -(solution.gain[j, 0, 0] * m + solution.intercept(j, m))
            for solution, j in ((coarse, k), (fine, 2 * k))
        ]
        sizes.append(exact := (2 * u[1] - u[0])[:, 0])
        gaps.append(found.act({"t": k / 25, "x": m[:, 0], "E[x]": m[:, 0]})["u"] - exact)
    assert np.linalg.norm(gaps) / np.linalg.norm(sizes) < 0.005  # Euler's alone is about 1%.

    loaded, m = mfg_tf.load(tmp_path / "run"), means[20]
    np.testing.assert_allclose(loaded.control(20, 2 * m, m), found.control(20, 2 * m, m))
    loaded.export(tmp_path / "model")
    served = load_tensorflow().saved_model.load(str(tmp_path / "model"))
    values = served.control(20, *(x.astype("float32") for x in (2 * m, m)))
    np.testing.assert_allclose(values, found.control(20, 2 * m, m), atol=2e-5)
    (tmp_path / "run" / "feedback.npz").write_bytes(b"")
    with pytest.warns(UserWarning, match="checkpoint"):
        np.testing.assert_allclose(mfg_tf.load(tmp_path / "run").gain, found.gain)


@pytest.mark.parametrize("seasons", [10, 20, 24, 60])
def test_no_season_hides_between_the_steps(seasons):
    problem = problem_of(
        equations(running_cost=f"u^2 + sin({seasons} * pi * t)^2 + x * E[x]^3"), OPEN
    )
    at_rest = np.zeros([problem.steps + 1, 1, 1])
    assert problem.mean_cost(at_rest, at_rest[1:]) == pytest.approx(0.5)


@pytest.mark.parametrize("is_capped", [True, False])
def test_only_a_run_that_meets_the_cap_says_so(monkeypatch, is_capped):
    monkeypatch.setattr(StepChoice, "choose", lambda *_: 3)
    monkeypatch.setattr(StepChoice, "of", lambda *_, **__: StepChoice(3 if is_capped else 500))
    summary = mfg_tf.solve(CUBIC, overrides=OPEN | {"game.horizon": 3}).summary
    assert summary["time_step_error"] > 0.05
    assert any("within a cap" in caveat for caveat in summary["caveats"]) == is_capped
    assert summary["status"] == "not_converged"


@pytest.mark.slow
def test_the_run_names_its_steps_and_keeps_them(tmp_path, monkeypatch):
    output = run("train", "--config=charging", f"--workdir={tmp_path}", "--set=report=false").stdout
    steps = (first := mfg_tf.load(tmp_path)).config.time_steps
    assert f"in continuous time, extrapolated from {steps} uneven steps" in output.splitlines()[0]
    np.testing.assert_array_equal(mfg_tf.solve(tmp_path / "config.yaml").gain, first.gain)
    monkeypatch.setattr(StepChoice, "choose", lambda *_: 11)
    again = mfg_tf.solve("charging", tmp_path, overrides={"tolerance": 0.04})
    np.testing.assert_array_equal(again.gain, first.gain)
    assert again.summary["time_steps_chosen"] and again.summary["continuous_time"]


def test_a_black_box_needs_its_steps():
    with pytest.raises(mfg_tf.InputError, match="time_steps is missing"):
        problem_of("quickstart", OPEN | {"game.black_box": True})
