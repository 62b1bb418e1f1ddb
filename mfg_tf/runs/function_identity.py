"""Whether a game's Python functions are those that a run folder was solved with.

Three things are recorded, and a change in any of them makes another game: the functions' values at
some points, the code and data that each function reaches, and the source of the modules beside the
config. Each sees something that the others miss.
"""

import sys
import time
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from mfg_tf.base.cautions import caution
from mfg_tf.base.errors import InputError
from mfg_tf.config.functions import UserFunction
from mfg_tf.euler.black_box import Box
from mfg_tf.euler.problem import Problem
from mfg_tf.runs.digests import source_digest
from mfg_tf.runs.folder import RunFolder
from mfg_tf.runs.probes import probes
from mfg_tf.runs.reachable import (
    Tree,
    describe,
    differences,
    opaque_parts,
    without_changes,
    without_varying_scalars,
)
from mfg_tf.runs.upgrade import signature

_SECONDS_BETWEEN_IMPORTS = 1.1
"""This pause is long enough for a clock that is read in whole seconds to advance."""


def function_identity(problem: Problem, box: Box | None = None) -> dict[str, Any]:
    """The entries of `run.json` by which the game's Python functions are recognised later.

    Sampling the values of a black-box game calls its simulator. Pass the run's own `box` to have
    those calls included in the count that it keeps.
    """
    functions = _functions(problem)
    # Describing each function before and after it is called reveals its counters and caches.
    before = {key: describe(function.load()) for key, function in functions.items()}
    values = probes(problem, box)
    reached = {
        key: without_changes(before[key], describe(function.load()))
        for key, function in functions.items()
    }
    sources = {
        name: source_digest(file)
        for function in functions.values()
        for name, file in function.source_files().items()
    }
    python = sys.implementation.cache_tag
    return {"probes": values, "functions": reached, "python": python, "sources": sources}


def check_same_functions(
    problem: Problem, folder: RunFolder, manifest: dict[str, Any]
) -> dict[str, Any]:
    """Refuses to reuse the run if a function has changed, and returns `function_identity`.

    It warns if some part of a function cannot be compared with what the `manifest` recorded.
    """
    now = function_identity(problem)
    sources = manifest["sources"] if "sources" in manifest else _copied_sources(problem, folder)
    if change := _changed_behaviour(problem, manifest, now) or _changed_source(sources, now):
        raise InputError(
            f"{folder.path} holds a different game: {change}; undo the change, or choose another "
            "workdir (--workdir, in a command)"
        )
    for key, function in _functions(problem).items():
        path = _uncompared_part(key, function, manifest, now, sources)
        if path is not None:
            caution(
                f"{_subject(key, path)} cannot be compared with what {folder.path} was solved "
                "with, though its values agree where tried; if it has changed, choose another "
                "workdir"
            )
    return now


def check_saved_functions(problem: Problem, folder: RunFolder) -> None:
    """Refuses to judge a saved answer against functions other than those it was solved with."""
    manifest = folder.manifest() or {}
    if change := _changed_behaviour(problem, manifest, function_identity(problem)):
        raise InputError(
            f"{folder.path} was solved for a different game: {change}; undo the change, or train "
            "again in another workdir"
        )


def _uncompared_part(
    key: str,
    function: UserFunction,
    then: dict[str, Any],
    now: dict[str, Any],
    saved_sources: dict[str, str],
) -> tuple[str, ...] | None:
    """The names that lead to a part of the function that could not be compared, or else None.

    An empty path stands for the whole function.
    """
    if then.get("python") == now["python"]:
        return next(opaque_parts(now["functions"][key]), None)
    # There is no comparable bytecode, so only the source can show that the function is the same.
    files = function.source_files()
    if files and files.keys() <= saved_sources.keys():
        return None
    return ()


