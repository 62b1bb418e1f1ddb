"""The result of `Equilibrium.simulate`: sample paths of the population's mean, and of players.

The paths are drawn by `mfg_tf.feedbacks.population`. This module arranges them under the user's
names, and evaluates the game's definitions along them.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from mfg_tf.base.arrays import Array, apply, compact
from mfg_tf.base.errors import bad_value, suggestion
from mfg_tf.feedbacks.exact import by_regime
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.feedbacks.population import population
from mfg_tf.language.formulas import OWN
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.terms import Names
from mfg_tf.results.labels import depends_on_controls, named_quantities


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
    """Sample paths of a population that plays the feedback α = −(η x + h(m)).

    In a game written as equations, `simulation["price"]` gives a quantity by name.

    Attributes:
        times: the time of each step, and then the horizon, `[steps + 1]`.
        means: the population's mean m, followed by any factors, `[steps + 1, paths, dim]`.
        intercepts: the intercept h along each path, `[steps, paths, controls]`.
        controls: the population's mean control, `[steps, paths, controls]`.
        named: in a game written as equations, the mean of each state and control, each factor and
            price, and each definition that all players share. An entry is `[steps + 1, paths]`,
            with a last axis if it is a vector. It has only `steps` rows if it depends on a control
            or a price. With regimes, `regime` holds the number of the current one.
        players: individual players on these paths, or None if none were asked for.
    """

    times: Array
    means: Array
    intercepts: Array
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
        if not self.named:
            raise bad_value("name", name, "a game written as matrices has no names; use .means")
        problem = (
            "not a state, a control, a factor, a price, or a definition that all players share"
        )
        raise bad_value("name", name, f"{problem}; {suggestion(str(name), self.named)}")

    def __contains__(self, name: object) -> bool:
        return name in self.named


def simulate(
    solution: LinearFeedback, rng: np.random.Generator, paths: int, players: int = 0
) -> Simulation:
    """Simulates a solution on its time steps, with `players` individuals from each continuum.

    If `players` is not 0, a finite population is simulated with all of its members.
    """
    form, times = solution.form, solution.problem.times
    counts = [
        players and int(group.players if group.players < math.inf else players)
        for group in form.populations
    ]
    means, controls, regimes, deviations, control_deviations, _ = population(
        solution, times, rng, paths, counts
    )
    controls = controls[:-1]
    gain_terms = [apply(compact(regime.policy.gain), means[:-1]) for regime in solution.in_regimes]
    intercepts = -(controls + by_regime(regimes[:-1], gain_terms))
    named = _shared_quantities(solution, means, controls, regimes) if form.has_names else {}
    if form.chain:
        named["regime"] = np.array(form.chain.numbers)[regimes]
    without_prices = slice(form.n_player_controls)
    simulation = Simulation(
        times, means, intercepts[..., without_prices], controls[..., without_prices], named
    )
    if not players:
        return simulation
    player_states = means[:, :, None] + deviations
    player_controls = controls[:, :, None] + control_deviations[:-1]
    counts_by_name: dict[str, int] = {}
    groups = zip(form.populations, form.blocks, counts, strict=True)
    for group, (state_block, control_block), count in groups:
        counts_by_name |= dict.fromkeys(group.states | group.controls, count)
        if group.players > 1:
            player_states[:, :, count:, state_block] = np.nan
            player_controls[:, :, count:, control_block] = np.nan
    individuals = Players(
        player_states, player_controls[..., without_prices], form.names, counts_by_name
    )
    return replace(simulation, players=individuals)


def _shared_quantities(
    solution: LinearFeedback, means: Array, controls: Array, regimes: Array
) -> dict[str, Array]:
    """Evaluates, along the paths, each named quantity that is the same for all players."""
    form, times = solution.form, solution.problem.times
    # If no formula uses a variance, any array with a row for each time can stand in for them.
    variances = form.variances_from(times, solution.spreads(times)) if form.variances else means
    named = {}
    for name, quantity in named_quantities(form, Form.observed).items():
        if any(vector.reads & OWN for vector in quantity):
            continue
        rows = slice(-1 if depends_on_controls(quantity) else None)
        inputs = {"mean_controls": controls, "variances": variances[rows]}
        values = by_regime(
            regimes[rows], [vector(times[rows], means[rows], **inputs) for vector in quantity]
        )
        is_vector = quantity[0].parts[0][1].shape
        named[name] = np.array(values if is_vector else values[..., 0])
    return named
