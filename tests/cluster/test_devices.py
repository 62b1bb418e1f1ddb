"""Two logical devices, and two worker processes on loopback."""

import json
import subprocess
import sys
import time

import numpy as np
import pytest
import yaml

import mfg_tf
from mfg_tf.reference import solve_grid
from scripts.kill_test import numbers
from tests.support.games import SMALL, command, error_against
from tests.support.processes import outputs, processes


@pytest.mark.slow
@pytest.mark.parametrize("devices", ["cpu:2", "auto"], ids=["devices", "workers"])
def test_replicas_give_the_one_device_gradient_and_each_does_its_own_work(devices):
    text = outputs(
        [sys.executable, "-m", "tests.support.replica_gradient", devices], devices == "auto"
    )[0]
    found = json.loads(text)
    assert found["replicas"] == 2
    assert abs(found["correlation"]) < 0.1
    assert np.linalg.norm(np.subtract(found["many"], found["one"])) < 1e-5 * np.linalg.norm(
        found["one"]
    )
    own = ["CPU:0", "CPU:1"] if devices == "cpu:2" else ["CPU:0"]
    assert found["held on"] == [own] * 3
    for device in own:
        assert found["prepared by"][device].count("XLA") == 1
        step = found["stepped by"][device]
        assert (step.count("XLA"), step.count("CollectiveReduceV2")) == (2, 1)


_SPOILT = """
import runpy, mfg_tf
right = mfg_tf.Equilibrium.intercept
def intercept(self, *arguments, **named):
    return right(self, *arguments, **named) * (1.05 if self.config.sampling == "weighted" else 1)
mfg_tf.Equilibrium.intercept = intercept
runpy.run_module("mfg_tf.selftest", run_name="__main__", alter_sys=True)
"""


@pytest.mark.slow
def test_the_selftest_fails_only_the_answer_that_is_spoilt(tmp_path, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")
    spoilt = [sys.executable, "-c", _SPOILT, "--devices=cpu:1"]
    result = subprocess.run(spoilt, capture_output=True, text=True, cwd=tmp_path, check=False)
    lines = result.stdout.splitlines()
    assert lines[0].startswith("on CPU") and "tensorflow 2." in lines[1]
    assert [line.split()[0] for line in lines[2:5]] == ["ok", "WRONG", "ok"]
    assert (result.returncode, list(tmp_path.iterdir())) == (1, [])


@pytest.mark.slow
def test_killing_a_worker_loses_nothing(tmp_path):
    (tmp_path / "game.yaml").write_text(yaml.safe_dump(SMALL | {"checkpoint_seconds": 1e-6}))
    flags = ["train", f"--config={tmp_path / 'game.yaml'}"]
    train = command(*flags, f"--workdir={tmp_path / 'workers'}")
    with processes(train, workers=True) as (chief, other):
        while chief.poll() is None and not list(
            tmp_path.glob("workers/checkpoints/00000[2-5].npz")
        ):
            time.sleep(0.01)
        other.kill()
        assert chief.wait(timeout=200) != 0
    first, second = outputs(train, workers=True)
    assert "resuming after iteration" in first
    assert second == ""
    assert error_against(solve_grid(SMALL), mfg_tf.load(tmp_path / "workers")) < 0.15

    # Two devices in one process draw the same noise as two workers, and were never stopped.
    outputs(command(*flags, f"--workdir={tmp_path / 'devices'}", "--devices=cpu:2"), workers=False)
    stopped, whole = (numbers(tmp_path / name) for name in ("workers", "devices"))
    assert stopped["cost"] == pytest.approx(whole["cost"], rel=1e-6)
