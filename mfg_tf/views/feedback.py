"""The feedback −(η x + h) in pictures."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from mfg_tf.base.arrays import Array
from mfg_tf.euler.problem import Problem
from mfg_tf.quadratic.terms import Policy, components
from mfg_tf.results.labels import Labels
from mfg_tf.results.simulation import Simulation
from mfg_tf.views.figures import Picture, grid, label_lines, unzoom

_LINES, _PANELS = 6, 3
_MOMENTS = np.array([0.1, 0.3, 0.6, 0.9])
"""The shares of the horizon at which the intercept is shown."""
_GAIN = "A player's control is −(η x + h). The gain η acts on their own state."
_INTERCEPT = "The intercept h follows the population, and is drawn where that goes."


def feedback_pictures(problem: Problem, policy: Policy, simulation: Simulation) -> list[Picture]:
    found = [
        Picture("The feedback's intercept", _intercept(problem, policy, simulation), _INTERCEPT)
    ]
    if Labels.of(problem.form).states:
        found.insert(0, Picture("The feedback's gain", _gain(problem, policy.gain), _GAIN))
    return found


def _gain(problem: Problem, gain: Array) -> Figure:
    """Its largest entries."""
    figure, (axes,) = grid(1)
    controls, states = (
        components(problem.form.names.controls),
        components(problem.form.names.states),
    )
    sizes = np.abs(gain[..., : len(states)]).max(axis=0)
    order = np.argsort(-sizes, axis=None, kind="stable")[
        : min(np.count_nonzero(sizes), _LINES) or 1
    ]
    rows, columns = np.unravel_index(np.sort(order), sizes.shape)
    labels = [f"{controls[i]} on {states[j]}" for i, j in zip(rows, columns, strict=True)]
    if problem.is_isotropic and problem.dim > 1:
        rows, columns, labels = rows[:1], columns[:1], ["each control on its own state"]
    label_lines(axes, axes.plot(problem.times[:-1], gain[:, rows, columns], linewidth=2), labels)
    axes.set(xlabel="t", title="η")
    unzoom(axes)
    return figure


def _intercept(problem: Problem, policy: Policy, simulation: Simulation) -> Figure:
    means, intercepts = simulation.means, simulation.intercepts
    if not np.ptp(means[-2], axis=0).any():  # The population has one path.
        figure, (axes,) = grid(1)
        lines = axes.plot(problem.times[:-1], intercepts[:, 0, :_LINES], linewidth=2)
        label_lines(axes, lines, components(problem.form.names.controls)[:_LINES])
        axes.set(xlabel="t", title="h along the path")
        unzoom(axes)
        return figure
    steps = np.unique(np.maximum(problem.steps * _MOMENTS, 1).astype(int))
    if problem.dim == 2 and problem.controls <= 2 and _fills_the_plane(means[steps[-3:]]):
        return _field(problem, policy, means, steps[-3:])
    return _slices(problem, policy, simulation, steps)


def _fills_the_plane(means: Array) -> bool:
    return bool(np.ptp(means, axis=1).all() and abs(np.corrcoef(means[-1].T)[0, 1]) < 0.95)


def _slices(problem: Problem, policy: Policy, simulation: Simulation, steps: Array) -> Figure:
    """Each control against the coordinate that it follows most, with the others at their centre."""
    means, coordinates = simulation.means, Labels.of(problem.form).means
    late = means[-2] - means[-2].mean(axis=0)
    links = np.abs(late.T @ simulation.intercepts[-1]) / (late.std(axis=0)[:, None] + 1e-300)
    controls = components(problem.form.names.controls)[:_PANELS]
    figure, axes = grid(len(controls))
    for control, (one, name) in enumerate(zip(axes, controls, strict=True)):
        along = int(np.argmax(np.where(np.ptp(late, axis=0) > 0, links[:, control], -1)))
        for step in steps:
            points = np.tile(means[step].mean(axis=0), [100, 1])
            low, high = np.quantile(means[step, :, along], [0.01, 0.99])
            points[:, along] = np.linspace(low, high, len(points))
            one.plot(
                points[:, along],
                policy.intercept(step, points)[:, control],
                color=colormaps["viridis"](0.9 * step / problem.steps),
                label=f"t = {problem.times[step]:.3g}",
            )
        one.set(xlabel=coordinates[along], title=f"h for {name}")
        unzoom(one)
    axes[0].legend(frameon=False, fontsize="small")
    return figure


def _field(problem: Problem, policy: Policy, means: Array, steps: Array) -> Figure:
    figure, axes = grid(len(steps))
    (first, second), control = (
        Labels.of(problem.form).means,
        components(problem.form.names.controls)[0],
    )
    for one, step in zip(axes, steps, strict=True):
        low, high = np.quantile(means[step], [0.01, 0.99], axis=0)
        x, y = np.meshgrid(*np.linspace(low, high, 45).T)
        values = policy.intercept(step, np.column_stack([x.ravel(), y.ravel()]))
        values, is_vector = values.T.reshape(-1, *x.shape), problem.controls == 2
        shade = one.pcolormesh(x, y, np.hypot(*values) if is_vector else values[0], cmap="summer_r")
        if is_vector and values.any():
            one.quiver(*(array[1::4, 1::4] for array in (x, y, *values)), color="0.2")
        one.set_position(one.get_position().shrunk(0.75, 1))
        figure.colorbar(shade, one.inset_axes([1.04, 0, 0.05, 1])).ax.locator_params(nbins=4)
        title = (
            f"{'h and |h|' if is_vector else f'h for {control}'} at t = {problem.times[step]:.3g}"
        )
        one.set(xlabel=first, ylabel=second, title=title)
    return figure
