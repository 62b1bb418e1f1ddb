"""Finds the equilibrium of a game. For example:

mfg-tf train --config=interbank --set game.horizon=2 --workdir=runs/interbank
"""

import contextlib
import importlib
import shlex
from collections.abc import Callable
from pathlib import Path

from absl import flags

from mfg_tf.base.backend import lean_imports
from mfg_tf.base.cautions import cautions_to
from mfg_tf.cli.commands import device_flags, required, run_command
from mfg_tf.cluster.devices import Devices, hardware_of, name_devices
from mfg_tf.cluster.signals import StopRequest, stop_requests
from mfg_tf.config.reading import parse_overrides, shipped_configs
from mfg_tf.config.schema import Config
from mfg_tf.config.writing import config_text
from mfg_tf.runs.driver import Driver
from mfg_tf.runs.job import Job, default_workdir, match_job, open_job
from mfg_tf.runs.upgrade import read_request
from mfg_tf.views.game import game_text
from mfg_tf.views.progress import SilentDisplay, TerminalDisplay
from mfg_tf.views.text import IDLE_GPU_WARNING, closing_lines

_CONFIG = flags.DEFINE_string("config", None, "A YAML or JSON file, or a shipped config's name.")
_ALGORITHM = flags.DEFINE_integer(
    "algorithm",
    None,
    "The paper's algorithm. 1: reference; 2: both noises; 3: no sigma; 4: no epsilon.",
)
_WORKDIR = flags.DEFINE_string("workdir", None, "The run folder; runs/NAME-HASH by default.")
_SEED = flags.DEFINE_integer("seed", None, "The seed of all noise.")
_SET = flags.DEFINE_multi_string("set", [], "KEY.PATH=VALUE overrides a key of the config.")
_DEVICES, _REQUIRE_GPU = device_flags()
_LIST = flags.DEFINE_bool("list_configs", False, "List the shipped configs, and stop.")
_PRINT = flags.DEFINE_bool(
    "print_config", False, "Print the resolved config, its coefficients and its memory, and stop."
)


def _config_from_flags() -> Config:
    """Reads `--config`, overridden by `--set` and then by `--algorithm` and `--seed`."""
    shortcuts = {flag.name: flag.value for flag in (_ALGORITHM, _SEED) if flag.value is not None}
    return read_request(required(_CONFIG), parse_overrides(_SET.value) | shortcuts)


def main(read: Callable[[], Config] = _config_from_flags) -> None:
    """Runs the command. `read` returns the config, and a sweep's worker passes its own."""
    if _LIST.value:
        for name, path in shipped_configs().items():
            print(f"{name:<28}{path.read_text('utf-8').splitlines()[0].lstrip('# ')}")
        return
    devices = Devices(_DEVICES.value)
    display = TerminalDisplay() if devices.is_chief else SilentDisplay()
    with cautions_to(display.warn):
        config = read()
        if _PRINT.value:
            with display.busy("planning"):
                job = match_job(config, None, devices.expected)
            for warning in job.plan.warnings:
                display.warn(warning)
            _print_config(job)
        else:
            _solve_and_summarise(config, devices, display)


def _solve_and_summarise(config: Config, devices: Devices, display: SilentDisplay) -> None:
    """Opens the run's folder, solves whatever is left to do, and prints the closing summary."""
    workdir = Path(_WORKDIR.value or default_workdir(required(_CONFIG), config)).expanduser()
    with contextlib.ExitStack() as stack:
        stop = stack.enter_context(stop_requests())
        with display.busy("planning"):
            opened = open_job(config, workdir, devices.expected, is_chief=devices.is_chief)
            job = stack.enter_context(opened)
        if job.is_finished and job.trains:
            print(f"{workdir} is finished; lower accuracy or raise iterations to extend it")
        elif job.is_finished:
            print(f"{workdir} is finished")
        else:
            _solve(job, devices, display, stop)
        if devices.is_chief and job.folder:
            print(*closing_lines(job.folder.summary()), sep="\n")
            print(
                f"report:      {job.folder.report_file}"
                if job.config.report
                else f"run folder:  {workdir}"
            )
            print(f"to watch it: tensorboard --logdir={shlex.quote(str(workdir))}")


def _print_config(job: Job) -> None:
    """Prints the resolved config, with notes as comments so that the output is itself a config."""
    notes, replicas = job.plan.notes(), job.hardware.replicas
    if memory := job.plan.memory_gb(replicas):
        devices = f" on each of {replicas} devices" if replicas > 1 else ""
        notes.append(f"memory: about {memory:.1f} GB{devices}")
    print(config_text(job.config), *(f"# {note}\n" for note in notes), sep="", end="")


def _solve(job: Job, devices: Devices, display: SilentDisplay, stop: StopRequest) -> None:
    """Sets up the devices, prints the game as it was understood, and solves it."""
    strategy = None
    device_names = "CPU"
    # A job that trains nothing is solved in NumPy, without loading TensorFlow.
    if job.trains or _REQUIRE_GPU.value:
        with lean_imports():
            strategy = devices.join(stop, require_gpu=_REQUIRE_GPU.value)
            # This loads Keras too, while imports are still fast.
            importlib.import_module("mfg_tf.methods.training")
    if job.trains:
        job = job.on(hardware_of(strategy))
        device_names = name_devices(strategy)
    heading = f"{job.description}; on {device_names}, in {job.folder and job.folder.path}"
    display.say(game_text(job.plan.model, heading))
    if job.trains and devices.gpus and not job.hardware.has_gpus and devices.is_chief:
        display.warn(IDLE_GPU_WARNING)
    # The handlers are installed again, since a multi-worker strategy may have replaced SIGTERM's.
    with stop_requests(stop):
        Driver(job, display, stop, devices.is_chief, strategy=strategy).run()


if __name__ == "__main__":
    run_command(main)
