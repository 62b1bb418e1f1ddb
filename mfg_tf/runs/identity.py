"""Whether a run folder holds the run that is asked for."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mfg_tf.cautions import caution
from mfg_tf.config.choices import method_of
from mfg_tf.config.schema import Config
from mfg_tf.config.sections import flatten, given
from mfg_tf.config.start_copies import start_folder
from mfg_tf.config.writing import NETWORK_FILE, fingerprint, network_bytes
from mfg_tf.errors import InputError
from mfg_tf.files import DAMAGE
from mfg_tf.game.box import Box
from mfg_tf.game.problem import Problem
from mfg_tf.learning.planning.configuring import with_method
from mfg_tf.runs.digests import code_digest, network_digests
from mfg_tf.runs.folder import RunFolder
from mfg_tf.runs.probes import probes, signature


def identity(request: Config, problem: Problem, box: Box | None) -> dict[str, Any]:
    """The entries of `run.json` by which `check_same_run` will know it. `box` counts its calls."""
    return {
        "request": fingerprint(request),
        "signature": signature(problem, box),
        "probes": probes(problem, box),
        "code": _code(problem),
        "start": _start_digest(request),
    }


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
    _check_functions(problem, folder, manifest)
    _check_network(request, folder)
    if (start := _start_digest(request)) and start != (manifest.get("start") or start):
        _doubt(folder, "the run in start_from has changed", "it began from the earlier one")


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


def _check_functions(problem: Problem, folder: RunFolder, manifest: dict[str, Any]) -> None:
    """Other values disprove that they are the same, and only the same code proves it."""
    if not _are_close(signature(problem), manifest["signature"]) or (
        "probes" in manifest and not _are_close(probes(problem), manifest["probes"])
    ):
        raise InputError(
            f"{folder.path} holds a different game: a Python function of this one now gives "
            "other values; choose another workdir"
        )
    for key, now in _code(problem).items():
        then = manifest.get("code", {}).get(key)
        if now is None or now != then:
            sign = "or what it reads has changed" if now and then else "cannot be compared"
            _doubt(folder, f"the Python function of {key} {sign}", "its values agree where tried")


def _check_network(request: Config, folder: RunFolder) -> None:
    if request.model.network is None or not (saved := folder.path / NETWORK_FILE).exists():
        return
    try:
        then = network_digests(saved.read_bytes())
        now = network_digests(network_bytes(request.model.network))
    except (*DAMAGE, AttributeError, TypeError, NotImplementedError):
        return _doubt(folder, "model.network cannot be compared", "the saved one is used")
    if now[0] != then[0]:
        raise InputError(
            f"{folder.path} holds a different run: model.network has other layers there; "
            "choose another workdir"
        )
    if now != then:
        _doubt(folder, "model.network has other weights", "the saved ones are used")


def _doubt(folder: RunFolder, sign: str, comfort: str) -> None:
    caution(
        f"{sign}, so {folder.path} may hold another run: {comfort}; "
        "to be sure, choose another workdir"
    )


def _are_close(now: Sequence[float | None], then: Sequence[float | None]) -> bool:
    a, b = np.array(now, float), np.array(then, float)
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-6, atol=1e-12, equal_nan=True)


def _code(problem: Problem) -> dict[str, str | None]:
    form = problem.form
    sources = {one.key: one.source for one in form.python_terms}
    sources |= {"game.black_box": form.box} if form.box and not form.knows_costs else {}
    return {key: code_digest(one.load()) for key, one in sources.items()}


def _start_digest(request: Config) -> str | None:
    """Of the feedback in the folder that it starts from, if it has one."""
    start = request.start_from
    results = RunFolder(start_folder(start)).results() if isinstance(start, str) else None
    return code_digest(results[0]) if results else None
