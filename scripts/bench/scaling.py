"""Time an iteration and peak memory, at ten times the paths, the steps or the dimension."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from scripts.running import begin, train

# Every direction matters in this game, so a larger dimension is not reduced away.
BASE = {
    "game.dim": 4,
    "game.parameters": {},
    "game.terminal_cost.mean_field": "cos(m)",
    "time_steps": 20,
    "paths": 13_056,
    "adam.batch": 204,
    "adam.steps": 64,
    "model.width": 64,
}
TENFOLD = {
    "nothing": {},
    "paths": {"paths": 130_560, "adam.steps": 640},
    # As by default, a minibatch keeps its size in steps × paths, so it stays in the cache.
    "steps": {"time_steps": 200, "adam.batch": 20, "adam.steps": 640},
    "dimension": {"game.dim": 40},
}


_ROUNDS = 7


def rows(folder: Path) -> Iterator[list[str]]:
    """The runs take their iterations in turn, so that all meet the machine in the same state."""
    from mfg_tf.learning.training.loop import training_iterations

    settings = [BASE | changes for changes in TENFOLD.values()]
    runs = [
        training_iterations(*begin("quickstart", setting | {"iterations": _ROUNDS}))
        for setting in settings
    ]
    times = np.diff([[next(run)[1].seconds for run in runs] for _ in range(_ROUNDS)], axis=0)
    ratios, memories = np.median(times / times[:, :1], axis=0), []
    for i, (name, setting) in enumerate(zip(TENFOLD, settings, strict=True)):
        flags = (f"{key}={value}" for key, value in setting.items())
        memories.append(train("quickstart", folder / name, *flags, "iterations=1")[1])
        yield [
            f"an iteration, ten times {name}" if i else "an iteration in d = 4",
            f"time × {ratios[i]:.1f}, memory × {memories[i] / memories[0]:.2f}",
            f"{np.median(times[:, i]):.2f}",
            f"{memories[i]:.1f}",
        ]
