"""Measures a saved run's accuracy on a large sample, and simulates or exports it. For example:

mfg-tf evaluate --workdir=runs/interbank --players=10,100

It runs no code from the run's folder. A game with a Python function needs --trust_code.
"""

from pathlib import Path

from absl import flags

from mfg_tf.base.cautions import cautions_to
from mfg_tf.base.errors import bad_value
from mfg_tf.cli.commands import required, run_command
from mfg_tf.equilibrium import Equilibrium
from mfg_tf.runs.folder import RunFolder
from mfg_tf.runs.identity import check_saved_functions
from mfg_tf.runs.inspection import inspect_run
from mfg_tf.runs.loading import load_run, saved_job
from mfg_tf.views.progress import TerminalDisplay
from mfg_tf.views.text import inspection_lines

_WORKDIR = flags.DEFINE_string("workdir", None, "The run folder.")
_OUTPUT = flags.DEFINE_string(
    "output", None, "Where the results go; WORKDIR/evaluation by default."
)
_EFFORT = flags.DEFINE_integer(
    "effort", 8, "How many times larger the sample is than in the run's own verdict.", 1, 10_000
)
_PLAYERS = flags.DEFINE_list("players", "10,100,1000", "The sizes of the finite populations.")
_PATHS = flags.DEFINE_integer("paths", 1000, "The number of simulated paths to write.", 1, 10**7)
_SEED = flags.DEFINE_integer("seed", 0, "The seed of the evaluation's noise.", 0)
_EXPORT = flags.DEFINE_string(
    "export", None, "Only write the feedback to this folder, as a SavedModel."
)
_TRUST_CODE = flags.DEFINE_bool(
    "trust_code", False, "Import the Python functions that the run names, which runs their code."
)


def _main() -> None:
    workdir = Path(required(_WORKDIR)).expanduser()
    if not all(size.isdecimal() and 0 < int(size) <= 10**6 for size in _PLAYERS.value):
        raise bad_value("--players", _PLAYERS.value, "list whole numbers from 1 to 1000000")
    with cautions_to(TerminalDisplay().warn):
        folder = RunFolder(workdir)
        job = saved_job(folder, _TRUST_CODE.value)
        result = load_run(workdir, trusted=_TRUST_CODE.value, job=job)
        if _EXPORT.value:
            Equilibrium(result).export(_EXPORT.value)
            print(f"wrote the SavedModel {_EXPORT.value}")
            return
        check_saved_functions(job.config, job.plan.model, folder)
    output = Path(_OUTPUT.value or workdir / "evaluation").expanduser()
    players = [int(size) for size in _PLAYERS.value]
    figures = inspect_run(result, output, _EFFORT.value, players, _PATHS.value, _SEED.value)
    print(*inspection_lines(figures), sep="\n")
    names = "evaluation.json, paths.npz, paths.csv, quantiles.csv and history.csv"
    print(f"wrote {names} in {output}")


if __name__ == "__main__":
    run_command(_main)
