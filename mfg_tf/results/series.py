"""A simulation split into scalar time series with labels, for charts and CSV files."""

from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.quadratic.form import Form
from mfg_tf.results.simulation import Simulation

_QUANTILE_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


class Series(NamedTuple):
    """The simulated paths of one component of a quantity that all players share."""

    kind: str
    """One of `state`, `control`, `price`, `factor`, `definition` and `regime`."""
    name: str
    component: int | None
    """The index within a vector, or None for a scalar."""
    values: Array
    """The shape is `[steps + 1, paths]`, or `[steps, paths]` if it depends on a control."""
    is_mean: bool
    """Whether this is an average over players, and not, for example, a major player's state."""

    @property
    def label(self) -> str:
        return self.name if self.component is None else f"{self.name}[{self.component}]"

    @property
    def quantiles(self) -> Array:
        """The 5%, 25%, 50%, 75% and 95% quantiles over the paths, with the shape `[5, times]`."""
        return np.asarray(np.quantile(self.values, _QUANTILE_LEVELS, axis=1))


def series_of(form: Form, simulation: Simulation) -> list[Series]:
    """Splits a simulation into one series for each component, in the order of their kinds."""
    names, means, controls = form.names, simulation.means, simulation.controls
    averaged = {
        name
        for population in form.populations
        if population.players > 1
        for name in population.states | population.controls
    }
    declared = names.states | names.controls | names.factors | names.prices
    regime = {"regime": simulation["regime"]} if form.chain else {}
    by_kind = {
        "state": {name: means[..., index] for name, index in names.states.items()},
        "control": {name: controls[..., index] for name, index in names.controls.items()},
        "price": {name: simulation[name] for name in names.prices},
        "factor": {name: means[..., index] for name, index in names.factors.items()},
        "definition": {
            name: values
            for name, values in simulation.named.items()
            if name not in declared | regime
        },
        "regime": regime,
    }
    return [
        Series(kind, name, i, values if i is None else values[..., i], name in averaged)
        for kind, named in by_kind.items()
        for name, values in named.items()
        for i in (range(values.shape[2]) if values.ndim == 3 else [None])
    ]


def path_columns(times: Array, all_series: list[Series], paths: int) -> dict[str, Array]:
    """Returns the columns of a table with a row for each time, for one path after another.

    The headings `path number` and `t` cannot clash with a label, since no game may use those names.
    """
    columns = {"path number": np.repeat(range(paths), len(times)), "t": np.tile(times, paths)}
    for series in all_series:
        columns[series.label] = _padded(times, series.values[:, :paths]).T.ravel()
    return columns


def quantile_columns(times: Array, all_series: list[Series]) -> dict[str, Array]:
    """Returns the columns of a table with each series' mean and quantiles at each time."""
    columns = {"t": times}
    for series in all_series:
        columns[f"{series.label} mean"] = _padded(times, series.values.mean(axis=1))
        for level, values in zip(_QUANTILE_LEVELS, series.quantiles, strict=True):
            columns[f"{series.label} {level:.0%}"] = _padded(times, values)
    return columns


def _padded(times: Array, values: Array) -> Array:
    """Adds a row of NaN if the series depends on a control, and so has no value at the horizon."""
    return np.concatenate([values, np.full([len(times) - len(values), *values.shape[1:]], np.nan)])
