"""Kills a run with SIGKILL at random moments, reruns it, and compares it with one never stopped.

usage: python -m scripts.kill_test [KILLS]

Each method gets half of the kills, and every other kill waits until a file is being written. A run
that finishes is compared, and the kills go on in a new one.
"""

import json
import random
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from mfg_tf.storage.files import read_arrays
from scripts.running import fresh_folder, train, train_command

SETTINGS = ("game.epsilon=0.7", "iterations=14", "checkpoint_seconds=0.001", "report=false")


def numbers(workdir: Path) -> dict[str, Any]:
    """All that a run computed, without its timings."""
    summary = json.loads((workdir / "summary.json").read_text())
    history = json.loads((workdir / "history.json").read_text())
    found = {name: array.tobytes() for name, array in read_arrays(workdir / "feedback.npz").items()}
    found |= {key: summary[key] for key in ("status", "cost", "control_error", "residual")}
    return found | {"history": [record | {"seconds": 0} for record in history]}


def kill_once(command: list[str], workdir: Path, delay: float, in_a_write: bool) -> str:
    """Starts `command`, kills it `delay` seconds after its first save, and says what was hit."""
    started, summary = time.time(), workdir / "summary.json"
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and not (
            summary.exists() and summary.stat().st_mtime > started
        ):
            time.sleep(0.02)
        time.sleep(delay)
        stale = set(workdir.rglob(".*.partial"))
        while (
            in_a_write and process.poll() is None and not set(workdir.rglob(".*.partial")) - stale
        ):
            pass
        process.kill()
    if process.returncode >= 0:
        return "finished"
    torn = sorted(file.name for file in set(workdir.rglob(".*.partial")) - stale)
    return f"killed while writing {torn[0]}" if torn else "killed"


def main() -> None:
    kills = int(sys.argv[1]) if sys.argv[1:] else 20
    for method, share in (("newton", kills - kills // 2), ("best_response", kills // 2)):
        kill_repeatedly(fresh_folder(f"kill-{method}"), (*SETTINGS, f"method={method}"), share)


def kill_repeatedly(folder: Path, settings: tuple[str, ...], left: int) -> None:
    train("quickstart", folder / "whole", *settings)
    expected, rng = numbers(folder / "whole"), random.Random(0)
    while left:
        workdir, outcome = folder / f"killed-{left}", ""
        command = train_command("quickstart", workdir, *settings)
        while left and outcome != "finished":
            outcome = kill_once(
                command, workdir, rng.uniform(0, 3 if left % 2 else 7), bool(left % 2)
            )
            left -= outcome != "finished"
            saved = json.loads((workdir / "summary.json").read_text())["iterations"]
            print(
                f"{outcome}, with {saved} iterations saved",
                flush=True,
            )
        train("quickstart", workdir, *settings)
        if numbers(workdir) != expected:
            sys.exit(f"{workdir} differs from the run that was never stopped")
        print(f"{workdir.name}: the same numbers, bit for bit", flush=True)


if __name__ == "__main__":
    main()
