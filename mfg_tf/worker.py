"""A process that solves one run of a sweep after another, on this machine or in a Slurm job.

For each line of JSON that describes a run, it does what `train` does and answers with the exit
status. TensorFlow is then imported once, and runs of one shape share their compiled programs.
`mfg_tf/cluster/workers.py` is the other end.
"""

import contextlib
import json
import os
import queue
import sys
import threading
from pathlib import Path
from typing import Any, TextIO

_SECONDS_TO_WAIT = 30
"""How long a run waits for its folder, which the worker of a killed sweep may still hold."""


def _read_requests(
    stream: TextIO, requests: "queue.Queue[str | None]", is_busy: threading.Event
) -> None:
    """Passes on each request, and then None. The input ends when the sweep does, by any means.

    If a run is under way by then, the sweep was killed, and the run ends as if killed too.
    """
    for line in stream:
        is_busy.set()
        requests.put(line)
    if is_busy.is_set():
        os._exit(1)
    requests.put(None)


def _solve(request: dict[str, Any]) -> int | str:
    """Returns the exit status. The imports are here so that a killed sweep is noticed at once."""
    from absl import flags

    from mfg_tf import train
    from mfg_tf.cli.commands import run_command
    from mfg_tf.cluster.points import LOG, Snapshot
    from mfg_tf.runs.locking import locked
    from mfg_tf.runs.snapshots import read_snapshot

    folder, snapshot = Path(request["folder"]), Snapshot(**request["snapshot"])
    with (folder / LOG).open("ab") as log:
        for stream in (sys.stdout, sys.stderr):
            stream.flush()
            os.dup2(log.fileno(), stream.fileno())

    def train_snapshot() -> None:
        with locked(folder, _SECONDS_TO_WAIT):
            pass
        with contextlib.ExitStack() as stack:
            train.main(lambda: stack.enter_context(read_snapshot(snapshot, request["seed"])))

    sys.argv[1:] = [f"--workdir={folder}", *request["flags"]]
    flags.FLAGS.unparse_flags()
    try:
        run_command(train_snapshot)
    except SystemExit as end:
        return end.code or 0


def _leave_deleted_directory(run_folder: str) -> None:
    """Reading any config asks for the working directory, which a user may have deleted."""
    try:
        os.getcwd()
    except FileNotFoundError:
        os.chdir(run_folder)


def _serve() -> None:
    requests: queue.Queue[str | None] = queue.Queue()
    is_busy = threading.Event()
    with os.fdopen(os.dup(1), "w") as answers:
        arguments = (os.fdopen(os.dup(0)), requests, is_busy)
        threading.Thread(target=_read_requests, args=arguments, daemon=True).start()
        with open(os.devnull) as nothing:
            os.dup2(nothing.fileno(), 0)
        os.dup2(2, 1)  # Whatever an import prints is no answer.
        while line := requests.get():
            request = json.loads(line)
            _leave_deleted_directory(request["folder"])
            status = _solve(request)
            is_busy.clear()
            print(status, file=answers, flush=True)


if __name__ == "__main__":
    _serve()
