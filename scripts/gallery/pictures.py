"""The pictures of the shipped games, of the README's game, and of learning from a black box."""

import re
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import mfg_tf
from mfg_tf.config.documents import parse_document
from mfg_tf.config.games import Game
from mfg_tf.views.figures import panels
from scripts.gallery.closed_forms import CLOSED_FORMS, MOST_GAP, Comparison
from scripts.gallery.entries import ENTRIES
from scripts.running import PICTURES


def game(name: str, overrides: dict[str, Any] | None = None) -> Figure:
    """Players on one path of the common noise, results on several, and any closed form."""
    entry, found = ENTRIES[name], mfg_tf.solve(name, overrides=overrides)
    print(name, found, flush=True)
    form = found._solution.model
    has_law = isinstance(found.config.game, Game) and form.has_common_noise
    count = len(entry.players) + len(entry.results) + has_law + (name in CLOSED_FORMS)
    figure, axes = panels(count, width=3.8)
    _draw_players(found, entry.players, axes)
    paths, own = found.simulate(8), form.symbols.states | form.symbols.controls
    for panel, result in zip(axes[len(entry.players) :], entry.results, strict=False):
        panel.plot(paths.times[: len(paths[result])], paths[result], color="C3", linewidth=0.8)
        panel.set(xlabel="t", ylabel=f"E[{result}]" if result in own else result)
    if has_law:
        axes[-1].hist(found.simulate(4000).means[-1, :, 0], 50, density=True)
        axes[-1].set(xlabel=f"mean {entry.players[0]} at the horizon", ylabel="density")
    if name in CLOSED_FORMS:
        _draw_comparison(CLOSED_FORMS[name](found), axes[-1])
    return figure


def _draw_players(found: mfg_tf.Equilibrium, labels: dict[int, str], axes: list[Any]) -> None:
    path = found.simulate(1, seed=3, players=30)
    assert path.players is not None
    for panel, (component, label) in zip(axes, labels.items(), strict=False):
        states = path.players.states[:, 0, :, component]
        panel.plot(path.times, states, color="C0", alpha=len(states.T) ** -0.35, linewidth=0.8)
        panel.plot(path.times, path.means[:, 0, component], color="C3", label="mean")
        panel.set(xlabel="t", ylabel=label)
    axes[0].legend(frameon=False)


def _draw_comparison(comparison: Comparison, axes: Any) -> None:
    if not comparison.gap < MOST_GAP:
        raise RuntimeError(f"{comparison.y_label} is {comparison.gap:.1e} from its closed form")
    axes.plot(comparison.x, comparison.printed, color="k", label="closed form")
    axes.plot(comparison.x, comparison.solved, "o", color="C3", markersize=4, label="solved")
    axes.set(xlabel=comparison.x_label, ylabel=comparison.y_label)
    axes.legend(frameon=False, title=f"relative gap {comparison.gap:.0e}")


def readme() -> Figure:
    page = (PICTURES.parents[1] / "README.md").read_text("utf-8")
    (text,) = re.findall(r"```yaml\n(.*?)```", page, re.DOTALL)
    return mfg_tf.solve(parse_document(text, "README.md")).plot()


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
