"""The runs of a sweep: every combination of a grid's values, with every seed."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mfg_tf.base.errors import bad_value
from mfg_tf.config.reading import parse_overrides

LOG = "train.log"


@dataclass(frozen=True)
class Snapshot:
    """Where a worker finds the config that the sweep checked. It travels as JSON."""

    folder: str
    """The folder of the copies. The names below are relative to it."""
    digests: dict[str, str]
    """The SHA-256 of each copied file, by its name."""
    config_name: str
    start_name: str | None
    """The copy of the run that `start_from` names."""
    function_folders: dict[str, str]
    """The folder that each Python function is first looked for in, by its key in the config."""
    module_copies: dict[str, str]
    """The name of the copy of such a folder, unless its modules must stay where they are."""
    search_path: list[str]
    """The sweep's `sys.path`, for importing those functions alone."""
    watched: dict[str, str]
    """The SHA-256 of each file that the functions need and that has no copy, by its full path."""
    warnings: list[str]


@dataclass(frozen=True)
class Point:
    """One run: the grid's `values` for it, its folder, and the `snapshot` of its config."""

    values: dict[str, Any]
    seed: int
    folder: Path
    snapshot: Snapshot
    is_finished: bool
    calls_python: bool
    """Whether it imports a user's module, which may keep a state of its own."""
    memory_gb: float
    """The estimate for all its devices, with its model at the widest."""

    @property
    def log(self) -> Path:
        return self.folder / LOG

    def with_full_paths(self) -> "Point":
        """The same run, for a process that may start in another directory."""
        snapshot = replace(self.snapshot, folder=str(Path(self.snapshot.folder).absolute()))
        return replace(self, folder=self.folder.absolute(), snapshot=snapshot)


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
