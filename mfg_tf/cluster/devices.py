"""Choosing the devices of a run, and the `tf.distribute` strategy that trains on them.

Training is synchronous and data-parallel. Each device holds a replica of the model and takes a
share of the sampled paths. One process uses `MirroredStrategy`. Several processes, which are called
workers, use `MultiWorkerMirroredStrategy`, and the first of them is the chief.

The workers are listed in TensorFlow's variable `TF_CONFIG`, or are the tasks of a Slurm job step,
as started by `srun`. Each such task derives its `TF_CONFIG` and the GPUs that are its own from
Slurm's environment variables, with no need to talk to the other tasks.
"""

import json
import os
import platform
import re
import subprocess
import sys
from collections import Counter
from dataclasses import dataclass
from functools import cache, cached_property
from importlib import metadata
from typing import Any

from mfg_tf.base.backend import load_tensorflow
from mfg_tf.base.errors import InputError, RunError, bad_value
from mfg_tf.cluster.gpus import visible_gpus, why_no_gpu
from mfg_tf.cluster.rendezvous import bypass_proxy, meet, split_address
from mfg_tf.cluster.signals import StopRequest
from mfg_tf.learning.planning.parts import Hardware

_PACKAGES = ("mfg_tf", "tensorflow", "keras", "tensorflow-probability", "numpy", "scipy")

_FIRST_PORT = 20_000
_PORTS_PER_JOB = 16
_PORT_BLOCKS = 500
"""A job's number chooses its block of ports. So two jobs on one node have different blocks, unless
their numbers differ by a multiple of `_PORT_BLOCKS`."""


class Devices:
    """The devices and workers that a value of `--devices` asks for.

    `auto` is every visible GPU, and any workers in `TF_CONFIG`. `one` is a single device. `slurm`
    is the tasks of the present job step. `cpu:N` is N logical devices on the CPU.

    A run is planned before TensorFlow is loaded, so only `join` and `strategy` import it.
    """

    def __init__(self, choice: str) -> None:
        if not re.fullmatch(r"auto|one|slurm|cpu:[1-9]\d?", choice):
            raise bad_value("--devices", choice, "use auto, one, slurm or cpu:N")
        self.choice = choice
        self.cpus = int(choice.removeprefix("cpu:")) if choice.startswith("cpu") else 0
        """The number of logical CPU devices that were asked for, or 0."""
        self.workers: dict[str, Any] | None = None
        """The cluster and this process's task, as in `TF_CONFIG`, or None if there is none."""
        if choice == "slurm":
            step = SlurmStep.current()
            self.workers = step.tf_config()
            self.gpus = step.gpus_of_this_task()
        else:
            self.gpus = [] if self.cpus else visible_gpus()
            self.workers = _tf_config() if choice == "auto" else None
        self._addresses, self._rank = _addresses_and_rank(self.workers) if self.workers else ([], 0)
        self.is_chief = self._rank == 0
        """Whether this process writes the run folder."""

    @property
    def expected(self) -> Hardware:
        """The number of replicas that `strategy` will have, and whether they will be on GPUs.

        This holds provided that TensorFlow can use the GPUs that CUDA shows.
        """
        replicas_per_worker = 1 if self.choice == "one" else self.cpus or len(self.gpus) or 1
        workers = len(self._addresses) or 1
        return Hardware(workers * replicas_per_worker, has_gpus=bool(self.gpus))

    def join(self, stop: StopRequest, *, require_gpu: bool) -> Any:
        """Waits until every other worker has started, and then returns the `strategy`."""
        if require_gpu and self.cpus:
            raise InputError(f"--require_gpu: --devices={self.choice} leaves no GPU; drop either")
        gpus = self._tensorflow.config.list_physical_devices("GPU")
        if require_gpu and not gpus:
            raise InputError(
                f"--require_gpu: TensorFlow has no GPU to use ({why_no_gpu()}); request one from "
                "the scheduler, and install the gpu extra"
            )
        if len(self._addresses) > 1 and self._rank is not None:
            meet(self._addresses, self._rank, stop)
        return self.strategy()

    @cached_property
    def _tensorflow(self) -> Any:
        """TensorFlow, imported only after the environment variables that it reads are set."""
        if self.workers:
            bypass_proxy(self._addresses)
        if self.choice == "slurm":
            os.environ["TF_CONFIG"] = json.dumps(self.workers)
            if self.gpus:
                os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(self.gpus)
        return load_tensorflow()

    def strategy(self) -> Any:
        """Returns the `tf.distribute` strategy, or None if the default device does all the work."""
        tf = self._tensorflow
        gpus = tf.config.list_physical_devices("GPU")
        if self.cpus:
            tf.config.set_visible_devices([], "GPU")
            logical = [tf.config.LogicalDeviceConfiguration()] * self.cpus
            tf.config.set_logical_device_configuration(
                tf.config.list_physical_devices("CPU")[0], logical
            )
            return tf.distribute.MirroredStrategy([f"CPU:{i}" for i in range(self.cpus)])
        if self.workers:
            # Unlike `MirroredStrategy`, the multi-worker strategy does not ask for NCCL by itself.
            all_reduce = tf.distribute.experimental.CommunicationImplementation
            has_nccl = gpus and sys.platform == "linux"
            options = tf.distribute.experimental.CommunicationOptions(
                implementation=all_reduce.NCCL if has_nccl else all_reduce.RING
            )
            return tf.distribute.MultiWorkerMirroredStrategy(communication_options=options)
        return tf.distribute.MirroredStrategy() if self.choice == "auto" and len(gpus) > 1 else None


