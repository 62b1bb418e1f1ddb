"""Games in which every direction matters, and models that grow."""

import numpy as np
import pytest

import mfg_tf
from mfg_tf.config.reading import read_config
from mfg_tf.learning.planning.defaults import make_plan
from mfg_tf.learning.training.loop import make_setup
from mfg_tf.reference import solve_grid
from scripts.kill_test import numbers
from tests.support.games import error_against, linear


def copies(dim, coupling, steps):
    """Rotated copies of a game on the line, and the error of an equilibrium against that one's."""
    U = np.linalg.qr(np.random.default_rng(0).standard_normal([dim, dim]))[0]
    small = solve_grid(
        linear(steps, terminal_cost={"state": 1, "mean_field": coupling.format("m")})
    )
    cost = {"state": 1, "mean_field": f"U @ ({coupling.format('(m @ U)')})"}

    def error(equilibrium):
        means = list(enumerate(small.sample_means(100 * dim)[:-1]))
        exact = np.array([small.intercept(*pair).reshape(-1, dim) @ U.T for pair in means])
        learnt = [equilibrium.intercept(k, m.reshape(-1, dim) @ U.T) for k, m in means]
        return np.linalg.norm(learnt - exact) / np.linalg.norm(exact)

    return linear(steps, dim=dim, parameters={"U": U}, terminal_cost=cost), error


@pytest.mark.slow
def test_defaults_learn_every_direction_of_a_full_rank_game():
    config, error = copies(24, "0.7 * sin(2.5 * {} + 1)", 10)
    equilibrium = mfg_tf.solve(config | {"iterations": 16})
    assert equilibrium.config.model.inputs == 24
    assert error(equilibrium) < 0.05


def test_the_first_layer_starts_along_ridges_that_are_not_orthogonal():
    rng = np.random.default_rng(1)
    inward, outward = rng.standard_normal([2, 30, 20]) / 20**0.5
    cost = {"state": 1, "mean_field": "tanh(2 * inward @ m) @ outward / 2"}
    game = linear(dim=20, parameters={"inward": inward, "outward": outward}, terminal_cost=cost)
    survey = make_plan(read_config(game)).survey
    found = survey.directions @ survey.ridges
    cosines = inward @ found / np.outer(*(np.linalg.norm(x, axis=0) for x in (inward.T, found)))
    assert np.median(np.abs(cosines).max(axis=1)) > 0.95  # Random directions would give 0.5.


@pytest.mark.parametrize(
    ("coupling", "is_wider"), [("tanh(2 * V @ m)", False), ("sin(m) * cos(V @ m)", True)]
)
def test_couplings_that_are_no_sum_of_ridges_get_a_wider_model(coupling, is_wider):
    def model(coupling):
        V = np.random.default_rng(2).standard_normal([20, 20]) / 20**0.5
        cost = {"state": 1, "mean_field": coupling}
        game = linear(dim=20, parameters={"V": V}, terminal_cost=cost)
        return make_plan(read_config(game)).config.model

    chosen, plain = model(coupling), model("cos(V @ m)")
    assert (chosen.waves > plain.waves, chosen.width > plain.width) == (is_wider, is_wider)


@pytest.mark.slow
def test_a_shallow_basin_in_many_dimensions_calls_for_no_continuation():
    assert make_plan(read_config("benchmarks/full_rank_100")).config.continuation == []


@pytest.mark.parametrize("model", [{"depth": 3}, {"waves": 6}, {"waves": 6, "depth": 1}])
def test_widening_keeps_the_function(model):
    plan = make_plan(read_config("quickstart", {"model": model | {"width": 4}, "time_steps": 5}))
    feedback, rng = make_setup(plan).model, np.random.default_rng(0)
    weights, means = feedback.read(), rng.standard_normal([7, 2])
    shift = 0.3 * rng.standard_normal(weights.trainable.shape)
    feedback.write(weights._replace(trainable=weights.trainable + shift))
    before = feedback.policy().intercept(3, means)
    feedback.widen()
    assert feedback.read().trainable.shape[0] > 1.5 * len(shift)
    np.testing.assert_allclose(feedback.policy().intercept(3, means), before, atol=1e-5)


NARROW = linear(
    8, terminal_cost={"state": 1, "mean_field": "(cos(3 * m) + sin(5 * m + 1) + abs(m)) / 2"}
) | {
    "model": {"width": 2, "depth": 1},
    "tolerance": 0.022,
    "continuation": False,
    "paths": 2048,
    "adam": {"batch": 64},
    "report": False,
}


@pytest.mark.slow
def test_a_run_that_stalls_widens_its_model_and_resumes_as_if_never_stopped(tmp_path):
    stalled = mfg_tf.solve(NARROW)
    assert (stalled.summary["status"], stalled.summary["widenings"]) == ("not_converged", 0)

    def stop_once_widened(record):
        if record.number == stalled.summary["iterations"] + 3:
            raise KeyError

    growing = read_config(NARROW, {"model.widenings": 3})
    with pytest.raises(KeyError):
        mfg_tf.solve(growing, tmp_path / "stopped", callback=stop_once_widened)
    summary = mfg_tf.solve(growing, tmp_path / "stopped").summary
    assert summary["status"] == "converged"
    assert summary["widenings"] > 0
    exact = solve_grid(NARROW)
    assert (
        error_against(exact, mfg_tf.load(tmp_path / "stopped")) < error_against(exact, stalled) / 2
    )
    mfg_tf.solve(tmp_path / "stopped" / "config.yaml", tmp_path / "whole")
    assert numbers(tmp_path / "stopped") == numbers(tmp_path / "whole")


def test_only_a_model_that_was_left_open_may_widen():
    def widenings(**overrides):
        return make_plan(read_config("quickstart", overrides)).config.model.widenings

    assert widenings() == 2
    assert widenings(model={"width": 16}) == widenings(sampling="weighted") == 0
