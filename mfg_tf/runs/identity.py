"""Whether a run folder holds the run that is asked for."""

from typing import Any

import numpy as np

from mfg_tf.config.choices import method_of
from mfg_tf.config.schema import Config
from mfg_tf.config.sections import flatten, given
from mfg_tf.config.writing import fingerprint
from mfg_tf.errors import InputError
from mfg_tf.game.box import Box
from mfg_tf.game.problem import Problem
from mfg_tf.learning.planning.configuring import with_method
from mfg_tf.runs.folder import RunFolder


def check_same_run(
    request: Config, problem: Problem, folder: RunFolder, manifest: dict[str, Any]
) -> None:
    """Accepts the config that began the run, its resolved config, or anything between the two."""
    asked, first = fingerprint(request), manifest["request"]
    resolved = first
    if folder.config_file.exists():
        saved = with_method(folder.config(), problem)
        if method_of(request) == "best_response" != saved.method:
            raise InputError(
                f"{folder.path} holds a different run: its method is {saved.method}, and these "
                "settings ask for best_response; choose another workdir"
            )
        defaults = {
            key: value
            for key, value in flatten(saved.model_dump()).items()
            if key not in flatten(given(saved)) and key != "time_steps"
        }
        resolved = defaults | fingerprint(saved)
    check_same_keys(folder, asked, first, resolved)
    values = signature(problem)
    is_same = len(values) == len(manifest["signature"])
    if not (is_same and np.allclose(values, manifest["signature"], rtol=1e-6, atol=1e-12)):
        raise InputError(
            f"{folder.path} holds a different game: a Python function of this one now gives "
            "other values; choose another workdir"
        )


def check_same_keys(
    folder: RunFolder,
    asked: dict[str, Any],
    first: dict[str, Any],
    resolved: dict[str, Any] | None = None,
    prefix: str = "",
) -> None:
    resolved = resolved or first
    keys = (key for key in asked.keys() | first.keys() if key.startswith(prefix))
    for key in sorted(keys, key=lambda key: not key.startswith("game")):
        if key not in asked or asked[key] not in (first.get(key), resolved.get(key)):
            what = "game" if key.startswith(("game", "time_steps")) else "run"
            there, here = (str(one.get(key, "unset"))[:60] for one in (resolved | first, asked))
            raise InputError(
                f"{folder.path} holds a different {what}: {key} is {there} there and {here} here; "
                "choose another workdir"
            )


def signature(problem: Problem, box: Box | None = None) -> list[float]:
    """A few values of the game's Python functions, which their names alone do not pin down."""
    wobble = np.sin(np.arange(1, 1 + (problem.steps + 1) * 2 * problem.dim)).reshape(
        -1, 2, problem.dim
    )
    means = problem.initial.mean + 0.5 * problem.epsilon * np.sqrt(problem.horizon) * wobble
    values = [one(problem.times[-2:], means[-2:]).sum(axis=-1) for one in problem.form.python_terms]
    if not problem.form.knows_costs:
        box = box or Box(problem)
        costs = [box.costs(means[0], wobble[1:], means, seed=0) for _ in range(2)]
        values += costs[:1] if np.array_equal(costs[0], costs[1]) else []
    return [float(value) for part in values for value in part.ravel()]
