"""The social optimum, against direct minimisation of costs that are written out here."""

import csv

import numpy as np
import pytest
from scipy.optimize import minimize

import mfg_tf
from mfg_tf.euler.best_response import Riccati
from mfg_tf.euler.conditions import adjoint
from mfg_tf.euler.problem import MeanPaths
from mfg_tf.euler.walks import draw_increments, walk
from mfg_tf.quadratic.terms import Policy
from mfg_tf.reference import solve_grid
from mfg_tf.verdict.sampled import judge_by_sampling
from tests.support.games import equations, error_against, linear, problem_of, run

SOCIAL = {"game.objective": "social"}
CONGESTION = np.array(
    [[0.574885, -0.483081], [-0.385564, -0.191234], [-0.602027, -0.002038], [-0.587776, -0.017924]]
)
"""From an independent solver, at step 20 of the planner's congestion game: m and h."""


def social(steps=10, noise=0.5, drift="u", **game):
    dynamics = {"dx": f"({drift}) * dt + 0.3 * dB + {noise} * dW"}
    return equations(steps, objective="social", dynamics=dynamics, **game)


def test_with_no_common_noise_it_is_the_least_cost_of_the_means_path():
    def path_and_cost(controls):
        m, stock, cost, path = 0.3, 1.0, 0, []
        for k, a in enumerate(controls):
            rate = a**2 / 2 + a * np.tanh(a) + (m - 1) ** 2 + m * np.exp(-stock)
            cost += np.exp(-0.05 * k) * rate / 10
            m, stock = m + (a - 0.3 * a**3 + np.sin(m)) / 10, stock - stock * (a + m) / 10
            path.append([m, stock])
        return np.array(path), cost + np.exp(-0.5) * (m - np.cos(m * stock)) ** 2

    best = minimize(lambda a: path_and_cost(a)[1], np.zeros(10), jac="3-point", tol=1e-10)
    config = equations(
        objective="social",
        discount=0.5,
        factors=["stock"],
        initial={"x": 0.3, "stock": 1},
        dynamics={
            "dx": "(u - 0.3 * E[u]^3 + sin(E[x])) * dt",
            "dstock": "-stock * (E[u] + E[x]) * dt",
        },
        running_cost="u^2 / 2 + u * tanh(E[u]) + (x - 1)^2 + x * exp(-stock)",
        terminal_cost="(x - cos(E[x] * stock))^2",
    )
    found = mfg_tf.solve(config)
    assert found.summary["status"] == "converged"
    assert found.summary["cost"] == pytest.approx(best.fun, rel=1e-10)
    np.testing.assert_allclose(found.simulate(1).means[1:, 0], path_and_cost(best.x)[0], atol=1e-6)


def test_the_textbook_planner_solves_the_means_own_riccati_equation():
    found = mfg_tf.price_of_anarchy("textbook", overrides={"time_steps": 100})
    value = 1 + 2.45 / 4
    for step in reversed(range(100)):
        slope = 1.02 * value / (1 + value / 100)
        value = (1.25 + slope**2) / 100 + value * (1.02 - slope / 100) ** 2
        assert found.social.control(step, [[2]], [[2]]).item() == pytest.approx(-2 * slope)
    assert found.social.summary["status"] == "converged"
    assert found.ratio == pytest.approx(1.022, abs=0.001)
    assert found.difference == pytest.approx(found.nash_cost - found.social_cost)
    assert found.difference_stderr == found.ratio_stderr == 0


def test_costs_that_are_simulated_share_their_noise():
    dynamics, cost = {"dx": "u * dt + dW", "dz": "dW"}, "u^2 + (x - E[x] / 2)^2 + cos(z)"
    found = mfg_tf.price_of_anarchy(equations(factors=["z"], dynamics=dynamics, running_cost=cost))
    assert 0 < found.difference_stderr < found.nash_cost_stderr / 3
    assert 0 < found.ratio_stderr < 1e-3


@pytest.mark.slow
def test_the_congestion_planner_matches_an_independent_solver():
    found = mfg_tf.solve("benchmarks/congestion", overrides=SOCIAL)
    grid = solve_grid(found.config)
    np.testing.assert_allclose(grid.intercept(20, CONGESTION[:, :1]), CONGESTION[:, 1:], atol=1e-3)
    assert error_against(grid, found) < 0.03
    assert found.summary["cost"] == pytest.approx(4.89601, rel=0.005)
    assert found.summary["status"] == "converged"


