"""What a GPU needs, in the nearest way that runs without one."""

import json
import os
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import tensorflow as tf
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorflow.python.eager import context

import mfg_tf
from mfg_tf.cluster.devices import Devices, hardware_of, name_devices
from mfg_tf.cluster.gpus import visible_gpus
from mfg_tf.cluster.workers import share_gpus
from mfg_tf.config.reading import read_config
from mfg_tf.learning.planning.memory import estimate_gb
from mfg_tf.learning.planning.parts import ONE_CPU, Hardware
from mfg_tf.model.initial import empirical
from mfg_tf.runs import driver
from mfg_tf.runs.folder import RunFolder
from mfg_tf.runs.job import match_job
from tests.support.games import SMALL, SPARE_PARAMETERS, run

settings = tf.config.experimental


@pytest.mark.slow
@pytest.mark.parametrize("before", [True, False])
def test_tensor_float_32_is_off_for_a_run_and_then_as_the_caller_had_it(before):
    during = []

    def look(record):
        during.append(settings.tensor_float_32_execution_enabled())
        raise ZeroDivisionError

    settings.enable_tensor_float_32_execution(before)
    try:
        with pytest.raises(ZeroDivisionError):
            mfg_tf.solve(SMALL, callback=look)
        assert (during, settings.tensor_float_32_execution_enabled()) == ([False], before)
    finally:
        settings.enable_tensor_float_32_execution(True)


def test_rows_are_drawn_evenly_with_no_table_of_samples_by_rows():
    law, seed = empirical(np.arange(4.0)[:, None]), tf.constant([1, 2])
    shares = np.bincount(law.sample(8000, seed).numpy()[:, 0].astype(int)) / 8000
    np.testing.assert_allclose(shares, 0.25, atol=0.02)
    traced = tf.function(lambda seed: law.sample(8000, seed), autograph=False)
    with context.collect_graphs() as graphs:
        traced(seed)
    operations = {node.op for graph in graphs for node in graph.node}
    assert "GatherV2" in operations
    assert not any("Multinomial" in name for name in operations)


def planned(hardware, name="quickstart", **overrides):
    return match_job(read_config(name, overrides), None, hardware)


@SPARE_PARAMETERS
def test_the_batch_grows_with_the_gpus_unless_the_user_or_the_host_sets_the_pace():
    batch = planned(ONE_CPU).config.adam.batch
    assert planned(Hardware(1, True)).config.adam.batch == 16 * batch
    assert planned(Hardware(4, True)).config.adam.batch == 64 * batch
    assert planned(Hardware(4, False)).config.adam.batch == batch
    assert planned(Hardware(1, True), **{"adam.batch": 50}).config.adam.batch == 50
    coupling = {"game.terminal_cost.mean_field": lambda t, m: np.cos(m)}
    assert planned(Hardware(1, True), **coupling).config.adam.batch == batch


def test_a_larger_batch_keeps_the_weighted_phase_and_fits_a_small_card():
    job = planned(Hardware(1, True), algorithm=2)
    assert job.plan.parts.bank_paths(job.config) == job.config.paths > 50_000
    large = {"name": "benchmarks/full_rank_32", "sampling": "weighted"}
    job, plain = (planned(Hardware(1, flag), **large) for flag in (True, False))
    assert plain.config.adam.batch < job.config.adam.batch < 16 * plain.config.adam.batch
    assert estimate_gb(job.config, job.plan.problem, job.plan.parts) <= 4


@pytest.mark.slow
def test_a_run_sized_for_a_gpu_keeps_its_sizes_when_it_goes_on_elsewhere(tmp_path, monkeypatch):
    game = {key: SMALL[key] for key in ("game", "time_steps", "report")} | {"paths": 4096}
    game |= {"iterations": 1, "adam": {"steps": 2}}
    with monkeypatch.context() as patch:
        patch.setattr(driver, "hardware_of", lambda _: Hardware(1, True))
        first = mfg_tf.solve(game, tmp_path)
    second = mfg_tf.solve(game | {"iterations": 2}, tmp_path)
    assert len(second.history) == 2
    assert second.config.adam.batch == first.config.adam.batch == 4096
    assert RunFolder(tmp_path).config().bank_rows == 2**22
    assert match_job(read_config(game), None).config.adam.batch < 4096


@pytest.mark.slow
def test_memory_is_counted_for_each_device():
    sizes = {"paths": 65_536, "adam.batch": 65_536, "model.width": 64, "time_steps": 20}
    with pytest.raises(mfg_tf.InputError, match="over max_memory_gb"):
        planned(ONE_CPU, "benchmarks/full_rank_100", **sizes)
    job = planned(Devices("cpu:8").expected, "benchmarks/full_rank_100", **sizes)
    assert 2 < estimate_gb(job.config, job.plan.problem, job.plan.parts, 8) < 5


@pytest.mark.slow
def test_the_first_line_names_the_device_and_an_idle_gpu_is_not_silent(tmp_path, program):
    program("nvidia-smi", "echo 'GPU 0: Mock (UUID: GPU-1)'")
    (tmp_path / "game.yaml").write_text(yaml.safe_dump(SMALL | {"iterations": 1}))
    environment = os.environ | {"TF_DETERMINISTIC_OPS": "1"}  # As docs/runs.md advises.
    environment.pop("CUDA_VISIBLE_DEVICES", None)
    if tf.config.list_physical_devices("GPU"):
        pytest.skip("TensorFlow can use this machine's GPU")
    result = run("train", "--config=game.yaml", "--workdir=run", cwd=tmp_path, env=environment)
    assert result.returncode == 0
    assert "; on CPU, in run" in result.stdout.splitlines()[0]
    assert "cannot use this machine's GPU" in result.stderr
    assert "bank_rows" not in (tmp_path / "run" / "config.yaml").read_text()


