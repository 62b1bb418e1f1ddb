"""Checking that a run folder holds the run that is asked for, before it is reused or continued.

A run is identified by the keys that its config sets, by its Python functions, by the user's own
network, and by any earlier run that the key `start_from` names as a warm start. Keys that only
adjust how long it goes on do not count. The folder's `run.json`, which is called its *manifest*,
records these when the run begins. The *request* is the config that the user now asks to solve.

What a config only names is compared by SHA-256 digests. `mfg_tf.runs.fingerprints` makes those of a
function. Its *probes* are checksums of its values at fixed points. Its *description* is a tree of
digests of its code and of every value that it can reach, and a *route* is a path in that tree.

"The paper" and its Algorithms 1 to 4 of fictitious play are described in docs/paper.md.
"""

import io
import json
import sys
import time
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.cautions import as_saved, caution
from mfg_tf.base.errors import InputError
from mfg_tf.config.choices import method_of
from mfg_tf.config.functions import UserFunction, functions_of
from mfg_tf.config.references import start_folder
from mfg_tf.config.schema import Config
from mfg_tf.config.sections import flatten, given
from mfg_tf.config.writing import NETWORK_FILE, fingerprint, network_bytes
from mfg_tf.euler.best_response import Box
from mfg_tf.feedbacks.keys import without_tag
from mfg_tf.lowering.games import for_algorithm
from mfg_tf.model.game import Model
from mfg_tf.model.reading import read_model
from mfg_tf.runs.fingerprints import (
    PROBED_TRAJECTORIES,
    Route,
    array_digest,
    describe,
    differences,
    differing_scalars,
    opaque_parts,
    probe_times,
    probes,
    probes_agree,
    source_digest,
    text_digest,
    without_changes,
)
from mfg_tf.runs.folder import RunFolder
from mfg_tf.runs.upgrade import upgrade_function_entries
from mfg_tf.storage.files import DAMAGE

Entries = dict[str, Any]
"""JSON values by name: some entries of a manifest, or a config that is flattened to dotted keys."""

_PROBED_STEPS = 32
"""A game with no time steps of its own is probed on this many steps. With an infinite horizon, each
step lasts one unit of time."""
_SECONDS_BETWEEN_IMPORTS = 1.1
"""This pause is long enough for a clock that is read in whole seconds to advance."""
_LABELS = ("name", "module", "shared_object_id", "compile_config", "seed")
"""The keys of a Keras config that may differ between two builds of one architecture."""


def identity(request: Config, model: Model, box: Box | None = None) -> Entries:
    """Returns the entries of the manifest that `check_same_run` will compare.

    A black box is a user's simulator of costs, which has a budget of trajectories. If the game's
    costs come only from one, the trajectories that probing asks of it are added to `box`'s count.
    """
    if box and not model.knows_costs:
        box.trajectories += PROBED_TRAJECTORIES
    times = probe_times(_time_grid(request, model)) if model.python_terms else []
    entries = {"request": fingerprint(request), "start": _start_digest(request)}
    return entries | _function_entries(request, _as_solved(request, model), times)


def check_same_run(request: Config, model: Model, folder: RunFolder, manifest: Entries) -> Entries:
    """Raises `InputError` if the `request` is for another run than the one in the `folder`.

    It accepts the config that began the run, the resolved config that the folder keeps, and any
    mixture of the two. It returns the `manifest`, completed with any entries about the Python
    functions that it lacks.
    """
    _check_same_keys(request, folder, manifest["request"])
    functions = _check_functions(request, model, folder, manifest)
    _check_network(request, folder)
    saved_start, requested_start = manifest["start"], _start_digest(request)
    if saved_start and requested_start and saved_start != requested_start:
        raise InputError(
            f"{folder.path} holds a different run: the run in start_from has changed since this "
            "one began from it; choose another workdir"
        )
    return functions | manifest


def check_saved_functions(config: Config, model: Model, folder: RunFolder) -> None:
    """Refuses to judge a saved answer against functions other than those it was solved with.

    An edit elsewhere in a function's module is allowed here, since nothing more is to be solved.
    """
    then, now = _entries_then_and_now(config, model, folder, folder.manifest() or {})
    if change := _changed_values(then, now) or _changed_description(config, then, now):
        raise InputError(
            f"{folder.path} was solved for a different game: {change}; undo the change, or train "
            "again in another workdir"
        )


