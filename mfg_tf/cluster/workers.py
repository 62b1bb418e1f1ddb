"""The worker processes that solve a sweep's runs, and the pool of them on this machine.

A `Point` is one run. It is sent as one line of JSON on the worker's standard input, and the worker
answers with the run's exit status on its standard output. `mfg_tf/worker.py` is the program at the
other end. A local sweep has a pool of workers, each with its own GPUs, and a Slurm job has one.
"""

import contextlib
import json
import os
import re
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path

from mfg_tf.base.errors import InputError
from mfg_tf.cluster.gpus import visible_gpus
from mfg_tf.cluster.points import LOG, Point
from mfg_tf.cluster.signals import StopRequest
from mfg_tf.storage.files import OutputFolder

_RUNS_PER_WORKER = 32
"""A process is replaced after this many runs. A larger number saves start-up time and costs memory,
because TensorFlow never frees a compiled program, and each run may need new ones."""

PYTHON = (sys.executable, "-P")
"""The command for Python. Without `-P`, a file in the working directory would hide any module of
the same name."""
_LINE_OF_A_LOG = re.compile(rb"^(error: |warning: |method |still \w+|stopped by signal)", re.M)


def share_gpus(jobs: int, gpus: int) -> list[list[str]]:
    """Lists the GPUs of each of the `jobs` that run at once, so that no two share a GPU.

    Each job gets `gpus` of them, or an equal share of all if `gpus` is 0. If that share is less
    than one, no job gets a GPU. Giving GPUs to only some jobs would not do, since default batch
    sizes depend on the hardware, and all seeds must be trained alike.
    """
    visible = visible_gpus()
    if jobs * gpus > len(visible):
        raise InputError(
            f"--jobs={jobs} with --gpus={gpus} needs {jobs * gpus} GPU(s), and this machine shows "
            f"{len(visible)}; lower them, or list more in CUDA_VISIBLE_DEVICES"
        )
    per_job = gpus or len(visible) // jobs
    if visible and not per_job:
        print(
            f"the runs use the CPU, since --jobs={jobs} is more than the {len(visible)} GPU(s) "
            f"here; for a GPU each, set --jobs={len(visible)}"
        )
    return [visible[job * per_job : (job + 1) * per_job] for job in range(jobs)]


def run_locally(
    points: list[Point],
    flags: list[str],
    shares: list[list[str]],
    stop: StopRequest,
    say: Callable[[str], None],
) -> None:
    """Solves the `points`, with one worker process for each list of GPUs in `shares`.

    `flags` are passed on to `mfg-tf train`, and `say` reports each outcome. After a request to
    `stop`, the runs save their state, and then `Interrupted` is raised.
    """
    slots = [_Slot(gpus) for gpus in shares]
    waiting = list(points)
    try:
        while (waiting or any(slot.point for slot in slots)) and not stop.signal_number:
            for slot in slots:
                slot.free_if_ended(say)
                if waiting and not slot.point:
                    slot.start(waiting.pop(0), flags)
            time.sleep(0.05)
    finally:
        for slot in slots:
            if slot.point:
                slot.worker.send_signal(signal.SIGTERM)
        for slot in slots:
            slot.worker.close()
    stop.raise_if_signalled()


class _Slot:
    """One place in the pool: a worker process, and the run that it is solving, if any.

    The process is reused, which saves importing TensorFlow again. It is replaced after a run that
    failed or imported a user's module, since either may leave state that affects the next run.
    """

    def __init__(self, gpus: list[str]) -> None:
        # A worker with every GPU is not restricted, so it keeps any that only TensorFlow can find.
        has_all = gpus == visible_gpus()
        self.worker = Worker() if has_all else Worker(CUDA_VISIBLE_DEVICES=",".join(gpus))
        self.point: Point | None = None
        self.runs = 0
        """The number of runs that the present process has been given."""

    def start(self, point: Point, flags: list[str]) -> None:
        self.worker.start(point, flags)
        self.point = point
        self.runs += 1

    def free_if_ended(self, say: Callable[[str], None]) -> None:
        """If the slot's run has ended, reports its outcome and frees the slot for another."""
        if self.point is None:
            return
        status = self.worker.poll()
        if status is None:
            return
        if status or self.point.calls_python or self.runs == _RUNS_PER_WORKER:
            self.worker.close()
            self.runs = 0
        outcome = f"exit status {status}; see train.log" if status else "done"
        say(f"{self.point.folder}: {outcome}")
        self.point = None


class Worker:
    """A handle on a child process that solves one run at a time, and ends when its parent does."""

    def __init__(self, **variables: str) -> None:
        """The process will have these environment `variables`, beside those of its parent."""
        self.environment = os.environ | package_variables() | variables
        self.process: subprocess.Popen[bytes] | None = None
        self.reader = ThreadPoolExecutor(1)  # A thread waits, since Windows cannot poll a pipe.
        self.answer: Future[bytes] | None = None

    def start(self, point: Point, flags: list[str]) -> None:
        """Sends the run and these `flags` of `train` to the process, which it starts if need be."""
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


def log_folder(run_folder: Path) -> OutputFolder:
    """The `OutputFolder` through which `train.log` is checked and opened in a run's folder."""
    return OutputFolder(run_folder, recognisers={LOG: _is_log})


def _is_log(file: Path) -> bool:
    """Whether mfg_tf wrote this `train.log`, if the folder's list of written files lacks it.

    The log is ours if it is empty, lies beside a run's `run.json`, or has a line that runs print.
    """
    text = file.read_bytes()
    return not text or file.with_name("run.json").exists() or bool(_LINE_OF_A_LOG.search(text))
