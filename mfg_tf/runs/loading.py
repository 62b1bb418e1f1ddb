"""Opening a saved run."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

from mfg_tf.errors import InputError
from mfg_tf.files import DAMAGE, read_arrays
from mfg_tf.planning.configuring import configured_problem
from mfg_tf.planning.survey import Survey
from mfg_tf.records import Iteration
from mfg_tf.runs.folder import RunFolder
from mfg_tf.runs.job import Job

if TYPE_CHECKING:
    from mfg_tf.feedback.equilibrium import Equilibrium


def load_run(workdir: Path, *, trusted: bool, job: Job | None = None) -> "Equilibrium":
    """The run's feedback. A `job` supplies the game when its functions live only in memory."""
    folder = RunFolder(workdir)
    if not (folder.manifest() and folder.feedback_file.exists()):
        raise InputError(f"{workdir} holds no saved run; give the workdir of one")
    config, problem = (
        (job.config, job.problem) if job else configured_problem(folder.config(trusted=trusted))
    )
    summary = folder.summary()

    from mfg_tf.feedback.equilibrium import Equilibrium
    from mfg_tf.feedback.model import Feedback

    model = Feedback(problem, config, Survey.blank(problem))
    try:
        model.restore(read_arrays(folder.feedback_file))
        history = [Iteration(**record) for record in json.loads(folder.history_file.read_bytes())]
    except (*DAMAGE, TypeError) as error:
        raise InputError(
            f"{workdir}: feedback.npz or history.json is damaged ({error}); "
            "delete summary.json and rerun, which rebuilds them from the last checkpoint"
        ) from error
    return Equilibrium(problem, model, config, summary, history)
