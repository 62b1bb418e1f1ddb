"""A sweep's runs as Slurm arrays, with one job for each run."""

import contextlib
import getpass
import hashlib
import math
import os
import re
import shlex
import shutil
import signal
import subprocess
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import submitit

from mfg_tf.base.errors import InputError, Interrupted, RunError
from mfg_tf.cluster import sbatch
from mfg_tf.cluster.points import Point
from mfg_tf.cluster.signals import StopRequest
from mfg_tf.cluster.workers import PYTHON, Worker, package_variables
from mfg_tf.storage.files import OutputFolder

_REQUEUES = 100
_SECONDS_TO_SAVE = 90
_USUAL_ARRAY_SIZE = 1001
_MEMORY_MARGIN, _CUDA_GIGABYTES = 1.5, 4
"""A job asks for this many times the estimate, and for room on the host for CUDA's libraries."""
_USERS_OWN = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT", "SBATCH_")
_MEMORY = ("SBATCH_MEM_PER_NODE", "SBATCH_MEM_PER_CPU", "SBATCH_MEM_PER_GPU")
_GPUS = tuple(f"SBATCH_{option.upper()}" for option in sbatch.GPU_OPTIONS)
_RIVALS = {
    "array": ("SBATCH_ARRAY_INX",),
    "clusters": ("SBATCH_CLUSTERS", "SLURM_CLUSTERS"),
    "cpus_per_task": ("SBATCH_CPUS_PER_GPU",),
    "requeue": ("SBATCH_REQUEUE", "SBATCH_NO_REQUEUE"),
    "switches": ("SBATCH_REQ_SWITCH",),
    "time": ("SBATCH_TIMELIMIT",),
    **dict.fromkeys(sbatch.MEMORY_OPTIONS, _MEMORY),
}
"""The variables that outrank an option in a batch script, unless that is just SBATCH_OPTION."""
_SET_BY_SUBMITIT = ("array", "error", "open_mode", "output", "signal")
_ARRAYS, _CLUSTERS = "slurm/array", "slurm/clusters"
"""In a workdir: the numbers of the arrays that may still be queued, and where they were sent."""
_RECOGNISERS = {
    _ARRAYS: lambda file: bool(re.fullmatch(rb"\d+( \d+)*", file.read_bytes())),
    _CLUSTERS: lambda file: bool(re.fullmatch(rb"(--clusters=\S+)?", file.read_bytes())),
}


class SlurmRun:
    """One element of the array. When Slurm calls time, it saves the run and asks to be requeued."""

    def __init__(self) -> None:
        self.worker: Worker | None = None

    def __call__(self, point: Point, flags: list[str]) -> None:
        """Raises if the run fails, since submitit takes any returned value for a success."""
        worker = Worker()
        worker.start(point, flags)
        self.worker = worker
        # Slurm may signal this process alone, and submitit's own handler does nothing.
        signal.signal(signal.SIGTERM, lambda *_: worker.send_signal(signal.SIGTERM))
        while (status := worker.poll()) is None:
            time.sleep(0.2)
        self.worker = None
        worker.close()
        if status < 0 or status > 128:  # Slurm is ending the job, and may yet requeue it.
            time.sleep(_SECONDS_TO_SAVE)
        if status:
            raise RunError(f"the run ended with exit status {status}; see {point.log}")

    def checkpoint(self, point: Point, flags: list[str]) -> submitit.helpers.DelayedSubmission:
        if self.worker:
            self.worker.send_signal(signal.SIGUSR1)
            deadline = time.monotonic() + _SECONDS_TO_SAVE / 2
            while self.worker.poll() is None and time.monotonic() < deadline:
                time.sleep(0.2)
        return submitit.helpers.DelayedSubmission(SlurmRun(), point, flags)


