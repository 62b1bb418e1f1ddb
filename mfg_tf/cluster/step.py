"""The tasks of an `srun` step, as the workers of one run."""

import os
import re
import subprocess
from dataclasses import dataclass
from typing import Any

from mfg_tf.base.errors import InputError, RunError, bad_value
from mfg_tf.cluster.gpus import visible_gpus

_FIRST_PORT, _PORTS_A_JOB, _JOBS = 20_000, 16, 500
"""Jobs that share a node listen on different ports, unless their numbers are 500 apart."""


@dataclass(frozen=True)
class Step:
    """`tasks[i]` tasks run on `hosts[i]`. This one is number `local` on the host `node`."""

    hosts: list[str]
    tasks: list[int]
    node: int
    local: int

    @classmethod
    def current(cls) -> "Step":
        if "SLURM_STEP_NUM_TASKS" not in (env := os.environ):
            raise bad_value("--devices", "slurm", "needs a job step; start it with srun")
        hosts = _hostnames(env["SLURM_STEP_NODELIST"])
        groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", env["SLURM_STEP_TASKS_PER_NODE"])
        tasks = [int(count) for count, times in groups for _ in range(int(times or 1))]
        if "SLURM_NODEID" in env and "SLURM_LOCALID" in env:  # Ranks may go round the nodes.
            return cls(hosts, tasks, int(env["SLURM_NODEID"]), int(env["SLURM_LOCALID"]))
        places = [(node, local) for node, count in enumerate(tasks) for local in range(count)]
        return cls(hosts, tasks, *places[int(env["SLURM_PROCID"])])

    def tf_config(self) -> dict[str, Any]:
        port = _FIRST_PORT + int(os.environ["SLURM_JOB_ID"]) % _JOBS * _PORTS_A_JOB
        workers = [
            f"{host}:{port + local}"
            for host, count in zip(self.hosts, self.tasks, strict=True)
            for local in range(count)
        ]
        index = sum(self.tasks[: self.node]) + self.local
        return {"cluster": {"worker": workers}, "task": {"type": "worker", "index": index}}

    def own_gpus(self) -> list[str]:
        """This task's share. With `--gres`, every task on a node sees all of the job's GPUs."""
        visible, sharers = visible_gpus(), self.tasks[self.node]
        if not visible:
            return visible
        if _are_bound_to_one_gpu(len(visible), sharers):
            raise InputError(
                f"Slurm has bound several of the {sharers} tasks on {self.hosts[self.node]} to the "
                "same GPU, and workers cannot share one; start one task a node, or one a GPU, "
                "as with --ntasks-per-gpu=1"
            )
        if _is_bound(len(visible)):
            return visible
        each, rest = divmod(len(visible), sharers)
        if rest:
            raise InputError(
                f"{sharers} tasks on {self.hosts[self.node]} cannot share its {len(visible)} "
                "GPU(s) evenly; start one task a node, or one a GPU"
            )
        return visible[self.local * each :][:each]


def _binding() -> str:
    """The step's `--gpu-bind`, which each release of Slurm reports under some of these names."""
    names = "SLURM_GPU_BIND", "SLURM_TRES_BIND", "SLURMD_TRES_BIND"
    return " ".join(os.environ.get(name, "") for name in names)


def _tasks_per_gpu() -> int | None:
    """The N of the step's `--gpu-bind=single:N`, or else its `--ntasks-per-gpu`."""
    if "none" in _binding():
        return None
    single = re.search(r"single:(\d+)", _binding())
    asked = os.environ.get("SLURM_NTASKS_PER_GPU") or os.environ.get("SLURM_NTASKS_PER_TRES")
    count = single[1] if single else asked
    return int(count) if count else None


def _gpus_on_node(visible: int) -> int:
    return int(os.environ.get("SLURM_GPUS_ON_NODE", visible))


def _are_bound_to_one_gpu(visible: int, tasks: int) -> bool:
    """Whether Slurm has given two of this node's `tasks`, which see so many GPUs, the same one."""
    if tasks > 1 and (_tasks_per_gpu() or 1) > 1:
        return True
    if listed := re.search(r"(?:map|mask)_gpu:([\w,*]+)", _binding()):
        entries = (entry.partition("*") for entry in listed[1].split(","))  # 0*2 stands for 0,0.
        gpus = [gpu for gpu, _, times in entries for _ in range(int(times or 1))]
        return len(set(gpus[:tasks])) < tasks
    return visible < _gpus_on_node(visible) < visible * tasks


def _is_bound(visible: int) -> bool:
    """Whether Slurm has already chosen this task's GPUs."""
    if visible < _gpus_on_node(visible) or (visible == 1 and _tasks_per_gpu()):
        return True
    is_per_task = "SLURM_GPUS_PER_TASK" in os.environ or "per_task" in _binding()
    return is_per_task and "none" not in _binding()


def _hostnames(nodelist: str) -> list[str]:
    """In Slurm's own order, in which gpu9 comes before gpu10."""
    command = ["scontrol", "show", "hostnames", nodelist]
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    except (OSError, subprocess.CalledProcessError) as error:
        raise RunError(f"--devices=slurm needs scontrol, to list {nodelist}: {error}") from error
