"""Running a sweep on this machine, in a pool of worker processes that each have their own GPUs."""

import signal
import time
from collections.abc import Callable

from mfg_tf.base.errors import InputError, Interrupted
from mfg_tf.cluster.gpus import visible_gpus
from mfg_tf.cluster.points import Point
from mfg_tf.cluster.signals import StopRequest
from mfg_tf.cluster.workers import Worker

_RUNS_PER_WORKER = 32
"""A process is replaced after this many runs. A larger number saves start-up time and costs memory,
because TensorFlow never frees a compiled program, and each run may need new ones."""


class _Slot:
    """One place in the pool: a worker process, and the run that it is solving, if any.

    The process is reused, which saves importing TensorFlow again. It is replaced after a run that
    failed or imported a user's module, since either may leave state that affects the next run.
    """

    def __init__(self, gpus: list[str]) -> None:
        # A worker with every GPU is not restricted, so it keeps any that only TensorFlow can find.
        has_all = gpus == visible_gpus()
        self.worker = Worker({} if has_all else {"CUDA_VISIBLE_DEVICES": ",".join(gpus)})
        self.point: Point | None = None
        self.runs = 0

    def start(self, point: Point, flags: list[str]) -> None:
        self.worker.start(point, flags)
        self.point = point
        self.runs += 1

    def poll(self) -> int | None:
        """Returns the exit status of the slot's run and frees the slot, or None until it ends."""
        assert self.point is not None
        status = self.worker.poll()
        if status is None:
            return None
        if status or self.point.calls_python or self.runs == _RUNS_PER_WORKER:
            self.worker.close()
            self.runs = 0
        self.point = None
        return status


def share_gpus(jobs: int, gpus: int, say: Callable[[str], None] = print) -> list[list[str]]:
    """Lists the GPUs of each of the `jobs` that run at once, so that no two share a GPU.

    Each job gets `gpus` of them, or an equal share of all if `gpus` is 0. If that share is less
    than one, no job gets a GPU. Default batch sizes depend on the hardware, and all seeds must be
    trained alike.
    """
    visible = visible_gpus()
    if jobs * gpus > len(visible):
        raise InputError(
            f"--jobs={jobs} with --gpus={gpus} needs {jobs * gpus} GPU(s), and this machine shows "
            f"{len(visible)}; lower them, or list more in CUDA_VISIBLE_DEVICES"
        )
    per_job = gpus or len(visible) // jobs
    if visible and not per_job:
        say(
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

    `flags` are passed on to `train`. After a request to `stop`, the runs save their state before
    this raises `Interrupted`.
    """
    slots = [_Slot(gpus) for gpus in shares]
    waiting = list(points)
    try:
        while (waiting or any(slot.point for slot in slots)) and not stop.signal_number:
            for slot in slots:
                point = slot.point
                status = slot.poll() if point else None
                if point and status is not None:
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