def _changed_behaviour(problem: Problem, then: dict[str, Any], now: dict[str, Any]) -> str | None:
    """Says how the functions' values, or the code and data that they reach, have changed.

    `then` and `now` hold the entries of `function_identity`. The result is None if no change is
    seen. Code is compared as bytecode, and so only under the version of Python that recorded it.
    """
    if "probes" in then:
        values_agree = _are_close(now["probes"], then["probes"])
    else:  # A folder of format 1 or 2 sampled the functions at other points.
        values_agree = _are_close(signature(problem), then.get("signature", []))
    if not values_agree:
        return "a Python function of this one now gives other values"
    if then.get("python") != now["python"]:
        return None
    has_same_sources = now["sources"] == then["sources"]
    for key, saved in then["functions"].items():
        function = _functions(problem).get(key)
        current = now["functions"].get(key)
        if next(differences(saved, current), None) is None:
            continue
        is_same_code = False
        if function and function.folder and function.source_files() and has_same_sources:
            is_same_code = True
            sources = tuple(now["sources"].items())
            imports = _two_fresh_imports(function.name, function.folder, sources)
            current = without_varying_scalars(current, *imports)
        for path in differences(saved, current):
            return _explain_change(key, path, is_same_code)
    return None


@cache
def _two_fresh_imports(name: str, folder: Path, sources: object) -> tuple[Tree, Tree]:
    """Describes the scalars that a function reaches after each of two imports, a moment apart.

    A scalar that differs between them, such as `T0 = time.time()`, is fixed by neither the source
    nor a data file, so it is not part of the game. An array or a list is never excused in this way,
    because its other entries could be. `sources` is there only to key the cache, which spares a
    sweep the pause at each of its runs.
    """
    function = UserFunction(name, folder)
    first = describe(function.load_afresh(), scalars_only=True)
    time.sleep(_SECONDS_BETWEEN_IMPORTS)
    return first, describe(function.load_afresh(), scalars_only=True)


def _explain_change(key: str, path: tuple[str, ...], is_same_code: bool) -> str:
    """Names what has changed, and says what to do if the user may have edited nothing."""
    change = f"{_subject(key, path)} has changed"
    if is_same_code:
        change += ", although the source has not, so look for a changed data file or variable"
    if is_same_code or path:
        change += (
            " (if it only serves messages, as a date may, keep it out of the function, and "
            "continue in another workdir with start_from set to this one)"
        )
    return change


def _changed_source(sources: dict[str, str], now: dict[str, Any]) -> str | None:
    """Names a module whose digest differs from the one in `sources`, or returns None."""
    for name, digest in now["sources"].items():
        if sources.get(name, digest) != digest:
            return f"the source of {name} has changed"
    return None


def _copied_sources(problem: Problem, folder: RunFolder) -> dict[str, str]:
    """The digests of the folder's copies of modules, for a run of format 3 or earlier.

    Such a run recorded no digests of sources, but kept a copy of each module that its config named.
    """
    digests = {}
    for function in _functions(problem).values():
        if function.folder and function.local_file:
            name = function.local_file.relative_to(function.folder).as_posix()
            copy = folder.path / name
            if copy.is_file() and not copy.samefile(function.local_file):
                digests[name] = source_digest(copy)
    return digests


def _functions(problem: Problem) -> dict[str, UserFunction]:
    """The game's Python functions, by their keys in the config."""
    form = problem.form
    functions = {term.key: term.source for term in form.python_terms}
    if form.box and not form.knows_costs:
        functions["game.black_box"] = form.box
    return functions


def _subject(key: str, path: tuple[str, ...]) -> str:
    """Names, for a message, the function of `key` or the value that it reaches by `path`."""
    function = f"the Python function of {key}"
    return f"{'.'.join(path)}, which {function} uses," if path else function


def _are_close(now: Sequence[float | None], then: Sequence[float | None]) -> bool:
    """Whether two lists of sampled values agree up to rounding. None means undefined."""
    first, second = np.array(now, float), np.array(then, float)
    if first.shape != second.shape:
        return False
    return np.allclose(first, second, rtol=1e-6, atol=1e-12, equal_nan=True)
