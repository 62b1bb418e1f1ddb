"""Pictures of how a run got to its answer. An exact solve has none."""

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
from mfg_tf.views.figures import Picture, grid, unzoom
from mfg_tf.views.text import payment

_BAND = (
    "The curve is taken on one small sample, and its band is two standard errors. The verdict has "
    "a larger sample of its own."
)


def diagnostic_pictures(
    problem: Problem, learnt_gain: Array | None, history: list[Iteration], summary: dict[str, Any]
) -> list[Picture]:
    found = []
    if len(history) > 1:
        caption = _BAND if history[-1].cost_stderr else ""
        found.append(Picture("Convergence", _convergence(history, summary), caption))
    if problem.epsilon and any(record.sampling == "weighted" for record in history):
        found.append(Picture("Effective sample size", _sample_size(history)))
    if learnt_gain is not None and problem.form.knows_costs:
        found.append(Picture("The learnt gain", _gain_error(problem, learnt_gain)))
    if len({record.stage for record in history}) > 1:
        label = f"{Labels.of(problem.form).means[0]} at the horizon"
        found.append(Picture("Terminal mean by iteration", _histograms(history, label)))
    return found


def _series(history: list[Iteration], name: str) -> Array:
    return np.array([getattr(record, name) for record in history], dtype=float)


def _convergence(history: list[Iteration], summary: dict[str, Any]) -> Figure:
    figure, (left, right) = grid(2, width=4.6)
    numbers, name = _series(history, "number"), "loss" if history[0].cost is None else "cost"
    values, margins = _series(history, name), 2 * _series(history, "cost_stderr")
    if (verdict := summary[payment(summary)]) is not None and "reward" in summary:
        name, values = "reward", -values
    left.plot(numbers, values, ".-", markersize=3)
    left.fill_between(numbers, values - margins, values + margins, alpha=0.2, linewidth=0)
    if verdict is not None:
        left.axhline(verdict, color="k", linestyle="--", linewidth=1, label="the verdict's")
        left.legend(frameon=False)
    unzoom(left)
    left.set(xlabel="iteration", ylabel=name)
    ends = [record for record in history if record.number == record.planned]
    right.plot(_series(ends, "number"), _series(ends, "change"), "o-", label="change over a round")
    if judged := [record for record in ends if record.control_error]:
        errors = _series(judged, "control_error")
        right.plot(_series(judged, "number"), errors, "s-", label="control error")
    for name, label in (
        ("relative_error", "true relative error"),
        ("mean_gap", "answer − average"),
    ):
        if (_series(history, name) > 0).any():
            right.plot(numbers, _series(history, name), label=label)
    right.set(xlabel="iteration", yscale="log" if (_series(ends, "change") > 0).any() else "linear")
    right.legend(frameon=False)
    for before, after in pairwise(history):
        if before.stage != after.stage:
            left.axvline(before.number, color="0.85", zorder=0)
            left.set_title("grey lines: ε is lowered", fontsize="small")
    return figure


def _sample_size(history: list[Iteration]) -> Figure:
    figure, (axes,) = grid(1)
    for sampling in dict.fromkeys(record.sampling for record in history):
        records = [record for record in history if record.sampling == sampling]
        axes.plot(
            _series(records, "number"),
            _series(records, "effective_sample_size"),
            ".",
            label=sampling,
        )
    axes.set(xlabel="iteration", ylabel="effective paths", ylim=(0, 1.1 * axes.get_ylim()[1]))
    axes.legend(frameon=False)
    return figure


def _gain_error(problem: Problem, gain: Array) -> Figure:
    figure, (axes,) = grid(1)
    axes.plot(problem.times[:-1], np.abs(Riccati.of(problem).full_gain - gain).max(axis=(1, 2)))
    axes.set(xlabel="t", ylabel="largest gap to Riccati's")
    return figure


def _histograms(history: list[Iteration], label: str) -> Figure:
    figure, (axes,) = grid(1, width=4.6)
    quantiles = _series(history, "terminal_quantiles")
    margin = (
        max(1e-6 * np.abs(quantiles).max(), 0.01 * np.ptp(quantiles)) or 1
    )  # It may be a point.
    edges = np.linspace(quantiles.min() - margin, quantiles.max() + margin, 42)
    shares = np.array([np.histogram(row, edges)[0] / len(row) for row in quantiles])
    shade = axes.pcolormesh(
        np.arange(len(history) + 1) + 0.5, edges, np.sqrt(shares.T), cmap="Blues"
    )
    figure.colorbar(shade, label="√ share of paths")
    axes.set(xlabel="iteration", ylabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
