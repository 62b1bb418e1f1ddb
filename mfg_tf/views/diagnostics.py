"""Charts of how an iterative run converged. An exact solve has one iteration, and gets none.

A run that trains goes through *stages*, in which the size ε of the common noise is lowered towards
the game's own. A stage consists of *rounds* of iterations. The *gain* is the slope of a player's
control in their own state, and a *black box* is a simulator that hides the game's costs.
"""

from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mfg_tf.base.arrays import Array
from mfg_tf.base.records import Iteration
from mfg_tf.euler.best_response import Riccati
from mfg_tf.euler.problem import Problem
from mfg_tf.results.labels import Labels
from mfg_tf.results.solution import Result
from mfg_tf.views.figures import Picture, panel_grid, widen_flat_range
from mfg_tf.views.text import cost_or_reward

_CONVERGENCE_CAPTION = (
    "The curve is taken on one small sample, and its band is two standard errors. The verdict has "
    "a larger sample of its own."
)


def diagnostic_pictures(result: Result) -> list[Picture]:
    """Draws the diagnostics that apply to a run."""
    config, history, linear = result.config, result.history, result.solution.linear
    pictures = []
    if len(history) > 1:
        caption = _CONVERGENCE_CAPTION if history[-1].cost_stderr else ""
        pictures.append(Picture("Convergence", _convergence(history, result.summary), caption))
    if linear and linear.problem.epsilon and any(step.sampling == "weighted" for step in history):
        pictures.append(Picture("Effective sample size", _effective_sample_size(history)))
    is_gain_learnt = (
        config.method == "best_response" and config.algorithm != 1 and config.gain != "riccati"
    )
    if linear and is_gain_learnt and linear.form.knows_costs:
        pictures.append(Picture("The learnt gain", _gain_error(linear.problem, linear.policy.gain)))
    if len({record.stage for record in history}) > 1 and history[0].terminal_quantiles:
        label = f"{Labels.of(result.solution.model).means[0]} at the horizon"
        pictures.append(Picture("Terminal mean by iteration", _terminal_means(history, label)))
    return pictures


def _column(history: list[Iteration], field: str) -> Array:
    """Returns one field of every record, with NaN for None."""
    return np.array([getattr(record, field) for record in history], dtype=float)


def _convergence(history: list[Iteration], summary: dict[str, Any]) -> Figure:
    """Draws the cost on the left and the errors on the right, against the iteration."""
    figure, (left, right) = panel_grid(2, width=4.6)
    _draw_cost(left, history, summary)
    _draw_errors(right, history)
    return figure


def _draw_cost(axes: Any, history: list[Iteration], summary: dict[str, Any]) -> None:
    """Draws the cost or the reward, or the training loss if a black box hides the cost."""
    iterations = _column(history, "number")
    name = "loss" if history[0].cost is None else "cost"
    values = _column(history, name)
    margins = 2 * _column(history, "cost_stderr")
    final_value = summary[cost_or_reward(summary)]
    if final_value is not None and "reward" in summary:
        name, values = "reward", -values
    axes.plot(iterations, values, ".-", markersize=3)
    axes.fill_between(iterations, values - margins, values + margins, alpha=0.2, linewidth=0)
    if final_value is not None:
        axes.axhline(final_value, color="k", linestyle="--", linewidth=1, label="final estimate")
        axes.legend(frameon=False)
    widen_flat_range(axes)
    axes.set(xlabel="iteration", ylabel=name)
    # Continuation lowers the common noise ε in stages, and the cost jumps between them.
    for before, after in pairwise(history):
        if before.stage != after.stage:
            axes.axvline(before.number, color="0.85", zorder=0)
            axes.set_title("grey lines: ε is lowered", fontsize="small")


def _draw_errors(axes: Any, history: list[Iteration]) -> None:
    """Draws the change over each round of iterations, and every error that was recorded."""
    round_ends = [record for record in history if record.number == record.planned]
    changes = _column(round_ends, "change")
    axes.plot(_column(round_ends, "number"), changes, "o-", label="change over a round")
    if judged := [record for record in round_ends if record.control_error]:
        errors = _column(judged, "control_error")
        axes.plot(_column(judged, "number"), errors, "s-", label="control error")
    labels = {"relative_error": "true relative error", "mean_gap": "answer − average"}
    for field, label in labels.items():
        if (_column(history, field) > 0).any():
            axes.plot(_column(history, "number"), _column(history, field), label=label)
    axes.set(xlabel="iteration", yscale="log" if (changes > 0).any() else "linear")
    axes.legend(frameon=False)


def _effective_sample_size(history: list[Iteration]) -> Figure:
    """Draws the effective number of paths in each iteration, for each kind of sampling."""
    figure, (axes,) = panel_grid(1)
    for sampling in dict.fromkeys(record.sampling for record in history):
        records = [record for record in history if record.sampling == sampling]
        sizes = _column(records, "effective_sample_size")
        axes.plot(_column(records, "number"), sizes, ".", label=sampling)
    axes.set(xlabel="iteration", ylabel="effective paths", ylim=(0, 1.1 * axes.get_ylim()[1]))
    axes.legend(frameon=False)
    return figure


def _gain_error(problem: Problem, gain: Array) -> Figure:
    """Draws the largest difference between a learnt gain and that of the Riccati equation."""
    figure, (axes,) = panel_grid(1)
    axes.plot(problem.times[:-1], np.abs(Riccati.of(problem).full_gain - gain).max(axis=(1, 2)))
    axes.set(xlabel="t", ylabel="largest gap to the Riccati gain")
    return figure


def _terminal_means(history: list[Iteration], label: str) -> Figure:
    """Draws a heat map with a histogram of the terminal mean for each iteration.

    It shows on which equilibrium the paths concentrate as the common noise is lowered.
    """
    figure, (axes,) = panel_grid(1, width=4.6)
    quantiles = _column(history, "terminal_quantiles")
    # The margin gives the bins a width even if the distribution is a single point.
    margin = max(1e-6 * np.abs(quantiles).max(), 0.01 * np.ptp(quantiles)) or 1
    edges = np.linspace(quantiles.min() - margin, quantiles.max() + margin, 42)
    shares = np.array([np.histogram(row, edges)[0] / len(row) for row in quantiles])
    mesh = axes.pcolormesh(
        np.arange(len(history) + 1) + 0.5, edges, np.sqrt(shares.T), cmap="Blues"
    )
    figure.colorbar(mesh, label="√ share of paths")
    axes.set(xlabel="iteration", ylabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
