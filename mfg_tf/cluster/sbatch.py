"""Checking the `sbatch` options that a user gives a sweep, and finding what they ask for.

Options are named with underscores in place of hyphens, as they are in submitit, the library that
writes and submits the batch script.
"""

import os
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from mfg_tf.base.errors import InputError, bad_value

_GPU_COUNTS = ("gpus", "gpus_per_node", "gpus_per_socket", "gpus_per_task")
_RESOURCE_LISTS = ("gres", "tres_per_task")
GPU_OPTIONS = (*_GPU_COUNTS, *_RESOURCE_LISTS)
MEMORY_OPTIONS = ("mem", "mem_per_cpu", "mem_per_gpu")
_TASK_OPTIONS = ("nodes", "ntasks", "ntasks_per_gpu", "ntasks_per_node", "tasks_per_node")
_OTHER_OPTIONS = ("clusters", "cpus_per_gpu", "cpus_per_task", "dependency", "job_name", "time")
_OPTIONS_READ = (*GPU_OPTIONS, *MEMORY_OPTIONS, *_TASK_OPTIONS, *_OTHER_OPTIONS)
"""The options that the sweep reads or sets itself. Any other is passed on as it is."""

_GPU_RESOURCE = re.compile(r"(?:gres[:/])?(gpu|mps|shard)(?:[:=](.*))?", re.IGNORECASE)
_UNSAFE_CATEGORIES = ("Cc", "Cs", "Zl", "Zp")
"""Unicode's control characters, undecodable bytes, and line and paragraph separators."""


def check_one_line(source: str, text: str) -> None:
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


def parse_options(settings: Iterable[str]) -> dict[str, Any]:
    """Parses `OPTION=VALUE` strings into a dict, in which an option with no value is True.

    Options that would start a run more than once are refused. A cluster that is chosen by an
    environment variable is added as an option, so that Slurm's other commands can be sent there
    too.
    """
    options: dict[str, Any] = {}
    for setting in settings:
        check_one_line("--sbatch", setting)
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
        check_one_line("SBATCH_CLUSTERS or SLURM_CLUSTERS", clusters)
        options["clusters"] = clusters
    return options


def _in_full(name: str) -> str:
    """Expands an abbreviation of an option that the sweep reads, since `sbatch` accepts those."""
    matches = [option for option in _OPTIONS_READ if option.startswith(name)]
    return matches[0] if len(matches) == 1 and len(name) > 2 else name


def gpus_named(options: dict[str, Any]) -> int | None:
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


def gpus_per_run(options: dict[str, Any], gpus_flag: int) -> int:
    """The number of GPUs that each job gets.

    The `options` decide if they mention GPUs. Otherwise the sweep's `--gpus` does, and if that is
    0, the `SBATCH_*` variables do.
    """
    named = gpus_named(options)
    if named is not None:
        return named
    variables = {name: os.environ.get(f"SBATCH_{name.upper()}") for name in GPU_OPTIONS}
    inherited = {name: value for name, value in variables.items() if value and name not in options}
    return gpus_flag or gpus_named(inherited) or 0


def names_cpus(options: dict[str, Any]) -> bool:
    """Whether the `options` set a job's cores in a way that excludes `cpus_per_task`."""
    resources = str(options.get("tres_per_task", "")).split(",")
    return "cpus_per_gpu" in options or any(re.match("cpu[:=]", entry) for entry in resources)
