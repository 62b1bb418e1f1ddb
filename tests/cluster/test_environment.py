"""A user's own environment: their command line, their Keras, their GPU, their proxy, their OS."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading

import pytest

import mfg_tf
from mfg_tf.cluster import rendezvous
from mfg_tf.cluster.signals import StopRequest
from tests.support.games import SMALL, command
from tests.support.processes import outputs, python


def script(text, *arguments):
    result = python("-c", text, *arguments)
    assert result.returncode == 0, result.stderr
    return result


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "shown"),
    [
        ("mfg_tf --version", f"mfg-tf {mfg_tf.__version__}"),
        ("mfg_tf --help", "mfg-tf train --config="),
        ("mfg_tf.train --help", "--print_config"),
        *[
            (f"mfg_tf {command} -h", f"mfg-tf {command} --")
            for command in ("evaluate", "sweep", "selftest")
        ],
    ],
)
def test_help_and_the_version_are_no_errors(words, shown):
    result = python("-m", *words.split())
    assert (result.returncode, result.stderr) == (0, "")
    assert shown in result.stdout


@pytest.mark.slow
def test_one_command_leads_to_the_others_and_shows_no_librarys_lines(tmp_path):
    cold = os.environ | {"MPLCONFIGDIR": str(tmp_path / "fonts")}  # Matplotlib then logs at INFO.
    result = python("-m", "mfg_tf", "train", "--config=interbank", cwd=tmp_path, env=cold)
    assert "\nconverged" in result.stdout and "fontManager" not in result.stderr
    slip = python("-m", "mfg_tf", "trian")
    assert slip.returncode == 2 and "did you mean 'train'" in slip.stderr


_WITH_A_LIMIT = """
import tensorflow as tf
from tensorflow.python.eager import context
from mfg_tf.base.backend import load_tensorflow

gpu, state = context.PhysicalDevice("/physical_device:GPU:0", "GPU"), context.context()
state.list_physical_devices().append(gpu)
state._physical_devices.append(gpu)
tf.config.set_logical_device_configuration(gpu, [tf.config.LogicalDeviceConfiguration(512)])
load_tensorflow()
print(tf.config.get_logical_device_configuration(gpu)[0].memory_limit)
"""


@pytest.mark.slow
def test_a_users_limit_on_gpu_memory_is_kept():
    assert script(_WITH_A_LIMIT).stdout == "512\n"


_ON_THE_SECOND_DEVICE = """
import tensorflow as tf
(cpu,) = tf.config.list_physical_devices("CPU")
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
import json, sys, mfg_tf
from mfg_tf.learning.training.replicas import Replicas

def noting(self, function, each=Replicas.on_every_replica, **options):
    def run(*arguments, program=each(self, function, **options)):
        made = program(*arguments)
        print(*{one.device[-5:] for one in tf.nest.flatten(made) if tf.is_tensor(one)})
        return made
    return run

Replicas.on_every_replica = noting
mfg_tf.solve(json.loads(sys.argv[1]), strategy=tf.distribute.OneDeviceStrategy("CPU:1"))
"""


@pytest.mark.slow
def test_a_strategy_of_one_device_runs_on_that_device():
    config = json.dumps(SMALL | {"iterations": 2})
    assert set(script(_ON_THE_SECOND_DEVICE, config).stdout.split()) == {"CPU:1"}


@pytest.mark.slow
def test_keras_on_another_back_end_is_named(monkeypatch):
    import keras

    monkeypatch.setattr(keras.backend, "backend", lambda: "jax")
    with pytest.raises(mfg_tf.InputError, match=r"imported on jax.*KERAS_BACKEND=tensorflow"):
        mfg_tf.solve(SMALL)
    assert mfg_tf.solve("interbank").summary["status"] == "converged"


def free_addresses(count):
    servers = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    addresses = [f"127.0.0.1:{server.getsockname()[1]}" for server in servers]
    for server in servers:
        server.close()
    return addresses


@pytest.mark.slow
def test_workers_meet_behind_a_proxy(tmp_path, monkeypatch):
    (tmp_path / "game.json").write_text(json.dumps(SMALL | {"iterations": 1}))
    with socket.create_server(("127.0.0.1", 0)) as proxy:  # It never answers.
        for name in ("grpc_proxy", "http_proxy"):
            monkeypatch.setenv(name, f"http://127.0.0.1:{proxy.getsockname()[1]}")
        for name in ("no_grpc_proxy", "no_proxy"):
            monkeypatch.delenv(name, raising=False)
        flags = f"--config={tmp_path / 'game.json'}", f"--workdir={tmp_path / 'run'}"
        assert "converged after" in outputs(command("train", *flags), workers=True)[0]


def test_the_hosts_that_a_user_exempts_from_the_proxy_stay_so(monkeypatch):
    monkeypatch.setenv("no_grpc_proxy", "")
    monkeypatch.setenv("no_proxy", "mine")
    rendezvous.bypass_proxy(["a:1", "a:2", "[::1]:3"])
    assert os.environ["no_grpc_proxy"] == "mine,a,::1"  # noqa: SIM112


def test_a_worker_says_whom_it_waits_for_and_gives_up(monkeypatch, capsys):
    monkeypatch.setattr(rendezvous, "PATIENCE_SECONDS", 1.5)
    monkeypatch.setattr(rendezvous, "_FIRST_REMINDER", 0.3)
    addresses, errors = free_addresses(3), {}

    def come(place):
        try:
            rendezvous.meet(addresses, place, StopRequest())
        except mfg_tf.RunError as error:
            errors[place] = str(error)

    (other := threading.Thread(target=come, args=[1])).start()
    come(0)
    other.join()
    assert f"gave up waiting for the worker(s) at {addresses[2]} after" in errors[0]
    assert f"the chief at {addresses[0]}" in errors[1]
    assert "waiting for the worker(s)" in capsys.readouterr().err


@pytest.mark.slow
def test_a_waiting_worker_hears_a_signal(tmp_path):
    setting = {"cluster": {"worker": free_addresses(2)}, "task": {"type": "worker", "index": 1}}
    with subprocess.Popen(
        command("train", "--config=quickstart"),
        env=os.environ | {"TF_CONFIG": json.dumps(setting)},
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
    ) as worker:
        assert any(line.startswith("waiting for the chief") for line in worker.stderr)
        worker.terminate()
        assert worker.wait(60) == 128 + signal.SIGTERM


_AS_ON_WINDOWS = """
import runpy, select, signal, subprocess, sys
del signal.SIGPIPE, select.select
runpy.run_module("mfg_tf", run_name="__main__", alter_sys=True)
"""


@pytest.mark.slow
def test_a_sweep_needs_no_select_on_a_pipe(tmp_path):
    flags = "--config=interbank", "--seeds=0,1", "--set=report=false", f"--workdir={tmp_path}"
    assert "2/2" in script(_AS_ON_WINDOWS, "sweep", *flags).stdout


@pytest.mark.slow
def test_a_closed_pipe_needs_no_sigpipe():
    reader, writer = os.pipe()
    os.close(reader)
    words = [sys.executable, "-c", _AS_ON_WINDOWS, "train", "--list_configs"]
    assert subprocess.call(words, stdout=writer) == 141
    os.close(writer)
