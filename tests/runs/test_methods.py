"""Which method a config gets, and what its run folder says of it."""

import pytest
import yaml

import mfg_tf
from mfg_tf.config.reading import read_config
from mfg_tf.config.writing import config_text
from mfg_tf.learning.planning.defaults import make_plan
from tests.support.games import linear, run


def saved(config, overrides=None):
    return yaml.safe_load(config_text(make_plan(read_config(config, overrides)).config))


@pytest.mark.parametrize(
    ("settings", "method"),
    [
        ({}, "newton"),
        ({"method": "auto", "sampling": "auto", "paths": 64, "model.width": 8}, "newton"),
        ({"method": "Newton", "algorithm": 3}, "newton"),
        ({"method": "best-response"}, "best_response"),
        ({"algorithm": 2}, "best_response"),
        ({"game.black_box": True}, "best_response"),
        ({"sampling": "direct"}, "best_response"),
        ({"averaging_rate": 1}, "best_response"),
        ({"estimator": "noiseless"}, "best_response"),
        ({"gain": "riccati"}, "best_response"),
    ],
)
def test_the_saved_config_has_the_method_and_only_a_named_algorithm(settings, method):
    config = saved(linear(), settings)
    assert (config["method"], config.get("algorithm")) == (method, settings.get("algorithm"))
    if "game.black_box" not in settings:
        assert saved(config) == config


def test_an_override_outranks_a_saved_method():
    assert saved(saved(linear()), {"algorithm": 3})["method"] == "best_response"
    assert saved(saved(linear()), {"estimator": "corrected"})["method"] == "best_response"


@pytest.mark.parametrize(
    "settings",
    [
        {"algorithm": 1},
        {"sampling": "weighted"},
        {"population": "particles"},
        {"game.black_box": True},
    ],
)
def test_a_setting_that_newton_would_ignore_is_refused(settings):
    with pytest.raises(mfg_tf.InputError, match=r"best_response|black box"):
        saved(linear(), settings | {"method": "newton"})


def test_a_folder_keeps_its_method(tmp_path):
    config = linear(sigma=0) | {"report": False}
    mfg_tf.solve(config, tmp_path)
    assert (mfg_tf.load(tmp_path).config.method, mfg_tf.load(tmp_path).config.algorithm) == (
        "newton",
        3,
    )
    with pytest.raises(mfg_tf.InputError, match="its method is newton"):
        mfg_tf.solve(config | {"algorithm": 3}, tmp_path)


@pytest.mark.slow
def test_a_run_says_its_method_first_and_an_exact_one_writes_every_file(tmp_path):
    result = run("train", "--config=benchmarks/slow_mean", f"--workdir={tmp_path}")
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout.startswith("method newton: exact")
    assert {file.name for file in tmp_path.glob("[!.]*")} == {
        *("run.json", "config.yaml", "summary.json", "history.json", "feedback.npz"),
        *("checkpoints", "tensorboard", "report.html", "mean_path.csv"),
    }
