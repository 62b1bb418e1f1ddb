"""Starting a sweep's worker process, and handing it runs. `mfg_tf/worker.py` is the other end."""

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
    """Recognises the log of a release that kept no ledger, also if its run never began."""
    text = file.read_bytes()
    return not text or file.with_name("run.json").exists() or bool(_LINE_OF_A_LOG.search(text))


def log_folder(run_folder: Path) -> OutputFolder:
    """A run's folder, as the place of its `train.log`."""
    return OutputFolder(run_folder, recognisers={LOG: _is_log})


def package_variables() -> dict[str, str]:
    """What a worker needs in order to import this mfg_tf, if `python -m` found it in a checkout."""
    checkout = Path(__file__).parents[2]
    if Path(sys.path[0]).absolute() != checkout:
        return {}
    entries = (str(checkout), os.environ.get("PYTHONPATH"))
    return {"PYTHONPATH": os.pathsep.join(filter(None, entries))}


class Worker:
    """Solves one run at a time, in a process that ends when this process does."""

    def __init__(self, variables: dict[str, str] | None = None) -> None:
        self.environment = os.environ | package_variables() | (variables or {})
        self.process: subprocess.Popen[bytes] | None = None
        self.reader = ThreadPoolExecutor(1)  # Windows cannot poll a pipe.
        self.answer: Future[bytes] | None = None

    def start(self, point: Point, flags: list[str]) -> None:
        """Begins the run, with these further `flags` of `train`."""
        with log_folder(point.folder).open_log(LOG) as log:
            if self.process is None or self.process.poll() is not None:
                self.close()
                # In a session of its own, a run hears a signal once: from whoever started it.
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
        """The exit status of the run, once it has ended."""
        assert self.process is not None and self.answer is not None
        if not self.answer.done():
            return None
        answer = self.answer.result()
        return int(answer) if answer else self.process.wait() or 1

    def send_signal(self, number: int) -> None:
        if self.process:
            self.process.send_signal(number)

    def close(self) -> None:
        """Waits for the run to end, and then ends the process. `start` would begin another."""
        if self.process:
            self.reader.submit(self.process.communicate).result()  # After any answer is read.
        self.process = self.answer = None
