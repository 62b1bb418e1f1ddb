"""A sweep's runs on this machine, in a few worker processes."""

import signal
import time
from collections.abc import Callable

from mfg_tf.base.errors import InputError, Interrupted
from mfg_tf.cluster.gpus import visible_gpus
from mfg_tf.cluster.points import Point
from mfg_tf.cluster.signals import StopRequest
from mfg_tf.cluster.workers import Worker

_RUNS_A_WORKER = 32
"""TensorFlow never frees a compiled program, and each run might have a shape of its own."""


class _Slot:
    """One run at a time. Its process is replaced whenever a run might have left a trace in it."""

    def __init__(self, gpus: list[str]) -> None:
        has_all = gpus == visible_gpus()  # It then keeps any GPU that only TensorFlow can find.
        self.worker = Worker({} if has_all else {"CUDA_VISIBLE_DEVICES": ",".join(gpus)})
        self.point: Point | None = None
        self.runs = 0

    def start(self, point: Point, flags: list[str]) -> None:
        self.worker.start(point, flags)
        self.point, self.runs = point, self.runs + 1

    def poll(self) -> int | None:
        """The exit status of its run, once that has ended."""
        assert self.point is not None
        status = self.worker.poll()
        if status is None:
            return None
        if status or self.point.calls_python or self.runs == _RUNS_A_WORKER:
            self.worker.close()
            self.runs = 0
        self.point = None
        return status


def share_gpus(jobs: int, gpus: int, say: Callable[[str], None] = print) -> list[list[str]]:
    """The GPUs of each of the `jobs` that run at once. No two jobs share a GPU.

    Each gets `gpus` of them, or if that is 0, an equal share of all. Default batch sizes depend on
    the hardware, so with too few GPUs no job gets one: all seeds must be trained alike.
    """
    visible = visible_gpus()
    if jobs * gpus > len(visible):
        raise InputError(
            f"--jobs={jobs} with --gpus={gpus} needs {jobs * gpus} GPU(s), and this machine shows "
            f"{len(visible)}; lower them, or list more in CUDA_VISIBLE_DEVICES"
        )
    each = gpus or len(visible) // jobs
    if visible and not each:
        say(
            f"the runs use the CPU, since --jobs={jobs} is more than the {len(visible)} GPU(s) "
            f"here; for a GPU each, set --jobs={len(visible)}"
        )
    return [visible[job * each : (job + 1) * each] for job in range(jobs)]


def run_locally(
    points: list[Point],
    flags: list[str],
    shares: list[list[str]],
    stop: StopRequest,
    say: Callable[[str], None],
) -> None:
    """Runs one point at a time for each of the `shares` of the GPUs, with `train`'s `flags`."""
    slots, waiting = [_Slot(gpus) for gpus in shares], list(points)
    try:
        while (waiting or any(slot.point for slot in slots)) and not stop.signal_number:
            for slot in slots:
                if (point := slot.point) and (status := slot.poll()) is not None:
                    outcome = f"exit status {status}; see train.log" if status else "done"
                    say(f"{point.folder}: {outcome}")
                if waiting and not slot.point:
                    slot.start(waiting.pop(0), flags)
            time.sleep(0.05)
    finally:
        for slot in slots:
            if slot.point:
                slot.worker.send_signal(signal.SIGTERM)
        for slot in slots:
            slot.worker.close()
    if stop.signal_number:
        raise Interrupted(stop.signal_number)
