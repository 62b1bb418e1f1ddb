"""The results of a sweep: two CSV files, a plot, and a table for the terminal.

`runs.csv` has a row for each run. `sweep.csv` has a row for each setting of the swept keys, with
the mean and the standard deviation of each metric over its seeds. `sweep.png` plots those.
"""

import json
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from rich.table import Table
from rich.text import Text

from mfg_tf.cluster.points import Point
from mfg_tf.storage.files import OutputFolder, csv_bytes, csv_header
from mfg_tf.views.figures import default_style, panels, png
from mfg_tf.views.text import rounded

_METRICS = ("cost", "exploitability", "residual", "relative_error", "seconds", "control_error")
_OBJECTIVE = "game.objective"
Record = dict[str, Any]


def _is_table_of_runs(file: Path) -> bool:
    return ",".join(["seed", "status", *_METRICS[:5]]) in ",".join(csv_header(file))


def _is_table_of_means(file: Path) -> bool:
    return "runs,converged,failed,cost_mean,cost_std" in ",".join(csv_header(file))


def _is_plot(file: Path) -> bool:
    """Whether a file is a PNG as wide as `_plot` makes it, and lies beside a sweep's table."""
    data = file.read_bytes()
    has_our_width = data.startswith(b"\x89PNG") and int.from_bytes(data[16:20]) in (1080, 1440)
    return has_our_width and _is_table_of_means(file.with_name("sweep.csv"))


_RECOGNISERS = {
    "runs.csv": _is_table_of_runs,
    "sweep.csv": _is_table_of_means,
    "sweep.png": _is_plot,
}
"""Older releases kept no list of the files that they wrote. These tests tell such files, which may
be replaced, from a user's own files of the same names."""


def check_writable(workdir: Path) -> None:
    """Refuses a workdir in which `write_sweep_results` would replace a file of the user's."""
    OutputFolder(workdir, recognisers=_RECOGNISERS).check(_RECOGNISERS)


def write_sweep_results(
    points: list[Point], summaries: list[Record], workdir: Path
) -> tuple[Table, int]:
    """Writes `runs.csv`, `sweep.csv` and `sweep.png`, from the summary of each point's run.

    Returns a table for the terminal, and the number of runs that failed. A run has failed if it
    ended with no verdict, and is then left out of the means.
    """
    output = OutputFolder(workdir, recognisers=_RECOGNISERS)
    keys = list(points[0].values)
    values = pd.DataFrame([point.values for point in points], range(len(points)), dtype=object)
    values = values.map(lambda cell: json.dumps(cell) if isinstance(cell, list | dict) else cell)
    metric_names = list(_METRICS)
    if any("reward" in summary for summary in summaries):
        metric_names.append("reward")
    outcomes = pd.DataFrame(summaries).reindex(columns=["status", *metric_names])
    status = outcomes["status"]
    metrics = outcomes[metric_names].astype(float)
    seeds = pd.Series([point.seed for point in points], name="seed")
    output.write("runs.csv", csv_bytes(pd.concat([values, seeds, status, metrics], axis=1)))

    # The runs of one setting differ only in their seeds, and share a parent folder.
    setting = np.array([str(point.folder.parent) for point in points])
    is_judged = status.str.endswith("converged")  # This includes runs that have not converged.
    counts = pd.DataFrame({"runs": 1, "converged": status == "converged", "failed": ~is_judged})
    judged = metrics[is_judged].reindex(metrics.index)
    statistics = judged.groupby(setting, sort=False).agg(["mean", "std"])
    statistics.columns = pd.Index(["_".join(pair) for pair in statistics.columns])
    settings = values.set_axis(setting).loc[statistics.index]
    settings = settings.loc[~settings.index.duplicated()]
    table = pd.concat([settings, counts.groupby(setting, sort=False).sum(), statistics], axis=1)
    output.write("sweep.csv", csv_bytes(table))

    groups: list[Any] = table.astype(object).where(table.notna(), None).to_dict("records")
    output.write("sweep.png", _plot(keys, groups))
    return _terminal_table(keys, groups), int(table["failed"].sum())


