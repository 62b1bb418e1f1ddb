"""Checking that a run folder holds the run that is asked for, before it is reused or continued.

A run is identified by the keys that its config sets, by its Python functions, by the user's own
network, and by the run that it starts from. Keys that only adjust how long it goes on do not count.
"""

from pathlib import Path
from typing import Any

from mfg_tf.base.cautions import caution
from mfg_tf.base.errors import InputError
from mfg_tf.config.choices import method_of
from mfg_tf.config.schema import Config
from mfg_tf.config.sections import flatten, given
from mfg_tf.config.start_copies import start_folder
from mfg_tf.config.writing import NETWORK_FILE, fingerprint, network_bytes
from mfg_tf.euler.black_box import Box
from mfg_tf.euler.problem import Problem
from mfg_tf.feedbacks.keys import without_tag
from mfg_tf.learning.planning.configuring import with_method
from mfg_tf.runs.digests import feedback_digest, has_random_weights, network_digests
from mfg_tf.runs.folder import RunFolder
from mfg_tf.runs.function_identity import check_same_functions, function_identity
from mfg_tf.storage.files import DAMAGE


def identity(request: Config, problem: Problem, box: Box | None) -> dict[str, Any]:
    """Returns the entries of `run.json` that `check_same_run` will compare.

    They include some values of any black box. Those are taken through `box`, so that they count
    against the run's budget of trajectories.
    """
    entries = {"request": fingerprint(request), "start": _start_digest(request)}
    return entries | function_identity(problem, box)


def check_same_run(
    request: Config, problem: Problem, folder: RunFolder, manifest: dict[str, Any]
) -> dict[str, Any]:
    """Raises `InputError` if the `request` is for another run than the one in the `folder`.

    It accepts the config that began the run, the resolved config that the folder keeps, and any
    mixture of the two. It returns the `manifest`, completed with any entries about the Python
    functions that it lacks.
    """
    requested, original = fingerprint(request), manifest["request"]
    resolved = original
    if folder.config_file.exists():
        saved = with_method(folder.config(), problem)
        if method_of(request) == "best_response" and saved.method != "best_response":
            raise InputError(
                f"{folder.path} holds a different run: its method is {saved.method}, and these "
                "settings ask for best_response; choose another workdir"
            )
        # Spelling out a default asks for the same run, except for time_steps: leaving that out
        # asks for continuous time.
        set_keys = flatten(given(saved))
        defaults = {
            key: value
            for key, value in flatten(saved.model_dump()).items()
            if key not in set_keys and key != "time_steps"
        }
        resolved = defaults | fingerprint(saved)
    check_same_keys(folder, requested, original, resolved)
    functions = check_same_functions(problem, folder, manifest)
    _check_network(request, folder)
    saved_start, requested_start = manifest["start"], _start_digest(request)
    if saved_start and requested_start and saved_start != requested_start:
        raise InputError(
            f"{folder.path} holds a different run: the run in start_from has changed since this "
            "one began from it; choose another workdir"
        )
    return functions | manifest


def check_same_keys(
    folder: RunFolder,
    requested: dict[str, Any],
    original: dict[str, Any],
    resolved: dict[str, Any] | None = None,
    prefix: str = "",
) -> None:
    """Raises `InputError` for a key with this `prefix` in which the request differs from the run.

    The dictionaries are flattened configs. Each `requested` key must have its `original` or its
    `resolved` value, and no original key may be left out. A difference in the game is named first.
    """
    resolved = resolved or original
    compared = (key for key in requested.keys() | original.keys() if key.startswith(prefix))
    for key in sorted(compared, key=lambda key: not key.startswith("game")):
        if key not in requested or requested[key] not in (original.get(key), resolved.get(key)):
            subject = "game" if key.startswith(("game", "time_steps")) else "run"
            there = str((resolved | original).get(key, "unset"))[:60]
            here = str(requested.get(key, "unset"))[:60]
            raise InputError(
                f"{folder.path} holds a different {subject}: {key} is {there} there and {here} "
                "here; choose another workdir"
            )


def _check_network(request: Config, folder: RunFolder) -> None:
    """Refuses a Keras network with other layers or other initial weights than the saved one.

    Weights that were drawn at random differ each time that a script runs, so they get a warning.
    """
    network, saved = request.model.network, folder.path / NETWORK_FILE
    if network is None or not saved.exists():
        return
    try:
        saved_layers, saved_weights = network_digests(saved.read_bytes())
        layers, weights = network_digests(network_bytes(network))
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
    if isinstance(network, Path) or not has_random_weights(network):
        raise InputError(
            f"{folder.path} holds a different run: model.network has other weights there; choose "
            f"another workdir, or continue that run with model.network: {{file: {saved}}}"
        )
    caution(
        f"model.network has other weights, which were drawn at random, so {folder.path} goes on "
        "with its saved ones; to start from the new draw, choose another workdir"
    )


def _start_digest(request: Config) -> str | None:
    """Returns the digest of the answer in the folder that the run starts from, if there is one."""
    start = request.start_from
    results = RunFolder(start_folder(start)).results() if isinstance(start, str) else None
    return feedback_digest(without_tag(results[0])) if results else None
