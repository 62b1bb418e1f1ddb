"""Starting a sweep's worker process, and sending it runs to solve.

Each run is one line of JSON on the worker's standard input, and the worker answers with the run's
exit status on its standard output. `mfg_tf/worker.py` is the program at the other end.
"""

import contextlib
import json
import os
import re
import subprocess
import sys
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path

from mfg_tf.cluster.points import LOG, Point
from mfg_tf.storage.files import OutputFolder

PYTHON = (sys.executable, "-P")
"""Without `-P`, a file in the working directory would hide any module of the same name."""
_LINE_OF_A_LOG = re.compile(rb"^(error: |warning: |method |still \w+|stopped by signal)", re.M)


def _is_log(file: Path) -> bool:
    """Whether a `train.log` that is not on record is ours, even if its run never began."""
    text = file.read_bytes()
    return not text or file.with_name("run.json").exists() or bool(_LINE_OF_A_LOG.search(text))


def log_folder(run_folder: Path) -> OutputFolder:
    """The `OutputFolder` through which `train.log` is checked and opened in a run's folder."""
    return OutputFolder(run_folder, recognisers={LOG: _is_log})


def package_variables() -> dict[str, str]:
    """The environment variables that a worker needs in order to import this copy of mfg_tf.

    There are none unless `python -m` found the package in the working directory, which a worker
    does not search.
    """
    checkout = Path(__file__).parents[2]
    if Path(sys.path[0]).absolute() != checkout:
        return {}
    entries = (str(checkout), os.environ.get("PYTHONPATH"))
    return {"PYTHONPATH": os.pathsep.join(filter(None, entries))}


class Worker:
    """A handle on a process that solves one run at a time, and that ends when this one does."""

    def __init__(self, variables: dict[str, str] | None = None) -> None:
        self.environment = os.environ | package_variables() | (variables or {})
        self.process: subprocess.Popen[bytes] | None = None
        self.reader = ThreadPoolExecutor(1)  # A thread waits, since Windows cannot poll a pipe.
        self.answer: Future[bytes] | None = None

    def start(self, point: Point, flags: list[str]) -> None:
        """Sends the run, with these `flags` of `train`, to the process. It starts one if needed."""
        with log_folder(point.folder).open_log(LOG) as log:
            if self.process is None or self.process.poll() is not None:
                self.close()
                # In a new session the worker misses the terminal's Ctrl-C. It gets only the signal
                # that this process passes on. A second signal would end it without saving.
                self.process = subprocess.Popen(
                    [*PYTHON, "-m", "mfg_tf.worker"],
                    bufsize=0,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=log,
                    env=self.environment,
                    start_new_session=True,
                )
        assert self.process.stdin is not None and self.process.stdout is not None
        request = {
            "folder": str(point.folder),
            "seed": point.seed,
            "snapshot": asdict(point.snapshot),
            "flags": flags,
        }
        with contextlib.suppress(BrokenPipeError):  # `poll` will report its death.
            self.process.stdin.write(json.dumps(request).encode() + b"\n")
        self.answer = self.reader.submit(self.process.stdout.readline)

    def poll(self) -> int | None:
        """The exit status of the run, or None until it ends. A process that dies is a failure."""
        assert self.process is not None and self.answer is not None
        if not self.answer.done():
            return None
        answer = self.answer.result()
        return int(answer) if answer else self.process.wait() or 1

    def send_signal(self, number: int) -> None:
        if self.process:
            self.process.send_signal(number)

    def close(self) -> None:
        """Waits for the run to end, and then ends the process. A later `start` begins a new one."""
        if self.process:
            # On the reader's thread, this closes the worker's input only after its answer is read.
            self.reader.submit(self.process.communicate).result()
        self.process = self.answer = None
