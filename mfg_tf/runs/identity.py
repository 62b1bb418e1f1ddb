"""Whether a run folder holds the run that is asked for."""

from pathlib import Path
from typing import Any

from mfg_tf.base.cautions import caution
from mfg_tf.base.errors import InputError
from mfg_tf.config.choices import method_of
from mfg_tf.config.schema import Config
from mfg_tf.config.sections import flatten, given
from mfg_tf.config.start_copies import start_folder
from mfg_tf.config.writing import NETWORK_FILE, fingerprint, network_bytes
from mfg_tf.euler.box import Box
from mfg_tf.euler.problem import Problem
from mfg_tf.learning.planning.configuring import with_method
from mfg_tf.runs.digests import feedback_digest, has_random_weights, network_digests
from mfg_tf.runs.folder import RunFolder
from mfg_tf.runs.function_identity import check_same_functions, function_identity
from mfg_tf.solutions.keys import without_tag
from mfg_tf.storage.files import DAMAGE


def identity(request: Config, problem: Problem, box: Box | None) -> dict[str, Any]:
    """The entries of `run.json` by which `check_same_run` will know it. `box` counts its calls."""
    entries = {"request": fingerprint(request), "start": _start_digest(request)}
    return entries | function_identity(problem, box)


def check_same_run(
    request: Config, problem: Problem, folder: RunFolder, manifest: dict[str, Any]
) -> dict[str, Any]:
    """Accepts the config that began the run, its resolved config, or anything between the two.

    It returns the `manifest`, with what an earlier format did not record about Python functions.
    """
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
    functions = check_same_functions(problem, folder, manifest)
    _check_network(request, folder)
    start_then, start_now = manifest["start"], _start_digest(request)
    if start_then and start_now and start_then != start_now:
        raise InputError(
            f"{folder.path} holds a different run: the run in start_from has changed since this "
            "one began from it; choose another workdir"
        )
    return functions | manifest


def check_same_keys(
    folder: RunFolder,
    asked: dict[str, Any],
    first: dict[str, Any],
    resolved: dict[str, Any] | None = None,
    prefix: str = "",
) -> None:
    resolved = resolved or first
    compared = (key for key in asked.keys() | first.keys() if key.startswith(prefix))
    for key in sorted(compared, key=lambda key: not key.startswith("game")):
        if key not in asked or asked[key] not in (first.get(key), resolved.get(key)):
            what = "game" if key.startswith(("game", "time_steps")) else "run"
            there, here = (str(keys.get(key, "unset"))[:60] for keys in (resolved | first, asked))
            raise InputError(
                f"{folder.path} holds a different {what}: {key} is {there} there and {here} here; "
                "choose another workdir"
            )


def _check_network(request: Config, folder: RunFolder) -> None:
    network, saved = request.model.network, folder.path / NETWORK_FILE
    if network is None or not saved.exists():
        return
    try:
        layers_then, weights_then = network_digests(saved.read_bytes())
        layers_now, weights_now = network_digests(network_bytes(network))
    except (*DAMAGE, AttributeError, TypeError, NotImplementedError):
        caution(
            f"model.network cannot be compared with the one saved in {folder.path}, which is "
            "used; if you have changed the network, choose another workdir"
        )
        return
    if layers_now != layers_then:
        raise InputError(
            f"{folder.path} holds a different run: model.network has other layers there; "
            "choose another workdir"
        )
    if weights_now == weights_then:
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
    """The digest of the feedback in the folder that the run starts from, if there is one."""
    start = request.start_from
    results = RunFolder(start_folder(start)).results() if isinstance(start, str) else None
    return feedback_digest(without_tag(results[0])) if results else None
