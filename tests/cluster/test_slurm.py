"""Slurm, against small scripts in place of its commands. `make slurm-test` uses the real ones."""

import os
import shlex
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import pytest
import yaml

import mfg_tf
from mfg_tf.cluster import slurm
from mfg_tf.cluster.devices import Devices
from mfg_tf.cluster.signals import StopRequest
from mfg_tf.runs.sweeps import make_points
from tests.support.games import SMALL, run


@pytest.fixture
def task(program, monkeypatch):
    """Becomes one task of an `srun` step, and returns its devices."""

    def become(hosts, tasks, node, local, gpus="", **variables):
        program("scontrol", f'test "$*" = "show hostnames LIST" && printf "%s\\n" {hosts}')
        variables |= {"STEP_NODELIST": "LIST", "STEP_TASKS_PER_NODE": tasks, "JOB_ID": 500}
        variables |= {"STEP_NUM_TASKS": 9, "NODEID": node, "LOCALID": local}
        for name, value in variables.items():
            monkeypatch.setenv(f"SLURM_{name}", str(value))
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", gpus)
        return Devices("slurm")

    return become


def test_workers_are_in_slurms_order_whatever_their_names(task):
    devices = task("gpu9-ib gpu10-ib gpu11-ib", "2(x2),1", node=1, local=1)
    workers, index = devices.workers["cluster"]["worker"], devices.workers["task"]["index"]
    assert workers[:3] == ["gpu9-ib:20000", "gpu9-ib:20001", "gpu10-ib:20000"]
    assert (len(workers), workers[index], devices.is_chief) == (5, "gpu10-ib:20001", False)
    assert task("gpu9 gpu10", "1(x2)", node=0, local=0).is_chief


def test_four_tasks_on_four_gpus_make_four_replicas(task):
    devices = task("a", "4", node=0, local=2, gpus="4,5,6,7", GPUS_ON_NODE=4)
    assert (devices.gpus, devices.expected) == (["6"], (4, True))
    assert task("a b", "1(x2)", node=1, local=0, gpus="0,1,2,3").expected == (8, True)
    assert task("a", "4", node=0, local=2, gpus="0").gpus == ["0"]  # Slurm has bound this one.
    with pytest.raises(mfg_tf.InputError, match="3 tasks on a cannot share its 4 GPU"):
        task("a", "3", node=0, local=0, gpus="0,1,2,3")


@pytest.mark.parametrize(
    "variables",
    [
        {"GPUS_ON_NODE": 2, "NTASKS_PER_GPU": 2},
        {"GPUS_ON_NODE": 1, "NTASKS_PER_TRES": 2, "GPUS_PER_TASK": 1},
        {"GPUS_ON_NODE": 2, "GPU_BIND": "single:2"},
        {"GPUS_ON_NODE": 2, "GPU_BIND": "closest"},
        {"GPUS_ON_NODE": 4, "GPU_BIND": "map_gpu:0*2,1,2,3"},
    ],
)
def test_tasks_that_slurm_has_bound_to_one_gpu_are_refused(task, variables):
    with pytest.raises(mfg_tf.InputError, match="4 tasks on a to the same GPU"):
        task("a", "4", node=0, local=1, gpus="0", **variables)


def test_one_task_for_each_gpu_is_accepted(task):
    devices = task("a", "2", node=0, local=1, gpus="1", GPUS_ON_NODE=1, NTASKS_PER_GPU=1)
    assert devices.gpus == ["1"]


def test_a_task_shows_tensorflow_its_own_gpus_alone(task, monkeypatch):
    import tensorflow as tf

    tf.config.list_physical_devices()
    monkeypatch.setenv("TF_CONFIG", "")
    monkeypatch.setattr(
        tf.distribute, "MultiWorkerMirroredStrategy", lambda **_: os.environ["CUDA_VISIBLE_DEVICES"]
    )
    assert task("a", "2", node=0, local=1, gpus="0,1,2,3").strategy() == "2,3"


