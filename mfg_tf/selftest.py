"""Checks this machine on three games with known answers. For example:

mfg-tf selftest --require_gpu
"""

import contextlib
import hashlib
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from mfg_tf.base.backend import lean_imports
from mfg_tf.cli.commands import device_flags, run_command
from mfg_tf.cli.selftest_games import run_trials
from mfg_tf.cluster.devices import Devices, describe_machine, hardware_of, name_devices
from mfg_tf.cluster.signals import StopRequest
from mfg_tf.views.text import IDLE_GPU_WARNING

_DEVICES, _REQUIRE_GPU = device_flags()


@contextlib.contextmanager
def _scratch(devices: Devices) -> Iterator[Path]:
    """Yields a temporary folder, which the chief removes at the end.

    Several workers must share the folder, so theirs is in the current directory and is named after
    their cluster.
    """
    if devices.workers:
        digest = hashlib.sha256(repr(devices.workers["cluster"]).encode()).hexdigest()
        folder = Path(f".mfg_tf-selftest-{digest[:12]}")
    else:
        folder = Path(tempfile.mkdtemp(prefix="mfg_tf-selftest-"))
    with contextlib.ExitStack() as stack:
        if devices.is_chief:
            shutil.rmtree(folder, ignore_errors=True)
            stack.callback(shutil.rmtree, folder, ignore_errors=True)
        yield folder


def main() -> int:
    """Describes the machine and prints each trial's outcome. It returns 1 if any is wrong."""
    devices = Devices(_DEVICES.value)
    say = print if devices.is_chief else lambda _: None
    with lean_imports():
        strategy = devices.join(StopRequest(), require_gpu=_REQUIRE_GPU.value)
    hardware = hardware_of(strategy)
    machine = describe_machine(hardware.replicas)
    say(f"on {name_devices(strategy)}, {machine['platform']}")
    say(", ".join(map(" ".join, machine["versions"].items())))
    if devices.gpus and not hardware.has_gpus:
        say(f"warning: {IDLE_GPU_WARNING}")
    wrong = 0
    with _scratch(devices) as workdir:
        for trial in run_trials(strategy, workdir):
            say(str(trial))
            wrong += not trial.is_right
    say(f"{wrong} answer(s) are WRONG on these devices" if wrong else "every answer is right")
    return 1 if wrong else 0


if __name__ == "__main__":
    run_command(main)
