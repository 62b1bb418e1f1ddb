"""Running a sweep as Slurm job arrays, with one job for each run.

The submitit library writes and submits the batch script. As in submitit, the options of `sbatch`
are named here with underscores in place of hyphens. The user's own options are checked, and they
prevail over the sweep's requests for cores, GPUs and memory. The *workdir* is the sweep's folder.

The jobs outlive the command that submitted them. Their numbers are kept in the workdir, so that a
rerun waits for them. A job that is pre-empted or reaches its time limit saves its run and is
requeued. A `Point` is one run of the sweep, and a `Worker` is the process that solves it.
"""

import contextlib
import getpass
import math
import os
import re
import shlex
import shutil
import signal
import subprocess
import time
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import submitit

from mfg_tf.base.errors import InputError, RunError, bad_value
from mfg_tf.cluster.points import Point
from mfg_tf.cluster.signals import StopRequest
from mfg_tf.cluster.workers import PYTHON, Worker, package_variables
from mfg_tf.config.text import sha256
from mfg_tf.storage.files import OutputFolder

Options = dict[str, Any]
"""The values of options of `sbatch`, by name. An option that takes no value is True."""

_GPU_COUNTS = ("gpus", "gpus_per_node", "gpus_per_socket", "gpus_per_task")
_RESOURCE_LISTS = ("gres", "tres_per_task")
_GPU_OPTIONS = (*_GPU_COUNTS, *_RESOURCE_LISTS)
_MEMORY_OPTIONS = ("mem", "mem_per_cpu", "mem_per_gpu")
_TASK_OPTIONS = ("nodes", "ntasks", "ntasks_per_gpu", "ntasks_per_node", "tasks_per_node")
_OTHER_OPTIONS = ("clusters", "cpus_per_gpu", "cpus_per_task", "dependency", "job_name", "time")
_OPTIONS_READ = (*_GPU_OPTIONS, *_MEMORY_OPTIONS, *_TASK_OPTIONS, *_OTHER_OPTIONS)
"""The options that the sweep reads or sets itself. Any other is passed on as it is."""

_GPU_RESOURCE = re.compile(r"(?:gres[:/])?(gpu|mps|shard)(?:[:=](.*))?", re.IGNORECASE)
_UNSAFE_CATEGORIES = ("Cc", "Cs", "Zl", "Zp")
"""Unicode's control characters, undecodable bytes, and line and paragraph separators."""

_REQUEUES = 100
"""A run may reach its time limit this many times. The bound ends a run that makes no progress."""
_SECONDS_TO_SAVE = 90
"""Slurm warns a job this long before its limit. More is safer for saving, and wastes more time."""
_DEFAULT_ARRAY_SIZE = 1001
"""Slurm's default `MaxArraySize`, which is assumed if the cluster does not report its own."""
_MEMORY_MARGIN = 1.5
"""A job asks for this many times its estimated memory. Slurm kills a job that asks for too little,
and starts one that asks for more later."""
_CUDA_GIGABYTES = 4
"""The further memory on the host that a job with a GPU needs for CUDA's libraries."""
_USER_SETTINGS = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT", "SBATCH_")
"""The prefixes of variables that are a user's settings, and do not describe an enclosing job."""
_MEMORY_VARIABLES = ("SBATCH_MEM_PER_NODE", "SBATCH_MEM_PER_CPU", "SBATCH_MEM_PER_GPU")
_GPU_VARIABLES = tuple(f"SBATCH_{option.upper()}" for option in _GPU_OPTIONS)
_OVERRIDING_VARIABLES = {
    "array": ("SBATCH_ARRAY_INX",),
    "clusters": ("SBATCH_CLUSTERS", "SLURM_CLUSTERS"),
    "cpus_per_task": ("SBATCH_CPUS_PER_GPU",),
    "requeue": ("SBATCH_REQUEUE", "SBATCH_NO_REQUEUE"),
    "switches": ("SBATCH_REQ_SWITCH",),
    "time": ("SBATCH_TIMELIMIT",),
    **dict.fromkeys(_MEMORY_OPTIONS, _MEMORY_VARIABLES),
}
"""The variables that override each option of a batch script, where that is not SBATCH_OPTION."""
_SET_BY_SUBMITIT = ("array", "error", "open_mode", "output", "signal")
_ARRAYS = "slurm/array"
"""The file in a workdir that lists the job numbers of the arrays that may still be queued."""
_CLUSTERS = "slurm/clusters"
"""The file in a workdir that holds the `--clusters` flag that they were submitted with, if any."""
_RECOGNISERS = {
    _ARRAYS: lambda file: bool(re.fullmatch(rb"\d+( \d+)*", file.read_bytes())),
    _CLUSTERS: lambda file: bool(re.fullmatch(rb"(--clusters=\S+)?", file.read_bytes())),
}
"""Tests that tell those two files by their contents from a user's files of the same names."""
_POLL_SECONDS = 0.2
"""The pause between two looks at a worker, or at the request to stop."""


