"""The runs of a sweep, each checked beforehand, and their outcomes afterwards."""

import hashlib
import itertools
import json
import math
import re
from pathlib import Path
from typing import Any

from mfg_tf.cluster.points import Point
from mfg_tf.config import limits
from mfg_tf.config.reading import parse_overrides, read_config
from mfg_tf.errors import InputError
from mfg_tf.learning.planning.parts import Hardware
from mfg_tf.runs.folder import RunFolder
from mfg_tf.runs.job import match_job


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
        calls_python = bool(job.problem.form.python_terms or job.problem.form.box)
        memory = hardware.replicas * job.memory_gb(job.config.model.widenings)
        points.append(Point(values, seed, folder, flags, job.is_finished, calls_python, memory))
    return points


def _name(settings: list[str]) -> str:
    """A folder name that TensorBoard shows legibly, with a hash if anything had to be left out."""
    text = ",".join(sorted(settings)).replace('"', "") or "base"
    safe = re.sub(r"[^a-z0-9_.,=+-]+", "_", text)[:100]
    return safe if safe == text else f"{safe}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"


def outcome_of(point: Point) -> dict[str, Any]:
    """Its summary, whose status is `failed` if it has none."""
    try:
        summary = RunFolder(point.folder).summary()
    except InputError:
        summary = {}
    return {"status": "failed"} | summary
