"""The runs of a sweep: every combination of a grid's values, with every seed."""

import hashlib
import itertools
import json
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mfg_tf.config import limits
from mfg_tf.config.reading import parse_overrides, read_config
from mfg_tf.errors import InputError, bad_value
from mfg_tf.learning.planning.memory import estimate_gb
from mfg_tf.learning.planning.parts import Hardware
from mfg_tf.runs.folder import RunFolder
from mfg_tf.runs.job import match_job


@dataclass(frozen=True)
class Point:
    """One run: the grid's `values` for it, its folder, and the `flags` of `train`."""

    values: dict[str, Any]
    seed: int
    folder: Path
    flags: list[str]
    is_finished: bool
    calls_python: bool
    """Whether it imports a user's module, which may keep a state of its own."""
    memory_gb: float
    """The estimate for all its devices, with its model at the widest."""

    @property
    def log(self) -> Path:
        return self.folder / "train.log"


def parse_grid(settings: list[str]) -> dict[str, list[Any]]:
    """Reads `KEY=[A, B, …]` strings."""
    grid: dict[str, list[Any]] = {}
    for setting in settings:
        ((key, values),) = parse_overrides([setting]).items()
        if not isinstance(values, list) or not values:
            raise bad_value(f"--grid {key}", values, f"list the values in brackets: '{key}=[1, 2]'")
        if key in grid or key == "seed" or len(set(map(repr, values))) < len(values):
            raise bad_value(
                f"--grid {key}", values, "give each key and value once, and seeds in --seeds"
            )
        grid[key] = values
    return grid


def make_points(
    config: str,
    settings: list[str],
    grid: dict[str, list[Any]],
    seeds: list[int],
    workdir: Path,
    gpus: int = 0,
) -> list[Point]:
    """Every run, each checked as `train` would check it. Nothing is written."""
    if (count := math.prod(map(len, grid.values())) * len(seeds)) > limits.SWEEP_RUNS:
        raise InputError(f"the sweep has {count:,} runs, over the limit of {limits.SWEEP_RUNS:,}")
    points, hardware = [], Hardware(max(gpus, 1), gpus > 0)
    for combination, seed in itertools.product(itertools.product(*grid.values()), seeds):
        values = dict(zip(grid, combination, strict=True))
        own = [f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in values.items()]
        overrides, folder = [*settings, *own, f"seed={seed}"], workdir / _name(own) / f"seed={seed}"
        try:
            request = read_config(config, parse_overrides(overrides))
            job = match_job(request, RunFolder(folder), hardware)
        except InputError as error:
            raise InputError(f"at {', '.join(own) or 'the only point'}: {error}") from error
        flags = [f"--config={config}", f"--workdir={folder}", *(f"--set={x}" for x in overrides)]
        calls_python = bool(job.problem.python_terms or job.problem.box)
        widest, replicas = job.config.model.widenings, hardware.replicas
        memory = replicas * estimate_gb(job.config, job.problem, job.parts, replicas, widest)
        points.append(Point(values, seed, folder, flags, job.is_finished, calls_python, memory))
    return points


def _name(settings: list[str]) -> str:
    """A folder name that TensorBoard shows legibly, with a hash if anything had to be left out."""
    text = ",".join(sorted(settings)).replace('"', "") or "base"
    safe = re.sub(r"[^a-z0-9_.,=+-]+", "_", text)[:100]
    return safe if safe == text else f"{safe}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"
