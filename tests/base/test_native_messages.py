"""What TensorFlow reports reaches the user, and the TensorBoard command that we print works."""

import configparser
import os
import re
import sys
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from scripts import tensorboard_check
from tests.support.games import SMALL, run
from tests.support.processes import python


def script(text, **variables):
    """Runs in a user's environment. This process has set the level, if it has used TensorFlow."""
    environment = {name: value for name, value in os.environ.items() if "TF_CPP" not in name}
    return python("-c", text, env=environment | variables)


@pytest.mark.slow
def test_a_fatal_native_error_is_printed(tmp_path):
    environment = os.environ | {"XLA_FLAGS": "--xla_no_such_flag=true"}
    result = run("train", "--config=quickstart", cwd=tmp_path, env=environment)
    assert result.returncode != 0 and "--xla_no_such_flag" in result.stderr


_WARNING_AT_IMPORT = """
import os, sys
def warn_natively(event, arguments):
    if event == "import" and arguments[0] == "tensorflow":
        os.write(2, b"no kernels for this GPU\\n")
sys.addaudithook(warn_natively)
from mfg_tf.base.backend import load_tensorflow
tf = load_tensorflow()
tf.get_logger().info("a remark from Python")
tf.get_logger().warning("a warning from Python")
try:
    tf.io.read_file("no such file")  # Its kernel logs a native warning.
except tf.errors.NotFoundError:
    pass
"""


@pytest.mark.slow
def test_only_info_is_hidden():
    stderr = script(_WARNING_AT_IMPORT).stderr
    assert "no kernels for this GPU" in stderr and "a warning from Python" in stderr
    assert re.search(r"(^W0000 |: W ).*no such file", stderr, re.MULTILINE)
    assert "a remark from Python" not in stderr and "cpu_feature_guard" not in stderr


_MANY_SOLVES = """
import tensorflow as tf
(cpu,) = tf.config.list_physical_devices("CPU")
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
import mfg_tf
strategy = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
equilibrium = mfg_tf.solve(%r, "%s", strategy=strategy)
for _ in range(6):
    mfg_tf.load("%s").intercept(0, 0.0)
"""


@pytest.mark.slow
def test_ordinary_work_draws_no_warning_of_retracing(tmp_path):
    result = script(_MANY_SOLVES % (SMALL | {"iterations": 2}, tmp_path, tmp_path))
    assert result.returncode == 0 and "retracing" not in result.stderr


def test_the_requirements_keep_pkg_resources_for_an_older_tensorboard():
    """`make oldest` runs that TensorBoard."""
    settings = configparser.ConfigParser()
    settings.read(Path(__file__).parents[2] / "setup.cfg")
    listed = map(Requirement, settings["options"]["install_requires"].strip().splitlines())
    admitted = {requirement.name: requirement.specifier for requirement in listed}
    assert "2.20.0" not in admitted["tensorboard"] or "82.0.0" not in admitted["setuptools"]


@pytest.mark.slow
def test_the_printed_command_serves_the_run(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    printed = run("train", "--config=interbank", f"--workdir={tmp_path / 'my run'}").stdout
    assert "verdict/cost" in tensorboard_check.served_scalars(printed)
