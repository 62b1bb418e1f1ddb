"""Choosing the devices of a run, and the `tf.distribute` strategy that trains on them.

Training is synchronous and data-parallel. Each device holds a replica of the model and takes a
share of the sampled paths. One process uses `MirroredStrategy`. Several processes, which are called
workers, use `MultiWorkerMirroredStrategy`, and the first of them is the chief.
"""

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
from mfg_tf.cluster.rendezvous import bypass_proxy, meet, split_address
from mfg_tf.cluster.signals import StopRequest
from mfg_tf.cluster.slurm_step import SlurmStep
from mfg_tf.learning.planning.parts import Hardware

_PACKAGES = ("mfg_tf", "tensorflow", "keras", "tensorflow-probability", "numpy", "scipy")


class Devices:
    """The devices and workers that a value of `--devices` asks for.

    A run is planned before TensorFlow is loaded, so only `join` and `strategy` import it.
    """

    def __init__(self, choice: str) -> None:
        if not re.fullmatch(r"auto|one|slurm|cpu:[1-9]\d?", choice):
            raise bad_value("--devices", choice, "use auto, one, slurm or cpu:N")
        self.choice = choice
        self.cpus = int(choice.removeprefix("cpu:")) if choice.startswith("cpu") else 0
        """The number of logical CPU devices that were asked for, or 0."""
        self.workers: dict[str, Any] | None = None
        """The cluster and this process's task, as in `TF_CONFIG`, or None if there is none."""
        if choice == "slurm":
            step = SlurmStep.current()
            self.workers = step.tf_config()
            self.gpus = step.gpus_of_this_task()
        else:
            self.gpus = [] if self.cpus else visible_gpus()
            self.workers = _tf_config() if choice == "auto" else None

    @property
    def is_chief(self) -> bool:
        """Whether this process writes the run folder."""
        return self.workers is None or self._rank == 0

    @property
    def _addresses(self) -> list[str]:
        """The `host:port` of every worker that trains, with the chief first."""
        cluster = self.workers["cluster"] if self.workers else {}
        return [*cluster.get("chief", []), *cluster.get("worker", [])]

    @property
    def _rank(self) -> int | None:
        """This process's index in `_addresses`, or None if its type of task does not train."""
        assert self.workers is not None
        task = self.workers["task"]
        chiefs = len(self.workers["cluster"].get("chief", []))
        first = {"chief": 0, "worker": chiefs}.get(task["type"])
        return None if first is None else first + int(task["index"])

    @property
    def expected(self) -> Hardware:
        """The hardware that `strategy` will have, provided that TensorFlow can use the GPUs."""
        replicas_per_worker = 1 if self.choice == "one" else self.cpus or len(self.gpus) or 1
        return Hardware((len(self._addresses) or 1) * replicas_per_worker, bool(self.gpus))

    def join(self, stop: StopRequest, *, require_gpu: bool) -> Any:
        """Waits until every other worker has started, and then returns the `strategy`."""
        if require_gpu and self.cpus:
            raise InputError(f"--require_gpu: --devices={self.choice} leaves no GPU; drop either")
        gpus = self._tensorflow.config.list_physical_devices("GPU")
        if require_gpu and not gpus:
            raise InputError(
                f"--require_gpu: TensorFlow has no GPU to use ({why_no_gpu()}); request one from "
                "the scheduler, and install the gpu extra"
            )
        if len(self._addresses) > 1 and self._rank is not None:
            meet(self._addresses, self._rank, stop)
        return self.strategy()

    @cached_property
    def _tensorflow(self) -> Any:
        """TensorFlow, imported only after the environment variables that it reads are set."""
        if self.workers:
            bypass_proxy(self._addresses)
        if self.choice == "slurm":
            os.environ["TF_CONFIG"] = json.dumps(self.workers)
            if self.gpus:
                os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(self.gpus)
        return load_tensorflow()

    def strategy(self) -> Any:
        """Returns the `tf.distribute` strategy, or None if the default device does all the work."""
        tf = self._tensorflow
        gpus = tf.config.list_physical_devices("GPU")
        if self.cpus:
            tf.config.set_visible_devices([], "GPU")
            logical = [tf.config.LogicalDeviceConfiguration()] * self.cpus
            tf.config.set_logical_device_configuration(
                tf.config.list_physical_devices("CPU")[0], logical
            )
            return tf.distribute.MirroredStrategy([f"CPU:{i}" for i in range(self.cpus)])
        if self.workers:
            # Unlike `MirroredStrategy`, the multi-worker strategy does not ask for NCCL by itself.
            all_reduce = tf.distribute.experimental.CommunicationImplementation
            has_nccl = gpus and sys.platform == "linux"
            options = tf.distribute.experimental.CommunicationOptions(
                implementation=all_reduce.NCCL if has_nccl else all_reduce.RING
            )
            return tf.distribute.MultiWorkerMirroredStrategy(communication_options=options)
        return tf.distribute.MirroredStrategy() if self.choice == "auto" and len(gpus) > 1 else None


def _tf_config() -> dict[str, Any] | None:
    """Parses and checks the variable `TF_CONFIG`, which describes a cluster to TensorFlow."""
    text = os.environ.get("TF_CONFIG")
    if not text:
        return None
    try:
        setting: dict[str, Any] = json.loads(text)
        # This look-up raises an error unless the task is one of the cluster's.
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
    """The hardware that a run really has under `strategy`, which is None for a single device."""
    return Hardware(strategy.num_replicas_in_sync if strategy else 1, bool(_gpu_names(strategy)))


def name_devices(strategy: Any) -> str:
    """Names the devices of a run for the user, as in `CPU` or `8 × NVIDIA L4`.

    Other workers are assumed to have the same devices as this one.
    """
    names = _gpu_names(strategy) or ["CPU"]
    workers = hardware_of(strategy).replicas // len(names)
    counts = {name: count * workers for name, count in Counter(names).items()}
    return " and ".join(
        f"{count} × {name}" if count > 1 else name for name, count in counts.items()
    )


def _gpu_names(strategy: Any) -> list[str]:
    """The model of the GPU under each of this process's replicas. It is empty on a CPU."""
    names = [_device_name(gpu) for gpu in load_tensorflow().config.get_visible_devices("GPU")]
    if strategy is None or not names:
        return names[:1]
    indices = re.findall(r"GPU:(\d+)", " ".join(strategy.extended.worker_devices))
    return [names[int(index) % len(names)] for index in indices]


def _device_name(device: Any) -> str:
    """The device's model, such as `NVIDIA L4`, or its type if TensorFlow knows no model."""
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
    """The versions and devices that a run records in its summary.

    `replicas` is 0 for a run that uses only NumPy, and TensorFlow is then not imported.
    """
    devices = load_tensorflow().config.get_visible_devices() if replicas else None
    return {
        "versions": dict(_versions()),
        "platform": platform.platform(),
        "devices": ["CPU"] if devices is None else [_device_name(device) for device in devices],
        "replicas": replicas or 1,
    }
