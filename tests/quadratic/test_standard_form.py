"""All of the standard form, on a grid."""

from dataclasses import replace

import numpy as np
import pytest

from mfg_tf import InputError, solve
from mfg_tf.quadratic.terms import Policy
from mfg_tf.verdict.sampled import judge_by_sampling
from mfg_tf.verdict.sampled_cost import finite_population
from tests.support.games import ANY_DISCOUNT, SPARE_PARAMETERS
from tests.support.standard import dense_control, expected_cost, in_units, random_affine

pytestmark = [SPARE_PARAMETERS, ANY_DISCOUNT]


def gap_to_dense(game, equilibrium):
    """The largest relative gap in the control, at random points of the first and last steps."""
    rng, gaps = np.random.default_rng(0), []
    for step in {min(1, game.steps - 1), game.steps - 1}:
        state, mean = equilibrium.simulate(1).means[step, 0] + 0.3 * rng.standard_normal([2, 1])
        exact = dense_control(game, step, state, mean)
        found = equilibrium.control(step, [state], [mean])[0]
        gaps.append(np.linalg.norm(found - exact) / np.linalg.norm(exact))
    return max(gaps)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_a_random_affine_game_matches_a_dense_solve(seed):
    game = random_affine(seed, coupling=0.3)
    equilibrium = solve(game.config())
    summary = equilibrium.summary
    assert gap_to_dense(game, equilibrium) < 1e-9
    assert equilibrium.simulate(1).controls[0, 0] == pytest.approx(
        dense_control(game, 0, game.start, game.start), abs=1e-10
    )
    assert summary["cost"] == pytest.approx(
        expected_cost(game, equilibrium), abs=4 * summary["cost_stderr"] + 1e-9
    )
    assert (summary["status"], summary["iterations"]) == ("converged", 1)
    assert max(summary["residual_upper"], summary["mean_error"]) < 1e-6


UNITS = [{"origin": 1e5}, {"state": 1e-4}, {"state": 1e5}, {"time": 300}, {"cost": 1e-6}]


def assert_moves_with_the_units(first, moved, units, bound):
    paths, other = first.simulate(50), moved.simulate(50)
    means = (other.means - units.get("origin", 0)) / units.get("state", 1)
    for found, expected in ((means, paths.means), (other.controls, paths.controls)):
        assert np.linalg.norm(found - expected) < bound * np.linalg.norm(expected)
    assert moved.summary["cost"] == pytest.approx(
        units.get("cost", 1) * first.summary["cost"], rel=bound
    )
    assert moved.summary["status"] == "converged"
    assert moved.summary["time_step_error"] == pytest.approx(
        first.summary["time_step_error"], rel=0.05
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_an_affine_answer_moves_with_the_origin_and_the_units(seed):
    game = random_affine(100 + seed, coupling=0.3)
    first = solve(game.config())
    for units in UNITS:
        assert_moves_with_the_units(first, solve(game.config(units)), units, 1e-7)


def congestion(steps, noise=0.6, units=None, **changes):
    """dx = (α − 0.3 ā + 0.3 sin m) dt + noise, at a price ā + tanh(ā) / 2 for the control."""
    game = {
        "horizon": 2,
        "controls": ["u"],
        "private_noises": ["B"],
        "common_noises": ["W"],
        "initial": {"mean": np.array([-0.5]), "covariance": 0.09},
        "drift": "u + 0.3 * (sin(E[x]) - E[u])",
        "noise": f"0.3 * dB + {noise} * dW",
        "running_cost": "(x^2 + u^2 + 1) / 2 + (sin(2 * E[x]) - 1) * x"
        " + (E[u] + tanh(E[u]) / 2) * u",
        "terminal_cost": "(x - cos(E[x]))^2",
    }
    return {"game": in_units(game | changes, **units or {}), "time_steps": steps}


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "bound"), [(0, 1e-7), (0.6, 0.005)])
def test_a_nonlinear_answer_moves_with_the_origin_and_the_units(noise, bound):
    settings = {"iterations": 8, "paths": 4096, "adam": {"steps": 64}}
    first = solve(congestion(8, noise) | settings)
    every = {"origin": -3e4, "state": 0.02, "time": 50, "cost": 1e4}
    for units in [every] if noise else [*UNITS, every]:
        moved = solve(congestion(8, noise, units) | settings)
        assert_moves_with_the_units(first, moved, units, bound)


