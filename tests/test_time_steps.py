"""Leaving `time_steps` out of a game that is not affine, and so needs a grid."""

import numpy as np
import pytest

import mfg_tf
from mfg_tf.learning.planning import time_steps
from tests.games import equations, problem_of, run, tracking

OPEN = {"time_steps": "auto"}


@pytest.mark.slow
@pytest.mark.parametrize("stiffness", [2, 8])
def test_the_control_ends_about_one_percent_from_continuous_time(stiffness):
    """With the running cost ½ (k x)², the continuous gain is k tanh(k (T − t))."""
    config = tracking("1e-6 * sin(m)", 1, 1, start=1)
    equilibrium = mfg_tf.solve(config, overrides=OPEN | {"game.running_cost.state": stiffness})
    paths = equilibrium.simulate(1)
    exact = stiffness * np.tanh(stiffness * (1 - paths.times[:-1])) * paths.means[:-1, 0, 0]
    error = np.linalg.norm(paths.controls.ravel() + exact) / np.linalg.norm(exact)
    assert 0.003 < error < 0.015
    assert 0.007 < equilibrium.summary["time_step_error"] < 0.013
    assert equilibrium.summary["time_steps"] == equilibrium.config.time_steps == len(exact)


@pytest.mark.parametrize("seasons", [10, 20, 24, 60])
def test_no_season_hides_between_the_steps(seasons):
    problem = problem_of(
        equations(running_cost=f"u^2 + sin({seasons} * pi * t)^2 + x * E[x]^3"), OPEN
    )
    at_rest = np.zeros([problem.steps + 1, 1, 1])
    assert problem.mean_cost(at_rest, at_rest[1:]) == pytest.approx(0.5)


def test_a_run_that_meets_the_cap_says_so(monkeypatch):
    monkeypatch.setattr(time_steps, "_MOST_EXACT", 5)
    summary = mfg_tf.solve("charging").summary
    assert summary["time_steps"] == 5
    assert any("within a cap" in caveat for caveat in summary["caveats"])


@pytest.mark.slow
def test_the_run_names_its_steps_and_keeps_them(tmp_path, monkeypatch):
    output = run("train", "--config=charging", f"--workdir={tmp_path}", "--set=report=false").stdout
    steps = mfg_tf.load(tmp_path).config.time_steps
    assert f"{steps} steps (time_steps chosen" in output.splitlines()[0]
    monkeypatch.setattr(time_steps, "AIM", 0.1)
    assert mfg_tf.solve("charging", tmp_path).config.time_steps == steps
    assert mfg_tf.solve(tmp_path / "config.yaml", tmp_path).summary["time_steps_chosen"]


def test_a_black_box_needs_its_steps():
    with pytest.raises(mfg_tf.InputError, match="time_steps is missing"):
        problem_of("quickstart", OPEN | {"game.black_box": True})
