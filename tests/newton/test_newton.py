"""Newton's method, on games where plain best responses overshoot or crawl."""

import numpy as np
import pytest
from scipy.optimize import brentq, root

import mfg_tf
from mfg_tf.reference import solve_grid
from tests.support.games import error_against, linear, linear_equilibrium, linear_error, tracking


def exact_path(config, coupling):
    """The noise-free mean of `tracking`, from its Euler–Lagrange equation."""
    steps, start = config["time_steps"], config["game"]["initial"]["value"]
    dt = config["game"]["horizon"] / steps

    def conditions(later):
        means = np.concatenate([[start], later])
        return np.append(
            np.diff(means, 2) / dt**2 - later[:-1] - coupling(later[:-1]), later[-1] - later[-2]
        )

    later = root(conditions, np.full(steps, 0.5), tol=1e-12).x
    assert np.abs(conditions(later)).max() < 1e-9
    return np.concatenate([[start], later])


def test_an_affine_game_is_exact_and_still_has_a_history():
    records = []
    equilibrium = mfg_tf.solve(linear(), callback=records.append)
    assert linear_error(equilibrium) < 1e-12
    np.testing.assert_allclose(equilibrium.gain.ravel(), linear_equilibrium(10)[0], rtol=1e-12)
    assert records == equilibrium.history
    assert [(record.number, record.sampling) for record in records] == [(1, "exact")]
    assert records[0].cost == pytest.approx(equilibrium.summary["cost"], rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "coupling"),
    [
        ("benchmarks/slow_mean", lambda m: -0.9 * m - 0.1),
        ("benchmarks/strong_affine", lambda m: 50 * m - 10),
        ("benchmarks/strong_nonlinear", lambda m: 50 * m + 6 * np.sin(4 * m) - 10),
    ],
)
def test_a_strong_or_slow_game_has_its_exact_path(name, coupling):
    equilibrium = mfg_tf.solve(name, overrides={"game.epsilon": 0})
    game = equilibrium.config.game
    config = tracking("", game.horizon, equilibrium.config.time_steps, game.initial.value or 0)
    np.testing.assert_allclose(
        equilibrium.simulate(1).means.ravel(), exact_path(config, coupling), atol=1e-8
    )
    assert equilibrium.summary["status"] == "converged"


@pytest.mark.parametrize(
    ("formula", "coupling", "horizon", "start"),
    [
        ("-0.98 * m - 0.1 + 0.08 * m^3", lambda m: -0.98 * m - 0.1 + 0.08 * m**3, 40, 0),
        ("200 * m^3 - 10", lambda m: 200 * m**3 - 10, 5, 2),
        ("30 * log(m)", lambda m: 30 * np.log(np.abs(m)), 5, 3),
    ],
    ids=["slow", "steep", "limited domain"],
)
def test_damping_gets_through_a_hard_nonlinear_path(formula, coupling, horizon, start):
    config = tracking(formula, horizon, 80, start)
    found = mfg_tf.solve(config).simulate(1).means.ravel()
    np.testing.assert_allclose(found, exact_path(config, coupling), atol=1e-7)


def test_a_distant_origin_costs_no_digits():
    def game(c):
        cost = {"state": 1, "mean_field": f"0.5 * (m - {c}) + 1 - {c}"}
        return linear(initial={"value": c}, terminal_cost=cost)

    near, far = (mfg_tf.solve(game(c)) for c in (0, 1e8))
    assert far.control(3, [[1e8 + 1]], [[1e8]]) == pytest.approx(
        near.control(3, [[1]], [[0]]), rel=1e-6
    )
    assert far.summary["cost"] == pytest.approx(near.summary["cost"], rel=1e-6)
    assert far.summary["status"] == "converged"


@pytest.mark.slow
def test_a_strong_nonlinear_game_matches_the_grid():
    config = tracking("50 * m + 6 * sin(4 * m) - 10", 2, 40, 1, epsilon=0.8)
    equilibrium, exact = mfg_tf.solve(config), solve_grid(config)
    assert error_against(exact, equilibrium) < 0.015
    assert equilibrium.summary["status"] == "converged"


