"""Listing the machine's GPUs without importing TensorFlow, and explaining why it finds none."""

import os
import re
import subprocess
import sys
from itertools import takewhile

_SECONDS_TO_ANSWER = 120
"""This allows for a slow import of TensorFlow, and still ends the wait for a hung driver."""
_SEARCH_FOR_GPUS = """
import tensorflow as tf
tf.config.list_physical_devices("GPU")
if not tf.test.is_built_with_cuda():
    print("this build of TensorFlow has no CUDA")
"""


def visible_gpus() -> list[str]:
    """The GPUs that CUDA would show this process, named as in `CUDA_VISIBLE_DEVICES`."""
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    if listed is not None:
        # CUDA ignores the first entry that is neither an index nor a UUID, and all that follow it.
        names = (name.strip() for name in listed.split(","))
        return list(takewhile(re.compile(r"\d+|(GPU|MIG)-\S+").fullmatch, names))
    count = len(re.findall(r"^GPU \d+:", _output(["nvidia-smi", "-L"]), re.MULTILINE))
    return [str(index) for index in range(count)]


def why_no_gpu() -> str:
    """Returns TensorFlow's own explanation of why it has no GPU.

    TensorFlow logs this only once in a process, at a level that is usually hidden. So the search
    for a GPU is repeated in a new process with all logging on, and the lines about CUDA or GPUs are
    kept.
    """
    log = _output([sys.executable, "-P", "-c", _SEARCH_FOR_GPUS], TF_CPP_MIN_LOG_LEVEL="0")
    # Each line loses its prefix, which has the severity, the time and the source file.
    lines = [re.sub(r"^[IWEF]\d{4} .*?\] ", "", line).strip() for line in log.splitlines()]
    reasons = [line for line in lines if re.search(r"(?i)\b(cuda|gpu)\b.* |has no CUDA$", line)]
    if "CUDA_VISIBLE_DEVICES" in os.environ and not visible_gpus():
        reasons.insert(0, f"CUDA_VISIBLE_DEVICES is {os.environ['CUDA_VISIBLE_DEVICES']!r}")
    return "; ".join(dict.fromkeys(reasons)) or "it gives no reason"


def _output(command: list[str], **variables: str) -> str:
    """Runs `command` with further environment `variables`, and returns all that it printed.

    The result is empty if the command is missing or does not end in time.
    """
    try:
        return subprocess.run(
            command,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=os.environ | variables,
            errors="replace",
            timeout=_SECONDS_TO_ANSWER,
            check=False,
        ).stdout
    except (OSError, subprocess.TimeoutExpired):
        return ""