def _tf_config() -> dict[str, Any] | None:
    """Parses and checks the variable `TF_CONFIG`, which describes a cluster to TensorFlow."""
    text = os.environ.get("TF_CONFIG")
    if not text:
        return None
    try:
        setting: dict[str, Any] = json.loads(text)
        # This look-up raises an error unless the task is one of the cluster's.
        setting["cluster"][setting["task"]["type"]][int(setting["task"]["index"])]
        for addresses in setting["cluster"].values():
            for address in addresses:
                split_address(address)
    except (ValueError, KeyError, TypeError, IndexError, AttributeError):
        problem = (
            'needs JSON with a "cluster" of host:port, and a "task" whose type and index are in it'
        )
        raise bad_value("TF_CONFIG", text, problem) from None
    return setting


def _addresses_and_rank(tf_config: dict[str, Any]) -> tuple[list[str], int | None]:
    """The `host:port` of every worker that trains, with the chief first, and this process's index.

    The index is None if this process's type of task does not train, as an evaluator does not.
    """
    cluster, task = tf_config["cluster"], tf_config["task"]
    chiefs = cluster.get("chief", [])
    first_rank = {"chief": 0, "worker": len(chiefs)}.get(task["type"])
    rank = None if first_rank is None else first_rank + int(task["index"])
    return [*chiefs, *cluster.get("worker", [])], rank


def hardware_of(strategy: Any) -> Hardware:
    """The number of replicas that a run really has, and whether they are on GPUs.

    `strategy` is None for a single device.
    """
    return Hardware(strategy.num_replicas_in_sync if strategy else 1, bool(_gpu_names(strategy)))


def name_devices(strategy: Any) -> str:
    """Names the devices of a run for the user, as in `CPU` or `8 × NVIDIA L4`.

    Other workers are assumed to have the same devices as this one.
    """
    names = _gpu_names(strategy) or ["CPU"]
    workers = hardware_of(strategy).replicas // len(names)
    counts = {name: count * workers for name, count in Counter(names).items()}
    return " and ".join(
        f"{count} × {name}" if count > 1 else name for name, count in counts.items()
    )


def _gpu_names(strategy: Any) -> list[str]:
    """The product name of the GPU of each of this process's replicas, or [] on a CPU."""
    names = [_device_name(gpu) for gpu in load_tensorflow().config.get_visible_devices("GPU")]
    if strategy is None or not names:
        return names[:1]
    indices = re.findall(r"GPU:(\d+)", " ".join(strategy.extended.worker_devices))
    return [names[int(index) % len(names)] for index in indices]


def _device_name(device: Any) -> str:
    """The device's product name, such as `NVIDIA L4`, or its type if TensorFlow knows no name."""
    details = load_tensorflow().config.experimental.get_device_details(device)
    return str(details.get("device_name", device.device_type))


@cache
def _versions() -> dict[str, str]:
    """The installed versions of Python and of the `_PACKAGES`."""
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "unknown"
    return versions


def describe_machine(replicas: int) -> dict[str, Any]:
    """The versions and devices that a run records in its summary.

    `replicas` is 0 for a run that uses only NumPy, and TensorFlow is then not imported.
    """
    names = ["CPU"]
    if replicas:
        names = list(map(_device_name, load_tensorflow().config.get_visible_devices()))
    return {
        "versions": dict(_versions()),
        "platform": platform.platform(),
        "devices": names,
        "replicas": replicas or 1,
    }


