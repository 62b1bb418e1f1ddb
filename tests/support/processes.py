"""Running Python in other processes, and reading what they print."""

import contextlib
import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

_NATIVE_LINE = re.compile(
    r"[IWE]0000 |[\d-]{10} [\d:.]+: [WE] |WARNING: All log messages|=== Source Location|external/"
)


def own_messages(stderr):
    """The lines that are not TensorFlow's native log, which reports a missing NVIDIA driver."""
    return [line for line in stderr.splitlines() if line and not _NATIVE_LINE.match(line)]


def python(*words, **options):
    return subprocess.run(
        [sys.executable, *map(str, words)], capture_output=True, text=True, **options
    )


def outputs(arguments, workers):
    with processes(arguments, workers) as started:
        texts = [process.communicate(timeout=400)[0] for process in started]
        assert [process.returncode for process in started] == [0] * len(started)
    return texts


@contextlib.contextmanager
def processes(arguments, workers):
    """Starts `arguments` once, or as a cluster of two workers. None outlives the block."""
    environments = [os.environ]
    if workers:
        with (
            socket.create_server(("127.0.0.1", 0)) as a,
            socket.create_server(("127.0.0.1", 0)) as b,
        ):
            cluster = {"worker": [f"127.0.0.1:{folder.getsockname()[1]}" for folder in (a, b)]}
        settings = [{"cluster": cluster, "task": {"type": "worker", "index": i}} for i in (0, 1)]
        environments = [os.environ | {"TF_CONFIG": json.dumps(setting)} for setting in settings]
    with contextlib.ExitStack() as stack:
        started = []
        for environment in environments:
            options = {
                "env": environment,
                "stdout": subprocess.PIPE,
                "cwd": Path(__file__).parents[2],
            }
            started.append(stack.enter_context(subprocess.Popen(arguments, text=True, **options)))
            stack.callback(started[-1].kill)
        yield started
