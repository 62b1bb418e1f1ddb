"""Charts of the feedback α = −(η x + h(m)): its gain η and its intercept h.

Here x is a player's state and m is the population's mean. The intercept is drawn only over the
means that a simulation visits, since a learnt one is not accurate elsewhere.
"""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from mfg_tf.base.arrays import Array
from mfg_tf.euler.problem import Problem
from mfg_tf.quadratic.terms import Policy, components
from mfg_tf.results.labels import Labels
from mfg_tf.results.simulation import Simulation
from mfg_tf.views.figures import Picture, label_lines, panel_grid, widen_flat_range

# These limits keep the charts of a large game readable.
_MAX_LINES = 6
_MAX_PANELS = 3

_SNAPSHOTS = np.array([0.1, 0.3, 0.6, 0.9])
"""The intercept is shown after these fractions of the time steps."""
_GAIN_CAPTION = "A player's control is −(η x + h). The gain η acts on their own state."
_INTERCEPT_CAPTION = "The intercept h depends on the population's mean, and is drawn where it goes."


def feedback_pictures(problem: Problem, policy: Policy, simulation: Simulation) -> list[Picture]:
    """Draws the gain, if players have states of their own, and then the intercept."""
    pictures = []
    if Labels.of(problem.form).states:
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
    means = simulation.means
    if not np.ptp(means[-2], axis=0).any():  # The population's mean has only one path.
        figure, (axes,) = panel_grid(1)
        lines = axes.plot(problem.times[:-1], simulation.intercepts[:, 0, :_MAX_LINES], linewidth=2)
        label_lines(axes, lines, components(problem.form.names.controls)[:_MAX_LINES])
        axes.set(xlabel="t", title="h along the path")
        widen_flat_range(axes)
        return figure
    steps = np.unique(np.maximum(problem.steps * _SNAPSHOTS, 1).astype(int))
    if problem.dim == 2 and problem.controls <= 2 and _fills_the_plane(means[steps[-3:]]):
        return _intercept_field(problem, policy, means, steps[-3:])
    return _intercept_slices(problem, policy, simulation, steps)


def _fills_the_plane(means: Array) -> bool:
    """Whether `means [times, paths, 2]` vary in both coordinates, and do not lie near a line."""
    return bool(np.ptp(means, axis=1).all() and abs(np.corrcoef(means[-1].T)[0, 1]) < 0.95)


def _intercept_slices(
    problem: Problem, policy: Policy, simulation: Simulation, steps: Array
) -> Figure:
    """Draws each control's intercept against the coordinate of m that is most correlated with it.

    The other coordinates are held at their averages. There is one curve for each of the `steps`.
    """
    means = simulation.means
    coordinate_names = Labels.of(problem.form).means
    centred = means[-2] - means[-2].mean(axis=0)
    covariances = np.abs(centred.T @ simulation.intercepts[-1])
    influence = covariances / (centred.std(axis=0)[:, None] + 1e-300)
    controls = components(problem.form.names.controls)[:_MAX_PANELS]
    figure, all_axes = panel_grid(len(controls))
    for control, (axes, name) in enumerate(zip(all_axes, controls, strict=True)):
        along = int(np.argmax(np.where(np.ptp(centred, axis=0) > 0, influence[:, control], -1)))
        for step in steps:
            points = np.tile(means[step].mean(axis=0), [100, 1])
            low, high = np.quantile(means[step, :, along], [0.01, 0.99])
            points[:, along] = np.linspace(low, high, len(points))
            axes.plot(
                points[:, along],
                policy.intercept(step, points)[:, control],
                color=colormaps["viridis"](0.9 * step / problem.steps),
                label=f"t = {problem.times[step]:.3g}",
            )
        axes.set(xlabel=coordinate_names[along], title=f"h for {name}")
        widen_flat_range(axes)
    all_axes[0].legend(frameon=False, fontsize="small")
    return figure


def _intercept_field(problem: Problem, policy: Policy, means: Array, steps: Array) -> Figure:
    """Draws the intercept over the plane of two means, with a panel for each of the `steps`.

    One control is shown as a heat map. Two are shown as arrows, over a heat map of their norm.
    """
    figure, all_axes = panel_grid(len(steps))
    x_label, y_label = Labels.of(problem.form).means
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
