"""The answer in pictures: where the population goes, what it does, and how far it is spread."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mfg_tf.base.arrays import Array
from mfg_tf.results.labels import Labels
from mfg_tf.results.series import Series, series_of
from mfg_tf.results.simulation import Simulation
from mfg_tf.solutions.solution import Solution
from mfg_tf.views.figures import Picture, grid, label_lines, unzoom

_COMPONENTS, _PANELS, _LINES, _SAMPLE_PATHS = 3, 9, 6, 3
"""The most that are shown: of a vector, of one kind of result, and in one chart."""
_KINDS = {
    "state": ("Mean states", "C0"),
    "control": ("Mean controls", "C1"),
    "price": ("Prices", "C3"),
    "factor": ("Factors", "C2"),
    "definition": ("Definitions", "C4"),
}
_FAN = "The median, and the middle 50% and 90% of {:,} paths of the noise, with three of them."
_SPREAD = "Their standard deviation about the mean, which is the same on every path."
_REGIMES = "Those of the three paths above, and the share of all paths in each."
_RANDOM_SPREAD = "Their root mean square distance from their mean, over all paths."
Panel = Callable[[Any], None]


def answer_pictures(solution: Solution, simulation: Simulation) -> list[Picture]:
    problem = solution.problem
    found: list[Picture] = []
    every, is_random = series_of(problem.form, simulation), problem.form.has_random_mean
    for kind, (title, _) in _KINDS.items():
        if shown := _shown(own := [one for one in every if one.kind == kind]):
            notes = [_FAN.format(simulation.means.shape[1])] * (is_random and not found)
            notes += [f"The first {len(shown)} of {len(own)}."] * (len(shown) < len(own))
            panels: list[Panel] = [partial(_fan, problem.times, one) for one in shown]
            found.append(Picture(title, _drawn(panels), " ".join(notes)))
    if regimes := _regimes(solution, simulation):
        found.append(Picture("Regimes", _drawn(regimes), _REGIMES))
    if spread := _spread(solution):
        form = problem.form
        is_fixed = all(map(form.has_known_spread, form.populations)) and not form.scaled_noises
        caption = _SPREAD if is_fixed else _RANDOM_SPREAD
        found.append(Picture("The players' spread", _drawn(spread), caption))
    return found


def overview(solution: Solution, simulation: Simulation) -> Figure:
    """The same in one figure."""
    problem = solution.problem
    every = series_of(problem.form, simulation)
    shown = [one for kind in _KINDS for one in _shown([x for x in every if x.kind == kind])]
    fans = (partial(_fan, problem.times, one) for one in shown)
    return _drawn([*fans, *_regimes(solution, simulation), *_spread(solution)])


def _shown(series: list[Series]) -> list[Series]:
    return [one for one in series if (one.component or 0) < _COMPONENTS][:_PANELS]


def _drawn(panels: list[Panel]) -> Figure:
    figure, axes = grid(len(panels))
    for draw, one in zip(panels, axes, strict=True):
        draw(one)
        unzoom(one)
    return figure


def _fan(times: Array, series: Series, axes: Any) -> None:
    times, colour = times[: len(series.values)], _KINDS[series.kind][1]
    with np.errstate(all="ignore"):  # A definition may be undefined on some paths.
        low, lower, median, upper, high = series.quantiles
    if (high > low).any():
        for bottom, top in ((low, high), (lower, upper)):
            axes.fill_between(times, bottom, top, color=colour, alpha=0.2, linewidth=0)
        axes.plot(times, series.values[:, :_SAMPLE_PATHS], color="0.35", linewidth=0.6)
    axes.plot(times, median, "-" if len(times) > 1 else "o", color=colour, linewidth=2)
    axes.set(xlabel="t", title=f"E[{series.label}]" if series.is_mean else series.label)


def _regimes(solution: Solution, simulation: Simulation) -> list[Panel]:
    if not (chain := solution.form.chain):
        return []
    regimes, numbers = simulation["regime"], np.array(chain.numbers)
    names = [one.replace("$", r"\$") for one in chain.names]

    def paths(axes: Any) -> None:
        shown = regimes[:, :_SAMPLE_PATHS]
        apart = 0.06 * (np.arange(shown.shape[1]) - 1)
        axes.step(simulation.times, shown + apart, where="post", color="0.35", linewidth=0.6)
        axes.set(xlabel="t", title="regime")
        axes.set_yticks(numbers[:_LINES], names[:_LINES])

    def shares(axes: Any) -> None:
        odds = (regimes[..., None] == numbers[:_LINES]).mean(axis=1)
        label_lines(axes, axes.plot(simulation.times, odds, linewidth=2), names[:_LINES])
        axes.set(xlabel="t", title="share of the paths", ylim=(0, 1.05))

    return [paths, shares]


def _spread(solution: Solution) -> list[Panel]:
    """One panel, unless the players are all alike."""
    problem = solution.problem
    names = Labels.of(problem.form)
    labels, own = names.states[:_LINES], names.own[:_LINES]
    variances = solution.spreads(problem.times)[:, own, own]

    def draw(axes: Any) -> None:
        lines = axes.plot(problem.times, np.sqrt(np.maximum(variances, 0)), linewidth=2)
        axes.set(xlabel="t", title="Std among the players", ylim=(0, 1.05 * axes.get_ylim()[1]))
        label_lines(axes, lines, labels)

    return [draw] if variances.any() else []
