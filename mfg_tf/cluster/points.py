"""The runs of a sweep, which is a grid search over the keys of a config.

There is one run, or `Point`, for each combination of the grid's values and each seed. A worker is a
process that solves such runs. Before any run starts, the sweep copies the files that the runs read,
so that a later edit by the user cannot change them. A `Snapshot` tells a worker where to find them.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mfg_tf.base.errors import bad_value
from mfg_tf.config.reading import parse_overrides

LOG = "train.log"
"""The file in a run's folder that gets all that the worker prints."""


@dataclass(frozen=True)
class Snapshot:
    """Where a worker finds the copies of the config and files that the sweep checked.

    It is sent to the worker as JSON. `mfg_tf.runs.snapshots` makes the copies and reads them.
    """

    folder: str
    """The folder that holds the copies. A copy's *name* is its path relative to this folder."""
    digests: dict[str, str]
    """The SHA-256 of each copied file, by its name."""
    config_name: str
    """The name of the copy of the config."""
    start_name: str | None
    """The name of the copy of an earlier run's folder, whose solution is this run's first guess.

    The config asks for such a warm start with its key `start_from`. If it does not, this is None.
    """
    function_folders: dict[str, str]
    """The folder to import each of the user's Python functions from, by the function's config key.

    This is normally the name of a copy of the user's folder. It is the full path of the user's own
    folder if a copy would not work, as when a module finds a data file through `__file__`.
    """
    search_path: list[str]
    """The sweep's `sys.path`, which the worker uses only to import the user's functions."""
    watched: dict[str, str]
    """The SHA-256 of each file that the functions need and that has no copy, by its full path.

    The worker refuses the run if any of these files has changed since the sweep checked it.
    """
    warnings: list[str]
    """The warnings from reading the original config, which the worker repeats."""


@dataclass(frozen=True)
class Point:
    """One run of a sweep: the grid's `values` for it, its seed, its folder and its config."""

    values: dict[str, Any]
    seed: int
    folder: Path
    snapshot: Snapshot
    is_finished: bool
    """Whether the run's folder already holds the finished run, so that no worker is needed."""
    calls_python: bool
    """Whether the run imports a user's module, whose state could affect a later run."""
    memory_gb: float
    """An estimate of the run's peak memory in gigabytes, summed over the devices that it uses.

    A run that trains a neural network may double the network's width whenever training stalls, up
    to `model.widenings` times. The estimate is for the widest network that the config allows.
    """

    @property
    def log(self) -> Path:
        """The path of the run's log file."""
        return self.folder / LOG

    def with_full_paths(self) -> "Point":
        """Returns this run with absolute paths, for a process in another directory."""
        snapshot = replace(self.snapshot, folder=str(Path(self.snapshot.folder).absolute()))
        return replace(self, folder=self.folder.absolute(), snapshot=snapshot)


def parse_grid(settings: list[str]) -> dict[str, list[Any]]:
    """Parses the values of `--grid`, each `KEY=[A, B, …]`, into a list of values for each key."""
    grid: dict[str, list[Any]] = {}
    for setting in settings:
        ((key, values),) = parse_overrides([setting]).items()
        if not isinstance(values, list) or not values:
            raise bad_value(f"--grid {key}", values, f"list the values in brackets: '{key}=[1, 2]'")
        # A repeated value would give two runs one folder. Values may be lists, hence the `repr`.
        has_repeated_value = len(set(map(repr, values))) < len(values)
        if key in grid or key == "seed" or has_repeated_value:
            raise bad_value(
                f"--grid {key}", values, "give each key and value once, and seeds in --seeds"
            )
        grid[key] = values
    return grid
