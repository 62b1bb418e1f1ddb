"""A process that solves one run of a sweep after another, on this machine or in a Slurm job.

For each line of JSON on its standard input, it does what `mfg-tf train` does, and answers with the
exit status. The line gives a run's folder, seed and flags, and its *snapshot*, which says where the
sweep has copied the run's config and files. `mfg_tf/cluster/workers.py` sends these lines.

Reusing the process imports TensorFlow only once, and lets runs share their compiled programs.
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
    """Queues each line of `stream`, and then None. It runs on a thread of its own.

    The stream closes when the sweep's process ends, however that happens. If a run is under way by
    then, the sweep was killed, and this process exits at once, as if it had been killed too.
    """
    for line in stream:
        is_busy.set()
        requests.put(line)
    if is_busy.is_set():
        os._exit(1)
    requests.put(None)


def _solve(request: dict[str, Any]) -> int | str:
    """Solves one run as `train` would, with its output in `train.log`, and returns the exit status.

    The imports are slow. They are made here, and not at the top of the file, so that
    `_read_requests` is already watching for a killed sweep while they run.
    """
    from absl import flags

    from mfg_tf import train
    from mfg_tf.cli.commands import run_command
    from mfg_tf.cluster.points import LOG, Snapshot
    from mfg_tf.runs.locking import locked
    from mfg_tf.runs.snapshots import read_snapshot

    folder = Path(request["folder"])
    snapshot = Snapshot(**request["snapshot"])
    with (folder / LOG).open("ab") as log:
        for stream in (sys.stdout, sys.stderr):
            stream.flush()
            os.dup2(log.fileno(), stream.fileno())

    def train_snapshot() -> None:
        # This only waits for the folder to be free. `train` then takes the lock itself.
        with locked(folder, _SECONDS_TO_WAIT):
            pass
        # `train.main` takes a function that reads the config. The stack keeps the snapshot in use.
        with contextlib.ExitStack() as stack:
            train.main(lambda: stack.enter_context(read_snapshot(snapshot, request["seed"])))

    sys.argv[1:] = [f"--workdir={folder}", *request["flags"]]
    flags.FLAGS.unparse_flags()  # This forgets the previous run's flags.
    try:
        run_command(train_snapshot)
    except SystemExit as end:
        return end.code or 0


def _leave_deleted_directory(run_folder: str) -> None:
    """Moves to the run's folder if the working directory has been deleted.

    Reading a config asks for the working directory, and would otherwise fail.
    """
    try:
        os.getcwd()
    except FileNotFoundError:
        os.chdir(run_folder)


def _serve() -> None:
    """Answers requests until the sweep closes the input.

    The pipes to the sweep are moved to private descriptors, so that nothing that a run prints or
    reads can disturb them. Descriptors 0, 1 and 2 are standard input, output and error.
    """
    requests: queue.Queue[str | None] = queue.Queue()
    is_busy = threading.Event()
    with os.fdopen(os.dup(1), "w") as answers:
        arguments = (os.fdopen(os.dup(0)), requests, is_busy)
        threading.Thread(target=_read_requests, args=arguments, daemon=True).start()
        with open(os.devnull) as nothing:
            os.dup2(nothing.fileno(), 0)
        os.dup2(2, 1)  # Standard output now goes to the log, as standard error does.
        while line := requests.get():
            request = json.loads(line)
            _leave_deleted_directory(request["folder"])
            status = _solve(request)
            is_busy.clear()
            print(status, file=answers, flush=True)


if __name__ == "__main__":
    _serve()
