"""The exact solver beside QuantEcon and a script by hand: in a process, and as a whole one."""

import sys
import timeit
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

import mfg_tf
from mfg_tf.base.arrays import Array
from scripts.gallery.closed_forms import interbank_eta
from scripts.running import metered, train_command

_CALLS, _PROCESSES = 21, 3


def rows(folder: Path) -> Iterator[list[str]]:
    from scripts.bench.by_hand import duopoly, interbank  # QuantEcon is an extra.

    own, mean, level = mfg_tf.solve("duopoly").policy().to_numpy()[0]
    gap = _gap(np.array([own + mean / 2, mean / 2, level]), duopoly.solve())
    yield _ours("duopoly", f"{gap} from `nnash`", folder)
    yield _theirs("duopoly", "QuantEcon's `nnash`", "", duopoly.solve, folder)

    points = {"t": interbank.TIMES, "reserve": 0, "E[reserve]": 1}
    eta = mfg_tf.solve("interbank").act(points)["borrow"].to_numpy() - 1
    ours, theirs = (
        _gap(answer, interbank_eta(interbank.TIMES)) for answer in (eta, interbank.solve())
    )
    yield _ours("interbank", f"error {ours}", folder)
    yield _theirs("interbank", "`solve_ivp` by hand", f"error {theirs}", interbank.solve, folder)


def _gap(found: Array, other: Array) -> str:
    return f"{np.abs(found - other).max() / np.abs(other).max():.0e}"


def _ours(game: str, result: str, folder: Path) -> list[str]:
    workdirs = (folder / f"peer-{game}-{i}" for i in range(_PROCESSES))
    commands = [train_command(game, workdir, "report=false") for workdir in workdirs]
    return _row(f"{game}, by mfg_tf", result, partial(mfg_tf.solve, game), commands, folder)


def _theirs(game: str, who: str, result: str, call: Callable[[], Array], folder: Path) -> list[str]:
    command = [sys.executable, "-m", f"scripts.bench.by_hand.{game}"]
    return _row(f"{game}, by {who}", result, call, [command] * _PROCESSES, folder)


def _row(
    name: str, result: str, call: Callable[[], object], commands: list[list[str]], folder: Path
) -> list[str]:
    each = f"{1e3 * np.median(timeit.repeat(call, number=1, repeat=_CALLS)):.1f} ms a call"
    seconds, memory = np.median(
        [metered(command, folder / "peers.log") for command in commands], axis=0
    )
    return [name, ", ".join(filter(None, [each, result])), f"{seconds:.1f}", f"{memory:.2f}"]
