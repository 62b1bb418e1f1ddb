"""Draws the docs' pictures of the shipped games, and of learning from a black box.

usage: python -m scripts.gallery [NAME ...]
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import mfg_tf
from mfg_tf.evaluation.finite import play_finitely
from mfg_tf.files import write_bytes
from mfg_tf.game.walks import draw_increments
from mfg_tf.views.figures import panels, png
from scripts.running import PICTURES

GAMES = {
    "systemic_risk": ["reserve"],
    "flocking": ["velocity x", "velocity y"],
    "selection": ["state"],
    "position_velocity": ["position", "velocity"],
}


def game(name: str) -> Figure:
    """Players about their mean on one path of the common noise, and the law of the mean's end."""
    equilibrium, rng = mfg_tf.solve(name), np.random.default_rng(3)
    print(name, equilibrium, flush=True)
    problem, labels = equilibrium._problem, GAMES[name]
    increments = draw_increments(problem, rng, 1)
    states = play_finitely(problem, equilibrium._policy, increments, 400, rng)[0][:, 0]
    figure, (*axes, last) = panels(len(labels) + 1, width=3.8)
    for component, (one, label) in enumerate(zip(axes, labels, strict=True)):
        one.plot(problem.times, states[:, :30, component], color="C0", alpha=0.3, linewidth=0.8)
        one.plot(problem.times, states[..., component].mean(axis=1), color="C3", label="mean")
        one.set(xlabel="t", ylabel=label)
    axes[0].legend(frameon=False)
    last.hist(equilibrium.simulate(4000).means[-1, :, 0], 50, density=True)
    last.set(xlabel=f"mean {labels[0]} at the horizon", ylabel="density")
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
    for title in sys.argv[1:] or [*GAMES, "black_box"]:
        write_bytes(PICTURES / f"{title}.png", png(game(title) if title in GAMES else black_box()))
