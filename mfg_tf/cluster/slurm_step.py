"""Turning the tasks of a Slurm job step, as started by `srun`, into the workers of one run.

Each task learns its place in the step from Slurm's environment variables. From these it derives
TensorFlow's `TF_CONFIG` and the GPUs that are its own, with no need to talk to the other tasks.
"""

import os
import re
import subprocess
from dataclasses import dataclass
from typing import Any

from mfg_tf.base.errors import InputError, RunError, bad_value
from mfg_tf.cluster.gpus import visible_gpus

_FIRST_PORT = 20_000
_PORTS_PER_JOB = 16
_PORT_BLOCKS = 500
"""A job's number chooses its block of ports. So two jobs on one node have different blocks, unless
their numbers differ by a multiple of this."""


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
        # These are preferred to the global rank, which Slurm may deal to the nodes cyclically.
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

        If Slurm has bound GPUs to the task, it uses those. Otherwise, as with `--gres`, every task
        on a node sees all of the job's GPUs, and they divide them equally. Two tasks on one GPU are
        refused.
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
        if _is_bound(len(visible)):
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


def _tasks_per_gpu() -> int | None:
    """The N of `--gpu-bind=single:N` or else of `--ntasks-per-gpu=N`, if either applies."""
    if "none" in _binding():
        return None
    single = re.search(r"single:(\d+)", _binding())
    asked = os.environ.get("SLURM_NTASKS_PER_GPU") or os.environ.get("SLURM_NTASKS_PER_TRES")
    count = single[1] if single else asked
    return int(count) if count else None


def _gpus_on_node(visible: int) -> int:
    """The number of the step's GPUs on this node, or `visible` if Slurm does not say."""
    return int(os.environ.get("SLURM_GPUS_ON_NODE", visible))


def _are_bound_to_one_gpu(visible: int, tasks: int) -> bool:
    """Whether Slurm has bound two of this node's `tasks` to the same GPU.

    `visible` is the number of GPUs that this task sees.
    """
    if tasks > 1 and (_tasks_per_gpu() or 1) > 1:
        return True
    if listed := re.search(r"(?:map|mask)_gpu:([\w,*]+)", _binding()):
        entries = (entry.partition("*") for entry in listed[1].split(","))  # 0*2 stands for 0,0.
        gpus = [gpu for gpu, _, repeats in entries for _ in range(int(repeats or 1))]
        return len(set(gpus[:tasks])) < tasks
    # Each task sees only some of the node's GPUs, and the node has too few to keep the tasks apart.
    return visible < _gpus_on_node(visible) < visible * tasks


def _is_bound(visible: int) -> bool:
    """Whether Slurm has already chosen the GPUs of this task, which sees `visible` of them."""
    if visible < _gpus_on_node(visible) or (visible == 1 and _tasks_per_gpu()):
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