def assert_matches(equilibrium, cost, step, means, intercepts):
    """The figures are from a grid solver that is not this package's."""
    gap = np.linalg.norm(equilibrium.intercept(step, means)[:, 0] - intercepts)
    assert gap < 0.02 * np.linalg.norm(intercepts)
    summary = equilibrium.summary
    assert summary["cost"] == pytest.approx(cost, abs=4 * summary["cost_stderr"] + 0.002 * cost)
    assert summary["status"] == "converged"


@pytest.mark.slow
def test_congestion_in_the_controls_is_learnt():
    assert_matches(
        solve(congestion(40) | {"paths": 1024, "adam": {"steps": 32}}),
        5.49525,
        30,
        [[0.5202], [0.5181], [0.0417], [0.8495], [0.6896]],
        [-0.6935, -0.6934, -0.6822, -0.7271, -0.708],
    )


@pytest.mark.slow
def test_a_factor_with_singular_noise_is_learnt():
    equilibrium = solve("storage", overrides={"time_steps": 48})
    assert_matches(
        equilibrium,
        0.20283,
        36,
        [
            [-0.3384, 0.1686],
            [-0.0138, -0.1808],
            [-0.1544, -0.6808],
            [-0.2508, -0.3609],
            [0.0379, -0.0891],
        ],
        [0.4019, -0.1284, -0.2772, -0.016, -0.1229],
    )
    assert not equilibrium.gain[..., 1].any()


def test_common_noise_that_reads_the_mean_sets_the_spread_and_not_the_feedback():
    game = replace(random_affine(4), steps=3)
    equilibrium = solve(game.config(noise="(s + E[x]) * dW[0]"))
    assert gap_to_dense(game, equilibrium) < 1e-9
    np.testing.assert_allclose(
        equilibrium.simulate(20_000).means[1].std(axis=0),
        np.abs(game.start) * game.dt**0.5,
        rtol=0.03,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"sampling": "weighted", "iterations": 14},
        {"gain": "joint", "sampling": "direct", "iterations": 14},
    ],
    ids=["weighted", "joint"],
)
def test_the_papers_loop_takes_the_general_form(settings):
    game = random_affine(1, depends_on_mean_control=False)
    game = replace(game, arrays=game.arrays | {"E": np.array([[1.5, 0.5], [-0.3, 1.2]])})
    equilibrium = solve(game.config() | {"paths": 8192} | settings)
    assert gap_to_dense(game, equilibrium) < 0.05
    assert equilibrium.summary["status"] == "converged"


def test_weights_are_refused_where_they_do_not_apply():
    with pytest.raises(InputError, match="fixed invertible common noise"):
        solve("storage", overrides={"time_steps": 48, "sampling": "weighted"})


def test_a_player_with_no_best_response_is_refused():
    with pytest.raises(InputError, match=r"no best response at t = 1\.5"):
        solve(congestion(8, terminal_cost="-1.5 * x^2"))


def test_a_discount_does_not_hide_a_late_error():
    solution = solve(congestion(20, noise=0, discount=10))._solution.linear
    problem, exact = solution.problem, solution.policy
    late = Policy(exact.gain, lambda k, means: exact.intercept(k, means) + 0.2 * (k >= 15))
    verdict = judge_by_sampling(problem, late, 0)
    assert verdict.exploitability.value < 1e-6 * verdict.undiscounted.value
    assert verdict.residual > 0.05 > 1e-6 > judge_by_sampling(problem, exact, 0).residual


def test_many_players_pay_the_mean_fields_cost():
    game = random_affine(3)
    equilibrium = solve(game.config())
    cost = finite_population(
        equilibrium._solution.linear.problem, equilibrium._solution.linear.policy, 2000, 200, 0
    ).cost
    assert cost.value == pytest.approx(expected_cost(game, equilibrium), abs=4 * cost.stderr)
    assert cost.stderr < 0.01 * abs(cost.value)
