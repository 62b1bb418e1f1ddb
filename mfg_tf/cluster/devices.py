"""Choosing the devices and workers of a run."""

import json
import os
import platform
import re
import sys
from collections import Counter
from functools import cache, cached_property
from importlib import metadata
from typing import Any

from mfg_tf.base.backend import load_tensorflow
from mfg_tf.base.errors import InputError, bad_value
from mfg_tf.cluster.gpus import visible_gpus, why_no_gpu
from mfg_tf.cluster.meeting import bypass_proxy, meet, split_address
from mfg_tf.cluster.signals import StopRequest
from mfg_tf.cluster.step import Step
from mfg_tf.learning.planning.parts import Hardware

_PACKAGES = ("mfg_tf", "tensorflow", "keras", "tensorflow-probability", "numpy", "scipy")


class Devices:
    """What a value of `--devices` asks for. Only `join` and `strategy` import TensorFlow."""

    def __init__(self, choice: str) -> None:
        if not re.fullmatch(r"auto|one|slurm|cpu:[1-9]\d?", choice):
            raise bad_value("--devices", choice, "use auto, one, slurm or cpu:N")
        self.choice, self.cpus = choice, int(choice[4:]) if choice.startswith("cpu") else 0
        self.workers: dict[str, Any] | None = None
        """As in `TF_CONFIG`, if there are several."""
        if choice == "slurm":
            step = Step.current()
            self.workers, self.gpus = step.tf_config(), step.own_gpus()
        else:
            self.gpus = [] if self.cpus else visible_gpus()
            self.workers = _tf_config() if choice == "auto" else None

    @property
    def is_chief(self) -> bool:
        """Whether this process writes the run folder."""
        return self.workers is None or self._place == 0

    @property
    def _addresses(self) -> list[str]:
        """Of those who train, with the chief first."""
        cluster = self.workers["cluster"] if self.workers else {}
        return [*cluster.get("chief", []), *cluster.get("worker", [])]

    @property
    def _place(self) -> int | None:
        assert self.workers is not None
        task, chiefs = self.workers["task"], len(self.workers["cluster"].get("chief", []))
        first = {"chief": 0, "worker": chiefs}.get(task["type"])
        return None if first is None else first + int(task["index"])

    @property
    def expected(self) -> Hardware:
        """What `strategy` will have, if TensorFlow can use the GPUs."""
        each = 1 if self.choice == "one" else self.cpus or len(self.gpus) or 1
        return Hardware((len(self._addresses) or 1) * each, bool(self.gpus))

    def join(self, stop: StopRequest, *, require_gpu: bool) -> Any:
        """The `strategy`, once any other workers have come."""
        if require_gpu and self.cpus:
            raise InputError(f"--require_gpu: --devices={self.choice} leaves no GPU; drop either")
        gpus = self._tensorflow.config.list_physical_devices("GPU")
        if require_gpu and not gpus:
            raise InputError(
                f"--require_gpu: TensorFlow has no GPU to use ({why_no_gpu()}); request one from "
                "the scheduler, and install the gpu extra"
            )
        if len(self._addresses) > 1 and self._place is not None:
            meet(self._addresses, self._place, stop)
        return self.strategy()

    @cached_property
    def _tensorflow(self) -> Any:
        """It is imported after the variables that it reads are set."""
        if self.workers:
            bypass_proxy(self._addresses)
        if self.choice == "slurm":
            os.environ["TF_CONFIG"] = json.dumps(self.workers)
            if self.gpus:
                os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(self.gpus)
        return load_tensorflow()

    def strategy(self) -> Any:
        """The `tf.distribute` strategy, or None for the one default device."""
        tf = self._tensorflow
        gpus = tf.config.list_physical_devices("GPU")
        if self.cpus:
            tf.config.set_visible_devices([], "GPU")
            logical = [tf.config.LogicalDeviceConfiguration()] * self.cpus
            tf.config.set_logical_device_configuration(
                tf.config.list_physical_devices("CPU")[0], logical
            )
            return tf.distribute.MirroredStrategy([f"CPU:{i}" for i in range(self.cpus)])
        if self.workers:  # Unlike `MirroredStrategy`, this does not ask for NCCL by itself.
            options = tf.distribute.experimental
            kinds, has_nccl = options.CommunicationImplementation, gpus and sys.platform == "linux"
            chosen = options.CommunicationOptions(
                implementation=kinds.NCCL if has_nccl else kinds.RING
            )
            return tf.distribute.MultiWorkerMirroredStrategy(communication_options=chosen)
        return tf.distribute.MirroredStrategy() if self.choice == "auto" and len(gpus) > 1 else None


def _tf_config() -> dict[str, Any] | None:
    if not (text := os.environ.get("TF_CONFIG")):
        return None
    try:
        setting: dict[str, Any] = json.loads(text)
        setting["cluster"][setting["task"]["type"]][int(setting["task"]["index"])]
        for addresses in setting["cluster"].values():
            for address in addresses:
                split_address(address)
    except (ValueError, KeyError, TypeError, IndexError, AttributeError):
        problem = (
            'needs JSON with a "cluster" of host:port, and a "task" whose type and index are in it'
        )
        raise bad_value("TF_CONFIG", text, problem) from None
    return setting


def hardware_of(strategy: Any) -> Hardware:
    """What a run really has, under a `strategy` or None."""
    return Hardware(strategy.num_replicas_in_sync if strategy else 1, bool(_gpu_names(strategy)))


def name_devices(strategy: Any) -> str:
    """Such as `CPU` or `8 × NVIDIA L4`. Other workers are taken to be like this one."""
    names = _gpu_names(strategy) or ["CPU"]
    times = hardware_of(strategy).replicas // len(names)
    counts = {name: count * times for name, count in Counter(names).items()}
    return " and ".join(f"{count} × " * (count > 1) + name for name, count in counts.items())


def _gpu_names(strategy: Any) -> list[str]:
    """One for each of this process's replicas that is on a GPU."""
    names = [_name(gpu) for gpu in load_tensorflow().config.get_visible_devices("GPU")]
    if strategy is None or not names:
        return names[:1]
    indices = re.findall(r"GPU:(\d+)", " ".join(strategy.extended.worker_devices))
    return [names[int(index) % len(names)] for index in indices]


def _name(device: Any) -> str:
    details = load_tensorflow().config.experimental.get_device_details(device)
    return str(details.get("device_name", device.device_type))


@cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "unknown"
    return versions


def describe_machine(replicas: int) -> dict[str, Any]:
    """The versions and devices that a run records. With no `replicas` it runs in NumPy."""
    devices = load_tensorflow().config.get_visible_devices() if replicas else None
    return {
        "versions": dict(_versions()),
        "platform": platform.platform(),
        "devices": ["CPU"] if devices is None else [_name(device) for device in devices],
        "replicas": replicas or 1,
    }
