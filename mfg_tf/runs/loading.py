"""Opening a saved run."""

from pathlib import Path
from typing import Any

from mfg_tf.base.cautions import as_saved, caution
from mfg_tf.base.errors import InputError, NumericalFailure
from mfg_tf.base.records import Iteration, Stop
from mfg_tf.quadratic.terms import Policy
from mfg_tf.results.result import Result, restored, restored_problem
from mfg_tf.runs import summary
from mfg_tf.runs.folder import RunFolder
from mfg_tf.runs.job import Job, resumed_job
from mfg_tf.runs.splits import verdict_on_run
from mfg_tf.solutions.solution import Solution

_MEND = "rerun its train command to mend the folder"


def load_run(workdir: Path, *, trusted: bool, job: Job | None = None) -> Result:
    """The run's feedback. A `job` supplies the game when its functions live only in memory.

    What is damaged is made again from the checkpoints, in memory: loading writes nothing.
    """
    folder = RunFolder(workdir)
    job, figures = job or saved_job(folder, trusted), folder.summary()
    solution, history = _saved_solution(folder, job)
    if figures.get("iterations") != len(history) and figures.get("status") != "interrupted":
        caution(f"summary.json in {workdir} is lost: the feedback is judged again; {_MEND}")
        figures = _judged_again(job, solution, history)
    return Result(job.config, solution, figures, history)


def load_policy(workdir: Path) -> Policy:
    folder = RunFolder(workdir)
    return _saved_solution(folder, saved_job(folder, trusted=False))[0].policy


def saved_job(folder: RunFolder, trusted: bool) -> Job:
    """The job that the folder describes. Unless `trusted`, its functions refuse to be called."""
    if not ((manifest := folder.manifest()) and folder.has_model()):
        raise InputError(f"{folder.path} holds no saved run; give the workdir of one")
    with as_saved() as misreadings:
        config, problem = restored_problem(folder.config(trusted=trusted), manifest)
    if misreadings:
        caution(f"{folder.path} may hold another game than was meant: {'. '.join(misreadings)}")
    return resumed_job(config, problem, folder, manifest, config)


def _saved_solution(folder: RunFolder, job: Job) -> tuple[Solution, list[Iteration]]:
    if (results := folder.results()) is None:
        results, files = folder.last_results(), f"feedback.npz or history.json in {folder.path}"
        caution(f"{files} is damaged: a checkpoint is used; {_MEND}")
    if job.solved:
        return job.solved
    try:
        solution = restored(job.config, job.problem, results[0])
    except (KeyError, ValueError) as error:
        raise InputError(
            f"{folder.path}: its weights do not fit config.yaml ({error}); undo any edit to it"
        ) from error
    # A checkpoint of training has no correction, and nor has a run that was cut short.
    return job.in_time(solution), results[1]


def _judged_again(job: Job, solution: Solution, history: list[Iteration]) -> dict[str, Any]:
    config = job.config
    if not history:
        return summary.unjudged("interrupted", history, config, [_MEND])
    try:
        verdict = verdict_on_run(solution, history, config.seed, config.tolerance)
    except (InputError, NumericalFailure) as error:  # It may need a function that is not trusted.
        return summary.unjudged("interrupted", history, config, [f"it cannot be judged: {error}"])
    stop = Stop("the reason was lost with summary.json")
    return summary.judged(verdict, history, job, stop, solution)