@pytest.mark.parametrize("start", [-0.5, -0.2, 0.1, 0.4, 0.9])
def test_with_no_noise_it_ends_where_fictitious_play_is_heading(start):
    """With only a terminal cost, play is a recursion on the terminal mean."""
    end = start
    for n in range(1, 20_000):
        end += ((start - np.cos(9 * end)) / 2 - end) / n
    cost = {"state": 1, "mean_field": "cos(9 * m)"}
    summary = mfg_tf.solve(linear(epsilon=0, initial={"value": start}, terminal_cost=cost)).summary
    assert summary["terminal_mean"] == pytest.approx([end], abs=1e-3)


@pytest.mark.parametrize("bend", [0, 0.1])
def test_an_equilibrium_that_repels_play_is_found_if_it_is_the_only_one(bend):
    """J is singular at t = 1/2 in the affine game."""
    cost = {"state": 1, "mean_field": f"1 - 3 * m + {bend} * sin(m)"}
    summary = mfg_tf.solve(linear(epsilon=0, terminal_cost=cost)).summary
    end = brentq(lambda m: 1 - m + bend * np.sin(m), 0, 2)
    assert summary["terminal_mean"] == pytest.approx([end], abs=1e-8)
    assert summary["status"] == "converged"


@pytest.mark.slow
def test_a_path_is_found_through_several_zeros_of_the_jacobian():
    config = tracking("0.05 * sin(m) - 2 * m", 10, 100, 1)
    exact = exact_path(config, lambda m: 0.05 * np.sin(m) - 2 * m)
    np.testing.assert_allclose(mfg_tf.solve(config).simulate(1).means.ravel(), exact, atol=1e-7)


def test_a_game_with_no_equilibrium_is_never_converged():
    with pytest.raises(mfg_tf.InputError, match="no equilibrium, or infinitely many"):
        mfg_tf.solve(linear(terminal_cost={"state": 1, "mean_field": "1 - 2 * m"}))
    summary = mfg_tf.solve(
        linear(epsilon=0, terminal_cost={"state": 1, "mean_field": "1 + m^2 - 2 * m"})
    ).summary
    assert summary["status"] == "not_converged"
    assert "may have none" in summary["advice"][0]


def test_a_population_at_rest_has_converged():
    for name, overrides in (
        ("vanishing_noise", {"continuation": False}),
        ("systemic_risk", {"game.sigma": 0, "game.initial": {"value": 7}}),
    ):
        equilibrium = mfg_tf.solve(name, overrides=overrides)
        assert np.abs(equilibrium.simulate(5).controls).max() < 1e-9
        assert (equilibrium.summary["status"], equilibrium.summary["caveats"]) == ("converged", [])


def test_start_from_chooses_the_equilibrium_of_a_path(tmp_path):
    mfg_tf.solve(
        linear(5, terminal_cost={"state": 1, "mean_field": 1}) | {"report": False}, tmp_path
    )
    settings = {"continuation": False, "start_from": tmp_path}
    summary = mfg_tf.solve("vanishing_noise", overrides=settings).summary
    assert summary["terminal_mean"] == pytest.approx([-0.5144], abs=1e-4)


def test_a_nonlinearity_far_from_the_start_is_not_taken_for_affine():
    cost = {"state": 1, "mean_field": "-100 + 3 * exp(-(m - 50)^2)"}
    summary = mfg_tf.solve(linear(epsilon=0, terminal_cost=cost)).summary
    (end,) = summary["terminal_mean"]
    assert 2 * end == pytest.approx(100 - 3 * np.exp(-((end - 50) ** 2)), abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [{"model": {"degree": 6}}, {"control_variate": False, "dtype": "float64"}],
    ids=["hermite", "no control variate"],
)
def test_other_models_and_settings_learn_what_the_backbone_leaves(settings):
    game = linear(
        6, initial={"value": 40}, terminal_cost={"state": 1, "mean_field": "cos(m - 40) - 40"}
    )
    equilibrium, exact = mfg_tf.solve(game | settings), solve_grid(game)
    means = exact.sample_means(300)[5]
    gap = equilibrium.intercept(5, means) - exact.intercept(5, means)
    assert gap.std() + abs(gap.mean()) < 0.1 * exact.intercept(5, means).std()