def _check_same_keys(request: Config, folder: RunFolder, original: Entries) -> None:
    """Raises `InputError` for a key in which the `request` differs from the run in the `folder`.

    `original` is the flattened config that began the run. Each requested key must have its original
    value, or its value in the config that the folder keeps. No original key may be left out. A
    difference in the game is named first.
    """
    resolved = _resolved_keys(request, folder) if folder.config_file.exists() else original
    requested = fingerprint(request)
    for key in sorted(requested | original, key=lambda key: not key.startswith("game")):
        if key not in requested or requested[key] not in (original.get(key), resolved.get(key)):
            subject = "game" if key.startswith(("game", "time_steps")) else "run"
            there = str((resolved | original).get(key, "unset"))[:60]
            here = str(requested.get(key, "unset"))[:60]
            raise InputError(
                f"{folder.path} holds a different {subject}: {key} is {there} there and {here} "
                "here; choose another workdir"
            )


def _resolved_keys(request: Config, folder: RunFolder) -> Entries:
    """The flattened config that the folder keeps, with the defaults that a request may spell out.

    `time_steps` is not among those, since leaving it out asks for continuous time.
    """
    saved = folder.config()
    method = method_of(saved)
    if method_of(request) == "best_response" and method != "best_response":
        raise InputError(
            f"{folder.path} holds a different run: its method is {method}, and these settings ask "
            "for best_response; choose another workdir"
        )
    defaults = flatten(saved.model_dump()) | {"method": method}
    if "algorithm" in request.model_fields_set:
        defaults["algorithm"] = _default_algorithm(saved)
    for key in ("time_steps", *flatten(given(saved))):
        defaults.pop(key, None)
    return defaults | fingerprint(saved)


def _default_algorithm(config: Config) -> int:
    """The number of the paper's algorithm that is meant for the noises that the game has.

    Algorithm 4 is for no common noise, 3 for common noise alone, and 2 for both kinds of noise.
    """
    with as_saved():  # The game was accepted before, so its warnings and refusals are not repeated.
        model = read_model(config.game)
    if not model.has_common_noise:
        return 4
    return 3 if model.stacked("private_noise").is_zero else 2


def _as_solved(config: Config, model: Model) -> Model:
    """The game without any noise that the paper's Algorithm 3 or 4 removes.

    The noise sets the scale of the probes. The probes must be the same for a request that still has
    the removed noise, and for the saved config, which does not have it.
    """
    with as_saved():
        return for_algorithm(config, model)[1]


def _time_grid(config: Config, model: Model) -> Array:
    """Even times across the game, which are its own steps or periods if it has any."""
    end = np.nan_to_num(model.horizon.end, posinf=_PROBED_STEPS)
    steps = round(end) if model.is_discrete_time else _PROBED_STEPS
    if "time_steps" in config.model_fields_set:
        steps = config.time_steps
    return np.linspace(0, end, steps + 1)


def _function_entries(config: Config, model: Model, times: Sequence[float]) -> Entries:
    """The entries of the manifest by which the game's Python functions are recognised later."""
    functions = functions_of(config)
    # Describing each function before and after it is called reveals its counters and caches.
    before = {key: describe(function.load()) for key, function in functions.items()}
    values = probes(model, times, config.time_steps)
    descriptions = {
        key: without_changes(before[key], describe(function.load()))
        for key, function in functions.items()
    }
    sources = {
        name: source_digest(source)
        for function in functions.values()
        for name, source in function.sources().items()
    }
    return {
        "probe_times": times,
        "probes": values,
        "functions": descriptions,
        "sources": sources,
        "python": sys.implementation.cache_tag,
    }


def _entries_then_and_now(
    config: Config, model: Model, folder: RunFolder, manifest: Entries
) -> tuple[Entries, Entries]:
    """The `_function_entries` that the `manifest` saved, and the present ones at the same times."""
    model = _as_solved(config, model)
    then = upgrade_function_entries(manifest, config, model, folder.path)
    return then, _function_entries(config, model, then["probe_times"])