def test_the_gradient_is_a_finite_difference_of_the_simulated_cost():
    problem = problem_of("benchmarks/congestion", SOCIAL | {"game.discount": 0.3})
    rng, gain = np.random.default_rng(0), Riccati.of(problem).full_gain
    increments, direction = draw_increments(problem, rng, 50), rng.normal(size=[40, 1, 1])

    def played(size):
        policy = Policy(gain, lambda k, m: 0.4 * m - 0.5 - size * direction[k])
        paths = walk(problem, policy, increments)
        return MeanPaths(paths.means, paths.controls)

    _, gradients = adjoint(problem, played(0), gain + 0.4)
    found = problem.dt * problem.discounts[:-1] @ (gradients * direction)[..., 0]
    difference = (problem.mean_cost(*played(1e-5)) - problem.mean_cost(*played(-1e-5))) / 2e-5
    np.testing.assert_allclose(found, difference, atol=1e-7)


def test_the_verdict_measures_what_the_planner_and_a_defector_would_gain():
    found = mfg_tf.price_of_anarchy("textbook", overrides={"time_steps": 20})
    planner = found.social._solution.linear.problem
    at_nash = judge_by_sampling(planner, found.nash._solution.linear.policy, 0, effort=4)
    assert at_nash.exploitability.value == pytest.approx(found.difference, rel=0.1)
    assert at_nash.mean_error > 0.05 and abs(at_nash.defection.value) < 1e-12
    selfish = judge_by_sampling(
        found.nash._solution.linear.problem, found.social._solution.linear.policy, 1, effort=4
    ).exploitability
    assert found.social.summary["defection_gain"] == pytest.approx(selfish.value, rel=0.15)
    assert selfish.value > 0.01 and found.social.summary["exploitability"] < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_the_planner_never_does_worse_than_selfish_players(seed):
    a, b, c, d, start = np.random.default_rng(seed).uniform(-1, 1, 5)
    bend = "sin({})" if seed % 2 else "{}"
    config = social(
        noise=0 if seed % 2 else 0.5,
        drift=f"u + {a} * {bend.format('E[x]')} + {b / 2} * E[u]",
        initial={"x": start},
        horizon=0.7,  # By 0.8, the first of these games has no Nash equilibrium.
        running_cost=f"(u + {c / 2} * E[u])^2 + (x - 1 + {2 * d} * {bend.format('3 * E[x]')})^2",
    )
    found = mfg_tf.price_of_anarchy(config)
    assert found.difference > 4 * found.difference_stderr and found.ratio > 1


def test_the_two_agree_when_nothing_reads_a_mean():
    config = social(drift="u + sin(3 * t)", running_cost="u^2 + (x - t)^2 - 5")
    found = mfg_tf.price_of_anarchy(config)
    paths = [run.simulate(5).controls for run in (found.nash, found.social)]
    np.testing.assert_allclose(*paths, atol=1e-12)
    assert found.difference == pytest.approx(0, abs=1e-12)
    assert found.nash_cost < 0 and (found.ratio, found.ratio_stderr) == (None, None)


def test_both_forms_give_the_planner_one_game():
    ours, theirs = (
        problem_of(f"benchmarks/general_2d{form}", SOCIAL) for form in ("_equations", "")
    )
    rng = np.random.default_rng(0)
    paths = MeanPaths(rng.normal(size=[21, 3, 2]), rng.normal(size=[20, 3, ours.controls]))
    slopes = np.zeros([20, ours.controls, 2])
    for pair in zip(adjoint(ours, paths, slopes), adjoint(theirs, paths, slopes), strict=True):
        np.testing.assert_allclose(*pair, atol=1e-10)
    assert not np.allclose(ours.field(*paths).state, ours.selfish.field(*paths).state)


@pytest.mark.slow
def test_a_python_coupling_is_differenced_and_the_run_says_so():
    def game(drift, target):
        terms = {
            "drift": {"mean_field": drift},
            "terminal_cost": {"state": 1, "mean_field": target},
        }
        sizes = {"paths": 4096, "adam": {"steps": 32}, "iterations": 16}
        return linear(objective="social", **terms) | sizes

    with pytest.warns(UserWarning, match="finite differences"):
        found = mfg_tf.solve(game(lambda t, m: np.sin(m) / 2, lambda t, m: np.cos(m)))
    assert error_against(solve_grid(game("sin(m) / 2", "cos(m)")), found) < 0.03
    with pytest.raises(mfg_tf.InputError, match=r"jumps at m = \[0.2\]"):
        mfg_tf.solve(game(0, lambda t, m: np.sin(m) + (m > 0.2) / 2))


def test_it_leaves_a_saddle_and_the_verdict_sees_one():
    """The mean pays a² / 2 + (a² − 1)² for a constant control a, whose gradient is 0 at 0."""
    config = social(noise=0, running_cost="u^2 / 2", terminal_cost="(E[x]^2 - 1)^2")
    found = mfg_tf.solve(config)
    assert abs(found.summary["terminal_mean"][0]) == pytest.approx(np.sqrt(0.75))
    assert found.summary["status"] == "converged"
    idle = judge_by_sampling(
        problem_of(config), Policy(found.gain, lambda step, means: 0 * means), 0
    )
    assert 0.1 < idle.saddle_gain == idle.exploitability.value <= 1 - 7 / 16


