"""Each piece of advice names one setting. Here it is followed, and must help."""

import re
import warnings

import pytest
import yaml

import mfg_tf
from mfg_tf.base.errors import Diverged
from mfg_tf.config.reading import read_config
from tests.support.games import equations, linear

pytestmark = pytest.mark.slow
WAVY = linear(8, terminal_cost={"state": 1, "mean_field": "cos(3 * m)"})
TILTED = linear(8, epsilon=0.25, terminal_cost={"state": 1, "mean_field": "2 + sin(m) / 2"})
STILL = linear(8, epsilon=0, terminal_cost={"state": 1, "mean_field": "2 + 3 * tanh(m)"})
BOX = linear(8, terminal_cost={"state": 1, "mean_field": "cos(2 * m)"}, black_box=True)
SLOW = {"adam.steps": 4}
CASES = {
    "iterations": (WAVY, SLOW | {"iterations": 2}),
    "time_budget": (WAVY, SLOW | {"time_budget": 0.001}),
    "box_budget": (BOX, {"box_budget": 600_000, "adam.steps": 4, "paths": 2048}),
    "accuracy": (WAVY, SLOW | {"accuracy": 1, "tolerance": 0.01, "model.widenings": 0}),
    "model.width": (WAVY, {"model.width": 1, "tolerance": 0.01}),
    "model.kind": (WAVY, {"model.degree": 1}),
    "paths": (WAVY, {"algorithm": 1, "paths": 128}),
    "method": ("benchmarks/slow_mean", {"algorithm": 4, "iterations": 50}),
    "sampling": (TILTED, {"sampling": "weighted", "paths": 1024, "tolerance": 0.01}),
    "algorithm": (TILTED, {"algorithm": 1, "paths": 1024, "tolerance": 0.01}),
    "gain": (linear(8, sigma=0), {"gain": "joint", "iterations": 4, "tolerance": 0.002}),
    "averaging_rate": (STILL, {"algorithm": 4, "averaging_rate": 5, "tolerance": 0.002}),
}


def setting_in(advice):
    ((key, value),) = re.findall(r"set (\S+) to (\S+)$", advice)
    assert advice.count("set ") == 1
    return {key: yaml.safe_load(value)}


def summary_of(config, settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # These runs are meant to be poor.
        return mfg_tf.solve(read_config(config, settings)).summary


@pytest.mark.parametrize("key", CASES)
def test_following_the_advice_helps(key):
    config, settings = CASES[key]
    before = summary_of(config, settings)
    assert before["status"] == "not_converged"
    change = setting_in(before["advice"][0])
    assert list(change) == [key]
    after, name = summary_of(config, settings | change), "control_error"
    name = "residual" if before[name] is None else name
    assert after[name] < 0.7 * before[name]


def test_a_tolerance_under_the_rounding_is_raised():
    before = summary_of("interbank", {"tolerance": 1e-300})
    assert summary_of("interbank", setting_in(before["advice"][0]))["status"] == "converged"


@pytest.mark.parametrize(
    ("config", "settings", "key"),
    [
        (WAVY, {"adam.learning_rate": 1000, "iterations": 8}, "adam.learning_rate"),
        (equations(terminal_cost="x * (400 * E[x] + sin(E[x]))"), {"algorithm": 2}, "method"),
    ],
)
def test_following_the_advice_ends_a_divergence(config, settings, key):
    with pytest.raises(Diverged) as caught:
        summary_of(config, settings)
    change = setting_in(str(caught.value))
    assert list(change) == [key]
    assert summary_of(config, settings | change)["status"] == "converged"
