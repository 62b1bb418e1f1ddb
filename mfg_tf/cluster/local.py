"""A sweep's runs on this machine, in a few worker processes."""

import contextlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from mfg_tf.cluster.gpus import visible_gpus
from mfg_tf.cluster.points import Point
from mfg_tf.cluster.signals import StopRequest
from mfg_tf.errors import InputError, Interrupted

_RUNS_A_WORKER = 32
"""TensorFlow never frees a compiled program, and each run might have a shape of its own."""


class _Slot:
    """One run at a time. Its worker is replaced whenever a run might have left a trace in it."""

    def __init__(self, gpus: list[str]) -> None:
        self.environment = os.environ | ({"CUDA_VISIBLE_DEVICES": ",".join(gpus)} if gpus else {})
        self.flags, self.runs = ["--require_gpu"] * bool(gpus), 0
        self.point: Point | None = None
        self.worker: subprocess.Popen[bytes] | None = None
        self.reader = ThreadPoolExecutor(1)  # Windows cannot poll a pipe.

    def start(self, point: Point) -> None:
        if self.worker is None or self.worker.poll() is not None:
            self.close()
            # In a session of its own, a run hears a signal once: from whoever started it.
            self.worker = subprocess.Popen(
                [sys.executable, "-m", "mfg_tf.worker"],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=self.environment,
                start_new_session=True,
            )
        point.folder.mkdir(parents=True, exist_ok=True)
        self.point, self.runs = point, self.runs + 1
        assert self.worker.stdin is not None and self.worker.stdout is not None
        request = json.dumps([str(point.log.absolute()), point.flags + self.flags])
        with contextlib.suppress(BrokenPipeError):  # `poll` will report its death.
            self.worker.stdin.write(request.encode() + b"\n")
        self.answer = self.reader.submit(self.worker.stdout.readline)

    def poll(self) -> int | None:
        """The exit status of its run, once that has ended."""
        assert self.worker is not None and self.point is not None
        if not self.answer.done():
            return None
        answer = self.answer.result()
        status = int(answer) if answer else self.worker.wait() or 1
        if status or self.point.calls_python or self.runs == _RUNS_A_WORKER:
            self.close()
        self.point = None
        return status

    def interrupt(self) -> None:
        if self.worker and self.point:
            self.worker.terminate()

    def close(self) -> None:
        if self.worker:
            self.reader.submit(self.worker.communicate).result()  # After any answer is read.
        self.worker, self.runs = None, 0


def share_gpus(jobs: int, gpus: int) -> list[list[str]]:
    """For each of the `jobs` that run at once, so many `gpus` of its own."""
    visible = visible_gpus() if gpus else []
    if jobs * gpus > len(visible):
        raise InputError(
            f"--jobs={jobs} with --gpus={gpus} needs {jobs * gpus} GPU(s), and this machine shows "
            f"{len(visible)}; lower them, or list more in CUDA_VISIBLE_DEVICES"
        )
    return [visible[job * gpus :][:gpus] for job in range(jobs)]


def run_locally(
    points: list[Point], shares: list[list[str]], stop: StopRequest, say: Callable[[str], None]
) -> None:
    """Runs one point at a time for each of the `shares` of the GPUs."""
    slots, waiting = [_Slot(gpus) for gpus in shares], list(points)
    try:
        while (waiting or any(slot.point for slot in slots)) and not stop.signal_number:
            for slot in slots:
                if (point := slot.point) and (status := slot.poll()) is not None:
                    outcome = f"exit status {status}; see train.log" if status else "done"
                    say(f"{point.folder}: {outcome}")
                if waiting and not slot.point:
                    slot.start(waiting.pop(0))
            time.sleep(0.05)
    finally:
        for slot in slots:
            slot.interrupt()
        for slot in slots:
            slot.close()
    if stop.signal_number:
        raise Interrupted(stop.signal_number)