class SlurmRun:
    """The callable that submitit runs in each job. It solves one run in a worker process."""

    worker: Worker | None = None
    """The process that is solving the run, or None before the run starts and after it ends."""

    def __call__(self, point: Point, flags: list[str]) -> None:
        """Solves the run, and raises if it fails, since submitit takes any return for success."""
        worker = Worker()
        worker.start(point, flags)
        self.worker = worker
        # Slurm may signal this process alone, and submitit's own handler does nothing.
        signal.signal(signal.SIGTERM, lambda *_: worker.send_signal(signal.SIGTERM))
        status = worker.poll()
        while status is None:
            time.sleep(_POLL_SECONDS)
            status = worker.poll()
        self.worker = None
        worker.close()
        if status < 0 or status > 128:
            # Signal N ended the run, whose status is −N, or 128 + N if it saved itself first. Wait,
            # in case Slurm is ending this job and will requeue it.
            time.sleep(_SECONDS_TO_SAVE)
        if status:
            raise RunError(f"the run ended with exit status {status}; see {point.log}")

    def checkpoint(self, point: Point, flags: list[str]) -> submitit.helpers.DelayedSubmission:
        """Has the worker save its run, and returns the job for submitit to requeue.

        submitit calls this when Slurm signals pre-emption or the approach of the time limit.
        """
        if self.worker:
            self.worker.send_signal(signal.SIGUSR1)
            # The other half of the time is left for submitit to requeue the job.
            deadline = time.monotonic() + _SECONDS_TO_SAVE / 2
            while self.worker.poll() is None and time.monotonic() < deadline:
                time.sleep(_POLL_SECONDS)
        return submitit.helpers.DelayedSubmission(SlurmRun(), point, flags)


def sbatch_options(
    points: list[Point], minutes: int, cpus: int, gpus: int, settings: list[str]
) -> Options:
    """The `sbatch` options that every job of the sweep is submitted with.

    The user's `OPTION=VALUE` `settings` prevail. If they ask for cores, GPUs or memory in any of
    Slurm's ways, the sweep leaves out its own request for that resource.
    """
    given = parse_options(settings)
    options: Options = {"job_name": "mfg_tf", "time": minutes, "requeue": True}
    if not _names_cpus(given):
        options["cpus_per_task"] = cpus
    if given.keys() & {"gpus_per_task", "tres_per_task"}:  # sbatch then demands a count of tasks.
        options["ntasks"] = 1
    if gpus and _gpus_named(given) is None:  # The user's gres may list other resources.
        given["gres"] = f"{given['gres']},gpu:{gpus}" if "gres" in given else f"gpu:{gpus}"
    names_memory = not given.keys().isdisjoint(_MEMORY_OPTIONS)
    if not names_memory and _accounts_for_memory(_cluster_flags(given)):
        gigabytes = math.ceil(_MEMORY_MARGIN * max(point.memory_gb for point in points))
        if gpus_per_run(given, gpus):
            gigabytes += _CUDA_GIGABYTES
        options["mem"] = f"{gigabytes}G"
    return options | given


