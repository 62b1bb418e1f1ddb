"""Reading the run folders of formats 1 to 3 as if they had format 4.

`RunFolder` and the check of a run's identity pass all that they read through the `upgrade_…`
functions here, so the rest of the code sees only the present format. They work in memory and write
nothing. The *manifest* is a folder's `run.json`, and a *backbone* is the affine feedback of the
linearised game, to which a learnt model adds. *Probes* are checksums of a Python function's values
at fixed points.

Each function goes by which entries are missing, and not by `format_version`. That is because
continuing an old run stamps its `run.json` with the present version, but leaves its earlier
checkpoints as they were. An *answer* is the saved feedback α = −(η x + h(m)), whose matrix η is the
*gain*, and whose *intercept* h is a function of the population's mean m.

    format 1    Every answer is a learnt model. A Python function is known by a `signature`.
    format 2    Adds `is_affine`, the backbone and exact answers. An exact answer is saved as a
                model whose output is scaled by 0, so that only its backbone counts.
    format 3    Adds `time_steps`, `start` and `probes` to `run.json`. An exact answer has arrays
                of its own, and may be in continuous time.
    format 4    Adds the `method`, the tag that gives the kind of the saved answer, the ledger of
                written files, uneven steps, and digests of Python functions.
"""

import contextlib
import json
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError
from mfg_tf.config.choices import request_digest
from mfg_tf.config.functions import functions_of
from mfg_tf.config.reading import Source, read_config
from mfg_tf.config.schema import Adam, Choices, Config, ModelSection, validated
from mfg_tf.config.sections import Section
from mfg_tf.config.writing import fingerprint
from mfg_tf.euler.time_grid import TimeGrid
from mfg_tf.feedbacks.keys import KIND, Kind, tag
from mfg_tf.language.formulas import COMMON_NOISE
from mfg_tf.model.game import Model
from mfg_tf.runs.fingerprints import (
    fixed_pattern,
    probe_times,
    probes,
    probes_agree,
    repeatable_costs,
    source_digest,
)
from mfg_tf.storage.files import Recogniser, read_arrays


def read_request(source: Source, overrides: Mapping[str, Any] | None = None) -> Config:
    """Reads the config that a user asks to solve, which may be the one saved in an old folder."""
    return read_config(source, overrides, upgrade=_upgrade_config)


def _upgrade_config(path: Path, data: dict[str, Any]) -> dict[str, Any]:
    """Adds `chosen` to the `data` of a config that an early release saved at `path`.

    That key lists the settings that the run chose by itself, which are dropped if the game is
    edited. Those settings are the automatic keys that the config has, and that the user's request
    in `run.json` lacks. Any other config is returned as it is.
    """
    if path.name != "config.yaml" or "chosen" in data:
        return data
    try:
        asked = dict(json.loads(path.with_name("run.json").read_bytes())["request"])
        saved = fingerprint(validated(dict(data)))
    except (OSError, ValueError, KeyError, TypeError):
        return data
    values = {key: saved[key] for key in saved.keys() - asked.keys() if _is_automatic(key)}
    if "algorithm" in values:  # Format 1 knew one method, and named it by an algorithm.
        asked["method"] = "best_response"
    return data | {"chosen": Choices(digest=request_digest(asked), values=values)}


def _is_automatic(key: str) -> bool:
    """Whether a run chooses a value for this dotted key if the user gives none."""
    section, _, name = key.rpartition(".")
    sections: dict[str, type[Section]] = {"": Config, "model": ModelSection, "adam": Adam}
    return name in sections.get(section, Section).automatic_keys()


def upgrade_manifest(
    manifest: dict[str, Any], saved_config: Callable[[], Config]
) -> dict[str, Any]:
    """Completes the entries of `run.json`, and leaves its `format_version` as it is on disk.

    Formats 1 and 2 kept the number of steps only in the config, which `saved_config` reads. A
    `method` of None stands for the first method in the list that takes the saved config.
    """
    missing: dict[str, Any] = {"method": None, "is_affine": False, "start": None}
    if "time_steps" not in manifest:
        # If the config cannot be read, the run is planned again, or its reader reports why.
        with contextlib.suppress(InputError):
            missing["time_steps"] = saved_config().time_steps
    return manifest | {key: value for key, value in missing.items() if key not in manifest}


def upgrade_function_entries(
    manifest: dict[str, Any], config: Config, model: Model, folder: Path
) -> dict[str, Any]:
    """Completes what the `manifest` records of Python functions. It may call those of `model`.

    Formats 1 to 3 have no digests of functions, but their `folder` has a copy of each module that
    the config names, whose digest is taken now. A *description* is a tree of digests of all that a
    function can reach. If a function's only local module has such a copy, its description is None,
    which is never reported as changed. Any other function is left without a description.
    """
    if "probe_times" in manifest:
        return manifest
    sources = {}
    descriptions: dict[str, None] = {}
    for key, function in functions_of(config).items():
        if function.folder and function.local_file:
            name = function.local_file.relative_to(function.folder).as_posix()
            copy = folder / name
            if copy.is_file() and not copy.samefile(function.local_file):
                sources[name] = source_digest(copy.read_bytes())
                if function.sources().keys() == {name}:
                    descriptions[key] = None
    entries: dict[str, Any] = {"python": None, "functions": descriptions, "sources": sources}
    if not functions_of(config):
        return entries | {"probe_times": [], "probes": []}
    times = TimeGrid.of(model.horizon.end, manifest.get("time_steps", config.time_steps)).times
    values = manifest.get("probes")
    # The present probes stand in for a signature that still holds. Otherwise they are left as None,
    # with which no probes agree.
    if values is None and probes_agree(_signature(model, times), manifest.get("signature")):
        values = probes(model, probe_times(times), config.time_steps)
    return entries | {"probe_times": probe_times(times), "probes": values}