def _check_functions(
    request: Config, model: Model, folder: RunFolder, manifest: Entries
) -> Entries:
    """Refuses to reuse the run if a function has changed, and returns `_function_entries`.

    It warns if some part of a function cannot be compared with what the `manifest` recorded.
    """
    then, now = _entries_then_and_now(request, model, folder, manifest)
    change = (
        _changed_values(then, now)
        or _changed_source(then, now)
        or _changed_description(request, then, now)
    )
    if change:
        raise InputError(
            f"{folder.path} holds a different game: {change}; undo the change, or choose another "
            "workdir (--workdir, in a command)"
        )
    for key, description in now["functions"].items():
        saved = then["functions"].get(key, "")
        # These routes lead to objects that cannot be looked into, or to differences that another
        # version of Python could explain.
        uncompared = opaque_parts(description) if saved else []
        if then["python"] != now["python"]:
            uncompared += differences(saved, description)
        if uncompared:
            caution(
                f"{_subject(key, uncompared[0])} cannot be compared with what {folder.path} was "
                "solved with, though its values agree where tried; if it has changed, choose "
                "another workdir"
            )
    return now


def _changed_values(then: Entries, now: Entries) -> str | None:
    """Words the change if the probes differ between two `_function_entries`, or returns None."""
    if probes_agree(now["probes"], then["probes"]):
        return None
    return "a Python function of this one now gives other values"


def _changed_source(then: Entries, now: Entries) -> str | None:
    """Names a module beside the config whose source has changed, if there is one."""
    for name, digest in now["sources"].items():
        if then["sources"].get(name, digest) != digest:
            return f"the source of {name} has changed"
    return None


def _changed_description(config: Config, then: Entries, now: Entries) -> str | None:
    """Names a function whose code has changed, or a changed value that it uses, if there is one.

    Another version of Python may describe the same function in another way, so a difference then
    proves nothing.
    """
    if then["python"] != now["python"]:
        return None
    for key, function in functions_of(config).items():
        routes = list(differences(then["functions"].get(key), now["functions"][key]))
        is_same_code = bool(routes and function.sources()) and now["sources"] == then["sources"]
        if is_same_code:  # A value that changes at every import, such as a time, is then excused.
            sources = tuple(now["sources"].items())
            varying = _varying_between_imports(function.name, function.folder, sources)
            routes = [route for route in routes if route not in varying]
        if routes:
            return _explain_change(key, routes[0], is_same_code)
    return None


@cache
def _varying_between_imports(name: str, folder: Path, sources: object) -> set[Route]:
    """Finds the single values that a function reaches and that differ between two fresh imports.

    Such a value, as in `T0 = time.time()`, is fixed by neither the source nor a data file, so it is
    not part of the game. An array or a list is never excused in this way, because some of its
    entries could still be part of the game. `sources` is there only to key the cache, which spares
    a sweep the pause at each run.
    """
    function = UserFunction(name, folder)
    first = describe(function.load_afresh())
    time.sleep(_SECONDS_BETWEEN_IMPORTS)
    return differing_scalars(first, describe(function.load_afresh()))


def _explain_change(key: str, route: Route, is_same_code: bool) -> str:
    """Names what has changed, and says what to do if the user may have edited nothing."""
    change = f"{_subject(key, route)} has changed"
    if is_same_code:
        change += ", although the source has not, so look for a changed data file or variable"
    if is_same_code or _dotted_name(route):
        change += (
            " (if it only serves messages, as a date may, keep it out of the function, and "
            "continue in another workdir with start_from set to this one)"
        )
    return change


def _subject(key: str, route: Route) -> str:
    """Names, for a message, the function of `key` or the value that it reaches by `route`."""
    function = f"the Python function of {key}"
    name = _dotted_name(route)
    return f"{name}, which {function} uses," if name else function


def _dotted_name(route: Route) -> str:
    """Spells a route with the user's own names, as in `options.slope`."""
    return ".".join(name for name in route if not name.startswith("<"))