def test_it_looks_past_the_basin_in_which_it_starts():
    wells = "where(t > 0, 20 * min(E[x]^2, (E[x] - 2)^2 - 1), 0)"
    found = mfg_tf.solve(social(noise=0, running_cost=f"u^2 / 10 + {wells}", terminal_cost=0))
    assert found.summary["terminal_mean"][0] == pytest.approx(2, abs=0.01)


@pytest.mark.slow
def test_it_learns_a_cost_that_is_not_convex():
    sizes = {"time_steps": 10, "paths": 4096, "adam.steps": 64, "iterations": 24}
    found = mfg_tf.solve("quickstart", overrides=SOCIAL | sizes)
    assert error_against(solve_grid(found.config), found) < 0.03
    assert found.summary["status"] == "converged"


@pytest.mark.slow
def test_a_round_that_raises_the_cost_is_undone(tmp_path):
    config = social(running_cost="u^2 / 2", terminal_cost="(x - cos(E[x]))^2") | {"paths": 2048}
    wild = {"adam": {"learning_rate": 3, "steps": 8, "decay": "none"}, "iterations": 2}
    start = mfg_tf.solve(config | {"adam": {"learning_rate": 1e-12}, "iterations": 1})
    found = mfg_tf.solve(config | wild, tmp_path)
    assert "undone" in found.history[-1].notes[-1]
    assert found.summary["cost"] == pytest.approx(start.summary["cost"], rel=1e-6)
    resumed = mfg_tf.solve(config | wild | {"iterations": 4}, tmp_path)
    assert resumed.history[-1].blocks[-1][2] <= 3 / 2


def test_a_factor_that_nobody_steers_may_jump_and_have_any_noise():
    config = equations(
        objective="social",
        factors=["price"],
        initial={"price": 1},
        dynamics={"dx": "u * dt", "dprice": "0.3 * price * dW"},
        running_cost="u^2 / 2 + u * (E[u] - price) + (price > 1)",
        terminal_cost=0,
    )
    paths = mfg_tf.solve(config).simulate(5)
    np.testing.assert_allclose(paths["u"], paths["price"][:-1] / 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"game.terminal_cost": "x^2 - 3 * x * E[x]"}, "no lower bound"),
        ({"game.running_cost": "u^2 - u * E[u]", "game.terminal_cost": 0}, "no lower bound"),
        ({"game.terminal_cost": "x^2 - E[x]^4 / 1000"}, "no lower bound"),
        ({"game.terminal_cost": "x^2 - exp(E[x])"}, "no lower bound"),
        (
            {"game.terminal_cost": "sin(E[x]) - 0.51 * E[x]^2", "game.running_cost": "u^2 / 2"},
            "no lower bound",
        ),
        ({"game.terminal_cost": "x * Std[x]"}, r"'Std\[x\]' is not a polynomial.*own spread"),
        ({"game.dynamics.dx": "(u + Var[x]) * dt + dB"}, r"reads Var\[x\]"),
        ({"game.dynamics.dx": "u * dt + sin(E[x]) * dW"}, "a planner who steers the size"),
        ({"game.terminal_cost": "x * (E[x] > 1)"}, r"'E\[x\] > 1' may jump"),
        ({"algorithm": 2}, "needs method: newton"),
        ({"continuation": True}, "list the values"),
    ],
)
def test_what_has_no_optimum_or_would_be_solved_wrongly_is_refused(changes, message):
    with pytest.raises(mfg_tf.InputError, match=message):
        mfg_tf.solve(social(), overrides=changes)


def test_a_black_box_has_no_planner():
    with pytest.raises(mfg_tf.InputError, match="black box hides"):
        mfg_tf.solve(linear(objective="social", black_box=True))


@pytest.mark.slow
def test_a_sweep_compares_the_objectives(tmp_path):
    grids = ["--grid=game.objective=[nash, social]", "--grid=game.parameters.steepness=[0.5, 1]"]
    flags = ["--set=report=false", "--set=time_steps=20", f"--workdir={tmp_path}"]
    assert run("sweep", "--config=charging", *grids, *flags).returncode == 0
    with (tmp_path / "sweep.csv").open(encoding="utf-8-sig") as file:
        nash, planned = np.reshape(
            [float(row["cost_mean"]) for row in csv.DictReader(file)], [2, 2]
        )
    assert (nash > planned).all()
    assert int.from_bytes((tmp_path / "sweep.png").read_bytes()[16:20]) == 4 * 4 * 90  # 4 panels.