@pytest.fixture
def submitted(tmp_path, program):
    """Submits some runs, and returns each batch script, followed by `sbatch`'s variables."""
    calls = tmp_path / "calls"
    calls.mkdir()
    record = f'n=$(ls {calls} | wc -l); (cat "$1"; env) > {calls}/$n'
    program("sbatch", f"{record}; echo Submitted batch job $((70 + n))")
    program("srun", "true")
    program("sinfo", "echo 64000")
    program("scontrol", "echo 'MaxArraySize            = 3'")
    (point,) = make_points("quickstart", [], {}, [0], tmp_path)

    def submit(runs=2, settings=(), at_once=3, gpus=0, workdir=tmp_path):
        points = [replace(point, seed=seed, memory_gb=seed + 1) for seed in range(runs)]
        options = slurm.sbatch_options(points, 60, 2, gpus, list(settings))
        slurm.submit(points, [], workdir, options, at_once)
        return [call.read_text() for call in sorted(calls.iterdir())]

    return submit


@pytest.mark.slow
def test_no_array_passes_the_clusters_limit_and_all_are_waited_for(submitted, tmp_path, program):
    first, second, third = submitted(runs=8)
    assert "--array=0-2%3" in first and "--dependency" not in first
    assert "--array=0-2%3" in second and "--dependency=afterany:70" in second
    assert "--array=0-1%2" in third and "--dependency=afterany:71" in third
    # The last array is in a hidden partition, for two more looks.
    looks = tmp_path / "looks"
    is_there = f'[ $(wc -l < {looks}) -lt 3 ] && echo "$*" | grep -q -e --all'
    program("squeue", f"echo >> {looks}; if {is_there}; then echo 72; fi")
    slurm.wait_for_slurm(tmp_path, StopRequest())
    assert looks.read_text() == "\n" * 3


def test_the_users_sbatch_options_prevail(submitted):
    (script,) = submitted(settings=["cpus-per-task=8", "--job-name=mine", "time=2:00:00"])
    lines = [line for line in script.splitlines() if line.startswith("#SBATCH")]
    assert len({line.partition("=")[0] for line in lines}) == len(lines)
    assert {"#SBATCH --cpus-per-task=8", "#SBATCH --job-name=mine"} < set(lines)
    assert "#SBATCH --time=2:00:00" in lines
    assert "--cpus-per-task=8 " in next(line for line in script.splitlines() if line[:4] == "srun")


def test_a_job_asks_for_the_memory_of_its_largest_run(submitted, program):
    assert "#SBATCH --mem=3G" in submitted()[-1]
    assert "#SBATCH --mem=7G" in submitted(gpus=1)[-1]
    assert "#SBATCH --mem=" not in submitted(settings=["mem-per-cpu=2G"])[-1]
    program("sinfo", "echo 1")
    assert "#SBATCH --mem" not in submitted()[-1]


@pytest.mark.parametrize("gpus_flag", [0, 1])
@pytest.mark.parametrize(
    ("setting", "line"),
    [
        ("gpus=a100:2", "--gpus=a100:2"),
        ("gpus-per-node=2", "--gpus-per-node=2"),
        ("--gpus-per-n=2", "--gpus-per-node=2"),
        ("gpus-per-socket=2", "--gpus-per-socket=2"),
        ("gpus-per-task=2", "--gpus-per-task=2"),
        ("gres=gpu:2080:2", "--gres=gpu:2080:2"),
        ("gres=tmp:9,gpu:a100,gpu:v100:1", "--gres=tmp:9,gpu:a100,gpu:v100:1"),
        ("tres-per-task=gres/gpu:a100=2", "--tres-per-task=gres/gpu:a100=2"),
    ],
)
def test_any_request_for_gpus_replaces_ours_and_gets_a_gpu_jobs_memory(
    submitted, monkeypatch, setting, line, gpus_flag
):
    monkeypatch.setenv("SBATCH_GRES", "gpu:4")
    monkeypatch.setenv("SBATCH_GPUS", "4")
    (script,) = submitted(runs=1, settings=[setting], gpus=gpus_flag)
    options = [text.split()[1] for text in script.splitlines() if text.startswith("#SBATCH")]
    assert [option for option in options if option.startswith(("--g", "--tres"))] == [line]
    assert "--mem=6G" in options
    assert "SBATCH_G" not in script
    assert slurm.gpus_per_run(slurm.parse_options([setting]), gpus_flag) == 2


def test_other_resources_are_requested_beside_our_gpus_and_none_means_none(submitted):
    assert "#SBATCH --gres=tmp:9,gpu:1\n" in submitted(1, ["gres=tmp:9"], gpus=1)[-1]
    script = submitted(1, ["gres=none"], gpus=1)[-1]
    assert "#SBATCH --gres=none\n" in script and "#SBATCH --mem=2G" in script