def _check_network(request: Config, folder: RunFolder) -> None:
    """Refuses a Keras network with other layers or other initial weights than the saved one.

    Weights that were drawn at random differ each time that a script runs, so they get a warning.
    """
    network, saved = request.model.network, folder.path / NETWORK_FILE
    if network is None or not saved.exists():
        return
    try:
        saved_layers, saved_weights = _network_digests(saved.read_bytes())
        layers, weights = _network_digests(network_bytes(network))
    except (*DAMAGE, AttributeError, TypeError, NotImplementedError):
        caution(
            f"model.network cannot be compared with the one saved in {folder.path}, which is "
            "used; if you have changed the network, choose another workdir"
        )
        return
    if layers != saved_layers:
        raise InputError(
            f"{folder.path} holds a different run: model.network has other layers there; "
            "choose another workdir"
        )
    if weights == saved_weights:
        return
    if isinstance(network, Path) or not _has_random_weights(network):
        raise InputError(
            f"{folder.path} holds a different run: model.network has other weights there; choose "
            f"another workdir, or continue that run with model.network: {{file: {saved}}}"
        )
    caution(
        f"model.network has other weights, which were drawn at random, so {folder.path} goes on "
        "with its saved ones; to start from the new draw, choose another workdir"
    )


def _network_digests(data: bytes) -> tuple[str, str]:
    """The digests of a `.keras` file's architecture and weights, without starting TensorFlow."""
    import h5py

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        layers, weights = archive.read("config.json"), archive.read("model.weights.h5")
    arrays: list[Any] = []
    with h5py.File(io.BytesIO(weights)) as file:
        file.visititems(lambda _, item: arrays.append(item[()]) if hasattr(item, "dtype") else None)
    positions: dict[str, int] = {}

    def unnamed(node: Any) -> Any:
        """Drops the labels, and refers to each layer by its order of appearance.

        Keras numbers its default names as layers are made, so they differ between two builds.
        """
        if isinstance(node, dict):
            if isinstance(node.get("name"), str):
                positions.setdefault(node["name"], len(positions))
            return {key: unnamed(entry) for key, entry in node.items() if key not in _LABELS}
        if isinstance(node, list):
            return [
                positions.get(entry, entry) if isinstance(entry, str) else unnamed(entry)
                for entry in node
            ]
        return node

    architecture = json.dumps(unnamed(json.loads(layers)), sort_keys=True)
    return text_digest(architecture), text_digest("".join(map(array_digest, arrays)))


def _has_random_weights(network: Any) -> bool:
    """Whether a Keras model still has the weights that its unseeded initializers drew.

    A script that builds such a model gets other weights each time, without having asked for any.
    An initializer repeats its draw when it is called again, which shows if a weight was changed.
    """
    is_random = False
    for layer in _innermost_layers(network):
        for weight in layer.weights:
            initializer = getattr(layer, f"{weight.name}_initializer", None)
            if initializer is None:  # A custom layer need not keep its initializer.
                is_random = True
            elif np.array_equal(initializer(weight.shape, weight.dtype), weight.numpy()):
                # A constant initializer has no key `seed`, and an unseeded random one has None.
                is_random |= initializer.get_config().get("seed", 0) is None
            else:
                return False
    return is_random


def _innermost_layers(layer: Any) -> Iterator[Any]:
    """Yields the layers of a model that contain no other layers."""
    if not hasattr(layer, "layers"):
        yield layer
    for inner in getattr(layer, "layers", ()):
        yield from _innermost_layers(inner)


def _start_digest(request: Config) -> str | None:
    """Returns the digest of the answer in the folder that the run starts from, if there is one."""
    start = request.start_from
    results = RunFolder(start_folder(start)).results() if isinstance(start, str) else None
    return feedback_digest(without_tag(results[0])) if results else None


def feedback_digest(arrays: Mapping[str, Array]) -> str:
    """The digest of the arrays in a run's `feedback.npz`.

    Saved folders hold this digest, so the text that is hashed must never change.
    """
    entries = (f"2 entries\n{name!r}\n{array_digest(array)}" for name, array in arrays.items())
    return text_digest("\n".join([f"{len(arrays)} entries", *entries]))
