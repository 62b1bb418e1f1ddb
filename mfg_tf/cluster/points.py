"""The runs of a sweep: every combination of a grid's values, with every seed."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mfg_tf.config.reading import parse_overrides
from mfg_tf.errors import bad_value


@dataclass(frozen=True)
class Point:
    """One run: the grid's `values` for it, its folder, and the `flags` of `train`."""

    values: dict[str, Any]
    seed: int
    folder: Path
    flags: list[str]
    is_finished: bool
    calls_python: bool
    """Whether it imports a user's module, which may keep a state of its own."""
    memory_gb: float
    """The estimate for all its devices, with its model at the widest."""

    @property
    def log(self) -> Path:
        return self.folder / "train.log"


def parse_grid(settings: list[str]) -> dict[str, list[Any]]:
    """Reads `KEY=[A, B, …]` strings."""
    grid: dict[str, list[Any]] = {}
    for setting in settings:
        ((key, values),) = parse_overrides([setting]).items()
        if not isinstance(values, list) or not values:
            raise bad_value(f"--grid {key}", values, f"list the values in brackets: '{key}=[1, 2]'")
        if key in grid or key == "seed" or len(set(map(repr, values))) < len(values):
            raise bad_value(
                f"--grid {key}", values, "give each key and value once, and seeds in --seeds"
            )
        grid[key] = values
    return grid