@pytest.mark.parametrize(
    ("setting", "ours"),
    [
        ("mem-per-g=9G", "--mem="),
        ("cpus-per-g=3", "--cpus-per-task"),
        ("tres-per-task=cpu=3", "--cpus-per-task"),
    ],
)
def test_any_request_for_memory_or_cores_replaces_ours(submitted, setting, ours):
    assert f"#SBATCH {ours}" not in submitted(runs=1, settings=[setting], gpus=1)[0]


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("comment=a\ntouch RAN #", r"character '\\n'"),
        ("job-name=a\rb", r"character '\\r'"),
        ("a\ntouch RAN #=b", r"character '\\n'"),
        ("comment=\x1b[0m", r"character '\\x1b'"),
        ("hold --wrap=ls", "one option by its long name"),
        ("ntasks-per-gpu=2", "each run of a sweep is one task"),
        ("ntasks=2", "each run of a sweep is one task"),
        ("nodes=2", "each run of a sweep is one task"),
    ],
)
def test_an_option_that_would_spoil_the_script_is_refused(submitted, setting, cause):
    with pytest.raises(mfg_tf.InputError, match=cause):
        submitted(settings=[setting])


def test_a_line_break_in_the_clusters_variable_is_refused(submitted, monkeypatch):
    monkeypatch.setenv("SBATCH_CLUSTERS", "far\ntouch RAN #")
    with pytest.raises(mfg_tf.InputError, match="SBATCH_CLUSTERS"):
        submitted()


@pytest.fixture
def cluster(tmp_path_factory, program):
    """A Slurm that runs a job when its queue is next read. Returns the file of exit statuses."""
    statuses = tmp_path_factory.mktemp("cluster") / "statuses"
    job = 'SLURM_JOB_ID=77 bash "$1" >&2'
    program("sbatch", f'cp "$1" {statuses}.sh; echo Submitted batch job 77')
    run_once = f"set -- {statuses}.sh; if [ -e $1 ]; then {job}; echo $? >> {statuses}; rm $1; fi"
    program("squeue", run_once)
    program("srun", f'while [ "$1" != {shlex.quote(sys.executable)} ]; do shift; done; exec "$@"')
    program("sinfo", "echo 64000")
    program("scontrol", "true")
    return statuses


@pytest.mark.slow
@pytest.mark.parametrize(("directory", "workdir"), [("a", "b\ntouch RAN #"), ("a\nb", "c")])
def test_a_line_break_in_the_path_of_the_workdir_is_refused(cluster, tmp_path, directory, workdir):
    (tmp_path / directory).mkdir()
    flags = "--config=interbank", "--slurm", f"--workdir={workdir}"
    result = run("sweep", *flags, cwd=tmp_path / directory)
    assert (result.returncode, list((tmp_path / directory).iterdir())) == (2, [])
    assert "--workdir holds the character '\\n'" in result.stderr


@pytest.mark.slow
def test_a_job_runs_no_text_of_the_user_and_no_file_of_the_working_directory(cluster, tmp_path):
    text = "a 'b' \"c\"; touch RAN $(touch RAN) `touch RAN` #"
    (tmp_path / "random.py").write_text("open('RAN', 'a')")
    flags = ["--config=interbank", "--set=report=false", "--slurm", f"--workdir={text}"]
    command = [sys.executable, "-P", "-m", "mfg_tf.sweep", *flags, f"--sbatch=job-name={text}"]
    subprocess.run(command, cwd=tmp_path, check=True)
    assert cluster.read_text() == "0\n"
    assert not (tmp_path / "RAN").exists()


@pytest.mark.slow
def test_a_job_that_asked_for_a_gpu_requires_one_and_a_failed_run_fails_its_job(
    cluster, tmp_path, monkeypatch
):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    flags = "--config=interbank", "--slurm", "--sbatch=gres=gpu:a100:1", f"--workdir={tmp_path}"
    assert run("sweep", *flags).returncode == 1
    assert "--require_gpu" in (tmp_path / "base" / "seed=0" / "train.log").read_text()
    assert cluster.read_text() == "1\n"


