"""Running the solver from a script: as a user's process, or piece by piece."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from mfg_tf.config.reading import read_config
from mfg_tf.planning.defaults import make_plan

PICTURES = Path(__file__).parents[1] / "docs" / "pictures"


def fresh_folder(name: str) -> Path:
    Path("runs").mkdir(exist_ok=True)
    return Path(tempfile.mkdtemp(prefix=f"{name}-", dir="runs"))


def train_command(config: str, workdir: Path, *settings: str) -> list[str]:
    flags = [f"--config={config}", f"--workdir={workdir}", *(f"--set={one}" for one in settings)]
    return [sys.executable, "-m", "mfg_tf.train", *flags]


def train(config: str, workdir: Path, *settings: str) -> tuple[float, float]:
    """Trains in a process of its own, and returns its wall time and its peak memory in GB."""
    workdir.mkdir(parents=True, exist_ok=True)
    started = time.perf_counter()
    with (workdir / "train.log").open("a") as log:
        process = subprocess.Popen(
            train_command(config, workdir, *settings), stdout=log, stderr=log
        )
        _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise RuntimeError(f"{config} failed; see {workdir / 'train.log'}")
    return time.perf_counter() - started, usage.ru_maxrss / 1e6


def begin(config: str, overrides: dict[str, Any]) -> tuple[Any, Any]:
    """A learner and its first state, for scripts that look inside the loop."""
    from mfg_tf.runs import assembly

    return assembly.begin(make_plan(read_config(config, overrides)))
