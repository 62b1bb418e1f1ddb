"""Games written in Python, and what can be done with their results."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

import mfg_tf
from mfg_tf.base.backend import load_tensorflow
from mfg_tf.reference import solve_grid
from tests.support.games import SHIFT, SLOPE, SMALL, error_against, linear, linear_error, problem_of

tf = load_tensorflow()


@pytest.mark.slow
def test_a_game_of_objects_is_solved_with_no_folder(tmp_path, monkeypatch):
    import keras
    import tensorflow_probability as tfp

    monkeypatch.chdir(tmp_path)
    keras.utils.set_random_seed(0)
    network = keras.Sequential(
        [keras.Input([2]), keras.layers.Dense(16, "tanh"), keras.layers.Dense(1)]
    )
    game = mfg_tf.Game(
        dim=1,
        epsilon=1,
        initial=tfp.distributions.Laplace(0.0, 0.5),
        terminal_cost={"state": np.eye(1), "mean_field": lambda t, m: SLOPE * m + SHIFT},
    )
    sizes, records = {"time_steps": 10, "paths": 4096, "adam": {"steps": 64}}, []
    config = mfg_tf.Config(game=game, model={"network": network}, report=False, **sizes)
    equilibrium = mfg_tf.solve(config, callback=records.append)
    assert linear_error(equilibrium) < 0.03
    assert records == equilibrium.history
    assert not list(tmp_path.iterdir())
    assert problem_of(config).initial.covariance == pytest.approx(0.5)

    saved = mfg_tf.solve(config, "run", overrides={"iterations": 1})
    np.testing.assert_array_equal(
        mfg_tf.load("run").intercept(3, [[0.2]]), saved.intercept(3, [[0.2]])
    )


def test_a_network_that_would_run_code_on_loading_is_refused():
    import keras

    network = keras.Sequential(
        [keras.Input([2]), keras.layers.Dense(1), keras.layers.Lambda(lambda x: x)]
    )
    with pytest.raises(mfg_tf.InputError, match="cannot be loaded safely"):
        mfg_tf.solve(linear() | {"model": {"network": network}})


@pytest.mark.slow
def test_a_module_beside_the_config_is_used_but_never_run_by_load(tmp_path):
    (tmp_path / "wind.py").write_text(
        f"import numpy as np\nopen({str(tmp_path / 'imported')!r}, 'w').close()\n"
        "def push(t, m):\n    return np.sin(m + t)\n"
    )
    config = linear(5, drift={"mean_field": {"python": "wind:push"}}) | {"report": False}
    (tmp_path / "game.yaml").write_text(yaml.safe_dump(config))
    mfg_tf.solve(tmp_path / "game.yaml", tmp_path / "run")
    for name in ("imported", "wind.py"):
        (tmp_path / name).unlink()

    equilibrium = mfg_tf.load(tmp_path / "run")
    assert (
        error_against(solve_grid(linear(5, drift={"mean_field": "sin(m + t)"})), equilibrium) < 0.03
    )
    with pytest.raises(mfg_tf.InputError, match="trust_code=True"):
        equilibrium.simulate()
    assert not (tmp_path / "imported").exists()
    assert mfg_tf.load(tmp_path / "run", trust_code=True).simulate(7).means.shape == (6, 7, 1)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda t, m: m.T, r"returned float64 of shape \(1, \d+\).* at t = "),
        (lambda t, m: m.missing, "raised AttributeError"),
        (lambda t, m: np.where(m > 0, np.inf, m), r"is not finite at t = .*, m = \[0\.\d"),
    ],
)
def test_a_faulty_coupling_is_named_with_the_point(function, cause):
    with pytest.raises(mfg_tf.InputError, match=f"game.terminal_cost.mean_field.*{cause}"):
        mfg_tf.solve(linear(terminal_cost={"state": 1, "mean_field": function}))


@pytest.mark.slow
def test_a_formula_that_fails_on_a_rare_path_is_named_too():
    game = linear(terminal_cost={"state": 1, "mean_field": "0.1 * sqrt(2.6 - m)"})
    with pytest.raises(mfg_tf.InputError, match=r"not finite at t = 1, m = \[[23]\.\d"):
        mfg_tf.solve(game | {"continuation": False})


@pytest.mark.slow
@pytest.mark.parametrize("method", ["newton", "best_response"])
def test_a_run_can_start_from_another_with_other_steps(small_run, method):
    config = SMALL | {
        "method": method,
        "time_steps": 12,
        "iterations": 1,
        "adam": {"steps": 1},
        "paths": 4096,
    }
    assert error_against(solve_grid(config), mfg_tf.solve(config | {"start_from": small_run})) < 0.1


@pytest.mark.slow
def test_a_run_can_start_from_an_equilibrium_and_its_folder_stands_alone(small_run, tmp_path):
    config, start = SMALL | {"iterations": 1, "adam": {"steps": 1}}, mfg_tf.load(small_run)
    first = mfg_tf.solve(config, tmp_path / "first", overrides={"start_from": start})
    assert error_against(solve_grid(config), first) < 0.1
    moved = (tmp_path / "first").rename(tmp_path / "moved")
    assert mfg_tf.solve(moved / "config.yaml").summary["cost"] == first.summary["cost"]
    assert mfg_tf.solve(config | {"start_from": start}, moved).summary == first.summary
    with pytest.raises(mfg_tf.InputError, match="different run: start_from"):
        mfg_tf.solve(config | {"start_from": first}, moved)
    with pytest.raises(mfg_tf.InputError, match="1 states and 1 controls, unlike"):
        mfg_tf.solve("quickstart", overrides={"start_from": start})
    with pytest.raises(mfg_tf.InputError, match="a run folder, or an Equilibrium"):
        mfg_tf.solve(config | {"start_from": 3})


@pytest.mark.slow
def test_plain_tensorflow_serves_the_export(small_run, tmp_path):
    equilibrium = mfg_tf.load(shutil.copytree(small_run, tmp_path / "moved"))
    equilibrium.export(tmp_path / "model")
    script = (
        "import sys; sys.modules['mfg_tf'] = None; import tensorflow as tf\n"
        "model = tf.saved_model.load(sys.argv[1])\n"
        "print(float(model.control(2, [[0.5]], [[-0.3]])[0, 0]))\n"
        "print(float(model.intercept(2, [[-0.3]])[0, 0]))"
    )
    output = subprocess.check_output([sys.executable, "-c", script, tmp_path / "model"], text=True)
    expected = [
        equilibrium.control(2, [[0.5]], [[-0.3]]).item(),
        equilibrium.intercept(2, [[-0.3]]).item(),
    ]
    assert list(map(float, output.split())) == pytest.approx(expected, abs=1e-6)
    with pytest.raises(mfg_tf.InputError, match="already holds"):
        equilibrium.export(tmp_path / "moved")


@pytest.mark.parametrize("name", ["format_2_newton", "format_2_exact"])
def test_an_export_has_the_backbone_too(tmp_path, name):
    equilibrium = mfg_tf.load(Path(__file__).parents[1] / "data" / name)
    equilibrium.export(tmp_path)
    model, states, means = tf.saved_model.load(tmp_path), [[0.5], [1]], [[-0.3], [0.6]]
    found = model.control(2, states, means)
    assert found.dtype == tf.float32
    np.testing.assert_allclose(found, equilibrium.control(2, states, means), atol=1e-6)
    np.testing.assert_allclose(
        model.intercept(2, means), equilibrium.intercept(2, means), atol=1e-6
    )


@pytest.mark.slow
def test_a_wrong_step_or_shape_is_refused(small_run):
    equilibrium = mfg_tf.load(small_run)
    with pytest.raises(mfg_tf.InputError, match="from 0 to 5"):
        equilibrium.intercept(6, [[0]])
    with pytest.raises(mfg_tf.InputError, match=r"not \(n, 1\)"):
        equilibrium.intercept(0, [[0, 1]])
