"""A sweep's runs as Slurm arrays, each a `train` process of its own."""

import contextlib
import getpass
import hashlib
import math
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import submitit

from mfg_tf.cluster.points import Point
from mfg_tf.cluster.signals import StopRequest
from mfg_tf.errors import InputError, Interrupted, RunError
from mfg_tf.files import write_bytes

_REQUEUES = 100
_SECONDS_TO_SAVE = 90
_USUAL_ARRAY_SIZE = 1001
_MEMORY_MARGIN, _CUDA_GIGABYTES = 1.5, 4
"""A job asks for this many times the estimate, and for room on the host for CUDA's libraries."""
_USERS_OWN = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT", "SBATCH_")
_MEMORY = ("SBATCH_MEM_PER_NODE", "SBATCH_MEM_PER_CPU", "SBATCH_MEM_PER_GPU")
_RIVALS = {
    "array": ("SBATCH_ARRAY_INX",),
    "clusters": ("SBATCH_CLUSTERS", "SLURM_CLUSTERS"),
    "cpus_per_task": ("SBATCH_CPUS_PER_GPU",),
    "requeue": ("SBATCH_REQUEUE", "SBATCH_NO_REQUEUE"),
    "switches": ("SBATCH_REQ_SWITCH",),
    "time": ("SBATCH_TIMELIMIT",),
    **dict.fromkeys(("mem", "mem_per_cpu", "mem_per_gpu"), _MEMORY),
}
"""The variables that outrank an option in a batch script, unless that is just SBATCH_OPTION."""
_SET_BY_SUBMITIT = ("array", "error", "open_mode", "output", "signal")


def _start(point: Point, flags: list[str]) -> "subprocess.Popen[bytes]":
    point.folder.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, "-m", "mfg_tf.train", *point.flags, *flags]
    with point.log.open("ab") as log:
        # In a session of its own, a run hears a signal once: from whoever started it.
        return subprocess.Popen(command, stdout=log, stderr=log, start_new_session=True)


class SlurmRun:
    """One element of the array. When Slurm calls time, it saves the run and asks to be requeued."""

    def __init__(self) -> None:
        self.process: subprocess.Popen[bytes] | None = None

    def __call__(self, point: Point, flags: list[str]) -> int:
        self.process = process = _start(point, flags)
        # Slurm may signal this process alone, and submitit's own handler does nothing.
        signal.signal(signal.SIGTERM, lambda *_: process.terminate())
        while (status := self.process.poll()) is None:  # Not wait(), whose lock checkpoint needs.
            time.sleep(0.2)
        if status < 0 or status > 128:  # Slurm is ending the job, which must not count as done.
            time.sleep(_SECONDS_TO_SAVE)
        return status

    def checkpoint(self, point: Point, flags: list[str]) -> submitit.helpers.DelayedSubmission:
        if self.process:
            self.process.send_signal(signal.SIGUSR1)
            deadline = time.monotonic() + _SECONDS_TO_SAVE / 2
            while self.process.poll() is None and time.monotonic() < deadline:
                time.sleep(0.2)
        return submitit.helpers.DelayedSubmission(SlurmRun(), point, flags)


def sbatch_options(
    points: list[Point], minutes: int, cpus: int, gpus: int, settings: list[str]
) -> dict[str, Any]:
    """What a run asks for. The user's `OPTION=VALUE` `settings` come last, and so prevail."""
    given = {  # With submitit's spelling, or it would write its own line as well.
        name.lstrip("-").replace("-", "_"): value or True
        for name, _, value in (one.partition("=") for one in settings)
    }
    inherited = next(filter(None, map(os.environ.get, _RIVALS["clusters"])), None)
    if clusters := given.pop("cluster", None) or given.get("clusters") or inherited:
        given["clusters"] = clusters
    options: dict[str, Any] = {"job_name": "mfg_tf", "time": minutes, "requeue": True}
    if "cpus_per_gpu" not in given:
        options["cpus_per_task"] = cpus
    if gpus:
        options["gres"] = f"gpu:{gpus}"
    if not given.keys() & {"mem_per_cpu", "mem_per_gpu"} and _nodes_have_memory(_where(given)):
        needed = _MEMORY_MARGIN * max(point.memory_gb for point in points)
        options["mem"] = f"{math.ceil(needed) + _CUDA_GIGABYTES * bool(gpus)}G"
    return options | given


