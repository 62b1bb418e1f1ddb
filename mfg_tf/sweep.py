"""Runs a grid of configs, on this machine or on Slurm. For example:

mfg-tf sweep --config=quickstart --grid='game.epsilon=[0.5, 1]' --seeds=0,1 --workdir=DIR
"""

import contextlib
import shlex
from pathlib import Path

from absl import flags
from rich.console import Console

from mfg_tf.base.cautions import cautions_to
from mfg_tf.base.errors import bad_value
from mfg_tf.cli.commands import required, run_command
from mfg_tf.cluster import slurm
from mfg_tf.cluster.points import Point, parse_grid
from mfg_tf.cluster.signals import StopRequest, stop_requests
from mfg_tf.cluster.workers import run_locally, share_gpus
from mfg_tf.runs.locking import locked
from mfg_tf.runs.snapshots import remove_snapshots
from mfg_tf.runs.sweeps import make_points, outcome_of, write_snapshots
from mfg_tf.views.progress import TerminalDisplay
from mfg_tf.views.sweep_results import check_writable, write_sweep_results

_SLURM_JOBS = 256
"""The number of runs at a time on Slurm, unless `--jobs` sets it."""
_PIPED_WIDTH = 200
"""The width of the table in a file or a pipe, where rich's default of 80 would wrap its cells."""

_CONFIG = flags.DEFINE_string("config", None, "A YAML or JSON file, or a shipped config's name.")
_WORKDIR = flags.DEFINE_string("workdir", None, "The folder that holds the sweep's runs.")
_GRID = flags.DEFINE_multi_string("grid", [], "KEY.PATH=[A, B] is one axis of the grid.")
_SET = flags.DEFINE_multi_string("set", [], "KEY.PATH=VALUE overrides a key in every run.")
_SEEDS = flags.DEFINE_list("seeds", "0", "The seeds to run at each point.")
_JOBS = flags.DEFINE_integer(
    "jobs", None, "The number of runs at a time: by default 1, or 256 on Slurm.", 1
)
_GPUS = flags.DEFINE_integer("gpus", 0, "The GPUs that each run requests and requires.", 0)
_SLURM = flags.DEFINE_bool("slurm", False, "Submit the runs as a Slurm array.")
_MINUTES = flags.DEFINE_integer(
    "minutes", 60, "Slurm: the time limit, at which a run is requeued.", 3
)
_CPUS = flags.DEFINE_integer("cpus", 2, "Slurm: the cores for each run.", 1)
_SBATCH = flags.DEFINE_multi_string(
    "sbatch", [], "Slurm: OPTION=VALUE for sbatch, such as partition=gpu."
)


def _checked_points(workdir: Path, gpus: int) -> list[Point]:
    """Lists the runs that the flags ask for, each checked for a worker with `gpus` GPUs."""
    if not _SEEDS.value or not all(seed.isdecimal() for seed in _SEEDS.value):
        raise bad_value("--seeds", _SEEDS.value, "list whole numbers, such as 0,1,2")
    seeds = list(dict.fromkeys(map(int, _SEEDS.value)))
    grid = parse_grid(_GRID.value)
    display = TerminalDisplay()
    with cautions_to(display.warn), display.busy("checking the runs"):
        return make_points(required(_CONFIG), _SET.value, grid, seeds, workdir, gpus)


def _run_on_slurm(points: list[Point], flags: list[str], workdir: Path, stop: StopRequest) -> None:
    """Submits the runs with these `flags` of `train`, and waits until they leave the queue."""
    options = slurm.sbatch_options(points, _MINUTES.value, _CPUS.value, _GPUS.value, _SBATCH.value)
    slurm.submit(points, flags, workdir, options, _JOBS.value or _SLURM_JOBS)
    slurm.wait_for_slurm(workdir, stop)


def _main() -> int:
    """Checks every run, solves those unfinished, and tabulates all. It returns 1 if any failed."""
    workdir = Path(required(_WORKDIR)).expanduser()
    # A run is planned for `gpus` GPUs. It fails without a GPU only if the user asked for some.
    if _SLURM.value:
        gpus = required_gpus = slurm.gpus_per_run(slurm.parse_options(_SBATCH.value), _GPUS.value)
        slurm.check_slurm(workdir)
    else:
        shares = share_gpus(_JOBS.value or 1, _GPUS.value)
        gpus = len(shares[0])
        required_gpus = _GPUS.value
    train_flags = ["--require_gpu"] if required_gpus else []
    check_writable(workdir)

    with contextlib.ExitStack() as stack:
        # A new sweep is checked before its folder is made, so that bad input leaves nothing behind.
        # If jobs of an earlier sweep may be running, the check waits until they have ended.
        points = [] if slurm.may_have_jobs(workdir) else _checked_points(workdir, gpus)
        stack.enter_context(locked(workdir))
        stop = stack.enter_context(stop_requests())
        # Another sweep may have submitted jobs, or seen them end, before the lock was taken.
        if slurm.may_have_jobs(workdir) or not points:
            print("waiting for the runs that are already on Slurm")
            slurm.wait_for_slurm(workdir, stop)
            points = _checked_points(workdir, gpus)

        unfinished = [point for point in points if not point.is_finished]
        if unfinished:  # Workers read copies of the inputs, so that later edits change no run.
            write_snapshots(required(_CONFIG), _SET.value, points, workdir)
        print(f"{len(points)} run(s), of which {len(unfinished)} to do")
        if unfinished and _SLURM.value:
            _run_on_slurm(unfinished, train_flags, workdir, stop)
        elif unfinished:
            run_locally(unfinished, train_flags, shares, stop, print)
        table, failures = write_sweep_results(
            points, [outcome_of(point) for point in points], workdir
        )
        if not failures and not slurm.may_have_jobs(workdir):  # A failed job may be requeued.
            remove_snapshots(workdir)
    console = Console()
    console.width = console.width if console.is_terminal else _PIPED_WIDTH
    console.print(table)
    print(f"wrote sweep.csv, runs.csv and sweep.png in {workdir}")
    print(f"to compare the runs: tensorboard --logdir={shlex.quote(str(workdir))}")
    return 1 if failures else 0


if __name__ == "__main__":
    run_command(_main)
