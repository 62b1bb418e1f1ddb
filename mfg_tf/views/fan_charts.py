"""Charts of a simulated population: fan charts of its means, its regimes and the players' spread.

A fan chart shows the median of a quantity over the common noise, inside bands that hold the middle
50% and 90% of the paths.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mfg_tf.base.arrays import Array
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.results.labels import Labels
from mfg_tf.results.series import Series, series_of
from mfg_tf.results.simulation import Simulation
from mfg_tf.views.figures import Picture, label_lines, panel_grid, widen_flat_range

# These limits keep the charts of a large game readable, and quick to draw.
_MAX_COMPONENTS = 3
_MAX_PANELS_PER_KIND = 9
_MAX_LINES = 6
_SAMPLE_PATHS = 3

_TITLES_AND_COLOURS = {
    "state": ("Mean states", "C0"),
    "control": ("Mean controls", "C1"),
    "price": ("Prices", "C3"),
    "factor": ("Factors", "C2"),
    "definition": ("Definitions", "C4"),
}
_FAN_CAPTION = (
    "The median, and the middle 50% and 90% of {:,} paths of the noise, with three of them."
)
_REGIMES_CAPTION = "The regimes of the three paths above, and the share of all paths in each."
_SPREAD_CAPTION = "Their standard deviation about the mean, which is the same on every path."
_RANDOM_SPREAD_CAPTION = "Their root mean square distance from their mean, over all paths."

Panel = Callable[[Any], None]
"""A function that draws one chart on the Matplotlib axes that it is given."""


def population_pictures(solution: LinearFeedback, simulation: Simulation) -> list[Picture]:
    """Draws the report's pictures: one for each kind of quantity, the regimes and the spread."""
    form, times = solution.form, solution.problem.times
    all_series = series_of(form, simulation)
    pictures: list[Picture] = []
    for kind, (title, _) in _TITLES_AND_COLOURS.items():
        of_kind = [series for series in all_series if series.kind == kind]
        shown = _first_series(of_kind)
        if not shown:
            continue
        notes = []
        if form.has_random_mean and not pictures:
            notes.append(_FAN_CAPTION.format(simulation.means.shape[1]))
        if len(shown) < len(of_kind):
            notes.append(f"The first {len(shown)} of {len(of_kind)}.")
        panels: list[Panel] = [partial(_draw_fan, times, series) for series in shown]
        pictures.append(Picture(title, _figure_of(panels), " ".join(notes)))
    if regimes := _regime_panels(solution, simulation):
        pictures.append(Picture("Regimes", _figure_of(regimes), _REGIMES_CAPTION))
    if spread := _spread_panels(solution):
        is_fixed = all(map(form.has_known_spread, form.populations)) and not form.scaled_noises
        caption = _SPREAD_CAPTION if is_fixed else _RANDOM_SPREAD_CAPTION
        pictures.append(Picture("The players' spread", _figure_of(spread), caption))
    return pictures


def overview(solution: LinearFeedback, simulation: Simulation) -> Figure:
    """Draws all the charts of `population_pictures` in one figure, for `Equilibrium.plot`."""
    all_series = series_of(solution.form, simulation)
    fans: list[Panel] = []
    for kind in _TITLES_AND_COLOURS:
        shown = _first_series([series for series in all_series if series.kind == kind])
        fans += [partial(_draw_fan, solution.problem.times, series) for series in shown]
    return _figure_of([*fans, *_regime_panels(solution, simulation), *_spread_panels(solution)])


def _first_series(of_kind: list[Series]) -> list[Series]:
    leading = [series for series in of_kind if (series.component or 0) < _MAX_COMPONENTS]
    return leading[:_MAX_PANELS_PER_KIND]


def _figure_of(panels: list[Panel]) -> Figure:
    figure, all_axes = panel_grid(len(panels))
    for draw, axes in zip(panels, all_axes, strict=True):
        draw(axes)
        widen_flat_range(axes)
    return figure


def _draw_fan(times: Array, series: Series, axes: Any) -> None:
    """Draws a series' median, and its bands and a few sample paths if it is random."""
    times = times[: len(series.values)]
    _, colour = _TITLES_AND_COLOURS[series.kind]
    with np.errstate(all="ignore"):  # A definition may be undefined on some paths.
        q05, q25, median, q75, q95 = series.quantiles
    if (q95 > q05).any():
        for bottom, top in ((q05, q95), (q25, q75)):
            axes.fill_between(times, bottom, top, color=colour, alpha=0.2, linewidth=0)
        axes.plot(times, series.values[:, :_SAMPLE_PATHS], color="0.35", linewidth=0.6)
    axes.plot(times, median, "-" if len(times) > 1 else "o", color=colour, linewidth=2)
    axes.set(xlabel="t", title=f"E[{series.label}]" if series.is_mean else series.label)


def _regime_panels(solution: LinearFeedback, simulation: Simulation) -> list[Panel]:
    """Returns panels for sample paths of the regime and for its distribution, if there are any."""
    chain = solution.form.chain
    if not chain:
        return []
    regimes = simulation["regime"]
    numbers = np.array(chain.numbers)[:_MAX_LINES]
    # Matplotlib would typeset the text between two dollar signs as mathematics.
    names = [name.replace("$", r"\$") for name in chain.names[:_MAX_LINES]]

    def draw_paths(axes: Any) -> None:
        shown = regimes[:, :_SAMPLE_PATHS]
        offsets = 0.06 * (np.arange(shown.shape[1]) - 1)  # These keep the paths from overlapping.
        axes.step(simulation.times, shown + offsets, where="post", color="0.35", linewidth=0.6)
        axes.set(xlabel="t", title="regime")
        axes.set_yticks(numbers, names)

    def draw_shares(axes: Any) -> None:
        shares = (regimes[..., None] == numbers).mean(axis=1)
        label_lines(axes, axes.plot(simulation.times, shares, linewidth=2), names)
        axes.set(xlabel="t", title="share of the paths", ylim=(0, 1.05))

    return [draw_paths, draw_shares]


def _spread_panels(solution: LinearFeedback) -> list[Panel]:
    """Returns one panel for the players' standard deviations, or none if those are all 0."""
    times = solution.problem.times
    labels = Labels.of(solution.form)
    indices = labels.state_indices[:_MAX_LINES]
    variances = solution.spreads(times)[:, indices, indices]

    def draw(axes: Any) -> None:
        lines = axes.plot(times, np.sqrt(np.maximum(variances, 0)), linewidth=2)
        axes.set(xlabel="t", title="Std among the players", ylim=(0, 1.05 * axes.get_ylim()[1]))
        label_lines(axes, lines, labels.states[:_MAX_LINES])

    return [draw] if variances.any() else []
