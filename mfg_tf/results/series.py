"""A simulation as named columns, for charts and tables."""

from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.quadratic.form import Form
from mfg_tf.results.simulation import Simulation

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


class Series(NamedTuple):
    """One component of a state's or control's mean, of a factor, a price or a definition."""

    kind: str
    name: str
    component: int | None
    values: Array
    """`[steps + 1, paths]`, or `[steps, paths]` if it reads a control."""
    is_mean: bool

    @property
    def label(self) -> str:
        return self.name if self.component is None else f"{self.name}[{self.component}]"

    @property
    def quantiles(self) -> Array:
        """`[levels, rows]`, over the common noise."""
        return np.asarray(np.quantile(self.values, LEVELS, axis=1))


def series_of(form: Form, simulation: Simulation) -> list[Series]:
    names, means, controls = form.names, simulation.means, simulation.controls
    averaged = {k for one in form.populations if one.players > 1 for k in one.states | one.controls}
    declared = names.states | names.controls | names.factors | names.prices
    switched = {"regime": simulation["regime"]} if form.chain else {}
    kinds = {
        "state": {name: means[..., at] for name, at in names.states.items()},
        "control": {name: controls[..., at] for name, at in names.controls.items()},
        "price": {name: simulation[name] for name in names.prices},
        "factor": {name: means[..., at] for name, at in names.factors.items()},
        "definition": {
            k: one for k, one in simulation.named.items() if k not in declared | switched
        },
        "regime": switched,
    }
    return [
        Series(kind, name, i, values if i is None else values[..., i], name in averaged)
        for kind, named in kinds.items()
        for name, values in named.items()
        for i in (range(values.shape[2]) if values.ndim == 3 else [None])
    ]


def path_columns(times: Array, series: list[Series], paths: int) -> dict[str, Array]:
    """Path after path. No name can be that of the first column, or `t`."""
    columns = {"path number": np.repeat(range(paths), len(times)), "t": np.tile(times, paths)}
    return columns | {one.label: _at(times, one.values[:, :paths]).T.ravel() for one in series}


def quantile_columns(times: Array, series: list[Series]) -> dict[str, Array]:
    columns = {"t": times}
    for one in series:
        columns[f"{one.label} mean"] = _at(times, one.values.mean(axis=1))
        for level, values in zip(LEVELS, one.quantiles, strict=True):
            columns[f"{one.label} {level:.0%}"] = _at(times, values)
    return columns


def _at(times: Array, values: Array) -> Array:
    """What reads a control has no value at the horizon."""
    return np.concatenate([values, np.full([len(times) - len(values), *values.shape[1:]], np.nan)])
