"""The public functions that solve a game, open a saved run, and expose costs as a black box."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import public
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
    """Finds the equilibrium of a game, and checks its accuracy.

    Args:
        config: the path of a config file, the name of a shipped game, a dict or a `Config`.
        workdir: the folder in which to save the run. If it holds an earlier run of the same game,
            that run is continued. With None, nothing is written.
        overrides: values that replace those of the config, by dotted key, such as
            `{"game.epsilon": 0.5}`.
        callback: a function that is called with the `Iteration` record of each iteration. An
            exception that it raises passes through unchanged.
        progress: whether to print the game as it was understood, and show a progress bar.
        strategy: a `tf.distribute` strategy whose replicas share the paths in training.

    Returns:
        The `Equilibrium`. A run that misses its accuracy is returned too, so check that
        `summary["status"]` is `"converged"`.

    Raises:
        InputError: the config or a function that it names is wrong, or there is no equilibrium.
        Diverged: the iteration blew up.
        RunError: any other failure. It is also the base class of those two.
    """
    path = None if workdir is None else Path(workdir).expanduser()
    return Equilibrium(run_request(config, overrides, path, callback, progress, strategy))


@public
def load(workdir: str | os.PathLike[str], *, trust_code: bool = False) -> Equilibrium:
    """Opens a saved run. Loading executes none of the run's code, and unpickles nothing.

    Args:
        workdir: the folder that `solve` or `mfg-tf train` wrote.
        trust_code: whether later calls may import the Python functions that the game names. For
            example, `simulate` needs a drift that is a Python function. If this is False, such a
            call raises an `InputError`.

    Returns:
        The run's `Equilibrium`.

    Raises:
        InputError: the folder holds no saved run, or its files do not fit one another.
    """
    return Equilibrium(load_run(Path(workdir).expanduser(), trusted=trust_code))


@public
def as_black_box(config: Source) -> Callable[[Array, Array, Array, int], Array]:
    """Wraps a game's costs as a black box, which gives only the realised cost of each trajectory.

    Args:
        config: a game written as matrices, with no drift or control offset, in any form that
            `solve` accepts.

    Returns:
        A function `(starts, actions, means, seed) -> costs`, with the shapes `[n, dim]`,
        `[n, steps, dim]`, `[n, steps + 1, dim]` and `[n]`. The seed fixes the private noise.

    Raises:
        InputError: the config is wrong, or its game cannot be a black box.
    """
    _, form = lower(read_config(config, {"game.black_box": True}))
    assert form.box is not None
    return form.box.load()
