"""Preparing a sweep: checking each run beforehand, and copying what was checked.

A sweep solves a config for every combination of a grid's values and every seed. A `Point` is one of
these runs. Its *snapshot* is a copy of the files that it reads, so that later edits cannot change
it. `mfg_tf.cluster` carries the runs out, and `outcome_of` reads their results afterwards.
"""

import contextlib
import itertools
import json
import math
import re
from pathlib import Path
from typing import Any

from mfg_tf.base.cautions import caution, cautions_to
from mfg_tf.base.errors import InputError
from mfg_tf.cluster.points import LOG, Point
from mfg_tf.cluster.workers import log_folder
from mfg_tf.config import limits
from mfg_tf.config.functions import functions_of
from mfg_tf.config.reading import parse_overrides
from mfg_tf.config.schema import Config
from mfg_tf.config.text import sha256
from mfg_tf.learning.planning.parts import Hardware
from mfg_tf.lowering.games import lower
from mfg_tf.runs.folder import RunFolder
from mfg_tf.runs.job import match_job
from mfg_tf.runs.snapshots import Copies, Dependencies, describe, snapshot_folder, with_seed
from mfg_tf.runs.upgrade import read_request


def make_points(
    config: str,
    settings: list[str],
    grid: dict[str, list[Any]],
    seeds: list[int],
    workdir: Path,
    gpus: int = 0,
) -> list[Point]:
    """Lists a run for every combination of the `grid` and every seed, checked as in `train`.

    `settings` are the `KEY=VALUE` overrides that all runs share, and `gpus` is the number that each
    run gets. Nothing is written.
    """
    count = math.prod(map(len, grid.values())) * len(seeds)
    if count > limits.SWEEP_RUNS:
        raise InputError(f"the sweep has {count:,} runs, over the limit of {limits.SWEEP_RUNS:,}")
    hardware = Hardware(replicas=max(gpus, 1), has_gpus=gpus > 0)
    dependencies = Dependencies()
    points = []
    for combination in itertools.product(*grid.values()):
        values = dict(zip(grid, combination, strict=True))
        try:
            points += _points_at(values, config, settings, seeds, workdir, hardware, dependencies)
        except InputError as error:
            place = ", ".join(_as_settings(values)) or "the only point"
            raise InputError(f"at {place}: {error}") from error
    return points


def _points_at(
    values: dict[str, Any],
    config: str,
    settings: list[str],
    seeds: list[int],
    workdir: Path,
    hardware: Hardware,
    dependencies: Dependencies,
) -> list[Point]:
    """Checks the point of the grid with these `values`, and returns a run for each seed.

    The config is read only once, so that all the seeds solve the same game. `dependencies` records
    the modules and data files that the user's Python functions use during the check.
    """
    warnings: list[str] = []
    with cautions_to(warnings.append):
        request = _read(config, settings, values)
    copies = Copies.of(request)
    snapshot_folder(workdir).check(copies.files, set_aside=True)

    runs = []
    with dependencies if functions_of(request) else contextlib.nullcontext():
        with cautions_to(warnings.append):
            # The game is reduced to its standard form only for the warnings. The copy of the config
            # does not keep the spellings that cause some of them, so a worker would miss those.
            lower(request)
        for warning in warnings:
            caution(warning)
        for seed in seeds:
            folder = workdir / _folder_name(values) / f"seed={seed}"
            # This checks the config against any run in the folder, and plans what is left to do.
            job = match_job(with_seed(request, seed), RunFolder(folder), hardware)
            is_finished = job.is_finished
            if not is_finished:
                log_folder(folder).check([LOG])
            # Training may double a network's width `widenings` times, so allow for the widest.
            device_gb = job.plan.memory_gb(hardware.replicas, job.config.model.widenings)
            runs.append((seed, folder, is_finished, hardware.replicas * device_gb))
    snapshot = describe(request, copies, workdir, warnings, dependencies)
    # The game calls Python for a term of a formula, or for a black-box simulator of its costs.
    calls_python = bool(job.plan.model.python_terms or job.plan.model.box)
    return [
        Point(values, seed, folder, snapshot, is_finished, calls_python, memory)
        for seed, folder, is_finished, memory in runs
    ]


def write_snapshots(config: str, settings: list[str], points: list[Point], workdir: Path) -> None:
    """Copies into `workdir` what the unfinished `points` were checked with.

    Each config is read a second time. That shows that no file was edited between the checks of two
    points, and it spares holding the data of the whole grid in memory.
    """
    for _, group in itertools.groupby(points, key=lambda point: point.folder.parent):
        runs = list(group)
        with cautions_to():  # This drops the warnings, which the first reading has shown.
            copies = Copies.of(_read(config, settings, runs[0].values))
        if copies.digests() != runs[0].snapshot.digests:
            raise InputError(
                f"{config} or a file that it names changed while the sweep was checking its runs; "
                "rerun the sweep"
            )
        if not all(run.is_finished for run in runs):
            copies.write(workdir)


def _read(config: str, settings: list[str], values: dict[str, Any]) -> Config:
    """The config at one point of the grid. Its seed is a placeholder."""
    return read_request(config, parse_overrides([*settings, *_as_settings(values), "seed=0"]))


def _as_settings(values: dict[str, Any]) -> list[str]:
    """Spells the `values` of a point as the `KEY=VALUE` overrides of `--set`."""
    return [f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in values.items()]


def _folder_name(values: dict[str, Any]) -> str:
    """Names a point's folder by its values, so that it is legible in TensorBoard.

    A hash is added if characters had to be replaced or cut, to keep the names distinct.
    """
    text = ",".join(sorted(_as_settings(values))).replace('"', "") or "base"
    safe = re.sub(r"[^a-z0-9_.,=+-]+", "_", text)[:100]
    return safe if safe == text else f"{safe}-{sha256(text.encode())[:8]}"


def outcome_of(point: Point) -> dict[str, Any]:
    """The run's summary, or just the status `failed` if it has no readable one."""
    try:
        summary = RunFolder(point.folder).summary()
    except InputError:
        summary = {}
    return {"status": "failed"} | summary
