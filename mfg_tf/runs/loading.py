"""Opening a saved run. Whatever is damaged is rebuilt in memory, and nothing is written.

The folder's `run.json`, which is called its *manifest*, names the method that solved the game and
what that method chose, such as its time steps. From it and the saved config comes a `Job`, which
holds the game and the method's *plan*, and the method then rebuilds the solution from its arrays.

If the arrays or the history are damaged, they are taken from the newest whole checkpoint. If the
summary is lost, the solution is *judged* again: its cost and its errors are measured afresh.
"""

from pathlib import Path
from typing import Any

from mfg_tf.base.cautions import as_saved, caution
from mfg_tf.base.errors import InputError, NumericalFailure
from mfg_tf.base.records import Iteration, Stop
from mfg_tf.methods.protocol import Judging
from mfg_tf.model.reading import read_model
from mfg_tf.results.solution import Result, Solution
from mfg_tf.runs import summary
from mfg_tf.runs.folder import RunFolder
from mfg_tf.runs.job import Job, restored_plan, resumed_job

_REPAIR_ADVICE = "rerun its train command to mend the folder"


def load_run(workdir: Path, *, trusted: bool, job: Job | None = None) -> Result:
    """Returns the result that a run folder holds.

    The Python functions that its config names can be called only if it is `trusted`. A caller that
    has already made the folder's `job` passes it in, which is the only way to supply functions that
    exist only in memory.
    """
    folder = RunFolder(workdir)
    job = job or saved_job(folder, trusted)
    entries = folder.summary()
    solution, history = _saved_solution(folder, job)
    # The summary may be missing, or may describe a later iteration than the one that was restored.
    if entries.get("iterations") != len(history) and entries.get("status") != "interrupted":
        caution(
            f"summary.json in {workdir} is lost: the feedback is judged again; {_REPAIR_ADVICE}"
        )
        entries = _rebuilt_summary(job, solution, history)
    return Result(job.config, solution, entries, history, job.facts)


def load_solution(workdir: Path) -> Solution:
    """Returns only the solution of a saved run, and runs none of its Python code."""
    folder = RunFolder(workdir)
    return _saved_solution(folder, saved_job(folder, trusted=False))[0]


def saved_job(folder: RunFolder, trusted: bool) -> Job:
    """Returns the job that a folder describes. Unless `trusted`, its functions cannot be called.

    An earlier release may have accepted input that is now refused as a likely mistake. Within
    `as_saved`, such input is read as that release read it, and the refusals become a warning.
    """
    manifest = folder.manifest()
    if not manifest or not folder.has_answer():
        raise InputError(f"{folder.path} holds no saved run; give the workdir of one")
    with as_saved() as misreadings:
        config = folder.config(trusted=trusted)
        plan = restored_plan(read_model(config.game), config, manifest)
    if misreadings:
        caution(f"{folder.path} may hold another game than was meant: {'. '.join(misreadings)}")
    return resumed_job(plan, folder, manifest)


def _saved_solution(folder: RunFolder, job: Job) -> tuple[Solution, list[Iteration]]:
    """Returns the folder's solution and history, from a checkpoint if the results are damaged."""
    results = folder.results()
    if results is None:
        results = folder.checkpointed_results()
        caution(
            f"feedback.npz or history.json in {folder.path} is damaged: a checkpoint is used; "
            f"{_REPAIR_ADVICE}"
        )
    if job.solved:  # Making the job has already loaded this same answer.
        return job.solved
    arrays, history = results
    try:
        return job.plan.method.load(job.plan, arrays), history
    except (KeyError, ValueError) as error:
        raise InputError(
            f"{folder.path}: its weights do not fit config.yaml ({error}); undo any edit to it"
        ) from error


def _rebuilt_summary(job: Job, solution: Solution, history: list[Iteration]) -> dict[str, Any]:
    """Judges a loaded solution again. If that cannot be done, the run counts as interrupted."""
    config = job.config
    if not history:
        return summary.unjudged("interrupted", history, config, [_REPAIR_ADVICE])
    try:
        judging = Judging(config.seed, config.tolerance, history=history)
        verdict = job.plan.method.judge(solution, judging)
    except (InputError, NumericalFailure) as error:  # It may need a function that is not trusted.
        return summary.unjudged("interrupted", history, config, [f"it cannot be judged: {error}"])
    stop = Stop("the reason was lost with summary.json")
    return summary.judged(job.plan, solution, verdict, history, stop)
