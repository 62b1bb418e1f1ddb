"""Whole runs on games written as equations."""

import json

import numpy as np
import pytest

import mfg_tf
from mfg_tf.base.backend import load_tensorflow
from mfg_tf.config.documents import parse_document
from mfg_tf.config.reading import read_config
from mfg_tf.euler.best_response import Riccati
from mfg_tf.quadratic.terms import Policy
from mfg_tf.reference import solve_grid
from mfg_tf.verdict.sampled import judge_by_sampling
from mfg_tf.verdict.sampled_cost import finite_population
from tests.support.games import equations, error_against, linear, linear_error, problem_of, run

LINEAR = equations(
    dynamics={"dx": "u * dt + dB + 0.6 * dW - 0.8 * dV"},
    common_noises=["W", "V"],
    running_cost="u^2 / 2",
    terminal_cost="(x + 0.8 * E[x] + 1)^2 / 2",
)
"""`linear`, with its common noise in two parts."""


@pytest.mark.parametrize(
    ("name", "matrices"),
    [
        ("benchmarks/general_2d_equations", "benchmarks/general_2d"),
        ("benchmarks/dense_12_equations", "accurate/dense_12"),
    ],
)
def test_both_forms_give_one_standard_form(name, matrices):
    ours, theirs = problem_of(name), problem_of(matrices)
    rng = np.random.default_rng(0)
    point = rng.normal(size=[21, 3, ours.dim]), rng.normal(size=[20, 3, ours.controls])
    found, expected = (
        [*run.matrices, *run.field(*point), run.mean_cost(*point)] for run in (ours, theirs)
    )
    for pair in zip(found, expected, strict=True):
        np.testing.assert_allclose(*pair, atol=1e-12)
    assert (ours.noise, ours.is_isotropic) == (theirs.noise, theirs.is_isotropic)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [{"algorithm": 1}, {"algorithm": 2}, {"algorithm": 3, "population": "particles", "players": 4}],
    ids=["reference", "tilted fictitious play", "particles"],
)
def test_the_papers_algorithms_solve_it(settings):
    initial = {"x": {"distribution": "uniform", "low": -0.1, "high": 0.1}}
    equilibrium = mfg_tf.solve(LINEAR | settings, overrides={"game.initial": initial})
    assert linear_error(equilibrium) < 0.03
    assert equilibrium.history[0].sampling == "weighted"


@pytest.mark.slow
def test_weights_serve_any_invertible_noise():
    config = equations(
        6,
        states=["x", "v"],
        common_noises={"W": 3},
        dynamics={"dx": "v * dt + [1, 0, 0.5] @ dW", "dv": "u * dt + dB + [0.5, 1, 0] @ dW"},
        terminal_cost="(x + v - sin(E[x]) - 1)^2 / 2",
    )
    equilibrium = mfg_tf.solve(config | {"sampling": "weighted", "paths": 20_000, "iterations": 12})
    assert error_against(solve_grid(config, points=64), equilibrium) < 0.04


def test_an_algorithm_removes_a_noise_and_its_cost():
    def cost(config, algorithm):
        return mfg_tf.solve(config | {"algorithm": algorithm, "method": "newton"}).summary["cost"]

    assert cost(LINEAR, 4) == pytest.approx(cost(linear(epsilon=0), 4), rel=1e-9)
    assert cost(LINEAR, 3) == pytest.approx(cost(linear(sigma=0), 3), rel=1e-9)
    assert cost(LINEAR, 3) < cost(LINEAR, 2) - 0.3