@dataclass(frozen=True)
class SlurmStep:
    """The layout of a job step, in which `tasks[i]` tasks run on `hosts[i]`.

    This process runs on `hosts[node]`, where it has the index `local_rank` among that host's tasks.
    """

    hosts: list[str]
    tasks: list[int]
    node: int
    local_rank: int

    @classmethod
    def current(cls) -> "SlurmStep":
        """Reads the step that this process belongs to from its environment."""
        env = os.environ
        if "SLURM_STEP_NUM_TASKS" not in env:
            raise bad_value("--devices", "slurm", "needs a job step; start it with srun")
        hosts = _hostnames(env["SLURM_STEP_NODELIST"])
        # Slurm writes 2(x3),1 for three nodes with two tasks each, and then a node with one.
        groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", env["SLURM_STEP_TASKS_PER_NODE"])
        tasks = [int(count) for count, repeats in groups for _ in range(int(repeats or 1))]
        # The global rank, SLURM_PROCID, is only a fallback. Using it assumes that the ranks fill
        # one node after another, and Slurm may instead deal them to the nodes cyclically.
        if "SLURM_NODEID" in env and "SLURM_LOCALID" in env:
            return cls(hosts, tasks, int(env["SLURM_NODEID"]), int(env["SLURM_LOCALID"]))
        places = [
            (node, local_rank) for node, count in enumerate(tasks) for local_rank in range(count)
        ]
        return cls(hosts, tasks, *places[int(env["SLURM_PROCID"])])

    def tf_config(self) -> dict[str, Any]:
        """The value of `TF_CONFIG` for this task. Each task on a host has a port of its own."""
        port = _FIRST_PORT + int(os.environ["SLURM_JOB_ID"]) % _PORT_BLOCKS * _PORTS_PER_JOB
        workers = [
            f"{host}:{port + local_rank}"
            for host, count in zip(self.hosts, self.tasks, strict=True)
            for local_rank in range(count)
        ]
        index = sum(self.tasks[: self.node]) + self.local_rank
        return {"cluster": {"worker": workers}, "task": {"type": "worker", "index": index}}

    def gpus_of_this_task(self) -> list[str]:
        """The GPUs that this task should use, named as in `CUDA_VISIBLE_DEVICES`.

        If Slurm has bound GPUs to the task, the task uses those. Otherwise, as with `--gres`, every
        task on a node sees all of the job's GPUs there, and takes an equal share. Two tasks on one
        GPU are refused.
        """
        visible = visible_gpus()
        tasks_on_node = self.tasks[self.node]
        if not visible:
            return visible
        if _are_bound_to_one_gpu(len(visible), tasks_on_node):
            raise InputError(
                f"Slurm has bound several of the {tasks_on_node} tasks on {self.hosts[self.node]} "
                "to the same GPU, and workers cannot share one; start one task a node, or one a "
                "GPU, as with --ntasks-per-gpu=1"
            )
        if _has_bound_gpus(len(visible)):
            return visible
        per_task, remainder = divmod(len(visible), tasks_on_node)
        if remainder:
            raise InputError(
                f"{tasks_on_node} tasks on {self.hosts[self.node]} cannot share its {len(visible)} "
                "GPU(s) evenly; start one task a node, or one a GPU"
            )
        return visible[self.local_rank * per_task :][:per_task]


def _binding() -> str:
    """The step's `--gpu-bind`, which each release of Slurm reports under some of these names."""
    names = "SLURM_GPU_BIND", "SLURM_TRES_BIND", "SLURMD_TRES_BIND"
    return " ".join(os.environ.get(name, "") for name in names)


def _tasks_per_gpu() -> int:
    """The N of `--gpu-bind=single:N` or else of `--ntasks-per-gpu=N`, or 0 if neither applies."""
    if "none" in _binding():
        return 0
    single = re.search(r"single:(\d+)", _binding())
    asked = os.environ.get("SLURM_NTASKS_PER_GPU") or os.environ.get("SLURM_NTASKS_PER_TRES")
    return int(single[1] if single else asked or 0)


def _gpus_on_node(visible: int) -> int:
    """The number of the step's GPUs on this node, or `visible` if Slurm does not say."""
    return int(os.environ.get("SLURM_GPUS_ON_NODE", visible))


def _are_bound_to_one_gpu(visible: int, tasks: int) -> bool:
    """Whether Slurm has bound two of this node's `tasks` to the same GPU.

    `visible` is the number of GPUs that this task sees.
    """
    if tasks > 1 and _tasks_per_gpu() > 1:
        return True
    if listed := re.search(r"(?:map|mask)_gpu:([\w,*]+)", _binding()):
        entries = (entry.partition("*") for entry in listed[1].split(","))  # 0*2 stands for 0,0.
        gpus = [gpu for gpu, _, repeats in entries for _ in range(int(repeats or 1))]
        return len(set(gpus[:tasks])) < tasks
    # Each task sees only some of the node's GPUs, and the node has too few to keep the tasks apart.
    return visible < _gpus_on_node(visible) < visible * tasks


def _has_bound_gpus(visible: int) -> bool:
    """Whether Slurm has already chosen the GPUs of this task, which sees `visible` of them."""
    sees_only_some = visible < _gpus_on_node(visible)
    if sees_only_some or (visible == 1 and _tasks_per_gpu()):
        return True
    is_per_task = "SLURM_GPUS_PER_TASK" in os.environ or "per_task" in _binding()
    return is_per_task and "none" not in _binding()


def _hostnames(nodelist: str) -> list[str]:
    """Expands a list such as `gpu[9-10]` into host names, in the order that Slurm numbers them."""
    command = ["scontrol", "show", "hostnames", nodelist]
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    except (OSError, subprocess.CalledProcessError) as error:
        raise RunError(f"--devices=slurm needs scontrol, to list {nodelist}: {error}") from error
