"""The machine's GPUs, as they can be known before TensorFlow is imported."""

import os
import re
import subprocess
import sys
from itertools import takewhile

_SECONDS_TO_ANSWER = 120
_PROBE = """
import tensorflow as tf
tf.config.list_physical_devices("GPU")
print("this build of TensorFlow has no CUDA" * (not tf.test.is_built_with_cuda()))
"""


def visible_gpus() -> list[str]:
    """The GPUs that CUDA would show this process, named as in `CUDA_VISIBLE_DEVICES`."""
    if (listed := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        names = (name.strip() for name in listed.split(","))  # CUDA stops at the first bad one.
        return list(takewhile(re.compile(r"\d+|(GPU|MIG)-\S+").fullmatch, names))
    count = len(re.findall(r"^GPU \d+:", _output(["nvidia-smi", "-L"]), re.MULTILINE))
    return [str(index) for index in range(count)]


def why_no_gpu() -> str:
    """What TensorFlow says as it looks for one. It says so once a process, so another is asked."""
    said = _output([sys.executable, "-P", "-c", _PROBE], TF_CPP_MIN_LOG_LEVEL="0")
    lines = [re.sub(r"^[IWEF]\d{4} .*?\] ", "", line).strip() for line in said.splitlines()]
    reasons = [line for line in lines if re.search(r"\b(cuda|gpu)\b.* ", line, re.IGNORECASE)]
    reasons += [line for line in lines if line.endswith("has no CUDA")]
    if "CUDA_VISIBLE_DEVICES" in os.environ and not visible_gpus():
        reasons.insert(0, f"CUDA_VISIBLE_DEVICES is {os.environ['CUDA_VISIBLE_DEVICES']!r}")
    return "; ".join(dict.fromkeys(reasons)) or "it gives no reason"


def _output(command: list[str], **variables: str) -> str:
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