@pytest.mark.slow
def test_the_batch_script_imports_nothing_from_the_working_directory(cluster, tmp_path, program):
    program("srun", f'shift 2; exec {shlex.quote(sys.executable)} "$@"')
    (tmp_path / "random.py").write_text("open('RAN', 'a')")
    script = Path(__file__).parents[2] / "scripts" / "train.sbatch"
    subprocess.run(["bash", script, "--list_configs"], cwd=tmp_path, check=True)
    assert not (tmp_path / "RAN").exists()


@pytest.mark.parametrize("name", ["array", "clusters", "77_submission.sh"])
def test_a_users_file_in_the_slurm_folder_is_refused(cluster, tmp_path, name):
    (tmp_path / "slurm").mkdir()
    (tmp_path / "slurm" / "job.sh").write_text("my own script")
    slurm.check_slurm(tmp_path)
    (tmp_path / "slurm" / name).write_text("my own notes")
    with pytest.raises(mfg_tf.InputError, match=f"{name} exists and belongs to no run"):
        slurm.check_slurm(tmp_path)


def test_a_job_that_submits_keeps_its_variables_to_itself(submitted, monkeypatch):
    for name in ("SLURM_CPU_BIND", "SLURM_CONF", "SBATCH_ACCOUNT"):
        monkeypatch.setenv(name, "set")
    (seen,) = submitted()
    assert "SLURM_CPU_BIND=" not in seen
    assert "SLURM_CONF=set" in seen and "SBATCH_ACCOUNT=set" in seen
    assert os.environ["SLURM_CPU_BIND"] == "set"


def test_no_variable_outranks_a_flag(submitted, monkeypatch):
    rivals = ["SBATCH_TIMELIMIT", "SBATCH_PARTITION", "SBATCH_MEM_PER_CPU", "SBATCH_OUTPUT"]
    for name in (*rivals, "SBATCH_QOS"):
        monkeypatch.setenv(name, "set")
    (seen,) = submitted(settings=["partition=gpu"])
    assert "SBATCH_QOS=set" in seen and not any(name in seen for name in rivals)
    assert all(os.environ[name] == "set" for name in rivals)


@pytest.mark.parametrize("is_flag", [True, False])
def test_a_sweep_is_awaited_on_its_own_cluster(submitted, tmp_path, program, monkeypatch, is_flag):
    monkeypatch.setenv("SBATCH_CLUSTERS", "near" if is_flag else "far")
    assert "#SBATCH --clusters=far" in submitted(settings=["clusters=far"] * is_flag)[0]
    monkeypatch.delenv("SBATCH_CLUSTERS")  # A rerun may not name it.
    program("squeue", f'echo "$*" > {tmp_path}/asked; echo CLUSTER: far')
    slurm.wait_for_slurm(tmp_path, StopRequest())
    assert "--clusters=far" in (tmp_path / "asked").read_text()


def test_slurm_is_given_no_percent_sign_of_the_workdir(submitted, tmp_path):
    (script,) = submitted(workdir=(workdir := tmp_path / "5%jump" / "sweep"))
    assert f"--output={tmp_path}/slurm-" in script and "5%" not in script
    assert (workdir / "slurm" / "array").read_text() == "70"


_AS_SUBMITIT = """
import signal
from pathlib import Path
from mfg_tf.cluster import slurm
from mfg_tf.runs import sweeps

signal.signal(signal.SIGTERM, lambda *_: None)
slurm._SECONDS_TO_SAVE = 0
(point,) = sweeps.make_points("game.yaml", [], {}, [0], Path())
sweeps.write_snapshots("game.yaml", [], [point], Path())
slurm.SlurmRun()(point, [])
"""


@pytest.mark.slow
def test_a_run_saves_itself_when_slurm_signals_its_parent_alone(tmp_path):
    (tmp_path / "game.yaml").write_text(yaml.safe_dump(SMALL | {"iterations": 1000}))
    command = [sys.executable, "-c", _AS_SUBMITIT]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as parent:
        while parent.poll() is None and not list(tmp_path.glob("*/*/summary.json")):
            time.sleep(0.05)
        parent.terminate()
        assert f"exit status {128 + signal.SIGTERM}" in parent.communicate()[1]
    assert "stopped by signal 15" in next(tmp_path.glob("*/*/train.log")).read_text()
