"""Draws the docs' pictures of the shipped games, and of learning from a black box.

usage: python -m scripts.gallery [NAME ...]
"""

import sys
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import mfg_tf
from mfg_tf.files import write_bytes
from mfg_tf.views.figures import panels, png
from scripts.running import PICTURES

GAMES = {
    "systemic_risk": ["reserve"],
    "flocking": ["velocity x", "velocity y"],
    "selection": ["state"],
    "position_velocity": ["position", "velocity"],
}
PUBLISHED = {
    "interbank": ({0: "reserve"}, ["reserve"]),
    "trade_crowding": ({0: "stock"}, ["price_trend"]),
    "textbook": ({0: "x"}, ["u"]),
    "discounted": ({0: "x"}, ["u"]),
    "price_formation": ({0: "holding"}, ["price"]),
    "storage": ({0: "charge"}, ["demand", "price"]),
    "kinetic_flocking": ({0: "x[0]", 2: "v[0]"}, []),
    "industry": ({0: "capital"}, ["invest", "price"]),
    "commodity": ({0: "stock"}, ["harvest", "price"]),
    "duopoly": ({0: "output"}, ["price"]),
    "large_trader": ({1: "position"}, ["block", "price_trend"]),
    "permit_market": ({0: "shortfall"}, ["emissions", "price"]),
    "mean_variance": ({0: "wealth"}, ["stock"]),
    "crashes": ({0: "reserve"}, ["regime", "borrow"]),
}
"""The coordinates in which to draw players, and the results to draw by name."""


def _players(
    name: str, labels: dict[int, str], others: int
) -> tuple["mfg_tf.Equilibrium", Figure, list[Any]]:
    """Players about their mean on one path of the common noise, and some `others` panels."""
    equilibrium = mfg_tf.solve(name)
    print(name, equilibrium, flush=True)
    path = equilibrium.simulate(1, seed=3, players=30)
    assert path.players is not None
    figure, axes = panels(len(labels) + others, width=3.8)
    for one, (component, label) in zip(axes, labels.items(), strict=False):
        states = path.players.states[:, 0, :, component]
        one.plot(path.times, states, color="C0", alpha=len(states.T) ** -0.35, linewidth=0.8)
        one.plot(path.times, path.means[:, 0, component], color="C3", label="mean")
        one.set(xlabel="t", ylabel=label)
    axes[0].legend(frameon=False)
    return equilibrium, figure, axes[len(labels) :]


def game(name: str) -> Figure:
    """Some players, and the law of the mean's end."""
    equilibrium, figure, (axes,) = _players(name, dict(enumerate(GAMES[name])), 1)
    axes.hist(equilibrium.simulate(4000).means[-1, :, 0], 50, density=True)
    axes.set(xlabel=f"mean {GAMES[name][0]} at the horizon", ylabel="density")
    return figure


def published(name: str) -> Figure:
    """Some players, and named results on several paths of the common noise."""
    labels, results = PUBLISHED[name]
    equilibrium, figure, axes = _players(name, labels, len(results))
    paths = equilibrium.simulate(8)
    for one, result in zip(axes, results, strict=True):
        one.plot(paths.times[: len(paths[result])], paths[result], color="C3", linewidth=0.8)
        is_own = result in (*labels.values(), "u", "invest", "stock", "borrow")
        one.set(xlabel="t", ylabel=f"E[{result}]" if is_own else result)
    return figure


def black_box() -> Figure:
    figure, (axes,) = panels(width=6)
    for name in ("quickstart", "benchmarks/matrices_2d"):
        history = mfg_tf.solve(
            name, overrides={"game.black_box": True, "reference": "grid", "box_budget": 5_000_000}
        ).history
        points = np.array([[record.trajectories, record.relative_error] for record in history])
        ends = [record.number == record.planned for record in history]
        (line,) = axes.loglog(*points.T, alpha=0.3)
        axes.loglog(*points[ends].T, "o-", color=line.get_color(), label=name)
    axes.set(xlabel="trajectories evaluated", ylabel="relative error (dots: ends of rounds)")
    axes.legend(frameon=False)
    return figure


if __name__ == "__main__":
    pictures = {name: partial(game, name) for name in GAMES}
    pictures |= {name: partial(published, name) for name in PUBLISHED}
    for title in sys.argv[1:] or [*pictures, "black_box"]:
        write_bytes(PICTURES / f"{title}.png", png(pictures.get(title, black_box)()))