@pytest.fixture(scope="module")
def mixed_run(tmp_path_factory):
    """A nonlinear game with every feature at once, from JSON and a table of data."""
    folder = tmp_path_factory.mktemp("mixed")
    (folder / "demand.csv").write_text("hour,demand\n0,1\n0.5,2\n2,-1\n")
    config = equations(
        12,
        horizon=1.5,
        discount=0.4,
        parameters={"data": {"file": "demand.csv"}, "e": "0.3 * T", "R": [[2, 0.5], [0.5, 1]]},
        controls={"u": 2},
        initial={"x": {"distribution": "normal", "mean": 1, "std": "e"}},
        definitions={
            "m": "E[x] + Std[x]",
            "price": "tanh(sum(E[u]) + interp(t, data[:, 0], data[:, 1]))",
            "gap": "x - m",
        },
        dynamics={"dx": "([1, t] @ u - e * gap) * dt + t * dB + (0.5 + 0.2 * sin(m)) * dW"},
        running_cost="u @ inv(R + t * eye(2)) @ u + price * u[0] + where(t < 1, gap, x)^2",
        terminal_cost="(x - sin(m) / 2)^2 + log10(1 + Var[x])",
    )
    (folder / "game.json").write_text(json.dumps(config | {"accuracy": 0.1}))
    return folder, mfg_tf.solve(folder / "game.json", folder / "run")


@pytest.mark.slow
def test_a_game_that_mixes_every_feature_matches_the_grid(mixed_run):
    folder, equilibrium = mixed_run
    exact, summary = solve_grid(folder / "game.json"), equilibrium.summary
    assert error_against(exact, equilibrium) < 0.015
    assert summary["cost"] == pytest.approx(exact.cost, rel=0.005)
    assert summary["status"] == "converged"
    finer = solve_grid(read_config(folder / "game.json", {"time_steps": 96}))
    assert 0.5 < summary["time_step_error"] / abs(exact.cost / finer.cost - 1) < 2


@pytest.mark.slow
def test_results_go_by_name(mixed_run):
    paths = mfg_tf.load(mixed_run[0] / "run").simulate(7)
    shapes = {"x": (13, 7), "u": (12, 7, 2), "m": (13, 7), "price": (12, 7)}
    assert {name: values.shape for name, values in paths.named.items()} == shapes
    demand = np.interp(paths.times[:-1, None], [0, 0.5, 2], [1, 2, -1])
    np.testing.assert_allclose(paths["price"], np.tanh(paths.controls.sum(axis=-1) + demand))
    np.testing.assert_allclose(paths["m"][0], 1.45)
    with pytest.raises(mfg_tf.InputError, match="that all players share"):
        paths["gap"]


@pytest.mark.slow
def test_the_run_folder_stands_alone_and_serves_evaluate_and_export(mixed_run, tmp_path):
    workdir, equilibrium = mixed_run[0] / "run", mixed_run[1]
    assert read_config(workdir / "config.yaml").game.parameters["data"] == [
        [0, 1],
        [0.5, 2],
        [2, -1],
    ]
    flags = (f"--workdir={workdir}", f"--output={tmp_path}", "--effort=1", "--players=1000")
    assert run("evaluate", *flags, "--paths=3").returncode == 0
    (crowd,) = json.loads((tmp_path / "evaluation.json").read_text())["finite_populations"]
    assert abs(crowd["cost"] - equilibrium.summary["cost"]) < 4 * crowd["cost_stderr"]
    assert crowd["distance"] < 0.05
    assert np.load(tmp_path / "paths.npz")["named.price"].shape == (12, 3)
    equilibrium.export(tmp_path / "model")
    found = load_tensorflow().saved_model.load(str(tmp_path / "model")).control(3, [[0.5]], [[1.0]])
    np.testing.assert_allclose(found, equilibrium.control(3, [[0.5]], [[1.0]]), atol=1e-5)


@pytest.mark.slow
def test_a_run_resumes_and_starts_another(mixed_run):
    folder, first = mixed_run
    more = {"accuracy": 0.01, "iterations": len(first.history) + 2, "report": False}
    longer = mfg_tf.solve(folder / "game.json", folder / "run", overrides=more)
    assert [record.cost for record in longer.history[:-2]] == [
        record.cost for record in first.history
    ]
    settings = {"start_from": folder / "run", "iterations": 1, "adam.steps": 2}
    started = mfg_tf.solve(folder / "game.json", overrides=settings)
    assert error_against(solve_grid(folder / "game.json"), started) < 0.03


