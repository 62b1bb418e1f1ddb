"""Code in a run folder is run only when the user says that they trust it."""

import json
from pathlib import Path

import pytest

import mfg_tf
from tests.support.games import SMALL, run

CONFIG = """
game: {dim: 1, running_cost: {state: 1, mean_field: {python: "coupling:f"}}}
report: false
"""
MODULE = "import numpy as np\ndef f(t, m): return 1 - %s * np.tanh(m)\n"
QUICKLY = "--workdir=run", "--paths=2", "--players=10", "--effort=1"


@pytest.fixture(autouse=True)
def marked_run(tmp_path, monkeypatch):
    """A run whose copy of its module leaves a file named RAN whenever it is imported."""
    monkeypatch.chdir(tmp_path)
    Path("game.yaml").write_text(CONFIG)
    Path("coupling.py").write_text(MODULE % 1)
    mfg_tf.solve("game.yaml", "run")
    Path("run/coupling.py").write_text(MODULE % 1 + "open('RAN', 'a').close()\n")


@pytest.mark.slow
def test_evaluate_runs_the_folders_code_only_with_the_flag():
    refused = run("evaluate", *QUICKLY)
    assert refused.returncode == 2 and "--trust_code" in refused.stderr
    assert not Path("RAN").exists() and not Path("run/evaluation").exists()
    assert run("evaluate", *QUICKLY, "--trust_code").returncode == 0
    assert Path("RAN").exists()
    figures = json.loads(Path("run/evaluation/evaluation.json").read_text())
    assert figures["cost"] == pytest.approx(mfg_tf.load("run").summary["cost"], rel=1e-3)


@pytest.mark.slow
def test_evaluate_does_not_judge_an_answer_against_another_function():
    Path("run/coupling.py").write_text(MODULE % 0.5)
    refused = run("evaluate", *QUICKLY, "--trust_code")
    assert refused.returncode == 2 and "was solved for a different game" in refused.stderr


@pytest.mark.slow
def test_an_export_and_a_sweeps_start_run_no_code():
    assert run("evaluate", "--workdir=run", "--export=served").returncode == 0
    swept = run("sweep", "--config=game.yaml", "--set=start_from=run", "--workdir=sweep")
    assert swept.returncode == 0, swept.stderr
    assert not Path("RAN").exists()


def test_a_rerun_a_start_and_a_repair_run_no_code():
    mfg_tf.solve("game.yaml", "run")
    mfg_tf.solve("game.yaml", overrides={"start_from": "run"})
    Path("run/summary.json").unlink()
    with pytest.warns(UserWarning, match="summary.json"):
        mfg_tf.load("run")
    assert not Path("RAN").exists()


@pytest.mark.slow
def test_a_lambda_layer_in_a_saved_network_is_not_run():
    import keras

    def network(*layers):
        return keras.Sequential([keras.Input([2]), keras.layers.Dense(1), *layers])

    mfg_tf.solve(SMALL | {"model": {"network": network()}, "iterations": 1}, "learnt")
    marking = keras.layers.Lambda(lambda x: open("RAN", "a").close() or x, output_shape=(1,))
    network(marking).save("learnt/inputs/network.keras")
    Path("RAN").unlink(missing_ok=True)
    with pytest.raises(mfg_tf.InputError, match="cannot be loaded safely"):
        mfg_tf.load("learnt")
    assert not Path("RAN").exists()