def submit(
    points: list[Point], flags: list[str], workdir: Path, options: Options, at_once: int
) -> None:
    """Submits the `points` in as few arrays as the cluster's limit on their size allows.

    Slurm limits the running jobs only within an array. So to keep to `at_once` runs at a time,
    later arrays are made to wait for earlier ones. `flags` are passed on to `mfg-tf train`.
    """
    folder = _folder_for_logs(workdir)
    cluster_flags = _cluster_flags(options)
    array_size = _largest_array(cluster_flags)
    _records(workdir).write(_CLUSTERS, "".join(cluster_flags).encode())
    if folder != workdir / "slurm":
        print(f"Slurm's own logs are in {folder}, since it reads % and \\ in a path as a pattern")
    arrays: list[str] = []
    arrays_at_once = max(at_once // array_size, 1)
    cpus = options.get("cpus_per_task")
    for first in range(0, len(points), array_size):
        parameters = dict(options)
        if len(arrays) >= arrays_at_once:
            parameters["dependency"] = f"afterany:{arrays[-arrays_at_once]}"
        executor = submitit.SlurmExecutor(
            folder=folder, max_num_timeout=_REQUEUES, python=shlex.join(PYTHON)
        )
        executor.update_parameters(
            # submitit's `time` must be a number of minutes. A user's own limit, such as 2:00:00,
            # reaches sbatch among the `parameters` instead.
            time=options["time"] if isinstance(options["time"], int) else 0,
            signal_delay_s=_SECONDS_TO_SAVE,
            array_parallelism=at_once,
            # Since Slurm 22.05, srun does not inherit this option from sbatch.
            srun_args=[f"--cpus-per-task={cpus}"] if cpus else [],
            additional_parameters=parameters,
        )
        try:
            with _environment_for(options), executor.batch():
                jobs = [
                    executor.submit(SlurmRun(), point.with_full_paths(), flags)
                    for point in points[first : first + array_size]
                ]
        except submitit.core.utils.FailedJobError as error:
            raise RunError(f"sbatch refused the sweep: {error}") from error
        arrays.append(jobs[0].job_id.split("_")[0])
        _records(workdir).write(_ARRAYS, " ".join(arrays).encode())
        print(f"submitted {len(jobs)} run(s) as Slurm job {arrays[-1]}; they outlive this command")


def _folder_for_logs(workdir: Path) -> Path:
    """The folder for Slurm's own logs, which is `workdir/slurm` unless that path is unusable.

    Slurm and submitit both read % in a path as a pattern, Slurm also interprets a backslash, and no
    escape suits them both. The logs of such a workdir go in its nearest parent that has neither
    character.
    """
    path = workdir.absolute()
    plain = next(part for part in (path, *path.parents) if not re.search(r"[%\\]", str(part)))
    digest = sha256(os.fsencode(path))[:12]
    return workdir / "slurm" if plain == path else plain / f"slurm-{digest}"


@contextlib.contextmanager
def _environment_for(options: Options) -> Iterator[None]:
    """Sets the environment in which `sbatch` is called, and restores it afterwards.

    It hides the `SBATCH_*` variables that would override the `options`. If the sweep itself runs in
    a job, it also hides that job's variables, which the new jobs' `srun` would take for their own.
    """
    before = os.environ.copy()
    kept = {name: value for name, value in before.items() if name.startswith(_USER_SETTINGS)}
    hidden = list(_GPU_VARIABLES) if _gpus_named(options) is not None else []
    for option in (*options, *_SET_BY_SUBMITIT):
        hidden += _OVERRIDING_VARIABLES.get(option, [f"SBATCH_{option.upper()}"])
    try:
        with submitit.helpers.clean_env():
            os.environ.update(kept | package_variables())
            for name in hidden:
                os.environ.pop(name, None)
            yield
    finally:
        os.environ.pop("PYTHONPATH", None)
        os.environ.update(before)


def _cluster_flags(options: Options) -> list[str]:
    """The flag, if any, that sends Slurm's other commands to the cluster that `sbatch` uses."""
    return [f"--clusters={options['clusters']}"] if "clusters" in options else []


def _query(*command: str) -> str | None:
    """Runs one of Slurm's commands, and returns what it prints, or None if it fails."""
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return None


def _largest_array(cluster_flags: list[str]) -> int:
    """The most jobs that the cluster allows in one array."""
    first = [flag.partition(",")[0] for flag in cluster_flags]  # scontrol takes one cluster.
    settings = _query("scontrol", *first, "show", "config") or ""
    limits = re.findall(r"(?:MaxArraySize\s*=\s*|max_array_tasks=)(\d+)", settings)
    return max(min(map(int, limits), default=_DEFAULT_ARRAY_SIZE), 1)


def _accounts_for_memory(cluster_flags: list[str]) -> bool:
    """Whether a job may ask for memory.

    A cluster that does not account for memory reports 1 MB for each node, and refuses a request for
    more.
    """
    sizes = _query("sinfo", *cluster_flags, "--noheader", "--exact", "--format=%m") or ""
    return set(re.findall(r"(?m)^\d+", sizes)) != {"1"}


def _records(workdir: Path) -> OutputFolder:
    """The workdir, as the folder in which the sweep records what it has submitted.

    An `OutputFolder` *owns* the files that mfg_tf wrote, and refuses to write over any other.
    """
    return OutputFolder(workdir, recognisers=_RECOGNISERS)


def may_have_jobs(workdir: Path) -> bool:
    """Whether arrays were submitted from `workdir`, and have not been seen to end."""
    return _records(workdir).owns(_ARRAYS)


def wait_for_slurm(workdir: Path, stop: StopRequest) -> None:
    """Returns once the arrays last submitted from `workdir`, if any, have left the queue.

    It asks `squeue`, because submitit's own polling needs accounting, which a cluster may lack.
    """
    records = _records(workdir)
    pause = 1.0
    cluster_flags = (workdir / _CLUSTERS).read_text().split() if records.owns(_CLUSTERS) else []
    flags = [*cluster_flags, "--all", "--noheader", "--format=%F", f"--user={getpass.getuser()}"]
    while may_have_jobs(workdir) and shutil.which("squeue"):
        queued = _query("squeue", *flags)
        arrays = (workdir / _ARRAYS).read_text().split()
        if queued is not None and set(arrays).isdisjoint(queued.split()):
            records.remove(_ARRAYS)
            return
        deadline = time.monotonic() + pause
        pause = min(1.2 * pause, 60)  # Backing off spares the scheduler during a long sweep.
        while time.monotonic() < deadline:
            stop.raise_if_signalled()
            time.sleep(_POLL_SECONDS)


def check_slurm(workdir: Path) -> None:
    """Refuses a sweep whose batch script could not be written safely, or not be submitted."""
    _check_one_line("the full path of --workdir", str(workdir.absolute()))
    _check_one_line("the path of Python", PYTHON[0])
    if not (shutil.which("sbatch") and shutil.which("srun")):
        raise InputError("--slurm: sbatch and srun are not on the PATH; run this on the cluster")
    records = _records(workdir)
    records.check([_ARRAYS, _CLUSTERS])
    # submitit names its files by the job's number, which an earlier job of the user's may share.
    if not records.owns(_CLUSTERS):
        records.check(f"slurm/{file.name}" for file in workdir.glob("slurm/[0-9]*_*"))


def _check_one_line(source: str, text: str) -> None:
    """Refuses text that would be written into a batch script, if it has a control character.

    submitit puts each value in quotes, which makes spaces and the shell's special characters
    harmless. Quotes do not help with a line break: it ends the `#SBATCH` line, and the shell would
    run the rest as a command. `source` says where the text came from, for the message.
    """
    for character in text:
        if unicodedata.category(character) in _UNSAFE_CATEGORIES:
            raise InputError(
                f"{source} holds the character {character!a}, which cannot be written safely "
                f"in a batch script; remove it from {text!r}"
            )


def parse_options(settings: Iterable[str]) -> Options:
    """Parses `OPTION=VALUE` strings into a dict, in which an option with no value is True.

    Options that would start a run more than once are refused. A cluster that is chosen by an
    environment variable is added as an option, so that Slurm's other commands can be sent there
    too.
    """
    options: Options = {}
    for setting in settings:
        _check_one_line("--sbatch", setting)
        name, _, value = setting.partition("=")
        if not re.fullmatch(r"-*[a-z][a-z0-9_-]*", name):
            problem = "give one option by its long name, such as --sbatch=partition=gpu"
            raise bad_value("--sbatch", setting, problem)
        name = _in_full(name.lstrip("-").replace("-", "_"))
        if name in _TASK_OPTIONS and value not in ("1", "1-1"):
            problem = (
                "each run of a sweep is one task, and this would start it several times over; "
                "remove it, and set the number of runs at a time with --jobs"
            )
            raise bad_value("--sbatch", setting, problem)
        options[name] = value or True
    clusters = os.environ.get("SBATCH_CLUSTERS") or os.environ.get("SLURM_CLUSTERS")
    if clusters and "clusters" not in options:
        _check_one_line("SBATCH_CLUSTERS or SLURM_CLUSTERS", clusters)
        options["clusters"] = clusters
    return options


def _in_full(name: str) -> str:
    """Expands an abbreviation of an option that the sweep reads, since `sbatch` accepts those."""
    matches = [option for option in _OPTIONS_READ if option.startswith(name)]
    # One or two letters are left alone, since they are too few to show which option is meant.
    return matches[0] if len(matches) == 1 and len(name) > 2 else name


def _gpus_named(options: Options) -> int | None:
    """How many GPUs the `options` ask for, or None if they do not mention GPUs."""
    counts = []
    for name in _GPU_COUNTS:
        if name in options:
            counts.append(sum(_count(entry) for entry in str(options[name]).split(",")))
    for name in _RESOURCE_LISTS:
        entries = str(options.get(name, "")).split(",")
        matches = [match for match in map(_GPU_RESOURCE.fullmatch, entries) if match]
        if matches or entries[0].lower() == "none":
            counts.append(sum(map(_gpus_in_resource, matches)))
    return max(counts, default=None)


def _gpus_in_resource(resource: re.Match[str]) -> int:
    """The number of GPUs that an entry of `--gres` or `--tres-per-task` asks for.

    `mps` and `shard` count parts of a single GPU, so they ask for at most one.
    """
    count = _count(resource[2] or "")
    return count if resource[1].lower() == "gpu" else min(count, 1)


def _count(request: str) -> int:
    """The number in a request of the form `[type:]number`. A type alone means 1."""
    last = re.split("[:=]", request)[-1]
    return int(last) if last.isdecimal() else 1


def gpus_per_run(options: Options, gpus_flag: int) -> int:
    """The number of GPUs that each job gets.

    The number comes from the first of these that asks for GPUs: the `options`, the sweep's own
    `--gpus`, which is `gpus_flag`, and the `SBATCH_*` variables. The `options` may ask for 0.
    """
    named = _gpus_named(options)
    if named is not None:
        return named
    variables = {name: os.environ.get(f"SBATCH_{name.upper()}") for name in _GPU_OPTIONS}
    inherited = {name: value for name, value in variables.items() if value and name not in options}
    return gpus_flag or _gpus_named(inherited) or 0


def _names_cpus(options: Options) -> bool:
    """Whether the `options` set a job's cores in a way that excludes `cpus_per_task`."""
    resources = str(options.get("tres_per_task", "")).split(",")
    return "cpus_per_gpu" in options or any(re.match("cpu[:=]", entry) for entry in resources)
