"""Charts of a solution: the population that plays it, and its feedback.

A fan chart shows the median of a quantity over the common noise, inside bands that hold the middle
50% and 90% of the simulated paths.

A feedback that is affine in a player's own state x is α = −(η x + h(m)), where m is the
population's mean. It is shown by its *gain* η and its *intercept* h. Any other is shown as a curve
of α against x. A feedback is drawn only where the population goes, since it may not be accurate
elsewhere.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from mfg_tf.base.arrays import Array
from mfg_tf.euler.problem import Problem
from mfg_tf.model.game import Chain, components
from mfg_tf.numerics.simulation import Noise
from mfg_tf.quadratic.terms import Policy
from mfg_tf.results.labels import Labels, named_quantities
from mfg_tf.results.simulation import Series, Simulation, series_of, simulate
from mfg_tf.results.solution import STATISTICS, Solution
from mfg_tf.views.figures import Picture, label_lines, panel_grid, widen_flat_range

# These limits keep the charts of a large game readable, and quick to draw.
_MAX_COMPONENTS = 3
_MAX_PANELS_PER_KIND = 9
_MAX_LINES = 6
_MAX_REGIMES = 3
_SAMPLE_PATHS = 3

# More paths give smoother fan charts, and take longer. Within these bounds, the number of paths is
# chosen so that the simulated means hold about `_SAMPLE_SIZE` numbers.
_MIN_PATHS, _MAX_PATHS = 100, 500
_SAMPLE_SIZE = 2**21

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
_SNAPSHOTS = np.array([0.1, 0.3, 0.6, 0.9])
"""The feedback is shown after these fractions of the time steps."""
_CURVE_POINTS = 100
_SPREADS_SHOWN = 2.5
"""A control is drawn for states within so many of the players' standard deviations of the mean. A
wider range shows more of its shape, but at states where hardly any player is."""
_CONTROL_CAPTION = "The population's mean, and the player's other states, are at their averages."
_GAIN_CAPTION = "A player's control is −(η x + h). The gain η acts on their own state."
_INTERCEPT_CAPTION = "The intercept h depends on the population's mean, and is drawn where it goes."

Panel = Callable[[Any], None]
"""A function that draws one chart on the Matplotlib axes that it is given."""


def simulation_to_draw(solution: Solution) -> Simulation:
    """Simulates the paths that the report's pictures show, with a fixed seed."""
    numbers_per_path = (len(solution.times) - 1) * solution.model.dim
    paths = int(np.clip(_SAMPLE_SIZE // numbers_per_path, _MIN_PATHS, _MAX_PATHS))
    noise = Noise(np.random.default_rng(0), paths if solution.model.has_random_mean else 1)
    return simulate(solution, noise)


def population_pictures(solution: Solution, simulation: Simulation) -> list[Picture]:
    """Draws the report's pictures: one for each kind of quantity, the regimes and the spread."""
    return [
        Picture(title, _figure_of(panels), caption)
        for title, panels, caption in _population_charts(solution, simulation)
    ]


def feedback_pictures(solution: Solution, simulation: Simulation) -> list[Picture]:
    """Draws the feedback in each of the first few regimes."""
    chain, linear = solution.model.chain, solution.linear
    suffixes = [f", in {name}" for name in chain.names[:_MAX_REGIMES]] if chain else [""]
    pictures = []
    for regime, suffix in enumerate(suffixes):
        drawn = []
        if linear:
            drawn = _gain_and_intercept(
                linear.problem, linear.in_regimes[regime].policy, simulation
            )
        elif panels := _control_panels(solution, simulation, regime):
            drawn = [Picture("The control", _figure_of(panels), _CONTROL_CAPTION)]
        pictures += [picture._replace(title=picture.title + suffix) for picture in drawn]
    return pictures


def overview(solution: Solution, simulation: Simulation) -> Figure:
    """Draws the one figure of `Equilibrium.plot`.

    It has the population's charts, and also the control if the feedback has no gain to tabulate.
    """
    panels = [panel for _, chart, _ in _population_charts(solution, simulation) for panel in chart]
    if not solution.linear:
        panels += _control_panels(solution, simulation, solution.model.first_regime)
    return _figure_of(panels)


def _population_charts(
    solution: Solution, simulation: Simulation
) -> Iterator[tuple[str, list[Panel], str]]:
    """Yields the title, the panels and the caption of each chart of the population."""
    model = solution.model
    all_series = series_of(model, simulation)
    notes = [_FAN_CAPTION.format(simulation.means.shape[1])] if model.has_random_mean else []
    for kind, (title, _) in _TITLES_AND_COLOURS.items():
        of_kind = [series for series in all_series if series.kind == kind]
        leading = [series for series in of_kind if (series.component or 0) < _MAX_COMPONENTS]
        shown = leading[:_MAX_PANELS_PER_KIND]
        if len(shown) < len(of_kind):
            notes.append(f"The first {len(shown)} of {len(of_kind)}.")
        if shown:
            fans: list[Panel] = [partial(_draw_fan, solution.times, series) for series in shown]
            yield title, fans, " ".join(notes)
            notes = []
    if model.chain:
        yield "Regimes", _regime_panels(model.chain, simulation), _REGIMES_CAPTION
    if panels := _spread_panels(solution):
        yield "The players' spread", panels, _spread_caption(solution)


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


def _regime_panels(chain: Chain, simulation: Simulation) -> list[Panel]:
    """Returns a panel for sample paths of the regime, and one for its distribution."""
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


def _spreads(solution: Solution, times: Array) -> Array:
    """Returns the players' root mean square distance from their mean, as `[times, states]`."""
    if solution.linear:  # Its covariance follows from a recursion, with no simulation.
        return np.sqrt(np.maximum(np.einsum("kii->ki", solution.linear.spreads(times)), 0))
    quantities = named_quantities(solution.model)
    states = [quantities[name] for name in solution.model.names.states]
    return solution.moments(states, times)[..., STATISTICS.index("spread")]


def _spread_panels(solution: Solution) -> list[Panel]:
    """Returns one panel for the players' standard deviations, or none if those are all 0."""
    labels = Labels.of(solution.model)
    if not labels.states:
        return []
    spreads = _spreads(solution, solution.times)[:, labels.state_indices[:_MAX_LINES]]

    def draw(axes: Any) -> None:
        lines = axes.plot(solution.times, spreads, linewidth=2)
        axes.set(xlabel="t", title="Std among the players", ylim=(0, 1.05 * axes.get_ylim()[1]))
        label_lines(axes, lines, labels.states[:_MAX_LINES])

    return [draw] if spreads.any() else []


def _spread_caption(solution: Solution) -> str:
    if solution.linear:
        form = solution.linear.form
        if all(map(form.has_known_spread, form.populations)) and not form.scaled_noises:
            return _SPREAD_CAPTION
    return _RANDOM_SPREAD_CAPTION


def _control_panels(solution: Solution, simulation: Simulation, regime: int) -> list[Panel]:
    """Returns panels for a player's first few controls against their own first few states.

    Each has a curve for each of a few times. There are none if players have no states of their own.
    """
    model, labels = solution.model, Labels.of(solution.model)
    pairs = [
        (control, state)
        for states, controls in model.blocks
        for control in range(model.controls)[controls][:_MAX_COMPONENTS]
        for state in range(model.dim)[states][:_MAX_COMPONENTS]
        if state in labels.state_indices
    ]
    if not pairs:
        return []
    steps = np.unique((_SNAPSHOTS * (len(solution.times) - 1)).astype(int))
    times, averages = solution.times[steps], simulation.means[steps].mean(axis=1)
    # Players who are all alike have no spread, and the size of their state sets the range instead.
    spreads = _spreads(solution, times)
    widths = _SPREADS_SHOWN * spreads if spreads.any() else np.maximum(np.abs(averages), 1)

    def draw(control: int, state: int, axes: Any) -> None:
        for time, average, width in zip(times, averages, widths[:, state], strict=True):
            means = np.tile(average, [_CURVE_POINTS, 1])
            states = means.copy()
            states[:, state] += np.linspace(-1, 1, _CURVE_POINTS) * (width or widths.max())
            controls = solution.control(time, states, means, regime)[:, control]
            _draw_snapshot(axes, states[:, state], controls, time, solution.times[-1])
        axes.set(xlabel=components(model.names.states)[state], title=labels.controls[control])
        axes.legend(frameon=False, fontsize="small")

    return [partial(draw, *pair) for pair in pairs[:_MAX_PANELS_PER_KIND]]


def _draw_snapshot(axes: Any, inputs: Array, values: Array, time: float, end: float) -> None:
    """Draws the feedback at one `time`, in a colour that shows how near to the `end` that is."""
    colour = colormaps["viridis"](0.9 * time / end)
    axes.plot(inputs, values, color=colour, label=f"t = {time:.3g}")


def _gain_and_intercept(problem: Problem, policy: Policy, simulation: Simulation) -> list[Picture]:
    """Draws the gain, if players have states of their own, and then the intercept."""
    pictures = []
    if Labels.of(problem.form.model).states:
        pictures.append(Picture("The feedback's gain", _gain(problem, policy.gain), _GAIN_CAPTION))
    intercept = _intercept(problem, policy, simulation)
    return [*pictures, Picture("The feedback's intercept", intercept, _INTERCEPT_CAPTION)]


def _gain(problem: Problem, gain: Array) -> Figure:
    """Draws the largest entries of the gain `[steps, controls, dim]` against time."""
    figure, (axes,) = panel_grid(1)
    controls = components(problem.form.names.controls)
    states = components(problem.form.names.states)
    sizes = np.abs(gain[..., : len(states)]).max(axis=0)
    n_lines = min(np.count_nonzero(sizes), _MAX_LINES) or 1
    largest = np.argsort(-sizes, axis=None, kind="stable")[:n_lines]
    rows, columns = np.unravel_index(np.sort(largest), sizes.shape)
    labels = [f"{controls[i]} on {states[j]}" for i, j in zip(rows, columns, strict=True)]
    if problem.is_isotropic and problem.dim > 1:  # The gain is a multiple of the identity.
        rows, columns = rows[:1], columns[:1]
        labels = ["each control on its own state"]
    label_lines(axes, axes.plot(problem.times[:-1], gain[:, rows, columns], linewidth=2), labels)
    axes.set(xlabel="t", title="η")
    widen_flat_range(axes)
    return figure


def _intercept(problem: Problem, policy: Policy, simulation: Simulation) -> Figure:
    """Draws the intercept against time, over a plane or along slices, as suits the game."""
    means, intercepts = simulation.means, simulation.intercepts
    assert intercepts is not None
    if not np.ptp(means[-2], axis=0).any():  # The population's mean has only one path.
        figure, (axes,) = panel_grid(1)
        lines = axes.plot(problem.times[:-1], intercepts[:, 0, :_MAX_LINES], linewidth=2)
        label_lines(axes, lines, components(problem.form.names.controls)[:_MAX_LINES])
        axes.set(xlabel="t", title="h along the path")
        widen_flat_range(axes)
        return figure
    steps = np.unique(np.maximum(problem.steps * _SNAPSHOTS, 1).astype(int))
    if problem.dim == 2 and problem.controls <= 2 and _fills_the_plane(means[steps[-3:]]):
        return _intercept_field(problem, policy, means, steps[-3:])
    return _intercept_slices(problem, policy, means, intercepts, steps)


def _fills_the_plane(means: Array) -> bool:
    """Whether `means [times, paths, 2]` vary in both coordinates, and do not lie near a line."""
    return bool(np.ptp(means, axis=1).all() and abs(np.corrcoef(means[-1].T)[0, 1]) < 0.95)


def _intercept_slices(
    problem: Problem, policy: Policy, means: Array, intercepts: Array, steps: Array
) -> Figure:
    """Draws each control's intercept against the coordinate of m that is most correlated with it.

    The other coordinates are held at their averages. There is one curve for each of the `steps`.
    """
    coordinate_names = Labels.of(problem.form.model).means
    centred = means[-2] - means[-2].mean(axis=0)
    covariances = np.abs(centred.T @ intercepts[-1])
    influence = covariances / (centred.std(axis=0)[:, None] + 1e-300)
    controls = components(problem.form.names.controls)[:_MAX_COMPONENTS]
    figure, all_axes = panel_grid(len(controls))
    for control, (axes, name) in enumerate(zip(all_axes, controls, strict=True)):
        along = int(np.argmax(np.where(np.ptp(centred, axis=0) > 0, influence[:, control], -1)))
        for step in steps:
            points = np.tile(means[step].mean(axis=0), [_CURVE_POINTS, 1])
            low, high = np.quantile(means[step, :, along], [0.01, 0.99])
            points[:, along] = np.linspace(low, high, len(points))
            values = policy.intercept(step, points)[:, control]
            _draw_snapshot(axes, points[:, along], values, problem.times[step], problem.times[-1])
        axes.set(xlabel=coordinate_names[along], title=f"h for {name}")
        widen_flat_range(axes)
    all_axes[0].legend(frameon=False, fontsize="small")
    return figure


def _intercept_field(problem: Problem, policy: Policy, means: Array, steps: Array) -> Figure:
    """Draws the intercept over the plane of two means, with a panel for each of the `steps`.

    One control is shown as a heat map. Two are shown as arrows, over a heat map of their norm.
    """
    figure, all_axes = panel_grid(len(steps))
    x_label, y_label = Labels.of(problem.form.model).means
    is_vector = problem.controls == 2
    subject = "h and |h|" if is_vector else f"h for {components(problem.form.names.controls)[0]}"
    for axes, step in zip(all_axes, steps, strict=True):
        low, high = np.quantile(means[step], [0.01, 0.99], axis=0)
        grid = np.meshgrid(*np.linspace(low, high, 45).T)
        values = policy.intercept(step, np.column_stack([axis.ravel() for axis in grid]))
        values = values.T.reshape(-1, *grid[0].shape)
        colours = np.hypot(*values) if is_vector else values[0]
        mesh = axes.pcolormesh(*grid, colours, cmap="summer_r")
        if is_vector and values.any():
            axes.quiver(*(array[1::4, 1::4] for array in (*grid, *values)), color="0.2")
        axes.set_position(axes.get_position().shrunk(0.75, 1))  # This makes room for a colour bar.
        figure.colorbar(mesh, axes.inset_axes([1.04, 0, 0.05, 1])).ax.locator_params(nbins=4)
        title = f"{subject} at t = {problem.times[step]:.3g}"
        axes.set(xlabel=x_label, ylabel=y_label, title=title)
    return figure
