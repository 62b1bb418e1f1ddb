"""The result of `Equilibrium.simulate`: sample paths of the population's mean, and of players.

The `Solution` draws the paths. This module arranges them under the user's names, evaluates the
game's definitions along them, and splits them into scalar time series for charts and CSV files.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, apply, compact
from mfg_tf.base.errors import bad_value, suggestion
from mfg_tf.feedbacks.exact import by_regime
from mfg_tf.language.formulas import OWN
from mfg_tf.model.game import Model, Names
from mfg_tf.numerics.simulation import Noise
from mfg_tf.results.labels import depends_on_controls, named_quantities
from mfg_tf.results.solution import SamplePaths, Solution

_QUANTILE_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


@dataclass(frozen=True)
class Players:
    """Individual players on each simulated path. `players["x"]` gives a state or control by name.

    Players from a continuum respond to the population's mean, and do not move it. A population of N
    players has exactly those N, and their average is its mean. If populations differ in size, the
    arrays repeat a major player, and pad any other short population with NaN.

    Attributes:
        states: the players' states, `[steps + 1, paths, players, dim]`.
        controls: their controls, `[steps, paths, players, controls]`.
    """

    states: Array
    controls: Array
    _names: Names = field(repr=False)
    _counts: dict[str, int] = field(repr=False)

    def __getitem__(self, name: str) -> Array:
        """Returns one state `[steps + 1, paths, players]` or control `[steps, paths, players]`.

        A vector has one more axis, for its components. There is no padding.

        Raises:
            InputError: no state or control has that name.
        """
        if name not in self._counts:
            advice = suggestion(str(name), self._counts)
            raise bad_value("name", name, f"not a player's state or control; {advice}")
        states, controls = self._names[:2]
        values = self.states if name in states else self.controls
        return values[:, :, : self._counts[name], (states | controls)[name]]


@dataclass(frozen=True)
class Simulation:
    """Sample paths of a population that plays a feedback.

    `simulation["price"]` gives a quantity by name.

    Attributes:
        times: the time of each step, and then the horizon, `[steps + 1]`.
        means: the population's mean m, followed by any factors, `[steps + 1, paths, dim]`.
        intercepts: for a feedback α = −(η x + h(m)) that is affine in a player's state x, the
            intercept h along each path, `[steps, paths, controls]`. It is None for any other.
        controls: the population's mean control, `[steps, paths, controls]`.
        named: the mean of each state and control, each factor and price, and each definition that
            all players share. An entry is `[steps + 1, paths]`, with a last axis if it is a vector.
            It has only `steps` rows if it depends on a control or a price. With regimes, `regime`
            holds the number of the current one.
        players: individual players on these paths, or None if none were asked for.
    """

    times: Array
    means: Array
    intercepts: Array | None
    controls: Array
    named: dict[str, Array] = field(default_factory=dict, repr=False)
    players: Players | None = field(default=None, repr=False)

    def __getitem__(self, name: str) -> Array:
        """Returns the paths of one quantity in `named`.

        Raises:
            InputError: no quantity that all players share has that name.
        """
        if name in self.named:
            return self.named[name]
        problem = (
            "not a state, a control, a factor, a price, or a definition that all players share"
        )
        raise bad_value("name", name, f"{problem}; {suggestion(str(name), self.named)}")

    def __contains__(self, name: object) -> bool:
        return name in self.named


def simulate(solution: Solution, noise: Noise, players: int = 0) -> Simulation:
    """Simulates a solution at its own times, with `players` individuals from each continuum.

    If `players` is not 0, a finite population is simulated with all of its members.
    """
    model, times = solution.model, solution.times
    counts = [
        players and int(group.players if group.players < math.inf else players)
        for group in model.populations
    ]
    sample = solution.simulate(times, noise, None, counts)
    without_prices = slice(model.n_player_controls)
    simulation = Simulation(
        times,
        sample.means,
        _intercepts(solution, sample),
        sample.mean_controls[:-1, :, without_prices],
        _shared_quantities(model, times, sample),
    )
    if not players:
        return simulation
    states, controls = sample.states, sample.controls[:-1]
    counts_by_name: dict[str, int] = {}
    groups = zip(model.populations, model.blocks, counts, strict=True)
    for group, (state_block, control_block), count in groups:
        counts_by_name |= dict.fromkeys(group.states | group.controls, count)
        if group.players > 1:
            states[:, :, count:, state_block] = np.nan
            controls[:, :, count:, control_block] = np.nan
    individuals = Players(states, controls[..., without_prices], model.names, counts_by_name)
    return replace(simulation, players=individuals)


def _intercepts(solution: Solution, sample: SamplePaths) -> Array | None:
    """Recovers the intercept h from the mean control −(η m + h), if the feedback has a gain η."""
    if solution.linear is None:
        return None
    gain_terms = [
        apply(compact(regime.policy.gain), sample.means[:-1])
        for regime in solution.linear.in_regimes
    ]
    intercepts = -(sample.mean_controls[:-1] + by_regime(sample.regimes[:-1], gain_terms))
    return np.asarray(intercepts[..., : solution.model.n_player_controls])


def _shared_quantities(model: Model, times: Array, sample: SamplePaths) -> dict[str, Array]:
    """Evaluates, along the paths, each named quantity that is the same for all players."""
    named = {}
    for name, quantity in named_quantities(model, lambda regime: regime.observed()).items():
        if any(vector.reads & OWN for vector in quantity):
            continue
        rows = slice(-1 if depends_on_controls(quantity) else None)
        inputs = {"mean_controls": sample.mean_controls[rows]}
        if sample.variances is not None:
            inputs["variances"] = sample.variances[rows]
        in_regimes = [vector(times[rows], sample.means[rows], **inputs) for vector in quantity]
        values = by_regime(sample.regimes[rows], in_regimes)
        is_vector = quantity[0].parts[0][1].shape
        named[name] = np.array(values if is_vector else values[..., 0])
    if model.chain:
        named["regime"] = np.array(model.chain.numbers)[sample.regimes]
    return named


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


def series_of(model: Model, simulation: Simulation) -> list[Series]:
    """Splits a simulation into one series for each component, in the order of their kinds."""
    names, means, controls = model.names, simulation.means, simulation.controls
    averaged = {
        name
        for population in model.populations
        if population.players > 1
        for name in population.states | population.controls
    }
    declared = names.states | names.controls | names.factors | names.prices
    regime = {"regime": simulation["regime"]} if model.chain else {}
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