def test_a_finite_population_sees_its_own_mean_control():
    """One player is the whole population, and so pays for the spread of their own control."""
    config = equations(
        1,
        initial={"x": {"distribution": "normal", "std": 1}},
        dynamics={"dx": "u * dt"},
        running_cost="u^2 + 50 * E[u]^2",
    )
    equilibrium = mfg_tf.solve(config)
    for players in (1, 5):
        cost = finite_population(
            equilibrium._solution.linear.problem,
            equilibrium._solution.linear.policy,
            players,
            4000,
            0,
        ).cost
        assert abs(cost.value - (0.5 + 12.5 / players)) < 4 * cost.stderr  # u = −x / 2


def test_a_large_factor_does_not_hide_a_distant_mean():
    slow = {"dynamics": {"dx": "u * dt"}, "running_cost": "u^2 + (x - 0.9 * E[x] - 0.1)^2"}
    beside = {"factors": ["p"], "dynamics": {"dx": "u * dt", "dp": "1000 * dt"}}
    for game in (slow, slow | beside):
        problem = problem_of(equations(horizon=10, **game))
        at_rest = Policy(Riccati.of(problem).full_gain, lambda step, means: 0 * means[:, :1])
        assert judge_by_sampling(problem, at_rest, 0).mean_error == pytest.approx(1)


def test_python_objects_write_the_same_game():
    import tensorflow_probability as tfp

    game = mfg_tf.Game(
        states="x v",
        controls=("u",),
        parameters={"B": np.array([0.0, 2.0])},
        private_noises=["B"],
        initial={
            "x": tfp.distributions.Laplace(1.0, 0.5),
            "v": {"distribution": "normal", "std": 2},
        },
        dynamics={"dx": "v * dt", "dv": "B[1] * u * dt + dB + dx"},
        running_cost="u^2",
    )
    problem = problem_of(mfg_tf.Config(game=game, time_steps=3))
    np.testing.assert_array_equal(problem.matrices.A[0], [[0, 1], [0, 1]])
    np.testing.assert_array_equal(problem.matrices.B[0], [[0], [2]])
    np.testing.assert_allclose(problem.initial.covariance, np.diag([0.5, 4]), atol=1e-6)
    samples = problem.initial.sample(20_000, np.array([1, 2]))
    np.testing.assert_allclose(np.cov(np.transpose(samples)), np.diag([0.5, 4]), atol=0.1)


def test_a_declared_name_hides_a_built_in_one():
    config = equations(
        states=["T"],
        controls=["pi"],
        parameters={"exp": 3},
        dynamics={"dT": "exp * pi * dt"},
        running_cost="pi^2 + np.exp(0) * T^2",
        terminal_cost=0,
    )
    matrices = problem_of(config).matrices
    assert [matrix.item() for matrix in (matrices.B, matrices.M, matrices.N)] == [3, 2, 2]


def test_the_order_of_declaration_is_part_of_a_run(tmp_path):
    config = read_config("kinetic_flocking", {"time_steps": 3, "report": False})
    mfg_tf.solve(config, tmp_path)
    with pytest.raises(mfg_tf.InputError, match=r"different game: game\.states"):
        mfg_tf.solve(config, tmp_path, overrides={"game.states": {"v": 2, "x": 2}})


def test_print_config_shows_the_coefficients_and_is_a_config():
    cost = "--set=game.running_cost=price * buy + (1 + t) * buy^2 + (charge - E[charge])^2"
    text = run("train", "--config=storage", "--set=time_steps=4", cost, "--print_config").stdout
    for line in (
        "x = (charge, demand), α = (buy), dB = (dB)",
        "A = [[-0.1, 0], [0, 0]]",
        "N = 2 at t = 0, 4 at t = 1, 5 at t = 1.5",
        "b for demand = reversion * (season - demand)",
        "f for charge = 2 * (-E[charge])",
        "u for buy = price",
    ):
        assert f"\n# {line}\n" in text
    assert Riccati.of(problem_of(parse_document(text, "output"))).gain.shape == (4, 1, 2)
