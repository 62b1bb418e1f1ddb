"""Choosing the devices and workers of a run."""

import json
import os
import platform
import re
from importlib import metadata
from typing import Any

from mfg_tf.backend import load_tensorflow
from mfg_tf.errors import InputError, bad_value

_PACKAGES = ("mfg_tf", "tensorflow", "keras", "tensorflow-probability", "numpy", "scipy")


def is_chief(devices: str) -> bool:
    """Whether this process writes the run folder. It also checks `devices`, with no TensorFlow."""
    if not re.fullmatch(r"auto|one|slurm|cpu:[1-9]\d?", devices):
        raise bad_value("--devices", devices, "use auto, one, slurm or cpu:N")
    if devices == "slurm":
        if "SLURM_STEP_NUM_TASKS" not in os.environ:
            raise bad_value("--devices", devices, "needs a job step; start it with srun")
        return os.environ["SLURM_PROCID"] == "0"
    if devices != "auto" or not os.environ.get("TF_CONFIG"):
        return True
    try:
        setting = json.loads(os.environ["TF_CONFIG"])
        cluster, kind, index = (
            setting["cluster"],
            setting["task"]["type"],
            int(setting["task"]["index"]),
        )
        cluster[kind][index]
    except (ValueError, KeyError, TypeError, IndexError):
        problem = 'needs JSON with a "cluster", and a "task" whose type and index are in it'
        raise bad_value("TF_CONFIG", os.environ["TF_CONFIG"], problem) from None
    return bool(kind == ("chief" if "chief" in cluster else "worker") and index == 0)


def make_strategy(devices: str, *, require_gpu: bool = False) -> Any:
    """The `tf.distribute` strategy for `devices`, or None for the one default device."""
    tf = load_tensorflow()
    gpus = tf.config.list_physical_devices("GPU")
    if require_gpu and (not gpus or devices.startswith("cpu")):
        raise InputError(
            "--require_gpu: TensorFlow has no GPU to use; request one from the scheduler, "
            "and install the gpu extra"
        )
    if devices.startswith("cpu"):
        count, cpu = int(devices[4:]), tf.config.list_physical_devices("CPU")[0]
        tf.config.set_visible_devices([], "GPU")
        tf.config.set_logical_device_configuration(
            cpu, [tf.config.LogicalDeviceConfiguration()] * count
        )
        return tf.distribute.MirroredStrategy([f"CPU:{i}" for i in range(count)])
    if devices == "slurm":
        resolver = tf.distribute.cluster_resolver.SlurmClusterResolver(
            port_base=20_000 + int(os.environ["SLURM_JOB_ID"]) % 500 * 16,
            # Only the addresses are wanted. Slurm itself gives each task its GPUs, if any.
            gpus_per_node=int(os.environ["SLURM_STEP_NUM_TASKS"]),
            gpus_per_task=1,
            auto_set_gpu=False,
        )
        cluster = resolver.cluster_spec().as_dict()
        task = {"type": resolver.task_type, "index": resolver.task_id}
        os.environ["TF_CONFIG"] = json.dumps({"cluster": cluster, "task": task})
    if devices != "one" and os.environ.get("TF_CONFIG"):
        return tf.distribute.MultiWorkerMirroredStrategy()
    return tf.distribute.MirroredStrategy() if devices == "auto" and len(gpus) > 1 else None


def describe_machine(replicas: int) -> dict[str, Any]:
    """The versions and devices that a run records."""
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "unknown"
    tf = load_tensorflow()
    names = [
        tf.config.experimental.get_device_details(device).get("device_name", device.device_type)
        for device in tf.config.get_visible_devices()
    ]
    return {
        "versions": versions,
        "platform": platform.platform(),
        "devices": names,
        "replicas": replicas,
    }
