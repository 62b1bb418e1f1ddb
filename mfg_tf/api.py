"""The functions of the Python interface."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mfg_tf.base.arrays import Array
from mfg_tf.base.faults import public
from mfg_tf.base.records import Iteration
from mfg_tf.config.reading import Source, read_config
from mfg_tf.equilibrium import Equilibrium
from mfg_tf.lowering.games import lower
from mfg_tf.runs.driver import run_request
from mfg_tf.runs.loading import load_run


@public
def solve(
    config: Source,
    workdir: str | os.PathLike[str] | None = None,
    *,
    overrides: dict[str, Any] | None = None,
    callback: Callable[[Iteration], object] | None = None,
    progress: bool = False,
    strategy: Any = None,
) -> Equilibrium:
    """Finds the equilibrium of a game, and judges it.

    Args:
        config: a path, a shipped config's name, a dict or a `Config`.
        workdir: a run folder to write or to continue. With none, nothing is written.
        overrides: values for dotted keys, such as `{"game.epsilon": 0.5}`.
        callback: called with the record of each iteration.
        progress: whether to show a progress bar.
        strategy: a `tf.distribute` strategy whose replicas share the paths.

    Raises:
        InputError: the config or a function that it names is wrong, or there is no equilibrium.
        Diverged: the run blew up.
    """
    path = None if workdir is None else Path(workdir).expanduser()
    return Equilibrium(run_request(config, overrides, path, callback, progress, strategy))


@public
def load(workdir: str | os.PathLike[str], *, trust_code: bool = False) -> Equilibrium:
    """Opens a run folder. This executes no code of the run's, and unpickles nothing.

    A call that needs one of the game's Python functions, as `simulate` needs its drift, imports it
    if `trust_code`.
    """
    return Equilibrium(load_run(Path(workdir).expanduser(), trusted=trust_code))


@public
def as_black_box(config: Source) -> Callable[[Array, Array, Array, int], Array]:
    """The costs of a game with no drift or offset, as `(starts, actions, means, seed) -> costs`."""
    box = lower(read_config(config, {"game.black_box": True}))[1].box
    assert box is not None
    return box.load()