@pytest.mark.slow
def test_a_demand_for_a_gpu_fails_with_tensorflows_reason(tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    result = run("train", "--config=quickstart", "--require_gpu", cwd=tmp_path)
    assert result.returncode == 2
    assert "no GPU to use (CUDA_VISIBLE_DEVICES is ''; " in result.stderr


@pytest.fixture
def two_gpus(monkeypatch):
    gpus = [tf.config.PhysicalDevice(f"/physical_device:GPU:{i}", "GPU") for i in range(2)]
    for name in ("list_physical_devices", "get_visible_devices"):
        monkeypatch.setattr(tf.config, name, lambda kind: gpus)
    monkeypatch.setattr(settings, "get_device_details", lambda _: {"device_name": "Mock"})
    monkeypatch.setattr(settings, "set_memory_growth", lambda *_: None)


def test_gpus_are_named_and_counted_over_all_workers(two_gpus):
    def strategy(replicas, *devices):
        extended = SimpleNamespace(
            worker_devices=[f"/task:0/device:{device}" for device in devices]
        )
        return SimpleNamespace(num_replicas_in_sync=replicas, extended=extended)

    assert (name_devices(None), hardware_of(None)) == ("Mock", (1, True))
    assert name_devices(strategy(8, "GPU:0", "GPU:1")) == "8 × Mock"
    assert hardware_of(strategy(2, "CPU:0", "CPU:1")) == (2, False)


@pytest.mark.skipif(sys.platform != "linux", reason="NCCL exists only on Linux")
def test_workers_with_gpus_ask_for_nccl(two_gpus, monkeypatch):
    workers = {"cluster": {"worker": ["a:1", "b:1"]}, "task": {"type": "worker", "index": 1}}
    monkeypatch.setenv("TF_CONFIG", json.dumps(workers))
    monkeypatch.setattr(tf.distribute, "MultiWorkerMirroredStrategy", dict)
    assert Devices("auto").strategy()["communication_options"].implementation.name == "NCCL"


@pytest.mark.parametrize(
    ("listed", "gpus"),
    [(None, ["0", "1"]), ("", []), ("3, 1", ["3", "1"]), ("0,-1,2", ["0"]), ("GPU-a1", ["GPU-a1"])],
)
def test_gpus_are_counted_as_cuda_would(listed, gpus, program, monkeypatch):
    program("nvidia-smi", r"printf 'GPU 0: Mock\n  MIG 1g Device 0:\nGPU 1: Mock\n'")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    if listed is not None:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", listed)
    assert visible_gpus() == gpus


@pytest.mark.slow
def test_a_local_sweep_with_too_few_gpus_is_refused_before_it_starts(tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5")
    flags = ["--config=quickstart", "--workdir=s", "--seeds=0,1", "--jobs=2", "--gpus=1"]
    result = run("sweep", *flags, cwd=tmp_path)
    assert (result.returncode, list(tmp_path.iterdir())) == (2, [])
    assert "needs 2 GPU(s), and this machine shows 1" in result.stderr
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5,6,7,8,9")
    assert share_gpus(2, 2) == [["5", "6"], ["7", "8"]]


@pytest.mark.parametrize(
    ("jobs", "shares"),
    [(1, [["5", "6", "7"]]), (2, [["5"], ["6"]]), (3, [["5"], ["6"], ["7"]]), (4, [[]] * 4)],
)
def test_local_jobs_that_ask_for_no_gpus_share_none(jobs, shares, monkeypatch, capsys):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5,6,7")
    assert share_gpus(jobs, 0) == shares
    assert ("the runs use the CPU" in capsys.readouterr().out) == (jobs == 4)


@pytest.mark.slow
@pytest.mark.parametrize(("gpus", "seen"), [("5,6", ["'5'", "'6'"]), ("5", ["''", "''"])])
def test_each_local_worker_sees_its_own_gpus_alone(gpus, seen, tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", gpus)
    source = "import os\nprint(repr(os.environ['CUDA_VISIBLE_DEVICES']))\nf = lambda t, m: 0.5 * m"
    (tmp_path / "telltale.py").write_text(source)
    game = {"dim": 1, "sigma": 1, "terminal_cost": {"mean_field": {"python": "telltale:f"}}}
    config = {"game": game, "time_steps": 4, "report": False}
    (tmp_path / "game.yaml").write_text(yaml.safe_dump(config))
    flags = "--config=game.yaml", "--workdir=s", "--seeds=0,1", "--jobs=2"
    assert run("sweep", *flags, cwd=tmp_path).returncode == 0
    logs = sorted(tmp_path.glob("s/base/*/train.log"))
    assert [log.read_text().splitlines()[0] for log in logs] == seen


@pytest.mark.slow
def test_tensorboard_sees_each_iteration_as_it_ends(tmp_path):
    seen = []

    def look(record):
        events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
        seen.append([event.step for event in events.Tensors("iteration/cost")])

    mfg_tf.solve(SMALL | {"iterations": 2}, tmp_path, callback=look)
    assert seen == [[1], [1, 2]]
