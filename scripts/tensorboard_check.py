"""Runs the TensorBoard command that `mfg-tf train` has printed, and checks that it serves the run.

usage: mfg-tf train ... | python scripts/tensorboard_check.py

It needs only the standard library, and uses the `tensorboard` on the PATH.
"""

import http.client
import json
import os
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import time

_HOST = "127.0.0.1"
_PATIENCE_SECONDS = 120


def served_scalars(train_output: str) -> list[str]:
    """The scalars that TensorBoard shows. If the cost never appears, this raises."""
    command = shlex.split(train_output.partition("to watch it: ")[2].splitlines()[0])
    with socket.create_server((_HOST, 0)) as probe:
        port = probe.getsockname()[1]
    command += [f"--host={_HOST}", f"--port={port}"]
    with (
        tempfile.TemporaryFile("w+") as log,
        subprocess.Popen(command, stdout=log, stderr=log, start_new_session=True) as server,
    ):
        try:
            deadline = time.monotonic() + _PATIENCE_SECONDS
            while "verdict/cost" not in _scalars(port):
                if server.poll() is not None or time.monotonic() > deadline:
                    log.seek(0)
                    raise RuntimeError(f"{shlex.join(command)} did not serve it:\n{log.read()}")
                time.sleep(0.5)
            return _scalars(port)
        finally:
            if server.poll() is None:
                os.killpg(server.pid, signal.SIGKILL)  # Its data server is in the same group.


def _scalars(port: int) -> list[str]:
    connection = http.client.HTTPConnection(_HOST, port, timeout=10)
    try:
        connection.request("GET", "/data/plugin/scalars/tags")
        runs = json.load(connection.getresponse())
    except (OSError, ValueError):
        return []
    finally:
        connection.close()
    return [tag for tags in runs.values() for tag in tags]


if __name__ == "__main__":
    print(f"TensorBoard serves {len(served_scalars(sys.stdin.read()))} scalars of the run")
