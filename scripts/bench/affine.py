"""Affine games: whole runs against SciPy's integrator, and a change of parameters in Python."""

import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import mfg_tf
from mfg_tf.base.arrays import Array
from scripts.running import train

_TIMES = np.array([0.75, 0.5, 0.25, 0])
"""As shares of the horizon."""


def tracking(dim: int, weight: float, penalty: float, horizon: float) -> dict[str, Any]:
    """dx = (A x + u) dt + noise, at the cost ½ (weight |u|² + |x − C E[x]|²), and a penalty."""
    drift, pull = np.random.default_rng(0).standard_normal([2, dim, dim]) / np.sqrt(dim)
    return {
        "horizon": horizon,
        "parameters": {"A": drift.tolist(), "C": (pull / 2).tolist(), "r": weight, "p": penalty},
        "states": {"x": dim},
        "controls": {"u": dim},
        "private_noises": {"B": dim},
        "common_noises": {"W": dim},
        "initial": {"x": 1},
        "dynamics": {"dx": "(A @ x + u) * dt + 0.3 * dB + 0.2 * dW"},
        "running_cost": "r * sum(u^2) / 2 + sum((x - C @ E[x])^2) / 2",
        "terminal_cost": "p * sum(x^2) / 2",
    }


GAMES = {
    "2 states": tracking(2, 1, 1, 1),
    "2 states, stiff": tracking(2, 0.01, 1000, 5),
    "100 states": tracking(100, 1, 1, 1),
    "100 states, stiff": tracking(100, 0.01, 1000, 5),
}


def _error(game: dict[str, Any], found: mfg_tf.Equilibrium) -> float:
    """The largest gap in the policy, over its largest entry."""
    A, C, weight, penalty = map(np.array, game["parameters"].values())
    identity, horizon = np.eye(len(A)), game["horizon"]

    def rates(_: float, values: Array) -> Array:
        both = values.reshape(2, *A.shape)
        return np.ravel(both @ both / weight - A.T @ both - both @ A - [identity, identity - C])

    end, times = np.ravel([penalty * identity] * 2), horizon * _TIMES
    path = solve_ivp(rates, [horizon, 0], end, "DOP853", times, rtol=1e-12, atol=1e-14).y
    own, mean = path.T.reshape(-1, 2, *A.shape).swapaxes(0, 1) / weight
    laws = np.array([found.policy(t).to_numpy()[:, :-1] for t in times])
    return float(np.abs(laws - np.concatenate([-own, own - mean], -1)).max() / np.abs(own).max())


def rows(folder: Path) -> Iterator[list[str]]:
    for number, (name, game) in enumerate(GAMES.items()):
        (config := folder / f"affine-{number}.json").write_text(json.dumps({"game": game}))
        seconds, memory = train(str(config), workdir := folder / config.stem)
        found = mfg_tf.load(workdir)
        result = f"error {_error(game, found):.0e}"
        yield [name, f"{result}, {found.summary['status']}", f"{seconds:.1f}", f"{memory:.2f}"]
    seconds, memory = train("industry", folder / "industry")
    yield [
        "industry, in discrete time with an infinite horizon",
        "",
        f"{seconds:.1f}",
        f"{memory:.2f}",
    ]
    for name in ("duopoly", "large_trader", "permit_market", "mean_variance", "crashes"):
        seconds, memory = train(name, folder / name)
        yield [name, "", f"{seconds:.1f}", f"{memory:.2f}"]
    for name, settings in (("interbank", []), ("interbank, with no report", ["report=false"])):
        seconds, memory = train("interbank", folder / f"interbank-{len(settings)}", *settings)
        yield [name, "", f"{seconds:.1f}", f"{memory:.2f}"]
    first, times = mfg_tf.solve("interbank"), []
    for value in np.linspace(1, 2, 30):
        started = time.perf_counter()
        first.with_parameters(a=value)
        times.append(time.perf_counter() - started)
    yield ["with_parameters on interbank", "", f"{np.median(times):.3f}", ""]
