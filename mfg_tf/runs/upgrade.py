"""Reading the run folders of formats 1 to 3 as if they had format 4.

`RunFolder` passes all that it reads through the `upgrade_…` functions here, so the rest of the code
sees only the present format. They work in memory and write nothing.

Each goes by which entries are missing, and not by `format_version`. Continuing an old run stamps
its `run.json` with the present version, but leaves its earlier checkpoints as they were.

    format 1    Every answer is a learnt model.
    format 2    Adds `is_affine`, the backbone and exact answers. An exact answer is saved as a
                model whose output is scaled by 0, so that only its backbone counts.
    format 3    Adds `time_steps`, `start` and `probes` to `run.json`. An exact answer has arrays
                of its own, and may be in continuous time.
    format 4    Adds the tag of the saved answer, the ledger of written files, uneven steps, and
                digests of Python functions.
"""

import contextlib
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError
from mfg_tf.config.schema import Config
from mfg_tf.euler.black_box import Box
from mfg_tf.euler.problem import Problem
from mfg_tf.feedbacks.keys import KIND, Kind, tag
from mfg_tf.storage.files import Recogniser, read_arrays


def upgrade_manifest(
    manifest: dict[str, Any], saved_config: Callable[[], Config]
) -> dict[str, Any]:
    """Completes the entries of `run.json`, and leaves its `format_version` as it is on disk.

    Formats 1 and 2 kept the number of steps only in the config, which `saved_config` reads. What
    format 4 records about Python functions cannot be filled in without calling them. A `method` of
    None stands for the first method in the list that takes the saved config.
    """
    missing: dict[str, Any] = {"method": None, "is_affine": False, "start": None}
    if "time_steps" not in manifest:
        # If the config cannot be read, the run is planned again, or its reader reports why.
        with contextlib.suppress(InputError):
            missing["time_steps"] = saved_config().time_steps
    return manifest | {key: value for key, value in missing.items() if key not in manifest}


def upgrade_answer(arrays: dict[str, Array]) -> dict[str, Array]:
    """Adds the tag to the arrays of a saved answer, by inferring its kind from their names.

    The arrays themselves stay as they are, because a run that started from them has their digest.
    """
    if KIND in arrays:
        return arrays
    kind: Kind
    if "breakpoints" in arrays:
        kind = "continuous"
    elif "gain.values" in arrays:
        kind = "coupled"
    elif "backbone.slope" in arrays and not np.any(arrays.get("intercept.scale", 0)):
        kind = "tabulated"  # There is no model, or else format 2's model with a scale of 0.
    else:
        kind = "learnt"
    return arrays | tag(kind, is_extrapolated="correction.gain" in arrays)


def upgrade_record(record: dict[str, Any]) -> dict[str, Any]:
    """Completes the saved record of one iteration. Figures that were not measured are None."""
    return {"cost_stderr": None, "control_error": None} | record


def upgrade_progress(progress: dict[str, Any]) -> dict[str, Any]:
    """Completes the `progress` of a checkpoint, with its history and any round of training."""
    upgraded = progress | {"history": [upgrade_record(record) for record in progress["history"]]}
    if "course" in progress:
        upgraded["course"] = {"rejections": 0, "shortfalls": [], "errors": []} | progress["course"]
    return upgraded


def signature(problem: Problem) -> list[float]:
    """Computes the values of a game's Python functions that formats 1 and 2 have as `signature`.

    They served as `probes` do now. Each function is called at the last two times, on two paths of
    the mean. A black box adds its costs on those paths, if it returns the same costs twice.
    """
    shape = problem.steps + 1, 2, problem.dim
    pattern = np.sin(np.arange(1, 1 + np.prod(shape))).reshape(shape)
    means = problem.initial.mean + 0.5 * problem.epsilon * np.sqrt(problem.horizon) * pattern
    values = [
        term(problem.times[-2:], means[-2:]).sum(axis=-1) for term in problem.form.python_terms
    ]
    if not problem.form.knows_costs:
        box = Box(problem)
        costs = box.costs(means[0], pattern[1:], means, seed=0)
        if np.array_equal(costs, box.costs(means[0], pattern[1:], means, seed=0)):
            values.append(costs)
    return [float(value) for part in values for value in part.ravel()]


def _has_format_version(file: Path) -> bool:
    return "format_version" in json.loads(file.read_bytes())


def _is_mean_path(file: Path) -> bool:
    """The columns have the user's names, so the file is known by its numbers from t = 0.0 on."""
    return bool(re.fullmatch(rb"(\xef\xbb\xbf)?t,.*\r\n0\.0,[-+.,e\d\r\n]*\r\n", file.read_bytes()))


def _is_report(file: Path) -> bool:
    page = file.read_text("utf-8")
    return " · mfg_tf</title>" in page and page.endswith("</html>\n")


def _is_event_file(file: Path) -> bool:
    """Format 1 let TensorFlow name its event files, as a user's own callback may also do.

    Those are therefore told apart by a tag that every run logs.
    """
    if re.fullmatch(r"events\.out\.tfevents\.\d+\.\d+", file.name):
        return True
    return file.suffix == ".v2" and b"iteration/effective_sample_size" in file.read_bytes()


RECOGNISERS: dict[str, Recogniser] = {
    "run.json": _has_format_version,
    "summary.json": _has_format_version,
    "history.json": lambda file: all("stage" in row for row in json.loads(file.read_bytes())),
    "feedback.npz": lambda file: any(name.startswith("gain") for name in read_arrays(file)),
    "checkpoints/[0-9][0-9][0-9][0-9][0-9][0-9].npz": lambda file: "progress" in read_arrays(file),
    "config.yaml": lambda file: b"#" not in file.read_bytes(),  # Only a user writes comments.
    "report.html": _is_report,
    "mean_path.csv": _is_mean_path,
    "tensorboard/*": _is_event_file,
}
"""Formats 1 to 3 kept no ledger, so a run's files are told from a user's by their contents."""