def _cost_or_reward(groups: list[Record]) -> str:
    return "reward" if "reward_mean" in groups[0] else "cost"


def _terminal_table(keys: list[str], groups: list[Record]) -> Table:
    """Formats the rows of `sweep.csv`, without the metrics that no setting has."""

    def mean_and_std(group: Record, metric: str) -> str:
        mean, std = group[f"{metric}_mean"], group[f"{metric}_std"]
        return "" if mean is None else rounded(mean, std)

    shown = [
        metric
        for metric in (_cost_or_reward(groups), *_METRICS[1:])
        if any(mean_and_std(group, metric) for group in groups)
    ]
    # Everything is wrapped in `Text`, so that rich does not treat a user's brackets as markup.
    table = Table(box=None)
    for heading in (*keys, "converged", "failed", *shown):
        table.add_column(Text(heading), overflow="fold")
    for group in groups:
        cells = [group[key] for key in keys]
        cells += [f"{group['converged']}/{group['runs']}", group["failed"]]
        cells += [mean_and_std(group, metric) for metric in shown]
        table.add_row(*(Text(str(cell)) for cell in cells))
    return table


@default_style()
def _plot(keys: list[str], groups: list[Record]) -> bytes:
    """Plots each setting's cost, error and time, with error bars, and returns the PNG data.

    If the objective is swept along with another key, a fourth panel compares the objectives.
    """
    compares_objectives = _OBJECTIVE in keys and len(keys) > 1
    figure, all_axes = panels(4 if compares_objectives else 3, width=4)
    if compares_objectives:
        _plot_objectives(all_axes[3], [key for key in keys if key != _OBJECTIVE], groups)
    figure.set_figheight(min(max(3, 0.3 * len(groups)), 60))
    has_error = any(group["control_error_mean"] is not None for group in groups)
    metrics = _cost_or_reward(groups), "control_error" if has_error else "residual", "seconds"
    for axes, metric in zip(all_axes, metrics, strict=False):
        means = np.array([group[f"{metric}_mean"] for group in groups], float)
        stds = np.array([group[f"{metric}_std"] for group in groups], float)
        axes.errorbar(means, range(len(groups)), xerr=np.nan_to_num(stds), fmt="o")
        axes.set(
            xlabel=f"{metric}: mean ± spread over seeds", yticks=[], ylim=(len(groups) - 0.5, -0.5)
        )
    labels = [", ".join(f"{key} = {group[key]}" for key in keys)[:60] for group in groups]
    all_axes[0].set_yticks(range(len(groups)), labels, parse_math=False)
    return png(figure)


def _plot_objectives(axes: Axes, keys: list[str], groups: list[Record]) -> None:
    """Plots the cost against the first key, with a line for each objective and other setting."""
    x_key, *other_keys = keys
    metric = _cost_or_reward(groups)
    lines = defaultdict(list)
    for group in groups:
        settings = [str(group[_OBJECTIVE]), *(f"{key} = {group[key]}" for key in other_keys)]
        lines[", ".join(settings)[:60]].append(group)
    is_numeric = all(isinstance(group[x_key], int | float) for group in groups)
    values = list(dict.fromkeys(group[x_key] for group in groups))
    for label, line in lines.items():
        positions = [group[x_key] if is_numeric else values.index(group[x_key]) for group in line]
        points = np.array([positions, [group[f"{metric}_mean"] for group in line]], float)
        axes.plot(*points[:, np.argsort(positions)], "o-", label=label)
    if not is_numeric:
        axes.set_xticks(range(len(values)), [str(value)[:20] for value in values], parse_math=False)
    axes.set_xlabel(x_key, parse_math=False)
    axes.set_ylabel(metric)
    for text in axes.legend(frameon=False).get_texts():
        text.set_parse_math(False)
