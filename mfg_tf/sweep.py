"""Runs a grid of configs, here or on Slurm. For example:

mfg-tf sweep --config=quickstart --grid='game.epsilon=[0.5, 1]' --seeds=0,1 --workdir=DIR
"""

import shlex
from pathlib import Path

from absl import flags
from rich.console import Console

from mfg_tf.cautions import cautions_to
from mfg_tf.cluster import slurm
from mfg_tf.cluster.local import run_locally, share_gpus
from mfg_tf.cluster.points import Point, parse_grid
from mfg_tf.cluster.signals import stop_requests
from mfg_tf.commands import required, run_command
from mfg_tf.errors import bad_value
from mfg_tf.runs.locking import locked
from mfg_tf.runs.sweeps import make_points, outcome_of
from mfg_tf.views.progress import Display
from mfg_tf.views.sweep_results import collect

_CONFIG = flags.DEFINE_string("config", None, "A YAML or JSON file, or a shipped config's name.")
_WORKDIR = flags.DEFINE_string("workdir", None, "The folder that holds the sweep's runs.")
_GRID = flags.DEFINE_multi_string("grid", [], "KEY.PATH=[A, B] is one axis of the grid.")
_SET = flags.DEFINE_multi_string("set", [], "KEY.PATH=VALUE overrides a key in every run.")
_SEEDS = flags.DEFINE_list("seeds", "0", "The seeds to run at each point.")
_JOBS = flags.DEFINE_integer("jobs", None, "The runs at a time: 1 here, and 256 on Slurm.", 1)
_GPUS = flags.DEFINE_integer("gpus", 0, "The GPUs that each run requests and requires.", 0)
_SLURM = flags.DEFINE_bool("slurm", False, "Submit the runs as a Slurm array.")
_MINUTES = flags.DEFINE_integer(
    "minutes", 60, "Slurm: the time limit, at which a run is requeued.", 3
)
_CPUS = flags.DEFINE_integer("cpus", 2, "Slurm: the cores for each run.", 1)
_SBATCH = flags.DEFINE_multi_string(
    "sbatch", [], "Slurm: OPTION=VALUE for sbatch, such as partition=gpu."
)


def _points(workdir: Path) -> list[Point]:
    if not _SEEDS.value or not all(seed.isdecimal() for seed in _SEEDS.value):
        raise bad_value("--seeds", _SEEDS.value, "list whole numbers, such as 0,1,2")
    seeds = list(dict.fromkeys(map(int, _SEEDS.value)))
    grid = parse_grid(_GRID.value)
    with cautions_to((display := Display()).warn), display.busy("checking the runs"):
        return make_points(required(_CONFIG), _SET.value, grid, seeds, workdir, _GPUS.value)


def _main() -> int:
    workdir = Path(required(_WORKDIR)).expanduser()
    if _SLURM.value:
        slurm.check_slurm()
    shares = [] if _SLURM.value else share_gpus(_JOBS.value or 1, _GPUS.value)
    points = _points(workdir)
    with locked(workdir), stop_requests() as stop:
        if (workdir / "slurm" / "array").exists():
            print("waiting for the runs that are already on Slurm")
            slurm.wait_for_slurm(workdir, stop)
            points = _points(workdir)
        missing = [point for point in points if not point.is_finished]
        print(f"{len(points)} run(s), of which {len(missing)} to do")
        if missing and _SLURM.value:
            options = slurm.sbatch_options(
                missing, _MINUTES.value, _CPUS.value, _GPUS.value, _SBATCH.value
            )
            demand = ["--require_gpu"] * bool(_GPUS.value)
            slurm.submit(missing, demand, workdir, options, _JOBS.value or 256, print)
            slurm.wait_for_slurm(workdir, stop)
        else:
            run_locally(missing, shares, stop, print)
        table, failures = collect(points, [outcome_of(one) for one in points], workdir)
    console = Console()
    console.width = console.width if console.is_terminal else 200
    console.print(table)
    print(f"wrote sweep.csv, runs.csv and sweep.png in {workdir}")
    print(f"to compare the runs: tensorboard --logdir={shlex.quote(str(workdir))}")
    return 1 if failures else 0


if __name__ == "__main__":
    run_command(_main)