def submit(
    points: list[Point],
    flags: list[str],
    workdir: Path,
    options: dict[str, Any],
    at_once: int,
    say: Callable[[str], None],
) -> None:
    """As few arrays as the cluster allows. One waits for another, to keep to `at_once` runs."""
    folder, size = _folder_for_logs(workdir), _largest_array(_where(options))
    write_bytes(workdir / "slurm" / "clusters", "".join(_where(options)).encode())
    if folder != workdir / "slurm":
        say(f"Slurm's own logs are in {folder}, since it reads % and \\ in a path as a pattern")
    arrays: list[str] = []
    lanes, cpus = max(at_once // size, 1), options.get("cpus_per_task")
    for first in range(0, len(points), size):
        waits = [options["dependency"]] if "dependency" in options else []
        waits = [f"afterany:{arrays[-lanes]}"] if len(arrays) >= lanes else waits
        executor = submitit.SlurmExecutor(folder=folder, max_num_timeout=_REQUEUES)
        executor.update_parameters(
            time=options["time"] if isinstance(options["time"], int) else 0,
            signal_delay_s=_SECONDS_TO_SAVE,
            array_parallelism=at_once,
            srun_args=[f"--cpus-per-task={cpus}"] if cpus else [],  # Not inherited since 22.05.
            additional_parameters=options | ({"dependency": waits[0]} if waits else {}),
        )
        try:
            with _environment_for(options), executor.batch():
                jobs = [executor.submit(SlurmRun(), one, flags) for one in points[first:][:size]]
        except submitit.core.utils.FailedJobError as error:
            raise RunError(f"sbatch refused the sweep: {error}") from error
        arrays.append(jobs[0].job_id.split("_")[0])
        write_bytes(workdir / "slurm" / "array", " ".join(arrays).encode())
        say(f"submitted {len(jobs)} run(s) as Slurm job {arrays[-1]}; they outlive this command")


def _folder_for_logs(workdir: Path) -> Path:
    """Neither Slurm nor submitit takes % in a path literally, and no escape suits them both."""
    path = workdir.absolute()
    plain = next(one for one in (path, *path.parents) if not re.search(r"[%\\]", str(one)))
    digest = hashlib.sha256(os.fsencode(path)).hexdigest()[:12]
    return workdir / "slurm" if plain == path else plain / f"slurm-{digest}"


@contextlib.contextmanager
def _environment_for(options: dict[str, Any]) -> Iterator[None]:
    """Hides what would outrank the `options`, and a submitting job's own variables from `srun`."""
    kept = {name: value for name, value in os.environ.items() if name.startswith(_USERS_OWN)}
    try:
        with submitit.helpers.clean_env():
            os.environ.update(kept)
            for option in (*options, *_SET_BY_SUBMITIT):
                for name in _RIVALS.get(option, [f"SBATCH_{option.upper()}"]):
                    os.environ.pop(name, None)
            yield
    finally:
        os.environ.update(kept)


def _where(options: dict[str, Any]) -> list[str]:
    """The flag that sends Slurm's other commands where `sbatch` is sent."""
    return [f"--clusters={options['clusters']}"] if "clusters" in options else []


def _ask(*command: str) -> str | None:
    """What one of Slurm's commands prints, or None if it fails."""
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return None


def _largest_array(where: list[str]) -> int:
    first = [one.partition(",")[0] for one in where]  # It takes only one cluster.
    settings = _ask("scontrol", *first, "show", "config") or ""
    limits = re.findall(r"(?:MaxArraySize\s*=\s*|max_array_tasks=)(\d+)", settings)
    return max(min(map(int, limits), default=_USUAL_ARRAY_SIZE), 1)


def _nodes_have_memory(where: list[str]) -> bool:
    """A cluster that does not count memory gives each node 1 MB, and refuses a request for more."""
    sizes = _ask("sinfo", *where, "--noheader", "--exact", "--format=%m") or ""
    return set(re.findall(r"(?m)^\d+", sizes)) != {"1"}


def wait_for_slurm(workdir: Path, stop: StopRequest) -> None:
    """Returns once the arrays last submitted from `workdir`, if any, have left the queue.

    It asks `squeue`, because submitit's own polling needs accounting, which a cluster may lack.
    """
    record, pause = workdir / "slurm" / "array", 1.0
    where = file.read_text().split() if (file := record.with_name("clusters")).exists() else []
    flags = [*where, "--all", "--noheader", "--format=%F", f"--user={getpass.getuser()}"]
    while record.exists() and shutil.which("squeue"):
        queued = _ask("squeue", *flags)
        if queued is not None and set(record.read_text().split()).isdisjoint(queued.split()):
            record.unlink()
            return
        deadline, pause = time.monotonic() + pause, min(1.2 * pause, 60)
        while time.monotonic() < deadline:
            if stop.signal_number:
                raise Interrupted(stop.signal_number)
            time.sleep(0.2)


def check_slurm() -> None:
    if not (shutil.which("sbatch") and shutil.which("srun")):
        raise InputError("--slurm: sbatch and srun are not on the PATH; run this on the cluster")
