"""The table, the CSV files and the plot that end a sweep."""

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
from mfg_tf.views.figures import own_style, panels, png
from mfg_tf.views.numbers import rounded

_FIGURES = ("cost", "exploitability", "residual", "relative_error", "seconds", "control_error")
_OBJECTIVE = "game.objective"
Row = dict[str, Any]


def _is_table_of_runs(file: Path) -> bool:
    return ",".join(["seed", "status", *_FIGURES[:5]]) in ",".join(csv_header(file))


def _is_table_of_means(file: Path) -> bool:
    return "runs,converged,failed,cost_mean,cost_std" in ",".join(csv_header(file))


def _is_plot(file: Path) -> bool:
    """A PNG file that is as wide as `_plot` makes it, beside the table that it shows."""
    data = file.read_bytes()
    has_our_width = data.startswith(b"\x89PNG") and int.from_bytes(data[16:20]) in (1080, 1440)
    return has_our_width and _is_table_of_means(file.with_name("sweep.csv"))


_RECOGNISERS = {
    "runs.csv": _is_table_of_runs,
    "sweep.csv": _is_table_of_means,
    "sweep.png": _is_plot,
}
"""How the results of a release that kept no ledger are told from a user's files."""


def check_writable(workdir: Path) -> None:
    """Refuses a workdir in which `collect` would replace a file of the user's."""
    OutputFolder(workdir, recognisers=_RECOGNISERS).check(_RECOGNISERS)


def collect(points: list[Point], summaries: list[Row], workdir: Path) -> tuple[Table, int]:
    """Writes `runs.csv`, `sweep.csv` and `sweep.png`. Returns a table, and the failures' count."""
    output = OutputFolder(workdir, recognisers=_RECOGNISERS)
    keys, settings = list(points[0].values), [str(one.folder.parent) for one in points]
    values = pd.DataFrame([one.values for one in points], range(len(points)), dtype=object)
    values = values.map(lambda one: json.dumps(one) if isinstance(one, list | dict) else one)
    names = [*_FIGURES, *["reward"] * any("reward" in one for one in summaries)]
    outcomes = pd.DataFrame(summaries).reindex(columns=["status", *names])
    status, figures = outcomes["status"], outcomes[names].astype(float)
    seeds = pd.Series([one.seed for one in points], name="seed")
    output.write("runs.csv", csv_bytes(pd.concat([values, seeds, status, figures], axis=1)))

    is_judged, by = status.str.endswith("converged"), np.array(settings)
    counts = pd.DataFrame({"runs": 1, "converged": status == "converged", "failed": ~is_judged})
    spreads = figures[is_judged].reindex(figures.index).groupby(by, sort=False).agg(["mean", "std"])
    spreads.columns = pd.Index(["_".join(pair) for pair in spreads.columns])
    firsts = values.set_axis(by).loc[spreads.index].loc[lambda rows: ~rows.index.duplicated()]
    table = pd.concat([firsts, counts.groupby(by, sort=False).sum(), spreads], axis=1)
    output.write("sweep.csv", csv_bytes(table))
    groups: list[Any] = table.astype(object).where(table.notna(), None).to_dict("records")
    output.write("sweep.png", _plot(keys, groups))
    return _table(keys, groups), int(table["failed"].sum())


def _payment(groups: list[Row]) -> str:
    return "reward" if "reward_mean" in groups[0] else "cost"


def _table(keys: list[str], groups: list[Row]) -> Table:
    def spread(group: Row, name: str) -> str:
        mean, std = group[f"{name}_mean"], group[f"{name}_std"]
        return "" if mean is None else rounded(mean, std)

    shown = [
        name
        for name in (_payment(groups), *_FIGURES[1:])
        if any(spread(group, name) for group in groups)
    ]
    table = Table(box=None)
    for heading in (*keys, "converged", "failed", *shown):
        table.add_column(Text(heading), overflow="fold")
    for group in groups:
        counts = [f"{group['converged']}/{group['runs']}", group["failed"]]
        cells = [*(group[key] for key in keys), *counts, *(spread(group, name) for name in shown)]
        table.add_row(*(Text(str(cell)) for cell in cells))
    return table


@own_style()
def _plot(keys: list[str], groups: list[Row]) -> bytes:
    compares = _OBJECTIVE in keys and len(keys) > 1
    figure, axes = panels(3 + compares, width=4)
    if compares:
        _plot_objectives(axes[3], [key for key in keys if key != _OBJECTIVE], groups)
    figure.set_figheight(min(max(3, 0.3 * len(groups)), 60))
    has_error = any(group["control_error_mean"] is not None for group in groups)
    names = _payment(groups), "control_error" if has_error else "residual", "seconds"
    for one, name in zip(axes, names, strict=False):
        means, stds = (
            np.array([g[f"{name}_{part}"] for g in groups], float) for part in ("mean", "std")
        )
        one.errorbar(means, range(len(groups)), xerr=np.nan_to_num(stds), fmt="o")
        one.set(
            xlabel=f"{name}: mean ± spread over seeds", yticks=[], ylim=(len(groups) - 0.5, -0.5)
        )
    labels = [", ".join(f"{key} = {group[key]}" for key in keys)[:60] for group in groups]
    axes[0].set_yticks(range(len(groups)), labels, parse_math=False)
    return png(figure)


def _plot_objectives(axes: Axes, keys: list[str], groups: list[Row]) -> None:
    """The cost against the first of the other `keys`, as a line for each objective."""
    (along, *others), lines = keys, defaultdict(list)
    for group in groups:
        settings = [str(group[_OBJECTIVE]), *(f"{key} = {group[key]}" for key in others)]
        lines[", ".join(settings)[:60]].append(group)
    is_numeric = all(isinstance(group[along], int | float) for group in groups)
    values = list(dict.fromkeys(group[along] for group in groups))
    for name, line in lines.items():
        places = [one[along] if is_numeric else values.index(one[along]) for one in line]
        points = np.array([places, [one[f"{_payment(groups)}_mean"] for one in line]], float)
        axes.plot(*points[:, np.argsort(places)], "o-", label=name)
    if not is_numeric:
        axes.set_xticks(range(len(values)), [str(one)[:20] for one in values], parse_math=False)
    axes.set_xlabel(along, parse_math=False)
    axes.set_ylabel(_payment(groups))
    for text in axes.legend(frameon=False).get_texts():
        text.set_parse_math(False)
