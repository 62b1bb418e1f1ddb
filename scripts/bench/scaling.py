"""Time an iteration and peak memory, at ten times the paths, the steps or the dimension."""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from scripts.running import train

# Every direction matters in this game, so a larger dimension is not reduced away.
BASE = {
    "game.dim": 4,
    "game.terminal_cost.mean_field": "cos(m)",
    "time_steps": 20,
    "paths": 13_056,
    "adam.batch": 204,
    "adam.steps": 64,
    "model.width": 64,
    "sampling": "direct",
    "iterations": 4,
    "report": "false",
}
TENFOLD = {
    "nothing": {},
    "paths": {"paths": 130_560, "adam.steps": 640},
    # As by default, a minibatch keeps its size in steps × paths, so it stays in the cache.
    "steps": {"time_steps": 200, "adam.batch": 20, "adam.steps": 640},
    "dimension": {"game.dim": 40},
}


def rows(folder: Path) -> Iterator[list[str]]:
    base = None
    for name, changes in TENFOLD.items():
        _, memory = train(
            "quickstart", folder / name, *(f"{k}={v}" for k, v in (BASE | changes).items())
        )
        history = json.loads((folder / name / "history.json").read_text())
        seconds = float(np.median(np.diff([record["seconds"] for record in history])))
        base = base or (seconds, memory)
        result = f"time × {seconds / base[0]:.1f}, memory × {memory / base[1]:.2f}"
        yield [
            f"an iteration, ten times {name}" if changes else "an iteration in d = 4",
            result,
            f"{seconds:.2f}",
            f"{memory:.1f}",
        ]