def _signature(model: Model, times: Array) -> list[float]:
    """Computes the only values of Python functions that formats 1 and 2 saved.

    Each function is called at the last two `times`, on two paths of the population's mean whose
    size is set by that of the common noise, ε. A black box adds its costs on those paths.
    """
    epsilon = np.abs(model.common_noise.matrix({COMMON_NOISE: model.dim}, times[:1])).max()
    pattern = fixed_pattern(len(times), 2, model.dim)
    means = model.initial.mean + 0.5 * epsilon * np.sqrt(model.horizon.end) * pattern
    values = []
    for term in model.python_terms:
        values += list(term(times[-2:], means[-2:]).sum(axis=-1).ravel())
    if model.box and not model.knows_costs:  # Only the user's simulator can give the costs.
        values += repeatable_costs(model.box, pattern[1:], means)
    return values


def upgrade_answer(arrays: dict[str, Array]) -> dict[str, Array]:
    """Adds the tag to the arrays of a saved answer, by inferring its kind from their names.

    The arrays themselves stay as they are, because a run that started from them has their digest.
    Every answer of formats 1 to 3 has a gain, so arrays with none are returned as they are.

    A `continuous` answer solves Riccati equations in continuous time, and a `coupled` one solves
    them on time steps. A `tabulated` one is a backbone alone, and a `learnt` one has a model. Any
    of them has `correction.gain` if Richardson extrapolation was applied to it.
    """
    if KIND in arrays or not _has_gain(arrays):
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


def _has_gain(arrays: dict[str, Array]) -> bool:
    return any(name.partition(".")[0] == "gain" for name in arrays)


def upgrade_record(record: dict[str, Any]) -> dict[str, Any]:
    """Completes the saved record of one iteration. Figures that were not measured are None."""
    return {"cost_stderr": None, "control_error": None} | record


def upgrade_progress(progress: dict[str, Any]) -> dict[str, Any]:
    """Completes the `progress` of a checkpoint, with its history and any round of training.

    `course` is the key on disk for the state of the training schedule. It has one of its `changes`
    and one of its `errors` for each round, and an error that was not measured counts as 0.
    """
    upgraded = progress | {"history": [upgrade_record(record) for record in progress["history"]]}
    if "course" in progress:
        course = {"rejections": 0, "shortfalls": [], "errors": []} | progress["course"]
        unmeasured = [0.0] * (len(course["changes"]) - len(course["errors"]))
        upgraded["course"] = course | {"errors": course["errors"] + unmeasured}
    return upgraded


def _has_format_version(file: Path) -> bool:
    return "format_version" in json.loads(file.read_bytes())


def _is_mean_path(file: Path) -> bool:
    """Whether the file is a table of numbers whose first column is `t`, and starts at 0.0.

    The other headers cannot be checked, since they are the user's own names.
    """
    return bool(re.fullmatch(rb"(\xef\xbb\xbf)?t,.*\r\n0\.0,[-+.,e\d\r\n]*\r\n", file.read_bytes()))


def _is_report(file: Path) -> bool:
    page = file.read_text("utf-8")
    return " · mfg_tf</title>" in page and page.endswith("</html>\n")


def _is_event_file(file: Path) -> bool:
    """Whether mfg_tf wrote this TensorBoard event file.

    Later formats give the file a name of their own. Format 1 let TensorFlow name it, as a user's
    callback may also do, so such a file is recognised by a figure that every run logs.
    """
    if re.fullmatch(r"events\.out\.tfevents\.\d+\.\d+", file.name):
        return True
    return file.suffix == ".v2" and b"iteration/effective_sample_size" in file.read_bytes()


RECOGNISERS: dict[str, Recogniser] = {
    "run.json": _has_format_version,
    "summary.json": _has_format_version,
    "history.json": lambda file: all("stage" in row for row in json.loads(file.read_bytes())),
    "feedback.npz": lambda file: _has_gain(read_arrays(file)),
    "checkpoints/[0-9][0-9][0-9][0-9][0-9][0-9].npz": lambda file: "progress" in read_arrays(file),
    "config.yaml": lambda file: b"#" not in file.read_bytes(),  # Only a user writes comments.
    "report.html": _is_report,
    "mean_path.csv": _is_mean_path,
    "tensorboard/*": _is_event_file,
}
"""Tests that tell a run's files from a user's by their contents, for each name or pattern. They are
needed because formats 1 to 3 kept no ledger, which is the list of the files that a run wrote."""
