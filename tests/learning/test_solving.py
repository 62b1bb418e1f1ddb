"""Real runs against known answers. Each fails for the zero intercept."""

import numpy as np
import pytest
from scipy.optimize import brentq

import mfg_tf
from mfg_tf.config.reading import read_config
from mfg_tf.reference import solve_grid
from tests.support.games import error_against, linear, linear_equilibrium, linear_error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "bound"),
    [
        ({"sampling": "weighted", "paths": 8192, "iterations": 16, "control_variate": False}, 0.03),
        ({"sampling": "weighted", "averaging_rate": 1, "paths": 8192, "iterations": 30}, 0.03),
        ({"algorithm": 1, "paths": 8192}, 0.01),
        ({"algorithm": 3, "sampling": "direct", "dtype": "float64"}, 0.001),
        (
            {
                "model": {"kind": "mlp_per_step", "width": 8},
                "paths": 2048,
                "iterations": 12,
                "algorithm": 2,
            },
            0.03,
        ),
    ],
    ids=["geometric", "harmonic", "algorithm1", "direct", "mlp_per_step"],
)
def test_linear_couplings_reach_their_closed_form(overrides, bound):
    equilibrium = mfg_tf.solve(linear(), overrides=overrides)
    np.testing.assert_allclose(equilibrium.gain.ravel(), linear_equilibrium(10)[0], atol=1e-6)
    assert linear_error(equilibrium) < bound
    assert equilibrium.summary["status"] == "converged"


@pytest.mark.slow
def test_the_papers_joint_training_of_particles_learns_both_parts():
    game = linear(5, initial={"distribution": "uniform", "low": -1, "high": 1})
    recipe = {"gain": "joint", "population": "particles", "players": 8, "estimator": "corrected"}
    sizes = {
        "sampling": "weighted",
        "paths": 4096,
        "iterations": 14,
        "adam.steps": 100,
        "averaging_rate": 1.1,
    }
    equilibrium = mfg_tf.solve(game, overrides=recipe | sizes)
    np.testing.assert_allclose(equilibrium.gain.ravel(), linear_equilibrium(5)[0], atol=0.04)
    assert linear_error(equilibrium) < 0.1


@pytest.mark.slow
def test_algorithm_4_ends_on_the_root_and_says_when_it_has_not():
    game = linear(terminal_cost={"state": 1, "mean_field": "cos(1.5 * m)"}) | {"algorithm": 4}
    summary = mfg_tf.solve(game).summary
    assert summary["terminal_mean"] == pytest.approx(
        [brentq(lambda x: 2 * x + np.cos(1.5 * x), -1, 0)], abs=1e-3
    )
    assert (summary["status"], summary["cost_stderr"], summary["exploitability_stderr"]) == (
        "converged",
        0,
        0,
    )
    with pytest.warns(UserWarning, match="freezes short"):
        frozen = mfg_tf.solve(game | {"averaging_rate": 4, "iterations": 20}).summary
    assert frozen["status"] == "not_converged"
    assert "still moving" in frozen["advice"][0]


@pytest.mark.slow
@pytest.mark.parametrize(("method", "first"), [("newton", "direct"), ("best_response", "weighted")])
def test_the_general_model_matches_the_grid(method, first):
    sizes = {"time_steps": 8, "paths": 8192, "adam.steps": 64}
    config = read_config("benchmarks/general_2d", sizes | {"reference": "grid", "method": method})
    equilibrium, solution = mfg_tf.solve(config), solve_grid(config)
    assert (error := error_against(solution, equilibrium, paths=4000)) < 0.03
    assert equilibrium.history[-1].relative_error == pytest.approx(error, rel=0.3)
    assert equilibrium.summary["cost"] == pytest.approx(solution.cost, rel=0.005)
    assert [record.sampling for record in equilibrium.history[::23]][:2] == [first, "direct"]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["newton", "best_response"])
def test_a_game_in_hundreds_is_solved_as_well_as_in_units(method):
    cost = {"state": 1, "mean_field": "300 * cos(2 * (m - 900) / 300) - 900"}
    game = linear(epsilon=300, sigma=300, initial={"value": 900}, terminal_cost=cost)
    assert error_against(solve_grid(game), mfg_tf.solve(game | {"method": method})) < 0.003


@pytest.mark.slow
def test_systemic_risk_goes_direct_and_plays_against_the_gap_to_the_mean():
    equilibrium = mfg_tf.solve("systemic_risk", overrides={"time_steps": 25, "algorithm": 2})
    assert "weights leave" in equilibrium.history[1].notes[0]
    means = equilibrium.simulate(50).means
    for step in (0, 12, 24):
        assert np.abs(equilibrium.control(step, means[step], means[step])).max() < 1e-3
    assert equilibrium.gain.min() > 1


@pytest.mark.slow
def test_degenerate_weights_draw_a_warning_and_advice():
    sizes = {"algorithm": 1, "time_steps": 10, "paths": 2048, "iterations": 3}
    with pytest.warns(UserWarning, match="weights are degenerate"):
        summary = mfg_tf.solve("systemic_risk", overrides=sizes).summary
    assert "sampling: direct" in summary["warnings"][0]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["newton", "best_response"])
def test_vanishing_noise_selects_the_least_potential(method):
    sizes = {"time_steps": 40, "paths": 512, "adam.steps": 32, "adam.batch": 32}
    equilibrium = mfg_tf.solve("vanishing_noise", overrides=sizes | {"method": method})
    assert equilibrium.summary["terminal_mean"] == pytest.approx([-0.5144], abs=0.002)
    assert equilibrium.summary["residual"] < 0.03
    assert equilibrium.history[0].epsilon > 0.3
    assert equilibrium.history[-1].epsilon == 0


@pytest.mark.slow
def test_one_short_iteration_is_not_converged_and_a_time_budget_caps_a_run():
    settings = {"time_budget": 1e-3, "accuracy": 1e-4, "tolerance": 0.01}
    summary = mfg_tf.solve("quickstart", overrides=settings).summary
    assert (summary["status"], summary["iterations"]) == ("not_converged", 1)
    assert "set time_budget to" in summary["advice"][0]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_best_responses_that_blow_up_stop_early(tmp_path, dtype):
    settings = {"sampling": "direct", "dtype": dtype, "adam.learning_rate": 3}
    with pytest.raises(mfg_tf.Diverged, match=r"set adam\.learning_rate to"):
        mfg_tf.solve("benchmarks/strong_affine", tmp_path, overrides=settings)
    summary = mfg_tf.load(tmp_path).summary
    assert summary["status"] == "diverged"
    assert summary["iterations"] < 10


def test_a_cost_beyond_float32_is_reported(tmp_path):
    cost = {"state": 1, "mean_field": "0.8 * m + 1e20"}
    summary = mfg_tf.solve(linear(sigma=1e20, epsilon=1e20, terminal_cost=cost), tmp_path).summary
    assert summary["cost"] == pytest.approx(1e40 * mfg_tf.solve(linear()).summary["cost"])
    assert summary["status"] == "converged"
