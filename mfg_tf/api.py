"""The functions of the Python interface."""

import contextlib
import os
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mfg_tf.arrays import Array
from mfg_tf.cautions import cautions_to
from mfg_tf.cluster.devices import Devices, hardware_of
from mfg_tf.config.reading import Source, read_config
from mfg_tf.equilibrium import Equilibrium
from mfg_tf.errors import Interrupted
from mfg_tf.learning.planning.configuring import configured_problem
from mfg_tf.records import Iteration
from mfg_tf.runs.job import open_job
from mfg_tf.runs.loading import load_run
from mfg_tf.runs.signals import StopRequest, stop_requests
from mfg_tf.views.progress import Silent, make_display


def solve(
    config: Source,
    workdir: str | os.PathLike[str] | None = None,
    *,
    overrides: dict[str, Any] | None = None,
    callback: Callable[[Iteration], object] | None = None,
    progress: bool = False,
    strategy: Any = None,
) -> Equilibrium:
    """Learns the equilibrium of a game, and judges it.

    Args:
        config: a path, a shipped config's name, a dict or a `Config`.
        workdir: a run folder to write or to continue. With none, nothing is written.
        overrides: values for dotted keys, such as `{"game.epsilon": 0.5}`.
        callback: called with the record of each iteration.
        progress: whether to show a progress bar.
        strategy: a `tf.distribute` strategy whose replicas share the paths.

    Raises:
        InputError: the config, or a function that it names, is wrong.
        Diverged: the run blew up.
    """
    path = None if workdir is None else Path(workdir).expanduser()
    is_chief = getattr(getattr(strategy, "extended", None), "should_checkpoint", True)
    display = make_display() if progress and is_chief else Silent()
    # Bad input is refused without importing TensorFlow, so until then the devices are a guess.
    hardware = hardware_of(strategy) if "tensorflow" in sys.modules else Devices("one").expected
    with cautions_to(display.warn), contextlib.ExitStack() as stack:
        with display.busy("planning"):
            request = read_config(config, overrides)
            job = stack.enter_context(open_job(request, path, hardware, is_chief=is_chief))
        if path and job.is_finished:
            return load_run(path, trusted=True, job=job)
        job = job.on(hardware_of(strategy))
        from mfg_tf.runs.training import Driver

        with stop_requests() if path else contextlib.nullcontext(StopRequest()) as stop:
            try:
                return Driver(job, strategy, display, stop, is_chief).run(callback)
            except Interrupted as error:  # The state is saved, so end as the signal asked.
                if stop.signal_number == signal.SIGINT:
                    raise KeyboardInterrupt from None
                raise SystemExit(error.exit_status) from None


def load(workdir: str | os.PathLike[str], *, trust_code: bool = False) -> Equilibrium:
    """Opens a run folder. This executes no code of the run's, and unpickles nothing.

    Only `simulate` on a game whose drift is a Python function needs that function, and imports
    it if `trust_code`.
    """
    return load_run(Path(workdir).expanduser(), trusted=trust_code)


def as_black_box(config: Source) -> Callable[[Array, Array, Array, int], Array]:
    """The costs of a game with no drift or offset, as `(starts, actions, means, seed) -> costs`."""
    box = configured_problem(read_config(config, {"game.black_box": True}))[1].box
    assert box is not None
    return box.load()