def sbatch_options(
    points: list[Point], minutes: int, cpus: int, gpus: int, settings: list[str]
) -> dict[str, Any]:
    """What each job asks for.

    The user's `OPTION=VALUE` `settings` prevail. If they ask for cores, GPUs or memory in any of
    Slurm's ways, the sweep leaves out its own request for that resource.
    """
    given = sbatch.parse_options(settings)
    options: dict[str, Any] = {"job_name": "mfg_tf", "time": minutes, "requeue": True}
    if not sbatch.names_cpus(given):
        options["cpus_per_task"] = cpus
    if given.keys() & {"gpus_per_task", "tres_per_task"}:  # sbatch then demands a count of tasks.
        options["ntasks"] = 1
    if gpus and sbatch.gpus_named(given) is None:  # The user's gres may list other resources.
        given["gres"] = f"{given['gres']},gpu:{gpus}" if "gres" in given else f"gpu:{gpus}"
    if given.keys().isdisjoint(sbatch.MEMORY_OPTIONS) and _nodes_have_memory(_where(given)):
        gigabytes = math.ceil(_MEMORY_MARGIN * max(point.memory_gb for point in points))
        if sbatch.gpus_per_run(given, gpus):
            gigabytes += _CUDA_GIGABYTES
        options["mem"] = f"{gigabytes}G"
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
    _records(workdir).write(_CLUSTERS, "".join(_where(options)).encode())
    if folder != workdir / "slurm":
        say(f"Slurm's own logs are in {folder}, since it reads % and \\ in a path as a pattern")
    arrays: list[str] = []
    lanes, cpus = max(at_once // size, 1), options.get("cpus_per_task")
    for first in range(0, len(points), size):
        waits = [options["dependency"]] if "dependency" in options else []
        waits = [f"afterany:{arrays[-lanes]}"] if len(arrays) >= lanes else waits
        executor = submitit.SlurmExecutor(
            folder=folder, max_num_timeout=_REQUEUES, python=shlex.join(PYTHON)
        )
        executor.update_parameters(
            time=options["time"] if isinstance(options["time"], int) else 0,
            signal_delay_s=_SECONDS_TO_SAVE,
            array_parallelism=at_once,
            srun_args=[f"--cpus-per-task={cpus}"] if cpus else [],  # Not inherited since 22.05.
            additional_parameters=options | ({"dependency": waits[0]} if waits else {}),
        )
        try:
            with _environment_for(options), executor.batch():
                jobs = [
                    executor.submit(SlurmRun(), point.with_full_paths(), flags)
                    for point in points[first : first + size]
                ]
        except submitit.core.utils.FailedJobError as error:
            raise RunError(f"sbatch refused the sweep: {error}") from error
        arrays.append(jobs[0].job_id.split("_")[0])
        _records(workdir).write(_ARRAYS, " ".join(arrays).encode())
        say(f"submitted {len(jobs)} run(s) as Slurm job {arrays[-1]}; they outlive this command")


def _folder_for_logs(workdir: Path) -> Path:
    """Neither Slurm nor submitit takes % in a path literally, and no escape suits them both."""
    path = workdir.absolute()
    plain = next(part for part in (path, *path.parents) if not re.search(r"[%\\]", str(part)))
    digest = hashlib.sha256(os.fsencode(path)).hexdigest()[:12]
    return workdir / "slurm" if plain == path else plain / f"slurm-{digest}"


@contextlib.contextmanager
def _environment_for(options: dict[str, Any]) -> Iterator[None]:
    """Hides what would outrank the `options`, and a submitting job's own variables from `srun`."""
    before = os.environ.copy()
    kept = {name: value for name, value in before.items() if name.startswith(_USERS_OWN)}
    hidden = list(_GPUS) if sbatch.gpus_named(options) is not None else []
    for option in (*options, *_SET_BY_SUBMITIT):
        hidden += _RIVALS.get(option, [f"SBATCH_{option.upper()}"])
    try:
        with submitit.helpers.clean_env():
            os.environ.update(kept | package_variables())
            for name in hidden:
                os.environ.pop(name, None)
            yield
    finally:
        os.environ.pop("PYTHONPATH", None)
        os.environ.update(before)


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
    first = [flag.partition(",")[0] for flag in where]  # It takes only one cluster.
    settings = _ask("scontrol", *first, "show", "config") or ""
    limits = re.findall(r"(?:MaxArraySize\s*=\s*|max_array_tasks=)(\d+)", settings)
    return max(min(map(int, limits), default=_USUAL_ARRAY_SIZE), 1)


def _nodes_have_memory(where: list[str]) -> bool:
    """A cluster that does not count memory gives each node 1 MB, and refuses a request for more."""
    sizes = _ask("sinfo", *where, "--noheader", "--exact", "--format=%m") or ""
    return set(re.findall(r"(?m)^\d+", sizes)) != {"1"}


def _records(workdir: Path) -> OutputFolder:
    return OutputFolder(workdir, recognisers=_RECOGNISERS)


def may_have_jobs(workdir: Path) -> bool:
    """Whether arrays were submitted from `workdir`, and have not been seen to end."""
    return _records(workdir).owns(_ARRAYS)


def wait_for_slurm(workdir: Path, stop: StopRequest) -> None:
    """Returns once the arrays last submitted from `workdir`, if any, have left the queue.

    It asks `squeue`, because submitit's own polling needs accounting, which a cluster may lack.
    """
    records, pause = _records(workdir), 1.0
    where = (workdir / _CLUSTERS).read_text().split() if records.owns(_CLUSTERS) else []
    flags = [*where, "--all", "--noheader", "--format=%F", f"--user={getpass.getuser()}"]
    while may_have_jobs(workdir) and shutil.which("squeue"):
        queued, arrays = _ask("squeue", *flags), (workdir / _ARRAYS).read_text().split()
        if queued is not None and set(arrays).isdisjoint(queued.split()):
            records.remove(_ARRAYS)
            return
        deadline, pause = time.monotonic() + pause, min(1.2 * pause, 60)
        while time.monotonic() < deadline:
            if stop.signal_number:
                raise Interrupted(stop.signal_number)
            time.sleep(0.2)


def check_slurm(workdir: Path) -> None:
    """Refuses a sweep whose batch script could not be written safely, or not be submitted."""
    sbatch.check_one_line("the full path of --workdir", str(workdir.absolute()))
    sbatch.check_one_line("the path of Python", PYTHON[0])
    if not (shutil.which("sbatch") and shutil.which("srun")):
        raise InputError("--slurm: sbatch and srun are not on the PATH; run this on the cluster")
    records = _records(workdir)
    records.check([_ARRAYS, _CLUSTERS])
    # submitit names its files by the job's number, which an earlier job of the user's may share.
    if not records.owns(_CLUSTERS):
        records.check(f"slurm/{file.name}" for file in workdir.glob("slurm/[0-9]*_*"))
