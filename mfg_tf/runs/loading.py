"""Opening a saved run."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from mfg_tf.backend import load_tensorflow
from mfg_tf.cautions import caution, cautions_to
from mfg_tf.equilibrium import Equilibrium
from mfg_tf.errors import InputError
from mfg_tf.evaluation.verdict import judge
from mfg_tf.game.walks import Policy
from mfg_tf.learning.planning.configuring import configured_problem
from mfg_tf.learning.planning.parts import ONE_CPU, choose_parts
from mfg_tf.records import Iteration
from mfg_tf.runs import summary
from mfg_tf.runs.folder import RunFolder
from mfg_tf.runs.job import Job

if TYPE_CHECKING:
    from mfg_tf.learning.models.model import Feedback

_MEND = "rerun its train command to mend the folder"


def load_run(workdir: Path, *, trusted: bool, job: Job | None = None) -> Equilibrium:
    """The run's feedback. A `job` supplies the game when its functions live only in memory.

    What is damaged is made again from the checkpoints, in memory: loading writes nothing.
    """
    folder = RunFolder(workdir)
    job, figures = job or _saved_job(folder, trusted), folder.summary()
    model, history = _saved_model(folder, job)
    if figures.get("iterations") != len(history) and figures.get("status") != "interrupted":
        caution(f"summary.json in {workdir} is lost: the feedback is judged again; {_MEND}")
        figures = _judged_again(job, model, history)
    return Equilibrium(job.problem, model, job.config, figures, history)


def load_policy(workdir: Path) -> Policy:
    folder = RunFolder(workdir)
    return _saved_model(folder, _saved_job(folder, trusted=False))[0].policy()


def _saved_job(folder: RunFolder, trusted: bool) -> Job:
    if not ((manifest := folder.manifest()) and folder.has_model()):
        raise InputError(f"{folder.path} holds no saved run; give the workdir of one")
    with cautions_to():
        config, problem = configured_problem(folder.config(trusted=trusted))
    parts = choose_parts(config, problem, manifest.get("is_affine", False))
    return Job(config, problem, parts, None, folder, manifest, config, ONE_CPU)


def _saved_model(folder: RunFolder, job: Job) -> tuple["Feedback", list[Iteration]]:
    load_tensorflow()
    from mfg_tf.learning.models.model import Feedback
    from mfg_tf.runs.checkpoints import last_results

    if (results := folder.results()) is None:
        results, files = last_results(folder), f"feedback.npz or history.json in {folder.path}"
        caution(f"{files} is damaged: a checkpoint is used; {_MEND}")
    try:
        return Feedback.restored(job.problem, job.config, results[0]), results[1]
    except (KeyError, ValueError) as error:
        raise InputError(
            f"{folder.path}: its weights do not fit config.yaml ({error}); undo any edit to it"
        ) from error


def _judged_again(job: Job, model: "Feedback", history: list[Iteration]) -> dict[str, Any]:
    config, curvature = job.config, model.gain.curvature.numpy()
    if not history:
        return summary.unjudged("interrupted", history, config, [_MEND])
    try:
        verdict = judge(
            job.problem,
            model.policy(),
            config.seed,
            tolerance=config.tolerance,
            curvature=curvature,
        )
    except InputError as error:  # It may need a function that is not trusted.
        return summary.unjudged("interrupted", history, config, [f"it cannot be judged: {error}"])
    return summary.judged(verdict, history, job, "the reason was lost with summary.json")
