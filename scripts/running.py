"""Running the solver from a script: as a user's process, or piece by piece."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from mfg_tf.config.reading import read_config
from mfg_tf.learning.planning.defaults import make_plan

PICTURES = Path(__file__).parents[1] / "docs" / "pictures"
_METER = (
    "import resource, subprocess, sys; status = subprocess.call(sys.argv[1:], stdout=sys.stderr); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss); sys.exit(status)"
)
"""Runs a command and prints its peak memory in kB. A child of this process would inherit ours."""


def fresh_folder(name: str) -> Path:
    Path("runs").mkdir(exist_ok=True)
    return Path(tempfile.mkdtemp(prefix=f"{name}-", dir="runs"))


def train_command(config: str, workdir: Path, *settings: str) -> list[str]:
    flags = [
        f"--config={config}",
        f"--workdir={workdir}",
        *(f"--set={setting}" for setting in settings),
    ]
    return [sys.executable, "-m", "mfg_tf.train", *flags]


def train(config: str, workdir: Path, *settings: str) -> tuple[float, float]:
    """Trains in a process of its own."""
    workdir.mkdir(parents=True, exist_ok=True)
    return metered(train_command(config, workdir, *settings), workdir / "train.log")


def metered(command: list[str], log_file: Path) -> tuple[float, float]:
    """Runs it, and returns its wall time and its peak memory in GB."""
    started = time.perf_counter()
    with log_file.open("a") as log:
        words = [sys.executable, "-c", _METER, *command]
        process = subprocess.run(words, stdout=subprocess.PIPE, stderr=log, check=False)
    if process.returncode:
        raise RuntimeError(f"{' '.join(command[1:])} failed; see {log_file}")
    return time.perf_counter() - started, int(process.stdout) / 1e6


def begin(config: str, overrides: dict[str, Any]) -> tuple[Any, Any]:
    """A learner and its first state, for scripts that look inside the loop."""
    from mfg_tf.learning.training import loop

    return loop.begin(make_plan(read_config(config, overrides)))
